"""The stationary ARMA that evenly spaced observations of an ARIMA process follow, once differenced.

Let `L = B^k` be the lag between observations. Multiplying the process by the polynomial that
raises each AR root, unit roots too, to the power `k` leaves an autoregression in `L` beside a
moving average in `B`, whose autocovariances at multiples of `k` define the rest (Lee and Wei,
lemma 3.1). Coefficients have a last axis of lanes.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import gather, namespace, positions
from ..._numerics.derivatives import along_each
from ..._numerics.lane_polynomials import Lanes, autocovariances, over, padded, resized, times
from ..._numerics.linalg import add_up
from ..._trees import join
from ...data._windowed import AbstractWindowed
from ...filters._chandrasekhar import AMPLIFICATION, ARMA, CHANDRASEKHAR
from ...filters._lanes import Extra, FilterPass, Packed, Width, filter_lanes
from ...statespace._innovations import Innovations
from ...statespace._windows import Windows
from ..linear._profiling import InitialRegression, defect_of_regression
from ._recursion import AbstractRecursion, SteppedBatch

_CANCELLED = 1e8
"""The limit on `AMPLIFICATION` where an MA root cancels so much of an AR(1)'s variance, but not its
rounding. With more AR terms every filter starts from the same recursion, and none is better."""


class ObservedWindows(NamedTuple):
    """The observed windows of a batch, moved to the front."""

    windows: Windows
    values: Float[Array, "series n"]
    """Zero from `nobs` on."""
    nobs: Int[Array, " series"]
    k: Int[Array, " series"]
    """The periods from one observation to the next; 0 if the windows are not regular."""
    summed: Bool[Array, " series"]


def spacing(windows: Windows, x: Float[Array, "series n"]) -> ObservedWindows:
    """Look at windows that have no weights of their own.

    They are regular if the observed ones are evenly spaced and are all single periods, or all sums
    or means of the periods since the one before.
    """
    xp, seen = namespace(x), ~namespace(x).isnan(x)
    count = seen.sum(1)
    inside = np.arange(x.shape[1]) < count[:, None]
    if xp is jnp or (inside != seen).any():
        order = positions(seen)
        x, low, high, scale = (gather(a, order) for a in (x, *windows[2:5]))
        high = xp.where(inside, high, low)
        windows = Windows(low, high, low, high, scale, xp.zeros_like(low))
    low, high, scale = windows[2:5]
    width, k = high - low, xp.where(count > 1, high[:, :2][:, -1] - high[:, 0], 1)
    alike = (high - high[:, :1] == k[:, None] * np.arange(x.shape[1])) & (width == width[:, :1])
    summed = (count > 1) & (width[:, 0] > 1)
    regular = ((alike & (scale == scale[:, :1])) | ~inside).all(1) & (~summed | (width[:, 0] == k))
    return ObservedWindows(windows, xp.where(inside, x, 0.0), count, k * regular, summed & regular)


def _raise_roots(coefficients: Lanes, power: int) -> Lanes:
    """The coefficients of `1 + c(B)` with each root raised to `power`, by Newton's identities."""
    p = len(coefficients)
    if p == 1:
        return -((-coefficients) ** power)
    slope = padded(coefficients * np.arange(1, p + 1)[:, None], 1, 0)
    sums, raised = over(slope, times(None, coefficients, 1), p * power + 1)[power::power], []
    for m in range(p):
        raised.append(add_up([sums[m], *(sums[i] * raised[m - 1 - i] for i in range(m))]) / (m + 1))
    return jnp.stack(raised)


