"""Probabilities of a Markov chain, carried as logarithms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.linalg import fold
from ._histories import Collapsing, branches

NEVER = -1e200
"""Stands for log 0, whose infinity would turn gradients into NaN."""

Transition = Float[Array, "regimes regimes"]

Transitions = Float[Array, "*periods regimes regimes"]
"""One matrix, or that of the move into each period."""


def first_of(transitions: Transitions) -> Transition:
    """The matrix from whose stationary law the chain starts."""
    return transitions if transitions.ndim == 2 else transitions[0]


def following(transitions: Transitions) -> Float[Array, "n regimes regimes"] | None:
    """The matrix of the move out of each period, if they vary. The last one is never used."""
    return None if transitions.ndim == 2 else jnp.roll(transitions, -1, 0)


def log_of(probability: Array) -> Array:
    """The logarithm, with `NEVER` at zero."""
    zero = probability == 0
    return jnp.where(zero, NEVER, jnp.log(jnp.where(zero, 1.0, probability)))


def log_mix(logs: Float[Array, "n ..."], weights: Float[Array, "n ..."]) -> tuple[Array, Array]:
    """`log(sum(weights * exp(logs)))` over the first axis, and each term's share of the sum.

    The weights stay out of the logarithm so that one at zero keeps its derivative.
    """
    top = fold(jnp.maximum, lax.stop_gradient(logs + log_of(weights)))
    # Only a term with little or no weight can lie above `top`. The caps keep `exp` finite there,
    # and lower at a weight of zero, whose derivative that `exp` is.
    parts = weights * jnp.exp(jnp.minimum(logs - top, jnp.where(weights == 0, 100.0, 700.0)))
    mass = fold(jnp.add, parts)
    return jnp.maximum(top + log_of(mass), NEVER), parts / jnp.where(mass == 0, 1.0, mass)


def normalise(logs: Float[Array, " n"]) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    """The log of the sum of some weights, and their logs once they add up to one."""
    top = fold(jnp.maximum, lax.stop_gradient(logs))
    rest = jnp.log(fold(jnp.add, jnp.exp(logs - top)))
    return top + rest, logs - top - rest


def stationary_distribution(transition: Transition) -> Float[Array, " regimes"]:
    """The long-run share of each regime.

    Regimes are censored one at a time (Grassmann, Taksar and Heyman), which takes no differences
    and so stays accurate for a chain that hardly ever moves.
    """
    # A trickle between all regimes makes the chain irreducible; what it feeds is removed below.
    rates, inflows = transition + 1e-40, []
    for last in range(len(transition) - 1, 0, -1):
        inflows.append(rates[:last, last] / fold(jnp.add, rates[last, :last]))
        rates = rates[:last, :last] + inflows[-1][:, None] * rates[last, :last]
    weights = jnp.ones(1)
    for inflow in reversed(inflows):
        weights = jnp.append(weights, fold(jnp.add, weights * inflow))
    shares = weights / fold(jnp.add, weights)
    return shares - lax.stop_gradient(jnp.where(shares < 1e-25, shares, 0.0))


def pick(chances: Float[Array, "... options"], uniform: Float[Array, "..."]) -> Int[Array, "..."]:
    """The option on which a uniform draw falls, and never one that has no chance."""
    below = jnp.cumsum(chances, -1)
    return (uniform[..., None] * below[..., -1:] >= below[..., :-1]).sum(-1)


class SmoothedChain(eqx.Module):
    """The law of the regimes given all the data: a Markov chain of histories that runs backwards.

    `origins[t, :, b]` are the shares of the edges that enter the history `b` of `branches`.
    """

    filtered: Float[Array, "*batch n states"]
    origins: Float[Array, "*batch n fan states"]
    collapsing: Collapsing = eqx.field(static=True)

    def by_regime(self, chances: Float[Array, "n states"]) -> Float[Array, "n regimes"]:
        """Probabilities of the histories, added up by their latest regime."""
        if self.collapsing.depth == 1:
            return chances
        return chances @ np.eye(self.collapsing.regimes)[branches(self.collapsing).regime]

    @property
    def _sources(self) -> Int[np.ndarray, "fan states"]:
        return branches(self.collapsing).edges // self.collapsing.regimes

    def smoothed(self) -> Float[Array, "n regimes"]:
        """The probability of each regime at each date."""
        return self.by_regime(trace_back(self.filtered[-1], self.origins, self._sources))

    def draw(self, key: Array, count: int) -> Int[Array, "count n"]:
        """Paths of regimes by backward sampling (Chib, 1996); -1 where the filter gave NaN."""
        sources, regime = map(jnp.asarray, (self._sources, branches(self.collapsing).regime))

        def step(state: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
            shares, uniform = at
            return sources[pick(shares.T[state], uniform), state], regime[state]

        uniform = jax.random.uniform(key, (len(self.filtered) + 1, count))
        last = pick(self.filtered[-1], uniform[-1])
        paths = lax.scan(step, last, (self.origins, uniform[:-1]), reverse=True)[1]
        return jnp.where(jnp.isnan(self.filtered[-1]).any(), -1, paths.T)


def trace_back(
    last: Float[Array, " states"],
    origins: Float[Array, "n fan states"],
    sources: Int[np.ndarray, "fan states"],
) -> Float[Array, "n states"]:
    """Smoothed probabilities, when state `j` is entered from the states `sources[:, j]`.

    Each state hands its probability back in the shares `origins`. Nothing is divided, so nothing
    overflows.
    """

    def step(later: Array, shares: Array) -> tuple[Array, Array]:
        return jnp.zeros_like(later).at[sources].add(shares * later), later

    return lax.scan(step, last, origins, reverse=True)[1]
