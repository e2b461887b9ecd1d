"""`tagg balance`."""

import numpy as np
import pandas as pd

import tagg_jax as tg

from ..analysis.combining._balance import default_rho
from ..data._frames import is_dated
from ..display._axes import panels, time_axis
from ._account_tables import AccountTables
from ._arguments import BalanceArguments, PerSeries
from ._inputs import chosen
from ._messages import Console, note, one_line
from ._outputs import Drawn, Record, Report, rows_by_series, titled
from ._results import listing


def _numbers(flag: str, settings: PerSeries, names: list[str]) -> dict[str, float]:
    """The values of an option that is given for all series, for some by name, or both."""
    found = {}
    for whose, text in sorted(settings, key=lambda setting: setting[0] is not None):
        try:
            value = float(text)
        except ValueError:
            raise ValueError(f"{flag} expects a number, or NAME=NUMBER; got {text!r}") from None
        found |= dict.fromkeys([chosen(names, whose, "series")] if whose else names, value)
    return found


def _totals(o: BalanceArguments, tables: AccountTables) -> pd.DataFrame | tg.Aggregated | None:
    values, totals = tables.values, tables.totals
    if totals is None:
        return None
    if o.how is None:
        note("assumed --how sum for the totals; the choices are sum, mean, first and last")
    if o.k:
        return tg.Aggregated(totals.reset_index(drop=True), o.k, how=o.how or "sum")
    if not (is_dated(values.index) and is_dated(totals.index)):
        raise ValueError("the values and the totals do not both have dates; give --k")
    return totals


def run(o: BalanceArguments, tables: AccountTables, console: Console) -> Report:
    """Balance all the series together."""
    values, names = tables.values, list(tables.values.columns)
    identities, equals = tables.identities or (None, 0.0)
    totals, rho = _totals(o, tables), _numbers("--rho", o.rho, names)
    positive = [chosen(names, name, "series") for name in o.keep_positive]
    if o.positive:
        positive += [name for name in names if values[name].to_numpy().min() >= 0]
    console.status(f"balancing {len(names):,} series")
    result = tg.balance(
        values,
        identities,
        equals,
        totals=totals,
        how=o.how or "sum",
        se=_numbers("--se", o.se, names) or None,
        rho={name: rho.get(name, default_rho(totals is not None)) for name in names},
        positive=positive,
        tolerance=o.tolerance,
    )
    for message in result.messages:
        note(one_line(message))
    paths = (result.column(name).to_frame(o.level) for name in names)
    table = pd.concat(dict(zip(names, paths, strict=True)))
    table = table.rename_axis(
        ["series", "date" if is_dated(values.index) else "period"]
    ).reset_index()
    table.insert(2, "preliminary", values.to_numpy().T.ravel())
    change = np.abs(np.asarray(result.adjustment))
    test = {
        "statistic": float(result.statistic),
        "df": int(result.df),
        "pvalue": float(result.pvalue),
    }

    def summary() -> str:
        title = f"balanced {len(names):,} series over {len(values):,} periods"
        title += f", under {result.df:,} independent constraints"
        if np.isfinite(result.statistic):
            title += "\ncompatibility: chi-squared {:.4g} on {} df, p = {:.3g}".format(
                *test.values()
            )
        rows = pd.DataFrame(
            {"series": names, "mean change": change.mean(0), "largest change": change.max(0)}
        )
        return "\n\n".join([*listing(rows, [[]] * len(names), bool(o.output)), title])

    def records() -> list[Record]:
        rows, said = rows_by_series(table), list(map(one_line, result.messages))
        return [
            {"name": name, "test": test, "messages": said, "values": rows[name]} for name in names
        ]

    def draw() -> Drawn:
        # --only would change the accounts, so the picture is of the series that changed most.
        sizes = np.abs(values.to_numpy()).max(0)
        name = names[int(np.argmax(change.max(0) / np.where(sizes > 0, sizes, 1.0)))]
        (ax,) = panels(1)
        result.column(name).plot(o.level, ax=ax, label="balanced")
        ax.plot(time_axis(values.index), values[name], ".", color="0.3", label="preliminary")
        ax.legend(frameon=False)
        return titled(ax, name)

    return Report(summary, table, records, draw, shown=True)
