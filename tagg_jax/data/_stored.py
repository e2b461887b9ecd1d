"""Dates as JSON, for saved fits: the labels, their zone, and the calendar that continues them."""

import datetime
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from dateutil import relativedelta

from .._warnings import DataWarning, warn
from ._dates import Dates
from ._frequencies import BusinessDays, Multiples, frequency, period_index
from ._spacing import offset_named, with_offset
from ._zones import in_zone, is_fixed, known_zones, most_usual, stamp_at, time_of_day, zone_names

Node = dict[str, Any]
Convert = Callable[[Any], Any]


def dates_node(dates: Dates, write: Convert) -> Node:
    """`dates` as JSON. `write` does the same for arrays and plain values."""
    index = dates.index
    node: Node = {"kind": "dates", "name": write(index.name)}
    if (covers := dates.covers) is not None:
        stamps = covers.start(covers.number(index))
        node["covers"] = {"name": covers.name, "zone": _zone_text(covers.zone, stamps)}
        if isinstance(covers, BusinessDays):
            node["covers"] |= {"weekmask": covers.weekmask, "holidays": covers.holidays}
        if isinstance(covers, Multiples):
            node["covers"]["phase"] = covers.phase
    if isinstance(index, pd.RangeIndex):
        return node | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return node | {"periods": write(index.asi8), "freq": index.freqstr}
    if not isinstance(index, pd.DatetimeIndex):
        return node | {"labels": write(index.tolist())}
    times = {"times": write(index.asi8), "unit": index.unit, "zone": _zone_text(index.tz, index)}
    named = index.freq is None or offset_named(index.freq.freqstr) == index.freq
    offset = (
        {"freq": index.freqstr} if named else {"freq": None, "offset": _offset_node(index.freq)}
    )
    return node | times | offset


def read_dates(node: Node, read: Convert) -> Dates:
    """The inverse of `dates_node`."""
    if "range" in node:
        index = pd.RangeIndex(*node["range"])
    elif "periods" in node:
        index = period_index(read(node["periods"]), node["freq"])
    elif "labels" in node:
        index = pd.Index(read(node["labels"]), tupleize_cols=False)
    else:
        index = pd.DatetimeIndex(read(node["times"]).view(f"datetime64[{node['unit']}]"))
        offset = _read_offset(node["offset"]) if "offset" in node else _shown_offset(node["freq"])
        if node["zone"] is not None:
            index = _in_stored_zone(index.tz_localize("UTC"), node["zone"], offset)
        index = with_offset(index, offset)
    if covers := node.get("covers"):
        name, zone = covers["name"], covers["zone"] and _spelled_zone(covers["zone"])
        days = (covers["weekmask"], tuple(covers["holidays"])) if "weekmask" in covers else None
        if "phase" in covers:
            covers = Multiples(name, zone, covers["phase"])
        else:
            covers = (BusinessDays(name, None, *days) if days else frequency(name)).on_clock(zone)
    return Dates(index.rename(read(node["name"])), covers)


def _offset_node(offset: pd.offsets.BaseOffset | None) -> Node | None:
    """An offset that has no alias, by its class in pandas and its arguments."""
    if offset is None or getattr(pd.offsets, type(offset).__name__, None) is not type(offset):
        return None
    options = dict(offset.kwds)
    if (calendar := options.pop("calendar", None)) is not None:
        options["weekmask"] = "".join(map(str, calendar.weekmask.astype(int)))
        options["holidays"] = list(map(str, calendar.holidays))
    for name, value in options.items():
        if name in ("start", "end"):
            options[name] = [f"{time:%H:%M}" for time in value]
        elif isinstance(value, datetime.timedelta):
            options[name] = value.total_seconds()
        elif isinstance(value, relativedelta.weekday):
            options[name] = [value.weekday, value.n]
        elif isinstance(value, np.generic):
            options[name] = value.item()
    options |= {"n": int(offset.n), "normalize": bool(offset.normalize)}
    return {"class": type(offset).__name__, "options": options}


def _read_offset(node: Node | None) -> pd.offsets.BaseOffset | None:
    if node is None:
        return None
    kind, options = getattr(pd.offsets, node["class"]), dict(node["options"])
    if not issubclass(kind, pd.offsets.BaseOffset):
        raise ValueError(f"{node['class']} is no offset")
    if "offset" in options:
        options["offset"] = datetime.timedelta(seconds=options["offset"])
    if isinstance(options.get("weekday"), list):
        options["weekday"] = relativedelta.weekday(*options["weekday"])
    return kind(**options)


