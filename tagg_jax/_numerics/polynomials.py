"""Lag polynomials, partial autocorrelations and ARMA autocovariances.

Coefficients follow `y[t] = ar[0] y[t-1] + ... + e[t] + ma[0] e[t-1] + ...`. A polynomial is the
array of its coefficients in rising powers of the lag operator, the leading 1 included.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._arrays import namespace
from .._trees import cut, join
from .linalg import UNROLL, matvec, total
from .wilson import causal_part


def lag_polynomial(coefficients: Float[Array, " p"], step: int = 1) -> Float[Array, " length"]:
    """`1 + c[0] B^step + c[1] B^(2 step) + ...`."""
    if len(coefficients) and step > 1:
        coefficients = lax.pad(coefficients, 0.0, [(step - 1, 0, step - 1)])
    return join([np.ones(1), coefficients])


def pad_to(values: Float[Array, " n"], length: int) -> Float[Array, " length"]:
    """Cut `values`, or extend them with zeros."""
    return join([cut(values, 0, min(len(values), length)), np.zeros(max(length - len(values), 0))])


def lower_toeplitz(column: Float[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix that multiplies a series, started from zero, by a polynomial."""
    n = len(column)
    if n == 1:
        return column[None]
    lag = np.subtract.outer(np.arange(n), np.arange(n))
    return jnp.where(lag >= 0, column[np.maximum(lag, 0)], 0.0)


def multiply(a: Float[Array, " n"], b: Float[Array, " m"]) -> Float[Array, " product"]:
    """The product of two polynomials. One of length 1 is the constant 1."""
    if len(a) < len(b):
        a, b = b, a
    if len(b) == 1:
        return a
    return matvec(lower_toeplitz(pad_to(a, len(a) + len(b) - 1))[:, : len(b)], b)


def divide(top: Float[Array, " q"], bottom: Float[Array, " p"], n: int) -> Float[Array, " n"]:
    """The first `n` terms of the series `top / bottom`, where `bottom[0]` is 1."""
    top = pad_to(top, n)
    if len(bottom) == 1 or n == 1:
        return top
    feedback = bottom[1:]

    def step(recent: Array, term: Array) -> tuple[Array, Array]:
        value = term - total(feedback * recent)
        return _push_front(value, recent), value

    return lax.scan(step, jnp.zeros(len(feedback)), top, unroll=n <= UNROLL)[1]


def _push_front(value: Array, recent: Float[Array, " p"]) -> Float[Array, " p"]:
    return join([value[None], cut(recent, 0, len(recent) - 1)])


def differencing(d: int, seasonal_d: int = 0, period: int = 1) -> Float[np.ndarray, " length"]:
    """`(1 - B)^d (1 - B^period)^seasonal_d`."""
    polynomial = np.ones(1)
    for step in [1] * d + [period] * seasonal_d:
        polynomial = np.convolve(polynomial, np.r_[1.0, np.zeros(step - 1), -1.0])
    return polynomial


def _mirror(ar: Float[Array, " p"], order: Array | int) -> Float[Array, " p"]:
    """The first `order` coefficients in reverse, then zeros."""
    xp = namespace(ar, order)
    index = order - 1 - xp.arange(len(ar))
    return xp.where(index >= 0, ar[xp.maximum(index, 0)], 0.0)


def _raise_order(ar: Float[Array, " p"], order: Array | int, partial: Array) -> Float[Array, " p"]:
    """One step of the Durbin-Levinson recursion, on coefficients padded with zeros."""
    return jnp.where(jnp.arange(len(ar)) == order, partial, ar - partial * _mirror(ar, order))


def from_partials(partials: Float[Array, " p"]) -> Float[Array, " p"]:
    """AR coefficients from partial autocorrelations."""
    if len(partials) <= 1:
        return partials
    return lax.fori_loop(
        1,
        len(partials),
        lambda j, ar: _raise_order(ar, j, partials[j]),
        partials,
        unroll=_short(partials),
    )


