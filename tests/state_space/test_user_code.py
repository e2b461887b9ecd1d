"""A user's code counts as it is at the time of the call."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_reference import close
from scipy import optimize, stats

import tagg_jax as tg

Y = 3 + np.random.default_rng(0).normal(size=32)
SIZE = np.ones(1)


def white_noise(p):
    return tg.LinearGaussian([[0.0]], p["sigma"] * SIZE, [1.0])


@pytest.fixture(autouse=True)
def restore():
    yield
    SIZE[0] = 1.0


def test_a_system_that_reads_a_changing_array():
    def check(model, size):
        close(model.loglik({"sigma": 2.0}, Y), stats.norm(0, 2 * size).logpdf(Y).sum())

    def made():
        return tg.StateSpace(white_noise, {"sigma": 1.0}, tg.Positive())

    model = made()
    check(model, 1)
    kept, SIZE[0] = model._settled(), 3.0
    for one, size in ((made(), 3), (model, 3), (kept, 1), (pickle.loads(pickle.dumps(model)), 3)):
        check(one, size)
    assert model == made() and model != kept
    fit, SIZE[0] = tg.fit(model, Y, cov=None), 1.0
    close(fit.forecast(1).se, [3 * fit.params["sigma"]])


class Centre(tg.AbstractModel):
    def loglik_terms(self, params, data):
        return -((data.x - SIZE[0] * params["centre"]) ** 2) / 2

    def start(self, data):
        return {"centre": 0.0}

    def constraints(self, data):
        return {"centre": tg.Real()}


def test_a_model_that_reads_a_changing_array():
    for SIZE[0] in (1.0, 2.0):
        close(tg.fit(Centre(), Y, cov=None).params["centre"], Y.mean() / SIZE[0], 1e-5)


class Shrunk(tg.ARIMA):
    def loglik(self, params, data):
        return super().loglik(params, data) - len(data.x) * params.mean**2 / 20


def test_the_likelihood_of_a_subclass_is_the_one_fitted():
    def cost(at):
        return len(Y[:30]) * at[0] ** 2 / 20 - stats.norm(*at).logpdf(Y[:30]).sum()

    fit = tg.fit(Shrunk((0, 0, 0)), Y[:30], cov=None)
    best = optimize.minimize(cost, [2.0, 1.0])
    close([fit.params.mean, fit.params.sigma, fit.loglik], [*best.x, -best.fun], 1e-4)
    with pytest.raises(ValueError, match="needs a model that defines loglik_terms"):
        tg.fit(fit.model, Y, cov="opg")
    with pytest.raises(TypeError, match="ignore the loglik of Shrunk"):
        tg.fit(tg.Joint(fit.model, tg.ACI()), tg.Aggregated(Y, 1 + np.arange(32) % 3))


class Scale(eqx.Module):
    sigma: jax.Array | float

    def __call__(self, _):
        return {"sigma": self.sigma}


def test_a_callable_module_is_the_parameters_if_the_system_takes_it():
    model = tg.StateSpace(lambda net: white_noise(net(None)), Scale(jnp.array(2.0)))
    assert model.start(Y).sigma == 2
    assert tg.StateSpace(white_noise, Scale(2.0)).start(Y) == {"sigma": 2}
