"""Positive fine values that reproduce every observation."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._numerics.covariance import Chain
from ..._numerics.interior_point import above_floor
from ...statespace._windows import Windows

FLOOR = 0.01
"""The least share of its window's average to which a value is raised."""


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