def to_partials(ar: Float[Array, " p"]) -> Float[Array, " p"]:
    """Partial autocorrelations, all inside (-1, 1) exactly when `ar` is stationary."""
    p = len(ar)
    if p <= 1:
        return ar

    def lower(i: Array | int, ar: Array) -> Array:
        order = p - i
        r = ar[order]
        lowered = (ar + r * _mirror(ar, order)) / ((1 - r) * (1 + r))
        return namespace(lowered).where(np.arange(p) < order, lowered, ar)

    if namespace(ar) is np:
        with np.errstate(all="ignore"):
            return functools.reduce(lambda ar, i: lower(i, ar), range(1, p), ar)
    return lax.fori_loop(1, p, lower, ar, unroll=_short(ar))


def sample_partials(correlations: Float[Array, " p"]) -> Float[Array, " p"]:
    """Partial autocorrelations from the autocorrelations at lags 1 to p."""
    if len(correlations) <= 1:
        return correlations

    def step(ar: Array, order: Array) -> tuple[Array, Array]:
        left = correlations[order] - total(ar * _mirror(correlations, order))
        # Sample correlations need not be those of a stationary process, but a start must be.
        partial = jnp.clip(left / (1 - total(ar * correlations)), -0.999, 0.999)
        return _raise_order(ar, order, partial), partial

    return lax.scan(step, jnp.zeros_like(correlations), jnp.arange(len(correlations)))[1]


def ar_autocovariance(ar: Float[Array, " p"], n: int) -> Float[Array, " n"]:
    """Autocovariances at lags 0 to n - 1 for unit innovations; NaN unless stationary."""
    p = len(ar)
    if p == 0:
        return pad_to(jnp.ones(1), n)
    partials = to_partials(ar)
    shrink = jnp.where(jnp.abs(partials) < 1, (1 - partials) * (1 + partials), jnp.nan)

    if n == 1 or (p == 1 and n <= UNROLL):
        return jnp.stack([ar[0] ** lag for lag in range(n)]) / jnp.prod(shrink)

    def step(carry: tuple[Array, Array, Array], at: tuple[Array, Array]) -> tuple[tuple, Array]:
        (coefficients, recent, unexplained), (order, partial) = carry, at
        value = total(coefficients * recent) + partial * unexplained
        recent = _push_front(value, recent)
        raised = _raise_order(coefficients, jnp.minimum(order, p), partial)
        return (raised, recent, unexplained * (1 - partial) * (1 + partial)), value

    init = (jnp.zeros(p), jnp.zeros(p), jnp.ones(()))
    steps = (jnp.arange(n - 1), pad_to(partials, n - 1))
    correlations = lax.scan(step, init, steps, unroll=n <= UNROLL)[1]
    return jnp.concatenate([jnp.ones(1), correlations]) / jnp.prod(shrink)


def autocovariance(ar: Float[Array, " p"], ma: Float[Array, " q"], n: int) -> Float[Array, " n"]:
    """ARMA autocovariances at lags 0 to n - 1 for unit innovations; NaN unless stationary."""
    p, q, right = len(ar), len(ma), lag_polynomial(ma)
    if p > 1 and q:
        left, own = lag_polynomial(-ar), multiply(right, right[::-1])[q:]
        x, reflections = causal_part(*(pad_to(a, max(p, q) + 1)[:, None] for a in (left, own)))
        stable = (jnp.abs(jnp.asarray(reflections)) < 1).all()
        return jnp.where(stable, divide(x[:, 0], left, n) * (1 + np.eye(1, n)[0]), jnp.nan)
    lags = np.abs(np.subtract.outer(np.arange(n), np.arange(-q, q + 1)))
    return matvec(jnp.asarray(ar_autocovariance(ar, n + q))[lags], multiply(right, right[::-1]))


def _short(values: Array) -> bool:
    return len(values) <= UNROLL
