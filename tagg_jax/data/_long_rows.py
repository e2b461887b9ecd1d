"""The rows of a long table: the series of each, and the window of fine periods that it covers."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._limits import MAX_WINDOW
from .._warnings import DataWarning, warn
from ._calendar import fine_frequency, frequency_of_windows, spans, unclear_windows
from ._checks import check_choice
from ._edges import check_ends, interval_ends, spelled, window_edges
from ._frames import FrequencyLike, Pandas, is_dated
from ._frequencies import AbstractFrequency, Ordinals
from ._periods import as_periods
from ._spacing import is_dense, spacing
from ._text import as_times, looks_dated, text_dates

_LARGEST_COUNT = 100_000
"""Whole numbers from here on are more likely dates, such as 202001, than counts of periods."""


def column_of(table: pd.DataFrame, name: Hashable, argument: str) -> pd.Index:
    """A column, or a level of the index."""
    if (count := list(table.columns).count(name)) == 1:
        return pd.Index(table[name])
    if not count and name is not None and name in table.index.names:
        return table.index.get_level_values(table.index.names.index(name))
    raise ValueError(
        f"{argument}={name!r} names {'several' if count else 'none'} of the frame's columns, "
        f"{list(table.columns[:12])}"
    )


def _place(labels: pd.Index, row: int) -> str:
    """A row by its label, or by its position if the labels are no numbers that tell it."""
    counted = labels.name in ("line", "row") or (labels.name is None and labels.is_unique)
    if labels.dtype.kind in "iu" and counted:
        return f"{labels.name or 'row'} {labels[row]}"
    return f"the row at position {row}"


def _times(column: pd.Index, rows: pd.Index) -> pd.Index:
    """Dates, periods, intervals or whole numbers. Text is read once for each spelling."""
    if is_dated(column) or isinstance(column, pd.IntervalIndex):
        return column
    codes, distinct = column.factorize()
    if not len(distinct):
        raise ValueError(f"the column {column.name!r} is empty")
    labels = pd.Index(np.asarray(distinct), name=column.name)
    try:
        times = as_times(labels)
    except ValueError as error:
        wrong = (i for i in range(len(labels)) if text_dates(labels[i : i + 1]) is None)
        if (at := next(wrong, None)) is None:
            raise
        raise ValueError(
            f"{_place(rows, int(np.argmax(codes == at)))} has {labels[at]!r} in {column.name!r}, "
            "which is no date, or could mean two; correct it, convert the column with "
            "pandas.to_datetime(..., format=...), or read the file with read_table"
        ) from error
    if not is_dated(times) and not isinstance(times, pd.IntervalIndex):
        numbers = times.to_numpy() if times.dtype.kind in "iuf" else np.array([0.5])
        if (numbers % 1).any() or (abs(numbers) >= _LARGEST_COUNT).any():
            raise ValueError(
                f"the column {column.name!r} must hold dates, or whole numbers that count periods, "
                f"but it holds {times[0]}; convert it with pandas.to_datetime(..., format=...)"
            )
    return times.take(codes) if codes.min() >= 0 else times.insert(len(times), None).take(codes)


def _only_times(table: pd.DataFrame) -> pd.Index:
    """The times of a table in which none were named."""
    levels = [table.index.get_level_values(i) for i in range(table.index.nlevels)]
    columns = [*levels, *(pd.Index(column) for _, column in table.items())]
    found = [
        one
        for one in columns
        if one.name == "ds"
        or isinstance(one, pd.IntervalIndex)
        or one.inferred_type in ("date", "datetime", "datetime64", "period")
        or looks_dated(one)
    ]
    if len(found) != 1:
        has = f"dates in {[one.name for one in found]}" if found else "no dates"
        raise ValueError(
            f"the frame has {has}; name its column of times as time=, or the two ends of its "
            "windows as start= and end="
        )
    return found[0]


class LongRows(NamedTuple):
    """What says where each row of a table belongs."""

    labels: pd.Index
    codes: Int[np.ndarray, " rows"]
    """The series of each row, as a position in `names`."""
    names: list[Hashable]
    """`[None]` if the table is one series."""
    start: pd.Index
    """The start of each window, or the row's only time."""
    end: pd.Index | None
    closed: bool | None
    """Whether the ends are inclusive, if intervals say so."""

    @classmethod
    def of(
        cls, table: pd.DataFrame, series: Hashable, time: Hashable, start: Hashable, end: Hashable
    ) -> "LongRows":
        """Read the columns that these arguments of `from_frame` name."""
        if (start is None) != (end is None) or (time is not None and start is not None):
            raise TypeError("give time=, or both start= and end=")
        codes, names = np.zeros(len(table), int), [None]
        if series is not None:
            codes, distinct = column_of(table, series, "series").factorize()
            names = distinct.tolist()
        last = closed = None
        if start is not None:
            first = _times(column_of(table, start, "start"), table.index)
            last = _times(column_of(table, end, "end"), table.index)
        else:
            times = _only_times(table) if time is None else column_of(table, time, "time")
            first = _times(times, table.index)
        if isinstance(first, pd.IntervalIndex):
            first, last, closed = interval_ends(first)
        rows = cls(table.index, codes, list(names), first, last, closed)
        if codes.min() < 0:
            raise ValueError(f"{rows.describe(int(codes.argmin()))} has no name in {series!r}")
        return rows

    def describe(self, row: int) -> str:
        """A row, with its series and its dates."""
        place, code = _place(self.labels, row), self.codes[row]
        name = "" if code < 0 or self.names[code] is None else f"{self.names[code]!r}, "
        until = "" if self.end is None else f" to {spelled(self.end, row)}"
        return f"{place} ({name}{spelled(self.start, row)}{until})"


