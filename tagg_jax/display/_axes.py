"""What every plot needs: matplotlib, a pair of axes and a time axis."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from .._typing import Name, Panels
from ..data._dates import Dates

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


LEGEND_ABOVE = {"frameon": False, "loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}


def pyplot() -> ModuleType:
    """`matplotlib.pyplot`, or an error that says how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "plots need matplotlib: install it, or install tagg_jax with its 'plot' extra"
        ) from error
    return plt


def panels(rows: int = 1, ax: Panels = None, *, sharex: bool = True) -> list["Axes"]:
    """The given axes, or `rows` new ones above each other."""
    if ax is not None:
        axes = np.array(ax, object).ravel().tolist()
        if len(axes) != rows:
            raise ValueError(f"this plot needs {rows} axes; got {len(axes)}")
        return axes
    size = (9, 1.4 + 2.2 * rows)
    _, axes = pyplot().subplots(rows, figsize=size, sharex=sharex, layout="constrained")
    for one in np.ravel(axes):
        one.spines[["top", "right"]].set_visible(False)
    return list(np.ravel(axes))


def check_one_series(batched: bool) -> None:
    """Refuse to draw a batch in a plot that is made for one series."""
    if batched:
        raise ValueError("a plot shows one series: use one fit of the batch, such as fits[0]")


def literal(name: Name) -> str:
    """A name as plain text: `$` starts no formula, and `_` in front hides nothing from a legend."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def row_index(dates: Dates | None, rows: int, origin: int | None = 0) -> "pd.Index":
    """A pandas index of dates, or else of positions from `origin`."""
    import pandas as pd

    return dates.index if dates else pd.RangeIndex(origin or 0, (origin or 0) + rows)


def time_axis(index: "pd.Index") -> "pd.Index | np.ndarray":
    """An index as values that matplotlib can place. A period sits at its middle."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        return index.start_time + (index.end_time - index.start_time) / 2
    return np.asarray(index)


def series_index(names: Sequence[Name] | None, size: int) -> "pd.Index":
    """A label for each series of a batch. A name that is a tuple stays one label."""
    import pandas as pd

    return pd.Index(list(names) if names else range(size), name="series", tupleize_cols=False)


def batch_index(
    names: Sequence[Name] | None, batch: Sequence[int], *levels: "pd.Index"
) -> "pd.Index":
    """Every combination of `levels`, for each series of a result with the leading axes `batch`."""
    import pandas as pd

    every = [*(series_index(names, size) for size in batch), *levels]
    return every[0] if len(every) == 1 else pd.MultiIndex.from_product(every)
