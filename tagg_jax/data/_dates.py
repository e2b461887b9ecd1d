"""Labels that travel with data and come back on results."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from ._frames import is_dated

if TYPE_CHECKING:
    import pandas as pd

    from ._frequencies import AbstractFrequency


class Dates:
    """A pandas index made hashable, so that a module can hold it in a static field.

    `covers` is the frequency of the periods that the labels stand for, where they cannot say so
    themselves: pandas has no periods in a zone, or on a business calendar.
    """

    def __init__(self, index: "pd.Index", covers: "AbstractFrequency | None" = None) -> None:
        self.index, self.covers = index, covers

    def __hash__(self) -> int:
        return hash(len(self.index))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Dates)
            and self.index.dtype == other.index.dtype
            and self.index.equals(other.index)
            and self.covers == other.covers
        )

    def __repr__(self) -> str:
        return f"Dates({self.index[0]} to {self.index[-1]})" if len(self.index) else "Dates()"

    @property
    def is_numbered(self) -> bool:
        """Whether these are the times `ds` of a long frame, given as consecutive whole numbers."""
        counts = self.index.name == "ds" and self.index.dtype.kind in "iu" and len(self.index) > 0
        return counts and bool(np.all(np.diff(self.index) == 1))

    def span(self, start: int, stop: int) -> "Dates | None":
        """Labels for positions `[start, stop)`, or `None` if they cannot be continued so far."""
        import pandas as pd

        from ._frequencies import period_index
        from ._spacing import spacing

        index = self.index
        if (start, stop) == (0, len(index)):
            return self
        if start >= 0 and stop <= len(index):
            return Dates(index[start:stop], self.covers)
        if self.is_numbered:
            first = int(np.asarray(index)[0])
            return Dates(pd.RangeIndex(first + start, first + stop, name=index.name))
        if isinstance(index, pd.RangeIndex):
            first = index.start + start * index.step
            return Dates(pd.RangeIndex(first, first + (stop - start) * index.step, index.step))
        if not is_dated(index) or not len(index):
            return None
        if self.covers is not None:
            numbers, step, label = self.covers.number(index), 1, self.covers.labels
        elif isinstance(index, pd.PeriodIndex):
            numbers, step = index.asi8, index.freq.n
            label = functools.partial(period_index, freq=index.freq)
        elif (len(index) > 2 or index.freq is not None) and (found := spacing(index)):
            return None if found.skips else Dates(found.continued(start, stop))
        else:
            return None  # Two stamps are always evenly spaced, which shows no frequency.
        if np.any(np.diff(numbers) != step):
            return None
        labels = label(numbers[0] + step * np.arange(start, stop))
        return Dates(labels.rename(index.name), self.covers)


def span_of(dates: Dates | None, start: int, stop: int) -> Dates | None:
    """`dates.span`, for data that may have no dates."""
    return dates.span(start, stop) if dates else None


def date_note(dates: Dates | None, at: int) -> str:
    """The date of a position in brackets, for a message; empty without one."""
    found = span_of(dates, at, at + 1)
    return f" ({found.index[0]})" if found else ""
