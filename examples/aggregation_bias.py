"""The bias from ignoring aggregation, by persistence, window and length.

An AR(1) is seen as sums of `k` periods. The exact estimator knows that. The naive one fits an AR(1)
to the sums and takes the `k`th root of its coefficient, which would be right for samples. Summing
adds a moving average, so it overstates the persistence however long the series is. Student shocks,
on the same random keys, show how little either depends on normality.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import tagg_jax as tg

MODEL = tg.ARIMA((1, 0, 0))


def naive(data):
    coarse = tg.fit(MODEL, data.x, cov=None).params.ar
    return {"ar": jnp.sign(coarse) * jnp.abs(coarse) ** (1 / jnp.max(data.k))}


def student(key, shape):
    """Five degrees of freedom, scaled to a variance of 1."""
    return jax.random.t(key, 5, shape) * (3 / 5) ** 0.5


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=2000)
    parser.add_argument("--quick", action="store_true", help="one design and 32 replications")
    parser.add_argument("--out", type=Path, help="a folder for the picture and the LaTeX table")
    args = parser.parse_args(arguments)
    sizes = [(3, 60)] if args.quick else [(3, 60), (3, 240), (5, 60), (5, 240)]

    truths = {ar: MODEL.params(ar=[ar], sigma=1.0) for ar in (0.5, 0.7, 0.9)}
    designs = {f"k={k}, n={n}": tg.Aggregated(np.zeros(n), k, how="sum") for k, n in sizes}
    results = {
        name: tg.experiment(
            MODEL,
            truths,
            designs,
            32 if args.quick else args.reps,
            estimators={"exact": MODEL, "naive": naive},
            shocks=shocks,
        )
        for name, shocks in (("Gaussian", None), ("Student", student))
    }
    rows = {name: one.summary().xs("ar[0]", level="parameter") for name, one in results.items()}
    both = pd.concat(rows, names=["shocks"])
    table = both["bias"].unstack(["shocks", "estimator"])
    print(f"Bias of ar. No Monte Carlo error exceeds {both['mcse'].max():.3f}.")
    print(table.round(3).to_string())

    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        table.to_latex(args.out / "aggregation_bias.tex", float_format="%.3f")
        results["Gaussian"].plot("ar[0]")[0].figure.savefig(args.out / "aggregation_bias.png")
    return table


if __name__ == "__main__":
    main()
