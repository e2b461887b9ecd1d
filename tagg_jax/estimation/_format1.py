"""A call to `fit_many` or `study` as a checkpoint of format 1 recorded it.

That format digested the engine's own records, and numbered a list's series in the order in which it
grouped them. This file fixes those records and that order, so it must not follow the engine.
"""

import dataclasses
from collections import defaultdict
from typing import Any

import jax
import numpy as np

from .._release import is_packaged
from ..batch._batch import Ragged
from ..batch._digest import Digest, digest
from ..batch._identity import Digests, Format1
from ..data._base import AbstractData
from ..models._base import AbstractModel
from ._settings import Request

FIT_NAMES = frozenset({"model", "options", "program"})

_FIELDS = {
    "ARIMA": "order seasonal mean",
    "MarkovSwitchingAR": "regimes p switching_variance switching_intercept switching_ar",
    "HiddenK": "p q k how noise depth presample",
    "ContinuousAR": "order dim noise trend method",
    "ACI": "p q link feedback",
    "Joint": "arima aci",
    "Aggregated": "x k weights exog how unit dates exog_names names",
    "MixedFrequency": "x start stop kind order slot dropped exog log periods slots ties dates "
    "exog_names names",
    "Sampled": "y t dt span z past how depths vector drivers dates columns z_names names",
    "Driver": "kind lags column threshold",
}


def _known(value: Any) -> str | None:
    """The name of the class in `_FIELDS` that `value` is or extends."""
    names = (kind.__name__ for kind in type(value).__mro__ if is_packaged(kind))
    return next((name for name in names if name in _FIELDS), None)


class _Format1Digest(Digest):
    """Sees the package's classes with the fields that they had."""

    def fields(self, value: Any) -> dict[str, Any]:
        if (name := _known(value)) is None:
            return super().fields(value)
        base = next(kind for kind in type(value).__mro__ if is_packaged(kind))
        inherited = {field.name for field in dataclasses.fields(base)}
        added = [field for field in super().fields(value) if field not in inherited]
        return {field: getattr(value, field, None) for field in _FIELDS[name].split() + added}


def _default_starts(model: Any) -> int:
    owner = next(kind for kind in type(model).__mro__ if "default_starts" in vars(kind))
    if not is_packaged(owner):
        return model.default_starts
    match _known(model):
        case "ARIMA":
            seasonal = model.seasonal or (0, 0, 0)
            pairings = model.order[0] * model.order[2] + seasonal[0] * seasonal[2]
            return 1 if pairings <= 1 else 2 if pairings == 2 else 5
        case "MarkovSwitchingAR":
            return {1: 1, 2: 8}.get(model.regimes, 32)
        case "HiddenK":
            return 4 if len(model.k) <= 2 else 6
        case "ContinuousAR":
            return 6 if model.order > 1 else 3 if model.noise or model.dim > 1 else 1
    return 1


def fit_inputs(model: AbstractModel, call: Request, given: dict[str, Any]) -> Digests:
    """The digests of the model and of the options, which the caller has `given`."""
    starts, key, searching = given["starts"], given["key"], call.init is None
    settings = {
        "mask": call.settings.mask,
        "starts": int(starts or (_default_starts(model) if searching else 1)),
        "thorough": searching if starts is None else starts > 1,
        "optimizer": None,
        "cov": given["cov"],
        "plan": None,
        "lanes": 1,
        "traced": False,
    }
    key = np.zeros(2, np.uint32) if key is None else key
    steps = np.asarray(int(given["max_steps"] or (400 if given["optimizer"] is None else 2000)))
    found = {"options": digest("Settings", settings, key, steps, call.fixed, call.init)}
    if call.prior or call.box:
        found = {"options": digest(found, "a prior or bounds, which that format never had")}
    # The digest of a model that holds a function changes with the version of Python.
    seen = _Format1Digest().add(model)
    return {"model": str(seen)} | found if seen.complete else found


def _rounded(size: int) -> int:
    power = 1 << max(size - 1, 0).bit_length()
    return 0 if size <= 0 else power * 3 // 4 if power * 3 >= size * 4 else power


def _groups(model: AbstractModel, batch: Ragged) -> list[tuple[np.ndarray, AbstractData]]:
    """The positions and the padded data of each group, in the order of the stored rows."""
    lengths = np.array([_rounded(one.sizes[0]) for one in batch.series])
    bands, longest = list[list[int]](), 0
    for length in np.unique(lengths)[::-1]:
        members = np.flatnonzero(lengths == length).tolist()
        if not bands or (longest - length) * len(members) > 3_000_000:
            bands.append([])
            longest = length
        bands[-1] += members
    groups = []
    for band in bands:
        forms = defaultdict(dict)
        for kind in dict.fromkeys(type(batch[i]) for i in band):
            series = {i: batch[i].unlabelled() for i in band if type(batch[i]) is kind}
            largest = np.max([one.sizes for one in series.values()], axis=0)
            rows, *rest = (_rounded(int(size)) for size in largest)
            for i, one in series.items():
                one = one.padded((max(rows, 32), *rest)) if model.ignores_padding else one
                leaves, structure = jax.tree.flatten(one)
                forms[structure, *map(np.shape, leaves)][i] = one
        for group in forms.values():
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *group.values())
            groups.append((np.array(list(group)), stacked))
    return groups


def many_as_format1(
    model: AbstractModel, batch: AbstractData | Ragged, call: Request, given: dict[str, Any]
) -> Format1:
    """A call to `fit_many`."""
    if isinstance(batch, Ragged):
        groups = _groups(model, batch)
    else:
        groups = [(np.arange(len(batch.values)), batch.unlabelled())]
    inputs = fit_inputs(model, call, given) | {"data": digest(jax.tree.leaves(groups))}
    if (layout := _Format1Digest().add(groups)).complete:
        inputs["layout"] = str(layout)
    order = np.concatenate([positions for positions, _ in groups])
    return Format1(FIT_NAMES | {"data", "layout"}, inputs, order)
