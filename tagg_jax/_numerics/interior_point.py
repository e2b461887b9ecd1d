"""The most likely series above a floor, given its estimate and the covariance of its errors.

Every correction has the form `S @ w`. What was observed has no error, so it stays as it was.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .covariance import Chain

_STEPS = 40
"""Newton steps, a fixed number so that the search can be differentiated."""


def _solve(error: Chain, diagonal: Float[Array, " n"], b: Float[Array, " n"]) -> Float[Array, " n"]:
    """`(S + diag(diagonal))^-1 b` by a Cholesky factor that has the same chained form as `S`."""
    m = error.left.shape[1]
    left, right = (jnp.hstack([part, error.factor]) for part in (error.left, error.right))
    times, size = jnp.arange(len(b)), left.shape[1]

    def link(t: Array, columns: Array) -> Array:
        return jnp.vstack([error.links.apply(t, columns[:m]), columns[m:]])

    def factorise(explained: Array, at: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        t, left, right, extra = at
        explained = link(t, link(t, explained).T)
        column = right - explained @ left
        pivot = jnp.maximum(left @ column, 0.0) + extra
        return explained + jnp.outer(column, column) / pivot, (column / pivot, pivot)

    gains, pivots = lax.scan(factorise, jnp.zeros((size, size)), (times, left, right, diagonal))[1]

    def substitute(values: Array) -> Array:
        def step(carried: Array, at: tuple[Array, ...]) -> tuple[Array, Array]:
            t, left, gain, value = at
            carried = link(t, carried[:, None])[:, 0]
            rest = value - left @ carried
            return carried + gain * rest, rest

        return lax.scan(step, jnp.zeros(size), (times, left, gains, values))[1]

    half, transpose = jax.vjp(substitute, b)
    return transpose(half / pivots)[0]


def above_floor(
    mean: Float[Array, " n"],
    error: Chain,
    floor: Float[Array, " n"],
    start: Float[Array, " n"],
    gap: float = 1e-9,
) -> Float[Array, " n"]:
    """Minimise `(y - mean)' S^+ (y - mean)` over `y > floor`, by a primal-dual interior point.

    Each Newton step is the basic rule with one noisy restriction a period. `start > floor`.
    The criterion ends within about `gap` for each value of its minimum.
    """
    variances = error.diagonal()
    # `S` is singular along whatever was observed, so the diagonal must not reach zero.
    least = 1e-13 * variances.max()

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        slack, price = carry
        # Aim at a fifth of the duality gap, and below go at most 99% of the way to a bound.
        barrier = jnp.maximum(0.2 * (slack * price).mean(), gap)
        noise = slack / price + least
        target = floor + slack + barrier / price
        move = target - noise * _solve(error, noise, target - mean) - floor - slack
        change = (barrier - price * move) / slack - price
        worst = jnp.maximum((-move / slack).max(), (-change / price).max())
        length = 0.99 / jnp.maximum(worst, 0.99)
        return (slack + length * move, price + length * change), None

    return floor + lax.scan(step, (start - floor, 1 / (start - floor)), length=_STEPS)[0][0]
