"""The model that `tagg fit` is asked for, the parameters it holds, and its warm start."""

import jax
import numpy as np

import tagg_jax as tg

from .._trees import leaf_names
from ..models._base import AbstractModel
from ..models._objective import Params
from ._arguments import FitArguments, Observing
from ._data import refuse

_CLASSES = {
    "ARIMA": "arima",
    "UnobservedComponents": "components",
    "MarkovSwitchingAR": "switching",
    "HiddenK": "hidden-k",
    "ContinuousAR": "continuous",
    "ACI": "aci",
    "Joint": "joint",
}
_STRUCTURE = {
    "arima": ("seasonal", "mean", "shortest_cycle"),
    "components": ("trend", "season", "cycle", "no_irregular", "noise"),
    "switching": ("regimes", "same_variance"),
    "hidden-k": ("lengths", "depth", "noise"),
    "continuous": ("noise", "trend", "shortest_cycle"),
    "aci": ("link",),
    "joint": ("seasonal", "mean", "shortest_cycle", "aci_order", "link"),
}
_WINDOWS = ("how", "to", "k", "k_column", "every", "stamp")
_USE = {
    "arima": (*_WINDOWS, "exog", "log", "tolerance"),
    "components": (*_WINDOWS, "exog", "log", "tolerance", "components"),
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


def _components(o: FitArguments) -> tg.UnobservedComponents:
    if len(seasons := dict(o.season)) < len(o.season):
        raise ValueError("--season gives a period twice")
    return tg.UnobservedComponents(
        None if o.trend == "none" else o.trend or "level",
        seasonal=seasons,
        cycle=o.cycle,
        ar=_orders(o, "components", (0,))[0],
        irregular=not o.no_irregular,
        noise=o.noise,
    )


def refuse_others(o: FitArguments, kind: str) -> None:
    """Raise if an option of another kind of model was given."""
    if o.auto_log and kind not in ("arima", "components"):
        raise ValueError(f"--log does not apply to --model {kind}")
    allowed = _STRUCTURE[kind] + _USE[kind]
    others = [name for name in _all(_STRUCTURE) + _all(_USE) if name not in allowed]
    refuse(o, f"to --model {kind}", *others)


def choose_model(o: FitArguments, variables: int, saved: tg.Fit | None) -> AbstractModel:
    """The model of the options; if they describe none, that of the saved fit."""
    kind = o.model or (kind_of(saved.model) if saved else "arima")
    refuse_others(o, kind)
    if kind == "components" and any(getattr(o, name) for name in _STRUCTURE[kind]):
        return _components(o)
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
        case "components":
            return _components(o)
        case "switching":
            (p,) = _orders(o, kind, (1,))
            return tg.MarkovSwitchingAR(o.regimes or 2, p, switching_variance=not o.same_variance)
        case "hidden-k":
            options = {"k": o.lengths or (1, 2), "how": o.how or "last", "depth": o.depth}
            return tg.HiddenK(*_orders(o, kind, (1, 0)), noise=o.noise, **options)
        case "continuous":
            if o.trend in ("level", "smooth"):
                raise ValueError(f"--trend {o.trend} does not apply to --model continuous")
            dim = variables if o.vector else 1
            return tg.ContinuousAR(
                *_orders(o, kind, (1,)),
                dim=dim,
                noise=o.noise,
                trend=o.trend == "linear",
                shortest_cycle=o.shortest_cycle,
            )
        case "aci":
            return tg.ACI(*_orders(o, kind, (1, 1)), link=link)
        case _:
            return tg.Joint(arima(o), tg.ACI(*(o.aci_order or (1, 1)), link=link))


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
