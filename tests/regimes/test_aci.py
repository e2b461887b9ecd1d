import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import tagg_jax as tg

RNG = np.random.default_rng(8)
X = RNG.normal(size=90)
K = RNG.poisson(np.exp(0.7 + 0.4 * np.roll(X, 1)))
DATA = tg.Aggregated(X, K, how="sum")
KEY = jax.random.key(0)


@pytest.mark.parametrize("link, through", [("level", np.positive), ("log1p", np.log1p)])
def test_likelihood_matches_a_plain_loop(link, through):
    model = tg.ACI(2, 2, link=link)
    params = model.params(omega=0.2, alpha=[0.3, 0.1], beta=[0.05, -0.02], delta=0.3)
    logs, counts, x = [np.log(K.mean())] * 2, [through(K).mean(), through(K[0])], X.copy()
    x[5] = x[4]
    for t in range(1, 91):
        lagged = np.dot([0.1, 0.3, -0.02, 0.05], logs[-2:] + counts[-2:])
        logs.append(0.2 + lagged + 0.3 * x[t - 1])
        counts.append(through(K[t % 90]))
    x[5] = np.nan
    data = tg.Aggregated(np.r_[np.nan, x, np.nan], np.r_[1, K, 0])
    rates = np.exp(logs[2:])
    assert_allclose(model.loglik(params, data), stats.poisson.logpmf(K[1:], rates[:-1]).sum())
    assert_allclose(model.residuals(params, data)[2:-1], (K[1:] - rates[:-1]) / rates[:-1] ** 0.5)
    assert_allclose(model.next_intensity(params, data), rates[-1])


@pytest.mark.parametrize("scale, shift", [(1, 0), (1e-9, 0), (1e3, 1e9)])
def test_poisson_regression_matches_statsmodels(scale, shift):
    expected = sm.GLM(K[1:], sm.add_constant(X[:-1]), sm.families.Poisson()).fit()
    fit = tg.fit(tg.ACI(0, 0), tg.Aggregated(X * scale + shift, K))
    assert_allclose(fit.loglik, expected.llf)
    found = [fit.params.omega + shift * fit.params.delta, fit.params.delta * scale]
    assert_allclose(found, expected.params, atol=1e-5)
    assert_allclose(fit.se.delta * scale, expected.bse[1], rtol=1e-4)


def test_constant_lengths_get_a_status():
    with pytest.warns(tg.FitWarning, match="k is constant"):
        tg.fit(tg.ACI(0, 0), tg.Aggregated(X, np.full(90, 2)))


def test_an_explosion_is_reported():
    level, safe = tg.ACI(feedback=False), tg.ACI(link="log1p", feedback=False)
    params = level.params(omega=0.1, alpha=0.5, beta=0.3)
    with pytest.raises(OverflowError, match=r"exploded at window \d+.*log1p"):
        level.simulate(KEY, params, K)
    traced = jax.jit(lambda key: level.simulate(key, params, K))(KEY)
    assert traced.k[-1] == -1
    assert np.isnan(traced.x[-1])
    with pytest.warns(tg.FitWarning, match="exploded"):
        tg.fit(tg.ACI(0, 0), traced)
    assert 0 <= safe.simulate(KEY, params, K).k.min() < safe.simulate(KEY, params, K).k.max() < 30


def test_forecast_matches_a_sum_over_the_next_length():
    model = tg.ACI(link="log1p")
    params = model.params(omega=0.1, alpha=0.4, beta=0.4, delta=0.2)
    first, k = float(model.next_intensity(params, DATA)), np.arange(60)
    second = np.exp(0.1 + 0.4 * np.log(first) + 0.4 * np.log1p(k) + 0.2 * X[-1])
    chances = stats.poisson.pmf(k, first)
    mean = chances @ second
    found = model.forecast(params, DATA, 2)
    assert_allclose([found.mean[0], found.se[0] ** 2], first)
    assert_allclose(found.mean[1], mean, rtol=0.01)
    assert_allclose(found.se[1] ** 2, mean + chances @ (second - mean) ** 2, rtol=0.02)
    assert model.plot(params, DATA).get_ylabel() == "fine periods"


JOINT = tg.Joint(tg.ARIMA((1, 0, 0)), tg.ACI(link="log1p"))
TRUTH = JOINT.params(ar=0.7, sigma=1.0, mean=0.5, omega=0.2, alpha=0.4, beta=0.3, delta=-0.06)


