"""A seasonal ARIMA process in state-space form, with unit innovation variance.

The state holds the forecasts of the next `m` values from the infinite past:

    y[t] = s[t][0] + e[t],    s[t + 1] = shift(s[t]) + psi e[t],

where `shift` drops the first forecast and appends the one that the autoregression implies. This
state is one entry shorter than the usual one, and the starting values of an integrated process
enter it in a way that does not depend on the parameters.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from .._arrays import Either
from .._numerics.linalg import add_up, matmul, total
from .._numerics.polynomials import (
    autocovariance,
    differencing,
    divide,
    lag_polynomial,
    lower_toeplitz,
    multiply,
    pad_to,
)
from .._trees import cut
from ._process import AbstractDynamics, AbstractProcess, Coefficients
from ._windows import Windows

_WRITTEN_OUT = 32
"""The most nonzero lags that get a term each. More would make the program slow to compile."""


@dataclasses.dataclass(frozen=True)
class Orders(AbstractProcess):
    """The orders `(p, d, q)(P, D, Q)` with seasonal period `s`.

    Its methods take `coefficients`: the vectors `ar`, `ma`, `sar` and `sma` end to end.
    """

    p: int = 0
    d: int = 0
    q: int = 0
    P: int = 0
    D: int = 0
    Q: int = 0
    s: int = 1

    sparse = True

    @property
    def count(self) -> int:
        """The number of coefficients."""
        return self.p + self.q + self.P + self.Q

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """The lengths of `ar`, `ma`, `sar` and `sma`."""
        return self.p, self.q, self.P, self.Q

    @property
    def starts(self) -> int:
        """The number of starting values that differencing leaves open."""
        return self.d + self.D * self.s

    @property
    def size(self) -> int:
        """The length of the state."""
        return max(self.p + self.P * self.s + self.starts, self.q + self.Q * self.s, 1)

    @property
    def unit_roots(self) -> int:
        return self.d + self.D + min(self.p + self.P, 2)

    @property
    def absorbs_level(self) -> bool:
        return self.starts > 0

    def for_pivots(self, coefficients: Coefficients | None) -> Float[Array, " count"]:
        return jnp.zeros(self.count)

    def reach(self, coefficients: Coefficients | None, periods: Array) -> Float[Array, "..."]:
        return (1.0 + periods / self.s ** (self.d == 0)) ** max(self.d + self.D - 1, 0)

    def mean_column(self, windows: Windows) -> Float[Array, "*batch n"]:
        """The observations of the polynomial that differencing turns into ones."""
        return windows.polynomial(self.d + self.D) / self.s**self.D

    def split(
        self, coefficients: Shaped[Either, "*batch count"]
    ) -> list[Shaped[Array, "*batch _"]]:
        """`ar`, `ma`, `sar` and `sma`."""
        edges = np.cumsum([0, *self.sizes]).tolist()
        return [cut(coefficients, edges[i], edges[i + 1]) for i in range(4)]

    def polynomials(self, coefficients: Float[Array, " count"]) -> tuple[Array, Array]:
        """The stationary AR polynomial and the MA polynomial, seasonal factors included."""
        ar, ma, sar, sma = self.split(coefficients)
        return (
            multiply(lag_polynomial(-ar), lag_polynomial(-sar, self.s)),
            multiply(lag_polynomial(ma), lag_polynomial(sma, self.s)),
        )

    def differencing(self) -> Float[np.ndarray, " starts+1"]:
        """The polynomial `(1 - B)^d (1 - B^s)^D`."""
        return differencing(self.d, self.D, self.s)

    def response(self, terms: int) -> Float[np.ndarray, " terms"]:
        """The first terms of the series 1 over that polynomial."""
        column = np.eye(1, terms)[0]
        for step in [1] * self.d + [self.s] * self.D:
            for phase in range(step):
                column[phase::step] = column[phase::step].cumsum()
        return column

    def integration(self) -> Float[np.ndarray, "m m"]:
        """The matrix that undoes the differencing on `size` values, from a zero start."""
        size = self.size
        lag = np.subtract.outer(np.arange(size), np.arange(size))
        return np.where(lag >= 0, self.response(size)[np.maximum(lag, 0)], 0.0)

    def start_basis(self) -> Float[np.ndarray, "m starts"]:
        """The states of the series that differencing turns into zero."""
        return self.integration()[:, : self.starts]

    def lags(self) -> tuple[int, ...]:
        """The lags at which the whole autoregression, differencing included, can be nonzero."""
        seasonal = np.zeros((self.P + self.D) * self.s + 1)
        seasonal[:: self.s] = 1
        return tuple(
            np.flatnonzero(np.convolve(np.ones(self.p + self.d + 1), seasonal))[1:].tolist()
        )

    def dynamics(self, coefficients: Float[Array, " count"]) -> "Companion":
        """The transition from one fine period to the next."""
        left, right = self.polynomials(coefficients)
        if self.starts:
            left = multiply(left, jnp.asarray(self.differencing()))
        psi = divide(right, left, self.size + 1)[1:]
        ar = -jnp.asarray(pad_to(_tail(left), self.size))
        return Companion(ar, jnp.asarray(psi), self.lags())

    def start_cov(self, coefficients: Float[Array, " count"]) -> Float[Array, "m m"]:
        """The covariance of the first state, given starting values of zero."""
        left, right = self.polynomials(coefficients)
        m = self.size
        lag = np.abs(np.subtract.outer(np.arange(m), np.arange(m)))
        # Values are their forecasts plus forecast errors, and the two are uncorrelated.
        errors = lower_toeplitz(divide(right, left, m))
        cov = autocovariance(-_tail(left), _tail(right), m)[lag] - matmul(errors, errors.T)
        if not self.starts:
            return cov
        undo = jnp.asarray(self.integration())
        return matmul(undo, matmul(undo, cov).T)


def _tail(polynomial: Float[Array, " n"]) -> Float[Array, " n-1"]:
    return cut(polynomial, 1, len(polynomial))


class Companion(AbstractDynamics):
    """The whole autoregression `ar`, nonzero at `lags`, and the responses `psi` at lags 1 to m."""

    ar: Float[Array, " m"]
    shock: Float[Array, "m 1"]
    impact: Float[Array, "1 1"]
    noise: Array | None
    lags: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, ar: Array, psi: Array, lags: tuple[int, ...]) -> None:
        self.ar, self.lags = ar, lags
        self.shock, self.impact, self.noise = psi[:, None], jnp.ones((1, 1)), None

    @property
    def psi(self) -> Float[Array, " m"]:
        """The responses to a unit innovation."""
        return self.shock[:, 0]

    def advance(self, states: Float[Array, "m c"]) -> tuple[Array, Array]:
        return self.shift(states), states[:1]

    def shift(self, states: Float[Array, "m c"]) -> Float[Array, "m c"]:
        """The next states without noise, in O(m) operations a column."""
        m = len(self.ar)
        if not 0 < len(self.lags) <= _WRITTEN_OUT:
            last = total(self.ar[::-1, None] * states)
        else:
            terms = (self.ar[lag - 1] * states[m - lag] for lag in self.lags)
            last = add_up(terms)
        return jnp.concatenate([states[1:], last[None]]) if m > 1 else last[None]
