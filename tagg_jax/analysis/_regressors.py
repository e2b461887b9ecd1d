"""Calendar and intervention regressors: those of seasonal adjustment, and those for days.

Each takes the fine periods as a pandas index, which should run past the data as far as forecasts
are wanted, and returns a frame to pass as `exog`. Join several with `pandas.concat(..., axis=1)`.
"""

import datetime
import functools
import numbers
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._trees import replace
from .._typing import DateLike, Position
from ..data._checks import check_integer
from ..data._frames import TimesLike, as_dates, as_pandas, is_dated
from ..data._windowed import AbstractWindowed

if TYPE_CHECKING:
    import pandas as pd

    from ..data._periods import Periods

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday")
_CALENDAR = (*_WEEKDAYS, "weekday", "length_of_month", "easter")
_DAY = np.timedelta64(1, "D")


def component_of(name: str) -> str:
    """The X-11 component to which the effect of a regressor with this name belongs."""
    if re.fullmatch(r"(?:sin|cos) \d+/[\d.]+", name):
        return "seasonal"
    kind = name.partition(" ")[0]
    return "seasonal" if kind in _CALENDAR else "trend" if kind == "level_shift" else "irregular"


def _frame(columns: Mapping[str, np.ndarray | float], index: "pd.Index") -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(columns, index=index, dtype=float)


def _periods(index: "pd.Index") -> "Periods | None":
    from ..data._periods import as_periods

    return as_periods(index) if is_dated(index) and len(index) else None


def _in_months(periods: "Periods | None") -> bool:
    return periods is not None and periods.frequency.name[0] in "MQY"


def _as_days(stamps: "pd.DatetimeIndex") -> np.ndarray:
    return stamps.tz_localize(None).values.astype("M8[D]")


