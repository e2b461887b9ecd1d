"""Continuous times from dates, and back."""

import datetime
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from .._arrays import host_array
from .._trees import is_traced
from .._typing import DateLike
from .._warnings import DataWarning, warn
from ..statespace._windows import How
from ._calendar import report_zone, sorted_by_date, unclear_windows
from ._checks import HOWS, as_floats, check_choice, check_integer, per_column
from ._dates import Dates
from ._frames import (
    Labelled,
    Pandas,
    PerVariable,
    TimeUnit,
    Values,
    as_dates,
    as_pandas,
    is_dated,
    is_pandas,
    with_dates,
)
from ._frequencies import BusinessDays, CalendarPeriods, frequency
from ._periods import Periods, as_periods, check_order, zone_of
from ._rows import row_dates
from ._spacing import spacing
from ._zones import in_zone, local_times, stamp_at, start_times

if TYPE_CHECKING:
    from ._sampled import Sampled

_DAY = pd.to_timedelta("1D")
_MONTHS = {"M": 1, "Q": 3, "Y": 12}


class DatedTimes(NamedTuple):
    """The arguments of `Sampled`, and the length of the first interval if the dates show it."""

    values: Pandas
    t: Float[np.ndarray, " T"]
    how: list[How]
    span: np.ndarray | list[int]
    first: float | None
    dates: Dates


def instants(index: pd.Index) -> pd.DatetimeIndex:
    """The moment at which each row is observed: its stamp, or the end of its period."""
    own = as_periods(index) if isinstance(index, pd.PeriodIndex) else None
    return start_times(index) if own is None else _closing(own)


def _moments(dates: Dates) -> pd.DatetimeIndex:
    """`instants`, for labels that may stand for periods of a zone or of a business calendar."""
    if dates.covers is None:
        return instants(dates.index)
    return _closing(Periods(dates.covers, dates.covers.number(dates.index)))


def _closing(rows: Periods) -> pd.DatetimeIndex:
    """Where each row gives way to the next. Rows leave no time out, so Friday's ends on Monday."""
    return rows.frequency.start(rows.numbers + rows.length)


def _elapsed(
    moments: pd.DatetimeIndex, origin: pd.Timestamp, unit: pd.Timedelta = _DAY
) -> Float[np.ndarray, " T"]:
    return np.asarray((moments - origin) / unit, float)


def _counts_rows(index: pd.Index) -> bool:
    """Whether the rows are one unit of time apart, not the days between their stamps."""
    if not isinstance(index, pd.DatetimeIndex):
        return True
    check_order(index)
    found = spacing(index) if len(index) > 2 or index.freq is not None else None
    return found is not None and found.is_named and (found.in_whole_months or not found.skips)


def labelled_times(y: Any, t: Any) -> tuple[Values, Values | None, Dates]:
    """The values, times and labels when `y` is a pandas object or `t` holds dates."""
    if t is None:
        if y.index.dtype.kind == "f":
            return y, y.index.to_numpy(), Dates(y.index)
        if _counts_rows(y.index):
            y, dates = row_dates(y, fill_gaps=True)
            return y, None, dates
        t = y.index
    index = None if is_traced(t) or np.ndim(t) != 1 else as_dates(t)
    if not is_dated(index):
        return y, t, Dates(y.index if is_dated(y.index) or index is None else index)
    check_order(index, "t")
    return y, _elapsed(instants(index), stamp_at(instants(index), 0)), Dates(index)


def _unit(unit: TimeUnit) -> pd.Timedelta:
    """A length of time. Months, quarters and years are shares of 365.25 days."""
    if isinstance(unit, str) and not unit[:1].isdigit():
        name = frequency(unit).name.split("-")[0]
        if name in _MONTHS:
            return _DAY * 365.25 * _MONTHS[name] / 12
        unit = f"1{'D' if name == 'B' else name}"
    length = None if isinstance(unit, int | float) else pd.Timedelta(unit)
    if not isinstance(length, pd.Timedelta) or length <= 0 * _DAY:
        raise ValueError(f"unit must be a length of time, such as 'D' or 'Y'; got {unit!r}")
    return length


