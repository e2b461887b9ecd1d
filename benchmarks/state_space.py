"""A user's own models on uneven sums, in a batch, beside the same models in statsmodels.

The peer takes one step a window, as we do: its state is the model's two and the window's total, and
it builds each length's matrices once. Both sides start from the same values.
"""

from benchmarks import options, record
from benchmarks.timing import pin

if __name__ == "__main__":
    pin()

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace import initialization, mlemodel

import tagg_jax as tg
from benchmarks.harness import Job, measure

TARGET = 50


def trend(p):
    shock = jnp.diag(jnp.array([p["level"], p["slope"]]))
    return tg.LinearGaussian([[1, 1], [0, 1]], shock, [1, 0], noise=p["noise"], diffuse=True)


def cycle(p):
    c, s = jnp.cos(p["angle"]), jnp.sin(p["angle"])
    transition = p["damping"] * jnp.array([[c, s], [-s, c]])
    shock = p["sigma"] * jnp.eye(2)
    return tg.LinearGaussian(transition, shock, [1, 0], mean=p["mean"], noise=p["noise"])


class Summed(mlemodel.MLEModel):
    """A missing value goes first, so that the initial state is the one before the first window."""

    def __init__(self, x, k):
        super().__init__(np.r_[np.nan, x], k_states=3, k_posdef=3)
        self.k = np.r_[k, 1]
        self["design"], self["selection"] = [[0, 0, 1.0]], np.eye(3)

    def set_steps(self, transition, deviations, noise):
        step = np.block([[transition, np.zeros((2, 1))], [transition[0], 1]])
        shock = np.array([[1, 0], [0, 1], [1, 0]]) * deviations
        moves, covs = [np.diag([1, 1, 0]).astype(shock.dtype)], [0 * shock @ shock.T]
        for _ in range(self.k.max()):
            moves.append(step @ moves[-1])
            covs.append(step @ covs[-1] @ step.T + shock @ shock.T)
        self["transition"] = np.array(moves)[self.k].transpose(1, 2, 0)
        self["state_cov"] = np.array(covs)[self.k].transpose(1, 2, 0)
        self["obs_cov"] = [[noise**2]]


class SummedTrend(Summed):
    def __init__(self, x, k):
        super().__init__(x, k)
        start = initialization.Initialization(3, "known", constant=np.zeros(3))
        start.unset(None)
        start.set((0, 2), "diffuse")
        start.set(2, "known", constant=[0.0])
        self.ssm.initialize(start)

    def update(self, params, **keywords):
        level, slope, noise = super().update(params, **keywords)
        self.set_steps(np.array([[1, 1], [0, 1]]), np.array([level, slope]), noise)

    @staticmethod
    def natural(found):
        return dict(zip(("level", "slope", "noise"), np.abs(found), strict=True))

    @staticmethod
    def free(p):
        return [p["level"], p["slope"], p["noise"]]


class SummedCycle(Summed):
    def update(self, params, **keywords):
        angle, damping, sigma, mean, noise = super().update(params, **keywords)
        damping, c, s = np.tanh(damping), np.cos(angle), np.sin(angle)
        self.set_steps(damping * np.array([[c, s], [-s, c]]), np.array([sigma, sigma]), noise)
        self["obs_intercept"] = mean * np.roll(self.k, 1)[None]
        cov = np.diag([1, 1, 0]) * sigma**2 / (1 - damping**2)
        self.ssm.initialize_known(np.zeros(3, cov.dtype), cov)

    @staticmethod
    def natural(found):
        angle, damping, sigma, mean, noise = found
        sizes = {"sigma": abs(sigma), "noise": abs(noise)}
        return {"angle": angle, "damping": np.tanh(damping), "mean": mean, **sizes}

    @staticmethod
    def free(p):
        return [p["angle"], np.arctanh(p["damping"]), p["sigma"], p["mean"], p["noise"]]


POSITIVE = tg.Positive()
MODELS = {
    "trend": (
        trend,
        SummedTrend,
        {"level": 1.0, "slope": 0.2, "noise": 2.0},
        {"level": 0.5, "slope": 0.5, "noise": 1.0},
        POSITIVE,
    ),
    "cycle": (
        cycle,
        SummedCycle,
        {"angle": 0.3, "damping": 0.9, "sigma": 1.0, "mean": 2.0, "noise": 2.0},
        {"angle": 0.4, "damping": 0.7, "sigma": 1.5, "mean": 1.5, "noise": 1.0},
        {"damping": tg.Stationary(), "sigma": POSITIVE, "noise": POSITIVE},
    ),
}


def job(name, series, length):
    system, peer_type, truth, start, constraints = MODELS[name]
    model = tg.StateSpace(system, start, constraints)
    k = np.random.default_rng(0).integers(1, 7, (series, length))
    like, keys = tg.Aggregated(0.0 * k, k, how="sum"), jax.random.split(jax.random.key(0), series)
    x = np.asarray(jax.vmap(lambda key, one: model.simulate(key, truth, one).x)(keys, like))

    def peer(i):
        quiet = {"disp": False, "maxiter": 200, "return_params": True}
        return peer_type(x[i], k[i]).fit(peer_type.free(start), **quiet)

    title, data = f"{name}, {length} sums over 1 to 6 periods", tg.Aggregated(x, k, how="sum")
    return Job(title, model, data, "statsmodels state space", peer, peer_type.natural, TARGET)


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--model", choices=MODELS, help="default: both")
    parser.add_argument("--series", type=int, default=2048)
    parser.add_argument("--length", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=3, help="warm runs; the median counts")
    parser.add_argument("--peer-seconds", type=float, default=6, help="time given to each peer")
    given = options.parse(parser, model="trend", series=4, length=40, rounds=1, peer_seconds=0.3)
    for name in [given.model] if given.model else MODELS:
        batch = job(name, given.series, given.length)
        r = measure(batch, rounds=given.rounds, peer_seconds=given.peer_seconds)
        record.job(r)
        print(
            f"{r['title']} (jax {r['jax']}): {r['ms']:.3f} ms a fit against {r['peer_ms']:.1f}, "
            f"{r['ratio']:.0f} times (target {TARGET})\n"
            f"  {r['converged']} of {r['series']} converged in {r['evaluations']:.1f} evaluations; "
            f"compiling took {r['compile_s']:.1f} s; of {r['compared']} optima compared, ours is "
            f"better on {r['better']} and worse on {r['worse']}"
        )


if __name__ == "__main__":
    main()
