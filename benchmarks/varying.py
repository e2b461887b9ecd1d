"""A system that varies in time, and draws of its states, in a batch beside statsmodels.

The model is a regression whose intercept and slope drift, seen as noisy sums of 1 to 3 periods. The
peer takes a step a period, as we do: its state is the two coefficients and the window's total. Its
draws are by the same method, and setting up its model and its simulation smoother is not timed.
"""

from benchmarks import options, record
from benchmarks.timing import pin, timed

if __name__ == "__main__":
    pin()

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.tsa.statespace import initialization, mlemodel, simulation_smoother

import tagg_jax as tg
from benchmarks.harness import Job, measure

TARGET = 50
TRUTH = {"level": 0.5, "slope": 0.3, "noise": 1.5}
START = dict.fromkeys(TRUTH, 1.0)


def drifting(p, z):
    shock = jnp.diag(jnp.array([p["level"], p["slope"]]))
    return tg.LinearGaussian(jnp.eye(2), shock, [1, z[0]], noise=p["noise"], diffuse=True)


MODEL = tg.StateSpace(drifting, START, tg.Positive(), varying=True)


class Drifting(mlemodel.MLEModel):
    """The third state is the total of the window's earlier periods."""

    def __init__(self, x, k, z):
        y, ends = np.full(len(z), np.nan), k.cumsum() - 1
        y[ends] = x
        super().__init__(y, k_states=3, k_posdef=2)
        design = np.stack([np.ones(len(z)), z[:, 0], np.ones(len(z))])
        transition = np.repeat(np.eye(3)[..., None], len(z), 2)
        transition[2] = design * np.isnan(y)
        self["design"], self["transition"] = design[None], transition
        self["selection"] = np.eye(3, 2)
        start = initialization.Initialization(3)
        start.set((0, 2), "diffuse")
        start.set(2, "known", constant=[0.0])
        self.ssm.initialize(start)

    def update(self, params, **keywords):
        level, slope, noise = super().update(params, **keywords)
        self["state_cov"], self["obs_cov"] = np.diag([level**2, slope**2]), [[noise**2]]


def simulated(series, length):
    rng = np.random.default_rng(0)
    k = rng.permuted(np.tile(np.arange(length) % 3 + 1, (series, 1)), axis=1)
    z = rng.normal(size=(series, k[0].sum(), 1))
    level, slope = (TRUTH[name] * rng.normal(size=z.shape).cumsum(1) for name in ("level", "slope"))
    totals = np.take_along_axis((level + slope * z)[..., 0].cumsum(1), k.cumsum(1) - 1, 1)
    x = np.diff(totals, prepend=0) + TRUTH["noise"] * rng.normal(size=k.shape)
    return tg.Aggregated(x, k, how="sum", exog=z)


def peer_of(data, i):
    return Drifting(*(np.asarray(part[i]) for part in (data.x, data.k, data.exog)))


def fits(data, given):
    def peer(i):
        return peer_of(data, i).fit(list(START.values()), disp=False, return_params=True)

    def natural(found):
        return dict(zip(START, np.abs(found), strict=True))

    job = Job(
        "a drifting regression on sums of 1 to 3", MODEL, data, "statsmodels", peer, natural, TARGET
    )
    r = measure(job, rounds=given.rounds, peer_seconds=given.peer_seconds)
    record.job(r)
    print(
        f"fits (jax {r['jax']}): {r['ms']:.3f} ms a fit against {r['peer_ms']:.1f}, "
        f"{r['ratio']:.0f} times (target {TARGET}); compiling took {r['compile_s']:.1f} s\n"
        f"  {r['converged']} of {r['series']} converged; of {r['compared']} optima compared, ours "
        f"is better on {r['better']} and worse on {r['worse']}"
    )


def draws(data, n, given):
    """`n` draws of each series' states, from the parameters on: the filter is timed too."""
    periods, series = data.span(), data.batch_size

    @jax.jit
    def ours(params, keys, batch):
        def one(row):
            return MODEL.states(params, row[1], periods=periods).sample(row[0], n)

        return jax.lax.map(one, (keys, batch), batch_size=16 if n < 16 else None)

    peer = peer_of(data, 0)
    smoother = peer.simulation_smoother(simulation_output=simulation_smoother.SIMULATION_STATE)
    peer.update(list(TRUTH.values()))

    def theirs():
        smoother.simulate()
        return smoother.simulated_state[:2].T

    def run():
        return ours(TRUTH, keys, data).block_until_ready()

    keys, warm, times, paths = jax.random.split(jax.random.key(0), series), [], [], []
    (cold, found), _ = timed(run), theirs()
    for turn in range(given.rounds):
        warm.append(timed(run)[0])
        while sum(times) < given.peer_seconds * (turn + 1) / given.rounds / 3:
            seconds, path = timed(theirs)
            times.append(seconds)
            paths.append(path)
    us, peer_us = 1e6 * np.median(warm) / (series * n), 1e6 * np.mean(times)
    spread = np.mean((np.asarray(found[0]) - np.mean(paths, 0)) ** 2 / np.var(paths, 0))
    print(
        f"draws, {n} of each of {series} series: {us:.1f} microseconds a draw against "
        f"{peer_us:.0f}, {peer_us / us:.0f} times (target {TARGET}); the first call took "
        f"{cold:.1f} s\n  about the peer's mean, our draws have {spread:.2f} times its variance"
    )
    cells = {"Draws of each series": n, "Peer, µs a draw": peer_us, "Ours, µs": us}
    record.row(cells | {"Ratio": peer_us / us, "Our first call, s": cold}, "draws")


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--job", choices=["fits", "draws"], help="default: both")
    parser.add_argument("--series", type=int, default=1024)
    parser.add_argument("--length", type=int, default=120, help="sums in a series")
    parser.add_argument("--draws", type=int, nargs="+", default=[1, 64], help="for each series")
    parser.add_argument("--rounds", type=int, default=3, help="warm runs; the median counts")
    parser.add_argument("--peer-seconds", type=float, default=6, help="time given to the peer")
    given = options.parse(parser, series=4, length=30, draws=[64], rounds=1, peer_seconds=0.3)
    data = simulated(given.series, given.length)
    print(f"{given.series} series of {given.length} sums, over {data.span()} periods")
    if given.job != "draws":
        fits(data, given)
    for n in given.draws * (given.job != "fits"):
        draws(data, n, given)


if __name__ == "__main__":
    main()
