"""The model that `tagg fit` is asked for, the parameters it holds, and its warm start."""

from typing import Any

import jax
import numpy as np

import tagg_jax as tg

from .._trees import leaf_names
from ..data._frequencies import Multiples
from ..data._periods import grid_periods
from ..models._base import AbstractModel
from ..models._objective import Params
from ._arguments import FitArguments, Observing
from ._data import refuse
from ._messages import note

_CLASSES = {
    "ARIMA": "arima",
    "MarkovSwitchingAR": "switching",
    "HiddenK": "hidden-k",
    "ContinuousAR": "continuous",
    "ACI": "aci",
    "Joint": "joint",
}
_STRUCTURE = {
    "arima": ("seasonal", "mean", "shortest_cycle"),
    "switching": ("regimes", "same_variance"),
    "hidden-k": ("lengths", "depth", "noise"),
    "continuous": ("noise", "trend", "shortest_cycle"),
    "aci": ("link",),
    "joint": ("seasonal", "mean", "shortest_cycle", "aci_order", "link"),
}
_WINDOWS = ("how", "to", "k", "k_column", "every", "stamp")
_USE = {
    "arima": (*_WINDOWS, "exog", "log", "tolerance"),
    "switching": ("probabilities",),
    "hidden-k": ("how", "probabilities"),
    "continuous": ("how", "every", "stamp", "unit", "vector", "exog", "driver", "threshold"),
    "aci": _WINDOWS,
    "joint": (*_WINDOWS, "exog"),
}


def _all(groups: dict[str, tuple[str, ...]]) -> list[str]:
    return list(dict.fromkeys(name for names in groups.values() for name in names))


def kind_of(model: AbstractModel) -> str:
    """The word for a model after `--model`."""
    return _CLASSES[type(model).__name__]


def arima(o: Observing) -> tg.ARIMA:
    """The model of `--order`, `--seasonal`, `--mean` and `--shortest-cycle`."""
    if o.order is None:
        raise ValueError("give the model's orders p,d,q, such as --order 1,0,1")
    return tg.ARIMA(o.order, o.seasonal, mean=o.mean, shortest_cycle=o.shortest_cycle)


def _orders(o: FitArguments, kind: str, default: tuple[int, ...]) -> tuple[int, ...]:
    """`p` or `p,q`, which may also be written as `p,0,q`."""
    given = o.order or default
    if len(given) == 3 and given[1] == 0:
        given = given[::2]
    if any(given[len(default) :]):
        raise ValueError(f"--order for --model {kind} is {'p,q'[: 2 * len(default) - 1]}")
    return (*given, 0)[: len(default)]


def refuse_others(o: FitArguments, kind: str) -> None:
    """Raise if an option of another kind of model was given."""
    allowed = _STRUCTURE[kind] + _USE[kind]
    others = [name for name in _all(_STRUCTURE) + _all(_USE) if name not in allowed]
    refuse(o, f"to --model {kind}", *others)


def choose_model(o: FitArguments, variables: int, saved: tg.Fit | None) -> AbstractModel:
    """The model of the options; if they describe none, that of the saved fit."""
    kind = o.model or (kind_of(saved.model) if saved else "arima")
    refuse_others(o, kind)
    if saved and kind == kind_of(saved.model) and o.order is None:
        refuse(o, "to a saved model unless --order is given too", *_STRUCTURE[kind])
        if kind != "hidden-k" or o.how in (None, getattr(saved.model, "how", None)):
            return saved.model
    if kind in ("aci", "joint") and not (o.k_column or o.every):
        raise ValueError(f"--model {kind} describes the window lengths; give --k-column")
    link = o.link or "level"
    match kind:
        case "arima":
            return arima(o)
        case "switching":
            (p,) = _orders(o, kind, (1,))
            return tg.MarkovSwitchingAR(o.regimes or 2, p, switching_variance=not o.same_variance)
        case "hidden-k":
            options = {"k": o.lengths or (1, 2), "how": o.how or "last", "depth": o.depth}
            return tg.HiddenK(*_orders(o, kind, (1, 0)), noise=o.noise, **options)
        case "continuous":
            dim = variables if o.vector else 1
            return tg.ContinuousAR(
                *_orders(o, kind, (1,)),
                dim=dim,
                noise=o.noise,
                trend=o.trend,
                shortest_cycle=o.shortest_cycle,
            )
        case "aci":
            return tg.ACI(*_orders(o, kind, (1, 1)), link=link)
        case _:
            return tg.Joint(arima(o), tg.ACI(*(o.aci_order or (1, 1)), link=link))


