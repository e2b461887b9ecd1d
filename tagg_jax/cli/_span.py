"""`--from` and `--until`: the rows to use."""

from typing import Any

import numpy as np
import pandas as pd

from ..data._frames import is_dated
from ..data._text import half_year


def edges(index: pd.Index) -> tuple[pd.Index, pd.Index]:
    """The first and last moment of each label, on its own clock."""
    if isinstance(index, pd.PeriodIndex):
        return index.start_time, index.end_time
    plain = index.tz_localize(None) if isinstance(index, pd.DatetimeIndex) else index
    return plain, plain


def bound(text: str, flag: str, index: pd.Index) -> float | pd.Timestamp:
    if index.name is None:
        raise ValueError(f"{flag} needs a column of times; name it with --time")
    try:
        if not is_dated(index):
            return float(text)
        period: Any = half_year(text) or pd.Period(text)
        return period.start_time if flag == "--from" else period.end_time
    except (ValueError, AttributeError) as error:
        example = "a date such as 2020, 2020Q2, 2020-04 or 2020-04-30"
        raise ValueError(
            f"{flag} must be {example if is_dated(index) else 'a number'}; got {text!r}"
        ) from error


def within(frame: pd.DataFrame, start: str | None, until: str | None) -> pd.DataFrame:
    """The rows that lie wholly between these times."""
    if not start and not until:
        return frame
    (first, last), kept = edges(frame.index), np.ones(len(frame), bool)
    if start:
        kept &= first >= bound(start, "--from", frame.index)
    if until:
        kept &= last <= bound(until, "--until", frame.index)
    return frame.loc[kept]
