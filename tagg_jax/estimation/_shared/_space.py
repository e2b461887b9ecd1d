"""The coordinates and the starts of the shared parameters.

They are those of one typical series, so they have its standard units and its model's choice of
coordinates, and a pooled fit depends on the data's units no more than any other.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.derivatives import along_each, value_and_jacobian
from ..._trees import flatten, replace, take, unflatten
from ...batch._groups import Group, rounded
from ...models._base import AbstractModel
from ...models._objective import Defect, NaturalUnits
from .._curvature import TangentPlane, tangent_plane, within
from .._general._quick import quickly
from .._general._series import PreparedSeries, prepare
from .._posterior import Amendments
from .._region import Inequalities
from .._settings import Request, chunk_rows

_SAMPLE = 16
"""The series whose own starts give those of the shared parameters."""


class SharedSpace(eqx.Module):
    """Some coordinates of a series, whose others stay at `base`. Called, it is their region."""

    series: PreparedSeries
    base: Float[Array, " all"]
    places: tuple[int, ...] = eqx.field(static=True)

    def _whole(self, point: Float[Array, " d"]) -> Float[Array, " all"]:
        return jnp.asarray(self.base).at[np.array(self.places)].set(point)

    def natural(self, point: Float[Array, " d"]) -> Float[Array, " entries"]:
        """All entries in natural units, of which only the shared ones have a meaning."""
        return self.series.natural(self._whole(point))

    def __call__(self, point: Float[Array, " d"]) -> Inequalities:
        assert self.series.limits is not None
        return self.series.limits.edges(self.natural, point)


class Chart(NamedTuple):
    """The entries at a point, with their derivatives in its coordinates."""

    natural: Float[Array, " entries"]
    first: Float[Array, "d entries"]
    second: Float[Array, "d d entries"]
    at_bound: Bool[Array, " d"]
    dynamics: Float[Array, " marks"]
    outside: Bool[Array, ""]


def _chart(space: SharedSpace, point: Float[Array, " d"]) -> Chart:
    (natural, first), (_, second) = value_and_jacobian(
        lambda at: value_and_jacobian(space.natural, at), point
    )
    series, whole, outside = space.series, space._whole(point), jnp.zeros((), bool)
    at_bound = series.coordinates.at_bound(whole)[np.array(space.places)]
    if series.limits is not None:
        edges = space(point)
        at_bound |= (edges.binding[:, None] & (edges.normals != 0)).any(0)
        outside = edges.crossed
    marks = jnp.zeros(1)
    if series.aliasing_possible is not None:
        marks = series.objective.dynamics(series.coordinates.params(whole))
    return Chart(natural, first, second, at_bound, marks, outside)


def chart(space: SharedSpace, point: Float[Array, " d"]) -> Chart:
    """The space around a point."""
    return jax.device_get(quickly(_chart)(space, point))


def _plane(space: SharedSpace, point: Float[Array, " d"]) -> tuple[Array, TangentPlane]:
    series, whole, at = space.series, space._whole(point), np.array(space.places)
    params, values = series.coordinates.params(whole), space.natural(point)
    plane = tangent_plane(series.coordinates, whole, params, True)[0]

    def outward(flat: Array) -> Array:
        return flatten(series.objective.units.outward(unflatten(params, flat)))

    directions = along_each(outward, flatten(params), plane.directions[at])[1]
    plane = TangentPlane(directions, plane.held[at], len(at), True)
    if (limits := series.limits) is None:
        return values, plane
    plane = within(plane, NaturalUnits(), unflatten(params, values), limits, space(point).binding)
    return limits.snapped(space.natural, point, values), plane


def plane_at(
    space: SharedSpace, point: Float[Array, " d"]
) -> tuple[Float[Array, " entries"], TangentPlane]:
    """An estimate, exactly on the bounds that it has reached, and its plane in natural units."""
    return jax.device_get(quickly(_plane)(space, point))


def _naturals(series: PreparedSeries, starts: Float[Array, "series starts d"]) -> Array:
    return eqx.filter_vmap(lambda one, own: jax.vmap(one.natural)(own))(series, starts)


def _located(series: PreparedSeries, naturals: Float[Array, "starts entries"]) -> Array:
    def one(flat: Array) -> Array:
        point = series.coordinates.locate(series.objective.units.inward(series.params(flat)))
        return jnp.where(jnp.isfinite(series.natural(point)).all(), point, jnp.nan)

    return jax.vmap(one)(naturals)


def _sample(group: Group) -> Int[np.ndarray, " sample"]:
    """Rows spread through a group, among those that vary if there are any."""
    values = np.asarray(group.data.values).reshape(len(group.positions), -1)
    varied = np.fmax.reduce(values, 1) > np.fmin.reduce(values, 1)
    rows = np.flatnonzero(varied | ~varied.any())
    return rows[np.linspace(0, len(rows) - 1, _SAMPLE).round().astype(int)]


def shared_space(
    model: AbstractModel, call: Request, group: Group, shared: Bool[np.ndarray, " entries"]
) -> tuple[SharedSpace, Float[np.ndarray, "starts d"], Bool[np.ndarray, " aliases"]]:
    """The space, its starts, and which of the last ones, at aliases, are needed.

    Each start is the median of those that some series of the `group` would get on their own.
    """
    at = _sample(group)
    rows = chunk_rows(call, rounded(model, take(group.data, at), _SAMPLE), group.positions[at])
    settings = dataclasses.replace(
        call.settings, plan=model.plan(rows.data), lanes=_SAMPLE, cov=None
    )
    # Even without any amendments, this wraps the objective in one that profiles nothing.
    amendments = call.amendments or Amendments()
    each, starts = jax.device_get(quickly(prepare)(model, settings, call.key, rows, amendments))
    naturals, offset = np.asarray(quickly(_naturals)(each, starts)), each.objective.units.offset
    # A series that is too short to fit alone still has units and starts.
    sound = np.isin(each.defect, (Defect.NONE, Defect.TOO_SHORT))
    sound = np.flatnonzero(sound & np.isfinite(naturals[:, 0].sum(1) + offset))
    if not len(sound):
        code = int(each.defect.max()) or Defect.TOO_SHORT
        cause = model.describe_defect(code, group.data.select(int(at[each.defect.argmax()])))
        raise ValueError(f"no start for the shared parameters was found, as {cause}")
    typical = sound[np.argsort(offset[sound])[len(sound) // 2]]
    series = jax.tree.map(lambda a: a[typical, ...] if eqx.is_array(a) else a, each)
    if (limits := series.limits) is not None:
        series = replace(series, objective=replace(series.objective, limits=limits.on(shared)))
    middle = np.where(shared, np.median(naturals[sound], 0), naturals[typical, 0])
    points = np.asarray(quickly(_located)(series, middle))
    points = np.where(np.isfinite(points).all(1, keepdims=True), points, starts[typical])
    leaves = [bool(own.any()) for own in jax.tree.leaves(unflatten(call.template, shared))]
    places = np.flatnonzero(series.coordinates.of_leaves(leaves))
    aliases = np.zeros(0, bool) if each.aliases is None else each.aliases[sound].any(0)
    return (
        SharedSpace(series, starts[typical, 0], tuple(places.tolist())),
        points[:, places],
        aliases,
    )
