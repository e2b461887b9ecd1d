"""`tagg fit`."""

from typing import Any

import numpy as np
import pandas as pd

import tagg_jax as tg

from .._trees import take
from ..display._axes import panels
from ._data import plain, refuse, sampled, windowed
from ._inputs import Inputs
from ._messages import Console
from ._models import choose_model, held, inherit, kind_of, warm_start
from ._outputs import Report, first_usable, rows_by_series, titled
from ._results import (
    failure,
    fit_records,
    fit_table,
    fit_text,
    in_levels,
    long_table,
    messages,
)


def run(o: Any, inputs: Inputs, console: Console) -> Report:
    """Fit every series as one batch."""
    if o.probabilities:
        refuse(o, "beside --probabilities; run them in turn", "forecast", "smooth")
    saved = tg.load(o.init) if o.init else None
    if saved:
        inherit(o, saved)
    model = choose_model(o, len(inputs.names), saved)
    if kind_of(model) == "continuous":
        data = sampled(o, inputs)
    elif kind_of(model) in ("switching", "hidden-k"):
        data = plain(inputs)
    else:
        data = windowed(o, inputs, "last", ragged=True)
    listed = isinstance(data, dict)
    names = list(data) if listed else inputs.names
    example = data[names[0]] if listed else data.select(0)
    options = {
        "init": saved and warm_start(saved, model, names, o.init),
        "fixed": held(o.fix, model.template(model.prepare_one(example))),
        "cov": None if o.cov == "none" else o.cov,
    }
    console.status(f"fitting {model} to {len(names):,} series")
    fits = tg.fit_many(
        model, data, starts=o.starts, max_steps=o.max_steps, progress=console.progress, **options
    )
    said, usable = messages(fits, inputs.refused), np.isfinite(fits.loglik)
    paths = _paths(o, fits) if usable.any() else {}
    tables = {
        kind: long_table(path, names, lambda one: _frame(one, o.level))
        for kind, path in paths.items()
    }

    def records() -> list[dict[str, Any]]:
        rows = {kind: rows_by_series(table) for kind, table in tables.items()}
        return [
            one | {kind: rows[kind][one["name"]] for kind in rows}
            for one in fit_records(fits, said)
        ]

    def draw() -> Any:
        if not paths and len(fits) > 1:
            return fits.plot()
        at = first_usable(names, usable)
        axes = _draw_paths(o, fits[at], paths, at) if o.smooth or o.forecast else fits[at].plot()
        return titled(axes, f"{names[at]}: {model}")

    return Report(
        summary=lambda: fit_text(fits, said, bool(o.output)),
        table=_joined(tables, names) if tables else fit_table(fits, said),
        records=records,
        draw=draw,
        shown=bool(tables),
        failure=failure(names, usable, said),
        save=fits.save,
    )


def _paths(o: Any, fits: Any) -> dict[str, Any]:
    wanted = {
        "smoothed": o.smooth and fits.smooth,
        "forecast": o.forecast and (lambda: fits.forecast(o.forecast)),
        "probabilities": o.probabilities and fits.probabilities,
    }
    return {kind: compute() for kind, compute in wanted.items() if compute}


def _frame(path: Any, level: float) -> pd.DataFrame:
    return in_levels(path, level) if isinstance(path, tg.Projection) else path.to_frame()


def _joined(tables: dict[str, Any], names: list[str]) -> pd.DataFrame:
    """The one table; or both, series by series, with a column that tells them apart."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    table = pd.concat([one.assign(kind=kind) for kind, one in tables.items()], ignore_index=True)
    places = {name: i for i, name in enumerate(names)}
    return table.sort_values("series", key=lambda column: column.map(places), kind="stable")


def _draw_paths(o: Any, fit: Any, paths: dict[str, Any], at: int) -> Any:
    """The forecast after the smoothed series, which shows what it continues."""
    parts = {k: path[at] if isinstance(path, list) else take(path, at) for k, path in paths.items()}
    if "smoothed" not in parts and kind_of(fit.model) != "hidden-k":
        parts = {"smoothed": fit.smooth(), **parts}
    axes = panels(getattr(fit.model, "dim", 1))
    for kind, part in parts.items():
        (part.levels() if part.in_logs else part).plot(o.level, ax=axes, label=kind)
    return axes