@dataclasses.dataclass(frozen=True)
class Differenced(AbstractRecursion):
    """For an ARIMA that is observed every `k` periods: `summed` over them, or at one."""

    k: int
    summed: bool

    def lag(self, step: int) -> int:
        """The observations after which a lag of `step` periods comes round."""
        return step // math.gcd(step, self.k)

    @property
    def lags(self) -> list[int]:
        """The differences to take, in observations."""
        return [1] * self.orders.d + [self.lag(self.orders.s)] * self.orders.D

    @functools.cached_property
    def weights(self) -> Float[np.ndarray, " terms"]:
        """The differenced observation as a weighted sum of the fine differences."""
        weights = np.ones(self.k if self.summed else 1)
        for step in [1] * self.orders.d + [self.orders.s] * self.orders.D:
            comb = np.arange(self.lag(step) * self.k - step + 1) % step == 0
            weights = np.convolve(weights, comb)
        return weights

    @property
    def size(self) -> int:
        """An upper bound on the length of the state."""
        o = self.orders
        ar = o.p + o.P * self.lag(o.s)
        ma = len(self.weights) - 1 + o.q + o.Q * o.s + ar * self.k - o.p - o.P * o.s
        return max(ar, ma // self.k, 1)

    def arma(self, coefficients: Float[Array, "count lanes"]) -> ARMA:
        """The process of the differenced observations, over the norm of `weights`."""
        o, k, lanes = self.orders, self.k, coefficients.shape[1]
        ar, ma, sar, sma = lax.split(coefficients, [o.p, o.q, o.P, o.Q])
        left = right = None
        if len(self.weights) > 1:
            weights = self.weights / np.linalg.norm(self.weights)
            right = jnp.broadcast_to(weights[:, None], (len(weights), lanes))
        right = times(times(right, ma, 1), sma, o.s)
        for factor, step in ((-ar, 1), (-sar, o.s)):
            lag = self.lag(step)
            if len(factor) and lag * k > step:
                own, factor = factor, _raise_roots(factor, lag * k // step)
                right = times(right, factor, lag * k)
                assert right is not None
                right = over(right, times(None, own, step), len(right) - len(own) * step)
            left = times(left, factor, lag)
        cov = jnp.ones((1, lanes)) if right is None else autocovariances(right, k)
        terms = self.size + 1
        return ARMA(None if left is None else resized(left, terms), resized(cov, terms))

    def prepare(self, data: AbstractWindowed, has_mean: bool, width: Width) -> SteppedBatch:
        xp, used, norm = namespace(data), sum(self.lags), float(np.linalg.norm(self.weights))
        windows, x = data.windows(xp), data.response(xp)
        regular, (series, n) = spacing(windows, x), x.shape
        design: Any = np.zeros((series, n, 0))
        if data.exog is not None:
            inside = np.arange(n) < regular.nobs[:, None]
            design = xp.where(inside[..., None], regular.windows.observe(data.exog), 0.0)
        unit = regular.windows.scale[:, 0] * norm
        levels = join([regular.values[..., None], design], -1) / unit[:, None, None]
        if n <= used:
            levels = xp.pad(levels, ((0, 0), (0, used + 1 - n), (0, 0)))
        columns = levels
        for lag in self.lags:
            columns = columns[:, lag:] - columns[:, :-lag]
        if has_mean:
            ones = np.full((*columns.shape[:2], 1), self.weights.sum() / norm)
            columns = join([columns[..., :1], ones, columns[..., 1:]], -1)
        nobs, steps = xp.maximum(regular.nobs - used, 0), np.arange(columns.shape[1])
        counted = steps < nobs[:, None]
        columns = xp.where(counted[..., None], columns, 0.0)
        plain = InitialRegression(
            Innovations(columns, np.ones((1, 1))),  # type: ignore[arg-type]
            counted,
            levels[:, used:, 0],
            (self.k if self.summed else 1) / norm,
            defect_of_regression(x, design),
        )
        suited = ((regular.k == self.k) & (regular.summed == self.summed)) | (regular.nobs < 2)
        ends, offset = xp.broadcast_to(self.k * steps, counted.shape), -nobs * xp.log(unit)
        return SteppedBatch(columns, plain, ends, offset, suited, nobs)

    def filter(
        self, series: Packed, coefficients: Array, directions: Array, extra: Extra, tile: int
    ) -> FilterPass:
        arma, slopes = along_each(self.arma, coefficients, directions)
        return filter_lanes(CHANDRASEKHAR, arma, slopes, series, extra, tile)

    def is_precise(
        self, coefficients: Float[Array, "series count"], amplification: Float[Array, " series"]
    ) -> Bool[Array, " series"]:
        precise = amplification < AMPLIFICATION
        if (self.orders.p, self.orders.P) == (1, 0):
            precise &= amplification * (1 - coefficients[:, 0] ** 2) * _CANCELLED > 1
        return precise
