"""`disaggregate`: its arguments, and the choice of a method."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, TypedDict, Unpack, get_args, overload

import numpy as np
from jaxtyping import Array, Float

from ..._precision import require_x64
from ..._trees import possibly, replace, when_known
from ..._typing import Executor, PathLike, SeriesNumbers
from ..._warnings import DataWarning, FitWarning, warn
from ...batch._batch import Batch, Ragged
from ...batch._map import map_series
from ...batch._names import label
from ...batch._scheduler import scheduled
from ...data._aggregated import Aggregated, as_aggregated
from ...data._base import AbstractData, BatchLike, DataLike
from ...data._checks import as_floats, as_parameter, check_choice, check_integer, refuse_where
from ...data._dates import date_note
from ...data._windowed import AbstractWindowed
from ...estimation._fit import Fit
from ...inference._null import check_null
from ...models.arima._model import ARIMA
from ...models.linear._base import AbstractLinearModel
from .._common import by_series
from ._by_name import DisaggregationList, Indicators, indicators_by_name, with_indicators
from ._finish import finish, report, report_remarks
from ._gls import RHO_LIMIT
from ._guerrero import guerrero_method
from ._least_squares import NOISY_METHODS, MethodSpec, least_squares_method
from ._model_based import arima_method
from ._result import Disaggregation

Method = Literal[
    "denton",
    "denton-cholette",
    "chow-lin",
    "fernandez",
    "litterman",
    "wei-stram",
    "guerrero",
    "arima",
]
METHODS: tuple[Method, ...] = get_args(Method)

_USERS = {
    "rho": ("chow-lin", "litterman", "guerrero"),
    "model": ("wei-stram", "guerrero", "arima"),
    "regress": ("guerrero",),
    "sigma": ("guerrero",),
    "reps": ("guerrero",),
    "noise": NOISY_METHODS,
}


class _MethodOptions(NamedTuple):
    """The arguments of `disaggregate` that go to a method."""

    rho: Any
    intercept: bool
    criterion: str
    h: int
    rho_min: float
    positive: bool
    model: AbstractLinearModel | Fit | None
    regress: bool | None
    sigma: Any
    periods: int | None
    noise: Any
    uncertain: bool
    reps: int
    seed: int


class _Keywords(TypedDict, total=False):
    """The keywords of `disaggregate`, for its overloads."""

    rho: SeriesNumbers | None
    intercept: bool
    criterion: Literal["proportional", "additive"]
    h: int
    rho_min: float
    positive: bool
    model: AbstractLinearModel | Fit | None
    regress: bool | None
    sigma: SeriesNumbers | None
    periods: int | None
    noise: SeriesNumbers | Literal["largest"] | None
    uncertain_params: bool
    reps: int
    seed: int
    executor: Executor
    checkpoint: PathLike | None
    progress: bool | None


@overload
def disaggregate(
    data: DataLike | Fit,
    method: Method = ...,
    *,
    indicators: None = None,
    **options: Unpack[_Keywords],
) -> Disaggregation: ...
@overload
def disaggregate(
    data: BatchLike, method: Method = ..., *, indicators: Indicators, **options: Unpack[_Keywords]
) -> DisaggregationList: ...
@overload
def disaggregate(
    data: BatchLike, method: Method = ..., *, indicators: None = None, **options: Unpack[_Keywords]
) -> Disaggregation | DisaggregationList: ...
@scheduled
def disaggregate(
    data: BatchLike | Fit,
    method: Method = "chow-lin",
    *,
    indicators: Indicators | None = None,
    rho: SeriesNumbers | None = None,
    intercept: bool = True,
    criterion: Literal["proportional", "additive"] = "proportional",
    h: int = 1,
    rho_min: float = 0.0,
    positive: bool = False,
    model: AbstractLinearModel | Fit | None = None,
    regress: bool | None = None,
    sigma: SeriesNumbers | None = None,
    periods: int | None = None,
    noise: SeriesNumbers | Literal["largest"] | None = None,
    uncertain_params: bool = False,
    reps: int = 0,
    seed: int = 0,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Disaggregation | DisaggregationList:
    """Estimate the fine series behind `data`, so that it reproduces every observation.

    The indicators are `data.exog`, and the result reaches as far as they do. Time and memory are
    linear in length. In a batch, a series that fails is NaN and leaves the others as they are.

    Args:
        data: Windows, for one series or a batch; with `"arima"`, also a fit. A list or dict of
            series that differ in their windows or indicators, as from `from_frame`, gives a
            `DisaggregationList`.
        method: `"denton"` and `"denton-cholette"` follow the movements of one indicator (without
            one, the latter is Boot-Feibes-Lisman). `"chow-lin"`, `"fernandez"` and `"litterman"`
            regress on the indicators, with AR(1), random-walk and ARIMA(1,1,0) residuals.
            `"guerrero"` corrects a preliminary series. `"wei-stram"` fits an ARIMA model to the
            observations alone, and `"arima"` does so with the indicators as regressors.
        indicators: For named series, each one's own: a mapping from its name to a dated series or
            frame, or to `None` for none; or a frame whose columns have the series' names. Each
            series then runs from its first value to the end of its indicators.
        rho: The autoregressive coefficient of the residuals; by default it is estimated. Like
            `sigma` and `noise`, it may be given for each series, by position or name.
        intercept: Whether a regression on the indicators has one.
        criterion: For Denton: smooth the ratio to the indicator, or the difference from it.
        h: For Denton: the order of the differences that are kept small; 0, 1 or 2.
        rho_min: The floor of an estimated `rho`.
        positive: If a value is not positive, take the nearest series by the method's own criterion
            that is, and that still reproduces every observation.
        model: An `ARIMA` or a fit of one; by default ARIMA(1,1,0). For `"guerrero"` it describes
            the preliminary series, and the default has a drift. The other two methods also take
            a `StateSpace`.
        regress: For `"guerrero"`: whether the preliminary series is a least-squares fit of the
            indicators, or the one indicator itself. By default it is fitted if there are several.
        sigma: For Guerrero's test: the standard deviation of the discrepancy's shocks. By default
            it is that of the preliminary series.
        periods: The length of the result. Use it to extrapolate without indicators, or when `k`
            is traced and there are none.
        noise: For `"litterman"` and `"fernandez"`: white noise in each fine period, as a multiple
            of the residuals' shocks in size; or `"largest"`, the most that the data allow.
        uncertain_params: Add the error of an estimated `rho` or model, by the delta method.
        reps: For Guerrero's test: series to simulate and refit for a p-value that counts the error
            in the model.
        executor, checkpoint, progress: As in `fit_many`.
    """
    require_x64()
    check_choice("method", method, METHODS)
    (reps, seed), uncertain = check_null(reps, seed), bool(uncertain_params)
    given = {"rho": rho, "model": model, "regress": regress, "sigma": sigma, "noise": noise}
    for name, value in (given | {"reps": reps or None}).items():
        if value is not None and method not in _USERS[name]:
            raise ValueError(f"{name} does not apply to {method!r}, only to {_USERS[name]}")
    if isinstance(data, Fit):
        if method != "arima" or model is not None:
            raise ValueError("a fit is disaggregated by its own model: use method='arima' alone")
        model = data
    source: BatchLike = data.data if isinstance(data, Fit) else data
    options = _MethodOptions(
        rho=rho,
        intercept=intercept,
        criterion=criterion,
        h=h,
        rho_min=rho_min,
        positive=bool(positive),
        model=model,
        regress=regress,
        sigma=sigma,
        periods=periods,
        noise=noise,
        uncertain=uncertain,
        reps=reps,
        seed=seed,
    )
    if indicators is not None or _is_collection(source):
        reader: Any = ARIMA((0, 0, 0)) if model is None else getattr(model, "model", model)
        batch = Batch.of(reader, source)
        if indicators is not None or not isinstance(batch.data, AbstractWindowed):
            names = getattr(model, "names", None) or batch.names
            return _one_by_one(batch._replace(names=names), method, options, indicators)
        source = replace(batch.data, names=batch.names)
    result = _disaggregated(source, method, options)
    report(result)
    return result


def _disaggregated(source: BatchLike, method: Method, o: _MethodOptions) -> Disaggregation:
    """One series or a regular batch, with no report on it."""
    rho, model, regress, sigma, noise = o.rho, o.model, o.regress, o.sigma, o.noise
    data = _checked_data(source, o.positive)
    if method not in ("wei-stram", "arima"):
        data.require_exact()
    periods = _length(data, o.periods)
    if rho is not None:
        rho = _per_series("rho", rho, data)
        refuse_where(~(abs(rho) < 1), "rho", rho, "lie strictly between -1 and 1")

    if method in ("denton", "denton-cholette"):
        form = _denton(data, o.criterion, o.h, periods)._replace(
            diffuse=method == "denton-cholette"
        )
        result = least_squares_method(data, method, form, periods, None, None)
    elif method == "guerrero":
        regress = data.regressors > 1 if regress is None else regress
        if not data.regressors or (data.regressors > 1 and not regress):
            raise ValueError(
                "guerrero needs one preliminary series in exog, or indicators to regress on; "
                f"exog has {data.regressors} columns"
            )
        if sigma is not None:
            sigma = _per_series("sigma", sigma, data)
            refuse_where(~(sigma > 0), "sigma", sigma, "be positive")
        form = MethodSpec(intercept=bool(o.intercept), regress=bool(regress))
        model = ARIMA((1, 1, 0), mean=True) if model is None else model
        result = guerrero_method(
            data, model, periods, form, rho, sigma, o.uncertain, (o.reps, o.seed)
        )
    elif method in ("wei-stram", "arima"):
        if method == "wei-stram" and data.regressors:
            warn("wei-stram leaves the indicators out; method='arima' uses them", DataWarning)
            data = replace(data, exog=None, exog_names=None)
        model = ARIMA((1, 1, 0)) if model is None else model
        result = arima_method(data, method, model, periods, o.uncertain)
    else:
        floor = float(as_parameter("rho_min", o.rho_min, ()))
        if not -1 <= floor < RHO_LIMIT:
            raise ValueError(f"rho_min must be at least -1 and below {RHO_LIMIT}; got {o.rho_min}")
        floor = max(floor, -RHO_LIMIT) if rho is None and method != "fernandez" else None
        form = MethodSpec(int(method != "chow-lin"), method == "chow-lin", bool(o.intercept))
        if isinstance(noise, str):
            check_choice("noise", noise, ("largest",))
        elif noise is not None or method != "litterman":
            noise = _per_series("noise", 0.0 if noise is None else noise, data)
            refuse_where(
                ~((noise >= 0) & (noise <= 1e4)), "noise", noise, "lie between 0 and 10,000"
            )
        result = least_squares_method(data, method, form, periods, rho, floor, noise, o.uncertain)
    return finish(result, o.positive)


def _is_collection(data: BatchLike) -> bool:
    listed = isinstance(data, list | tuple) and any(isinstance(one, AbstractData) for one in data)
    return listed or isinstance(data, dict | Ragged)


def _one_by_one(
    batch: Batch, method: Method, options: _MethodOptions, indicators: Indicators | None
) -> DisaggregationList:
    """Series with their own lengths or indicators. One that fails is `None`, unless all do."""
    names, numbers = batch.names, ("rho", "sigma", "noise")
    each = {name: by_series(name, getattr(options, name), batch.size, names) for name in numbers}
    tables, model = (
        None if indicators is None else indicators_by_name(indicators, names),
        options.model,
    )
    if isinstance(model, Fit) and model._batched and indicators is not None:
        raise ValueError("fits have their indicators already; leave out indicators=")

    def one(i: int) -> Disaggregation | str:
        own = options._replace(**{name: values[i] for name, values in each.items()})
        if isinstance(model, Fit) and model._batched:
            own = own._replace(model=model[i])
        data: Any = batch.data.select(i)
        try:
            if tables is not None:
                if label(names, i) not in tables:
                    return "there are no indicators for it"
                data = with_indicators(data, tables[label(names, i)])
            result = _disaggregated(data, method, own)
        except ValueError as error:
            return str(error)
        sound = possibly(lambda _: result.ok, result.mean)
        return result if sound else f"{method}: {result.messages[0]}"

    found = map_series(one, range(batch.size), gather=method not in _USERS["model"])
    failures = {label(names, i): why for i, why in enumerate(found) if isinstance(why, str)}
    results = DisaggregationList.of((None if isinstance(r, str) else r for r in found), names)
    results._failures = failures
    if failures:
        text = "in series {!r}, {}".format(*next(iter(failures.items())))
        if not results.ok.any():
            raise ValueError(text)
        warn(f"{(~results.ok).sum()} of {batch.size} series failed; {text}", FitWarning)
    _report_each(method, results)
    return results


@when_known
def _report_each(method: str, results: DisaggregationList) -> None:
    remarks = np.array([0 if one is None else one._remarks for one in results._results()])
    report_remarks(method, remarks, results.names)


@when_known
def _require_gaps(data: Aggregated) -> None:
    if not np.isnan(data.x).any():
        raise ValueError(
            "bare values are one to a period, which leaves nothing to disaggregate: pass "
            "Aggregated(x, k, how=...) or Aggregated.from_pandas(values, to=..., how=...)"
        )


def _checked_data(data: BatchLike, positive: bool) -> AbstractWindowed:
    if not isinstance(data, AbstractWindowed):
        if isinstance(data, AbstractData):
            raise TypeError(f"disaggregate needs windows on a fine grid, not {type(data).__name__}")
        data = as_aggregated(data)
        _require_gaps(data)
    if isinstance(how := getattr(data, "how", None), str) and how == "growth":
        raise ValueError("disaggregate splits levels; for growth rates use fit(...).smooth()")
    if positive and data.in_logs:
        raise ValueError("positive does not apply in logs, where levels() is always positive")
    if data.batch_size is None:
        refuse_where(abs(data.x) == np.inf, "x", data.x, "be finite or NaN")
        if positive:
            refuse_where(data.x < 0, "x", data.x, "not be negative with positive=True")
    weights = getattr(data, "weights", None)
    if positive and weights is not None:
        refuse_where(weights < 0, "weights", weights, "not be negative with positive=True")
    return data


def _length(data: AbstractWindowed, periods: int | None) -> int:
    span, rows = data.span(), None if data.exog is None else data.exog.shape[-2]
    if periods is None:
        if not (rows or span):
            raise ValueError("disaggregate needs a window of known length; give periods= otherwise")
        return rows or span or 0
    periods = check_integer("periods", periods, span or 1)
    if rows is not None and periods > rows:
        raise ValueError(f"periods is {periods}, but the indicators have only {rows} rows")
    return periods


def _per_series(name: str, value: SeriesNumbers, data: AbstractWindowed) -> Float[Array, "*batch"]:
    if isinstance(value, Mapping):
        value = by_series(name, value, data.batch_size or 1, data.names)
    found = as_floats(name, value)
    if found.shape not in ((), (data.batch_size,)):
        raise ValueError(
            f"{name} must be a number, or one for each series; got shape {found.shape}"
        )
    return found


def _denton(data: AbstractWindowed, criterion: str, h: int, periods: int) -> MethodSpec:
    proportional = check_choice("criterion", criterion, ("proportional", "additive")) != "additive"
    h = check_choice("h", check_integer("h", h), (0, 1, 2))
    if data.regressors > 1:
        raise ValueError(f"Denton's methods follow one indicator, but exog has {data.regressors}")
    if proportional and data.exog is not None and data.exog.ndim == 2:
        indicator, rule = data.exog[:periods, 0], "not be zero unless criterion='additive'"
        refuse_where(indicator == 0, "exog", indicator, rule, lambda t: date_note(data.dates, t))
    return MethodSpec(h, regress=False, proportional=proportional)
