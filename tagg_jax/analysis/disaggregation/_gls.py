"""Temporal disaggregation by generalised least squares.

The methods of Denton, Chow and Lin, Fernandez, Litterman and Guerrero are all the model

    y = offset + design @ beta + scale * u,    left(B) u = right(B) a,    (1 - rho B) a = e,

with `u` started from zero. A diffuse start is a polynomial among the columns of `design`. With a
preliminary series as `offset`, the estimate and its covariance are (5.2) and (5.3) of Guerrero and
Pena. The smoother of `statespace/` finds them in time linear in length.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.covariance import Chain
from ..._numerics.linalg import least_squares, matvec, outer
from ..._numerics.polynomials import divide
from ..._numerics.scalar_search import Scalar, maximise
from ...statespace._arima import Companion
from ...statespace._kalman import State, kalman_filter
from ...statespace._period_steps import PeriodSystem, PeriodTimeline, period_timeline
from ...statespace._smoother import estimate_constants, kalman_smoother
from ...statespace._timeline import Grid
from ...statespace._windows import Windows

RHO_LIMIT = 0.999
"""The bound on an estimated `rho`, as in R's tempdisagg. At 1 no stationary start exists."""

_DEPENDENT = 1e-11
"""A column with less than this share of its size left by the earlier ones adds nothing."""

_EXACT = 1e-27
"""A residual sum of squares below this share of the data's is rounding error."""


class GLSProblem(NamedTuple):
    """One series and its model. The last entry of `left` is zero, which leaves room for `rho`."""

    windows: Windows
    x: Float[Array, " n"]
    offset: Float[Array, " periods"]
    scale: Float[Array, " periods"]
    design: Float[Array, "periods c"]
    used: Bool[Array, " c"]
    """The columns of `design` that count. The others are zero, and let methods share a program."""
    left: Float[Array, " m+1"]
    right: Float[Array, " m+1"]
    stationary: Bool[Array, ""]
    """Whether `a` starts from its stationary distribution, and not from zero."""
    noise: Scalar
    """The size of white noise in `u`, as a multiple of that of `e`. It needs `m = 2`."""


class GLSRegression(NamedTuple):
    """Generalised least squares on the windows."""

    beta: Float[Array, " c"]
    unit_se: Float[Array, " c"]
    """The standard errors of `beta` when `e` has unit variance."""
    squares: Scalar
    exact: Bool[Array, ""]
    """Whether the regression leaves no residual."""
    loglik: Scalar


class FineEstimate(NamedTuple):
    """The fine series, and its error covariance when `e` has unit variance."""

    mean: Float[Array, " periods"]
    error: Chain
    regression: GLSRegression


def moving_average(problem: GLSProblem, rho: Scalar | float) -> Float[Array, " 3"]:
    """The invertible MA(2) polynomial with the autocovariances of `e + noise * l(B) w`.

    Here `l` is the whole autoregressive side and `w` is white, so this is what `l(B)` leaves of
    `u` with its noise. Its values at 1 and -1 are the roots of the spectrum there.
    """
    l0, l1, l2 = problem.noise * (problem.left - rho * jnp.roll(problem.left, 1))[:3]
    high, low = jnp.hypot(1.0, l0 + l1 + l2), jnp.hypot(1.0, l0 - l1 + l2)
    even = (high + low) / 2
    first = (even + jnp.sqrt(even**2 - 4 * l0 * l2)) / 2
    return jnp.stack([first, (high - low) / 2, even - first])


def _dynamics(problem: GLSProblem, rho: Scalar | float) -> Companion:
    left, noisy = problem.left - rho * jnp.roll(problem.left, 1), moving_average(problem, rho)
    right = jnp.where(
        problem.noise > 0, jnp.pad(noisy / noisy[0], (0, len(left) - 3)), problem.right
    )
    psi = jnp.asarray(divide(right, left, len(left)))
    return Companion(-left[1:], psi[1:], tuple(range(1, len(left))))


def _filter_inputs(
    problem: GLSProblem, rho: Scalar, timeline: PeriodTimeline, ties: int
) -> tuple[PeriodSystem, State]:
    dynamics, steps = _dynamics(problem, rho), timeline.steps
    weight = steps.weight * jnp.repeat(problem.scale, ties)[:, None]
    # The value of `a` before the first period acts like a further shock of size rho a.
    response = jnp.concatenate([jnp.ones(1), dynamics.psi[:-1], jnp.zeros(weight.shape[1])])
    variance = jnp.where(problem.stationary, rho**2 / (1 - rho**2), 0.0)
    means = jnp.zeros((len(response), 1 + len(problem.used)))
    start = State(means, variance * outer(response, response))
    return PeriodSystem(dynamics=dynamics, steps=steps._replace(weight=weight)), start


def observed_columns(problem: GLSProblem, slots: int) -> Float[Array, "n 1+c"]:
    """What `offset` leaves of the observations, then the observed design; zero where missing."""
    columns = problem.windows.observe(jnp.column_stack([-problem.offset, problem.design]), slots)
    columns = columns + problem.x[:, None] * jnp.eye(1, columns.shape[1])
    return jnp.where(jnp.isnan(problem.x)[:, None], 0.0, columns)


def _lay_out(problem: GLSProblem, grid: Grid) -> tuple[PeriodTimeline, Array, Array]:
    seen = ~jnp.isnan(problem.x)
    timeline = period_timeline(problem.windows, seen, grid, 0, grid.periods)
    return timeline, timeline.spread(observed_columns(problem, grid.slots)), timeline.spread(seen)


