"""The models whose intervals and bands `calibration.py` checks, each on short series."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import tagg_jax as tg

H = 6


class Case(NamedTuple):
    model: Any
    truth: dict
    like: Any
    """What is simulated: the past and `H` further periods."""
    observe: Callable
    """From a batch of those to the data that are fitted."""
    series: int = 400
    reps: int = 39
    profiled: str | None = None
    forecast: dict | None = None
    """The options of a forecast of the `H` periods, if it is checked."""
    smooth: bool = False


def sums(k, windows):
    return lambda drawn: tg.aggregate(drawn.x[:, : k * windows], k, "sum")


def past(drawn):
    return drawn.x[:, :-H]


def quarters_then_months(drawn):
    y = drawn.x[:, :-H]
    start, stop = np.r_[0:84:3, 84:144], np.r_[3:85:3, 85:145]
    x = np.hstack([y[:, :84].reshape(len(y), -1, 3).sum(2), y[:, 84:]])
    return tg.MixedFrequency(x, start, stop, how="sum")


def flows(drawn):
    return tg.Sampled(drawn.y[:, :-H], np.arange(1.0, 31), how="sum")


def panel(variables):
    return tg.Multivariate({f"y{j}": np.zeros(60 + H) for j in range(variables)})


def last_summed(drawn):
    *others, last = np.moveaxis(drawn.x[:, :-H], -1, 0)
    parts = [*map(tg.Aggregated, others), tg.aggregate(last, 3, "sum")]
    return tg.Multivariate({f"y{j}": part for j, part in enumerate(parts)})


def local_level(p):
    return tg.LinearGaussian([[1.0]], [p["level"]], [1.0], noise=p["noise"], diffuse=True)


def autoregression(ar, k, windows):
    truth = {"ar": [ar], "mean": 5.0, "sigma": 1.0}
    like = np.zeros(k * windows + H)
    return Case(tg.ARIMA((1, 0, 0)), truth, like, sums(k, windows), 1000, 199, "ar", {}, k > 1)


CHAIN = [[0.95, 0.05], [0.1, 0.9]]
COUNTS = {"omega": 0.2, "beta": [0.4]}
WINDOWS = tg.Aggregated(np.cos(np.arange(100)), 2, how="last")
MODELS = {
    "ar-16": autoregression(0.7, 1, 16),
    "ar-12-sums": autoregression(0.7, 3, 12),
    "ar-persistent": autoregression(0.9, 1, 50),
    "airline": Case(
        tg.ARIMA((0, 1, 1), (0, 1, 1, 12)),
        {"ma": [-0.4], "sma": [-0.6], "sigma": 1.0},
        np.zeros(144 + H),
        quarters_then_months,
        profiled="sma",
        forecast={},
        smooth=True,
    ),
    "flows": Case(
        tg.ContinuousAR(),
        {"A": -0.3, "sigma": 1.0, "mean": 5.0},
        tg.Sampled(np.zeros(30 + H), how="sum"),
        flows,
        series=1000,
        profiled="A",
        forecast={},
    ),
    "local-level": Case(
        tg.StateSpace(local_level, {"level": 1.0, "noise": 1.0}, tg.Positive()),
        {"level": 0.5, "noise": 1.0},
        np.zeros(40 + H),
        past,
        profiled="level",
    ),
    "var": Case(
        tg.VAR(1, dim=2),
        {"ar": [[0.6, 0.1], [0.3, 0.5]], "sigma": np.eye(2)},
        panel(2),
        last_summed,
        series=200,
        forecast={},
    ),
    "levels": Case(
        tg.VAR(1, stationary=False),
        {"ar": [[1.0, 0.0], [0.3, 0.7]], "sigma": np.eye(2), "intercept": [0.2, 0.0]},
        panel(2),
        last_summed,
        series=200,
        forecast={},
    ),
    "factor": Case(
        tg.DynamicFactor(dim=4),
        {"loading": np.ones((4, 1)), "ar": 0.7, "rho": [0.3] * 4, "sigma": [0.7] * 4},
        panel(4),
        last_summed,
        series=100,
        forecast={},
    ),
    "regimes": Case(
        tg.MarkovSwitchingAR(2),
        {"intercept": [1.0, -1.0], "ar": [[0.5], [0.2]], "sigma": [0.7, 1.5], "transition": CHAIN},
        np.zeros(200 + H),
        past,
        series=200,
        forecast={},
    ),
    "hidden-k": Case(
        tg.HiddenK(1, k=(1, 4)),
        {"ar": [0.9], "mean": 0.0, "sigma": 1.0, "transition": CHAIN},
        np.zeros(200 + H),
        past,
        series=200,
    ),
    "aci": Case(tg.ACI(0, 1, link="log1p"), COUNTS, WINDOWS, lambda drawn: drawn),
    "joint": Case(
        tg.Joint(tg.ARIMA((1, 0, 0)), tg.ACI(0, 1, link="log1p")),
        {"ar": [0.7], "sigma": 1.0, **COUNTS},
        WINDOWS,
        lambda drawn: drawn,
        series=200,
    ),
}


def covered(limits, truth):
    """The share of values inside their limits. A limit that is NaN misses."""
    lower, upper = (np.reshape(side, (len(side), -1)) for side in limits)
    return np.mean((lower <= truth) & (truth <= upper), 0)


def _flat(tree, series):
    return np.hstack(
        [np.reshape(leaf, (series, np.size(leaf) // series)) for leaf in jax.tree.leaves(tree)]
    )


def coverage(case, series, reps, quick):
    """Rows of a label and the coverage by each method, over the series that could be fitted."""
    truth = case.model.params(**case.truth)
    drawn = tg.monte_carlo(lambda key: case.model.simulate(key, truth, case.like), series, seed=1)
    fits = tg.fit_many(case.model, case.observe(drawn))
    kept = np.flatnonzero(fits.converged)
    fits, values, series = fits[kept], drawn.values[kept], len(kept)
    boot = fits.bootstrap(reps, seed=2)
    shares = {"failed": np.mean(boot.failed) / reps, "unmatched": np.mean(boot.unmatched) / reps}
    yield f"refits of {series:,} series", shares

    estimates, se = _flat(fits.params, series), _flat(fits.se, series)
    limits = {"plain": (estimates - 1.96 * se, estimates + 1.96 * se)}
    if case.profiled and not quick:
        limits["profile"] = [_flat(a, series) for a in fits.profile_interval(names=case.profiled)]
    limits["bootstrap"] = [_flat(side, series) for side in boot.interval()]
    found = {method: covered(pair, _flat(truth, 1)) for method, pair in limits.items()}
    for j in np.flatnonzero((se != 0).any(0)):
        known = [method for method, pair in limits.items() if not np.isnan(pair[0][:, j]).all()]
        yield fits.entries[j], {method: found[method][j] for method in known}

    def bands(name, truth, *args, **more):
        plain = getattr(fits, name)(*args, **more)
        unknown = np.ravel(np.median(plain.se, 0) > 1e-4)
        results = {"plain": plain, "bootstrap": getattr(boot, name)(*args, **more)}
        if not quick:
            results["delta"] = getattr(fits, name)(*args, uncertain_params=True, **more)
        truth = truth.reshape(series, -1)
        return name, {
            how: covered(p.interval(), truth)[unknown].mean() for how, p in results.items()
        }

    if case.forecast is not None:
        yield bands("forecast", values[:, -H:], H, **case.forecast)
    if case.smooth:
        yield bands("smooth", values[:, :-H])
