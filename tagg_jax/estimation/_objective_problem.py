"""The problem of any model, from its objective. As a rule one program sets it up and solves it."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import host_array
from .._compile import compiled
from .._numerics.derivatives import value_and_jacobian
from .._trees import flatten, join, leaf_names, replace, take, unflatten
from ..batch._tiles import map_tiles, over_rows
from ..filters._lanes import Width
from ..models._base import AbstractModel
from ..models._objective import AbstractObjective, Defect, Params, Review, first_defect
from ..models._overrides import objective_of, overrides
from ._bounds import Limits
from ._coordinates import Coordinates, coordinates
from ._covariance import Curvature, errors, no_errors
from ._curvature import (
    TangentPlane,
    at_optimum,
    by_differences,
    derivatives,
    outer_product,
    tangent_plane,
    within,
)
from ._posterior import Amendments, Posterior, amended
from ._problem import (
    AbstractLikelihood,
    AbstractProblem,
    BestPoint,
    Evaluation,
    Jobs,
    Optimum,
    Probe,
    Rival,
    SearchResult,
)
from ._records import Estimate, Rows, defect_before_search, to_estimate
from ._region import Inequalities, Region, restored
from ._restricted import RestrictedLikelihood, regression_entries
from ._search import minimise, most_starts, scatter_of, search
from ._settings import Settings
from ._shared._contribution import Contribution, contribution, with_shared

T = TypeVar("T")

_MARGIN = 1e-2
"""How far inside a bound, in coordinates, a start is put. A prior may be infinite on it."""


class Series(eqx.Module):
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


def _terms(series: Series, objective: AbstractObjective, point: Array) -> tuple[Array, Array]:
    params = series.coordinates.params(point)
    stats = objective.filter(params)
    params = objective.profile(params, stats)
    return objective.terms(params, stats), flatten(params)


def _value(series: Series, point: Array) -> Array:
    return -_terms(series, series.objective, point)[0].sum()


def _scored(
    series: Series, point: Array, shift: Float[Array, " entries"] | float = 0.0
) -> tuple[Evaluation, Array, Array]:
    """An evaluation by `score`, with the gradient and the information of each entry."""
    params, pull = series.coordinates.linearised(point)
    value, gradient, information = series.objective.score(
        unflatten(params, flatten(params) + shift)
    )
    slope = pull(flatten(gradient)[:, None])[:, 0]
    found = -value, -slope, pull(pull(information).T), flatten(params), series.objective.nobs()
    return Evaluation(*found), flatten(gradient), jnp.diagonal(information)


def _evaluate(series: Series, point: Array, has_terms: bool) -> Evaluation:
    """The negative log-likelihood at `point`, with its gradient and a curvature."""
    objective = series.objective
    if objective.has_score:
        return _scored(series, point)[0]
    if has_terms:
        terms = functools.partial(_terms, series, objective.for_search())
        (values, params), (scores, slopes) = value_and_jacobian(terms, point)
        found = -values.sum(), -scores.sum(1)
        found += objective.outer_product(scores, series.params(params), slopes), params
    else:
        slope = jax.value_and_grad(functools.partial(_value, series))
        (total, gradient), (_, hessian) = value_and_jacobian(slope, point)
        curvature = jnp.diag(jnp.abs(jnp.diagonal(hessian)))
        found = total, gradient, curvature, _terms(series, objective, point)[1]
    return Evaluation(*found, objective.nobs())


class ObjectiveLikelihood(AbstractLikelihood):
    """Objectives under `vmap`. A row is the position of a series."""

    series: Series
    has_terms: bool = eqx.field(static=True)

    @property
    def entries(self) -> int:
        return sum(map(math.prod, self.series.coordinates.shapes))

    def _one(self, row: Int[Array, ""]) -> Series:
        arrays, static = eqx.partition(self.series, eqx.is_array)
        return eqx.combine(take(arrays, row), static)

    def evaluate(self, rows: Array, points: Array, active: Array) -> Evaluation:
        def one(row: Array, point: Array) -> Evaluation:
            return _evaluate(self._one(row), point, self.has_terms)

        return map_tiles(one, self.width.tile, rows, points)

    def value(self, row: Array, point: Array) -> Array:
        return _value(self._one(row), point)

    @property
    def bounds(self) -> int:
        return 0 if self.series.limits is None else len(self.series.limits.entries)

    def region(self, row: Array) -> Region | None:
        return self._one(row).edges if self.bounds else None

    def inspect(self, rows: Array, outcomes: BestPoint) -> Optimum:
        def one(row: Array, outcome: BestPoint) -> tuple[Array, Array]:
            series = self._one(row)
            admissible = series.objective.for_search().admissible(series.params(outcome.params))
            admissible &= jnp.isfinite(outcome.value)
            at_bound = series.coordinates.at_bound(outcome.point)
            if self.bounds:
                edges = series.edges(outcome.point)
                at_bound |= (edges.binding[:, None] & (edges.normals != 0)).any(0)
            return admissible, at_bound

        return Optimum(outcomes, *map_tiles(one, 4 * self.width.tile, rows, outcomes))


class ObjectiveProblem(AbstractProblem):
    """Series whose starts are coordinates."""

    likelihood: ObjectiveLikelihood
    rows: Int[Array, " series"]
    starts: Float[Array, "series starts d"]
    defect: Int[Array, " series"]

    @property
    def dimension(self) -> int:
        return self.starts.shape[-1]

    @property
    def retries(self) -> int:
        return self.likelihood.series.objective.retries

    @property
    def aliases(self) -> Bool[Array, "series aliases"]:
        own = self.likelihood.series.aliases
        return super().aliases if own is None else own

    @property
    def held(self) -> Bool[Array, "series d"] | None:
        return self.likelihood.series.held

    @property
    def aliasing_possible(self) -> Bool[Array, " series"] | None:
        return self.likelihood.series.aliasing_possible if self.dimension else None

    def dynamics(self, params: Float[Array, "series points entries"]) -> Array:
        return self._run(_dynamics, params)

    def without_aliases(self, best: BestPoint, wanted: Bool[Array, " series"]) -> Probe | None:
        def one(series: Series, flat: Array) -> Probe | None:
            objective = series.objective.for_search()
            if (slow := objective.without_aliases(series.params(flat))) is None:
                return None
            slow = objective.profile(slow, stats := objective.filter(slow))
            value = -objective.terms(slow, stats).sum()
            return Probe(jnp.where(jnp.isfinite(value), value, jnp.inf), flatten(slow))

        # An objective with a score has no closed form for the scale, and uses `held` instead.
        if self.likelihood.series.objective.has_score:
            return None
        return map_tiles(one, self.likelihood.width.tile, self.likelihood.series, best.params)

    def review(self, best: Optimum, others: Array, wanted: Bool[Array, " series"]) -> Review:
        return self._run(_review, best.outcome, others)

    def _run(self, function: Callable[..., T], *arrays: PyTree[Array]) -> T:
        """A function of the likelihood, within the search's own program."""
        return function(self.likelihood, *arrays)


