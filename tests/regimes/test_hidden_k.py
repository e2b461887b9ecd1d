import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from regimes_reference import fine_cov, hidden_windows, marginals, readings
from scipy import stats
from scipy.special import logsumexp

import tagg_jax as tg
from tagg_jax.filters._histories import histories

CHAIN = [[0.7, 0.3], [0.4, 0.6]]
X = 1 + np.random.default_rng(5).normal(size=8)


def build(ar, ma=(), noise=0.0, **options):
    model = tg.HiddenK(len(ar), len(ma), noise=noise > 0, **options)
    return model, model.params(ar=ar, ma=ma, mean=0.7, sigma=0.9, noise=noise, transition=CHAIN)


@pytest.mark.parametrize(
    "how, k, ar, filters",
    [
        ("last", (1, 3), [0.8], 2),
        ("last", (1, 2), [1.2, -0.6], 9),
        ("first", (2, 1), [0.5, 0.3], 16),
        ("sum", (1, 3), [-0.7], 9),
    ],
)
def test_the_default_is_exact_with_few_filters_where_the_state_is_revealed(how, k, ar, filters):
    model, params = build(ar, k=k, how=how)
    assert len(histories(model.plan(model.prepare(X)))) == filters
    assert_allclose(model.loglik(params, X), logsumexp(hidden_windows(model, params, X)[1]))


@pytest.mark.parametrize("how", ["sum", "mean", "first", "last"])
def test_empty_windows_noise_and_gaps_match_every_path(how):
    model, params = build([0.6, 0.2], [0.3], 0.4, k=(0, 2), how=how, depth=4)
    x = np.r_[X[0], np.nan, X[2:4]]
    assert_allclose(model.loglik(params, x), logsumexp(hidden_windows(model, params, x)[1]))


def test_probabilities_and_projections_match_every_path():
    model, params = build([0.6], [0.3], 0.4, k=(1, 3), how="sum", depth=4)
    x = np.r_[X[0], np.nan, X[2:4]]
    every, logs, mean, cov = hidden_windows(model, params, x, fine=3)
    assert_allclose(model.probabilities(params, x).smoothed, marginals(every, logs, 2))
    assert_allclose(model.expected_k(params, x), marginals(every, logs, 2) @ [1, 3])
    assert_allclose(model.mean_frequency(params), 1 + 2 * 3 / 7)
    smooth, fine = model.smooth(params, x), model.forecast(params, x, 3)
    assert_allclose(np.r_[smooth.mean, fine.mean], mean)
    assert_allclose(np.r_[smooth.se, fine.se] ** 2, np.diag(cov))
    assert_allclose(smooth.cov, cov[:4, :4])
    *_, mean, cov = hidden_windows(model, params, x, ahead=3)
    ahead = model.forecast(params, x, 3, clock="observed")
    assert_allclose(ahead.mean, mean[4:])
    assert_allclose(ahead.cov, cov[4:, 4:] + 0.16 * np.eye(3))
    *_, mean, cov = hidden_windows(model, params, x[:3], ahead=1)
    assert_allclose(model.residuals(params, x)[3], (x[3] - mean[3]) / np.sqrt(cov[3, 3] + 0.16))


def test_collapsing_costs_little_and_has_the_right_gradient():
    model, params = build([0.7], [0.3], how="mean")
    loglik = jax.jit(jax.value_and_grad(model.loglik))
    value, gradient = loglik(params, np.r_[np.nan, X, np.nan])
    assert_allclose(value, logsumexp(hidden_windows(model, params, X)[1]), atol=1e-4)
    nudged = build([0.7 + 1e-6], [0.3], how="mean")[1]
    slope = (loglik(nudged, np.r_[np.nan, np.nan, X])[0] - value) / 1e-6
    assert_allclose(gradient.ar[0], slope, rtol=1e-4)