def inherit(o: FitArguments, saved: tg.Fit | tg.AutoARIMA) -> None:
    """Observe the new values as the saved ones were, unless the options say otherwise."""
    data: Any = (
        saved.data.select(0)
        if np.ndim(saved.loglik) or not isinstance(saved, tg.Fit)
        else saved.data
    )
    model: Any = getattr(saved, "model", None)
    kind = "arima" if model is None else kind_of(model)
    if o.model not in (None, kind):
        raise ValueError(f"{o.init} holds a fit of {model or 'ARIMA'}, not of --model {o.model}")
    if kind == "continuous":
        o.vector = o.vector or getattr(model, "dim", 1) > 1
        o.how = o.how or data.how[0]
        own = sum(len(driver.lags) for driver in data.drivers)
        if own and not o.driver:
            given = (f"--driver {d.kind}:{','.join(map(str, d.lags))}" for d in data.drivers)
            raise ValueError(f"{o.init} was fitted with drivers; give {' '.join(given)}")
        if data.z is not None and data.z.shape[-1] > own and not o.exog:
            raise ValueError(f"{o.init} was fitted with a table of drivers; give --exog")
    elif kind in ("arima", "joint", "aci"):
        o.how = o.how or (data.how if np.ndim(data.how) == 0 else None)
        o.log = o.log or data.in_logs
        if not (o.to or o.k or o.k_column):
            o.to = getattr(data.dates and data.dates.index, "freqstr", None)
            # No alias says with which month a run of months starts.
            if (grid := grid_periods(data.dates)) and isinstance(grid.frequency, Multiples):
                o.to = grid.frequency
            if o.to is None and np.any(np.asarray(getattr(data, "k", 1)) != 1):
                raise ValueError(f"{o.init} was fitted to longer windows; give --k or --k-column")
        if data.exog is not None and not o.exog:
            raise ValueError(f"{o.init} was fitted with regressors; give --exog")


def warm_start(saved: tg.Fit, model: AbstractModel, names: list[str], path: str) -> Params:
    """The saved estimates of each series, matched by name; NaN for one that has none."""
    if saved.model != model:
        raise ValueError(
            f"{path} holds a fit of {saved.model}, which differs from this {model}; leave out "
            "--order and the other model options to use the saved model"
        )
    if not np.ndim(saved.loglik):
        return saved.params
    if len(saved) == 1 == len(names) or (saved.names is None and len(saved) == len(names)):
        rows = np.arange(len(names))
    else:
        places = {str(name): i for i, name in enumerate(saved.names or ())}
        places = {name.casefold(): i for name, i in places.items()} | places
        rows = np.array([places.get(name, places.get(name.casefold(), -1)) for name in names])
    if (rows < 0).all():
        raise ValueError(f"{path} holds none of these series, such as {names[0]!r}")
    if (rows < 0).any():
        new = names[np.argmax(rows < 0)]
        note(f"{np.sum(rows < 0)} series, such as {new!r}, are not in {path} and start afresh")

    def pick(leaf: np.ndarray) -> np.ndarray:
        return np.concatenate([leaf, np.full((1, *leaf.shape[1:]), np.nan)])[rows]

    return jax.tree.map(pick, saved.params)


def held(specs: tuple[str, ...], template: Params) -> dict[str, np.ndarray] | None:
    """The values of `--fix`. A matrix is given row by row."""
    shapes = dict(zip(leaf_names(template), map(np.shape, jax.tree.leaves(template)), strict=True))
    fixed = {}
    for spec in specs:
        name, _, text = (part.strip() for part in spec.partition("="))
        try:
            values = np.array([float(number) for number in text.split(",")])
        except ValueError as error:
            raise ValueError(f"--fix expects NAME=VALUES, as in ar=0.5; got {spec!r}") from error
        if name in fixed:
            raise ValueError(f"--fix names {name!r} twice; give all its values at once")
        shape = shapes.get(name, ())
        fixed[name] = values.reshape(shape) if values.size == np.prod(shape) else values.squeeze()
    return fixed or None
