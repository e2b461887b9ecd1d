"""The Kalman filter for consecutive windows of varying length `k`.

Equation numbers are those of Jordà and Marcellino (2004), appendix B. The fine process (8.1) gets a
running total, which restarts with each window:

    state[t] = S state[t - 1] + shock e[t],    y[t] = z' state[t]         (8.1)
    total[t] = phi[t] total[t - 1] + w[t] y[t]                            (8.3)

`phi` is 0 in a window's first period and 1 after it, and `w` is the period's weight. The `k` steps
of a window multiply out to one, `[state, total] = D state + error`, whose error has covariance `Q`.
With `g` picking the total, a window's value `x` then updates the mean `c` and the covariance `P`:

    c = D c,    P = D P D' + Q,    v = x - g' c,    h = g' P g + noise^2
    c = c + P g v / h,    P = P - P g g' P / h                            (8.4)

The log-likelihood is the sum of `-(log(2 pi h) + v^2 / h) / 2`. The paper prints a plus in the last
line, and leaves `w` out.

`tabulate` forms `D` and `Q` once for each distinct length, by repeated squaring, so the cost
follows the number of observations and the logarithm of their lengths. Where windows are short
beside the state, a step a period costs less, and `mixed_frequency.py` takes them.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._limits import MAX_WINDOW
from .._numerics.derivatives import by_jacobian, largest_in_batch
from .._numerics.kernel import as_one_kernel
from .._numerics.linalg import UNROLL, matmul, outer, total
from .._trees import choose, is_traced, require_known
from .._typing import Numbers
from ..statespace._arima import Orders
from ..statespace._innovations import Whitener, whitener_with
from ..statespace._kalman import DenseSystem
from ..statespace._linear_gaussian import LinearGaussian, process_of
from ..statespace._period_steps import period_timeline
from ..statespace._process import AbstractDynamics, AbstractProcess, Coefficients
from ..statespace._timeline import AbstractTimeline, Grid, LengthTable, plan_consecutive
from ..statespace._windows import Windows, consecutive
from ._update import LaneState, Prediction, barrier
from ._windowed import KalmanFiltered, as_indices, as_values, check_how, filter_windows
from .mixed_frequency import mixed_frequency_filter


def variable_k_filter(
    system: LinearGaussian, x: Numbers, k: Numbers, *, how: str
) -> KalmanFiltered:
    """Filter `x[i]`, the sum, mean, first or last value of the next `k[i]` fine periods.

    With diffuse states, the likelihood is conditional on the earliest values that determine them.

    Args:
        system: The process on the fine clock.
        x: The values, NaN where missing; shape `(n,)`, or `(n, variables)` for a vector process,
            whose columns are conditioned in turn.
        k: One length, or one for each window. A window of length 0 is skipped. It may be traced
            if there is one variable.
        how: `"sum"`, `"mean"`, `"first"` or `"last"`.
    """
    process, values, how = process_of(system), as_values("x", x, (1, 2)), check_how(how)
    k, variables = as_indices("k", k, len(values), MAX_WINDOW), system.mean.size
    if values.size != len(values) * variables:
        raise ValueError(
            f"x must have a column for each of {variables} variables; got {values.shape}"
        )
    if values.ndim == 2:
        return _by_column(system, values, k, how)
    plan = plan_consecutive(process, k, how, None if is_traced(k) else int(k.sum()))
    values = jnp.where(k == 0, jnp.nan, jnp.where(k < 0, jnp.inf, values))
    windows = consecutive(jnp.asarray(k), how)
    return filter_windows(_timeline, process, system, values, windows, plan)


def _by_column(
    system: LinearGaussian, x: Float[Array, "n variables"], k: Int[Array, " n"], how: str
) -> KalmanFiltered:
    require_known(
        k, because="with several columns, k sets the size of the filter and cannot be traced"
    )
    row, variable = np.indices(x.shape).reshape(2, -1)
    start = (k.cumsum() - k)[row]
    values = jnp.where(k[:, None] == 0, jnp.nan, x).ravel()
    stop = start + np.maximum(k, 1)[row]
    found = mixed_frequency_filter(system, values, start, stop, how=how, variable=variable)
    return KalmanFiltered(found.loglik, *(part.reshape(x.shape) for part in found[1:]))


def whitener(
    process: AbstractProcess,
    windows: Windows,
    seen: Bool[Array, " n"],
    plan: Grid | LengthTable,
    coefficients: Coefficients | None = None,
) -> Whitener:
    """The same filter as the models hold it: laid out once, and then run at any coefficients."""
    return whitener_with(_timeline, process, windows, seen, plan, coefficients)


def _timeline(
    windows: Windows, seen: Bool[Array, " n"], plan: Grid | LengthTable, first: Int[Array, ""]
) -> AbstractTimeline:
    """The steps from period `first` on: one for each window or, on a `Grid`, for each period."""
    if isinstance(plan, Grid):
        return period_timeline(windows, seen, plan, first)
    k = jnp.where(windows.start >= first, windows.stop - windows.start, 0)
    if windows.weights is None:
        return window_timeline(k, plan.how, plan.capacity)
    return WeightedTimeline(windows.weights, jnp.arange(windows.weights.shape[1]) < k[:, None])


class Transition(NamedTuple):
    """How some fine periods move the state and its running total, and the covariance they add."""

    matrix: Float[Array, "m+1 m+1"]
    cov: Float[Array, "m+1 m+1"]

    def then(self, later: "Transition") -> "Transition":
        """These periods followed by the `later` ones."""
        cov = matmul(later.matrix, matmul(later.matrix, self.cov).T) + later.cov
        return Transition(matmul(later.matrix, self.matrix), cov)


def cumulate(
    dynamics: AbstractDynamics, keep: Array | float, weight: Array | float
) -> tuple[Float[Array, "m+1 m+1"], Float[Array, "m+1 shocks"]]:
    """The matrix and the shock of a period that makes the total `keep * total + weight * y`."""
    m = len(dynamics.shock)
    moved, values = dynamics.advance(jnp.eye(m, m + 1))
    matrix = jnp.concatenate([moved, weight * values + keep * np.eye(1, m + 1, m)])
    return matrix, jnp.concatenate([dynamics.shock, weight * dynamics.impact])


def later_weights(how: str) -> tuple[float, float]:
    """`keep` and `weight` for the periods after a window's first, which has 0 and 1."""
    return float(how != "last"), float(how != "first")


