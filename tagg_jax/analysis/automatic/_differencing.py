"""How often to difference a series, by tests that allow for its windows. All of it is NumPy.

Every value is first turned into the mean of its window, placed at the window's middle. Of windows
that overlap, the shortest are used.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...models._objective import Defect
from ...models.linear._profiling import DEPENDENT

KPSS_CRITICAL = 0.463
"""The 5% point for stationarity around a level (Kwiatkowski et al. 1992, table 1)."""

STRONG = 0.64
"""The seasonal strength beyond which Hyndman and Athanasopoulos (2021) difference by the season."""

_CYCLES = 7
"""The seasonal pattern counts as constant over about this many cycles."""

_LATEST = 5_000
"""The strength rests on this many values, or on three patterns' worth if that is more."""

Values = Float[np.ndarray, " _n"]


class WindowMeans(NamedTuple):
    """One series as the means of the periods `[low, high)`, which follow each other."""

    values: Values
    low: Int[np.ndarray, " n"]
    high: Int[np.ndarray, " n"]
    exog: Float[np.ndarray, "n regressors"]

    @property
    def middle(self) -> Values:
        """The time of each value."""
        return (self.low + self.high) / 2


def window_means(
    x: Values, low: np.ndarray, high: np.ndarray, scale: Values, exog: np.ndarray | None
) -> WindowMeans:
    """The values that are observed, where `x` is `scale` times the sum of `[low, high)`."""
    rows = np.flatnonzero(~np.isnan(x) & (scale != 0))
    if (low[rows[1:]] < high[rows[:-1]]).any():
        taken, kept = np.zeros(high.max(), bool), []
        for row in rows[np.argsort((high - low)[rows], kind="stable")]:
            if not taken[low[row] : high[row]].any():
                taken[low[row] : high[row]] = True
                kept.append(row)
        rows = np.array(sorted(kept, key=low.__getitem__))
    low, high = low[rows], high[rows]
    width, columns = np.maximum(high - low, 1), np.zeros((len(rows), 0))
    if exog is not None:
        totals = np.pad(exog, ((1, 0), (0, 0))).cumsum(0)
        columns = (totals[high] - totals[low]) / width[:, None]
    return WindowMeans(x[rows] / (scale[rows] * width), low, high, columns)


def kpss(values: Values) -> float:
    """`sum(S_t^2) / (n^2 s^2)`, for the partial sums `S` of the deviations from the mean.

    `s^2` is Bartlett's estimate of their long-run variance, over `3 sqrt(n) / 13` lags
    (Kwiatkowski et al. 1992, equations 10 and 13).
    """
    n, errors = len(values), values - values.mean()
    lags = int(3 * np.sqrt(n) / 13)
    products = ((1 - j / (lags + 1)) * (errors[j:] @ errors[:-j]) for j in range(1, lags + 1))
    return float((errors.cumsum() ** 2).sum() / (n * (errors @ errors + 2 * sum(products))))


