"""Restricted forecasts and balanced accounts, drawn or tabulated."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._typing import Panels
from ...display._axes import row_index
from ...models._projection_display import plot_projection

if TYPE_CHECKING:
    from ._balance import Balanced
    from ._restrict import Restricted


def plot_restricted(result: "Restricted", level: float, ax: Panels, label: str | None) -> Panels:
    """Both forecasts with their bands. With a `label`, the restricted one alone."""
    if label is not None:
        return plot_projection(result, level, ax, label)
    axes = plot_projection(result.unrestricted, level, ax, "model alone")
    plot_projection(
        result, level, axes, f"{result.change} change" if result.change else "restricted"
    )
    title = "compatibility: chi-squared {:.3g} on {} df, p = {:.2g}".format(*result.plain)
    np.array(axes, object).flat[0].set_title(title, loc="left")
    return axes


def wide_frame(result: "Balanced") -> pd.DataFrame:
    """A row for each period and a column for each series."""
    index, columns = row_index(result.dates, len(result.mean)), result.columns
    return pd.DataFrame(np.asarray(result.mean), index, columns and pd.Index(columns))
