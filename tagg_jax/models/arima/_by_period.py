"""An ARIMA seen through any windows, as the steps of `filters/mixed_frequency.py`."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import lagged, namespace, running_max, scatter
from ..._numerics.lane_polynomials import over
from ...filters._lanes import (
    BLOCK,
    Packed,
)
from ...filters._update import LaneState, Prediction
from ...filters.mixed_frequency import Forecasts, Totals, predict_period
from ...statespace._windows import Windows
from ._kalman import AbstractKalman, integrated, polynomials


def are_single_periods(windows: Windows, seen: Bool[Array, "series n"]) -> Bool[Array, " series"]:
    """Whether each value is that of one period, later than the one before: no total is needed."""
    xp = namespace(seen)
    if windows.weights is not None:
        return xp.zeros(len(seen), bool)
    before = lagged(running_max(xp.where(seen, windows.high, -1)), -1)
    return (~seen | ((windows.high - windows.low == 1) & (windows.high > before))).all(1)


@dataclasses.dataclass(frozen=True)
class ByPeriod(AbstractKalman):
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

    def process(self, series: Packed, coefficients: Float[Array, "count lanes"]) -> Forecasts:
        o, lanes = self.orders, coefficients.shape[1]
        left, right = polynomials(o, coefficients)
        whole = integrated(o, left, jnp.ones((1, lanes)))
        cov = self.start_cov(left, right)
        ar = None if left is None or whole is None else -whole[np.array(o.lags())]
        return Forecasts(o, ar, over(right, whole, o.size + 1)[1:], cov)

    def lay_out(
        self, windows: Windows, seen: Bool[Array, "series n"]
    ) -> tuple[Totals | None, Int[Array, "series n"], int]:
        xp, n = namespace(seen), seen.shape[1]
        stop = xp.where(seen, windows.stop if self.slots else windows.high, 0)
        periods = steps = self.periods or max(int(stop.max()), 1)
        step_of = stop - 1
        if self.ties:
            tied = seen & (stop == lagged(running_max(stop), 0))
            step_of = step_of + tied.cumsum(1)
            steps += n if self.periods else int(tied.sum(1).max())
        steps += -steps % BLOCK
        step_of = xp.where(seen, step_of, steps)
        if not self.slots:
            return None, step_of, steps
        observed = windows._replace(start=xp.where(seen, windows.low, windows.stop))
        _, weight, opens = observed.layout(periods if self.ties else steps, self.slots)
        waits = None
        if self.ties:
            waits = scatter(steps, step_of, tied)[..., None]  # type: ignore[possibly-unbound]
            period = xp.minimum((~waits).cumsum(1), periods) - 1
            weight, opens = (xp.take_along_axis(a, period, 1) * ~waits for a in (weight, opens))
        read = None
        if self.slots > 1:
            read = scatter(steps * self.slots, step_of * self.slots + windows.slot, 1.0)
            read = read.reshape(weight.shape)
        return Totals(1.0 - opens, weight, read, waits), step_of, steps

    def takes(self, windows: Windows, seen: Bool[Array, "series n"]) -> Bool[Array, " series"]:
        return (
            namespace(seen).ones(len(seen), bool)
            if self.slots
            else are_single_periods(windows, seen)
        )

    def predict(self, process: Forecasts, window: Totals | None, state: LaneState) -> Prediction:
        return predict_period(process, window, state)
