"""`tagg adjust`."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import jax
import numpy as np
import pandas as pd

import tagg_jax as tg

from .._trees import replace, take
from .._warnings import FitWarning, silenced, warn
from ..analysis._regressors import with_calendar
from ..analysis.automatic._selection import in_logs
from ..analysis.outliers._signatures import MODEL_FREE
from ..analysis.seasonal._automatic import Specification, specify
from ..analysis.seasonal._options import filter_bank, refitted
from ..data._season import periods_in_year
from ._arguments import AdjustArguments
from ._data import Windowed, refuse, windowed
from ._inputs import InputTables
from ._messages import Console, note
from ._outliers import Given, given, outlier_records, outlier_table, with_status
from ._outputs import Drawn, Record, Report, first_usable, readable, rows_by_series, titled
from ._results import LISTED, failure, fit_records, fit_text, listing, long_table, messages


class _AdjustedGroup(NamedTuple):
    """The adjustment of series that share a specification."""

    names: Sequence[str]
    fits: tg.Fit
    parts: tg.SeasonalAdjustment
    said: list[list[str]]
    table: pd.DataFrame
    checked: tg.SeasonalDiagnostics | None


class _Filter(TypedDict):
    """The keywords that choose an X-11 filter."""

    period: int
    seasonal_ma: str | tuple[str, ...]
    henderson: int | None


def _year(o: AdjustArguments, data: Windowed) -> int:
    """The fine periods in a year."""
    if year := o.period or (o.seasonal[3] if o.seasonal else 0) or periods_in_year(data.dates):
        return year
    raise ValueError(
        "the fine series must be monthly, quarterly or half-yearly: give --to monthly, or --period"
    )


def _calendar(o: AdjustArguments, data: Windowed) -> tuple[str, ...]:
    if o.calendar and (data.dates is None or not isinstance(data.dates.index, pd.PeriodIndex)):
        raise ValueError("--calendar needs dates")
    if {"trading-day", "weekday"} <= set(o.calendar):
        raise ValueError("--calendar trading-day includes weekday; give one of them")
    return tuple(dict.fromkeys(o.calendar))


def _filter_options(o: AdjustArguments, year: int) -> _Filter:
    averages = [one.strip().lower() for one in o.seasonal_ma.split(",")]
    seasonal_ma = averages[0] if len(averages) == 1 else tuple(averages)
    options = _Filter(period=year, seasonal_ma=seasonal_ma, henderson=o.henderson)
    tg.x11_weights(**options)  # A mistaken filter is refused before the fitting.
    return options


def _last_observed(data: Windowed) -> np.ndarray:
    """The last fine period that each series of a batch has a value for."""
    data = data.broadcast()
    stop = data.k.cumsum(1) if isinstance(data, tg.Aggregated) else data.stop
    return np.where(np.isnan(data.x), 0, stop).max(1) - 1


def _components(parts: tg.SeasonalAdjustment, data: Windowed) -> pd.DataFrame:
    """The long table. Past its last observation, a series' values stand under `forecast`."""
    renamed = {"series": "unadjusted", "series_se": "unadjusted_se"}
    table = long_table(
        parts, data.names or (), lambda parts: parts.to_frame().rename(columns=renamed)
    )
    beyond = np.arange(parts.series.mean.shape[1]) > _last_observed(data)[:, None]
    if (beyond := beyond.ravel() & table["unadjusted"].notna()).any():
        for end in ("", "_se"):
            table[f"forecast{end}"] = table[f"unadjusted{end}"].where(beyond)
            table[f"unadjusted{end}"] = table[f"unadjusted{end}"].mask(beyond)
    return table


def _adjust(
    o: AdjustArguments,
    data: Windowed,
    chosen: Specification,
    options: _Filter,
    wanted: bool | Given,
    inputs: InputTables,
    console: Console,
) -> _AdjustedGroup:
    names = tuple(map(str, data.names or ()))
    data = with_calendar(in_logs(data) if chosen.log else data, chosen.calendar)
    console.status(f"fitting {chosen.model} to {len(names):,} series")
    fits = tg.fit_many(chosen.model, data, progress=console.progress)
    console.status("adjusting")
    parts = tg.seasonal_adjust(fits, outliers=wanted, **options)
    found, checked = parts.outliers, None
    if o.diagnostics:
        console.status("testing the adjustment")
        checked = tg.seasonal_diagnostics(fits, outliers=found, **options)
    if chosen.log:
        logs = {name: replace(part, in_logs=True) for name, part in parts._parts().items()}
        bank = filter_bank(**options)
        parts = replace(parts, **logs)._added_up(data, bank).levels()
    fits = refitted(fits, found)
    if found:
        fits = replace(fits, data=replace(fits.data, x=found._values(data)))
    said = messages(fits, inputs.refused)
    said = with_status(said, found) if found else said
    return _AdjustedGroup(names, fits, parts, said, _components(parts, data), checked)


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


