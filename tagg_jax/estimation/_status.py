"""How a fit ended."""

import enum


class Status(enum.IntEnum):
    """The outcome of fitting one series. A batch holds these as an array of integers."""

    CONVERGED = 0
    """An optimum was reached."""
    OUT_OF_STEPS = 1
    """The search stopped short of an optimum; the estimate is its best point."""
    DEGENERATE = 2
    """The data cannot support the model: they are constant, empty or too short."""
    NOT_FINITE = 3
    """The data, or the likelihood at every start, were infinite or NaN."""

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")
