"""`tagg adjust`."""

from typing import Any

import numpy as np
import pandas as pd

import tagg_jax as tg

from .._trees import take
from ._data import windowed
from ._inputs import Inputs
from ._messages import Console
from ._outputs import Report, first_usable, rows_by_series, titled
from ._results import failure, fit_records, fit_text, long_table, messages


def _year(o: Any, data: Any) -> int:
    """The fine periods in a year."""
    if o.period or o.seasonal:
        return o.period or o.seasonal[3]
    unit = getattr(data.dates and data.dates.index, "freqstr", None) or "?"
    if unit[0] not in "MQ":
        raise ValueError(
            "the fine series must be monthly or quarterly: give --to monthly, or give --period"
        )
    return 12 if unit[0] == "M" else 4


def _with_calendar(o: Any, inputs: Inputs, data: Any) -> Any:
    if data.dates is None or not isinstance(data.dates.index, pd.PeriodIndex):
        raise ValueError("--calendar needs dates")
    index = data.dates.index
    effects = [getattr(tg, name.replace("-", "_"))(index) for name in dict.fromkeys(o.calendar)]
    if data.exog is not None:
        effects.append(pd.DataFrame(data.exog[: len(index)], index, list(data.exog_names)))
    return windowed(o, inputs._replace(exog=pd.concat(effects, axis=1)), "sum")


def run(o: Any, inputs: Inputs, console: Console) -> Report:
    """Fit the model, by default the airline one, and apply the X-11 filter."""
    data, names = windowed(o, inputs, "sum"), inputs.names
    year = _year(o, data)
    if o.calendar:
        data = _with_calendar(o, inputs, data)
    model = tg.ARIMA(o.order, o.seasonal or (0, 1, 1, year), mean=o.mean)
    averages = [one.strip().lower() for one in o.seasonal_ma.split(",")]
    options: dict[str, Any] = {"henderson": o.henderson}
    options["seasonal_ma"] = averages[0] if len(averages) == 1 else tuple(averages)
    tg.x11_weights(year, **options)  # A mistaken filter is refused before the fitting.
    console.status(f"fitting {model} to {len(names):,} series")
    fits = tg.fit_many(model, data, progress=console.progress)
    said, usable = messages(fits, inputs.refused), np.isfinite(fits.loglik)
    console.status("adjusting")
    parts = tg.seasonal_adjust(fits, period=year, **options)
    parts = parts.levels() if o.log else parts
    table = long_table(parts, names, _frame)

    def records() -> list[dict[str, Any]]:
        rows = rows_by_series(table)
        return [one | {"components": rows[one["name"]]} for one in fit_records(fits, said)]

    def draw() -> Any:
        at = first_usable(names, usable)
        return titled(take(parts, at).plot(o.level), names[at])

    return Report(
        summary=lambda: fit_text(fits, said, bool(o.output)),
        table=table,
        records=records,
        draw=draw,
        shown=True,
        failure=failure(names, usable, said),
    )


def _frame(parts: Any) -> pd.DataFrame:
    return parts.to_frame().rename(columns={"series": "unadjusted", "series_se": "unadjusted_se"})
