"""The compiled program: from a chunk of series to their estimates."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._compile import compiled
from .._numerics.derivatives import value_and_jacobian
from .._trees import flatten, unflatten
from ..models._base import AbstractModel
from ..runs._tiles import map_tiles
from ._coordinates import coordinates
from ._covariance import Curvature, errors, no_errors
from ._curvature import at_optimum, derivatives, outer_product, tangent_plane
from ._records import Estimate, Rows, conclude, defect_before_search
from ._search import RETRIES, Found, Problem, search, starting_points
from ._settings import Settings


def _set_up(model: AbstractModel, settings: Settings, key: Array, row: Rows) -> Problem:
    template = model.template(row.data)
    mask: Any = unflatten(template, np.array(settings.mask, bool))  # type: ignore[arg-type]
    fixed = unflatten(template, row.fixed)
    objective = model.objective(row.data, fixed, mask, settings.plan)
    standard = objective.units.inward(fixed) if any(settings.mask) else fixed
    constraints = objective.constraints(model.constraints(row.data))
    space = coordinates(constraints, standard, mask, objective.profiled)
    init = None if row.init is None else unflatten(template, row.init)
    starts = starting_points(
        *_without_gradient((objective, space, init, key, settings.starts + RETRIES))
    )
    free = space.size(True) + space.size(False)
    defect = defect_before_search(row.live, objective.defect(), objective.nobs(), free)
    return Problem(objective, space, starts, defect)


def _without_gradient(tree: Any) -> Any:
    arrays, static = eqx.partition(tree, eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), static)


def _finish(
    settings: Settings, has_terms: bool, problem: Problem, found: Found, fixed: Array
) -> Estimate:
    objective, best, mask = problem.objective, found.outcome, np.array(settings.mask, bool)
    params, converged = problem.params(best.params), best.converged > 0
    plane, boundary = tangent_plane(problem.coordinates, best.point, params, has_terms)
    if mask.any():
        given = flatten(objective.units.inward(unflatten(params, fixed)))
        params = unflatten(params, jnp.where(mask, given, best.params))
    params, loglik = at_optimum(objective, params, -best.value, plane, converged)

    def natural(by: Array) -> Array:
        moved = plane.moved(params, by) if len(by) else params
        return flatten(objective.units.outward(moved if mask.any() else objective.canonical(moved)))

    if settings.cov is None:
        values = natural(jnp.zeros(0))
        # The curvature that comes with a score is only a guess, which is never flat.
        d = 0 if objective.has_score else len(best.point)
        bound = problem.coordinates.at_bound(best.point) if d else np.zeros(0, bool)
        curvature: Any = best.curvature if d else np.zeros((0, 0))
        precision = no_errors(len(mask), curvature, bound)
    else:
        values, slopes = value_and_jacobian(natural, jnp.zeros(len(plane.held)))
        fast, scatter = objective if settings.traced else objective.for_search(), None
        gradient, information = derivatives(objective, params, plane, final=not settings.traced)
        if settings.cov != "hessian":
            scatter = outer_product(fast, params, plane)
        at = Curvature(gradient, information, scatter, slopes, plane.held)
        precision = errors(settings.cov, at)
    values, loglik = jnp.where(mask, fixed, values), loglik + objective.units.offset
    return conclude(found, values, loglik, precision, boundary, problem.defect, objective.nobs())


def _estimate(
    model: AbstractModel, settings: Settings, key: Array, max_steps: Int[Array, ""], rows: Rows
) -> Estimate:
    """Fit every row. The result has the same leading axis."""
    key = jax.random.wrap_key_data(key, impl="threefry2x32")
    problems = map_tiles(lambda row: _set_up(model, settings, key, row), settings.lanes, rows)
    found = search(_without_gradient(problems), settings, max_steps, model.has_terms)

    def finish(problem: Problem, found: Found, fixed: Array) -> Estimate:
        return _finish(settings, model.has_terms, problem, found, fixed)

    return map_tiles(finish, settings.lanes, problems, found, rows.fixed)


estimate = compiled(_estimate)
estimate_quickly = compiled(_estimate, quick=True)
