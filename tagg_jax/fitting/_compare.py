"""The likelihood-ratio test of nested fits."""

import jax.numpy as jnp
import numpy as np

from .._trees import is_traced
from .._warnings import FitWarning, warn
from ._batches import Ragged
from ._fit import Fit
from ._portmanteau import ChiSquaredTest, chi_squared_test

_SLACK = 1e-4
"""Convergence error that two equal optima may show."""


def _same_values(a: object, b: object) -> bool:
    if isinstance(a, Ragged) and isinstance(b, Ragged):
        return all(map(_same_values, a.series, b.series))
    first, second = (np.ravel(getattr(data, "values", np.nan)) for data in (a, b))
    return np.array_equal(np.sort(first[~np.isnan(first)]), np.sort(second[~np.isnan(second)]))


def lr_test(small: Fit, large: Fit) -> ChiSquaredTest:
    """Test a restricted fit against one that nests it, on the same data; batches row by row.

    The statistic is `2 (large.loglik - small.loglik)`. Its chi-squared distribution does not hold
    if the restriction lies on a boundary or leaves parameters unidentified. The p-value is NaN
    where a fit did not converge, or where the larger model fits worse.
    """
    if not isinstance(small, Fit) or not isinstance(large, Fit):
        raise TypeError("small and large must be results of fit or fit_many")
    if large.df <= small.df:
        raise ValueError(
            f"large must have more free parameters than small; they have {large.df} and {small.df}"
        )
    if np.shape(small.loglik) != np.shape(large.loglik):
        raise ValueError("small and large must hold the same number of series")
    statistic = 2 * (large.loglik - small.loglik)
    comparable, nested = small.nobs == large.nobs, ~(statistic < -_SLACK)
    if not is_traced(small, large):
        if not _same_values(small.data, large.data):
            raise ValueError("small and large were fitted to different data")
        if not np.all(comparable):
            raise ValueError(
                "small and large count different observations (nobs), as when their differencing "
                "or presample differs, so their likelihoods cannot be compared"
            )
        if not np.all(nested):
            warn(
                "the larger model fits worse: it does not nest the smaller, or it stopped at a "
                "local optimum; refit it with init= or more starts",
                FitWarning,
            )
    test = chi_squared_test(
        jnp.where(nested, jnp.maximum(statistic, 0), statistic), large.df - small.df
    )
    valid = comparable & nested & small.converged & large.converged
    return test._replace(pvalue=jnp.where(valid, test.pvalue, jnp.nan))
