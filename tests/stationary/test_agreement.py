"""The stationary path against the general filter, for everything that it covers."""

import warnings

import jax
import jax.flatten_util
import numpy as np
import optax
import pytest

import tagg_jax as tg
from tagg_jax._trees import flatten
from tagg_jax.estimation import _fitter

pytestmark = pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")


class General(tg.ARIMA):
    """A subclass may have another likelihood, so it is never differenced."""


def general(model):
    return General(model.order, model.seasonal, mean=model.mean)


@pytest.fixture
def no_general_fit(monkeypatch):
    """Make it an error for a plain ARIMA to be fitted by the general filter."""
    for name in ("estimate", "estimate_quickly"):

        def guarded(model, *args, program=getattr(_fitter, name)):  # noqa: B008
            assert type(model) is not tg.ARIMA
            return program(model, *args)

        monkeypatch.setattr(_fitter, name, guarded)


def draw(model, values, k=1, how="last", regressors=0, n=60, seed=0):
    rng = np.random.default_rng(seed)
    exog = rng.normal(size=(n * k, regressors)).cumsum(0) if regressors else None
    like = tg.Aggregated(np.zeros(n), k, how=how, exog=exog)
    params = model.params(**{"sigma": 2.0, "beta": np.ones(regressors)} | values)
    return jax.device_get(model.simulate(jax.random.key(seed), params, like))


