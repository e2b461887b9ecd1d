"""ARMA(1,1) with a mean from 200 point samples, with gaps of 1 to 4 that differ between series."""

import numpy as np
from scipy import signal
from statsmodels.tsa.statespace.sarimax import SARIMAX

import tagg_jax as tg
from benchmarks.harness import Job


def arma_paths(rng, ar, ma, series, periods):
    """Series with mean 2 and unit innovations, after a burn-in."""
    noise = rng.normal(size=(series, periods + 200))
    return 2 + signal.lfilter([1, *ma], [1, *-np.array(ar)], noise)[:, 200:]


def arma11_params(found):
    """Our parameters from an intercept, the two coefficients and a variance."""
    intercept, ar, ma, variance = found
    model = tg.ARIMA((1, 0, 1))
    return model.params(ar=[ar], ma=[ma], mean=intercept / (1 - ar), sigma=variance**0.5)


def gappy_samples(rng, series, length):
    k = rng.integers(1, 5, (series, length))
    paths = arma_paths(rng, [0.7], [0.3], series, 4 * length)
    return np.take_along_axis(paths, k.cumsum(1) - 1, axis=1), k


def job(series):
    x, k = gappy_samples(np.random.default_rng(0), series, 200)
    at = k.cumsum(1) - 1
    model = tg.ARIMA((1, 0, 1))

    def peer(i):
        grid = np.full(at[i, -1] + 1, np.nan)
        grid[at[i]] = x[i]
        return SARIMAX(grid, order=(1, 0, 1), trend="c").fit(disp=False, cov_type="none").params

    title = "ARMA(1,1), 200 point samples with gaps of 1 to 4"
    return Job(title, model, tg.Aggregated(x, k), "statsmodels SARIMAX", peer, arma11_params, 150)
