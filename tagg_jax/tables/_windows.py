"""Tables that give each row a first and a last date, as bills do."""

import numpy as np
import pandas as pd

from ..data._frames import is_dated
from ..data._periods import as_periods
from ..data._zones import start_times
from ._cells import NUMBER
from ._index import Times, regular_grid
from ._names import END_NAME, REVISION_NAME, START_NAME
from ._options import ReadOptions
from ._table import Table
from ._times import read_times

_DAY = pd.Timedelta(days=1)


def _moments(index: pd.Index) -> pd.DatetimeIndex:
    return start_times(index).tz_localize(None)


def _are_periods(times: pd.Index, start: pd.DatetimeIndex, end: pd.DatetimeIndex) -> bool:
    """Whether the windows are just the periods that `times` stand for without them."""
    distinct = times.unique().sort_values()
    grid = regular_grid(distinct)
    grid = distinct if grid is None else grid
    if (periods := as_periods(grid)) is None:
        return False
    rows = grid.get_indexer(times)
    first, after = (_moments(edge)[rows] for edge in (periods.start, periods.end))
    if isinstance(times, pd.PeriodIndex):
        return bool(((first == start) & (end <= after)).all())
    # A window may or may not include its end, and a working week leaves out two days.
    slack = 3 * _DAY if periods.duration >= 7 * _DAY else min(periods.duration, _DAY)
    return bool((abs((end - start) - (after - first)) <= slack).all())


def window_columns(table: Table, times: Times, o: ReadOptions) -> tuple[str, str] | None:
    """The columns that start and end each row's window, unless its time alone says as much."""
    if len(times.pieces) != 1 or len(times.used) != 1 or not is_dated(times.pieces[0].times):
        return None
    own, issued = times.pieces[0].times, table.named(REVISION_NAME)
    for other in (i for i in times.unused if table.dated[i] and i not in issued):
        cells = table.column(other)
        try:
            # A window that is still open has no end.
            rows = np.flatnonzero(cells.kind >= NUMBER)
            cells = cells if len(rows) == len(cells) else cells[rows]
            (piece,) = read_times(cells, True, o.date_order, lambda _: None)
        except ValueError:
            continue
        if not is_dated(piece.times):
            continue
        columns, start, end = (times.used[0], other), _moments(own[rows]), _moments(piece.times)
        if (start > end).mean() > 0.5:
            columns, start, end = columns[::-1], end, start
        named = columns[0] in table.named(START_NAME) and columns[1] in table.named(END_NAME)
        gaps = start[1:] - end[:-1]
        meet = len(gaps) > 1 and max((gaps == 0 * _DAY).mean(), (gaps == _DAY).mean()) > 0.5
        if (named or meet) and (start != end).any() and not _are_periods(own[rows], start, end):
            return table.label(columns[0]), table.label(columns[1])
    return None
