import jax
import numpy as np
import optax
import pandas as pd
import pytest
from dense_reference import close
from engine_reference import ARMA, N, sample, with_values
from scipy import signal, stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.arima.model import ARIMA as PeerARIMA

import tagg_jax as tg

AR1, WHITE = tg.ARIMA((1, 0, 0)), tg.ARIMA((0, 0, 0))


def vector(params):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(params)])


def peer_at(fit, order, **options):
    """statsmodels at our estimates, and the permutation and scaling from its entries to ours."""
    grid = np.full(fit.data.k.sum(), np.nan)
    grid[fit.data.k.cumsum() - 1] = fit.data.x
    p = fit.params
    peer = PeerARIMA(grid, order=order).smooth(np.r_[p.mean, p.ar, p.ma, p.sigma**2], **options)
    return peer, np.r_[peer.bse[1:-1], peer.bse[0], peer.bse[-1] / (2 * p.sigma)]


@pytest.fixture(scope="module")
def fit():
    return tg.fit(ARMA, sample(0))


def test_optimum_and_errors_match_statsmodels(fit):
    peer, se = peer_at(fit, (1, 0, 1), cov_type="approx")
    assert fit.status is tg.Status.CONVERGED and fit.nobs == N and not fit.messages
    close(fit.loglik, peer.llf)
    close(peer.model.score(peer.params), 0, 1e-3)
    close(vector(fit.se), se, 1e-4)
    close([fit.aic, fit.bic], np.array([2, np.log(N)]) * 4 - 2 * peer.llf)


def test_errors_of_many_coefficients_match_statsmodels(rng):
    """Beyond eight, the Hessian is taken in reverse mode."""
    ar, ma = [0.3, 0.2, -0.2, -0.5, 0.3], [0.6, 0.1, 0.2, 0.5]
    y = signal.lfilter([1, *ma], [1, *-np.array(ar)], rng.normal(size=1000))
    fit = tg.fit(tg.ARIMA((5, 0, 4)), y, init={"ar": ar, "ma": ma}, starts=1)
    close(vector(fit.se), peer_at(fit, (5, 0, 4), cov_type="approx")[1], 1e-3)


def test_sandwich_and_outer_product():
    x = np.random.default_rng(0).standard_t(5, N)
    e = (x - x.mean()) / x.std()
    scores = np.stack([e, e**2 - 1]) / x.std()
    bread = np.diag([1, 0.5]) * x.var() / N
    close(tg.fit(WHITE, x, cov="opg").cov, np.linalg.inv(scores @ scores.T))
    close(tg.fit(WHITE, x, cov="sandwich").cov, bread @ scores @ scores.T @ bread)


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_do_not_matter(fit, scale, shift):
    moved = tg.fit(ARMA, with_values(fit.data, fit.data.x * scale + shift))
    units = np.array([1, 1, scale, scale])
    close((vector(moved.params) - [0, 0, shift, 0]) / units, vector(fit.params), 1e-5)
    close(vector(moved.se) / units, vector(fit.se), 1e-5)
    close(moved.loglik + N * np.log(scale), fit.loglik, 1e-7)


def test_regressors_of_any_size_and_ones_that_add_nothing(rng):
    model, k = tg.ARIMA((0, 1, 0)), 2
    exog = rng.normal(size=(2 * N, 2))
    x = (rng.normal(size=2 * N).cumsum() + exog @ [1, -2]).reshape(N, 2).sum(1)
    plain, scaled = (
        tg.fit(model, tg.Aggregated(x, k, how="sum", exog=exog * s)) for s in (1, [1e-6, 1e9])
    )
    close(scaled.params.beta * [1e-6, 1e9], plain.params.beta)
    close(scaled.se.beta * [1e-6, 1e9], plain.se.beta)
    assert plain.nobs == N - 1 and np.all(np.abs(plain.params.beta - [1, -2]) < 3 * plain.se.beta)
    useless = {
        "a combination": 3 * exog[:, 0],
        "is zero": np.full(2 * N, 0.1),
        "is zero ": np.tile([0.3, -0.3], N),
    }
    for message, column in useless.items():
        frame = pd.DataFrame({"good": exog[:, 0], "bad": column})
        with pytest.raises(ValueError, match=rf"column 1 \('bad'\).*{message}"):
            tg.fit(model, tg.Aggregated(x, k, how="sum", exog=frame))


@pytest.mark.parametrize(
    ("x", "status", "message"),
    [
        (np.full(N, 3.0), tg.Status.DEGENERATE, "constant"),
        (np.full(N, np.nan), tg.Status.DEGENERATE, "no observed value"),
        (np.r_[1.0, 3, 2, np.full(N - 3, np.nan)], tg.Status.DEGENERATE, "too short"),
        (1e200 * np.sin(np.arange(N)), tg.Status.DEGENERATE, "change their units"),
        (np.r_[np.inf, np.arange(N - 1)], tg.Status.NOT_FINITE, "infinite"),
    ],
)
def test_unusable_series(x, status, message):
    with pytest.warns(tg.FitWarning, match=message):
        failed = tg.fit(ARMA, tg.Aggregated(x, 2))
    assert (
        failed.status is status and np.isnan(failed.params.ar).all() and message in failed.summary()
    )


def test_out_of_steps_keeps_its_best_point(fit):
    with pytest.warns(tg.FitWarning, match="max_steps"):
        short = tg.fit(ARMA, fit.data, max_steps=2)
    assert short.status is tg.Status.OUT_OF_STEPS and fit.loglik - 20 < short.loglik < fit.loglik


