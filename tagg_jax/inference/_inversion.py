"""Draws from a confidence distribution, by inverting the estimator on simulated series.

Replication `b` keeps its random numbers `w[b]` and looks for the parameters that would have given
the observed estimates:

    estimate(simulate(theta[b], w[b])) = estimate(data).

The quantiles of the solutions are confidence limits, and their median is median-unbiased. That is
exact for one parameter whose estimate rises with it, and gives Student's intervals for a mean and a
scale. The first step from the estimates is the basic bootstrap; secant steps follow.

That would undo a prior as it does any bias. So the prior's pull on each estimate is taken out, and
a draw of the prior's own error is put in. With the posterior covariance `A`, and the prior's slope
`g(theta)` and information `P`, both from its quadratic expansion at the estimates,

    estimate(simulate(theta[b], w[b])) - A g(theta[b]) + A P^(1/2) z[b] = estimate(data),

for standard normal `z`. For a normal likelihood and prior, `theta[b]` is a draw from the posterior.

Where roots may be explosive, the secant steps run away. There the draws are the first round's
estimates less twice their bias, once for the data's estimates and once for their own. That follows
the bootstrap-after-bootstrap of Kilian (1998), but with one round, and with no shrinking of the
correction to keep the roots stationary.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._trees import flatten
from ._parameter_space import ParameterSpace
from ._refits import Refits, further_draws
from ._replications import Points, SeedNumbers

if TYPE_CHECKING:
    from ..estimation._fit import Fit

ROUNDS = 8
"""The most fits of one replication."""

_CLOSE = 0.15
"""The gap, in standard deviations of the estimates, from which one more step is enough."""

_LONGEST = 1.5
"""The longest step in the logarithm of a positive parameter."""


class Draws(NamedTuple):
    """The solutions, NaN for a replication whose first fit failed."""

    values: Float[np.ndarray, "series reps entries"]
    unmatched: Bool[np.ndarray, "series reps"]
    """Where the search ended without reproducing the estimates, as it does against a bound."""


def quantiles(
    values: Float[np.ndarray, "series reps ..."], shares: Sequence[float]
) -> list[np.ndarray]:
    """Quantiles over the values that are not NaN; the `i`-th of `n` stands for `i / (n + 1)`."""
    ordered, count = np.sort(values, 1), (~np.isnan(values)).sum(1, keepdims=True)
    found = []
    for share in shares:
        place = np.clip(share * (count + 1) - 1, 0, np.maximum(count - 1, 0))
        low, high = (
            np.take_along_axis(ordered, f(place).astype(int), 1) for f in (np.floor, np.ceil)
        )
        with np.errstate(invalid="ignore"):
            found.append(np.where(low == high, low, low + place % 1 * (high - low))[:, 0])
    return found


def means(values: Float[np.ndarray, "series reps entries"]) -> Points:
    """The means over the replications that are not NaN; NaN if there is none."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, 1) / (~np.isnan(values)).sum(1)


def _spread(
    values: Float[np.ndarray, "series reps entries"],
) -> Float[np.ndarray, "series entries"]:
    """A standard deviation that a few wild estimates do not inflate."""
    low, high = quantiles(values, (0.1, 0.9))
    return (high - low) / 2.56  # The distance between those quantiles of a standard normal.


def _targets(
    space: ParameterSpace, estimates: Points, first: Float[np.ndarray, "rows reps entries"]
) -> Points:
    """The estimates to reproduce, given those of the `first` round.

    Estimates pile up on some bounds, such as a unit MA root or a zero variance. A whole range of
    parameters reproduces one that lies there. The mean of its replications lies just inside, and
    leads to the far end of that range.
    """
    good = np.maximum(np.isfinite(first[..., :1]).sum(1), 1)
    distance = abs(first - estimates[:, None])
    # A pile is a fifth of the replications, and at least four, within a sliver of their range.
    piled = (distance < 0.005 * quantiles(distance, [0.95])[0][:, None]).sum(1) >= np.maximum(
        good / 5, 4
    )
    piled &= ~space.real
    piled = (space.pooled(piled) > 0) | space.on_bound(estimates)
    return np.where(piled & space.free, means(first), estimates)


def _gaps(
    space: ParameterSpace,
    targets: Float[np.ndarray, "*#rows entries"],
    found: Float[np.ndarray, "*rows entries"],
) -> Float[np.ndarray, "*rows entries"]:
    """What the estimates lack; for a positive parameter, in logarithms."""
    with np.errstate(all="ignore"):
        logs = np.log((targets - space.floor) / np.maximum(found - space.floor, 0))
    gaps = np.where(space.positive, np.clip(logs, -_LONGEST, _LONGEST), targets - found)
    return np.where(space.free, gaps, 0.0)


def _moved(space: ParameterSpace, points: Points, steps: Points) -> tuple[Points, Points]:
    """The points after as much of `steps` as is valid, and that much."""
    logs = np.clip(steps, -_LONGEST, _LONGEST) * space.positive
    plain = space.shortened(points, steps * ~space.positive)
    scaled = space.floor + (points - space.floor) * np.exp(logs)
    moved = np.where(space.positive, scaled, points + plain)
    inside = space.clipped(moved)
    with np.errstate(all="ignore"):
        cut = np.log((inside - space.floor) / (points - space.floor))
    return inside, plain + np.where(space.positive & (inside != moved), cut, logs)


