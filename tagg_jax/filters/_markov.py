"""Probabilities of a Markov chain, carried as logarithms."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.linalg import fold

NEVER = -1e200
"""Stands for log 0, whose infinity would turn gradients into NaN."""

Transition = Float[Array, "regimes regimes"]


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
