"""The parameters of a vector autoregression, and the set in which `sigma` lies."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._constraints import AbstractConstraint, Free, Shape, Value
from ..continuous._params import LowerFactor


class VARParams(eqx.Module):
    """See `VAR`."""

    ar: Float[Array, "p n n"]
    sigma: Float[Array, "n n"]
    mean: Float[Array, " n"]


class LevelsParams(eqx.Module):
    """See `VAR`, with `stationary=False`."""

    ar: Float[Array, "p n n"]
    intercept: Float[Array, " n"]
    beta: Float[Array, "regressors n"]
    sigma: Float[Array, "n n"]


class ShockFactor(LowerFactor):
    """A Cholesky factor whose diagonal may reach zero, as a slow variable's own shock can.

    The entries are their own coordinates, and a column changes sign with its diagonal entry. That
    leaves the covariance as it is, so the likelihood has an ordinary maximum on the bound.
    """

    def _placed(self, free: Free, shape: Shape) -> Value:
        # A scatter would compile to a loop of its own, and again for its derivative.
        index = np.full(shape, len(free))
        index[self._open(shape)] = np.arange(len(free))
        return jnp.append(free, 0.0)[index]

    def constrain(self, free: Free, shape: Shape) -> Value:
        value, base = self._placed(free, shape), 0.0
        if self.fixed is not None:
            base = jnp.where(np.reshape(self.mask, shape) & self.used(shape), self.fixed, 0.0)  # type: ignore[arg-type]
        diagonal = ((value + base) * np.eye(len(value))).sum(0)
        return base + jnp.where(diagonal < 0, -value, value)

    def unconstrain(self, value: Value) -> Free:
        # The gradient vanishes on the bound, so a start lies off it.
        least = jnp.diag(1e-2 * jnp.abs(value).max(1))
        return jnp.where(least > 0, jnp.maximum(value, least), value)[self._open(value.shape)]

    def given(self, fixed: Value, mask: Bool[np.ndarray, "*shape"]) -> AbstractConstraint:
        return ShockFactor(fixed, tuple(mask.ravel().tolist()))
