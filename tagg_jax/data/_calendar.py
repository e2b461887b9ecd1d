"""Windows from dates: true month lengths, fiscal years, and stamps at either end."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._limits import MAX_GRID, check_size
from .._warnings import DataWarning, warn
from ._checks import HOWS, as_floats, check_choice, is_pandas
from ._dates import Dates
from ._periods import Frequency, as_periods, check_order, frequency, is_dated, month_step


class Spans(NamedTuple):
    """Windows `[start, stop)` as numbers of fine periods, and which are known to be whole."""

    start: Int[np.ndarray, " n"]
    stop: Int[np.ndarray, " n"]
    whole: np.ndarray


class DatedWindows(NamedTuple):
    """The arguments of `Aggregated`, and the dates of its fine grid."""

    x: Float[np.ndarray, "*batch n"]
    k: Int[np.ndarray, " n"]
    exog: Any
    dates: Dates


def row_dates(values: Any, *, fill_gaps: bool) -> tuple[Any, Dates]:
    """A series or frame that holds one value per row, and the labels of its rows."""
    index: Any = values.index
    if not is_dated(index):
        return values, Dates(index)
    check_order(index)
    if isinstance(index, pd.PeriodIndex):
        full = pd.period_range(index[0], index[-1], name=index.name) if len(index) else index
    elif index.freq is not None or len(index) < 3:
        full = index
    elif (regular := pd.infer_freq(index)) is not None:
        full = pd.DatetimeIndex(index, freq=regular)
    elif step := month_step(index):
        unit = "MS" if index[0].day == 1 else "ME"
        full = pd.date_range(index[0], index[-1], freq=f"{step}{unit}", name=index.name)
    else:
        full = index
    if not fill_gaps or len(full) == len(index) or not index.isin(full).all():
        return values, Dates(full if len(full) == len(index) else index)
    skipped = full[~full.isin(index)]
    warn(f"{len(skipped)} skipped periods, from {skipped[0]}, count as missing", DataWarning)
    return values.reindex(full), Dates(full)


def fine_dates(rows: Dates, k: Any) -> Dates | None:
    """Labels for the fine grid, if a usual frequency cuts each dated row into just `k` periods."""
    if np.all(k == 1):
        return rows
    periods = as_periods(rows.index, None, None) if is_dated(rows.index) else None
    if periods is None or np.any(periods[1:] != periods[:-1] + 1):
        return None
    for fine in map(frequency, ("Q", "M", "D", "B", "h")):
        if fine.nests(periods):
            start, stop = fine.nest(periods)
            if np.all(stop - start == k):
                return grid_dates(fine, start[0], stop[-1])
    return None


def align_exog(exog: Any, dates: Dates | None) -> pd.DataFrame:
    """Regressors as a frame. If they and the data are dated, row 0 is the data's first period."""
    exog = exog.to_frame() if isinstance(exog, pd.Series) else exog
    if not is_dated(exog.index):
        return exog
    check_order(exog.index, "exog")
    if dates is None or not is_dated(dates.index):
        return exog
    index: Any = dates.index
    if isinstance(index, pd.PeriodIndex):
        exog = exog.set_axis(_fine_periods(exog.index, frequency(index.freqstr)))
    elif isinstance(exog.index, pd.PeriodIndex):
        index = index.to_period(exog.index.freq)
    if index[0] not in exog.index:
        raise ValueError(
            f"exog must cover the first window, which starts at {index[0]}, but it runs from "
            f"{exog.index[0]} to {exog.index[-1]}; shorten the data or extend exog"
        )
    exog = exog.loc[index[0] :]
    complete = np.flatnonzero(exog.notna().all(axis=1))
    exog = exog.iloc[: max(len(index), complete[-1] + 1 if len(complete) else 0)]
    wanted = (Dates(index).span(0, len(exog)) or Dates(index)).index
    wrong = np.flatnonzero(exog.index[: len(wanted)] != wanted)
    if len(wrong):
        raise ValueError(f"exog has {exog.index[wrong[0]]} where {wanted[wrong[0]]} is needed")
    return exog


