"""Fits of a VAR, alone and in batches, and what is read from them."""

import re
import types

import jax
import numpy as np
import pytest
from dense_reference import close
from example_runner import run_example
from scipy import linalg, optimize, signal, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tsa.api import VARMAX

import tagg_jax as tg
from tagg_jax._trees import flatten, replace, unflatten
from tagg_jax.models.var._objective import VARObjective

MODEL = tg.VAR(1, dim=2)
TRUTH = MODEL.params(ar=[[0.7, 0], [0.8, 0.2]], sigma=[[1, 0], [0.3, 0.8]], mean=[1, -2])


def observed(orders, shipments):
    return tg.Multivariate({"orders": orders, "shipments": tg.Aggregated(shipments, 3, how="sum")})


@pytest.fixture(scope="module")
def study():
    return tg.study(MODEL, TRUTH, observed(np.zeros(240), np.zeros(80)), 32)


@pytest.fixture(scope="module")
def fit(study):
    return tg.fit(MODEL, study.fits.data.select(0))


def test_the_likelihood_is_that_of_varmax_with_gaps(rng):
    table = rng.normal(size=(30, 2))
    table[np.arange(30) % 3 < 2, 1] = np.nan
    intercept = (np.eye(2) - TRUTH.ar[0]) @ TRUTH.mean
    theirs = np.r_[intercept, TRUTH.ar.ravel(), TRUTH.sigma[np.tril_indices(2)]]
    close(MODEL.loglik(TRUTH, table), VARMAX(table, order=(1, 0)).loglike(theirs))


def test_the_estimate_is_a_maximum_with_the_curvature_reported(fit):
    used, loglik = np.flatnonzero(fit._used), jax.jit(lambda p: MODEL.loglik(p, fit.data))

    def cost(free):
        entries = np.zeros(10)
        entries[used] = free
        return -float(loglik(unflatten(TRUTH, entries)))

    at = flatten(fit.params)[used]
    assert optimize.minimize(cost, at, method="Nelder-Mead").fun > -fit.loglik - 1e-6
    close(flatten(fit.se)[used], np.sqrt(np.diag(np.linalg.inv(approx_hess(at, cost)))), 1e-3)


def test_a_study_recovers_the_truth(study, fit):
    table = study.summary()
    assert study.failed == 0 and (table["bias"].abs() < 4 * table["mcse"] + 0.02).all()
    assert table["coverage"].mean() > 0.88
    close(flatten(study.fits[0].params), flatten(fit.params), 1e-4)


def test_a_batch_with_other_units_lengths_and_a_bad_series(study, fit):
    orders, shipments = (part.x for part in fit.data.parts.values())
    batch = [
        observed(1e9 * orders, 1e-9 * shipments + 1e-3),
        observed(orders[:200], shipments[:70]),
        observed(orders, 0 * shipments),
        *(study.fits.data.select(i) for i in range(29)),
    ]
    with pytest.warns(tg.FitWarning, match="'shipments': the series is constant"):
        fits = tg.fit_many(MODEL, batch)
    units = np.array([1e9, 1e-9])
    for ours, plain in ((fits[0].params, fit.params), (fits[0].se, fit.se)):
        close(ours.ar * units / units[:, None], plain.ar, 1e-4)
        close(ours.sigma / units[:, None], plain.sigma, 1e-4)
    assert fits.nobs[1] == 270 and fits.converged.sum() == 31
    short, failed = tg.nowcast(fits[1:3], "shipments")
    assert short.dates.index[0] == 212 and failed is None


def test_a_fixed_coefficient_and_the_two_tests(fit):
    small = tg.fit(MODEL, fit.data, fixed={"ar": [[np.nan, 0], [np.nan, np.nan]]}, cov=None)
    wald, ratio = tg.granger_test(fit, "shipments"), tg.lr_test(small, fit)
    assert small.params.ar[0, 0, 1] == 0 and wald.df == ratio.df == 1
    close(wald.pvalue, 2 * stats.norm.sf(abs(fit.params.ar / fit.se.ar)[0, 0, 1]))
    assert abs(np.sqrt(wald.statistic) - np.sqrt(ratio.statistic)) < 0.2
    assert tg.granger_test(fit, 0, [1]).pvalue < 1e-6
    flat = replace(fit, se=replace(fit.se, ar=np.full((1, 2, 2), np.inf)))
    assert np.isnan(tg.granger_test(flat, 0).pvalue)
    assert np.isinf(tg.impulse_response(flat, 4).se[1:, :, 0]).all()


