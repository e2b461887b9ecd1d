"""Two VARs and two factor models on months and a quarterly series, beside statsmodels.

Both sides use their default starts and stopping rules, and compute no standard errors.
"""

from benchmarks import options, record
from benchmarks.timing import pin, timed

if __name__ == "__main__":
    pin()

import resource
import runpy
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from statsmodels.tsa.api import VARMAX, DynamicFactorMQ

import tagg_jax as tg
from benchmarks.harness import Job, measure


def simulated(model, truth, like, series):
    keys = jax.random.split(jax.random.key(0), series)
    return jax.device_get(jax.vmap(lambda key: model.simulate(key, truth, like))(keys))


def var_job(series, months):
    model = tg.VAR(1, dim=3)
    truth = model.params(
        ar=[[0.5, 0.1, 0.0], [0.2, 0.4, 0.1], [0.2, 0.1, 0.6]],
        sigma=[[1, 0, 0], [0.3, 0.8, 0], [0.2, 0.3, 0.7]],
        mean=[1, -1, 2],
    )
    monthly, quarterly = np.zeros(months), tg.Aggregated(np.zeros(months // 3), 3)
    like = tg.Multivariate({"a": monthly, "b": monthly, "q": quarterly})
    data = simulated(model, truth, like, series)

    def peer(i):
        return VARMAX(data.x[i], order=(1, 0)).fit(disp=False, maxiter=200, return_params=True)

    title = f"VAR(1), 2 monthly variables and a quarterly sample, {months} months"
    return Job(title, model, data, "VARMAX", peer, lambda found: from_varmax(model, found), 50)


def from_varmax(model, found):
    intercept, ar, root = found[:3], found[3:12].reshape(3, 3), np.zeros((3, 3))
    root[np.tril_indices(3)] = found[12:]
    sigma = root * np.sign(np.diag(root))
    if model.stationary:
        return model.params(ar=ar, sigma=sigma, mean=np.linalg.solve(np.eye(3) - ar, intercept))
    return model.params(ar=ar, sigma=sigma, intercept=intercept)


def levels_job(series, months):
    """Spans of the example's US series, a quarter apart, for as long as there are any.

    The peer has no means over windows, so both sides take GDP for its quarter's last month.
    """
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "var_in_levels.py"))
    known = {name: example["levels"]()[0][name] for name in ("production", "prices", "gdp")}
    known = {name: one.loc["1959":"2004"] for name, one in known.items()}
    table = 100 * tg.Multivariate.from_pandas(known, transform="log").x
    spans = np.stack([table[at : at + months] for at in range(0, len(table) - months, 3)][:series])
    model = tg.VAR(1, stationary=False)

    def peer(i):
        made = VARMAX(spans[i] - spans[i, 2], order=(1, 0), enforce_stationarity=False)
        # Its default start is the stationary distribution, which levels do not have.
        made.initialize_approximate_diffuse()
        return made.fit(disp=False, maxiter=200, return_params=True)

    title = f"VAR(1) in levels, US production, prices and quarterly GDP, {months} months"
    data = model.prepare(spans - spans[:, 2:3])
    return Job(title, model, data, "VARMAX", peer, lambda found: from_varmax(model, found), 50)


def from_factor_peer(model, peer, found):
    """The peer standardises, has a free factor variance, and weights of 1, 2, 3, 2, 1."""
    n, third = model.dim, np.r_[np.ones(model.dim - 1), 3]
    loading, (ar, root), rho, variance = np.split(np.asarray(found), [n, n + 2, 2 * n + 2])
    scale, mean = third * peer._endog_std.to_numpy(), peer._endog_mean.to_numpy() / third
    sizes = {"loading": loading * root * scale, "sigma": np.sqrt(variance) * scale}
    return model.params(ar=ar, rho=rho, mean=mean, **sizes)