class _HostProblem(ObjectiveProblem):
    """A problem whose search runs in NumPy, and calls a small program for each part."""

    def _run(self, function: Callable[..., T], *arrays: PyTree[Array]) -> T:
        return jax.device_get(quickly(function)(self.likelihood, *arrays))


def _dynamics(likelihood: ObjectiveLikelihood, params: Array) -> Array:
    def one(series: Series, points: Array) -> Array:
        return jax.vmap(lambda flat: series.objective.dynamics(series.params(flat)))(points)

    return map_tiles(one, likelihood.width.tile, likelihood.series, params)


def _review(likelihood: ObjectiveLikelihood, best: BestPoint, others: Array) -> Review:
    def one(series: Series, own: BestPoint, others: Array) -> Review:
        found = series.objective.for_search().review(series.params(own.params), -own.value, -others)
        return Review(*map(jnp.asarray, found, (bool, bool, int)))

    return map_tiles(one, likelihood.width.tile, likelihood.series, best, others)


class _ShiftedLikelihood(ObjectiveLikelihood):
    """That of one series with a `score`. A row is a shift of the parameters' entries.

    An evaluation's `params` end with the gradient and the information of each entry. So searches
    of one step give second derivatives, and the filter is compiled only once.
    """

    @property
    def entries(self) -> int:
        return 3 * super().entries

    def _one(self, row: Array) -> Series:
        return _first(self.series)

    def evaluate(self, rows: Array, points: Array, active: Array) -> Evaluation:
        def one(shift: Array, point: Array) -> Evaluation:
            found, *more = _scored(self._one(shift), point, shift)
            return found._replace(params=jnp.concatenate([found.params, *more]))

        return map_tiles(one, self.width.tile, rows, points)

    def cost(self, rows: Array) -> np.ndarray:
        return np.zeros(len(rows))


