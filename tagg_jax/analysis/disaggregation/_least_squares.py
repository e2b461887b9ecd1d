"""The methods that are generalised least squares with errors of a given form."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import Either
from ..._limits import bucket
from ..._numerics.covariance import Widened
from ..._numerics.polynomials import differencing
from ..._numerics.scalar_search import Scalar
from ..._trees import array_module, join, replace, to_host
from ...data._base import pad_rows
from ...data._windowed import AbstractWindowed
from ...models._projection import Projection, projection
from ...statespace._timeline import Grid, checked_grid
from ...statespace._windows import Windows
from .._common import extend, run
from . import _gls as gls
from ._result import Disaggregation, Failure, Remark

T = TypeVar("T")

_COLUMNS = 3
"""The design is padded to at least this width, so that most calls share one program."""

NOISY_METHODS = ("fernandez", "litterman")

NOISES = (0.0, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0, 5.7, 8.0)
"""The sizes of noise, as multiples of the shocks', among which the largest allowed is sought."""

_CRITICAL_FALL = 1.92
"""The fall in the log-likelihood at which a test of one parameter rejects at 5%."""

_WIDER = 1.5
"""Bands that undetectable noise would widen by more than this factor get a remark."""


class MethodSpec(NamedTuple):
    """What distinguishes the methods."""

    differences: int = 0
    stationary: bool = False
    intercept: bool = False
    regress: bool = True
    """Whether the indicators are regressors. If not, the one indicator is followed."""
    proportional: bool = False
    diffuse: bool = False


class Solution(NamedTuple):
    """The result for one series, on a padded grid."""

    fine: Projection
    regression: gls.GLSRegression
    sigma: Scalar
    shock: Scalar
    """The standard deviation of `e`, which is `sigma` unless there is noise."""
    df: Int[Array, ""]
    failure: Int[Array, ""]


def padded_grid(data: AbstractWindowed, periods: int) -> Grid:
    """A grid of a round length, which series of similar lengths share."""
    # Short series are cheap to filter and dear to compile for, so they all share one size.
    return checked_grid(2, Grid(max(bucket(periods), 128), *data.overlap))


def gls_problem(
    data: AbstractWindowed, form: MethodSpec, periods: int, grid: Grid
) -> gls.GLSProblem:
    """One series as a problem of generalised least squares."""
    exog = np.zeros((periods, 0)) if data.exog is None else data.exog[:periods]
    offset, scale = jnp.zeros(periods), jnp.ones(periods)
    if form.regress:
        design = join([np.ones((periods, int(form.intercept))), exog], 1)
    else:
        offset = scale if data.exog is None else exog[:, 0]
        scale = offset / jnp.abs(offset).mean() if form.proportional else scale
        degrees = np.arange(form.differences * form.diffuse)
        powers = np.linspace(0, 1, periods)[:, None] ** degrees
        design = scale[:, None] * powers if len(degrees) else powers
        # A free start absorbs any multiple of the indicator, so its units need cost no digits.
        offset = 0 * offset if form.proportional and len(degrees) else offset
    count, rows = design.shape[1], max(bucket(len(data.x)), 32)
    design = join([design, np.zeros((periods, max(_COLUMNS - count, 0)))], 1)
    windows, x = data.windows(), data.response()
    # Only traced lengths can reach past the end. Infinity fails the series, where NaN would not.
    x = jnp.where((windows.stop > periods) & ~jnp.isnan(x), jnp.inf, x)
    return gls.GLSProblem(
        Windows(*(pad_rows(part, rows, 0) for part in windows)),
        pad_rows(x, rows, np.nan),
        pad_rows(offset, grid.periods, 0),
        pad_rows(scale, grid.periods, 1),
        pad_rows(design, grid.periods, 0),
        jnp.arange(design.shape[1]) < count,
        jnp.asarray(pad_rows(differencing(form.differences, 0, 1), 3, 0)),
        jnp.eye(1, 3)[0],
        jnp.asarray(form.stationary),
        jnp.zeros(()),
    )


def solve(problem: gls.GLSProblem, rho: Scalar, spare: Array, grid: Grid) -> Solution:
    """Distribute one series, which must have `spare` more observations than coefficients."""
    found, count = gls.estimate_fine(problem, rho, grid), (~jnp.isnan(problem.x)).sum()
    df, dependent = count - problem.used.sum(), gls.first_dependent(problem, grid.slots)
    sigma = jnp.where(df > 0, jnp.sqrt(found.regression.squares / jnp.maximum(df, 1)), jnp.nan)
    causes = {
        Failure.INFINITE: jnp.isinf(problem.x).any() | ~jnp.isfinite(problem.design).all(),
        Failure.ZERO_INDICATOR: ~(jnp.abs(problem.scale) > 0).all(),
        Failure.TOO_SHORT: (df < spare) | (count == 0),
        Failure.NO_MODEL: ~jnp.isfinite(problem.left + problem.right).all(),
    }
    failure = jnp.where(dependent >= 0, Failure.DEPENDENT + dependent, 0)
    for code, holds in reversed(causes.items()):
        failure = jnp.where(holds, int(code), failure)
    failure = jnp.where((failure == 0) & jnp.isnan(found.mean).any(), Failure.INFINITE, failure)
    fine = projection(found.mean, found.error.scaled(sigma))
    shock = sigma / gls.moving_average(problem, rho)[0]
    return Solution(fine, found.regression, sigma, shock, df, failure)


