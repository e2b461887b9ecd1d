"""A VAR in levels, against dense algebra and least squares."""

import jax
import numpy as np
import pandas as pd
import pytest
from dense_reference import close
from example_runner import run_example
from multivariate_reference import EARLY, window_rows
from scipy import stats
from statsmodels.tsa.api import VAR

import tagg_jax as tg
from tagg_jax._trees import flatten, replace

MODEL = tg.VAR(2, stationary=False)
AR = np.array([[[1.2, 0.1], [0.3, 0.6]], [[-0.25, -0.04], [0.0, 0.1]]])
TRUTH = MODEL.params(ar=AR, sigma=[[1, 0], [0.4, 0.7]], intercept=[0.3, -0.2], beta=[[0.5, -1]])


class Dense:
    """`y = centre + walks @ levels + effects @ e`, with unknown levels, given the windows."""

    def __init__(self, parts, exog, stop):
        periods, sizes = len(exog), np.diag(np.linalg.norm(TRUTH.sigma, axis=1))
        path = [np.eye(2, 3 + 2 * periods, 1)]
        for t in range(periods):
            shock, one = np.eye(2, 3 + 2 * periods, 3 + 2 * t), np.eye(1, 3 + 2 * periods)
            drift = np.outer(TRUTH.intercept + exog[t] @ TRUTH.beta, one)
            early = path[-1] + sizes @ shock
            path.append(
                early
                if t < stop
                else drift + AR[0] @ path[-1] + AR[1] @ path[-2] + TRUTH.sigma @ shock
            )
        self.centre, self.walks, effects = np.split(np.vstack(path[1:]), [1, 3], 1)
        self.prior = effects @ effects.T
        rows = [window_rows(part, periods + EARLY)[:, EARLY:] for part in parts.values()]
        design = np.vstack([np.kron(own, np.eye(2)[i]) for i, own in enumerate(rows)])
        x = np.concatenate([part.x for part in parts.values()])
        ends = np.concatenate([np.cumsum(part.k) for part in parts.values()])
        self.design, self.x, self.ends = (a[~np.isnan(x)] for a in (design, x, ends))

    def given(self, stop):
        """The diffuse log-likelihood of the windows that end by `stop`, and the law of `y`."""
        design, x = self.design[self.ends <= stop], self.x[self.ends <= stop]
        cov, walks, errors = (
            design @ self.prior @ design.T,
            design @ self.walks,
            x - design @ self.centre[:, 0],
        )
        information = walks.T @ np.linalg.solve(cov, walks)
        levels = np.linalg.solve(information, walks.T @ np.linalg.solve(cov, errors))
        loglik = stats.multivariate_normal(walks @ levels, cov).logpdf(errors)
        gain = np.linalg.solve(cov, design @ self.prior).T
        slopes = self.walks - gain @ walks
        mean = self.centre[:, 0] + gain @ errors + slopes @ levels
        left = (
            self.prior
            - gain @ design @ self.prior
            + slopes @ np.linalg.solve(information, slopes.T)
        )
        return loglik - np.linalg.slogdet(information)[1] / 2, mean.reshape(-1, 2), left


@pytest.fixture(scope="module")
def ragged():
    """Sums that straddle the end of the presample, which a late start puts at period 4."""
    rng = np.random.default_rng(0)
    stock, exog = 50 + rng.normal(size=20).cumsum(), rng.normal(size=(24, 1))
    stock[[0, 1, 9]] = np.nan
    flow = tg.Aggregated(150 + rng.normal(size=6), [3, 3, 2, 4, 3, 3], how="sum")
    parts = {"stock": tg.Aggregated(stock), "flow": flow}
    return tg.Multivariate(parts, exog=exog), Dense(parts, exog, 4)


