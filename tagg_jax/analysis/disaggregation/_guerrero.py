"""Guerrero's method: a preliminary series, corrected by errors that share its ARIMA model."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._numerics.linalg import matvec
from ..._numerics.polynomials import differencing, multiply, pad_to
from ..._trees import (
    array_module,
    flatten,
    replace,
    take,
    to_host,
    unflatten,
    when_known,
)
from ...data._aggregated import Aggregated
from ...data._windowed import AbstractWindowed
from ...estimation._delta import check_covariance
from ...estimation._fit import Fit
from ...estimation._portmanteau import chi_squared_test
from ...inference._null import (
    Replicas,
    null_draws,
    refitted,
    rows_of,
    simulated_pvalue,
)
from ...models._projection import Projection
from ...models.arima._structure import ARIMAParams, coefficients
from ...models.linear._base import AbstractLinearModel
from ...statespace._arima import Orders
from ...statespace._timeline import Grid
from .._common import arima_part, extend, run
from . import _gls as gls
from ._least_squares import (
    MethodSpec,
    Solution,
    coefficient_names,
    gls_problem,
    padded_grid,
    per_series,
    solve,
    trimmed,
)
from ._model_based import fitted, for_each_series
from ._result import Disaggregation, Failure, Remark


def _preliminary(problem: gls.GLSProblem, slots: int) -> tuple[gls.GLSProblem, Array, Array, Array]:
    """Follow the ordinary least-squares fit of the indicators, if they are regressors."""
    found = gls.regress(problem, gls.observed_columns(problem, slots), jnp.zeros(()))
    offset = problem.offset + matvec(problem.design, found.beta)
    follow = problem._replace(offset=offset, design=0 * problem.design, used=problem.used & False)
    return follow, found.beta, gls.first_dependent(problem, slots), problem.used.sum()


def _with_model(problem: gls.GLSProblem, orders: Orders, params: ARIMAParams) -> gls.GLSProblem:
    left, right = orders.polynomials(coefficients(params))
    left = multiply(left, jnp.asarray(differencing(orders.d, orders.D, orders.s)))
    left, right = (jnp.asarray(pad_to(p, max(orders.size, 1) + 2)) for p in (left, right))
    return problem._replace(left=left, right=right, stationary=jnp.ones((), bool))


def _with_error_of_model(
    fine: Projection,
    problem: gls.GLSProblem,
    orders: Orders,
    params: ARIMAParams,
    cov: Array,
    rho: Array,
    grid: Grid,
) -> Projection:
    def mean(flat: Array) -> Array:
        return gls.estimate_fine(
            _with_model(problem, orders, unflatten(params, flat)), rho, grid
        ).mean

    return fine._widened(jax.jacfwd(mean)(flatten(params)), cov)


def _null_squares(
    problem: gls.GLSProblem,
    plain: gls.GLSProblem,
    orders: Orders,
    params: ARIMAParams,
    rho: Array,
    shocks: Array,
    grid: Grid,
) -> Array:
    """The numerator of the test, by the model at `params`, on discrepancies drawn by `problem`."""
    drawn = plain._replace(x=gls.simulate(problem, rho, shocks, grid.slots).x)
    return gls.likelihood(
        _with_model(_preliminary(drawn, grid.slots)[0], orders, params), rho, grid
    ).squares


def _null_statistics(
    fit: Any,
    batched: bool,
    inputs: tuple[gls.GLSProblem, gls.GLSProblem, Array, Array],
    known: bool,
    grid: Grid,
    null: tuple[int, int],
) -> Float[np.ndarray, "*batch reps"]:
    """Simulate the preliminary series and its discrepancies, refit the model and test again.

    `inputs` has the problem with and without its model, `rho`, and the discrepancies' scale.
    """
    inputs = jax.device_get(inputs if batched else take(inputs, None))

    def statistic(drawn: Replicas) -> np.ndarray:
        problem, plain, rho, scale = take(inputs, drawn.series)
        params = refitted(drawn.truth, drawn.truth.data).params
        shocks = scale[:, None] * drawn.normal(grid.periods + 1)
        squares = run(
            _null_squares, True, problem, plain, fit.model._orders, params, rho, shocks, grid
        )
        return np.asarray(squares) / (scale if known else params.sigma) ** 2

    return null_draws(fit, statistic, *null)[..., 0]


@when_known
def _refuse_dependent(column: Int[Array, ""], names: Sequence[str]) -> None:
    if column >= 0:
        raise ValueError(
            f"{names[int(column)]} adds nothing to earlier columns once it is aggregated"
        )


def guerrero_method(
    data: AbstractWindowed,
    model: AbstractLinearModel | Fit,
    periods: int,
    form: MethodSpec,
    rho: Array | None,
    sigma: Array | None,
    uncertain: bool,
    null: tuple[int, int],
) -> Disaggregation:
    """Correct a preliminary series by errors that share its ARIMA model (Guerrero, 1990)."""
    batched, grid = data.batch_size is not None, padded_grid(data, periods)
    plain = run(gls_problem, batched, data.unlabelled().broadcast(), form, periods, grid)
    problem, beta, dependent, columns = to_host(run(_preliminary, batched, plain, grid.slots))
    xp, names = array_module(problem), coefficient_names(data, form.intercept) * form.regress
    usable = (dependent < 0)[..., None] & xp.isfinite(problem.offset)
    preliminary = xp.where(usable, problem.offset, np.nan)[..., :periods]
    if not batched:
        _refuse_dependent(dependent, names)
    fit = arima_part(fitted(model, Aggregated(preliminary), "the preliminary series"), "guerrero")
    each: Any = for_each_series(fit, data)
    problem = run(_with_model, batched, problem, each.model._orders, each.params)
    spare = per_series(columns + 1, data)

    def step(rho: Array) -> Solution:
        return to_host(run(solve, batched, problem, per_series(rho, data), spare, grid))

    assumed = per_series(0.0 if rho is None else rho, data)
    first = step(assumed)
    fine = first.fine
    final = assumed
    if rho is None:
        # Smoothing itself makes the shocks look autocorrelated. That hardly harms the estimate,
        # but it would shrink the standard errors severalfold, so these stay the first step's.
        final = to_host(run(gls.shock_autocorrelation, batched, problem, fine.mean))
        mean = step(final).fine.mean
        fine = replace(fine, mean=mean, _centre=mean)
    if uncertain:
        check_covariance(fit)
        estimates = each.model._orders, each.params, each.cov, per_series(final, data)
        wide = to_host(run(_with_error_of_model, batched, fine, problem, *estimates, grid))
        fine = replace(fine, se=wide.se, _error=wide._error)
    scale = per_series(each.params.sigma if sigma is None else sigma, data)
    test = to_host(chi_squared_test(first.regression.squares / scale**2, first.df - columns))
    if null[0]:
        if batched and not fit._batched:
            each = rows_of(fit, np.zeros(len(scale), int))
        inputs = problem, plain, assumed, scale
        draws = _null_statistics(each, batched, inputs, sigma is not None, grid, null)
        test = test._replace(pvalue=simulated_pvalue(test.statistic, draws))
    return extend(
        Disaggregation,
        trimmed(fine, periods),
        data=data,
        method="guerrero",
        _failure=xp.where(dependent >= 0, Failure.DEPENDENT + dependent, first.failure),
        _remarks=0 * first.failure + int(Remark.DOUBTFUL) * ((fit.df > 0) & (not null[0])),
        rho=per_series(final, data),
        beta=beta[..., : len(names)] if form.regress else None,
        beta_names=names,
        sigma=first.sigma,
        loglik=first.regression.loglik,
        test=test,
        fit=fit,
    )