class RowWindows(NamedTuple):
    """The windows `[start, stop)` of a table's rows, sorted by series and time."""

    rows: Int[np.ndarray, " n"]
    """The position of each in the table."""
    values: Float[np.ndarray, " n"]
    start: Ordinals
    stop: Ordinals
    fine: AbstractFrequency | None
    """`None` if the times are whole numbers."""


def windows_of_rows(
    rows: LongRows,
    values: Float[np.ndarray, " rows"],
    how: str,
    to: FrequencyLike | None,
    exog: Pandas | None,
    inclusive: bool | None,
    every: str | None,
    stamp: str | None,
) -> RowWindows:
    """The window of each row. Within a series they must not overlap."""
    if to is not None and not is_dated(rows.start):
        raise ValueError(f"to= needs dates, but {rows.start.name!r} holds numbers")
    if rows.end is not None:
        if every is not None or stamp is not None:
            raise ValueError("every and stamp do not apply to windows that are given by both ends")
        stated = rows.closed if inclusive is None else inclusive
        found = _between_ends(rows, rows.end, values, to, exog, stated)
    elif inclusive is not None:
        raise ValueError("inclusive= applies to windows that are given by start= and end=")
    elif rows.start.hasnans:
        raise ValueError(f"{rows.describe(int(np.argmax(rows.start.isna())))} has no time")
    else:
        found = _at_times(rows, values, how, to, exog, every, stamp)
    if (long := found.stop - found.start > MAX_WINDOW).any():
        row = int(found.rows[np.argmax(long)])
        raise ValueError(f"{rows.describe(row)} covers more than {MAX_WINDOW:,} fine periods")
    _refuse_overlaps(rows, found.rows, found.start, found.stop)
    return found


def _refuse_overlaps(rows: LongRows, order: np.ndarray, start: Ordinals, stop: Ordinals) -> None:
    clash = _follows(rows, order) & (start[1:] < stop[:-1])
    if clash.any():
        at, count = int(np.argmax(clash)), int(clash.sum())
        one, other = (rows.describe(row) for row in order[at : at + 2])
        more = f", and so do {count - 1:,} more pairs of rows" * (count > 1)
        several = ", or give series= if they are different series" * (rows.names == [None])
        raise ValueError(f"{one} and {other} overlap{more}; correct or remove one{several}")


def _follows(rows: LongRows, order: np.ndarray) -> np.ndarray:
    """Whether each sorted row but the first is of the same series as the one before."""
    return np.diff(rows.codes[order]) == 0


def _between_ends(
    rows: LongRows,
    end: pd.Index,
    values: np.ndarray,
    to: FrequencyLike | None,
    exog: Pandas | None,
    inclusive: bool | None,
) -> RowWindows:
    # A window that is still open, with neither an end nor a value, says nothing.
    unbilled = np.asarray(end.isna()) & np.isnan(values)
    billed = np.bincount(rows.codes[~unbilled], minlength=len(rows.names)) > 0
    kept = np.flatnonzero(~unbilled | ~billed[rows.codes])
    start, end = rows.start.take(kept), end.take(kept)

    def describe(at: int) -> str:
        return rows.describe(kept[at])

    check_ends(start, end, describe)
    fine = frequency_of_windows(to, exog, start) if is_dated(start) else None
    edges = window_edges(start, end, fine)
    order = np.lexsort((edges.start.numbers, rows.codes[kept]))
    if inclusive is None:
        # What overlaps on either reading is the greater mistake.
        shortest = edges.start.numbers[order], edges.exclusive.numbers[order]
        _refuse_overlaps(rows, kept[order], *shortest)
        pairs = _follows(rows, kept[order])
        inclusive = edges.ends_are_inclusive(order[:-1][pairs], order[1:][pairs], describe)
    first, stop = edges.read(inclusive, describe)
    return RowWindows(kept[order], values[kept[order]], first[order], stop[order], fine)


