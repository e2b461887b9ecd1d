"""Steps of a search that stay within bounds, which are curved in its coordinates.

A step minimises the quadratic model within the linearised bounds, and Newton's method then brings
its end back inside the true ones. So the likelihood is evaluated only where the bounds hold. This
is feasible sequential quadratic programming (Wright and Tenny 2004).
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.linalg import matmul, matvec, outer, solve_positive, total

ON_BOUND = 1e-7
"""The distance, in coordinates, within which a bound binds. A search ends far closer."""

_INSIDE, _RESTORED = 1e-9, 1e-13
"""How far beyond a bound a point may be evaluated, and how far `restored` aims to leave it."""

_TURNS = 60
"""The most steps of `restored`. They grow by half each, so they reach 1e10 coordinates away."""

_RIDGE = 1e-12
"""Lets bounds that repeat each other, as on a parameter that regimes share, split a multiplier."""

_BLOCK_TURNS = 5
"""The pivots that change all wrong bounds at once. Those after change one, which cannot cycle."""


class Inequalities(NamedTuple):
    """The bounds as seen from a point: a step keeps them if `slack + normals @ step >= 0`."""

    slack: Float[Array, "*lanes bounds"]
    normals: Float[Array, "*lanes bounds d"]
    """Of unit length, so that `slack` is a distance."""

    @property
    def crossed(self) -> Bool[Array, "*lanes"]:
        """Whether the point lies outside."""
        return (self.slack < -_INSIDE).any(-1)

    @property
    def binding(self) -> Bool[Array, "*lanes bounds"]:
        """The bounds that the point lies on."""
        return self.slack < ON_BOUND


Region: TypeAlias = Callable[[Float[Array, " d"]], Inequalities]
"""The edges at any point."""


def _multipliers(matrix: Float[Array, "m m"], free: Float[Array, " m"]) -> Float[Array, " m"]:
    """The `x >= 0` for which `free + matrix @ x >= 0`, with one of the two zero in each row.

    By block principal pivoting (Júdice and Pires 1994).
    """
    m, size = len(free), jnp.diagonal(matrix)
    scale = jnp.where(size > 0, lax.rsqrt(size), 0.0)
    matrix = jnp.where(np.eye(m, dtype=bool), 1 + _RIDGE, matrix * outer(scale, scale))
    free = free * scale

    def pivot(state: tuple) -> tuple:
        turn, active, wrong, _ = state
        active ^= wrong & ((turn <= _BLOCK_TURNS) | (jnp.cumsum(wrong) == 1))
        block = jnp.where(active & active[:, None], matrix, np.eye(m))
        x = solve_positive(block, jnp.where(active, -free, 0.0)[:, None])[:, 0]
        return turn + 1, active, jnp.where(active, x, free + matvec(matrix, x)) < 0, x

    def going(state: tuple) -> Bool[Array, ""]:
        return state[2].any() & (state[0] < 2 * _BLOCK_TURNS + 3 * m)

    x = lax.while_loop(going, pivot, (0, jnp.zeros(m, bool), free < 0, jnp.zeros(m)))[3]
    return jnp.maximum(x, 0.0) * scale


def _solved(
    hessian: Float[Array, "d d"], gradient: Float[Array, " d"], edges: Inequalities
) -> tuple[Float[Array, " d"], Float[Array, " bounds"]]:
    """The step to the minimum of a quadratic within the edges, and their multipliers."""
    both = solve_positive(hessian, jnp.column_stack([-gradient, edges.normals.T]))
    free, responses = both[:, 0], both[:, 1:]
    left = edges.slack + matvec(edges.normals, free)
    multipliers = _multipliers(matmul(edges.normals, responses), left)
    return free + matvec(responses, multipliers), multipliers


def bounded_newton(
    hessian: Float[Array, "d d"], gradient: Float[Array, " d"], edges: Inequalities
) -> tuple[Float[Array, " d"], Float[Array, ""], Float[Array, " bounds"]]:
    """A Newton step within the edges, the fall in value on the way, and the multipliers."""
    # A step stops a little short of a distant bound, where the gradient may vanish by symmetry.
    slack = jnp.maximum(edges.slack, 0.0)
    slack *= 1 - jnp.minimum(slack, 0.1)
    step, multipliers = _solved(hessian, gradient, edges._replace(slack=slack))
    return step, total(step * matvec(hessian, step)) / 2 + total(multipliers * slack), multipliers


def restored(
    region: Region, point: Float[Array, " d"], metric: Float[Array, "d d"]
) -> Float[Array, " d"]:
    """`point` if it lies within the region; else one nearby that does, if that can be found."""

    def move(state: tuple) -> tuple:
        turn, _, point, last, radius = state
        edges = region(point)
        invalid, outside = jnp.isnan(edges.slack).any(), (edges.slack < -_RESTORED).any()
        step = _solved(metric, jnp.zeros_like(point), edges)[0]
        # Where a transform flattens, Newton's steps overshoot. Their limit falls when they turn.
        radius *= jnp.where(total(step * last) < 0, 0.5, 1.5)
        step *= jnp.minimum(1.0, radius / jnp.sqrt(total(step * step) + 1e-300))
        step = jnp.where(invalid, -last / 2, jnp.where(outside, step, 0.0))
        going = (invalid | outside) & (abs(step) > 0).any()
        return turn + 1, going, point + step, jnp.where(invalid, last / 2, step), radius

    first = 0, jnp.ones((), bool), point, jnp.zeros_like(point), jnp.full((), 1 / 3, float)
    return lax.while_loop(lambda state: state[1] & (state[0] < _TURNS), move, first)[2]
