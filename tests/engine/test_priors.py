"""Priors and bounds, against closed forms and fits with the bound's value held."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_reference import close
from engine_reference import sample
from scipy import stats

import tagg_jax as tg

NOISE, AR1 = tg.ARIMA((0, 0, 0)), tg.ARIMA((1, 0, 0))
X = np.random.default_rng(0).normal(3, 2, 30)
PRECISION = len(X) / 4 + 4
CENTRE = (X.sum() / 4 + 4 * 1.0) / PRECISION


def normal(p):
    return jax.scipy.stats.norm.logpdf(p.mean, 1.0, 0.5)


def mode(x=X, prior=normal):
    return tg.fit(NOISE, x, fixed={"sigma": 2.0}, prior=prior)


@functools.cache
def capped():
    with pytest.warns(tg.FitWarning, match=r"ar\[0\] is at its upper bound of 0.4"):
        return tg.fit(AR1, sample(1, ma=0), bounds={"ar": (None, 0.4)})


def test_a_conjugate_prior_gives_its_posterior():
    fit = mode()
    close([fit.params.mean, fit.se.mean], [CENTRE, PRECISION**-0.5], 1e-6)
    close(fit.loglik, stats.norm.logpdf(X, fit.params.mean, 2).sum())
    close(fit.log_prior, normal(fit.params))
    assert "Posterior mode under the prior normal" in fit.summary()
    close(fit.forecast(1, uncertain_params=True).se, [np.sqrt(4 + 1 / PRECISION)], 1e-6)
    with pytest.raises(ValueError, match="large was fitted with a prior"):
        tg.lr_test(tg.fit(NOISE, X, fixed={"sigma": 2.0, "mean": 0.0}), fit)


def test_refits_keep_the_prior():
    fit, limits = mode(), stats.norm.interval(0.9, CENTRE, PRECISION**-0.5)
    close([side.mean for side in fit.profile_interval(0.9)], limits, 1e-3)
    draws = fit.bootstrap(400).draws.mean
    assert stats.kstest(draws, stats.norm(CENTRE, PRECISION**-0.5).cdf).pvalue > 0.01


def test_the_mode_has_derivatives_in_the_data_and_the_prior():
    def estimate(x, centre):
        return mode(x, lambda p: -2 * (p.mean - centre) ** 2).params.mean

    of_data, of_centre = jax.grad(estimate, (0, 1))(jnp.asarray(X), 1.0)
    close([*of_data, of_centre], np.r_[np.full(30, 1 / 4), 4] / PRECISION, 1e-6)


def test_ragged_series_keep_their_order_under_a_traced_prior():
    series = [X[:10], X, X[:15]]

    def modes(centre):
        def prior(p):
            return jax.scipy.stats.norm.logpdf(p.mean, centre, 0.5)

        return tg.fit_many(NOISE, series, fixed={"sigma": 2.0}, prior=prior, cov=None).params.mean

    precision = np.array([len(x) / 4 + 4 for x in series])
    values, slopes = jax.jvp(modes, (1.0,), (1.0,))
    close(values, np.array([x.sum() / 4 + 4 for x in series]) / precision, 1e-5)
    close(slopes, 4 / precision, 1e-6)


def test_what_reads_its_results_says_that_it_cannot_be_traced():
    fit, ragged = mode(), tg.fit_many(NOISE, [X, X[:20]])
    calls = lambda: tg.fit_many(NOISE, [X, X]), lambda: tg.update(ragged, [[1.0], [2.0]])
    for call in (*calls, lambda: fit.bootstrap(9)):
        with pytest.raises(TypeError, match="cannot run under jit"):
            jax.eval_shape(call)
    with pytest.raises(TypeError, match="fit_many cannot run under jit"):
        jax.grad(lambda sigma: tg.fit_many(NOISE, [X, X], fixed={"sigma": sigma}))(2.0)


def test_a_saved_fit_needs_its_prior_only_to_refit(tmp_path):
    (fit := mode()).save(path := tmp_path / "fit")
    assert (
        tg.load(path).summary() == fit.summary()
        and tg.load(path, types=[normal]).prior == fit.prior
    )
    with pytest.raises(TypeError, match="needs the prior normal"):
        tg.load(path).bootstrap(9)


def test_a_bound_that_binds_is_flagged_and_held(tmp_path):
    fit, held = capped(), tg.fit(AR1, capped().data, fixed={"ar": 0.4})
    assert fit.params.ar == 0.4 and fit.boundary and fit.converged and np.isnan(fit.se.ar)
    close(
        [fit.loglik, fit.params.sigma, fit.se.sigma],
        [held.loglik, held.params.sigma, held.se.sigma],
        1e-5,
    )
    assert "Bounds: ar in [-inf, 0.4]" in fit.summary()
    fit.save(tmp_path / "fit")
    assert tg.load(tmp_path / "fit").summary() == fit.summary()


def test_a_batch_is_bounded_series_by_series_and_so_are_its_refits():
    series = {"low": X - 3, "high": X, "short": X[:20] - 3}
    fits = tg.fit_many(NOISE, series, bounds={"mean": (None, 2.5)})
    close(fits.params.mean, [X.mean() - 3, 2.5, X[:20].mean() - 3], 1e-5)
    close(fits["high"].params.sigma, np.sqrt(np.mean((X - 2.5) ** 2)), 1e-5)
    assert list(fits.boundary) == [False, True, False] and "binds in 1 series" in fits.summary()
    assert fits.bootstrap(9).draws.mean.max() == 2.5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bounds": {"phi": (0, 1)}}, "bounds names 'phi', but the parameters are"),
        ({"bounds": {"ar": (0, 1)}}, "no such terms"),
        ({"bounds": {"mean": (1, 0)}}, "bounds of mean are empty"),
        ({"bounds": {"mean": 1}}, r"must be \(lower, upper\)"),
        ({"bounds": {"mean": ([0, 0], None)}}, "must have shape"),
        ({"bounds": {"sigma": (3, None)}}, "outside its bounds"),
        ({"prior": 1.0}, "must be a function"),
        ({"prior": lambda p: jnp.ones(2)}, "one number"),
        ({"prior": lambda p: stats.norm.logpdf(p.mean)}, "jax.numpy"),
        ({"prior": lambda p: jnp.log(-p.mean)}, "not finite at the start"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        tg.fit(NOISE, X, fixed={"sigma": 2.0}, **options)
