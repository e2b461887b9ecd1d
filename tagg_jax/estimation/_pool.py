"""Many searches on a few lanes: one flat loop in which a finished lane takes the next job."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import host_array
from .._compile import compiled
from .._numerics.linalg import matvec
from .._trees import choose, flatten, take, unflatten
from ..batch._tiles import map_tiles
from ._bfgs import BFGSState, Transformation, bfgs, newton, regularised
from ._problem import AbstractLikelihood, BestPoint, Evaluation, Jobs
from ._region import Inequalities, Region, bounded_newton, restored

_GAIN = 1e-10
"""A search has converged when it expects less log-likelihood than this from another step."""

_NOISY_GAIN = 1e-7
"""The same after a rejected step, when rounding error hides any further gain."""

_STALLED_GAIN, _STALL = 1e-4, 8
"""The same after so many rejections in a row; with more to gain, the search has failed."""

_COSTLY_GAIN = 1e-8
"""The same where an evaluation is a whole run of fits. The step left is 1e-4 standard errors."""

MARGIN = 1e-3
"""A retry is dropped once it cannot beat the best optimum so far by this much."""


class _Lane(NamedTuple):
    point: Float[Array, " d"]
    state: PyTree[Array]
    best: BestPoint


def not_run(d: int, entries: int, *batch: int, xp: ModuleType = jnp) -> BestPoint:
    """The outcome of searches that have not started."""
    shapes = ((), (d,), (entries,), (d, d), (), ())
    blank = BestPoint(*(xp.zeros(batch + shape) for shape in shapes))
    return blank._replace(value=xp.full(batch, jnp.inf, float))


def _without(held: Bool[Array, " d"], region: Region, point: Float[Array, " d"]) -> Inequalities:
    """The edges, which coordinates that are `held` cannot help to keep."""
    edges = region(point)
    return edges._replace(normals=jnp.where(held, 0.0, edges.normals))


def _own_step(
    optimizer: Transformation,
    lane: _Lane,
    found: Evaluation,
    value_at: Callable[[Array], Array],
    region: Region | None,
    edges: Inequalities | None,
) -> tuple[Float[Array, " d"], PyTree[Array], Float[Array, ""]]:
    """A step of the caller's optimiser, its state, and what a Newton step would still gain."""
    # Learning rates are meant for a mean, so other optimisers see one.
    gradient, pull, eye = found.gradient / found.nobs, None, np.eye(len(lane.point))
    if edges:
        # It sees the projected gradient, which is that of the Lagrangian.
        pull = matvec(edges.normals.T, bounded_newton(jnp.asarray(eye), gradient, edges)[2])
        gradient -= pull

    def mean(point: Array) -> Array:
        own = value_at(point) / found.nobs
        return own if pull is None else own - pull @ (point - lane.point)

    extra = {"value": found.value / found.nobs, "grad": gradient, "value_fn": mean}
    updates, state = optimizer.update(gradient, lane.state, lane.point, **extra)
    # The outer product vanishes on a bound, where the true curvature does not.
    floor = jnp.diag(1e-2 / (1 + lane.point**2))
    hessian = regularised(found.curvature, lane.point) + floor
    if not (region and edges):
        return updates, state, newton(hessian, found.gradient)[1]
    updates = restored(region, lane.point + updates, jnp.asarray(eye)) - lane.point
    return updates, state, bounded_newton(hessian, found.gradient, edges)[1]


