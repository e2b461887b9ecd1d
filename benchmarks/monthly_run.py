"""Two monthly runs of the 1,428 monthly M3 series, from a long frame to a table of forecasts.

The first chooses every order. A month later the rows are shuffled, one series in fifty is gone and
as many are new: the saved orders are estimated again, and the new series get a search. Each run
ends with its models saved, and 12 months of forecasts with 80% and 95% bands in one frame.

Times are CPU seconds on one core. Each run has a fresh process with no disk cache, and counts its
imports and compiling. statsforecast, if it is installed, gets an even sample of the series, and its
time beyond the imports is scaled to all of them.
"""

import argparse
import importlib.util
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from benchmarks import options, record
from benchmarks.real_series import competition, spread
from benchmarks.timing import pin

HORIZON = 12
TURNOVER = 50


def tables(chosen, month):
    """The long frame of a month, 0 or 1; and by name, each series' next values and MASE scale."""
    import numpy as np
    import pandas as pd

    pairs, frames, truth = competition(), [], {}
    for place, i in enumerate(chosen):
        # The first in each fifty arrives in the second month, and the next one has gone by then.
        if place % TURNOVER != month:
            past, future = pairs[i]
            y, name = np.r_[past, future[:month]], f"M3-{i}"
            dates = pd.date_range(end=f"2020-{month + 1}-01", periods=len(y), freq="MS")
            frames.append(pd.DataFrame({"unique_id": name, "ds": dates, "y": y}))
            truth[name] = future[month : month + HORIZON], np.abs(y[12:] - y[:-12]).mean()
    frame = pd.concat(frames, ignore_index=True)
    return frame.sample(frac=1, random_state=0) if month else frame, truth


def ours(quick):
    import tagg_jax as tg

    bounds = {"max_p": 2, "max_q": 1, "max_P": 0, "max_Q": 1} if quick else {}

    def run(frame, month, saved):
        chosen = tg.load(saved).refit(frame) if month else tg.auto_arima(frame, **bounds)
        chosen.save(saved)
        return chosen.forecast(HORIZON).to_frame(level=[0.8, 0.95])["mean"].droplevel(1)

    return run


def theirs(quick):
    """statsforecast has no call that keeps each series' orders, so a loop gives them to `ARIMA`."""
    import pandas as pd
    from statsforecast import StatsForecast
    from statsforecast.models import ARIMA, AutoARIMA

    def refitted(earlier, y):
        if earlier is not None:
            p, q, seasonal_p, seasonal_q, _, d, seasonal_d = earlier.model_["arma"]
            constant = bool({"intercept", "drift"} & set(earlier.model_["coef"]))
            orders = (p, d, q), 12, (seasonal_p, seasonal_d, seasonal_q)
            try:
                return ARIMA(*orders, include_constant=constant).fit(y)
            except ValueError:
                pass  # A user would search again.
        return AutoARIMA(season_length=12).fit(y)

    def run(frame, month, saved):
        if month:
            earlier, models, parts = pickle.loads(saved.read_bytes()), {}, {}
            for name, rows in frame.sort_values("ds").groupby("unique_id"):
                models[name] = refitted(earlier.get(name), rows.y.to_numpy())
                parts[name] = pd.DataFrame(models[name].predict(HORIZON, level=[80, 95]))
            means = pd.concat(parts)["mean"].droplevel(1)
        else:
            batch = StatsForecast([AutoARIMA(season_length=12)], freq="MS").fit(frame)
            means = batch.predict(HORIZON, level=[80, 95]).set_index("unique_id")["AutoARIMA"]
            models = dict(zip(batch.uids, batch.fitted_[:, 0], strict=True))
        saved.write_bytes(pickle.dumps(models))
        return means

    return run


TOOLS = {"tagg_jax": ours, "statsforecast": theirs}


def measure(tool, month, arguments):
    pin()
    import numpy as np

    warnings.simplefilter("ignore")
    every = spread(1428, arguments.series)
    sample = [every[i] for i in spread(len(every), arguments.sample)]
    frame, truth = tables(every if tool == "tagg_jax" else sample, month)
    start = time.process_time()
    run = TOOLS[tool](arguments.quick)
    imported = time.process_time()
    means = run(frame, month, arguments.folder / tool)
    seconds = time.process_time() - imported

    def mase(names):
        return np.mean([np.abs(means[n] - truth[n][0]).mean() / truth[n][1] for n in names])

    # These are in both months of both tools.
    places = {i: place for place, i in enumerate(every)}
    common = [i for at, i in enumerate(sample) if min(at % TURNOVER, places[i] % TURNOVER) > 1]
    line = f"{tool}, month {month + 1}: {len(truth):,} series in {imported - start + seconds:.1f} s"
    scaled = imported - start + seconds * (1 if tool == "tagg_jax" else len(every) / len(sample))
    if tool != "tagg_jax":
        line += f", so about {scaled:.0f} s for all"
    shared = mase([f"M3-{i}" for i in common])
    line += f"; MASE {mase(truth):.4f}, and on {len(common)} shared series {shared:.4f}"
    print(line, flush=True)
    cells = {"Tool": tool, "Run": "a month later" if month else "the first", "CPU s": scaled}
    record.row(cells | {f"MASE on {len(common)} shared series": f"{shared:.3f}"})


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--series", type=int, default=1428)
    parser.add_argument("--sample", type=int, default=100, help="how many statsforecast gets")
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    arguments = options.parse(parser, series=4, sample=4)
    if min(arguments.series, arguments.sample) < 4:
        parser.error("--series and --sample must be at least 4, since some come and go")
    if arguments.child:
        return measure(arguments.child[0], int(arguments.child[1]), arguments)
    with tempfile.TemporaryDirectory() as folder:
        for tool in TOOLS:
            if importlib.util.find_spec(tool) is None:
                print(f"{tool} is not installed")
                continue
            for month in (0, 1):
                if arguments.quick:  # One process shares its programs.
                    arguments.folder = Path(folder)
                    measure(tool, month, arguments)
                else:
                    child = [*sys.argv[1:], "--child", tool, str(month), "--folder", folder]
                    command = [sys.executable, "-m", "benchmarks.monthly_run", *child]
                    subprocess.run(command, check=True)


if __name__ == "__main__":
    main()