def _period(dynamics: AbstractDynamics, keep: Array | float, weight: Array | float) -> Transition:
    matrix, shock = cumulate(dynamics, keep, weight)
    return Transition(matrix, matmul(shock, shock.T))


def _with_noise(dynamics: AbstractDynamics, rows: Array) -> Array:
    """Add the variance of the measurement error to the last entry of each matrix."""
    if dynamics.noise is None:
        return rows
    return rows + jnp.pad(dynamics.noise[None], [(side - 1, 0) for side in rows.shape[-2:]])


def tabulate(
    dynamics: AbstractDynamics,
    how: str,
    increments: Array,
    trips: Int[Array, " 2"] | tuple[int, int],
) -> Float[Array, "rows m+1 2*m+1"]:
    """`[G W]` of an empty window, then of windows that each add `increments[j]` periods to 1.

    `trips` holds the number of increments, and the bits in the largest. Unless these are Python
    integers, there is no reverse derivative.
    """
    m, turns = len(dynamics.shock), 2 * trips[1] - 1
    first, further = _period(dynamics, 0.0, 1.0), _period(dynamics, *later_weights(how))

    def multiply(turn: Array, carry: tuple[Transition, Transition, Array]) -> tuple:
        # Turns alternate between using a power and squaring it, so one product is compiled.
        (window, power, bits), squaring = carry, turn & 1 == 1
        product = choose(squaring, power, window).then(power)
        window = choose(~squaring & (bits & 1 == 1), product, window)
        return window, choose(squaring, product, power), bits >> squaring

    def extend(j: Array, carry: tuple[Transition, Array, Array]) -> tuple[Transition, Array, Array]:
        window, length, table = carry
        window = lax.fori_loop(0, turns, multiply, (window, further, increments[j]))[0]
        length, row = length + increments[j], jnp.hstack([window.matrix[:, :-1], window.cov])
        if how == "mean":
            scale = jnp.where(np.arange(2 * m + 1) == 2 * m, 1 / length, 1.0)
            row *= outer(scale[m:], scale)
        row = _with_noise(dynamics, row)
        return window, length, lax.dynamic_update_index_in_dim(table, row, j + 1, 0)

    empty = np.eye(m + 1, 2 * m + 1) * (np.arange(2 * m + 1) < m)
    init = (first, jnp.ones(()), jnp.broadcast_to(empty, (len(increments) + 1, *empty.shape)))
    return as_one_kernel(lambda: lax.fori_loop(0, trips[0], extend, init)[2])


