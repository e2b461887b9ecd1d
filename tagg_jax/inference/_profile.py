"""Profile-likelihood intervals: the values of one entry at which

    2 (loglik - the largest log-likelihood with that entry held) <= z^2.

Both ends for all series are found together, each round being one batch of constrained fits. The
square root of the left side is nearly linear in the entry, so secant steps need few rounds. The
other entries start on the line through their last two optima. Where the fit has a rival, a second
profile starts from that, and the interval is the hull of the two.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._trees import entry_names, flatten, replace, take, unflatten
from .._typing import Optimizer
from .._warnings import FitWarning, warn
from ..batch._scheduler import Scheduler
from ..models._objective import Params
from ..models._projection import normal_quantile
from ._parameter_space import ParameterSpace
from ._refits import Refits, as_batch_of_fits, check_estimates
from ._replications import Points

if TYPE_CHECKING:
    from ..estimation._fit import Fit

_ROUNDS = 40
"""The most batches of constrained fits for one entry. A limit not found by then is NaN."""

_CLOSE = 2e-3
"""The error in `z` from which one more secant step is enough."""

_FLAT = 1e12
"""A likelihood that has not fallen within this many first steps is taken never to fall."""


class _IntervalEnds(NamedTuple):
    limits: Float[np.ndarray, "2 series"]
    reached: Float[np.ndarray, "2 series"]
    """The farthest values that are known to lie inside."""
    beaten: Bool[np.ndarray, " series"]
    """Whether a constrained fit beat the estimate."""


def _hull(
    own: _IntervalEnds, rival: _IntervalEnds, covered: Bool[np.ndarray, " series"]
) -> _IntervalEnds:
    """The limits that hold both intervals, in the `covered` series."""
    # A profile that was lost after it had entered the other interval sets no limit.
    inside = (own.limits[0] <= rival.reached) & (rival.reached <= own.limits[1])
    low, high = np.where(np.isnan(rival.limits) & inside, rival.reached, rival.limits)
    both = np.minimum(own.limits[0], low), np.maximum(own.limits[1], high)
    return _IntervalEnds(
        np.where(covered, both, own.limits), own.reached, own.beaten | rival.beaten
    )


def _named_entries(
    fit: "Fit", free: Bool[np.ndarray, " entries"], names: str | Sequence[str] | None
) -> Bool[np.ndarray, " entries"]:
    """The free entries that `names` mean, as `ar` or `ar[0]` do."""
    if names is None:
        return free
    pairs = zip(fit.entries, entry_names(fit.params), strict=True)
    short = [{*pair, *(label.rpartition(".")[2] for label in pair)} for pair in pairs]
    aliases = [own | {label.partition("[")[0] for label in own} for own in short]
    chosen = np.zeros_like(free)
    for name in [names] if isinstance(names, str) else names:
        if not (found := np.array([name in own for own in aliases]) & free).any():
            known = ", ".join(np.array(fit.entries)[free])
            raise ValueError(f"names has {name!r}, but the free parameters are {known}")
        chosen |= found
    return chosen


def _valid_start(
    space: ParameterSpace, mask: Bool[np.ndarray, " entries"], inner: Points, step: Points
) -> tuple[Points, Float[np.ndarray, " rows"]]:
    """A start at `inner + step`, or as far as is valid; and the share of the step that it takes."""

    def at(share: Float[np.ndarray, " rows"]) -> Points:
        points = inner + share[:, None] * step
        return space.completed(np.where(mask | space.contains(points), points, inner), mask)

    low, high = np.zeros(len(inner)), np.ones(len(inner))
    low[np.isfinite(at(high)).all(1)] = 1.0
    # Where the whole step is not valid, bisection finds the valid share to a millionth.
    for _ in range(20 * (low < 1).any()):
        valid = np.isfinite(at(middle := (low + high) / 2)).all(1)
        low, high = np.where(valid, middle, low), np.where(valid, high, middle)
    # The likelihood may be singular on the bound itself.
    share = np.where(low < 1, 0.95 * low, 1.0)
    return at(share), low


def _profile_limits(
    fits: "Fit", space: ParameterSpace, j: int, z: float, optimizer: Optimizer, peak: "Fit"
) -> _IntervalEnds:
    """The limits of entry `j` on both sides of the parameters of `peak`; NaN where those are."""
    mask = np.array(fits._fixed) | (np.arange(len(space.free)) == j)
    refits, series = Refits(fits, mask, 2, Scheduler(), optimizer), np.tile(np.arange(len(fits)), 2)
    sign, inner = (
        np.repeat([-1.0, 1.0], len(fits)),
        np.asarray(flatten(peak.params, (len(fits),)))[series],
    )
    # The likelihood has so much less to fall from a lower peak.
    reach = np.sqrt(np.maximum(z**2 - 2 * (fits.loglik - peak.loglik), 0))[series]
    centre, se = inner[:, j].copy(), np.asarray(flatten(peak.se, (len(fits),)))[series, j]
    usual = np.isfinite(se) & (se > 0)
    with np.errstate(all="ignore"):
        path = np.where(usual[:, None], fits.cov[series, j] / se[:, None] ** 2, 0.0)
    path[:, j] = 1.0
    first = np.where(usual, z * se, np.maximum(0.1 * abs(centre), 1e-4 * abs(inner).max(1)))
    # Distances from the estimate and their roots: the farthest inside, and the nearest outside.
    near, low, far, high = *np.zeros((2, len(series))), *np.full((2, len(series)), np.inf)
    wanted, ends, beaten = first.copy(), np.full(len(series), np.nan), np.zeros(len(series), bool)
    rows = np.flatnonzero(np.isfinite(centre))
    for turn in range(_ROUNDS):
        goal = reach[rows]
        step = (sign * (wanted - near))[rows, None] * path[rows]
        points, share = _valid_start(space, mask, inner[rows], step)
        bound = near[rows] + share * (wanted - near)[rows]
        points = np.where(np.isfinite(points), points, inner[rows])
        found, loglik = refits.run(series[rows], points, points)
        drop, at = peak.loglik[series[rows]] - loglik, abs(points[:, j] - centre[rows])
        root = np.sqrt(2 * np.maximum(drop, 0))
        beaten[rows] |= loglik > fits.loglik[series[rows]] + 0.01

        inside, moved = root < goal, at > near[rows]
        own = rows[inside & moved]
        change = found[inside & moved] - inner[own]
        path[own], inner[own] = change / change[:, j, None], found[inside & moved]
        near[own], low[own] = at[inside & moved], root[inside & moved]
        far[rows[~inside]], high[rows[~inside]] = at[~inside], root[~inside]
        a, b, ra, rb = near[rows], far[rows], low[rows], high[rows]
        with np.errstate(all="ignore"):
            between = a + (b - a) * (goal - ra) / (rb - ra)
            beyond = np.where(a > 0, a * np.minimum(goal / ra, 10.0), wanted[rows])
            # Secant steps can creep in from one side, so every third round bisects.
            halved = np.isnan(rb) | (turn % 3 == 2) & (abs(root - goal) >= _CLOSE)
            wanted[rows] = np.where(np.isinf(b), beyond, np.where(halved, (a + b) / 2, between))
        edge = inside & (share < 1) & (bound - a <= 1e-4 * np.maximum(bound, first[rows]))
        flat, tight = np.isinf(b) & (a > _FLAT * first[rows]), b - a <= 1e-6 * a
        crossed = (abs(root - goal) < _CLOSE) | tight
        distance = np.select([edge, flat, crossed], [bound, np.inf, wanted[rows]], np.nan)
        # Where fits fail before the likelihood has fallen, the limit is not known.
        ends[rows] = np.where(tight & np.isnan(rb), np.nan, distance)
        if not len(rows := rows[~(edge | flat | crossed)]):
            break
    limits, reached = ((centre + sign * distance).reshape(2, -1) for distance in (ends, near))
    return _IntervalEnds(limits, reached, np.logical_or(*beaten.reshape(2, -1)))


def _at_rivals(fits: "Fit", covered: Bool[np.ndarray, " series"]) -> "Fit":
    """The `covered` rivals as fits without standard errors; NaN for the other series."""
    rivals = np.where(covered[:, None], flatten(fits.rival, (len(fits),)), np.nan)
    params, se = (unflatten(fits[0].params, a) for a in (rivals, np.nan * rivals))
    return replace(fits, params=params, se=se, loglik=fits.rival_loglik)


def profile_interval(
    fit: "Fit", level: float, names: str | Sequence[str] | None, optimizer: Optimizer
) -> tuple[Params, Params]:
    """See `Fit.profile_interval`."""
    check_estimates(fit, "profile_interval")
    z, fits = float(normal_quantile(level)), as_batch_of_fits(fit)._as_maximised
    fitted = np.isfinite(fits.loglik)
    one = fits[int(np.argmax(fitted))]
    space = ParameterSpace(one)
    entries = np.flatnonzero(_named_entries(one, space.free, names))
    known = np.where(space.free, np.nan, flatten(fits.params, (len(fits),)))
    limits, beaten = np.stack([known, known]), np.zeros(len(fits), bool)
    covered = np.asarray(2 * fits._rival_gap < z**2)
    for j in entries.tolist():
        found = _profile_limits(fits, space, j, z, optimizer, fits)
        if covered.any():
            other = _profile_limits(fits, space, j, z, optimizer, _at_rivals(fits, covered))
            found = _hull(found, other, covered)
        limits[..., j], beaten = found.limits, beaten | found.beaten
    lost = np.isnan(limits[..., entries]).any((0, 2)) & fitted
    for holds, cause in (
        (beaten, "a constrained fit beat the estimate, which is a local optimum; use more starts"),
        (lost, "constrained fits failed before the likelihood fell enough, so a limit is NaN"),
    ):
        if holds.any():
            warn(f"in {holds.sum()} of {len(fits)} series, " * fit._batched + cause, FitWarning)
    lower, upper = (unflatten(one.params, side) for side in limits)
    return (lower, upper) if fit._batched else take((lower, upper), 0)
