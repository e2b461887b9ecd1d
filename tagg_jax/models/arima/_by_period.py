"""An ARIMA seen through any windows, as the steps of `filters/mixed_frequency.py`."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import gather, lagged, namespace, running_max, scatter
from ..._compile import program
from ..._numerics.derivatives import along_each
from ..._numerics.lane_polynomials import Lanes, autocovariances, over, padded, resized, times
from ..._numerics.wilson import causal_part
from ...data._windowed import AbstractWindowed
from ...filters._lanes import (
    BLOCK,
    Extra,
    Filtered,
    Packed,
    Steps,
    Width,
    filter_lanes,
    pack,
    unpack,
)
from ...filters._pivots import WhitePass, white_pass
from ...filters.mixed_frequency import BY_PERIOD, Forecasts, Period, Totals
from ...statespace._arima import Orders
from ...statespace._innovations import PIVOT, Innovations
from ...statespace._windows import Windows
from ..linear._profiling import Plain, defect_of_regression
from ..linear._regression import regression
from ._recursion import AbstractRecursion, Prepared


def are_single_periods(windows: Windows, seen: Bool[Array, "series n"]) -> Bool[Array, " series"]:
    """Whether each value is that of one period, later than the one before: no total is needed."""
    xp = namespace(seen)
    if windows.weights is not None:
        return xp.zeros(len(seen), bool)
    before = lagged(running_max(xp.where(seen, windows.high, -1)), -1)
    return (~seen | ((windows.high - windows.low == 1) & (windows.high > before))).all(1)


def _start_cov(orders: Orders, left: Lanes | None, right: Lanes) -> Float[Array, "b b lanes"]:
    """The covariance of the forecasts after the first `starts`, which starting values absorb."""
    r, m = orders.starts, orders.size
    cov = autocovariances(right)
    if left is not None:
        terms = max(len(left), len(cov))
        causal = causal_part(resized(left, terms), resized(cov, terms))[0]
        cov = over(causal, left, m - r) * (1 + np.eye(m - r, 1))
    # Values are their forecasts plus forecast errors, and the two are uncorrelated.
    lag = np.subtract.outer(np.arange(r, m), np.arange(m))
    errors = padded(over(right, left, m), 0, 1)[np.where(lag >= 0, lag, m)]
    cov = resized(cov, m - r)[abs(lag[:, r:])] - (errors[:, None] * errors).sum(2)
    if not r or m - r == 1:
        return cov
    undo = orders.integration()[: m - r, : m - r]
    return jnp.einsum("ia,jb,abl->ijl", undo, undo, cov)


@dataclasses.dataclass(frozen=True)
class ByPeriod(AbstractRecursion):
    """A step for each fine period, and a further one for each window that ends with another."""

    slots: int
    """The running totals. With none, it takes only values of single periods."""
    ties: bool
    """Whether windows may end together."""
    periods: int | None = None
    """A bound on the length of the fine grid, for windows that are traced."""

    @property
    def size(self) -> int:
        return self.orders.size + self.slots

    def process(self, coefficients: Float[Array, "count lanes"]) -> Forecasts:
        """The transition and the first covariance in each lane."""
        o, lanes = self.orders, coefficients.shape[1]
        ar, ma, sar, sma = lax.split(coefficients, o.sizes)
        whole = left = times(times(None, -ar, 1), -sar, o.s)
        right = times(times(None, ma, 1), sma, o.s)
        right = jnp.ones((1, lanes)) if right is None else right
        for step in [1] * o.d + [o.s] * o.D:
            whole = times(whole, -jnp.ones((1, lanes)), step)
        cov = jnp.zeros((self.size, self.size, lanes))
        if o.size > o.starts:
            cov = jnp.pad(_start_cov(o, left, right), [(o.starts, self.slots)] * 2 + [(0, 0)])
        ar = None if left is None or whole is None else -whole[np.array(o.lags())]
        return Forecasts(o, ar, over(right, whole, o.size + 1)[1:], cov)

    def _lay_out(
        self, windows: Windows, seen: Bool[Array, "series n"]
    ) -> tuple[Totals | None, Int[Array, "series n"], Int[Array, "series steps"]]:
        """The totals, the step at which each window is seen, and the period after each step."""
        xp, (series, n) = namespace(seen), seen.shape
        stop = xp.where(seen, windows.stop if self.slots else windows.high, 0)
        periods = steps = self.periods or max(int(stop.max()), 1)
        step_of = stop - 1
        if self.ties:
            tied = seen & (stop == lagged(running_max(stop), 0))
            step_of = step_of + tied.cumsum(1)
            steps += n if self.periods else int(tied.sum(1).max())
        steps += -steps % BLOCK
        step_of = xp.where(seen, step_of, steps)
        ends = xp.broadcast_to(np.arange(1, steps + 1), (series, steps))
        if not self.slots:
            return None, step_of, ends
        observed = windows._replace(start=xp.where(seen, windows.low, windows.stop))
        _, weight, opens = observed.layout(periods if self.ties else steps, self.slots)
        waits = None
        if self.ties:
            waits = scatter(steps, step_of, tied)[..., None]  # type: ignore[possibly-unbound]
            ends = (~waits[..., 0]).cumsum(1)
            period = xp.minimum(ends, periods)[..., None] - 1
            weight, opens = (xp.take_along_axis(a, period, 1) * ~waits for a in (weight, opens))
        read = scatter(steps * self.slots, step_of * self.slots + windows.slot, 1.0)
        return Totals(1.0 - opens, weight, read.reshape(weight.shape), waits), step_of, ends

    def _white_pass(self, steps: Steps, count: Int[Array, " series"], width: Width) -> WhitePass:
        o, series = self.orders, pack(steps, count, width.room)
        white, sorted_series, live = Orders(d=o.d, D=o.D, s=o.s), series, len(count)
        if namespace(count) is np:
            # A tile waits for its longest series. No buffer holds more series than blocks.
            order = np.resize(np.argsort(-count, kind="stable"), len(series.blocks.values))
            sorted_series = series._replace(first=series.first[order], count=count[order])
            live = np.count_nonzero(count)
        found = program(white_pass, width.quick)(white, width.tile, sorted_series, np.asarray(live))
        return unpack(found, series, steps.values.shape[1])

    def prepare(self, data: AbstractWindowed, has_mean: bool, width: Width) -> Prepared:
        xp, o = namespace(data), self.orders
        series, x = regression(o, has_mean, data, xp), data.response(xp)
        defect = defect_of_regression(x, series.design)
        suited = xp.ones(len(x), bool) if self.slots else are_single_periods(*series[:2])
        seen = series.seen & (suited & ~xp.isinf(x).any(1))[:, None]
        # The clock starts with the first observation, so that no variance builds up before it.
        first = xp.where(seen, series.windows.low, series.windows.stop.max()).min(1, keepdims=True)
        # As means, values of any windows have variances that can be multiplied without overflow.
        norms = xp.where(seen, series.windows.weight_norm(1), 1.0)
        windows = series.windows.shifted(-first).scaled(1 / norms)
        totals, step_of, ends = self._lay_out(windows, seen)
        steps = ends.shape[1]
        count = xp.where(seen, step_of + 1, 0).max(1)

        def spread(rows: Array, fill: float = 0) -> Array:
            return scatter(steps, step_of, rows, fill)

        columns = xp.moveaxis(series.columns / norms[..., None], -1, 0)
        values = xp.stack([spread(column) for column in columns], -1)
        if o.starts:
            tolerance = spread(PIVOT * o.reach(None, xp.maximum(windows.stop, 0)))[..., None]
            found = self._white_pass(Steps(values, (totals, tolerance)), count, width)
            counted, pivot = found.counted[..., 0] > 0, found.pivot
            white = Innovations(found.innovations, found.variances[..., 0])
        else:
            counted, pivot = spread(seen), None
            white = Innovations(values, spread(windows.weight_norm(2), 1))
        plain = Plain(white, counted, spread(x / norms), 1.0, defect)
        offset = -xp.where(gather(counted, step_of), xp.log(norms), 0.0).sum(1)
        fields = Period(totals, counted[..., None], pivot)
        parts = count, plain, ends, offset, suited, series.windows, series.seen
        return Prepared(Steps(values, fields), *parts)

    def filter(
        self, series: Packed, coefficients: Array, directions: Array, extra: Extra, tile: int
    ) -> Filtered:
        process, slopes = along_each(self.process, coefficients, directions)
        return filter_lanes(BY_PERIOD, process, slopes, series, extra, tile)
