"""The sampling distribution of an estimator, and its table."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..estimation._fit import Fit
from ..estimation._summary import estimates
from ..models._projection import normal_quantile

if TYPE_CHECKING:
    import pandas as pd

BRIEF = ["truth", "mean", "bias", "rmse", "coverage", "mcse"]


class SamplingDistribution(NamedTuple):
    """What an estimator gave in each replication."""

    labels: list[str]
    values: Float[np.ndarray, "reps entries"]
    se: Float[np.ndarray, "reps entries"]
    has_se: Bool[np.ndarray, " entries"]
    """False for an entry that is fixed, and for an estimator without standard errors."""
    converged: Bool[np.ndarray, " reps"]
    truth: dict[str, float]

    @classmethod
    def of(cls, fits: Fit, truth: dict[str, float]) -> "SamplingDistribution":
        """The distribution of a batch of fits."""
        labels, values, se, fixed = estimates(fits)
        has_se = ~fixed & (fits._cov_kind is not None)
        return cls(labels, values, se, has_se, np.asarray(fits.converged), truth)

    def table(self, level: float, given: Mapping[str, float]) -> "pd.DataFrame":
        """Every statistic of each entry over the converged replications, with `given` truths."""
        import pandas as pd

        index = pd.Index(self.labels, name="parameter")
        values, se = (
            pd.DataFrame(a[self.converged], columns=index) for a in (self.values, self.se)
        )
        truth = pd.Series({**self.truth, **given}, dtype=float).reindex(index)
        errors, count = values - truth, max(len(values), 1)
        rmse = (errors**2).mean() ** 0.5
        coverage = (errors.abs() <= normal_quantile(level) * se).mean()
        coverage = coverage.where(truth.notna() & self.has_se)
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
            "failed": int(np.sum(~self.converged)),
        }
        return pd.DataFrame(columns, index=index)


def check_labels(option: str, given: Iterable[str], labels: list[str]) -> None:
    """Refuse a name that no estimate has."""
    if unknown := [label for label in given if label not in labels]:
        raise ValueError(
            f"{option} names {unknown[0]!r}, but the parameters are {', '.join(labels)}"
        )
