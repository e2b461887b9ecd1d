"""A continuous AR(2) with a mean and noise, at 200 irregular times that differ between series."""

import jax
import numpy as np
from celerite2 import GaussianProcess, terms
from scipy import optimize
from statsmodels.tsa.statespace import mlemodel

import tagg_jax as tg
from benchmarks.harness import Job


class NoisyOscillator(mlemodel.MLEModel):
    """The same model in statsmodels: the logs of `-A`, `sigma` and `noise`, then the mean."""

    def __init__(self, y, t):
        super().__init__(y, k_states=2, k_posdef=2)
        self.gaps = np.diff(t, append=t[-1])
        self["design"] = [[1.0, 0]]
        self["selection"] = np.eye(2)

    @property
    def start_params(self):
        scale = np.log(self.endog.std())
        return np.array([0, 0, scale, scale - 1, self.endog.mean()])

    def update(self, params, **options):
        params = super().update(params, **options)
        damping, stiffness, sigma, noise = np.exp(params[:4])
        turn = np.sqrt(stiffness - damping**2 / 4 + 1e-30j)
        centred = np.array([[damping / 2, 1], [-stiffness, -damping / 2]])
        angles, decay = turn * self.gaps, np.exp(-damping * self.gaps / 2)
        moves = np.cos(angles) * np.eye(2)[..., None] + np.sin(angles) / turn * centred[..., None]
        moves = decay * moves.real
        variances = sigma**2 / (2 * damping) * np.array([1 / stiffness, 1])
        kept = np.einsum("ikt,k,jkt->ijt", moves, variances, moves)
        self["transition"], self["state_cov"] = moves, np.diag(variances)[..., None] - kept
        self["obs_intercept"], self["obs_cov"] = [params[4]], [[noise**2]]
        self.ssm.initialize_known(np.zeros(2), np.diag(variances))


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

    def state_space(i):
        return NoisyOscillator(y[i], t[i]).fit(disp=False, return_params=True)

    title = "continuous AR(2) with noise, 200 irregular times"
    data, peer_name = tg.Sampled(y, t), "celerite2 with SciPy"
    return Job(title, model, data, peer_name, peer, peer_params, 8, {"starts": 1}, state_space)
