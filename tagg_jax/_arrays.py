"""Operations that NumPy and JAX spell differently.

Code written with these runs on a NumPy batch, where it compiles nothing, and under `jit` alike.
"""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree, Shaped

T = TypeVar("T")
Y = TypeVar("Y")

Either: TypeAlias = Array | np.ndarray
"""An array of JAX or of NumPy."""

A = TypeVar("A", bound=Either)


def host_array(values: object, dtype: type | None = None) -> Array:
    """A NumPy array, typed for code that takes JAX's arrays and NumPy's alike."""
    return cast(Array, np.asarray(values, dtype))


def namespace(*trees: Any) -> ModuleType:
    """JAX's `numpy` if any leaf is one of its arrays, traced or not; else NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def gather(values: Shaped[A, "*batch n"], index: Int[Either, "*batch m"]) -> Shaped[A, "*batch m"]:
    """`values[..., index]` row by row. An index out of range reads the nearest end."""
    xp, n = namespace(values, index), values.shape[-1]
    if xp is jnp:
        return xp.take_along_axis(values, jnp.maximum(index, 0), -1, mode="clip")
    rows = n * np.arange(np.prod(values.shape[:-1], dtype=int)).reshape(*values.shape[:-1], 1)
    return xp.take(values, np.clip(index, 0, n - 1) + rows)


def scatter(
    size: int, index: Int[A, "*batch n"], values: ArrayLike, fill: float = 0
) -> Shaped[A, "*batch size"]:
    """Rows of `fill`, with `values` at `index`. An index from `size` on writes nothing."""
    xp = namespace(index, values)
    spread = xp.broadcast_to(values, index.shape)
    if xp is jnp:
        blank = jnp.full((*index.shape[:-1], size), fill, spread.dtype)
        return xp.put_along_axis(blank, index, spread, -1, inplace=False, mode="drop")
    found = xp.full((*index.shape[:-1], size + 1), fill, spread.dtype)
    np.put_along_axis(found, np.minimum(index, size), spread, -1)
    return found[..., :size]


def running_max(values: Shaped[A, "*shape"], axis: int = -1) -> Shaped[A, "*shape"]:
    """The largest value so far along an axis."""
    if (xp := namespace(values)) is jnp:
        return xp.asarray(lax.cummax(jnp.asarray(values), axis % values.ndim))
    return xp.maximum.accumulate(values, axis)


def lagged(values: Shaped[A, "*batch n"], first: float) -> Shaped[A, "*batch n"]:
    """Each entry's predecessor along the last axis; `first` where there is none."""
    xp = namespace(values)
    front = xp.full((*values.shape[:-1], 1), first, values.dtype)
    return xp.concatenate([front, values[..., :-1]], -1)


def positions(wanted: Bool[A, "*batch n"]) -> Int[A, "*batch n"]:
    """The positions of the true entries of each row, followed by zeros."""
    xp, n = namespace(wanted), wanted.shape[-1]
    return scatter(n, xp.where(wanted, wanted.cumsum(-1) - 1, n), np.arange(n))


def where_rows(wanted: Bool[Either, "*lead"], yes: T, no: T) -> T:
    """`where` on every leaf, with `wanted` along the leading axes."""
    xp = namespace(wanted, yes, no)

    def pick(a: ArrayLike, b: ArrayLike) -> Either:
        extra = max(np.ndim(a), np.ndim(b)) - wanted.ndim
        return xp.where(wanted.reshape(wanted.shape + (1,) * extra), a, b)

    return jax.tree.map(pick, yes, no)


def while_loop(going: Callable[[T], ArrayLike], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, or a Python loop if the state is NumPy's."""
    if namespace(state) is jnp:
        return lax.while_loop(going, body, state)
    while going(state):
        state = body(state)
    return state


def fori_loop(count: int, body: Callable[[Any, T], T], state: T) -> T:
    """`lax.fori_loop` from 0, or a Python loop if the state is NumPy's."""
    if namespace(state) is jnp:
        return lax.fori_loop(0, count, body, state)
    for i in range(count):
        state = body(i, state)
    return state


def stop_gradient(tree: T) -> T:
    """`lax.stop_gradient`, which leaves NumPy's arrays as they are."""
    return lax.stop_gradient(tree) if namespace(tree) is jnp else tree


def scan(
    step: Callable[..., tuple[T, Y]],
    init: T,
    xs: PyTree[Either],
    *,
    length: int | None = None,
    reverse: bool = False,
    unroll: int | bool = 1,
) -> tuple[T, Y]:
    """`lax.scan`, or a Python loop if the arrays are NumPy's."""
    if namespace(init, xs) is jnp:
        return lax.scan(step, init, xs, length, reverse, unroll)
    (leaves, structure), found = jax.tree.flatten(xs), []
    way = slice(None, None, -1 if reverse else 1)
    for i in range(length or len(leaves[0]))[way]:
        init, row = step(init, structure.unflatten([leaf[i] for leaf in leaves]))
        found.append(row)
    return init, jax.tree.map(lambda *rows: np.stack(rows), *found[way])


def pad_axis(values: Array, axis: int, before: int, after: int, between: int = 0) -> Array:
    """`lax.pad` with zeros along one axis. A negative number drops entries."""
    if (xp := namespace(values)) is jnp:
        widths = [(0, 0, 0)] * values.ndim
        widths[axis] = before, after, between
        return lax.pad(values, 0.0, widths)
    values = values.swapaxes(0, axis)
    first, stop = max(before, 0), max(before, 0) + max(len(values) * (between + 1) - between, 0)
    whole = xp.zeros((stop + max(after, 0), *values.shape[1:]))
    whole[first : stop : between + 1] = values
    return whole[first - before : stop + after].swapaxes(0, axis)


def split(values: Array, sizes: Sequence[int]) -> list[Array]:
    """Parts of these sizes along the first axis."""
    if (xp := namespace(values)) is np:
        return xp.split(values, np.cumsum(sizes)[:-1])
    return list(lax.split(values, sizes))
