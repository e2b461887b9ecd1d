"""Starts for a switching autoregression: guesses, improved by a few EM steps."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._arrays import host_array
from ..._numerics.linalg import solve_positive
from ..._trees import choose, replace, take
from ...filters.hamilton import scaled_filter, scaled_smoother
from ._params import SIGMA_FLOOR, Switches, SwitchingParams, with_level
from ._regression import LaggedRegression, regression

_FIRST_STEPS = 4
"""EM steps that rank the first guesses when few starts are wanted."""


def solve_normal(gram: Float[Array, "m m"], target: Float[Array, " m"]) -> Float[Array, " m"]:
    """Solve normal equations. The ridge gives a column of zeros the coefficient 0."""
    ridge = jnp.diag(1e-13 * jnp.diagonal(gram) + 1e-30)
    return solve_positive(gram + ridge, target[:, None])[:, 0]


def from_slopes(
    slopes: Float[Array, "regimes columns"], p: int, sigma: Array, transition: Array
) -> SwitchingParams:
    """The intercept form, from each regime's coefficients on `[1, lags, regressors]`."""
    beta = slopes[:, p + 1 :] if slopes.shape[1] > p + 1 else None
    return SwitchingParams(slopes[:, 0], slopes[:, 1 : p + 1], sigma, transition, beta=beta)


