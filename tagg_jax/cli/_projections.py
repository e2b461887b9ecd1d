"""The smoothed series and forecasts of `tagg fit`, as tables, records and a picture."""

from typing import Any

import pandas as pd

import tagg_jax as tg

from .._trees import take
from ..display._axes import panels
from ._arguments import FitArguments
from ._models import kind_of
from ._outputs import Drawn, Record, rows_by_series
from ._results import in_levels, long_table

Path = tg.Projection | tg.Bands | tg.RegimeProbabilities | tg.Components

Paths = dict[str, Path | list[tg.Projection]]
"""What was asked for: `smoothed`, `forecast`, `probabilities` or `components`."""


def aggregated(o: FitArguments, paths: Paths) -> Paths:
    """The paths in the data's own units over the whole periods of `--aggregate`, if it is given."""
    if not o.aggregate:
        return paths
    if o.how is None:
        raise ValueError("--aggregate needs --how, to say whether it gives sums, means or samples")
    found: Paths = {}
    for kind, path in paths.items():
        fine = tg.ProjectionList(path) if type(path) is list else path
        assert isinstance(fine, tg.Projection | tg.ProjectionList)
        found[kind] = (fine.levels() if fine.in_logs else fine).aggregate(o.aggregate, o.how)
    return found


def path_tables(paths: Paths, names: list[str], level: float) -> dict[str, pd.DataFrame]:
    """A long table for each kind of path."""
    return {
        kind: long_table(path, names, lambda one: _frame(one, level))
        for kind, path in paths.items()
    }


def with_paths(records: list[Record], tables: dict[str, pd.DataFrame]) -> list[Record]:
    """Each series' record, with its rows of the tables."""
    rows = {kind: rows_by_series(table) for kind, table in tables.items()}
    return [one | {kind: rows[kind][str(one["name"])] for kind in rows} for one in records]


def unlogged(parts: tg.Components) -> tg.Components:
    """Components in the data's own units, or as factors of those."""
    return parts.levels() if parts.trend.in_logs else parts


def _frame(path: Path, level: float) -> pd.DataFrame:
    if isinstance(path, tg.Components):
        return unlogged(path).to_frame()
    return in_levels(path, level) if isinstance(path, tg.Projection | tg.Bands) else path.to_frame()


def joined(tables: dict[str, pd.DataFrame], names: list[str]) -> pd.DataFrame:
    """The one table; or both, series by series, with a column that tells them apart."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    table = pd.concat([one.assign(kind=kind) for kind, one in tables.items()], ignore_index=True)
    places = {name: i for i, name in enumerate(names)}
    return table.sort_values("series", key=lambda column: column.map(places), kind="stable")


def draw_paths(o: FitArguments, fit: tg.Fit, paths: Paths, at: int) -> Drawn:
    """The forecast after the smoothed series, which shows what it continues."""
    parts = {
        kind: path[at] if isinstance(path, list | tg.Bands) else take(path, at)
        for kind, path in paths.items()
    }
    if "smoothed" not in parts and not o.aggregate and kind_of(fit.model) != "hidden-k":
        parts = {"smoothed": fit.smooth(), **parts}
    axes: Any = panels(getattr(fit.model, "dim", 1))
    for kind, part in parts.items():
        if isinstance(part, tg.Projection | tg.Bands):
            (part.levels() if part.in_logs else part).plot(o.level, ax=axes, label=kind)
    return axes