def _phases(low: np.ndarray, high: np.ndarray, period: int) -> Float[np.ndarray, "n period"]:
    """The share of each window that lies in each season."""
    ends = [(edge[:, None] - 1 - np.arange(period)) // period for edge in (high, low)]
    return (ends[0] - ends[1]) / (high - low)[:, None]


def _span_of(matrix: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the centred ones of `matrix`."""
    left, sizes, _ = np.linalg.svd(matrix - matrix.mean(0), full_matrices=False)
    return left[:, sizes > 1e-8]


def _loess(times: Values, points: int) -> tuple[Int[np.ndarray, "n points"], np.ndarray]:
    """The neighbours of each time, and their weights in a local line with tricube weights."""
    n = len(times)
    near = np.clip(np.arange(n) - points // 2, 0, n - points)[:, None] + np.arange(points)
    gaps = times[near] - times[:, None]
    # The 1.001 leaves the farthest neighbour a weight above zero.
    weights = (1 - (abs(gaps) / (1.001 * abs(gaps).max(1, keepdims=True))) ** 3) ** 3
    weights /= weights.sum(1, keepdims=True)
    centre = (weights * gaps).sum(1, keepdims=True)
    gaps = gaps - centre
    return near, weights * (1 - centre * gaps / (weights * gaps**2).sum(1, keepdims=True))


def seasonal_part(series: WindowMeans, period: int) -> tuple[Values, float] | None:
    """The season in each value and its strength; `None` if the windows do not show a season.

    A local trend and seasonal effects, aggregated as the data are, are fitted in turn. The strength
    is `1 - var(rest) / var(season + rest)` (Wang, Smith and Hyndman 2006).
    """
    values, low, high, _ = series
    n, cycles = len(values), (high[-1] - low[0]) / period
    if cycles <= 2 or n < 5:
        return None
    design = _phases(low, high, period)
    rank = _span_of(design).shape[1] + 1
    if rank == 1 or n <= 2 * rank:
        return None
    blocks = np.array_split(np.arange(n), max(round(min(cycles, n / rank) / _CYCLES), 1))
    bases = [_span_of(design[rows]) for rows in blocks]
    # The trend spans 1.75 cycles, near STL's default of 1.5 / (1 - 1.5 / seasonal span).
    near, weights = _loess(series.middle, min(max(int(1.75 * n / cycles) | 1, 7), n))
    season = rest = np.zeros(n)
    for _ in range(4):  # Backfitting, as in the inner loop of STL.
        rest = values - ((values - season)[near] * weights).sum(1)
        season = np.concatenate(
            [q @ (rest[rows] @ q) for rows, q in zip(blocks, bases, strict=True)]
        )
    strength = 0.0 if _is_constant(rest, values) else 1 - (rest - season).var() / rest.var()
    return season, float(strength)


def _is_constant(values: Values, original: Values) -> bool:
    return bool(np.ptp(values) <= 1e-12 * abs(original).max())


def _seasonal_differences(
    series: WindowMeans, season: Values, period: int
) -> tuple[Values, Values]:
    """Their times and values. Where no window lies just one cycle back, the season is taken out."""
    values, low, high, _ = series
    times, twin = series.middle, np.minimum(np.searchsorted(low, low - period), len(low) - 1)
    exact = (low[twin] == low - period) & (high[twin] == high - period)
    earlier = np.interp(times - period, times, values - season) + season
    later = times - period >= times[0]
    return times[later], (values - np.where(exact, values[twin], earlier))[later]


def _regressors_left(series: WindowMeans, period: int, d: int, seasonal_d: int) -> int:
    """The rank of the regressors, beside the polynomials and seasons that differences remove."""
    columns = series.exog / np.maximum(np.linalg.norm(series.exog, axis=0), 1e-300)
    if d + seasonal_d:
        edges = (np.array(series[1:3]) - series.low[0]) / (series.high[-1] - series.low[0])
        # The mean of `t^(j - 1)` over each window, but for a factor.
        powers = [
            np.diff(edges**j, axis=0) / np.diff(edges, axis=0) for j in range(1, d + seasonal_d + 1)
        ]
        seasons = [_phases(series.low, series.high, period).T] if seasonal_d else []
        removed, columns = _span_of(np.vstack(powers + seasons).T), columns - columns.mean(0)
        columns = columns - removed @ (removed.T @ columns)
    return int(np.linalg.matrix_rank(columns, DEPENDENT))


def removes_regressor(
    series: WindowMeans, period: int, more: tuple[int, int], least: tuple[int, int]
) -> bool:
    """Whether `more` differences `(d, D)` than `least` remove a regressor, or a sum of some."""
    if more == least or not series.exog.size or not np.isfinite(series.exog).all():
        return False
    return _regressors_left(series, period, *more) < _regressors_left(series, period, *least)


class Differencing(NamedTuple):
    """What the tests found, and the model without dynamics that stands in if no other fits."""

    d: int
    D: int
    seasonal: bool
    """Whether the windows show a season at all."""
    defect: int
    slopes: Float[np.ndarray, " 1+regressors"]
    sigma: float


def choose_differences(
    series: WindowMeans, period: int, d: range, seasonal_d: range
) -> Differencing:
    """The first of `seasonal_d` that leaves no strong season, and of `d` that KPSS accepts.

    As in R's `auto.arima`, a difference that would remove a regressor is not taken.
    """
    values, (n, regressors) = series.values, series.exog.shape
    beta = np.zeros(regressors)
    if n == 0 or not np.isfinite(values).all():
        defect = Defect.INFINITE if n else Defect.EMPTY
        return Differencing(0, 0, False, defect, np.full(1 + regressors, np.nan), np.nan)
    unit = abs(values).max() or 1.0
    original = values = values / unit
    if regressors and n > regressors + 1:
        centred = series.exog - series.exog.mean(0)
        sizes = np.maximum(abs(centred).max(0), 1e-300)
        beta = np.linalg.lstsq(centred / sizes, values - values.mean(), 1e-10)[0] / sizes
        values = values - series.exog @ beta

    series, times, season, strength = series._replace(values=values), series.middle, np.zeros(n), 0
    recent = slice(-max(_LATEST, 3 * _CYCLES * period), None)
    found = period > 1 and seasonal_part(WindowMeans(*(part[recent] for part in series)), period)
    if found:
        season[recent], strength = found
    taken = seasonal_d[-1] if strength > STRONG else seasonal_d[0]
    if removes_regressor(series, period, (d[0], taken), (d[0], seasonal_d[0])):
        taken = seasonal_d[0]
    if taken:
        times, values = _seasonal_differences(series, season, period)
    steps = 0
    while steps < d[-1] and len(values) > 2:
        if steps >= d[0] and (_is_constant(values, original) or kpss(values) < KPSS_CRITICAL):
            break
        if steps >= d[0] and removes_regressor(series, period, (steps + 1, taken), (steps, taken)):
            break
        steps, values, times = steps + 1, np.diff(values) / np.diff(times), times[1:]
    steps = max(steps, d[0])

    if len(values) == 0:
        return Differencing(
            0, 0, False, Defect.TOO_SHORT, unit * np.r_[original.mean(), 0 * beta], np.nan
        )
    constant = _is_constant(values, original)
    defect = Defect.TOO_SHORT if len(values) < 4 + regressors else Defect.CONSTANT * constant
    sigma = np.nan if len(values) == 1 else 0.0 if constant else unit * values.std(ddof=1)
    return Differencing(steps, taken, bool(found), defect, unit * np.r_[values.mean(), beta], sigma)
