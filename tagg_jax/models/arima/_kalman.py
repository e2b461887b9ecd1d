"""What the recursions by period and by window share: their steps, their start and their pivots."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import host_array, namespace, scatter, split
from ..._compile import program
from ..._numerics.derivatives import along_each
from ..._numerics.kernel import scan
from ..._numerics.lane_polynomials import Lanes, autocovariances, over, padded, resized, times
from ..._numerics.linalg import fold
from ..._numerics.wilson import causal_part
from ...data._windowed import AbstractWindowed
from ...filters._lanes import (
    Extra,
    FilterPass,
    Packed,
    StepInputs,
    Width,
    filter_lanes,
    pack,
    unpack,
)
from ...filters._update import Fields, LaneState, Prediction, kalman_recursion, update
from ...statespace._arima import Orders
from ...statespace._innovations import PIVOT, Innovations
from ...statespace._windows import Windows
from ..linear._profiling import InitialRegression, defect_of_regression
from ..linear._regression import regression
from ._recursion import AbstractRecursion, SteppedBatch


def polynomials(orders: Orders, coefficients: Lanes) -> tuple[Lanes | None, Lanes]:
    """The stationary AR polynomial and the MA polynomial in each lane."""
    ar, ma, sar, sma = split(coefficients, orders.sizes)
    left, right = (
        times(times(None, -ar, 1), -sar, orders.s),
        times(times(None, ma, 1), sma, orders.s),
    )
    return left, namespace(coefficients).ones(
        (1, coefficients.shape[1])
    ) if right is None else right


def forecast_cov(orders: Orders, left: Lanes | None, right: Lanes) -> Float[Array, "b b lanes"]:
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
    return namespace(cov).einsum("ia,jb,abl->ijl", undo, undo, cov, optimize=True)


def integrated(orders: Orders, left: Lanes | None, ones: Lanes) -> Lanes | None:
    """The AR polynomial times the differencing. `ones` is a row with an entry for each lane."""
    for step in [1] * orders.d + [orders.s] * orders.D:
        left = times(left, -ones, step)
    return left


@dataclasses.dataclass(frozen=True)
class AbstractKalman(AbstractRecursion):
    """A Kalman filter on the forecasts of `statespace/_arima.py`, with an exact diffuse start."""

    @abc.abstractmethod
    def takes(self, windows: Windows, seen: Bool[Array, "series n"]) -> Bool[Array, " series"]:
        """Which series fit its sizes."""

    @abc.abstractmethod
    def lay_out(
        self, windows: Windows, seen: Bool[Array, "series n"]
    ) -> tuple[Any, Int[Array, "series n"], int]:
        """What `predict` reads, the step at which each window is seen, and the number of steps."""

    @abc.abstractmethod
    def process(self, series: Packed, coefficients: Float[Array, "count lanes"]) -> Any:
        """The transitions and the first covariance in each lane."""

    @abc.abstractmethod
    def predict(self, process: Any, window: Any, state: LaneState) -> Prediction:
        """Move on by a step."""

    def start_cov(self, left: Lanes | None, right: Lanes) -> Float[Array, "size size lanes"]:
        """The first covariance, with zeros for the running totals, given the `polynomials`."""
        o = self.orders
        if o.size == o.starts:
            return jnp.zeros((self.size, self.size, right.shape[1]))
        return jnp.pad(
            forecast_cov(o, left, right), [(o.starts, self.size - o.size)] * 2 + [(0, 0)]
        )

    def filter(
        self, series: Packed, coefficients: Array, directions: Array, extra: Extra, tile: int
    ) -> FilterPass:
        process, slopes = along_each(lambda at: self.process(series, at), coefficients, directions)
        return filter_lanes(kalman_recursion(self.predict), process, slopes, series, extra, tile)

    def _find_pivots(
        self, steps: StepInputs, count: Int[Array, " series"], width: Width
    ) -> "WhitePass":
        o, series = self.orders, pack(steps, count, width.room)
        white = dataclasses.replace(self, orders=Orders(d=o.d, D=o.D, s=o.s))
        in_turn, live = series, len(count)
        if namespace(count) is np:
            # A tile waits for its longest series. No buffer holds more series than blocks.
            order = np.resize(np.argsort(-count, kind="stable"), len(series.blocks.values))
            in_turn = series._replace(first=series.first[order], count=count[order])
            live = np.count_nonzero(count)
        found = program(white_pass, width.quick)(white, width.tile, in_turn, np.asarray(live))
        return unpack(found, series, steps.values.shape[1])

    def prepare(self, data: AbstractWindowed, has_mean: bool, width: Width) -> SteppedBatch:
        xp, o = namespace(data), self.orders
        series, x = regression(o, has_mean, data, xp), data.response(xp)
        suited = self.takes(series.windows, series.seen)
        seen = series.seen & (suited & ~xp.isinf(x).any(1))[:, None]
        # The clock starts with the first observation, so that no variance builds up before it.
        first = xp.where(seen, series.windows.low, series.windows.stop.max()).min(1, keepdims=True)
        # As means, values of any windows have variances that can be multiplied without overflow.
        norms = xp.where(seen, series.windows.weight_norm(1), 1.0)
        windows = series.windows.shifted(-first).scaled(1 / norms)
        (layout, step_of, steps), columns = (
            self.lay_out(windows, seen),
            series.columns / norms[..., None],
        )
        count, counted, pivot = xp.where(seen, step_of + 1, 0).max(1), seen, None
        spread = functools.partial(scatter, steps, step_of)
        white = Innovations(columns, xp.where(seen, windows.weight_norm(2), 1.0))
        if o.starts:
            values = xp.stack([spread(column) for column in xp.moveaxis(columns, -1, 0)], -1)
            tolerance = spread(PIVOT * o.reach(host_array([]), xp.maximum(windows.stop, 0)))[
                ..., None
            ]
            *found, pivot = self._find_pivots(StepInputs(values, (layout, tolerance)), count, width)
            at = xp.minimum(step_of, steps - 1)[..., None]
            values, variances, counted = (xp.take_along_axis(a, at, 1) for a in found)
            counted = seen & (counted[..., 0] > 0)
            white = Innovations(xp.where(counted[..., None], values, 0.0), variances[..., 0])
        response, defect = xp.where(seen, x / norms, 0.0), defect_of_regression(x, series.design)
        plain, offset = (
            InitialRegression(white, counted, response, 1.0, defect),
            -(counted * xp.log(norms)).sum(1),
        )
        fields = Fields(layout, spread(counted)[..., None], pivot)
        return SteppedBatch(columns, plain, windows.high, offset, suited, count, fields, step_of)


class WhitePass(NamedTuple):
    """What the pass leaves at each step."""

    innovations: Float[Array, "blocks BLOCK columns"]
    variances: Float[Array, "blocks BLOCK 1"]
    counted: Float[Array, "blocks BLOCK 1"]
    pivot: Float[Array, "blocks BLOCK starts+slots"]


def white_pass(
    white: AbstractKalman, lanes: int, series: Packed, live: Int[Array, ""]
) -> WhitePass:
    """Filter the first `live` series with a recursion that has differences and no other terms.

    Which values determine the starting values, and with what gains, does not depend on the
    coefficients. The pass filters a further column for each starting value, in which every value is
    zero. What is predicted there is how a value moves with the starting values that are still open.

    A step's fields are its window, and the least such dependence that is not rounding error. That
    tolerance is zero where nothing is observed.
    """
    (*room, columns), r, size = series.blocks.values.shape, white.orders.size, white.size
    basis = np.pad(white.orders.start_basis().T, ((columns, 0), (0, size - r)))
    start = LaneState(
        jnp.asarray(np.repeat(basis[..., None], lanes, -1)), jnp.zeros((size, size, lanes))
    )

    def step(
        process: Any, carry: tuple[LaneState, Array], at: StepInputs
    ) -> tuple[tuple, WhitePass]:
        (state, left), (window, (tolerance,)) = carry, at.fields
        ahead = white.predict(process, window, state)
        loading = ahead.values[columns:]
        square, seen = fold(jnp.add, loading * loading), tolerance > 0
        used = seen & (left > 0) & (square > tolerance**2)
        direction = jnp.where(used, loading / jnp.where(used, square, 1.0), 0.0)
        pivot = fold(jnp.add, ahead.state.mean[columns:] * direction[:, None])
        counted = (seen & ~used).astype(float)
        state, found = update(ahead, jnp.pad(at.values, ((0, r), (0, 0))), counted, pivot)
        kept = WhitePass(
            found.values[:columns] * counted, found.variance[None], counted[None], pivot
        )
        return (state, left - used), kept

    def tile(i: Array, kept: WhitePass) -> WhitePass:
        rows = jnp.minimum(i * lanes + jnp.arange(lanes), live - 1)
        own = Packed(series.blocks, series.first[rows], series.count[rows])
        advance = functools.partial(step, white.process(own, jnp.zeros((0, lanes))))

        def block(j: Array, carry: tuple) -> tuple:
            state, found = scan(advance, carry[0], own.read(j)[0])
            at = jnp.where(own.place(j) > 0, own.place(j), room[0])
            return state, jax.tree.map(
                lambda a, b: a.at[at].set(b.transpose(2, 0, 1), mode="drop"), carry[1], found
            )

        return lax.fori_loop(0, own.length(), block, ((start, jnp.full(lanes, r)), kept))[1]

    widths = ((columns, 0.0), (1, 1.0), (1, 0.0), (size, 0.0))
    blank = WhitePass(*(jnp.full((*room, width), value) for width, value in widths))
    return lax.fori_loop(0, (live + lanes - 1) // lanes, tile, blank)
