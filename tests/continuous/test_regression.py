"""Regressors, correlated measurement errors, states and responses, against dense algebra."""

import continuous_reference as reference
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import tagg_jax as tg
from tagg_jax.models.continuous._responses import responses

RNG, KEY = np.random.default_rng(4), jax.random.key(0)
MODEL = tg.ContinuousAR(1, dim=2, noise="full")
VALUES = {"A": [[-1.0, 0.4], [-0.2, -0.6]], "sigma": [[0.9, 0], [-0.3, 1.2]], "mean": [1.0, -0.5]}
PARAMS = MODEL.params(
    **VALUES, noise=[[0.5, 0], [0.4, 0.2]], c=[0.4], beta=[[2.0, -1.0], [0.3, 0.5]]
)
Y, EXOG = RNG.normal(size=(2, 10, 2))
Y[[3, 6], 0] = Y[[4, 6], 1] = EXOG[6] = np.nan
TIMES, Z = RNG.uniform(0.3, 1.5, 10).cumsum(), RNG.normal(size=10)
DATA = tg.Sampled(Y, TIMES, how=("sum", "last"), z=Z, exog=EXOG)


def dense(wanted):
    """The log density of `DATA`, and the mean and covariance of some readings given them."""
    readings, rows, columns = reference.observations(PARAMS, DATA)[0], *np.nonzero(~np.isnan(Y))
    (mean, cov), k = reference.joint(PARAMS, DATA, readings + wanted), len(rows)
    noise = (PARAMS.noise @ PARAMS.noise.T)[np.ix_(columns, columns)] * (rows[:, None] == rows)
    errors, inner = (Y - EXOG @ PARAMS.beta)[rows, columns] - mean[:k], cov[:k, :k] + noise
    gain = np.linalg.solve(inner, cov[:k, k:]).T
    loglik = stats.multivariate_normal(cov=inner).logpdf(errors)
    return loglik, mean[k:] + gain @ errors, cov[k:, k:] - gain @ cov[:k, k:]


def test_likelihood_states_and_draws():
    loglik, mean, cov = dense([(j, "last", t, t) for t in TIMES for j in range(2)])
    assert_allclose(MODEL.loglik(PARAMS, DATA), loglik)
    states = MODEL.states(PARAMS, DATA)
    assert_allclose(states.mean + PARAMS.mean, mean.reshape(10, 2))
    assert_allclose(states.se.ravel() ** 2, np.diag(cov))
    assert_allclose(np.cov(states.sample(KEY, 20_000).reshape(-1, 20).T), cov, atol=0.03)


def test_a_forecast_adds_the_regressors_that_it_is_given():
    end, ahead = TIMES[-1], np.array([[1.0, -2.0]])
    _, mean, cov = dense([(0, "sum", end, end + 2), (1, "last", end, end + 2)])
    found = MODEL.forecast(PARAMS, DATA, 1, step=2.0, exog=ahead)
    assert_allclose(found.mean, mean + ahead @ PARAMS.beta)
    assert_allclose(found.se[0] ** 2, np.diag(cov))


def test_with_known_dynamics_beta_is_generalised_least_squares():
    t, y, x = RNG.uniform(0.5, 2, 30).cumsum(), RNG.normal(size=30), RNG.normal(size=30)
    data = tg.Sampled(y, t, exog=pd.DataFrame({"oil": 1e6 + 1e-2 * x}))
    fit = tg.fit(tg.ContinuousAR(), data, fixed={"A": -0.5, "sigma": 1.0})
    design, precision = np.c_[np.ones(30), x], np.linalg.inv(np.exp(-abs(t[:, None] - t) / 2))
    cov = np.linalg.inv(design.T @ precision @ design)
    mean, beta = cov @ design.T @ precision @ y
    found = fit.to_frame().loc[["mean", "beta[oil]"]]
    assert_allclose(found["estimate"], [mean - 1e8 * beta, 100 * beta], rtol=1e-5)
    assert_allclose(found["se"].iloc[1], 100 * cov[1, 1] ** 0.5, rtol=1e-5)


def test_responses_run_on_the_clock_of_the_drivers():
    params = tg.ContinuousAR(2).params(A=[-0.8, -2.0], sigma=1.5, c=[0.4])
    z, drift = np.array([[1.0], [-2.0]]), np.array([[0, 1], [-2.0, -0.8]])
    speeds = np.exp(0.4 * z[:, 0]) / np.average(np.exp(0.4 * Z), weights=DATA.dt)

    def response(t):
        elapsed = np.interp(t, [0, 0.5, 1], np.r_[0, 0.5 * speeds.cumsum()])
        return 1.5 * linalg.expm(drift * elapsed)[0, 1]

    data, step = tg.Sampled(Z, TIMES, z=Z), np.array(0.5)
    found = [responses(params, data, 2, step, z, True, total)[:, 0, 0] for total in (False, True)]
    assert_allclose(found[0], [response(t) for t in (0, 0.5, 1)], atol=1e-12)
    assert_allclose(found[1][2], integrate.quad(response, 0, 1, points=[0.5])[0])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tg.Sampled(np.ones(10), exog=EXOG), "exog column 0 is nan in row 6"),
        (lambda: tg.Sampled(Y, exog=EXOG[1:]), r"exog must have shape \(10, regressors\)"),
        (lambda: MODEL.params(**VALUES, noise=np.ones((2, 2))), "lower triangular"),
        (lambda: MODEL.loglik(PARAMS, tg.Sampled(Y, z=Z)), "no regressors"),
        (lambda: MODEL.forecast(PARAMS, DATA, 2), "give exog= of shape"),
        (lambda: MODEL.smooth(PARAMS, DATA), "exog=0 for the process"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
