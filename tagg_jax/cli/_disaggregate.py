"""`tagg disaggregate`."""

from typing import Any

import numpy as np
import pandas as pd

import tagg_jax as tg

from ._arguments import DisaggregateArguments
from ._data import refuse, windowed
from ._inputs import InputTables
from ._messages import Console, one_line
from ._models import arima
from ._outputs import Drawn, Record, Report, first_usable, rows_by_series, titled
from ._results import failure, in_levels, listing, long_table


def _options(o: DisaggregateArguments) -> dict[str, Any]:
    reason = f"to --method {o.method}"
    if not o.method.startswith("denton"):
        refuse(o, reason, "criterion", "differences")
    if o.method not in ("guerrero", "wei-stram", "arima"):
        refuse(o, reason, "order", "seasonal", "mean", "shortest_cycle")
    if o.method not in ("litterman", "fernandez"):
        refuse(o, reason, "noise")
    if o.method != "guerrero":
        refuse(o, reason, "reps")
    modelled = o.order or o.seasonal or o.mean is not None or o.shortest_cycle is not None
    return {
        "rho": o.rho,
        "intercept": o.intercept,
        "criterion": o.criterion or "proportional",
        "h": 1 if o.differences is None else o.differences,
        "positive": o.positive,
        "noise": o.noise,
        "uncertain_params": o.uncertain_params,
        "reps": o.reps or 0,
        "seed": o.seed,
        "model": arima(o) if modelled else None,
    }


def _estimates(result: tg.Disaggregation) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The parameters that the method has and their standard errors, for every series."""
    params = {name: getattr(result, name) for name in ("rho", "sigma")}
    params = {name: np.asarray(values) for name, values in params.items() if values is not None}
    se = {}
    for i, name in enumerate(result.beta_names if result.beta is not None else ()):
        params[f"beta[{name}]"] = np.asarray(result.beta)[:, i]
        if result.beta_se is not None:
            se[f"beta[{name}]"] = np.asarray(result.beta_se)[:, i]
    return params, se


def run(o: DisaggregateArguments, inputs: InputTables, console: Console) -> Report:
    """Disaggregate every series with the same indicators."""
    coarse = len(o.files) > 1 or any(inputs.coarser) or inputs.windows is not None
    if not (o.to or o.k or o.k_column or o.exog or coarse):
        raise ValueError("say how fine the result should be: give --indicators, --to or --k")
    options, data, names = _options(o), windowed(o, inputs, "sum"), inputs.names
    if isinstance(data, tg.Aggregated) and np.max(data.k) == 1 and not np.isnan(data.x).any():
        raise ValueError("the values are already that fine; give a finer --to, or --k if undated")
    console.status(f"disaggregating {len(names):,} series")
    result = tg.disaggregate(data, o.method, **options)
    pairs = zip(names, result.messages, strict=True)
    said = [[inputs.refused[n]] if n in inputs.refused else [*map(one_line, m)] for n, m in pairs]
    usable, (params, se) = np.asarray(result.ok), _estimates(result)
    status = np.where(usable, "ok", "failed")
    table = long_table(result, names, lambda one: in_levels(one, o.level))

    def summary() -> str:
        if len(names) == 1:
            return f"{names[0]}\n{result[0].summary()}"
        errors = {f"se({name})": values for name, values in se.items()}
        rows = pd.DataFrame({"series": names, "status": status, **params, **errors})
        title = f"{o.method}: {usable.sum():,} of {len(names):,} series disaggregated"
        return "\n\n".join([*listing(rows, said, bool(o.output)), title])

    def records() -> list[Record]:
        rows = rows_by_series(table)
        loglik = [None] * len(names) if result.loglik is None else np.asarray(result.loglik)
        return [
            {
                "name": name,
                "status": status[i],
                "loglik": loglik[i],
                "params": {key: values[i] for key, values in params.items()},
                "se": {key: values[i] for key, values in se.items()},
                "messages": said[i],
                "values": rows[name],
            }
            for i, name in enumerate(names)
        ]

    def draw() -> Drawn:
        at = first_usable(names, usable)
        return titled(result[at].plot(o.level), names[at])

    return Report(summary, table, records, draw, shown=True, failure=failure(names, usable, said))
