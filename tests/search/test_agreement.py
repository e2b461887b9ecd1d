"""ARIMA's own recursions against its general likelihood, for everything that they cover."""

import math
import warnings
from fractions import Fraction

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
    """A subclass may have another likelihood, so it is fitted through its objective."""


def general(model):
    return General(model.order, model.seasonal, mean=model.mean)


@pytest.fixture
def no_general_fit(monkeypatch):
    """Make it an error for a plain ARIMA to be fitted through its objective."""
    for name in ("estimate", "estimate_quickly"):

        def guarded(model, *args, program=getattr(_fitter, name)):  # noqa: B008
            assert type(model) is not tg.ARIMA
            return program(model, *args)

        monkeypatch.setattr(_fitter, name, guarded)


def draw(model, values, k=1, how="last", regressors=0, missing=(), n=60, seed=0):
    rng = np.random.default_rng(seed)
    exog = rng.normal(size=(n * np.max(k), regressors)).cumsum(0) if regressors else None
    blank = np.where(np.isin(np.arange(n), missing), np.nan, 0.0)
    if how == "weights":
        like = tg.Aggregated(blank, k, weights=rng.uniform(1, 9, (n, np.max(k))), exog=exog)
    elif isinstance(how, list):
        # Months with holes, and sums, means and samples of longer windows that end with some.
        start, stop = np.r_[:n, 0:n:12, 4:n:12], np.r_[1 : n + 1, 6 : n + 1 : 12, 9 : n + 1 : 12]
        blank = np.r_[np.where(np.arange(n) % 4, 0.0, np.nan), np.zeros(len(start) - n)]
        blank[1:n:12] = blank[7:n:12] = np.nan
        like = tg.MixedFrequency(blank, start, stop, how=np.resize(how, len(start)), exog=exog)
    else:
        like = tg.Aggregated(blank, k, how=how, exog=exog)
    params = model.params(**{"sigma": 2.0, "beta": np.ones(regressors)} | values)
    return jax.device_get(model.simulate(jax.random.key(seed), params, like))


ARMA = tg.ARIMA((1, 0, 1))
VALUES = {"ar": [0.7], "ma": [0.3], "mean": 5.0}
DRIFT, UNEVEN = tg.ARIMA((1, 1, 1), mean=True), 1 + np.arange(60) ** 2 % 7 % 3
SEASONAL = tg.ARIMA((1, 1, 1), (0, 1, 1, 4))
SEASON = {"ar": [0.6], "ma": [0.3], "sma": [-0.5]}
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
    "gaps in a season": (SEASONAL, SEASON, {"missing": [0, 2, 3, 6, 30, 59], "regressors": 1}),
    "a season hidden at first": (SEASONAL, SEASON, {"k": np.repeat([2, 1], 30), "how": "sum"}),
    "a season hidden for good": (SEASONAL, SEASON, {"k": np.tile([2, 4], 30), "how": "mean"}),
    "uneven samples": (ARMA, VALUES, {"k": UNEVEN, "how": "first", "missing": [9]}),
    "weights": (DRIFT, {"ar": [0.5], "mean": 0.4}, {"k": UNEVEN, "how": "weights"}),
    "growth": (ARMA, VALUES, {"k": UNEVEN, "how": "growth", "missing": [0]}),
    "overlaps": (DRIFT, {"ar": [0.5]}, {"how": ["sum", "mean", "sum", "first"], "regressors": 1}),
    "long windows": (DRIFT, {"ar": [0.9]}, {"k": 20 + UNEVEN, "how": "sum", "regressors": 1}),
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
    ("fixed", "k"),
    [({}, 1), ({"ma": [0.3], "beta": [np.nan, 1.0], "sigma": 2.0}, 1), ({"ma": [0.3]}, UNEVEN)],
    ids=["free", "fixed", "sums"],
)
def test_covariances_are_those_of_autodiff(cov, fixed, k, no_general_fit):
    data = draw(ARMA, VALUES, k, "sum", regressors=2)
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


def exact_loglik(params, values):
    """The Kalman filter of an ARMA(1,1), in rational arithmetic."""
    ar, ma, mean, sigma = (Fraction(float(a.item())) for a in jax.tree.leaves(params) if a.size)
    forecast, variance, total = 0, (ar + ma) ** 2 / (1 - ar**2), 0.0
    for value in values:
        cross, ahead = ar * variance + ar + ma, ar**2 * variance + (ar + ma) ** 2
        if np.isnan(value):
            forecast, variance = ar * forecast, ahead
            continue
        error, spread = Fraction(value) - mean - forecast, variance + 1
        forecast, variance = ar * forecast + cross * error / spread, ahead - cross**2 / spread
        total -= (math.log(2 * math.pi * spread * sigma**2) + error**2 / spread / sigma**2) / 2
    return total


