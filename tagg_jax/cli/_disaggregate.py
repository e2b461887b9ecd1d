"""`tagg disaggregate`."""

from typing import Any

import numpy as np
import pandas as pd

import tagg_jax as tg

from ..data._calendar import fine_frequency
from ..data._frames import is_dated
from ._arguments import DisaggregateArguments
from ._data import refuse, windowed_by_name
from ._inputs import InputTables, chosen, find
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


def _own_indicators(
    o: DisaggregateArguments, names: list[str], table: pd.DataFrame
) -> dict[str, pd.DataFrame | None]:
    """Each series' columns: those of `--indicator-for`, or else those that have its name."""
    columns, given = list(table.columns), dict[str, list[str]]()
    for text in o.indicator_for:
        series, equals, column = text.rpartition("=")
        if not (series and equals):
            raise ValueError(f"--indicator-for expects SERIES=NAME; got {text!r}")
        if find(names, series.strip()) is None and o.only:
            continue
        own = given.setdefault(chosen(names, series, "series"), [])
        own += [chosen(columns, column, "indicator")] if column.strip() else []
    # A long table with several columns of values has the names `series/column`.
    named: dict[str, list[str]] = {}
    for column in table.dropna(axis=1, how="all").columns:
        for name in {column, column.rpartition("/")[0]}:
            named.setdefault(name, []).append(column)
    matches = {name: name if name in named else find(list(named), name) for name in names}
    found = {name: named[match] for name, match in matches.items() if match} | given
    if not found:
        raise ValueError(
            f"no indicator has the name of a series, such as {names[0]!r}; give --indicator-for"
        )
    return {
        name: table.loc[:, list(dict.fromkeys(own))] if own else None for name, own in found.items()
    }


def _estimates(result: tg.Disaggregation | None) -> dict[str, dict[str, np.ndarray]]:
    """The parameters that the method has, and their standard errors."""
    params, se = {}, {}
    if result is not None:
        params = {name: getattr(result, name) for name in ("rho", "sigma")}
        params = {name: np.asarray(values) for name, values in params.items() if values is not None}
        for i, name in enumerate(result.beta_names if result.beta is not None else ()):
            params[f"beta[{name}]"] = np.asarray(result.beta)[..., i]
            if result.beta_se is not None:
                se[f"beta[{name}]"] = np.asarray(result.beta_se)[..., i]
    return {"params": params, "se": se}


def _numbers(
    result: tg.Disaggregation | tg.DisaggregationList, count: int
) -> list[tuple[float | None, dict[str, dict[str, np.ndarray]]]]:
    """Each series' log-likelihood and estimates."""
    if isinstance(result, tg.DisaggregationList):
        each = result._results()
        return [
            (None if one is None or one.loglik is None else float(one.loglik), _estimates(one))
            for one in each
        ]
    whole, loglik = _estimates(result), result.loglik
    return [
        (
            None if loglik is None else float(loglik[i]),
            {kind: {key: values[i] for key, values in own.items()} for kind, own in whole.items()},
        )
        for i in range(count)
    ]


def run(o: DisaggregateArguments, inputs: InputTables, console: Console) -> Report:
    """Disaggregate every series, with the same indicators or each with its own."""
    finer = o.to or o.k or o.k_column or o.exog or inputs.windows is not None
    if not (finer or len(o.files) > 1 or any(inputs.coarser)):
        raise ValueError("say how fine the result should be: give --indicators, --to or --k")
    options, names = _options(o), inputs.names
    if o.by_name or o.indicator_for:
        if (exog := inputs.exog) is None:
            raise ValueError("--by-name and --indicator-for need --indicators")
        options["indicators"], inputs = _own_indicators(o, names, exog), inputs._replace(exog=None)
        if is_dated(exog.index) and not (o.k or o.k_column):
            o.to = fine_frequency(o.to, exog, [piece.index for piece in inputs.pieces])
    data = windowed_by_name(o, inputs, "sum")
    if isinstance(data, tg.Aggregated) and np.max(data.k) == 1 and not np.isnan(data.x).any():
        raise ValueError("the values are already that fine; give a finer --to, or --k if undated")
    console.status(f"disaggregating {len(names):,} series")
    result = tg.disaggregate(data, o.method, progress=console.progress, **options)
    pairs = zip(names, result.messages, strict=True)
    said = [[inputs.refused[n]] if n in inputs.refused else [*map(one_line, m)] for n, m in pairs]
    usable, numbers = np.asarray(result.ok), _numbers(result, len(names))
    status, listed = np.where(usable, "ok", "failed"), isinstance(result, tg.DisaggregationList)
    if isinstance(result, tg.DisaggregationList):
        present = [name for name, ok in zip(names, usable, strict=True) if ok]
        table = long_table(
            list(filter(None, result._results())), present, lambda one: in_levels(one, o.level)
        )
    else:
        table = long_table(result, names, lambda one: in_levels(one, o.level))

    def summary() -> str:
        if len(names) == 1:
            return f"{names[0]}\n{result[0].summary()}"
        cells = [
            {key: float(value) for key, value in own["params"].items()}
            | {f"se({key})": float(value) for key, value in own["se"].items()}
            for _, own in numbers
        ]
        rows = pd.concat(
            [pd.DataFrame({"series": names, "status": status}), pd.DataFrame(cells)], axis=1
        )
        if listed:
            # A column for every series' own indicators would be mostly empty.
            slopes = [
                ", ".join(
                    f"{key[5:-1]} {value:.4g}"
                    for key, value in own.items()
                    if key.startswith("beta")
                )
                for own in cells
            ]
            rows = rows.drop(columns=[name for name in rows.columns if "beta[" in name])
            rows = rows.assign(beta=slopes) if any(slopes) else rows
        title = f"{o.method}: {usable.sum():,} of {len(names):,} series disaggregated"
        return "\n\n".join([*listing(rows, said, bool(o.output)), title])

    def records() -> list[Record]:
        rows = rows_by_series(table)
        return [
            {
                "name": name,
                "status": status[i],
                "loglik": loglik,
                **own,
                "messages": said[i],
                "values": rows.get(name, []),
            }
            for i, (name, (loglik, own)) in enumerate(zip(names, numbers, strict=True))
        ]

    def draw() -> Drawn:
        at = first_usable(names, usable)
        return titled(result[at].plot(o.level), names[at])

    return Report(summary, table, records, draw, shown=True, failure=failure(names, usable, said))
