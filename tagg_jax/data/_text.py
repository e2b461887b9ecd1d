"""Labels that are text: the times of a long frame, and names that look alike."""

import re
import unicodedata
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from ._frames import DatedIndex, TimesLike, as_dates, is_dated
from ._frequencies import MONTHS

_DAY_OR_MONTH_FIRST = r"\d\d?[-/. ]+\d\d?[-/. ]+\d{2,4}\b.*"
_MONTH = "|".join(MONTHS)
_MARKS = r"[\s.,;:!?'\"`*_\u2019\u200b\ufeff]+"
# Marks between digits count, as in 1.1 and 11, and so does a sign, as in A- and A.
_SLIPS = re.compile(rf"(?<!\d){_MARKS}|{_MARKS}(?!\d)|(?<=[^\W\d])-(?=[^\W\d])|[\u0300-\u036f]")


def is_text(labels: pd.Index | pd.Series) -> bool:
    """Whether an index or a column holds text, of any dtype."""
    if labels.dtype.kind in "biufcmM" or isinstance(labels, pd.PeriodIndex | pd.MultiIndex):
        return False
    return isinstance(next(iter(labels.dropna()), None), str)


def half_year(text: str) -> Any:
    """The period of a text such as `2020-S2`, which pandas does not read; else `None`."""
    half = re.fullmatch(r"(?i)(\d{4})[-_ ]?[sh]([12])", text)
    return half and pd.Period(f"{half[1]}Q{2 * int(half[2]) - 1}", "2Q")


def _date(text: str) -> Any:
    """The period or moment that a text with a year of four digits stands for."""
    if half := half_year(text):
        return half
    if week := re.fullmatch(r"(?i)(\d{4})[-_ ]?w(\d\d?)", text):
        return pd.Period(pd.Timestamp.fromisocalendar(int(week[1]), int(week[2]), 7), "W")
    if month := re.fullmatch(r"(?i)(\d{4})(?:[-_ ]?m|[-/._]|(?=\d\d$))(\d\d?)", text):
        return pd.Period(f"{month[1]}-{int(month[2]):02}", "M") if 0 < int(month[2]) < 13 else None
    if re.fullmatch(_DAY_OR_MONTH_FIRST, text) or not re.search(r"[12]\d{3}", text):
        return None
    text = re.sub(r"(?i)^(?:(\d{4})[-_ ]?(q\d)|(q\d)[-_ ]?(\d{4}))$", r"\1\4\2\3", text)
    period: Any = pd.Period(text)
    return period if period.freqstr[0] in "YQM" else pd.Timestamp(text)


def text_dates(labels: pd.Index | pd.Series) -> DatedIndex | None:
    """Text as an index of dates or periods, or `None` unless each label can mean only one."""
    codes, distinct = pd.factorize(np.asarray(labels, object))
    try:
        found = [_date(text.strip()) if isinstance(text, str) else None for text in distinct]
    except (ValueError, OverflowError):
        return None
    if not found or any(one is None for one in found):
        return None
    index = as_dates(pd.Index(found, dtype=object, name=labels.name))
    return index.take(codes, allow_fill=True, fill_value=pd.NaT) if is_dated(index) else None


def looks_dated(labels: pd.Index | pd.Series) -> bool:
    """Whether text starts with a date finer than a year, even one that could mean two days."""
    if not is_text(labels):
        return False
    first = pd.Index([next(iter(labels.dropna())).strip()])
    if re.fullmatch(rf"(?i){_DAY_OR_MONTH_FIRST}|(?:{_MONTH})[a-z]*[-' ]+\d\d", first[0]):
        return True
    return len(first[0]) > 4 and text_dates(first) is not None


def as_times(labels: TimesLike | None) -> pd.Index:
    """The times of a long frame as an index that sorts in time: dates, periods or numbers."""
    index = as_dates(labels, text=True)
    if not is_text(index):
        return index
    if (dates := text_dates(index)) is not None:
        return dates
    # Labels such as t1 and t10 count periods; six digits are a year and a part of it.
    parts = pd.Series(index.astype(str)).str.extract(r"^(\D*)(\d{1,5})$")
    if parts[1].notna().all() and parts[0].nunique() == 1:
        return pd.Index(parts[1].astype(int), name=index.name)
    where = "the index" if index.name is None else f"the column {index.name!r}"
    raise ValueError(
        f"{where} holds text such as {index.dropna()[0]!r}, which does not read as dates in just "
        "one way, so the order of the rows is unknown; convert it with pandas.to_datetime(..., "
        "format=...), or read the file with read_table"
    )


def lookalikes(names: Iterable[Hashable]) -> str | None:
    """A remark on names that differ only in case, accents, spaces or punctuation, if any do."""
    first: dict[str, str] = {}
    pairs = []
    for name in names:
        if isinstance(name, str):
            bare = _SLIPS.sub("", unicodedata.normalize("NFKD", name).casefold())
            if first.setdefault(bare, name) != name:
                pairs.append((first[bare], name))
    if not pairs:
        return None
    more = f" (and {len(pairs) - 1:,} more such pairs)" * (len(pairs) > 1)
    return (
        f"{pairs[0][0]!r} and {pairs[0][1]!r}{more} were read as different series; if they are "
        "one, spell its name in one way"
    )
