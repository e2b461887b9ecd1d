"""Which columns hold the time, and which periods a file skips."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data._spacing import is_dense, spacing
from ..data._zones import start_times
from ._cells import EMPTY, NUMBER, refuse
from ._names import CALENDAR_NAME, COUNTER_NAME, JULIAN_NAME, REVISION_NAME, ROW_NAME
from ._options import Note, ReadOptions
from ._parts import find_parts, read_parts, read_running
from ._sizes import check_cells
from ._table import Table
from ._times import Piece, read_times, whole

_JULIAN_DATES = (2_400_000, 2_500_000)
"""From 1858 to 2132."""


class Times(NamedTuple):
    """The time of each row, and the columns that hold no values."""

    pieces: list[Piece]
    """One for each frequency, the finest first; none if the table has no times."""
    used: list[int]
    unused: list[int]
    """Further times, and the numbers of the rows."""


def _are_months(numbers: np.ndarray) -> bool:
    """Whether whole numbers run through the months as YYYYMM, past the end of a year."""
    year, month = np.divmod(numbers[numbers % 100 != 13], 100)
    usual = ((year >= 1500) & (year <= 2200) & (month >= 1) & (month <= 12)).all()
    return bool(usual and len(set(year)) > 1 and (abs(np.diff(12 * year + month)) == 1).all())


def _counters(table: Table, timed: bool) -> list[int]:
    """The columns that number the rows or list years or months. Names alone would not prove it."""

    def counts(column: int) -> bool:
        numbers = table.column(column)[:100_000].numbers(".")
        if (
            len(numbers) < 3
            or not np.isfinite(numbers).all()
            or (numbers != np.floor(numbers)).any()
        ):
            return False
        steps, blank = np.diff(numbers), not table.names[column]
        if timed and not column and column not in table.named(CALENDAR_NAME):
            # Rows that were picked from a larger frame keep their numbers.
            picked = blank and any(table.names) and numbers.min() >= 0
            if picked or ((steps == 1).mean() > 0.8 and 0 in titled + table.named(ROW_NAME)):
                return True
        if not timed and _are_months(numbers):
            return True
        if not ((steps == 1).all() or (steps == -1).all()):
            return False
        years = 1500 <= numbers.min() <= numbers.max() <= 2200
        return column in titled or years or (blank and numbers.min() in (0, 1))

    titled = table.named(COUNTER_NAME)
    found = [column for column in [*titled, 0] if table.numeric.sum() > 1 and counts(column)]
    return found + table.named("unnamed: 0")[:1] * timed


def _julian(table: Table, timed: bool) -> list[int]:
    """The columns of Julian dates. Beside other times, a name such as JD does not prove it."""

    def full(column: int) -> bool:
        numbers = table.column(column).numbers(".")
        numbers = table.column(column).numbers(",") if np.isnan(numbers).any() else numbers
        return _JULIAN_DATES[0] < numbers.min() and numbers.max() < _JULIAN_DATES[1]

    if table.numeric.sum() < 2:
        return []
    sure = table.named(r"(?:.*[\W_])?(?:[mhb]jd|julian[ _]?date)(?:[\W_].*)?")
    named = [i for i in table.named(JULIAN_NAME) if not timed or i in sure or full(i)]
    if not (named or timed or table.names[0]) and table.numeric[0] and full(0):
        named = [0] if (np.diff(table.column(0).numbers(".")) > 0).all() else []
    return [i for i in named if table.numeric[i]]


def _varies(table: Table, column: int) -> bool:
    cells = table.column(column)
    return len(cells[:100].distinct()[0]) > 1 or len(cells.distinct()[0]) > 1


def find_times(table: Table, o: ReadOptions, note: Note) -> Times:
    """The times of a table, from one column or from several."""
    time = False if o.time == "none" and "none" not in table.names else o.time
    calendar, dated = table.named(CALENDAR_NAME), np.flatnonzero(table.dated).tolist()
    parts, issued = find_parts(table), table.named(REVISION_NAME) if dated else []
    in_parts = "year" in parts and bool({"quarter", "month", "period"} & set(parts))
    timed = bool(dated or calendar or in_parts)
    julian = _julian(table, timed)
    counters = _counters(table, timed or bool(julian))
    if not (timed or time) and table.numeric.sum() > 1:
        counters = [*table.named("t"), *counters]
    # Beside the time, numbers headed "time" or "period" are measurements.
    spent = [i for i in calendar if not table.numeric[i] or i in parts.values()]
    spent += [*counters, *dated, *julian, *(parts.values() if "year" in parts else ())]

    def found(pieces: list[Piece], name: str, *used: int) -> Times:
        named = [Piece(piece.rows, piece.times.rename(name)) for piece in pieces]
        return Times(named, list(used), sorted(set(spent) - set(used)))

    if time is False:
        return Times([], spent + calendar, [])
    live = [i for i in dated if i in calendar or (i not in issued and _varies(table, i))]
    coded = "period" in parts and table.column(parts["period"])[:9].matches(r"[a-z]\d\d").all()
    if in_parts and (table.find(time) in parts.values() and coded if time else coded or not live):
        return found(read_parts(table, parts), "date", *parts.values())
    if time is not None:
        column = table.find(time)
    else:
        choices = [*(i for i in calendar if i in live), *live, *julian]
        filled = [i for i in calendar if table.dated[i] or (table.column(i).kind != EMPTY).any()]
        numbered = [i for i in filled if table.numeric[i] and _varies(table, i)]
        if not (choices := [*choices, *numbered, *dated, *filled, *counters]):
            return found([], "")
        column = choices[0]
    cells, name = table.column(column), table.label(column)
    plain = column in table.named(f"{COUNTER_NAME}|{JULIAN_NAME}")
    try:
        pieces = read_running(cells) or read_times(cells, not plain, o.date_order, note)
        clock = [i for i in calendar if table.column(i)[:1].matches(r"\d+:.*").all()]
        if clock and clock[0] != column and isinstance(pieces[0].times, pd.DatetimeIndex):
            return found(_with_hours(pieces[0].times, table, clock[0]), name, column, clock[0])
    except ValueError as error:
        if time is None and column not in dated:
            hint = f"if the column {name!r} is not the time, give time='none' or another"
            raise ValueError(f"{error}; {hint}") from error
        raise
    return found(pieces, name, column)


def _with_hours(days: pd.DatetimeIndex, table: Table, column: int) -> list[Piece]:
    cells, repeats = table.column(column).distinct()
    texts = [text + ":00" * (text.count(":") == 1) for text in cells.text()]
    hours = pd.to_timedelta(texts, errors="coerce")
    refuse(cells, hours.isna() | (cells.kind == NUMBER), "is not a time of day")
    return whole(days + hours[repeats])


def _is_even(index: pd.Index) -> bool:
    return not np.ptp(np.diff(index.asi8 if isinstance(index, pd.DatetimeIndex) else index))


def regular_grid(index: pd.Index) -> pd.Index | None:
    """The regular index of which this increasing one may be a part, or `None`."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[0], index[-1])
    if len(index) < 3 or index.dtype.kind == "f" or _is_even(index):
        return None
    if index.dtype.kind == "i":
        step = np.diff(index).min()
        count = (index[-1] - index[0]) // step + 1
        return pd.Index(index[0] + step * np.arange(count)) if is_dense(len(index), count) else None
    found = spacing(start_times(index), any_week=False)
    return found.filled() if found and found.is_dense else None


def fill_skipped(frame: pd.DataFrame, note: Note) -> pd.DataFrame:
    """Add a missing row for each period that a regular series skips."""
    index, grid = frame.index, regular_grid(frame.index)
    if grid is None or len(grid) == len(index):
        return frame
    grid = pd.Index(grid, name=index.name).astype(index.dtype)
    if not index.isin(grid).all():
        return frame
    check_cells(len(grid) * frame.shape[1], f"the size of a table from {index[0]} to {index[-1]}")
    skipped = grid.difference(index).astype(str)
    count = f"{len(skipped):,} skipped periods, from {skipped[0]}, count"
    note(f"{count if len(skipped) > 1 else f'the skipped period {skipped[0]} counts'} as missing")
    return frame.reindex(grid)
