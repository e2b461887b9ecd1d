"""Means and covariances of the future and of the unseen past of a switching linear system."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics.covariance import AbstractCovariance, Chain, DenseLinks
from .._numerics.linalg import semidefinite_factor
from ._histories import branches
from ._kim import (
    BranchStates,
    Gaussian,
    Step,
    SwitchingSystem,
    final_branches,
    log_generating,
    merge,
)
from ._markov import Transitions, log_mix, pick


class SwitchingForecast(Chain):
    """The errors of a forecast, whose draws follow paths of the chain and so are not normal."""

    last: BranchStates
    regime: Int[Array, " branches"]
    steps: Step
    transitions: Transitions
    shifts: Float[Array, "size regimes joint"] | None
    mean: Float[Array, " size"]

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        keys, factors = jax.random.split(key, 3), jax.vmap(semidefinite_factor)
        spread, m = factors(self.steps.cov), self.steps.matrix.shape[-1]
        varying = self.transitions if self.transitions.ndim == 3 else None

        def times(matrices: Array, vectors: Array) -> Array:
            return (matrices * vectors[:, None]).sum(-1)

        def step(carry: tuple[Array, Array], at: tuple) -> tuple[tuple[Array, Array], Array]:
            (regime, state), (own, matrix, shift) = carry, at
            (move, shock), steps = jax.random.split(own), self.steps.shifted(shift)
            chances = (self.transitions if matrix is None else matrix)[regime]
            regime = pick(chances, jax.random.uniform(move, (n,)))
            joint = steps.offset[regime] + times(steps.matrix[regime], state)
            joint += times(spread[regime], jax.random.normal(shock, (n, m + 1)))
            return (regime, joint[:, :-1]), joint[:, -1]

        branch = pick(jnp.exp(self.last.logs), jax.random.uniform(keys[0], (n,)))
        gaps = times(factors(self.last.states.cov)[branch], jax.random.normal(keys[1], (n, m)))
        first = self.regime[branch], self.last.states.mean[branch] + gaps
        rows = jax.random.split(keys[2], self.size), varying, self.shifts
        return lax.scan(step, first, rows)[1] - self.mean[:, None]


def switching_forecast(
    system: SwitchingSystem,
    steps: Step,
    h: int,
    transitions: Transitions,
    shifts: Float[Array, "h regimes joint"] | None = None,
) -> tuple[Float[Array, " h"], SwitchingForecast]:
    """The exact mean and covariance of the signals of `h` more `steps` after the data.

    The vector `w` that holds `[state, signal, 1]` in the slot of the current regime, and zero in
    the others, is a linear autoregression. That gives the covariances between horizons.
    """
    last, regime = final_branches(system), branches(system.collapsing).regime
    regimes, size = system.collapsing.regimes, steps.offset.shape[1] + 1
    logs, shares = log_mix(last.logs[:, None], jnp.eye(regimes)[regime])
    first = jnp.exp(logs), merge(shares, jax.tree.map(lambda a: a[:, None], last.states))

    def advance(carry: tuple[Array, Gaussian], at: tuple) -> tuple[tuple, tuple[Array, ...]]:
        transition, own = transitions if at[0] is None else at[0], steps.shifted(at[1])
        pairs = carry[0][:, None] * transition
        chance = pairs.sum(0)
        shares = pairs / jnp.where(chance == 0, 1.0, chance)
        entering = merge(shares, jax.tree.map(lambda a: a[:, None], carry[1]))
        joint = jax.vmap(Gaussian.after)(entering, own)
        mean = chance @ joint.mean[:, -1]
        gap = joint.mean[:, -1:] - mean
        with_signal = chance[:, None] * jnp.hstack([joint.cov[:, -1] + joint.mean * gap, gap])
        blocks = jnp.zeros((regimes, size, size)).at[:, -1, -1].set(1.0)
        blocks = blocks.at[:, :-1, :-2].set(own.matrix).at[:, :-1, -1].set(own.offset)
        link = jnp.einsum("ij,jab->jaib", transition, blocks).reshape(regimes * size, -1)
        return (chance, joint.without_signal()), (mean, with_signal.ravel(), link)

    rows = transitions if transitions.ndim == 3 else None, shifts
    mean, right, links = lax.scan(advance, first, rows, length=h)[1]
    chain = jnp.tile(jnp.eye(size)[-2], (h, regimes)), right, DenseLinks(links), jnp.zeros((h, 0))
    paths = last, jnp.asarray(regime), steps, transitions, shifts
    return mean, SwitchingForecast(*chain, *paths, mean)


class SignalCovariance(AbstractCovariance):
    """The covariance of the signal given the data: the Hessian of its cumulant function."""

    system: SwitchingSystem
    uncertain: Bool[Array, " size"]

    @property
    def size(self) -> int:
        return self.uncertain.shape[-1]

    def gradient(self, tilts: Float[Array, " size"]) -> Float[Array, " size"]:
        """At zero, the mean of the uncertain signals."""
        return jax.grad(lambda t: log_generating(self.system, t * self.uncertain))(tilts)

    def _times(self, column: Float[Array, " size"]) -> Float[Array, " size"]:
        return jax.jvp(self.gradient, (jnp.zeros(self.size),), (column,))[1]

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        return lax.map(self._times, columns.T).T

    def diagonal(self) -> Float[Array, " size"]:
        order = jnp.argsort(~self.uncertain)

        def fill(i: Array, variances: Array) -> Array:
            at = order[i]
            return variances.at[at].set(self._times(jnp.zeros(self.size).at[at].set(1.0))[at])

        return lax.fori_loop(0, self.uncertain.sum(), fill, jnp.zeros(self.size))


def switching_signal(system: SwitchingSystem) -> tuple[Float[Array, " n"], SignalCovariance]:
    """The mean and covariance of the signal given all of `x`. Each variance costs one pass."""
    uncertain = system.active & (jnp.isnan(system.x) | (system.noise > 0))
    error = SignalCovariance(system, uncertain)
    known = jnp.where(jnp.isnan(system.x), 0.0, system.x)
    return jnp.where(uncertain, error.gradient(jnp.zeros(error.size)), known), error
