"""Windows that are given by their two ends, as on bills, in numbers of fine periods."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from ._frames import FrequencyLike, is_dated
from ._frequencies import AbstractFrequency, Ordinals
from ._periods import as_periods, zone_of
from ._zones import in_zone, opens_day, start_times

Describe = Callable[[int], str]
"""Names a window, given its position, for a message."""

ASK_FOR_ENDS = (
    "give inclusive=True if the end is a window's last period, or inclusive=False if it is the "
    "first one after"
)


class Edge(NamedTuple):
    """The fine periods that some dates open, and whether each date lies on such an edge."""

    numbers: Ordinals
    exact: Bool[np.ndarray, " n"]

    def at(self, rows: np.ndarray) -> "Edge":
        """Some of them."""
        return Edge(self.numbers[rows], self.exact[rows])


class Edges(NamedTuple):
    """Where windows start, and where they stop on either reading of their ends."""

    start: Edge
    exclusive: Edge
    inclusive: Edge
    fine: AbstractFrequency | None
    """`None` if the ends are numbers, which count fine periods themselves."""

    def read(self, inclusive: bool, describe: Describe) -> tuple[Ordinals, Ordinals]:
        """The windows `[start, stop)`, which must be whole fine periods and at least one."""
        start, stop = self.start, self.inclusive if inclusive else self.exclusive
        if self.fine and not (whole := start.exact & stop.exact).all():
            row = int(np.argmin(whole))
            raise ValueError(
                f"{describe(row)} {'ends' if start.exact[row] else 'starts'} inside a period of "
                f"frequency {self.fine.name!r}; round the dates, or give a finer frequency as to="
            )
        if (empty := stop.numbers <= start.numbers).any():
            row = int(np.argmax(empty))
            raise ValueError(
                f"{describe(row)} covers no fine period"
                f"{'' if inclusive else ', since the ends are read as exclusive'}"
            )
        return start.numbers, stop.numbers

    def read_half_open(
        self, inclusive: bool | None, describe: Describe
    ) -> tuple[Ordinals, Ordinals]:
        """`read`, with exclusive ends by default, unless only inclusive ones would meet."""
        if inclusive is None and not np.isin(self.exclusive.numbers, self.start.numbers).any():
            meets = np.isin(self.inclusive.numbers, self.start.numbers) & self.inclusive.exact
            if meets.any():
                raise ValueError(
                    f"{describe(int(np.argmax(meets)))} ends one period before another window "
                    f"starts, and none meet; {ASK_FOR_ENDS}"
                )
        return self.read(bool(inclusive), describe)

    def ends_are_inclusive(self, before: np.ndarray, after: np.ndarray, describe: Describe) -> bool:
        """How the ends are meant, as shown by each window in `before` and the next, in `after`."""
        closed, open_ = (
            (stop.numbers[before] == self.start.numbers[after]) & stop.exact[before]
            for stop in (self.inclusive, self.exclusive)
        )
        # On a business calendar, an end on a day off meets the next window either way.
        closed, open_ = before[closed & ~open_], before[open_ & ~closed]
        if len(closed) and len(open_):
            touching = f"{describe(open_[0])} ends where the next window starts"
            apart = f"{describe(closed[0])} ends one period before the next window starts"
            odd, usual = (apart, touching) if len(closed) <= len(open_) else (touching, apart)
            raise ValueError(f"{odd}, but {usual}; correct the dates, or {ASK_FOR_ENDS}")
        if len(closed) or len(open_):
            return bool(len(closed))
        if not self.exclusive.exact.all() or not self.start.exact.all():
            return True
        if (
            not self.inclusive.exact.all()
            or (self.exclusive.numbers == self.inclusive.numbers).all()
        ):
            return False
        if (self.exclusive.numbers == self.start.numbers).all():
            return True
        raise ValueError(
            f"no two windows meet, so the end of {describe(0)} could be inclusive or exclusive; "
            f"{ASK_FOR_ENDS}"
        )


def usual_frequency(start: pd.Index) -> FrequencyLike:
    """The fine frequency if none is given: that of periods, or days between midnights."""
    if isinstance(start, pd.PeriodIndex):
        return start.freqstr.lstrip("0123456789")
    stamps = start_times(start.unique().sort_values())
    stamps = in_zone(stamps, zone_of(stamps))
    if not opens_day(stamps).all():
        raise ValueError(
            f"windows start at times of day, such as {stamps[~opens_day(stamps)][0]}: round them "
            "to days, or give the fine frequency, such as to='h'"
        )
    return "D"


def _opening(stamps: pd.DatetimeIndex, fine: AbstractFrequency) -> Edge:
    return Edge(fine.number(stamps), fine.opens(stamps))


def _both_edges(dates: pd.Index, fine: AbstractFrequency) -> tuple[Edge, Edge]:
    """The edges before and after the period, day or moment that each date names."""
    codes, distinct = dates.factorize(sort=True)
    if isinstance(distinct, pd.PeriodIndex) and (periods := as_periods(distinct)):
        first, after = _opening(periods.start, fine), _opening(periods.end, fine)
        return first.at(codes), after.at(codes)
    stamps = start_times(distinct)
    stamps = stamps if fine.zone is None else in_zone(stamps, fine.zone)
    first, clock = _opening(stamps, fine), in_zone(stamps, None)
    if dates_only := opens_day(stamps).all():
        after = _opening(in_zone(clock + pd.offsets.Day(), stamps.tz), fine)
    else:
        # A day is often closed by 23:59, or by 23:59:59.
        after = _opening(in_zone(clock.floor("min") + pd.offsets.Minute(), stamps.tz), fine)
    # Else a stamp that opens a fine period names it, as 1 March may name March.
    names_period = first.exact & ~(after.exact & dates_only)
    after = Edge(
        np.where(names_period, first.numbers + 1, after.numbers), first.exact | after.exact
    )
    return first.at(codes), after.at(codes)


def check_ends(start: pd.Index, end: pd.Index, describe: Describe) -> None:
    """Refuse ends that are missing, of two kinds, or the wrong way round."""
    for side, dates in (("start", start), ("end", end)):
        if dates.hasnans:
            raise ValueError(f"{describe(int(np.argmax(dates.isna())))} has no {side}")
    if is_dated(start) != is_dated(end) or isinstance(start, pd.PeriodIndex) != isinstance(
        end, pd.PeriodIndex
    ):
        raise TypeError(
            f"the starts and ends of windows must be of one kind; got {start.dtype} and {end.dtype}"
        )
    if is_dated(start):
        if (start_times(start).tz is None) != (start_times(end).tz is None):
            raise ValueError("of the starts and ends of the windows, only one has a time zone")
        last = end.end_time if isinstance(end, pd.PeriodIndex) else end
        backwards = np.asarray(last < start_times(start))
    else:
        backwards = np.asarray(end < start)
    if backwards.any():
        raise ValueError(f"{describe(int(np.argmax(backwards)))} ends before it starts")


def window_edges(start: pd.Index, end: pd.Index, fine: AbstractFrequency | None) -> Edges:
    """Checked ends on the grid of `fine`, or whole numbers as they are."""
    if fine is None:
        exact, stop = np.ones(len(start), bool), end.to_numpy(np.int64)
        first = Edge(start.to_numpy(np.int64), exact)
        return Edges(first, Edge(stop, exact), Edge(stop + 1, exact), None)
    return Edges(_both_edges(start, fine)[0], *_both_edges(end, fine), fine)


def interval_ends(intervals: pd.IntervalIndex) -> tuple[pd.Index, pd.Index, bool | None]:
    """The starts and ends of intervals, and whether the ends are inclusive if `closed` says so.

    Time stamps are moments, so intervals from midnight to midnight hold the same days whichever
    side is closed. Only `closed="both"` takes in the last day. Whole numbers count periods.
    """
    start, end = intervals.left, intervals.right
    if not is_dated(start):
        return start + int(intervals.open_left), end, intervals.closed_right
    return start, end, {"both": True, "left": False}.get(intervals.closed)


def spelled(dates: pd.Index, row: int) -> str:
    """One date for a message, without a time of day if it is midnight."""
    return str(dates[row]).removesuffix(" 00:00:00")
