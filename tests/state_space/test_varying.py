"""Systems that vary in time or state their start, against dense algebra and statsmodels."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from dense_reference import close, observation_matrix
from state_space_reference import DenseProcess

import tagg_jax as tg

START, STOP = np.array([[1, 4, 6, 4, 9, 10, 13], [4, 6, 7, 9, 10, 13, 16]])
X, PERIODS = np.array([2.0, -1.0, 0.5, 3.0, 1.0, 4.0, 2.0]), 18
J = observation_matrix(START, STOP, "sum", PERIODS)
Z = np.random.default_rng(0).uniform(0.5, 1.5, (PERIODS, 3))
PARAMS = {"ar": 0.8, "size": 0.7, "first": 1.5}


def everything(p, z):
    """A drifting coefficient beside an autoregression, and all of it varies."""
    return tg.LinearGaussian(
        jnp.array([[1, 0.2 * z[1]], [0, p["ar"] * z[0]]]),
        jnp.diag(jnp.array([0.3, p["size"] * z[1]])),
        jnp.array([z[2], 1]),
        mean=p["first"] * z[0],
        noise=0.2 * z[2],
        diffuse=[True, False],
        start_mean=p["first"],
        start_cov=2 * jnp.eye(2),
    )


MODEL = tg.StateSpace(everything, PARAMS, varying=True)


def windows(exog):
    return tg.MixedFrequency(X, START, STOP, how="sum", exog=exog)


class DenseVarying(DenseProcess):
    def __init__(self, params, exog):
        systems = jax.device_get(jax.vmap(lambda z: everything(params, z))(exog))
        # Columns: the first state's mean, its unknown entry, its other entry, and the shocks.
        effects, rows = np.zeros((2, 3 + 2 * PERIODS)), []
        effects[:, :3] = [[0, 1, 0], [params["first"], 0, np.sqrt(2)]]
        for t in range(PERIODS):
            effects = systems.transition[t] @ effects
            effects[:, 3 + 2 * t : 5 + 2 * t] = systems.shock[t]
            rows.append(systems.loading[t] @ effects)
        mean, self.basis, self.factor = np.split(np.array(rows), [1, 2], 1)
        self.mean, self.cov = mean[:, 0] + systems.mean, self.factor @ self.factor.T
        self.noise = systems.noise[STOP - 1] ** 2

    def _observed(self, x, J, variable):
        return super()._observed(x, J, np.arange(len(x)))


def test_every_part_varies_through_overlapping_windows():
    dense, data = DenseVarying(PARAMS, Z), windows(Z)
    value, slopes = jax.jit(jax.value_and_grad(lambda p, z: MODEL.loglik(p, windows(z)), (0, 1)))(
        PARAMS, Z
    )
    close(value, dense.loglik(X, J))

    def moved(step):
        params = {name: value + step for name, value in PARAMS.items()}
        return DenseVarying(params, Z + step * Z**2).loglik(X, J)

    along = sum(slopes[0].values()) + (slopes[1] * Z**2).sum()
    close(along, (moved(1e-5) - moved(-1e-5)) / 2e-5, 1e-6)
    (mean, cov), smooth = dense.project(X, J), MODEL.smooth(PARAMS, data, after=2)
    close(smooth.mean, mean)
    close(smooth.cov, cov)
    close(np.cov(smooth.sample(jax.random.key(0), 20_000).T), cov, 0.05 * cov.max())
    ahead = MODEL.forecast(PARAMS, windows(Z[:16]), 2, exog=Z[16:])
    close(ahead.mean, mean[16:])
    close(ahead.se**2, np.diag(cov)[16:])
    # The unit of a loading is no part of the answer, although a tolerance could make it so.
    tiny = tg.StateSpace(
        lambda p, z: tg.LinearGaussian(
            jnp.eye(2), jnp.diag(p / z[2:]), z[:2] * z[2:], noise=1.0, diffuse=True
        ),
        0.3,
        varying=True,
    )
    units = [np.hstack([Z[:, :2], np.tile(own, (PERIODS, 1))]) for own in ([1, 1], [1e-6, 1e9])]
    close(*(tiny.loglik(0.3, windows(exog)) for exog in units))


def test_simulation_follows_the_periods():
    dense, key = DenseVarying(PARAMS, Z), jax.random.key(1)
    once, twice = (
        MODEL.simulate(key, PARAMS, windows(Z), shocks=lambda _, shape, c=c: jnp.full(shape, c)).x
        for c in (1.0, 2.0)
    )
    close(twice - once, J @ dense.factor.sum(1))
    noise = (2 * once - twice - J @ dense.mean) / np.sqrt(dense.noise)
    assert 0.3 < noise.std() < 2


def regression(p, z):
    return tg.LinearGaussian(jnp.eye(2), jnp.diag(p["drift"]), z, noise=p["noise"], diffuse=True)


def test_a_drifting_regression_is_that_of_statsmodels(rng, tmp_path):
    exog = np.column_stack([np.ones(120), rng.normal(size=120)])
    y = (exog * rng.normal(0, 0.3, (120, 2)).cumsum(0)).sum(1) + rng.normal(size=120)
    start = {"drift": [1.0, 1.0], "noise": 1.0}
    model = tg.StateSpace(regression, start, tg.Positive(), varying=True)
    fit = tg.fit(model, tg.Aggregated(y, exog=exog), cov=None)
    peer = sm.tsa.statespace.MLEModel(y, 2, initialization="diffuse")
    peer["design"], peer["transition"], peer["selection"] = exog.T[None], np.eye(2), np.eye(2)

    def peer_at(drift, noise):
        peer["state_cov"], peer["obs_cov"] = np.diag(drift**2), [[noise**2]]
        return peer.ssm.smooth()

    drift, noise = np.asarray(fit.params["drift"]), float(fit.params["noise"])
    found, states = peer_at(drift, noise), fit.states()
    close(fit.loglik, found.llf_obs[2:].sum())
    assert all(peer_at(drift * c, noise).llf < found.llf for c in (0.99, 1.01))
    close(states.mean, found.smoothed_state.T)
    close(states.se**2, found.smoothed_state_cov.diagonal())
    fit.save(tmp_path / "fit")
    assert tg.load(tmp_path / "fit", types=[regression]).model.varying
    with pytest.raises(TypeError, match="changes cannot take a system that varies in time"):
        tg.outliers(fit)


def test_a_stated_start_holds_across_leading_gaps():
    system = tg.LinearGaussian([[1.1]], [1], [1], start_mean=2.0, start_cov=[[3.0]])
    found = tg.filters.variable_k_filter(system, [np.nan, 5.0], [2, 1], how="sum")
    close(found.innovations[1], 5 - 2 * 1.1**3)
    close(found.variances[1], 3 * 1.1**6 + 1.1**4 + 1.1**2 + 1)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="need exog"):
        MODEL.loglik(PARAMS, X)
    with pytest.raises(TypeError, match="unless varying=True"):
        tg.StateSpace(everything, PARAMS)
    with pytest.raises(ValueError, match=r"start_cov must have shape \(1, 1\)"):
        tg.LinearGaussian([[1]], [1], [1], start_cov=[1, 2])
    with pytest.raises(ValueError, match="positive semidefinite"):
        tg.StateSpace(lambda p: tg.LinearGaussian([[1]], [p], [1], start_cov=[[-1]]), 1.0)
    with pytest.raises(ValueError, match="exog needs 19 rows"):
        MODEL.forecast(PARAMS, windows(Z), 3)
