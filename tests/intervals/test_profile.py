"""Profile intervals against closed forms and a dense likelihood, and the delta method."""

import jax.flatten_util
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal, stats

import tagg_jax as tg
from tagg_jax._trees import replace

AR1, N, DROP = tg.ARIMA((1, 0, 0)), 32, stats.chi2(1).ppf(0.95)
Y = 5 + signal.lfilter([1], [1, -0.7], np.random.default_rng(3).normal(size=(17, N + 50)))[:, 50:]


def concentrated(y, autocovariances, mean):
    """Twice the log-likelihood with the scale, and perhaps the mean, at their best."""
    lower = np.linalg.cholesky(linalg.toeplitz(autocovariances))
    white, one = np.linalg.solve(lower, np.column_stack([y, np.ones(len(y))])).T
    white = white - mean * one * (one @ white) / (one @ one)
    return -len(y) * np.log(white @ white) - 2 * np.log(lower.diagonal()).sum()


def test_white_noise_has_closed_forms():
    y = Y[0, :8]
    lower, upper = tg.fit(tg.ARIMA((0, 0, 0)), y).profile_interval()
    half = y.std() * np.sqrt(np.expm1(DROP / 8))
    assert_allclose([lower.mean, upper.mean], [y.mean() - half, y.mean() + half], 1e-4)
    ratios = y.var() / np.array([lower.sigma, upper.sigma]) ** 2
    assert_allclose(8 * (ratios - 1 - np.log(ratios)), DROP, 1e-3)


def test_a_batch_agrees_with_dense_algebra():
    fits = tg.fit_many(AR1, Y)
    lower, upper = fits.profile_interval(names="ar")
    assert np.isnan(lower.sigma).all()
    for y, best, *ends in zip(Y, fits.params.ar[:, 0], lower.ar[:, 0], upper.ar[:, 0], strict=True):
        top, *sides = (concentrated(y, a ** np.arange(N) / (1 - a * a), 1) for a in (best, *ends))
        assert_allclose(top - np.array(sides), DROP, 2e-3)
    with pytest.raises(ValueError, match=r"free parameters are ar\[0\], mean, sigma"):
        fits.profile_interval(names="ma")


@pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")
def test_an_estimate_on_its_bound(rng):
    fits = tg.fit_many(tg.ARIMA((0, 0, 1), mean=False), np.diff(rng.normal(size=(100, N + 1))))
    fit = fits[int(np.argmax(fits.boundary))]
    lower, upper = fit.profile_interval(names=["ma[0]"])

    def level(ma):
        return concentrated(fit.data.x, np.r_[1 + ma * ma, ma, np.zeros(N - 2)], 0)

    end = optimize.brentq(lambda ma: level(-1.0) - level(ma) - DROP, -1, 0)
    assert_allclose([lower.ma[0], upper.ma[0]], [-1, end], atol=3e-4)


def test_the_delta_method_adds_the_error_of_the_mean():
    fits = tg.fit_many(AR1, Y)
    fit, h = fits[1], np.arange(1, 3)
    ar, gap = fit.params.ar[0], Y[1, -1] - fit.params.mean
    slopes = np.column_stack([h * ar ** (h - 1) * gap, 1 - ar**h, 0 * h])
    wanted = fit.forecast(2).cov + slopes @ fit.cov @ slopes.T
    found = fit.forecast(2, uncertain_params=True)
    assert_allclose(found.cov, wanted)
    assert_allclose(found.aggregate(2).se, np.sqrt(wanted.sum()))
    assert_allclose(found.aggregate(1).se, np.sqrt(wanted.diagonal()))
    assert_allclose(fits.forecast(2, uncertain_params=True).se[1], found.se)
    with pytest.raises(ValueError, match="cov=None"):
        tg.fit(AR1, Y[0], cov=None).smooth(uncertain_params=True)


def differenced(fit, project):
    """`J cov J'` on the diagonal, with `J` by central differences."""
    flat, rebuild = jax.flatten_util.ravel_pytree(fit.params)

    def at(step):
        return np.asarray(project(replace(fit, params=rebuild(flat + step))).mean)

    slopes = np.array([(at(step) - at(-step)) / 2e-5 for step in 1e-5 * np.eye(len(flat))]).T
    return (slopes @ fit.cov * slopes).sum(1)


@pytest.mark.parametrize(
    "project",
    [
        lambda fit, **more: fit.smooth(**more),
        lambda fit, **more: tg.seasonal_adjust(fit, period=2, **more).trend,
        lambda fit, **more: tg.disaggregate(fit, "arima", **more),
    ],
    ids=["smooth", "seasonal_adjust", "disaggregate"],
)
def test_the_delta_method_agrees_with_differences(project):
    fit = tg.fit(AR1, tg.aggregate(Y[4], 2, "sum", exog=np.cos(np.arange(N))), init={"ar": [0.5]})
    added = project(fit, uncertain_params=True).se ** 2 - project(fit).se ** 2
    assert added.max() > 1e-3
    assert_allclose(added, differenced(fit, project), 1e-4, 1e-9)
