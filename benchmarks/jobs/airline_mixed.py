"""The airline model for a stock seen in 28 quarters and then in 60 months."""

import numpy as np
from scipy import signal
from statsmodels.tsa.statespace.sarimax import SARIMAX

import tagg_jax as tg
from benchmarks.harness import Job


def job(series):
    rng = np.random.default_rng(0)
    seasonal = np.r_[1, np.zeros(11), -1.0]
    ma = np.convolve([1, -0.4], np.r_[1, np.zeros(11), -0.6])
    y = signal.lfilter(ma, np.convolve([1, -1], seasonal), rng.normal(size=(series, 168)))[:, 24:]
    stop = np.r_[3:85:3, 85:145]
    data = tg.MixedFrequency(y[:, stop - 1], np.r_[0, stop[:-1]], stop, how="last")
    model = tg.ARIMA((0, 1, 1), (0, 1, 1, 12))

    def peer(i):
        grid = np.full(144, np.nan)
        grid[stop - 1] = y[i, stop - 1]
        airline = SARIMAX(grid, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12))
        return airline.fit(disp=False, cov_type="none").params

    def peer_params(found):
        return model.params(ma=found[:1], sma=found[1:2], sigma=found[2] ** 0.5)

    title = "airline model, 28 quarterly then 60 monthly values"
    return Job(title, model, data, "statsmodels SARIMAX", peer, peer_params, 15)
