"""The airline model for a stock seen in 28 quarters and then in 60 months."""

import numpy as np
from scipy import signal
from statsmodels.tsa.statespace.sarimax import SARIMAX

import tagg_jax as tg
from benchmarks.harness import Job

MODEL = tg.ARIMA((0, 1, 1), (0, 1, 1, 12))


def mixed_sample(series, quarters, months):
    stop = np.r_[3 * np.arange(1, quarters + 1), 3 * quarters + np.arange(1, months + 1)]
    ma = np.convolve([1, -0.4], np.r_[1, np.zeros(11), -0.6])
    differencing = np.convolve([1, -1], np.r_[1, np.zeros(11), -1.0])
    noise = np.random.default_rng(0).normal(size=(series, 24 + stop[-1]))
    y = signal.lfilter(ma, differencing, noise)[:, 24:]
    return tg.MixedFrequency(y[:, stop - 1], np.r_[0, stop[:-1]], stop, how="last")


def job(series):
    data = mixed_sample(series, 28, 60)

    def peer(i):
        grid = np.full(data.periods, np.nan)
        grid[data.stop - 1] = data.x[i]
        airline = SARIMAX(grid, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12))
        return airline.fit(disp=False, cov_type="none").params

    def peer_params(found):
        return MODEL.params(ma=found[:1], sma=found[1:2], sigma=found[2] ** 0.5)

    title = "airline model, 28 quarterly then 60 monthly values"
    return Job(title, MODEL, data, "statsmodels SARIMAX", peer, peer_params, 15)
