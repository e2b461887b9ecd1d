"""Series for the engine's tests. They have one shape, so that the tests share compilations."""

import numpy as np
from dense_reference import consecutive_matrix
from scipy.signal import lfilter

import tagg_jax as tg

N = 120
ARMA = tg.ARIMA((1, 0, 1))


def sample(seed, ar=0.7, ma=0.3, k=None, n=N):
    rng = np.random.default_rng(seed)
    k = rng.integers(1, 4, n) if k is None else np.full(n, k)
    fine = 2 + lfilter([1, ma], [1, -ar], rng.normal(size=k.sum() + 100))[100:]
    return tg.Aggregated(consecutive_matrix(k, "last") @ fine, k)


def with_values(data, x):
    return tg.Aggregated(x, data.k)
