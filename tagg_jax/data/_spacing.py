"""How time stamps are spaced. Every guess of a frequency is made here, without JAX."""

import datetime
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas import offsets

from ._zones import in_zone, local_times, stamp_at, start_times, time_of_day

_DAY, _HOUR, _NO_TIME = np.timedelta64(1, "D"), np.timedelta64(1, "h"), np.timedelta64(0, "s")
_EVEN = (offsets.Tick, offsets.Day, offsets.Week)


class Spacing(NamedTuple):
    """The regular grid on which some stamps lie, from the first of them to the last."""

    offset: offsets.BaseOffset
    """The pandas offset from one point to the next."""
    clock: pd.DatetimeIndex
    """The points, without a zone."""
    zone: datetime.tzinfo | None
    """Where the points read like that. Steps of elapsed time are counted in UTC."""
    stamps: pd.DatetimeIndex

    @property
    def skips(self) -> bool:
        """Whether some points have no stamp."""
        return len(self.clock) > len(self.stamps)

    @property
    def is_dense(self) -> bool:
        """Whether enough points have a stamp for the others to count as skipped."""
        return is_dense(len(self.stamps), len(self.clock))

    @property
    def in_business_days(self) -> bool:
        """Whether the points are the working days of some calendar."""
        return isinstance(self.offset, offsets.BusinessDay) and self.offset.n == 1

    @property
    def in_whole_months(self) -> bool:
        """Whether the points are firsts, or lasts, of months."""
        return isinstance(self.offset, offsets.MonthBegin | offsets.MonthEnd)

    @property
    def is_named(self) -> bool:
        """Whether the offset came with the stamps, or is one that pandas has a name for."""
        return self.offset == self.stamps.freq or offset_named(self.offset.freqstr) == self.offset

    def _labels(self, clock: pd.DatetimeIndex) -> pd.DatetimeIndex:
        stamps = clock.rename(self.stamps.name)
        if self.zone is not None:
            stamps = in_zone(stamps, self.zone).tz_convert(self.stamps.tz)
        return with_offset(stamps, self.offset if self.is_named else None)

    def filled(self) -> pd.DatetimeIndex:
        """The stamps, and those that they skip."""
        if self.skips:
            return self._labels(self.clock)
        return with_offset(self.stamps, self.offset if self.is_named else None)

    def skipped(self) -> pd.Index:
        """The points that have no stamp."""
        return self.filled().difference(self.stamps)

    def continued(self, start: int, stop: int) -> pd.DatetimeIndex:
        """The points `[start, stop)`, which may lie before the first and after the last."""
        clock, count = self.clock, len(self.clock)
        steps = {"freq": self.offset, "unit": clock.unit}
        after = pd.date_range(clock[-1], periods=max(stop - count, 0) + 1, **steps)[1:]
        if start >= count:
            return self._labels(after[start - count :])
        before = pd.date_range(end=clock[0], periods=max(-start, 0) + 1, **steps)[:-1]
        if start < 0 and isinstance(self.offset, offsets.BusinessHour):
            # Stepping back, pandas 2 stops at a day's closing time in place of the next opening.
            before = pd.date_range(before[0] - self.offset, periods=1 - start, **steps)[1:]
        return self._labels(
            start_times(before.append([clock, after])[start + len(before) : stop + len(before)])
        )


def is_dense(present: int, possible: int) -> bool:
    """Whether times fill two thirds of a grid. Fewer are irregular, not regular with gaps."""
    return 2 * possible <= 3 * present


def offset_named(name: str) -> offsets.BaseOffset | None:
    """The offset that a pandas alias stands for, or `None`. A custom calendar has no alias."""
    try:
        offset = pd.tseries.frequencies.to_offset(name)
    except ValueError:
        return None
    return None if "calendar" in offset.kwds else offset


def with_offset(
    stamps: pd.DatetimeIndex, offset: offsets.BaseOffset | str | None
) -> pd.DatetimeIndex:
    """The stamps with this `freq`, or with none if pandas would not produce them from it."""
    if stamps.tz is None and stamps.freq == offset:
        return stamps
    bare = pd.DatetimeIndex(stamps, freq=None)  # type: ignore[arg-type]
    try:
        return bare if offset is None else pd.DatetimeIndex(bare, freq=offset)
    except Exception:  # pandas 2 lets out the errors of pytz, which share no other base.
        return bare


def spacing(stamps: pd.DatetimeIndex, *, any_week: bool = True) -> Spacing | None:
    """The grid of increasing stamps, some of whose points they may skip; `None` if irregular.

    Days and longer steps follow the local clock, and shorter ones elapsed time. A `freq` is
    checked if there is a zone, since pandas 2 keeps it through a change of zone. `any_week` allows
    working weeks other than Monday to Friday.
    """
    if not len(stamps) or not stamps.is_monotonic_increasing or not stamps.is_unique:
        return None
    if stamps.tz is None and stamps.freq is not None and stamps.freq.n > 0:
        return Spacing(stamps.freq, stamps, None, stamps)
    local, partial = local_times(stamps), None
    elapsed = local if stamps.tz is None else (stamps.tz_convert(None), datetime.UTC)
    for offset, by_clock, may_skip in _candidates(stamps.freq, local[0], elapsed[0], any_week):
        clock, zone = local if by_clock else elapsed
        grid = _grid(clock, offset)
        if grid is None or not clock.is_unique or not clock.isin(grid).all():
            continue
        found = Spacing(offset, grid, zone, stamps)
        if not found.skips:
            return found
        if may_skip and partial is None and (found.is_dense or found.in_whole_months):
            partial = found
    return partial