def _first(tree: T) -> T:
    arrays, static = eqx.partition(tree, eqx.is_array)
    return eqx.combine(take(arrays, 0), static)


def _set_up(
    model: AbstractModel, settings: Settings, row: Rows, amendments: Amendments | None = None
) -> Series:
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
    return Series(objective, space, defect, objective.aliasing_possible(), resting=resting)


def _starts(
    series: Series, settings: Settings, init: Array | None, key: Array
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
    series: Series, starts: Float[Array, "starts d"]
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


def _without_gradient(tree: T) -> T:
    arrays, static = eqx.partition(tree, eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), static)


class _Local(NamedTuple):
    """An estimate, and the plane on which its second derivatives are taken."""

    params: Params
    """In standard units."""
    plane: TangentPlane
    boundary: Bool[Array, ""]
    values: Float[Array, " entries"]
    """In natural units, as are the next two."""
    slopes: Float[Array, "d entries"] | None
    loglik: Float[Array, ""]
    nobs: Int[Array, ""]
    rival: Rival | None
    """In natural units too."""


def _local(
    settings: Settings, has_terms: bool, series: Series, found: SearchResult, fixed: Array
) -> _Local:
    objective, best, mask = series.objective, found.outcome, np.array(settings.mask, bool)
    params, converged = series.params(best.params), best.converged > 0
    plane, boundary = tangent_plane(series.coordinates, best.point, params, has_terms)
    if (limits := series.limits) is not None:
        known, at = _without_gradient((series, params))
        binding = known.edges(best.point).binding
        plane = within(plane, known.objective.units, at, limits, binding)
        boundary |= binding.any()
    if mask.any():
        params = objective.units.holding(params, fixed, mask)
    params, loglik = at_optimum(objective, params, -best.value, plane, converged)

    def outward(own: Params) -> Array:
        return flatten(objective.units.outward(own if mask.any() else objective.canonical(own)))

    def natural(by: Array) -> Array:
        return outward(plane.moved(params, by) if len(by) else params)

    if settings.cov is None:
        values, slopes = natural(jnp.zeros(0)), None
    else:
        values, slopes = value_and_jacobian(natural, jnp.zeros(len(plane.held)))
    if limits is not None:
        values = limits.snapped(_without_gradient(series).natural, best.point, values)
    values, loglik = jnp.where(mask, fixed, values), loglik + objective.units.offset
    if rival := found.rival:
        rival = Rival(rival.gap, jnp.where(mask, fixed, outward(series.params(rival.params))))
    return _Local(params, plane, boundary, values, slopes, loglik, objective.nobs(), rival)


def _second_order(
    settings: Settings, objective: AbstractObjective, params: Params, plane: TangentPlane
) -> tuple[Array, Array, Array | None]:
    """The first three fields of a `Curvature`."""
    fast = objective if settings.traced else objective.for_search()
    found = derivatives(objective, params, plane, final=not settings.traced)
    return *found, None if settings.cov == "hessian" else outer_product(fast, params, plane)


def _with_errors(
    settings: Settings, series: Series, found: SearchResult, at: _Local, second: Any
) -> Estimate:
    if settings.cov is not None:
        precision = errors(settings.cov, Curvature(*second, at.slopes, at.plane.held))  # type: ignore[call-arg]
    elif series.objective.has_score:
        # The curvature that comes with a score is only a guess, which is never flat.
        precision = no_errors(len(settings.mask), np.zeros((0, 0)), np.zeros(0, bool))  # type: ignore[arg-type]
    else:
        best = found.outcome
        bound = series.coordinates.at_bound(best.point)
        precision = no_errors(len(settings.mask), best.curvature, bound)
    found = found._replace(rival=at.rival)
    return to_estimate(found, at.values, at.loglik, precision, at.boundary, series.defect, at.nobs)


