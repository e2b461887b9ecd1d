"""A Monte Carlo of the bias from treating windows of varying length as equal.

An AR(1) is sampled every `k` periods, where `k` is 4 on average: 4 - spread or 4 + spread, at
random. One fit knows each `k`. The other has constant parameters and takes every `k` as 4, so its
estimate tends to the fourth root of `E[ar^k]`, which is above `ar`.
"""

import argparse
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import tagg_jax as tg

MEAN_K, AR = 4, 0.7


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--n", type=int, default=500, help="values in each series")
    parser.add_argument("--quick", action="store_true", help="32 replications")
    parser.add_argument("--out", type=Path, help="a folder for the picture")
    args = parser.parse_args(arguments)
    reps, rng = 32 if args.quick else args.reps, np.random.default_rng(0)

    model = tg.ARIMA((1, 0, 0))
    truth = model.params(ar=[AR], sigma=1.0)

    @jax.jit
    @jax.vmap
    def simulate(key, k):
        return model.simulate(key, truth, tg.Aggregated(np.zeros(args.n), k)).x

    rows = {}
    for spread in range(MEAN_K):
        k = MEAN_K + spread * rng.choice([-1, 1], (reps, args.n))
        x = simulate(jax.random.split(jax.random.key(spread), reps), k)
        limit = ((AR ** (MEAN_K - spread) + AR ** (MEAN_K + spread)) / 2) ** (1 / MEAN_K)
        for name, assumed, tends_to in (("known k", k, AR), ("constant", 0 * k + MEAN_K, limit)):
            with warnings.catch_warnings():
                # Even gaps hide the sign of `ar`, and the fits say so; only its size is used.
                warnings.simplefilter("ignore", tg.FitWarning)
                fits = tg.fit_many(model, tg.Aggregated(x, assumed), progress=False)
            error = np.abs(fits.params.ar[:, 0]) - AR
            rows[spread, name] = {
                "bias": error.mean(),
                "mcse": error.std() / np.sqrt(reps),
                "bias in the limit": tends_to - AR,
                "rmse": np.sqrt(np.mean(error**2)),
                "coverage of 95%": np.mean(np.abs(error) < 1.96 * fits.se.ar[:, 0]),
                "bias of sigma": fits.params.sigma.mean() - 1,
            }
    table = pd.DataFrame(rows).T.rename_axis(["spread", "fit"]).astype(float)
    print(f"ar = {AR}, {args.n} values, {reps} replications\n{table.round(3).to_string()}")

    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        ax = table["bias"].unstack().plot(marker="o", xticks=range(MEAN_K), ylabel="bias of ar")
        ax.figure.savefig(args.out / "varying_k_bias.png", bbox_inches="tight")
    return table


if __name__ == "__main__":
    main()
