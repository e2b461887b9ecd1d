"""The plot of window lengths and their intensity."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..._typing import Axes
from ...display._axes import LEGEND_ABOVE, panels


def plot_intensity(k: Int[Array, " n"], intensity: Float[Array, " n"], ax: Axes) -> Any:
    """Window lengths against their expected values."""
    (axes,) = panels(1, ax)
    axes.plot(np.where(np.isnan(intensity), np.nan, k), ".", color="0.5", ms=4, label="k")
    axes.plot(intensity, lw=1.2, label="intensity")
    axes.set(xlabel="window", ylabel="fine periods")
    axes.legend(ncols=2, **LEGEND_ABOVE)
    return axes
