"""Pooled fits of a monthly AR(1) at 0.6, from 20 quarterly sums of each of many series.

Every series has its own mean and scale. This times one large fit on one core, and measures the bias
and the coverage of the plain and the restricted likelihood over panels of a smaller size.
"""

from benchmarks import options, record
from benchmarks.timing import pin, timed

if __name__ == "__main__":
    pin()

import numpy as np
from scipy import signal

import tagg_jax as tg

MODEL, TRUTH, SUMS, K = tg.ARIMA((1, 0, 0)), 0.6, 20, 3
LIKELIHOODS = {"plain": False, "restricted": True}


def panel(series, rng):
    shocks = rng.normal(size=(series, SUMS * K))
    shocks[:, 0] /= np.sqrt(1 - TRUTH**2)
    fine = signal.lfilter([1], [1, -TRUTH], shocks) * rng.uniform(1, 3, (series, 1))
    fine += rng.normal(size=(series, 1))
    return tg.Aggregated(fine.reshape(series, SUMS, K).sum(2), K, how="sum")


def estimate(data, restricted):
    fits = tg.fit_many(MODEL, data, shared=["ar"], restricted=restricted)
    return fits.params.ar[0, 0], fits.se.ar[0, 0]


def speed(series):
    """The second likelihood's first call reuses a few small programs of the first one's."""
    data = panel(series, np.random.default_rng(0))
    for name, restricted in LIKELIHOODS.items():
        (first, (ar, se)), (later, _) = (
            timed(lambda restricted=restricted: estimate(data, restricted)) for _ in range(2)
        )
        print(
            f"{name}, {series:,} series: first call {first:.1f} s, later {later:.1f} s "
            f"(target 30); ar {ar:.4f} with an error of {se:.4f}",
            flush=True,
        )
        times = {"First call, s": first, "Later, s": later}
        record.row({"Likelihood": name, "Series": series, **times})


def accuracy(series, reps):
    for name, restricted in LIKELIHOODS.items():
        panels = (panel(series, np.random.default_rng([1, rep])) for rep in range(reps))
        ar, se = np.transpose([estimate(data, restricted) for data in panels])
        cells = {
            "Mean estimate": f"{ar.mean():.3f}",
            "Its spread": f"{ar.std(ddof=1):.3f}",
            "Mean standard error": f"{se.mean():.3f}",
            "95% intervals that cover": f"{np.mean(abs(ar - TRUTH) < 1.96 * se):.0%}",
        }
        print(f"{name}, {reps} panels of {series}:", *(f"{k} {v};" for k, v in cells.items()))
        record.row({"Likelihood": name, **cells}, "accuracy")


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--series", type=int, default=10_000, help="in the fit that is timed")
    parser.add_argument("--panel", type=int, default=200, help="series in each replication")
    parser.add_argument("--reps", type=int, default=200)
    given = options.parse(parser, series=200, reps=3)
    speed(given.series)
    accuracy(given.panel, given.reps)


if __name__ == "__main__":
    main()
