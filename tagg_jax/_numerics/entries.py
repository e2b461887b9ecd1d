"""Tiny matrices held entry by entry, so that XLA vectorises across series and derivatives.

Under `vmap` an array's own axes are innermost, and two or three entries fill no vector register.
A matrix that is `spread` into nested lists of scalars has the batch innermost instead. Code written
with indexing, arithmetic and the functions here runs on both, as NumPy applies those to objects.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .linalg import matmul

T = TypeVar("T")


TINY = 2
"""The largest side that is spread; beyond it, compiling costs more than running saves."""

Matrix = Any
"""An array, nested lists of its entries, or a NumPy array of objects made from those."""


def spread(matrix: Float[Array, "*lead rows columns"], tiny: bool) -> Matrix:
    """Nested lists of the entries if `tiny`, else the array itself."""
    rows, columns = matrix.shape[-2:]
    return [[matrix[..., i, j] for j in range(columns)] for i in range(rows)] if tiny else matrix


def gather(matrix: Matrix) -> Float[Array, "*lead rows columns"]:
    """The inverse of `spread`."""
    if not isinstance(matrix, list):
        return matrix
    return jnp.stack([jnp.stack(row, -1) for row in matrix], -2)


def on_entries(function: Callable[..., T]) -> Callable[..., T]:
    """Let a function of matrices take and return spread ones. Its scalars must be 1 by 1."""

    def enter(matrix: Matrix) -> Matrix:
        if not isinstance(matrix, list):
            return matrix
        objects = np.empty((len(matrix), len(matrix[0])), object)
        for i, j in np.ndindex(objects.shape):
            objects[i, j] = matrix[i][j]
        return objects

    def wrapped(*arguments: PyTree[Array]) -> T:
        entered = jax.tree.map(enter, arguments, is_leaf=lambda node: isinstance(node, list))
        return jax.tree.map(lambda m: m.tolist() if _is_spread(m) else m, function(*entered))

    return wrapped


def _is_spread(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray) and matrix.dtype == object


def product(a: Matrix, b: Matrix) -> Matrix:
    """`a @ b`."""
    return a @ b if _is_spread(a) else matmul(a, b)


def symmetric(matrix: Matrix) -> Matrix:
    """A matrix that is symmetric but for rounding, made exactly so."""
    if _is_spread(matrix):
        return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)
    return (matrix + matrix.T) / 2


def select(mask: np.ndarray, yes: Matrix, no: Matrix) -> Matrix:
    """`where`, for a mask that is known when compiling."""
    return (np if _is_spread(yes) else jnp).where(mask, yes, no)


def plus_identity(matrix: Matrix) -> Matrix:
    """`I + matrix`."""
    return select(np.eye(len(matrix), dtype=bool), matrix + 1.0, matrix)
