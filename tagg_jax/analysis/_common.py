"""What the analyses of a fit share: its linear part, refits, and results that are projections."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from .._compile import compiled
from .._trees import flatten, leaf_names, replace, unflatten, when_known
from .._typing import Optimizer
from .._warnings import FitWarning, silenced
from ..batch._batch import Ragged
from ..batch._map import map_rows, map_series
from ..batch._names import BySeries, Names
from ..data._base import AbstractData
from ..data._frames import is_pandas
from ..data._multivariate import Multivariate
from ..estimation._fit import Fit
from ..estimation._many import fit_many
from ..estimation._single import fit as fit_one
from ..models._projection import Projection
from ..models.arima._model import ARIMA
from ..models.joint._model import Joint
from ..models.linear._base import AbstractLinearModel

P = TypeVar("P", bound=Projection)
T = TypeVar("T")


_compiled: Callable[..., Any] = functools.cache(compiled)


class AbstractResult(Projection):
    """A projection with further fields, which its own methods need not see or compile for."""

    def _each(self, function: Callable[..., T], *shared: Any) -> T:
        return extend(Projection, self)._each(function, *shared)


@when_known
def require_estimates(fit: Fit, complaint: str) -> None:
    """Refuse a single fit that failed, with the cause after `complaint`."""
    if not fit._batched and np.isnan(fit.loglik):
        raise ValueError(f"{complaint}: {fit.messages[0]}")


def check_fit(fit: Fit, caller: str) -> None:
    """Refuse anything but a fit, and a single fit that has no estimates."""
    if not isinstance(fit, Fit):
        raise TypeError(f"{caller} needs the result of fit or fit_many; got {type(fit).__name__}")
    require_estimates(fit, f"{caller} needs estimates, but this fit failed")


def linear_part(fit: Fit, caller: str) -> Fit:
    """A fit of `ARIMA` or `StateSpace`, or the ARIMA part of a fit of `Joint`."""
    check_fit(fit, caller)
    if isinstance(fit.model, Joint):
        params = fit.params.arima
        count = flatten(params, np.shape(fit.loglik)).shape[-1]
        part = {"params": params, "se": fit.se.arima, "cov": fit.cov[..., :count, :count]}
        part["rival"] = fit.rival and fit.rival.arima
        part["_box"] = fit._box and tuple(side[:count] for side in fit._box)
        return replace(
            fit, model=fit.model.arima, _fixed=fit._fixed[:count], _used=fit._used[:count], **part
        )
    if not isinstance(fit.model, AbstractLinearModel):
        raise TypeError(f"{caller} needs a fit of ARIMA or StateSpace; got one of {fit.model}")
    check_univariate(data_of_one(fit), caller)
    return fit


def check_univariate(data: AbstractData | Ragged, caller: str) -> None:
    """Refuse several variables, alone or in a batch."""
    if isinstance(data[0] if isinstance(data, Ragged) else data, Multivariate):
        raise TypeError(f"{caller} takes one variable, and not Multivariate data")


def check_multivariate(fit: Fit, caller: str) -> None:
    """Refuse anything but a fit to several variables."""
    check_fit(fit, caller)
    if not isinstance(data_of_one(fit), Multivariate):
        raise TypeError(f"{caller} needs a fit to Multivariate data; got one of {fit.model}")


def data_of_one(fit: Fit) -> Any:
    """The data of a fit, or of the first in a batch."""
    return fit.data.select(0) if fit._batched else fit.data


def arima_part(fit: Fit, caller: str) -> Fit:
    """The same, for what needs AR and MA coefficients."""
    fit = linear_part(fit, caller)
    if not isinstance(fit.model, ARIMA):
        raise TypeError(f"{caller} needs a fit of ARIMA; got one of {fit.model}")
    return fit


def refit(
    fit: Fit,
    data: Any,
    *,
    quiet: bool = False,
    optimizer: Optimizer = None,
    **held: np.ndarray,
) -> Fit:
    """The same model on other data, with the same options. `held` replaces some fixed values."""
    values = np.where(np.array(fit._fixed) & np.array(fit._used), 1.0, np.nan)
    like, flat = (
        fit[0].params if fit._batched else fit.params,
        flatten(fit.params, np.shape(fit.loglik)),
    )
    leaves, masks = (jax.tree.leaves(unflatten(like, a)) for a in (values * flat, values == 1))
    named = zip(leaf_names(fit.params), leaves, masks, strict=True)
    fixed: dict[str, Any] = {name: held.get(name, leaf) for name, leaf, mask in named if mask.any()}
    with silenced(*[FitWarning] * quiet):
        return (fit_many if fit._batched else fit_one)(
            fit.model,
            data,
            fixed=fixed or None,
            cov=fit._cov_kind,
            optimizer=optimizer,
            **fit._estimator,
        )


def extend(kind: type[P], base: Projection, **extra: Any) -> P:
    """A projection as one of its subclasses."""
    fields = {field.name: getattr(base, field.name) for field in dataclasses.fields(Projection)}
    return kind(**(fields | extra))


def run(function: Callable[..., T], batched: bool, *args: Any) -> T:
    """`function(*args)`, compiled; if `batched`, for each row of every array."""
    return map_rows(function, *args) if batched else _compiled(function)(*args)


def for_each(fits: Fit, function: Callable[[Fit, int], T], *, gather: bool = True) -> BySeries:
    """`function` of each fit and its position, or `None` where it failed; see `map_series`."""

    def one(i: int) -> Any:
        return None if np.isnan(fits.loglik[i]) else function(fits[i], i)

    return BySeries.of(map_series(one, range(len(fits)), gather=gather), fits.names)


def by_series(option: str, given: Any, count: int, names: Names) -> list[Any]:
    """An option's value for each series: from a mapping by name, a row each, or one for all."""
    if isinstance(given, Mapping):
        if absent := [name for name in names or [None] if name not in given]:
            raise ValueError(f"{option} is given by name, and has nothing for series {absent[0]!r}")
        return [given[name] for name in names or ()]
    if not isinstance(given, list | tuple) and (not np.ndim(given) or is_pandas(given)):
        return [given] * count
    if len(given) != count:
        raise ValueError(
            f"{option} must have an entry for each of {count} series; got {len(given)}"
        )
    return list(given)


def check_alpha(alpha: float) -> float:
    """A significance level."""
    if isinstance(alpha, bool) or not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise ValueError(f"alpha must lie between 0 and 1, such as 0.05; got {alpha!r}")
    return float(alpha)
