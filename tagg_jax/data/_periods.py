"""Frequencies, and the calendar periods that time stamps stand for."""

import contextlib
import dataclasses
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

_WORDS = {
    **dict.fromkeys(("annual", "yearly", "A", "YE", "YS"), "Y"),
    **dict.fromkeys(("quarterly", "QE", "QS"), "Q"),
    **dict.fromkeys(("monthly", "ME", "MS"), "M"),
    "weekly": "W",
    "daily": "D",
    "business": "B",
    "hourly": "h",
}
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905
_DAYS = "MON TUE WED THU FRI SAT SUN".split()  # noqa: SIM905


@contextlib.contextmanager
def _business_periods() -> Iterator[None]:
    """pandas warns about business-day periods, but has no other way to number those days."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*(BDay|PeriodDtype\\[B\\])")
        yield


@dataclasses.dataclass(frozen=True)
class Frequency:
    """A pandas period frequency, whose periods are numbered consecutively."""

    name: str

    def number(self, stamps: Any) -> Int[np.ndarray, " n"]:
        """The period that holds each stamp, by its local clock time."""
        with _business_periods():
            return stamps.tz_localize(None).to_period(self.name).asi8

    def periods(self, numbers: Int[np.ndarray, " n"]) -> Any:
        """The periods with these numbers."""
        with _business_periods():
            return pd.PeriodIndex.from_ordinals(numbers, freq=self.name)

    def _edges(self, coarse: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        begin, end = coarse.start_time, (coarse + 1).start_time
        start, stop = self.number(begin), self.number(end)
        if self.name == "B":
            # A weekend rolls to Monday, and no period splits a business day.
            return start, stop, np.asarray((begin == begin.normalize()) & (end == end.normalize()))
        aligned = (self.periods(start).start_time == begin) & (self.periods(stop).start_time == end)
        return start, stop, aligned

    def nests(self, coarse: pd.PeriodIndex) -> bool:
        """Whether every one of the `coarse` periods is a whole number of these."""
        return bool(self._edges(coarse)[2].all())

    def nest(self, coarse: pd.PeriodIndex) -> tuple[np.ndarray, np.ndarray]:
        """The first period inside each `coarse` one, and the first after it."""
        start, stop, aligned = self._edges(coarse)
        if not aligned.all():
            raise ValueError(
                f"periods of frequency {self.name!r} do not nest in {coarse[~aligned][0]}: one of "
                "them crosses its edge. Use a fine frequency that divides it, such as 'D'"
            )
        return start, stop


def frequency(name: str) -> Frequency:
    """A frequency from a pandas alias or a word such as `"monthly"`."""
    if not isinstance(name, str):
        raise TypeError(f"a frequency is a string such as 'M' or 'monthly'; got {name!r}")
    alias = re.sub(r"^(Q|Y)E-", r"\1-", _WORDS.get(name, _WORDS.get(name.lower(), name)))
    try:
        with _business_periods():
            period: Any = pd.Period("2000-01-03", freq=re.sub("^A-", "Y-", alias))
    except ValueError as error:
        raise ValueError(
            f"{name!r} is not a frequency; use one such as 'Y', 'Y-MAR', 'Q', 'M', 'W', 'D' or 'B'"
        ) from error
    if period.freq.n != 1:
        raise ValueError(f"the frequency {name!r} is a multiple; use its unit, or window lengths")
    return Frequency(period.freqstr)


def is_dated(index: Any) -> bool:
    """Whether an index holds time stamps or periods."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def check_order(index: Any, name: str = "the data") -> None:
    """Refuse dates that are missing, repeated or out of order."""
    if index.hasnans:
        raise ValueError(f"the date at position {np.argmax(index.isna())} of {name} is missing")
    if (wrong := np.flatnonzero(np.diff(index.asi8) <= 0)).size:
        at = wrong[0] + 1
        raise ValueError(
            f"the dates of {name} must increase, but {index[at]} at position {at} "
            f"follows {index[at - 1]}"
        )


def month_step(index: Any) -> int | None:
    """The months between stamps that are all firsts, or all lasts, of months; gaps allowed."""
    if len(index) < 2 or not ((index.day == 1).all() or (index.day == index.days_in_month).all()):
        return None
    return int(np.gcd.reduce(np.diff(index.year * 12 + index.month))) or None


def _monthly(index: Any, months: int, stamp: str | None) -> Any:
    """Periods of `months` months that begin or end in the month of each stamp."""
    starts = stamp == "start" or (stamp is None and (index.day == 1).all())
    first = index.to_period("M") - (0 if starts else months - 1)
    if months in (3, 12) and len(set(first.month % months)) == 1:
        last = (first[0].month - 2) % 12
        name = f"Y-{_MONTHS[last]}" if months == 12 else f"Q-{_MONTHS[9 + last % 3]}"
        return first.asfreq(name)
    return pd.PeriodIndex.from_ordinals(first.asi8, freq=f"{months}M")


def _weekly(index: Any, stamp: str | None) -> Any:
    return index.to_period(f"W-{_DAYS[(index[0].day_of_week - (stamp == 'start')) % 7]}")


def as_periods(index: Any, every: str | None, stamp: str | None) -> Any:
    """The period that each date stands for, or `None` if the spacing does not say."""
    if isinstance(index, pd.PeriodIndex):
        return index
    index = index.tz_localize(None)
    if every is not None:
        covered = frequency(every)
        periods = covered.periods(covered.number(index))
        if covered.name == "W-SUN" and "-" not in every and index.day_of_week.nunique() == 1:
            periods = _weekly(index, stamp)
        if periods.has_duplicates:
            raise ValueError(
                f"every={every!r}, but two dates fall in {periods[periods.duplicated()][0]}"
            )
        return periods
    gaps = np.diff(index.year * 12 + index.month)
    # Business month ends and mid-month stamps keep to a few days of the month.
    near = min(np.ptp(index.day), np.ptp(index.days_in_month - index.day)) <= 4
    if len(gaps) and gaps[0] > 0 and (gaps == gaps[0]).all() and near:
        return _monthly(index, int(gaps[0]), stamp)
    steps = set(np.diff(index.to_numpy()))
    if steps == {np.timedelta64(7, "D")}:
        return _weekly(index, stamp)
    for unit, name in (("D", "D"), ("h", "h"), ("m", "min"), ("s", "s")):
        if steps == {np.timedelta64(1, unit)}:  # type: ignore[call-overload]
            return index.to_period(name)
    if len(index) > 2 and pd.infer_freq(index) == "B":
        business = Frequency("B")
        return business.periods(business.number(index))
    return None
