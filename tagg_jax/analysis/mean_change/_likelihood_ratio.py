"""The likelihood-ratio test for a change in the mean (Lee and Wei), for any linear model."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import Either
from ..._numerics.linalg import least_squares, matmul, matvec
from ..._precision import require_x64
from ..._trees import (
    array_module,
    flatten,
    leaf_names,
    take,
    to_host,
    unflatten,
    when_known,
)
from ..._typing import Executor, Optimizer, PathLike
from ..._warnings import FitWarning, warn
from ...batch._groups import Group
from ...batch._map import map_rows
from ...batch._monte_carlo import check_reps
from ...batch._scheduler import scheduled
from ...batch._trial import check_seed, replication_key
from ...data._base import BatchLike
from ...data._windowed import AbstractWindowed
from ...estimation._fit import Fit
from ...estimation._many import fit_batch
from ...estimation._settings import Request, request
from ...filters.variable_k import whitener
from ...inference._replications import null_statistics, numbered, report_failures
from ...models._objective import Defect, Params
from ...models.linear._base import AbstractLinearModel, draw
from ...models.linear._regression import regression
from ...statespace._timeline import Grid, LengthTable
from ._inputs import TestedSeries, report_untested, tested_series
from ._result import (
    MeanChange,
    Peak,
    find_peak,
    with_null,
)
from ._step_gls import StepRegressions, regress_on_steps, with_shared_mask

_EXPLAINED = 1e-9
"""A step of which the regressors leave less than this share is not tested."""


class _StaticArguments(NamedTuple):
    """What selects the compiled programs."""

    model: AbstractLinearModel
    plan: Grid | LengthTable
    estimated: bool
    """Whether the mean and `beta` are estimated together with the shift."""
    shared: bool = False
    """Whether a caller's `vmap` may hold series that differ in their values alone."""


def _peak(form: _StaticArguments, flat: Array, data: AbstractWindowed) -> Peak:
    linear = form.model._form(unflatten(form.model.template(data), flat), data)
    series, at = regression(linear.process, linear.has_mean, data), linear.coefficients
    columns = series.errors(linear.slopes) / linear.sigma
    if form.estimated and (free := form.model._estimated((False,) * len(flat), data).slopes):
        columns = jnp.hstack([columns, series.design[:, np.array(free)]])

    def scan(seen: Array) -> StepRegressions:
        filters = whitener(linear.process, series.windows, seen, form.plan, at)
        return regress_on_steps(filters, at, series.windows, seen, form.plan, columns)

    found = with_shared_mask(scan, series.seen) if form.shared else scan(series.seen)
    product, square = found.products[:, 0], found.squares
    if columns.shape[1] > 1:
        fitted, _, inverse = least_squares(found.whitened[:, 1:], found.whitened[:, 0])
        product = product - matvec(found.products[:, 1:], fitted)
        left = square - (matmul(found.products[:, 1:], inverse) ** 2).sum(1)
        square = jnp.where(left > _EXPLAINED * square, left, 0.0)
    product, usable = product[1:], square[1:] > 0
    spread = 1 / jnp.sqrt(jnp.where(usable, square[1:], 1.0))
    path = jnp.where(usable & jnp.isfinite(columns[:, 0]).all(), jnp.abs(product) * spread, jnp.nan)
    errors = linear.sigma * spread
    return find_peak(path, found.periods[1:], product * spread * errors, errors)


def _resample(
    form: _StaticArguments, flat: Array, like: AbstractWindowed, numbers: Array
) -> AbstractWindowed:
    params = unflatten(form.model.template(like), flat)
    return like.with_response(draw(form.model, replication_key(*numbers), params, like, form.plan))


def _test_part(
    model: AbstractLinearModel,
    part: Group,
    flat: Float[Either, "series entries"],
    call: Request | None,
    reps: int,
    seed: int,
    traced: bool,
) -> tuple[Peak, Fit | None]:
    """The tests of a group, and the fits behind them. Without a `call`, `flat` is known."""
    data: Any = part.data
    series = len(part.positions)
    form = _StaticArguments(
        model, model.plan(data), call is not None, traced and series == 1 and call is None
    )

    def tested(data: AbstractWindowed, flat: Either) -> tuple[Peak, Fit | None]:
        fits = None if call is None else fit_batch(model, data, call)
        if fits is not None:
            found = flatten(fits.params, (len(fits),))
            flat = array_module(found).where(fits.converged[:, None], found, np.nan)
        return map_rows(_peak, flat, data, shared=(form,)), fits

    peak, fits = tested(data, flat)
    if not reps or np.isnan(peak.statistic).all():
        return peak, fits
    if fits is not None:
        flat = np.where(np.isnan(peak.statistic)[:, None], np.nan, flatten(fits.params, (series,)))

    def inputs(index: np.ndarray, replication: np.ndarray) -> tuple:
        numbers = numbered(seed, part.positions[index], replication)
        return (flat[index], take(data, index), numbers), (flat[index],)

    def statistics(drawn: AbstractWindowed, _: np.ndarray, flat: Array) -> Array:
        return tested(drawn, flat)[0].statistic

    simulate = functools.partial(map_rows, _resample, shared=(form,))
    draws = null_statistics(simulate, statistics, inputs, (series, reps), data.x.shape[1])
    return with_null(peak, draws), fits


