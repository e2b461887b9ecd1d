"""A bootstrap as a plot."""

from typing import TYPE_CHECKING

import numpy as np

from .._trees import flatten
from ..display._axes import check_one_series, literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._bootstrap import Bootstrap

_MOST_PANELS = 12
"""A taller figure cannot be read."""


def plot_bootstrap(result: "Bootstrap", level: float) -> "list[Axes]":
    """A histogram for each of the first free parameters."""
    fit = result.fit
    check_one_series(fit._batched)
    draws = np.asarray(flatten(result.draws, (result.reps,)))
    trees = fit.params, *result.interval(level)
    estimate, lower, upper = (flatten(tree).tolist() for tree in trees)
    shown = np.flatnonzero(np.array(fit._used) & ~np.array(fit._fixed))[:_MOST_PANELS]
    axes = panels(len(shown), None, sharex=False)
    for ax, j in zip(axes, shown, strict=True):
        margin = (upper[j] - lower[j]) / 4
        ax.hist(
            draws[:, j], 40, range=(lower[j] - margin, upper[j] + margin), color="C0", alpha=0.6
        )
        ax.axvspan(lower[j], upper[j], color="C0", alpha=0.12, lw=0, label=f"{level:.0%} interval")
        ax.axvline(estimate[j], color="C3", label="estimate")
        ax.set_ylabel(literal(fit.entries[j]))
    axes[0].legend(frameon=False)
    return axes
