"""`tagg outliers`, and what `tagg adjust` shares with it."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

import tagg_jax as tg

from .._typing import Position
from ..analysis.outliers._result import EXPLANATIONS, NOT_FITTED, OutlierList
from ..analysis.outliers._signatures import KINDS
from ..analysis.seasonal._options import refitted
from ..data._season import periods_in_year
from ..data._text import half_year
from ._arguments import OutliersArguments
from ._data import Windowed, refuse, windowed
from ._inputs import InputTables
from ._messages import Console
from ._outputs import Drawn, Record, Report, first_usable, readable, rows_by_series, titled
from ._results import failure, fit_records, listing, messages

_COLUMNS = ["kind", "effect", "se", "statistic", "pvalue"]

Given = dict[Position, str | Sequence[str]]
"""The date of each outlier, with its kind or the kinds that it may have."""


def given(texts: tuple[str, ...], data: Windowed, kinds: Sequence[str]) -> Given | None:
    """The outliers of options such as `2020-04` and `2020-04=additive`, as `at`."""
    found, index = {}, data.dates.index if data.dates else None
    for text in texts:
        label, _, kind = (piece.strip() for piece in text.partition("="))
        if not hasattr(index, "year"):
            labels = range(data.span() or 0) if index is None else index.tolist()
            if not re.fullmatch(r"-?\d+", label) or int(label) not in labels:
                raise ValueError(f"{label!r} is not among the periods {labels[0]} to {labels[-1]}")
            label = labels.index(int(label))
        else:
            label = half_year(label) or label
        if label in found:
            raise ValueError(f"{text!r} names a date for the second time")
        found[label] = kind.lower() or kinds
    return found or None


def outlier_table(found: Sequence[tg.Outliers | None], names: Sequence[str]) -> pd.DataFrame:
    """One row for each outlier of each series."""
    frames = [(name, one.to_frame()) for name, one in zip(names, found, strict=False) if one]
    dates = next((one.data.dates for one in found if one is not None), None)
    label = "date" if dates and not pd.api.types.is_numeric_dtype(dates.index) else "period"
    tables = [f[_COLUMNS].assign(series=name, **{label: f.index}) for name, f in frames]
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()
    return table.reindex(columns=["series", label, *_COLUMNS])


def with_status(said: list[list[str]], found: OutlierList) -> list[list[str]]:
    """The messages of the fits, and those of the searches."""
    return [
        own + ([EXPLANATIONS[status]] if status in EXPLANATIONS and status != NOT_FITTED else [])
        for own, status in zip(said, found.status, strict=True)
    ]


def outlier_records(records: list[Record], found: OutlierList, table: pd.DataFrame) -> list[Record]:
    """The records of the fits, with each series' outliers."""
    rows = rows_by_series(table)
    return [
        record | {"search": status, "outliers": rows.get(str(record["name"]), [])}
        for record, status in zip(records, found.status, strict=True)
    ]


def run(o: OutliersArguments, inputs: InputTables, console: Console) -> Report:
    """Fit the model, and search every series or measure the given outliers."""
    if o.at:
        refuse(o, "with --at", "alpha", "threshold")
    if o.threshold is not None:
        refuse(o, "with --threshold", "alpha")
    data, names = windowed(o, inputs, "last"), inputs.names
    year = periods_in_year(data.dates)
    model = tg.ARIMA(
        o.order or (0, 1, 1),
        o.seasonal or (year and (0, 1, 1, year)) or None,
        mean=o.mean,
        shortest_cycle=o.shortest_cycle,
    )
    options = {name: getattr(o, name) for name in ("kinds", "alpha", "threshold", "delta")}
    options = {name: value for name, value in options.items() if value not in (None, ())}
    at = given(o.at, data, o.kinds or KINDS)
    console.status(f"fitting {model} to {len(names):,} series")
    fits = tg.fit_many(model, data, progress=console.progress)
    console.status("measuring" if at else "searching")
    found = tg.outliers(fits, at, **options)
    assert isinstance(found, OutlierList)
    fits, table = refitted(fits, found), outlier_table(found, names)
    said = with_status(messages(fits, inputs.refused), found)
    usable = ~np.isin(found.status, (NOT_FITTED, "too short", "hidden"))

    def summary() -> str:
        counts = [np.nan if one is None else len(one) for one in found]
        rows = pd.DataFrame({"series": names, "status": found.status})
        rows["outliers"] = pd.array(counts, "Int64")
        title = f"{len(table):,} outliers under {model}{', in logs' * o.log}"
        shown = [readable(table)] if len(table) and not o.output else []
        return "\n\n".join([*listing(rows, said, bool(o.output)), title, *shown])

    def draw() -> Drawn:
        i = first_usable(names, usable)
        return titled(found[i].plot(), names[i])

    return Report(
        summary=summary,
        table=table,
        records=lambda: outlier_records(fit_records(fits, said), found, table),
        draw=draw,
        failure=failure(names, usable, said),
    )
