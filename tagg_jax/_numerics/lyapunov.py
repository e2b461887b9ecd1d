"""The discrete Lyapunov equation, with no call to LAPACK."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .linalg import matmul

_DOUBLINGS = 50
"""Enough for a root 1e-13 inside the unit circle, and too few for one on it but for rounding."""

_NEGLIGIBLE = 1e-12
"""A power of `a` with no larger entry adds terms of its square, far below rounding error."""


def _by_doubling(a: Array, q: Array) -> Array:
    """The sum of `a^j q a'^j`, whose number of terms doubles until the next ones are negligible."""

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return (carry[0] < _DOUBLINGS) & (jnp.abs(carry[1]).max() > _NEGLIGIBLE)

    def double(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, power, x = carry
        return count + 1, matmul(power, power), x + matmul(matmul(power, x), power.T)

    _, power, x = lax.while_loop(unfinished, double, (jnp.zeros((), int), a, q))
    # Multiplying keeps this linear in `q`, as derivatives need.
    return x * jnp.where(jnp.abs(power).max() <= _NEGLIGIBLE, 1.0, jnp.nan)


def solve_lyapunov(a: Float[Array, "m m"], q: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """The `x` with `x = a x a' + q`; NaN unless the roots of `a` lie inside the unit circle."""
    if len(a) == 1:
        return q / jnp.where(jnp.abs(a) < 1, (1 - a) * (1 + a), jnp.nan)
    return lax.custom_linear_solve(
        lambda x: x - matmul(matmul(a, x), a.T),
        q,
        lambda _, q: _by_doubling(a, q),
        lambda _, q: _by_doubling(a.T, q),
    )
