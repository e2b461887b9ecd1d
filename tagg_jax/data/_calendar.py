"""Windows from dates: true month lengths, fiscal years, and stamps at either end."""

import dataclasses
import datetime
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._arrays import Either
from .._limits import MAX_GRID, check_size
from .._warnings import DataWarning, warn
from ..statespace._windows import How
from ._checks import HOWS, as_floats, check_choice
from ._dates import Dates
from ._edges import check_ends, interval_ends, spelled, usual_frequency, window_edges
from ._frames import (
    FrequencyLike,
    Labelled,
    Pandas,
    TimesLike,
    Values,
    is_dated,
    is_pandas,
    with_dates,
)
from ._frequencies import AbstractFrequency, BusinessDays, Ordinals, frequency
from ._periods import Periods, as_periods, check_order, grid_periods, trading_days, zone_of
from ._spacing import spacing
from ._text import as_times
from ._zones import in_zone, local_times, start_times, time_of_day


class Spans(NamedTuple):
    """Windows `[start, stop)` as numbers of fine periods, and which are known to be whole."""

    start: Int[np.ndarray, " n"]
    stop: Int[np.ndarray, " n"]
    whole: np.ndarray


class DatedWindows(NamedTuple):
    """The arguments of `Aggregated`, and the dates of its fine grid."""

    x: Float[np.ndarray, "*batch n"]
    k: Int[np.ndarray, " n"]
    exog: Values | None
    dates: Dates


def fine_dates(rows: Dates, k: Either) -> Dates | None:
    """Labels for the fine grid, if a usual frequency cuts each dated row into just `k` periods."""
    if np.all(k == 1):
        return rows
    periods = as_periods(rows.index) if is_dated(rows.index) else None
    if periods is None:
        return None
    for name in ("2Q", "Q", "M", "D", "B", "h"):
        fine = frequency(name).on_clock(periods.frequency.zone)
        if periods.fit(fine).all():
            start, stop = periods.cut(fine)
            if np.all(stop - start == k) and np.all(start[1:] == stop[:-1]):
                return grid_dates(fine, start[0], stop[-1])
    return None


def fine_frequency(
    to: FrequencyLike | None, exog: Values | None, indexes: Sequence[pd.Index]
) -> AbstractFrequency:
    """The frequency asked for, else that of the regressors, else the finest of the data."""
    if any(isinstance(index, pd.IntervalIndex) for index in indexes):
        starts = next(index.left for index in indexes if isinstance(index, pd.IntervalIndex))
        return frequency_of_windows(to, exog, starts)
    rows = exog.index if is_pandas(exog) and is_dated(exog.index) else None
    regressed = rows is not None
    sources: Sequence[pd.Index] = indexes if rows is None else [rows.sort_values()]
    zone = zone_of(*indexes, *sources)
    if to is not None:
        fine = frequency(to)
        if isinstance(to, str) and isinstance(fine, BusinessDays):
            # "Business days" are those of the dates, if they have a calendar of their own.
            own = (periods.frequency for periods in map(as_periods, sources) if periods)
            custom = (one for one in own if isinstance(one, BusinessDays))
            fine = next(custom, fine) if regressed or to != "B" else fine
        return fine.on_clock(zone)
    name = "exog" if regressed else "the series"
    known = [found for index in sources if (found := as_periods(index))]
    # A day may last 25 hours. Dates any finer are no working days with holidays.
    if not known or min(found.duration for found in known) > pd.Timedelta(hours=25):
        known += [found for index in sources if (found := trading_days(index, name))]
    if not known:
        found = spacing(start_times(sources[0]))
        gap = f" (they skip {found.skipped()[0]})" if found and found.skips else ""
        advice = "give the fine one, such as to='D'"
        raise ValueError(
            f"the dates{' of exog' * regressed} have no regular frequency{gap}: "
            f"{'it needs one row for each fine period' if regressed else advice}"
        )
    finest = min(known, key=lambda periods: periods.duration).merged()
    fine = frequency(finest.name) if finest.length > 1 else finest.frequency
    return dataclasses.replace(fine, zone=zone)


