"""Maps from unconstrained coordinates, where optimisers work, to valid parameter values.

A bound that the likelihood repels is approached through `exp` or `tanh`. A bound where estimates
can lie (a zero probability, a unit MA root) is reached at a finite coordinate through a square or
a sine, so that the optimiser converges there as it does anywhere else.
"""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import namespace
from .._numerics.polynomials import from_partials, to_partials
from .._trees import leaf_names, when_known

Shape = tuple[int, ...]
Free = Float[Array, " free"]
Value = Float[Array, "*shape"]

_NEAR = 1e-4
"""A root or a standard deviation this close to its bound counts as on it."""

_INSIDE = 1e-2
"""How far from a bound's coordinate a start is put, since the gradient vanishes on it."""


class AbstractConstraint(eqx.Module):
    """The valid values of one parameter array, in the model's standard units.

    They must fill an open part of a flat space, as intervals, simplices and triangular factors do:
    standard errors take the tangent plane at the estimate for the whole set.
    """

    elementwise: ClassVar[bool] = False
    """Whether each entry has a coordinate of its own."""

    binding: ClassVar[bool] = True
    """Whether a coordinate on its bound is held there when standard errors are computed."""

    is_open: ClassVar[bool] = False
    """Whether standard errors may move each entry alone, where the coordinates would mix them."""

    def size(self, shape: Shape) -> int:
        """The number of coordinates.

        Args:
            shape: That of the parameter array.
        """
        return math.prod(shape)

    def used(self, shape: Shape) -> Bool[np.ndarray, "*shape"]:
        """Which entries are parameters, and not structural zeros."""
        return np.full(shape, self.size(shape) > 0)

    def _scales(self, shape: Shape) -> Bool[np.ndarray, "*shape"]:
        """Which entries stay valid when they are multiplied by any positive number."""
        return np.full(shape, isinstance(self, Positive))

    @abc.abstractmethod
    def constrain(self, free: Free, shape: Shape) -> Value:
        """The value at given coordinates.

        Args:
            free: Any real numbers, as many as `size(shape)`.
            shape: That of the parameter array.
        """

    @abc.abstractmethod
    def unconstrain(self, value: Value) -> Free:
        """Coordinates to start from at a valid value.

        Args:
            value: A parameter array. One on a bound gets coordinates a little inside it.
        """

    def contains(self, value: Value) -> Bool[Array, ""]:
        """Whether `value` is valid.

        Args:
            value: A parameter array of any shape.
        """
        return namespace(value).isfinite(value).all()

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        """Which coordinates have reached a bound."""
        return jnp.zeros(free.shape, bool)

    def given(self, fixed: Value, mask: Bool[np.ndarray, "*shape"]) -> "AbstractConstraint":
        """The constraint on the same array when the entries under `mask` are `fixed`."""
        return PartlyFixed(self, fixed, tuple(mask.ravel().tolist()))


def agrees(value: Value, fixed: Value | None, mask: tuple[bool, ...] | None) -> Bool[Array, ""]:
    """Whether the entries of `value` under `mask` are those of `fixed`, but for rounding."""
    if fixed is None:
        return jnp.ones((), bool)
    return jnp.all(jnp.isclose(value, fixed, 1e-12, 0).ravel() | ~np.array(mask, bool))


class Real(AbstractConstraint):
    """Any real numbers."""

    elementwise: ClassVar[bool] = True

    def constrain(self, free: Free, shape: Shape) -> Value:
        return free.reshape(shape)

    def unconstrain(self, value: Value) -> Free:
        return value.ravel()


class Unused(AbstractConstraint):
    """A parameter that this model does not have. It stays zero and out of tables."""

    def size(self, shape: Shape) -> int:
        return 0

    def constrain(self, free: Free, shape: Shape) -> Value:
        return jnp.zeros(shape)

    def unconstrain(self, value: Value) -> Free:
        return jnp.zeros(0)

    def contains(self, value: Value) -> Bool[Array, ""]:
        return namespace(value).all(value == 0)


class Positive(AbstractConstraint):
    """Numbers above `floor`, searched on a log scale."""

    floor: float = eqx.field(static=True, default=0.0)
    elementwise: ClassVar[bool] = True

    def constrain(self, free: Free, shape: Shape) -> Value:
        return self.floor + jnp.exp(free).reshape(shape)

    def unconstrain(self, value: Value) -> Free:
        return jnp.log(jnp.maximum(value.ravel() - self.floor, self.floor * _INSIDE))

    def contains(self, value: Value) -> Bool[Array, ""]:
        return namespace(value).all((value > self.floor) & (value < np.inf))

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        return jnp.exp(free) < self.floor * _INSIDE


class PositiveFloored(Positive):
    """Positive numbers in any units, whose search stops at `floor` in the standard ones."""

    def contains(self, value: Value) -> Bool[Array, ""]:
        return Positive().contains(value)


class NonNegative(AbstractConstraint):
    """Numbers at or above zero."""

    elementwise: ClassVar[bool] = True

    def constrain(self, free: Free, shape: Shape) -> Value:
        return (free**2).reshape(shape)

    def unconstrain(self, value: Value) -> Free:
        return jnp.sqrt(jnp.where(value == 0, _INSIDE**2, value)).ravel()

    def contains(self, value: Value) -> Bool[Array, ""]:
        return namespace(value).all((value >= 0) & (value < np.inf))

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        return free**2 < _NEAR