def test_boundary_estimates_are_flagged(rng):
    with pytest.warns(tg.FitWarning, match="boundary"):
        over_differenced = tg.fit(ARMA, tg.Aggregated(np.diff(rng.normal(size=N + 1)), np.ones(N)))
    assert over_differenced.converged
    close(over_differenced.params.ma, -1, 1e-4)


@pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")
def test_a_unit_ma_root_is_reached_quickly_and_with_sigma_fixed(rng):
    model, y = tg.ARIMA((0, 0, 1)), np.diff(rng.normal(size=N + 1))
    free = tg.fit(model, y, starts=1, cov=None)
    assert free.converged and free.boundary and free.steps <= 14
    # Too small a sigma pushes the root against the circle, where the likelihood is not level.
    held = tg.fit(model, y, fixed={"sigma": 0.5}, starts=1, cov=None)
    assert held.converged and held.boundary
    close([free.params.ma, held.params.ma], -1, 1e-4)


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (ARMA, sample(3, 0, 0, k=1), "nearly cancel"),
        (AR1, sample(0, 0.8, 0, k=2), "signs"),
        (tg.ARIMA((0, 0, 1)), sample(0, 0, 0.6, k=3), "not identified"),
    ],
)
def test_unidentified_parameters_are_flagged(model, data, message):
    with pytest.warns(tg.FitWarning, match=message):
        found = tg.fit(model, data)
    assert found.converged and found.unidentified and np.isfinite(vector(found.params)).all()
    assert np.isfinite(found.se.mean)
    if not model.order[0]:
        assert np.isinf(found.se.ma[0])


def test_fixed_entries_and_the_likelihood_ratio_test(fit):
    small = tg.fit(AR1, fit.data)
    held = tg.fit(
        tg.ARIMA((2, 0, 0)), fit.data, fixed={"ar": [np.nan, 0], "mean": small.params.mean}
    )
    close(held.loglik, small.loglik)
    close(held.params.ar, [small.params.ar[0], 0], 1e-5)
    assert held.df == 2 and held.se.ar[1] == held.se.mean == 0 and "fixed" in held.summary()
    statistic = 2 * (fit.loglik - small.loglik)
    close(tg.lr_test(small, fit), [statistic, 1, stats.chi2.sf(statistic, 1)])
    with pytest.raises(ValueError, match="more free parameters"):
        tg.lr_test(fit, small)
    with pytest.raises(ValueError, match="different data"):
        tg.lr_test(tg.fit(AR1, sample(1)), fit)


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05)])
def test_other_optimisers_reach_the_optimum(optimizer):
    best = tg.fit(AR1, sample(0))
    found = tg.fit(AR1, sample(0), optimizer=optimizer, init={"ar": [0.1]}, starts=2, cov=None)
    assert found.converged and np.isnan(found.se.ar).all()
    close(found.loglik, best.loglik, 1e-8)


def test_derivatives_with_respect_to_the_data():
    data = sample(0)

    def numbers(found):
        return jax.numpy.stack(
            [found.params.ar[0], found.se.ar[0], found.params.mean, found.loglik]
        )

    jacobian = jax.jacrev(lambda x: numbers(tg.fit(AR1, with_values(data, x))))(data.x)
    for i in (0, 57):
        up, down = (
            tg.fit(AR1, with_values(data, data.x + h * np.eye(N)[i])) for h in (0.01, -0.01)
        )
        close(jacobian[:, i], (numbers(up) - numbers(down)) / 0.02, 1e-4)


def test_a_jitted_trial_with_random_windows_lowers_for_cuda():
    def trial(seed):
        windows, noise = jax.random.split(jax.random.key(seed))
        like = tg.Aggregated(np.zeros(N), jax.random.randint(windows, (N,), 0, 5), how="sum")
        return tg.fit(AR1, AR1.simulate(noise, AR1.params(ar=[0.5], sigma=1), like)).params.ar

    exported = jax.export.export(jax.jit(jax.vmap(trial)), platforms=["cuda"])(np.arange(3))
    assert exported.out_avals[0].shape == (3, 1)


def test_ljung_box_tables_and_plot(fit):
    peer = acorr_ljungbox(np.asarray(fit.residuals()), [12], model_df=2, boxpierce=True).iloc[0]
    close(fit.ljung_box(), [peer.lb_stat, 10, peer.lb_pvalue])
    close(fit.ljung_box(12, box_pierce=True).statistic, peer.bp_stat)
    frame = fit.to_frame()
    assert list(frame.index) == fit.entries == ["ar[0]", "ma[0]", "mean", "sigma"]
    close(frame.pvalue, 2 * stats.norm.sf(abs(frame.estimate / frame.se)))
    assert f"{fit.loglik:.3f}" in fit.summary() and "Ljung-Box" in fit.summary()
    close(fit.plot()[0].lines[0].get_ydata(), fit.residuals())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"phi": 0}}, "names 'phi'"),
        ({"fixed": {"ar": [0.1, 0.2]}}, "must have shape"),
        ({"fixed": {"sigma": -1}}, "Positive"),
        ({"init": {"ar": [1.5]}}, "Stationary"),
        ({"init": [0.5]}, "init must be"),
        ({"cov": "robust"}, "cov must be one of"),
        ({"starts": 0}, "starts"),
        ({"optimizer": optax.adam}, "optimizer must be"),
        ({"key": 3}, "key must be"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tg.fit(ARMA, sample(0), **options)
