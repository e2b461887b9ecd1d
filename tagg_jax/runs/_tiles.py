"""Mapping a function over rows in tiles, inside a compiled program.

On the CPU a loop over narrow `vmap`s keeps its arrays in cache, and beats one wide `vmap`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import lax


def map_tiles(function: Callable[..., Any], width: int, *args: Any) -> Any:
    """`function` of each row of the arrays in `args`, `width` rows at a time.

    Leaves that are not arrays pass through, in and out. If there are more rows than `width`,
    they must be a multiple of it.
    """
    arrays, static = eqx.partition(args, eqx.is_array)
    rows, rest = len(jax.tree.leaves(arrays)[0]), []

    def one(row: Any) -> Any:
        found, others = eqx.partition(function(*eqx.combine(row, static)), eqx.is_array)
        rest.append(others)
        return found

    if rows == 1:
        row = jax.tree.map(lambda a: lax.squeeze(a, [0]), arrays)
        found = jax.tree.map(lambda a: lax.expand_dims(a, [0]), one(row))
    elif rows <= width:
        found = jax.vmap(one)(arrays)
    else:
        tiles = jax.tree.map(lambda a: a.reshape(rows // width, width, *a.shape[1:]), arrays)
        found = jax.tree.map(lambda a: a.reshape(rows, *a.shape[2:]), lax.map(jax.vmap(one), tiles))
    return eqx.combine(found, rest[0])