def _variables(
    values: Labelled | Sequence[Labelled] | Mapping[Hashable, Labelled],
) -> dict[Hashable, pd.Series]:
    """The series by name. A frame in a list gives its columns; in a dict, its one column."""
    named = isinstance(values, Mapping)
    listed = values if isinstance(values, list | tuple) else [values]
    pairs = []
    for key, given in values.items() if named else enumerate(listed):
        one = with_dates(given)
        if is_pandas(one, "DataFrame") and not (named and one.shape[1] != 1):
            pairs += [(key if named else name, column) for name, column in one.items()]
        else:
            name = None if named else getattr(one, "name", None)
            pairs.append((key if name is None else name, one))
    if not pairs or not all(is_pandas(one, "Series") and len(one) for _, one in pairs):
        raise TypeError(
            "values must be a non-empty Series or DataFrame, or a list or dict of Series"
        )
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"the variables need different names; got {[name for name, _ in pairs]}")
    return dict(pairs)


def dated_times(
    values: Labelled | Sequence[Labelled] | Mapping[Hashable, Labelled],
    how: PerVariable[How],
    span: PerVariable[int | None],
    unit: TimeUnit | None,
    every: str | None,
    stamp: str | None,
) -> DatedTimes:
    """Put every variable on the rows at which any is observed, or any window starts."""
    check_choice("stamp", stamp, ("start", "end", None))
    values = as_pandas(values)
    series = _variables(values)
    names = tuple(series)
    hows = [check_choice("how", h, HOWS) for h in per_column("how", how, "last", len(names), names)]
    spans = per_column("span", span, None, len(names), names)
    if any(is_dated(one.index) for one in series.values()):
        series = {name: sorted_by_date(one) for name, one in series.items()}
        frame, t, first, found, dates = _on_calendar(series, hows, spans, unit, every, stamp)
    else:
        frame = _on_numbers(series, unit)
        dates = Dates(frame.index)
        t, first, found = (
            as_floats("the index", frame.index),
            None,
            [1 if s is None else s for s in spans],
        )
    single = is_pandas(values, "Series")
    return DatedTimes(frame.iloc[:, 0] if single else frame, t, hows, found, first, dates)


def _on_numbers(series: dict[Hashable, pd.Series], unit: TimeUnit | None) -> pd.DataFrame:
    if unit is not None:
        raise ValueError("unit applies to dates, but the index holds numbers")
    first, *others = series.values()
    shared = all(one.index.equals(first.index) for one in others)
    return pd.concat(series, axis=1, sort=not shared)


def _covered(
    name: Hashable, index: pd.Index, every: str | None, stamp: str | None, flow: bool
) -> Periods | None:
    """The period of each value, or `None` to take its stamp as the moment of observation."""
    report_zone(index, stamp)
    periods = as_periods(index, None, stamp)
    if not flow:
        return periods if periods and periods.frequency.is_usual else None
    if every is not None:
        return None if every == "gap" else as_periods(index, every, stamp)
    if periods is None:
        raise unclear_windows(f"the dates of {name!r}", "value")
    return periods


class _DatedRows(NamedTuple):
    """The rows of a table, and for each variable those that end and precede its windows."""

    dates: Dates
    moments: pd.DatetimeIndex
    begin: pd.Timestamp | None
    unit: pd.Timedelta
    closing: list[np.ndarray]
    opening: list[np.ndarray]