def _fine_periods(index: Any, fine: Frequency) -> pd.PeriodIndex:
    periods = index if isinstance(index, pd.PeriodIndex) else fine.periods(fine.number(index))
    if frequency(periods.freqstr) != fine or not periods.is_unique:
        raise ValueError(f"exog must have one row for each fine period (frequency {fine.name!r})")
    return periods


def fine_frequency(to: str | None, exog: Any, indexes: list[Any]) -> Frequency:
    """The frequency asked for, else that of the regressors, else the finest of the data."""
    if to is not None:
        return frequency(to)
    if is_pandas(exog) and is_dated(exog.index):
        indexes = [exog.index.sort_values()]
    found = [as_periods(index, None, None) for index in indexes]
    known = [periods for periods in found if periods is not None]
    if not known:
        raise ValueError("the dates have no regular frequency: give the fine one, such as to='D'")
    finest = min(known, key=lambda periods: periods[0].end_time - periods[0].start_time)
    return frequency(finest.freqstr)


def sorted_by_date(values: Any) -> Any:
    """A dated series or frame, oldest first. Newest first is fine; any other order is an error."""
    if not is_pandas(values) or not is_dated(values.index) or not len(values):
        raise TypeError(
            "values must be a non-empty Series or DataFrame indexed by dates or periods"
        )
    if values.index.is_monotonic_decreasing:
        values = values.iloc[::-1]
    check_order(values.index)
    return values


def spans(index: Any, fine: Frequency, how: str, every: str | None, stamp: str | None) -> Spans:
    """The window of fine periods behind each date."""
    check_choice("stamp", stamp, ("start", "end", None))
    periods = None if every == "gap" else as_periods(index, every, stamp)
    if periods is not None and not (how == "last" and _samples(index, periods, fine, every)):
        start, stop = fine.nest(periods)
        return Spans(start, stop, stop > start)
    if every is None and how != "last":
        raise ValueError(
            f"the dates are unevenly spaced, so the window of each {how} is unclear: pass "
            "every='gap' if a value covers all the time since the previous date, or the period "
            "that it covers, such as every='M', if some periods were skipped"
        )
    stamps = index.to_timestamp(how="end") if isinstance(index, pd.PeriodIndex) else index
    at = fine.number(stamps)
    if (same := np.flatnonzero(np.diff(at) == 0)).size:
        raise ValueError(
            f"{index[same[0]]} and {index[same[0] + 1]} fall in one period of frequency "
            f"{fine.name!r}: choose a finer one"
        )
    whole = np.ones(len(at), bool)
    if stamp == "start" and how != "last":
        whole[-1] = how == "first"
        return Spans(at, np.r_[at[1:], at[-1] + 1], whole)
    whole[0] = how == "last"
    return Spans(np.r_[at[0], at[:-1] + 1], at + 1, whole)


def _samples(index: Any, periods: pd.PeriodIndex, fine: Frequency, every: str | None) -> bool:
    """Whether time stamps are best read as the moments at which a stock was sampled."""
    return every is None and not isinstance(index, pd.PeriodIndex) and not fine.nests(periods)


def dated_values(values: Any, found: Spans) -> Float[np.ndarray, "*batch n"]:
    """The numbers, with NaN and a warning for a window whose extent is unknown."""
    x = as_floats("values", values).T
    lost = ~found.whole & ~np.isnan(np.atleast_2d(x)).all(0)
    if lost.any():
        warn(
            f"left out the value at {values.index[lost][0]}: the dates do not show which fine "
            "periods it covers",
            DataWarning,
        )
    return np.where(found.whole, x, np.nan)


def grid_dates(fine: Frequency, first: int, stop: int) -> Dates:
    """The labels of the fine periods numbered `[first, stop)`."""
    check_size("the number of fine periods", stop - first, MAX_GRID, "Choose a coarser frequency.")
    return Dates(fine.periods(np.arange(first, stop)))


