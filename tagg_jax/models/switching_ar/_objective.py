"""The likelihood of a switching autoregression as it is optimised, with its starts."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import host_array
from ..._numerics.linalg import add_up, solve_positive
from ..._trees import choose, take
from ...filters.hamilton import hamilton_filter, scaled_filter, scaled_smoother
from .._objective import (
    AbstractObjective,
    AbstractUnits,
    Defect,
    Mask,
    Review,
    defect_of,
    first_defect,
)

SIGMA_FLOOR = 1e-4
"""The least `sigma`, as a fraction of the residual standard deviation of a single regime."""

_FIRST_STEPS = 4
"""EM steps that rank the first guesses when few starts are wanted."""

NOTES = (
    "a regime's variance collapsed onto a few values, where the likelihood is unbounded; try "
    "more starts, fewer regimes or switching_variance=False",
    "a regime is nearly empty: it explains fewer values than it has parameters",
    "two regimes coincide: the data support fewer, or an outlier or a run of equal values "
    "collapsed a variance in every other solution (switching_variance=False prevents that)",
)


class SwitchingParams(eqx.Module):
    """The parameters of `MarkovSwitchingAR`. What does not switch is repeated for each regime."""

    intercept: Float[Array, " regimes"]
    ar: Float[Array, "regimes p"]
    sigma: Float[Array, " regimes"]
    transition: Float[Array, "regimes regimes"]


class Switches(NamedTuple):
    """Which parameters differ between regimes."""

    intercept: bool
    ar: bool
    sigma: bool


class LaggedRegression(NamedTuple):
    """Each value beside its lags. Rows that lack one of them are not usable, and hold zeros."""

    y: Float[Array, " n"]
    lags: list[Float[Array, " n"]]
    usable: Bool[Array, " n"]

    def errors(self, params: SwitchingParams) -> list[Float[Array, " n"]]:
        """The prediction errors of each regime."""
        return [
            add_up([self.y - c, *(-a * lag for a, lag in zip(ar, self.lags, strict=True))])
            for c, ar in zip(params.intercept, params.ar, strict=True)
        ]

    def log_densities(self, params: SwitchingParams) -> list[Float[Array, " n"]]:
        """The log density under each regime, and zero where a row is not usable."""
        constants = -jnp.log(params.sigma) - np.log(2 * np.pi) / 2
        parts = zip(self.errors(params), constants, -0.5 / params.sigma**2, strict=True)
        return [jnp.where(self.usable, a + b * error * error, 0.0) for error, a, b in parts]

    def forward(self, params: SwitchingParams) -> Any:
        """The Hamilton filter."""
        densities = jnp.where(self.usable, jnp.stack(self.log_densities(params)), jnp.nan)
        result = hamilton_filter(densities.T, params.transition)
        # The filter reads NaN as missing, which an invalid parameter or value must not pass for.
        broken = self.usable & jnp.isnan(densities).any(0)
        return result._replace(terms=jnp.where(broken, jnp.nan, result.terms))

    def products(self) -> Float[Array, "n size size"]:
        """The outer products of the rows `[1, lags, y]`."""
        rows = jnp.stack([self.usable.astype(float), *self.lags, self.y], 1)
        return rows[:, :, None] * rows[:, None, :]


def regression(x: Float[Array, " n"], p: int) -> LaggedRegression:
    """Line a series up with its first `p` lags."""
    columns = [jnp.pad(x, (lag, 0), constant_values=jnp.nan)[: len(x)] for lag in range(p + 1)]
    usable = ~jnp.isnan(jnp.stack(columns)).any(0)
    y, *lags = (jnp.where(usable, column, 0.0) for column in columns)
    return LaggedRegression(y, lags, usable)


def _solve(gram: Array, target: Array) -> Array:
    ridge = jnp.diag(1e-13 * jnp.diagonal(gram) + 1e-30)
    return solve_positive(gram + ridge, target[:, None])[:, 0]


class SwitchingUnits(AbstractUnits):
    """The series less `centre`, over `scale`."""

    centre: Float[Array, ""]
    scale: Float[Array, ""]
    offset: Float[Array, ""]

    def outward(self, params: SwitchingParams) -> SwitchingParams:
        intercept = self.scale * params.intercept + self.centre * (1 - params.ar.sum(-1))
        return SwitchingParams(intercept, params.ar, self.scale * params.sigma, params.transition)

    def inward(self, params: SwitchingParams) -> SwitchingParams:
        intercept = (params.intercept - self.centre * (1 - params.ar.sum(-1))) / self.scale
        return SwitchingParams(intercept, params.ar, params.sigma / self.scale, params.transition)


class SwitchingObjective(AbstractObjective):
    """The Hamilton filter on a standardised series, started from a few EM steps."""

    rows: LaggedRegression
    units: SwitchingUnits
    pooled: SwitchingParams
    """Every regime at the least-squares fit of a single one."""
    fixed: SwitchingParams
    """NaN where free."""
    problem: Int[Array, ""]
    switches: Switches = eqx.field(static=True)
    free_chain: bool = eqx.field(static=True)

    forward_directions: ClassVar[int] = 4

    def filter(self, params: SwitchingParams) -> Float[Array, " n"]:
        if not self.free_chain:
            return self.rows.forward(params).terms
        terms = scaled_filter(self.rows.log_densities(params), params.transition)[0]
        return jnp.where(self.rows.usable, terms, 0.0)

    def nobs(self) -> Int[Array, ""]:
        return self.rows.usable.sum()

    def defect(self) -> Int[Array, ""]:
        return self.problem

    def _expect(self, params: SwitchingParams) -> tuple[Array, Array, Array]:
        """The log-likelihood, the weight of each row in each regime, and the moves."""
        terms, ratios, predicted = scaled_filter(self.rows.log_densities(params), params.transition)
        weights, moves = scaled_smoother(ratios, predicted, params.transition, self.rows.usable)
        return jnp.where(self.rows.usable, terms, 0.0).sum(), weights * self.rows.usable, moves

    def _maximise(self, weights: Array, moves: Array, sigma: Array) -> SwitchingParams:
        """Weighted least squares, with a trace of the pooled fit to keep every regime alive."""
        products = self.rows.products()
        moments = jnp.einsum("sn,nij->sij", weights + 1e-3 / self.nobs(), products)
        switches = np.array([self.switches.intercept] + [self.switches.ar] * len(self.rows.lags))
        if switches.all():
            beta = jax.vmap(_solve)(moments[:, :-1, :-1], moments[:, :-1, -1])
        else:
            slots = np.arange(len(switches)) * len(sigma) + np.outer(range(len(sigma)), switches)
            slots = np.unique(slots, return_inverse=True)[1].reshape(slots.shape)
            pick, scaled = np.eye(slots.max() + 1)[slots], moments / sigma[:, None, None] ** 2
            gram = jnp.einsum("sia,sij,sjb->ab", pick, scaled[:, :-1, :-1], pick)
            beta = _solve(gram, jnp.einsum("sia,si->a", pick, scaled[:, :-1, -1]))[slots]
        error = jnp.column_stack([-beta, jnp.ones(len(beta))])
        squares = (error[:, :, None] * moments * error[:, None, :]).sum((1, 2))
        counts = moments[:, 0, 0]
        if not self.switches.sigma:
            squares, counts = jnp.full_like(squares, squares.sum()), counts.sum()
        sigma = jnp.sqrt(jnp.maximum(squares / counts, (100 * SIGMA_FLOOR) ** 2))
        transition = (moves + 0.01) / (moves + 0.01).sum(1, keepdims=True)
        return self._held(SwitchingParams(beta[:, 0], beta[:, 1:], sigma, transition))

    def _held(self, params: SwitchingParams) -> SwitchingParams:
        held = jax.tree.map(lambda f, p: jnp.where(jnp.isnan(f), p, f), self.fixed, params)
        rows = held.transition + 1e-12
        return eqx.tree_at(lambda p: p.transition, held, rows / rows.sum(1, keepdims=True))

    def _guess(self, shift: Array, pull: Array, spread: Array, stay: Array) -> SwitchingParams:
        """Regimes around the pooled fit, apart in intercept, persistence and variance."""
        pooled, on, size = self.pooled, self.switches, len(shift)
        first = np.arange(pooled.ar.shape[1]) == 0
        ar = pooled.ar + on.ar * pull[:, None] * first
        sigma = pooled.sigma * jnp.exp(on.sigma * spread)
        transition = stay * jnp.eye(size) + (1 - stay) / size
        return SwitchingParams(pooled.intercept + on.intercept * shift, ar, sigma, transition)

    def _random(self, key: Array) -> SwitchingParams:
        """A random guess, or regimes fitted to random stretches of time."""
        size, keys = len(self.pooled.sigma), jax.random.split(key, 3)
        normal, uniform = jax.random.normal(keys[0], (3, size)), jax.random.uniform(keys[1], (3,))
        guess = self._guess(0.7 * normal[0], 0.25 * normal[1], 0.5 * normal[2], 1 - uniform[0] ** 2)
        cuts, labels = jax.random.uniform(keys[2], (2, 3 * size))
        time = jnp.cumsum(self.rows.usable) / self.nobs()
        stretch = (time[:, None] > cuts[1:] / (0.3 + 0.7 * uniform[1])).sum(1)
        member = jnp.argsort(labels)[stretch] % size == jnp.arange(size)[:, None]
        moves = 20 * jnp.eye(size) + 1 / size
        fitted = self._maximise((0.02 + member) * self.rows.usable, moves, self.pooled.sigma)
        return choose(uniform[2] < 0.5, guess, fitted)

    def _climb(self, params: SwitchingParams, steps: int) -> tuple[Array, SwitchingParams]:
        """EM steps, and a score for where they lead."""

        def step(_: Array, carry: tuple[Array, SwitchingParams]) -> tuple[Array, SwitchingParams]:
            loglik, weights, moves = self._expect(carry[1])
            better = self._maximise(weights, moves, carry[1].sigma)
            score = loglik - 1e6 * self._collapsed(better.sigma, weights.sum(1), 200)
            return jnp.where(jnp.isnan(score), -jnp.inf, score), better

        return lax.fori_loop(0, steps, step, (jnp.zeros(()), self._held(params)))

    def starts(self, key: Array, count: int) -> SwitchingParams:
        size = len(self.pooled.sigma)
        if size == 1:
            return take(self.pooled, None)
        # Intercept, persistence and variance rise, fall or stay level across the regimes.
        plans = np.array([[0.7, 0, 0, 0.8], [0, 0, 0.5, 0.8], [0, 0.3, 0, 0.8], [0.7, 0, 0.2, 0.1]])
        ramps = plans[:, :3, None] * np.linspace(-1, 1, size)
        guesses = jax.vmap(self._guess)(*map(host_array, (*ramps.swapaxes(0, 1), plans[:, 3])))
        groups, tries, steps = len(plans), 1, _FIRST_STEPS
        if count > len(plans) + 1:
            groups, tries, steps = count - 1, 3, 20
            more = jax.vmap(self._random)(jax.random.split(key, groups * tries - len(plans)))
            guesses = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), guesses, more)
        scores, found = jax.vmap(lambda one: self._climb(one, steps))(guesses)
        # The best of each group, so that the starts do not all share one basin.
        best = scores.reshape(tries, groups).argmax(0) * groups + np.arange(groups)
        found = take(found, best[jnp.argsort(-scores[best])])
        # The pooled fit is a stationary point that cannot collapse: the answer of last resort.
        found = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), found, self.pooled)
        return take(found, slice(count))

    def _collapsed(self, sigma: Array, counts: Array, floors: float = 10) -> Bool[Array, ""]:
        """Whether a variance is near its floor, or far below the rest on a handful of values."""
        own, free = len(self.rows.lags) + 2, jnp.isnan(self.fixed.sigma)
        ratio = sigma / jnp.exp((counts * jnp.log(sigma)).sum() / counts.sum())
        few = counts < jnp.minimum(8 * own, counts.sum() / (2 * len(sigma)))
        spurious = (few & (ratio < 0.25)) | ((counts < 2 * own) & (ratio < 0.5))
        return (free & ((sigma < floors * SIGMA_FLOOR) | spurious)).any()

    def admissible(self, params: SwitchingParams) -> Bool[Array, ""]:
        return ~self._collapsed(params.sigma, self._expect(params)[1].sum(1))

    def canonical(self, params: SwitchingParams) -> SwitchingParams:
        natural = self.units.outward(params)
        by = natural.intercept if self.switches.intercept else natural.ar.sum(1)
        order = jnp.argsort(params.sigma if self.switches.sigma else by)
        ordered = take(params, order)
        return eqx.tree_at(lambda p: p.transition, ordered, ordered.transition[:, order])

    def review(self, params: SwitchingParams, loglik: Array, others: Array) -> Review:
        counts = self._expect(params)[1].sum(1)
        collapsed = self._collapsed(params.sigma, counts)
        on, p = self.switches, len(self.rows.lags)
        empty = (counts < max(on.intercept + on.ar * p + on.sigma, 1) - 0.5).any()
        each = jnp.column_stack([params.intercept, params.ar, jnp.log(params.sigma)])
        gaps = jnp.abs(each[:, None] - each).max(2) + jnp.eye(len(each))
        same = (gaps < 1e-3).any()
        return Review(empty | same, collapsed | empty | same, collapsed + 2 * empty + 4 * same)


def switching_objective(
    x: Float[Array, " n"], fixed: SwitchingParams, mask: Mask, switches: Switches
) -> SwitchingObjective:
    """Standardise a series, and fit one regime to it."""
    (size, p), known = fixed.ar.shape, lax.stop_gradient(x)
    mean = jnp.nanmean(known)
    spread = jnp.nanmax(jnp.abs(known - mean))
    rows = regression((known - mean) / spread, p)
    moments, count = rows.products().sum(0), rows.usable.sum()
    beta = _solve(moments[:-1, :-1], moments[:-1, -1])
    one = SwitchingParams(beta[:1], beta[None, 1:], jnp.ones(1), jnp.ones((1, 1)))
    residual = jnp.sqrt(jnp.where(rows.usable, rows.errors(one)[0] ** 2, 0.0).sum() / count)
    scale = spread * residual
    # Moving the origin moves each intercept by its own AR sum, so it must be free to move.
    centred = not mask.intercept.any() and (switches.intercept or not switches.ar or p == 0)
    units = SwitchingUnits(mean * centred, scale, -count * jnp.log(scale))
    intercept = beta[0] / residual + (mean - units.centre) / scale * (1 - beta[1:].sum())
    pooled = SwitchingParams(
        jnp.full(size, intercept),
        jnp.tile(beta[1:], (size, 1)),
        jnp.ones(size),
        0.5 * jnp.eye(size) + 0.5 / size,
    )
    given = units.inward(jax.tree.map(lambda m, f: jnp.where(m, f, 0.0), mask, fixed))
    given = jax.tree.map(lambda m, f: jnp.where(m, f, jnp.nan), mask, given)
    seen = defect_of(x)
    problem = first_defect(
        (seen > 0, seen), (count <= p + 1, Defect.TOO_SHORT), (residual < 1e-10, Defect.CONSTANT)
    )
    rows = regression((x - units.centre) / scale, p)
    return SwitchingObjective(
        rows=rows,
        units=units,
        pooled=pooled,
        fixed=given,
        problem=problem,
        switches=switches,
        free_chain=not mask.transition.any(),
    )