def _on_calendar(
    series: Mapping[Hashable, Pandas],
    hows: list[How],
    spans: list[int | None],
    unit: TimeUnit | None,
    every: str | None,
    stamp: str | None,
) -> tuple[pd.DataFrame, np.ndarray, float | None, np.ndarray, Dates]:
    if every == "gap" and stamp == "start":
        raise ValueError("with every='gap' each stamp must end its window; shift the values by one")
    # Beside flows or periods, a stock with regular stamps is read at the end of its period.
    indexes = [one.index for one in series.values()]
    stamped = all(isinstance(index, pd.DatetimeIndex) for index in indexes)
    plain = stamped and (set(hows) == {"last"} or every == "gap")
    periods = [
        None if plain else _covered(name, index, every, stamp, how != "last")
        for name, index, how in zip(series, indexes, hows, strict=True)
    ]
    table = _period_rows(periods, zone_of(*indexes)) or _moment_rows(indexes, periods, hows)
    frame = pd.DataFrame(np.nan, table.dates.index, pd.Index(list(series)))
    found = np.ones(frame.shape, int)
    for j, (name, one) in enumerate(series.items()):
        rows, values = table.closing[j], as_floats(str(name), one)
        if hows[j] != "last" and periods[j] is None and not np.isnan(values[0]):
            warn(f"left out {name!r} at {one.index[0]}: no date shows its start", DataWarning)
            values[0] = np.nan
        frame.iloc[rows, j] = values
        given = None if spans[j] is None else check_integer("span", spans[j], 1)
        found[rows, j] = given or np.maximum(rows - table.opening[j], 1)
    origin = stamp_at(table.moments, 0) if table.begin is None else table.begin
    t = _elapsed(table.moments, origin, table.unit if unit is None else _unit(unit))
    return frame, t, None if table.begin is None else float(t[0]), found, table.dates


