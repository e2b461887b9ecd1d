"""From a position or a date to periods of the fine grid."""

import numbers
from typing import Any

import numpy as np

from ..data._checks import check_integer
from ..data._dates import Dates


def is_position(label: Any) -> bool:
    """Whether a label is a number, and so not a date."""
    return isinstance(label, numbers.Number) or getattr(label, "shape", None) == ()


def calendar(name: str, dates: Dates | None) -> tuple[Any, int]:
    """The frequency of a dated grid, and the number of its first period."""
    from ..data._periods import as_periods, frequency, is_dated

    dated = dates is not None and is_dated(dates.index)
    own = as_periods(dates.index, None, None) if dates and dated else None
    if own is None or own.freq.n != 1 or np.any(np.diff(own.asi8) != 1):
        raise ValueError(f"{name} is a date, but the data have no regular dates; give a position")
    return frequency(own.freqstr), int(own.asi8[0])


def span_of_date(name: str, label: Any, dates: Dates | None) -> tuple[int, int]:
    """The fine periods of a date such as `"2010"` or `"2010Q3"`, which may lie beyond the data."""
    import pandas as pd

    fine, first = calendar(f"{name}={label!r}", dates)
    try:
        # On a grid of fiscal quarters or years, such a label means one of those.
        own = isinstance(label, str) and fine.name[0] == ("Q" if "Q" in label else "Y")
        period: Any = pd.Period(label, fine.name) if own else label
        period = pd.Period(period) if isinstance(period, str) else period
        whole = isinstance(period, pd.Period)
        ends = [period.start_time, period.end_time] if whole else [pd.Timestamp(period)] * 2
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a position or a date; got {label!r}") from error
    start, last = fine.number(pd.DatetimeIndex(ends))
    if start != last:
        start, stop = (edge[0] for edge in fine.nest(pd.PeriodIndex([period])))
        last = stop - 1
    return int(start) - first, int(last) + 1 - first


def locate(name: str, label: Any, dates: Dates | None, periods: int) -> int:
    """A position below `periods`, or the first period of a date."""
    if is_position(label) and not isinstance(label, np.datetime64):
        at = check_integer(name, label)
    else:
        at = span_of_date(name, label, dates)[0]
    if not 0 <= at < periods:
        known = f" ({dates.index[0]} to {dates.index[-1]})" if dates else ""
        raise ValueError(f"{name}={label!r} lies outside the data's fine periods{known}")
    return at
