"""ARMA(2,1) with a mean from 200 sums over 1 to 12 periods.

The peer is a statsmodels state-space model that takes one step a window, as ours does: its state is
the two ARMA states and the window's total, and it builds each length's matrices once.
"""

import numpy as np
from scipy import linalg
from statsmodels.tsa.statespace import mlemodel, tools

import tagg_jax as tg
from benchmarks.harness import Job
from benchmarks.jobs.arma_gaps import arma_paths


class SummedARMA(mlemodel.MLEModel):
    def __init__(self, x, k):
        super().__init__(x, k_states=3, k_posdef=3)
        self.k = k
        self["design"] = [[0, 0, 1.0]]
        self["selection"] = np.eye(3)

    @property
    def start_params(self):
        x = self.endog[:, 0]
        mean = x.sum() / self.k.sum()
        return np.array([0.5, 0.0, 0.0, mean, 0.5 * np.std((x - mean * self.k) / self.k**0.5)])

    def transform_params(self, free):
        ar, ma = (tools.constrain_stationary_univariate(part) for part in (free[:2], free[2:3]))
        return np.r_[ar, -ma, free[3], np.exp(free[4])]

    def untransform_params(self, params):
        ar, ma = (tools.unconstrain_stationary_univariate(p) for p in (params[:2], -params[2:3]))
        return np.r_[ar, ma, params[3], np.log(params[4])]

    def update(self, params, **options):
        a, b, ma, mean, sigma = super().update(params, **options)
        step = np.array([[a, 1, 0], [b, 0, 0], [a, 1, 1]])
        shock = np.outer([1, ma, 1], [1, ma, 1]) * sigma**2
        moves, noises = [np.diag([1, 1, 0]).astype(step.dtype)], [0 * shock]
        for _ in range(self.k.max()):
            moves.append(step @ moves[-1])
            noises.append(step @ noises[-1] @ step.T + shock)
        moves, noises, following = np.array(moves), np.array(noises), np.roll(self.k, -1)
        self["transition"] = moves[following].transpose(1, 2, 0)
        self["state_cov"] = noises[following].transpose(1, 2, 0)
        self["obs_intercept"] = mean * self.k[None]
        before = linalg.solve(
            np.eye(4) - np.kron(step[:2, :2], step[:2, :2]), shock[:2, :2].ravel()
        )
        first = moves[self.k[0]][:, :2]
        cov = first @ before.reshape(2, 2) @ first.T + noises[self.k[0]]
        self.ssm.initialize_known(np.zeros(3, cov.dtype), cov)


def job(series):
    rng = np.random.default_rng(0)
    k = rng.integers(1, 13, (series, 200))
    totals = arma_paths(rng, [1.2, -0.4], [0.3], series, k.sum(1).max()).cumsum(1)
    x = np.diff(np.take_along_axis(totals, k.cumsum(1) - 1, axis=1), prepend=0)
    model = tg.ARIMA((2, 0, 1))

    def peer(i):
        return SummedARMA(x[i], k[i]).fit(disp=False, maxiter=200, return_params=True)

    def peer_params(found):
        return model.params(ar=found[:2], ma=found[2:3], mean=found[3], sigma=found[4])

    title, data = "ARMA(2,1), 200 sums over 1 to 12 periods", tg.Aggregated(x, k, how="sum")
    return Job(title, model, data, "statsmodels state space", peer, peer_params, 50)
