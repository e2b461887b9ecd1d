"""The most likely series above a floor, given its estimate and the covariance of its errors.

Every correction has the form `S @ w`. What was observed has no error, so it stays as it was.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics.covariance import Chain
from ...statespace._windows import Windows

FLOOR = 0.01
"""The least share of its window's average to which a value is raised."""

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
    mean: Float[Array, " n"], error: Chain, floor: Float[Array, " n"], start: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Minimise `(y - mean)' S^+ (y - mean)` over `y > floor`, by a primal-dual interior point.

    Each Newton step is the basic rule with one noisy restriction a period. `start > floor`.
    """
    variances = error.diagonal()
    # `S` is singular along whatever was observed, so the diagonal must not reach zero.
    least = 1e-13 * variances.max()

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        slack, price = carry
        # Aim at a fifth of the duality gap, and below go at most 99% of the way to a bound.
        barrier = jnp.maximum(0.2 * (slack * price).mean(), 1e-9)
        noise = slack / price + least
        target = floor + slack + barrier / price
        move = target - noise * _solve(error, noise, target - mean) - floor - slack
        change = (barrier - price * move) / slack - price
        worst = jnp.maximum((-move / slack).max(), (-change / price).max())
        length = 0.99 / jnp.maximum(worst, 0.99)
        return (slack + length * move, price + length * change), None

    return floor + lax.scan(step, (start - floor, 1 / (start - floor)), length=_STEPS)[0][0]


def make_positive(
    mean: Float[Array, " periods"],
    error: Chain,
    windows: Windows,
    x: Float[Array, " n"],
    slots: int,
) -> tuple[Float[Array, " periods"], Bool[Array, ""]]:
    """Positive values with the same observations `x`, and whether they were found.

    Only a window that was observed as zero keeps zeros.
    """
    seen = ~jnp.isnan(x)
    x, weights = jnp.where(seen, x, 0.0), jnp.where(seen, windows.weight_norm(1), 1.0)
    row, weight, _ = windows.layout(len(mean), slots)
    inside, averages = (weight != 0) & seen[row], x / weights
    # A period that no window weighs takes its scale from the smallest positive window.
    smallest = jnp.where(averages > 0, averages, jnp.inf).min()
    level = jnp.where(inside, averages[row], jnp.inf).min(1)
    level = jnp.where(inside.any(1), level, smallest)
    floor = jnp.where(mean > 0, jnp.minimum(FLOOR * level, mean / 2), FLOOR * level)
    # A window of zeros has no interior, so its floor lies just below zero.
    floor = jnp.where(level > 0, floor, -1e-4 * smallest)
    found = above_floor(mean, error, floor, jnp.where(inside.any(1), level, level + jnp.abs(mean)))
    found = jnp.where(level > 0, found, 0.0)

    def missed(values: Array) -> Array:
        sums = windows.observe(values[:, None], slots)[:, 0]
        return jnp.where(x > 0, x / jnp.where(x > 0, sums, 1.0), 1.0)

    if slots == 1:
        # Rounding errors are relative to the largest totals. This makes the smallest exact too.
        found = found * jnp.where(inside, missed(found)[row], 1.0)[:, 0]
    found = jnp.where((mean > 0).all(), mean, found)
    return found, (found >= 0).all() & (jnp.abs(missed(found) - 1) < 1e-6).all() & (x >= 0).all()
