"""A projection as a table or a plot."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._typing import Levels, Panels
from ..batch._names import BySeries, Names
from ..display._axes import batch_index, literal, panels, row_index, series_index, time_axis
from ..display._result import bounds_by_level

if TYPE_CHECKING:
    from ._projection import Projection
    from ._projection_list import ProjectionList


_MOST_DRAWN = 10
"""The colours of matplotlib's cycle. More series than this could not be told apart."""


def _by_series(names: Names, indexes: Sequence[pd.Index], columns: pd.Index | None) -> pd.Index:
    """The rows of series that each have their own index, and perhaps several variables."""
    lengths = [len(index) for index in indexes]
    # An empty index of another type would make objects of all the dates.
    first, *rest = [index for index in indexes if len(index)] or indexes[:1]
    # Numbering the names before they are repeated saves hashing each again for every row.
    parts = series_index(names, len(indexes)), first.append(rest)
    series, rows = (pd.MultiIndex.from_arrays([part]) for part in parts)
    codes, levels = [series.codes[0].repeat(lengths), rows.codes[0]], [*series.levels, *rows.levels]
    if columns is not None:
        codes = [one.repeat(len(columns)) for one in codes]
        codes, levels = [*codes, np.tile(np.arange(len(columns)), sum(lengths))], [*levels, columns]
    titles = ["series", first.name, "variable"][: len(levels)]
    return pd.MultiIndex(levels, codes, names=titles)


def _variables(p: "Projection") -> pd.Index | None:
    return pd.Index(p.columns or range(p._shape[1]), name="variable") if p._shape[1:] else None


def projection_index(p: "Projection") -> pd.Index:
    """One row per period, and per series and variable where there are several."""
    rows, variables = p._shape[0], _variables(p)
    if p._batch and p._own_dates:
        return _by_series(p.names, [row_index(own, rows) for own in p._own_dates], variables)
    index = row_index(p.dates, rows, p.origin)
    return batch_index(p.names, p._batch, index, *([] if variables is None else [variables]))


def _columns(p: "Projection", level: Levels) -> dict[str, np.ndarray]:
    bounds = bounds_by_level(functools.partial(type(p).interval, p), level)
    return {
        name: np.ravel(values) for name, values in ({"mean": p.mean, "se": p.se} | bounds).items()
    }


def projection_frame(p: "Projection", level: Levels) -> pd.DataFrame:
    """The means and standard errors, with their intervals."""
    return pd.DataFrame(_columns(p, level), index=projection_index(p))


def list_frame(series: "ProjectionList", level: Levels) -> pd.DataFrame:
    """The same for a list, without the cost of a frame for each series."""
    present = [one for one in series if one is not None]
    if len({(one.columns, one._shape[1:]) for one in present}) != 1:
        return BySeries.to_frame(series, level)
    parts = [_columns(one, level) for one in present]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    indexes = [
        pd.RangeIndex(0) if one is None else row_index(one.dates, len(one.mean), one.origin)
        for one in series
    ]
    return pd.DataFrame(
        columns, _by_series(series.names, indexes, _variables(present[0])), copy=False
    )


def plot_series(series: "Projection | ProjectionList", level: float, ax: Panels) -> Panels:
    """A line and a band for each series of a batch, on the same axes."""
    count = len(series) if isinstance(series, list) else series._batch[0]
    if count > _MOST_DRAWN:
        raise ValueError(
            f"a plot shows one series, or up to {_MOST_DRAWN}, but there are {count:,}: "
            "pick one by its name or position"
        )
    for i, name in enumerate(series.names or range(count)):
        if (one := series[i]) is not None and len(one.mean):
            ax = plot_projection(one, level, ax, literal(name))
    return ax


def plot_projection(p: "Projection", level: float, ax: Panels, label: str | None) -> Panels:
    """A line and a band for each variable."""
    if p._batch:
        return plot_series(p, level, ax)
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
        one.set_ylabel(literal(p.columns[column]) if p.columns else "log value" * bool(p.in_logs))
    axes[0].legend(frameon=False)
    return axes[0] if len(axes) == 1 else axes
