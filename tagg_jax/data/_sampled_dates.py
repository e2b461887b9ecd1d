"""Continuous times from dates, and back."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from .._trees import is_traced
from .._warnings import DataWarning, warn
from ._calendar import row_dates, sorted_by_date
from ._checks import HOWS, as_floats, check_choice, check_integer, is_pandas
from ._dates import Dates
from ._periods import as_periods, check_order, frequency, is_dated
from ._sampled_checks import per_column

_DAY = pd.Timedelta(days=1)
_MONTHS = {"M": 1, "Q": 3, "Y": 12}


class Timetable(NamedTuple):
    """The arguments of `Sampled`, and the length of the first interval if the dates show it."""

    values: Any
    t: Float[np.ndarray, " T"]
    how: list[Any]
    span: Any
    first: float | None


def instants(index: Any) -> Any:
    """The moment at which each row is observed: its stamp, or the end of its period."""
    return _shifted(index, 1).start_time if isinstance(index, pd.PeriodIndex) else index


def _shifted(periods: Any, by: int) -> Any:
    return (
        periods + by
        if periods.freq.n > 1
        else frequency(periods.freqstr).periods(periods.asi8 + by)
    )


def _elapsed(moments: Any, origin: Any, unit: Any = _DAY) -> Float[np.ndarray, " T"]:
    return np.asarray((moments - origin) / unit, float)


def _as_index(t: Any) -> Any:
    index = pd.Index(t if hasattr(t, "iloc") or isinstance(t, pd.Index) else np.asarray(t))
    return pd.DatetimeIndex(index) if index.inferred_type in ("date", "datetime") else index


def labelled_times(y: Any, t: Any) -> tuple[Any, Any, Dates]:
    """The values, times and labels when `y` is a pandas object or `t` holds dates."""
    if t is None:
        if y.index.dtype.kind == "f":
            return y, y.index.to_numpy(), Dates(y.index)
        y, dates = row_dates(y, fill_gaps=True)
        if not isinstance(y.index, pd.DatetimeIndex) or getattr(dates.index, "freq", None):
            return y, None, dates
        t = y.index
    index: Any = None if is_traced(t) or np.ndim(t) != 1 else _as_index(t)
    if not is_dated(index):
        return y, t, Dates(y.index if is_dated(y.index) or index is None else index)
    check_order(index, "t")
    return y, _elapsed(instants(index), instants(index)[0]), Dates(index)


def _unit(unit: Any) -> Any:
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


def _variables(values: Any) -> dict[Any, Any]:
    if isinstance(values, pd.DataFrame | Mapping):
        pairs = list(values.items())
    else:
        listed = values if isinstance(values, list | tuple) else [values]
        labels = [getattr(one, "name", None) for one in listed]
        pairs = [(j if labels[j] is None else labels[j], one) for j, one in enumerate(listed)]
    if not pairs or not all(is_pandas(one, "Series") and len(one) for _, one in pairs):
        raise TypeError(
            "values must be a non-empty Series or DataFrame, or a list or dict of Series"
        )
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"the variables need different names; got {[name for name, _ in pairs]}")
    return dict(pairs)


def timetable(
    values: Any, how: Any, span: Any, unit: Any, every: str | None, stamp: str | None
) -> Timetable:
    """Put every variable on the rows at which any is observed, or any window starts."""
    check_choice("stamp", stamp, ("start", "end", None))
    series = _variables(values)
    names = tuple(series)
    hows = [check_choice("how", h, HOWS) for h in per_column("how", how, "last", len(names), names)]
    spans = per_column("span", span, None, len(names), names)
    if any(is_dated(one.index) for one in series.values()):
        series = {name: sorted_by_date(one) for name, one in series.items()}
        frame, t, first, found = _on_calendar(series, hows, spans, unit, every, stamp)
    else:
        frame = _on_numbers(series, unit)
        t, first, found = (
            as_floats("the index", frame.index),
            None,
            [1 if s is None else s for s in spans],
        )
    single = is_pandas(values, "Series")
    return Timetable(frame.iloc[:, 0] if single else frame, t, hows, found, first)


def _on_numbers(series: dict[Any, Any], unit: Any) -> Any:
    if unit is not None:
        raise ValueError("unit applies to dates, but the index holds numbers")
    first, *others = series.values()
    shared = all(one.index.equals(first.index) for one in others)
    return pd.concat(series, axis=1, sort=not shared)


def _covered(name: Any, index: Any, every: str | None, stamp: str | None, flow: bool) -> Any:
    """The period of each value, or `None` to take its stamp as the moment of observation."""
    periods = as_periods(index, None, stamp)
    if flow and every is not None:
        periods = None if every == "gap" else as_periods(index, every, stamp)
    if periods is None and flow and every is None:
        raise ValueError(
            f"the dates of {name!r} are unevenly spaced, so the window of each value is unclear: "
            "pass every='gap' if it covers all the time since the previous date, or the period "
            "that it covers, such as every='M', if some periods were skipped"
        )
    return periods


def _on_calendar(
    series: dict[Any, Any], hows: list, spans: list, unit: Any, every: Any, stamp: Any
) -> tuple[Any, Any, float | None, np.ndarray]:
    if every == "gap" and stamp == "start":
        raise ValueError("with every='gap' each stamp must end its window; shift the values by one")
    # Beside flows or periods, a stock with regular stamps is read at the end of its period.
    stamped = all(isinstance(one.index, pd.DatetimeIndex) for one in series.values())
    plain = stamped and (set(hows) == {"last"} or every == "gap")
    periods = [
        None if plain else _covered(name, one.index, every, stamp, how != "last")
        for (name, one), how in zip(series.items(), hows, strict=True)
    ]
    ends = [
        one.index if own is None else instants(own)
        for one, own in zip(series.values(), periods, strict=True)
    ]
    known = [own for own in periods if own is not None]
    finest = min(known, key=lambda own: instants(own[:1])[0] - own[0].start_time, default=None)
    if finest is not None and len(known) == len(periods):
        index, begin = _period_rows(finest, known), min(own[0].start_time for own in known)
    else:
        ends = [end.tz_localize(None) for end in ends] if known else ends
        flows = [
            own for own, h in zip(periods, hows, strict=True) if own is not None and h != "last"
        ]
        index, begin = ends[0], None
        for more in ends[1:] + [own.start_time for own in flows]:
            index = index.union(more)
        if len(index) > 2 and index.freq is None:
            index = pd.DatetimeIndex(index, freq="infer")
    moments = instants(index)
    frame = pd.DataFrame(np.nan, index, pd.Index(list(series)))
    found = np.ones(frame.shape, int)
    for j, (name, one) in enumerate(series.items()):
        rows, own = moments.get_indexer(ends[j]), periods[j]
        values = as_floats(str(name), one)
        if hows[j] != "last" and own is None and not np.isnan(values[0]):
            warn(f"left out {name!r} at {one.index[0]}: no date shows its start", DataWarning)
            values[0] = np.nan
        frame.iloc[rows, j] = values
        opens = np.r_[-1, rows[:-1]] if own is None else moments.get_indexer(own.start_time)
        found[rows, j] = rows - opens if spans[j] is None else check_integer("span", spans[j], 1)
    length = _default_unit(index) if unit is None else _unit(unit)
    t = _elapsed(moments, moments[0] if begin is None else begin, length)
    return frame, t, None if begin is None else float(t[0]), found


def _period_rows(finest: Any, known: list[Any]) -> Any:
    """Every period of the finest frequency, from the first window to the last."""
    if finest.freq.n > 1:
        if any(own.freq != finest.freq for own in known):
            raise ValueError(f"periods of frequency {finest.freqstr!r} cannot be mixed with others")
        edges = min(own[0] for own in known), max(own[-1] for own in known)
        rows = pd.period_range(*edges)
        if not all(own.isin(rows).all() for own in known):
            raise ValueError(f"the periods of frequency {finest.freqstr!r} overlap each other")
        return rows
    fine = frequency(finest.freqstr)
    start, stop = zip(*(fine.nest(own) for own in known), strict=True)
    return fine.periods(np.arange(min(s[0] for s in start), max(s[-1] for s in stop)))


def _default_unit(index: Any) -> Any:
    periods: Any = (
        as_periods(index, None, None) if len(index) > 1 or index.freq is not None else None
    )
    if periods is None:
        return _DAY
    return _unit(periods.freq.base.freqstr) * periods.freq.n


def align_drivers(z: Any, dates: Dates | None) -> pd.DataFrame:
    """Drivers as a frame. If they and the data are dated, the rows are matched by date."""
    z = z.to_frame() if isinstance(z, pd.Series) else z
    if dates is None or not is_dated(z.index) or not is_dated(dates.index):
        return z
    z = sorted_by_date(z)
    index: Any = dates.index
    if isinstance(index, pd.PeriodIndex) and not isinstance(z.index, pd.PeriodIndex):
        own = as_periods(z.index, None, None)
        z = z.set_axis(z.index.tz_localize(None).to_period(index.freq) if own is None else own)
    elif isinstance(z.index, pd.PeriodIndex) and not isinstance(index, pd.PeriodIndex):
        index = index.tz_localize(None).to_period(z.index.freq)
    if z.index.has_duplicates or not index.isin(z.index).any():
        raise ValueError(f"z must have one row for each date of the data, such as {index[0]}")
    return z.reindex(index)


def _times_at(moments: Any, data: Any) -> Float[np.ndarray, " n"]:
    """Moments as times on the axis of dated `Sampled` data."""
    if data.dates is None or not is_dated(data.dates.index) or len(data.t) < 2:
        raise ValueError("t holds dates, but the data have none: give numbers, on the data's scale")
    own, t = instants(data.dates.index), np.asarray(data.t)
    if (own.tz is None) != (moments.tz is None):
        moments = moments.tz_localize(own.tz)
    known, wanted = _elapsed(own, own[0]), _elapsed(moments, own[0])
    outside = wanted - np.clip(wanted, 0, known[-1])
    return np.interp(wanted, known, t) + outside * (t[-1] - t[0]) / known[-1]


def asked_dates(t: Any, data: Any) -> tuple[np.ndarray, float | None, Dates]:
    """Dates as times, the length of the first if it is a period, and the labels."""
    index = _as_index(t if np.ndim(t) else [t])
    first: Any = index[:1]
    times = _times_at(instants(index), data)
    periods = isinstance(index, pd.PeriodIndex)
    if not periods or np.any(np.diff(index.asi8) != first.freq.n):
        return times, None, Dates(index)
    return times, times[0] - _times_at(first.start_time, data)[0], Dates(index)


def continued_times(data: Any, dates: Dates, even: np.ndarray) -> np.ndarray:
    """The last time and those of the next `dates`; `even` unless the data's times are true ones."""
    if not is_dated(dates.index) or len(data.t) < 3:
        return even
    own, t = instants(data.dates.index), np.asarray(data.t)
    speeds = np.diff(t) / np.diff(_elapsed(own, own[0]))
    if not np.allclose(speeds, speeds[0], rtol=1e-6, atol=0):
        return even
    return np.r_[t[-1], _times_at(instants(dates.index), data)]
