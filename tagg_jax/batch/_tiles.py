"""Mapping a function over rows in tiles, inside a compiled program.

On the CPU a loop over narrow `vmap`s keeps its arrays in cache, and beats one wide `vmap`.
"""

from collections.abc import Callable, Hashable
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import core, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int, PyTree

from .._trees import is_traced, take

T = TypeVar("T")
S = TypeVar("S")
R = TypeVar("R")

Leaf: TypeAlias = Array | np.ndarray | Hashable
"""An array, or a static value such as a size or a function."""

Rows: TypeAlias = PyTree[Leaf]
"""Arguments or results. Arrays have a leading axis over the rows, and the rest is shared."""


def filled(first: int, stop: int, size: int) -> Int[np.ndarray, " size"]:
    """The rows `[first, stop)`, followed by copies of the last up to `size` in all."""
    return np.minimum(first + np.arange(size), stop - 1)


def map_tiles(function: Callable[..., T], width: int, *args: Rows) -> T:
    """`function` of each row of the arrays in `args`, `width` rows at a time.

    Leaves that are not arrays pass through, in and out. Copies of the last row fill the last tile,
    so `function` is traced once and sees only values that it was given.
    """
    arrays, static = eqx.partition(args, eqx.is_array)
    rows, rest = len(jax.tree.leaves(arrays)[0]), []

    def one(row: PyTree[Array]) -> PyTree[Array]:
        found, others = eqx.partition(function(*eqx.combine(row, static)), eqx.is_array)
        rest.append(others)
        return found

    if rows == 1:
        row = jax.tree.map(lambda a: lax.squeeze(a, [0]), arrays)
        found = jax.tree.map(lambda a: lax.expand_dims(a, [0]), one(row))
    elif width == 1:
        found = lax.map(one, arrays)
    elif rows <= width:
        found = jax.vmap(one)(arrays)
    else:
        room = -(-rows // width) * width
        if room > rows:
            arrays = take(arrays, filled(0, rows, room))
        tiles = jax.tree.map(lambda a: a.reshape(room // width, width, *a.shape[1:]), arrays)
        found = jax.tree.map(lambda a: a.reshape(room, *a.shape[2:]), lax.map(jax.vmap(one), tiles))
        if room > rows:
            found = take(found, slice(rows))
    return eqx.combine(found, rest[0])


def live_tiles(function: Callable[[Array], T], tile: int, size: int, live: Int[Array, ""]) -> T:
    """Results for `size` rows, of which only the tiles that hold the first `live` are computed.

    So one program serves any number of rows. `function` takes the positions of a tile's rows.
    """

    def tile_at(first: Array) -> T:
        return function(jnp.minimum(first + jnp.arange(tile), live - 1))

    if size <= tile:
        return take(tile_at(0 * live), slice(size))
    # The shapes are needed before the loop, and `function` is slow to trace a second time.
    traced, shapes = jax.make_jaxpr(jax.jit(tile_at), return_shape=True)(live)

    def fill(i: Array, rows: T) -> T:
        first = (i * tile).astype(live.dtype)
        found = jax.tree.structure(shapes).unflatten(
            core.eval_jaxpr(traced.jaxpr, traced.consts, first)
        )
        return jax.tree.map(
            lambda a, b: lax.dynamic_update_slice_in_dim(a, b, first, 0), rows, found
        )

    room = -(-size // tile) * tile
    blank = jax.tree.map(lambda a: jnp.zeros((room, *a.shape[1:]), a.dtype), shapes)
    found = lax.fori_loop(0, (live + tile - 1) // tile, fill, blank)
    return found if room == size else take(found, slice(size))


def over_rows(function: Callable[[S, R], T], shared: S, rows: R) -> T:
    """`function(shared, rows)`, which maps rows to rows. A caller's `vmap` gives it more of them.

    A search can then refill its lanes, where under `vmap` every row would wait for the slowest.
    """
    once = jax.jit(function)
    if is_traced(jax.make_jaxpr(once)(shared, rows).consts):
        return once(shared, rows)  # It closes over a value that the caller may be mapping.
    merging = custom_vmap(once)

    @merging.def_vmap
    def _(size: int, batched: list[PyTree[bool]], shared: S, rows: R) -> tuple[T, PyTree[bool]]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda one: 0 if one else None, tuple(batched))
            found = jax.vmap(once, axes)(shared, rows)
        else:

            def merged(leaf: Array, own: bool) -> Array:
                leaf = leaf if own else jnp.broadcast_to(leaf, (size, *leaf.shape))
                return leaf.reshape(size * leaf.shape[1], *leaf.shape[2:])

            found = merging(shared, jax.tree.map(merged, rows, batched[1]))
            found = jax.tree.map(lambda a: a.reshape(size, len(a) // size, *a.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    return merging(shared, rows)
