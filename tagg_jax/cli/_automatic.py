"""`tagg fit --order auto`."""

import numpy as np

import tagg_jax as tg

from .._trees import replace
from ._arguments import FitArguments
from ._data import Windowed, refuse, windowed_by_name
from ._inputs import InputTables
from ._messages import Console, one_line
from ._models import refuse_others
from ._outputs import Drawn, Record, Report, first_usable, titled
from ._projections import aggregated, draw_paths, joined, path_tables, with_paths
from ._results import failure, listing
from ._saved import matched_names


def _chosen(
    o: FitArguments,
    data: Windowed | dict[str, Windowed],
    saved: tg.AutoARIMA | None,
    console: Console,
) -> tg.AutoARIMA:
    if saved is None:
        criterion = o.criterion or "aicc"
        return tg.auto_arima(
            data,
            period=o.period,
            criterion=criterion,
            log="auto" if o.auto_log else False,
            progress=console.progress,
        )
    return saved.refit(data, progress=console.progress)


def run(
    o: FitArguments, inputs: InputTables, console: Console, saved: tg.AutoARIMA | None
) -> Report:
    """Choose the orders of every series; or, with `saved` choices, keep those."""
    if o.model not in (None, "arima"):
        raise ValueError(
            f"--order auto chooses an ARIMA, and so does not go with --model {o.model}"
        )
    refuse_others(o, "arima")
    refuse(
        o,
        "with chosen orders",
        "seasonal",
        "mean",
        "shortest_cycle",
        "fix",
        "starts",
        "max_steps",
        "bootstrap",
    )
    if o.cov != "hessian":
        raise ValueError("--cov does not apply with chosen orders")
    if saved is not None:
        reason = f"to the orders saved in {o.init}, which are kept"
        if o.auto:
            raise ValueError(f"--order does not apply {reason}")
        refuse(o, reason, "order", "period", "criterion")
        if o.auto_log and saved._options.log != "auto":
            raise ValueError(f"--log auto does not apply {reason}")
        fate = "get orders of their own"
        known = matched_names(saved.names, len(saved), inputs.names, str(o.init), fate)
        saved = replace(saved, names=known)
    data = windowed_by_name(o, inputs, "last")
    names = list(data) if isinstance(data, dict) else inputs.names
    console.status(f"choosing orders for {len(names):,} series")
    found = _chosen(o, data, saved, console)
    said = [
        [inputs.refused[name]] if name in inputs.refused else list(map(one_line, own))
        for name, own in zip(names, found.messages, strict=True)
    ]
    table = found.to_frame().reset_index().assign(series=names)
    table.insert(1, "model", [found.describe(i) for i in range(len(names))])
    table.insert(1, "status", table.pop("status"))
    usable, paths = np.isfinite(table["sigma"].to_numpy()), {}
    if o.smooth and usable.any():
        spans = (found.data.select(i).span() for i in range(len(names)))
        whole = zip(found.smooth(each=True), spans, strict=True)
        paths["smoothed"] = [p.between(0, n) if n < len(p.mean) else p for p, n in whole]
    if o.forecast and usable.any():
        paths["forecast"] = found.forecast(o.forecast, each=True)
    paths = aggregated(o, paths)
    tables = path_tables(paths, names, o.level)

    def summary() -> str:
        if len(names) == 1 and found.converged[0]:
            return f"{names[0]}: {found!r}\n{found[0].summary()}"
        brief = table.reindex(
            columns=["series", "status", "model", "nobs", found._options.criterion]
        )
        return "\n\n".join([*listing(brief, said, bool(o.output)), found.summary()])

    def records() -> list[Record]:
        rows = table.rename(columns={"series": "name"}).assign(messages=said).to_dict("records")
        return with_paths(rows, tables)

    def draw() -> Drawn:
        at = first_usable(names, usable)
        axes = draw_paths(o, found[at], paths, at) if paths else found.plot(at)
        return titled(axes, f"{names[at]}: {found.describe(at)}")

    return Report(
        summary=summary,
        table=joined(tables, names)
        if tables
        else table.assign(messages=list(map("; ".join, said))),
        records=records,
        draw=draw,
        shown=bool(tables),
        failure=failure(names, usable, said),
        save=found.save,
    )
