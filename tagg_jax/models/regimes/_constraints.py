"""Valid transition matrices, and parameters that all regimes share."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._trees import is_traced
from ..._typing import Numbers
from ...data._checks import as_parameter, refuse_where
from .._constraints import AbstractConstraint, Free, Shape, Value, agrees

_ROUNDING = 1e-6
"""How far from 1 the sum of a row may be, and how near 0 a probability counts as on its bound."""


def as_transition(value: Numbers | None, regimes: int) -> Float[Array, "regimes regimes"]:
    """A checked transition matrix with a single stationary distribution."""
    if value is None and regimes > 1:
        raise ValueError(f"transition is required: {regimes} rows, each the regime moved from")
    matrix = as_parameter("transition", 1.0 if value is None else value, (regimes, regimes))
    if is_traced(matrix):
        return matrix
    refuse_where(matrix < 0, "transition", matrix, "not be negative")
    for row, mass in enumerate(matrix.sum(1)):
        if abs(mass - 1) > _ROUNDING:
            raise ValueError(
                "each row of transition is the regime moved from and must add up to 1, but "
                f"transition[{row}] adds up to {mass:.8g}"
            )
    reach = (matrix > 0) | np.eye(regimes, dtype=bool)
    for _ in range(regimes.bit_length()):
        reach = reach @ reach
    if not reach.all(0).any():
        raise ValueError(
            "transition has groups of regimes that never lead to each other, so there is no "
            "single stationary distribution for the chain to start from"
        )
    return matrix / matrix.sum(1, keepdims=True)


class Stochastic(AbstractConstraint):
    """A square matrix whose rows are probability distributions, perhaps with entries given.

    Each open entry takes the share `sin(angle)^2` of what its row has left, and the diagonal comes
    last. Zero is then an ordinary point, and the information about an angle is nearly constant.
    """

    fixed: Value | None = None
    mask: tuple[bool, ...] | None = eqx.field(static=True, default=None)

    def _given(self, size: int) -> np.ndarray:
        return np.reshape(self.mask or [False] * size**2, (size, size))

    def _open(self, size: int) -> list[list[int]]:
        given = self._given(size)
        order = [[*range(row), *range(row + 1, size), row] for row in range(size)]
        return [[j for j in order[row] if not given[row, j]] for row in range(size)]

    def size(self, shape: Shape) -> int:
        return sum(len(columns[1:]) for columns in self._open(shape[0]))

    def constrain(self, free: Free, shape: Shape) -> Value:
        size = shape[0]
        known = np.zeros(shape)
        if self.fixed is not None:
            known = jnp.where(self._given(size), self.fixed, 0.0)
        shares, rests, rows = iter(jnp.sin(free) ** 2), iter(jnp.cos(free) ** 2), []
        for row, columns in zip(known, self._open(size), strict=True):
            entries, left = list(row), 1 - row.sum()
            valid = left > -_ROUNDING if columns else abs(left) < _ROUNDING
            left = jnp.maximum(left, 0.0)
            for column in columns[:-1]:
                entries[column], left = left * next(shares), left * next(rests)
            for column in columns[-1:]:
                entries[column] = left
            rows.append(jnp.where(valid, jnp.stack(entries), jnp.nan))
        return jnp.stack(rows)

    def unconstrain(self, value: Value) -> Free:
        # The gradient vanishes at zero, so a search must start just off it.
        value = jnp.where(value == 0, 1e-4, value)
        angles = [
            jnp.arctan2(jnp.sqrt(row[column]), jnp.sqrt(sum(row[j] for j in columns[at + 1 :])))
            for row, columns in zip(value, self._open(len(value)), strict=True)
            for at, column in enumerate(columns[:-1])
        ]
        return jnp.array(angles, float)

    def contains(self, value: Value) -> Bool[Array, ""]:
        valid = (value >= 0).all() & (jnp.abs(value.sum(1) - 1) < _ROUNDING).all()
        return valid & agrees(value, self.fixed, self.mask)

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        value = self.constrain(free, shape)
        held = [
            jnp.minimum(row[column], sum(row[j] for j in columns[at + 1 :])) < _ROUNDING
            for row, columns in zip(value, self._open(shape[0]), strict=True)
            for at, column in enumerate(columns[:-1])
        ]
        return jnp.array(held, bool)

    def given(self, fixed: Value, mask: Bool[np.ndarray, "*shape"]) -> AbstractConstraint:
        return Stochastic(fixed, tuple(mask.ravel().tolist()))


class Shared(AbstractConstraint):
    """An array whose rows, one for each regime, are equal and obey `inner`."""

    inner: AbstractConstraint

    def size(self, shape: Shape) -> int:
        return self.inner.size(shape[1:])

    def constrain(self, free: Free, shape: Shape) -> Value:
        return jnp.broadcast_to(self.inner.constrain(free, shape[1:]), shape)

    def unconstrain(self, value: Value) -> Free:
        return self.inner.unconstrain(value[0])

    def contains(self, value: Value) -> Bool[Array, ""]:
        return self.inner.contains(value[0]) & (value == value[0]).all()

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        return self.inner.at_bound(free, shape[1:])

    def given(self, fixed: Value, mask: Bool[np.ndarray, "*shape"]) -> AbstractConstraint:
        """An entry that is fixed for one regime is fixed for all."""
        value = jnp.take_along_axis(jnp.asarray(fixed), jnp.asarray(mask.argmax(0))[None], 0)[0]
        agreed = jnp.where((~mask | (fixed == value)).all(0), value, jnp.nan)
        return Shared(self.inner.given(agreed, np.asarray(mask.any(0))))


class Tied(AbstractConstraint):
    """Real entries, of which those with the same slot are equal and those with slot -1 are zero."""

    slots: tuple[int, ...] = eqx.field(static=True)
    fixed: Value | None = None
    """The value of each entry whose slot is -2."""

    @classmethod
    def of(cls, slots: np.ndarray) -> "Tied":
        """From an array of slots that is shaped like the parameter."""
        return cls(tuple(slots.ravel().tolist()))

    def _firsts(self) -> np.ndarray:
        """The first entry of each open slot."""
        slots, firsts = np.unique(self.slots, return_index=True)
        return firsts[slots >= 0]

    def size(self, shape: Shape) -> int:
        return len(self._firsts())

    def used(self, shape: Shape) -> Bool[np.ndarray, "*shape"]:
        return np.reshape(self.slots, shape) != -1

    def constrain(self, free: Free, shape: Shape) -> Value:
        slots, base = np.array(self.slots), jnp.zeros(shape) if self.fixed is None else self.fixed
        if not len(free):
            return base
        own = free[np.searchsorted(slots[self._firsts()], slots)]
        return jnp.where(slots >= 0, own, base.ravel()).reshape(shape)

    def unconstrain(self, value: Value) -> Free:
        return value.ravel()[self._firsts()]

    def contains(self, value: Value) -> Bool[Array, ""]:
        again = self.constrain(self.unconstrain(value), value.shape)
        return (jnp.isfinite(value) & jnp.isclose(value, again, 1e-12, 0)).all()

    def given(self, fixed: Value, mask: Bool[np.ndarray, "*shape"]) -> AbstractConstraint:
        """An entry that is fixed holds all of its slot."""
        slots, values, mask = np.array(self.slots), jnp.ravel(fixed), mask.ravel()
        givers = (slots[:, None] == slots) & mask & (slots >= 0)
        held = jnp.where(givers.any(1), values[givers.argmax(1)], 0.0)
        held = jnp.where(mask & (values != held), jnp.nan, held).reshape(fixed.shape)
        return Tied(tuple(np.where(givers.any(1), -2, slots).tolist()), held)
