"""Stationary vector autoregressions: their coordinates, and their estimates from moments."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics.linalg import cholesky, matmul, solve_positive
from ...statespace._vector_process import stationary_cov
from .._constraints import AbstractConstraint, Free, Shape, Value

_FAR = 70.0
"""A coordinate this large puts a partial autocorrelation within 1e-4 of 1."""


def _extend(
    forward: Array, backward: Array, new: Array, new_back: Array, lag: Array | int
) -> tuple:
    """Whittle's step to order `lag + 1`. Coefficients beyond the order are zero."""
    index = jnp.arange(len(forward))
    mirror, here = (lag - 1 - index) % len(forward), (index == lag)[:, None, None]
    return (
        jnp.where(here, new, forward - new @ backward[mirror]),
        jnp.where(here, new_back, backward - new_back @ forward[mirror]),
    )


class StationaryVAR(AbstractConstraint):
    """Coefficient matrices whose companion matrix has its roots inside the unit circle.

    Any matrices `B` give partial autocorrelations `P = inv(C) B`, where `C C' = I + B B'`, whose
    singular values are below 1 (Ansley and Kohn). Whittle's recursion turns those into the one
    autoregression that has them and shocks of unit covariance. Every stationary one is reached.
    """

    binding: ClassVar[bool] = False
    is_open: ClassVar[bool] = True

    def constrain(self, free: Free, shape: Shape) -> Value:
        given, eye = free.reshape(shape), jnp.eye(shape[-1])
        if len(given) == 1:
            return matmul(given[0], cholesky(eye + matmul(given[0], given[0].T))[1])[None]

        # The forward errors have the factor `root` before each lag, and `after` past it.
        def unwind(carry: tuple[Array, Array], b: Array) -> tuple[tuple, tuple]:
            (after, inverse), (c, undo) = carry, cholesky(eye + b @ b.T)
            return (after @ c, undo @ inverse), (after, undo @ inverse, undo @ b)

        def step(carry: tuple, at: tuple[Array, ...]) -> tuple[tuple, None]:
            (forward, backward, back, back_inverse), (lag, b, after, inverse, partial) = carry, at
            d, undo = cholesky(eye + b.T @ b)
            new = (after @ b @ back_inverse, back @ partial.T @ inverse)
            return (*_extend(forward, backward, *new, lag), back @ undo.T, d.T @ back_inverse), None

        first, roots = lax.scan(unwind, (eye, eye), given, reverse=True)
        init = (jnp.zeros(shape), jnp.zeros(shape), *first)
        return lax.scan(step, init, (jnp.arange(len(given)), given, *roots))[0][0]

    def unconstrain(self, value: Value) -> Free:
        (p, n, _), eye = value.shape, jnp.eye(value.shape[-1])
        cov = stationary_cov(value, eye, p)
        if p == 1:
            return matmul(value[0], cholesky(cov)[0]).ravel()
        lagged = (value.transpose(1, 0, 2).reshape(n, -1) @ cov).reshape(n, p, n).transpose(1, 0, 2)

        def step(carry: tuple, lag: Array) -> tuple[tuple, Array]:
            forward, backward, variance, back_inverse = carry
            left = lagged[lag] - (forward @ lagged[(lag - 1 - jnp.arange(p)) % p]).sum(0)
            scaled = left @ back_inverse.T
            after = variance - scaled @ scaled.T
            b = cholesky(after)[1] @ scaled
            new = (scaled @ back_inverse, solve_positive(variance, left).T)
            back_inverse = cholesky(eye + b.T @ b)[0].T @ back_inverse
            return (*_extend(forward, backward, *new, lag), after, back_inverse), b

        init = (0 * value, 0 * value, cov[:n, :n], cholesky(cov[:n, :n])[1])
        return lax.scan(step, init, jnp.arange(p))[1].ravel()

    def contains(self, value: Value) -> Bool[Array, ""]:
        value = lax.stop_gradient(value)
        return jnp.isfinite(stationary_cov(value, jnp.eye(value.shape[-1]), len(value))).all()

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        return jnp.abs(free) > _FAR


def yule_walker(
    series: Float[Array, "periods n"], count: Array, p: int
) -> tuple[Float[Array, "p n n"], Float[Array, "n n"]]:
    """A stationary VAR for `count` centred rows among zeros, and its shocks' covariance."""
    periods, n = series.shape
    padded = jnp.pad(series, ((p, p), (0, 0)))
    lags = jnp.hstack([padded[p - j : 2 * p - j + periods] for j in range(p + 1)])
    moments = lags.T @ lags / count
    moments += 1e-4 * np.eye(len(moments)) * jnp.diagonal(moments)
    ar = solve_positive(moments[n:, n:], moments[n:, :n]).T
    return ar.reshape(n, p, n).transpose(1, 0, 2), moments[:n, :n] - ar @ moments[n:, :n]
