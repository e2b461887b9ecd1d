"""The exact likelihood of a stationary ARMA with no gaps, in O(r) operations a step.

In a time-invariant system that starts from its stationary distribution, each step changes the
Kalman covariance by a matrix of rank one. The Chandrasekhar recursions (Morf, Sidhu and Kailath
1974; Melard 1984) carry that vector `L` in place of the matrix. With `v` the innovation, `F` its
variance, `G` the gain less its autoregressive part, and `S` the shift by one lag,

    v = y - a[0],    u = L[0] / F,
    a <- S a + ar y + G v / F,    F <- F - u L[0],    G <- G - u S L,    L <- S L - u G.

Innovations have unit variance in the limit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.wilson import causal_part, shift
from ._lanes import Innovation, Recursion, StepInputs

AMPLIFICATION = 1e5
"""Where the first prediction variance exceeds the last by more, rounding errors could reach 1e-8
in the log-likelihood. They grow by that factor, and stay."""


class ARMA(NamedTuple):
    """A process by its AR polynomial, and the autocovariances of its moving average."""

    ar: Float[Array, "r+1 lanes"] | None
    """The coefficients of `1 - ar(B)`, or `None` if that is 1."""
    autocovariances: Float[Array, "r+1 lanes"]


class _ChandrasekharState(NamedTuple):
    forecasts: Float[Array, "columns r lanes"]
    gain: Float[Array, "r lanes"]
    change: Float[Array, "r lanes"]
    variance: Float[Array, " lanes"]


def _start(arma: ARMA, columns: int) -> tuple[Array | None, _ChandrasekharState]:
    """The AR coefficients, and the state before the first observation."""
    x = causal_part(*arma)[0]
    forecasts = jnp.zeros((columns, *x[1:].shape))
    if arma.ar is None:
        return None, _ChandrasekharState(forecasts, x[1:], x[1:], 2 * x[0])
    ar = -arma.ar[1:]
    return ar, _ChandrasekharState(forecasts, x[1:] - x[:1] * ar, x[1:] + x[:1] * ar, 2 * x[0])


def _step(
    ar: Array | None, state: _ChandrasekharState, at: StepInputs, live: Array
) -> tuple[_ChandrasekharState, Innovation, Array]:
    (a, gain, change, variance), y = state, at.values
    precision, lead, later = 1 / variance, change[0], shift(change)
    v, u = y - a[:, 0], lead * precision
    a = shift(a) + gain * (v * precision)[:, None]
    a = a if ar is None else a + ar * y[:, None]
    following = _ChandrasekharState(a, gain - u * later, later - u * gain, variance - u * lead)
    return following, Innovation(v, variance), live


CHANDRASEKHAR = Recursion(_start, _step, lambda first, last: first.variance / last.variance)
