"""Joint estimation of outliers and parameters, for a batch of one shape.

As in Chen and Liu (1993), a search at given parameters alternates with a fit to the cleaned series.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._arrays import Either
from ..._trees import replace, take
from ..._typing import Optimizer
from ...batch._map import map_chunks, map_rows
from ...estimation._fit import Fit
from ...models._objective import Params
from ...models.arima._model import ARIMA
from .._batches import numbers_of, put, refit_rows, single_threaded_blas
from ._layout import ModelLayout
from ._passes import FIRST_PASS_FACTOR, Detection, OutlierSearch, SearchStatus, measure
from ._signatures import KINDS
from ._stepwise import MAX_SHARE, SearchPlan

_ROUNDS = 30
"""A series that needs more searches and refits than this is reported as unsettled."""

_LENIENT = 4
"""The most rounds that drop no outlier, since parameters that they have distorted can hide them."""

_KEPT = 16
"""Roughly how many numbers the NumPy part of a search keeps for each step of the filter."""

_TOLERANCE = 1e-3
"""A change in the log-likelihood that ends the rounds."""


class KnownOutliers(NamedTuple):
    """Outliers at known positions, and the kinds that each may be."""

    position: Int[np.ndarray, "series room"]
    kinds: Bool[np.ndarray, "series room 4"]


class JointEstimates(NamedTuple):
    """Where the rounds ended for each series."""

    found: Detection
    numbers: Fit
    """Of the fit without the outliers."""
    refitted: Bool[np.ndarray, " series"]

    def score(self, periods: int) -> Float[np.ndarray, " series"]:
        """The log-likelihood, less what each outlier must add to it to pass the threshold."""
        count = (self.found.effects.position < periods).sum(1)
        return np.asarray(self.numbers.loglik - count * self.found.threshold**2 / 2)


def estimate_jointly(
    layout: ModelLayout,
    fits: Fit,
    delta: Either,
    task: OutlierSearch | KnownOutliers,
    again: bool,
    optimizer: Optimizer,
) -> JointEstimates:
    """Alternate from the fitted parameters. A search of an ARIMA has a second start.

    A collapse over several periods can be fitted as smooth dynamics, under which it is no outlier.
    With all coefficients at zero it stands out.
    """
    first, model = _rounds(layout, fits, delta, task, again, optimizer), layout.model
    if not (again and isinstance(task, OutlierSearch) and isinstance(model, ARIMA)):
        return first
    if not 0 < len(layout.coefficients) == model._orders.count:
        return first
    zeros = {name: 0 * getattr(fits.params, name) for name in ("ar", "ma", "sar", "sma")}
    start = replace(fits.params, **zeros)
    second = _rounds(layout, fits, delta, task, again, optimizer, start, first.found)
    sound = second.refitted & (second.found.outcome == SearchStatus.CONVERGED)
    better = second.score(layout.grid.periods) > first.score(layout.grid.periods) + _TOLERANCE
    rows = np.flatnonzero(sound & better & (first.found.outcome != SearchStatus.EXACT))
    return put(first, rows, take(second, rows))


def _overlooked(new: Detection, known: Detection) -> Bool[np.ndarray, " series"]:
    """Whether `new` has a large outlier in a period where `known` has none."""
    ours, theirs = new.effects, known.effects
    large = np.abs(ours.size) > FIRST_PASS_FACTOR * new.threshold[:, None] * ours.se
    each = zip(ours.position, large, theirs.position, strict=True)
    return np.array([not set(own[big].tolist()) <= set(old.tolist()) for own, big, old in each])


def _pass(layout: ModelLayout, task: OutlierSearch | KnownOutliers, inputs: tuple) -> Detection:
    if not isinstance(task, OutlierSearch):
        return map_rows(measure, *inputs, shared=(layout,))
    with single_threaded_blas():
        values = _KEPT * layout.grid.periods * layout.grid.ties
        return map_chunks(functools.partial(task, layout), *inputs, values=values)


def _rounds(
    layout: ModelLayout,
    fits: Fit,
    delta: Either,
    task: OutlierSearch | KnownOutliers,
    again: bool,
    optimizer: Optimizer,
    start: Params | None = None,
    known: Detection | None = None,
) -> JointEstimates:
    """With `known`, only the series in which `start` shows more get past the first pass."""
    series, original = len(fits), numbers_of(fits)
    current = jax.tree.map(np.array, original if start is None else replace(original, params=start))
    refitted = np.zeros(series, bool)
    seeds = np.full((series, max(int(MAX_SHARE * fits.data.x.shape[1]), 1)), -1)
    searching = isinstance(task, OutlierSearch)
    flags = searching, not (again and searching), again
    plan = SearchPlan(seeds, *(np.full(series, flag) for flag in flags))
    rows = np.arange(series)
    found: Any = None
    for turn in range(_ROUNDS):
        data, own = take(fits.data, rows), (plan,) if searching else task
        inputs = take(current.params, rows), data, np.full(len(rows), delta), *take(own, rows)
        new = _pass(layout, task, inputs)
        found = new if found is None else put(found, rows, new)
        if not again:
            break
        position, kind = new.effects[:2]
        chosen = np.where(position < layout.grid.periods, len(KINDS) * position + kind, -1)
        if known is not None and turn == 0:
            chosen[~_overlooked(new, known)] = -1
        empty, going = chosen[:, 0] < 0, ~plan.prune[rows]
        if searching:
            grew = (chosen >= 0).sum(1) > (seeds[rows] >= 0).sum(1)
            going |= (chosen != seeds[rows]).any(1)
            plan.robust[rows] &= grew & (turn + 1 < _LENIENT)
            plan.prune[rows], seeds[rows] = ~plan.robust[rows], chosen

        # A series that has lost all its outliers is looked at once more, with its first fit.
        going &= ~empty | refitted[rows]
        put(current, rows[empty], take(original, rows[empty]))
        refitted[rows[empty]] = False
        wanted = ~empty & np.isin(new.outcome, (SearchStatus.CONVERGED, SearchStatus.TOO_MANY))
        going &= empty | wanted
        if len(at := np.flatnonzero(wanted)):
            later = refit_rows(fits, take(replace(data, x=new.removed.x), at), rows[at], optimizer)
            sound = ~np.isnan(later.loglik)
            moved = np.abs(later.loglik - current.loglik[rows[at]]) > _TOLERANCE
            going[at] |= moved
            found.outcome[rows[at[~sound]]] = SearchStatus.UNSETTLED
            put(current, rows[at[sound]], take(later, sound))
            refitted[rows[at[sound]]] = True
        if not len(rows := rows[going]):
            break
    else:
        found.outcome[rows] = SearchStatus.UNSETTLED
    return JointEstimates(found, current, refitted)