def _at_times(
    rows: LongRows,
    values: np.ndarray,
    how: str,
    to: FrequencyLike | None,
    exog: Pandas | None,
    every: str | None,
    stamp: str | None,
) -> RowWindows:
    """Windows from one time each. The frequency is read from the times of all series together."""
    check_choice("stamp", stamp, ("start", "end", None))
    codes, times = rows.start.factorize(sort=True)
    order = np.lexsort((codes, rows.codes))
    codes, values = codes[order], values[order]
    if not is_dated(times):
        at = times.to_numpy(np.int64)
        found = RowWindows(order, values, at[codes], at[codes] + 1, None)
        if every == "gap":
            return _since_the_last(rows, found, how, stamp)
        if every is not None:
            raise ValueError(f"every={every!r} needs dates, but {times.name!r} holds numbers")
        if how != "last" and not is_dense(len(at), at[-1] - at[0] + 1):
            raise unclear_windows("the times", how)
        _refuse_sparse(rows, order, at[codes], how)
        return found
    grid = spacing(times) if isinstance(times, pd.DatetimeIndex) and every is None else None
    if grid is not None and grid.skips and not grid.in_business_days:
        filled = grid.filled()
        codes, times = filled.get_indexer(times)[codes], filled
    stated = every not in (None, "gap")
    fine = fine_frequency(to or (every if stated and exog is None else None), exog, [times])
    if every == "gap" or (how == "last" and not stated and as_periods(times) is None):
        ends = times.end_time if isinstance(times, pd.PeriodIndex) else times
        at = fine.number(ends)[codes]
        return _since_the_last(rows, RowWindows(order, values, at, at + 1, fine), how, stamp)
    if stated and isinstance(times, pd.DatetimeIndex):
        # Series may stamp one period on different days, which `spans` takes for two in one series.
        periods = as_periods(times[:1], every, stamp)
        assert periods is not None
        first, stop = periods._replace(numbers=periods.frequency.number(times)).cut(fine)
    else:
        first, stop, _ = spans(times, fine, how, every, stamp)
        if isinstance(times, pd.DatetimeIndex):
            _refuse_sparse(rows, order, codes, how)
    if (empty := (stop <= first)[codes]).any():
        raise ValueError(f"{rows.describe(order[np.argmax(empty)])} covers no fine period")
    return RowWindows(order, values, first[codes], stop[codes], fine)


def _refuse_sparse(rows: LongRows, order: np.ndarray, places: np.ndarray, how: str) -> None:
    """Refuse flows that are far apart in their own series, whatever the others fill in.

    The dates of many meters' bills together fill every day, but no bill covers just one.
    """
    follows = _follows(rows, order)
    owners = rows.codes[order[1:]]
    pairs = np.bincount(owners[follows], minlength=len(rows.names))
    near = np.bincount(owners[follows & (np.diff(places) <= 1)], minlength=len(rows.names))
    # A few values may lie apart by chance, unless those of every series do.
    sparse = (10 * near < pairs) & ((pairs > 2) | (not near.any()))
    if how != "last" and sparse.any():
        raise unclear_windows(f"the times of {rows.names[int(np.argmax(sparse))]!r}", how)


def _since_the_last(rows: LongRows, at: RowWindows, how: str, stamp: str | None) -> RowWindows:
    """From the fine period of each row, windows that reach to its neighbour in the series."""
    follows = _follows(rows, at.rows)
    # Two rows in one fine period keep it, so that they are found to overlap.
    apart = follows & (np.diff(at.start) > 0)
    if stamp == "start" and how != "last":
        found = at._replace(stop=np.where(np.r_[apart, False], np.roll(at.start, -1), at.stop))
        unknown = np.r_[~follows, True] & (how != "first")
    else:
        found = at._replace(start=np.where(np.r_[False, apart], np.roll(at.stop, 1), at.start))
        unknown = np.r_[True, ~follows] & (how != "last")
    if (lost := unknown & ~np.isnan(at.values)).any():
        more = f" and of {lost.sum() - 1:,} more such rows" * int(lost.sum() > 1)
        warn(
            f"left out the value of {rows.describe(at.rows[np.argmax(lost)])}{more}: the dates do "
            "not show which fine periods it covers",
            DataWarning,
        )
    return found._replace(values=np.where(unknown, np.nan, at.values))
