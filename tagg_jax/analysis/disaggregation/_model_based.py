"""The methods that rest on a fitted ARIMA model."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..._trees import array_module, replace, to_host
from ...data._windowed import AbstractWindowed
from ...estimation._fit import Fit
from ...estimation._many import fit_many
from ...estimation._single import fit as fit_one
from ...models.arima._model import ARIMA
from ...models.linear._base import AbstractLinearModel, beta_of
from .._common import extend, linear_part, require_estimates
from ._least_squares import (
    coefficient_names,
)
from ._result import Disaggregation, Failure, Remark


def fitted(model: AbstractLinearModel | Fit, data: AbstractWindowed, what: str) -> Fit:
    """`model` if it is a fit, else its fit to `data`."""
    if isinstance(model, Fit):
        if model._batched and len(model) != data.batch_size:
            raise ValueError(f"model holds {len(model)} fits, but data is not a batch of as many")
        return linear_part(model, "disaggregate")
    if not isinstance(model, AbstractLinearModel):
        raise TypeError(
            f"model must be an ARIMA, a StateSpace or a fit of one; got {type(model).__name__}"
        )
    if data.batch_size is not None:
        return fit_many(model, data)
    fit = fit_one(model, data)
    require_estimates(fit, f"{model} cannot be fitted to {what}")
    return fit


def for_each_series(fit: Fit, data: AbstractWindowed) -> Fit:
    """A single fit repeated for every series of a batch."""
    if data.batch_size is None or fit._batched:
        return fit

    def repeat(leaf: Array) -> Array:
        return array_module(leaf).broadcast_to(leaf, (data.batch_size, *np.shape(leaf)))

    return replace(jax.tree.map(repeat, replace(fit, data=None)), data=fit.data)


def arima_method(
    data: AbstractWindowed,
    method: str,
    model: AbstractLinearModel | Fit,
    periods: int,
    uncertain_params: bool,
) -> Disaggregation:
    """The smoother of a model of the fine series."""
    fit = fitted(model, data, "the data")
    own = not isinstance(model, Fit) or model.data is data
    applied: Any = replace(for_each_series(fit, data), data=data.broadcast())
    names, arima = coefficient_names(data, False), isinstance(fit.model, ARIMA)
    names = names[: applied.model._regressors(data)]
    # Only slopes that were estimated from these very data have an error to count.
    columns = applied.model._has_mean(data) + len(names)
    uncertain = own and 0 < columns == len(applied.model._estimated(fit._fixed, data).slopes)
    options = {"uncertain_beta": uncertain, "uncertain_params": uncertain_params}
    fine = to_host(applied.smooth(periods=periods, **options))
    xp, first = array_module(fine, applied.loglik), arima and applied.model.mean
    beta, beta_se = (
        xp.concatenate([p.mean[..., None], p.beta], -1) if first else beta_of(p)
        for p in (applied.params, applied.se)
    )
    broken = xp.isnan(fine._centre).any(-1)
    return extend(
        Disaggregation,
        fine,
        data=data,
        method=method,
        _failure=xp.where(xp.isnan(applied.loglik), Failure.NO_MODEL, Failure.INFINITE * broken),
        _remarks=int(Remark.UNDETERMINED) * xp.isinf(fine.se).any(-1),
        beta=beta if arima or names else None,
        beta_se=beta_se if arima or names else None,
        beta_names=("mean",) * first + names,
        sigma=applied.params.sigma if arima else None,
        loglik=applied.loglik if own else None,
        fit=fit,
    )