def trimmed(fine: Projection, periods: int) -> Projection:
    """Drop the padding of the grid, without compiling anything for this length."""
    head = (*(slice(None) for _ in fine._batch), slice(periods))

    def cut(part: T, names: tuple[str, ...]) -> T:
        return replace(part, **{name: getattr(part, name)[head] for name in names})

    error = fine._error
    if isinstance(error, Widened):
        error = replace(cut(error, ("slopes",)), base=cut(error.base, _CHAIN))
    else:
        error = cut(error, _CHAIN)
    return replace(cut(fine, _ROWS), _error=error)


_CHAIN = ("left", "right", "factor")
_ROWS = ("mean", "se", "_centre", "_loose", "_reach")


def per_series(value: Either | float, data: AbstractWindowed) -> Float[Array, "*batch"]:
    """A number as an array with the batch's leading axis."""
    shape = () if data.batch_size is None else (data.batch_size,)
    return array_module(value).broadcast_to(value, shape).astype(float)


def coefficient_names(data: AbstractWindowed, intercept: bool) -> tuple[str, ...]:
    """Labels for the columns of a regression."""
    names = data.exog_names or tuple(f"exog column {j}" for j in range(data.regressors))
    return ("intercept",) * intercept + names


def _with_error_of_rho(
    fine: Projection, problem: gls.GLSProblem, rho: Scalar, interior: Array, grid: Grid
) -> Projection:
    """Add `slope^2 / information` of an estimated `rho`, unless it lies on a bound."""
    one = jnp.ones(())

    def score(at: Scalar) -> Scalar:
        return jax.jvp(lambda r: gls.likelihood(problem, r, grid).loglik, (at,), (one,))[1]

    information = -jax.jvp(score, (rho,), (one,))[1]
    slope = jax.jvp(lambda r: gls.estimate_fine(problem, r, grid).mean, (rho,), (one,))[1]
    variance = jnp.where(interior & (information > 0), 1 / information, 0.0)
    return fine._widened(slope[:, None], variance[None, None])


def _largest_noise(
    problem: gls.GLSProblem, rho_at: Callable[[gls.GLSProblem], Array], batched: bool, grid: Grid
) -> Float[Array, "*batch"]:
    """The largest of `NOISES` whose likelihood is within `_CRITICAL_FALL` of the best of them."""
    logliks = []
    for noise in NOISES:
        noisy = problem._replace(noise=problem.noise + noise)
        logliks.append(to_host(run(gls.likelihood, batched, noisy, rho_at(noisy), grid)).loglik)
    xp = array_module(logliks)
    table = xp.stack(logliks, -1)
    return xp.where(
        table > table.max(-1, keepdims=True) - _CRITICAL_FALL, np.array(NOISES), 0.0
    ).max(-1)


def _hides_noise(plain: Solution, noisy: Solution, span: int) -> Bool[Array, "*batch"]:
    """Whether the data allow the `noisy` model too, though its bands are much wider."""
    allowed = noisy.regression.loglik > plain.regression.loglik - _CRITICAL_FALL
    narrow, wide = (one.fine.se[..., :span].sum(-1) for one in (plain, noisy))
    return allowed & (wide > _WIDER * narrow) & ~plain.regression.exact


def least_squares_method(
    data: AbstractWindowed,
    method: str,
    form: MethodSpec,
    periods: int,
    rho: Array | None,
    rho_min: float | None,
    noise: Array | float | str | None = 0.0,
    uncertain: bool = False,
) -> Disaggregation:
    """Run a method. `rho` is estimated if there is a `rho_min`, and is `None` if there is none.

    With `noise=None` there is none, and the result says whether the data rule it out.
    """
    batched, grid = data.batch_size is not None, padded_grid(data, periods)
    problem = run(gls_problem, batched, data.unlabelled().broadcast(), form, periods, grid)

    def rho_at(problem: gls.GLSProblem) -> Array:
        if rho_min is None:
            return per_series(0.0 if rho is None else rho, data)
        return to_host(run(gls.estimate_rho, batched, problem, per_series(rho_min, data), grid))

    def with_noise(size: Array | float) -> gls.GLSProblem:
        return problem._replace(noise=per_series(size, data))

    size = _largest_noise(problem, rho_at, batched, grid) if isinstance(noise, str) else noise
    problem = with_noise(0.0 if size is None else size)
    value, spare = rho_at(problem), per_series(form.regress, data)
    found = to_host(run(solve, batched, problem, value, spare, grid))
    remarks, fields, fine = 0 * found.failure, {}, found.fine
    if rho_min is not None:
        bounds = int(Remark.FLOORED) * (value <= rho_min) + int(Remark.CAPPED) * (
            value >= gls.RHO_LIMIT
        )
        remarks = array_module(found).where(found.regression.exact, int(Remark.EXACT), bounds)
        if uncertain:
            fine = to_host(
                run(_with_error_of_rho, batched, fine, problem, value, remarks == 0, grid)
            )
    if noise is None:
        noisy = to_host(run(solve, batched, with_noise(1.0), value, spare, grid))
        remarks = remarks + int(Remark.SMOOTH) * _hides_noise(found, noisy, data.span() or periods)
    names = ("the level of the indicator", "the trend of the indicator")
    if form.regress:
        names = coefficient_names(data, form.intercept)
        fields = {
            "beta": found.regression.beta[..., : len(names)],
            "beta_se": (found.sigma[..., None] * found.regression.unit_se)[..., : len(names)],
            "loglik": found.regression.loglik,
        }
    return extend(
        Disaggregation,
        trimmed(fine, periods),
        data=data,
        method=method,
        _failure=found.failure,
        _remarks=remarks,
        rho=None if rho is None and rho_min is None else value,
        sigma=found.shock,
        noise=problem.noise * found.shock if method in NOISY_METHODS else None,
        beta_names=names,
        **fields,
    )