class Starter(eqx.Module):
    """The intercept form with a constant chain, whose M step is least squares.

    The mean form starts from the regimes that this finds, and drivers from having no effect.
    """

    x: Float[Array, " n"]
    rows: LaggedRegression
    pooled: SwitchingParams
    """Every regime at the least-squares fit of a single one."""
    fixed: SwitchingParams
    """NaN where free."""
    switches: Switches = eqx.field(static=True)

    def expect(self, params: SwitchingParams) -> tuple[Array, Array, Array]:
        """The log-likelihood, the weight of each row in each regime, and the moves."""
        terms, ratios, predicted = scaled_filter(self.rows.log_densities(params), params.transition)
        weights, moves = scaled_smoother(ratios, predicted, params.transition, self.rows.usable)
        return jnp.where(self.rows.usable, terms, 0.0).sum(), weights * self.rows.usable, moves

    def _maximise(self, weights: Array, moves: Array, sigma: Array) -> SwitchingParams:
        """Weighted least squares, with a trace of the pooled fit to keep every regime alive."""
        products, on, p = self.rows.products(), self.switches, len(self.rows.lags)
        moments = jnp.einsum("sn,nij->sij", weights + 1e-3 / self.rows.usable.sum(), products)
        switches = np.array([on.level, *[on.ar] * p, *on.beta])
        if switches.all():
            beta = jax.vmap(solve_normal)(moments[:, :-1, :-1], moments[:, :-1, -1])
        else:
            slots = np.arange(len(switches)) * len(sigma) + np.outer(range(len(sigma)), switches)
            slots = np.unique(slots, return_inverse=True)[1].reshape(slots.shape)
            pick, scaled = np.eye(slots.max() + 1)[slots], moments / sigma[:, None, None] ** 2
            gram = jnp.einsum("sia,sij,sjb->ab", pick, scaled[:, :-1, :-1], pick)
            beta = solve_normal(gram, jnp.einsum("sia,si->a", pick, scaled[:, :-1, -1]))[slots]
        error = jnp.column_stack([-beta, jnp.ones(len(beta))])
        squares = (error[:, :, None] * moments * error[:, None, :]).sum((1, 2))
        counts = moments[:, 0, 0]
        if not on.sigma:
            squares, counts = jnp.full_like(squares, squares.sum()), counts.sum()
        sigma = jnp.sqrt(jnp.maximum(squares / counts, (100 * SIGMA_FLOOR) ** 2))
        transition = (moves + 0.01) / (moves + 0.01).sum(1, keepdims=True)
        return self._held(from_slopes(beta, p, sigma, transition))

    def _held(self, params: SwitchingParams) -> SwitchingParams:
        held = jax.tree.map(lambda f, p: jnp.where(jnp.isnan(f), p, f), self.fixed, params)
        rows = held.transition + 1e-12
        return replace(held, transition=rows / rows.sum(1, keepdims=True))

    def _guess(self, shift: Array, pull: Array, spread: Array, stay: Array) -> SwitchingParams:
        """Regimes around the pooled fit, apart in intercept, slopes and variance."""
        pooled, on, size = self.pooled, self.switches, len(shift)
        first = np.arange(pooled.ar.shape[1]) == 0
        ar = pooled.ar + on.ar * pull[:, None] * first
        beta = None if pooled.beta is None else pooled.beta + 2 * pull[:, None] * np.array(on.beta)
        sigma = pooled.sigma * jnp.exp(on.sigma * spread)
        intercept = pooled.intercept + on.level * shift
        transition = stay * jnp.eye(size) + (1 - stay) / size
        return SwitchingParams(intercept, ar, sigma, transition, beta=beta)

    def _random(self, key: Array) -> SwitchingParams:
        """A random guess, or regimes fitted to random stretches of time."""
        size, keys = len(self.pooled.sigma), jax.random.split(key, 3)
        normal, uniform = jax.random.normal(keys[0], (3, size)), jax.random.uniform(keys[1], (3,))
        guess = self._guess(0.7 * normal[0], 0.25 * normal[1], 0.5 * normal[2], 1 - uniform[0] ** 2)
        cuts, labels = jax.random.uniform(keys[2], (2, 3 * size))
        time = jnp.cumsum(self.rows.usable) / self.rows.usable.sum()
        stretch = (time[:, None] > cuts[1:] / (0.3 + 0.7 * uniform[1])).sum(1)
        member = jnp.argsort(labels)[stretch] % size == jnp.arange(size)[:, None]
        moves = 20 * jnp.eye(size) + 1 / size
        fitted = self._maximise((0.02 + member) * self.rows.usable, moves, self.pooled.sigma)
        return choose(uniform[2] < 0.5, guess, fitted)

    def collapsed(self, sigma: Array, counts: Array, floors: float = 10) -> Bool[Array, ""]:
        """Whether a variance is near its floor, or far below the rest on a handful of values."""
        own, free = len(self.rows.lags) + len(self.switches.beta) + 2, jnp.isnan(self.fixed.sigma)
        ratio = sigma / jnp.exp((counts * jnp.log(sigma)).sum() / counts.sum())
        few = counts < jnp.minimum(8 * own, counts.sum() / (2 * len(sigma)))
        spurious = (few & (ratio < 0.25)) | ((counts < 2 * own) & (ratio < 0.5))
        return (free & ((sigma < floors * SIGMA_FLOOR) | spurious)).any()

    def _score(self, loglik: Array, sigma: Array, weights: Array) -> Array:
        score = loglik - 1e6 * self.collapsed(sigma, weights.sum(1), 200)
        return jnp.where(jnp.isnan(score), -jnp.inf, score)

    def _climb(self, params: SwitchingParams, steps: int) -> tuple[Array, SwitchingParams]:
        """EM steps, and a score for where they lead."""

        def step(_: Array, carry: tuple[Array, SwitchingParams]) -> tuple[Array, SwitchingParams]:
            loglik, weights, moves = self.expect(carry[1])
            better = self._maximise(weights, moves, carry[1].sigma)
            return self._score(loglik, better.sigma, weights), better

        return lax.fori_loop(0, steps, step, (jnp.zeros(()), self._held(params)))

    def _guesses(self, key: Array, count: int) -> tuple[SwitchingParams, int, int]:
        """Guesses, the number of groups that they fall into in turn, and the EM steps for each."""
        # Intercept, persistence and variance rise, fall or stay level across the regimes.
        plans = np.array([[0.7, 0, 0, 0.8], [0, 0, 0.5, 0.8], [0, 0.3, 0, 0.8], [0.7, 0, 0.2, 0.1]])
        ramps = plans[:, :3, None] * np.linspace(-1, 1, len(self.pooled.sigma))
        guesses = jax.vmap(self._guess)(*map(host_array, (*ramps.swapaxes(0, 1), plans[:, 3])))
        if count <= len(plans) + 1:
            return guesses, len(plans), _FIRST_STEPS
        more = jax.vmap(self._random)(jax.random.split(key, 3 * (count - 1) - len(plans)))
        return _joined(guesses, more), count - 1, 20

    def starts(self, key: Array, count: int) -> SwitchingParams:
        """Up to `count` starts for the intercept form, the most promising first."""
        if len(self.pooled.sigma) == 1:
            return take(self.pooled, None)
        guesses, groups, steps = self._guesses(key, count)
        scores, found = jax.vmap(lambda one: self._climb(one, steps))(guesses)
        return _best(found, scores, groups, self.pooled, count)

    def _with_lags(self, kept: Array | float) -> "Starter":
        """Itself if `kept` is 1. If it is 0, the lags are zero and so explain nothing."""
        return replace(self, rows=self.rows._replace(lags=[kept * lag for lag in self.rows.lags]))

    def _in_mean_form(self, params: SwitchingParams, weights: Array) -> SwitchingParams:
        """Each regime's mean given its `weights`, and the autoregression of what that leaves."""
        levels = self._with_lags(0.0)._maximise(weights, params.transition, params.sigma)
        effects = self.rows.exog.effects(levels)
        means = levels.intercept + (0.0 if effects is None else effects)
        shares = jnp.where(self.rows.usable, weights, 1 / len(weights))
        rest = replace(
            self,
            rows=regression(self.x - (shares.T * means).sum(1), len(self.rows.lags)),
            fixed=replace(self.fixed, beta=None),
            switches=self.switches._replace(level=False, beta=()),
        )._maximise(weights, params.transition, params.sigma)
        found = replace(rest, beta=levels.beta, transition=params.transition)
        return with_level(found, levels.intercept, mean=True)

    def mean_starts(
        self, key: Array, count: int, loglik: Callable[[SwitchingParams], Array]
    ) -> SwitchingParams:
        """Up to `count` starts for the mean form, ranked by its `loglik`.

        With lags the intercept form takes a jump of the mean for an outlier, and without them it
        takes persistence for a regime. So each guess climbs both ways.
        """
        size = len(self.pooled.sigma)
        pooled = self._in_mean_form(self.pooled, jnp.tile(self.rows.usable / size, (size, 1)))
        if size == 1:
            return take(pooled, None)
        guesses, groups, steps = self._guesses(key, count)
        centre, spread = jnp.nanmean(self.x), jnp.nanstd(self.x)

        def climb(guess: SwitchingParams, kept: Array) -> tuple[Array, SwitchingParams]:
            level = centre + spread * (guess.intercept - self.pooled.intercept)
            wide = replace(guess, intercept=level, sigma=spread * guess.sigma)
            own = self._with_lags(kept)
            found = own._climb(choose(kept > 0, guess, wide), steps)[1]
            found = self._in_mean_form(found, weights := own.expect(found)[1])
            return self._score(loglik(found), found.sigma, weights), found

        kept = np.repeat([0.0, 1.0], len(guesses.sigma))
        scores, found = jax.vmap(climb)(_joined(guesses, guesses), host_array(kept))
        return _best(found, scores, groups, pooled, count)


def _joined(first: SwitchingParams, second: SwitchingParams) -> SwitchingParams:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), first, second)


def _best(
    found: SwitchingParams, scores: Array, groups: int, pooled: SwitchingParams, count: int
) -> SwitchingParams:
    """The best of each group, so that the starts do not all share one basin."""
    best = scores.reshape(-1, groups).argmax(0) * groups + np.arange(groups)
    found = take(found, best[jnp.argsort(-scores[best])])
    # The pooled fit is a stationary point that cannot collapse: the answer of last resort.
    return take(_joined(found, take(pooled, None)), slice(count))