def test_impulse_responses_and_their_bands(study, fit):
    def powers(entries):
        p = unflatten(TRUTH, entries)
        return np.ravel([np.linalg.matrix_power(p.ar[0], j) @ p.sigma for j in range(5)])

    found, slopes = tg.impulse_response(fit, 4), approx_fprime(flatten(fit.params), powers)
    close(found.response.ravel(), powers(flatten(fit.params)))
    close(found.se.ravel(), np.sqrt(np.diag(slopes @ fit.cov @ slopes.T)), 1e-6)
    assert found.to_frame().loc[("orders", "shipments", 3), "se"] == found.se[3, 1, 0]
    assert found.plot(shocks="orders").shape == (2, 1)
    summed = tg.impulse_response(study.fits, 1, orthogonal=False, cumulative=True)
    close(summed.response[:, 1], np.eye(2) + study.fits.params.ar[:, 0])
    assert len(summed.to_frame()) == 32 * 8


def test_the_methods_of_a_batch(study, fit):
    one, whole = fit.forecast(3), study.fits.forecast(3)
    close(whole.column("shipments").mean[0], one.mean[:, 1], 1e-3)
    close(whole.column(1).aggregate(3).se[0], tg.nowcast(fit, "shipments").se, 1e-3)
    wider = tg.nowcast(fit, "shipments", uncertain_params=True).se ** 2 - tg.nowcast(fit, 1).se ** 2
    slopes = approx_fprime(
        flatten(fit.params),
        lambda at: tg.nowcast(replace(fit, params=unflatten(TRUTH, at)), 1).mean[0],
    )
    close(wider, slopes @ fit.cov @ slopes, 1e-5)
    assert "(shipments)" in fit.summary() and "ar[0,shipments,orders]" in fit.entries
    assert len(fit.plot()) == 3 and len(one.plot()) == 2


@pytest.mark.parametrize(
    "k, mirrored, aliased", [((2, 2), True, True), ((3, 3), False, True), ((1, 2), False, False)]
)
def test_what_the_windows_hide(k, mirrored, aliased, rng):
    parts = {i: tg.Aggregated(rng.normal(size=30 // k[i]), k[i]) for i in (0, 1)}
    data = replace(tg.Multivariate(parts), gaps=(1, 3)).unlabelled()
    found = review(data)
    assert (found.unidentified, found.notes) == (mirrored, aliased)
    mirror = replace(TRUTH, ar=-TRUTH.ar)
    assert np.isclose(MODEL.loglik(TRUTH, data), MODEL.loglik(mirror, data)) == mirrored


@jax.jit
def review(data):
    return MODEL.objective(data, None, None, MODEL.plan(data)).review(TRUTH, 0.0, np.zeros(1))


def test_aggregation_creates_causality(capsys):
    run_example("aggregation_causality")
    *_, weight, coarse, fine = map(float, re.findall(r"-?\d\.\d+", capsys.readouterr().out))
    assert abs(weight) > 0.1 and coarse > 0.3 and fine < 0.2


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda fit: tg.granger_test(fit, "orders", 0), "different variables"),
        (lambda fit: tg.granger_test(fit, "prices"), "no variable 'prices'"),
        (lambda fit: tg.impulse_response(fit, 10**8), "Lower h"),
        (lambda fit: tg.nowcast(fit, 0, at="2020"), "no regular dates"),
        (lambda fit: tg.outliers(fit), "ARIMA or StateSpace"),
    ],
)
def test_mistakes(fit, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fit)


def both_monthly(a, b):
    """The shapes and programs of `observed`, with every month a window of its own."""
    return replace(observed(a, a[::3]), x=np.c_[a, b], k=np.ones((240, 2), int))


