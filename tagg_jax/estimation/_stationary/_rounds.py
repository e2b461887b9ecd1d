"""Which starts each series gets, and which of their optima wins."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..._trees import take
from ...models.arima._identification import CANCELLING_GAIN, sign_can_hide
from ...models.arima._objective import review_of
from ...models.arima._regular_starts import regular_starts, worth_trying
from .._pool import Outcome
from .._search import RETRIES, Found, best_start, retries
from .._settings import Settings
from ._programs import Searched
from ._tables import DeviceBatch

_CLEAR_GAIN = 50.0
"""A lone pair of roots that adds this much log-likelihood leaves no room for another optimum."""


def starting_points(
    batch: DeviceBatch,
    errors: Float[np.ndarray, "series n"],
    fixed: Float[np.ndarray, "series count"],
    init: Float[np.ndarray, "series count"] | None,
    wanted: int,
    key: np.ndarray,
) -> tuple[Float[np.ndarray, "series starts count"], Float[np.ndarray, "starts d"]]:
    """`init`, the model's starts, then copies of the first; and the noise that scatters those."""
    starts, free = regular_starts(batch.design.process, errors), np.array(batch.design.free, bool)
    if init is not None:
        given = np.where(np.isnan(init), starts[:, 0], init)
        starts = np.concatenate([given[:, None], starts], 1)
    own = starts.shape[1]
    place = np.arange(max(wanted + RETRIES, own))
    noise = np.zeros((len(place), free.sum()))
    if len(place) > own:
        noise[own:] = 0.7 * np.random.default_rng(key).normal(size=noise[own:].shape)
    return np.where(free, starts[:, np.where(place < own, place, 0)], fixed[:, None]), noise


def _pair_gain(batch: DeviceBatch, series: np.ndarray, best: Searched, sigma: np.ndarray) -> Any:
    """The log-likelihood that the least useful pair of an AR and an MA root adds."""
    _, rivals, count = best.rivals.shape
    if not rivals:
        return np.full(len(series), np.inf)
    rows = np.repeat(np.arange(len(series)), rivals)
    points: Any
    points, still = best.rivals.reshape(-1, count), np.zeros((len(rows), sum(batch.design.free)))
    found = batch.search(series[rows], points, still, sigma[rows], sigma[rows], max_steps=0)
    with np.errstate(invalid="ignore"):
        return found.outcome.value.reshape(-1, rivals).min(1) - best.outcome.value


def search(
    batch: DeviceBatch,
    settings: Settings,
    starts: Float[np.ndarray, "series starts count"],
    noise: Float[np.ndarray, "starts d"],
    sigma: Float[np.ndarray, " series"],
    max_steps: Any,
) -> tuple[Found, Bool[np.ndarray, "series d"]]:
    """The best optimum of each series, and which of its coordinates are on a bound."""
    form, free = batch.design.process, np.array(batch.design.free, bool)
    o, everyone, place = form.orders, np.arange(len(starts)), np.arange(len(noise))
    hidden = not form.summed and form.k % 2 == 0 and sign_can_hide(o, free)

    def run(wanted: np.ndarray, to_beat: np.ndarray) -> Searched:
        """The best of the `wanted` starts of each series that has any, with the steps of all."""
        series, start = np.nonzero(wanted)
        columns = starts[series, start], noise[start], sigma[series], to_beat[series]
        found = batch.search(series, *columns, max_steps=max_steps)
        wanted = wanted[wanted.any(1)]
        jobs = wanted.cumsum().reshape(wanted.shape) - 1
        return _best_of(found, jobs, wanted)

    def judged(best: Searched, gain: np.ndarray) -> Found:
        review = review_of(np.full(len(gain), hidden), gain < CANCELLING_GAIN)
        return Found(best.outcome, np.isfinite(best.outcome.value), review)  # type: ignore[arg-type]

    first = 1 if settings.automatic else settings.starts
    best = run(np.broadcast_to(place < first, starts.shape[:2]), np.full(len(starts), np.inf))
    gain = _pair_gain(batch, everyone, best, sigma)
    found = judged(best, gain)
    more = retries(found, best.at_bound.any(1), settings.thorough)
    if settings.automatic:
        doubt = (gain < _CLEAR_GAIN) | (o.p * o.q + o.P * o.Q > 1) | (form.k > 1)
        sound = found.admissible & (best.outcome.converged > 0)
        more = np.where(doubt, np.maximum(worth_trying(form) - 1, more * ~sound), more)
    again = np.flatnonzero(more * free.any())
    if len(again):
        known = np.where(best.outcome.converged > 0, best.outcome.value, np.inf)
        later = run((first <= place) & (place < first + more[:, None]), known)
        both = jax.tree.map(lambda a, b: np.concatenate([a, b]), best, later)
        jobs = np.stack([everyone, everyone], 1)
        jobs[again, 1] = len(everyone) + np.arange(len(again))
        before, best = best.outcome.value, _best_of(both, jobs, jobs >= [0, len(everyone)])
        if len(moved := np.flatnonzero(best.outcome.value != before)):
            gain[moved] = _pair_gain(batch, moved, take(best, moved), sigma[moved])
    return judged(best, gain), np.asarray(best.at_bound)


def _best_of(found: Searched, jobs: np.ndarray, tried: np.ndarray) -> Searched:
    """From each row of `jobs`, the best that was `tried`, with the steps of them all."""
    value = np.where(tried, found.outcome.value[jobs], np.inf)
    blank: Any = (None,) * 4
    rivals = Outcome(value, *blank, found.outcome.converged[jobs])  # type: ignore[arg-type]
    chosen = np.where(np.isfinite(value).any(1), best_start(rivals, tried), tried.argmax(1))
    best = take(found, jobs[np.arange(len(jobs)), chosen])
    steps = (found.outcome.steps[jobs] * tried).sum(1)
    return best._replace(outcome=best.outcome._replace(steps=steps))
