"""Any ARIMA up to some size, with its matrices as data, so that one program serves all orders."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ._arima import Companion
from ._process import AbstractProcess, Coefficients
from ._windows import Windows


class Recurrence(eqx.Module, AbstractProcess):
    """The process of `_arima.py`, with more forecasts in its state than it may need.

    Its coefficients are the whole autoregression and then the responses `psi`. Nothing else follows
    them, so it has no derivative in a model's parameters.
    """

    cov: Float[Array, "*batch m m"]
    """That of the first state."""
    basis: Float[Array, "*batch m starts"]
    """Padded with columns of zeros."""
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
    def absorbs_level(self) -> Any:
        return self.differences > 0

    def dynamics(self, coefficients: Coefficients) -> Companion:
        return Companion(coefficients[: self.size], coefficients[self.size :], ())

    def start_basis(self) -> Float[Array, "m starts"]:
        return self.basis

    def start_cov(self, coefficients: Coefficients) -> Float[Array, "m m"]:
        return self.cov

    def for_pivots(self, coefficients: Any) -> Coefficients:
        return self.white

    def reach(self, coefficients: Coefficients, periods: Array) -> Float[Array, "..."]:
        return (1.0 + periods / self.lag) ** jnp.maximum(self.differences - 1.0, 0)

    def mean_column(self, windows: Windows) -> Float[Array, " n"]:
        drift = windows.polynomial(1) / self.lag
        return jnp.where(self.differences > 0, drift, windows.polynomial(0))