def _shown_offset(text: str | None) -> pd.offsets.BaseOffset | None:
    """The offset with this `freqstr`, which is all that the first files hold of one."""
    shown = re.fullmatch(
        r"<(?:(-?\d+) \* )?DateOffsets?(?:: ((?:\w+=-?\d+(?:, )?)+))?>", text or ""
    )
    if shown is None:
        return offset_named(text) if text else None
    options: dict[str, Any] = {
        name: int(n) for name, n in re.findall(r"(\w+)=(-?\d+)", shown[2] or "")
    }
    return pd.DateOffset(int(shown[1] or 1), **options)


def _zone_text(zone: datetime.tzinfo | None, stamps: pd.DatetimeIndex) -> str | None:
    """A spelling that gives the same clock on any machine."""
    if zone is None:
        return None
    name = str(zone)
    if name == "UTC" and not zone.utcoffset(None):
        return name
    if name in zone_names() and not isinstance(zone, datetime.timezone):
        return name
    if found := _file_zone(name):
        return f"dateutil/{found}"
    if not is_fixed(zone):
        clock = in_zone(stamps, None)
        same = (z for z in known_zones() if in_zone(stamps.tz_convert(z), None).equals(clock))
        if found := most_usual(same, stamp_at(stamps, -1)):
            return found.key
        warn(f"{name} is no IANA zone, so it is saved as its last offset from UTC", DataWarning)
    last = stamps.to_pydatetime()[-1]
    label = name if isinstance(zone, datetime.timezone) else last.tzname()
    return f"tzoffset({label!r}, {int(last.utcoffset().total_seconds())})"


def _file_zone(text: str) -> str | None:
    """The IANA name in dateutil's `tzfile('/usr/share/zoneinfo/Europe/London')`."""
    path = re.fullmatch(r"(?:tzfile\('|dateutil/)(.*?)(?:'\))?", text)
    parts = re.split(r"[\\/]+", path[1]) if path else []
    tails = ("/".join(parts[at:]) for at in range(len(parts)))
    return next((name for name in tails if name in zone_names()), None)


def _spelled_zone(text: str) -> datetime.tzinfo | None:
    """The zone that a text spells out, as `_zone_text` or `str` writes one; else `None`."""
    if fixed := re.fullmatch(r"tzoffset\((?:None|['\"](.*)['\"]), (-?\d+)\)", text):
        return _fixed(int(fixed[2]), fixed[1])
    if fixed := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", text):
        return _fixed(60 * int(fixed[1]))
    if fixed := re.fullmatch(r"UTC([+-])(\d\d):(\d\d)(?::(\d\d))?", text):
        seconds = 3600 * int(fixed[2]) + 60 * int(fixed[3]) + int(fixed[4] or 0)
        return _fixed(seconds if fixed[1] == "+" else -seconds)
    if text in ("UTC", "tzutc()"):
        return datetime.UTC
    name = f"dateutil/{found}" if (found := _file_zone(text)) else text
    known = found or text in zone_names() or text == "tzlocal()"
    return pd.DatetimeTZDtype(tz=name).tz if known else None


def _fixed(seconds: float, name: str | None = None) -> datetime.timezone:
    ahead = datetime.timedelta(seconds=float(seconds))
    return datetime.timezone(ahead) if name is None else datetime.timezone(ahead, name)


def _in_stored_zone(
    utc: pd.DatetimeIndex, text: str, offset: pd.offsets.BaseOffset | None
) -> pd.DatetimeIndex:
    """Stamps in their zone. The first files hold only the name of a named offset, such as CEST."""
    zone, times = _spelled_zone(text), np.unique(time_of_day(in_zone(utc, None)))
    if zone is not None:
        local = utc.tz_convert(zone)
        # CET and its like name both a zone with summer time and an offset without.
        named = re.fullmatch("[CEMW]ET", text) and offset is not None and len(times) == 1
        if not named or with_offset(local, offset).freq is not None:
            return local
    usual = list(_offsets_called(text, stamp_at(utc, -1).year))
    after = float(times[0] / np.timedelta64(1, "s"))
    # Offsets from UTC run from -12 to +14 hours, in quarters of an hour.
    midnights = [s for s in (-after, 86400 - after) if -43200 < s <= 50400 and not s % 900]
    midnights = midnights if len(times) == 1 else []
    fitting = [s for s in usual if s in midnights] or usual or midnights or [0]
    seconds = max(fitting, key=fitting.count)
    if len(set(usual)) != 1:
        warn(
            f"the file names its time zone {text!r} but holds no offset. The moments are exact; "
            f"they are shown in {_fixed(seconds)}",
            DataWarning,
        )
    return utc.tz_convert(_fixed(seconds, text))


def _offsets_called(name: str, year: int) -> Iterator[float]:
    """The seconds ahead of UTC of every zone that goes by this name in winter or summer."""
    for zone in known_zones():
        for month in (1, 7):
            moment = datetime.datetime(year, month, 15, tzinfo=zone)
            if moment.tzname() == name:
                yield (moment.utcoffset() or datetime.timedelta()).total_seconds()
