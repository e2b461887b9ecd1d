"""Any ARIMA up to some size, with its matrices as data, so that one program serves all orders."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics.linalg import total
from ._process import AbstractDynamics, AbstractProcess, Coefficients
from ._windows import Windows


class PaddedCompanion(AbstractDynamics):
    """`Companion`, whose state ends where `last` is 1. The entries after that stay zero."""

    weights: Float[Array, " m"]
    """Of the forecasts, in the one that is appended."""
    last: Float[Array, " m"]
    shock: Float[Array, "m 1"]
    impact: Float[Array, "1 1"]
    noise: Array | None = None

    @property
    def psi(self) -> Float[Array, " m"]:
        """The responses to a unit innovation."""
        return self.shock[:, 0]

    def advance(self, states: Float[Array, "m c"]) -> tuple[Array, Array]:
        appended = self.last[:, None] * total(self.weights[:, None] * states)
        return jnp.pad(states[1:], ((0, 1), (0, 0))) + appended, states[:1]


class Recurrence(eqx.Module, AbstractProcess):
    """The process of `_arima.py`, padded with zeros.

    Its coefficients are the `weights` of `PaddedCompanion` and then the responses `psi`. Nothing
    else follows them, so it has no derivative in a model's parameters.
    """

    last: Float[Array, "*batch m"]
    cov: Float[Array, "*batch m m"]
    """That of the first state."""
    basis: Float[Array, "*batch m starts"]
    white: Float[Array, "*batch 2*m"]
    """The coefficients of the differencing alone."""
    differences: Int[Array, "*batch"]
    """`d + D`. With a mean, it is at most 1."""
    lag: Float[Array, "*batch"]
    """The shortest lag of a difference, or 1."""

    sparse = True

    @property
    def count(self) -> int:
        return 2 * self.size

    @property
    def size(self) -> int:
        return self.basis.shape[-2]

    @property
    def starts(self) -> int:
        return self.basis.shape[-1]

    @property
    def unit_roots(self) -> float:
        return math.inf

    @property
    def absorbs_level(self) -> Bool[Array, "*batch"]:
        return self.differences > 0

    def dynamics(self, coefficients: Coefficients) -> PaddedCompanion:
        weights, psi = jnp.split(coefficients, 2)
        return PaddedCompanion(
            weights=weights, last=self.last, shock=psi[:, None], impact=jnp.ones((1, 1))
        )

    def start_basis(self) -> Float[Array, "m starts"]:
        return self.basis

    def start_cov(self, coefficients: Coefficients) -> Float[Array, "m m"]:
        return self.cov

    def for_pivots(self, coefficients: Coefficients | None) -> Coefficients:
        return self.white

    def reach(self, coefficients: Coefficients, periods: Array) -> Float[Array, "..."]:
        return (1.0 + periods / self.lag) ** jnp.maximum(self.differences - 1.0, 0)

    def mean_column(self, windows: Windows) -> Float[Array, "*batch n"]:
        drift = windows.polynomial(1) / self.lag
        return jnp.where(self.differences > 0, drift, windows.polynomial(0))
