"""The valid parameters of a fit, for searches that move many flat vectors in natural units."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Shaped

from .._trees import flatten, unflatten
from ..batch._map import map_rows
from ..models._constraints import AbstractConstraint, PositiveFloored, Real, constraint_list
from ._replications import Points

if TYPE_CHECKING:
    from ..estimation._fit import Fit


def _by_entry(verdicts: Sequence[Array | bool], leaves: list[Array]) -> Bool[Array, " entries"]:
    pairs = zip(verdicts, leaves, strict=True)
    return jnp.concatenate([jnp.full(leaf.size, holds) for holds, leaf in pairs if leaf.size])


def _contained(constraints: list[AbstractConstraint], leaves: list[Array]) -> Array:
    pairs = zip(constraints, leaves, strict=True)
    return _by_entry([c.contains(leaf) if leaf.size else jnp.ones(()) for c, leaf in pairs], leaves)


def _on_bound(constraints: list[AbstractConstraint], leaves: list[Array]) -> Array:
    def reached(c: AbstractConstraint, leaf: Array) -> Array | bool:
        joint = leaf.size and not c.elementwise and c.size(leaf.shape)
        return c.at_bound(c.unconstrain(leaf), leaf.shape).any() if joint else False

    return _by_entry(list(map(reached, constraints, leaves)), leaves)


def _completed(
    constraints: list[AbstractConstraint], leaves: list[Array], mask: tuple[bool, ...]
) -> Array:
    found, masks = [], unflatten(leaves, np.array(mask))
    for c, leaf, held in zip(constraints, leaves, masks, strict=True):
        if np.any(held):
            given = c.given(leaf, np.asarray(held))
            value = given.constrain(given.unconstrain(leaf), leaf.shape)
            leaf = jnp.where(c.contains(value), value, jnp.nan)
        found.append(leaf)
    return flatten(found)


def _of_point(
    function: Callable[..., Array],
    constraints: list[AbstractConstraint],
    shapes: tuple[tuple[int, ...], ...],
    options: tuple[tuple[bool, ...], ...],
    flat: Array,
) -> Array:
    return function(constraints, unflatten([np.zeros(shape) for shape in shapes], flat), *options)


class ParameterSpace:
    """What the constraints of one fit say of each entry of its parameters."""

    def __init__(self, fit: "Fit") -> None:
        self.constraints = constraint_list(fit.model.constraints(fit.data), fit.params)
        self.shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(fit.params))
        self.leaf = np.repeat(np.arange(len(self.shapes)), [int(np.prod(s)) for s in self.shapes])
        kinds = [self.constraints[i] for i in self.leaf]
        self.free = np.array(fit._used) & ~np.array(fit._fixed)
        self.lower, self.upper = np.array(fit._box or np.outer([-np.inf, np.inf], 1 + self.leaf))
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        self.real = np.array([isinstance(c, Real) for c in kinds]) & ~bounded
        pairs = zip(self.constraints, self.shapes, strict=True)
        self.positive = np.concatenate([c._scales(shape).ravel() for c, shape in pairs]) & self.free
        self.floor = np.array(
            [0.0 if isinstance(c, PositiveFloored) else getattr(c, "floor", 0.0) for c in kinds]
        )
        joint = ~np.array([c.elementwise for c in kinds]) & ~self.positive
        self._tied = (
            np.eye(len(kinds)) + (self.leaf[:, None] == self.leaf) * np.outer(joint, joint) > 0
        )

    def _apply(
        self, function: Callable[..., Array], points: Points, *options: tuple[bool, ...]
    ) -> np.ndarray:
        shared = function, self.constraints, self.shapes, options
        return np.asarray(map_rows(_of_point, points, shared=shared))

    def _allowed(self, points: Points) -> Bool[np.ndarray, "rows entries"]:
        """`contains`, by the model's constraints alone."""
        return self._apply(_contained, points) > 0

    def _within(self, points: Points) -> Bool[np.ndarray, "rows entries"]:
        """`contains`, by the caller's bounds alone."""
        outside = (points < self.lower) | (points > self.upper)
        return ~(outside @ (self.leaf[:, None] == self.leaf)) if outside.any() else ~outside

    def clipped(self, points: Points) -> Points:
        """The points, with each entry within the caller's bounds."""
        return np.clip(points, self.lower, self.upper)

    def contains(self, points: Points) -> Bool[np.ndarray, "rows entries"]:
        """Whether the array to which each entry belongs is valid, and within its bounds."""
        return self._allowed(points) & self._within(points)

    def on_bound(self, points: Points) -> Bool[np.ndarray, "rows entries"]:
        """Whether an entry belongs to an array that lies, as a whole, on the edge of its values."""
        return self._apply(_on_bound, points) | (points == self.lower) | (points == self.upper)

    def completed(self, points: Points, mask: Bool[np.ndarray, " entries"]) -> Points:
        """The points with free entries moved to suit those under `mask`; NaN where none do."""
        found = self._apply(_completed, points, tuple(np.asarray(mask).tolist()))
        # A search brings the free entries within their bounds.
        return np.where(mask & (self.clipped(points) != points), np.nan, found)

    def pooled(
        self, values: Shaped[np.ndarray, "rows entries"]
    ) -> Float[np.ndarray, "rows entries"]:
        """For each entry, the sum over those that a constraint ties to it."""
        return values @ self._tied.astype(float)

    def shortened(self, points: Points, steps: Points) -> Points:
        """The steps, halved array by array until a tenth more would still end at a valid value."""
        steps, rows = steps.copy(), np.arange(len(points))
        if not self._within(points + steps).all():
            # An entry stops at its bound while the others go on, if the array stays valid so.
            ends = self.clipped(points + steps)
            steps = np.where(self._allowed(ends), ends - points, steps)

        def valid(starts: Points, steps: Points, more: float) -> Bool[np.ndarray, "rows entries"]:
            # Rounding may carry a step that ends on a bound just past it.
            return self._allowed(starts + more * steps) & self._within(starts + (1 - 1e-9) * steps)

        for _ in range(12):  # A step that is still too long at 1/4096 is not taken.
            beyond = ~valid(points[rows], steps[rows], 1.1) & (steps[rows] != 0)
            steps[rows] = np.where(beyond, steps[rows] / 2, steps[rows])
            if not len(rows := rows[beyond.any(1)]):
                break
        return np.where(valid(points, steps, 1.0), steps, 0.0)
