"""Arranging windows that are traced: their order, their slots, and those that others determine.

Nothing can raise here. A value whose window is invalid, breaks a bound or contradicts the others
becomes infinite, which makes every result NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..statespace._windows import mixed_spans


class Arranged(NamedTuple):
    """The fields of `MixedFrequency` that follow from its values and windows."""

    x: Float[Array, "*batch n"]
    start: Int[Array, "*batch n"]
    stop: Int[Array, "*batch n"]
    order: Int[Array, "*batch n"]
    slot: Int[Array, "*batch n"]
    dropped: Bool[Array, "*batch n"]


def _in_order(
    step: Callable[..., tuple[PyTree[Array], tuple[Array, Array]]],
    init: PyTree[Array],
    order: Array,
    *rows: Array,
) -> tuple[Array, Array]:
    """A scan over the windows in `order`, whose results are back in the windows' own."""
    found = lax.scan(step, init, tuple(row[order] for row in rows))[1]
    return jax.tree.map(lambda row: jnp.zeros_like(row).at[order].set(row), found)


def _link_totals(
    known: tuple[Array, Array], window: tuple[Array, Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """A sum links the running totals at its two ends. If they are linked already, it is implied."""
    (group, totals), (low, high, value, seen) = known, window
    implied, linked = totals[high] - totals[low], group[low] == group[high]
    moved = seen & ~linked & (group == group[high])
    known = jnp.where(moved, group[low], group), jnp.where(moved, totals + value - implied, totals)
    return known, (seen & linked, implied)


def _take_slot(
    busy: Int[Array, " slots"], window: tuple[Array, Array, Array]
) -> tuple[Array, tuple[Array, Array]]:
    """The slot that has been free for longest, and whether even that one is still in use."""
    (low, stop, active), slot = window, busy.argmin()
    taken = jnp.where(active & (jnp.arange(len(busy)) == slot), stop, busy)
    return taken, (jnp.where(active, slot, -1), active & (busy[slot] > low))


def arrange(
    x: Float[Array, "*batch n"],
    start: Int[Array, "*batch n"],
    stop: Int[Array, "*batch n"],
    kind: Int[Array, " n"],
    periods: int,
    slots: int,
    tolerance: float | None,
) -> Arranged:
    """Lay out one series or a batch on a grid of `periods`, in so many `slots`."""
    if x.ndim > 1:
        each = jax.vmap(
            lambda x, start, stop: arrange(x, start, stop, kind, periods, slots, tolerance)
        )
        return each(*jnp.broadcast_arrays(x, start, stop))
    x, start, stop = map(jnp.asarray, (x, start, stop))
    seen, wrong = ~jnp.isnan(x), (start < 0) | (stop <= start) | (stop > periods)
    start, stop = jnp.where(wrong, 0, start), jnp.where(wrong, 1, stop)
    (low, high, scale), dropped = mixed_spans(start, stop, kind), jnp.zeros(x.shape, bool)
    if slots > 1:
        sums = lax.stop_gradient(jnp.where(seen, x / scale, 0.0))
        alone = jnp.arange(periods + 1), jnp.zeros(periods + 1)
        shortest_first = jnp.lexsort((stop - start, high - low))
        dropped, implied = _in_order(_link_totals, alone, shortest_first, low, high, sums, seen)
        allowed = (tolerance or 0.0) / scale + 1e-12 * abs(sums).sum()
        wrong |= dropped & ~(abs(sums - implied) <= allowed)
        dropped &= ~wrong
    free = jnp.zeros(slots, stop.dtype)
    slot, crowded = _in_order(_take_slot, free, jnp.argsort(low), low, stop, seen & ~dropped)
    x = jnp.where(seen & (wrong | crowded), jnp.inf, x)
    return Arranged(x, start, stop, jnp.lexsort((stop - start, stop)), slot, dropped)