@pytest.mark.parametrize("size", [1e-2, 1e-5])
def test_a_variable_that_nearly_follows_from_another(fit, size, rng):
    """Less that other one, it gives the same model with a unit Jacobian."""
    orders, noise = np.asarray(fit.data["orders"].x), rng.normal(size=240)
    near, plain = (tg.fit(MODEL, both_monthly(orders, b)) for b in (orders + size * noise, noise))
    assert not near.messages
    close(near.loglik, plain.loglik - 240 * np.log(size), 1e-8)
    close(MODEL.loglik(near.params, near.data), near.loglik, 1e-7)
    close(*(tg.granger_test(one, "shipments").pvalue for one in (near, plain)), 1e-4)
    close(near.forecast(3).mean[:, 0], plain.forecast(3).mean[:, 0], 1e-4)
    held = {"ar": [[np.nan, 0], [np.nan, np.nan]]}
    small = [tg.fit(MODEL, one.data, fixed=held, cov=None) for one in (near, plain)]
    close(near.loglik - small[0].loglik, plain.loglik - small[1].loglik, 1e-4)


def test_rounded_totals_and_a_rounded_lag(fit):
    orders = np.asarray(fit.data["orders"].x)
    totals = orders.reshape(-1, 3).sum(1)
    near, plain = (
        tg.fit(MODEL, observed(orders, b)) for b in (totals.round(2), totals.round(2) - totals)
    )
    close(near.loglik, plain.loglik, 1e-6)
    lagged = tg.fit(MODEL, both_monthly(orders, np.r_[np.nan, orders[:-1]].round(4)))
    assert not lagged.messages
    close(lagged.forecast(3).mean[0, 1], orders[-1], 1e-4)
    close(lagged.forecast(3).se[0, 1] * 1e4, 12**-0.5, 0.1)


def test_a_variable_that_follows_exactly_is_named(fit):
    orders = np.asarray(fit.data["orders"].x)
    for data, rest in [
        (observed(orders, orders.reshape(-1, 3).sum(1)), ","),
        (both_monthly(orders, np.where(np.arange(240) % 7, 5 - 2 * orders, np.nan)), ","),
        (both_monthly(orders, np.r_[np.nan, orders[:-1]]), " 1 period earlier,"),
    ]:
        with pytest.warns(tg.FitWarning, match=f"'shipments' follows exactly from 'orders'{rest}"):
            found = tg.fit(MODEL, data)
        assert found.status == tg.Status.DEGENERATE and len(found.messages) == 1
        assert np.isnan(found.forecast(3).mean).all()


def test_trending_levels_get_a_note(study, fit, rng):
    orders, shipments = (np.asarray(part.x) for part in fit.data.parts.values())
    for trend in (np.cumsum(1 + rng.normal(size=80)), 0.3 * np.arange(80)):
        with pytest.warns(tg.FitWarning, match="trends or wanders.*differences"):
            found = tg.fit(MODEL, observed(orders, shipments + trend))
        assert MODEL.describe_note(1, found.data).startswith("variable 'shipments' trends")
    assert not any("trends" in text for texts in study.fits.messages for text in texts)


def test_annual_totals_have_a_rival_and_the_option_excludes_it():
    """A VAR of one variable is an AR(1), whose rivals are checked against a dense likelihood."""
    months = signal.lfilter([1], [1, -0.6], np.random.default_rng(0).normal(size=(16, 980)))
    years = tg.aggregate(months[:, 500:], 12, "sum")
    plain = tg.fit_many(tg.ARIMA((1, 0, 0)), years)
    i = int(np.argmin(np.where(plain.unidentified, plain.params.ar[:, 0], 1)))
    data = tg.Multivariate({"y": years.select(i)})
    with pytest.warns(tg.FitWarning, match="a rival with ar.*shortest_cycle=24 admits"):
        fit = tg.fit(tg.VAR(1, dim=1), data, cov=None)
    close([fit.loglik, fit.rival_loglik], [plain.loglik[i], plain.rival_loglik[i]], 1e-4)
    calm = tg.VAR(1, dim=2, shortest_cycle=24)
    objective = types.SimpleNamespace(model=calm)
    for angle, admitted in ((0.2, True), (0.3, False), (np.pi, False)):
        ar = 0.9 * linalg.expm(angle * np.array([[0, 1], [-1, 0]]))[None]
        params = calm.params(ar=ar, sigma=np.eye(2))
        assert VARObjective.admissible(objective, params) == admitted
