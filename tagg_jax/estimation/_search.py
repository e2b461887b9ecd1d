"""The one search: which starts each series gets, which of their optima wins, and its rival.

A round runs some starts of every series in one pool. Under `jit` the rounds are a `while` loop.
With known data the host starts each round, so that the number of series compiles nothing.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._arrays import host_array, namespace, where_rows, while_loop
from .._compile import compiled
from .._trees import take
from ..models._objective import RETRIES, Review
from ._bfgs import Transformation
from ._pool import MARGIN, not_run, run_on_host, run_pool
from ._problem import AbstractLikelihood, AbstractProblem, Jobs, Optimum, Rival, SearchResult
from ._records import RIVAL_GAP
from ._settings import Settings
from ._tables import run_table

_TURNS = 64
"""A table of searches fills the lanes so many times. Lanes idle at its end, while the slowest
search finishes, so a long table wastes a smaller share."""

_SCATTER = 0.7
"""The standard deviation of a random start's coordinates, about those of the first start."""

DISTINCT = 0.05
"""Optima whose dynamics lie closer than this give much the same fine series."""


_Rounds = tuple[Bool[Array, "series starts"], Optimum, SearchResult]
"""The starts to run next, the optimum of every start so far, and the best of each series."""


def most_starts(settings: Settings, retries: int) -> int:
    """How many starts a problem must offer, if a doubtful estimate is worth so many `retries`."""
    return settings.starts + max(RETRIES, retries * settings.automatic)


@compiled
def scatter_of(key: UInt32[Array, " 2"], count: int, d: int) -> Float[Array, "count d"]:
    """How far from the first start lie those that the model has not chosen."""
    own = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"))[1]
    return _SCATTER * jax.random.normal(own, (count, d))


def _minimise(
    likelihood: AbstractLikelihood,
    jobs: Jobs,
    live: Int[Array, ""],
    optimizer: Transformation | None,
    max_steps: Int[Array, ""],
) -> Optimum:
    jobs = jobs._replace(starts=likelihood.locate(jobs.rows, jobs.starts))
    return likelihood.inspect(jobs.rows, run_pool(likelihood, jobs, live, optimizer, max_steps))


def minimise(
    likelihood: AbstractLikelihood,
    jobs_at: Callable[[Int[Array, " rows"]], Jobs],
    wanted: Bool[Array, " jobs"],
    optimizer: Transformation | None,
    max_steps: Int[Array, ""] | int,
) -> Optimum:
    """One round: run the `wanted` jobs, each from its start. See `run_table`."""
    if likelihood.on_host:
        jobs = jobs_at(host_array(np.flatnonzero(wanted)))
        found = likelihood.inspect(jobs.rows, run_on_host(likelihood, jobs, host_array(max_steps)))
        return take(found, np.maximum(wanted.cumsum() - 1, 0))
    return run_table(
        _minimise,
        likelihood,
        jobs_at,
        wanted,
        _TURNS,
        optimizer,
        namespace(max_steps).asarray(max_steps),
    )


def _best(problem: AbstractProblem, optima: Optimum) -> Optimum:
    """The best of each series' searches, with the steps of them all."""
    xp, own, series = namespace(optima), optima.outcome, len(problem.defect)
    each = (own.value, own.converged, own.steps, optima.admissible)
    value, converged, steps, admissible = (a.reshape(series, -1) for a in each)
    count = value.shape[1]
    free = np.arange(count) < count - (problem.held is not None)
    eligible = free & (admissible | ~(admissible & free).any(1, keepdims=True))
    # A search from an alias may crawl along a ridge without end. It is then a rival, not a failure.
    margin = np.where(np.arange(count) < count - problem.aliases.shape[1], MARGIN, RIVAL_GAP)
    # Of equal optima the earliest start wins, and one that converged beats one that did not.
    handicap = margin * (1 - converged) + 1e-6 * (np.arange(count) > 0)
    chosen = xp.where(eligible, value + handicap, np.inf).argmin(1)
    best = take(optima, count * np.arange(series) + chosen)
    return best._replace(outcome=best.outcome._replace(steps=steps.sum(1)))


