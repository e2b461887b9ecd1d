"""Two-regime AR(1) on 300 values, everything switching, from one start on each side."""

import numpy as np
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import tagg_jax as tg
from benchmarks.harness import Job


def job(series):
    rng = np.random.default_rng(0)
    intercept, ar, sigma, stay = np.array([[0.0, 1.0], [0.7, 0.3], [0.5, 1.5], [0.95, 0.9]])
    y, regime = np.zeros((series, 400)), np.zeros(series, int)
    for t in range(1, 400):
        regime = np.where(rng.random(series) < stay[regime], regime, 1 - regime)
        shock = sigma[regime] * rng.normal(size=series)
        y[:, t] = intercept[regime] + ar[regime] * y[:, t - 1] + shock
    y, model = y[:, 100:], tg.MarkovSwitchingAR(2, 1)

    def peer(i):
        regression = MarkovRegression(y[i, 1:], 2, exog=y[i, :-1], switching_variance=True)
        return regression.fit(disp=False, cov_type="none", return_params=True)

    def peer_params(found):
        to_first, intercept, ar, variance = np.reshape(found, (4, 2))
        transition = np.column_stack([to_first, 1 - to_first])
        return model.params(intercept=intercept, ar=ar, sigma=variance**0.5, transition=transition)

    title, peer_name = "Two-regime switching AR(1), 300 values", "statsmodels MarkovRegression"
    return Job(title, model, tg.Aggregated(y), peer_name, peer, peer_params, 200, {"starts": 1})
