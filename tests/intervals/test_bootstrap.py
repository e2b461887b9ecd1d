"""The bootstrap against Student's and Snedecor's exact results, and its contract."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, signal, stats

import tagg_jax as tg
from tagg_jax.inference import _bootstrap
from tagg_jax.inference._bands import mixture_quantile

AR1, N = tg.ARIMA((1, 0, 0)), 32
Y = 5 + signal.lfilter([1], [1, -0.7], np.random.default_rng(3).normal(size=(17, N + 50)))[:, 50:]
MONTHS = pd.period_range("2020-05", periods=N, freq="M")


@pytest.fixture(scope="module")
def fits():
    return tg.fit_many(AR1, Y)


@pytest.fixture(scope="module")
def boot(fits):
    return fits.bootstrap(39, seed=4)


def test_white_noise_gives_students_intervals():
    y = Y[0, :8]
    boot = tg.fit(tg.ARIMA((0, 0, 0)), y).bootstrap(7999)
    s, t = y.std(ddof=1), stats.t(7).ppf(0.95)
    lower, upper = boot.interval(0.9)
    assert_allclose([y.mean() - lower.mean, upper.mean - y.mean()], t * s / 8**0.5, 0.06)
    assert_allclose(
        [upper.sigma, lower.sigma], s * (7 / stats.chi2(7).ppf([0.05, 0.95])) ** 0.5, 0.03
    )
    assert_allclose(boot.params.sigma, s * (7 / stats.chi2(7).median()) ** 0.5, 0.015)
    ahead = boot.forecast(2)
    assert_allclose(np.ptp(ahead.interval(0.9), axis=0) / 2, t * s * (9 / 8) ** 0.5, 0.015)
    assert_allclose(np.ptp(ahead.aggregate(2).interval(0.9)) / 2, t * s * 2.5**0.5, 0.015)
    assert_allclose(ahead.se, s * (9 / 8 * 7 / 5) ** 0.5, 0.02)


def test_a_persistent_coefficient_is_covered_and_corrected(rng):
    y = signal.lfilter([1], [1, -0.9], rng.normal(size=(300, N + 100)))[:, 100:]
    fits = tg.fit_many(AR1, y)
    boot = fits.bootstrap(39)
    lower, upper = boot.interval()
    assert 0.92 < np.mean((lower.ar < 0.9) & (upper.ar > 0.9)) < 0.98
    assert np.median(fits.params.ar) < 0.82 and abs(np.median(boot.params.ar) - 0.9) < 0.03


def test_an_estimate_on_a_bound_gets_an_interval_that_leaves_it(rng):
    y = signal.lfilter([1, -0.85], [1], rng.normal(size=(100, N)))
    fits = tg.fit_many(tg.ARIMA((0, 0, 1), mean=False), y)
    lower, upper = fits.bootstrap(39).interval()
    assert fits.boundary.sum() > 20 and (lower.ma >= -1).all()
    assert np.mean(upper.ma[fits.boundary] > -0.85) > 0.9


def test_limits_of_a_function_for_jax_and_for_numpy(boot):
    lower, upper = boot.interval()
    for function in (
        lambda p: {"variance": p.sigma**2},
        lambda p: {"variance": float(p.sigma) ** 2},
    ):
        found = boot.interval(of=function)
        assert_allclose([side["variance"] for side in found], [lower.sigma**2, upper.sigma**2])
    assert np.isnan(boot.interval(of=lambda p: jax.numpy.log(p.mean - 5))[0]).any()


def test_bands_are_the_mixture_of_the_draws(fits, boot):
    ar, mean, sigma = (
        np.reshape(getattr(boot.draws, n)[2], (-1, 1)) for n in ("ar", "mean", "sigma")
    )
    means = mean + ar ** np.arange(1, 3) * (Y[2, -1] - mean)
    sds = sigma * np.sqrt(1 + ar**2 * np.arange(2))
    bands = boot.forecast(2)
    assert_allclose(bands.mean[2], means.mean(0))
    assert_allclose(stats.norm.cdf(bands.interval(0.8)[1][2], means, sds).mean(0), 0.9, atol=1e-6)
    assert_allclose(bands[2].interval(0.5), np.array(bands.interval(0.5))[:, 2])
    assert_array_equal(bands.plain.mean, fits.forecast(2).mean)
    assert bands.to_frame().shape == (34, 4)


def test_quantiles_of_mixtures_with_missing_and_exact_parts(rng):
    means, sds = rng.standard_cauchy((30, 9)), np.exp(2 * rng.normal(size=(30, 9)))
    means[:, 0] = np.nan
    for x, m, s in zip(mixture_quantile(means, sds, 0.03), means[:, 1:], sds[:, 1:], strict=True):
        exact = optimize.brentq(
            lambda v, m=m, s=s: stats.norm.cdf(v, m, s).mean() - 0.03, -1e6, 1e6
        )
        assert_allclose(x, exact, 1e-5, 1e-6)
    assert_allclose(
        mixture_quantile(np.array([[1.0, 2, 3], [4, 4, 4]]), np.zeros((2, 3)), 0.5), [2, 4]
    )


@pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")
def test_a_series_does_not_depend_on_its_batch(fits, boot):
    assert_allclose(fits[0].bootstrap(39, seed=4).draws.ar, boot.draws.ar[0], atol=1e-4)
    listed = tg.fit_many(AR1, [Y[0], np.ones(N), Y[2], Y[3, :20]]).bootstrap(39, seed=4)
    assert_allclose(listed.params.sigma[[0, 2]], boot.params.sigma[[0, 2]], 1e-4)
    assert np.isnan(listed.params.sigma[1]) and listed.failed[1] == 0
    bands = listed.forecast(2)
    assert np.isnan(bands[1].mean).all() and np.isfinite(bands[3].interval()).all()


def test_large_runs_keep_no_draws_and_read_them_from_a_checkpoint(
    fits, boot, monkeypatch, tmp_path
):
    monkeypatch.setattr(_bootstrap, "KEPT", 0)
    monkeypatch.setattr(_bootstrap, "BLOCK", 1000)
    large = fits.bootstrap(39, seed=4, checkpoint=tmp_path)
    assert large._kept == [] and len(list(tmp_path.glob("series-*-round-0"))) == 2
    assert_allclose(large.params.ar, boot.params.ar, atol=1e-4)
    monkeypatch.setattr("tagg_jax.inference._refits._refit", pytest.fail)
    assert_allclose(large.interval(0.8)[0].ar, boot.interval(0.8)[0].ar, atol=1e-4)
    with pytest.raises(ValueError, match="another run"):
        fits.bootstrap(39, seed=5, checkpoint=tmp_path)


def test_workers_give_the_same_draws(fits, boot):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        found = fits.bootstrap(39, seed=4, executor=client)
    assert_allclose(found.draws.ar, boot.draws.ar, atol=1e-4)


def test_dates_units_and_fixed_values_carry_over(boot):
    fit = tg.fit(AR1, pd.Series(1e6 * Y[0], MONTHS))
    scaled = fit.bootstrap(39, seed=4)
    assert_allclose(scaled.draws.sigma, 1e6 * boot.draws.sigma[0], 1e-3)
    assert str(scaled.forecast(6).aggregate("Q").to_frame().index[0]) == "2023Q1"
    held = tg.fit(AR1, Y[0], fixed={"mean": 5.0}).bootstrap(39).to_frame()
    assert (held.loc["mean"] == 5).all() and held.loc["ar[0]", "lower"] < held.loc["ar[0]", "upper"]


def test_failed_refits_are_counted_and_mistakes_are_named(fits, boot):
    class Fragile(tg.AbstractModel):
        def start(self, data):
            return {"mean": jax.numpy.zeros(())}

        def constraints(self, data):
            return {"mean": tg.Real()}

        def loglik_terms(self, params, data):
            return -((data.x - params["mean"]) ** 2) / 2

    class Simulating(Fragile):
        def simulate(self, key, params, like):
            e = jax.random.normal(key, like.x.shape)
            return like.with_response(jax.numpy.where(e[0] > 0.7, np.inf, params["mean"] + e))

    with pytest.warns(tg.FitWarning, match="refits failed"):
        found = tg.fit(Simulating(), Y[0]).bootstrap(99)
    assert 10 < found.failed < 40 and np.isnan(found.draws["mean"]).sum() == found.failed
    assert abs(found.params["mean"] - Y[0].mean()) < 0.1
    with pytest.raises(TypeError, match="simulate"):
        tg.fit(Fragile(), Y[0]).bootstrap()
    with pytest.raises(ValueError, match="199 reps or more"):
        boot.interval(0.99)
    with pytest.raises(ValueError, match="reps"):
        fits.bootstrap(1)
