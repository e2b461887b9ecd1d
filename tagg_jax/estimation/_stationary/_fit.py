"""From a chunk of series to the estimates of those that the stationary path can take."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from ..._trees import take
from ...models._objective import Review
from ...models.arima._differenced import Differenced
from ...models.arima._regular import Observed, Standardised, observed, standardise
from .._covariance import Curvature, Errors, errors, no_errors
from .._pool import Outcome
from .._records import Estimate, Rows, conclude, defect_before_search
from .._search import Found
from .._settings import Settings
from ._information import derivatives
from ._programs import Design
from ._rounds import search, starting_points
from ._tables import DeviceBatch

AMPLIFICATION = 1e5
"""Where the first prediction variance exceeds the last by more, rounding errors could reach 1e-8
in the log-likelihood, and the general filter takes over."""

_CANCELLED = 1e8
"""The same where an MA root cancels so much of an AR(1)'s variance, but not its rounding. With more
AR terms the general filter starts from the same recursion, and would be no better."""


def fit_regular(
    model: Any, form: Differenced, settings: Settings, key: Any, max_steps: Any, rows: Rows
) -> tuple[Estimate, Bool[np.ndarray, " series"]]:
    """The estimates of a chunk, and which of them stand. The others need the general filter."""
    rows = jax.tree.map(np.asarray, rows)
    seen = observed(rows.data)
    assert seen is not None
    suited = rows.live & (seen.k == form.k) & (seen.summed == form.summed)
    seen, exog = seen._replace(count=seen.count * suited), getattr(rows.data, "exog", None)
    found, precise = _fit_form(form, model.mean, settings, key, max_steps, seen, exog, *rows[1:3])
    return found, suited & precise


@np.errstate(all="ignore")
def _fit_form(
    form: Differenced,
    has_mean: bool,
    settings: Settings,
    key: np.ndarray,
    max_steps: Any,
    seen: Observed,
    exog: Any,
    fixed: Any,
    init: Any,
) -> tuple[Estimate, Bool[np.ndarray, " series"]]:
    """Fit series that share a form, and say which estimates are precise enough to keep."""
    count, mask = form.orders.count, np.array(settings.mask, bool)
    slopes = np.arange(count + (not has_mean), len(mask) - 1)
    free = np.flatnonzero(~mask[slopes])
    every = standardise(form, has_mean, seen, exog, fixed[:, slopes], free)
    estimated = np.r_[np.flatnonzero(~mask[:count]), slopes[free], [len(mask) - 1] * (not mask[-1])]
    alive = np.ones(len(fixed), bool)
    defect = defect_before_search(alive, every.defect, every.nobs, len(estimated))
    result = _unfitted(len(mask), defect, every.nobs)
    if not len(index := np.flatnonzero(defect == 0)):
        return result, alive

    series, fixed = take(every, index), fixed[index]
    open_coefficients = tuple((~mask[:count]).tolist())
    design = Design(form, open_coefficients, not mask[-1], settings.lanes, settings.optimizer)
    batch = DeviceBatch.of(design, series.columns, series.nobs)
    init = None if init is None else init[index, :count]
    starts = starting_points(
        batch, series.columns[:, 0], fixed[:, :count], init, settings.starts, key
    )
    found, at_bound = search(batch, settings, *starts, fixed[:, -1] / series.scale, max_steps)

    best: Any = found.outcome
    coefficients, standard, sigma, amplification = np.split(best.params, [count, -2, -1], 1)
    values = fixed.copy()
    values[:, :count], values[:, -1] = coefficients, sigma[:, 0] * series.scale
    values[:, slopes[free]] = series.centre + np.einsum("sij,sj->si", series.basis, standard)
    if settings.cov is None:
        precision = no_errors(len(mask), best.curvature, at_bound)
    else:
        weights = np.hstack([np.ones_like(sigma), -standard]) / sigma
        moves = _moves(series, sigma[:, 0], design.free, slopes[free], len(mask))
        precision = _errors(batch, settings.cov, coefficients, weights, moves, at_bound)
    values, loglik = np.where(mask, fixed, values), series.offset - best.value
    fitted = conclude(found, values, loglik, precision, at_bound.any(1), defect[index], series.nobs)
    for whole, part in zip(result, fitted, strict=True):
        whole[index] = part  # type: ignore[index]
    alive[index] = amplification[:, 0] < AMPLIFICATION
    if (form.orders.p, form.orders.P) == (1, 0):
        alive[index] &= amplification[:, 0] * (1 - coefficients[:, 0] ** 2) * _CANCELLED > 1
    return result, alive


def _unfitted(entries: int, defect: np.ndarray, nobs: np.ndarray) -> Estimate:
    """The estimates of series that were not searched."""
    n = len(defect)
    blank: Any = [np.full(n, np.inf), *np.zeros((5, n))]
    no: Any = np.zeros(n, bool)
    found = Found(Outcome(*blank), no, Review(no, no, no.astype(int)))
    values: Any = np.zeros((n, entries))
    precision = Errors(values[:, None] * values[..., None], values, no, no)
    return jax.tree.map(np.array, conclude(found, values, blank[0], precision, no, defect, nobs))


def _moves(
    series: Standardised,
    sigma: np.ndarray,
    free: tuple[bool, ...],
    slopes: np.ndarray,
    entries: int,
) -> np.ndarray:
    """How the natural parameters move along each direction of `derivatives`."""
    d = sum(free)
    moves = np.zeros((len(sigma), d + len(slopes) + 1, entries))
    moves[:, np.arange(d), np.flatnonzero(free)] = 1.0
    moves[:, d:-1, slopes] = series.basis.swapaxes(1, 2) * sigma[:, None, None]
    moves[:, -1, -1] = sigma * series.scale
    return moves


def _errors(
    batch: DeviceBatch, kind: str, coefficients: Any, weights: Any, moves: Any, at_bound: Any
) -> Errors:
    """The covariance at the estimates."""
    design = batch.design
    gradient, information = derivatives(batch, coefficients, weights)
    size = gradient.shape[1] - (not design.free_sigma)
    scatter = None if kind == "hessian" else batch.scatter(coefficients, weights)[:, :size, :size]
    # A factor with some fixed coefficients cannot be continued across its bound.
    factors = design.process.orders.split(np.array(design.free, bool))  # type: ignore[arg-type]
    binding = np.concatenate([np.full(part.sum(), not part.all()) for part in factors])
    held = np.zeros((len(gradient), size), bool)
    held[:, : len(binding)] = at_bound & binding
    at: Any = gradient[:, :size], information[:, :size, :size], scatter, moves[:, :size], held
    return errors(kind, Curvature(*at))
