"""Many searches on a few lanes: one flat loop in which a finished lane takes the next job."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._trees import choose, flatten, take, unflatten
from ..runs._tiles import map_tiles
from ._bfgs import BFGSState, Transformation, bfgs, newton, regularised

_GAIN = 1e-10
"""A search has converged when it expects less log-likelihood than this from another step."""

_NOISY_GAIN = 1e-7
"""The same after a rejected step, when rounding error hides any further gain."""

_STALLED_GAIN, _STALL = 1e-4, 8
"""The same after so many rejections in a row; with more to gain, the search has failed."""


MARGIN = 1e-3
"""A retry is dropped once it cannot beat the best optimum so far by this much."""

_DEFAULT = bfgs()


class Evaluation(NamedTuple):
    """The negative log-likelihood at a point, with what comes from the same pass."""

    value: Float[Array, ""]
    gradient: Float[Array, " d"]
    curvature: Float[Array, "d d"]
    params: Float[Array, " entries"]
    nobs: Int[Array, ""]


class Outcome(NamedTuple):
    """The best point of one search. Every field is a float, so that a row can hold them all."""

    value: Float[Array, ""]
    point: Float[Array, " d"]
    params: Float[Array, " entries"]
    curvature: Float[Array, "d d"]
    steps: Float[Array, ""]
    converged: Float[Array, ""]


class Jobs(NamedTuple):
    """Searches by number."""

    evaluate: Callable[[Int[Array, " lanes"], Float[Array, "lanes d"]], Evaluation]
    """Evaluates some jobs side by side, each at its own point."""
    value: Callable[[Int[Array, ""], Float[Array, " d"]], Float[Array, ""]] | None
    """The value of one job, for the line search of a user's optimiser."""
    starts: Float[Array, "jobs d"]
    queue: Int[Array, " jobs"]
    """The jobs in the order to run them."""
    wanted: Int[Array, ""]
    """How many of those to run."""
    to_beat: Float[Array, " jobs"]
    """The value of a sound optimum that is already known; infinite if there is none."""


class _Lane(NamedTuple):
    point: Float[Array, " d"]
    state: Any
    best: Outcome


def not_run(d: int, entries: int, *batch: int) -> Outcome:
    """The outcome of searches that have not started."""
    shapes = ((), (d,), (entries,), (d, d), (), ())
    blank = Outcome(*(jnp.zeros(batch + shape) for shape in shapes))
    return blank._replace(value=jnp.full(batch, jnp.inf, float))


def _turn(
    jobs: Jobs,
    optimizer: Transformation,
    max_steps: Array,
    job: Array,
    lane: _Lane,
    found: Evaluation,
) -> tuple[_Lane, Bool[Array, ""]]:
    """Let the optimiser propose the next point, and say whether the search is over."""
    finite = jnp.isfinite(found.value + found.gradient.sum())
    if isinstance(lane.state, BFGSState):
        extra = {"value": found.value, "curvature": found.curvature}
        updates, state = optimizer.update(found.gradient, lane.state, lane.point, **extra)
        own: Any = state
        lost = (own.rejections >= _STALL) | jnp.isinf(own.value)
        enough = jnp.where(lost, _STALLED_GAIN, jnp.where(own.rejections, _NOISY_GAIN, _GAIN))
        converged = (own.gain >= 0) & (own.gain < enough)
        # The predicted gain can fall far short of the real one, hence the factor.
        lost |= (own.gain < MARGIN) & (
            own.value - 100 * own.gain > take(jobs.to_beat, job) - MARGIN
        )
    else:
        # Learning rates are meant for a mean, so other optimisers see one.
        gradient, value = found.gradient / found.nobs, jobs.value
        assert value is not None
        updates, state = optimizer.update(
            gradient,
            lane.state,
            lane.point,
            value=found.value / found.nobs,
            grad=gradient,
            value_fn=lambda point: value(job, point) / found.nobs,
        )
        # The outer product vanishes on a bound, where the true curvature does not.
        floor = jnp.diag(1e-2 / (1 + lane.point**2))
        gain = newton(regularised(found.curvature, lane.point) + floor, found.gradient)[1]
        lost, converged = (
            ~finite,
            (gain < _NOISY_GAIN / 10) & (found.value < lane.best.value + 1e-6),
        )
    here = Outcome(found.value, lane.point, found.params, found.curvature, *lane.best[-2:])
    best = choose(finite & (found.value < lane.best.value), here, lane.best)
    converged &= jnp.isfinite(best.value)
    best = best._replace(steps=best.steps + 1, converged=converged.astype(float))
    over = converged | lost | (best.steps >= max_steps)
    return _Lane(lane.point + updates, state, best), over  # type: ignore[operator]


def run_pool(
    jobs: Jobs,
    outcomes: Outcome,
    *,
    optimizer: Transformation | None,
    max_steps: Int[Array, ""],
    lanes: int,
) -> Outcome:
    """Run the wanted jobs from their starts, and write their rows of `outcomes`."""
    (size, d), queue, count = jobs.starts.shape, jobs.queue, jobs.wanted
    method = optimizer or _DEFAULT
    blank = not_run(d, outcomes.params.shape[1])

    def job_of(places: Array) -> Array:
        # An idle lane repeats the last job, and its results are dropped.
        return queue[jnp.minimum(places, count - 1)]

    def fresh(places: Array) -> _Lane:
        starts = jobs.starts[job_of(places)]
        return map_tiles(lambda start: _Lane(start, method.init(start), blank), lanes, starts)

    def body(carry: tuple) -> tuple:
        places, following, current, rows = carry
        running, turn = job_of(places), functools.partial(_turn, jobs, method, max_steps)
        found = jobs.evaluate(running, current.point)
        current, over = map_tiles(turn, lanes, running, current, found)
        written = jnp.where(over & (places < count), running, size)
        rows = rows.at[written].set(flatten(current.best, (lanes,)), mode="drop")
        places = jnp.where(over, following + jnp.cumsum(over) - 1, places)
        return places, following + over.sum(), choose(over, fresh(places), current), rows

    places = jnp.arange(lanes)
    init = (places, jnp.asarray(lanes), fresh(places), flatten(outcomes, (size,)))
    rows = lax.while_loop(lambda carry: (carry[0] < count).any(), body, init)[-1]
    return unflatten(take(outcomes, 0), rows)