def _iterate(
    optimizer: Transformation,
    max_steps: Array,
    region: Region | None,
    value_at: Callable[[Array], Array] | None,
    job: Jobs,
    lane: _Lane,
    found: Evaluation,
) -> tuple[_Lane, Bool[Array, ""]]:
    """Let the optimiser propose the next point, and say whether the search is over."""
    if job.held is not None:
        region = region and functools.partial(_without, job.held, region)
        apart = jnp.where(job.held | job.held[:, None], jnp.eye(len(job.held)), found.curvature)
        found = found._replace(gradient=jnp.where(job.held, 0.0, found.gradient), curvature=apart)
    if edges := region(lane.point) if region else None:
        found = found._replace(value=jnp.where(edges.crossed, jnp.inf, found.value))
    finite = jnp.isfinite(found.value + found.gradient.sum())
    if isinstance(lane.state, BFGSState):
        extra = {
            "value": found.value,
            "curvature": found.curvature,
            "region": region,
            "edges": edges,
        }
        updates, state = optimizer.update(found.gradient, lane.state, lane.point, **extra)
        own: Any = state
        lost = (own.rejections >= _STALL) | jnp.isinf(own.value)
        enough = jnp.where(lost, _STALLED_GAIN, jnp.where(own.rejections, _NOISY_GAIN, _GAIN))
        converged = (own.gain >= 0) & (own.gain < enough)
        # The predicted gain can fall far short of the real one, hence the factor.
        lost |= (own.gain < MARGIN) & (own.value - 100 * own.gain > job.to_beat - MARGIN)
    else:
        assert value_at is not None
        updates, state, gain = _own_step(optimizer, lane, found, value_at, region, edges)
        lost, converged = (
            ~finite,
            (gain < _NOISY_GAIN / 10) & (found.value < lane.best.value + 1e-6),
        )
    here = BestPoint(found.value, lane.point, found.params, found.curvature, *lane.best[-2:])
    best = choose(finite & (found.value < lane.best.value), here, lane.best)
    converged &= jnp.isfinite(best.value)
    best = best._replace(steps=best.steps + 1, converged=converged.astype(float))
    over = converged | lost | (best.steps >= max_steps)
    return _Lane(lane.point + updates, state, best), over


def run_pool(
    likelihood: AbstractLikelihood,
    jobs: Jobs,
    live: Int[Array, ""],
    optimizer: Transformation | None,
    max_steps: Int[Array, ""],
) -> BestPoint:
    """Run the first `live` jobs, whose starts are coordinates."""
    (size, d), lanes = jobs.starts.shape, likelihood.width.lanes
    method = optimizer or bfgs(likelihood.bounds)
    blank = not_run(d, likelihood.entries)

    def iterate(job: Jobs, lane: _Lane, found: Evaluation) -> tuple[_Lane, Bool[Array, ""]]:
        value_at = functools.partial(likelihood.value, job.rows)
        return _iterate(method, max_steps, likelihood.region(job.rows), value_at, job, lane, found)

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


@functools.partial(compiled, quick=True)
def _first_lane(bounds: int, entries: int, start: Float[Array, " d"]) -> _Lane:
    return _Lane(start, bfgs(bounds).init(start), not_run(len(start), entries))


@functools.partial(compiled, quick=True)
def _next_lane(
    bounds: int, region: Region | None, max_steps: Array, job: Jobs, lane: _Lane, found: Evaluation
) -> tuple[_Lane, Bool[Array, ""]]:
    lane, over = _iterate(bfgs(bounds), max_steps, region, None, job, lane, found)
    enough = (lane.state.gain >= 0) & (lane.state.gain < _COSTLY_GAIN)
    enough &= jnp.isfinite(lane.best.value)
    best = lane.best._replace(converged=jnp.maximum(lane.best.converged, enough))
    return lane._replace(best=best), over | enough


def run_on_host(likelihood: AbstractLikelihood, jobs: Jobs, max_steps: Int[Array, ""]) -> BestPoint:
    """`run_pool` with the built-in optimiser, for a likelihood `on_host`: a job at a time."""
    ends, active = dict[bytes, BestPoint](), host_array([True], bool)
    keys = [np.append(*pair).tobytes() for pair in zip(jobs.rows, jobs.starts, strict=True)]
    # Starts may differ only in parameters that are not searched here, and are then run once.
    for key, i in {key: i for i, key in enumerate(keys)}.items():
        job = take(jobs, slice(i, i + 1))
        one = jax.tree.map(lambda leaf: leaf[0, ...], job)
        given = likelihood.bounds, likelihood.region(one.rows), host_array(max_steps), one
        lane, over = jax.device_get(_first_lane(given[0], likelihood.entries, one.starts)), False
        while not over:
            found = likelihood.evaluate(job.rows, lane.point[None], active)
            found = jax.tree.map(lambda leaf: leaf[0, ...], found)
            lane, over = jax.device_get(_next_lane(*given, lane, found))
        ends[key] = lane.best
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(ends[key] for key in keys))
