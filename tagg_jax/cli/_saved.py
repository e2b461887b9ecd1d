"""`--init`: what a run takes over from a saved one."""

from typing import Any

import numpy as np

import tagg_jax as tg

from .._trees import replace
from ..batch._batch import Ragged
from ..batch._names import Names
from ..data._frequencies import Multiples
from ..data._periods import grid_periods
from ..models._base import AbstractModel
from ._arguments import FitArguments, Observing
from ._messages import note
from ._models import kind_of


def inherit_windows(o: Observing, data: Any, path: str) -> None:
    """Observe the new values as `data`, a saved series, was, unless the options say otherwise."""
    o.how = o.how or (data.how if np.ndim(data.how) == 0 else None)
    o.log = o.log or (data.in_logs and not o.auto_log)
    if not (o.to or o.k or o.k_column):
        o.to = getattr(data.dates and data.dates.index, "freqstr", None)
        # No alias says with which month a run of months starts.
        if (grid := grid_periods(data.dates)) and isinstance(grid.frequency, Multiples):
            o.to = grid.frequency
        if o.to is None and np.any(np.asarray(getattr(data, "k", 1)) != 1):
            raise ValueError(f"{path} was fitted to longer windows; give --k or --k-column")
    if data.exog is not None and not o.exog:
        raise ValueError(f"{path} was fitted with regressors; give --exog")


def inherit(o: FitArguments, saved: tg.Fit | tg.AutoARIMA) -> None:
    """The same for any model of `tagg fit`."""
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
    elif kind in ("arima", "components", "joint", "aci"):
        if isinstance(saved.data, Ragged) and not o.log:
            # Only a choice leaves some series in logs and others not.
            logs = {getattr(one, "in_logs", False) for one in saved.data.series}
            o.auto_log |= isinstance(saved, tg.Fit) and len(logs) > 1
        inherit_windows(o, data, str(o.init))


def matched_names(saved: Names, size: int, names: list[str], path: str, fate: str) -> Names:
    """The names of `size` saved series as the files spell them now. Notes say who came and went.

    `fate` says what happens to new series.
    """
    if size == len(names) and (size == 1 or saved is None):
        return tuple(names)
    old, now = list(map(str, saved or ())), set(names)
    others = {name.casefold(): name for name in now.difference(old)}
    spelled = [name if name in now else others.pop(name.casefold(), name) for name in old]
    if now.isdisjoint(spelled):
        raise ValueError(f"{path} holds none of these series, such as {names[0]!r}")
    known = set(spelled)
    if new := [name for name in names if name not in known]:
        note(f"{len(new)} series, such as {new[0]!r}, are not in {path} and {fate}")
    if gone := [name for name in spelled if name not in now]:
        note(f"{len(gone)} series of {path}, such as {gone[0]!r}, are not among these")
    return tuple(spelled)


def warm_start(saved: tg.Fit, model: AbstractModel, names: list[str], path: str) -> tg.Fit:
    """The saved fit, as the `init` of these series."""
    if saved.model != model:
        raise ValueError(
            f"{path} holds a fit of {saved.model}, which differs from this {model}; leave out "
            "--order and the other model options to use the saved model"
        )
    if not np.ndim(saved.loglik):
        return saved
    return replace(saved, names=matched_names(saved.names, len(saved), names, path, "start afresh"))
