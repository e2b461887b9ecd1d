"""A user's own system on several variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_reference import close
from multivariate_reference import EARLY, Dense, window_rows
from scipy import stats

import tagg_jax as tg
from tagg_jax._trees import replace

RNG = np.random.default_rng(2)


def autoregression(p):
    return tg.LinearGaussian(p["ar"], p["sigma"], jnp.eye(3), mean=p["mean"])


def test_a_system_that_is_a_var_on_every_kind_of_window():
    parts = {
        "pieces": tg.MixedFrequency(
            RNG.normal(size=4), [0, 2, 7, 9], [3, 6, 9, 11], how=["sum", "mean", "first", "last"]
        ),
        "growth": tg.Aggregated([0.3, -1, np.nan, 2, 1], [3, 2, 4, 1, 2], how="growth"),
        "weighted": tg.Aggregated([1, np.nan, 2], 3, weights=[1.0, -0.5, 2.0]),
    }
    given = {"ar": RNG.normal(0, 0.3, (3, 3)), "sigma": np.tri(3), "mean": np.array([1.0, -2, 3])}
    model, data = tg.StateSpace(autoregression, given), tg.Multivariate(parts)
    dense, found = (
        Dense(tg.VAR(dim=3).params(**given), parts, 14),
        model.smooth(given, data, after=2),
    )
    close(model.loglik(given, data), dense.loglik)
    close(found.mean, dense.mean)
    close(found.cov, dense.cov)
    assert found.columns == tuple(parts) and model.residuals(given, data).shape == data.x.shape


def drifting(p, z):
    """A VAR(1) whose shocks and means move with `z`."""
    return tg.LinearGaussian(p["ar"], z[0] * jnp.eye(2), jnp.eye(2), mean=z[1] * p["slope"])


def test_a_system_that_varies_on_logged_parts():
    given = {"ar": np.array([[0.5, 0.2], [0.0, 0.3]]), "slope": np.array([1.0, -2.0])}
    z, x = RNG.uniform(0.5, 2, (12, 2)), RNG.normal(size=12)
    totals = tg.MixedFrequency(3 * np.exp(x[9:]), [0, 3, 6], [3, 6, 9], how="sum", log=True)
    model, data = (
        tg.StateSpace(drifting, given, varying=True),
        tg.Multivariate({"a": x[:9], "b": totals}, exog=z),
    )
    powers = [np.linalg.matrix_power(given["ar"], j) for j in range(72)]
    effects = np.block([[powers[t - s] * (s <= t) for s in range(72)] for t in range(60, 72)])
    effects = effects * np.repeat(np.r_[[z[0, 0]] * 60, z[:, 0]], 2)
    prior, centre = effects @ effects.T, np.outer(z[:, 1], given["slope"]).ravel()
    means = np.kron(np.eye(3, 4), np.ones(3) / 3)
    rows = np.vstack([np.kron(np.eye(9, 12), [1, 0]), np.kron(means, [0, 1])])
    law = stats.multivariate_normal(rows @ centre, rows @ prior @ rows.T)
    gain = np.linalg.solve(law.cov, rows @ prior).T
    close(model.loglik(given, data), law.logpdf(x))
    found, key = model.smooth(given, data, after=3), jax.random.key(0)
    close(found.mean.ravel(), centre + gain @ (x - law.mean))
    close(found.cov, prior - gain @ rows @ prior)
    close(model.states(given, data, after=3).mean.ravel(), found.mean.ravel() - centre)
    filtered = model.states(given, data, filtered=True, after=3)
    close(filtered.mean[8:], found.mean[8:] - centre.reshape(12, 2)[8:])
    close(filtered.se[:2, 0], 0, 1e-6)
    draws = np.array(found.levels().sample(key, 5))
    draws[..., 1] = np.log(draws[..., 1])
    close(draws.reshape(5, -1) @ rows.T, np.tile(x, (5, 1)))


def common_trend(p):
    """A random walk behind two noisy variables. The second has a level of its own."""
    mean = jnp.array([0.0, p["gap"]])
    return tg.LinearGaussian(
        [[1.0]], p["step"][None], [[1], [2]], mean=mean, noise=p["noise"], diffuse=True
    )


TREND = tg.StateSpace(
    common_trend,
    {"step": 1.0, "noise": [1.0, 1.0], "gap": 0.0},
    dict.fromkeys(("step", "noise"), tg.Positive()),
)


def test_a_common_trend_is_fitted_and_nowcast():
    truth = TREND.params(step=500, noise=[1000, 2000], gap=1e5)
    like = tg.Multivariate(
        {"survey": np.zeros(62), "sales": tg.Aggregated(np.zeros(20), 3, how="sum")}
    )
    data = TREND.simulate(jax.random.key(0), truth, like)
    fit = tg.fit(TREND, data, cov=None)
    p = fit.params
    assert fit.nobs == 81 and abs(p["gap"] - 1e5) < 2e3 and 200 < p["step"] < 1000

    # The first value determines the start; so do the contrasts with it, for the next quarter too.
    sums = window_rows(tg.Aggregated(np.zeros(21), 3, how="sum"), 63 + EARLY)[:, EARLY:]
    rows = np.vstack([np.eye(62, 63), 2 * sums])
    noise = np.diag(np.repeat([*p["noise"], 0], [62, 20, 1]) ** 2)
    contrasts = (np.eye(83) - np.outer(rows.sum(1), np.eye(83)[0]))[1:]
    walk = rows @ np.tri(63) * p["step"]
    cov = contrasts @ (walk @ walk.T + noise) @ contrasts.T
    x = contrasts @ np.r_[data["survey"].x, data["sales"].x - 3 * p["gap"], 0]
    close(fit.loglik, stats.multivariate_normal(cov=cov[:-1, :-1]).logpdf(x[:-1]))
    weights = np.linalg.solve(cov[:-1, :-1], cov[-1, :-1])
    shorter = tg.Multivariate({"survey": data["survey"].x[:60], "sales": data["sales"]})
    found = tg.news(fit, "sales", data, old=shorter)
    close(found.after, weights @ x[:-1] - x[-1] + 3 * p["gap"])
    close(found.se_after**2, cov[-1, -1] - weights @ cov[-1, :-1])
    close(found.to_frame()["weight"], weights[59:61])
    close(tg.impulse_response(fit, 1).response[1, :, 0], [p["step"], 2 * p["step"]])
    for analysis in (tg.outliers, tg.missing_values, tg.seasonal_adjust):
        with pytest.raises(TypeError, match="one variable"):
            analysis(fit)
    with pytest.raises(TypeError, match="one variable"):
        tg.mean_change_lr(TREND, data)
    varying = replace(fit, model=tg.StateSpace(drifting, p, varying=True))
    for analysis in (tg.impulse_response, tg.variance_decomposition):
        with pytest.raises(ValueError, match="varying=True"):
            analysis(varying, 2)
    with pytest.raises(ValueError, match="takes no regressors"):
        tg.fit(TREND, tg.Multivariate(data.parts, exog=np.arange(data.span())))


def test_the_loading_needs_a_row_for_each_variable():
    for data in (np.arange(9.0), tg.Multivariate(dict.fromkeys("abc", np.arange(9.0)))):
        with pytest.raises(ValueError, match="loading has 2 rows"):
            tg.fit(TREND, data)
