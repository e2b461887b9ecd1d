"""Measure what `shortest_cycle` does to the error of a fine series recovered from its sums.

Each study simulates fine series, fits their sums with and without the option, and smooths. A
series' error is the root mean square over its periods, in standard deviations of the process, so
that 1 is as good as the mean alone. `known` is the error at the true parameters.
"""

import warnings

import numpy as np
from scipy import signal

import tagg_jax as tg
from benchmarks import options

BILLS = np.resize([30, 31, 29, 33, 28], 15)
BURN_IN = 1000


def cycle(modulus, period):
    return [2 * modulus * np.cos(2 * np.pi / period), -(modulus**2)]


STUDIES = {
    "AR(1) at 0.6, 200 years of months": ([0.6], np.full(200, 12)),
    "AR(1) at 0.8, 15 bills of days": ([0.8], BILLS),
    "AR(1) at 0.8, 200 quarters of months": ([0.8], np.full(200, 3)),
    "AR(1) at -0.9, 200 quarters of months": ([-0.9], np.full(200, 3)),
    "60-month cycle, 30 years of months": (cycle(0.95, 60), np.full(30, 12)),
    "5-month cycle, 200 quarters of months": (cycle(0.95, 5), np.full(200, 3)),
}
"""The true AR coefficients and the windows."""


def errors(fits, fine, **params):
    """Each series' error, at its estimates or at the given `params`."""
    if params:
        fits = tg.fit_many(fits.model, fits.data, fixed=params, cov=None)
    return np.sqrt(np.mean((fits.smooth().mean - fine) ** 2, 1)) / fine.std()


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--series", type=int, default=500)
    parser.add_argument("--studies", type=int, nargs="+", default=range(len(STUDIES)))
    arguments = options.parse(parser, series=3, studies=[1])
    warnings.simplefilter("ignore", tg.FitWarning)
    print(f"{'':50} unidentified  boundary  median   mean   95%  worst")
    for seed in arguments.studies:
        title, (ar, k) = list(STUDIES.items())[seed]
        shocks = np.random.default_rng(seed).normal(size=(arguments.series, BURN_IN + k.sum()))
        fine = signal.lfilter([1], np.r_[1, -np.array(ar)], shocks)[:, BURN_IN:]
        data, order = tg.aggregate(fine, k, "sum"), (len(ar), 0, 0)
        for label, shortest in (("free", None), ("option", 2 * np.median(k))):
            fits = tg.fit_many(tg.ARIMA(order, shortest_cycle=shortest), data)
            found = errors(fits, fine)
            known = "" if shortest else f"  known {np.median(errors(fits, fine, ar=ar)):.2f}"
            print(
                f"{title:42} {label:7} {fits.unidentified.mean():12.0%} "
                f"{fits.boundary.mean():9.0%} "
                f"{np.median(found):7.2f} {found.mean():6.2f} {np.quantile(found, 0.95):5.2f} "
                f"{found.max():6.2f}{known}",
                flush=True,
            )


if __name__ == "__main__":
    main()
