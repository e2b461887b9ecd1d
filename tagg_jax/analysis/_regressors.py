"""The calendar and intervention regressors of official seasonal adjustment.

Each takes the fine periods as a pandas index, which should run past the data as far as forecasts
are wanted, and returns a frame to pass as `exog`. Join several with `pandas.concat(..., axis=1)`.
"""

import datetime
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._trees import replace
from .._typing import Position
from ..data._checks import check_integer
from ..data._frames import as_dates, as_pandas, is_dated
from ..data._windowed import AbstractWindowed

if TYPE_CHECKING:
    import pandas as pd

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday")
_CALENDAR = (*_WEEKDAYS, "weekday", "length_of_month", "easter")


def component_of(name: str) -> str:
    """The X-11 component to which the effect of a regressor with this name belongs."""
    kind = name.partition(" ")[0]
    return "seasonal" if kind in _CALENDAR else "trend" if kind == "level_shift" else "irregular"


def _frame(columns: Mapping[str, np.ndarray | float], index: "pd.Index") -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(columns, index=index, dtype=float)


def _days(index: "pd.Index") -> tuple[np.ndarray, np.ndarray]:
    """The first day of each period, and the first day after it."""
    from ..data._periods import as_periods

    periods = as_periods(index) if is_dated(index) else None
    if periods is None or periods.frequency.name[0] not in "MQY":
        raise ValueError(
            "index must be regular months, quarters or years, as from "
            "pandas.period_range('2000-01', '2020-12', freq='M')"
        )
    first, after = (
        e.tz_localize(None).values.astype("M8[D]") for e in (periods.start, periods.end)
    )
    return first, after


def trading_day(index: "pd.Index", *, combined: bool = False) -> "pd.DataFrame":
    """For Monday to Saturday, the number of such days in each period less that of Sundays.

    With `combined`, one column: weekdays less 5/2 times Saturdays and Sundays.
    """
    first, after = _days(index := as_dates(index))
    counts = [np.busday_count(first, after, weekmask=mask) for mask in np.eye(7, dtype=bool)]
    if combined:
        return _frame({"weekday": sum(counts[:5]) - 2.5 * sum(counts[5:])}, index)
    return _frame({day: counts[i] - counts[6] for i, day in enumerate(_WEEKDAYS)}, index)


def length_of_month(index: "pd.Index") -> "pd.DataFrame":
    """The days in each period less their long-run mean, 30.4375 a month."""
    first, after = _days(index := as_dates(index))
    months = (after.astype("datetime64[M]") - first.astype("datetime64[M]")).astype(int)
    return _frame({"length_of_month": (after - first).astype(int) - months * 365.25 / 12}, index)


def easter(index: "pd.Index", days: int = 8) -> "pd.DataFrame":
    """The share of the `days` days before Western Easter Sunday that falls in each period.

    Each calendar month's mean share over the years 1600 to 2099 is subtracted, so that the
    regressor holds no seasonal pattern of its own.
    """
    from dateutil.easter import easter as easter_sunday

    if check_integer("days", days, 1) > 25:
        raise ValueError(f"days must be at most 25; got {days}")

    index = as_dates(index)

    def months_of_days(years: range) -> np.ndarray:
        sundays = np.array([easter_sunday(year) for year in years], "datetime64[D]")
        return (
            (sundays[:, None] - np.arange(1, days + 1)).astype("datetime64[M]").astype(int).ravel()
        )

    first, after = (edge.astype("datetime64[M]").astype(int) for edge in _days(index))
    years = range(1970 + first.min() // 12, 1971 + after.max() // 12)
    origin = (years[0] - 1970) * 12
    shares = np.bincount(months_of_days(years) - origin, minlength=12 * len(years)) / days
    usual = np.bincount(months_of_days(range(1600, 2100)) % 12, minlength=12) / (500 * days)
    running = np.r_[0, np.cumsum(shares - np.tile(usual, len(years)))]
    return _frame({"easter": (running[after - origin] - running[first - origin]).round(12)}, index)


CALENDAR_EFFECTS = {
    "trading-day": trading_day,
    "weekday": functools.partial(trading_day, combined=True),
    "length-of-month": length_of_month,
    "easter": easter,
}


def with_calendar(data: AbstractWindowed, effects: Sequence[str]) -> AbstractWindowed:
    """Dated data whose first regressors are those of these `CALENDAR_EFFECTS`."""
    if not effects:
        return data
    assert data.dates is not None
    frames = [CALENDAR_EFFECTS[name](data.dates.index) for name in effects]
    exog, names = np.hstack(frames), tuple(name for frame in frames for name in frame)
    if data.exog is not None:
        own = data.exog[..., : len(exog), :]
        exog = np.concatenate([np.broadcast_to(exog, (*own.shape[:-1], len(names))), own], -1)
        names += data.exog_names or tuple(map(str, range(data.regressors)))
    return replace(data, exog=exog, exog_names=names)


def _intervention(
    kind: str, index: "pd.Index | int", at: Position
) -> "tuple[pd.Index, str, np.ndarray]":
    """The index, the column's name, and each period's distance from `at`."""
    import pandas as pd

    given = as_pandas(index)
    index = as_dates(given) if np.ndim(given) else pd.RangeIndex(check_integer("index", given, 1))
    assert isinstance(index, pd.Index)
    places = np.arange(len(index))
    label: Any = at.isoformat() if type(at) is datetime.date and is_dated(index) else at
    try:
        found = np.atleast_1d(places[index.get_loc(label)])
    except (KeyError, TypeError) as error:
        raise ValueError(f"at={at!r} is not among {index[0]} to {index[-1]}") from error
    if len(found) != 1:
        raise ValueError(f"at={at!r} must name one period, but it matches {len(found)}")
    return index, f"{kind} {at}", places - found[0]


def additive_outlier(index: "pd.Index | int", at: Position) -> "pd.DataFrame":
    """One in the period `at` and zero elsewhere. `index` may be a number of undated periods."""
    periods, name, distance = _intervention("additive_outlier", index, at)
    return _frame({name: distance == 0}, periods)


def level_shift(index: "pd.Index | int", at: Position) -> "pd.DataFrame":
    """Zero before the period `at` and one from then on. `index` may be a number of periods."""
    periods, name, distance = _intervention("level_shift", index, at)
    return _frame({name: distance >= 0}, periods)
