"""A mixture forecast as a table or a plot."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._typing import Panels
from ...display._axes import LEGEND_ABOVE, batch_index, check_one_series, panels

if TYPE_CHECKING:
    from ._mixture import Mixture


def mixture_frame(m: "Mixture") -> pd.DataFrame:
    """One row for each window length (and series)."""
    *batch, size = m.weights.shape
    index = batch_index(m.names, batch, pd.RangeIndex(size, name="k"))
    columns = {"probability": m.weights, "mean": m.means, "se": m.ses}
    return pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index=index)


def plot_mixture(m: "Mixture", ax: Panels) -> list[Any]:
    """The probability of each window length, above the density of the value."""
    check_one_series(m.weights.ndim > 1)
    axes, weights = panels(2, ax, sharex=False), np.asarray(m.weights)
    shown = np.flatnonzero(weights > 1e-3 * weights.max())
    axes[0].bar(shown, weights[shown])
    axes[0].set(xlabel="next k", ylabel="probability")
    axes[0].locator_params(axis="x", integer=True)
    grid = np.linspace(*m.interval(0.999), 400)
    axes[1].fill_between(grid, m.pdf(grid), alpha=0.4, lw=0, label="density, k > 0")
    if weights[0] > 0:
        axes[1].axvline(float(m.means[0]), color="C1", label=f"k = 0: probability {weights[0]:.2g}")
    axes[1].axvline(float(m.mean), color="0.2", ls="--", lw=1, label="mean")
    axes[1].set(xlabel="next value", ylabel="density", ylim=(0, None))
    axes[1].legend(ncols=3, **LEGEND_ABOVE)
    return axes
