"""Default fits of real series with gaps, sums and mixed frequencies, in CPU time on one core.

The series are the logs of the monthly ones of the M3 competition, passed as a list. R's `arima` and
statsmodels' `SARIMAX` have no sums, so they get the running total, with NaN inside the windows and
one more difference, which is the same model. Each job has a fresh process, so that its first call
counts all of its compiling.
"""

import argparse
import time
import warnings
from statistics import median

from benchmarks import options, r, record
from benchmarks.real_series import MARGIN, competition, shares, spread
from benchmarks.timing import pin, timed

AIRLINE, PLAIN = ((0, 1, 1), (0, 1, 1, 12)), ((1, 1, 1), None)

JOBS = {
    "airline-gaps": (AIRLINE, "gaps", 30),
    "111-gaps": (PLAIN, "gaps", 5),
    "111-sums": (PLAIN, "sums", 8),
    "airline-mixed": (AIRLINE, "mixed", 16),
}
"""Orders, how the series are seen, and the least ratio of R's time to ours."""

ROUNDS = 5

SEEN = {
    "gaps": "5% missing",
    "sums": "sums over 1 to 3 months",
    "mixed": "quarterly sums for the first half, then months",
}


def observe(kind, y, rng):
    """A series as we take it, and as the peers do."""
    import numpy as np

    import tagg_jax as tg

    if kind == "gaps":
        return (np.where(rng.random(len(y)) < 0.05, np.nan, y),) * 2
    quarters = np.r_[np.full(len(y) // 6, 3), np.ones(len(y), int)]
    k = rng.integers(1, 4, len(y)) if kind == "sums" else quarters
    k = k[k.cumsum() <= len(y)]
    edges = np.r_[0, k.cumsum()]
    totals = np.full(edges[-1] + 1, np.nan)
    totals[edges] = np.r_[0, y.cumsum()][edges]
    return tg.Aggregated(np.diff(totals[edges]), k, how="sum"), totals


def statsmodels_seconds(series, order, seasonal, seconds):
    """Its mean time over series taken in a random order, until `seconds` are used up."""
    import numpy as np
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    times = []
    for i in np.random.default_rng(0).permutation(len(series)):
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            SARIMAX(series[i], order=order, seasonal_order=seasonal or (0,) * 4).fit(disp=False)
        times.append(time.process_time() - start)
        if sum(times) > seconds:
            break
    return np.mean(times)


def from_estimates(model, series, estimates):
    """The log-likelihood that our search reaches from a peer's coefficients."""
    import numpy as np

    import tagg_jax as tg

    names = ("ma", "sma") if model.seasonal else ("ar", "ma")
    table = np.array([row if len(row) == 2 else [np.nan] * 2 for row in estimates])
    # Inverting an MA root leaves the likelihood as it is.
    table = np.clip(np.where(abs(table) > 1, 1 / table, table), -0.9999, 0.9999)
    init = {name: table[:, [j]] for j, name in enumerate(names)}
    return tg.fit_many(model, series, init=init, cov=None).loglik


def measure(name, arguments):
    pin()
    import numpy as np

    import tagg_jax as tg

    warnings.simplefilter("ignore")
    (order, seasonal), kind, target = JOBS[name]
    model, rng, fit_many = tg.ARIMA(order, seasonal), np.random.default_rng(0), tg.fit_many
    logs = [np.log(x) for x, _ in competition(arguments.competition)]
    pairs = [observe(kind, logs[i], rng) for i in spread(len(logs), arguments.series)]
    series, theirs = map(list, zip(*pairs, strict=True))
    order = (order[0], order[1] + (kind != "gaps"), order[2])
    first, fits = timed(lambda: fit_many(model, series), time.process_time)
    # The sides take turns, so that a drifting machine affects them alike. R gets a part each time.
    later, seconds, estimates = [], 0.0, []
    for part in np.array_split(np.arange(len(series)), min(ROUNDS, len(series))):
        later.append(timed(lambda: fit_many(model, series), time.process_time)[0])
        if r.INSTALLED:
            each, found = r.run(r.arima(order, seasonal, part="coef"), [theirs[i] for i in part])
            seconds, estimates = seconds + each * len(part) / len(series), estimates + found
    warm = median(later) / len(series)
    print(
        f"{model}, {SEEN[kind]}: {len(series):,} series, {np.sum(fits.converged):,} converged\n"
        f"  tagg_jax    {1e3 * warm:8.3f} ms a fit; first call {first:.1f} s"
    )
    if r.INSTALLED:
        lead = np.nan_to_num(fits.loglik, nan=-np.inf) - from_estimates(model, series, estimates)
        print(
            f"  R           {1e3 * seconds:8.3f} ms a fit, {seconds / warm:.1f} times ours (target "
            f"{target}); all series {seconds * len(series):.1f} s\n"
            f"  optimum     ours is better than a search from R's estimates on "
            f"{np.mean(lead > MARGIN):.1%} and worse on {np.mean(lead < -MARGIN):.1%}"
        )
    peer = statsmodels_seconds(theirs, order, seasonal, arguments.peer_seconds)
    print(f"  statsmodels {1e3 * peer:8.3f} ms a fit, {peer / warm:.0f} times ours", flush=True)
    job = f"{'airline' if seasonal else '(1,1,1)'}, {SEEN[kind]}"
    record.row(
        {
            "Model and data": job,
            "Warm, ms a fit": 1e3 * warm,
            "Times as fast as R": seconds / warm if r.INSTALLED else None,
            "As statsmodels": peer / warm,
            "Our first call, s": first,
            "R's run, s": seconds * len(series) if r.INSTALLED else None,
        }
    )
    if r.INSTALLED:
        failed = int(np.sum(~fits.converged))
        record.row({"Model and data": job, **shares(lead), "Our failures": failed}, "optima")


def main():
    parser = options.parser(__doc__)
    parser.add_argument("jobs", nargs="*", help=f"any of {', '.join(JOBS)}; default: all")
    parser.add_argument("--series", type=int, default=540)
    parser.add_argument("--competition", choices=("M1", "M3", "Tourism"), default="M3")
    parser.add_argument("--peer-seconds", type=float, default=5, help="time given to statsmodels")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    arguments = options.parse(parser, jobs=["111-sums"], series=8, peer_seconds=0, child=True)
    options.each_in_a_process("windows", parser, arguments, JOBS, measure)


if __name__ == "__main__":
    main()
