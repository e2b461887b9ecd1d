"""Pooled fits, against the whole batch's likelihood in dense algebra."""

import functools

import jax
import numpy as np
import pytest
from dense_reference import close
from scipy import linalg, optimize, signal, stats

import tagg_jax as tg

AR1 = tg.ARIMA((1, 0, 0))
N, K = 20, 3


def sums(count=6, seed=0):
    rng = np.random.default_rng(seed)
    fine = signal.lfilter([1], [1, -0.6], rng.normal(size=(count, 50 + N * K)))[:, 50:]
    fine = rng.normal(size=(count, 1)) + rng.uniform(1, 3, (count, 1)) * fine
    return fine.reshape(count, N, K).sum(2)


def batch(x):
    return tg.Aggregated(x, K, how="sum")


@functools.cache
def pooled(restricted=False):
    return tg.fit_many(AR1, batch(sums()), shared=["ar"], restricted=restricted)


def covariance(ar, n):
    windows = np.kron(np.eye(n), np.ones(K))
    return windows @ linalg.toeplitz(ar ** np.arange(n * K)) @ windows.T / (1 - ar**2)


def loglik(x, ar, mean, sigma):
    return stats.multivariate_normal.logpdf(x - K * mean, cov=sigma**2 * covariance(ar, len(x)))


def profile(series, ar, restricted=False):
    """The sum over series of the likelihood, or of that of the differences, at its best."""
    total = 0.0
    for x in series:
        cov, ones = covariance(ar, len(x)), np.ones(len(x))
        if restricted:
            contrasts = np.diff(np.eye(len(x)), axis=0)
            x, cov = contrasts @ x, contrasts @ cov @ contrasts.T
        else:
            x = x - ones @ np.linalg.solve(cov, x) / (ones @ np.linalg.solve(cov, ones))
        total += stats.multivariate_normal.logpdf(
            x, cov=cov * (x @ np.linalg.solve(cov, x)) / len(x)
        )
    return total


def peak(function):
    """Where a function of `ar` is largest, and the standard error from its curvature."""
    at = optimize.minimize_scalar(lambda a: -function(a), (0.4, 0.6), tol=1e-9).x
    return at, 1e-3 / np.sqrt(2 * function(at) - function(at - 1e-3) - function(at + 1e-3))


@pytest.mark.parametrize("restricted", [False, True])
def test_the_shared_estimate_maximises_the_whole_likelihood(restricted):
    fits, x = pooled(restricted), sums()
    ar, se = peak(lambda a: profile(x, a, restricted))
    assert fits.converged.all() and fits.shared == ("ar",) and np.ptp(fits.params.ar) == 0
    close([fits.params.ar[0, 0], fits.se.ar[3, 0]], [ar, se], 2e-4)
    one = fits[2].params
    close(fits.loglik[2], loglik(x[2], one.ar[0], one.mean, one.sigma))
    assert ("restricted maximum" in fits.summary()) == restricted


def test_each_covariance_is_a_block_of_the_whole_inverse_information():
    fits, x, step = pooled(), sums(), 1e-3 * np.eye(3)
    whole = np.zeros((13, 13))
    for i, own in enumerate(fits):
        at, rows = (
            np.r_[own.params.ar, own.params.mean, own.params.sigma],
            [0, 2 * i + 1, 2 * i + 2],
        )
        for a, b in np.ndindex(3, 3):
            corners = [(s * t, at + s * step[a] + t * step[b]) for s in (1, -1) for t in (1, -1)]
            whole[rows[a], rows[b]] -= sum(sign * loglik(x[i], *p) for sign, p in corners) / 4e-6
    block = np.linalg.inv(whole)[np.ix_([0, 5, 6], [0, 5, 6])]
    close(fits.cov[2], block, 1e-4)
    close(fits.se.sigma[2], np.sqrt(block[2, 2]), 1e-4)


def test_named_ragged_series_with_failures_and_one_too_short_to_fit_alone():
    x = sums()
    good = {"a": x[0], "b": x[1, :11], "short": x[2, :3], "c": x[3, :17]}
    series = {name: batch(own) for name, own in (good | {"flat": np.ones(9)}).items()}
    with pytest.warns(tg.FitWarning, match="1 of 5 fits failed .*'flat'"):
        fits = tg.fit_many(AR1, series, shared="ar")
    close(
        [fits["short"].params.ar[0], fits["b"].se.ar[0]],
        peak(lambda a: profile(good.values(), a)),
        3e-4,
    )
    assert np.isnan(fits["flat"].params.ar).all() and "over 4 series" in fits.summary()
    close(fits.forecast(2)["b"].mean, AR1.forecast(fits["b"].params, series["b"], 2).mean)


