from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from dense_reference import close, observation_matrix
from state_space_reference import DenseProcess

import tagg_jax as tg

K = np.random.default_rng(1).integers(1, 5, 32)
STOP, PERIODS = K.cumsum(), int(K.sum())
SUMS = observation_matrix(STOP - K, STOP, "sum", PERIODS)
EXOG = np.random.default_rng(2).normal(size=(PERIODS + 4, 1))


def trend(p):
    shock = jnp.diag(jnp.array([p["level"], p["slope"]]))
    return tg.LinearGaussian([[1, 1], [0, 1]], shock, [1, 0], noise=p["noise"], diffuse=True)


def walk(p):
    # A JAX array is traced under jit, and must serve all the same.
    return tg.LinearGaussian([[1]], [jnp.sqrt(p["variance"])], [1], diffuse=jnp.array([True]))


def autoregression(p):
    return tg.LinearGaussian([[p["ar"]]], [p["sigma"]], [1], mean=p["mean"])


TRUTH = {"level": 1.0, "slope": 0.4, "noise": 1.5}
TREND = tg.StateSpace(trend, dict.fromkeys(TRUTH, 1.0), tg.Positive())
WALK = tg.StateSpace(walk, {"variance": 1.0}, {"variance": tg.Positive()})
AR = tg.StateSpace(
    autoregression,
    {"ar": 0.3, "sigma": 1.0, "mean": 0.0},
    {"ar": tg.Stationary(), "sigma": tg.Positive()},
)


@pytest.fixture(scope="module")
def sums():
    like = tg.Aggregated(np.zeros(32), K, how="sum")
    return jax.device_get(TREND.simulate(jax.random.key(3), TRUTH, like))


@pytest.fixture(scope="module")
def twins():
    """One model of one series with a regressor, as a user's own and as ARIMA."""
    arima, like = tg.ARIMA((1, 0, 0)), tg.Aggregated(np.zeros(32), K, how="sum", exog=EXOG)
    truth = arima.params(ar=[0.6], sigma=1.0, mean=3.0, beta=[2.0])
    x = np.array(arima.simulate(jax.random.key(0), truth, like).x)
    x[5] = np.nan
    data = tg.Aggregated(x, K, how="sum", exog=EXOG)
    return tg.fit(AR, data), tg.fit(arima, data)


@pytest.mark.parametrize("params", [TRUTH, {"level": 0.0, "slope": 0.4, "noise": 0.0}])
def test_likelihood_and_projections_match_dense_algebra(sums, params):
    x = np.where(np.isin(range(32), [0, 7]), np.nan, sums.x)
    data, J = tg.Aggregated(x, K, how="sum"), np.pad(SUMS, ((0, 0), (2, 3)))
    process = DenseProcess(trend(params), PERIODS + 5)
    close(TREND.loglik(params, data), process.loglik(x, J), 1e-7)
    (mean, cov), found = process.project(x, J), TREND.smooth(params, data, before=2, after=3)
    close(found.mean, mean, 1e-6)
    close(found.cov, cov, 1e-5)
    close(TREND.forecast(params, data, 3).mean, mean[-3:], 1e-6)
    close(TREND.forecast(params, data, 3).cov, cov[-3:, -3:], 1e-5)
    assert np.isfinite(TREND.simulate(jax.random.key(0), params, sums).x).all()


def test_any_weights_and_overlapping_windows(rng):
    process, weights = DenseProcess(trend(TRUTH), PERIODS), rng.uniform(0.5, 2, (32, 4))
    J, x = SUMS.copy(), rng.normal(size=32)
    J[J > 0] = weights[np.arange(4) < K[:, None]]
    close(TREND.loglik(TRUTH, tg.Aggregated(x, K, weights=weights)), process.loglik(x, J), 1e-7)
    # With measurement error a total need not agree with its parts, and says something more.
    start, stop = np.r_[0:24, 0:24:3], np.r_[1:25, 3:27:3]
    data = tg.MixedFrequency(x, start, stop, how="sum")
    J = observation_matrix(start, stop, "sum", PERIODS)[data.order]
    close(TREND.loglik(TRUTH, data), process.loglik(x[data.order], J), 1e-7)
    with pytest.raises(ValueError, match="other values imply"):
        WALK.loglik({"variance": 1.0}, data)


def test_what_the_data_leave_open_is_marked():
    data = tg.Aggregated(np.r_[np.full(31, np.nan), 4.0], K, how="sum")
    assert np.isinf(TREND.forecast(TRUTH, data, 3).se).all()


