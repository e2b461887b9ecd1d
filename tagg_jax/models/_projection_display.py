"""A projection as a table or a plot."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._typing import Panels
from ..display._axes import literal, panels, row_index, series_index, time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._projection import Projection


def projection_index(p: "Projection") -> pd.Index:
    """One row per period, and per series and variable where there are several."""
    levels = [series_index(p.names, size) for size in p._batch]
    levels.append(row_index(p.dates, p._shape[0], p.origin))
    levels += [pd.Index(p.columns or range(size), name="variable") for size in p._shape[1:]]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels)


def projection_frame(p: "Projection", level: float) -> pd.DataFrame:
    """The means and standard errors, with their intervals."""
    index = projection_index(p)
    columns = zip(("mean", "se", "lower", "upper"), (p.mean, p.se, *p.interval(level)), strict=True)
    return pd.DataFrame({name: np.ravel(values) for name, values in columns}, index=index)


def plot_projection(
    p: "Projection", level: float, ax: Panels, label: str | None
) -> "Axes | list[Axes]":
    """A line and a band for each variable."""
    if p._batch:
        raise ValueError("a plot shows one series: project one fit of the batch, such as fits[0]")
    rows = p._shape[0]
    at = time_axis(row_index(p.dates, rows, p.origin))
    mean, lower, upper = (np.reshape(a, (rows, -1)) for a in (p.mean, *p.interval(level)))
    axes = panels(mean.shape[1], ax)
    for column, one in enumerate(axes):
        marker = "." if rows < 3 or np.isnan(mean[:, column]).any() else None
        (line,) = one.plot(at, mean[:, column], lw=1.2, marker=marker, label=label or "estimate")
        band = None if label else f"{level:.0%} band"
        shade = {"color": line.get_color(), "alpha": 0.25, "lw": 0, "label": band}
        one.fill_between(at, lower[:, column], upper[:, column], **shade)
        if rows == 1:
            one.vlines(at, lower[:, column], upper[:, column], color=line.get_color(), alpha=0.4)
        one.set_ylabel(literal(p.columns[column]) if p.columns else "log value" * p.in_logs)
    axes[0].legend(frameon=False)
    return axes[0] if len(axes) == 1 else axes
