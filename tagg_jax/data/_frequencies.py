"""Frequencies: ways to cut time into periods, which are numbered consecutively."""

import abc
import dataclasses
import datetime
import re
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Int

from ._frames import DatedIndex, FrequencyLike
from ._spacing import with_offset
from ._zones import in_zone, is_fixed, local_times, opens_day, start_times

MONTHS: tuple[str, ...] = tuple("JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split())  # noqa: SIM905
_WORDS = {
    "annual": "Y",
    "yearly": "Y",
    "half-yearly": "2Q",
    "semiannual": "2Q",
    "quarterly": "Q",
    "monthly": "M",
    "weekly": "W",
    "daily": "D",
    "business": "B",
    "hourly": "h",
}
_IN_MONTHS = re.compile(rf"(\d*)C?B?(?:M[SE]?|([QYA])([SE]?)(?:-({'|'.join(MONTHS)}))?)")
_EPOCH = np.datetime64("1970-01-01")

Ordinals = Int[np.ndarray, " n"]
"""The numbers of periods, which count from about 1970 as in pandas."""


def period_index(ordinals: Ordinals, freq: str | pd.offsets.BaseOffset) -> pd.PeriodIndex:
    """Periods from their ordinals."""
    return pd.PeriodIndex.from_ordinals(ordinals, freq=freq)


@dataclasses.dataclass(frozen=True)
class AbstractFrequency(abc.ABC):
    """Periods on the clock of `zone`. Where pandas has such periods, the numbers are its own."""

    name: str
    zone: datetime.tzinfo | None = dataclasses.field(default=None, hash=False)

    @abc.abstractmethod
    def _holding(self, stamps: pd.DatetimeIndex) -> Ordinals: ...

    @abc.abstractmethod
    def start(self, numbers: Ordinals) -> pd.DatetimeIndex:
        """The first moment of each period."""

    @abc.abstractmethod
    def opens(self, stamps: pd.DatetimeIndex) -> np.ndarray:
        """Whether no period runs across each stamp."""

    @abc.abstractmethod
    def labels(self, numbers: Ordinals) -> DatedIndex:
        """A pandas index of the periods or, where pandas has none, of their first moments."""

    @property
    def is_usual(self) -> bool:
        """Whether the periods are plain units of time, or days from Monday to Friday."""
        return self.name != "C" and not self.name[0].isdigit()

    def end(self, numbers: Ordinals) -> pd.DatetimeIndex:
        """The first moment after each period."""
        return self.start(numbers + 1)

    def number(self, index: pd.Index) -> Ordinals:
        """The period that holds each stamp, or in which each period starts."""
        if isinstance(index, pd.PeriodIndex) and index.freqstr == self.name and self.is_usual:
            return index.asi8
        return self._holding(start_times(index))

    def on_clock(self, zone: datetime.tzinfo | None) -> Self:
        """The same periods in `zone`, unless they have one."""
        return self if self.zone is not None else dataclasses.replace(self, zone=zone)

    def _local(self, stamps: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Stamps on the clock that says which day they stand for."""
        moved = stamps.tz is not None and self.zone is not None
        if moved and opens_day(here := stamps.tz_convert(self.zone)).all():
            return in_zone(here, None)
        return local_times(stamps)[0]


class CalendarPeriods(AbstractFrequency):
    """Days, weeks, months, quarters or years."""

    def _holding(self, stamps: pd.DatetimeIndex) -> Ordinals:
        return self._local(stamps).to_period(self.name).asi8

    def start(self, numbers: Ordinals) -> pd.DatetimeIndex:
        return in_zone(self.labels(numbers).start_time, self.zone)

    def opens(self, stamps: pd.DatetimeIndex) -> np.ndarray:
        starts = in_zone(stamps, None).to_period(self.name).start_time
        return np.asarray(in_zone(starts, stamps.tz) == stamps)

    def labels(self, numbers: Ordinals) -> pd.PeriodIndex:
        return period_index(numbers, self.name)


@dataclasses.dataclass(frozen=True)
class Multiples(CalendarPeriods):
    """Runs of months, quarters or years, such as half-years. pandas labels each by its first unit.

    Run `i` starts with the unit whose ordinal is `i * count + phase`.
    """

    phase: int = 0

    @property
    def _parts(self) -> tuple[int, CalendarPeriods]:
        count, unit = re.findall(r"(\d+)(.+)", self.name)[0]
        return int(count), CalendarPeriods(unit, self.zone)

    def _holding(self, stamps: pd.DatetimeIndex) -> Ordinals:
        count, unit = self._parts
        return (unit._holding(stamps) - self.phase) // count

    def opens(self, stamps: pd.DatetimeIndex) -> np.ndarray:
        count, unit = self._parts
        ordinals = in_zone(stamps, None).to_period(unit.name).asi8
        return unit.opens(stamps) & (ordinals % count == self.phase)

    def labels(self, numbers: Ordinals) -> pd.PeriodIndex:
        return period_index(numbers * self._parts[0] + self.phase, self.name)


class ClockPeriods(AbstractFrequency):
    """Hours, or equal parts of one, in elapsed time: a local day may have 23 or 25 hours."""

    @property
    def _step(self) -> np.timedelta64:
        count, unit = re.findall(r"(\d*)(\D+)", self.name)[0]
        return np.timedelta64(int(count or 1), "m" if unit == "min" else unit)

    @property
    def _origin(self) -> np.datetime64:
        """Where period 0 starts, in UTC."""
        # The date is arbitrary: only the part of an hour by which a zone leads UTC matters.
        at = datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC)
        ahead = at.astimezone(self.zone or datetime.UTC).utcoffset() or datetime.timedelta()
        return _EPOCH - np.timedelta64(int(ahead.total_seconds()), "s")

    def _holding(self, stamps: pd.DatetimeIndex) -> Ordinals:
        moments = in_zone(stamps, self.zone)
        utc = moments if self.zone is None else moments.tz_convert(None)
        return ((utc.values - self._origin) // self._step).astype(np.int64)

    def start(self, numbers: Ordinals) -> pd.DatetimeIndex:
        moments = pd.DatetimeIndex(self._origin + np.timedelta64(0, "us") + numbers * self._step)
        return moments if self.zone is None else moments.tz_localize("UTC").tz_convert(self.zone)

    def opens(self, stamps: pd.DatetimeIndex) -> np.ndarray:
        return np.asarray(self.start(self._holding(stamps)) == in_zone(stamps, self.zone))

    def labels(self, numbers: Ordinals) -> DatedIndex:
        if self.is_usual and is_fixed(self.zone):
            return period_index(numbers, self.name)
        return with_offset(self.start(numbers), self.name)


@dataclasses.dataclass(frozen=True)
class BusinessDays(AbstractFrequency):
    """The working days of a calendar. A stamp on a day off counts for the next working day."""

    weekmask: str = "1111100"
    holidays: tuple[str, ...] = ()

    @classmethod
    def of(cls, offset: pd.offsets.BaseOffset, more_holidays: np.ndarray | tuple[()] = ()) -> Self:
        """The days of a pandas `BusinessDay` or `CustomBusinessDay`."""
        given = getattr(offset, "calendar", None) or np.busdaycalendar()
        days = np.r_[given.holidays, np.array(more_holidays, "M8[D]")]
        weekmask = "".join(map(str, given.weekmask.astype(int)))
        holidays = tuple(map(str, np.busdaycalendar(weekmask, days).holidays))
        usual = weekmask == cls.weekmask and not holidays
        return cls("B" if usual else "C", None, weekmask, holidays)

    @property
    def _calendar(self) -> np.busdaycalendar:
        return np.busdaycalendar(self.weekmask, np.array(self.holidays, "M8[D]"))

    def _days(self, origin: np.ndarray | np.datetime64, numbers: Ordinals | int) -> np.ndarray:
        return np.busday_offset(origin, numbers, "forward", busdaycal=self._calendar)

    def _midnights(self, days: np.ndarray) -> pd.DatetimeIndex:
        return in_zone(pd.DatetimeIndex(days.astype("M8[us]")), self.zone)

    def _holding(self, stamps: pd.DatetimeIndex) -> Ordinals:
        days = self._days(self._local(stamps).values.astype("M8[D]"), 0)
        return np.busday_count(self._days(_EPOCH, 0), days, busdaycal=self._calendar)

    def start(self, numbers: Ordinals) -> pd.DatetimeIndex:
        return self._midnights(self._days(_EPOCH, numbers))

    def end(self, numbers: Ordinals) -> pd.DatetimeIndex:
        return self._midnights(self._days(_EPOCH, numbers) + np.timedelta64(1, "D"))

    def opens(self, stamps: pd.DatetimeIndex) -> np.ndarray:
        return opens_day(stamps)

    def labels(self, numbers: Ordinals) -> DatedIndex:
        offset = pd.offsets.BusinessDay()
        if not self.is_usual:
            holidays = list(self.holidays)
            offset = pd.offsets.CustomBusinessDay(weekmask=self.weekmask, holidays=holidays)
        return with_offset(self.start(numbers), offset)


def in_months(months: int, first: int) -> CalendarPeriods:
    """Quarters or years, one of which starts with month `first`, counted from 0."""
    last = (first - 1) % 12
    return CalendarPeriods(f"Y-{MONTHS[last]}" if months == 12 else f"Q-{MONTHS[9 + last % 3]}")


def frequency(given: FrequencyLike) -> AbstractFrequency:
    """A frequency from a pandas alias or offset, or from a word such as `"monthly"`."""
    if isinstance(given, AbstractFrequency):
        return given
    if isinstance(given, pd.offsets.BusinessDay) and given.n == 1:
        return BusinessDays.of(given)
    if not isinstance(given, str | pd.offsets.BaseOffset):
        raise TypeError(
            f"a frequency is a string such as 'M' or 'monthly', or a pandas offset; got {given!r}"
        )
    name = given if isinstance(given, str) else given.freqstr
    alias = _WORDS.get(name.lower(), name)
    multiple = ValueError(f"the frequency {name!r} is a multiple; use its unit, or window lengths")
    if days := re.fullmatch(r"(\d*)[BbC]", alias):
        if days[1] not in ("", "1"):
            raise multiple
        return BusinessDays("B")
    if months := _IN_MONTHS.fullmatch(alias):
        count, unit, edge, month = months.groups()
        if (count, unit) in (("2", "Q"), ("6", None)):
            last = MONTHS[MONTHS.index(month) - (edge == "S")] if month else "DEC"
            return Multiples(f"2Q-{last}")
        if count not in ("", "1"):
            raise multiple
        if edge == "S":
            return in_months(3 if unit == "Q" else 12, MONTHS.index(month or "JAN"))
        return CalendarPeriods(f"{unit.replace('A', 'Y')}-{month or 'DEC'}" if unit else "M")
    try:
        period: Any = pd.Period("2000-01-03", freq=alias)
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{name!r} is not a frequency; use one such as 'Y', 'Y-MAR', 'Q', 'M', 'W', 'D' or 'B'"
        ) from error
    step = period.freq
    if isinstance(step, pd.offsets.Tick) and step.n > 0 and not 3600 * 10**9 % step.nanos:
        return ClockPeriods("h" if step.nanos == 3600 * 10**9 else period.freqstr)
    if step.n != 1:
        raise multiple
    return CalendarPeriods(period.freqstr)
