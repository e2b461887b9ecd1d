"""Time zones: from instants to the local clock, and back."""

import collections
import datetime
import functools
import zoneinfo
from collections.abc import Iterable

import numpy as np
import pandas as pd


@functools.cache
def zone_names() -> frozenset[str]:
    """The names in the IANA database."""
    return frozenset(zoneinfo.available_timezones() - {"localtime"})


@functools.cache
def known_zones() -> tuple[zoneinfo.ZoneInfo, ...]:
    """Every zone of the IANA database."""
    return tuple(map(zoneinfo.ZoneInfo, sorted(zone_names())))


def is_fixed(zone: datetime.tzinfo | None) -> bool:
    """Whether a zone, or the lack of one, has no clock changes."""
    return zone is None or zone.utcoffset(None) is not None


def in_zone(stamps: pd.DatetimeIndex, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
    """Stamps as they read in `zone`; as they read on their own clock if that is `None`.

    A time without a zone that the clock skips moves forward, and a repeated one is the earlier.
    """
    if zone is None:
        return stamps if stamps.tz is None else stamps.tz_localize(None)
    if stamps.tz is not None:
        return stamps.tz_convert(zone)
    earlier = np.ones(len(stamps), bool)
    return stamps.tz_localize(zone, ambiguous=earlier, nonexistent="shift_forward")


def start_times(index: pd.Index) -> pd.DatetimeIndex:
    """Time stamps as they are, and periods as their first moments."""
    if isinstance(index, pd.DatetimeIndex):
        return index
    return index.start_time if isinstance(index, pd.PeriodIndex) else pd.DatetimeIndex(index)


def stamp_at(stamps: pd.Index, position: int) -> pd.Timestamp:
    """One stamp. pandas' own annotations take `stamps[position]` for an index."""
    return stamps[position]


def time_of_day(clock: pd.DatetimeIndex) -> np.ndarray:
    """The time since midnight of stamps without a zone."""
    return clock.values - clock.values.astype("M8[D]")


def opens_day(stamps: pd.DatetimeIndex) -> np.ndarray:
    """Whether each stamp is the first moment of its day."""
    return np.asarray(in_zone(in_zone(stamps, None).normalize(), stamps.tz) == stamps)


def local_times(stamps: pd.DatetimeIndex) -> tuple[pd.DatetimeIndex, datetime.tzinfo | None]:
    """What the stamps read on the clock that they keep to, and the zone of that clock.

    It is their own zone, unless their time of day moves there and they are all midnights in
    another, as local days are when stored in UTC.
    """
    clock = in_zone(stamps, None)
    if stamps.tz is None or len(stamps) < 2 or stamps.hasnans:
        return clock, stamps.tz
    steady = clock.normalize() + time_of_day(clock).min()
    if (in_zone(in_zone(steady, stamps.tz), None) == clock).all():
        return steady, stamps.tz
    zone = _zone_of_midnights(stamps)
    if zone is None:
        return clock, stamps.tz
    return in_zone(stamps.tz_convert(zone), None).normalize(), zone


def _zone_of_midnights(stamps: pd.DatetimeIndex) -> datetime.tzinfo | None:
    utc = stamps.tz_convert("UTC")
    times, examples = np.unique(time_of_day(in_zone(utc, None)), return_index=True)
    if len(times) == 1:
        return None if times[0] else datetime.UTC
    # Local midnights fall at few times of day in UTC, and clock changes shorten a day but little.
    if len(times) > 3 or np.diff(in_zone(utc, None).values).min() < np.timedelta64(22, "h"):
        return None
    probes = utc.take(examples).to_pydatetime()
    likely = (z for z in known_zones() if all(p.astimezone(z).hour == 0 for p in probes))
    return most_usual((z for z in likely if opens_day(utc.tz_convert(z)).all()), stamp_at(utc, -1))


def most_usual(zones: Iterable[zoneinfo.ZoneInfo], since: pd.Timestamp) -> zoneinfo.ZoneInfo | None:
    """One of the zones, with the clock changes that most have in the next years; or `None`."""
    # Three years of weeks tell apart the zones whose clock changes differ.
    weeks = pd.date_range(since, periods=160, freq="168h")
    alike = collections.defaultdict(list)
    for zone in zones:
        alike[in_zone(weeks.tz_convert(zone), None).values.tobytes()].append(zone)
    return max(alike.values(), key=len, default=[None])[0]
