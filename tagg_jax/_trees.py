"""Small helpers for pytrees, traced or not."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import core, lax
from jaxtyping import Array, ArrayLike, Bool, PyTree, Shaped

from ._arrays import Either

T = TypeVar("T")
Q = ParamSpec("Q")

Index: TypeAlias = int | np.integer | slice | Sequence[int] | Either
"""Some rows: a position, a slice, or an array of positions or of booleans."""


def is_traced(*trees: Any) -> bool:
    """Whether any leaf has no value yet, as under `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing(*trees: Any) -> bool:
    """`is_traced`, or whether an outer `jit` is at work, under which even a constant is traced."""
    return is_traced(trees, jax.device_put(0))


def _unnamed(trees: tuple) -> list:
    """A user's dict as a list, since JAX sorts its names and they may have no order."""
    return [list(one.values()) if isinstance(one, dict) else one for one in trees]


def require_known(*trees: Any, because: str) -> None:
    """Refuse traced values, at the entry of a function that needs to read them."""
    if is_traced(_unnamed(trees)):
        raise TypeError(because)


def require_eager(*trees: Any, because: str) -> None:
    """Refuse an outer `jit` too, at the entry of a function that reads what it computes."""
    if is_tracing(_unnamed(trees)):
        raise TypeError(because)


def when_known(check: Callable[Q, None]) -> Callable[Q, None]:
    """A check of values, which is skipped while any of its arguments is traced."""

    @functools.wraps(check)
    def checked(*args: Q.args, **options: Q.kwargs) -> None:
        if not is_traced(args, options):
            check(*args, **options)

    return checked


def possibly(holds: Callable[..., ArrayLike], *arrays: ArrayLike) -> bool:
    """Whether a condition on NumPy arrays holds anywhere. Of traced ones it always may.

    Code takes a shortcut only where its obstacle is not possible, and so is right in either case.
    """
    return is_traced(arrays) or bool(np.any(holds(*map(np.asarray, arrays))))


def array_module(*trees: Any) -> ModuleType:
    """NumPy for known values, which stay known under `jit` and compile nothing; else JAX."""
    return jnp if is_traced(*trees) else np


def to_host(result: T) -> T:
    """Known arrays as NumPy's, so that reading and slicing them compiles nothing."""
    return result if is_traced(result) else jax.device_get(result)


def on_host(function: Callable[..., T], *arrays: Either | float) -> T:
    """`function` of arrays, by NumPy if they are known, so that no shape compiles anything.

    The results are JAX's arrays if any argument is.
    """
    if is_traced(arrays) or not any(isinstance(array, jax.Array) for array in arrays):
        return function(*arrays)
    with jax.ensure_compile_time_eval():
        return jax.device_put(function(*map(np.asarray, arrays)))


def _fields(kind: type) -> dict[str, dataclasses.Field]:
    """`dataclasses.fields`, without the tuple that it builds on each call."""
    return vars(kind)["__dataclass_fields__"]


def replace(module: T, **changes: Any) -> T:
    """A copy of a module with some fields changed, static ones too. Its checks do not run."""
    copy = object.__new__(type(module))
    fields = _fields(type(module))
    if unknown := changes.keys() - fields.keys():
        raise TypeError(f"{type(module).__name__} has no field {min(unknown)!r}")
    own = {name: value for name, value in vars(module).items() if name in fields}
    vars(copy).update(own, **changes)
    return copy


def unchecked(kind: type[T], *values: Any) -> T:
    """A module with all its fields in order, for results that are built by the thousand."""
    module, fields = object.__new__(kind), _fields(kind)
    object.__getattribute__(module, "__dict__").update(zip(fields, values, strict=True))
    return module


def join(parts: Sequence[Either], axis: int = 0) -> Array:
    """Concatenate, leaving out empty parts.

    Chains of operations on empty arrays can derail a clean-up pass in jaxlib 0.10, after which the
    LAPACK calls of the same program fail, so traced code should not contain them.
    """
    kept: list[Any] = [part for part in parts if part.shape[axis]]
    kept = kept or [np.zeros(parts[0].shape, parts[0].dtype)]
    return kept[0] if len(kept) == 1 else array_module(kept).concatenate(kept, axis)


def cut(array: Any, start: int, stop: int) -> Any:
    """`array[..., start:stop]`, with no operation if that is all of it or, see `join`, nothing."""
    if start >= stop:
        return np.zeros((*array.shape[:-1], 0), array.dtype)
    if (start, stop) == (0, array.shape[-1]):
        return array
    return (
        lax.slice_in_dim(array, start, stop, axis=-1)
        if is_traced(array)
        else array[..., start:stop]
    )


def take(tree: T, index: Index | None) -> T:
    """Index the leading axis of every leaf."""
    if not is_traced(index):
        return jax.tree.map(lambda leaf: leaf[index], tree)
    index = jnp.asarray(index)
    if index.ndim:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[index], tree)

    def row(leaf: Array) -> Array:
        return lax.squeeze(
            lax.dynamic_slice_in_dim(leaf, index, 1, allow_negative_indices=False), [0]
        )

    return jax.tree.map(row, tree)


def choose(condition: Bool[Array, "*lead"], yes: T, no: T) -> T:
    """`where` on every leaf, with `condition` along the leading axes."""

    def pick(a: ArrayLike, b: ArrayLike) -> Array:
        if not jnp.ndim(condition) and jax.typeof(a) == jax.typeof(b):
            return lax.select(condition, a, b)
        extra = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * extra), a, b)

    return jax.tree.map(pick, yes, no)


def flatten(
    tree: PyTree[ArrayLike], batch: tuple[int, ...] = ()
) -> Shaped[Array, "*batch entries"]:
    """All entries of a parameter pytree along one last axis."""
    xp = array_module(tree)
    rows = [
        xp.reshape(leaf, (*batch, size))
        if (size := int(np.prod(np.shape(leaf)[len(batch) :])))
        else np.zeros((*batch, 0))
        for leaf in jax.tree.leaves(tree)
    ]
    return join(rows, -1)


def unflatten(like: T, flat: Shaped[Either, "*batch entries"]) -> T:
    """The inverse of `flatten`; the leaves of `like` give the shapes of one series."""
    leaves, structure = jax.tree.flatten(like)
    pieces, at = [], 0
    for leaf in leaves:
        size = int(np.prod(np.shape(leaf)))
        pieces.append(cut(flat, at, at + size).reshape(flat.shape[:-1] + np.shape(leaf)))
        at += size
    return jax.tree.unflatten(structure, pieces)


def leaf_names(tree: PyTree[ArrayLike]) -> list[str]:
    """A name for each leaf, such as `ar` or `arima.sigma`."""
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    return [jax.tree_util.keystr(path, simple=True, separator=".") or "value" for path in paths]


def entry_names(tree: PyTree[ArrayLike]) -> list[str]:
    """A name for each entry of `flatten(tree)`, such as `ar[0]` or `transition[0,1]`."""
    return [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, leaf in zip(leaf_names(tree), jax.tree.leaves(tree), strict=True)
        for index in np.ndindex(np.shape(leaf))
    ]