def test_one_length_is_a_gaussian_arma():
    model = tg.HiddenK(1, 1, k=3, how="sum")
    rows = readings([3] * 8, "sum", 25)
    expected = stats.multivariate_normal(
        np.full(8, 1.5), rows @ fine_cov(25, [0.7], [0.3], 2) @ rows.T
    )
    assert_allclose(
        model.loglik(model.params(ar=0.7, ma=0.3, sigma=2, mean=0.5), X), expected.logpdf(X)
    )


def test_an_ar1_is_the_free_model_under_restrictions():
    model, params = build([0.8], k=(1, 3), presample=1)
    free, ar = tg.MarkovSwitchingAR(2, 1), 0.8 ** np.array([1, 3])
    sigma = 0.9 * np.sqrt((1 - ar**2) / (1 - 0.8**2))
    implied = free.params(intercept=0.7 * (1 - ar), ar=ar, sigma=sigma, transition=CHAIN)
    assert_allclose(model.loglik_terms(params, X), free.loglik_terms(implied, X))


def test_a_fit_recovers_the_fine_process_in_any_units():
    model = tg.HiddenK(1, k=(1, 4), presample=1)
    truth = model.params(ar=0.85, sigma=1.0, mean=2.0, transition=[[0.95, 0.05], [0.1, 0.9]])
    data, regimes = model.sample(jax.random.key(1), truth, np.zeros(256))
    fit = tg.fit(model, data)
    for found, se, true in zip(*map(jax.tree.leaves, (fit.params, fit.se, truth)), strict=True):
        assert (np.abs(found - true) <= 3.5 * se).all()
    assert np.mean(fit.probabilities().smoothed.argmax(1) == regimes) > 0.7
    assert "Mean aggregation frequency" in fit.summary()
    moved = tg.fit(model, 1e-9 * data.x + 1e-3)
    assert_allclose(moved.params.ar, fit.params.ar, atol=1e-5)
    assert_allclose(moved.se.sigma, 1e-9 * fit.se.sigma, rtol=1e-3)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tg.HiddenK(1, k=(0, 1)), r"noise=True.*k\[0\] is 0"),
        (lambda: tg.HiddenK(1, k=(1, 1)), "distinct"),
        (lambda: tg.HiddenK(1, k=(1, 2.5)), r"k\[1\] is 2.5"),
        (lambda: tg.HiddenK(1, depth=0), "depth must be at least 1"),
        (lambda: build([1.0]), "is not stationary"),
        (lambda: tg.HiddenK(0).params(sigma=1, noise=1, transition=CHAIN), "unless noise=True"),
        (lambda: tg.fit(tg.HiddenK(1, 1, depth=40), np.arange(50.0)), "smaller depth"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(
    "how, k, noise", [("last", (1, 3), 0), ("sum", (1, 3), 0), ("first", (0, 2), 0.4)]
)
def test_a_differenced_process_matches_every_path(how, k, noise):
    model, params = build([0.6], noise=noise, d=1, k=k, how=how, depth=4)
    x = np.r_[X[0], np.nan, X[2:4]]
    _, logs, mean, cov = hidden_windows(model, params, x, fine=2)
    given = logsumexp(hidden_windows(model, params, x[:1])[1])
    assert_allclose(model.loglik(params, x), logsumexp(logs) - given, atol=1e-5)
    if how == "sum":
        fine = model.forecast(params, x, 2)
        assert_allclose(np.r_[fine.mean, fine.se**2], np.r_[mean[4:], np.diag(cov)[4:]], rtol=1e-5)


def test_a_differenced_simulation_adds_up_its_drift_and_shocks():
    model, params = build([], d=1, k=(1, 3), how="mean")
    data, regimes = model.sample(jax.random.key(0), params, X, shocks=lambda _, s: np.ones(s))
    k = np.take(model.k, regimes)
    assert_allclose(data.x, X[0] + (0.7 + 0.9) * (k.cumsum() - (k - 1) / 2))