def consecutive_windows(
    values: Any, to: str | None, how: str, exog: Any, every: str | None, stamp: str | None
) -> DatedWindows:
    """Windows for `Aggregated`. A stretch that no value covers becomes a missing window."""
    values = sorted_by_date(values)
    fine = fine_frequency(to, exog, [values.index])
    found = spans(values.index, fine, how, every, stamp)
    x = dated_values(values, found)
    if (clash := np.flatnonzero(found.start[1:] < found.stop[:-1])).size:
        raise ValueError(f"the windows at {values.index[clash[0] + 1]} and before it overlap")
    holes = np.flatnonzero(found.start[1:] > found.stop[:-1]) + 1
    k = np.insert(found.stop - found.start, holes, found.start[holes] - found.stop[holes - 1])
    dates = grid_dates(fine, found.start[0], found.stop[-1])
    return DatedWindows(np.insert(x, holes, np.nan, axis=-1), k, exog, dates)


class JoinedWindows(NamedTuple):
    """The arguments of `MixedFrequency`, and the dates of its fine grid."""

    x: Any
    start: Int[np.ndarray, " n"]
    stop: Int[np.ndarray, " n"]
    how: list[Any]
    dates: Dates


def joined_windows(
    pieces: Any, to: str | None, how: Any, exog: Any, every: Any, stamp: Any
) -> JoinedWindows:
    """Windows for `MixedFrequency`, from pieces at any frequencies."""
    pieces = [sorted_by_date(piece) for piece in ([pieces] if is_pandas(pieces) else pieces)]
    if len({type(piece) for piece in pieces}) != 1:
        raise TypeError("pieces must be one or more Series, or one or more DataFrames")

    def each(name: str, option: Any) -> list[Any]:
        options = [option] * len(pieces) if isinstance(option, str | None) else list(option)
        if len(options) != len(pieces):
            raise ValueError(f"{name} must be one value, or one for each of {len(pieces)} pieces")
        return options

    hows = [check_choice("how", one, HOWS) for one in each("how", how)]
    fine, parts = fine_frequency(to, exog, [piece.index for piece in pieces]), []
    for piece, *options in zip(
        pieces, hows, each("every", every), each("stamp", stamp), strict=True
    ):
        found = spans(piece.index, fine, *options)
        x = pd.DataFrame(dated_values(piece, found).T, columns=getattr(piece, "columns", None))
        filled = found.stop > found.start
        parts.append(
            (x[filled], found.start[filled], found.stop[filled], [options[0]] * filled.sum())
        )
    frames, *rest = zip(*parts, strict=True)
    x, (start, stop, kinds) = pd.concat(frames, ignore_index=True), map(np.concatenate, rest)
    first, values = start.min(), x if is_pandas(pieces[0], "DataFrame") else x[0].to_numpy()
    dates = grid_dates(fine, first, stop.max())
    return JoinedWindows(values, start - first, stop - first, kinds.tolist(), dates)


def calendar_groups(dates: Dates, to: str) -> tuple[int, Int[np.ndarray, " n"], Dates]:
    """The first position, the lengths and the labels of the whole periods `to` within `dates`."""
    own = as_periods(dates.index, None, None) if is_dated(dates.index) else None
    if own is None or own.freq.n != 1 or np.any(np.diff(own.asi8) != 1):
        raise ValueError(f"grouping by {to!r} needs dates at a regular frequency, none skipped")
    fine, coarse = frequency(own.freqstr), frequency(to)
    ends = coarse.number(pd.DatetimeIndex([own[0].start_time, own[-1].end_time]))
    periods = coarse.periods(np.arange(ends[0], ends[1] + 1))
    start, stop = (edge - own.asi8[0] for edge in fine.nest(periods))
    whole = (start >= 0) & (stop <= len(own))
    if not whole.any():
        raise ValueError(f"{own[0]} to {own[-1]} holds no whole period of frequency {to!r}")
    return int(start[whole][0]), (stop - start)[whole], Dates(periods[whole])