def frequency_of_windows(
    to: FrequencyLike | None, exog: Values | None, starts: pd.Index
) -> AbstractFrequency:
    """`fine_frequency` for windows that are given by both ends, whose spacing says nothing."""
    starts = starts.dropna().unique().sort_values()
    if to is None and not (is_pandas(exog) and is_dated(exog.index)):
        to = usual_frequency(starts)
    elif isinstance(to, str) and not is_pandas(exog):
        to = frequency(to)
    return fine_frequency(to, exog, [starts])


def _sorted_windows(given: Labelled) -> Pandas:
    """`sorted_by_date`, for values that may also be indexed by intervals of dates."""
    if is_pandas(given) and isinstance(given.index, pd.IntervalIndex) and len(given):
        if not is_dated(given.index.left):
            raise TypeError("the intervals hold no dates; pass the series to MixedFrequency itself")
        return given.sort_index()
    return sorted_by_date(given)


def sorted_by_date(given: Labelled) -> Pandas:
    """A dated series or frame, oldest first. Newest first is fine; any other order is an error."""
    values = with_dates(given)
    if not is_pandas(values) or not is_dated(values.index) or not len(values):
        raise TypeError(
            "values must be a non-empty Series or DataFrame indexed by dates or periods, or a "
            "frame with a column of dates"
        )
    if values.index.is_monotonic_decreasing:
        values = values.iloc[::-1]
    check_order(values.index)
    return values


def report_zone(index: pd.Index, stamp: str | None) -> None:
    """Warn if the stamps look like midnights of another zone, where their dates differ."""
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
        return
    clock, zone = local_times(index)
    if (moved := clock.normalize() != in_zone(index, None).normalize()).any():
        at = np.argmax(moved)
        reading = f"they were read as such: {index[at]} stands for {clock[at]:%Y-%m-%d}"
    elif stamp is None and zone and zone.utcoffset(None) == datetime.timedelta() and len(index) > 1:
        # Midnight on the first, up to 14 hours east of Greenwich, is late on the last day in UTC.
        late = time_of_day(clock)
        if not (clock.is_month_end & (late >= np.timedelta64(10, "h")) & (clock.second == 0)).all():
            return
        if np.diff(clock.values).min() < np.timedelta64(1, "D") or clock.minute.tolist()[0] % 15:
            return
        reading = f"they were read as they stand: {index[0]} ends its period"
    else:
        return
    warn(
        f"the dates look like midnights of another time zone, and {reading}. Use tz_convert to "
        "put them in the zone whose calendar they follow",
        DataWarning,
    )


def unclear_windows(dates: str, value: str) -> ValueError:
    """The error for flows whose dates do not show what they cover."""
    return ValueError(
        f"{dates} are unevenly spaced, or in steps that are no calendar period, so the window of "
        f"each {value} is unclear: pass every='gap' if a value covers all the time since the "
        "previous date, or the period that it covers, such as every='M', if some were skipped"
    )


def spans(
    index: pd.Index,
    fine: AbstractFrequency,
    how: str,
    every: FrequencyLike | None,
    stamp: str | None,
) -> Spans:
    """The window of fine periods behind each date."""
    check_choice("stamp", stamp, ("start", "end", None))
    if isinstance(index, pd.IntervalIndex):
        if every is not None or stamp is not None:
            raise ValueError("every and stamp do not apply to intervals, which give both ends")
        start, stop = dated_windows(*interval_ends(index), fine)
        return Spans(start, stop, np.ones(len(index), bool))
    report_zone(index, stamp)
    periods = None if isinstance(every, str) and every == "gap" else as_periods(index, every, stamp)
    if periods is None and every is None and isinstance(fine, BusinessDays):
        days = Periods(fine, fine.number(index))
        periods = days if days.is_unbroken and len(index) > 1 else None
    if periods is not None and not (how == "last" and _marks_samples(index, periods, fine, every)):
        start, stop = periods.cut(fine)
        whole = stop > start
        if how == "last" and isinstance(periods.frequency, BusinessDays):
            start = np.where(whole, np.r_[start[0], stop[:-1]], start)
        return Spans(start, stop, whole)
    if every is None and how != "last":
        raise unclear_windows("the dates", how)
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


