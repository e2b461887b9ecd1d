"""The unconstrained coordinates of a whole parameter pytree."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.derivatives import value_and_jacobian
from .._trees import cut, join, leaf_names
from ..models._constraints import AbstractConstraint, Shape, constraint_list
from ..models._objective import Constraints, Mask, Params


class Coordinates(eqx.Module):
    """Coordinates come in two vectors: those that are searched, and those that are profiled."""

    constraints: tuple[AbstractConstraint, ...]
    shapes: tuple[Shape, ...] = eqx.field(static=True)
    searched: tuple[bool, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def _leaves(self, searched: bool) -> list[tuple[int, slice]]:
        """Each leaf of one kind, and its place in that kind's vector."""
        places, at = [], 0
        for i, (constraint, shape) in enumerate(zip(self.constraints, self.shapes, strict=True)):
            if self.searched[i] == searched:
                places.append((i, slice(at, at + constraint.size(shape))))
                at += constraint.size(shape)
        return places

    def size(self, searched: bool) -> int:
        """The length of one of the vectors."""
        return sum(place.stop - place.start for _, place in self._leaves(searched))

    def params(self, searched: Float[Array, " d"], profiled: Array | None = None) -> Params:
        """The parameters at given coordinates. The profiled ones default to zero."""
        profiled = jnp.zeros(self.size(False)) if profiled is None else profiled
        leaves = {
            i: self.constraints[i].constrain(cut(vector, place.start, place.stop), self.shapes[i])
            if np.prod(self.shapes[i])
            else jnp.zeros(self.shapes[i])
            for kind, vector in ((True, searched), (False, profiled))
            for i, place in self._leaves(kind)
        }
        return jax.tree.unflatten(self.structure, [leaves[i] for i in range(len(leaves))])

    def linearised(self, point: Float[Array, " d"]) -> tuple[Params, Callable[[Array], Array]]:
        """The parameters, and the map of columns of slopes from their entries to the coordinates.

        It works leaf by leaf, which matters with hundreds of entries. Nothing may be profiled.
        """
        leaves, slopes = [], []
        for i, place in self._leaves(True):
            constrain = functools.partial(self.constraints[i].constrain, shape=self.shapes[i])
            own = cut(point, place.start, place.stop)
            if self.constraints[i].elementwise:
                leaf, slope = jax.jvp(constrain, (own,), (jnp.ones_like(own),))
            else:
                leaf, slope = value_and_jacobian(constrain, own)
            leaves.append(leaf)
            slopes.append(slope)

        def pull(columns: Float[Array, "entries c"]) -> Float[Array, "d c"]:
            blocks = jnp.split(columns, np.cumsum([leaf.size for leaf in leaves])[:-1])
            parts = [
                slope.reshape(-1, 1) * block
                if constraint.elementwise
                else slope.reshape(len(slope), len(block)) @ block
                for constraint, slope, block in zip(self.constraints, slopes, blocks, strict=True)
            ]
            return join(parts)

        return jax.tree.unflatten(self.structure, leaves), pull

    def _joined(
        self, searched: bool, function: Callable[[int, slice], Array], dtype: type
    ) -> Array:
        parts = [
            function(i, place) for i, place in self._leaves(searched) if place.stop > place.start
        ]
        return join(parts) if parts else jnp.zeros(0, dtype)

    def locate(self, params: Params, searched: bool = True) -> Float[Array, " d"]:
        """One of the coordinate vectors of `params`."""
        leaves = jax.tree.leaves(params)
        return self._joined(
            searched, lambda i, _: self.constraints[i].unconstrain(leaves[i]), float
        )

    def at_bound(self, vector: Float[Array, " d"], searched: bool = True) -> Bool[Array, " d"]:
        """Which coordinates of one of the vectors have reached a bound."""

        def reached(i: int, place: slice) -> Array:
            return self.constraints[i].at_bound(vector[place], self.shapes[i])

        return self._joined(searched, reached, bool)

    def of_leaves(self, chosen: list[bool]) -> Bool[Array, " d"]:
        """Which searched coordinates belong to the `chosen` leaves."""
        return self._joined(True, lambda i, at: jnp.full(at.stop - at.start, chosen[i]), bool)

    def binding(self, searched: bool = True) -> Bool[Array, " d"]:
        """Which coordinates of one of the vectors are held once they are on a bound."""

        def held(i: int, place: slice) -> Array:
            return jnp.full(place.stop - place.start, self.constraints[i].binding)

        return self._joined(searched, held, bool)


def coordinates(
    constraints: Constraints, fixed: Params, mask: Mask, profiled: tuple[str, ...]
) -> Coordinates:
    """The coordinates that remain when the entries under `mask` take their `fixed` values."""
    values, structure = jax.tree.flatten(fixed)
    triples = zip(constraint_list(constraints, fixed), values, jax.tree.leaves(mask), strict=True)
    return Coordinates(
        tuple(c.given(value, held) if held.any() else c for c, value, held in triples),
        tuple(np.shape(value) for value in values),
        tuple(name not in profiled for name in leaf_names(fixed)),
        structure,
    )
