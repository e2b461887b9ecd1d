"""A column of dates in any common spelling, as a pandas index."""

import dataclasses
import functools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from jaxtyping import Int

from ..data._frames import DatedIndex, is_dated
from ..data._spacing import spacing
from ..data._zones import start_times
from ._cells import FLAG, NUMBER, Cells, classify, first_rows, refuse
from ._options import Note

# The first letters of each month in English, German, French, Spanish, Italian and Dutch.
_MONTHS = (
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott",
    "nov",
    "dec|dez|déc|dic",
)
_NAME = rf"(?P<name>(?:{'|'.join(_MONTHS)})[a-zäéû]{{0,7}})\.?"
_YEAR, _SHORT, _GAP = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)", r"[-/.:_ ']*"
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>\d\d?)"
_CLOCK = r"(?:[t, ]+(?P<clock>\d\d?:\d\d[\d:.]*(?: ?[ap]m)?(?: ?(?:z|utc|[+-]\d\d:?(?:\d\d)?))?))?"
_FORMS = (
    ("date", rf"{_YEAR}[-/.]{_MONTH}[-/.]{_DAY}{_CLOCK}"),
    ("date", rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)[-/.] ?{_SHORT}{_CLOCK}"),
    ("quarter", rf"{_YEAR}{_GAP}[qkt]0?(?P<quarter>\d)"),
    ("quarter", rf"[qkt](?P<quarter>\d){_GAP}{_SHORT}"),
    ("quarter", rf"(?P<quarter>\d)q{_GAP}{_SHORT}"),
    ("half-year", rf"{_YEAR}{_GAP}[sh](?P<half>[12])"),
    ("month", rf"{_YEAR}(?:{_GAP}m|[-/]){_MONTH}"),
    ("month", rf"{_MONTH}[-/]{_YEAR}"),
    ("month", rf"{_NAME},?{_GAP}{_SHORT}"),
    ("month", rf"{_YEAR}{_GAP}{_NAME}"),
    ("date", rf"{_DAY}{_GAP}{_NAME},?{_GAP}{_SHORT}{_CLOCK}"),
    ("date", rf"{_NAME}{_GAP}{_DAY}[-/, ]+{_SHORT}{_CLOCK}"),
    ("date", rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}{_CLOCK}"),
    ("week", rf"{_YEAR}{_GAP}w(?P<week>\d\d?)"),
)
_SPELLED = "|".join(re.sub(r"\?P<\w+>", "?:", pattern) for _, pattern in _FORMS)
_FLAG = FLAG.replace(r"\p{Zs}", "\u00a0\u2009\u202f")  # Python's patterns know no such class.
DATE = rf"(?:{_SPELLED}){_FLAG}?"
"""Matches any cell that is spelled as a date and could not be a number."""
YEAR = rf"[12]\d{{3}}{_FLAG}?"
ISO = r"\d{4}-\d\d-\d\d(?:[t ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"

# These are numbers too, so they count only in a column that is known to hold the time.
_DIGIT_FORMS = (
    ("year", _YEAR),
    ("month", rf"{_YEAR}\.?(?P<month>\d\d)"),
    ("month", rf"{_MONTH}\.{_YEAR}"),
    ("date", rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)"),
)
_PATTERNS = [(kind, re.compile(f"{form}{_FLAG}?", re.I)) for kind, form in _FORMS + _DIGIT_FORMS]
_PER_YEAR = {"date": 366, "week": 53, "month": 12, "quarter": 4, "half-year": 2, "year": 1}
_LATEST_SERIAL = 50_000
"""A spreadsheet's number for a day in 2036, and the Modified Julian Date of one in 1995."""