def test_a_large_batch_in_other_units_gives_the_same_estimate():
    x = 1e6 * np.tile(sums(), (70, 1)) + 1e9
    fits = tg.fit_many(AR1, batch(x), shared=["ar"], chunk=6)
    close(
        [fits.params.ar[-1], fits.se.ar[-1] * 70**0.5],
        [pooled().params.ar[0], pooled().se.ar[0]],
        2e-4,
    )


def test_criteria_and_tests_count_a_shared_parameter_once():
    fits, total = pooled(), pooled().loglik.sum()
    close(fits.aic.sum(), 2 * 13 - 2 * total)
    close(fits.bic.sum(), 12 * np.log(N) + np.log(6 * N) - 2 * total)
    null = tg.lr_test(tg.fit_many(AR1, fits.data, fixed={"ar": 0.5}), fits)
    statistic = 2 * (total - profile(sums(), 0.5))
    close(null, [statistic, 1, stats.chi2.sf(statistic, 1)], 1e-5)
    alike = tg.lr_test(fits, apart := tg.fit_many(AR1, fits.data))
    close(alike[:2], [2 * (apart.loglik.sum() - total), 5])
    assert "reject too often" in alike.summary() and fits[0].ljung_box(5).df == 5
    for small, large, options, cause in [
        (apart, fits, {}, "more free parameters"),
        (fits[:3], apart[:3], {}, "only a part"),
        (fits[0], apart[0], {}, "only a part"),
        (pooled(True), apart, {}, "restricted likelihood"),
        (fits, apart, {"reps": 9}, "each series alone"),
    ]:
        with pytest.raises(ValueError, match=cause):
            tg.lr_test(small, large, **options)


def test_a_saved_fit_and_its_parts_stay_pooled(tmp_path):
    pooled(True).save(tmp_path / "fits")
    fits = tg.load(tmp_path / "fits")
    assert jax.tree.structure(fits) == jax.tree.structure(pooled(True))
    assert fits.summary() == pooled(True).summary() and "over 6 series" in fits[1].summary()
    assert [ax.get_title() for ax in fits.plot()] == ["mean", "sigma"]
    for refit in (fits.bootstrap, fits[0].bootstrap, fits.profile_interval):
        with pytest.raises(ValueError, match="ar came from pooling"):
            refit()


def test_a_checkpoint_keeps_every_pass(tmp_path):
    first = tg.fit_many(AR1, pooled().data, shared=["ar"], checkpoint=tmp_path)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")}
    again = tg.fit_many(AR1, pooled().data, shared=["ar"], checkpoint=tmp_path)
    assert written and written == {
        path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.npz")
    }
    close([first.se.sigma, again.se.sigma], [pooled().se.sigma] * 2)


def test_a_shared_prior_counts_once_and_a_shared_bound_binds():
    def prior(p):
        return -(((p.ar[0] - 0.8) / 0.1) ** 2) / 2

    fits = tg.fit_many(AR1, pooled().data, shared=["ar"], prior=prior, bounds={"ar": (0, 0.9)})
    best = peak(lambda a: profile(sums(), a) - ((a - 0.8) / 0.1) ** 2 / 2)
    close([fits.params.ar[0, 0], fits.se.ar[0, 0]], best, 2e-4)
    fits = tg.fit_many(AR1, fits.data, shared=["ar"], prior=prior, bounds={"ar": (0, 0.3)})
    assert (fits.params.ar == 0.3).all() and (fits.boundary & fits.converged).all()
    assert np.isnan(fits.se.ar).all() and "upper bound of 0.3" in fits[0].messages[0]
    close(fits.se.sigma, fits.params.sigma / np.sqrt(2 * N), 1e-4)


def test_a_sign_that_the_windows_hide_is_flagged():
    data = tg.Aggregated(sums(), 2, how="last")
    with pytest.warns(tg.FitWarning, match="a rival with ar"):
        fits = tg.fit_many(AR1, data, shared=["ar"])
    assert fits.unidentified.all() and f"{-fits.params.ar[0, 0]:.4g}" in fits[0].messages[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shared": ["phi"]}, "shared names 'phi', but the parameters are"),
        ({"shared": ["ma"]}, "no such terms"),
        ({"shared": [0]}, "by name"),
        ({"shared": {"ar": 0.5}}, "only names"),
        ({"shared": ["ar"], "fixed": {"ar": 0.5}}, "both shared and fixed"),
        ({"shared": ["ar"], "log": "auto"}, "one scale"),
        ({"restricted": True}, "for pooled fits"),
        ({"shared": ["ar", "mean"], "restricted": True}, "shared or fixed"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        tg.fit_many(AR1, batch(sums()), **options)
