"""`tagg change`."""

import numpy as np

import tagg_jax as tg

from ._arguments import ChangeArguments
from ._data import refuse, windowed_by_name
from ._inputs import InputTables
from ._messages import Console, note
from ._models import arima
from ._outputs import Drawn, Report, titled
from ._results import listing


def run(o: ChangeArguments, inputs: InputTables, console: Console) -> Report:
    """Test every series."""
    cusum = o.test == "cusum"
    if cusum:
        refuse(o, "to --test cusum", "exog")
    model = (
        None
        if cusum and not (o.order or o.seasonal or o.shortest_cycle or o.mean is not None)
        else arima(o)
    )
    data, names = windowed_by_name(o, inputs, "last"), inputs.names
    reps = 999 if o.reps is None else o.reps
    console.status(f"testing {len(names):,} series")
    # A test says why a series could not be tested only in its warning.
    before = len(console.heard)
    if cusum or model is None:
        reps = (o.reps or 0) if model is None else reps
        result = tg.mean_change_cusum(
            data, model=model, reps=reps, seed=o.seed, progress=console.progress
        )
    else:
        result = tg.mean_change_lr(model, data, reps=reps, seed=o.seed, progress=console.progress)
    heard = console.heard[before:]
    for message in result.messages:
        note(message)
    usable = np.isfinite(result.statistic)
    said = [[inputs.refused[name]] if name in inputs.refused else [] for name in names]
    table = result.to_frame().reset_index(drop=True)
    table.insert(0, "status", np.where(usable, "ok", "failed"))
    table.insert(0, "series", names)

    def summary() -> str:
        title = f"{result.test} test for one change in the mean{f' of {model}' if model else ''}"
        shown = table.dropna(axis=1, how="all").drop(columns=["index", "failed"], errors="ignore")
        shown = shown.drop(columns="period") if "date" in shown else shown
        return "\n\n".join([*listing(shown, said, bool(o.output)), title[0].upper() + title[1:]])

    def draw() -> Drawn:
        return titled(result[0].plot(), names[0]) if len(names) == 1 else result.plot()

    return Report(
        summary=summary,
        table=table,
        records=lambda: table.rename(columns={"series": "name"}).to_dict("records"),
        draw=draw,
        failure=None if usable.any() else heard[0] if heard else "no result",
    )
