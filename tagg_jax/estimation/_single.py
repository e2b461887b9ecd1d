"""`fit`, and what it shares with `fit_many`."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import host_array
from .._trees import array_module, replace, require_eager, take, unflatten, when_known
from .._typing import ByName, Optimizer
from .._warnings import FitWarning, warn
from ..batch._batch import Ragged
from ..batch._devices import Hardware, local_hardware
from ..batch._names import Names
from ..data._base import AbstractData, DataLike
from ..models._base import AbstractModel
from ..models._hooks import P
from ..models._objective import Defect
from ._bounds import BoundsLike
from ._fit import Fit
from ._fitter import Fitter
from ._logs import Log, as_logged, can_take_logs, check_log, prefers_logs
from ._prior import PriorLike
from ._records import Estimate, Rows
from ._routes import Envelope, Tracing, route
from ._settings import CovKind, Request, request


def check_model(model: AbstractModel) -> None:
    """Refuse anything that is not a model."""
    if not isinstance(model, AbstractModel):
        raise TypeError(
            f"model must be a model such as ARIMA((1, 0, 0)); got {type(model).__name__}"
        )


def assemble(
    model: AbstractModel[P],
    data: AbstractData | Ragged,
    call: Request,
    found: Estimate,
    names: Names = None,
) -> Fit[P]:
    """Put the numbers from the compiled program in a `Fit`."""
    fit = Fit(
        model=model._settled(),
        data=data,
        params=unflatten(call.template, found.params),
        se=unflatten(call.template, found.se),
        cov=found.cov,
        loglik=found.loglik,
        nobs=found.nobs,
        steps=found.steps,
        boundary=found.boundary,
        unidentified=found.unidentified,
        df=call.df,
        names=names,
        rival=unflatten(call.template, found.rival),
        rival_loglik=found.rival_loglik,
        _code=found.code,
        _defect=found.defect,
        _remarks=found.remarks,
        _cov_kind=call.settings.cov,
        _fixed=call.settings.mask,
        _used=call.used,
        _box=call.box,
    )
    if (prior := call.prior) is None:
        return fit
    own, rival = prior.at(found.params), prior.at(found.rival)
    return replace(
        fit,
        loglik=array_module(own).asarray(found.loglik - own),
        log_prior=own,
        rival_loglik=array_module(own).asarray(found.rival_loglik - rival),
        _rival_log_prior=rival,
        # A static field must not carry a traced value out of its transformation.
        _prior=prior.name if prior.density.program.reads_traced else prior,
    )


def _first_row(leaf: Array) -> np.ndarray:
    """An array even where it has no axes left, as a NumPy scalar is none."""
    return np.asarray(leaf)[0, ...]


def fit_one(
    model: AbstractModel[P], data: AbstractData, envelope: Envelope | None = None, **options: Any
) -> Fit[P]:
    """`fit` of a prepared series, with every option given and with no warning."""
    call = request(model, data, None, **options)
    # Below here a single series is a chunk of one row.
    rows = take(Rows(data.unlabelled(), call.fixed, call.init, host_array(True)), None)
    traced = Tracing.of(model, rows.data, call)
    hardware = local_hardware() if traced else Hardware(1)
    way = dataclasses.replace(
        route(model, rows.data, 1, hardware, traced=traced, general=call.general), envelope=envelope
    )
    found = Fitter.of(model, call)(way, rows)
    found = take(found, 0) if traced else jax.tree.map(_first_row, found)
    return assemble(model, data, call, found)


def fit(
    model: AbstractModel[P],
    data: DataLike,
    *,
    init: P | ByName | Fit[P] | None = None,
    fixed: ByName | None = None,
    bounds: BoundsLike = None,
    prior: PriorLike = None,
    optimizer: Optimizer = None,
    starts: int | None = None,
    cov: CovKind = "hessian",
    max_steps: int | None = None,
    key: Array | None = None,
    log: Log = False,
) -> Fit[P]:
    """Fit one series by exact maximum likelihood.

    This is pure, so it works under `jit` and `vmap`, and its results can be differentiated with
    respect to the data. Outside them, a failed, boundary or unidentified fit raises a `FitWarning`.

    Args:
        model: The structure of the process.
        data: A container, or an array or `Series` with one value per period.
        init: Parameters to start from, a dict of some, or a fit. NaN entries come from the data.
        fixed: Values to hold, by name. NaN leaves an entry free.
        bounds: `(lower, upper)` by name, in natural units; by default none. Each is a number, an
            array shaped like the parameter, or `None`. One that binds sets `boundary`.
        prior: A JAX function from the parameters, in natural units, to their log density; by
            default none. The estimate is then the posterior mode and `se` its Laplace
            approximation, and `loglik` still leaves the prior out.
        optimizer: Any optax transformation, in place of the built-in quasi-Newton one.
        starts: How many starts to run. Up to four more follow if they fail or, unless this is 1
            or `init` is given, if the estimate is on a boundary or otherwise doubtful.
        cov: How to estimate the covariance: `"hessian"`, `"opg"`, `"sandwich"` or `None`.
        max_steps: The most evaluations for each start: 400 by default, 2,000 with `optimizer`.
        key: Randomness for starts beyond those that the model derives from the data.
        log: Model the logarithm, as `MixedFrequency(log=True)` does. `"auto"` fits a positive
            series both ways first, and keeps the levels only if they are clearly better.
    """
    check_model(model)
    options = {"optimizer": optimizer, "starts": starts, "cov": cov, "max_steps": max_steps}
    options |= {"fixed": fixed, "key": key, "prior": prior, "bounds": bounds}
    series, warm = model.prepare_one(data), None
    if isinstance(init, Fit):
        init, warm = init.params, "all"
    if (log := check_log(model, log)) == "auto":
        because = "log='auto' needs known data; under jit or vmap, say True or False"
        require_eager(series, because=because)
    if log != "auto":
        result = fit_one(
            model, as_logged(series) if log else series, init=init, warm=warm, **options
        )
    elif not can_take_logs(series):
        result = fit_one(model, series, init=init, warm=warm, **options)
    else:
        # A start suits only one of the two scales, so the comparison does without it.
        both = series, as_logged(series)
        levels, logs = (fit_one(model, one, init=None, **options) for one in both)
        result = logs if prefers_logs(series, levels.loglik, logs.loglik, logs.nobs) else levels
        if init is not None:
            result = fit_one(model, result.data, init=init, warm=warm, **options)
    _report(result)
    return result


@when_known
def _report(result: Fit) -> None:
    if result._defect >= Defect.PRIOR:
        raise ValueError(result.messages[0])
    if messages := result.messages:
        status = "" if result.converged else f" ({result.status})"
        warn(f"{result.model}{status}: {'; '.join(messages)}", FitWarning)
