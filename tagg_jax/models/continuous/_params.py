"""The parameters of a continuous-time autoregression, and the sets in which they lie."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._constraints import AbstractConstraint, Free, NonNegative, Shape, Value, agrees
from ._stable import from_coordinates, to_coordinates

_NEAR = 1e-3
"""A standard deviation this small, beside that of the data, counts as zero."""


class ContinuousParams(eqx.Module):
    """See `ContinuousAR`. What a model does not have is zero or empty, and `beta` is `None`."""

    A: Float[Array, "r n n"]
    sigma: Float[Array, "n n"]
    mean: Float[Array, " n"]
    slope: Float[Array, " n"]
    noise: Float[Array, "n *factor"]
    c: Float[Array, " m"]
    beta: Float[Array, "regressors n"] | None = None


class Stable(AbstractConstraint):
    """Coefficient matrices whose roots all have negative real parts."""

    def constrain(self, free: Free, shape: Shape) -> Value:
        return from_coordinates(free.reshape(shape))

    def unconstrain(self, value: Value) -> Free:
        return to_coordinates(value).ravel()

    def contains(self, value: Value) -> Bool[Array, ""]:
        return jnp.isfinite(to_coordinates(value)).all()


class Deviation(AbstractConstraint):
    """Standard deviations that may be zero. The likelihood is smooth there, as it squares them."""

    elementwise: ClassVar[bool] = True

    def constrain(self, free: Free, shape: Shape) -> Value:
        return jnp.abs(free).reshape(shape)

    def unconstrain(self, value: Value) -> Free:
        return jnp.where(value == 0, 10 * _NEAR, value).ravel()

    def contains(self, value: Value) -> Bool[Array, ""]:
        return NonNegative().contains(value)

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        return jnp.abs(free) < _NEAR


class LowerFactor(AbstractConstraint):
    """A lower triangular matrix with a positive diagonal. Entries under `mask` are `fixed`."""

    fixed: Value | None = None
    mask: tuple[bool, ...] | None = eqx.field(static=True, default=None)

    def _open(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        given = np.zeros(shape, bool) if self.mask is None else np.reshape(self.mask, shape)
        rows, columns = np.nonzero(np.tri(shape[0], dtype=bool) & ~given)
        return rows, columns

    def used(self, shape: Shape) -> Bool[np.ndarray, "*shape"]:
        """The entries that are parameters, and belong in tables."""
        return np.tri(shape[0], dtype=bool)

    def _scales(self, shape: Shape) -> Bool[np.ndarray, "*shape"]:
        return np.eye(shape[0], dtype=bool)

    def size(self, shape: Shape) -> int:
        return len(self._open(shape)[0])

    def constrain(self, free: Free, shape: Shape) -> Value:
        rows, columns = self._open(shape)
        entries = jnp.where(rows == columns, jnp.exp(free * (rows == columns)), free)
        base = jnp.zeros(shape) if self.fixed is None else jnp.tril(self.fixed)
        return base.at[rows, columns].set(entries)

    def unconstrain(self, value: Value) -> Free:
        rows, columns = self._open(value.shape)
        entries = value[rows, columns]
        return jnp.where(rows == columns, jnp.log(jnp.where(rows == columns, entries, 1)), entries)

    def contains(self, value: Value) -> Bool[Array, ""]:
        valid = (jnp.diagonal(value) > 0).all() & (jnp.triu(value, 1) == 0).all()
        return valid & jnp.isfinite(value).all() & agrees(value, self.fixed, self.mask)

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        rows, columns = self._open(shape)
        value = jnp.abs(self.constrain(free, shape))
        return (rows == columns) & (value[rows, columns] < _NEAR * value.max(1)[rows])

    def given(self, fixed: Value, mask: Bool[np.ndarray, "*shape"]) -> AbstractConstraint:
        return type(self)(fixed, tuple(mask.ravel().tolist()))


class SemidefiniteFactor(LowerFactor):
    """The same with a diagonal that may reach zero, as that of measurement errors often does.

    The sign of a column does not change the covariance, so the search passes smoothly through zero.
    """

    def _scales(self, shape: Shape) -> Bool[np.ndarray, "*shape"]:
        return np.zeros(shape, bool)

    def constrain(self, free: Free, shape: Shape) -> Value:
        rows, columns = self._open(shape)
        base = jnp.zeros(shape) if self.fixed is None else jnp.tril(self.fixed)
        flipped = jnp.diagonal(base.at[rows, columns].set(free))[columns] < 0
        return base.at[rows, columns].set(jnp.where(flipped, -free, free))

    def unconstrain(self, value: Value) -> Free:
        rows, columns = self._open(value.shape)
        entries = value[rows, columns]
        return jnp.where((rows == columns) & (entries == 0), 10 * _NEAR, entries)

    def contains(self, value: Value) -> Bool[Array, ""]:
        valid = (jnp.diagonal(value) >= 0).all() & (jnp.triu(value, 1) == 0).all()
        return valid & jnp.isfinite(value).all() & agrees(value, self.fixed, self.mask)

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        rows, columns = self._open(shape)
        return (rows == columns) & (jnp.abs(free) < _NEAR)
