"""Stepwise regression on outliers, for many series at once and at given parameters.

Each series keeps a sweep tableau (Goodnight, 1979): the regression of every candidate on the chosen
ones. To add, drop or exchange an outlier is an update of rank one, and the tableau gives the effect
of every such move. A candidate is numbered `4 * period + kind`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._trees import take
from ._effects import Scan, tiebreakers
from ._signatures import KINDS

PerSeries: TypeAlias = Float[np.ndarray, " series"]
Mask: TypeAlias = Bool[np.ndarray, " series"]
Columns: TypeAlias = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From series and a candidate of each to its signature, and its products with all signatures."""

_MAD = 1.4826
"""The standard deviation of a normal law over its median absolute deviation."""

_COLLINEAR = 1e-6
"""A candidate that the chosen ones leave less than this share of its information is hidden."""

_DEFERRED_SHARE = 0.25
"""Beside an outlier that explains four times as much, the parameters that it distorted can make an
ordinary value stand out. Such a candidate waits for the next fit, if there is to be one."""

_EPISODE = 2
"""A candidate within so many periods of an outlier never waits: their kinds depend on it."""

MAX_SHARE = 0.2
"""The largest share of the observations that may be called outliers."""


class SearchPlan(NamedTuple):
    """How each series is searched."""

    seeds: Int[np.ndarray, "series room"]
    """The outliers to start from, followed by -1."""
    robust: Mask
    """Whether to add all that stand out at a robust scale, which outliers cannot inflate."""
    prune: Mask
    """Whether to drop those that are not significant at the joint regression's own scale."""
    refitted: Mask
    """Whether a new fit and another search follow if any outlier is added."""


class Selection(NamedTuple):
    """The outliers of each series in rising order, followed by -1."""

    candidate: Int[np.ndarray, "series room"]
    size: Float[np.ndarray, "series room"]
    variance: Float[np.ndarray, "series room"]
    """Of each size, for innovations of unit variance."""
    squares: PerSeries
    crowded: Mask
    """Whether the limit on their number kept out a significant one."""


class _Rules(NamedTuple):
    row: Int[np.ndarray, " series"]
    plan: SearchPlan
    threshold: PerSeries
    spare: Int[np.ndarray, " series"]
    sigma: PerSeries
    """NaN if it is estimated."""
    floor: PerSeries
    counted: Bool[np.ndarray, "series steps"]
    least: Float[np.ndarray, "series candidates"]
    largest: PerSeries
    """The most that an outlier has explained on being added, seeds apart."""

    def needed(self, squares: PerSeries, count: np.ndarray) -> PerSeries:
        """The sum of squares that an outlier must explain, if `count` of them leave `squares`."""
        variance = np.maximum(squares / np.maximum(self.spare - count, 1), self.floor**2)
        return self.threshold**2 * np.where(np.isnan(self.sigma), variance, self.sigma**2)


class _Tableau(NamedTuple):
    """An empty slot holds the candidate -1, and zeros."""

    chosen: Int[np.ndarray, "series slots"]
    size: Float[np.ndarray, "series slots"]
    inverse: Float[np.ndarray, "series slots slots"]
    design: Float[np.ndarray, "series slots steps"]
    slopes: Float[np.ndarray, "series slots candidates"]
    scores: Float[np.ndarray, "series candidates"]
    information: Float[np.ndarray, "series candidates"]
    response: Float[np.ndarray, "series steps"]

    def residuals(self) -> Float[np.ndarray, "series steps"]:
        return self.response - (self.size[:, None] @ self.design)[:, 0]

    def variances(self) -> Float[np.ndarray, "series slots"]:
        return np.where(self.chosen < 0, 1.0, np.diagonal(self.inverse, 0, 1, 2))

    def widened(self) -> "_Tableau":
        def wider(array: np.ndarray, axis: int = 1, fill: int = 0) -> np.ndarray:
            shape = list(array.shape)
            shape[axis] = 1 + shape[axis] // 4
            return np.concatenate([array, np.full(shape, fill, array.dtype)], axis)

        first = wider(self.chosen, fill=-1), wider(self.size), wider(wider(self.inverse), 2)
        return _Tableau(*first, wider(self.design), wider(self.slopes), *self[5:])

    def _update(
        self,
        rows: np.ndarray,
        loadings: np.ndarray,
        products: np.ndarray,
        weight: np.ndarray,
        score: np.ndarray,
    ) -> None:
        """Sweep on a direction with these `products`, of squared length `1 / weight`."""
        scaled, (place, slot) = weight[:, None] * loadings, np.nonzero(loadings)
        self.slopes[rows[place], slot] -= scaled[place, slot, None] * products[place]
        at = slice(None) if len(rows) == len(self.size) else rows  # A slice copies nothing.
        self.size[at] -= scaled * score[:, None]
        self.inverse[at] += scaled[..., None] * loadings[:, None]
        self.scores[at] -= (weight * score)[:, None] * products
        self.information[at] -= weight[:, None] * products**2

    def add(
        self, rows: np.ndarray, candidate: np.ndarray, column: np.ndarray, products: np.ndarray
    ) -> None:
        each, slot = np.arange(len(rows)), self.chosen[rows].argmin(1)
        loadings = self.slopes[rows, :, candidate]
        shared = np.take_along_axis(products, self.chosen[rows], 1)
        pairs = zip(shared, rows, strict=True)
        products = products - np.array([weights @ self.slopes[row] for weights, row in pairs])
        loadings[each, slot] = -1.0
        weight = 1 / products[each, candidate]
        self._update(rows, loadings, products, weight, self.scores[rows, candidate])
        self.chosen[rows, slot], self.design[rows, slot] = candidate, column

    def drop(self, rows: np.ndarray, slot: np.ndarray) -> None:
        loadings, weight = -self.inverse[rows, slot], -1 / self.inverse[rows, slot, slot]
        self._update(rows, loadings, self.slopes[rows, slot], weight, self.size[rows, slot])
        self.chosen[rows, slot] = -1
        self.size[rows, slot] = self.slopes[rows, slot] = 0
        self.inverse[rows, slot] = self.inverse[rows, :, slot] = 0


