"""Seasonal adjustment of the fine series, with errors (McElroy and Monsell, section 3)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import Either
from ..._limits import bucket
from ..._numerics.covariance import Widened
from ..._trees import array_module, flatten, is_tracing, replace, unchecked, unflatten
from ..._typing import Executor, PathLike
from ..._warnings import FitWarning, warn
from ...batch._batch import Ragged
from ...batch._map import map_rows
from ...batch._names import BySeries
from ...batch._scheduler import scheduled
from ...data._base import pad_rows
from ...data._dates import date_note, span_of
from ...data._windowed import AbstractWindowed
from ...estimation._delta import check_covariance
from ...estimation._fit import Fit
from ...models._objective import Params
from ...models._projection import Projection, mean_and_se
from ...models.linear._base import AbstractLinearModel, beta_of
from ...models.linear._regression import LinearForm
from ...statespace._timeline import Grid, checked_grid
from .._batches import FitGroup, fit_groups, single_threaded_blas, unstack
from .._common import run
from ..outliers._result import OutlierList, Outliers
from ..outliers._stepwise import robust_scale
from ._complete import complete_components
from ._components import ComponentArrays, ComponentError, Filters, components
from ._options import (
    OutlierOption,
    check_linear,
    filter_bank,
    is_off,
    outliers_for,
    periods_of,
    refitted,
    regressor_components,
    shares,
)
from ._result import PARTS, SeasonalAdjustment

_FALSE_ALARM = 0.001
"""The chance that a series of normal residuals is said to hold a large one."""


class AdjustmentInputs(NamedTuple):
    """The later arguments of `components`, for one series or along a leading axis for many."""

    form: LinearForm
    data: AbstractWindowed
    filters: Filters
    outliers: Float[np.ndarray, "*batch periods count"]
    shares: Float[np.ndarray, "*batch filters count"]


def _form(model: AbstractLinearModel, params: Params, data: AbstractWindowed) -> LinearForm:
    form = model._form(params, data)
    return replace(form, sigma=array_module(form).asarray(form.sigma, float))


def _grid(inputs: AdjustmentInputs) -> Grid:
    periods = inputs.outliers.shape[-2] + inputs.filters.shape[-1] - 1
    return checked_grid(inputs.form.process.size, Grid(periods, *inputs.data.overlap))


def adjustment_inputs(
    part: FitGroup, filters: Filters, found: OutlierList | None = None
) -> AdjustmentInputs:
    """The inputs of a group, with the outliers that were `found` in the whole batch."""
    fits, series = part.fits, len(part.positions)
    own = {i: found[at] for i, at in enumerate(part.positions) if found and found[at]}
    own = {i: one for i, one in own.items() if np.isfinite(one.effect).all()}
    room = max(bucket(max(map(len, own.values()))), 4) if own else 0
    outliers, lasting = np.zeros((series, part.periods, room)), np.zeros((series, room), bool)
    for i, one in own.items():
        outliers[i, : len(one.regressors), : len(one)] = one.regressors
        lasting[i, : len(one)] = [kind == "level-shift" for kind in one.kind]
    form = map_rows(_form, fits.params, fits.data, shared=(fits.model,))
    assigned = shares(np.where(lasting, "trend", "irregular")).astype(float)
    return AdjustmentInputs(
        form, fits.data, np.broadcast_to(filters, (series, *filters.shape)), outliers, assigned
    )


def batch_components(inputs: AdjustmentInputs, *, errors: bool = True) -> ComponentArrays:
    """The components of a batch."""
    with single_threaded_blas():
        found = complete_components(errors, *inputs._replace(filters=inputs.filters[0]))
    return found or map_rows(components, *inputs, shared=(_grid(inputs), errors))


def _slopes(
    model: AbstractLinearModel,
    grid: Grid,
    assigned: tuple[str, ...],
    params: Params,
    inputs: Any,
) -> Float[Array, "filters periods entries"]:
    """How the components of one series move with the parameters."""

    def centre(flat: Array) -> Either:
        at, data = unflatten(params, flat), inputs.data
        found = components(grid, False, *inputs._replace(form=model._form(at, data))).centre
        if data.exog is None:
            return found
        exog = pad_rows(data.exog[: found.shape[1]], found.shape[1], 0)
        return found + shares(np.array(assigned)) * beta_of(at) @ exog.T

    return jax.jacfwd(centre)(flatten(params))


def _assemble(
    inputs: AdjustmentInputs,
    found: ComponentArrays,
    data: AbstractWindowed,
    beta: Either,
    effects: Mapping[Any, str],
    outliers: Outliers | OutlierList | None,
    delta: tuple[Either, Either] | None,
) -> SeasonalAdjustment:
    """The result for `data`, which may be shorter than the inputs, or a batch.

    `delta` is `None`, or the `_slopes` and the covariance of the estimates.
    """
    n, grid, parts = data.span() or inputs.outliers.shape[-2], _grid(inputs), {}
    centre, variance, reach = (a[..., :n] for a in (found.centre, found.variance, found.reach))
    if (assigned := regressor_components(data, effects)) and data.exog is not None:
        weights = shares(assigned) * beta[..., None, :]
        centre = centre + weights @ data.exog[..., :n, :].mT
    loose = found.loose[..., :n, :]
    (slopes, cov), added = delta or (None, None), 0.0
    if slopes is not None and cov is not None:
        slopes = slopes[..., :n, :]
        added = (slopes @ cov[..., None, :, :] * slopes).sum(-1)
    mean, se = mean_and_se(centre, variance + added, loose, reach)
    labels = span_of(data.dates, 0, n), 0, None, data.in_logs, None, None, None
    for i, name in enumerate(PARTS):
        own = inputs.filters[..., i, :], inputs.outliers, inputs.shares[..., i, :]
        error = unchecked(ComponentError, grid, *inputs[:2], *own, variance[..., i, :])
        if slopes is not None:
            error = unchecked(Widened, error, slopes[..., i, :, :], cov)
        values = (a[..., i, :] for a in (mean, se, centre))
        parts[name] = unchecked(
            Projection, *values, error, loose[..., i, :, :], reach[..., i, :], *labels
        )
    result = unchecked(SeasonalAdjustment, *parts.values(), outliers)
    return result._added_up(data, inputs.filters) if data.in_logs else result


def _largest_residuals(
    residuals: Float[np.ndarray, "series periods ties"],
) -> tuple[np.ndarray, np.ndarray]:
    """The period of each series' largest residual, and its size if that is beyond chance, or 0."""
    from scipy.special import stdtrit

    flat = residuals.reshape(len(residuals), -1)
    counted, size = np.isfinite(flat), np.nan_to_num(np.abs(flat), posinf=0.0)
    with np.errstate(all="ignore"):
        # The scale leaves out residuals beyond four robust deviations, which would inflate it.
        usual = counted & (size <= 4 * robust_scale(flat, counted)[:, None])
        scale = np.sqrt((size**2 * usual).sum(1) / np.maximum(usual.sum(1), 1))
        ratio, n = size.max(1) / np.maximum(scale, 1e-3 * size.max(1)), counted.sum(1)
        large = ratio > -stdtrit(n - 1, _FALSE_ALARM / (2 * n))
    return size.argmax(1) // residuals.shape[-1], np.where(
        large & (usual.sum(1) > n / 2), ratio, 0.0
    )


