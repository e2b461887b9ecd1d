"""Tables 5.1 and 5.2 of Lee and Wei, "Temporal aggregation effects on a structural mean-change of
time series": null percentiles of both tests on sums of m values of an AR(1) series of length 1,200.

Each cell is shown beside the published figure, with its Monte Carlo standard error. The paper
labels its second rows m = 2, but they have N = 400 and are matched by m = 3.
"""

import argparse
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import tagg_jax as tg

PERIODS = 1200
PHIS = (-0.5, 0.3, 0.5, 0.8, 0.95)
ORDERS = (1, 3, 6, 12)
LEVELS = np.array([25, 50, 75, 90, 95, 99])
PUBLISHED_REPS = 10_000

# A line for each phi and m, in the order above.
TABLE_5_1 = """
1.634 1.980 2.389 2.790 3.045 3.569
1.550 1.893 2.304 2.712 2.973 3.490
1.491 1.825 2.246 2.661 2.920 3.463
1.413 1.750 2.171 2.608 2.861 3.385
1.730 2.066 2.453 2.866 3.128 3.683
1.601 1.938 2.340 2.755 3.025 3.601
1.521 1.860 2.264 2.687 2.977 3.544
1.433 1.774 2.180 2.617 2.904 3.483
1.813 2.148 2.524 2.913 3.151 3.695
1.632 1.975 2.367 2.770 3.016 3.548
1.541 1.884 2.282 2.690 2.934 3.457
1.444 1.787 2.190 2.619 2.863 3.402
2.144 2.446 2.812 3.200 3.440 3.947
1.809 2.132 2.516 2.929 3.174 3.734
1.616 1.952 2.347 2.776 3.049 3.597
1.470 1.807 2.223 2.657 2.926 3.510
2.786 3.036 3.342 3.672 3.892 4.334
2.353 2.625 2.968 3.325 3.544 4.013
2.027 2.332 2.699 3.076 3.323 3.826
1.725 2.049 2.435 2.846 3.109 3.615
"""
TABLE_5_2 = """
2.323 3.141 4.387 5.774 6.673 8.716
2.314 3.137 4.372 5.718 6.641 8.601
2.340 3.164 4.369 5.720 6.590 8.504
2.362 3.198 4.351 5.655 6.524 8.411
2.149 2.928 4.183 5.656 6.620 8.831
2.243 3.049 4.277 5.717 6.688 8.816
2.317 3.130 4.343 5.735 6.695 8.787
2.378 3.186 4.371 5.747 6.612 8.752
2.096 2.883 4.158 5.629 6.608 8.809
2.189 3.012 4.268 5.699 6.676 8.828
2.272 3.111 4.336 5.761 6.723 8.812
2.348 3.183 4.348 5.727 6.674 8.715
2.061 2.844 4.104 5.574 6.618 8.824
2.119 2.931 4.192 5.643 6.683 8.895
2.198 3.026 4.288 5.697 6.723 8.968
2.300 3.135 4.364 5.734 6.730 8.860
2.052 2.931 4.338 5.941 7.166 9.785
2.080 2.963 4.363 5.957 7.174 9.778
2.118 3.012 4.411 5.987 7.186 9.840
2.194 3.100 4.477 6.019 7.223 9.850
"""
PUBLISHED = np.array((TABLE_5_1 + TABLE_5_2).split(), float).reshape(2, len(PHIS), len(ORDERS), -1)
TITLES = (
    "Table 5.1: likelihood ratio, parameters known",
    "Table 5.2: CUSUM, split one value apart as the published figures imply",
    "The CUSUM statistic of mean_change_cusum, for which Table 5.2 does not hold",
)


def off_by_one(x, path):
    """The statistic that Table 5.2 fits: it sums the values before k, but splits SS after k.

    `path[k - 1]` is `sums[k - 1]` over the normaliser that splits after k, so only the numerator
    needs changing. At k = n the second segment is empty.
    """
    sums = jnp.abs(jnp.cumsum(x - x.mean()))
    last = sums[-2] / jnp.sqrt(jnp.mean(sums**2))
    return jnp.maximum(jnp.max(path[1:] * sums[:-2] / sums[1:-1]), last)