def _extent(clock: pd.DatetimeIndex) -> pd.Timedelta:
    return stamp_at(clock, -1) - stamp_at(clock, 0)


def _grid(clock: pd.DatetimeIndex, offset: offsets.BaseOffset) -> pd.DatetimeIndex | None:
    """The points from the first stamp to the last, unless they would be far too many."""
    if isinstance(offset, _EVEN):
        second = stamp_at(clock, 0) + offset
        if not is_dense(len(clock), _extent(clock) // (second + offset - second) + 1):
            return None
    return pd.date_range(clock[0], clock[-1], freq=offset, unit=clock.unit)


def _is_elapsed(offset: offsets.BaseOffset) -> bool:
    return isinstance(offset, offsets.Tick) and not isinstance(offset, offsets.Day)


def _candidates(
    declared: offsets.BaseOffset | None,
    clock: pd.DatetimeIndex,
    elapsed: pd.DatetimeIndex,
    any_week: bool,
) -> Iterator[tuple[offsets.BaseOffset, bool, bool]]:
    """Offsets to try, each with whether it follows the local clock and may have gaps."""
    if declared is not None and declared.n > 0:
        yield declared, not _is_elapsed(declared), False
    if len(clock) < 2:
        return
    steps = np.diff(clock.values)
    rising = steps.min() > _NO_TIME
    inferred = pd.DatetimeIndex(clock.values, freq="infer").freq if rising else None
    if inferred is not None and not isinstance(inferred, _EVEN):
        yield inferred, True, False
    if rising and not (steps % _DAY).any():
        # The first working days of two months can be fewer than 28 days apart.
        daily = _months(clock) if steps.min() >= 25 * _DAY else _working_days(clock, any_week)
        even = (
            offsets.Day(int(steps.min() // _DAY))
            if steps.min() % (7 * _DAY)
            else offsets.Week(
                int(steps.min() // (7 * _DAY)), weekday=stamp_at(clock, 0).day_of_week
            )
        )
        yield from ((offset, True, True) for offset in (*daily, even))
    yield _lasting(np.diff(elapsed.values).min()), False, True
    if steps.min() > _HOUR:
        yield _lasting(steps.min()), True, True
    yield from ((offset, True, False) for offset in _working_hours(clock))


def _lasting(step: np.timedelta64) -> offsets.BaseOffset:
    """A step of elapsed time. In pandas 2 one of whole days would be a calendar day."""
    hours, rest = divmod(step, _HOUR)
    if rest:
        return pd.tseries.frequencies.to_offset(pd.Timedelta(step))  # type: ignore[call-overload]
    return offsets.Hour(int(hours))


def _month_gaps(clock: pd.DatetimeIndex) -> np.ndarray:
    return np.diff(clock.values.astype("M8[M]").astype(int))


def _months(clock: pd.DatetimeIndex) -> Sequence[offsets.BaseOffset]:
    step = int(np.gcd.reduce(_month_gaps(clock)))
    if not step:
        return []
    day = int(clock.day.to_numpy().max())
    same_day = [pd.DateOffset(months=step, day=day)]
    kinds = (offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd)
    anchored = [kind(step) for kind in kinds if all(map(kind().is_on_offset, clock[:3]))]
    return anchored + (
        same_day if (clock.day == np.minimum(day, clock.days_in_month)).all() else []
    )


def _weekmask(clock: pd.DatetimeIndex) -> str:
    return "".join(map(str, np.isin(np.arange(7), clock.day_of_week).astype(int)))


def _working_days(clock: pd.DatetimeIndex, any_week: bool) -> Sequence[offsets.BaseOffset]:
    days, mask = _extent(clock).days + 1, _weekmask(clock)
    working = mask.count("1")
    # The stamps must fill three fifths of the `days * working / 7` working days.
    if days == len(clock) or working in (1, 7) or 3 * days * working > 35 * len(clock):
        return []
    usual = mask.endswith("00") and (np.diff(clock.values) == _DAY).any()
    # It takes three weeks to tell days off from days that happen to be missing.
    own = any_week and days >= 21 and mask != "1111100"
    return [offsets.BusinessDay()] * int(usual) + [offsets.CustomBusinessDay(weekmask=mask)] * own


def _working_hours(clock: pd.DatetimeIndex) -> Sequence[offsets.BaseOffset]:
    times, days = np.unique(time_of_day(clock)), _extent(clock).days
    hourly = 1 < len(times) < 24 and (np.diff(times) == _HOUR).all()
    if not hourly or days < 7 or times[0] % np.timedelta64(1, "m") or len(clock) < days:
        return []
    start, end = (f"{clock[0].normalize() + at:%H:%M}" for at in (times[0], times[-1] + _HOUR))
    return [offsets.CustomBusinessHour(start=start, end=end, weekmask=_weekmask(clock))]


def months_apart(clock: pd.DatetimeIndex) -> int | None:
    """The months between stamps that keep within a few days of one place in the month."""
    gaps = _month_gaps(clock)
    if not len(gaps) or gaps[0] <= 0 or (gaps != gaps[0]).any():
        return None
    # Weekends and holidays move a stamp such as the last working day by up to four days.
    near = min(np.ptp(clock.day), np.ptp(clock.days_in_month - clock.day)) <= 4
    return int(gaps[0]) if near else None
