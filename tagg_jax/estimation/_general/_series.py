"""One series of any model, made ready for the search: its objective, coordinates and starts."""

import functools
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._trees import flatten, join, leaf_names, replace, take, unflatten
from ...batch._tiles import map_tiles
from ...models._base import AbstractModel
from ...models._objective import AbstractObjective, Defect, Params, first_defect
from ...models._overrides import objective_of, overrides
from .._bounds import Limits
from .._coordinates import Coordinates, coordinates
from .._posterior import Amendments, Posterior, amended
from .._records import Rows, defect_before_search
from .._region import Inequalities, restored
from .._restricted import RestrictedLikelihood, regression_entries
from .._search import most_starts, scatter_of
from .._settings import Settings

T = TypeVar("T")

_MARGIN = 1e-2
"""How far inside a bound, in coordinates, a start is put. A prior may be infinite on it."""


class PreparedSeries(eqx.Module):
    """One series, ready to be searched."""

    objective: AbstractObjective
    coordinates: Coordinates
    defect: Int[Array, ""]
    aliasing_possible: Bool[Array, ""] | None
    aliases: Bool[Array, " aliases"] | None = None
    """Which of the last starts are needed."""
    held: Bool[Array, " d"] | None = None
    """The coordinates that the very last start holds."""
    resting: tuple[str, ...] = eqx.field(static=True, default=())
    """The `rests_at_zero` of the model's own objective."""

    @property
    def limits(self) -> Limits | None:
        """The caller's bounds, if a search can meet any."""
        own = self.objective
        return own.limits if isinstance(own, Posterior) and self.coordinates.size(True) else None

    def natural(self, point: Float[Array, " d"]) -> Float[Array, " entries"]:
        """The entries at a point, in natural units."""
        return flatten(self.objective.units.outward(self.coordinates.params(point)))

    def edges(self, point: Float[Array, " d"], margin: float = 0.0) -> Inequalities:
        """The `limits`, as seen from a point."""
        assert self.limits is not None
        return self.limits.edges(self.natural, point, margin)

    def params(self, flat: Float[Array, " entries"]) -> Params:
        """Standard parameters from their entries."""
        point = jax.ShapeDtypeStruct((self.coordinates.size(True),), float)
        return unflatten(jax.eval_shape(lambda point: self.coordinates.params(point), point), flat)


def without_gradient(tree: T) -> T:
    """`lax.stop_gradient` of the arrays in a tree that has other leaves too."""
    arrays, static = eqx.partition(tree, eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), static)


def set_up(
    model: AbstractModel, settings: Settings, row: Rows, amendments: Amendments | None = None
) -> PreparedSeries:
    """One row's objective, with any prior or bounds, and the coordinates of its free entries."""
    template = model.template(row.data)
    mask = unflatten(template, np.array(settings.mask, bool))
    fixed = unflatten(template, row.fixed)
    objective = objective_of(model, row.data, fixed, mask, settings.plan)
    resting = objective.rests_at_zero
    if settings.restricted:
        linear = regression_entries(objective, model.constraints(row.data), template)
        objective = RestrictedLikelihood.of(objective, linear & ~np.array(settings.mask), template)
    if amendments:
        objective = amended(objective, amendments, any(settings.mask))
    standard = objective.units.inward(fixed) if any(settings.mask) else fixed
    constraints = objective.constraints(model.constraints(row.data))
    space = coordinates(constraints, standard, mask, objective.profiled)
    # A prior can stand in for values that the series lacks.
    free = 0 if amendments and amendments.prior else space.size(True) + space.size(False)
    defect = defect_before_search(row.live, objective.defect(), objective.nobs(), free)
    return PreparedSeries(objective, space, defect, objective.aliasing_possible(), resting=resting)


def _starts(
    series: PreparedSeries, settings: Settings, init: Array | None, key: Array
) -> tuple[Float[Array, "starts d"], Bool[Array, " aliases"] | None]:
    """`init`, where its NaN entries come from the data; the model's; random ones; the aliases.

    The second result says which of the aliases are needed.
    """
    objective, count = series.objective, most_starts(settings, series.objective.retries)
    own = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"))[0]
    starts = objective.starts(own, count)
    if init is not None:
        first = objective.units.outward(take(starts, 0))
        merged = unflatten(first, jnp.where(jnp.isnan(init), flatten(first), init))
        given = objective.units.inward(merged)
        starts = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), given, starts)
    starts = take(starts, slice(count))
    known = len(jax.tree.leaves(starts)[0])
    aliases, needed = (settings.thorough and objective.alias_starts(take(starts, 0))) or (
        None,
        None,
    )
    if aliases is not None:
        starts = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), starts, aliases)
    points = jax.vmap(series.coordinates.locate)(starts)
    if known < count:
        random = points[0] + scatter_of(key, count - known, points.shape[1])
        points = (
            join([points[:known], random, points[known:]])
            if points.size
            else jnp.zeros((count + len(points) - known, 0))
        )
    return points, needed


def _admitted(
    series: PreparedSeries, starts: Float[Array, "starts d"]
) -> tuple[Float[Array, "starts d"], Int[Array, ""]]:
    """The starts within the caller's bounds, and the defect if those or the prior are at fault."""
    posterior, outside, eye = series.objective, False, jnp.eye(starts.shape[1])
    assert isinstance(posterior, Posterior)
    if series.limits is not None:
        inner = functools.partial(series.edges, margin=_MARGIN)
        starts = jax.vmap(lambda start: restored(inner, start, eye))(starts)
        outside = jax.vmap(series.edges)(starts).crossed.all()
    first = series.coordinates.params(starts[0])
    undefined = jnp.isfinite(flatten(first)).all() & ~jnp.isfinite(posterior.log_prior(first))
    own = series.defect > 0, series.defect
    return starts, first_defect(own, (outside, Defect.BOUNDS), (undefined, Defect.PRIOR))


def prepare(
    model: AbstractModel, settings: Settings, key: Array, rows: Rows, amendments: Amendments | None
) -> tuple[PreparedSeries, Float[Array, "series starts d"]]:
    """Each row's objective and coordinates, and its starts."""

    def one(row: Rows) -> tuple[PreparedSeries, Array]:
        series, init = set_up(model, settings, row, amendments), row.init
        if overrides(model, "start"):
            own = flatten(model.start(row.data))
            init = own if init is None else jnp.where(jnp.isnan(init), own, init)
        starts, needed = _starts(*without_gradient((series, settings, init, key)))
        if amendments:
            starts, defect = _admitted(without_gradient(series), starts)
            series = replace(series, defect=defect)
        if needed is not None and series.resting:
            leaves = [name in series.resting for name in leaf_names(model.template(row.data))]
            series = replace(series, held=series.coordinates.of_leaves(leaves) & (starts[-1] == 0))
        return replace(series, aliases=needed), starts

    return map_tiles(one, settings.lanes, rows)