def _warn_of_large_residuals(fit: Fit, period: np.ndarray, size: np.ndarray) -> None:
    if not size.any():
        return
    i, where = int(size.argmax()), ""
    dates = (fit.data.select(i) if fit._batched else fit.data).dates
    if len(size) > 1:
        name = fit.names[i] if fit.names else i
        where = f" of {np.count_nonzero(size)} of {len(size)} series, most of all {name!r}"
    warn(
        f"large residuals bend the seasonal factors{where}: that of period {period[i]}"
        f"{date_note(dates, int(period[i]))} is {size[i]:.1f} standard deviations. "
        "Give outliers=True to keep outliers out of the filter",
        FitWarning,
    )


def _traced(
    fit: Fit, filters: Filters, effects: Mapping, periods: int | None, uncertain: bool
) -> SeasonalAdjustment:
    if not (periods := periods or fit.data.span()):
        raise ValueError("the window lengths set the size of the result, so they cannot be traced")
    data = fit.data.unlabelled()
    assert isinstance(fit.model, AbstractLinearModel)
    none = np.zeros((periods, 0)), np.zeros((len(filters), 0))
    inputs = AdjustmentInputs(_form(fit.model, fit.params, data), data, filters, *none)
    found = run(components, False, _grid(inputs), True, *inputs)
    delta = None
    if uncertain:
        assigned = tuple(map(str, regressor_components(fit.data, effects)))
        delta = run(_slopes, False, fit.model, _grid(inputs), assigned, fit.params, inputs), fit.cov
    return _assemble(inputs, found, fit.data, beta_of(fit.params), effects, None, delta)


