"""Compiled searches whose orders are data.

A program is made for the largest orders of a class. Each search has a few slots, and a row of
`places` says which coefficient each slot moves. The others stay at zero.
"""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._compile import compiled
from ..._numerics.linalg import total
from ..._numerics.polynomials import to_partials
from ..._trees import flatten, join, take
from ...estimation._coordinates import Coordinates, coordinates
from ...estimation._pool import Evaluation, Jobs, Outcome, not_run, run_pool
from ...estimation._search import Problem, evaluate_problem
from ...estimation._stationary._programs import Buffer, Design, evaluate_lanes
from ...models.arima._model import ARIMA
from ...runs._tiles import map_tiles
from ...statespace._arima import Orders

MARGIN = 1.01
"""A root of a factor, in the factor's own lag, is at the unit circle if its modulus is less."""


class SubsetCoordinates(eqx.Module):
    """The coordinates of a large model, of which only those at `places` move."""

    whole: Coordinates
    places: Int[Array, " slots"]
    """Negative for a slot that is not used."""

    def params(self, point: Float[Array, " slots"]) -> Any:
        """The parameters with the slots at `point`."""
        here = self.places[:, None] == np.arange(self.whole.size(True))
        return self.whole.params(total(jnp.where(here, point[:, None], 0.0)))


class Searches(NamedTuple):
    """One search in each row."""

    first: Int[Array, " jobs"]
    nobs: Int[Array, " jobs"]
    places: Int[Array, "jobs slots"]
    start: Float[Array, "jobs slots"]
    to_beat: Float[Array, " jobs"]


def _is_inside(orders: Orders, coefficients: Float[Array, " count"]) -> Bool[Array, ""]:
    """Whether every root keeps its distance from the unit circle."""
    factors = zip((1, -1, 1, -1), orders.split(coefficients[: orders.count]), strict=True)
    partials = [to_partials(sign * c * MARGIN ** np.arange(1, len(c) + 1)) for sign, c in factors]
    return (abs(join(partials)) < 1).all()


def _run(
    evaluate: Any, table: Searches, entries: int, lanes: int, live: Array, max_steps: Array
) -> Outcome:
    size, slots = table.start.shape
    jobs = Jobs(evaluate, None, table.start, jnp.arange(size), live, table.to_beat)
    blank = not_run(slots, entries, size)
    return run_pool(jobs, blank, optimizer=None, max_steps=max_steps, lanes=lanes)


def search_regular(
    design: Design, buffer: Buffer, table: Searches, live: Int[Array, ""], max_steps: Int[Array, ""]
) -> tuple[Outcome, Bool[Array, " jobs"]]:
    """On the stationary path: where the searches end, and whether that is inside the margin."""
    orders = design.process.orders
    space = design.space(jnp.zeros(orders.count))

    def evaluate(jobs: Array, points: Array) -> Evaluation:
        def coefficients(row: Searches, point: Array) -> Array:
            return join(SubsetCoordinates(space, row.places).params(point))

        rows = take(table, jobs)
        return evaluate_lanes(design, buffer, rows, points, coefficients, rows.to_beat)

    found = _run(
        evaluate, table, orders.count + buffer.shape[-1] + 1, design.lanes, live, max_steps
    )
    return found, jax.vmap(functools.partial(_is_inside, orders))(found.params)


@compiled
def search_general(
    model: ARIMA, plan: Hashable, lanes: int, data: Any, table: Searches, live: Any, max_steps: Any
) -> tuple[Outcome, Bool[Array, " jobs"], Int[Array, " jobs"], Int[Array, " jobs"]]:
    """The same with the general filter, in natural units; and each row's `nobs` and defect."""

    def set_up(series: Any, row: Searches) -> Problem:
        zeros = model.template(series)
        free = jax.tree.map(lambda leaf: leaf != 0, zeros)
        objective = model.objective(series, zeros, free, plan)
        constraints = objective.constraints(model.constraints(series))
        space: Any = SubsetCoordinates(
            coordinates(constraints, zeros, free, objective.profiled), row.places
        )
        return Problem(objective, space, row.start[None], objective.defect())

    problems = map_tiles(set_up, lanes, data, table)
    arrays, static = eqx.partition(problems, eqx.is_array)

    def evaluate(job: Array, point: Array) -> Evaluation:
        return evaluate_problem(eqx.combine(take(arrays, job), static), point, True)

    def finish(problem: Problem, found: Outcome) -> tuple[Outcome, Array, Array, Array]:
        objective = problem.objective
        params = flatten(objective.units.outward(objective.canonical(problem.params(found.params))))
        found = found._replace(value=found.value - objective.units.offset, params=params)
        return found, _is_inside(model._orders, params), objective.nobs(), problem.defect

    offsets = map_tiles(lambda problem: problem.objective.units.offset, lanes, problems)
    table = table._replace(to_beat=table.to_beat + offsets)
    entries = len(flatten(model.template(take(data, 0))))
    found = _run(
        functools.partial(map_tiles, evaluate, lanes), table, entries, lanes, live, max_steps
    )
    return map_tiles(finish, lanes, problems, found)
