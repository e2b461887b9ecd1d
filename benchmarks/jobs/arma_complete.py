"""ARMA(1,1) with a mean from 200 consecutive values."""

import numpy as np
import rustima
from statsmodels.tsa.statespace.sarimax import SARIMAX

import tagg_jax as tg
from benchmarks.harness import Job
from benchmarks.jobs.arma_gaps import arma11_params, arma_paths


def job(series):
    y = np.ascontiguousarray(arma_paths(np.random.default_rng(0), [0.7], [0.3], series, 200))
    model = tg.ARIMA((1, 0, 1))

    def peer(i):
        return rustima.sarimax_fit(y[i], (1, 0, 1), (0, 0, 0, 0), trend="c")["params"]

    def sarimax(i):
        return SARIMAX(y[i], order=(1, 0, 1), trend="c").fit(disp=False, cov_type="none")

    title, data = "ARMA(1,1), 200 complete values", tg.Aggregated(y)
    return Job(title, model, data, "rustima", peer, arma11_params, 5, statsmodels=sarimax)
