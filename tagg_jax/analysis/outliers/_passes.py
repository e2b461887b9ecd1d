"""One pass over a chunk of series at given parameters: a search, or a measurement."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import Either
from ..._trees import array_module, replace, take
from ...batch._map import map_rows
from ...data._windowed import AbstractWindowed
from ...models._objective import Params, first_defect
from ._effects import Cleaned, Effects, estimate, products, remove, scan, scan_rows
from ._layout import ModelLayout
from ._signatures import KINDS
from ._stepwise import SearchPlan, stepwise

MIN_DF = 3
"""The degrees of freedom that a series needs besides its given outliers."""

FIRST_PASS_FACTOR = 2.0
"""Large outliers distort the first fit, under which ordinary values then look like outliers too.
So a first round that is to be followed by a refit raises its threshold by up to this factor."""


class SearchStatus(IntEnum):
    """How the work on one series ended. Users see the names, in lower case."""

    CONVERGED = 0
    EXACT = 1
    TOO_MANY = 2
    UNSETTLED = 3
    TOO_SHORT = 4
    HIDDEN = 5

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


class Detection(NamedTuple):
    """What a pass finds in one series, or along a leading axis in several."""

    effects: Effects
    removed: Cleaned
    statistics: Float[Either, "periods 4"]
    threshold: Float[Either, ""]
    outcome: Int[Either, ""]


def measure(
    layout: ModelLayout,
    params: Params,
    data: AbstractWindowed,
    delta: Array,
    position: Int[Array, " room"],
    kinds: Bool[Array, "room 4"],
) -> Detection:
    """The outliers at given positions in one series. This is pure."""
    found = scan(layout, params, data, delta)
    effects, given = estimate(found, position, kinds), position < layout.grid.periods
    xp = array_module(effects)
    outcome = first_defect(
        (found.spare < MIN_DF + given.sum(), SearchStatus.TOO_SHORT),
        (xp.isnan(effects.size).any(), SearchStatus.HIDDEN),
        (effects.exact, SearchStatus.EXACT),
    )
    removed = remove(found.signatures, found.step_of, data, effects)
    effects = effects._replace(pvalue=xp.minimum(kinds.sum(1) * effects.pvalue, 1.0))
    return Detection(effects, removed, found.statistics, xp.full((), np.nan), outcome)


class OutlierSearch(NamedTuple):
    """The options of a search."""

    kinds: Bool[np.ndarray, " 4"]
    alpha: float
    threshold: float | None

    def __call__(
        self,
        layout: ModelLayout,
        params: Params,
        data: AbstractWindowed,
        delta: Float[np.ndarray, " series"],
        plan: SearchPlan,
    ) -> Detection:
        """Search every row."""
        from scipy.special import stdtr, stdtrit

        found = scan_rows(layout, params, data, delta)
        short, tests = found.spare < MIN_DF, found.seen * self.kinds.sum()
        found = found._replace(searched=found.searched & self.kinds & ~short[:, None, None])
        spare = found.spare + (0 if layout.sigma else np.inf)
        threshold = np.full(len(short), self.threshold, float)
        if self.threshold is None:
            threshold = -stdtrit(spare - 1, self.alpha / (2 * tests))

        def columns(rows: np.ndarray, candidate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            inputs = take((found.signatures, found.basis), rows)
            column, with_all = map_rows(products, *inputs, candidate)
            return np.asarray(column), np.asarray(with_all)

        statistics = np.where(found.searched, found.statistics, np.nan)
        largest = np.nan_to_num(np.abs(statistics)).max((1, 2))
        # It stays below the largest statistic, so that the round finds at least that outlier.
        raised = np.clip(0.9 * largest, threshold, FIRST_PASS_FACTOR * threshold)
        first = ~plan.prune & (plan.seeds[:, 0] < 0)
        chosen = stepwise(found, columns, np.where(first, raised, threshold), plan)
        count, (position, kind) = (
            (chosen.candidate >= 0).sum(1),
            divmod(chosen.candidate, len(KINDS)),
        )
        own = np.sqrt(chosen.squares / np.maximum(found.spare - count, 1))
        sigma = np.maximum(own, found.floor) if found.sigma is None else found.sigma
        se, exact = sigma[:, None] * np.sqrt(chosen.variance), (own <= found.floor) & (count > 0)
        pvalue, (rows, slots) = np.ones(se.shape), np.nonzero(position >= 0)
        tail = stdtr((spare - count)[rows], -np.abs(chosen.size / se)[rows, slots])
        pvalue[rows, slots] = np.minimum(2 * tests[rows] * tail, 1.0)
        position[position < 0] = layout.grid.periods
        effects = Effects(position, kind, chosen.size, se, pvalue, exact)

        x, psi = np.array(data.x), np.zeros((len(count), layout.grid.periods))
        if len(rows := np.flatnonzero(count)):
            parts = take((found.signatures, found.step_of, replace(data, exog=None), effects), rows)
            x[rows], psi[rows] = map_rows(remove, *parts)
        outcome = first_defect(
            (short, SearchStatus.TOO_SHORT),
            (exact, SearchStatus.EXACT),
            (chosen.crowded, SearchStatus.TOO_MANY),
        )
        return Detection(effects, Cleaned(x, psi), statistics, threshold, outcome)
