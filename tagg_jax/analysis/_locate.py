"""From a position or a date to periods of the fine grid."""

import numbers
from typing import TYPE_CHECKING

import numpy as np

from .._typing import Position
from ..data._checks import check_integer
from ..data._dates import Dates

if TYPE_CHECKING:
    from ..data._frequencies import AbstractFrequency


def is_position(label: Position) -> bool:
    """Whether a label is a number, and so not a date."""
    return isinstance(label, numbers.Number) or (
        getattr(label, "shape", None) == () and not isinstance(label, np.datetime64)
    )


def calendar(name: str, dates: Dates | None) -> tuple["AbstractFrequency", int]:
    """The frequency of a dated grid, and the number of its first period."""
    from ..data._periods import grid_periods

    if (own := grid_periods(dates)) is None:
        raise ValueError(f"{name} is a date, but the data have no regular dates; give a position")
    return own.frequency, int(own.numbers[0])


def span_of_date(name: str, label: Position, dates: Dates | None) -> tuple[int, int]:
    """The fine periods of a date such as `"2010"` or `"2010Q3"`, which may lie beyond the data."""
    import pandas as pd

    from ..data._periods import as_periods

    fine, first = calendar(f"{name}={label!r}", dates)
    try:
        # On a grid of fiscal quarters or years, such a label means one of those.
        own = isinstance(label, str) and fine.name[0] == ("Q" if "Q" in label else "Y")
        period = pd.Period(label, fine.name) if own else label
        period = pd.Period(period) if isinstance(period, str) else period
        whole = isinstance(period, pd.Period)
        ends = [period.start_time, period.end_time] if whole else [pd.Timestamp(period)] * 2
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a position or a date; got {label!r}") from error
    start, last = fine.number(pd.DatetimeIndex(ends))
    if start != last and (covered := as_periods(pd.PeriodIndex([period]))):
        start, stop = (edge[0] for edge in covered.cut(fine))
        last = stop - 1
    return int(start) - first, int(last) + 1 - first


def locate(name: str, label: Position, dates: Dates | None, periods: int) -> int:
    """A position below `periods`, or the first period of a date."""
    at = check_integer(name, label) if is_position(label) else span_of_date(name, label, dates)[0]
    if not 0 <= at < periods:
        known = f" ({dates.index[0]} to {dates.index[-1]})" if dates else ""
        raise ValueError(f"{name}={label!r} lies outside the data's fine periods{known}")
    return at