def dated_windows(
    start: pd.Index, end: pd.Index, inclusive: bool | None, fine: AbstractFrequency
) -> tuple[Ordinals, Ordinals]:
    """Windows between dates as numbers of fine periods. They may overlap."""

    def describe(row: int) -> str:
        return f"the window at position {row} ({spelled(start, row)} to {spelled(end, row)})"

    check_ends(start, end, describe)
    return window_edges(start, end, fine).read_half_open(inclusive, describe)


def positions_of_windows(
    start: TimesLike,
    stop: TimesLike | None,
    to: FrequencyLike | None,
    exog: Values | None,
    inclusive: bool | None,
) -> tuple[Values, Values, Dates | None]:
    """Intervals, or two vectors of dates, as positions on a fine grid; and the grid's labels."""
    first, closed = as_times(start), None
    if isinstance(first, pd.IntervalIndex) != (stop is None):
        raise TypeError("give the windows as start and stop, or as intervals without stop")
    if isinstance(first, pd.IntervalIndex):
        first, last, closed = interval_ends(first)
    else:
        last = as_times(stop)
    inclusive = closed if inclusive is None else inclusive
    if not is_dated(first) and not is_dated(last):
        if to is not None:
            raise ValueError("to= applies to windows that are given by dates")
        return first, last + int(bool(inclusive)), None
    if len(first) != len(last):
        raise ValueError(f"start has {len(first)} dates, but stop has {len(last)}")
    if not is_dated(first):
        raise TypeError("stop holds dates, so start must too")
    fine = frequency_of_windows(to, with_dates(exog), first)
    low, high = dated_windows(first, last, inclusive, fine)
    return low - low.min(), high - low.min(), grid_dates(fine, low.min(), high.max())


def _marks_samples(
    index: pd.Index, periods: Periods, fine: AbstractFrequency, every: FrequencyLike | None
) -> bool:
    """Whether time stamps are best read as the moments at which a stock was sampled."""
    if every is not None or isinstance(index, pd.PeriodIndex):
        return False
    own = periods.frequency
    return (
        not (own.is_usual or type(own) is type(fine) is BusinessDays) or not periods.fit(fine).all()
    )


def dated_values(values: Pandas, found: Spans) -> Float[np.ndarray, "*batch n"]:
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


def grid_dates(fine: AbstractFrequency, first: int, stop: int) -> Dates:
    """The labels of the fine periods numbered `[first, stop)`."""
    check_size("the number of fine periods", stop - first, MAX_GRID, "Choose a coarser frequency.")
    return Periods(fine, np.arange(first, stop)).dates


def consecutive_windows(
    values: Labelled,
    to: FrequencyLike | None,
    how: str,
    exog: Values | None,
    every: FrequencyLike | None,
    stamp: str | None,
) -> DatedWindows:
    """Windows for `Aggregated`. A stretch that no value covers becomes a missing window."""
    values, exog = _sorted_windows(values), with_dates(exog)
    fine = fine_frequency(to, exog, [values.index])
    found = spans(values.index, fine, how, every, stamp)
    x = dated_values(values, found)
    if (clash := np.flatnonzero(found.start[1:] < found.stop[:-1])).size:
        raise ValueError(f"the windows at {values.index[clash[0] + 1]} and before it overlap")
    holes = np.flatnonzero(found.start[1:] > found.stop[:-1]) + 1
    k = np.insert(found.stop - found.start, holes, found.start[holes] - found.stop[holes - 1])
    dates = grid_dates(fine, found.start[0], found.stop[-1])
    return DatedWindows(np.insert(x, holes, np.nan, axis=-1), k, exog, dates)