def _given(
    model: AbstractLinearModel, params: Params, found: TestedSeries
) -> Float[Array, "series entries"]:
    """The entries of `params`, with a row for each series."""
    examples: list[Any] = [part.data.select(0) for part in found.parts]
    params, template = model.as_params(params), model.template(examples[0])
    given, wanted = (np.shape(jax.tree.leaves(tree)[-1]) for tree in (params, template))
    batch = given[: max(len(given) - len(wanted), 0)]
    if batch not in ((), (found.batch.size,)) or (batch and found.batch.single):
        raise ValueError(
            f"params must be one set or a batch with one for each of {found.batch.size} series; "
            f"{leaf_names(template)[-1]} has shape {given}"
        )
    params = to_host(params)
    for one in examples:
        model.check_params(take(params, 0) if batch else params, one)
    flat: Any = flatten(params, batch)
    return flat if batch else flat[None][np.zeros(found.batch.size, int)]


@when_known
def _warn_of_fits(result: MeanChange, fits: list[tuple[Group, Fit]], reps: int) -> None:
    doubts = [
        (int(part.positions[i]), one, i)
        for part, one in fits
        for i in np.flatnonzero(one.converged & (one.boundary | one.unidentified))
    ]
    if doubts:
        position, one, i = min(doubts, key=lambda doubt: doubt[0])
        where = ""
        if np.ndim(result.statistic):
            name = result.names[position] if result.names else position
            where = f" to {len(doubts)} of {len(result)} series, such as {name!r}"
        warn(f"in the fit of {one.model}{where}, {one[i].messages[0]}", FitWarning)
    report_failures(np.max(result.failed), reps)


@scheduled
def mean_change_lr(
    model: AbstractLinearModel,
    data: BatchLike,
    params: Params | None = None,
    *,
    reps: int = 999,
    seed: int = 0,
    optimizer: Optimizer = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> MeanChange:
    """Test for one step in the level of the fine series, at an unknown date.

    For each date the statistic is `|z' inv(S) u| / sqrt(z' inv(S) z)`, where `z` is the step as the
    windows observe it, `u` the data less their mean and regression, and `S` their covariance. This
    is the exact form of Lee and Wei's (2.9), and of their (4.6) for sums. All dates together take
    linear time. The p-value is from a parametric bootstrap of the largest (2.12).

    Args:
        data: One series, a batch, or a list or dict of series.
        params: Known parameters, `mean` and `beta` included; for a batch, one set or one each.
            Without them the model is fitted with no change, `mean` and `beta` are estimated again
            with each step, and every replication is refitted.
        reps: Replications for the p-value. With 0 there is none, and the function is pure.
        optimizer: As in `fit`.
        executor, checkpoint, progress: As in `fit_many`.
    """
    require_x64()
    if not isinstance(model, AbstractLinearModel):
        raise TypeError(f"model must be an ARIMA or a StateSpace; got {type(model).__name__}")
    reps, seed, found = check_reps(reps, 0), check_seed(seed), tested_series(model, data, params)
    model._require_invariant("mean_change_lr", found.parts[0].data)
    if reps and found.traced:
        raise TypeError("under jit, grad or vmap there is no bootstrap; pass reps=0")
    given = None if params is None else _given(model, params, found)
    peaks, fits = [], []
    for part in found.parts:
        call = None
        if given is None:
            unset: Any = dict.fromkeys(("init", "fixed", "starts", "max_steps", "key"))
            call = request(model, part.data.select(0), None, cov=None, optimizer=optimizer, **unset)
            flat = np.zeros((len(part.positions), len(call.used)))
        else:
            flat = given[part.positions]
        peak, own = _test_part(model, part, flat, call, reps, seed, found.traced)
        peaks.append(peak)
        fits += [] if own is None else [(part, own)]
    result = found.result("likelihood ratio", peaks)

    def cause(position: int) -> str:
        for part, batch in fits:
            for row in np.flatnonzero((part.positions == position) & ~batch.converged):
                code = int(batch._defect[row])
                if code >= Defect.MODEL:
                    return model.describe_defect(code, found.batch.data.select(position))
                return batch[row].messages[0]
        return (
            "a value or a parameter is not finite, or too few values are observed for a step to "
            "differ from the model's own level and regressors"
        )

    report_untested(result, cause)
    _warn_of_fits(result, fits, reps)
    return result