def _finish(
    settings: Settings, has_terms: bool, series: Series, found: SearchResult, fixed: Array
) -> Estimate:
    at = _local(settings, has_terms, series, found, fixed)
    second = settings.cov and _second_order(settings, series.objective, at.params, at.plane)
    return _with_errors(settings, series, found, at, second)


def _finish_shared(
    settings: Settings, has_terms: bool, series: Series, found: SearchResult, fixed: Array
) -> tuple[Estimate, Contribution]:
    """`_finish` for a series of a pooled fit, whose shared entries are among the fixed ones."""
    at, objective = _local(settings, has_terms, series, found, fixed), series.objective
    plane, s = (
        with_shared(at.plane, objective.units, at.params, settings.shared),
        sum(settings.shared),
    )
    gradient, information = derivatives(objective, at.params, plane, final=True)
    outer = None
    if settings.cov not in (None, "hessian"):
        outer = outer_product(objective.for_search(), at.params, plane)[s:, s:]
    slopes = value_and_jacobian(
        lambda by: flatten(objective.units.outward(plane.moved(at.params, by))), 0 * gradient
    )[1]
    # Rounding must not move a fixed entry, which would then seem to have an error.
    axes = np.eye(len(fixed))[np.array(settings.shared)]
    slopes = jnp.where(
        np.array(settings.mask), np.pad(axes, [(0, len(slopes) - s), (0, 0)]), slopes
    )
    reached = series.coordinates.at_bound(found.outcome.point)
    stuck = at.plane.held | join([reached, np.zeros(len(at.plane.held) - len(reached), bool)])
    own = (objective.base if isinstance(objective, Posterior) else objective).for_search()
    added = (
        own.adjustment(at.params, own.filter(at.params))
        if isinstance(own, RestrictedLikelihood)
        else 0.0
    )
    second = gradient[s:], information[s:, s:], outer
    return (
        _with_errors(settings, series, found, at._replace(slopes=slopes[s:]), second),
        contribution(gradient, information, slopes, stuck, jnp.asarray(added, float)),
    )


def _search(
    settings: Settings, has_terms: bool, static: Series, max_steps: Array, rows: tuple
) -> SearchResult:
    series, starts = eqx.combine(rows[0], static), rows[1]
    count, lanes = len(starts), settings.lanes
    # Within a caller's `vmap` there are more rows than the lanes were chosen for.
    lanes = max(lanes, count) if settings.traced and jax.default_backend() != "cpu" else lanes
    lanes = min(lanes, count * settings.starts)
    likelihood = ObjectiveLikelihood(Width(lanes, lanes), series, has_terms)
    problem = ObjectiveProblem(likelihood, jnp.arange(count), starts, series.defect)
    return search(problem, settings, max_steps)


def prepare(
    model: AbstractModel, settings: Settings, key: Array, rows: Rows, amendments: Amendments | None
) -> tuple[Series, Float[Array, "series starts d"]]:
    """Each row's objective and coordinates, and its starts."""

    def set_up(row: Rows) -> tuple[Series, Array]:
        series, init = _set_up(model, settings, row, amendments), row.init
        if overrides(model, "start"):
            own = flatten(model.start(row.data))
            init = own if init is None else jnp.where(jnp.isnan(init), own, init)
        starts, needed = _starts(*_without_gradient((series, settings, init, key)))
        if amendments:
            starts, defect = _admitted(_without_gradient(series), starts)
            series = replace(series, defect=defect)
        if needed is not None and series.resting:
            leaves = [name in series.resting for name in leaf_names(model.template(row.data))]
            series = replace(series, held=series.coordinates.of_leaves(leaves) & (starts[-1] == 0))
        return replace(series, aliases=needed), starts

    return map_tiles(set_up, settings.lanes, rows)