def _days(index: "pd.Index", *, whole_months: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The first day of each period, and the first after it. Hours lie within one day."""
    from ..data._zones import local_times, start_times

    periods = _periods(index)
    if whole_months and not _in_months(periods):
        raise ValueError(
            "index must be regular months, quarters or years, as from "
            "pandas.period_range('2000-01', '2020-12', freq='M')"
        )
    if periods is not None:
        first = _as_days(periods.start)
        return first, np.maximum(_as_days(periods.end), first + _DAY)
    if not is_dated(index) or not len(index) or index.hasnans:
        raise ValueError(
            "index must hold dates or periods, as from "
            "pandas.period_range('2020-01-01', '2020-12-31', freq='D')"
        )
    # Stamps without a frequency, such as trading days, stand for their own days.
    first = _as_days(local_times(start_times(index))[0])
    return first, first + _DAY


def _count(days: np.ndarray, first: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How many of the sorted `days` fall in each period."""
    return np.searchsorted(days, after) - np.searchsorted(days, first)


def _years(first: np.ndarray, after: np.ndarray) -> range:
    return range(first.min().item().year, after.max().item().year + 1)


def trading_day(index: TimesLike, *, combined: bool = False) -> "pd.DataFrame":
    """For Monday to Saturday, the number of such days in each period less that of Sundays.

    With `combined`, one column: weekdays less 5/2 times Saturdays and Sundays. On days these are
    the effects of the days of the week, which sum to zero over a week.

    Args:
        index: The fine periods, as a pandas index of periods or dates.
        combined: Give that one column in place of six.
    """
    first, after = _days(index := as_dates(index))
    counts = [np.busday_count(first, after, weekmask=mask) for mask in np.eye(7, dtype=bool)]
    if combined:
        return _frame({"weekday": sum(counts[:5]) - 2.5 * sum(counts[5:])}, index)
    return _frame({day: counts[i] - counts[6] for i, day in enumerate(_WEEKDAYS)}, index)


def length_of_month(index: TimesLike) -> "pd.DataFrame":
    """The days in each period less their long-run mean, 30.4375 a month.

    Args:
        index: The fine periods, as a pandas index of periods or dates.
    """
    first, after = _days(index := as_dates(index), whole_months=True)
    months = (after.astype("datetime64[M]") - first.astype("datetime64[M]")).astype(int)
    return _frame({"length_of_month": (after - first).astype(int) - months * 365.25 / 12}, index)


def easter(index: TimesLike, days: int = 8) -> "pd.DataFrame":
    """The share of the `days` days before Western Easter Sunday that falls in each period.

    For months and longer periods, each calendar month's mean share over the years 1600 to 2099 is
    subtracted, so that the regressor holds no seasonal pattern of its own. For days and weeks
    nothing is.

    Args:
        index: The fine periods, as a pandas index of periods or dates.
        days: How many days the effect lasts.
    """
    from dateutil.easter import easter as easter_sunday

    if check_integer("days", days, 1) > 25:
        raise ValueError(f"days must be at most 25; got {days}")

    def days_before(years: range) -> np.ndarray:
        sundays = np.array([easter_sunday(year) for year in years], "datetime64[D]")
        return (sundays[:, None] - np.arange(days, 0, -1).astype("m8[D]")).ravel()

    def months_of_days(years: range) -> np.ndarray:
        return days_before(years).astype("datetime64[M]").astype(int)

    first, after = _days(index := as_dates(index))
    if not _in_months(_periods(index)):
        shares = _count(days_before(_years(first, after)), first, after) / days
        return _frame({"easter": shares}, index)
    first, after = (edge.astype("datetime64[M]").astype(int) for edge in (first, after))
    years = range(1970 + first.min() // 12, 1971 + after.max() // 12)
    origin = (years[0] - 1970) * 12
    shares = np.bincount(months_of_days(years) - origin, minlength=12 * len(years)) / days
    usual = np.bincount(months_of_days(range(1600, 2100)) % 12, minlength=12) / (500 * days)
    running = np.r_[0, np.cumsum(shares - np.tile(usual, len(years)))]
    return _frame({"easter": (running[after - origin] - running[first - origin]).round(12)}, index)


def holiday(
    index: TimesLike,
    dates: "str | Iterable[DateLike] | Mapping[Any, str]",
    *,
    before: int = 0,
    after: int = 0,
    combined: bool = True,
) -> "pd.DataFrame":
    """The number of holidays in each period; on days or hours, 1 on a holiday and else 0.

    Args:
        index: The fine periods.
        dates: The holidays: dates, or a mapping from dates to names, such as a calendar of the
            `holidays` package. Or a country's code for that package, such as `"US"` or `"DE-BY"`.
        before, after: So many days around each holiday count too.
        combined: One column for all. Else one for each name that occurs in `index`.
    """
    first, stop = _days(index := as_dates(index))
    around = np.arange(-check_integer("before", before), check_integer("after", after) + 1)
    around = around.astype("m8[D]")
    if isinstance(dates, str):
        dates = _country(dates)
    if type(dates).__module__.partition(".")[0] == "holidays":
        # Such a calendar fills in a year when it is first asked about a day of it.
        for year in _years(first - around[-1], stop - around[0]):
            _ = datetime.date(year, 1, 1) in dates
    if not combined and not isinstance(dates, Mapping):
        raise TypeError("combined=False needs holidays with names: a mapping from dates to names")
    days = _holiday_dates(dates)
    names = np.full(len(days), "holiday")
    if not combined and isinstance(dates, Mapping):
        names = np.array([f"holiday {name}" for name in dates.values()])
    counts = {
        name: _count(np.unique(days[names == name][:, None] + around), first, stop)
        for name in dict.fromkeys(names.tolist())
    }
    if not (counts := {name: count for name, count in counts.items() if count.any()}):
        raise ValueError(f"none of the holidays falls between {index[0]} and {index[-1]}")
    return _frame(counts, index)


def _holiday_dates(dates: Iterable[DateLike]) -> np.ndarray:
    from ..data._text import as_times
    from ..data._zones import start_times

    found = as_times(np.array(list(dates), object))
    if not is_dated(found) or found.hasnans or getattr(found, "freqstr", "D") not in ("D", None):
        raise ValueError("dates must be one or more single days, with none missing")
    return _as_days(start_times(found))


def _country(code: str) -> Mapping[datetime.date, str]:
    if not re.fullmatch(r"[A-Za-z]{2,3}(-.+)?", code):
        raise ValueError(f"{code!r} is no country's code, such as 'US'; give dates in a list")
    try:
        import holidays
    except ImportError as error:
        raise ImportError("a country's holidays need: pip install holidays") from error
    country, _, region = code.partition("-")
    try:
        return holidays.country_holidays(country.upper(), subdiv=region or None)
    except NotImplementedError as error:
        raise ValueError(f"the holidays package does not know {code!r}: {error}") from error


def fourier(index: TimesLike, period: float, harmonics: int) -> "pd.DataFrame":
    """A smooth cycle: `sin(2π j t / period)` and `cos(2π j t / period)` for `j` to `harmonics`.

    `t` counts periods from 1970, so the phase depends on the date alone and later dates continue
    it. The sine at `j = period / 2`, which is zero, is left out.

    Args:
        index: The fine periods: dates at a regular frequency, whole numbers, or how many there are.
        period: The cycle's length in those periods, such as 365.25 for a year of days.
        harmonics: The number of pairs, at most `period / 2`.
    """
    index = _as_index(index)
    if not (isinstance(period, numbers.Real) and 2 <= period < np.inf):
        raise ValueError(f"period must be a number of fine periods, at least 2; got {period!r}")
    if 2 * check_integer("harmonics", harmonics, 1) > period:
        raise ValueError(f"harmonics must be at most half the period {period:g}; got {harmonics}")
    if index.dtype.kind in "iu":
        t = index.to_numpy()
    elif periods := _periods(index):
        t = periods.numbers / periods.length
    else:
        raise ValueError(
            "index must be whole numbers, or dates at a regular frequency with none skipped; for "
            "other dates give periods, as from index.to_period('D')"
        )
    columns = {}
    for j in range(1, harmonics + 1):
        angle = 2 * np.pi * j * (t % period) / period
        if 2 * j < period:
            columns[f"sin {j}/{period:g}"] = np.sin(angle)
        columns[f"cos {j}/{period:g}"] = np.cos(angle)
    return _frame(columns, index)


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


def _as_index(index: TimesLike) -> "pd.Index":
    """Labels as an index, or so many undated periods."""
    import pandas as pd

    given = as_pandas(index)
    return as_dates(given) if np.ndim(given) else pd.RangeIndex(check_integer("index", given, 1))


def _intervention(kind: str, index: TimesLike, at: Position) -> "tuple[pd.Index, str, np.ndarray]":
    """The index, the column's name, and each period's distance from `at`."""
    index = _as_index(index)
    places = np.arange(len(index))
    label: Any = at.isoformat() if type(at) is datetime.date and is_dated(index) else at
    try:
        found = np.atleast_1d(places[index.get_loc(label)])
    except (KeyError, TypeError) as error:
        raise ValueError(f"at={at!r} is not among {index[0]} to {index[-1]}") from error
    if len(found) != 1:
        raise ValueError(f"at={at!r} must name one period, but it matches {len(found)}")
    return index, f"{kind} {at}", places - found[0]


def additive_outlier(index: TimesLike, at: Position) -> "pd.DataFrame":
    """One in the period `at` and zero elsewhere.

    Args:
        index: The fine periods, as a pandas index or as a number of undated periods.
        at: A date, or a position from 0.
    """
    periods, name, distance = _intervention("additive_outlier", index, at)
    return _frame({name: distance == 0}, periods)


def level_shift(index: TimesLike, at: Position) -> "pd.DataFrame":
    """Zero before the period `at` and one from then on.

    Args:
        index: The fine periods, as a pandas index or as a number of undated periods.
        at: A date, or a position from 0.
    """
    periods, name, distance = _intervention("level_shift", index, at)
    return _frame({name: distance >= 0}, periods)
