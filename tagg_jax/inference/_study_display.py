"""The table and the plot of a simulation study."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..estimation._summary import estimates
from ..models._projection import normal_quantile

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from ._study import Study

_BRIEF = ["truth", "mean", "bias", "rmse", "coverage", "mcse"]


def study_frame(
    study: "Study", level: float, full: bool, given: Mapping[str, float]
) -> "pd.DataFrame":
    """One row per parameter. The frame's `attrs` hold the counts of the fits' outcomes."""
    import pandas as pd

    labels, values, se, fixed = estimates(study.fits)
    if unknown := [label for label in given if label not in labels]:
        raise ValueError(f"truth names {unknown[0]!r}, but the parameters are {', '.join(labels)}")
    good, index = np.asarray(study.fits.converged), pd.Index(labels, name="parameter")
    values, se = (pd.DataFrame(array[good], columns=index) for array in (values, se))
    truth = pd.Series({**study.truth, **given}, dtype=float).reindex(index)
    errors, count = values - truth, max(len(values), 1)
    rmse = (errors**2).mean() ** 0.5
    has_intervals = truth.notna() & ~fixed & (study.fits._cov_kind is not None)
    coverage = (errors.abs() <= normal_quantile(level) * se).mean().where(has_intervals)
    columns = {
        "truth": truth,
        "mean": values.mean(),
        "bias": errors.mean(),
        "rmse": rmse,
        "coverage": coverage,
        "mcse": values.sem(),
        "sd": values.std(),
        "median_se": se.median(),
        "rmse_mcse": (errors**2).sem() / (2 * rmse.where(rmse != 0, 1.0)),
        "coverage_mcse": (coverage * (1 - coverage) / count) ** 0.5,
        "converged": len(values),
        "failed": study.failed,
    }
    frame = pd.DataFrame(columns, index=index)
    frame.attrs.update(study.counts.items())
    return frame if full else frame.filter(_BRIEF)


def plot_study(study: "Study") -> "list[Axes]":
    """A histogram of each free parameter's estimates."""
    fits = study.fits
    labels, _, _, fixed = estimates(fits)
    free = [label for label, held in zip(labels, fixed, strict=True) if not held]
    axes = fits.plot(truth=np.array([study.truth.get(label, np.nan) for label in free]))
    failed = f", {study.failed:,} failed" if study.failed else ""
    axes[0].figure.suptitle(f"{fits.model}: {len(fits):,} replications{failed}")
    return axes
