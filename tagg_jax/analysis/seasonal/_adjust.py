"""Seasonal adjustment of the fine series, with errors (McElroy and Monsell, section 3)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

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
from ...estimation._delta import check_covariance
from ...estimation._fit import Fit
from ...models._projection import Projection, mean_and_se
from ...models.linear._base import beta_of
from ...models.linear._regression import LinearForm
from ...statespace._timeline import Grid, checked_grid
from .._batches import Part, parts_of, single_threaded_blas, unstack
from .._common import run
from ..outliers._result import OutlierList
from ..outliers._stepwise import robust_scale
from ._complete import complete_components
from ._components import ComponentError, Components, Filters, components
from ._options import (
    check_linear,
    filter_bank,
    outliers_for,
    periods_of,
    refitted,
    regressor_homes,
    shares,
)
from ._result import PARTS, SeasonalAdjustment

_FALSE_ALARM = 0.001
"""The chance that a series of normal residuals is said to hold a large one."""


class Problem(NamedTuple):
    """The later arguments of `components`, for one series or along a leading axis for many."""

    form: LinearForm
    data: Any
    filters: Filters
    outliers: Float[np.ndarray, "*batch periods count"]
    shares: Float[np.ndarray, "*batch filters count"]


def _form(model: Any, params: Any, data: Any) -> LinearForm:
    form = model._form(params, data)
    return replace(form, sigma=array_module(form).asarray(form.sigma, float))


def _grid(problem: Problem) -> Grid:
    periods = problem.outliers.shape[-2] + problem.filters.shape[-1] - 1
    return checked_grid(problem.form.process.size, Grid(periods, *problem.data.overlap))


def pose(part: Part, filters: Filters, found: OutlierList | None = None) -> Problem:
    """The problems of a part, with the outliers that were `found` in the whole batch."""
    fits, series = part.fits, len(part.positions)
    own = {i: found[at] for i, at in enumerate(part.positions) if found and found[at]}
    own = {i: one for i, one in own.items() if np.isfinite(one.effect).all()}
    room = max(bucket(max(map(len, own.values()))), 4) if own else 0
    outliers, lasting = np.zeros((series, part.periods, room)), np.zeros((series, room), bool)
    for i, one in own.items():
        outliers[i, : len(one.regressors), : len(one)] = one.regressors
        lasting[i, : len(one)] = [kind == "level-shift" for kind in one.kind]
    form = map_rows(_form, fits.params, fits.data, shared=(fits.model,))
    homes = shares(np.where(lasting, "trend", "irregular")).astype(float)
    return Problem(
        form, fits.data, np.broadcast_to(filters, (series, *filters.shape)), outliers, homes
    )


def solve(problem: Problem, *, errors: bool = True) -> Components:
    """The components of a batch."""
    with single_threaded_blas():
        found = complete_components(errors, *problem._replace(filters=problem.filters[0]))
    return found or map_rows(components, *problem, shared=(_grid(problem), errors))


def _slopes(
    model: Any, grid: Grid, homes: tuple[str, ...], params: Any, problem: Any
) -> Float[Array, "filters periods entries"]:
    """How the components of one series move with the parameters."""

    def centre(flat: Array) -> Any:
        at, data = unflatten(params, flat), problem.data
        found = components(grid, False, *problem._replace(form=model._form(at, data))).centre
        if data.exog is None:
            return found
        exog = pad_rows(data.exog[: found.shape[1]], found.shape[1], 0)
        return found + shares(np.array(homes)) * beta_of(at) @ exog.T

    return jax.jacfwd(centre)(flatten(params))


def _assemble(
    problem: Any, found: Any, data: Any, beta: Any, effects: Mapping, outliers: Any, delta: Any
) -> SeasonalAdjustment:
    """The result for `data`, which may be shorter than the problem, or a batch.

    `delta` is `None`, or the `_slopes` and the covariance of the estimates.
    """
    n, grid, parts = data.span() or problem.outliers.shape[-2], _grid(problem), {}
    centre, variance, reach = (a[..., :n] for a in (found.centre, found.variance, found.reach))
    if homes := regressor_homes(data, effects):
        weights = shares(homes) * beta[..., None, :]
        centre = centre + weights @ data.exog[..., :n, :].mT
    loose = found.loose[..., :n, :]
    (slopes, cov), added = delta or (None, None), 0.0
    if slopes is not None and cov is not None:
        slopes = slopes[..., :n, :]
        added = (slopes @ cov[..., None, :, :] * slopes).sum(-1)
    mean, se = mean_and_se(centre, variance + added, loose, reach)
    labels = span_of(data.dates, 0, n), 0, None, data.in_logs, None, None
    for i, name in enumerate(PARTS):
        own = problem.filters[..., i, :], problem.outliers, problem.shares[..., i, :]
        error = unchecked(ComponentError, grid, *problem[:2], *own, variance[..., i, :])
        if slopes is not None:
            error = unchecked(Widened, error, slopes[..., i, :, :], cov)
        values = (a[..., i, :] for a in (mean, se, centre))
        parts[name] = unchecked(
            Projection, *values, error, loose[..., i, :, :], reach[..., i, :], *labels
        )
    result = unchecked(SeasonalAdjustment, *parts.values(), outliers)
    return result._added_up(data, problem.filters) if data.in_logs else result


def _largest(residuals: Float[np.ndarray, "series periods ties"]) -> tuple[np.ndarray, np.ndarray]:
    """The period of each series' largest residual, and its size if that is beyond chance, or 0."""
    from scipy.special import stdtrit

    flat = residuals.reshape(len(residuals), -1)
    counted, size = np.isfinite(flat), np.nan_to_num(np.abs(flat), posinf=0.0)
    with np.errstate(all="ignore"):
        usual = counted & (size <= 4 * robust_scale(flat, counted)[:, None])
        scale = np.sqrt((size**2 * usual).sum(1) / np.maximum(usual.sum(1), 1))
        ratio, n = size.max(1) / np.maximum(scale, 1e-3 * size.max(1)), counted.sum(1)
        large = ratio > -stdtrit(n - 1, _FALSE_ALARM / (2 * n))
    return size.argmax(1) // residuals.shape[-1], np.where(
        large & (usual.sum(1) > n / 2), ratio, 0.0
    )