def _estimate(
    model: AbstractModel,
    settings: Settings,
    key: Array,
    max_steps: Int[Array, ""],
    rows: Rows,
    amendments: Amendments | None = None,
) -> Any:
    """The `Estimate` of every row, along a leading axis; with `shared`, its `Contribution` too."""
    series, starts = prepare(model, settings, key, rows, amendments)
    arrays, static = eqx.partition(_without_gradient(series), eqx.is_array)
    solve = functools.partial(_search, settings, model.has_terms, static)
    solve = functools.partial(over_rows, solve) if settings.traced else solve
    finish = functools.partial(
        _finish_shared if settings.shared else _finish, settings, model.has_terms
    )
    return map_tiles(finish, settings.lanes, series, solve(max_steps, (arrays, starts)), rows.fixed)


estimate = compiled(_estimate, wide_vectors=True)


@functools.cache
def quickly(function: Callable[..., T]) -> Callable[..., T]:
    """A function as a program that is compiled without LLVM's optimiser."""
    return compiled(function, quick=True)


def estimate_quickly(
    model: AbstractModel,
    settings: Settings,
    key: Array,
    max_steps: Int[Array, ""],
    rows: Rows,
    amendments: Amendments | None = None,
) -> Estimate:
    """`estimate` of a single row, for which compiling takes far longer than running.

    With a `score`, the host joins small programs and takes the Hessian from the search's own.
    """
    scored = model._has_score and settings.code is None
    if not scored or settings.optimizer or settings.shared:
        return quickly(_estimate)(model, settings, key, max_steps, rows, amendments)
    bare = dataclasses.replace(settings, cov=None)
    series, starts = jax.device_get(quickly(prepare)(model, bare, key, rows, amendments))
    likelihood = _ShiftedLikelihood(Width(1, 1, quick=True), series, True)
    no_shift, fixed = np.zeros((1, len(settings.mask))), np.asarray(rows.fixed)[0]
    problem = _HostProblem(likelihood, no_shift, starts, series.defect)  # type: ignore[arg-type]
    found, series = take(search(problem, settings, host_array(max_steps)), 0), _first(series)
    at = jax.device_get(quickly(_local)(settings, True, series, found, fixed))

    def score(shifts: np.ndarray) -> np.ndarray:
        count, points = len(shifts), np.tile(found.outcome.point, (len(shifts), 1))
        held = None if problem.held is None else np.zeros(points.shape, bool)
        jobs = Jobs(shifts, points, np.full(count, np.inf), held)  # type: ignore[arg-type]
        ends = minimise(likelihood, lambda i: take(jobs, i), np.ones(count, bool), None, 1).outcome  # type: ignore[arg-type]
        return np.where(np.isfinite(ends.value)[:, None], np.split(ends.params, 3, 1)[1], np.nan)

    second, d = None, len(at.plane.held)
    if not (d and np.isfinite(found.outcome.value)):
        second = np.zeros(d), np.eye(d), np.eye(d)
    elif settings.cov == "hessian":
        guess = np.split(found.outcome.params, 3)[2]
        second = (pair := by_differences(score, at.plane.directions, guess)) and (*pair, None)
    if settings.cov and not second:
        exact = quickly(_second_order)(settings, series.objective, at.params, at.plane)
        second = jax.device_get(exact)
    with np.errstate(all="ignore"):
        return take(
            jax.tree.map(np.asarray, _with_errors(settings, series, found, at, second)), None
        )


@compiled
def estimate_at(model: AbstractModel, settings: Settings, known: Estimate, rows: Rows) -> Estimate:
    """Estimates that another search has found, as functions of the data and the fixed values."""
    settings = dataclasses.replace(settings, traced=True)

    def one(known: Estimate, row: Rows) -> Estimate:
        series = _set_up(model, settings, row)
        units, space = _without_gradient((series.objective.units, series.coordinates))
        params = units.inward(series.params(known.params))
        point, converged = space.locate(params), (known.code == 0).astype(float)
        numbers = point, flatten(params), jnp.eye(len(point)), known.steps, converged
        best = BestPoint(units.offset - known.loglik, *numbers)
        found = SearchResult(best, jnp.ones((), bool), space.at_bound(point), Review())
        return _finish(settings, model.has_terms, series, found, row.fixed)

    return map_tiles(one, settings.lanes, known, rows)
