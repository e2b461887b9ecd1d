"""Whole jobs as users meet them: each in a fresh process on one core, with no disk cache.

A job's first step includes its imports. `benchmarks.cold_start` times a script with one fit.
"""

import argparse
import contextlib
import io
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from benchmarks import options, r
from benchmarks.real_series import competition, spread
from benchmarks.timing import pin, timed

ORDERS = [(1, 0, 0), (2, 0, 0), (1, 0, 1), (2, 0, 1), (0, 1, 1)]

STATSMODELS = f"""
import numpy as np
from statsmodels.tsa.statespace.sarimax import SARIMAX
from benchmarks.whole_jobs import quarterly_samples
months = np.full(3 * 244, np.nan)
months[2::3] = quarterly_samples()
for order in {ORDERS}:
    fit = SARIMAX(months, order=order, trend="n" if order[1] else "c").fit(disp=False)
    str(fit.summary()), fit.get_prediction(information_set="smoothed").summary_frame()
    fit.get_forecast(12).summary_frame(), fit.get_forecast(24).summary_frame()
"""


def autoregression(rng, length):
    """An AR(1) at 0.8 about a mean of 10."""
    y = rng.normal(size=length)
    for t in range(1, length):
        y[t] += 0.8 * y[t - 1]
    return 10 + y


def quarterly_samples():
    import numpy as np

    return autoregression(np.random.default_rng(0), 3 * 244)[2::3]


def monthly(count):
    pairs = competition()
    return [pairs[i] for i in spread(len(pairs), count)]


def process_seconds(*command):
    return timed(lambda: subprocess.run(command, check=True, capture_output=True))[0]


# A job is a generator. It yields the name and the target of each step as it ends; a target is in
# seconds, or None, or a peer's name, a function that times the peer, and the ratio to it.


def orders(tg):
    data = tg.Aggregated(quarterly_samples(), 3, how="last")
    for order in ORDERS:
        fit = tg.fit(tg.ARIMA(order), data)
        str(fit.summary()), fit.smooth().to_frame()
        fit.forecast(12).to_frame(), fit.forecast(24).to_frame()
    peer = "statsmodels", lambda: process_seconds(sys.executable, "-c", STATSMODELS), 2
    yield "five orders on 244 quarterly samples, with a summary, a smooth and two forecasts", peer


def one_choice(tg):
    y = monthly(2)[1][0]
    tg.auto_arima(y, period=12).forecast(18).to_frame()
    values = ", ".join(map(str, y.tolist()))
    script = f"library(forecast); forecast(auto.arima(ts(c({values}), frequency = 12)), 18)"
    peer = "R", lambda: process_seconds("Rscript", "-e", script) if r.has("forecast") else None, 2.5
    yield "one auto_arima and its forecast", peer


def next_month(tg):
    import numpy as np

    pairs = monthly(100)
    chosen = tg.auto_arima([past for past, _ in pairs], period=12)
    yield "auto_arima on 100 M3 series", None
    chosen.forecast(3)
    yield "  their forecast(3)", 3
    chosen = chosen.refit([np.r_[past, future[0]] for past, future in pairs])
    yield "  their refit a month later", None
    chosen.forecast(3)
    yield "  its forecast(3)", 1
    chosen.forecast(6)
    yield "  another horizon", 1


def all_choices(tg):
    tg.auto_arima([past for past, _ in competition()], period=12)
    yield "auto_arima on all 1,428 M3 series", 50


def bills(tg):
    import numpy as np

    rng, data = np.random.default_rng(0), []
    for count in rng.integers(12, 37, 100):
        days = rng.integers(28, 35, count)
        totals = np.add.reduceat(autoregression(rng, days.sum()), np.cumsum(days) - days)
        data.append(tg.Aggregated(totals, days, how="sum"))
    fits = tg.fit_many(tg.ARIMA((1, 0, 0)), data)
    yield "fits of 100 daily series seen as 12 to 36 bills", None
    fits.smooth()
    yield "  their smooth()", 5


def summaries(tg):
    chosen = tg.auto_arima([past for past, _ in monthly(12)], period=12)
    yield "auto_arima on 12 M3 series", None
    for i in range(len(chosen)):
        str(chosen[i].summary())
    yield "  their summaries (target 8 programs)", None


def adjust(tg):
    import numpy as np
    import pandas as pd

    from tagg_jax.cli import main

    series = [past for past, _ in competition() if len(past) >= 120]
    table = np.transpose([series[i][-120:] for i in spread(len(series), 4)])
    frame = pd.DataFrame(table, pd.period_range("2000-01", periods=120, freq="M"), list("abcd"))
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        frame.to_csv(path := Path(folder, "series.csv"), index_label="date")
        main(["adjust", str(path), "--auto", "--no-cache"])
    yield "tagg adjust --auto on 4 series", 15


def several_variables(tg, model):
    import numpy as np

    rng = np.random.default_rng(0)
    common = autoregression(rng, 240)
    *months, last = (common + autoregression(rng, 240) for _ in range(model.dim))
    data = dict(zip("abcdefghij", months, strict=False))
    data["q"] = tg.Aggregated(last.reshape(-1, 3).mean(1), 3, how="mean")
    tg.fit(model, tg.Multivariate(data)).summary()


def var(tg):
    yield "imports", None
    several_variables(tg, tg.VAR(1, dim=3))
    yield "  a VAR(1) of 3 variables and its summary", 3


def factor(tg):
    yield "imports", None
    several_variables(tg, tg.DynamicFactor(1, dim=11))
    yield "  one factor of 11 variables and its summary", 6


JOBS = {
    job.__name__: job
    for job in (orders, one_choice, next_month, all_choices, bills, summaries, adjust, var, factor)
}


def measure(name, arguments):
    pin()
    start, compiled = time.perf_counter(), []
    import jax

    import tagg_jax as tg

    def count(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(count)
    warnings.simplefilter("ignore")
    for step, target in JOBS[name](tg):
        seconds = time.perf_counter() - start
        line = f"{step}: {seconds:.1f} s, {len(compiled)} programs"
        if isinstance(target, tuple):
            peer, peer_seconds, ratio = target
            theirs = peer_seconds()
            line += (
                f"; {seconds / theirs:.1f} times the {theirs:.1f} s of {peer} (target {ratio})"
                if theirs
                else f"; {peer} is not installed"
            )
        elif target:
            line += f" (target {target} s)"
        print(line, flush=True)
        compiled.clear()
        start = time.perf_counter()


def main():
    parser = options.parser(__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; default: all")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = options.parse(parser, jobs=["var"], child=True)
    options.each_in_a_process("whole_jobs", parser, arguments, JOBS, measure)


if __name__ == "__main__":
    main()
