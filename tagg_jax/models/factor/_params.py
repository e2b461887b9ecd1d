"""The parameters of a factor model, and the sets in which they lie."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._constraints import AbstractConstraint, Free, Shape, Stationary, Value, agrees


class FactorParams(eqx.Module):
    """See `DynamicFactor`."""

    loading: Float[Array, "n r"]
    ar: Float[Array, "p r r"]
    rho: Float[Array, " n"]
    sigma: Float[Array, " n"]
    mean: Float[Array, " n"]


class Correlation(Stationary):
    """Numbers that each lie between -1 and 1."""

    elementwise: ClassVar[bool] = True

    def constrain(self, free: Free, shape: Shape) -> Value:
        return (1 - 1e-12) * jnp.tanh(free).reshape(shape)

    def unconstrain(self, value: Value) -> Free:
        return jnp.arctanh(jnp.ravel(value))

    def contains(self, value: Value) -> Bool[Array, ""]:
        return (jnp.abs(value) < 1).all()


class Loadings(AbstractConstraint):
    """A matrix with zeros outside a `pattern`, unless `fixed` there. `mask` marks what is fixed.

    Without a pattern, the zeros lie above the diagonal.
    """

    fixed: Value | None = None
    mask: tuple[bool, ...] | None = eqx.field(static=True, default=None)
    pattern: tuple[bool, ...] | None = eqx.field(static=True, default=None)

    def _given(self, shape: Shape) -> np.ndarray:
        return np.zeros(shape, bool) if self.mask is None else np.reshape(self.mask, shape)

    def _open(self, shape: Shape) -> np.ndarray:
        return np.flatnonzero(self.used(shape) & ~self._given(shape))

    def used(self, shape: Shape) -> Bool[np.ndarray, "*shape"]:
        if self.pattern is not None:
            return np.reshape(self.pattern, shape)
        return np.tri(shape[0], shape[1], dtype=bool)

    def size(self, shape: Shape) -> int:
        return len(self._open(shape))

    def constrain(self, free: Free, shape: Shape) -> Value:
        if len(free) == np.prod(shape):
            return free.reshape(shape)
        base = (
            jnp.zeros(shape) if self.fixed is None else jnp.where(self._given(shape), self.fixed, 0)
        )
        return base.ravel().at[self._open(shape)].set(free).reshape(shape) if len(free) else base

    def unconstrain(self, value: Value) -> Free:
        return value.ravel()[self._open(value.shape)]

    def contains(self, value: Value) -> Bool[Array, ""]:
        return jnp.isfinite(value).all() & agrees(value, self.fixed, self.mask)

    def given(self, fixed: Value, mask: Bool[np.ndarray, "*shape"]) -> AbstractConstraint:
        return Loadings(fixed, tuple(mask.ravel().tolist()), self.pattern)