def test_the_nile_agrees_with_statsmodels():
    def local_level(p):
        level, noise = jnp.sqrt(p["variances"])
        return tg.LinearGaussian([[1]], [level], [1], noise=noise, diffuse=True)

    def start(data):
        return {"variances": jnp.var(data.x) * jnp.ones(2)}

    y = sm.datasets.nile.load_pandas().data["volume"].to_numpy()
    fit = tg.fit(tg.StateSpace(local_level, start, tg.Positive()), y)
    peer = sm.tsa.UnobservedComponents(y, "llevel", use_exact_diffuse=True)
    peer = peer.fit(disp=False, method="nm", maxiter=2000, xtol=1e-8, cov_type="approx")
    close(fit.params["variances"] / peer.params[::-1], [1, 1], 1e-4)
    close(fit.se["variances"] / peer.bse[::-1], [1, 1], 1e-3)
    close(fit.smooth().mean, peer.smoothed_state[0], 1e-4)


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_results_do_not_depend_on_units(sums, twins, scale, shift):
    for fit in (tg.fit(TREND, sums), twins[0]):
        x = scale * fit.data.x + shift * K
        moved = tg.fit(fit.model, tg.Aggregated(x, K, how="sum", exog=fit.data.exog))
        for name, value in fit.params.items():
            unit = 1 if name == "ar" else scale
            close((moved.params[name] - shift * (name == "mean")) / unit, value, 1e-4)
            close(moved.se[name] / unit, fit.se[name], 1e-4)


@pytest.mark.filterwarnings("ignore:.*boundary")
def test_one_constraint_for_all_leaves_the_regressors_free(sums):
    fit = tg.fit(
        TREND, tg.Aggregated(sums.x - 5 * SUMS @ EXOG[:PERIODS, 0], K, how="sum", exog=EXOG)
    )
    assert abs(fit.params["beta"][0] + 5) < 3 * fit.se["beta"][0]
    close(TREND.loglik(TREND.params(**fit.params), fit.data), fit.loglik)


def test_a_mean_may_be_any_function_of_the_parameters(twins):
    def system(p):
        return autoregression(p | {"mean": p["constant"] / (1 - p["ar"])})

    model = tg.StateSpace(system, {"ar": 0.3, "sigma": 1, "constant": 0}, AR.declared)
    fit = tg.fit(model, tg.Aggregated(1e6 * (twins[0].data.x + 20 * K), K, how="sum", exog=EXOG))
    close(system(fit.params).mean / 1e6, 20 + twins[0].params["mean"], 1e-4)
    close(fit.se["ar"], twins[0].se["ar"], 1e-3)


def test_a_vector_of_logarithms_starts_far_from_the_data(twins):
    def system(p):
        return autoregression({"ar": jnp.tanh(p[0]), "sigma": jnp.exp(p[1] / 2), "mean": p[2]})

    data = tg.Aggregated(1e4 * (twins[0].data.x + 50 * K), K, how="sum")
    fit, x = tg.fit(tg.StateSpace(system, np.array([0.1, 0, 0])), data), twins[0].data.x
    at = {"ar": np.tanh(fit.params[0]), "sigma": np.exp(fit.params[1] / 2) / 1e4}
    slope = jax.grad(AR.loglik)(
        at | {"mean": fit.params[2] / 1e4 - 50}, tg.Aggregated(x, K, how="sum")
    )
    close(list(slope.values()), np.zeros(3), 1e-3)


def test_a_variance_of_zero_is_flagged_and_one_can_be_fixed(rng):
    data = tg.Aggregated(SUMS @ np.arange(PERIODS) + (-1.0) ** np.arange(32), K, how="sum")
    with pytest.warns(tg.FitWarning, match="boundary"):
        fit = tg.fit(TREND, data)
    assert fit.converged and fit.params["slope"] < 1e-5 and np.isnan(fit.se["slope"])
    held = tg.fit(TREND, data, fixed={"level": 1e-9, "slope": 1e-9})
    close(held.params["noise"], fit.params["noise"], 1e-4)


def test_a_fit_is_that_of_the_same_arima(twins):
    ours, arima = twins
    close(ours.loglik, arima.loglik)
    for name in ours.params:
        close(np.ravel(ours.params[name]), np.ravel(getattr(arima.params, name)), 1e-4)
        close(np.ravel(ours.se[name]), np.ravel(getattr(arima.se, name)), 1e-4)
    close(ours.ljung_box(), arima.ljung_box(), 1e-4)
    assert "StateSpace(autoregression)" in ours.summary() and "beta[0]" in ours.entries


