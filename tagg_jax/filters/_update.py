"""The Kalman update over lanes, which the filters by period and by window share."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linalg import fold
from .._trees import join
from ..statespace._arima import Orders
from ._lanes import Arrays, Innovation, Recursion, StepInputs

barrier = jax.lax.optimization_barrier
"""XLA would compute a vector again for every entry of the matrix that it goes into."""


class Fields(NamedTuple):
    """What the windows make of a step."""

    window: Arrays
    """What the prediction needs."""
    counted: Float[Array, "1 lanes"]
    pivot: Float[Array, "starts+slots lanes"] | None
    """A pivot's gain on the first `starts` forecasts and on the totals; zero at other steps."""


class LaneState(NamedTuple):
    """The forecasts above the totals: a mean for each column of data, and their covariance."""

    mean: Float[Array, "columns size lanes"]
    cov: Float[Array, "size size lanes"]


class Prediction(NamedTuple):
    """The next state, and the value that may be observed with it."""

    state: LaneState
    values: Float[Array, "columns lanes"]
    cross: Float[Array, "size lanes"]
    variance: Float[Array, " lanes"]


class LaneProcess(Protocol):
    """An ARIMA in each lane."""

    @property
    def orders(self) -> Orders: ...
    @property
    def cov(self) -> Float[Array, "size size lanes"]:
        """The covariance of the first state."""
        ...


Predict = Callable[[Any, Any, LaneState], Prediction]
"""From a `LaneProcess`, a step's `window` and the state."""


@jax.custom_jvp
def _conditioned(cov: Array, gain: Array, half: Array, variance: Array, cross: Array) -> Array:
    """`P - K M' - M K' + F K K'`, as `P - K U' - U K'` with `half = U = M - F K / 2`."""
    return cov - (gain[:, None] * half + half[:, None] * gain)


@_conditioned.defjvp
def _conditioned_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # The gain either minimises the result or is constant, so its own change drops out.
    gain, (cov, _, _, variance, cross) = primals[1], tangents
    half = barrier(cross - gain * (variance / 2))
    return _conditioned(*primals), cov - (gain[:, None] * half + half[:, None] * gain)


def update(
    ahead: Prediction, values: Array, counted: Array, pivot: Array | None
) -> tuple[LaneState, Innovation]:
    """Condition on `values` where they are `counted` or have a `pivot` gain.

    With the innovation `v`, its variance `F` and its covariance `M` with the state, the gain is
    `K = M / F` and the mean moves by `K v`. A pivot is a value that is used up in finding a diffuse
    starting value. Its gain is that of the exact diffuse filter, and it adds nothing to the
    likelihood.
    """
    (mean, cov), errors = ahead.state, values - ahead.values
    variance = jnp.where(counted > 0, ahead.variance, 1.0)
    gain = ahead.cross * (counted * (1 / variance))
    gain = barrier(gain if pivot is None else gain + pivot)
    half = barrier(ahead.cross - gain * (ahead.variance / 2))
    cov = _conditioned(cov, gain, half, ahead.variance, ahead.cross)
    return LaneState(mean + gain * errors[:, None], cov), Innovation(errors, variance)


def _whole_gain(orders: Orders, pivot: Float[Array, "starts+slots lanes"]) -> Array:
    """A pivot moves the forecasts by a series that differencing turns into zero."""
    r, basis = orders.starts, orders.start_basis()
    if r == orders.size:
        return pivot
    later = jnp.asarray(np.linalg.solve(basis[:r].T, basis[r:].T).round())
    return join([pivot[:r], fold(jnp.add, later[..., None] * pivot[:r, None]), pivot[r:]])


def kalman_recursion(predict: Predict) -> Recursion:
    """The filter that takes turns of `predict` and `update`."""

    def start(process: LaneProcess, columns: int) -> tuple[LaneProcess, LaneState]:
        return process, LaneState(jnp.zeros((columns, *process.cov.shape[1:])), process.cov)

    def step(
        process: LaneProcess, state: LaneState, at: StepInputs, _: Array
    ) -> tuple[LaneState, Innovation, Array]:
        window, (counted,), pivot = at.fields
        pivot = None if pivot is None else _whole_gain(process.orders, pivot)
        return *update(predict(process, window, state), at.values, counted, pivot), counted

    return Recursion(start, step)
