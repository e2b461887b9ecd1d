"""The Hamilton filter and smoother for a hidden Markov chain.

With the density `f[t, j]` of observation `t` in regime `j`, and the chain `P` of equation (4.7) in
Jordà and Marcellino (2004), their appendix C gives

    filtered[t]      = predicted[t] * f[t] / sum(predicted[t] * f[t])     (9.1)
    predicted[t + 1] = filtered[t] @ P                                    (9.2)
    loglik           = sum over t of log sum(predicted[t] * f[t])         (9.3)

A row of `P` is the regime moved from, and `P` may vary by period. `hamilton_filter` carries the
probabilities as logarithms, so a regime that the data all but rule out can come back, and one that
the chain rules out cannot. `MarkovSwitchingAR` reports those, and searches with `scaled_filter`,
which is four times as fast. Each has a form over histories of regimes, as in Hamilton (1989).
`_kim.py` runs the same recursion for densities that depend on a state.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.kernel import scan
from .._numerics.linalg import add_up, fold
from ._histories import Collapsing, branches
from ._markov import (
    NEVER,
    Transition,
    Transitions,
    first_of,
    following,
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

    predicted: Float[Array, "n states"]
    """The probability of each regime given the earlier observations."""

    filtered: Float[Array, "n states"]
    """The same, given the current observation too."""

    origins: Float[Array, "n regimes states"]
    """`[t, i, j]`: the probability of `i` at `t - 1`, given `j` at `t` and the data so far."""

    @property
    def loglik(self) -> Float[Array, ""]:
        """The log-likelihood."""
        return self.terms.sum(-1)


def hamilton_filter(
    log_density: Float[Array, "n regimes"],
    transition: Transitions,
    initial: Float[Array, " regimes"] | None = None,
) -> HamiltonFiltered:
    """Filter a Markov chain, given each observation's log density under each regime.

    Args:
        log_density: Shape `(n, regimes)`. A row that holds a NaN is a missing observation.
        transition: Shape `(regimes, regimes)`, or `(n, regimes, regimes)`, where `transition[t]`
            leads from `t - 1` to `t`.
        initial: The distribution of the first regime; by default the stationary one of the first
            matrix.
    """
    log_density, transition = jnp.asarray(log_density, float), jnp.asarray(transition, float)
    square = log_density.shape[1:] * 2
    if log_density.ndim != 2 or transition.shape not in (square, (len(log_density), *square)):
        raise ValueError(
            "log_density must have shape (n, regimes), and transition (regimes, regimes) or "
            f"(n, regimes, regimes); got {log_density.shape} and {transition.shape}"
        )
    first = None if initial is None else jnp.asarray(initial, float)
    if first is not None and first.shape != square[:1]:
        raise ValueError(f"initial must have shape {square[:1]}; got {first.shape}")
    return history_filter(log_density, transition, 1, first)


def history_filter(
    log_density: Float[Array, "n states"],
    transitions: Transitions,
    depth: int,
    initial: Float[Array, " regimes"] | None = None,
) -> HamiltonFiltered:
    """`hamilton_filter` where a state is the latest `depth` regimes, in the order of `branches`.

    The regimes before the first period are arbitrary, so no density may depend on them.
    """
    size, missing = transitions.shape[-1], jnp.isnan(log_density).any(1)
    tree = branches(Collapsing(size, depth))
    sources = tree.edges // size

    def step(carry: tuple[Array, Array], at: tuple) -> tuple[tuple[Array, Array], tuple]:
        (predicted, origins), matrix = carry, transitions if at[1] is None else at[1]
        term, filtered = normalise(predicted + at[0])
        if depth == 1:
            later = log_mix(filtered[:, None], matrix)
        else:
            later = log_mix(filtered[sources], matrix[tree.regime[sources], tree.regime])
        return later, (term, predicted, filtered, origins)

    densities = jnp.maximum(jnp.where(missing[:, None], 0.0, log_density), NEVER)
    first = stationary_distribution(first_of(transitions)) if initial is None else initial
    first = jnp.repeat(first / size ** (depth - 1), size ** (depth - 1))
    init = (log_of(first), jnp.eye(size)[:, tree.regime])
    terms, predicted, filtered, origins = scan(step, init, (densities, following(transitions)))[1]
    terms = jnp.where(missing, 0.0, jnp.where(terms < NEVER / 2, -jnp.inf, terms))
    return HamiltonFiltered(terms, jnp.exp(predicted), jnp.exp(filtered), origins)


def hamilton_smoother(forward: HamiltonFiltered) -> Float[Array, "n regimes"]:
    """The probability of each regime given all the observations.

    Args:
        forward: What `hamilton_filter` returned.
    """
    sources = np.indices(forward.origins.shape[1:])[0]
    return trace_back(forward.filtered[-1], forward.origins, sources)


def _dot(a: Iterable[Array], b: Iterable[Array]) -> Array:
    return add_up(map(operator.mul, a, b))


def scaled_filter(
    log_density: list[Float[Array, " n"]], transitions: Transitions
) -> tuple[Float[Array, " n"], list[Float[Array, " n"]], list[Float[Array, " n"]]]:
    """The terms, and each regime's density over the mixture's, and its predicted probability.

    This is `hamilton_filter` without logarithms in the loop, and with a scalar for each regime, so
    that `vmap` puts the batch along the vector lanes. It keeps predictions from underflow by
    treating no move as less likely than 1e-100, so it does not suit a chain with structural zeros.
    """
    top = lax.stop_gradient(functools.reduce(jnp.maximum, log_density))
    densities = [jnp.exp(one - top) for one in log_density]
    # The columns of the matrix as scalars, or as a vector over time for each entry.
    varying = following(transitions)
    entries = transitions if varying is None else jnp.moveaxis(varying, 0, -1)
    columns = [list(column) for column in entries.swapaxes(0, 1) + _LEAST]

    def step(predicted: list[Array], at: tuple) -> tuple[list[Array], tuple]:
        joint, into = list(map(operator.mul, predicted, at[0])), at[1] or columns
        mass = add_up(joint)
        inverse = 1 / mass
        return [_dot(column, joint) * inverse for column in into], (mass, predicted)

    first = list(stationary_distribution(first_of(transitions)) + _LEAST)
    mass, predicted = scan(step, first, (densities, None if varying is None else columns))[1]
    return top + jnp.log(mass), [one / mass for one in densities], predicted


def scaled_history_filter(
    log_density: Callable[[list[Array]], Float[Array, " states"]],
    columns: list[Float[Array, " n"]],
    transitions: Transitions,
) -> Float[Array, " n"]:
    """The terms of `history_filter` at a depth above 1, in the manner of `scaled_filter`.

    The densities come from each row of `columns` within the loop, so that their derivatives are
    never stored. No history counts as less likely than 1e-100.
    """
    every = lax.stop_gradient(jax.vmap(log_density)(columns))
    size, states, top = transitions.shape[-1], every.shape[1], every.max(1)

    def moves(matrix: Array) -> Array:
        return jnp.repeat(matrix.T.ravel(), states // size**2)

    constant = moves(first_of(transitions))

    def step(predicted: Array, at: tuple) -> tuple[Array, Array]:
        row, largest, matrix = at
        joint = predicted * jnp.exp(log_density(row) - largest)
        kept = add_up(joint[oldest::size] for oldest in range(size))
        mass = fold(jnp.add, kept)
        later = jnp.concatenate([kept] * size) * (constant if matrix is None else moves(matrix))
        return later * (1 / mass) + _LEAST, mass

    first = stationary_distribution(first_of(transitions)) + _LEAST
    first = jnp.repeat(first * size / states, states // size)
    return top + jnp.log(scan(step, first, (columns, top, following(transitions)))[1])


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
