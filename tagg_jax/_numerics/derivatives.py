"""Derivatives of functions with few inputs, in forward mode."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int, PyTree

X = TypeVar("X")
Y = TypeVar("Y")


def along_each(function: Callable[[X], Y], x: X, directions: X) -> tuple[Y, Y]:
    """A function's value, and its derivatives along `directions`, which have a leading axis."""
    return jax.vmap(lambda one: jax.jvp(function, (x,), (one,)), out_axes=(None, 0))(directions)


def value_and_jacobian(
    function: Callable[[Float[Array, " d"]], Y], x: Float[Array, " d"]
) -> tuple[Y, Y]:
    """A function's value, and its derivatives along a new leading axis, from a single pass."""
    if len(x) == 0:
        value = function(x)
        return value, jax.tree.map(lambda leaf: jnp.zeros((0, *jnp.shape(leaf))), value)
    return along_each(function, x, jnp.eye(len(x)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_jacobian(function: Callable[..., Y], x: Float[Array, " d"], *constants: PyTree[Array]) -> Y:
    """`function(x, *constants)`, differentiated along the entries of `x` only.

    That works in reverse even if it holds a `while` loop, and saves time if the caller has more
    directions than `x` has entries.
    """
    return function(x, *constants)


@by_jacobian.defjvp
def _by_jacobian_jvp(
    function: Callable[..., Y],
    primals: tuple[PyTree[Array], ...],
    tangents: tuple[PyTree[Array], ...],
) -> tuple[Y, Y]:
    def both(x: Array, *constants: PyTree[Array]) -> tuple[Y, Y]:
        return value_and_jacobian(lambda x: function(x, *constants), x)

    value, jacobian = by_jacobian(both, *primals)
    return value, jax.tree.map(lambda leaf: jnp.tensordot(tangents[0], leaf, 1), jacobian)


@custom_vmap
def largest_in_batch(counts: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
    """`counts`; under `vmap`, their maximum over the batch.

    A loop with such a trip count stays one plain loop. With a count for each row, `vmap` would
    mask the whole carry on every turn.
    """
    return counts


@largest_in_batch.def_vmap
def _largest_in_batch_vmap(_size: int, batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return largest_in_batch(counts.max(0, initial=0) if batched[0] else counts), False