ARMA = tg.ARIMA((1, 0, 1))
VALUES = {"ar": [0.7], "ma": [0.3], "mean": 5.0}
CASES = {
    "noise": (tg.ARIMA((0, 0, 0)), {"mean": 3.0}, {}),
    "walk": (tg.ARIMA((0, 1, 0)), {}, {}),
    "arma": (ARMA, VALUES, {}),
    "drift and regressors": (
        tg.ARIMA((2, 1, 0), mean=True),
        {"ar": [0.5, -0.3], "mean": 0.4},
        {"regressors": 2},
    ),
    "seasonal drift": (
        tg.ARIMA((1, 1, 0), (0, 1, 1, 4), mean=True),
        {"ar": [0.5], "sma": [-0.5], "mean": 0.4},
        {},
    ),
    "sums": (ARMA, VALUES, {"k": 3, "how": "sum", "regressors": 1}),
    "means of a season": (
        tg.ARIMA((0, 1, 1), (1, 0, 0, 4), mean=True),
        {"ma": [0.4], "sar": [0.7], "mean": 0.2},
        {"k": 6, "how": "mean"},
    ),
    "samples": (tg.ARIMA((2, 1, 0)), {"ar": [1.2, -0.5]}, {"k": 2, "how": "first"}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_is_an_optimum_of_the_general_likelihood(name, no_general_fit):
    model, values, layout = CASES[name]
    data = draw(model, values, **layout)
    fit = tg.fit(model, data)
    assert fit.converged
    value, gradient = jax.value_and_grad(model.loglik)(fit.params, data)
    assert abs(value - fit.loglik) < 1e-8
    assert fit.nobs == np.isfinite(fit.residuals()).sum()
    if not (fit.boundary or fit.unidentified):
        assert np.abs(flatten(gradient) * flatten(fit.se)).max() < 1e-3


@pytest.mark.parametrize("cov", ["hessian", "opg", "sandwich"])
@pytest.mark.parametrize(
    "fixed", [{}, {"ma": [0.3], "beta": [np.nan, 1.0], "sigma": 2.0}], ids=["free", "fixed"]
)
def test_covariances_are_those_of_autodiff(cov, fixed, no_general_fit):
    data = draw(ARMA, VALUES, regressors=2)
    fit = tg.fit(ARMA, data, cov=cov, fixed=fixed)
    flat, unravel = jax.flatten_util.ravel_pytree(fit.params)
    free = np.flatnonzero(~np.array(fit._fixed))

    def terms(entries):
        return ARMA.loglik_terms(unravel(entries), data)

    scores = np.asarray(jax.jacfwd(terms)(flat))[:, free]
    bread = np.linalg.inv(-jax.jacfwd(jax.jacfwd(terms))(flat).sum(0)[np.ix_(free, free)])
    meat = scores.T @ scores
    expected = {"hessian": bread, "opg": np.linalg.inv(meat), "sandwich": bread @ meat @ bread}[cov]
    np.testing.assert_allclose(fit.cov[np.ix_(free, free)], expected, rtol=1e-4, atol=1e-7)
    assert abs(terms(flat).sum() - fit.loglik) < 1e-8
    assert np.count_nonzero(fit.cov) == len(free) ** 2


@pytest.mark.parametrize("ar", [0.5, 0.999, 1 - 1e-6, 1 - 1e-9, -1 + 1e-9])
@pytest.mark.parametrize("ma", [-1 + 1e-9, -0.999, 0.3, 1 - 1e-9])
def test_agreement_beside_the_unit_circle(ar, ma):
    data = draw(ARMA, VALUES)
    fit = tg.fit(ARMA, data, fixed={"ar": [ar], "ma": [ma]}, cov=None)
    assert abs(ARMA.loglik(fit.params, data) - fit.loglik) < 1e-8


def test_agreement_where_two_roots_beside_the_circle_meet_moving_average_ones():
    model = tg.ARIMA((2, 0, 1), (1, 0, 1, 4))
    fixed = {"ar": [1.98, -0.9802], "ma": [-0.9999], "sar": [0.9999], "sma": [-0.99]}
    data = draw(model, fixed)
    fit = tg.fit(model, data, fixed=fixed, cov=None)
    # The AR polynomial is 2e-8 at B = 1, so rounding its coefficients costs this much.
    assert abs(model.loglik(fit.params, data) - fit.loglik) < 1e-5


def test_each_series_of_a_mixed_list_takes_its_own_path(monkeypatch):
    y = np.asarray(draw(ARMA, VALUES).x)
    holed, ends = y.copy(), np.r_[np.nan, np.nan, y[:50], np.nan]
    holed[7] = np.nan
    points = tg.MixedFrequency(y[::-1], np.arange(60)[::-1], np.arange(60)[::-1] + 1, how="last")
    series = [y, holed, ends, y[:50], points, np.ones(30), y[:3], np.r_[y, np.inf]]
    counts, program = [], _fitter.estimate

    def counted(*args):
        counts.append(int(args[-1].live.sum()))
        return program(*args)

    monkeypatch.setattr(_fitter, "estimate", counted)
    fits = tg.fit_many(ARMA, series)
    assert counts == [1]
    expected = tg.fit_many(general(ARMA), [one for one in series if one is not points])
    others = fits[[0, 1, 2, 3, 5, 6, 7]]
    np.testing.assert_allclose(others.loglik, expected.loglik, atol=1e-7)
    np.testing.assert_allclose(flatten(others.se, (7,)), flatten(expected.se, (7,)), rtol=1e-3)
    assert others.messages == expected.messages
    assert others.nobs.tolist() == expected.nobs.tolist()
    np.testing.assert_allclose(fits.loglik[[2, 4]], fits.loglik[[3, 0]], atol=1e-9)


def test_a_series_whose_rounding_errors_grow_goes_to_the_general_filter():
    model, t = tg.ARIMA((2, 0, 0)), np.arange(60)
    rng = np.random.default_rng(1)
    series = [np.sin(t / 5) + 1e-5 * rng.normal(size=60), rng.normal(size=60)]
    for fit in (*tg.fit_many(model, series), tg.fit(model, series[0])):
        assert abs(model.loglik(fit.params, fit.data) - fit.loglik) < 1e-8 * abs(fit.loglik)


@pytest.mark.parametrize("units", [1e-100, 1e100])
def test_units_do_not_matter(units, no_general_fit):
    y = np.asarray(draw(ARMA, VALUES).x)
    plain, scaled = tg.fit(ARMA, y), tg.fit(ARMA, units * y)
    np.testing.assert_allclose(scaled.params.ar, plain.params.ar, atol=1e-8)
    np.testing.assert_allclose(scaled.se.mean, units * plain.se.mean, rtol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        lambda: optax.adam(0.05),
        optax.lbfgs,
        lambda: optax.lookahead(optax.adam(0.1), 3, 0.5),
    ],
)
def test_an_equal_optimiser_finds_the_optimum_without_compiling(make, compilations):
    y = np.asarray(draw(ARMA, VALUES).x)
    best, first = tg.fit(ARMA, y), tg.fit(ARMA, y, optimizer=make())
    assert first.converged and abs(first.loglik - best.loglik) < 1e-5
    compilations.clear()
    assert tg.fit(ARMA, y, optimizer=make()).loglik == first.loglik
    assert not compilations


def test_optimisers_that_differ_are_told_apart():
    from tagg_jax.estimation._optimizers import usable

    rates = [0.1, 0.2, lambda step: 0.1 / (1 + step), lambda step: 0.1 / (2 + step)]
    assert len({id(usable(optax.adam(rate), 3)) for rate in rates}) == len(rates)


def test_keys_lengths_and_counts_compile_nothing(compilations):
    y = np.random.default_rng(2).normal(size=(40, 90))
    holed = np.where(np.arange(90) == 5, np.nan, y)
    keys = [jax.random.key(0), jax.random.PRNGKey(1), jax.random.key(2, impl="rbg")]
    for warm in (y[:20, :60], holed[:9, :60]):
        tg.fit_many(ARMA, warm)
    tg.fit(ARMA, y[0, :60])
    compilations.clear()
    for i, key in enumerate(keys):
        tg.fit(ARMA, y[0, : 70 + 9 * i], key=key)
        tg.fit_many(ARMA, y[: 10 + 15 * i, : 70 + 9 * i], key=key)
        tg.fit_many(ARMA, holed[:9, : 61 + i], key=key)
    assert not compilations


def test_starts_do_not_depend_on_the_default_generator():
    y = np.random.default_rng(2).normal(size=(9, 60))
    y[1:, 5] = np.nan
    usual = tg.fit_many(ARMA, y).loglik
    with jax.default_prng_impl("rbg"):
        np.testing.assert_array_equal(tg.fit_many(ARMA, y).loglik, usual)
        np.testing.assert_allclose(tg.fit(ARMA, y[0]).loglik, usual[0])


def test_a_fit_under_jit_finds_the_same_optimum():
    y = np.asarray(draw(ARMA, VALUES).x)
    with warnings.catch_warnings(action="error"):
        closed = jax.jit(lambda scale: scale * tg.fit(ARMA, y).loglik)(1.0)
    assert abs(closed - tg.fit(ARMA, y).loglik) < 1e-7


def test_a_study_takes_the_path(no_general_fit):
    study = tg.study(ARMA, ARMA.params(sigma=2.0, **VALUES), np.zeros(60), 20)
    one = study.fits[13]
    assert abs(ARMA.loglik(one.params, one.data) - one.loglik) < 1e-8
