"""The Hamilton filter and smoother for a hidden Markov chain.

With the density `f[t, j]` of observation `t` in regime `j`, and the chain `P` of equation (4.7) in
Jordà and Marcellino (2004), their appendix C gives

    filtered[t]      = predicted[t] * f[t] / sum(predicted[t] * f[t])     (9.1)
    predicted[t + 1] = filtered[t] @ P                                    (9.2)
    loglik           = sum over t of log sum(predicted[t] * f[t])         (9.3)

A row of `P` is the regime moved from. `hamilton_filter` carries the probabilities as logarithms, so
a regime that the data all but rule out can come back, and one that the chain rules out cannot.
`MarkovSwitchingAR` reports those, and searches with `scaled_filter`, which is four times as fast.
`_kim.py` runs the same recursion over histories of regimes, for densities that depend on a state.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.kernel import scan
from .._numerics.linalg import add_up
from ._markov import (
    NEVER,
    Transition,
    log_mix,
    log_of,
    normalise,
    stationary_distribution,
    trace_back,
)

_LEAST = 1e-100
"""The least probability of a move in `scaled_filter`. Three such factors do not yet underflow."""


class HamiltonFiltered(NamedTuple):
    """The forward pass over a chain."""

    terms: Float[Array, " n"]
    """The log density of each observation given the earlier ones; zero if it is missing."""

    predicted: Float[Array, "n regimes"]
    """The probability of each regime given the earlier observations."""

    filtered: Float[Array, "n regimes"]
    """The same, given the current observation too."""

    origins: Float[Array, "n regimes regimes"]
    """`[t, i, j]`: the probability of `i` at `t - 1`, given `j` at `t` and the data so far."""

    @property
    def loglik(self) -> Float[Array, ""]:
        """The log-likelihood."""
        return self.terms.sum(-1)


def hamilton_filter(
    log_density: Float[Array, "n regimes"],
    transition: Transition,
    initial: Float[Array, " regimes"] | None = None,
) -> HamiltonFiltered:
    """Filter a Markov chain, given each observation's log density under each regime.

    A row that holds a NaN is a missing observation. `initial` is the distribution of the first
    regime, by default the stationary one.
    """
    log_density, transition = jnp.asarray(log_density, float), jnp.asarray(transition, float)
    if log_density.ndim != 2 or transition.shape != log_density.shape[1:] * 2:
        raise ValueError(
            "log_density must have shape (n, regimes) and transition (regimes, regimes); "
            f"got {log_density.shape} and {transition.shape}"
        )
    first = stationary_distribution(transition) if initial is None else jnp.asarray(initial, float)
    if first.shape != transition.shape[:1]:
        raise ValueError(f"initial must have shape {transition.shape[:1]}; got {first.shape}")
    missing = jnp.isnan(log_density).any(1)

    def step(carry: tuple[Array, Array], density: Array) -> tuple[tuple[Array, Array], tuple]:
        predicted, origins = carry
        term, filtered = normalise(predicted + density)
        return log_mix(filtered[:, None], transition), (term, predicted, filtered, origins)

    densities = jnp.maximum(jnp.where(missing[:, None], 0.0, log_density), NEVER)
    init = (log_of(first), jnp.eye(len(first)))
    terms, predicted, filtered, origins = scan(step, init, densities)[1]
    terms = jnp.where(missing, 0.0, jnp.where(terms < NEVER / 2, -jnp.inf, terms))
    return HamiltonFiltered(terms, jnp.exp(predicted), jnp.exp(filtered), origins)


def hamilton_smoother(forward: HamiltonFiltered) -> Float[Array, "n regimes"]:
    """The probability of each regime given all the observations."""
    sources = np.indices(forward.origins.shape[1:])[0]
    return trace_back(forward.filtered[-1], forward.origins, sources)


def _dot(a: Iterable[Array], b: Iterable[Array]) -> Array:
    return add_up(map(operator.mul, a, b))


def scaled_filter(
    log_density: list[Float[Array, " n"]], transition: Transition
) -> tuple[Float[Array, " n"], list[Float[Array, " n"]], list[Float[Array, " n"]]]:
    """The terms, and each regime's density over the mixture's, and its predicted probability.

    This is `hamilton_filter` without logarithms in the loop, and with a scalar for each regime, so
    that `vmap` puts the batch along the vector lanes. It keeps predictions from underflow by
    treating no move as less likely than 1e-100, so it does not suit a chain with structural zeros.
    """
    top = lax.stop_gradient(functools.reduce(jnp.maximum, log_density))
    densities = [jnp.exp(one - top) for one in log_density]
    into = [list(column) for column in transition.T + _LEAST]

    def step(predicted: list[Array], density: list[Array]) -> tuple[list[Array], tuple]:
        joint = list(map(operator.mul, predicted, density))
        mass = add_up(joint)
        inverse = 1 / mass
        return [_dot(column, joint) * inverse for column in into], (mass, predicted)

    first = list(stationary_distribution(transition) + _LEAST)
    mass, predicted = scan(step, first, densities)[1]
    return top + jnp.log(mass), [one / mass for one in densities], predicted


def scaled_smoother(
    ratios: list[Float[Array, " n"]],
    predicted: list[Float[Array, " n"]],
    transition: Transition,
    counted: Bool[Array, " n"],
) -> tuple[Float[Array, "regimes n"], Transition]:
    """From `scaled_filter`: smoothed probabilities, and the expected moves into `counted` steps."""
    transition = transition + _LEAST
    out_of = [list(row) for row in transition]

    def step(carry: tuple, at: tuple) -> tuple[tuple, list[Array]]:
        (later, into, moves), (ratio, prior, counts) = carry, at
        lift = [r * _dot(row, later) for r, row in zip(ratio, out_of, strict=True)]
        moves = [
            [count + filtered * one for count, one in zip(row, into, strict=True)]
            for row, filtered in zip(moves, map(operator.mul, ratio, prior), strict=True)
        ]
        return (lift, [one * counts for one in lift], moves), list(map(operator.mul, lift, prior))

    ones, zeros = [jnp.ones(())] * len(out_of), [jnp.zeros(())] * len(out_of)
    init, steps = (ones, zeros, [zeros] * len(zeros)), (ratios, predicted, counted.astype(float))
    (_, _, moves), smoothed = scan(step, init, steps, reverse=True)
    return jnp.stack(smoothed), jnp.array(moves) * transition
