"""The periods that dates stand for."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._warnings import DataWarning, warn
from ._dates import Dates
from ._frames import FrequencyLike, is_dated
from ._frequencies import (
    AbstractFrequency,
    BusinessDays,
    CalendarPeriods,
    Multiples,
    Ordinals,
    frequency,
    in_months,
    period_index,
)
from ._spacing import months_apart, spacing
from ._zones import local_times, stamp_at, start_times

_DAYS = "MON TUE WED THU FRI SAT SUN".split()  # noqa: SIM905
_LONGEST_CLOSURE = np.timedelta64(15, "D")
"""Markets close for up to about two weeks. A longer gap is missing data, not holidays."""


class Periods(NamedTuple):
    """Runs of `length` periods of one frequency, such as half-years of two quarters.

    `numbers` holds the ordinal of the first period of each run.
    """

    frequency: AbstractFrequency
    numbers: Ordinals
    length: int = 1

    @property
    def start(self) -> pd.DatetimeIndex:
        """The first moment of each."""
        return self.frequency.start(self.numbers)

    @property
    def end(self) -> pd.DatetimeIndex:
        """The first moment after each."""
        return self.frequency.end(self.numbers + self.length - 1)

    @property
    def duration(self) -> pd.Timedelta:
        """How long the first lasts."""
        first = self._replace(numbers=self.numbers[:1])
        return stamp_at(first.end, 0) - stamp_at(first.start, 0)

    @property
    def name(self) -> str:
        """The pandas alias."""
        return f"{self.length if self.length > 1 else ''}{self.frequency.name}"

    @property
    def is_unbroken(self) -> bool:
        """Whether each follows the one before."""
        return bool(np.all(np.diff(self.numbers) == self.length))

    @property
    def dates(self) -> Dates:
        """Their labels."""
        if self.length > 1:
            return Dates(period_index(self.numbers, self.name))
        labels = self.frequency.labels(self.numbers)
        plain = isinstance(labels, pd.PeriodIndex) and self.frequency.zone is None
        return Dates(labels, None if plain else self.frequency)

    def merged(self) -> "Periods":
        """Runs of months, quarters or years, such as half-years, as a frequency of their own."""
        phases = np.unique(self.numbers % self.length)
        if self.length == 1 or self.frequency.name[0] not in "MQY" or len(phases) != 1:
            return self
        runs = Multiples(self.name, self.frequency.zone, int(phases[0]))
        return Periods(runs, self.numbers // self.length)

    def fit(self, fine: AbstractFrequency) -> np.ndarray:
        """Whether each is a whole number of `fine` periods."""
        return fine.opens(self.start) & fine.opens(self.end)

    def cut(self, fine: AbstractFrequency) -> tuple[Ordinals, Ordinals]:
        """The first `fine` period inside each, and the first after it."""
        if not (whole := self.fit(fine)).all():
            raise ValueError(
                f"periods of frequency {fine.name!r} do not nest in {self.dates.index[~whole][0]}: "
                "one of them crosses its edge. Use a fine frequency that divides it, such as 'D'"
            )
        return fine.number(self.start), fine.number(self.end)


def zone_of(*indexes: pd.Index) -> datetime.tzinfo | None:
    """The time zone whose clock the first zoned index follows; `None` if none has a zone."""
    zoned = (index for index in indexes if getattr(index, "tz", None) is not None)
    return next((local_times(start_times(index))[1] for index in zoned), None)


def ordinals(index: pd.Index) -> Ordinals:
    """Integers in the order of the dates or periods of an index."""
    return (index if isinstance(index, pd.PeriodIndex) else start_times(index)).asi8


def check_order(index: pd.Index, name: str = "the data") -> None:
    """Refuse dates that are missing, repeated or out of order."""
    if index.hasnans:
        raise ValueError(f"the date at position {np.argmax(index.isna())} of {name} is missing")
    if (wrong := np.flatnonzero(np.diff(ordinals(index)) <= 0)).size:
        at = wrong[0] + 1
        raise ValueError(
            f"the dates of {name} must increase, but {index[at]} at position {at} "
            f"follows {index[at - 1]}"
        )


def _monthly(
    clock: pd.DatetimeIndex,
    zone: datetime.tzinfo | None,
    months: int,
    stamp: str | None,
    offset: pd.offsets.BaseOffset | None,
) -> Periods:
    """Periods of `months` months that begin or end in the month of each stamp."""
    # The first working day of a month moves among its first few days.
    early = (latest := clock.day.to_numpy().max()) == 1 or (latest <= 5 and clock.day.nunique() > 1)
    starts = stamp == "start" or (stamp is None and (early or "Begin" in type(offset).__name__))
    first = clock.to_period("M") - (0 if starts else months - 1)
    if months not in (3, 12):
        return Periods(CalendarPeriods("M", zone), first.asi8, months)
    covered = in_months(months, first.month.tolist()[0] - 1).on_clock(zone)
    return Periods(covered, first.asfreq(covered.name).asi8)


def _weeks(clock: pd.DatetimeIndex, stamp: str | None) -> AbstractFrequency:
    return CalendarPeriods(f"W-{_DAYS[(stamp_at(clock, 0).day_of_week - (stamp == 'start')) % 7]}")


def _declared_months(offset: pd.offsets.BaseOffset | None) -> int | None:
    unit = re.fullmatch(r"\d*C?B?([MQY])[SE](?:-\w+)?", offset.freqstr) if offset else None
    return offset.n * {"M": 1, "Q": 3, "Y": 12}[unit[1]] if offset and unit else None


def _one_step(
    offset: pd.offsets.BaseOffset | None, clock: pd.DatetimeIndex, stamp: str | None
) -> AbstractFrequency | None:
    """The frequency whose periods last one `offset`, if it is a week or shorter."""
    if offset in (pd.offsets.Day(7), pd.offsets.Week(weekday=stamp_at(clock, 0).day_of_week)):
        return _weeks(clock, stamp)
    if offset == pd.offsets.Hour(24) and (np.diff(clock.values) == np.timedelta64(1, "D")).all():
        return frequency("D")
    if not isinstance(offset, pd.offsets.Tick | pd.offsets.Day | pd.offsets.BusinessDay):
        return _weeks(clock, stamp) if offset == pd.offsets.Week() else None
    try:
        return frequency(offset)
    except ValueError:
        return None


def as_periods(
    index: pd.Index, every: FrequencyLike | None = None, stamp: str | None = None
) -> Periods | None:
    """The period that each date stands for, or `None` if the spacing does not say."""
    if isinstance(index, pd.PeriodIndex):
        unit = frequency(index.freqstr.lstrip("0123456789"))
        return Periods(unit, index.asi8, index.freq.n)
    index = start_times(index)
    clock, zone = local_times(index)
    if every is not None:
        covered = frequency(every)
        loose = isinstance(every, str) and "-" not in every and clock.day_of_week.nunique() == 1
        covered = (_weeks(clock, stamp) if loose and covered.name == "W-SUN" else covered).on_clock(
            zone
        )
        periods = Periods(covered, covered.number(index))
        if (twice := pd.Index(periods.numbers).duplicated()).any():
            shown = every if isinstance(every, str) else covered.name
            raise ValueError(
                f"every={shown!r}, but two dates fall in {periods.dates.index[twice][0]}"
            )
        return periods
    months = months_apart(clock)
    if months and index.freq is None:
        return _monthly(clock, zone, months, stamp, None)
    found = spacing(index)
    offset = None if found is None or found.skips else found.offset
    if months := months or _declared_months(offset):
        return _monthly(clock, zone, months, stamp, offset)
    covered = None if offset is None else _one_step(offset, clock, stamp)
    if covered is None:
        return None
    covered = covered.on_clock(zone)
    return Periods(covered, covered.number(index))


def trading_days(index: pd.Index, name: str) -> Periods | None:
    """Stamps on working days with a few skipped, which are reported and taken for holidays."""
    found = spacing(index) if isinstance(index, pd.DatetimeIndex) else None
    if found is None or not found.in_business_days or not found.skips:
        return None
    clock = local_times(found.stamps)[0]
    if np.diff(clock.values).max() > _LONGEST_CLOSURE:
        return None
    closed = found.clock.difference(clock).values.astype("M8[D]")
    warn(
        f"took the working days that {name} skips, {len(closed)} from {closed[0]}, for holidays. "
        "To say which they are, use a pandas CustomBusinessDay as the frequency",
        DataWarning,
    )
    days = BusinessDays.of(found.offset, closed).on_clock(found.zone)
    return Periods(days, days.number(index))


def grid_periods(dates: Dates | None) -> Periods | None:
    """The periods of a fine grid, if its labels show a frequency and skip none."""
    if dates is None or not is_dated(dates.index):
        return None
    if dates.covers is not None:
        own = Periods(dates.covers, dates.covers.number(dates.index))
    else:
        own = as_periods(dates.index) or trading_days(dates.index, "the series")
        own = own and own.merged()
    return own if own and own.length == 1 and own.is_unbroken else None
