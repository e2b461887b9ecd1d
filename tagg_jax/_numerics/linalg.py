"""Linear algebra on tiny matrices, written out so that it fuses with its neighbours.

A library call costs more than these products do, and under `vmap` it runs once per row.
"""

import functools
import operator
from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from .._arrays import Either, namespace

UNROLL = 8
"""The longest sum that is written out term by term."""

_LIBRARY = 2**15
"""From this many multiplications on, a product goes to the library, which stores none of them."""

_BLOCK = 32
"""The rows that a large solve eliminates together, so that its work is in matrix products."""


def total(terms: Float[Array, "n *rest"]) -> Float[Array, "*rest"]:
    """The sum over the first axis."""
    n = len(terms)
    if n == 0:
        return jnp.zeros(terms.shape[1:], terms.dtype)
    if n > UNROLL:
        return terms.sum(0)
    rows = jnp.unstack(terms) if n > 1 else [lax.squeeze(terms, [0])]
    return functools.reduce(lax.add, rows)


def fold(combine: Callable[[Array, Array], Array], rows: Float[Array, "n *rest"]) -> Array:
    """`add` or `maximum` over the first axis by halving, which fuses twice the rows of `total`."""
    if len(rows) > 2 * UNROLL:
        return rows.sum(0) if combine is jnp.add else rows.max(0)
    while len(rows) > 1:
        half = len(rows) // 2
        rows = jnp.concatenate([combine(rows[:half], rows[half : 2 * half]), rows[2 * half :]])
    return rows[0]


def add_up(values: Iterable[Array]) -> Array:
    """The sum of some arrays, written out."""
    return functools.reduce(operator.add, values)


def matmul(a: Inexact[Array, "n m"], b: Inexact[Array, "m c"]) -> Inexact[Array, "n c"]:
    """`a @ b`."""
    (n, m), c = a.shape, b.shape[1]
    if n * m * c == 0:
        return jnp.zeros((n, c))
    if m > UNROLL:
        return a @ b if n * m * c >= _LIBRARY else (a.T[:, :, None] * b[:, None]).sum(0)
    if m == 1:
        return jnp.multiply(a, b)
    return add_up(map(operator.mul, lax.split(a, [1] * m, 1), lax.split(b, [1] * m)))


def matvec(a: Float[Array, "n m"], v: Float[Array, " m"]) -> Float[Array, " n"]:
    """`a @ v`."""
    if a.size == 0:
        return jnp.zeros(len(a))
    return total(a.T * lax.broadcast_in_dim(v, a.shape[::-1], (0,)))


def product(*matrices: Float[Either, "*batch _ _"]) -> Float[Array, "*batch _ _"]:
    """The product of matrices with any leading axes, by NumPy if all of them are its arrays."""
    plain = namespace(matrices) is np or max(one.ndim for one in matrices) > 2
    return functools.reduce(operator.matmul if plain else matmul, matrices)  # type: ignore[return-value]


def times_vector(a: Float[Either, "... n m"], v: Float[Either, "... m"]) -> Array:
    """`a @ v` with any leading axes, by NumPy if both are its arrays."""
    if (xp := namespace(a, v)) is np:
        return xp.einsum("...nm,...m->...n", a, v)
    return total(jnp.moveaxis(a * v[..., None, :], -1, 0))


def solve_each(a: Float[Array, "batch n n"], b: Float[Array, "batch n c"]) -> Either:
    """`solve_positive` for each row, by NumPy if both are its arrays."""
    if namespace(a, b) is jnp:
        return jax.vmap(solve_positive)(a, b)
    return np.linalg.pinv(np.nan_to_num(a), 0.0, hermitian=True) @ b


def outer(a: Float[Array, " n"], b: Float[Array, " m"]) -> Float[Array, "n m"]:
    """`a b'`."""
    shape = (len(a), len(b))
    return lax.broadcast_in_dim(a, shape, (0,)) * lax.broadcast_in_dim(b, shape, (1,))


def solve_positive(a: Float[Array, "n n"], b: Float[Array, "n c"]) -> Float[Array, "n c"]:
    """Solve `a x = b` by Gauss-Jordan elimination, which needs no pivots if `a` is positive."""
    n = len(a)
    if n <= 1:
        return b / a if n else b
    if n > 3 * _BLOCK:
        return _solve_in_blocks(a, b)

    def eliminate(i: Array | int, work: Array) -> Array:
        row = work[i] / work[i, i]
        return jnp.where(np.arange(n)[:, None] == i, row, work - outer(work[:, i], row))

    work = jnp.concatenate([a, b], axis=1)
    if n > UNROLL:
        return lax.fori_loop(0, n, eliminate, work)[:, n:]
    for i in range(n):
        work = eliminate(i, work)
    return work[:, n:]


