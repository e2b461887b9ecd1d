"""`tagg adjust`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

import tagg_jax as tg

from .._trees import replace, take
from ..analysis.outliers._signatures import MODEL_FREE
from ..analysis.seasonal._automatic import Specification
from ..analysis.seasonal._models import SeasonalGroup, SeasonalOptions, seasonal_options
from ..batch._batch import Batch
from ..data._season import periods_in_year
from ._arguments import AdjustArguments
from ._data import Windowed, refuse, windowed
from ._inputs import InputTables, for_logs
from ._messages import Console, note, one_line
from ._outliers import given, outlier_records, outlier_table
from ._outputs import Drawn, Record, Report, first_usable, readable, rows_by_series, titled
from ._results import LISTED, failure, fit_records, fit_text, listing, long_table
from ._saved import inherit_windows, matched_names

_SPECIFYING = (
    *("auto", "auto_log", "order", "seasonal", "mean", "shortest_cycle", "period", "seasonal_ma"),
    *("henderson", "calendar", "outliers", "at"),
)
"""The options that saved models hold."""


class _AdjustedGroup(NamedTuple):
    """The adjustment of series that share a specification."""

    names: Sequence[str]
    fits: tg.Fit
    parts: tg.SeasonalAdjustment
    found: tg.OutlierList | None
    said: list[list[str]]
    table: pd.DataFrame


def _year(o: AdjustArguments, data: Windowed) -> int:
    """The fine periods in a year."""
    if year := o.period or (o.seasonal[3] if o.seasonal else 0) or periods_in_year(data.dates):
        return year
    raise ValueError(
        "the fine series must be monthly, quarterly or half-yearly: give --to monthly, or --period"
    )


def _options(o: AdjustArguments, data: Windowed) -> SeasonalOptions:
    """What the command line asks of `seasonal_models`."""
    if o.at:
        refuse(o, "with --outlier, which names them all", "outliers")
    if o.auto:
        refuse(o, "with --auto", "shortest_cycle")
    year, model = _year(o, data), None
    if o.calendar and (data.dates is None or not isinstance(data.dates.index, pd.PeriodIndex)):
        raise ValueError("--calendar needs dates")
    if {"trading-day", "weekday"} <= set(o.calendar):
        raise ValueError("--calendar trading-day includes weekday; give one of them")
    if not o.auto or o.order or o.seasonal or o.mean is not None:
        seasonal = o.seasonal or (0, 1, 1, year)
        model = tg.ARIMA(
            o.order or (0, 1, 1), seasonal, mean=o.mean, shortest_cycle=o.shortest_cycle
        )
    # A saved file holds dates as text.
    at = {
        key if isinstance(key, int) else str(key): kinds
        for key, kinds in (given(o.at, data, MODEL_FREE) or {}).items()
    }
    averages = [one.strip().lower() for one in (o.seasonal_ma or "3x3,3x5").split(",")]
    return seasonal_options(
        periods_in_year(data.dates),
        model,
        "auto" if o.auto or o.auto_log else False,
        o.calendar or ("auto" if o.auto else ()),
        at or o.outliers or o.auto,
        year,
        averages[0] if len(averages) == 1 else averages,
        o.henderson,
    )


def _last_observed(data: Windowed) -> np.ndarray:
    """The last fine period that each series of a batch has a value for."""
    data = data.broadcast()
    stop = data.k.cumsum(1) if isinstance(data, tg.Aggregated) else data.stop
    return np.where(np.isnan(data.x), 0, stop).max(1) - 1


def _components(parts: tg.SeasonalAdjustment, data: Windowed, names: Sequence[str]) -> pd.DataFrame:
    """The long table. Past its last observation, a series' values stand under `forecast`."""
    renamed = {"series": "unadjusted", "series_se": "unadjusted_se"}
    table = long_table(parts, names, lambda parts: parts.to_frame().rename(columns=renamed))
    beyond = np.arange(parts.series.mean.shape[1]) > _last_observed(data)[:, None]
    if (beyond := beyond.ravel() & table["unadjusted"].notna()).any():
        for end in ("", "_se"):
            table[f"forecast{end}"] = table[f"unadjusted{end}"].where(beyond)
            table[f"unadjusted{end}"] = table[f"unadjusted{end}"].mask(beyond)
    return table


def _adjusted(
    group: SeasonalGroup, options: SeasonalOptions, refused: dict[str, str]
) -> _AdjustedGroup:
    names, parts = tuple(map(str, group.fits.names or ())), group.adjusted(options)
    pairs = zip(names, group.messages(), strict=True)
    said = [[refused[name]] if name in refused else [*map(one_line, own)] for name, own in pairs]
    table = _components(parts, group.fits.data, names)
    return _AdjustedGroup(names, group.final_fits(), parts, group.outliers, said, table)


def _as_options(chosen: Specification) -> str:
    """The options that give this specification."""
    model = chosen.model
    order, seasonal = (",".join(map(str, o)) for o in (model.order, model.seasonal or (0,) * 4))
    words = ["--log"] * chosen.log + [f"--order {order} --seasonal {seasonal}"]
    if model.mean == bool(model._orders.starts):
        words.append("--mean" if model.mean else "--no-mean")
    return " ".join(words + [f"--calendar {name}" for name in chosen.calendar])


def _choice_record(chosen: Specification) -> Record:
    model = {name: getattr(chosen.model, name) for name in ("order", "seasonal", "mean")}
    return {"log": chosen.log, **model, "calendar": chosen.calendar, "options": _as_options(chosen)}


