"""A column of dates in any common spelling, as a pandas index."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ._cells import NUMBER, Cells
from ._text import Note

DATE_ORDERS = ("dmy", "mdy", "ymd")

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
    ("quarter", rf"{_YEAR}{_GAP}[qkt](?P<quarter>\d)"),
    ("quarter", rf"[qkt](?P<quarter>\d){_GAP}{_SHORT}"),
    ("quarter", rf"(?P<quarter>\d)q{_GAP}{_SHORT}"),
    ("month", rf"{_YEAR}(?:{_GAP}m|[-/]){_MONTH}"),
    ("month", rf"{_MONTH}[-/]{_YEAR}"),
    ("month", rf"{_NAME},?{_GAP}{_SHORT}"),
    ("month", rf"{_YEAR}{_GAP}{_NAME}"),
    ("date", rf"{_DAY}{_GAP}{_NAME},?{_GAP}{_SHORT}{_CLOCK}"),
    ("date", rf"{_NAME}{_GAP}{_DAY}[-/, ]+{_SHORT}{_CLOCK}"),
    ("date", rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}{_CLOCK}"),
    ("week", rf"{_YEAR}{_GAP}w(?P<week>\d\d?)"),
)
DATE = "|".join(re.sub(r"\?P<\w+>", "?:", pattern) for _, pattern in _FORMS)
"""Matches any cell that is spelled as a date and could not be a number."""

# These are numbers too, so they count only in a column that is known to hold the time.
_DIGIT_FORMS = (
    ("year", _YEAR),
    ("month", rf"{_YEAR}\.?(?P<month>\d\d)"),
    ("month", rf"{_MONTH}\.{_YEAR}"),
    ("date", rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)"),
)
_PATTERNS = [(kind, re.compile(form, re.IGNORECASE)) for kind, form in _FORMS + _DIGIT_FORMS]
_ISO = r"\d{4}-\d\d-\d\d(?:[t ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"


def month_number(name: str) -> int | None:
    """The month that a name or its abbreviation stands for."""
    found = (i + 1 for i, starts in enumerate(_MONTHS) if re.match(starts, name.lower()))
    return next(found, None)


def periods(year: Any, part: Any, per_year: int) -> pd.PeriodIndex:
    """Years, quarters or months from the year and the part of it, counted from 1."""
    ordinals = (np.asarray(year, int) - 1970) * per_year + np.asarray(part, int) - 1
    return pd.PeriodIndex.from_ordinals(ordinals, freq={1: "Y", 4: "Q", 12: "M"}[per_year])


def refuse(cells: Cells, bad: Any, problem: str) -> None:
    """Raise at the first cell of a column where `bad` holds."""
    if np.any(bad):
        raise ValueError(f"{cells.quote(np.argmax(bad))} {problem}")


def stamps(year: Any, month: Any, day: Any) -> pd.DatetimeIndex:
    """Dates from their parts; NaT where there is no such day."""
    first = ((np.asarray(year, int) - 1970) * 12 + np.asarray(month, int) - 1).astype("M8[M]")
    days = first.astype("M8[D]") + (np.asarray(day, int) - 1)
    valid = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == first)
    return pd.DatetimeIndex(np.where(valid, days, np.datetime64("NaT")).astype("M8[us]"))


def read_times(cells: Cells, calendar: bool, order: str | None, note: Note) -> pd.Index:
    """Periods, time stamps or plain numbers. `calendar` says whether numbers may be dates."""
    if (cells.kind == NUMBER).all():
        point, comma = cells.numbers("."), cells.numbers(",")
        grouped_years = calendar and cells.matches(r"[12]\.\d{3}").all()
        numbers = comma if grouped_years or np.isnan(point).any() else point
        refuse(cells, ~np.isfinite(numbers), "is not a time")
        found = _numbered_dates(cells, numbers, note) if calendar else None
        if found is not None:
            return found
        whole = (numbers == np.round(numbers)).all() and np.abs(numbers).max() < 2**53
        return pd.Index(numbers.astype(int) if whole else numbers)
    if cells.matches(_ISO).all():
        found = pd.to_datetime(cells.text(), format="ISO8601", errors="coerce")
        refuse(cells, found.isna(), "is not a date")
        return found if found.nanosecond.any() else found.as_unit("us")
    return _spelled_dates(cells, order, note)


def _numbered_dates(cells: Cells, numbers: np.ndarray, note: Note) -> pd.Index | None:
    """Dates that are written as numbers, or `None` if these are not."""
    low, high = numbers.min(), numbers.max()
    if low >= 1000 and high < 2500:
        # R writes February 1949 as 1949.083.
        for per_year in (1, 4, 12):
            count = np.round(numbers * per_year)
            if np.abs(numbers - count / per_year).max() < (0.004 if per_year > 1 else 1e-9):
                return periods(count // per_year, count % per_year + 1, per_year)
    if cells.matches(r"[12]\d{3}(?:\.?(?:0[1-9]|1[0-2])|[01]\d[0-3]\d)|\d\d?\.[12]\d{3}").all():
        return _spelled_dates(cells, None, note)
    if low >= 10_000 and high < 80_000:
        found = pd.Timestamp("1899-12-30") + pd.to_timedelta(np.round(numbers * 86400), unit="s")
        note(f"read {cells.quote(0)} as a spreadsheet's number for {found[0]:%Y-%m-%d}")
        return found.as_unit("us")
    return None


def _parts(text: str) -> dict[str, Any]:
    for kind, pattern in _PATTERNS:
        if found := pattern.fullmatch(text):
            parts = found.groupdict()
            if "name" in parts:
                parts["month"] = month_number(parts["name"])
            return parts | {"kind": kind}
    return {"kind": ""}


def _spelled_dates(cells: Cells, order: str | None, note: Note) -> pd.Index:
    codes, distinct = pd.factorize(np.array(cells.text(), object))
    table = pd.DataFrame([_parts(" ".join(text.split())) for text in distinct]).iloc[codes]

    def part(name: str) -> Any:
        return table[name].fillna(0).to_numpy().astype(int) if name in table else 0 * codes

    kinds = table["kind"].to_numpy()
    refuse(cells, kinds == "", "is not a date, such as 2020-01-31, 2020Q1 or Jan 2020")
    if (other := kinds != kinds[0]).any():
        raise ValueError(
            f"{cells.quote(0)} is a {kinds[0]}, but {cells.quote(np.argmax(other))} is a "
            f"{kinds[other][0]}; put each frequency in a file of its own"
        )
    year, month, day = part("year"), part("month"), part("day")
    short = table["year"].str.len().to_numpy() == 2
    if "a" in table:
        a, b, loose = part("a"), part("b"), table["a"].notna().to_numpy()
        dotted = bool((table["mark"][loose] == ".").all())
        order = order or _day_order(cells, a, b, dotted, note)
        refuse(cells, loose & ~short & (order == "ymd"), "does not start with its year")
        placed = {"dmy": (year, b, a), "mdy": (year, a, b), "ymd": (a, b, year)}[order]
        year, month, day = np.where(loose, placed, (year, month, day))
    if short.any():
        year = np.where(short, _centuries(year), year)
        note(f"two-digit years were read as {year[short].min()} to {year[short].max()}")
    if kinds[0] == "week":
        weeks = [f"{y}-{week}-7" for y, week in zip(year, part("week"), strict=True)]
        sundays = pd.to_datetime(weeks, format="%G-%V-%u", errors="coerce")
        refuse(cells, sundays.isna(), "is not a week")
        return sundays.to_period("W")
    if kinds[0] != "date":
        per_year = {"year": 1, "quarter": 4, "month": 12}[kinds[0]]
        within = {1: 1 + 0 * year, 4: part("quarter"), 12: month}[per_year]
        refuse(cells, (within < 1) | (within > per_year), f"is not a {kinds[0]}")
        return periods(year, within, per_year)
    days = stamps(year, month, day)
    refuse(cells, days.isna(), "is not a date" + (f" in the order {order}" if "a" in table else ""))
    return _with_clock(cells, days, table["clock"].fillna("")) if "clock" in table else days


def _day_order(cells: Cells, a: np.ndarray, b: np.ndarray, dotted: bool, note: Note) -> str:
    if (a > 12).any() and (b > 12).any():
        raise ValueError(
            f"{cells.quote(np.argmax(a > 12))} starts with the day, but "
            f"{cells.quote(np.argmax(b > 12))} with the month; write all dates in one way"
        )
    if (a > 12).any() or (b > 12).any() or (a == b).all():
        return "mdy" if (b > 12).any() else "dmy"
    problem = f"{cells.quote(np.argmax(a != b))} could start with the day or the month"
    if not dotted:
        raise ValueError(f"{problem}; give date_order='dmy' or date_order='mdy'")
    note(f"{problem}; read as day.month.year, else give date_order='mdy'")
    return "dmy"


def _centuries(years: np.ndarray) -> np.ndarray:
    """Two-digit years in their shortest run, which ends between 1950 and 2049."""
    seen = np.unique(years % 100)
    last = seen[np.argmax(np.diff(seen, append=seen[0] + 100))]
    return (2000 if last < 50 else 1900) + last - (last - years) % 100


def _with_clock(cells: Cells, days: pd.DatetimeIndex, clock: Any) -> pd.DatetimeIndex:
    """Add times of day. Stamps with one UTC offset keep it; several are converted to UTC."""
    if (clock == "").all():
        return days
    zones = clock.str.extract(r"(?i)(z|utc|[+-][\d:]+)$")[0].fillna("").to_numpy()
    refuse(cells, (zones == "") & (zones != "").any(), "has no time zone, but other dates do")
    texts = [f"{day} {time}" for day, time in zip(days.date, clock, strict=True)]
    found = pd.to_datetime(texts, format="mixed", errors="coerce", utc=len(set(zones)) > 1)
    refuse(cells, found.isna(), "is not a time")
    # Midnights are calendar days, whatever daylight saving does to their offset.
    return days if clock.str.match(r"0?0:00(?::00)?(?![:.\d])").all() else found