def windows_of_growth(
    values: Labelled,
    to: FrequencyLike | None,
    exog: Values | None,
    every: FrequencyLike | None,
    stamp: str | None,
) -> DatedWindows:
    """Windows for growth rates, each of which needs the true length of the one before it."""
    values = sorted_by_date(values)
    found = consecutive_windows(values, to, "mean", exog, every, stamp)
    gap = isinstance(every, str) and every == "gap"
    periods, grid = (
        None if gap else as_periods(values.index, every, stamp),
        grid_periods(found.dates),
    )
    if periods is None or grid is None or found.k.max() == 1:
        return found
    numbers = np.arange(
        periods.numbers[0] - periods.length, periods.numbers[-1] + 1, periods.length
    )
    start, stop = periods._replace(numbers=numbers).cut(grid.frequency)
    if (start[1:] != stop[:-1]).any():
        raise ValueError("growth rates need windows that follow each other, with no days between")
    given, k = as_floats("values", values).T, stop - start
    x = np.full((*given.shape[:-1], len(k)), np.nan)
    x[..., np.searchsorted(numbers, periods.numbers)] = given
    first = int(k[0] == k[1] or exog is not None or np.isnan(x[..., 1]).all())
    dates = grid_dates(grid.frequency, start[first], stop[-1])
    return DatedWindows(x[..., first:], k[first:], found.exog, dates)


class JoinedWindows(NamedTuple):
    """The arguments of `MixedFrequency`, and the dates of its fine grid."""

    x: np.ndarray | pd.DataFrame
    start: Int[np.ndarray, " n"]
    stop: Int[np.ndarray, " n"]
    how: list[How]
    dates: Dates


def joined_windows(
    given: Labelled | Sequence[Labelled],
    to: FrequencyLike | None,
    how: How | Sequence[How],
    exog: Values | None,
    every: str | Sequence[str | None] | None,
    stamp: str | Sequence[str | None] | None,
) -> JoinedWindows:
    """Windows for `MixedFrequency`, from pieces at any frequencies."""
    dated, exog = with_dates(given), with_dates(exog)
    pieces = [_sorted_windows(piece) for piece in ([dated] if is_pandas(dated) else dated)]
    if len({type(piece) for piece in pieces}) != 1:
        raise TypeError("pieces must be one or more Series, or one or more DataFrames")

    def each(name: str, option: Iterable[str | None] | None) -> list[str | None]:
        if isinstance(option, str) or not isinstance(option, Iterable):
            return [option] * len(pieces)
        options = list(option)
        if len(options) != len(pieces):
            raise ValueError(f"{name} must be one value, or one for each of {len(pieces)} pieces")
        return options

    hows = [check_choice("how", one, HOWS) for one in each("how", how)]
    fine, parts = fine_frequency(to, exog, [piece.index for piece in pieces]), []
    for piece, kind, length, edge in zip(
        pieces, hows, each("every", every), each("stamp", stamp), strict=True
    ):
        found = spans(piece.index, fine, kind, length, edge)
        x = pd.DataFrame(dated_values(piece, found).T, columns=getattr(piece, "columns", None))
        filled = found.stop > found.start
        parts.append((x[filled], found.start[filled], found.stop[filled], [kind] * filled.sum()))
    frames, *rest = zip(*parts, strict=True)
    x, (start, stop, kinds) = pd.concat(frames, ignore_index=True), map(np.concatenate, rest)
    first, values = start.min(), x if is_pandas(pieces[0], "DataFrame") else x[0].to_numpy()
    dates = grid_dates(fine, first, stop.max())
    return JoinedWindows(values, start - first, stop - first, kinds.tolist(), dates)


def calendar_groups(dates: Dates, to: FrequencyLike) -> tuple[int, Int[np.ndarray, " n"], Dates]:
    """The first position, the lengths and the labels of the whole periods `to` within `dates`."""
    own = grid_periods(dates)
    if own is None:
        raise ValueError(f"grouping by {to!r} needs dates at a regular frequency, none skipped")
    fine = own.frequency
    coarse = frequency(to).on_clock(fine.zone)
    first, last = (coarse.number(fine.start(own.numbers[[at]]))[0] for at in (0, -1))
    periods = Periods(coarse, np.arange(first, last + 1))
    start, stop = (edge - own.numbers[0] for edge in periods.cut(fine))
    whole = (start >= 0) & (stop <= len(own.numbers))
    if not whole.any():
        raise ValueError(
            f"{dates.index[0]} to {dates.index[-1]} holds no whole period of frequency {to!r}"
        )
    if (start[whole][1:] != stop[whole][:-1]).any():
        raise ValueError(f"periods of frequency {to!r} leave out the days between them")
    return (
        int(start[whole][0]),
        (stop - start)[whole],
        Periods(coarse, periods.numbers[whole]).dates,
    )
