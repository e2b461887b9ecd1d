"""Lag polynomials with a last axis of lanes, in JAX or NumPy. `None` is the polynomial 1."""

import functools

import jax
import numpy as np
from jaxtyping import Array, Float

from .._arrays import namespace, pad_axis, scan, split
from .linalg import UNROLL, add_up, total
from .polynomials import divide
from .wilson import shift

Lanes = Float[Array, "_ #lanes"]
"""Any number of terms. A polynomial that all lanes share may have a single lane."""


def padded(rows: Lanes, before: int, after: int, between: int = 0) -> Lanes:
    """With zeros around and between the rows. A negative number drops rows."""
    return pad_axis(rows, 0, before, after, between)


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
    terms = [polynomial, *(polynomial * c for c in split(coefficients, [1] * n))]
    return add_up(padded(term, i * step, (n - i) * step) for i, term in enumerate(terms))


def over(top: Lanes, bottom: Lanes | None, terms: int) -> Lanes:
    """The first terms of the series `top / bottom`."""
    if bottom is None:
        return resized(top, terms)
    if namespace(top, bottom) is np:
        series, feedback = padded(resized(top, terms), len(bottom) - 1, 0), bottom[:0:-1]
        for t in range(terms):
            series[t + len(feedback)] -= (feedback * series[t : t + len(feedback)]).sum(0)
        return series[len(feedback) :]
    return jax.vmap(functools.partial(divide, n=terms), -1, -1)(top, bottom)


def autocovariances(polynomial: Lanes, k: int = 1) -> Lanes:
    """Those of the moving average `polynomial`, at lags 0, k, 2k, ..."""
    n = -(-len(polynomial) // k)
    phases = resized(polynomial, n * k).reshape(n, k, -1).swapaxes(0, 1)

    def add(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        later, sums = carry
        return (shift(later), sums + later[:, :1] * later), None

    xp = namespace(phases)
    sums = scan(add, (phases, xp.zeros_like(phases)), None, length=n, unroll=n <= UNROLL // 2)[0][1]
    return sums.sum(0) if xp is np else total(sums)