class _Pull(NamedTuple):
    """`A g(theta) - A P^(1/2) z` of each draw, as `offsets - slopes @ (theta - estimate)`."""

    offsets: Points
    slopes: Float[np.ndarray, "series entries entries"]

    @staticmethod
    def of(
        fits: "Fit", estimates: Float[np.ndarray, "series entries"], numbers: SeedNumbers
    ) -> "_Pull | None":
        """`None` without a prior."""
        if fits.prior is None:
            return None
        if fits._cov_kind is None:
            raise ValueError(
                "the bootstrap of a fit with a prior needs its cov; fit without cov=None"
            )
        found = (*fits.prior.derivatives(estimates), fits.cov)
        gradient, information, cov = (np.nan_to_num(a, posinf=0, neginf=0) for a in found)
        # In standard errors, since the entries may differ in size by many orders.
        se = np.sqrt(np.maximum(cov.diagonal(0, 1, 2), 0))[..., None]
        values, vectors = np.linalg.eigh(se * information * se.mT)
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None] / np.where(se > 0, se, np.inf)
        noise = further_draws(numbers, estimates.shape[1]).reshape(len(fits), -1, len(root[0]))
        offsets = (gradient[:, None] - noise @ root.mT) @ cov
        return _Pull(offsets.reshape(len(numbers), -1), cov @ root @ root.mT)

    def at(self, shifts: Points) -> Points:
        """For parameters that lie so far from the estimates."""
        by_series = shifts.reshape(len(self.slopes), -1, shifts.shape[1])
        return self.offsets - (by_series @ self.slopes.mT).reshape(shifts.shape)


def _gains(space: ParameterSpace, gains: Points, steps: Points, change: Points) -> Points:
    """The inverse of the secant slope of the estimates, within reach of the last one."""
    along, length = space.pooled(steps * change), space.pooled(steps**2)
    with np.errstate(all="ignore"):
        secant = np.clip(np.where(along > 0, length / along, np.inf), gains / 4, 2 * gains)
    # The estimate of a mean or a slope follows it one for one.
    return np.where(space.real | (length == 0), gains, secant)


def _starts(space: ParameterSpace, fits: "Fit", estimates: Points) -> Points:
    """The estimates, unless a search from them might stick to a bound."""
    clear = flatten(fits.se, (len(fits),)) < estimates - space.floor
    sound = ~fits.boundary & (clear | ~space.positive).all(1)
    return np.where(sound[:, None], estimates, np.nan)


def _twice_corrected(
    space: ParameterSpace, estimates: Points, first: Float[np.ndarray, "series reps entries"]
) -> Draws:
    """The estimates of the `first` round, less twice their mean's distance from the data's."""
    gaps = _gaps(space, estimates[:, None], first)
    steps, fitted = 2 * means(gaps)[:, None] - gaps, ~np.isnan(first[..., 0])
    values = np.full_like(first, np.nan)
    if fitted.any():
        values[fitted] = _moved(space, estimates[np.nonzero(fitted)[0]], steps[fitted])[0]
    return Draws(values, np.zeros(fitted.shape, bool))


def invert(
    fits: "Fit", refits: Refits, numbers: SeedNumbers, name: str, advance: Callable[[int], object]
) -> Draws:
    """Solve for every replication of a batch. `numbers` lists them series by series."""
    estimates, fitted = refits.estimates, np.isfinite(fits.loglik)
    space, shape = (
        ParameterSpace(fits[int(np.argmax(fitted))]),
        (len(fits), len(numbers) // len(fits)),
    )
    series, starts = np.repeat(np.arange(shape[0]), shape[1]), _starts(space, fits, estimates)
    points, tried = estimates[series], np.full((len(series), estimates.shape[1]), np.nan)
    gains, steps, gaps = np.ones_like(points), np.zeros_like(points), np.zeros_like(points)
    rows, unmatched = np.flatnonzero(fitted[series]), np.zeros(len(series), bool)
    advance(len(series) - len(rows))
    pull = _Pull.of(fits, estimates, numbers)

    def estimated(turn: int) -> Points:
        own, drawn = series[rows], (points[rows], numbers[rows])
        found = refits.run(own, estimates[own], starts[own], drawn, f"{name}-round-{turn}")[0]
        return found if pull is None else found - pull.at(points - estimates[series])[rows]

    first = tried.copy()
    first[rows] = found = estimated(0)
    if fits.model._may_explode:
        advance(len(rows))
        return _twice_corrected(space, estimates, first.reshape(*shape, -1))
    targets = np.nan_to_num(_targets(space, estimates, first.reshape(*shape, -1)))
    tolerance = _CLOSE * _spread(_gaps(space, targets[series], first).reshape(*shape, -1))
    for turn in range(ROUNDS):
        found = estimated(turn) if turn else found
        failed, last, count = np.isnan(found[:, 0]), turn == ROUNDS - 1, len(rows)
        # After a failure, go back to the last point that could be fitted, and step less far.
        lost, rows = rows[failed], rows[~failed]
        points[lost], steps[lost], gains[lost] = tried[lost], 0.0, gains[lost] / 2
        now = _gaps(space, targets[series[rows]], found[~failed])
        gains[rows] = _gains(space, gains[rows], steps[rows], gaps[rows] - now)
        gaps[rows], tried[rows] = now, points[rows]
        rows = np.union1d(rows, lost[np.isfinite(tried[lost]).all(1)])
        if len(rows):
            matched = np.asarray((abs(gaps[rows]) <= tolerance[series[rows]]).all(1))
            # Locations and scales must suit the final dynamics, so those end a step earlier.
            moves = matched[:, None] | space.real | space.positive | (not last)
            wanted = moves * np.minimum(gains[rows], 1.0 if last else np.inf) * gaps[rows]
            points[rows], steps[rows] = _moved(space, points[rows], wanted)
            unmatched[rows], rows = ~matched, rows[~matched & (not last)]
        advance(count - len(rows))
        if not len(rows):
            break
    return Draws(points.reshape(*shape, -1), unmatched.reshape(shape))