def test_the_likelihood_is_conditional_on_the_presample(ragged):
    data, dense = ragged
    close(MODEL.loglik(TRUTH, data), dense.given(24)[0] - dense.given(4)[0])
    assert np.isfinite(MODEL.residuals(TRUTH, data)).sum() == (dense.ends > 4).sum()

    @jax.jit
    def gradients(params):
        objective = MODEL.objective(data, None, None, MODEL.plan(data))
        plain = jax.grad(lambda at: MODEL.loglik(objective.units.outward(at), data))
        standard = objective.units.inward(params)
        return flatten(objective.score(standard)[1]), flatten(plain(standard))

    close(*gradients(TRUTH), 1e-7)


def test_projections_and_their_draws(ragged):
    (data, dense), key = ragged, jax.random.key(0)
    found, (_, mean, cov) = MODEL.smooth(TRUTH, data, after=4), dense.given(24)
    close(found.mean, mean)
    close(found.se.ravel() ** 2, np.diag(cov))
    close(found.cov, cov)
    sums = np.kron(np.eye(8), np.kron(np.ones(3), np.eye(2)))
    close(found.aggregate(3).se.ravel() ** 2, np.diag(sums @ cov @ sums.T))
    draws = np.reshape(found.sample(key, 4000), (4000, -1))
    close(draws @ dense.design.T, np.tile(dense.x, (4000, 1)))
    sizes = np.sqrt(np.diag(cov) + 1e-6)
    assert abs((np.cov(draws.T) - cov) / sizes / sizes[:, None]).max() < 0.08
    shorter = replace(data, exog=data.exog[:20])
    close(MODEL.forecast(TRUTH, shorter, 4, exog=data.exog[20:]).mean, mean[20:])
    with pytest.raises(ValueError, match="exog needs 24 rows"):
        MODEL.forecast(TRUTH, shorter, 4)

    filtered, (_, mean, cov) = MODEL.states(TRUTH, data, filtered=True), dense.given(11)
    close([filtered.mean[10], filtered.se[10] ** 2], [mean[10], np.diag(cov)[20:22]])
    assert np.isnan(filtered.mean[:4]).all() and np.isfinite(filtered.mean[4:]).all()


@pytest.fixture(scope="module")
def fit():
    months = pd.period_range("2001-01", periods=126, freq="M")
    exog = pd.DataFrame({"oil": np.random.default_rng(1).normal(size=126)}, months)
    like = tg.Multivariate(pd.DataFrame(30.0, months[:120], ["a", "b"]), exog=exog)
    return tg.fit(MODEL, MODEL.simulate(jax.random.key(0), TRUTH, like))


def test_complete_data_give_least_squares(fit, tmp_path):
    y, exog = np.asarray(fit.data.x), fit.data.exog
    peer = VAR(y, exog=exog[:120]).fit(2)
    assert (y[:2] == 30).all() and fit.nobs == 236 and not fit.messages
    close(fit.loglik, peer.llf)
    close(fit.params.ar, peer.coefs, 1e-6)
    close([fit.params.intercept, fit.params.beta[0]], peer.params[:2], 1e-5)
    # The peer's errors have a correction for the six coefficients of an equation.
    close([fit.se.intercept, fit.se.beta[0]], peer.stderr[:2] * np.sqrt(112 / 118), 1e-5)
    assert (abs(flatten(fit.params) - flatten(TRUTH)) <= 4 * flatten(fit.se)).all()
    close(fit.forecast(6).mean, peer.forecast(y[-2:], 6, exog[120:]), 1e-6)
    shares = tg.variance_decomposition(fit, 5)
    close(shares.share, peer.fevd(5).decomp.swapaxes(0, 1), 1e-6)
    assert shares.to_frame().loc[("a", "b", 1), "share"] == shares.share[0, 1, 0]
    assert "beta[oil,b]" in fit.entries and "presample, to period 1 (2001-02)" in fit.summary()
    fit.save(tmp_path / "fit")
    close(tg.load(tmp_path / "fit").forecast(6).mean, fit.forecast(6).mean)