def null_draws(phi, reps, *, orders=ORDERS, seed=0, progress=None):
    """The three statistics for each order of aggregation: an array (reps, 3, orders)."""
    model = tg.ARIMA((1, 0, 0))
    params = model.params(ar=[phi], sigma=1.0, mean=0.0)

    def statistics(fine, m):
        data = tg.Aggregated(fine.reshape(-1, m).sum(1), m, how="sum")
        lr, cusum = tg.mean_change_lr(model, data, params, reps=0), tg.mean_change_cusum(data)
        return jnp.stack([lr.statistic, off_by_one(data.x, cusum.path), cusum.statistic])

    def trial(key):
        fine = model.simulate(key, params, np.zeros(PERIODS)).x
        return jnp.stack([statistics(fine, m) for m in orders], axis=1)

    return tg.monte_carlo(trial, reps, seed=seed, progress=progress)


def percentiles(draws):
    """Percentiles along the first axis, as a last axis, and their Monte Carlo standard errors.

    The share of draws below a percentile is binomial. Moving the level by two of its standard
    errors either way spans four of the percentile's.
    """
    step = 2 * np.sqrt(LEVELS * (100 - LEVELS) / len(draws))
    low, middle, high = (
        np.moveaxis(np.percentile(draws, np.clip(LEVELS + side * step, 0, 100), axis=0), 0, -1)
        for side in (-1, 0, 1)
    )
    return middle, (high - low) / 4


def gaps(found, errors, reps):
    """Our figures less the published ones, in standard errors of that difference."""
    published = PUBLISHED[:, :, -found.shape[2] :]
    return (found[:2] - published) / (errors[:2] * np.sqrt(1 + reps / PUBLISHED_REPS))


def show(found, errors, orders, reps):
    for table, title in enumerate(TITLES):
        print(f"\n{title}\n  phi   m{'':10}" + "".join(f"{level:>13}%" for level in LEVELS))
        for (i, j), _ in np.ndenumerate(found[table, ..., 0]):
            pairs = zip(found[table, i, j], errors[table, i, j], strict=True)
            cells = "".join(f"{value:7.3f} ±{error:.3f}" for value, error in pairs)
            print(f"{PHIS[i]:5} {orders[j]:3}  here    {cells}")
            if table < 2:
                published = PUBLISHED[table, i, ORDERS.index(orders[j])]
                print(f"{'':11}paper   " + "".join(f"{value:7.3f}{'':7}" for value in published))
        if table < 2:
            z = gaps(found, errors, reps)[table]
            print(
                f"Gaps in standard errors of the difference: largest {np.abs(z).max():.1f}, "
                f"root mean square {np.sqrt(np.mean(z**2)):.2f}"
            )


def plot(draws, orders, folder):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, len(PHIS), figsize=(13, 5), sharex="row", layout="constrained")
    for row, (table, name, top) in enumerate([(0, "likelihood ratio", 5), (2, "CUSUM", 10)]):
        for ax, phi, sample in zip(axes[row], PHIS, draws, strict=True):
            for m, column in zip(orders, sample[:, table].T, strict=True):
                ax.hist(column, 50, range=(0, top), density=True, histtype="step", label=f"m = {m}")
            ax.set(title=f"phi = {phi}", xlabel=name, yticks=[])
    axes[1, -1].legend(frameon=False)
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "mean_change_null.png", dpi=110)
    plt.close(figure)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=PUBLISHED_REPS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="m = 12 only, 1,000 replications")
    parser.add_argument("--out", type=Path, help="a folder for a plot of the distributions")
    options = parser.parse_args(arguments)
    reps, orders = (1000, ORDERS[-1:]) if options.quick else (options.reps, ORDERS)
    draws = [
        null_draws(phi, reps, orders=orders, seed=options.seed * len(PHIS) + i)
        for i, phi in enumerate(PHIS)
    ]
    found, errors = percentiles(np.stack(draws, axis=2))
    show(found, errors, orders, reps)
    if options.out:
        plot(draws, orders, options.out)
    return gaps(found, errors, reps)


if __name__ == "__main__":
    main()
