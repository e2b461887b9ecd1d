"""Linear algebra on tiny matrices, written out so that it fuses with its neighbours.

A library call costs more than these products do, and under `vmap` it runs once per row.
"""

import functools
import operator

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

UNROLL = 8
"""The longest sum that is written out term by term."""


def total(terms: Float[Array, "n *rest"]) -> Float[Array, "*rest"]:
    """The sum over the first axis."""
    if not 0 < len(terms) <= UNROLL:
        return terms.sum(0)
    return functools.reduce(operator.add, [terms[i] for i in range(len(terms))])


def matmul(a: Float[Array, "n m"], b: Float[Array, "m c"]) -> Float[Array, "n c"]:
    """`a @ b`."""
    return total(a.T[:, :, None] * b[:, None, :])


def matvec(a: Float[Array, "n m"], v: Float[Array, " m"]) -> Float[Array, " n"]:
    """`a @ v`."""
    return total(a.T * v[:, None])


def outer(a: Float[Array, " n"], b: Float[Array, " m"]) -> Float[Array, "n m"]:
    """`a b'`."""
    return a[:, None] * b[None, :]


def solve_positive(a: Float[Array, "n n"], b: Float[Array, "n c"]) -> Float[Array, "n c"]:
    """Solve `a x = b` for a positive definite `a`."""
    n = len(a)
    if n > UNROLL:
        return cho_solve((jnp.linalg.cholesky(a), True), b)
    # Gauss-Jordan elimination, which needs no pivoting on such a matrix.
    work = jnp.concatenate([a, b], axis=1)
    for i in range(n):
        row = work[i, 1:] / work[i, 0]
        work = jnp.where(jnp.arange(n)[:, None] == i, row, work[:, 1:] - outer(work[:, 0], row))
    return work
