"""The Gaussian likelihood of any windows of a fine series, overlapping or not.

Equation numbers are those of McElroy and Monsell. The observations are `X = J Y`, for a fine
series `Y` whose differences `W` are stationary. By their Theorem 1, the first observations that
determine the starting values give contrasts that are free of them,

    D X = B W                                                             (4)
    -2 loglik = (D X)' inv(B S B') (D X) + log det(B S B') + constant     (5)

where `S` is the covariance of `W`. With no diffuse state this is their (1). Here (5) is factored
into one-step predictions, in time linear in length. The state gets a running total for each window
that is open (the cumulator of Harvey, 1989), and each period takes

    state = transition state + shock e,    total = keep total + weight y,

where `keep` is 0 as a window opens. Then comes a Kalman update for every window that ends in it.
With the innovation `v`, its variance `F` and its covariance `M` with the state,

    mean = mean + K v,    P = P - K M' - M K' + F K K'.

The gain `K` is `M / F`, but for a pivot: a value that moves with starting values which are still
open. That fixes one of them, has a gain that no parameter changes, and has no term in (5).

`predict_period` is the step as the search runs it for ARIMA, on many series at once and in O(m^2)
operations, and `_update.py` has that update. For any other process, and for the smoother,
`statespace/_period_steps.py` gives the same steps as matrices.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._limits import MAX_OVERLAP, check_size
from .._numerics.linalg import add_up, total
from .._trees import join, take
from .._typing import Numbers
from ..statespace._arima import Orders
from ..statespace._linear_gaussian import LinearGaussian, process_of
from ..statespace._period_steps import period_timeline
from ..statespace._timeline import Grid, checked_grid
from ._update import LaneState, Prediction, barrier
from ._windowed import KalmanFiltered, as_values, filter_windows, sorted_windows, without_repeats


def mixed_frequency_filter(
    system: LinearGaussian,
    x: Numbers,
    start: Numbers,
    stop: Numbers,
    *,
    how: str | Sequence[str],
    variable: Numbers | None = None,
) -> KalmanFiltered:
    """Filter `x[i]`, the sum, mean, first or last value of the periods `[start[i], stop[i])`.

    Values are conditioned in the order of their windows' ends, the shortest first. With diffuse
    states, the likelihood is conditional on the earliest values that determine them.

    Args:
        system: The process on the fine clock.
        x: The values, NaN where missing. Without `noise`, none may follow from the others.
        start, stop: The windows, in any order. They cannot be traced.
        how: `"sum"`, `"mean"`, `"first"` or `"last"`; or one of them for each value.
        variable: For a vector process, the row of `loading` that each value reads.
    """
    process, values, variables = process_of(system), as_values("x", x, (1,)), system.mean.size
    if variable is None and variables > 1:
        raise ValueError(f"the system has {variables} variables: say which is read, in variable=")
    windows, order = sorted_windows(len(values), start, stop, how, variable, variables)
    ties = int(np.unique_counts(windows.stop).counts.max())
    grid = Grid(int(windows.stop.max()), int(windows.slot.max()) + 1, ties)
    check_size("the number of windows that cover one period", grid.slots, MAX_OVERLAP)
    values = without_repeats(system, values[order], windows, order)
    grid = checked_grid(process.size, grid)
    found = filter_windows(period_timeline, process, system, values, windows, grid)
    return KalmanFiltered(found.loglik, *take(found[1:], np.argsort(order)))


class Forecasts(eqx.Module):
    """An ARIMA in each lane, whose state is the forecasts of `statespace/_arima.py`."""

    orders: Orders = eqx.field(static=True)
    ar: Float[Array, "lags lanes"] | None
    """The whole autoregression at `orders.lags()`; `None` if it is the differencing alone."""
    psi: Float[Array, "m lanes"]
    cov: Float[Array, "size size lanes"]
    """The covariance of the first state, with a row of zeros for each running total."""


class Totals(NamedTuple):
    """What a step does with the running totals. It observes `read @ totals`."""

    keep: Float[Array, "slots lanes"]
    weight: Float[Array, "slots lanes"]
    read: Float[Array, "slots lanes"] | None
    """`None` if there is only one to read."""
    waits: Float[Array, "1 lanes"] | None
    """One at a step that does not move the clock, since windows end together."""


def _new_rows(process: Forecasts, totals: Totals | None, rows: Array, axis: int) -> Array:
    """The last forecast and the totals that follow from the states along `axis`, with no shock."""
    orders, m = process.orders, len(process.psi)
    lags, spread = orders.lags(), (1,) * (rows.ndim - axis - 2) + (-1,)

    def row(first: int, count: int = 1) -> Array:
        return jax.lax.slice_in_dim(rows, first, first + count, axis=axis)

    ar = -orders.differencing()[list(lags)] if process.ar is None else jnp.unstack(process.ar)
    terms = [row(m - lag) * weight for lag, weight in zip(lags, ar, strict=True)]
    last = add_up(terms) if terms else jnp.zeros_like(row(0))
    if totals is None:
        return last
    keep, weight = (a.reshape(len(a), *spread) for a in totals[:2])
    return jnp.concatenate([last, keep * row(m, len(keep)) + weight * row(0)], axis)


def _push(process: Forecasts, totals: Totals | None, states: Array) -> Array:
    """The transition of each row of `states`. All but the last forecast only move up."""
    return join([states[:, 1 : len(process.psi)], _new_rows(process, totals, states, 1)], 1)


def predict_period(process: Forecasts, totals: Totals | None, state: LaneState) -> Prediction:
    """Move on by a period. With no `totals`, the value is that of the period."""
    (mean, cov), m = state, len(process.psi)
    shock = process.psi if totals is None else jnp.concatenate([process.psi, totals.weight])
    moved = bottom = barrier(_push(process, totals, _new_rows(process, totals, cov, 0)))
    if m > 1:
        top = jnp.concatenate([cov[1:m, 1:m], bottom[:, : m - 1].swapaxes(0, 1)], 1)
        moved = jnp.concatenate([top, bottom])
    ahead = LaneState(_push(process, totals, mean), moved + shock[:, None] * shock)
    if totals is None:
        return Prediction(
            ahead, mean[:, 0], _push(process, None, cov[:1])[0] + shock, cov[0, 0] + 1
        )
    rows = bottom[1:] + totals.weight[:, None] * shock
    if totals.waits is not None:
        waits = totals.waits > 0
        rows = jnp.where(waits, cov[m:], rows)
        ahead = jax.tree.map(lambda old, new: jnp.where(waits, old, new), state, ahead)
    if totals.read is None:
        return Prediction(ahead, ahead.mean[:, m], rows[0], rows[0, m])
    cross = total(totals.read[:, None] * rows)
    values = total((totals.read * ahead.mean[:, m:]).swapaxes(0, 1))
    return Prediction(ahead, values, cross, total(totals.read * cross[m:]))