def _unused(problem: GLSProblem) -> Float[Array, "c c"]:
    return jnp.diag(1.0 - problem.used)


def regress(problem: GLSProblem, whitened: Float[Array, "n 1+c"], log_det: Scalar) -> GLSRegression:
    """Least squares of the first column on the others, with the variance concentrated out."""
    target, design = whitened[:, 0], whitened[:, 1:]
    stacked = jnp.vstack([design, _unused(problem)])
    beta, _, root = least_squares(stacked, jnp.pad(target, (0, len(problem.used))))
    squares, count = ((target - matvec(design, beta)) ** 2).sum(), (~jnp.isnan(problem.x)).sum()
    loglik = -0.5 * (count * (1 + jnp.log(2 * jnp.pi * squares / count)) + log_det)
    exact = squares <= _EXACT * (target**2).sum()
    return GLSRegression(beta, jnp.sqrt((root**2).sum(1)), squares, exact, loglik)


def _likelihood(
    problem: GLSProblem, rho: Scalar, laid_out: tuple[PeriodTimeline, Array, Array], ties: int
) -> GLSRegression:
    timeline, columns, seen = laid_out
    _, (errors, variances) = kalman_filter(
        *_filter_inputs(problem, rho, timeline, ties), columns, seen
    )
    counts = ~jnp.isnan(problem.x)
    variances = jnp.where(counts, timeline.collect(variances), 1.0)
    whitened = timeline.collect(errors) * (counts / jnp.sqrt(variances))[:, None]
    return regress(problem, whitened, jnp.log(variances).sum())


def estimate_rho(problem: GLSProblem, floor: Scalar, grid: Grid) -> Scalar:
    """The maximum-likelihood `rho` between `floor` and `RHO_LIMIT`."""
    laid_out = _lay_out(problem, grid)

    def loglik(coordinate: Array) -> Array:
        found = _likelihood(problem, jnp.tanh(coordinate), laid_out, grid.ties)
        return jnp.where(found.exact, 0.0, found.loglik)

    low, high = jnp.arctanh(floor), jnp.arctanh(RHO_LIMIT)
    best = maximise(loglik, low, high, 4)
    return jnp.where(best <= low, floor, jnp.where(best >= high, RHO_LIMIT, jnp.tanh(best)))


def likelihood(problem: GLSProblem, rho: Scalar, grid: Grid) -> GLSRegression:
    """The regression and its likelihood at `rho`."""
    return _likelihood(problem, rho, _lay_out(problem, grid), grid.ties)


def simulate(
    problem: GLSProblem, rho: Scalar, shocks: Float[Array, " periods+1"], slots: int
) -> GLSProblem:
    """The problem with the observations of `offset + u`, where `u` has these values of `e`."""
    dynamics = _dynamics(problem, 0.0)

    def step(carry: tuple[Array, Array], e: Array) -> tuple[tuple[Array, Array], Array]:
        state, a = carry[0], rho * carry[1] + e
        return (dynamics.shift(state) + dynamics.psi[:, None] * a, a), state[0, 0] + a

    start = jnp.zeros((len(dynamics.ar), 1)), problem.stationary * shocks[0] / jnp.sqrt(1 - rho**2)
    fine = problem.offset + problem.scale * lax.scan(step, start, shocks[1:])[1]
    return problem._replace(x=problem.windows.observe(fine[:, None], slots)[:, 0] + 0 * problem.x)


def estimate_fine(problem: GLSProblem, rho: Scalar, grid: Grid) -> FineEstimate:
    """The best linear estimate of `y`. Its error counts that of `beta`."""
    timeline, columns, seen = laid_out = _lay_out(problem, grid)
    system, start = _filter_inputs(problem, rho, timeline.recording(), grid.ties)
    smoothed = kalman_smoother(system, start, columns, seen, grid.ties)
    means = smoothed.means + jnp.column_stack([problem.offset, -problem.design])
    mean, error, *_ = estimate_constants(smoothed._replace(means=means), _unused(problem))
    return FineEstimate(mean, error, _likelihood(problem, rho, laid_out, grid.ties))


def first_dependent(problem: GLSProblem, slots: int) -> Int[Array, ""]:
    """The first column that adds nothing to the earlier ones once it is observed, or -1."""
    design = observed_columns(problem, slots)[:, 1:]
    weights = jnp.where(jnp.isnan(problem.x), 0.0, problem.windows.weight_norm(1))
    size = jnp.abs(problem.design).max(0) * jnp.sqrt((weights**2).sum())
    triangle = least_squares(design, jnp.zeros(len(design)))[1]
    dependent = problem.used & (jnp.diagonal(triangle) <= _DEPENDENT * size + 1e-149)
    return jnp.where(dependent.any(), jnp.argmax(dependent), -1)


def shock_autocorrelation(problem: GLSProblem, mean: Float[Array, " periods"]) -> Scalar:
    """The lag-one autocorrelation of the `a` that `mean` implies, up to the last observation."""
    dynamics = _dynamics(problem, 0.0)

    def invert(state: Array, value: Array) -> tuple[Array, Array]:
        shock = value - state[0, 0]
        return dynamics.shift(state) + dynamics.psi[:, None] * shock, shock

    a = lax.scan(invert, jnp.zeros((len(dynamics.ar), 1)), mean - problem.offset)[1]
    squares = a @ a
    return a[1:] @ a[:-1] / jnp.where(squares > 0, squares, 1.0)
