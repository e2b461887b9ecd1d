"""Lag polynomials with a last axis of lanes. `None` stands for the polynomial 1."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .linalg import UNROLL, add_up, total
from .polynomials import divide
from .wilson import shift

Lanes = Float[Array, "terms lanes"]


def padded(rows: Lanes, before: int, after: int, between: int = 0) -> Lanes:
    """With zeros around and between the rows. A negative number drops rows."""
    return lax.pad(rows, 0.0, [(before, after, between), (0, 0, 0)])


def resized(rows: Lanes, terms: int) -> Lanes:
    """Cut, or extended with zeros."""
    return padded(rows, 0, terms - len(rows))


def times(polynomial: Lanes | None, coefficients: Lanes, step: int) -> Lanes | None:
    """`polynomial (1 + c[0] B^step + c[1] B^(2 step) + ...)`."""
    n = len(coefficients)
    if n == 0:
        return polynomial
    if polynomial is None:
        return padded(coefficients, step, 0, step - 1) + np.eye(n * step + 1, 1)
    terms = [polynomial, *(polynomial * c for c in lax.split(coefficients, [1] * n))]
    return add_up(padded(term, i * step, (n - i) * step) for i, term in enumerate(terms))


def over(top: Lanes, bottom: Lanes | None, terms: int) -> Lanes:
    """The first terms of the series `top / bottom`."""
    if bottom is None:
        return resized(top, terms)
    return jax.vmap(functools.partial(divide, n=terms), -1, -1)(top, bottom)


def autocovariances(polynomial: Lanes, k: int = 1) -> Lanes:
    """Those of the moving average `polynomial`, at lags 0, k, 2k, ..."""
    n = -(-len(polynomial) // k)
    phases = resized(polynomial, n * k).reshape(n, k, -1).swapaxes(0, 1)

    def add(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        later, sums = carry
        return (shift(later), sums + later[:, :1] * later), None

    init = (phases, jnp.zeros_like(phases))
    return total(lax.scan(add, init, length=n, unroll=n <= UNROLL // 2)[0][1])
