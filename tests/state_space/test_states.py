"""States and draws, against dense algebra."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from dense_reference import close, observation_matrix
from example_runner import run_example
from state_space_reference import DenseProcess

import tagg_jax as tg

KEY, DRAWS = jax.random.key(0), 20_000
K = np.array([2, 3, 1, 3, 2, 3, 3, 1])
STOP, PERIODS = K.cumsum(), int(K.sum())
SUMS = observation_matrix(STOP - K, STOP, "sum", PERIODS + 2)
X = np.array([np.nan, 3.0, 2.5, 9.0, 4.0, np.nan, 14.0, 6.0])
DATA = tg.Aggregated(X, K, how="sum")


def trend_and_ar(p, loading=(1, 0, 1)):
    transition = jnp.array([[1, 1, 0], [0, 1, 0], [0, 0, p["ar"]]])
    shock = jnp.diag(jnp.array([0.5, 0.2, 1.0]))
    return tg.LinearGaussian(transition, shock, loading, noise=0.4, diffuse=[True, True, False])


PARAMS = {"ar": 0.6}
MODEL = tg.StateSpace(trend_and_ar, PARAMS)
STATES = DenseProcess(trend_and_ar(PARAMS, np.eye(3)), PERIODS + 2)
READ = np.kron(SUMS, [1, 0, 1])


def has_law(draws, mean, cov):
    """To about five standard errors of so many draws."""
    flat, se = np.reshape(draws, (DRAWS, -1)), np.sqrt(np.diag(cov)) + 1e-6
    close((flat.mean(0) - np.ravel(mean)) / se, 0 * se, 0.04)
    close((np.cov(flat.T) - cov) / np.outer(se, se), 0 * cov, 0.05)


def test_states_and_their_draws():
    (mean, cov), found = STATES.project(X, READ), MODEL.states(PARAMS, DATA, after=2)
    close(found.mean, mean.reshape(-1, 3))
    close(found.cov, cov)
    close(found.aggregate(2).se.ravel() ** 2, np.diag(_pairs(3) @ cov @ _pairs(3).T))
    has_law(draws := found.sample(KEY, DRAWS), mean, cov)
    cycle = MODEL.states(PARAMS, DATA, weights=[0, 0, 2], after=2)
    close(cycle.sample(KEY, DRAWS), 2 * draws[..., 2])
    with pytest.raises(ValueError, match=r"weights must have shape \(3,\)"):
        MODEL.states(PARAMS, DATA, weights=[1, 0])


def _pairs(variables):
    return np.kron(np.eye(PERIODS // 2 + 1), np.kron([1, 1], np.eye(variables)))


def test_filtered_states_use_no_later_window():
    found = MODEL.states(PARAMS, DATA, filtered=True, after=2)
    # The AR term is known from the start, and the trend once two values are seen.
    assert np.isinf(found.se[:5, :2]).all() and np.isfinite(found.se[:, 2]).all()
    gains = np.zeros((len(STATES.cov), len(X)))
    for t in range(5, PERIODS + 2):
        known, rows = np.where(t >= STOP - 1, X, np.nan), slice(3 * t, 3 * t + 3)
        close(found.mean[t], STATES.project(known, READ)[0][rows])
        for i in np.flatnonzero(~np.isnan(known)):
            gains[rows, i] = STATES.project(known * 0 + np.eye(len(X))[i], READ)[0][rows]
    misses = np.eye(len(gains)) - gains @ READ
    cov = (misses @ STATES.cov @ misses.T + 0.16 * gains @ gains.T)[15:, 15:]
    late = found.between(5, PERIODS + 2)
    close(late.se.ravel(), np.sqrt(np.diag(cov)))
    close(late.cov, cov)
    has_law(late.sample(KEY, DRAWS), late.mean, cov)


ARIMA = tg.ARIMA((1, 1, 0))
TRUTH = ARIMA.params(ar=[0.5], sigma=2.0)


def test_draws_keep_totals_and_follow_every_view():
    smooth = ARIMA.smooth(TRUTH, DATA, after=2)
    has_law(draws := smooth.sample(KEY, DRAWS), smooth.mean, smooth.cov)
    seen = ~np.isnan(X)
    close(draws @ SUMS[seen].T, np.tile(X[seen], (DRAWS, 1)), 1e-10)
    close(smooth.apply(SUMS).sample(KEY, DRAWS), draws @ SUMS.T)
    close(smooth.aggregate(2).sample(KEY, DRAWS), draws @ _pairs(1).T)
    ahead = ARIMA.forecast(TRUTH, DATA, 2)
    has_law(ahead.sample(KEY, DRAWS), smooth.mean[-2:], smooth.cov[-2:, -2:])
    with pytest.raises(TypeError, match="key must be one JAX key"):
        smooth.sample(0, 5)


def test_levels_of_a_logged_series_add_up_in_every_draw():
    seen = ~np.isnan(X)
    data = tg.MixedFrequency(X[seen], (STOP - K)[seen], STOP[seen], how="sum", log=True)
    logs = ARIMA.smooth(ARIMA.params(ar=[0.5], sigma=0.3), data, after=2)
    draws = logs.levels(unbiased=True).sample(KEY, 50)
    close(draws, np.exp(logs.sample(KEY, 50)))
    close(draws @ SUMS[seen].T, np.tile(X[seen], (50, 1)), 1e-10)
    assert np.ptp(draws[:, 3]) > 0.1


def test_shocks_drive_the_fine_periods():
    """Constant shocks give the path that the system's own recursion does."""

    def ones(key, shape):
        return jnp.ones(shape) * (shape[0] > 2)  # The two entries of the first state stay zero.

    k = np.arange(30) % 9 + 1
    path = 2 * np.cumsum(2 - 0.5 ** np.arange(k.sum()))
    model, like = tg.ARIMA((1, 1, 0)), tg.Aggregated(np.zeros(30), k, how="mean")
    wanted = tg.aggregate(path, k, "mean").x
    close(model.simulate(KEY, TRUTH, like, shocks=ones).x, wanted)
    close(jax.jit(lambda like: model.simulate(KEY, TRUTH, like, shocks=ones).x)(like), wanted)


def test_a_ragged_batch_keeps_names_and_dates(rng):
    def quarters(first, n):
        index = pd.period_range(first, periods=n, freq="Q")
        series = pd.Series(rng.normal(size=n).cumsum(), index)
        return tg.Aggregated.from_pandas(series, "M", how="sum")

    data = {"north": quarters("2001Q1", 30), "south": quarters("2003Q2", 21)}
    fits = tg.fit_many(ARIMA, data, fixed={"ar": [0.5]}, cov=None)
    states, draws = fits.states(), fits.smooth().sample(KEY, 3)
    for name, own in data.items():
        close(states[name].mean, fits[name].states().mean)
        close(draws[name].reshape(3, -1, 3).sum(-1), np.tile(own.x, (3, 1)))
    assert "2003-04" in map(str, states.to_frame().loc["south"].index[:1].get_level_values(0))


def test_the_gibbs_sampler_finds_the_great_inflation(capsys):
    run_example("stochastic_volatility")
    printed = capsys.readouterr().out
    rows = {m: np.array(r.split(), float) for m, r in re.findall(r"(\d{4})-\d\d (.*)", printed)}
    # The columns are three quantiles each of the trend and of the two volatilities.
    assert rows["1980"][0] > 8 and rows["1995"][2] < 4 and rows["2008"][7] > 2 * rows["1995"][7]
    assert float(re.search(r"more than (\S+)\.\n", printed)[1]) < 1e-9
