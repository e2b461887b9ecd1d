"""Fit a monthly model to a series seen through windows of varying length, then study that fit.

Data: sea surface temperature in the Nino 1+2 region, 1950 to 2010, from the US National Oceanic
and Atmospheric Administration (public domain), as shipped with statsmodels.
"""

import argparse
import time

import jax
import numpy as np
import pandas as pd
from statsmodels.datasets import elnino

import tagg_jax as tg


def monthly_anomalies():
    """Degrees Celsius above the mean of the same calendar month."""
    table = elnino.load_pandas().data.set_index("YEAR")
    values = (table - table.mean()).to_numpy().ravel()
    return pd.Series(values, pd.period_range("1950-01", periods=len(values), freq="M"))


def random_windows(periods, rng):
    """Lengths of 1 to 4 that add up to `periods`."""
    ends = np.minimum(rng.integers(1, 5, periods).cumsum(), periods)
    return np.diff(np.unique(ends), prepend=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="200 replications, not 10,000")
    reps = 200 if parser.parse_args().quick else 10_000

    y, model = monthly_anomalies(), tg.ARIMA((2, 0, 0))
    data = tg.aggregate(y, random_windows(len(y), np.random.default_rng(0)), "mean")
    full, coarse = tg.fit(model, y), tg.fit(model, data)
    print(f"Pacific sea temperature: {len(y)} months, and {len(data.x)} means of 1 to 4 months\n")
    both = {"all months": full, "window means": coarse}
    print(
        pd.concat({k: f.to_frame()[["estimate", "se"]] for k, f in both.items()}, axis=1).round(3)
    )
    lower, upper = coarse.smooth().interval(0.95)
    hidden = np.repeat(data.k > 1, data.k)
    inside = np.mean(((lower <= y.to_numpy()) & (y.to_numpy() <= upper))[hidden])
    print(f"\nThe 95% band of the smoothed series holds {inside:.1%} of the unseen months.")

    keys = jax.random.split(jax.random.key(0), reps)
    simulated = jax.vmap(coarse.simulate)(keys)
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        fits = tg.fit_many(model, simulated)
        seconds.append(time.perf_counter() - start)
    table, truth = fits.to_frame()[fits.converged], coarse.to_frame().estimate
    errors = table[truth.index] - truth
    se = table[[f"se({name})" for name in truth.index]].to_numpy()
    print(f"\n{reps:,} series simulated from that fit; {len(table):,} fits converged\n")
    coverage = (errors.abs() < 1.96 * se).mean()
    print(pd.DataFrame({"truth": truth, "bias": errors.mean(), "95% coverage": coverage}).round(3))
    print(
        f"\n{reps / seconds[1]:,.0f} fits a second with standard errors, "
        f"after {seconds[0] - seconds[1]:.1f} s of compiling"
    )


if __name__ == "__main__":
    main()