def _warn_of_bending(fit: Fit, period: np.ndarray, size: np.ndarray) -> None:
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
    none = np.zeros((periods, 0)), np.zeros((len(filters), 0))
    problem = Problem(_form(fit.model, fit.params, data), data, filters, *none)
    found = run(components, False, _grid(problem), True, *problem)
    delta = None
    if uncertain:
        homes = tuple(map(str, regressor_homes(fit.data, effects)))
        delta = run(_slopes, False, fit.model, _grid(problem), homes, fit.params, problem), fit.cov
    return _assemble(problem, found, fit.data, beta_of(fit.params), effects, None, delta)


@scheduled
def seasonal_adjust(
    fit: Fit,
    *,
    seasonal_ma: str | Sequence[str] = ("3x3", "3x5"),
    henderson: int | None = None,
    period: int | None = None,
    effects: Mapping[Any, str] | None = None,
    outliers: Any = False,
    uncertain_params: bool = False,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Any:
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
    found, uncertain = outliers_for(fit, outliers), bool(uncertain_params)
    if uncertain:
        check_covariance(fit)
    if is_tracing(fit):
        longest = None if ragged else fit.data.span()
        return fit.each(
            lambda one: _traced(one, banks[periods_of(one, period)[0]], effects, longest, uncertain)
        )

    results: list[Any] = [None] * len(years)
    worst, size = np.zeros(np.size(fit.loglik), int), np.zeros(np.size(fit.loglik))
    for part in parts_of(refitted(fit, found), failed=True, keys=years):
        problem = pose(part, banks[years[part.positions[0] % len(years)]], found)
        solved = solve(problem)
        beta = np.reshape(beta_of(part.fits.params), (len(part.positions), -1))
        worst[part.positions], size[part.positions] = _largest(np.asarray(solved.residuals))
        delta = None
        if uncertain:
            homes = tuple(
                map(str, regressor_homes(part.series[0] if ragged else fit.data, effects))
            )
            shared = fit.model, _grid(problem), homes
            delta = map_rows(_slopes, part.fits.params, problem, shared=shared), part.fits.cov
        if fit._batched and not ragged:
            results[0] = _assemble(problem, solved, fit.data, beta, effects, found, delta)
            continue
        rows = zip(
            part.positions, part.series, unstack((problem, solved, beta, delta)), strict=True
        )
        for at, data, (one, own, slopes, spread) in rows:
            results[at] = _assemble(one, own, data, slopes, effects, found and found[at], spread)
    if found is None or any(one is not None and one.threshold is None for one in found):
        _warn_of_bending(fit, worst, size)
    return BySeries.of(results, fit.names) if ragged else fit._named(results[0])
