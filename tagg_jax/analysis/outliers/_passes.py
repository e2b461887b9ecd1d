"""One pass over a chunk of series at given parameters: a search, or a measurement."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._trees import array_module, replace, take
from ...batch._map import map_rows
from ...data._windowed import AbstractWindowed
from ...models._objective import Params, first_defect
from ._effects import Effects, Removed, estimate, products, remove, scan, scan_rows
from ._setting import Setting
from ._signatures import KINDS
from ._stepwise import Plan, stepwise

FEWEST = 3
"""The degrees of freedom that a series needs besides its given outliers."""

WARY = 2.0
"""Large outliers distort the first fit, under which ordinary values then look like outliers too.
So a first round that is to be followed by a refit raises its threshold by up to this factor."""


class Outcome(IntEnum):
    """How the work on one series ended. Users see the names, in lower case."""

    CONVERGED = 0
    EXACT = 1
    TOO_MANY = 2
    UNSETTLED = 3
    TOO_SHORT = 4
    HIDDEN = 5

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


class Found(NamedTuple):
    """What a pass finds in one series, or along a leading axis in several."""

    effects: Effects
    removed: Removed
    statistics: Float[Array, "periods 4"]
    threshold: Float[Array, ""]
    outcome: Int[Array, ""]


def measure(
    of: Setting,
    params: Params,
    data: AbstractWindowed,
    delta: Array,
    position: Int[Array, " room"],
    kinds: Bool[Array, "room 4"],
) -> Found:
    """The outliers at given positions in one series. This is pure."""
    found = scan(of, params, data, delta)
    effects, given = estimate(found, position, kinds), position < of.grid.periods
    xp = array_module(effects)
    outcome = first_defect(
        (found.spare < FEWEST + given.sum(), Outcome.TOO_SHORT),
        (xp.isnan(effects.size).any(), Outcome.HIDDEN),
        (effects.exact, Outcome.EXACT),
    )
    removed = remove(found.signatures, found.step_of, data, effects)
    effects = effects._replace(pvalue=xp.minimum(kinds.sum(1) * effects.pvalue, 1.0))
    return Found(effects, removed, found.statistics, xp.full((), np.nan), outcome)


class Search(NamedTuple):
    """The options of a search."""

    kinds: Bool[np.ndarray, " 4"]
    alpha: float
    threshold: float | None

    def __call__(self, of: Setting, params: Params, data: Any, delta: Any, plan: Plan) -> Found:
        """Search every row."""
        from scipy.special import stdtr, stdtrit

        found = scan_rows(of, params, data, delta)
        short, tests = found.spare < FEWEST, found.seen * self.kinds.sum()
        found = found._replace(searched=found.searched & self.kinds & ~short[:, None, None])
        spare = found.spare + (0 if of.sigma else np.inf)
        threshold = np.full(len(short), self.threshold, float)
        if self.threshold is None:
            threshold = -stdtrit(spare - 1, self.alpha / (2 * tests))

        def columns(rows: np.ndarray, candidate: np.ndarray) -> Any:
            return map_rows(products, *take((found.signatures, found.basis), rows), candidate)

        statistics: Any = np.where(found.searched, found.statistics, np.nan)
        largest = np.nan_to_num(np.abs(statistics)).max((1, 2))
        wary = np.clip(0.9 * largest, threshold, WARY * threshold)
        first = ~plan.prune & (plan.seeds[:, 0] < 0)
        chosen = stepwise(found, columns, np.where(first, wary, threshold), plan)
        count, (position, kind) = (
            (chosen.candidate >= 0).sum(1),
            divmod(chosen.candidate, len(KINDS)),
        )
        own = np.sqrt(chosen.squares / np.maximum(found.spare - count, 1))
        sigma: Any = np.maximum(own, found.floor) if of.sigma else found.sigma
        se, exact = sigma[:, None] * np.sqrt(chosen.variance), (own <= found.floor) & (count > 0)
        pvalue, (rows, slots) = np.ones(se.shape), np.nonzero(position >= 0)
        tail = stdtr((spare - count)[rows], -np.abs(chosen.size / se)[rows, slots])
        pvalue[rows, slots] = np.minimum(2 * tests[rows] * tail, 1.0)
        position[position < 0] = of.grid.periods
        effects = Effects(position, kind, chosen.size, se, pvalue, exact)  # type: ignore[arg-type]

        removed = Removed(np.array(data.x), np.zeros((len(count), of.grid.periods)))  # type: ignore[arg-type]
        if len(rows := np.flatnonzero(count)):
            parts = take((found.signatures, found.step_of, replace(data, exog=None), effects), rows)
            removed.x[rows], removed.psi[rows] = map_rows(remove, *parts)
        outcome = first_defect(
            (short, Outcome.TOO_SHORT), (exact, Outcome.EXACT), (chosen.crowded, Outcome.TOO_MANY)
        )
        return Found(effects, removed, statistics, threshold, outcome)  # type: ignore[arg-type]