def _diagnostics_text(checked: tg.SeasonalDiagnostics, count: int, filed: bool) -> str:
    if count == 1:
        return take(replace(checked, names=None), 0).summary()
    table = checked.to_frame().reset_index()
    return "\n\n".join([*listing(table, [[]] * len(table), filed), checked.summary()])


def _records(group: _AdjustedGroup) -> list[Record]:
    each, found = fit_records(group.fits, group.said), group.found
    if found:
        each = outlier_records(each, found, outlier_table(found, group.names))
    return each


def _report(
    o: AdjustArguments, inputs: InputTables, fitted: tg.SeasonalModels, console: Console
) -> Report:
    names, options, checked = inputs.names, fitted._options, None
    console.status("adjusting")
    groups = [_adjusted(group, options, inputs.refused) for group in fitted._groups]
    if o.diagnostics:
        console.status("testing the adjustment")
        checked = fitted.diagnostics()
    chosen, auto = fitted._specifications, options.chooses
    places = {name: (group, i) for group in groups for i, name in enumerate(group.names)}
    each, filed = [places[name] for name in names], bool(o.output)
    said = [group.said[i] for group, i in each]
    usable = np.array([np.isfinite(group.fits.loglik[i]) for group, i in each])
    found = [group.found[i] for group, i in each if group.found]
    table, listed = pd.concat([group.table for group in groups]), outlier_table(found, names)
    position = pd.Index(names).get_indexer(table["series"].to_numpy())
    table = table.iloc[np.argsort(position, kind="stable")].reset_index(drop=True)
    choices = [one and _as_options(one) for one in chosen]
    if auto:
        table["log"] = fitted.to_frame()["log"].to_numpy()[np.sort(position)]
        if o.output == "-":
            for name, choice, new in zip(names, choices, fitted.searched, strict=True):
                note(f"for {name!r}, {'chose' if new else 'kept'} {choice or 'nothing'}")

    def models() -> list[str]:
        if not auto:
            return [fit_text(groups[0].fits, said, filed)]
        if len(names) == 1:
            return [
                f"{'chose' if fitted.searched[0] else 'kept'} {choices[0]}",
                fit_text(groups[0].fits, said, filed),
            ]
        counts = pd.array([None if one is None else len(one) for one in found], "Int64")
        width = max(len(one or "") for one in choices)
        shown = [(one or "-").ljust(width) for one in choices]
        rows = pd.DataFrame({"series": names} | ({"outliers": counts} if found else {}))
        if o.init:
            rows["model"] = np.where(fitted.searched, "new", "kept")
        rows[("options" if o.init else "chose").ljust(width)] = shown
        return listing(rows, said, False)

    def summary() -> str:
        blocks = models()
        if found:
            count = f"outliers kept out of the filter: {len(listed):,}"
            shown = len(listed) and not (filed and len(listed) > LISTED)
            blocks.append(f"{count}\n{readable(listed)}" if shown else count)
        if checked:
            blocks.append(_diagnostics_text(checked, len(names), filed))
        return "\n\n".join(blocks)

    def records() -> list[Record]:
        own = {one["name"]: one for group in groups for one in _records(group)}
        if checked:
            for name, tests in zip(names, checked.to_frame().to_dict("records"), strict=True):
                own[name]["diagnostics"] = tests
        for name, one, new in zip(names, chosen, fitted.searched.tolist(), strict=True):
            if auto:
                own[name]["chosen"] = _choice_record(one) if one else None
            if o.init:
                own[name]["new"] = new
        rows = rows_by_series(table)
        return [own[name] | {"components": rows[name]} for name in names]

    def draw() -> Drawn:
        group, i = each[at := first_usable(names, usable)]
        return titled(take(group.parts, i).plot(o.level), names[at])

    return Report(summary, table, records, draw, True, failure(names, usable, said), fitted.save)


def _refitted(
    o: AdjustArguments, path: str, inputs: InputTables, console: Console
) -> tuple[tg.SeasonalModels, InputTables]:
    """The saved models on the new values."""
    if not isinstance(saved := tg.load(path), tg.SeasonalModels):
        raise ValueError(f"{path} was not written by tagg adjust --save")
    inherit_windows(o, saved.data.select(0), path)
    inputs = for_logs(inputs) if o.log else inputs
    data = windowed(o, inputs, "sum")
    specified = o.mean is not None or any(getattr(o, name) for name in _SPECIFYING)
    if specified and _options(o, data) != saved._options:
        raise ValueError(
            f"{path} was saved with other options for the model and filter; leave these out to "
            "keep those, or leave out --init to start afresh"
        )
    if o.log and not Batch(saved.data).kinds[0].in_logs:
        raise ValueError(f"{path} was saved without --log; leave out either that or --init")
    names = matched_names(saved.names, len(saved), inputs.names, path, "get models of their own")
    console.status(f"fitting the saved models to {len(inputs.names):,} series")
    saved = replace(saved, names=names)
    return saved.refit(data, progress=console.progress), inputs


def run(o: AdjustArguments, inputs: InputTables, console: Console) -> Report:
    """Fit a model to every series, by default the airline one, and apply the X-11 filter."""
    if o.init:
        fitted, inputs = _refitted(o, o.init, inputs, console)
        return _report(o, inputs, fitted, console)
    data = windowed(o, inputs, "sum")
    options = _options(o, data)
    doing = "choosing models for" if options.chooses else f"fitting {options.model} to"
    console.status(f"{doing} {len(inputs.names):,} series")
    fitted = tg.seasonal_models(
        data,
        None if options.choose_orders else options.model,
        log=options.log,
        calendar="auto" if options.calendar is None else options.calendar,
        outliers=options.outliers,
        progress=console.progress,
        **options.filter,
    )
    return _report(o, inputs, fitted, console)