class Stationary(AbstractConstraint):
    """AR coefficients whose roots lie outside the unit circle; one number lies in (-1, 1)."""

    binding: ClassVar[bool] = False

    def constrain(self, free: Free, shape: Shape) -> Value:
        # Short of 1, so that rounding never yields an exact unit root.
        return from_partials((1 - 1e-12) * jnp.tanh(free)).reshape(shape)

    def unconstrain(self, value: Value) -> Free:
        return jnp.arctanh(to_partials(jnp.ravel(value)))

    def contains(self, value: Value) -> Bool[Array, ""]:
        return (abs(to_partials(namespace(value).ravel(value))) < 1).all()

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        return jnp.abs(jnp.tanh(free)) > 1 - _NEAR


@when_known
def require_stationary(name: str, ar: Float[Array, " p"], home: str) -> None:
    """Refuse coefficients with a unit root, which belongs in the model's part `home`."""
    if not np.all(np.abs(np.roots(np.r_[1.0, -np.asarray(ar)])) < 1 - 1e-15):
        raise ValueError(f"{name}={ar.tolist()} is not stationary; a unit root belongs in {home}")


class Invertible(AbstractConstraint):
    """MA coefficients whose roots lie on or outside the unit circle."""

    binding: ClassVar[bool] = False

    @staticmethod
    def _partials(value: Value) -> Free:
        # Roots on the circle move just off it, where the recursion is defined.
        value = namespace(value).ravel(value)
        return to_partials(-value * (1 - 1e-9) ** np.arange(1, len(value) + 1))

    @staticmethod
    def _bounded(free: Free) -> Free:
        return jnp.sin(free)

    @staticmethod
    def _angles(partials: Free) -> Free:
        edge = math.cos(_INSIDE)
        return jnp.arcsin(jnp.clip(partials, -edge, edge))

    def constrain(self, free: Free, shape: Shape) -> Value:
        return -from_partials(self._bounded(free)).reshape(shape)

    def unconstrain(self, value: Value) -> Free:
        return self._angles(self._partials(value))

    def contains(self, value: Value) -> Bool[Array, ""]:
        return (abs(self._partials(value)) <= 1).all()

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        return jnp.abs(self._bounded(free)) > 1 - _NEAR


class Mirrored(Invertible):
    """The same, for a likelihood that does not change when a root is inverted.

    Such a likelihood is already level on the unit circle. A sine would flatten it to fourth order,
    where a search crawls. Here a partial is the tangent of its coordinate or, past the bound, the
    inverse of that.
    """

    @staticmethod
    def _bounded(free: Free) -> Free:
        return jnp.sin(2 * free) / (1 + jnp.abs(jnp.cos(2 * free)))

    @staticmethod
    def _angles(partials: Free) -> Free:
        return jnp.arctan(jnp.clip(partials, _INSIDE - 1, 1 - _INSIDE))


class PartlyFixed(AbstractConstraint):
    """A constraint with some entries given.

    Entries with their own coordinates keep them. Otherwise the free entries are searched as they
    are, and a point that `inner` does not contain is NaN, which makes the optimiser step back.
    """

    inner: AbstractConstraint
    fixed: Value
    mask: tuple[bool, ...] = eqx.field(static=True)

    @property
    def _open(self) -> np.ndarray:
        return np.flatnonzero(~np.array(self.mask, bool))

    def size(self, shape: Shape) -> int:
        return len(self._open)

    def _placed(self, entries: Free) -> Float[Array, " entries"]:
        return self.fixed.ravel().at[self._open].set(entries)

    def _picked(self, value: Value) -> Free:
        return value.ravel()[self._open]

    def constrain(self, free: Free, shape: Shape) -> Value:
        entries = self.inner.constrain(free, free.shape) if self.inner.elementwise else free
        value = self._placed(entries).reshape(shape)
        if self.inner.elementwise or all(self.mask):
            return value
        return jnp.where(self.inner.contains(value), value, jnp.nan)

    def unconstrain(self, value: Value) -> Free:
        entries = self._picked(value)
        if self.inner.elementwise:
            return self.inner.unconstrain(entries)
        # A start made without the fixed entries may be invalid beside them: try it smaller.
        for factor in (0.8, 0.5, 0.0):
            valid = jnp.isfinite(self.constrain(entries, value.shape)).all()
            entries = jnp.where(valid, entries, factor * entries)
        return entries

    def contains(self, value: Value) -> Bool[Array, ""]:
        return self.inner.contains(value) & agrees(value, self.fixed, self.mask)

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        if self.inner.elementwise or all(self.mask):
            return self.inner.at_bound(free, free.shape)
        whole = self.inner.unconstrain(self.constrain(free, shape))
        return jnp.full(free.shape, self.inner.at_bound(whole, shape).any())


def constraint_list(
    constraints: PyTree[AbstractConstraint], template: PyTree[Array]
) -> list[AbstractConstraint]:
    """A model's constraints in the order of its parameters' leaves."""
    found = jax.tree.leaves(constraints, is_leaf=lambda node: isinstance(node, AbstractConstraint))
    names = leaf_names(template)
    if len(found) != len(names) or not all(isinstance(c, AbstractConstraint) for c in found):
        raise TypeError(f"constraints() must give one constraint for each of {', '.join(names)}")
    return found