def test_units_and_a_regressor_that_is_constant(fit):
    units, data = np.array([1e9, 1e-9]), fit.data
    other = tg.fit(MODEL, replace(data, x=units * (data.x + 1e4), exog=1e-6 * data.exog + 1e-3))
    for ours, plain in ((other.params, fit.params), (other.se, fit.se)):
        close(ours.ar * units / units[:, None], plain.ar, 1e-5)
        close(ours.beta / units / 1e6, plain.beta, 1e-5)
    with pytest.raises(ValueError, match=r"'oil'\) is constant"):
        tg.fit(MODEL, replace(data, exog=0 * data.exog + 0.1))


def test_logged_parts(fit):
    """Logs of totals are logs of means, less that of their length."""
    a, b = np.asarray(fit.data.x).T / [[1], [100]]
    months = fit.data.dates.index
    totals = pd.Series(np.exp(b), months).resample("Q").sum().iloc[:-1]
    series, exog = {"a": pd.Series(a, months), "b": totals}, fit.data.exog
    data = tg.Multivariate.from_pandas(series, how={"b": "sum"}, transform={"b": "log"}, exog=exog)
    part = tg.MixedFrequency.from_pandas(totals, "M", how="sum", log=True)
    close(np.nan_to_num(tg.Multivariate({"a": a, "b": part}).x), np.nan_to_num(data.x))
    close(data["b"].x, np.log(totals / 3))
    logged = replace(fit, data=data)
    fine = logged.smooth()
    assert fine.column("b").in_logs and not fine.column("a").in_logs
    levels = fine.levels()
    close(levels.mean, np.c_[a, np.exp(fine.mean[:, 1])])
    close(levels.interval()[0][:, 1], np.exp(fine.interval()[0][:, 1]))
    found = tg.nowcast(logged, "b", at="2010Q3", h=2)
    close(found.mean, [totals.iloc[-1], 3 * np.exp(fine.mean[-3:, 1].mean())])


def test_mistakes(fit):
    for call, message in (
        (lambda: tg.fit(tg.VAR(), fit.data), "no regressors.*stationary=False"),
        (lambda: tg.nowcast(fit, "a", h=7), "exog needs 127 rows"),
        (lambda: MODEL.params(sigma=np.eye(2), mean=[0, 0]), "no mean"),
        (lambda: tg.VAR().params(sigma=np.eye(2), intercept=[0, 0]), "stationary=False"),
        (lambda: tg.Minnesota(0.0), "tightness must be positive"),
        (lambda: tg.Minnesota(own=[1, 0, 1])(TRUTH), "own must have an entry for each of 2"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_the_bootstrap_corrects_least_squares_for_its_bias(fit):
    def estimates(key):
        y = np.asarray(simulate(key).x)
        return VAR(y, exog=fit.data.exog[:120]).fit(2).coefs

    simulate = jax.jit(lambda key: MODEL.simulate(key, fit.params, fit.data))
    plain = np.array([estimates(key) for key in jax.random.split(jax.random.key(1), 400)])
    boot, spread = fit.bootstrap(400), plain.std(0)
    assert boot.failed == 0 and boot.unmatched == 0
    assert (abs(boot.params.ar - (2 * fit.params.ar - plain.mean(0))) < 0.25 * spread).all()
    assert (abs(np.log(boot.draws.ar.std(0) / spread)) < 0.2).all()
    ahead = fit.forecast(1)
    assert (abs(MODEL.forecast(boot.params, fit.data, 1).mean - ahead.mean) < ahead.se / 2).all()


def test_the_example_forecasts_a_year_of_gdp(capsys):
    run_example("var_in_levels")
    printed = capsys.readouterr().out
    rows = np.array(
        [line.split()[1:] for line in printed.splitlines() if line[:5] == "2004Q"], float
    )
    _, _, lower, upper, published = rows.T
    assert printed.startswith("converged") and len(rows) == 4
    assert ((lower < published) & (published < upper) & (upper < 1.06 * lower)).all()
    responses = printed.split("68% band:")[1].splitlines()[3:8]
    _, response, _, lower, upper = np.array([line.split() for line in responses], float).T
    assert ((lower > 0) & (lower < response) & (response < upper) & (upper < 2)).all()