def _solve_in_blocks(a: Float[Array, "n n"], b: Float[Array, "n c"]) -> Float[Array, "n c"]:
    """The same elimination on `_BLOCK` rows at a time, so that its work is in matrix products."""
    n, spare = len(a), -len(a) % _BLOCK
    square = jnp.pad(a, (0, spare)) + jnp.diag(1.0 * (jnp.arange(n + spare) >= n))

    def eliminate(block: Array, work: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(work, block * _BLOCK, _BLOCK)
        pivot, columns = (
            lax.dynamic_slice_in_dim(m, block * _BLOCK, _BLOCK, 1) for m in (rows, work)
        )
        rows = solve_positive(pivot, jnp.eye(_BLOCK)) @ rows
        return lax.dynamic_update_slice_in_dim(work - columns @ rows, rows, block * _BLOCK, 0)

    work = jnp.concatenate([square, jnp.pad(b, ((0, spare), (0, 0)))], axis=1)
    return lax.fori_loop(0, len(square) // _BLOCK, eliminate, work)[:n, n + spare :]


def cholesky(a: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """The lower Cholesky factor of a positive definite matrix and its inverse, from one loop."""
    n = len(a)
    if n == 1:
        return jnp.sqrt(a), 1 / jnp.sqrt(a)

    def eliminate(work: Array, j: Array) -> tuple[Array, Array]:
        row = work[j] / jnp.sqrt(work[j, j])
        return work - outer(row[:n], row), row

    rows = lax.scan(eliminate, jnp.concatenate([a, jnp.eye(n)], axis=1), jnp.arange(n))[1]
    return jnp.tril(rows[:, :n].T), rows[:, n:]


def weighted_regression(
    design: Float[Array, "c n"], target: Float[Array, " n"], weights: Float[Array, " n"]
) -> Float[Array, " c"]:
    """Least squares by the normal equations, for columns that are far from dependent."""
    weighted = design * weights
    return solve_positive(weighted @ design.T, weighted @ target[:, None])[:, 0]


def semidefinite_factor(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower Cholesky factor, with a zero column where the earlier ones leave no variance."""
    n = len(covariance)

    def eliminate(rest: Array, j: Array | int) -> tuple[Array, Array]:
        # What is left below this share of a variance is the rounding error of the subtractions.
        spent = rest[j, j] <= 1e-14 * jnp.asarray(covariance)[j, j]
        scale = jnp.where(spent, 0.0, 1 / jnp.sqrt(jnp.where(spent, 1.0, rest[j, j])))
        column = rest[:, j] * scale * (np.arange(n) >= j)
        return rest - jnp.outer(column, column), column

    if n > 2 * UNROLL:
        return lax.scan(eliminate, jnp.asarray(covariance), jnp.arange(n))[1].T
    rest, columns = covariance, []
    for j in range(n):
        rest, column = eliminate(rest, j)
        columns.append(column)
    return jnp.stack(columns, 1)


def safe_sqrt(variance: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with a derivative of zero where the variance is none."""
    return jnp.where(variance <= 0, 0.0, jnp.sqrt(jnp.where(variance <= 0, 1.0, variance)))


def least_squares(
    design: Float[Array, "n c"], target: Float[Array, " n"]
) -> tuple[Float[Array, " c"], Float[Array, "c c"], Float[Array, "c c"]]:
    """Coefficients, the triangular factor `R` of `design = Q R`, and its inverse.

    This is modified Gram-Schmidt, which stays accurate for nearly dependent columns.
    """
    c = design.shape[1]
    if c == 0:
        return jnp.zeros(0), jnp.zeros((0, 0)), jnp.zeros((0, 0))
    index = np.arange(c + 1)

    def eliminate(carry: tuple[Array, Array], j: Array | int) -> tuple[tuple[Array, Array], Array]:
        products = (carry[0] * carry[0][:, j, None]).sum(0)
        # The floor keeps a column of zeros from dividing by zero.
        norm = jnp.sqrt(jnp.maximum(products[j], 1e-300))
        row = jnp.where(j <= index, products / norm, 0.0)
        share = jnp.where(j < index, row / norm, 0.0)
        columns, undo = (part - outer(part[:, j], share) for part in carry)
        return (columns, undo), row[:c]

    init = (jnp.column_stack([design, target]), jnp.eye(c + 1))
    (_, undo), triangle = lax.scan(eliminate, init, jnp.arange(c))
    return -undo[:c, c], triangle, undo[:c, :c] / jnp.diagonal(triangle)
