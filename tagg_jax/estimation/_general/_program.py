"""The whole fit of a chunk as one program: set up, search, finish."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._compile import compiled
from ..._trees import flatten
from ...batch._tiles import map_tiles, over_rows
from ...filters._lanes import Width
from ...models._base import AbstractModel
from ...models._objective import Review
from .._posterior import Amendments
from .._problem import (
    BestPoint,
    SearchResult,
)
from .._records import Estimate, Rows
from .._search import search
from .._settings import Settings
from ._finish import finish, finish_shared
from ._problem import ObjectiveLikelihood, ObjectiveProblem
from ._series import PreparedSeries, prepare, set_up, without_gradient


def _search(
    settings: Settings, has_terms: bool, static: PreparedSeries, max_steps: Array, rows: tuple
) -> SearchResult:
    series, starts = eqx.combine(rows[0], static), rows[1]
    count, lanes = len(starts), settings.lanes
    # Within a caller's `vmap` there are more rows than the lanes were chosen for.
    lanes = max(lanes, count) if settings.traced and jax.default_backend() != "cpu" else lanes
    lanes = min(lanes, count * settings.starts)
    likelihood = ObjectiveLikelihood(Width(lanes, lanes), series, has_terms)
    problem = ObjectiveProblem(likelihood, jnp.arange(count), starts, series.defect)
    return search(problem, settings, max_steps)


def estimate_rows(
    model: AbstractModel,
    settings: Settings,
    key: Array,
    max_steps: Int[Array, ""],
    rows: Rows,
    amendments: Amendments | None = None,
) -> Any:
    """The `Estimate` of every row, along a leading axis; with `shared`, its `Contribution` too."""
    series, starts = prepare(model, settings, key, rows, amendments)
    arrays, static = eqx.partition(without_gradient(series), eqx.is_array)
    solve = functools.partial(_search, settings, model.has_terms, static)
    solve = functools.partial(over_rows, solve) if settings.traced else solve
    finished = functools.partial(
        finish_shared if settings.shared else finish, settings, model.has_terms
    )
    return map_tiles(
        finished, settings.lanes, series, solve(max_steps, (arrays, starts)), rows.fixed
    )


estimate = compiled(estimate_rows, wide_vectors=True)


@compiled
def estimate_at(model: AbstractModel, settings: Settings, known: Estimate, rows: Rows) -> Estimate:
    """Estimates that another search has found, as functions of the data and the fixed values."""
    settings = dataclasses.replace(settings, traced=True)

    def one(known: Estimate, row: Rows) -> Estimate:
        series = set_up(model, settings, row)
        units, space = without_gradient((series.objective.units, series.coordinates))
        params = units.inward(series.params(known.params))
        point, converged = space.locate(params), (known.code == 0).astype(float)
        numbers = point, flatten(params), jnp.eye(len(point)), known.steps, converged
        best = BestPoint(units.offset - known.loglik, *numbers)
        found = SearchResult(best, jnp.ones((), bool), space.at_bound(point), Review())
        return finish(settings, model.has_terms, series, found, row.fixed)

    return map_tiles(one, settings.lanes, known, rows)
