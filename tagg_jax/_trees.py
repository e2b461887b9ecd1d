"""Small helpers for pytrees, traced or not."""

import dataclasses
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

T = TypeVar("T")


def is_traced(*trees: Any) -> bool:
    """Whether any leaf has no value yet, as under `jit`, `grad` or `vmap`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: Any) -> Any:
    """NumPy for known values, which stay known under `jit` and compile nothing; else JAX."""
    return jnp if is_traced(*trees) else np


def replace(module: T, **changes: Any) -> T:
    """A copy of a module with some fields changed, static ones too. Its checks do not run."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):  # type: ignore[arg-type]
        object.__setattr__(copy, field.name, changes.pop(field.name, getattr(module, field.name)))
    if changes:
        raise TypeError(f"{type(module).__name__} has no field {next(iter(changes))!r}")
    return copy


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def choose(condition: Bool[Array, "*lead"], yes: T, no: T) -> T:
    """`where` on every leaf, with `condition` along the leading axes."""

    def pick(a: Any, b: Any) -> Array:
        extra = max(jnp.ndim(a), jnp.ndim(b)) - jnp.ndim(condition)
        return jnp.where(jnp.reshape(condition, jnp.shape(condition) + (1,) * extra), a, b)

    return jax.tree.map(pick, yes, no)


def flatten(tree: Any, batch: tuple[int, ...] = ()) -> Float[Array, "*batch entries"]:
    """All entries of a parameter pytree along one last axis."""
    xp = array_module(tree)
    rows = [
        xp.reshape(leaf, (*batch, int(np.prod(np.shape(leaf)[len(batch) :]))))
        for leaf in jax.tree.leaves(tree)
    ]
    return xp.concatenate(rows, axis=-1)


def unflatten(like: T, flat: Float[Array, "*batch entries"]) -> T:
    """The inverse of `flatten`; the leaves of `like` give the shapes of one series."""
    leaves, structure = jax.tree.flatten(like)
    pieces, at = [], 0
    for leaf in leaves:
        size = int(np.prod(np.shape(leaf)))
        pieces.append(flat[..., at : at + size].reshape(flat.shape[:-1] + np.shape(leaf)))
        at += size
    return jax.tree.unflatten(structure, pieces)


def leaf_names(tree: Any) -> list[str]:
    """A name for each leaf, such as `ar` or `arima.sigma`."""
    paths = [path for path, _ in jax.tree.leaves_with_path(tree)]
    return [jax.tree_util.keystr(path, simple=True, separator=".") or "value" for path in paths]


def entry_names(tree: Any) -> list[str]:
    """A name for each entry of `flatten(tree)`, such as `ar[0]` or `transition[0,1]`."""
    return [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, leaf in zip(leaf_names(tree), jax.tree.leaves(tree), strict=True)
        for index in np.ndindex(np.shape(leaf))
    ]
