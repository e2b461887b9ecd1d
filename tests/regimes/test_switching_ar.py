import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from regimes_reference import switching_series, switching_values
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

import tagg_jax as tg

MODEL = tg.MarkovSwitchingAR(2, 1)
CHAIN = [[0.9, 0.1], [0.2, 0.8]]
TRUTH = MODEL.params(intercept=[0, 1], ar=[0.6, 0.2], sigma=[0.5, 1.5], transition=CHAIN)
Y = switching_series(np.random.default_rng(3), 200, [0, 1], [0.6, 0.2], [0.5, 1.5], [0.9, 0.8])
DATED = pd.Series(Y, pd.period_range("2000-01", periods=len(Y), freq="M"))


def in_peer(params):
    stacked = [params.transition[:, 0], params.intercept, params.ar[:, 0], params.sigma**2]
    return np.concatenate(stacked)


@pytest.fixture(scope="module")
def peer():
    return MarkovRegression(Y[1:], 2, exog=Y[:-1], switching_variance=True)


@pytest.fixture(scope="module")
def fit():
    return tg.fit(MODEL, DATED)


def test_filter_matches_statsmodels(peer):
    expected, found = peer.smooth(in_peer(TRUTH), cov_type="none"), MODEL.probabilities(TRUTH, Y)
    assert_allclose(MODEL.loglik(TRUTH, Y), expected.llf)
    for name in ("predicted", "filtered", "smoothed"):
        theirs = getattr(expected, f"{name}_marginal_probabilities")
        assert_allclose(getattr(found, name)[1:], theirs, atol=1e-10)
    assert_allclose(MODEL.expected_durations(TRUTH), expected.expected_durations)


def test_fit_and_standard_errors_match_statsmodels(fit, peer):
    expected = peer.fit(in_peer(TRUTH), disp=0)
    assert_allclose(fit.loglik, expected.llf, atol=1e-6)
    assert_allclose(in_peer(fit.params), expected.params, atol=1e-3)
    se = (
        fit.se.transition[:, 0],
        fit.se.intercept,
        fit.se.ar[:, 0],
        2 * fit.params.sigma * fit.se.sigma,
    )
    assert_allclose(np.concatenate(se), expected.bse, rtol=2e-3)
    assert (fit.nobs, fit.df) == (199, 8)


