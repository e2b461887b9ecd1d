"""The monthly trend of US inflation and its volatility, from quarterly totals, by a Gibbs sampler.

Monthly inflation is a random walk plus a transitory term, and the log variance of each one's shocks
is a random walk too: the model of Stock and Watson (2007), on a finer clock than its data. Only the
change in prices over each quarter is seen. A sweep has three steps:

1. Given the volatilities the system varies in a known way, so `states().sample()` draws the months.
2. The log of a squared shock is its log variance plus the log of a chi-squared variable. That is
   nearly a mixture of normals (Kim, Shephard and Chib, 1998), and each month draws its component.
3. Given those, the log variances are the states of a second varying system, and are drawn alike.

The data are consumer prices at the end of each quarter, from statsmodels' `macrodata`. They are US
government statistics in the public domain.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata

import tagg_jax as tg

SHARES = np.array([0.00730, 0.10556, 0.00002, 0.04395, 0.34001, 0.24566, 0.25750])
MEANS = np.array([-10.12999, -3.97281, -8.56686, 2.77786, 0.61942, 1.79518, -1.08819]) - 1.2704
DEVIATIONS = np.sqrt([5.79596, 2.61369, 5.17950, 0.16735, 0.64009, 0.34023, 1.26261])

STEP = 0.2 / np.sqrt(3)
"""The monthly step of a log variance, which makes 0.2 in a quarter."""

PARTS = ["trend", "transitory"]


def inflation(sizes, log_variances):
    shock = jnp.diag(sizes * jnp.exp(log_variances / 2))
    return tg.LinearGaussian([[1, 0], [0, 0]], shock, [1, 1], diffuse=[True, False])


def log_variance(step, component):
    mean, noise = component
    return tg.LinearGaussian([[1]], [step], [1], mean=mean, noise=noise, start_cov=[[4.0]])


SIZES = np.array([0.04, 0.25])
"""The usual shocks, in percent a month: the centre of the prior for the first volatilities."""

INFLATION = tg.StateSpace(inflation, SIZES, varying=True)
VOLATILITY = tg.StateSpace(log_variance, STEP, varying=True)


def draw_log_variances(key, shocks, current):
    """Steps 2 and 3 for one series of shocks, of which the first may be missing."""
    logs, keys = jnp.log(shocks**2), jax.random.split(key)
    errors = jnp.nan_to_num(logs - current)[:, None]
    odds = np.log(SHARES) + jax.scipy.stats.norm.logpdf(errors, MEANS, DEVIATIONS)
    components = jnp.column_stack([MEANS, DEVIATIONS])[jax.random.categorical(keys[0], odds)]
    return VOLATILITY.states(STEP, tg.Aggregated(logs, exog=components)).sample(keys[1])[0, :, 0]


def chain(key, totals, sweeps, thin):
    """Every `thin`th draw of the two parts and of their shocks' standard deviations."""

    def sweep(carry, key):
        keys = jax.random.split(key, 3)
        data = tg.Aggregated(totals, 3, how="sum", exog=carry[1])
        parts = INFLATION.states(SIZES, data).sample(keys[0])[0]
        shocks = jnp.column_stack([jnp.diff(parts[:, 0], prepend=jnp.nan), parts[:, 1]]) / SIZES
        return (parts, jax.vmap(draw_log_variances, (0, 1, 1), 1)(keys[1:], shocks, carry[1])), None

    def keep(carry, keys):
        carry = jax.lax.scan(sweep, carry, keys)[0]
        return carry, (carry[0], SIZES * jnp.exp(carry[1] / 2))

    zeros = jnp.zeros((3 * len(totals), 2))
    return jax.lax.scan(keep, (zeros, zeros), jax.random.split(key, (sweeps // thin, thin)))[1]


def r_hat(draws):
    """The spread of all chains' draws over that within a chain. It is near 1 once they agree."""
    return np.sqrt(draws.var((0, 1)) / draws.var(1).mean(0))


def plot(path, months, totals, series):
    from matplotlib import pyplot as plt

    figure, axes = plt.subplots(len(series), sharex=True, figsize=(8, 8), layout="constrained")
    at = months.to_timestamp()
    axes[0].plot(at[1::3], 4 * totals, ".", color="0.6", ms=3)
    for ax, (name, draws) in zip(axes, series.items(), strict=True):
        lower, median, upper = np.quantile(draws, [0.05, 0.5, 0.95], (0, 1))
        ax.plot(at, median)
        ax.fill_between(at, lower, upper, alpha=0.25, lw=0)
        ax.set_title(f"{name}, percent a year, with a 90% band", loc="left")
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a few hundred sweeps")
    parser.add_argument("--plot", type=Path, help="a file for the picture")
    given = parser.parse_args()
    chains, sweeps, thin = (2, 300, 5) if given.quick else (4, 6000, 10)
    totals = 100 * np.diff(np.log(macrodata.load_pandas().data["cpi"].to_numpy()))
    months = pd.period_range("1959-04", periods=3 * len(totals), freq="M")

    run = jax.jit(lambda key: chain(key, totals, sweeps, thin))
    found = [run(key) for key in jax.random.split(jax.random.key(0), chains)]
    # The first third of each chain is left out.
    parts, sizes = np.array(found).swapaxes(0, 1)[:, :, sweeps // thin // 3 :]
    missed = abs(parts.sum(-1).reshape(-1, len(totals), 3).sum(-1) - totals).max()
    print(
        f"{chains} chains of {sweeps:,} sweeps. No draw misses a total by more than {missed:.0e}."
    )

    series = {"trend": 12 * parts[..., 0]}
    series |= {f"{name} shocks": 12 * sizes[..., j] for j, name in enumerate(PARTS)}
    table = {
        (name, label): np.quantile(draws, share, (0, 1))
        for name, draws in series.items()
        for label, share in {"5%": 0.05, "median": 0.5, "95%": 0.95}.items()
    }
    shown = ["1965-06", "1974-06", "1980-03", "1995-06", "2008-11"]
    print("\nThe trend and the standard deviations of the shocks, in percent a year:")
    print(pd.DataFrame(table, months).loc[pd.PeriodIndex(shown, freq="M")].round(2).to_string())
    worst = ", ".join(f"{name} {r_hat(draws).max():.2f}" for name, draws in series.items())
    print(f"\nThe largest R-hat of any month: {worst}")
    if given.plot:
        plot(given.plot, months, totals, series)


if __name__ == "__main__":
    main()
