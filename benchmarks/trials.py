"""A user's own trial, which simulates and calls `fit`, beside `study`, in CPU time on one core."""

import time
import warnings

from benchmarks import options, record
from benchmarks.timing import pin, timed


def jobs(tg, np):
    """A model, its parameters, and how it is seen."""
    arma, airline = tg.ARIMA((1, 0, 1)), tg.ARIMA((0, 1, 1), (0, 1, 1, 12))
    plain = arma, arma.params(ar=[0.7], ma=[0.3], mean=2.0, sigma=1.0)
    seasonal = airline, airline.params(ma=[-0.4], sma=[-0.6], sigma=1.0)
    rng = np.random.default_rng(0)

    def sums(k):
        return tg.Aggregated(np.zeros(len(k)), k, how="sum")

    return {
        "ARMA(1,1), sums over 1 to 3": (*plain, sums(rng.integers(1, 4, 100))),
        "ARMA(1,1), sums over 3": (*plain, sums(np.full(100, 3))),
        "ARMA(1,1), sums over 28 to 31": (*plain, sums(rng.integers(28, 32, 100))),
        "airline, complete": (*seasonal, np.zeros(144)),
        "airline, 5% missing": (*seasonal, np.where(rng.random(144) < 0.05, np.nan, 0.0)),
        "airline, quarters and then months": (*seasonal, sums(np.repeat([3, 1], [24, 72]))),
    }


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--reps", type=int, default=2048)
    parser.add_argument("--jobs", type=int, nargs="*", default=range(6), help="their numbers")
    arguments = options.parse(parser, reps=4, jobs=[0])
    pin()
    import numpy as np

    import tagg_jax as tg

    warnings.simplefilter("ignore")
    reps, every = arguments.reps, list(jobs(tg, np).items())
    for title, (model, params, like) in (every[i] for i in arguments.jobs):

        def trial(key, model=model, params=params, like=like):
            fit = tg.fit(model, model.simulate(key, params, like))
            return fit.loglik, fit.params, fit.se

        sides = (
            lambda: tg.monte_carlo(trial, reps)[0],
            lambda: tg.study(model, params, like, reps).fits.loglik,  # noqa: B023
        )
        runs = [[timed(side, time.process_time) for side in sides] for _ in range(4)]
        first, *later = ([seconds for seconds, _ in run] for run in runs)
        own, study = np.min(later, 0)
        differ = np.nanmax(abs(runs[0][0][1] - runs[0][1][1]))
        print(
            f"{title}: {own / study:.2f} times study's {1e3 * study / reps:.3f} ms a replication; "
            f"first calls {first[0]:.1f} s and {first[1]:.1f} s; optima differ by {differ:.0e}",
            flush=True,
        )
        record.row(
            {
                "Model and data": title,
                "`study`, ms a replication": 1e3 * study / reps,
                "The trial, times that": own / study,
                "First call of the trial, s": first[0],
                "Of `study`": first[1],
            }
        )


if __name__ == "__main__":
    main()
