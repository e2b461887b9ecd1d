"""The mean form, regressors and drivers, against every path of the chain."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from regimes_reference import long_run, marginals, mix_gaussians
from scipy import special

import tagg_jax as tg

RNG, KEY = np.random.default_rng(5), jax.random.key(0)
Y, EXOG, AHEAD = RNG.normal(size=6), RNG.normal(1, 1, (8, 2)), 2
DATA = tg.Aggregated(Y, exog=EXOG)
VALUES = {
    "ar": [[0.6, 0.2], [-0.3, 0.4]],
    "beta": [[0.5], [-1.0]],
    "sigma": [0.7, 1.5],
    "transition": [[0.8, 0.2], [0.3, 0.7]],
    "gamma": [[0, 0.9], [-0.6, 0]],
}


def switching(form):
    model = tg.MarkovSwitchingAR(2, 2, form=form, drivers=[0])
    return model, model.params(**VALUES, **{form: [-1.0, 1.0]})


def every_path(form, params, y):
    """The paths, their log weights, and the moments of the values after the first two."""
    level, ar, beta, sigma, chain, gamma = map(np.asarray, jax.tree.leaves(params))
    moves = special.softmax(np.log(chain) + gamma[..., 0] * EXOG[:, 0, None, None], -1)
    n = len(EXOG)
    every = np.array(list(itertools.product(range(2), repeat=n)))

    def component(path):
        log = np.log(long_run(moves[0])[path[0]] * moves[range(1, n), path[:-1], path[1:]].prod())
        equations, own = np.eye(n), level[path] + beta[path, 0] * EXOG[:, 1]
        for t in range(2, n):
            equations[t, t - 2 : t] = -ar[path[t], ::-1]
        solve, given = np.linalg.inv(equations)[2:], equations @ own if form == "mean" else own
        factor = solve[:, 2:] * sigma[path[2:]]
        return log, solve @ np.r_[y[:2], given[2:]], factor @ factor.T

    return every, *mix_gaussians(y[2:], map(component, every))


@pytest.mark.parametrize("form", ["intercept", "mean"])
def test_likelihood_regimes_and_forecasts_match_every_path(form):
    model, params = switching(form)
    every, logs, mean, cov = every_path(form, params, Y)
    assert_allclose(model.loglik(params, DATA), special.logsumexp(logs))
    found = model.probabilities(params, DATA)
    assert_allclose(found.smoothed, marginals(every, logs, 2)[:6])
    # Whole paths have their exact probabilities, which the marginal ones alone would not give.
    numbers = np.asarray(found.sample(KEY, 40_000)) @ 2 ** np.arange(6)
    exact = np.bincount(every[:, :6] @ 2 ** np.arange(6), special.softmax(logs))
    assert_allclose(np.bincount(numbers, minlength=64) / 40_000, exact, atol=0.008)
    ahead = model.forecast(params, tg.Aggregated(Y, exog=EXOG[:6]), AHEAD, exog=EXOG[6:])
    assert_allclose(ahead.mean, mean[-AHEAD:])
    assert_allclose(ahead.cov, cov[-AHEAD:, -AHEAD:])
    if form == "mean":
        draws = np.asarray(ahead.sample(KEY, 40_000))
        assert_allclose(np.c_[draws.mean(0), np.cov(draws.T)], np.c_[ahead.mean, ahead.cov], 0, 0.1)


def test_the_mean_form_simulates_its_own_law_from_any_shocks():
    model, params = switching("mean")
    exog = RNG.normal(size=(4000, 2))
    like = tg.Aggregated(np.zeros(4000), exog=exog)
    data, s = model.sample(KEY, params, like, shocks=lambda _, shape: np.resize([1, -1], shape))
    level, ar, beta, sigma, s = map(np.asarray, (*jax.tree.leaves(params)[:4], s))
    u = np.asarray(data.x) - level[s] - beta[s, 0] * exog[:, 1]
    errors = (u[2:] - ar[s[2:], 0] * u[1:-1] - ar[s[2:], 1] * u[:-2]) / sigma[s[2:]]
    assert_allclose(errors, np.resize([1, -1], 3998))
    surprise = s[1:] - np.asarray(model.transitions(params, like))[range(1, 4000), s[:-1], 1]
    assert_allclose([surprise.mean(), (surprise * exog[1:, 0]).mean()], 0, atol=0.02)


def test_old_parameters_keep_their_leaves_and_new_ones_their_names():
    old = tg.MarkovSwitchingAR(2).params(sigma=1, transition=VALUES["transition"])
    assert type(old)(*jax.tree.leaves(old)).sigma is old.sigma
    named = tg.Aggregated(Y, exog=pd.DataFrame(EXOG, columns=["lead", "oil"]))
    labels = switching("mean")[0].entry_labels(["beta[1,0]", "gamma[0,1,0]", "ar[0,0]"], named)
    assert labels == ["beta[1,oil]", "gamma[0,1,lead]", "ar[0,0]"]


MODEL, PARAMS = switching("mean")


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tg.MarkovSwitchingAR(2, 12, form="mean"), "histories"),
        (lambda: MODEL.params(**VALUES, intercept=0), "intercept needs form='intercept'"),
        (lambda: MODEL.params(**VALUES | {"gamma": np.ones((2, 2))}), "0 for staying"),
        (lambda: MODEL.loglik(PARAMS, Y), "drivers picks column 0"),
        (lambda: MODEL.loglik(PARAMS, tg.Aggregated(Y, exog=EXOG[:, 0])), "0 regressors"),
        (lambda: MODEL.forecast(PARAMS, DATA, 3), "exog needs 9 rows"),
        (lambda: MODEL.expected_durations(PARAMS), "give their values as drivers="),
        (lambda: tg.MarkovSwitchingAR(2, switching_exog=[True]).prepare(DATA), "each of 2"),
        (lambda: tg.filters.hamilton_filter(EXOG, np.full((7, 2, 2), 0.5)), r"\(7, 2, 2\)"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
