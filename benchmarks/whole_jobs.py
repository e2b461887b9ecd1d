"""Whole jobs as users meet them: each in a fresh process on one core, with no disk cache.

Scripts with a peer take turns with it, and are timed from start to exit. The other jobs are timed
step by step, and the first step includes the imports.
"""

import argparse
import contextlib
import io
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path
from statistics import median

from benchmarks import cold_start, options, r, record
from benchmarks.real_series import competition, spread
from benchmarks.timing import pin, process_seconds

METERS = 10_000

FIVE_ORDERS = """
import numpy as np
samples = np.array({})
orders = [(1, 0, 0), (2, 0, 0), (1, 0, 1), (2, 0, 1), (0, 1, 1)]
"""
OURS = """
import tagg_jax as tg
for order in orders:
    fit = tg.fit(tg.ARIMA(order), tg.Aggregated(samples, 3, how="last"))
    str(fit.summary()), fit.smooth().to_frame()
    fit.forecast(12).to_frame(), fit.forecast(24).to_frame()
"""
STATSMODELS = """
from statsmodels.tsa.statespace.sarimax import SARIMAX
months = np.full(3 * 244, np.nan)
months[2::3] = samples
for order in orders:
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


def monthly(count):
    pairs = competition()
    return [pairs[i] for i in spread(len(pairs), count)]


def python(script):
    return sys.executable, "-c", script


# A script is its name, our command, the peer's name and command, and the target for their ratio.


def orders():
    import numpy as np

    data = FIVE_ORDERS.format(autoregression(np.random.default_rng(0), 3 * 244)[2::3].tolist())
    name = "five orders on 244 quarterly samples, with a summary, a smooth and two forecasts"
    return name, python(data + OURS), "statsmodels", python(data + STATSMODELS), 2


def one_fit():
    data = cold_start.DATA.format(series=1)
    ours, peer = python(data + cold_start.ONE), python(data + cold_start.PEER)
    return "one fit", ours, "statsmodels", peer, 1.6


def one_choice():
    y = ", ".join(map(str, monthly(2)[1][0].tolist()))
    ours = f"import tagg_jax as tg; tg.auto_arima([{y}], period=12).forecast(18).to_frame()"
    peer = f"library(forecast); forecast(auto.arima(ts(c({y}), frequency = 12)), 18)"
    command = ("Rscript", "-e", peer) if r.has("forecast") else None
    return "one auto_arima and its forecast", python(ours), "R", command, 2.5


def race(script, rounds):
    name, ours, peer, theirs, target = script()
    if theirs is None:
        return print(f"{name}: {process_seconds(*ours):.1f} s; {peer} is not installed")
    times = [(process_seconds(*ours), process_seconds(*theirs)) for _ in range(rounds)]
    own, other = map(median, zip(*times, strict=True))
    print(f"{name}: {own:.1f} s, {own / other:.1f} times {peer} ({other:.1f} s, target {target})")
    cells = {"Script": name, "Ours, s": own, "Peer": peer, "Its time, s": other}
    record.row(cells | {"Ours, times that": own / other}, "scripts")


# A job is a generator. It yields the name of each step as it ends, and its target in seconds.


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


def peak_megabytes():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def meter_readings(count):
    """A frame of 24 bills for each meter, of which 1% are lost, and a daily regressor."""
    import numpy as np
    import pandas as pd

    rng, days = np.random.default_rng(0), pd.date_range("2022-01-01", periods=900)
    cold = 8 + 7 * np.cos(2 * np.pi * np.arange(900) / 365.25) + rng.normal(0, 2, 900)
    edges = np.c_[rng.integers(0, 30, count), rng.integers(28, 35, (count, 24))].cumsum(1)
    slope, noise = rng.uniform(0.2, 1.0, count), np.zeros(count)
    total, readings = np.zeros(count), np.zeros(edges.shape)
    for day in range(900):
        meter, bill = np.nonzero(edges == day)
        readings[meter, bill] = total[meter]
        noise = 0.8 * noise + rng.normal(size=count)
        total += 10 + slope * cold[day] + noise
    frame = pd.DataFrame(
        {
            "meter": np.repeat([f"meter {i}" for i in range(count)], 24),
            "from": days[edges[:, :-1].ravel()],
            "to": days[edges[:, 1:].ravel()],
            "kwh": np.diff(readings).ravel(),
        }
    )
    return frame[rng.random(len(frame)) > 0.01], pd.Series(cold, days, name="cold")


def meters(tg, count):
    frame, cold = meter_readings(count)
    yield f"imports, and the bills of {count:,} meters", None
    start = time.perf_counter()
    data = tg.from_frame(frame, "kwh", series="meter", start="from", end="to", how="sum", exog=cold)
    yield "  from_frame", None
    fits = tg.fit_many(tg.ARIMA((1, 0, 0)), data, progress=True)
    yield f"  fit_many ({fits.converged.sum():,} converged)", None
    days = fits.smooth(progress=True)
    yield "  smooth", None
    months = days.aggregate("M").to_frame()
    whole = f"{time.perf_counter() - start:.1f} s from the frame and {peak_megabytes():,} MB"
    target = " (target 60 s and 2,000 MB)" * (count == METERS)
    yield f"  {len(months):,} monthly totals, after {whole}{target}; this step", None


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
        assert not main(["adjust", str(path), "--auto", "--no-cache"])
    yield "tagg adjust --auto on 4 series", 15


def several_variables(tg, model):
    import numpy as np

    rng = np.random.default_rng(0)
    common = autoregression(rng, 240)
    *months, last = (common + autoregression(rng, 240) for _ in range(model.dim))
    data = dict(zip("abcdefghij", months, strict=False))
    data["q"] = tg.Aggregated(last.reshape(-1, 3).mean(1), 3, how="mean")
    fit = tg.fit(model, tg.Multivariate(data))
    fit.summary()
    return fit.status


def var(tg):
    yield "imports", None
    status = several_variables(tg, tg.VAR(1, dim=3))
    yield f"  a VAR(1) of 3 variables ({status}) and its summary", 3


def factor(tg):
    yield "imports", None
    status = several_variables(tg, tg.DynamicFactor(1, dim=11))
    yield f"  one factor of 11 variables ({status}) and its summary", 6


def service(tg):
    """Models and lengths at random, as a process that lives for ever meets them."""
    import numpy as np

    fits, rng, maps = 10_000, np.random.default_rng(0), Path("/proc/self/maps")
    models = [tg.ARIMA(order) for order in np.ndindex(4, 2, 4)]
    models += [tg.ARIMA((0, 1, 1), (0, 1, 1, season)) for season in (4, 7, 12)]
    models += [tg.MarkovSwitchingAR(2), tg.ContinuousAR(1), tg.VAR(1, dim=2)]
    for done in range(1, fits + 1):
        model, y = models[rng.integers(len(models))], autoregression(rng, rng.integers(40, 500))
        if isinstance(model, tg.VAR):
            y = np.c_[y, autoregression(rng, len(y))]
        elif isinstance(model, tg.ARIMA):
            y = tg.Aggregated(y, int(rng.integers(1, 3)), how="sum")
        tg.fit(model, y).forecast(int(rng.integers(1, 40)))
        if done % (fits // 5) == 0:
            megabytes = peak_megabytes()
            count = maps.read_text().count("\n") if maps.exists() else 0
            yield f"{done:,} fits and forecasts ({megabytes:,} MB, {count:,} memory maps)", None


SCRIPTS = {script.__name__: script for script in (orders, one_fit, one_choice)}
STEPS = next_month, all_choices, bills, meters, summaries, adjust, var, factor, service
JOBS = SCRIPTS | {job.__name__: job for job in STEPS}


def measure(name, arguments):
    pin()
    if name in SCRIPTS:
        return race(SCRIPTS[name], arguments.rounds)
    start, compiled = time.perf_counter(), []
    import jax

    import tagg_jax as tg

    def count(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            compiled.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(count)
    warnings.simplefilter("ignore")
    for step, target in meters(tg, arguments.meters) if name == "meters" else JOBS[name](tg):
        seconds = time.perf_counter() - start
        line = f"{step}: {seconds:.1f} s, {len(compiled)} programs"
        print(line + f" (target {target} s)" * bool(target), flush=True)
        title = re.sub(r" \(target .*?\)", "", step).strip()
        record.row({"Step": title, "Seconds": seconds, "Programs": len(compiled)})
        compiled.clear()
        start = time.perf_counter()


def main():
    parser = options.parser(__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; default: all")
    parser.add_argument("--rounds", type=int, default=3, help="for the scripts with a peer")
    parser.add_argument("--meters", type=int, default=METERS, help="the size of that job")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = options.parse(parser, jobs=["var"], child=True)
    options.each_in_a_process("whole_jobs", parser, arguments, JOBS, measure)


if __name__ == "__main__":
    main()