def test_joint_is_the_sum_of_its_parts():
    parts = JOINT.arima.loglik(TRUTH.arima, DATA) + JOINT.aci.loglik(TRUTH.aci, DATA)
    assert_allclose(JOINT.loglik(TRUTH, DATA), parts)
    again = JOINT.params(TRUTH.arima, {"omega": 0.2, "alpha": 0.4, "beta": 0.3, "delta": -0.06})
    assert JOINT.loglik(again, DATA) == JOINT.loglik(TRUTH, DATA)


def test_a_joint_model_has_the_states_of_its_process():
    states, fine = JOINT.states(TRUTH, DATA), JOINT.smooth(TRUTH, DATA)
    # An AR(1)'s state is its forecast of the next period.
    assert_allclose(states.mean[:, 0], 0.7 * (fine.mean - 0.5), atol=1e-8)
    assert_allclose(states.se[:, 0], 0.7 * fine.se, atol=1e-6)


def test_a_joint_fit_recovers_a_simulation_with_feedback():
    data = JOINT.simulate(KEY, TRUTH, tg.Aggregated(np.zeros(1500), 2, how="sum"))
    assert (data.x[data.k == 0] == 0).all()
    fit = tg.fit(JOINT, data)
    for found, se, true in zip(*map(jax.tree.leaves, (fit.params, fit.se, TRUTH)), strict=True):
        assert (np.abs(found - true) <= 3.5 * se).all()
    assert fit.params.aci.delta < -5 * fit.se.aci.delta
    assert_allclose(fit.loglik, JOINT.loglik(fit.params, data))


def test_the_mixture_forecast_of_an_ar1():
    data = tg.Aggregated(X, np.maximum(K, 1), how="last")
    found, k = JOINT.forecast_next(TRUTH, data), np.arange(60)
    chances = stats.poisson.pmf(k, JOINT.aci.next_intensity(TRUTH.aci, data))
    means, variances = 0.5 + 0.7**k * (X[-1] - 0.5), (1 - 0.49**k) / 0.51
    assert_allclose(found.mean, chances @ means)
    assert_allclose(found.se**2, chances @ (variances + means**2) - found.mean**2)
    assert_allclose(
        found.pdf(0.3), chances[1:] @ stats.norm.pdf(0.3, means[1:], variances[1:] ** 0.5)
    )
    assert_allclose(found.cdf(np.array(found.interval(0.99))), [0.005, 0.995])
    assert_allclose(found.to_frame()["probability"][:5], chances[:5])
    moved = JOINT.forecast_next(TRUTH, data, empty=False)
    assert_allclose(moved.mean, chances[1:] @ means[1:] / chances[1:].sum())


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda: tg.ACI(link="log"), ValueError, "'level', 'log1p'"),
        (lambda: tg.ACI().params(alpha=[0.1, 0.2]), ValueError, "alpha must have shape"),
        (lambda: tg.fit(tg.ACI(feedback=False), [1, 2.5, 3]), ValueError, r"k\[1\] is 2.5"),
        (lambda: tg.Joint(tg.ACI(), tg.ACI()), TypeError, "an ARIMA and then an ACI"),
    ],
)
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_covariates_are_read_before_each_window_starts():
    exog = np.c_[np.zeros(K.sum()), 50 + np.sin(np.arange(K.sum()))]
    model, data = tg.ACI(0, 0, covariates=[1]), tg.Aggregated(X, K, exog=exog)
    design = np.c_[np.ones(89), X[:-1], exog[np.maximum(K.cumsum()[:-1] - 1, 0), 1]]
    expected, fit = sm.GLM(K[1:], design, sm.families.Poisson()).fit(), tg.fit(model, data)
    assert_allclose(np.hstack(jax.tree.leaves(fit.params)), expected.params, atol=1e-4)
    assert_allclose(fit.se.gamma, expected.bse[2], rtol=1e-4)
    with pytest.raises(AttributeError, match="has no linear state"):
        fit.states()
    # Windows that a covariate makes about 50 long soon use up its rows.
    k = np.asarray(model.simulate(KEY, model.params(gamma=np.log(50) / 50), data).k)
    used = np.flatnonzero(k)[-1]
    assert k[:used].sum() <= len(exog) < k.sum() and k[1 : used + 1].min() > 25
    with pytest.raises(ValueError, match="no normal shocks"):
        model.simulate(KEY, fit.params, data, shocks=jax.random.normal)
