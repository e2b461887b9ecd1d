"""The plots of studies and experiments."""

from typing import TYPE_CHECKING

import numpy as np

from ..data._checks import check_choice
from ..display._axes import literal, pyplot
from ..estimation._summary import estimates

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from ._study import Study

_ERRORS = {"mean": "mcse", "bias": "mcse", "rmse": "rmse_mcse", "coverage": "coverage_mcse"}
"""The statistics that can be drawn, and the columns of their Monte Carlo errors."""


def plot_study(study: "Study") -> "list[Axes]":
    """A histogram of each free parameter's estimates."""
    fits = study.fits
    labels, _, _, fixed = estimates(fits)
    free = [label for label, held in zip(labels, fixed, strict=True) if not held]
    axes = fits.plot(truth=np.array([study.truth.get(label, np.nan) for label in free]))
    failed = f", {study.failed:,} failed" if study.failed else ""
    axes[0].figure.suptitle(f"{fits.model}: {len(fits):,} replications{failed}")
    return axes


def plot_experiment(
    table: "pd.DataFrame", parameter: str, statistic: str, level: float
) -> "list[Axes]":
    """A panel for each truth, with the designs along it and a line for each estimator."""
    check_choice("statistic", statistic, tuple(_ERRORS))
    truths, designs, estimators = (list(table.index.unique(i)) for i in range(3))
    cells = {
        key[:3]: row
        for key, row in zip(table.index, table.to_dict("records"), strict=True)
        if key[3] == parameter
    }
    columns = min(len(truths), 3)
    rows = -(-len(truths) // columns)
    figure = pyplot().figure(figsize=(9, 0.8 + 3 * rows), layout="constrained")
    axes: list[Axes] = []
    for i, truth in enumerate(truths):
        ax = figure.add_subplot(rows, columns, i + 1, sharey=axes[0] if axes else None)
        for estimator in estimators:
            own = [cells.get((truth, design, estimator), {}) for design in designs]
            values, errors = (
                np.array([cell.get(name, np.nan) for cell in own])
                for name in (statistic, _ERRORS[statistic])
            )
            label = literal(estimator)
            ax.errorbar(range(len(own)), values, 2 * errors, fmt="o-", lw=1, ms=3, label=label)
        if statistic in ("bias", "coverage"):
            ax.axhline(level if statistic == "coverage" else 0, color="0.4", lw=0.8, ls="--")
        ax.set_xticks(range(len(designs)), map(literal, designs), rotation=45 * (len(designs) > 3))
        ax.set_title(f"truth {literal(truth)}", loc="left")
        ax.set_xlabel("design")
        ax.spines[["top", "right"]].set_visible(False)
        axes.append(ax)
    axes[0].set_ylabel(f"{statistic} of {parameter}, ± 2 Monte Carlo errors")
    axes[0].legend(frameon=False)
    return axes
