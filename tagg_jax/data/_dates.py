"""Labels that travel with data and come back on results."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


class Dates:
    """A pandas index made hashable, so that a module can hold it in a static field."""

    def __init__(self, index: "pd.Index") -> None:
        self.index = index

    def __hash__(self) -> int:
        return hash(len(self.index))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Dates)
            and self.index.dtype == other.index.dtype
            and self.index.equals(other.index)
        )

    def __repr__(self) -> str:
        return f"Dates({self.index[0]} to {self.index[-1]})" if len(self.index) else "Dates()"

    def span(self, start: int, stop: int) -> "Dates | None":
        """Labels for positions `[start, stop)`, or `None` if they cannot be continued so far."""
        import pandas as pd

        index: Any = self.index
        if start >= 0 and stop <= len(index):
            return Dates(index[start:stop])
        if isinstance(index, pd.RangeIndex):
            first = index.start + start * index.step
            return Dates(pd.RangeIndex(first, first + (stop - start) * index.step, index.step))
        step = getattr(index, "freq", None)
        if step is None or not len(index):
            return None
        if isinstance(index, pd.PeriodIndex):
            if np.any(np.diff(index.asi8) != step.n):
                return None
            return Dates(pd.period_range(index[0] + start, periods=stop - start, name=index.name))
        first = index[0] + start * step
        return Dates(pd.date_range(first, periods=stop - start, freq=step, name=index.name))


def span_of(dates: Dates | None, start: int, stop: int) -> Dates | None:
    """`dates.span`, for data that may have no dates."""
    return dates.span(start, stop) if dates else None


def date_note(dates: Dates | None, at: int) -> str:
    """The date of a position in brackets, for a message; empty without one."""
    found = span_of(dates, at, at + 1)
    return f" ({found.index[0]})" if found else ""
