"""Roots of polynomials and of small matrices, without LAPACK. They have no useful derivative."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from .._arrays import namespace

_SWEEPS = 80
"""Simple roots need under 20. The error of a triple one falls by a third in each."""


def ar_roots(ar: Float[Array, "*batch p"]) -> Complex[Array, "*batch p"]:
    """The roots of `z^p - ar[0] z^(p-1) - ... - ar[p-1]`, for moduli up to about 1.

    Traced, by the iteration of Weierstrass: `z[i] -= value(z[i]) / product of (z[i] - z[j])`.
    """
    p = ar.shape[-1]
    if p <= 1:
        return ar + 0j
    if (xp := namespace(ar)) is np:
        finite = np.isfinite(ar).all(-1, keepdims=True)
        matrix = np.eye(p, 1) * np.where(finite, ar, 0.0)[..., None, :] + np.eye(p, k=-1)
        return xp.where(finite, np.linalg.eigvals(matrix) + 0j, np.nan)
    terms = jnp.moveaxis(lax.stop_gradient(ar), -1, 0)[..., None]

    def sweep(_: int, z: Array) -> Array:
        value = functools.reduce(lambda value, c: value * z - c, terms, jnp.ones_like(z))
        apart = (z[..., None] - z[..., None, :] + np.eye(p)).prod(-1)
        return z - jnp.where(apart == 0, 0.0, value / apart)

    # The turn keeps the first guesses from being conjugates, which could never become real.
    first = np.exp(2j * np.pi * np.arange(p) / p + 0.4j)
    return lax.fori_loop(0, _SWEEPS, sweep, jnp.broadcast_to(first, ar.shape))


def from_roots(roots: Complex[Array, "*batch p"]) -> Float[Array, "*batch p"]:
    """The inverse of `ar_roots`, for roots that come in conjugate pairs."""
    xp, p = namespace(roots), roots.shape[-1]
    polynomial = np.eye(1, p + 1)[0]
    for i in range(p):
        polynomial = polynomial - roots[..., i, None] * xp.roll(polynomial, 1, -1)
    return -polynomial[..., 1:].real


def var_roots(ar: Float[Array, "p n n"]) -> Complex[Array, " roots"]:
    """The eigenvalues of the companion matrix `C` of a vector autoregression.

    Traced, they are the roots of its characteristic polynomial, whose coefficients are
    `c[k] = trace(M[k]) / k` with `M[1] = C` and `M[k+1] = C (M[k] - c[k] I)` (Faddeev-LeVerrier).
    """
    xp, (p, n, _) = namespace(ar), ar.shape
    if n == 1:
        return ar_roots(ar.ravel())
    matrix = xp.concatenate([ar.transpose(1, 0, 2).reshape(n, -1), np.eye(p * n - n, p * n)])
    if xp is np:
        return xp.linalg.eigvals(matrix) + 0j

    def step(power: Array, k: Array) -> tuple[Array, Array]:
        coefficient = jnp.trace(power) / k
        return matrix @ (power - coefficient * np.eye(p * n)), coefficient

    return ar_roots(lax.scan(step, matrix, jnp.arange(1.0, p * n + 1))[1])
