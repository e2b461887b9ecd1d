"""A continuous AR(2) with a mean and noise, at 200 irregular times that differ between series."""

import jax
import numpy as np
from celerite2 import GaussianProcess, terms
from scipy import optimize

import tagg_jax as tg
from benchmarks.harness import Job


def job(series):
    rng = np.random.default_rng(0)
    t = rng.exponential(1.0, (series, 200)).cumsum(1)
    model = tg.ContinuousAR(2, noise=True)
    truth = model.params(A=[-0.5, -0.6], sigma=1.0, mean=2.0, noise=0.3)
    keys = jax.random.split(jax.random.key(0), series)
    like = tg.Sampled(np.zeros_like(t), t).broadcast()
    y = np.asarray(jax.vmap(lambda key, one: model.simulate(key, truth, one))(keys, like).y)

    def peer(i):
        def cost(x):
            deviation, frequency, quality, noise = np.exp(x[1:])
            kernel = terms.SHOTerm(sigma=deviation, w0=frequency, Q=quality)
            process = GaussianProcess(kernel, mean=x[0])
            process.compute(t[i], yerr=noise, quiet=True)
            return -process.log_likelihood(y[i])

        scale = np.log(y[i].std())
        return optimize.minimize(cost, [y[i].mean(), scale, 0, 0, scale - 1], method="L-BFGS-B").x

    def peer_params(x):
        deviation, frequency, quality, noise = np.exp(x[1:])
        a1, a2 = frequency / quality, frequency**2
        sigma = deviation * np.sqrt(2 * a1 * a2)
        return model.params(A=[-a1, -a2], sigma=sigma, mean=x[0], noise=noise)

    title = "continuous AR(2) with noise, 200 irregular times"
    data = tg.Sampled(y, t)
    return Job(title, model, data, "celerite2 with SciPy", peer, peer_params, 8, {"starts": 1})
