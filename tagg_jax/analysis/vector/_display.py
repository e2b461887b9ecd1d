"""Impulse responses or variance shares as a table or a grid of plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._typing import Levels, Name
from ...data._checks import find_variables
from ...display._axes import batch_index, literal, pyplot
from ...display._result import bounds_by_level

if TYPE_CHECKING:
    from ._impulse import AbstractByShock

_PANELS = 144
"""Twelve variables by twelve shocks. More panels are slow to draw and too small to read."""


def response_frame(found: "AbstractByShock", level: Levels) -> pd.DataFrame:
    """One row for each series of a batch, shock, variable and lag."""
    *batch, lags, _, _ = found._values.shape
    what, axis, first = found._labels
    axes = {"shock": found.shocks, "variable": found.variables, axis: range(first, first + lags)}
    levels = (pd.Index(labels, name=name, tupleize_cols=False) for name, labels in axes.items())
    numbers = {what: found._values, "se": found.se} | bounds_by_level(found.interval, level)
    columns = {name: np.swapaxes(values, -1, -3).ravel() for name, values in numbers.items()}
    return pd.DataFrame(columns, batch_index(found.names, batch, *levels))


def plot_responses(
    found: "AbstractByShock",
    level: float,
    variables: Name | Sequence[Name],
    shocks: Name | Sequence[Name],
) -> np.ndarray:
    """A row of panels for each variable, and a column for each shock."""
    if found._values.ndim > 3:
        raise ValueError("a plot shows one series: take one fit of the batch, such as fits[0]")
    rows, columns = (
        range(len(names)) if given is None else find_variables(given, names)
        for given, names in ((variables, found.variables), (shocks, found.shocks))
    )
    if len(rows) * len(columns) > _PANELS:
        raise ValueError(f"a plot has at most {_PANELS} panels; choose variables= or shocks=")
    size = (1 + 2.8 * len(columns), 0.8 + 1.8 * len(rows))
    shared = {"sharex": True, "sharey": "row", "squeeze": False, "layout": "constrained"}
    _, grid = pyplot().subplots(len(rows), len(columns), figsize=size, **shared)
    (lower, upper), lags = found.interval(level), found._labels[2] + np.arange(len(found._values))
    word = "after" if found._labels[0] == "response" else "share of"
    for (row, column), ax in np.ndenumerate(grid):
        own = np.s_[:, rows[row], columns[column]]
        ax.axhline(0, color="0.4", lw=0.8)
        ax.plot(lags, found._values[own], lw=1.2)
        ax.fill_between(lags, lower[own], upper[own], alpha=0.25, lw=0)
        ax.spines[["top", "right"]].set_visible(False)
        ax.set(xlabel="fine periods", ylabel=literal(found.variables[rows[row]]))
        ax.set_title("" if row else f"{word} {literal(found.shocks[columns[column]])}", loc="left")
        ax.label_outer()
    return grid
