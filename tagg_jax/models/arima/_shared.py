"""An ARIMA at known parameters as a `Recurrence`, worked out by NumPy for one series or many."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._numerics.lane_polynomials import over, resized
from ..._numerics.polynomials import to_partials
from ...statespace._arima import Orders
from ...statespace._recurrence import Recurrence
from ..linear._regression import LinearForm
from ._kalman import forecast_cov, integrated, polynomials
from ._structure import ARIMAParams

SIZES = ((4, 2), (16, 14), (48, 14))
"""The states and starting values that programs are compiled for: enough for low orders, for one
season of months, and for all that `auto_arima` tries on months. Larger models keep their own."""


def _is_stationary(ar: np.ndarray) -> list[Array] | bool:
    """For each column of coefficients."""
    return [(abs(to_partials(one)) < 1).all() for one in ar.T] if len(ar) else True


@np.errstate(all="ignore")
def shared_form(
    orders: Orders, has_mean: bool, params: ARIMAParams, least: int
) -> LinearForm | None:
    """The form with a state of at least `least` entries; `None` if no shared program takes it."""
    o, batch = orders, np.shape(params.sigma)
    sizes = [(m, r) for m, r in SIZES if m >= max(o.size, least) and r >= o.starts]
    if not sizes or (has_mean and o.d + o.D > 1):
        return None
    n, (m, r), lanes, own = o.size, sizes[0], math.prod(batch), jax.device_get(params)
    flat: Any = np.concatenate([own.ar, own.ma, own.sar, own.sma], -1).reshape(lanes, o.count).T
    (left, right), ones = polynomials(o, flat), np.ones((1, lanes))

    def coefficients(left: Any, right: Any) -> np.ndarray:
        whole: Any = integrated(o, ones if left is None else left, ones)  # type: ignore[arg-type]
        parts = -resized(whole, n + 1)[:0:-1], over(right, whole, n + 1)[1:]
        return np.vstack([resized(part, m) for part in parts]).T

    cov, basis = np.zeros((lanes, m, m)), np.zeros((lanes, m, r))
    if n > o.starts:
        cov[:, o.starts : n, o.starts : n] = forecast_cov(o, left, right).T
    basis[:, :n, : o.starts], last = o.start_basis(), np.tile(np.eye(m)[n - 1], (lanes, 1))
    for ar in (flat[: o.p], flat[o.p + o.q :][: o.P]):
        cov[np.logical_not(_is_stationary(ar))] = np.nan
    lag = 1.0 if o.d or not o.D else float(o.s)
    fields: Any = (
        last,
        cov,
        basis,
        coefficients(None, ones),
        np.full(lanes, o.d + o.D),
        np.full(lanes, lag),
    )
    process = Recurrence(*fields)
    slopes = np.column_stack([np.ravel(own.mean * has_mean), own.beta.reshape(lanes, -1)])
    form = LinearForm(process, True, coefficients(left, right), slopes, np.ravel(own.sigma))  # type: ignore[arg-type]
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), form)
