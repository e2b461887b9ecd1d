"""What the search asks of any model, answered from its objective."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._numerics.derivatives import value_and_jacobian
from ..._trees import flatten, take, unflatten
from ...batch._tiles import map_tiles
from ...models._objective import AbstractObjective, Review
from .._problem import (
    AbstractLikelihood,
    AbstractProblem,
    BestPoint,
    Evaluation,
    Optimum,
    Probe,
)
from .._region import Region
from ._series import PreparedSeries

T = TypeVar("T")


def _terms(
    series: PreparedSeries, objective: AbstractObjective, point: Array
) -> tuple[Array, Array]:
    params = series.coordinates.params(point)
    stats = objective.filter(params)
    params = objective.profile(params, stats)
    return objective.terms(params, stats), flatten(params)


def _value(series: PreparedSeries, point: Array) -> Array:
    return -_terms(series, series.objective, point)[0].sum()


def scored(
    series: PreparedSeries, point: Array, shift: Float[Array, " entries"] | float = 0.0
) -> tuple[Evaluation, Array, Array]:
    """An evaluation by `score`, with the gradient and the information of each entry."""
    params, pull = series.coordinates.linearised(point)
    value, gradient, information = series.objective.score(
        unflatten(params, flatten(params) + shift)
    )
    slope = pull(flatten(gradient)[:, None])[:, 0]
    found = -value, -slope, pull(pull(information).T), flatten(params), series.objective.nobs()
    return Evaluation(*found), flatten(gradient), jnp.diagonal(information)


def _evaluate(series: PreparedSeries, point: Array, has_terms: bool) -> Evaluation:
    """The negative log-likelihood at `point`, with its gradient and a curvature."""
    objective = series.objective
    if objective.has_score:
        return scored(series, point)[0]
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

    series: PreparedSeries
    has_terms: bool = eqx.field(static=True)

    @property
    def entries(self) -> int:
        return sum(map(math.prod, self.series.coordinates.shapes))

    def _one(self, row: Int[Array, ""]) -> PreparedSeries:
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
        def one(series: PreparedSeries, flat: Array) -> Probe | None:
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


def _dynamics(likelihood: ObjectiveLikelihood, params: Array) -> Array:
    def one(series: PreparedSeries, points: Array) -> Array:
        return jax.vmap(lambda flat: series.objective.dynamics(series.params(flat)))(points)

    return map_tiles(one, likelihood.width.tile, likelihood.series, params)


def _review(likelihood: ObjectiveLikelihood, best: BestPoint, others: Array) -> Review:
    def one(series: PreparedSeries, own: BestPoint, others: Array) -> Review:
        found = series.objective.for_search().review(series.params(own.params), -own.value, -others)
        return Review(*map(jnp.asarray, found, (bool, bool, int)))

    return map_tiles(one, likelihood.width.tile, likelihood.series, best, others)