class Tabulated(eqx.Module):
    """An ARIMA in each lane, by the `[D Q]` of each length of window."""

    orders: Orders = eqx.field(static=True)
    table: Float[Array, "rows m+1 2*m+1 lanes"]
    cov: Float[Array, "m m lanes"]
    """The covariance of the first state."""


class Lengths(NamedTuple):
    """The windows of a series, at each step."""

    row: Float[Array, "1 lanes"]
    """This window's row in the table."""
    distinct: Float[Array, "1 lanes"]
    """The lengths that are tabulated, one at each of the first steps, and then zeros."""


def _times(a: Float[Array, "n m lanes"], b: Float[Array, "c m lanes"]) -> Array:
    """`a b'` in each lane."""
    if a.shape[1] > UNROLL:
        return jnp.einsum("ikl,jkl->ijl", a, b)
    return total(a.swapaxes(0, 1)[:, :, None] * b.swapaxes(0, 1)[:, None])


def predict_window(process: Tabulated, window: Lengths, state: LaneState) -> Prediction:
    """The first line of (8.4) on many series at once, as the search runs it for ARIMA."""
    m, lanes = process.cov.shape[1:]
    rows = process.table.at[window.row[0].astype(int), :, :, np.arange(lanes)]
    own = barrier(
        jnp.moveaxis(rows.get(mode="promise_in_bounds", wrap_negative_indices=False), 0, -1)
    )
    moves, mean = own[:, :m], _times(state.mean, own[:, :m])
    joint = barrier(_times(barrier(_times(moves, state.cov)), moves) + own[:, m:])
    cov = (joint[:m, :m] + joint[:m, :m].swapaxes(0, 1)) / 2
    return Prediction(LaneState(mean[:, :m], cov), mean[:, m], joint[m, :m], joint[m, m])


class WindowTimeline(AbstractTimeline):
    """Windows that differ only in length."""

    row: Int[Array, " n"]
    """Each window's row in the table of distinct lengths."""
    increments: Int[Array, " capacity"]
    trips: Int[Array, " 2"]
    how: str = eqx.field(static=True)

    def system(
        self, process: AbstractProcess, coefficients: Coefficients, forward_only: bool = False
    ) -> DenseSystem:
        def table(coefficients: Array, increments: Array, trips: Array) -> Array:
            return tabulate(process.dynamics(coefficients), self.how, increments, trips)

        arguments = (coefficients, self.increments, largest_in_batch(self.trips))
        if forward_only:
            return DenseSystem(self.row, table(*arguments))
        rows = by_jacobian(table, *arguments).at[self.row]
        steps = rows.get(mode="promise_in_bounds", wrap_negative_indices=False)
        return DenseSystem((steps[..., : process.size], steps[..., process.size :]))


def window_timeline(k: Int[Array, " n"], how: str, capacity: int) -> WindowTimeline:
    """List the distinct positive lengths, of which there may be up to `capacity`."""

    def add(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, length, row, increments = carry
        longer = k > length
        following = jnp.where(longer, k, k.max()).min()
        increment = following - jnp.maximum(length, 1)
        increments = jnp.where(jnp.arange(capacity) == count, increment, increments)
        return count + 1, following, row + longer, increments

    k = k.astype(jnp.int32)
    init = (jnp.int32(0), jnp.int32(0), jnp.zeros_like(k), jnp.zeros(capacity, jnp.int32))
    count, _, row, increments = lax.while_loop(lambda carry: carry[1] < k.max(), add, init)
    trips = jnp.stack([count, 32 - lax.clz(increments.max())])
    return WindowTimeline(row, increments, trips, how)


class WeightedTimeline(AbstractTimeline):
    """Windows with weights of their own, which are multiplied out period by period."""

    weights: Float[Array, "n width"]
    inside: Bool[Array, "n width"]

    def system(
        self, process: AbstractProcess, coefficients: Coefficients, forward_only: bool = False
    ) -> DenseSystem:
        dynamics, side = process.dynamics(coefficients), process.size + 1

        def add(window: Transition, at: tuple[Array, Array]) -> tuple[Transition, None]:
            return choose(at[1], window.then(_period(dynamics, 1.0, at[0])), window), None

        def multiply_out(weights: Array, inside: Array) -> Transition:
            nothing = Transition(jnp.eye(side), jnp.zeros((side, side)))
            return lax.scan(add, nothing, (weights, inside))[0]

        windows = jax.vmap(multiply_out)(self.weights, self.inside)
        return DenseSystem((windows.matrix[..., :-1], _with_noise(dynamics, windows.cov)))
