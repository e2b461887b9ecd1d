"""Searches over one number that take a fixed number of steps, so they can be differentiated."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

Scalar = Float[Array, ""]

_POINTS = 16
"""Of each grid. The next spans two of its 15 intervals, so a round narrows the search 7.5 times."""

_TIE = 1e-10
"""Log-likelihoods closer than this are equal but for rounding."""

_NEWTON_STEPS = 20
"""More than quadratic convergence needs; further steps at the root change nothing."""


def maximise(
    function: Callable[[Scalar], Scalar], low: Scalar, high: Scalar, rounds: int
) -> Scalar:
    """The maximum of a log-likelihood on `[low, high]`, by ever finer grids and a last parabola.

    The first grid guards against local maxima, and the parabola carries the derivative with
    respect to whatever `function` closes over. An end that is as good as the best is returned.
    """

    def zoom(edges: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        grid = jnp.linspace(edges[0], edges[1], _POINTS)
        values = jax.vmap(function)(grid)
        # Of two equal peaks, as when a sign is not identified, the upper one wins.
        best = jnp.argmax(values + 1e-3 * _TIE * jnp.arange(_POINTS))
        middle = jnp.clip(best, 1, _POINTS - 2)
        below, centre, above = (values[middle + shift] for shift in (-1, 0, 1))
        bend = 2 * centre - below - above
        move = jnp.where(bend > 0, (above - below) / (2 * jnp.where(bend > 0, bend, 1.0)), 0.0)
        vertex = grid[middle] + jnp.clip(move, -1, 1) * (grid[1] - grid[0])
        around = grid[jnp.clip(best + jnp.array([-1, 1]), 0, _POINTS - 1)]
        return around, (vertex, values[best], values[jnp.array([0, -1])])

    vertices, peaks, ends = lax.scan(zoom, jnp.stack([low, high]), length=rounds)[1]
    at_end = ends[0] >= peaks[-1] - _TIE
    return jnp.where(at_end[0], low, jnp.where(at_end[1], high, vertices[-1]))


def reconciling_variance(statistic: Callable[[Scalar], Scalar], critical: Scalar) -> Scalar:
    """The least `v >= 0` with `statistic(v) <= critical`, where `statistic(v) = r'(A + vB)^-1 r`.

    The reciprocal of such a statistic is concave, so Newton's method climbs straight to the root.
    """

    def step(v: Array, _: None) -> tuple[Array, None]:
        value, slope = jax.jvp(statistic, (v,), (jnp.ones(()),))
        go = (slope < 0) & ((value > critical) | (v > 0))
        move = value * (value / critical - 1) / jnp.where(go, -slope, 1.0)
        return v + jnp.where(go, move, 0.0), None

    return lax.scan(step, jnp.zeros(()), length=_NEWTON_STEPS)[0]
