"""The options that `seasonal_adjust` and `seasonal_diagnostics` share, checked."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool

from ..._trees import replace
from ...batch._batch import Ragged
from ...data._checks import check_choice
from ...data._dates import Dates
from ...data._windowed import AbstractWindowed
from ...estimation._fit import Fit
from ...models.arima._model import ARIMA
from ...models.linear._base import AbstractLinearModel
from .._batches import numbers_of
from .._common import check_univariate, data_of_one
from .._regressors import component_of
from ..outliers._outliers import At, outliers
from ..outliers._result import OutlierList, Outliers
from ..outliers._signatures import MODEL_FREE
from ._components import Filters
from ._x11 import COMPONENTS, centred, x11_weights

OutlierOption: TypeAlias = bool | At | Outliers | Sequence[Outliers | None] | None
"""Whether to search, the dates to measure, or what `outliers` has found."""

_ALPHA = 0.1
"""The level of the search. It gives about the critical values that X-13 uses."""


def check_linear(fit: Fit, caller: str) -> None:
    """Refuse anything but a fit of a linear model."""
    if not isinstance(fit, Fit) or not isinstance(fit.model, AbstractLinearModel):
        raise TypeError(f"{caller} needs the fit of an ARIMA or StateSpace model")
    check_univariate(data_of_one(fit), caller)
    fit.model._require_invariant(caller, data_of_one(fit))


def _dated_period(dates: Dates | None) -> int:
    from ...data._season import periods_in_year

    if (period := periods_in_year(dates)) is None:
        raise ValueError("the model is not seasonal and the dates do not show a year: give period=")
    return period


def periods_of(fit: Fit, period: int | None) -> list[int]:
    """The periods in a year, for each series if they can differ."""
    series = fit.data.series if isinstance(fit.data, Ragged) else [fit.data]
    if period is None and isinstance(fit.model, ARIMA) and fit.model.seasonal:
        period = fit.model.seasonal[3]
    return [_dated_period(one.dates) if period is None else period for one in series]  # type: ignore[attr-defined]


def filter_bank(period: int, seasonal_ma: str | Sequence[str], henderson: int | None) -> Filters:
    """The identity and the filter of each component, of one length."""
    own = functools.partial(x11_weights, period, seasonal_ma=seasonal_ma, henderson=henderson)
    filters = [np.ones(1), *(own(component=name) for name in COMPONENTS)]
    return np.array([centred(weights, max(map(len, filters))) for weights in filters])


def shares(assigned: Sequence[str] | np.ndarray) -> Bool[np.ndarray, "... parts effects"]:
    """Which of the series and its components hold effects that belong to these `assigned`."""
    assigned = np.asarray(assigned, str)
    return np.stack(
        [assigned != "", assigned != "seasonal", *(assigned == c for c in COMPONENTS[1:])], -2
    )


def regressor_components(data: AbstractWindowed, effects: Mapping[Any, str]) -> list[str]:
    """The component that receives the effect of each regressor."""
    names = data.exog_names or ("",) * data.regressors
    for key, component in effects.items():
        check_choice(f"effects[{key!r}]", component, COMPONENTS[1:])
        if key not in (data.exog_names or ()) and key not in range(data.regressors):
            raise ValueError(f"effects names {key!r}, which is not a column of exog")
    return [effects.get(name, effects.get(i, component_of(name))) for i, name in enumerate(names)]


def _check_own(found: Sequence[Outliers | None], fit: Fit) -> None:
    if len(found) != np.size(fit.loglik):
        raise ValueError(
            f"outliers is for {len(found)} series, but the fit for {np.size(fit.loglik)}"
        )
    for i, one in enumerate(found):
        data = fit.data.select(i) if fit._batched else fit.data
        if one is None:
            continue
        ours, theirs = jax.tree.leaves(data), jax.tree.leaves(one.data)
        same = len(ours) == len(theirs) and str(one.fit.model) == str(fit.model)
        same = same and np.shape(one.fit.cov) == np.shape(fit.cov)[-2:]
        pairs = zip(ours, theirs, strict=False)
        if not (same and all(np.array_equal(*pair, equal_nan=True) for pair in pairs)):
            raise ValueError(
                "outliers were found with other data or another model than this fit's; "
                "to measure them again, give their dates"
            )


def is_off(wanted: OutlierOption) -> bool:
    """Whether the option `outliers` is `None` or false."""
    return wanted is None or (isinstance(wanted, bool | np.bool_) and not wanted)


def outliers_for(fit: Fit, wanted: Any) -> OutlierList | None:
    """The outliers of each series that the option `outliers` asks for."""
    if is_off(wanted):
        return None
    listed = isinstance(wanted, list | tuple) and any(isinstance(one, Outliers) for one in wanted)
    if listed or isinstance(wanted, Outliers | OutlierList):
        _check_own([wanted] if isinstance(wanted, Outliers) else wanted, fit)
    elif isinstance(wanted, list | tuple | dict) and not wanted:
        return None
    elif isinstance(wanted, bool | np.bool_):
        wanted = outliers(fit, kinds=MODEL_FREE, alpha=_ALPHA)
    else:
        wanted = outliers(fit, wanted, kinds=MODEL_FREE)
    each = [wanted] if isinstance(wanted, Outliers) else wanted
    return OutlierList.of(each, fit.names)


def refitted(fit: Fit, found: OutlierList | None) -> Fit:
    """`fit` with the estimates that go with the outliers, and its own data."""
    if found is None:
        return fit
    if not fit._batched:
        return replace(found[0].fit, data=fit.data)
    ours = (fit[i] if one is None else one.fit for i, one in enumerate(found))
    each = [jax.tree.leaves(numbers_of(one)) for one in ours]
    numbers = jax.tree.structure(numbers_of(fit)).unflatten(map(np.array, zip(*each, strict=True)))
    return replace(numbers, model=fit.model, data=fit.data, names=fit.names)
