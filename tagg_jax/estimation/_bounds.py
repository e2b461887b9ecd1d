"""A caller's bounds on parameters in natural units."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import host_array
from .._numerics.derivatives import value_and_jacobian
from .._numerics.linalg import matvec
from .._typing import Numbers
from ._region import ON_BOUND, Inequalities

BoundsLike: TypeAlias = Mapping[str, Sequence[Numbers | None]] | None
"""`(lower, upper)` by name. Each is a number, an array like the parameter, or `None`."""

Box: TypeAlias = tuple[tuple[float, ...], tuple[float, ...]]
"""The lower and the upper bound of every entry, infinite where it has none."""

_ROUNDING = 8 * np.finfo(float).eps
"""A value this close to its bound, relatively, is on it."""

_FAR = 1e6
"""The distance to a bound on an entry that the coordinates do not move."""


class Limits(eqx.Module):
    """The bounds that a search must keep: `sign * (entry - value) >= 0` for each."""

    entries: tuple[int, ...] = eqx.field(static=True)
    signs: Float[Array, " bounds"]
    values: Float[Array, " bounds"]
    widths: Float[Array, " bounds"]
    """The distance to the entry's other bound."""

    @staticmethod
    def of(box: Box, needed: Bool[np.ndarray, "2 entries"]) -> "Limits | None":
        """The finite bounds among those `needed`; `None` if there are none."""
        both = np.array(box)
        side, entries = np.nonzero(np.isfinite(both) & needed)
        arrays = 1.0 - 2 * side, both[side, entries], (both[1] - both[0])[entries]
        return Limits(tuple(entries.tolist()), *map(host_array, arrays)) if len(entries) else None

    def on(self, entries: Bool[np.ndarray, " entries"]) -> "Limits | None":
        """The known bounds on some `entries`; `None` if there are none."""
        kept = np.flatnonzero(entries[list(self.entries)])
        arrays = (own[kept] for own in (self.signs, self.values, self.widths))
        return Limits(tuple(self.entries[i] for i in kept), *arrays) if len(kept) else None

    def selector(self, size: int) -> Float[np.ndarray, "bounds entries"]:
        """A row for each bound, which picks its entry."""
        return np.eye(size)[list(self.entries)]

    def slack(self, natural: Float[Array, " entries"]) -> Float[Array, " bounds"]:
        """How far inside each bound the parameters lie, in their own units."""
        return self.signs * (natural[np.array(self.entries)] - self.values)

    def _linearised(
        self, natural: Callable[[Array], Array], point: Float[Array, " d"]
    ) -> tuple[Array, Array, Array]:
        slack, slopes = value_and_jacobian(lambda at: self.slack(natural(at)), point)
        return slack, slopes.T, jnp.sqrt((slopes**2).sum(0)) + 1e-300

    def edges(
        self, natural: Callable[[Array], Array], point: Float[Array, " d"], margin: float = 0.0
    ) -> Inequalities:
        """The bounds at a point whose entries are `natural(point)`, moved in by some `margin`."""
        slack, normals, lengths = self._linearised(natural, point)
        if margin:
            slack -= jnp.minimum(margin * lengths, self.widths / 4)
        slack = jnp.where(abs(slack) <= _ROUNDING * abs(self.values), 0.0, slack)
        return Inequalities(jnp.clip(slack / lengths, -_FAR, _FAR), normals / lengths[:, None])

    def snapped(
        self,
        natural: Callable[[Array], Array],
        point: Float[Array, " d"],
        values: Float[Array, " entries"],
    ) -> Float[Array, " entries"]:
        """The `values` of the estimate at `point`, exactly on the bounds that they have reached."""
        near = ON_BOUND * self._linearised(natural, point)[2] + _ROUNDING * abs(self.values)
        reached = self.slack(values) < jnp.minimum(near, self.widths / 2)
        spread = jnp.asarray(self.selector(len(values)).T)
        on_bound = matvec(spread, 1.0 * reached) > 0
        return jnp.where(on_bound, matvec(spread, reached * self.values), values)
