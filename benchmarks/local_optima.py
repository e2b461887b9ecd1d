"""Count the default fits of a VAR or a factor model that end at a local optimum without saying so.

Each series has its own random truth, a short sample and mostly slow variables. Its default fit is
compared with the best of many searches, which start at the truth and at the other series' truths.
A fit says so if it did not converge, lies on a boundary or is unidentified.
"""

import dataclasses
import warnings

import jax
import numpy as np

import tagg_jax as tg
from benchmarks import options, record

MISS = 0.05
"""The log-likelihood by which a better optimum must lead."""


def autoregression(rng, n, radius):
    matrix = 0.3 * rng.normal(size=(n, n)) + np.diag(rng.uniform(0, 0.8, n))
    return matrix * min(1, radius / abs(np.linalg.eigvals(matrix)).max())


def var_truth(model, rng):
    sigma = np.tril(0.4 * rng.normal(size=(3, 3)), -1) + np.diag(rng.uniform(0.5, 1, 3))
    ar = autoregression(rng, 3, 0.9)
    if model.stationary:
        return model.params(ar=ar, sigma=sigma)
    # One common trend, to which the other directions return.
    trend = np.outer(np.ones(3), rng.dirichlet(np.ones(3)))
    ar = trend + (np.eye(3) - trend) @ ar @ (np.eye(3) - trend)
    ar /= max(1, abs(np.linalg.eigvals(ar)).max())
    return model.params(ar=ar, sigma=sigma, intercept=np.full(3, 0.2))


def factor_truth(model, rng):
    loading = np.tril(
        rng.uniform(0.3, 1, (7, model.factors)) * rng.choice([-1, 1], (7, model.factors))
    )
    own = {"rho": rng.uniform(-0.3, 0.8, 7), "sigma": rng.uniform(0.5, 1.2, 7)}
    return model.params(loading=loading, ar=autoregression(rng, model.factors, 0.9), **own)


JOBS = {
    "var": (tg.VAR(1), var_truth, 1, ("sum", "last")),
    "one-slow": (tg.VAR(1), var_truth, 2, ("sum",)),
    "levels": (tg.VAR(1, stationary=False), var_truth, 1, ("mean", "last")),
    "factor": (tg.DynamicFactor(1), factor_truth, 4, ("growth", "sum", "last")),
    "factors": (tg.DynamicFactor(2), factor_truth, 5, ("growth", "sum")),
}
"""The model, its truths, the number of monthly variables, and how the quarterly ones are seen."""


def simulated(name, series, months, seed):
    """The model, a batch of truths, and a series from each."""
    (model, truth, monthly, hows), rng = JOBS[name], np.random.default_rng(seed)
    parts = dict.fromkeys(range(monthly), np.zeros(months))
    like = tg.Multivariate(
        parts | {how: tg.Aggregated(np.zeros(months // 3), 3, how=how) for how in hows}
    )
    truths = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(truth(model, rng) for _ in range(series))
    )
    keys = jax.random.split(jax.random.key(seed), series)
    draw = jax.jit(jax.vmap(lambda key, params: model.simulate(key, params, like)))
    return model, truths, jax.device_get(draw(keys, truths))


def best_known(model, truths, data, searches):
    """The highest optimum of each series, from its own truth and from those of its neighbours.

    Every other one of those has the signs of its own dynamics reversed.
    """
    best = np.full(data.batch_size, -np.inf)
    for shift in range(searches):
        init = jax.tree.map(lambda leaf, shift=shift: np.roll(leaf, shift, 0), truths)
        name = "rho" if hasattr(init, "rho") else "ar"
        init = dataclasses.replace(init, **{name: (-1) ** shift * getattr(init, name)})
        fits = tg.fit_many(model, data, init=init, cov=None)
        best = np.fmax(best, np.where(fits.converged, fits.loglik, np.nan))
    return best


def report(name, fits, best):
    gap, flagged = best - fits.loglik, ~fits.converged | fits.boundary | fits.unidentified
    silent = (gap > MISS) & ~flagged
    print(
        f"{name}: {len(gap)} fits, {flagged.sum()} flagged; {np.sum(gap > MISS)} at a local "
        f"optimum, {silent.sum()} of them unflagged (by at most {gap[silent].max(initial=0):.2f}); "
        f"{fits.steps.mean():.0f} evaluations a fit",
        flush=True,
    )
    model, _, monthly, hows = JOBS[name]
    counts = {"Flagged": flagged, "At a local optimum": gap > MISS, "Of them unflagged": silent}
    job = {
        "Model": f"`{model}`",
        "Monthly": monthly,
        "Quarterly": ", ".join(hows),
        "Fits": len(gap),
    }
    record.row(job | {title: int(flags.sum()) for title, flags in counts.items()})


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--series", type=int, default=256)
    parser.add_argument("--months", type=int, default=120)
    parser.add_argument(
        "--searches", type=int, default=12, help="those that a fit is compared with"
    )
    parser.add_argument("--seed", type=int, default=1)
    given = options.parse(parser, jobs=["var"], series=2, months=60, searches=1)
    warnings.simplefilter("ignore", tg.FitWarning)
    for name in given.jobs:
        model, truths, data = simulated(name, given.series, given.months, given.seed)
        report(name, tg.fit_many(model, data), best_known(model, truths, data, given.searches))


if __name__ == "__main__":
    main()
