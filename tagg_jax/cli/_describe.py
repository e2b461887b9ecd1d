"""What was read, in words."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas import offsets

from ..data._frames import is_dated
from ..data._spacing import months_apart, spacing
from ..tables._frames import frequency_word

_MONTHS = {1: "monthly", 3: "quarterly", 6: "half-yearly", 12: "annual"}


def how_often(index: pd.Index) -> str:
    """The frequency of an index, such as `monthly`, `every 15min` or `irregular`."""
    if isinstance(index, pd.PeriodIndex):
        return frequency_word(index)
    if not isinstance(index, pd.DatetimeIndex):
        if index.name is None:
            return "undated"
        steps = np.diff(index)
        even = len(steps) and np.allclose(steps, steps[0])
        return f"every {steps[0]:g}" if even else "irregular"
    if months := months_apart(index.tz_localize(None)):
        return _MONTHS.get(months, f"every {months} months")
    found = spacing(index) if len(index) > 2 else None
    if found is None or not found.is_dense:
        return "irregular"
    if found.in_business_days:
        return "business days"
    step = found.offset
    if found.in_whole_months:
        return _MONTHS.get(step.n, f"every {step.n} months")
    words = {offsets.Week: "weekly", offsets.Day: "daily", offsets.Hour: "hourly"}
    return words[type(step)] if step.n == 1 and type(step) in words else f"every {step.freqstr}"


def labels(index: pd.Index, rows: Sequence[int | np.integer] | np.ndarray) -> list[str]:
    """The times of some rows. Rows without times are counted from 1."""
    if index.name is None and not is_dated(index):
        return [f"row {row + 1}" for row in rows]
    return list(spelled(index.take(np.asarray(rows))))


def spelled(index: pd.Index) -> pd.Index:
    """Times as text. pandas would write a half-year as its first quarter."""
    if isinstance(index, pd.PeriodIndex) and index.freqstr == "2Q-DEC":
        return index.astype(str).str.replace("Q1", "-S1").str.replace("Q3", "-S2")
    return index.astype(str)


def extent(frame: pd.DataFrame) -> str:
    """The frequency and span of a frame."""
    if frame.index.name is None:
        return f"{len(frame):,} undated rows"
    first, last = labels(frame.index, [0, -1])
    return f"{how_often(frame.index)} from {first} to {last}"


def described(path: str, frames: list[pd.DataFrame], what: str = "series") -> str:
    """One file, whose frames have the same columns."""
    names = list(map(str, frames[0].columns))
    shown = ", ".join(name[:30] for name in names[:3]) + ", ..." * (len(names) > 3)
    source = "standard input" if path == "-" else path
    return f"{len(names):,} {what} ({shown}) in {source}, {' and '.join(map(extent, frames))}"