def factor_job(series, months, monthly=10, target=10):
    rng, n = np.random.default_rng(0), monthly + 1
    model = tg.DynamicFactor(1, dim=n)
    truth = model.params(
        loading=rng.uniform(0.3, 1, n),
        ar=0.7,
        rho=rng.uniform(-0.3, 0.6, n),
        sigma=rng.uniform(0.5, 1, n),
        mean=rng.normal(size=n),
    )
    growth = tg.Aggregated(np.r_[np.nan, np.zeros(months // 3 - 1)], 3, how="growth")
    like = tg.Multivariate(dict.fromkeys(range(monthly), np.zeros(months)) | {"q": growth})
    data, dates = (
        simulated(model, truth, like, series),
        pd.period_range("2000-01", periods=months, freq="M"),
    )

    def peer(i):
        frame = pd.DataFrame(data.x[i], dates).rename(columns=str)
        quarters = frame.iloc[2::3, -1:].set_axis(dates[2::3].asfreq("Q"))
        made = DynamicFactorMQ(frame.iloc[:, :-1], endog_quarterly=quarters)
        return made, made.fit(disp=False, return_params=True)

    title = f"one factor, {monthly} monthly variables and a quarterly growth rate, {months} months"
    name = "DynamicFactorMQ"
    return Job(title, model, data, name, peer, lambda r: from_factor_peer(model, *r), target)


def add_row(job, series, ms, peer_ms, first):
    cells = {"Job": job.title, "Series": series, "Peer": job.peer_name, "Its ms a fit": peer_ms}
    record.row(cells | {"Ours": ms, "Ratio": peer_ms / ms, "Our first call, s": first})


def batch(job, given):
    r = measure(job, rounds=given.rounds, peer_seconds=given.peer_seconds)
    first = timed(lambda: tg.fit(job.model, job.data.select(0)))[0] if given.single else None
    print(
        f"{r['title']} (jax {r['jax']}): {r['ms']:.2f} ms a fit against {r['peer_ms']:.0f} for "
        f"{r['peer']}, {r['ratio']:.0f} times (target {r['target']})\n"
        f"  {r['converged']} of {r['series']} converged in {r['evaluations']:.1f} evaluations; "
        f"compiling took {r['compile_s']:.1f} s; of {r['compared']} optima compared, ours is "
        f"better on {r['better']} and worse on {r['worse']} (by at most {abs(r['worst']):.3f})"
    )
    cold = r["compile_s"] + r["ms"] * r["series"] / 1e3
    add_row(job, r["series"], r["ms"], r["peer_ms"], cold)
    if first:
        print(f"  the first single fit, with standard errors, took {first:.1f} s")


def single(job):
    warnings.simplefilter("ignore")
    data = job.data.select(0)
    (first, _), (warm, fit) = (timed(lambda: tg.fit(job.model, data, cov=None)) for _ in range(2))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    theirs, found = timed(lambda: job.peer(0))
    lead = fit.loglik - job.model.loglik(job.peer_params(found), data)
    print(
        f"{job.title}: {warm:.2f} s against {theirs:.1f} for {job.peer_name}, "
        f"{theirs / warm:.1f} times (target {job.target})\n"
        f"  {fit.status} in {fit.steps} evaluations; the first call took {first:.1f} s and the "
        f"process {peak / 1e9:.2f} GB; our log-likelihood is higher by {lead:.3f}"
    )
    add_row(job, 1, 1e3 * warm, 1e3 * theirs, first)


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--job", choices=("var", "levels", "factor", "large"), help="default: all")
    parser.add_argument("--series", type=int, default=128)
    parser.add_argument("--months", type=int, default=240)
    parser.add_argument("--rounds", type=int, default=3, help="warm runs; the median counts")
    parser.add_argument("--peer-seconds", type=float, default=6, help="time given to each peer")
    parser.add_argument("--single", action="store_true", help="also time a first single fit")
    given = options.parse(parser, job="var", series=1, months=48, rounds=1, peer_seconds=0.1)
    if given.job in (None, "large"):
        single(factor_job(1, given.months, monthly=100, target=5))
    for name, job in (("var", var_job), ("levels", levels_job), ("factor", factor_job)):
        if given.job in (None, name):
            batch(job(given.series, given.months), given)


if __name__ == "__main__":
    main()
