"""The components of short ARIMA series with no gap, by dense algebra that many series share.

Only the differences `w` beyond the two ends are unknown. With `o` for the observed ones and `e` for
those, they have the mean `G_eo inv(G_oo) w_o` and the error `G_ee - G_eo inv(G_oo) G_oe`, where `G`
holds the autocovariances (McElroy and Monsell, theorem 1). Undoing the differences and filtering
are linear maps that do not depend on the parameters.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._limits import bucket
from ..._numerics.polynomials import autocovariance, differencing
from ..._trees import cut
from ...batch._map import map_rows
from ...data._windowed import AbstractWindowed
from ...filters._chandrasekhar import AMPLIFICATION
from ...models.arima._differenced import spacing
from ...models.linear._regression import LinearForm
from ...statespace._arima import Orders
from ._components import ComponentArrays, Extension, Filters, convolve, filtered

_LONGEST = 1000
"""Beyond this many periods, extensions included, the smoother is about as fast."""

_CELLS = 1 << 20
"""Roughly how many entries of covariance matrices are held at once."""


def _autocovariances(orders: Orders, lags: int, coefficients: Array) -> Array:
    left, right = orders.polynomials(coefficients)
    return autocovariance(-cut(left, 1, len(left)), cut(right, 1, len(right)), lags)


class _SharedPeriods(NamedTuple):
    """What the series share that are observed in the same periods of the extended grid."""

    seen: slice
    unseen: np.ndarray
    difference: Float[np.ndarray, " starts+1"]
    carry: Float[np.ndarray, "unseen seen"]
    """The extension if its differences are zero."""
    integrate: Float[np.ndarray, "unseen unseen"]
    near: np.ndarray
    """The unseen differences that can be correlated with a seen one."""
    lags: np.ndarray
    """Between each seen difference and those."""
    loading: Float[np.ndarray, "outputs near"]
    prior: Float[np.ndarray, "outputs lags"]
    """The variance that each autocovariance gives the outputs, before anything is observed."""


def _layout(
    orders: Orders, extended: int, seen: slice, filters: Filters | None, memory: int
) -> _SharedPeriods:
    from scipy.fft import next_fast_len

    difference, r = differencing(orders.d, orders.D, orders.s), orders.starts
    unseen = np.r_[: seen.start, seen.stop : extended]
    rows, own = (
        np.where(unseen < seen.start, unseen, unseen - r),
        np.arange(seen.start, seen.stop - r),
    )
    matrix = np.zeros((len(rows), extended))
    matrix[np.arange(len(rows))[:, None], rows[:, None] + np.arange(r + 1)] = difference[::-1]
    integrate = np.linalg.inv(matrix[:, unseen]).round()
    lags = np.abs(own[:, None] - rows)
    near, loading, prior = np.flatnonzero(lags.min(0) < memory), np.zeros(0), np.zeros(0)
    if filters is not None:
        spread = np.zeros((extended, len(rows)))
        spread[unseen] = integrate
        loading = np.asarray(convolve(filters, spread)).reshape(-1, len(rows))
        # Differences that lie further apart than `memory` are uncorrelated however far that is.
        at, lags_wanted = (
            np.minimum(np.diff(rows, prepend=rows[0]), memory).cumsum(),
            min(memory, extended),
        )
        placed = np.zeros((len(loading), at[-1] + 1))
        placed[:, at], size = (
            loading,
            next_fast_len(max(at[-1] + 1, lags_wanted) + lags_wanted, True),
        )
        prior = np.fft.irfft(np.abs(np.fft.rfft(placed, size)) ** 2, size)[:, :lags_wanted]
        prior[:, 1:] *= 2
        loading = loading[:, near]
    carry = -integrate @ matrix[:, seen]
    return _SharedPeriods(
        seen, unseen, difference, carry, integrate, near, lags[:, near], loading, prior
    )


def _extend(
    at: _SharedPeriods, cov: np.ndarray, mean: np.ndarray, values: np.ndarray, outliers: np.ndarray
) -> tuple[Extension, np.ndarray, np.ndarray]:
    """The extension, the standardised innovations, and the whitened `G_oe`."""
    from scipy.linalg import solve_triangular

    columns, count = np.concatenate([values[..., None], outliers], -1), outliers.shape[-1]
    n, r = len(at.lags), len(at.difference) - 1
    steps = (c * columns[:, r - lag : n + r - lag] for lag, c in enumerate(at.difference) if c)
    targets = np.concatenate([sum(steps), cov[:, at.lags]], -1)
    targets[..., 0] -= mean[:, None]
    mirrored = np.hstack([cov[:, n - 1 : 0 : -1], cov[:, :n]])
    lower = np.linalg.cholesky(np.lib.stride_tricks.sliding_window_view(mirrored, n, 1)[:, ::-1])
    if np.any(lower[:, 0, 0] ** 2 > AMPLIFICATION * lower[:, -1, -1] ** 2):
        # Near a unit root the factor has lost too many digits, and the smoother takes over.
        raise np.linalg.LinAlgError
    pairs = zip(lower, targets, strict=True)
    white = np.array([solve_triangular(*pair, lower=True, check_finite=False) for pair in pairs])
    white, cross = white[..., : count + 1], white[..., count + 1 :]

    beyond = at.carry @ columns + at.integrate[:, at.near] @ (cross.mT @ white)
    beyond[..., 0] += mean[:, None] * at.integrate.sum(1)
    whole = np.concatenate([beyond[:, : at.seen.start], columns, beyond[:, at.seen.start :]], 1)
    design = white[..., 1:]
    padding = np.eye(count) * np.all(design == 0, 1, keepdims=True)
    root = np.linalg.inv(np.linalg.cholesky(design.mT @ design + padding)).mT
    size = root @ (root.mT @ (design.mT @ white[..., :1]))
    centre, residuals = (a[..., 0] - (a[..., 1:] @ size)[..., 0] for a in (whole, white))
    return Extension(centre, size[..., 0], -whole[..., 1:] @ root, root), residuals, cross


def complete_components(
    errors: bool,
    form: LinearForm,
    data: AbstractWindowed,
    filters: Filters,
    outliers: Float[np.ndarray, "series periods count"],
    shares: Float[np.ndarray, "series filters count"],
) -> ComponentArrays | None:
    """`components` of a batch, or `None` unless all its fitted series suit this method."""
    (series, periods, _), margin, orders = outliers.shape, filters.shape[1] // 2, form.process
    extended, fitted = periods + 2 * margin, np.isfinite(form.sigma)
    if not isinstance(orders, Orders) or extended > _LONGEST:
        return None
    if (windows := data.windows(np)).weights is not None:
        return None
    seen: Any = spacing(windows, data.response(np))
    if np.any(((seen.k != 1) | (seen.nobs <= orders.starts))[fitted]):
        return None
    assert isinstance(orders, Orders)
    memory = bucket(extended) if orders.p + orders.P else orders.q + orders.Q * orders.s + 1
    cov = np.ones((series, 1))
    if orders.count:
        cov = map_rows(_autocovariances, form.coefficients, shared=(orders, memory))
    cov = np.pad(cov * np.asarray(form.sigma)[:, None] ** 2, ((0, 0), (0, extended)))
    mean, beta = np.hsplit(np.asarray(form.slopes), [int(form.has_mean)])
    counts, shape = outliers.any(1).sum(1), (series, len(filters), periods)
    centres, variances = np.full((2, *shape), np.nan)
    innovations = np.full((series, periods, 1), np.nan)

    spans = seen.windows.low[:, :1] + np.outer(seen.nobs, [0, 1])
    for first, stop in np.unique(spans[fitted], axis=0).tolist():
        window = slice(margin + first, margin + stop)
        at = _layout(orders, extended, window, filters if errors else None, memory)
        alike = np.flatnonzero(fitted & (spans == (first, stop)).all(1))
        alike = alike[np.argsort(counts[alike], kind="stable")]
        for rows in np.array_split(alike, -(-len(alike) // max(_CELLS // extended**2, 1))):
            values, count = seen.values[rows, : stop - first], counts[rows].max()
            if data.exog is not None:
                values = values - (data.exog[rows, first:stop] @ beta[rows, :, None])[..., 0]
            own, share = (array[rows, :, :count] for array in (outliers, shares))
            try:
                found, residuals, cross = _extend(
                    at, cov[rows], mean[rows].sum(1), values, own[:, first:stop]
                )
            except np.linalg.LinAlgError:
                return None
            centre, factor = filtered(found, filters, own, share)
            centres[rows], variances[rows] = centre, 0.0
            innovations[rows, first + orders.starts : stop, 0] = residuals
            if errors:
                learned = ((at.loading @ (cross.mT @ cross)) * at.loading).sum(-1)
                left = cov[rows, : at.prior.shape[1]] @ at.prior.T - learned
                variances[rows] = left.reshape(centre.shape) + (factor**2).sum(-1)
    return ComponentArrays(centres, variances, np.zeros((*shape, 0)), np.ones(shape), innovations)