def _period_rows(given: list[Periods | None], zone: datetime.tzinfo | None) -> _DatedRows | None:
    """Every period of the finest frequency, if the others can be made of those."""
    periods = [own for own in given if own is not None]
    if len(periods) < len(given):
        return None
    finest = min(periods, key=lambda own: own.duration)
    fine, length = finest.frequency.on_clock(zone), finest.length
    if length > 1 and any(own.name != finest.name for own in periods):
        raise ValueError(f"periods of frequency {finest.name!r} cannot be mixed with others")
    # A month may well end on a day off, inside a row.
    if isinstance(fine, BusinessDays) and any(
        own.frequency.on_clock(zone) != fine for own in periods
    ):
        return None
    edges = [own.cut(fine) for own in periods]
    first, last = min(start[0] for start, _ in edges), max(stop[-1] for _, stop in edges)
    if any(((start - first) % length).any() for start, _ in edges):
        raise ValueError(f"the periods of frequency {finest.name!r} overlap each other")
    if any((stop <= start).any() for start, stop in edges):
        raise ValueError(f"some periods do not exist in the zone {zone}; give all dates that zone")
    rows = Periods(fine, np.arange(first, last, length), length)
    opening, closing = (
        [(e - first) // length - 1 for e in side] for side in zip(*edges, strict=True)
    )
    return _DatedRows(
        rows.dates, _closing(rows), stamp_at(rows.start, 0), _length_of(rows), closing, opening
    )


def _moment_rows(
    indexes: list[pd.Index], periods: list[Periods | None], hows: list[How]
) -> _DatedRows:
    """Every moment at which a variable is observed, or the window of a flow starts."""
    zones = [getattr(index, "tz", None) for index in indexes]
    zone = next(filter(None, zones), None)
    if not any(periods) and len({one is None for one in zones}) > 1:
        raise ValueError("some of the dates have a time zone and others have none")
    ends = [
        in_zone(own.end if own else start_times(i), zone)
        for i, own in zip(indexes, periods, strict=True)
    ]
    starts = [
        in_zone(own.start, zone) if own and how != "last" else None
        for own, how in zip(periods, hows, strict=True)
    ]
    index = ends[0]
    for more in ends[1:] + [start for start in starts if start is not None]:
        index = start_times(index.union(more))
    found = spacing(index) if len(index) > 2 else None
    index = found.filled() if found and not found.skips else index
    closing = [index.get_indexer(end) for end in ends]
    opening = [
        np.r_[-1, rows[:-1]] if start is None else index.get_indexer(start)
        for rows, start in zip(closing, starts, strict=True)
    ]
    own = as_periods(index)
    unit = _length_of(own) if own and own.frequency.is_usual else _DAY
    return _DatedRows(Dates(index), index, None, unit, closing, opening)


def _length_of(periods: Periods) -> pd.Timedelta:
    return _unit(periods.frequency.name) * periods.length


def align_drivers(z: Pandas, dates: Dates | None, name: str = "z") -> pd.DataFrame:
    """Drivers or regressors as a frame. If they and the data are dated, dates match the rows."""
    z = z.to_frame() if isinstance(z, pd.Series) else z
    if dates is None or not is_dated(dates.index) or not is_dated(with_dates(z).index):
        return z
    z = sorted_by_date(z)
    index = dates.index
    if dates.covers is not None and not isinstance(dates.covers, CalendarPeriods):
        z = z.set_axis(dates.covers.labels(dates.covers.number(z.index)))
    elif isinstance(index, pd.PeriodIndex) and not isinstance(z.index, pd.PeriodIndex):
        own = as_periods(z.index)
        daily = own is not None and isinstance(own.frequency, BusinessDays)
        labels = (
            local_times(start_times(z.index))[0].to_period(index.freq)
            if daily or not own
            else own.dates.index
        )
        z = z.set_axis(labels)
    elif isinstance(z.index, pd.PeriodIndex) and not isinstance(index, pd.PeriodIndex):
        index = local_times(start_times(index))[0].to_period(z.index.freq)
    if z.index.has_duplicates or not index.isin(z.index).any():
        raise ValueError(f"{name} must have one row for each date of the data, such as {index[0]}")
    return pd.DataFrame(z.reindex(index).set_axis(dates.index))


def _times_at(moments: pd.DatetimeIndex, data: "Sampled") -> Float[np.ndarray, " n"]:
    """Moments as times on the axis of dated `Sampled` data."""
    if data.dates is None or not is_dated(data.dates.index) or len(data.t) < 2:
        raise ValueError("t holds dates, but the data have none: give numbers, on the data's scale")
    own, t = _moments(data.dates), np.asarray(data.t)
    moments = in_zone(moments, own.tz)
    known, wanted = _elapsed(own, stamp_at(own, 0)), _elapsed(moments, stamp_at(own, 0))
    outside = wanted - np.clip(wanted, 0, known[-1])
    return np.interp(wanted, known, t) + outside * (t[-1] - t[0]) / known[-1]


def asked_dates(
    t: Values | DateLike | Sequence[DateLike], data: "Sampled"
) -> tuple[np.ndarray, float | None, Dates]:
    """Dates as times, the length of the first if it is a period, and the labels."""
    given = as_pandas(t)
    index = as_dates(given if np.ndim(given) else [given])
    times = _times_at(instants(index), data)
    if not isinstance(index, pd.PeriodIndex) or np.any(np.diff(index.asi8) != index.freq.n):
        return times, None, Dates(index)
    return times, times[0] - _times_at(start_times(index[:1]), data)[0], Dates(index)


def continued_times(data: "Sampled", dates: Dates, even: Float[Array, " n"]) -> Float[Array, " n"]:
    """The last time and those of the next `dates`; `even` unless the data's times are true ones."""
    if is_traced(data.t) or data.dates is None or not is_dated(dates.index) or len(data.t) < 3:
        return even
    own, t = _moments(data.dates), np.asarray(data.t)
    speeds = np.diff(t) / np.diff(_elapsed(own, stamp_at(own, 0)))
    if not np.allclose(speeds, speeds[0], rtol=1e-6, atol=0):
        return even
    return host_array(np.r_[t[-1], _times_at(_moments(dates), data)])