@pytest.mark.parametrize("ar", [0.5, 0.999, 1 - 1e-6, 1 - 1e-9, -1 + 1e-9])
@pytest.mark.parametrize("ma", [-1 + 1e-9, -0.999, 0.3, 1 - 1e-9])
@pytest.mark.parametrize("missing", [(), (1, 20)])
def test_agreement_beside_the_unit_circle(ar, ma, missing):
    data = draw(ARMA, VALUES, missing=missing)
    fit = tg.fit(ARMA, data, fixed={"ar": [ar], "ma": [ma]}, cov=None)
    # The first update subtracts the process's variance from itself, and keeps that rounding error.
    allowed = 1e-8 + 1e-15 * (1 + ma**2) / (1 - ar**2)
    exact = exact_loglik(fit.params, data.x)
    assert (
        abs(fit.loglik - exact) < allowed and abs(ARMA.loglik(fit.params, data) - exact) < allowed
    )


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
    counts, program = [], _fitter.fit_arima

    def counted(*args, **options):
        counts.append((type(args[1]).__name__, int(args[-1].live.sum())))
        return program(*args, **options)

    monkeypatch.setattr(_fitter, "fit_arima", counted)
    fits = tg.fit_many(ARMA, series)
    assert sorted(counts) == [("ByPeriod", 1), ("Differenced", 1), ("Differenced", 7)]
    expected = tg.fit_many(general(ARMA), [one for one in series if one is not points])
    others = fits[[0, 1, 2, 3, 5, 6, 7]]
    np.testing.assert_allclose(others.loglik, expected.loglik, atol=1e-7)
    np.testing.assert_allclose(flatten(others.se, (7,)), flatten(expected.se, (7,)), rtol=1e-3)
    assert others.messages == expected.messages
    assert others.nobs.tolist() == expected.nobs.tolist()
    np.testing.assert_allclose(fits.loglik[[2, 4]], fits.loglik[[3, 0]], atol=1e-9)


def test_a_series_whose_rounding_errors_grow_goes_to_the_next_recursion():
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


def test_a_fit_under_jit_finds_the_same_optimum(no_general_fit):
    y = np.asarray(draw(ARMA, VALUES).x)
    with warnings.catch_warnings(action="error"):
        closed = jax.jit(lambda scale: scale * tg.fit(ARMA, y).loglik)(1.0)
    assert abs(closed - tg.fit(ARMA, y).loglik) < 1e-7


@pytest.mark.parametrize("k", [1, UNEVEN], ids=["gaps", "sums"])
def test_under_vmap_each_series_takes_the_same_steps_as_in_a_batch(k, rng, no_general_fit):
    x = rng.normal(size=(2, 20, 60)).cumsum(-1) + 3 * rng.normal(size=(2, 20, 60))
    x[0, :9, 11], x[1, 3] = np.nan, 1.0

    def fit(row):
        found = tg.fit(DRIFT, tg.Aggregated(row, k, how="sum"))
        return found.loglik, found.steps, found.status, found.se.ar

    loglik, steps, status, se = map(np.ravel, jax.jit(jax.vmap(jax.vmap(fit)))(x))
    known = tg.fit_many(DRIFT, tg.Aggregated(x.reshape(40, 60), k, how="sum"))
    np.testing.assert_allclose(loglik, known.loglik, atol=1e-8)
    np.testing.assert_allclose(se[~known.boundary], known.se.ar[~known.boundary, 0], rtol=1e-4)
    assert status.tolist() == known.status.tolist() and np.mean(steps == known.steps) > 0.9


def test_the_gradient_of_an_estimate_from_sums_is_its_slope(rng):
    x, way = np.asarray(draw(ARMA, VALUES, UNEVEN, "sum").x), rng.normal(size=60)

    def numbers(step):
        found = tg.fit(ARMA, tg.Aggregated(x + step * way, UNEVEN, how="sum"))
        return found.params.ar[0] + found.se.mean + found.loglik

    slope = (numbers(1e-2) - numbers(-1e-2)) / 2e-2
    np.testing.assert_allclose(jax.grad(numbers)(0.0), slope, rtol=1e-3)


def test_a_study_takes_the_path(no_general_fit):
    study = tg.study(ARMA, ARMA.params(sigma=2.0, **VALUES), np.zeros(60), 20)
    one = study.fits[13]
    assert abs(ARMA.loglik(one.params, one.data) - one.loglik) < 1e-8


def test_a_users_optimiser_runs_in_every_search(rng):
    """One that never moves must leave each search short of the optimum that the default finds."""
    model, still = tg.ARIMA((1, 0, 0)), optax.sgd(0.0)
    y = np.array(draw(model, {"ar": [0.7]}).x)
    y[30] += 30
    fit, small = tg.fit(model, y), {"d": 0, "max_p": 1, "max_q": 0}
    assert tg.auto_arima(y, **small, optimizer=optax.adam(0.05)).loglik == pytest.approx(
        tg.auto_arima(y, **small).loglik, abs=1e-4
    )
    assert "failed" in str(tg.auto_arima(y, **small, optimizer=still).candidates())
    assert fit.bootstrap(4, optimizer=still).failed > fit.bootstrap(4).failed
    assert np.isnan(fit.profile_interval(names="mean", optimizer=still)[0].mean)
    assert tg.outliers(fit).fit.converged and not tg.outliers(fit, optimizer=still).fit.converged
    assert np.isfinite(tg.mean_change_lr(model, [y, y], reps=0).statistic).all()
    with pytest.warns(tg.DataWarning, match="stopped short"):
        assert np.isnan(tg.mean_change_lr(model, [y, y], reps=0, optimizer=still).statistic).all()
