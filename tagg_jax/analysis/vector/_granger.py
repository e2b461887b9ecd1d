"""The Wald test that some variables do not Granger-cause others on the fine clock."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._numerics.linalg import solve_positive
from ..._trees import flatten, to_host
from ..._typing import Executor, Name, PathLike
from ...batch._scheduler import scheduled
from ...data._checks import find_variables
from ...estimation._fit import Fit
from ...estimation._portmanteau import ChiSquaredTest, chi_squared_test
from ...models._objective import Params
from ...models.var._model import VAR
from .._common import check_fit, data_of_one, run


def _wald(
    tested: tuple[int, ...], params: Params, se: Params, cov: Array, sound: Array
) -> tuple[Array, Array]:
    at = np.array(tested)
    scale = flatten(se)[at]
    z, correlation = flatten(params)[at] / scale, cov[np.ix_(at, at)] / scale / scale[:, None]
    statistic = z @ solve_positive(correlation, z[:, None])[:, 0]
    test = chi_squared_test(
        jnp.where(sound & jnp.isfinite(scale).all(), statistic, jnp.nan), len(at)
    )
    return test.statistic, test.pvalue


@scheduled
def granger_test(
    fit: Fit,
    cause: Name | Sequence[Name],
    effect: Name | Sequence[Name] = None,
    *,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> ChiSquaredTest:
    """Test that no lag of `cause` enters the equation of `effect` in a `VAR` on the fine clock.

    The statistic is `b' inv(V) b`, for those free entries `b` of `ar` and their covariance `V`.
    It is NaN where the fit did not converge or the windows leave one of them unidentified.

    Args:
        cause: A variable, by name or position, or a list of them.
        effect: The same; by default all the others.
        executor, checkpoint, progress: As in `fit_many`.
    """
    check_fit(fit, "granger_test")
    if not isinstance(fit.model, VAR):
        raise TypeError(f"granger_test needs a fit of VAR; got one of {fit.model}")
    if fit._cov_kind is None:
        raise ValueError("granger_test needs standard errors, but the fit has cov=None")
    n = data_of_one(fit).dim
    names = data_of_one(fit).variables or tuple(range(n))
    causes = find_variables(cause, names)
    others = [i for i in range(n) if i not in causes]
    effects = others if effect is None else find_variables(effect, names)
    if not effects or set(effects) & set(causes):
        raise ValueError("cause and effect must be different variables")
    entries = np.arange(fit.model.p * n * n).reshape(-1, n, n)[:, effects][:, :, causes].ravel()
    if not (tested := tuple(int(i) for i in entries if not fit._fixed[i])):
        raise ValueError("every coefficient of cause in the equation of effect is fixed")
    statistic, pvalue = to_host(
        run(_wald, fit._batched, tested, fit.params, fit.se, fit.cov, fit.converged)
    )
    return fit._named(ChiSquaredTest(statistic, len(tested), pvalue))