@dataclasses.dataclass
class Piece:
    """The rows whose times are of one frequency, and those times."""

    rows: Int[np.ndarray, " n"] | slice
    times: pd.Index

    @functools.cached_property
    def numbered(self) -> tuple[Int[np.ndarray, " n"], pd.Index]:
        """The place of each row among the different times, and those in order."""
        values = self.times.asi8 if is_dated(self.times) else self.times.to_numpy()
        # The series of a long table mostly repeat the times of the first.
        count = int(np.argmax(np.r_[values[1:] == values[0], True])) + 1
        if len(values) % count == 0 and (values[count:] == values[:-count]).all():
            codes, distinct = self.times[:count].factorize()
            codes = np.tile(codes.astype(np.int32), len(values) // count)
        else:
            codes = pa.array(values).dictionary_encode().indices.to_numpy()
            distinct = self.times[first_rows(codes)]
        if distinct.is_monotonic_increasing:
            return codes, distinct
        return np.argsort(distinct.argsort())[codes], distinct.sort_values()


def whole(times: pd.Index) -> list[Piece]:
    """The one piece of a table with a single frequency."""
    return [Piece(slice(None), times)]


def month_number(name: str) -> int | None:
    """The month that a name or its abbreviation stands for."""
    found = (i + 1 for i, starts in enumerate(_MONTHS) if re.match(starts, name.lower()))
    return next(found, None)


def periods(year: np.ndarray, part: np.ndarray, per_year: int) -> pd.PeriodIndex:
    """Years, halves, quarters or months from the year and the part of it, counted from 1."""
    ordinals = (np.asarray(year, int) - 1970) * per_year + np.asarray(part, int) - 1
    freq = {1: "Y", 2: "2Q", 4: "Q", 12: "M"}[per_year]
    return pd.PeriodIndex.from_ordinals(ordinals * (2 if per_year == 2 else 1), freq=freq)


def by_frequency(
    cells: Cells, per_year: np.ndarray, read: Callable[[np.ndarray | slice, int], DatedIndex]
) -> list[Piece]:
    """The times `read(rows, per_year)` of each frequency, the finest first."""
    counts = sorted(pd.unique(per_year), reverse=True)
    if len(counts) == 1:
        return whole(read(slice(None), counts[0]))
    pieces = [Piece(rows := np.flatnonzero(per_year == n), read(rows, n)) for n in counts]
    # One stray label, or months of which a spreadsheet made dates, are no finer series.
    finest = pieces[0].times.unique()
    labels = finest if is_dated(finest) else start_times(finest)
    months = len(set(zip(labels.year, labels.month, strict=True)))
    stray = len(finest) == (months if counts[0] > 12 else 1) or counts[1] > 12
    if stray or (len(pieces) == 2 and _is_apart(pieces[1].times.unique(), finest)):
        kinds = {n: kind for kind, n in _PER_YEAR.items()}
        first, other = 0, np.argmax(per_year != per_year[0])
        raise ValueError(
            f"{cells.quote(first)} is a {kinds[per_year[first]]}, but {cells.quote(other)} is a "
            f"{kinds[per_year[other]]}; write them in one way"
        )
    return pieces


def _is_apart(coarse: pd.Index, finest: pd.Index) -> bool:
    """Whether there is one coarse period only, which does not even border on the finer ones."""
    if len(coarse) > 1 or not isinstance(finest, pd.PeriodIndex):
        return False
    start, end = (coarse[0].asfreq(finest.freq, edge) for edge in "SE")
    return end + 1 < finest.min() or finest.max() < start - 1


def stamps(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> pd.DatetimeIndex:
    """Dates from their parts; NaT where there is no such day."""
    first = ((np.asarray(year, int) - 1970) * 12 + np.asarray(month, int) - 1).astype("M8[M]")
    days = first.astype("M8[D]") + (np.asarray(day, int) - 1).astype("m8[D]")
    valid = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == first)
    return pd.DatetimeIndex(np.where(valid, days, np.datetime64("NaT", "D")).astype("M8[us]"))


def read_times(cells: Cells, calendar: bool, order: str | None, note: Note) -> list[Piece]:
    """Periods, time stamps or plain numbers. `calendar` says whether numbers may be dates."""
    if pa.types.is_timestamp(cells.entries.contents.type):
        parsed = cells.entries.contents
        found = pd.DatetimeIndex(parsed.to_numpy(), copy=False)
        return whole(found.tz_localize(parsed.type.tz) if parsed.type.tz else found)
    if (cells.kind == NUMBER).all():
        point, comma = cells.numbers("."), cells.numbers(",")
        grouped_years = calendar and not cells.is_parsed and cells.matches(r"[12]\.\d{3}").all()
        numbers = comma if grouped_years or np.isnan(point).any() else point
        refuse(cells, ~np.isfinite(numbers), "is not a time")
        if calendar and (found := _numbered_dates(cells, numbers, note)):
            return found
        counted = (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53
        return whole(pd.Index(numbers.astype(int) if counted else numbers))
    distinct, repeats = cells.distinct()
    if not distinct.matches(ISO).all():
        return _spelled_dates(cells, order, note)
    found = pd.to_datetime(distinct.text(), format="ISO8601", errors="coerce")
    refuse(distinct, found.isna(), "is not a date")
    return whole((found if found.nanosecond.any() else found.as_unit("us"))[repeats])


def _numbered_dates(cells: Cells, numbers: np.ndarray, note: Note) -> list[Piece] | None:
    """Dates that are written as numbers, or `None` if these are not."""
    low, high = numbers.min(), numbers.max()
    if low >= 1000 and high < 2500:
        # R writes February 1949 as 1949.083, and two decimals are off by less than 0.004.
        for per_year in (1, 4, 12):
            count = np.round(numbers * per_year)
            if np.abs(numbers - count / per_year).max() < (0.004 if per_year > 1 else 1e-9):
                return whole(periods(count // per_year, count % per_year + 1, per_year))
    digits = r"[12]\d{3}(?:\.?(?:0[1-9]|1[0-2])|13|[01]\d[0-3]\d)|\d\d?\.[12]\d{3}"
    # Years may stand beside months such as 202001.
    digits += r"|[12]\d{3}" if 100_000 < high < 300_000 else ""
    if (
        100_000 < low <= high < 30_000_000
        and not cells[:1].matches(r"\d+")
        and not (numbers % 1).any()
    ):
        # A column of floats, or a spreadsheet's format, makes 202001.0 or 202,001 of 202001.
        at, distinct = pd.factorize(numbers.astype(int))
        entries = classify(distinct.astype(str), ())
        cells = dataclasses.replace(cells, at=at.astype(np.int32), entries=entries)
    if cells[:100].matches(digits).all() and cells.distinct()[0].matches(digits).all():
        return _spelled_dates(cells, None, note)
    # A spreadsheet's numbers for the days from 1927 to 2119.
    if low >= 10_000 and high < 80_000:
        since = pd.to_timedelta(np.round(numbers * 86400), unit="s")
        found = pd.DatetimeIndex(since + pd.Timestamp("1899-12-30"))
        monthly = (found == found.normalize()) & (found.is_month_start | found.is_month_end)
        if low >= _LATEST_SERIAL and not monthly.all():
            note(f"read {cells.quote(0)} as a Modified Julian Date, and not as a spreadsheet's")
            return None
        note(f"read {cells.quote(0)} as a spreadsheet's number for {found[0]:%Y-%m-%d}")
        return whole(found.as_unit("us"))
    return None


def _parts(text: str) -> dict[str, Any]:
    for kind, pattern in _PATTERNS:
        if found := pattern.fullmatch(text):
            parts = found.groupdict()
            if "name" in parts:
                parts["month"] = month_number(parts["name"])
            return parts | {"kind": kind}
    return {"kind": ""}


def _spelled_dates(column: Cells, order: str | None, note: Note) -> list[Piece]:
    cells, repeats = column.distinct()
    table = pd.DataFrame([_parts(" ".join(text.split())) for text in cells.text()])

    def part(name: str) -> np.ndarray:
        return (
            table[name].astype(float).fillna(0).to_numpy(int, copy=True)
            if name in table
            else 0 * cells.at
        )

    kinds = table["kind"].to_numpy()
    refuse(cells, kinds == "", "is not a date, such as 2020-01-31, 2020Q1 or Jan 2020")
    year, month, day = part("year"), part("month"), part("day")
    short = table["year"].str.len().to_numpy() == 2
    if "a" in table:
        a, b, loose = part("a"), part("b"), table["a"].notna().to_numpy()
        dotted = bool((table["mark"][loose] == ".").all())
        years = np.where(short, _centuries(year), year)
        order = order or _day_order(cells[loose], years[loose], a[loose], b[loose], dotted, note)
        refuse(cells, loose & ~short & (order == "ymd"), "does not start with its year")
        placed = {"dmy": (year, b, a), "mdy": (year, a, b), "ymd": (a, b, year)}[order]
        year, month, day = np.where(loose, placed, (year, month, day))
    if short.any():
        year = np.where(short, _centuries(year), year)
        note(f"two-digit years were read as {year[short].min()} to {year[short].max()}")
    # The thirteenth month of a year is its total or average, where it is written as a code.
    kinds = np.where((month == 13) & cells.matches(r".*\d[^a-z]*m13|\d{4}13"), "year", kinds)
    per_year = np.array([_PER_YEAR[kind] for kind in kinds])

    def read(rows: np.ndarray | slice, count: int) -> DatedIndex:
        own = np.flatnonzero(per_year == count)
        if count == _PER_YEAR["week"]:
            weeks = [f"{y}-{week}-7" for y, week in zip(year[own], part("week")[own], strict=True)]
            sundays = pd.to_datetime(weeks, format="%G-%V-%u", errors="coerce")
            refuse(cells[own], sundays.isna(), "is not a week")
            times = sundays.to_period("W")
        elif count == _PER_YEAR["date"]:
            times = stamps(year[own], month[own], day[own])
            how = f" in the order {order}" if "a" in table else ""
            refuse(cells[own], times.isna(), f"is not a date{how}")
            if "clock" in table:
                times = _with_clock(
                    cells[own], times, table["clock"].astype("string").iloc[own].fillna("")
                )
        else:
            within = {1: 1 + 0 * year, 2: part("half"), 4: part("quarter"), 12: month}[count][own]
            refuse(cells[own], (within < 1) | (within > count), f"is not a {kinds[own[0]]}")
            times = periods(year[own], within, count)
        return times[(np.cumsum(per_year == count) - 1)[repeats[rows]]]

    return by_frequency(column, per_year.astype(np.int16)[repeats], read)


def _regularity(days: pd.DatetimeIndex) -> int:
    """2 for days on a regular grid, 1 if they skip a few of its points, and 0 otherwise."""
    found = None if days.hasnans or days.nunique() < 4 else spacing(days.unique().sort_values())
    return 0 if found is None or not found.is_dense else 2 - found.skips


def _day_order(
    cells: Cells, year: np.ndarray, a: np.ndarray, b: np.ndarray, dotted: bool, note: Note
) -> str:
    if (a > 12).any() and (b > 12).any():
        raise ValueError(
            f"{cells.quote(np.argmax(a > 12))} starts with the day, but "
            f"{cells.quote(np.argmax(b > 12))} with the month; write all dates in one way"
        )
    if (a > 12).any() or (b > 12).any() or (a == b).all():
        return "mdy" if (b > 12).any() else "dmy"
    problem = f"{cells.quote(np.argmax(a != b))} could start with the day or the month"
    lead = _regularity(stamps(year, a, b)) - _regularity(stamps(year, b, a))
    if not lead and not dotted:
        raise ValueError(f"{problem}; give date_order='dmy' or date_order='mdy'")
    order, other, first = ("mdy", "dmy", "month") if lead > 0 else ("dmy", "mdy", "day")
    why = ", which makes the dates regular" * bool(lead)
    note(f"{problem}; read with the {first} first{why}, else give date_order='{other}'")
    return order


def _centuries(years: np.ndarray) -> np.ndarray:
    """Two-digit years in their shortest run, which ends between 1950 and 2049."""
    seen = np.unique(years % 100)
    last = seen[np.argmax(np.diff(seen, append=seen[0] + 100))]
    return (2000 if last < 50 else 1900) + last - (last - years) % 100


def _with_clock(cells: Cells, days: pd.DatetimeIndex, clock: pd.Series) -> pd.DatetimeIndex:
    """Add times of day. Stamps with one UTC offset keep it; several are converted to UTC."""
    if (clock == "").all():
        return days
    zones = clock.str.extract(r"(?i)(z|utc|[+-][\d:]+)$")[0].fillna("").to_numpy()
    refuse(cells, (zones == "") & (zones != "").any(), "has no time zone, but other dates do")
    texts = [f"{day} {time}" for day, time in zip(days.date, clock, strict=True)]
    found = pd.to_datetime(texts, format="mixed", errors="coerce", utc=len(set(zones)) > 1)
    refuse(cells, found.isna(), "is not a time")
    found = found if found.nanosecond.any() else found.as_unit("us")
    # Midnights are calendar days, whatever daylight saving does to their offset.
    return days if clock.str.match(r"0?0:00(?::00)?(?![:.\d])").all() else found