def _diagnostics_text(groups: list[_AdjustedGroup], names: list[str], filed: bool) -> str:
    each = [replace(group.checked, names=None) for group in groups]
    order = pd.Index([name for group in groups for name in group.names]).get_indexer(names)
    checked = jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *each)
    if len(names) == 1:
        return take(checked, 0).summary()
    table = replace(checked, names=tuple(names)).to_frame().reset_index()
    return "\n\n".join([*listing(table, [[]] * len(table), filed), checked.summary()])


def _records(group: _AdjustedGroup) -> list[Record]:
    each, found = fit_records(group.fits, group.said), group.parts.outliers
    if found:
        each = outlier_records(each, found, outlier_table(found, group.names))
    if group.checked:
        tests = group.checked.to_frame().to_dict("records")
        each = [one | {"diagnostics": own} for one, own in zip(each, tests, strict=True)]
    return each


def _report(
    o: AdjustArguments, names: list[str], groups: list[_AdjustedGroup], chosen: list[Specification]
) -> Report:
    places = {name: (group, i) for group in groups for i, name in enumerate(group.names)}
    each, filed = [places[name] for name in names], bool(o.output)
    said = [group.said[i] for group, i in each]
    usable = np.array([np.isfinite(group.fits.loglik[i]) for group, i in each])
    found = [group.parts.outliers[i] for group, i in each if group.parts.outliers]
    table, listed = pd.concat([group.table for group in groups]), outlier_table(found, names)
    position = pd.Index(names).get_indexer(table["series"].to_numpy())
    table = table.iloc[np.argsort(position, kind="stable")].reset_index(drop=True)
    choices = [_as_options(one) if ok else None for one, ok in zip(chosen, usable, strict=True)]
    if o.auto:
        table["log"] = np.array([one.log for one in chosen])[np.sort(position)]
        if troubled := [f"{n!r}, {'; '.join(s)}" for n, s in zip(names, said, strict=True) if s]:
            count = f"{len(troubled)} of {len(names)}"
            warn(f"{count} series need a look; in {troubled[0]}", FitWarning)
        if o.output == "-":
            for name, choice in zip(names, choices, strict=True):
                note(f"for {name!r}, chose {choice or 'nothing'}")

    def models() -> list[str]:
        if not o.auto:
            return [fit_text(groups[0].fits, said, filed)]
        if len(names) == 1:
            return [f"chose {choices[0]}", fit_text(groups[0].fits, said, filed)]
        counts = pd.array([None if one is None else len(one) for one in found], "Int64")
        width = max(len(one or "") for one in choices)
        shown = [(one or "-").ljust(width) for one in choices]
        rows = pd.DataFrame({"series": names, "outliers": counts, "chose".ljust(width): shown})
        return listing(rows, said, False)

    def summary() -> str:
        blocks = models()
        if found:
            count = f"outliers kept out of the filter: {len(listed):,}"
            shown = len(listed) and not (filed and len(listed) > LISTED)
            blocks.append(f"{count}\n{readable(listed)}" if shown else count)
        if o.diagnostics:
            blocks.append(_diagnostics_text(groups, names, filed))
        return "\n\n".join(blocks)

    def records() -> list[Record]:
        own = {one["name"]: one for group in groups for one in _records(group)}
        if o.auto:
            for name, one, ok in zip(names, chosen, usable, strict=True):
                own[name]["chosen"] = _choice_record(one) if ok else None
        rows = rows_by_series(table)
        return [own[name] | {"components": rows[name]} for name in names]

    def draw() -> Drawn:
        group, i = each[at := first_usable(names, usable)]
        return titled(take(group.parts, i).plot(o.level), names[at])

    return Report(summary, table, records, draw, True, failure(names, usable, said))


def run(o: AdjustArguments, inputs: InputTables, console: Console) -> Report:
    """Fit a model to every series, by default the airline one, and apply the X-11 filter."""
    if o.at:
        refuse(o, "with --outlier, which names them all", "outliers")
    data, names = windowed(o, inputs, "sum"), inputs.names
    year, calendar = _year(o, data), _calendar(o, data)
    model = tg.ARIMA(
        o.order or (0, 1, 1),
        o.seasonal or (0, 1, 1, year),
        mean=o.mean,
        shortest_cycle=o.shortest_cycle,
    )
    wanted = given(o.at, data, MODEL_FREE) or o.outliers or o.auto
    options = _filter_options(o, year)
    if not o.auto:
        chosen = [Specification(o.log, calendar, model)] * len(names)
        return _report(
            o, names, [_adjust(o, data, chosen[0], options, wanted, inputs, console)], chosen
        )

    refuse(o, "with --auto", "shortest_cycle")
    console.status(f"choosing models for {len(names):,} series")
    chosen = specify(
        data,
        model,
        year,
        orders=o.order is None and o.seasonal is None and o.mean is None,
        calendar=None if periods_in_year(data.dates) and not calendar else calendar,
        outliers=wanted,
        progress=console.progress,
    )
    keys, groups = np.array(list(map(_as_options, chosen))), []
    with silenced(FitWarning):
        for key in dict.fromkeys(keys):
            rows = np.flatnonzero(keys == key)
            own = replace(data.select(rows), names=tuple(names[i] for i in rows))
            groups.append(_adjust(o, own, chosen[rows[0]], options, wanted, inputs, console))
    return _report(o, names, groups, chosen)
