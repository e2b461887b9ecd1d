"""Measure the size and power of the tests for a change in the mean, at the 5% level.

Each series is 100 sums of three values of an AR(1) process. Its level rises in the middle by a
multiple of the process's standard deviation.
"""

import numpy as np

import tagg_jax as tg
from benchmarks import options

WINDOWS, K = 100, 3


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--reps", type=int, default=39, help="bootstrap refits of each series")
    parser.add_argument("--null", type=int, default=19_999, help="draws for the critical value")
    arguments = options.parse(parser, series=8, reps=19, null=199)
    model, like = tg.ARIMA((1, 0, 0)), tg.Aggregated(np.zeros(WINDOWS), K, how="sum")
    step = K * (np.arange(WINDOWS) >= WINDOWS // 2)
    print("  phi  shift  LR known  LR estimated   CUSUM")
    for seed, phi in enumerate((0.5, 0.9)):
        params = model.params(ar=[phi], sigma=(1 - phi**2) ** 0.5)
        critical = tg.mean_change_lr(model, like, params, reps=arguments.null, seed=100).critical
        null = tg.monte_carlo(
            lambda key, params=params: model.simulate(key, params, like).x,
            arguments.series,
            seed=seed,
        )
        for shift in (0, 0.5, 1, 2):
            data = tg.Aggregated(null + shift * step, K, how="sum")
            known = tg.mean_change_lr(model, data, params, reps=0).statistic > critical
            estimated = tg.mean_change_lr(model, data, reps=arguments.reps, seed=101).pvalue <= 0.05
            cusum = tg.mean_change_cusum(data).pvalue <= 0.05
            rates = f"{known.mean():9.1%} {estimated.mean():13.1%} {cusum.mean():7.1%}"
            print(f"{phi:5} {shift:6} {rates}", flush=True)


if __name__ == "__main__":
    main()