@pytest.mark.parametrize("scale, shift", [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_units_do_not_matter(fit, scale, shift):
    moved = tg.fit(MODEL, Y * scale + shift)
    for ours, theirs in ((moved.params, fit.params), (moved.se, fit.se)):
        assert_allclose(ours.ar, theirs.ar, atol=1e-4)
        assert_allclose(ours.sigma / scale, theirs.sigma, rtol=1e-4)
        assert_allclose(ours.transition, theirs.transition, atol=1e-4)


def test_nan_padding_changes_nothing(fit):
    padded = tg.fit(MODEL, [None] * 3 + Y.tolist() + [np.nan] * 4)
    assert_allclose(padded.loglik, fit.loglik)
    assert_allclose(padded.cov, fit.cov, atol=1e-6)


@pytest.mark.parametrize("spoil", ["outlier", "run"])
@pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")
def test_a_collapsed_variance_is_never_the_answer(spoil):
    y = Y.copy()
    y[slice(90, 91) if spoil == "outlier" else slice(60, 110)] = 500 if spoil == "outlier" else 0.3
    spoilt = tg.fit(MODEL, y)
    assert np.isfinite(MODEL.loglik(TRUTH, y))
    assert spoilt.converged
    assert spoilt.params.sigma.min() > 0.1


def test_a_probability_at_zero_leaves_other_errors_usable(rng):
    y = switching_series(rng, 200, [0, 6], [0.5, 0.1], [0.5, 1.0], [0.8, 0.0])
    with pytest.warns(tg.FitWarning, match="boundary"):
        found = tg.fit(MODEL, y)
    assert found.params.transition[1, 1] < 1e-8
    assert np.isnan(found.se.transition[1]).all()
    rest = np.r_[found.se.intercept, found.se.ar[:, 0], found.se.sigma, found.se.transition[0]]
    assert ((rest > 0.005) & (rest < 0.5)).all()


@pytest.mark.parametrize(
    "y, cause",
    [
        (np.ones(200), "constant"),
        (np.arange(200.0), "constant"),
        (np.full(200, np.nan), "no observed value"),
        (np.r_[Y[:6], np.full(194, np.nan)], "too short"),
        (np.r_[Y[1:], np.inf], "infinite"),
    ],
)
def test_unfit_series_get_a_status(y, cause):
    with pytest.warns(tg.FitWarning, match=cause):
        assert not tg.fit(MODEL, y).converged


def test_a_batch_with_shared_and_fixed_parameters():
    model, fixed = tg.MarkovSwitchingAR(2, 1, switching_ar=False), [[0.9, np.nan], [np.nan] * 2]
    batch = np.stack([Y, np.ones_like(Y)])
    with pytest.warns(tg.FitWarning):
        fits = tg.fit_many(model, batch, fixed={"transition": fixed}, starts=1, cov=None)
    assert fits.converged.tolist() == [True, False]
    params = fits[0].params
    assert params.ar[0] == params.ar[1]
    assert_allclose(params.transition[0], [0.9, 0.1])
    peer = MarkovRegression(Y[1:], 2, exog=Y[:-1], switching_exog=False, switching_variance=True)
    vector = np.delete(in_peer(params), 4)
    assert_allclose(peer.loglike(vector), fits.loglik[0])
    assert_allclose(peer.score(vector)[1:], 0, atol=2e-3)


@pytest.mark.parametrize("gaps", [[], [5, 6]])
def test_forecast_matches_every_path(gaps):
    model = tg.MarkovSwitchingAR(2, 2)
    ar = [[0.6, 0.2], [-0.3, 0.4]]
    params = model.params(intercept=[0, 1], ar=ar, sigma=[0.5, 1.5], transition=CHAIN)
    y = Y[:7].copy()
    y[gaps] = np.nan
    mean, cov = switching_values(params, y, 3)
    found = model.forecast(params, y, 3)
    assert_allclose(found.mean, mean[-3:])
    assert_allclose(found.cov, cov[-3:, -3:])
    assert_allclose(found.se**2, np.diag(cov)[-3:])


def test_smoothing_matches_every_path():
    y = Y[:8].copy()
    y[[0, 3, 4, 7]] = np.nan
    mean, cov = switching_values(TRUTH, y[1:])
    found = MODEL.smooth(TRUTH, y)
    assert_allclose(found.mean, np.r_[np.nan, y[1], mean])
    assert_allclose(found.se**2, np.r_[np.inf, 0, np.diag(cov)], atol=1e-12)


def test_simulation_has_standard_residuals_and_the_chains_shares():
    like = np.r_[np.nan, np.zeros(19_999)]
    data, regimes = MODEL.sample(jax.random.key(0), TRUTH, like)
    residuals = np.asarray(MODEL.residuals(TRUTH, data))
    assert np.isnan(residuals).nonzero()[0].tolist() == [0, 1]
    assert_allclose([np.nanmean(residuals), np.nanstd(residuals)], [0, 1], atol=0.025)
    assert_allclose(np.mean(regimes), 1 / 3, atol=0.025)
    with pytest.raises(OverflowError, match="exploded at position"):
        MODEL.simulate(jax.random.key(0), MODEL.params(ar=[2], sigma=1, transition=CHAIN), like)


def test_results_carry_dates_and_plot(fit):
    assert fit.probabilities().to_frame().index.equals(DATED.index)
    assert "expected duration" in fit.summary()
    top, bottom = fit.plot()
    assert len(top.lines[0].get_ydata()) == 200
    assert [text.get_text() for text in bottom.get_legend().texts] == ["regime 0", "regime 1"]


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: tg.MarkovSwitchingAR(0), "regimes must be at least 1"),
        (
            lambda: tg.MarkovSwitchingAR(2, 0, switching_variance=False, switching_intercept=False),
            "nothing",
        ),
        (lambda: MODEL.params(sigma=[1, 0], transition=CHAIN), r"sigma\[1\] is 0"),
        (lambda: MODEL.params(sigma=1, transition=np.transpose(CHAIN)), r"transition\[0\] adds"),
        (lambda: MODEL.params(sigma=1, transition=np.eye(2)), "stationary distribution"),
        (lambda: MODEL.params(sigma=1), "transition is required"),
        (lambda: MODEL.loglik(TRUTH, tg.Aggregated(Y, 3)), r"k\[0\] is 3"),
        (lambda: MODEL.loglik(TRUTH, DATED.where(DATED.index != "2000-03", np.inf)), "2000-03"),
        (lambda: tg.MarkovSwitchingAR(3).loglik(TRUTH, Y), r"intercept must have shape \(3,\)"),
        (lambda: MODEL.forecast(TRUTH, Y, 0), "h must be at least 1"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