@pytest.mark.parametrize(
    "analysis",
    [
        lambda fit: fit.forecast(4, uncertain_beta=True).se,
        lambda fit: tg.seasonal_adjust(fit, period=4).adjusted.mean,
        lambda fit: tg.outliers(fit, 30, kinds="level-shift", refit=False).statistic,
        lambda fit: tg.reallocation(fit, STOP[10], STOP[13]).present,
        lambda fit: tg.structural_change(fit, 50, refit=False).deterministic,
        lambda fit: tg.restrict(fit, 4, {(-2, 4): 20.0}).mean,
        lambda fit: tg.missing_values(fit).mean,
        lambda fit: tg.seasonal_adjust(fit, period=2).trend.mean,
        lambda fit: tg.update(fit, [5.0], k=2).statistic,
        lambda fit: tg.disaggregate(fit, "arima").se,
        lambda fit: tg.mean_change_lr(fit.model, fit.data, fit.params, reps=0).statistic,
    ],
)
def test_an_analysis_is_that_of_the_same_arima(twins, analysis):
    close(*map(analysis, twins), 1e-3)


@pytest.mark.filterwarnings("ignore:.*boundary")
def test_a_search_finds_an_outlier_in_a_trend(sums):
    fit = tg.fit(TREND, tg.Aggregated(sums.x + 200.0 * (np.arange(32) == 20), K, how="sum"))
    found = tg.outliers(fit)
    assert found.kind == ["additive"] and STOP[19] <= found.position[0] < STOP[20]
    with pytest.raises(ValueError, match="innovational"):
        tg.outliers(fit, kinds="innovational")


def test_a_study_recovers_the_truth_and_resumes(tmp_path):
    like, options = tg.Aggregated(np.zeros(32), K, how="sum"), {"checkpoint": tmp_path}
    study = tg.study(WALK, {"variance": 4.0}, like, 200, **options)
    row = study.summary().loc["variance"]
    assert abs(row["bias"]) < 3 * row["mcse"] and row["coverage"] > 0.85
    again = tg.study(WALK, {"variance": 4.0}, like, 200, **options)
    close(again.fits.params["variance"], study.fits.params["variance"], 0)
    assert study.fits.forecast(2).mean.shape == (200, 2)


def test_a_saved_fit_asks_for_its_function(sums, tmp_path):
    fit, path = tg.fit(TREND, sums), tmp_path / "fit"
    fit.save(path)
    bare = tg.load(path)
    assert bare.params == fit.params and bare.to_frame().equals(fit.to_frame())
    with pytest.raises(TypeError, match="needs the function trend; pass it to load in types="):
        bare.forecast(3)
    for given in (trend, TREND):
        close(tg.load(path, types=[given]).forecast(3).mean, fit.forecast(3).mean, 0)
    other = tg.StateSpace(lambda p: trend(p | {"level": 9 * p["level"]}), TRUTH, tg.Positive())
    with pytest.raises(ValueError, match="not the saved model"):
        tg.load(path, types=[other])


class Pair(NamedTuple):
    ar: Any
    sigma: Any


def test_parameters_are_any_pytree(sums):
    def system(p):
        return tg.LinearGaussian(p.ar[None], [p.sigma], [1])

    model = tg.StateSpace(system, Pair([0.5], 1), Pair(tg.Stationary(), None))
    params, arima = model.params(ar=[0.7], sigma=2), tg.ARIMA((1, 0, 0), mean=False)
    close(jax.jit(model.loglik)(params, sums), arima.loglik(arima.params(ar=[0.7], sigma=2), sums))
    with pytest.raises(TypeError, match="field beta"):
        tg.fit(model, tg.Aggregated(sums.x, K, how="sum", exog=EXOG))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tg.StateSpace(trend(TRUTH), TRUTH), "system must be a function"),
        (lambda: tg.StateSpace(lambda p: p, TRUTH), "must return a LinearGaussian"),
        (lambda: tg.StateSpace(trend, TRUTH, {"slop": tg.Positive()}), "names 'slop'"),
        (lambda: tg.StateSpace(trend, TRUTH, {"slope": tg.Positive}), "such as Positive"),
        (lambda: tg.StateSpace(trend, TRUTH | {"slope": -1}, tg.Positive()), "start..slope"),
        (lambda: tg.StateSpace(autoregression, {"ar": 1.1, "sigma": 1, "mean": 0}), "explosive"),
        (lambda: AR.loglik({"ar": 1.0, "sigma": 1, "mean": 0}, [1, 2]), "unit root"),
        (lambda: AR.loglik({"ar": 0.5}, [1, 2]), "dict of ar, mean, sigma"),
        (lambda: AR.params(ar=0.5), "sigma.* breaks its constraint"),
        (lambda: AR.params(phi=0.5), "'phi' is not among"),
        (lambda: tg.fit(AR, tg.Sampled([1.0, 2.0])), "needs windows"),
        (
            lambda: tg.fit(tg.StateSpace(walk, lambda d: {"variance": 0}, tg.Positive()), K),
            "no likelihood",
        ),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
