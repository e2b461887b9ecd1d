"""Regime probabilities as a table or a plot."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ..._typing import Axes, Panels
from ...data._checks import check_choice
from ...data._dates import span_of
from ...display._axes import (
    LEGEND_ABOVE,
    batch_index,
    check_one_series,
    panels,
    row_index,
    time_axis,
)

if TYPE_CHECKING:
    from ._base import RegimeProbabilities


def probability_frame(p: "RegimeProbabilities", which: str) -> pd.DataFrame:
    """One column per regime, and one row per date (and series)."""
    check_choice("which", which, ("predicted", "filtered", "smoothed"))
    values = np.asarray(getattr(p, which))
    *batch, rows, regimes = values.shape
    index = row_index(span_of(p.dates, 0, rows), rows)
    index = batch_index(p.names, batch, index)
    return pd.DataFrame(values.reshape(-1, regimes), index=index, columns=pd.Index(p.labels))


def plot_probabilities(p: "RegimeProbabilities", which: str, ax: Axes) -> Any:
    """Stacked areas, one for each regime."""
    check_one_series(p.smoothed.ndim > 2)
    frame, (axes,) = probability_frame(p, which), panels(1, ax)
    colours = [f"C{s}" for s in range(len(p.labels))]
    style = {"labels": p.labels, "colors": colours, "step": "mid", "alpha": 0.8, "lw": 0}
    axes.stackplot(time_axis(frame.index), frame.to_numpy().T, **style)
    axes.set(ylim=(0, 1), ylabel=f"{which} probability")
    axes.margins(x=0)
    axes.legend(ncols=min(len(p.labels), 6), **LEGEND_ABOVE)
    return axes


def plot_regimes(x: Float[Array, " n"], p: "RegimeProbabilities", ax: Panels) -> list[Any]:
    """The series, coloured by its most probable regime, above the probabilities."""
    axes, frame = panels(2, ax), probability_frame(p, "smoothed")
    at, likeliest = time_axis(frame.index), frame.to_numpy().argmax(1)
    axes[0].plot(at, x, color="0.6", lw=0.8)
    axes[0].scatter(at, x, c=[f"C{s}" for s in likeliest], s=9, zorder=2)
    axes[0].set_ylabel("value, by likeliest regime")
    axes[0].margins(x=0)
    plot_probabilities(p, "smoothed", axes[1])
    return axes