def robust_scale(residuals: Float[np.ndarray, "series steps"], counted: np.ndarray) -> PerSeries:
    """The median absolute deviation from the median, scaled to a normal standard deviation."""
    count = counted.sum(1, keepdims=True)
    middle = np.maximum(np.hstack([count - 1, count]) // 2, 0)

    def median(values: np.ndarray) -> np.ndarray:
        ordered = np.sort(np.where(counted, values, np.inf), 1)
        return np.take_along_axis(ordered, middle, 1).mean(1, keepdims=True)

    return _MAD * median(np.abs(residuals - median(residuals)))[:, 0]


def _best(
    scores: np.ndarray, information: np.ndarray, least: np.ndarray, tiebreak: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis, the candidate that would explain most, and how much."""
    explained = scores**2 * tiebreak / np.where(information > least, information, np.inf)
    return explained.argmax(-1), explained.max(-1)


def _exchanges(
    state: _Tableau, rows: np.ndarray, least: np.ndarray, tiebreak: np.ndarray, needed: PerSeries
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether a significant outlier would fit better than a chosen one; that slot; the outlier."""
    # Most slots are empty, since there are as many as the series with the most outliers needs.
    place, slot = np.nonzero(state.chosen[rows] >= 0)
    at = rows[place]
    chosen, size, variance = (
        state.chosen[at, slot],
        state.size[at, slot],
        state.inverse[at, slot, slot],
    )
    slopes = state.slopes[at, slot]
    scores = state.scores[at] + slopes * (size / variance)[:, None]
    information = state.information[at] + slopes**2 / variance[:, None]
    best, explained = _best(scores, information, least[at], tiebreak)
    # The margin keeps rounding error from exchanging two equal candidates back and forth.
    own = size**2 / variance * tiebreak[chosen] * (1 + 1e-9)
    gain, candidate = (np.zeros(state.chosen[rows].shape, kind) for kind in (float, int))
    gain[place, slot] = np.where(
        (best != chosen) & (explained > needed[place]), explained - own, 0.0
    )
    candidate[place, slot], slot = best, gain.argmax(1)
    return gain.max(1) > 0, slot, candidate[np.arange(len(rows)), slot]


def _moves(
    state: _Tableau, rules: _Rules, turn: int, tiebreak: np.ndarray
) -> tuple[Int[np.ndarray, " series"], Int[np.ndarray, " series"], Mask]:
    """The slot that each series drops and the candidate that it adds, or -1; and `crowded`."""
    count, residuals, each = (
        (state.chosen >= 0).sum(1),
        state.residuals(),
        np.arange(len(rules.row)),
    )
    squares, (seeds, growing, prune, refitted) = (residuals**2).sum(1), rules.plan
    best, explained = _best(state.scores, state.information, rules.least, tiebreak)
    significant = explained > rules.needed(squares - explained, count + 1)
    room = count < np.minimum(np.maximum((MAX_SHARE * rules.spare).astype(int), 1), rules.spare - 2)

    seed = seeds[:, min(turn, seeds.shape[1] - 1)]
    seeding = (seed >= 0) & (turn < seeds.shape[1])
    if (judged := growing & ~seeding).any():
        robust = robust_scale(residuals[judged], rules.counted[judged])
        stands_out = np.zeros_like(judged)
        bar = (rules.threshold[judged] * np.maximum(robust, rules.floor[judged])) ** 2
        stands_out[judged] = explained[judged] > bar
        growing &= seeding | (room & (significant | (stands_out & np.isnan(rules.sigma))))
    # No error in the parameters makes one ordinary value explain most of what is left.
    waits = refitted & (explained < np.minimum(_DEFERRED_SHARE * rules.largest, squares / 2))
    apart = abs(state.chosen // len(KINDS) - best[:, None] // len(KINDS))
    waits &= ~((state.chosen >= 0) & (apart <= _EPISODE)).any(1)
    due = room & (growing | significant) & ~waits
    drop, add = np.full(len(each), -1), np.where(due, best, -1)

    if len(rows := np.flatnonzero(~seeding & (count > 0))):
        needed = rules.needed(squares * (prune & ~growing), count)[rows]
        better, slot, candidate = _exchanges(state, rows, rules.least, tiebreak, needed)
        own = np.where(state.chosen < 0, np.inf, state.size**2 / state.variances())[rows]
        weak = own.min(1) <= needed
        drop[rows] = np.where(better, slot, np.where(weak, own.argmin(1), -1))
        add[rows] = np.where(better, candidate, np.where(weak, -1, add[rows]))
    visible = state.information[each, seed] > rules.least[each, seed]
    # A seed that has become hidden ends the seeding, and the search takes it from there.
    if (lost := seeding & ~visible).any():
        seeds[lost] = -1
        return _moves(state, rules, turn, tiebreak)
    np.maximum(rules.largest, explained * (~seeding & (drop < 0) & (add >= 0)), out=rules.largest)
    return drop, np.where(seeding, seed, add), significant & ~room


def stepwise(found: Scan, columns: Columns, threshold: PerSeries, plan: SearchPlan) -> Selection:
    """Search a batch of scans until no outlier is to be exchanged, dropped or added.

    With `prune`, every chosen statistic then exceeds `threshold` and no other does.
    """
    scan: Any = found
    (series, steps), room = scan.residuals.shape, plan.seeds.shape[1]
    scores, information, least = (
        np.array(a).reshape(series, -1) for a in (scan.scores, scan.information, scan.least)
    )
    least = np.maximum(least, _COLLINEAR * information)
    least[~scan.searched.reshape(series, -1)] = np.inf
    sigma = np.full(series, np.nan) if scan.sigma is None else scan.sigma
    plan, counted = SearchPlan(*map(np.array, plan)), scan.signatures.forward.precisions > 0
    rules = _Rules(
        np.arange(series),
        plan,
        threshold,
        scan.spare,
        sigma,
        scan.floor,
        counted,
        least,
        np.zeros(series),
    )
    blank = [np.zeros((series, 0, *rest)) for rest in ((), (0,), (steps,), scores.shape[1:])]
    state = _Tableau._make([blank[0].astype(int), *blank, scores, information, scan.residuals])
    numbers = np.zeros((series, room)), np.ones((series, room)), np.zeros(series)
    result = Selection(np.full((series, room), -1), *numbers, np.zeros(series, bool))
    # Every move improves the fit or drops an outlier. The limit only guards against a cycle.
    tiebreak, turns = tiebreakers(scores.shape[1] // 4).ravel(), 20 * room + 20
    for turn in range(turns + 1):
        drop, add, crowded = _moves(state, rules, turn, tiebreak)
        going = ((drop >= 0) | (add >= 0)) & (turn < turns)
        if not going.all():
            ended = take(state._replace(slopes=None, scores=None, information=None), ~going)
            _record(result, rules.row[~going], ended, crowded[~going])
            state, rules, drop, add = take((state, rules, drop, add), going)
        if not going.any():
            break
        if len(rows := np.flatnonzero(drop >= 0)):
            state.drop(rows, drop[rows])
        if len(rows := np.flatnonzero(add >= 0)):
            state = state.widened() if (state.chosen[rows] >= 0).all(1).any() else state
            state.add(rows, add[rows], *columns(rules.row[rows], add[rows]))
    return result


def _record(result: Selection, rows: np.ndarray, state: _Tableau, crowded: Mask) -> None:
    order = np.argsort(np.where(state.chosen < 0, np.inf, state.chosen), 1)
    order = order[:, : result.candidate.shape[1]]
    for whole, part in zip(result, (state.chosen, state.size, state.variances()), strict=False):
        whole[rows, : order.shape[1]] = np.take_along_axis(part, order, 1)
    result.squares[rows], result.crowded[rows] = (state.residuals() ** 2).sum(1), crowded
