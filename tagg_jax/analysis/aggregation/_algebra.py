"""The algebra that carries an ARMA from a fine clock to the clock of its windows.

A combination `w(B) y` of fine values is a finite moving average exactly when the AR polynomial
divides `w`. Arrays may be NumPy's, which compile nothing, or traced.
"""

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._arrays import Either
from ..._numerics.linalg import least_squares
from ..._trees import array_module
from ...data._checks import How

Vector = Float[Array | np.ndarray, " _"]

RANK = 1e-11
"""Relative size below which a direction of the system for the AR part counts as absent."""

_PHASE = 0.3819660112501051
"""Turns the Fourier grid by an irrational part of a step, off every seasonal unit root."""

_NEWTON_STEPS = 60
"""Convergence is quadratic, except that beside a unit root each step only halves the error."""


def window_weights(k: int, how: How) -> np.ndarray:
    """The weights of one observation, from the newest period that it reads."""
    return np.ones(1) if how in ("first", "last") else np.full(k, 1.0 if how == "sum" else 1 / k)


def reading_lags(recent: tuple[int, ...], how: How) -> np.ndarray:
    """How far behind the first of some windows (newest first) each one's reading ends."""
    return np.cumsum([0, *(recent[1:] if how == "first" else recent[:-1])])


def finite(values: np.ndarray) -> np.ndarray:
    """Refuse paths or loadings that have overflowed."""
    if not (np.abs(values) < 1e150).all():
        raise ValueError("ar is so explosive that the process overflows within windows this long")
    return values


def _turn(size: int) -> np.ndarray:
    return np.exp(-2j * np.pi * _PHASE * np.arange(size) / size)


def _values(polynomial: Vector, size: int) -> Complex[Array | np.ndarray, " size"]:
    xp = array_module(polynomial)
    return xp.fft.fft(xp.pad(polynomial, (0, size - len(polynomial))) * _turn(size))


def _coefficients(values: Complex[Array | np.ndarray, " size"]) -> Vector:
    return (array_module(values).fft.ifft(values) / _turn(len(values))).real


def monic(coefficients: Vector) -> Vector:
    """`1 + c[0] B + c[1] B^2 + ...`."""
    return array_module(coefficients).concatenate([np.ones(1), coefficients])


def powered_ar(ar: Vector, k: int) -> Vector:
    """The AR coefficients whose roots are the `k`-th powers of those of `ar`.

    Their polynomial at `z^k` is the product of the old one over the `k` rotations of `z`, so no
    root has to be found.
    """
    p, xp = len(ar), array_module(ar)
    if p <= 1 or k == 1:
        return ar**k
    rotations = _values(monic(-ar), k * (p + 1)).reshape(k, p + 1)
    return -_coefficients(xp.exp(xp.log(rotations).sum(0)))[1:]


def shock_loadings(weights: Vector, ar: Vector, ma: Vector) -> Vector:
    """How `weights(B) y` loads on the fine shocks, newest first, when `ar` divides `weights`.

    Dividing on the unit circle, not term by term, is stable for explosive roots too.
    """
    size = len(weights) + len(ar) + len(ma)
    top = _values(weights, size) * _values(monic(ma), size)
    return _coefficients(top / _values(monic(-ar), size))[: len(weights) - len(ar) + len(ma)]


def overlap(newer: Vector, older: Vector, lag: int) -> Float[Array | np.ndarray, ""]:
    """The covariance of two moving averages of unit shocks that end `lag` periods apart."""
    shared = max(min(len(newer) - lag, len(older)), 0)
    return newer[lag : lag + shared] @ older[:shared]


def invertible_factor(autocovariances: Vector) -> Vector:
    """The `c` with these autocovariances whose roots lie on or outside the unit circle.

    Wilson's (1969) Newton iteration stays invertible from an invertible start.
    """
    xp, size = array_module(autocovariances), len(autocovariances)
    lag, at = np.indices((size, size))

    def slope(c: Vector) -> Float[Array | np.ndarray, "size size"]:
        padded = xp.pad(c, size)
        return padded[size + at + lag] + padded[size + at - lag]

    def newton(c: Vector, target: Vector) -> Vector:
        if xp is np:
            return c / 2 + np.linalg.solve(slope(c), target)
        return c / 2 + least_squares(xp.asarray(slope(c)), xp.asarray(target))[0]

    def improve(
        state: tuple[Vector, Vector, Either], target: Vector
    ) -> tuple[Vector, Vector, Either]:
        c, best, least = newton(state[0], target), *state[1:]
        miss = xp.abs(slope(c) @ c / 2 - target).max()
        return c, xp.where(miss < least, c, best), xp.where(miss < least, miss, least)

    scale = autocovariances[0]
    target, first = autocovariances / scale, np.eye(size)[0]
    state = (first, first, np.array(np.inf))
    if xp is not np:
        # The search carries no derivative. Two last steps supply the first and second ones.
        known = lax.stop_gradient(target)
        best = lax.fori_loop(0, _NEWTON_STEPS, lambda _, s: improve(s, known), state)[1]
        moved = newton(newton(best, target), target)
        best = best + jax.numpy.nan_to_num(moved - lax.stop_gradient(moved))
        return best * xp.sqrt(scale)
    for _ in range(_NEWTON_STEPS):
        # At a unit root the Jacobian becomes singular, and further steps would only add noise.
        if state[2] < 1e-16 or np.linalg.cond(slope(state[0])) > 1e15:
            break
        state = improve(state, target)
    return state[1] * np.sqrt(scale)
