"""Tables that give each row a first and a last date, as bills do."""

import dataclasses
import itertools

import numpy as np
import pandas as pd

from ..data._frames import is_dated
from ..data._periods import as_periods
from ..data._zones import start_times
from ._cells import NUMBER
from ._index import Times, regular_grid
from ._names import END_NAME, REVISION_NAME, START_NAME
from ._options import Note, ReadOptions
from ._table import Table
from ._times import read_times

_DAY = pd.Timedelta(days=1)


def _moments(index: pd.Index) -> pd.DatetimeIndex:
    return start_times(index).tz_localize(None)


def _are_periods(
    times: pd.Index, start: pd.DatetimeIndex, end: pd.DatetimeIndex, loose: bool
) -> bool:
    """Whether the windows are just the periods that `times` stand for without them.

    If `loose`, it is enough that they are as long, as from the 15th of each month to the 14th.
    """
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
    shorter = (after - first) - (end - start)
    if loose and periods.duration >= 7 * _DAY:
        return bool((abs(shorter) <= 3 * _DAY).all())
    alike = (shorter >= 0 * _DAY) & (shorter <= min(periods.duration, _DAY))
    return bool((alike & (loose | (first == start))).all())


def _meet(start: pd.DatetimeIndex, end: pd.DatetimeIndex) -> bool:
    """Whether most windows start where, or a day after, the one on the row before ends."""
    gaps = start[1:] - end[:-1]
    return len(gaps) > 1 and max((gaps == 0 * _DAY).mean(), (gaps == _DAY).mean()) > 0.5


def window_columns(table: Table, times: Times, o: ReadOptions) -> tuple[int, int] | None:
    """The columns that start and end each row's window, unless its time alone says as much."""
    starts, ends = table.named(START_NAME), table.named(END_NAME)
    if o.windows is not False and not times.pieces:
        return _numbered_ends(table, starts, ends)
    if len(times.pieces) != 1 or len(times.used) != 1 or not is_dated(times.pieces[0].times):
        return None
    own, issued, used = times.pieces[0].times, table.named(REVISION_NAME), times.used[0]
    others = [i for i in times.unused if table.dated[i] and i not in issued]
    for other in others:
        cells = table.column(other)
        try:
            # A window that is still open has no end.
            rows = np.flatnonzero(cells.kind >= NUMBER)
            cells = cells if len(rows) == len(cells) else cells[rows]
            (piece,) = read_times(cells, True, o.date_order, lambda _: None)
        except ValueError:
            # A faulty date must not make the table pass for one without windows.
            for first, last in ((used, other), (other, used)):
                if first in starts and last in ends:
                    return first, last
            continue
        if not is_dated(piece.times):
            continue
        columns, start, end = (used, other), _moments(own[rows]), _moments(piece.times)
        if (start > end).mean() > 0.5:
            columns, start, end = (other, used), end, start
        named = columns[0] in starts and columns[1] in ends
        if o.windows is True and (named or len(others) == 1):
            return columns
        if (named or _meet(start, end)) and (start != end).any():
            return None if _are_periods(own[rows], start, end, o.loose_periods) else columns
    # The time may be a third date, such as that of the invoice.
    first, last = ([i for i in others if i in names] for names in (starts, ends))
    if len(first) == len(last) == 1 and first != last and (o.windows or not o.loose_periods):
        return first[0], last[0]
    return None


def _numbered_ends(table: Table, starts: list[int], ends: list[int]) -> tuple[int, int] | None:
    """Ends that are written as numbers, such as 20200131. Names alone would not prove them."""
    for columns in itertools.product(starts, ends):
        try:
            first, last = read_ends(table, columns, None, lambda _: None)
        except ValueError:
            continue
        if columns[0] != columns[1] and _meet(_moments(first), _moments(last)):
            return columns
    return None


def read_ends(
    table: Table, columns: tuple[int, int], order: str | None, note: Note
) -> tuple[pd.Index, pd.Index]:
    """The dates in two columns; NaT where a cell has none, as the end of an open window."""
    both = [table.column(i) for i in columns]
    filled = [cells.kind >= NUMBER for cells in both]
    parts = [cells if own.all() else cells[own] for cells, own in zip(both, filled, strict=True)]
    if not all(map(len, parts)):
        raise ValueError(f"one of {table.listed(columns)} holds no dates")
    if parts[0].entries is parts[1].entries:
        # Read together, the two columns cannot disagree on the order of day and month.
        at, line = (np.concatenate([getattr(p, name) for p in parts]) for name in ("at", "line"))
        parts = [dataclasses.replace(parts[0], at=at, line=line)]
    pieces = [piece for cells in parts for piece in read_times(cells, True, order, note)]
    dates = pieces[0].times.append([piece.times for piece in pieces[1:]])
    if len(pieces) > len(parts) or not is_dated(dates):
        raise ValueError(f"{table.listed(columns)} must hold dates, all written in one way")
    places = np.where(seen := np.concatenate(filled), seen.cumsum() - 1, -1).reshape(2, -1)
    first, last = (dates.take(own, allow_fill=True, fill_value=pd.NaT) for own in places)
    return first, last
