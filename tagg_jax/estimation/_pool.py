"""Many searches on a few lanes: one flat loop in which a finished lane takes the next job."""

import functools
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._trees import choose, flatten, take, unflatten
from ..batch._tiles import map_tiles
from ._bfgs import BFGSState, Transformation, bfgs, newton, regularised
from ._problem import AbstractLikelihood, BestPoint, Evaluation, Jobs

_GAIN = 1e-10
"""A search has converged when it expects less log-likelihood than this from another step."""

_NOISY_GAIN = 1e-7
"""The same after a rejected step, when rounding error hides any further gain."""

_STALLED_GAIN, _STALL = 1e-4, 8
"""The same after so many rejections in a row; with more to gain, the search has failed."""


MARGIN = 1e-3
"""A retry is dropped once it cannot beat the best optimum so far by this much."""

_DEFAULT = bfgs()


class _Lane(NamedTuple):
    point: Float[Array, " d"]
    state: PyTree[Array]
    best: BestPoint


def not_run(d: int, entries: int, *batch: int, xp: ModuleType = jnp) -> BestPoint:
    """The outcome of searches that have not started."""
    shapes = ((), (d,), (entries,), (d, d), (), ())
    blank = BestPoint(*(xp.zeros(batch + shape) for shape in shapes))
    return blank._replace(value=xp.full(batch, jnp.inf, float))


def _iterate(
    likelihood: AbstractLikelihood,
    optimizer: Transformation,
    max_steps: Array,
    job: Jobs,
    lane: _Lane,
    found: Evaluation,
) -> tuple[_Lane, Bool[Array, ""]]:
    """Let the optimiser propose the next point, and say whether the search is over."""
    if job.held is not None:
        apart = jnp.where(job.held | job.held[:, None], jnp.eye(len(job.held)), found.curvature)
        found = found._replace(gradient=jnp.where(job.held, 0.0, found.gradient), curvature=apart)
    finite = jnp.isfinite(found.value + found.gradient.sum())
    if isinstance(lane.state, BFGSState):
        extra = {"value": found.value, "curvature": found.curvature}
        updates, state = optimizer.update(found.gradient, lane.state, lane.point, **extra)
        own: Any = state
        lost = (own.rejections >= _STALL) | jnp.isinf(own.value)
        enough = jnp.where(lost, _STALLED_GAIN, jnp.where(own.rejections, _NOISY_GAIN, _GAIN))
        converged = (own.gain >= 0) & (own.gain < enough)
        # The predicted gain can fall far short of the real one, hence the factor.
        lost |= (own.gain < MARGIN) & (own.value - 100 * own.gain > job.to_beat - MARGIN)
    else:
        # Learning rates are meant for a mean, so other optimisers see one.
        gradient = found.gradient / found.nobs
        updates, state = optimizer.update(
            gradient,
            lane.state,
            lane.point,
            value=found.value / found.nobs,
            grad=gradient,
            value_fn=lambda point: likelihood.value(job.rows, point) / found.nobs,
        )
        # The outer product vanishes on a bound, where the true curvature does not.
        floor = jnp.diag(1e-2 / (1 + lane.point**2))
        gain = newton(regularised(found.curvature, lane.point) + floor, found.gradient)[1]
        lost, converged = (
            ~finite,
            (gain < _NOISY_GAIN / 10) & (found.value < lane.best.value + 1e-6),
        )
    here = BestPoint(found.value, lane.point, found.params, found.curvature, *lane.best[-2:])
    best = choose(finite & (found.value < lane.best.value), here, lane.best)
    converged &= jnp.isfinite(best.value)
    best = best._replace(steps=best.steps + 1, converged=converged.astype(float))
    over = converged | lost | (best.steps >= max_steps)
    return _Lane(lane.point + updates, state, best), over  # type: ignore[operator]


def run_pool(
    likelihood: AbstractLikelihood,
    jobs: Jobs,
    live: Int[Array, ""],
    optimizer: Transformation | None,
    max_steps: Int[Array, ""],
) -> BestPoint:
    """Run the first `live` jobs, whose starts are coordinates."""
    (size, d), lanes, method = jobs.starts.shape, likelihood.width.lanes, optimizer or _DEFAULT
    blank, iterate = (
        not_run(d, likelihood.entries),
        functools.partial(_iterate, likelihood, method, max_steps),
    )

    def jobs_at(places: Array) -> Jobs:
        # An idle lane repeats the last job, and its results are dropped.
        return take(jobs, jnp.minimum(places, live - 1))

    def fresh(places: Array) -> _Lane:
        starts = jobs_at(places).starts
        return map_tiles(lambda start: _Lane(start, method.init(start), blank), lanes, starts)

    def body(carry: tuple) -> tuple:
        """One evaluation in each lane. `places` are the lanes' jobs, and `following` the next."""
        places, following, current, rows = carry
        running, active = jobs_at(places), places < live
        found = likelihood.evaluate(running.rows, current.point, active)
        current, over = map_tiles(iterate, lanes, running, current, found)
        written = jnp.where(over & active, places, size)
        rows = rows.at[written].set(flatten(current.best, (lanes,)), mode="drop")
        places = jnp.where(over, following + jnp.cumsum(over) - 1, places)
        return places, following + over.sum(), choose(over, fresh(places), current), rows

    places, outcomes = jnp.arange(lanes), not_run(d, likelihood.entries, size)
    init = (places, jnp.asarray(lanes), fresh(places), jnp.asarray(flatten(outcomes, (size,))))
    rows = lax.while_loop(lambda carry: (carry[0] < live).any(), body, init)[-1]
    return unflatten(blank, rows)