def _rival(
    problem: AbstractProblem, optima: Optimum, found: SearchResult, max_steps: Int[Array, ""]
) -> Rival | None:
    """The best point with other dynamics, among each series' optima and `without_aliases`."""
    xp, own, best, series = namespace(optima), optima.outcome, found.outcome, len(problem.defect)
    if (aliasing_possible := problem.aliasing_possible) is None or (
        xp is np and not aliasing_possible.any()
    ):
        return None
    # A retry that was dropped as hopeless is within `MARGIN` of its optimum, so it counts.
    ended = (own.converged > 0) | (own.steps < max_steps)
    values = xp.where(optima.admissible, own.value, np.inf).reshape(series, -1)
    counts = ended.reshape(series, -1) | (values < best.value[:, None])
    if problem.held is not None:
        counts &= found.review.doubtful[:, None] | (np.arange(counts.shape[1])[::-1] > 0)  # type: ignore[index]
    values = xp.where(counts, values, np.inf)
    params = own.params.reshape(*values.shape, -1)
    if slow := problem.without_aliases(best, found.admissible & aliasing_possible):
        pairs = (values, slow.value), (params, slow.params)
        values, params = (xp.concatenate([a, b[:, None]], 1) for a, b in pairs)
    marks = problem.dynamics(xp.concatenate([best.params[:, None], params], 1))
    distinct = aliasing_possible[:, None] & (abs(marks[:, 1:] - marks[:, :1]) > DISTINCT).any(2)
    values = xp.where(distinct, values, np.inf)
    gap = xp.where(xp.isfinite(least := values.min(1)), least, np.nan) - best.value
    return Rival(gap, params[np.arange(series), values.argmin(1)])


def _retries(
    problem: AbstractProblem, found: SearchResult, settings: Settings
) -> Int[Array, " series"]:
    """How many more starts to try, after the first ones ended at `found`."""
    xp, d = namespace(found), problem.searched
    # A boundary may hide a better optimum inside, and more so in more dimensions.
    more = found.at_bound.any(1) * (1 if d <= 2 else RETRIES)
    more = settings.thorough * xp.where(found.review.doubtful, problem.retries, more)
    failed = ~found.admissible | (found.outcome.converged == 0)
    return xp.maximum(more, RETRIES * failed) * (d > 0)


def search(problem: AbstractProblem, settings: Settings, max_steps: Int[Array, ""]) -> SearchResult:
    """Search every series that has no defect: from its first starts, then from more if in doubt."""
    xp, (series, count) = namespace(problem.defect), jax.tree.leaves(problem.starts)[0].shape[:2]
    starts = jax.tree.map(lambda a: a.reshape(series * count, *a.shape[2:]), problem.starts)
    later, aliases = np.arange(count) - settings.starts, problem.aliases & settings.thorough

    def run_round(state: _Rounds) -> _Rounds:
        """Run the wanted starts, and say which to run next."""
        wanted, optima, known = state
        sound = known.admissible & (known.outcome.converged > 0)
        to_beat = xp.where(sound, known.outcome.value, np.inf)

        def jobs_at(index: Array) -> Jobs:
            own = index // count
            last, held = (index % count == count - 1)[:, None], take(problem.held, own)
            held = None if held is None else held & last
            return Jobs(take(problem.rows, own), take(starts, index), to_beat[own], held)

        new = minimise(problem.likelihood, jobs_at, wanted.ravel(), settings.optimizer, max_steps)
        optima = where_rows(wanted.ravel(), new, optima)
        best, searched = _best(problem, optima), wanted.any(1)
        review = problem.review(best, optima.outcome.value.reshape(series, count), searched)
        found = SearchResult(*best, where_rows(searched, review, known.review))
        further = (later >= 0) & (later < _retries(problem, found, settings)[:, None])
        if aliases.size:
            further = xp.concatenate([further[:, : -aliases.shape[1]], aliases], 1)
        # Only the first round runs start 0, so the second round is the last.
        return further & wanted[:, :1], optima, found

    def blank(rows: int) -> Optimum:
        d, no = problem.dimension, xp.zeros(rows, bool)
        outcome = not_run(d, problem.likelihood.entries, rows, xp=xp)
        return Optimum(outcome, no, xp.zeros((rows, d), bool))

    no = xp.zeros(series, bool)
    nothing = SearchResult(*blank(series), Review(no, no, xp.zeros(series, int)))
    state = ((problem.defect == 0)[:, None] & (later < 0), blank(series * count), nothing)
    _, optima, found = while_loop(lambda state: state[0].any(), run_round, state)
    return found._replace(rival=_rival(problem, optima, found, max_steps))
