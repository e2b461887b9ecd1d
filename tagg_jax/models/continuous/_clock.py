"""The estimated clock of a continuous-time model."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
from jaxtyping import Array, ArrayLike, Float

from ..._typing import Axes
from ...batch._names import Names
from ...data._dates import Dates
from ...display._result import NamesItsSeries, Result

if TYPE_CHECKING:
    import pandas as pd


class Clock(eqx.Module, Result, NamesItsSeries):
    """Operational time against calendar time.

    Attributes:
        t: The calendar time at which each interval ends.
        s: The operational time there, counted from the start of the first interval.
        speed: Operational per calendar time within each interval; it averages 1.
    """

    t: Float[Array, "*batch T"]
    s: Float[Array, "*batch T"]
    speed: Float[Array, "*batch T"]
    dates: Dates | None = eqx.field(static=True, default=None)
    names: Names = eqx.field(static=True, default=None)

    def to_frame(self) -> "pd.DataFrame":
        """A frame of `t`, `s` and `speed`."""
        from ._display import clock_frame

        return clock_frame(self)

    def plot(self, *, ax: Axes = None, shade: ArrayLike | None = None) -> Any:
        """Draw the speed, shading the intervals where `shade` is true, and return the axes.

        Args:
            shade: A flag for each interval, `(T,)`, such as a recession; by default none.
        """
        from ._display import plot_clock

        return plot_clock(self, ax, shade)