@scheduled
def seasonal_adjust(
    fit: Fit,
    *,
    seasonal_ma: str | Sequence[str] = ("3x3", "3x5"),
    henderson: int | None = None,
    period: int | None = None,
    effects: Mapping[Any, str] | None = None,
    outliers: OutlierOption = False,
    uncertain_params: bool = False,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> SeasonalAdjustment | BySeries:
    """Apply the X-11 filter to the fine series, completed and extended by projection.

    The errors are those against the symmetric filter applied to a complete, endless series. A
    batch of fits gives components with a leading axis, or a list if their shapes differ.

    Args:
        fit: A fit of `ARIMA` or `StateSpace`, or a batch of them.
        seasonal_ma: As in `x11_weights`.
        henderson: As in `x11_weights`.
        period: Periods in a year; by default the model's seasonal period.
        effects: The component (`"seasonal"`, `"trend"` or `"irregular"`) that receives each
            regressor's effect, by column name or number. Effects are taken out before filtering.
            By default calendar regressors go to the seasonal, level shifts to the trend and all
            others to the irregular.
        outliers: `True` to search for additive outliers, level shifts and temporary changes; or
            their dates, as the `at` of `outliers`; or what that function returned for `fit`. They
            are estimated with the model and kept out of the filter. Level shifts then join the
            trend and the others the irregular, with their errors. Without a search, a residual
            that is large enough to bend the seasonal factors raises a `FitWarning`.
        uncertain_params: Add the error of the estimates, by the delta method.
        executor, checkpoint, progress: As in `fit_many`.

    Returns:
        A `SeasonalAdjustment`.
    """
    check_linear(fit, "seasonal_adjust")
    years, effects, ragged = periods_of(fit, period), effects or {}, isinstance(fit.data, Ragged)
    banks = {year: filter_bank(year, seasonal_ma, henderson) for year in dict.fromkeys(years)}
    if (traced := is_tracing(fit)) and not is_off(outliers):
        raise TypeError("under jit, grad or vmap, give outliers as regressors in exog")
    found, uncertain = outliers_for(fit, outliers), bool(uncertain_params)
    if uncertain:
        check_covariance(fit)
    if traced:
        longest = None if ragged else fit.data.span()
        return fit.each(
            lambda one: _traced(one, banks[periods_of(one, period)[0]], effects, longest, uncertain)
        )

    results: dict[int, SeasonalAdjustment] = {}
    worst, size = np.zeros(np.size(fit.loglik), int), np.zeros(np.size(fit.loglik))
    for part in fit_groups(refitted(fit, found), failed=True, keys=years):
        inputs = adjustment_inputs(part, banks[years[part.positions[0] % len(years)]], found)
        solved = batch_components(inputs)
        beta = np.reshape(beta_of(part.fits.params), (len(part.positions), -1))
        worst[part.positions], size[part.positions] = _largest_residuals(
            np.asarray(solved.residuals)
        )
        delta = None
        if uncertain:
            assigned = tuple(
                map(str, regressor_components(part.series[0] if ragged else fit.data, effects))
            )
            shared = fit.model, _grid(inputs), assigned
            delta = map_rows(_slopes, part.fits.params, inputs, shared=shared), part.fits.cov
        if fit._batched and not ragged:
            results[0] = _assemble(inputs, solved, fit.data, beta, effects, found, delta)
            continue
        rows = zip(part.positions, part.series, unstack((inputs, solved, beta, delta)), strict=True)
        for at, data, (one, own, slopes, spread) in rows:
            results[at] = _assemble(one, own, data, slopes, effects, found and found[at], spread)
    if found is None or any(one is not None and one.threshold is None for one in found):
        _warn_of_large_residuals(fit, worst, size)
    if ragged:
        return BySeries.of((results[i] for i in range(len(years))), fit.names)
    return fit._named(results[0])
