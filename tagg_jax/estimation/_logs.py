"""The option `log=`: data whose logarithm is modelled, and the choice between logs and levels."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Either
from .._trees import replace
from ..batch._batch import Batch, Ragged, stack_if_alike
from ..batch._names import label
from ..data._aggregated import Aggregated
from ..data._base import AbstractData
from ..data._checks import check_choice
from ..data._mixed import MixedFrequency
from ..data._windowed import AbstractWindowed
from ..models._base import AbstractModel
from ..models.linear._base import AbstractLinearModel
from ._fit import Fit

Log = bool | Literal["auto"]

_FOR_LEVELS = 1.0
"""Logs are chosen unless levels have so much more log-likelihood, as in X-13ARIMA-SEATS."""


def check_log(model: AbstractModel, log: Log) -> Log:
    """The option, if the model can take it."""
    log = (
        bool(log) if isinstance(log, np.bool_) else check_choice("log", log, (True, False, "auto"))
    )
    if log and not isinstance(model, AbstractLinearModel):
        raise ValueError(f"{type(model).__name__} takes no log=; pass it the logarithms")
    return log


def as_logged(data: AbstractData) -> MixedFrequency:
    """One series, or a batch with common windows, as `MixedFrequency(log=True)` has it."""
    how: Any
    if isinstance(data, MixedFrequency):
        if data.log:
            return data
        windows, how = (data.x, data.start, data.stop), np.array(data.how).tolist()
    elif isinstance(data, Aggregated) and data.weights is None:
        how = data.how
        k = np.asarray(data.k).reshape(-1, data.k.shape[-1])[0]
        stop = k.cumsum()[k > 0]
        windows = data.x[..., k > 0], stop - k[k > 0], stop
    else:
        raise ValueError("logs need one variable, seen as sums, means or samples")
    logged = MixedFrequency(*windows, how=how, exog=data.exog, log=True, _dates=data.dates)
    return replace(logged, exog_names=data.exog_names, names=data.names)


def is_positive(data: AbstractWindowed) -> Bool[np.ndarray, "*series"]:
    """Whether each series has a logarithm."""
    unweighted = getattr(data, "weights", None) is None
    return np.asarray(~(np.asarray(data.x) <= 0).any(-1) & unweighted)


def can_take_logs(data: AbstractData) -> bool:
    """Whether `log="auto"` has a choice to make for one series."""
    windowed = isinstance(data, Aggregated | MixedFrequency)
    return windowed and not data.in_logs and bool(is_positive(data))


def prefers_logs(
    data: AbstractWindowed,
    levels: Float[Either, "*series"],
    logs: Float[Either, "*series"],
    nobs: Int[Either, "*series"],
) -> Bool[np.ndarray, "*series"]:
    """Compare the log-likelihoods of the last `nobs` values and of their logs.

    The density of a value is that of its logarithm over the value itself.
    """
    values = np.asarray(data.response(np))
    seen = ~np.isnan(values)
    counted = seen & (seen[..., ::-1].cumsum(-1)[..., ::-1] <= nobs[..., None])
    return logs - np.log(np.where(counted, values, 1.0)).sum(-1) > levels - _FOR_LEVELS


def batch_in_logs(batch: Batch, wanted: Bool[np.ndarray, " series"]) -> AbstractData | Ragged:
    """The data of a batch, with the `wanted` series in logs."""
    data = batch.data
    alike = isinstance(data, Aggregated) and (data.k == data.k[0]).all()
    if alike and wanted.all() and is_positive(data).all():
        return as_logged(data).broadcast()
    series = batch.series
    for i in np.flatnonzero(wanted):
        try:
            series[i] = as_logged(series[i])
        except ValueError as error:
            advice = "; log='auto' keeps such a series in levels"
            raise ValueError(f"series {label(batch.names, i)!r}: {error}{advice}") from None
    return stack_if_alike(series)


def choose_logs(
    batch: Batch, fitted: Callable[[AbstractData | Ragged], Fit]
) -> Bool[np.ndarray, " series"]:
    """Which series are positive, and are `fitted` about as well in logs as in levels, or better."""
    series: list[Any] = batch.series
    able = np.array([can_take_logs(one) for one in series])
    if not able.any():
        return able
    levels, logs = fitted(batch.data), fitted(batch_in_logs(batch, able))
    numbers = [np.asarray(one) for one in (levels.loglik, logs.loglik, logs.nobs)]
    for i in np.flatnonzero(able):
        able[i] = prefers_logs(series[i], *(one[i] for one in numbers))
    return able
