"""The search for the best optimum of each series in a chunk: starts, retries and the choice."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics.derivatives import value_and_jacobian
from .._trees import array_module, flatten, take, unflatten
from ..models._objective import AbstractObjective, Params, Review
from ..runs._tiles import map_tiles
from ._coordinates import Coordinates
from ._pool import MARGIN, Evaluation, Jobs, Outcome, not_run, run_pool
from ._settings import Settings

RETRIES = 4
"""Further starts for a series whose first ones failed or left doubt."""


class Problem(eqx.Module):
    """One series, ready to be searched."""

    objective: AbstractObjective
    coordinates: Coordinates
    starts: Float[Array, "starts d"]
    defect: Int[Array, ""]

    def params(self, flat: Float[Array, " entries"]) -> Params:
        """Standard parameters from their entries."""
        return unflatten(jax.eval_shape(self.coordinates.params, self.starts[0]), flat)


class Found(NamedTuple):
    """The best search of one series, with the steps of all of them."""

    outcome: Outcome
    admissible: Bool[Array, ""]
    review: Review


def starting_points(
    objective: AbstractObjective, space: Coordinates, init: Params | None, key: Array, count: int
) -> Float[Array, "count d"]:
    """`init`, where its NaN entries come from the data; the model's starts; then random ones."""
    own, scatter = jax.random.split(key)
    starts = objective.starts(own, count)
    if init is not None:
        first = objective.units.outward(take(starts, 0))
        merged = jax.tree.map(lambda a, b: jnp.where(jnp.isnan(a), b, a), init, first)
        given = objective.units.inward(merged)
        starts = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), given, starts)
    points = jax.vmap(space.locate)(take(starts, slice(count)))
    if len(points) == count:
        return points
    noise = 0.7 * jax.random.normal(scatter, (count - len(points), points.shape[1]))
    return jnp.concatenate([points, points[0] + noise])


def _terms(problem: Problem, objective: AbstractObjective, point: Array) -> tuple[Array, Array]:
    params = problem.coordinates.params(point)
    stats = objective.filter(params)
    params = objective.profile(params, stats)
    return objective.terms(params, stats), flatten(params)


def _value(problem: Problem, point: Array) -> Array:
    return -_terms(problem, problem.objective, point)[0].sum()


def evaluate_problem(problem: Problem, point: Array, has_terms: bool) -> Evaluation:
    """The negative log-likelihood at `point`, with its gradient and a curvature."""
    objective = problem.objective
    if objective.has_score:
        params, pull = problem.coordinates.linearised(point)
        value, gradient, information = objective.score(params)
        slope = pull(flatten(gradient)[:, None])[:, 0]
        found = -value, -slope, pull(pull(information).T), flatten(params)
    elif has_terms:
        terms = functools.partial(_terms, problem, objective.for_search())
        (values, params), (scores, _) = value_and_jacobian(terms, point)
        found = -values.sum(), -scores.sum(1), scores @ scores.T, params
    else:
        slope = jax.value_and_grad(functools.partial(_value, problem))
        (total, gradient), (_, hessian) = value_and_jacobian(slope, point)
        curvature = jnp.diag(jnp.abs(jnp.diagonal(hessian)))
        found = total, gradient, curvature, _terms(problem, objective, point)[1]
    return Evaluation(*found, objective.nobs())


def best_start(outcomes: Outcome, admissible: Any) -> Any:
    """The position of the best search along the last axis of `admissible`."""
    eligible = admissible | ~admissible.any(-1, keepdims=True)
    # Of equal optima the earliest start wins, and one that converged beats one that did not.
    handicap = MARGIN * (1 - outcomes.converged) + 1e-6 * (np.arange(eligible.shape[-1]) > 0)
    return array_module(outcomes).where(eligible, outcomes.value + handicap, np.inf).argmin(-1)


def retries(found: Found, bounded: Any, thorough: bool) -> Any:
    """How many more starts to try, after the first ones ended at `found`."""
    again = ~found.admissible | (found.outcome.converged == 0) | (thorough & found.review.doubtful)
    # A boundary may hide a better optimum inside, and more so in more dimensions.
    more = 1 if found.outcome.point.shape[-1] <= 2 else RETRIES
    return array_module(found).where(again, RETRIES, (thorough & bounded) * more)


def _judge(problem: Problem, outcomes: Outcome, thorough: bool) -> tuple[Found, Int[Array, ""]]:
    """Choose among one series' searches, and say how many more starts to try."""
    objective = problem.objective.for_search()
    admissible = jax.vmap(lambda flat: jnp.asarray(objective.admissible(problem.params(flat))))(
        outcomes.params
    ) & jnp.isfinite(outcomes.value)
    chosen = best_start(outcomes, admissible)
    best = take(outcomes, chosen)._replace(steps=outcomes.steps.sum())
    review = objective.review(problem.params(best.params), -best.value, -outcomes.value)
    review = Review(*map(jnp.asarray, review, (bool, bool, int)))
    found = Found(best, admissible[chosen], review)
    return found, retries(found, problem.coordinates.at_bound(best.point).any(), thorough)


def _positions(wanted: Bool[Array, " jobs"]) -> Int[Array, " jobs"]:
    """The positions of the true entries, followed by zeros."""
    places = jnp.where(wanted, jnp.cumsum(wanted) - 1, len(wanted))
    return jnp.zeros(len(wanted), int).at[places].set(jnp.arange(len(wanted)), mode="drop")


def search(problems: Problem, settings: Settings, max_steps: Array, has_terms: bool) -> Found:
    """Search every series of `problems`, whose arrays have a leading axis, that has no defect."""
    series, starts, d = problems.starts.shape
    arrays, static = eqx.partition(problems, eqx.is_array)
    lanes = min(settings.lanes, series * settings.starts)
    first = jnp.arange(starts) < settings.starts

    def judge(outcomes: Outcome) -> tuple[Found, Array]:
        grouped = jax.tree.map(lambda a: a.reshape(series, starts, *a.shape[1:]), outcomes)
        return map_tiles(
            lambda one, own: _judge(one, own, settings.thorough), settings.lanes, problems, grouped
        )

    def problem_of(job: Array) -> Problem:
        return eqx.combine(take(arrays, job // starts), static)

    def evaluate(job: Array, point: Array) -> Evaluation:
        return evaluate_problem(problem_of(job), point, has_terms)

    def run_round(carry: tuple) -> tuple:
        wanted, outcomes, known = carry
        sound = known.admissible & (known.outcome.converged > 0)
        jobs = Jobs(
            functools.partial(map_tiles, evaluate, lanes),
            lambda job, point: _value(problem_of(job), point),
            problems.starts.reshape(series * starts, d),
            _positions(wanted.ravel()),
            wanted.sum(),
            jnp.repeat(jnp.where(sound, known.outcome.value, jnp.inf), starts),
        )
        outcomes = run_pool(
            jobs, outcomes, optimizer=settings.optimizer, max_steps=max_steps, lanes=lanes
        )
        found, more = judge(outcomes)
        further = ~first & (jnp.arange(starts) < settings.starts + more[:, None])
        return further & wanted[:, :1], outcomes, found

    entries, no = sum(map(math.prod, problems.coordinates.shapes)), jnp.zeros(series, bool)
    nothing = Found(not_run(d, entries, series), no, Review(no, no, jnp.zeros(series, int)))
    init = ((problems.defect == 0)[:, None] & first, not_run(d, entries, series * starts), nothing)
    return lax.while_loop(lambda carry: carry[0].any(), run_round, init)[2]
