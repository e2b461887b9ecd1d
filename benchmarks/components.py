"""Default fits of `UnobservedComponents` beside statsmodels', in CPU time on one core.

The series are the logs of the 1,428 monthly ones of the M3 competition, passed as a list.
statsmodels fits an even sample of them. Its likelihood treats the starting values in another way,
so the optima are compared by our likelihood: at its estimates, and where a search from them ends.
Each job has a fresh process, so that its first call counts all of its compiling.
"""

import argparse
import time
import warnings
from statistics import median

from benchmarks import options, record
from benchmarks.real_series import MARGIN, competition, shares, spread
from benchmarks.timing import pin, timed

JOBS = {
    "basic": ("linear", 6, False, 0.0),
    "level": ("level", 6, False, 0.0),
    "gaps": ("linear", 6, False, 0.05),
    "cycle": ("smooth", 2, True, 0.0),
}
"""The trend, the year's harmonics, whether there is a cycle, and the share of missing values."""

TARGET = 50

THEIR_TRENDS = {"level": "llevel", "linear": "lltrend", "smooth": "strend"}


def their_fit(y, trend, harmonics, cycle):
    """The seconds of statsmodels' default fit, and its estimates under our names."""
    import numpy as np
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    seasons = [{"period": 12, "harmonics": harmonics}]
    cycles = dict.fromkeys(("cycle", "stochastic_cycle", "damped_cycle"), cycle)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = UnobservedComponents(y, THEIR_TRENDS[trend], freq_seasonal=seasons, **cycles)
        values = model.fit(disp=False).params
    seconds, found = time.process_time() - start, {}
    for name, value in zip(model.param_names, values, strict=True):
        kind, _, part = name.partition(".")
        if kind == "sigma2":
            found[{"trend": "slope", "freq_": "seasonal"}.get(part[:5], part)] = np.sqrt(value)
        elif kind == "frequency":
            found["period"] = 2 * np.pi / value
        else:
            found["damping"] = min(value, 0.9999)
    return seconds, found | {"seasonal": [found["seasonal"]]}


def measure(name, arguments):
    pin()
    import numpy as np

    import tagg_jax as tg

    warnings.simplefilter("ignore")
    (trend, harmonics, cycle, missing), rng = JOBS[name], np.random.default_rng(0)
    model = tg.UnobservedComponents(trend, seasonal={12: harmonics}, cycle=cycle)
    fit_many = tg.fit_many
    logs = [np.log(x) for x, _ in competition()]
    series = [logs[i] for i in spread(len(logs), arguments.series)]
    series = [np.where(rng.random(len(y)) < missing, np.nan, y) for y in series]
    chosen = np.array(spread(len(series), arguments.peer_series))
    first, fits = timed(lambda: fit_many(model, series), time.process_time)
    # The sides take turns, so that a drifting machine affects them alike.
    later, theirs = [], []
    for part in np.array_split(chosen, arguments.rounds):
        later.append(timed(lambda: fit_many(model, series), time.process_time)[0])
        theirs += [their_fit(series[i], trend, harmonics, cycle) for i in part]
    seconds, estimates = zip(*theirs, strict=True)
    warm, peer = median(later) / len(series), float(np.mean(seconds))

    ours, sample = np.nan_to_num(fits.loglik[chosen], nan=-np.inf), [series[i] for i in chosen]
    pairs = zip(estimates, sample, strict=True)
    lead = ours - np.array([model.loglik(model.params(**found), y) for found, y in pairs])
    init = {key: np.array([found[key] for found in estimates]) for key in estimates[0]}
    strict = ours - fit_many(model, sample, init=init, starts=1, cov=None).loglik
    failed, job = int(np.sum(~fits.converged)), str(model).partition("(")[2][:-1]
    job += f", {missing:.0%} missing" * bool(missing)
    print(
        f"{job}: {len(series):,} series, {len(series) - failed:,} converged\n"
        f"  tagg_jax    {1e3 * warm:8.3f} ms a fit; first call {first:.1f} s\n"
        f"  statsmodels {1e3 * peer:8.3f} ms a fit, {peer / warm:.0f} times ours (target {TARGET});"
        f" all series {peer * len(series):.1f} s\n"
        f"  optimum     of {len(lead):,} compared, ours is better on {np.mean(lead > MARGIN):.1%} "
        f"and worse on {np.mean(lead < -MARGIN):.1%} (target 1%); a search from its estimates "
        f"beats ours on {np.mean(strict < -MARGIN):.1%}",
        flush=True,
    )
    record.row(
        {
            "Model and data": job,
            "Warm, ms a fit": 1e3 * warm,
            "Times as fast as statsmodels": peer / warm,
            "Our first call, s": first,
            "Its run, s": peer * len(series),
        }
    )
    cells = {"Compared": len(lead), **shares(lead), "Our failures": f"{failed} of {len(series):,}"}
    record.row({"Model and data": job, **cells}, "optima")


def main():
    parser = options.parser(__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; default: basic")
    parser.add_argument("--series", type=int, default=1428)
    parser.add_argument("--peer-series", type=int, default=300, help="how many statsmodels fits")
    parser.add_argument("--rounds", type=int, default=3, help="warm runs; the median counts")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    parser.set_defaults(jobs=["basic"])
    arguments = options.parse(parser, series=3, rounds=1, child=True)
    options.each_in_a_process("components", parser, arguments, JOBS, measure)


if __name__ == "__main__":
    main()
