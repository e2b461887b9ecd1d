"""From the best point of a search to an estimate in natural units, with its covariance."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import host_array
from ..._numerics.derivatives import value_and_jacobian
from ..._trees import flatten, join
from ...models._objective import AbstractObjective, Params
from .._covariance import Curvature, errors, no_errors
from .._curvature import (
    TangentPlane,
    at_optimum,
    derivatives,
    outer_product,
    tangent_plane,
    within,
)
from .._posterior import Posterior
from .._problem import (
    Rival,
    SearchResult,
)
from .._records import Estimate, to_estimate
from .._restricted import RestrictedLikelihood
from .._settings import Settings
from .._shared._contribution import Contribution, contribution, with_shared
from ._series import PreparedSeries, without_gradient


class AtOptimum(NamedTuple):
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


def at_best_point(
    settings: Settings, has_terms: bool, series: PreparedSeries, found: SearchResult, fixed: Array
) -> AtOptimum:
    """The search's best point in natural units. Entries on a bound are held in its plane."""
    objective, best, mask = series.objective, found.outcome, np.array(settings.mask, bool)
    params, converged = series.params(best.params), best.converged > 0
    plane, boundary = tangent_plane(series.coordinates, best.point, params, has_terms)
    if (limits := series.limits) is not None:
        known, at = without_gradient((series, params))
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
        values = limits.snapped(without_gradient(series).natural, best.point, values)
    values, loglik = jnp.where(mask, fixed, values), loglik + objective.units.offset
    if rival := found.rival:
        rival = Rival(rival.gap, jnp.where(mask, fixed, outward(series.params(rival.params))))
    return AtOptimum(params, plane, boundary, values, slopes, loglik, objective.nobs(), rival)


def second_order(
    settings: Settings, objective: AbstractObjective, params: Params, plane: TangentPlane
) -> tuple[Array, Array, Array | None]:
    """The first three fields of a `Curvature`."""
    fast = objective if settings.traced else objective.for_search()
    found = derivatives(objective, params, plane, final=not settings.traced)
    return *found, None if settings.cov == "hessian" else outer_product(fast, params, plane)


def with_errors(
    settings: Settings, series: PreparedSeries, found: SearchResult, at: AtOptimum, second: Any
) -> Estimate:
    """The estimate, with the covariance that `second_order` gives. Without one, it gets none."""
    if settings.cov is not None:
        assert at.slopes is not None
        gradient, information, outer = second
        curvature = Curvature(gradient, information, outer, at.slopes, at.plane.held)
        precision = errors(settings.cov, curvature)
    elif series.objective.has_score:
        # The curvature that comes with a score is only a guess, which is never flat.
        precision = no_errors(
            len(settings.mask), host_array(np.zeros((0, 0))), host_array([], bool)
        )
    else:
        best = found.outcome
        bound = series.coordinates.at_bound(best.point)
        precision = no_errors(len(settings.mask), best.curvature, bound)
    found = found._replace(rival=at.rival)
    return to_estimate(found, at.values, at.loglik, precision, at.boundary, series.defect, at.nobs)


def finish(
    settings: Settings, has_terms: bool, series: PreparedSeries, found: SearchResult, fixed: Array
) -> Estimate:
    """The three steps above, for one series."""
    at = at_best_point(settings, has_terms, series, found, fixed)
    second = settings.cov and second_order(settings, series.objective, at.params, at.plane)
    return with_errors(settings, series, found, at, second)


def finish_shared(
    settings: Settings, has_terms: bool, series: PreparedSeries, found: SearchResult, fixed: Array
) -> tuple[Estimate, Contribution]:
    """`finish` for a series of a pooled fit, whose shared entries are among the fixed ones."""
    at, objective = at_best_point(settings, has_terms, series, found, fixed), series.objective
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
        with_errors(settings, series, found, at._replace(slopes=slopes[s:]), second),
        contribution(gradient, information, slopes, stuck, jnp.asarray(added, float)),
    )
