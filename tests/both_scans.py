"""Runs each filter with and without the kernel hint, and prints the numbers as JSON.

It needs a process of its own, since the suite turns LLVM's optimiser off and users do not.
"""

import gc
import json
import os

import jax
import numpy as np

import tagg_jax as tg
from tagg_jax._compile import _options

N = 24
X = 3 + np.random.default_rng(0).normal(size=N)
X[9] = np.nan
K = np.arange(N) % 3 + 1
STOP = np.cumsum(np.repeat([2, 1], N // 2))
CHAIN = [[0.9, 0.1], [0.3, 0.7]]
ARMA = {"ar": [0.6], "ma": [0.3], "mean": 1.0, "sigma": 1.0}
DIFFUSION = {"A": [[[-1.0]], [[-2.0]]], "mean": 3.0, "sigma": 1.0}

FILTERS = {
    "regular": (tg.ARIMA((1, 0, 1)), ARMA, tg.Aggregated(np.nan_to_num(X))),
    "variable k": (tg.ARIMA((1, 0, 1)), ARMA, tg.Aggregated(X, K, how="sum")),
    "mixed frequency": (
        tg.ARIMA((0, 1, 1), (0, 1, 1, 4)),
        {"ma": [-0.4], "sma": [-0.6], "sigma": 1.0},
        tg.MixedFrequency(X, np.r_[0, STOP[:-1]], STOP, how="sum"),
    ),
    "hamilton": (
        tg.MarkovSwitchingAR(2, 1),
        {"intercept": [1, 2], "ar": [0.4], "sigma": [1, 2], "transition": CHAIN},
        tg.Aggregated(np.nan_to_num(X)),
    ),
    "kim": (tg.HiddenK(1, 1, depth=2), ARMA | {"transition": CHAIN}, tg.Aggregated(X)),
    "aci": (tg.ACI(), {"omega": 0.1, "alpha": [0.1], "beta": [0.5]}, tg.Aggregated(X, K)),
    "eigen": (tg.ContinuousAR(2, method="eigen"), DIFFUSION, tg.Sampled(X, K.cumsum(), how="sum")),
    "expm": (tg.ContinuousAR(2, method="expm"), DIFFUSION, tg.Sampled(X, K.cumsum(), how="sum")),
}
ANALYSES = {
    "smoother": lambda x: tg.ARIMA((1, 0, 1)).smooth(parameters("regular"), x).se,
    "cusum": lambda x: tg.mean_change_cusum(x).path,
    "step": lambda x: tg.mean_change_lr(tg.ARIMA((1, 0, 1)), x, parameters("regular"), reps=0).path,
}


def parameters(name):
    return FILTERS[name][0].params(**FILTERS[name][1])


def run(function, argument):
    """The numbers, and whether the program holds the hint."""
    lowered = jax.jit(function, compiler_options=_options(False, False)).lower(argument)
    found = np.hstack(jax.tree.leaves(lowered.compile()(argument)))
    return {"hinted": "small_call" in lowered.as_text(), "numbers": found.tolist()}


def likelihood(name):
    """The likelihood with a forward derivative, as a search computes it."""
    model, _, data = FILTERS[name]
    return run(lambda p: jax.jvp(lambda p: model.loglik(p, data), (p,), (p,)), parameters(name))


def main():
    gc.disable()
    report = {}
    for way, plain in (("hinted", "0"), ("plain", "1")):
        os.environ["TAGG_PLAIN_SCAN"] = plain
        jax.clear_caches()
        report[way] = {name: likelihood(name) for name in FILTERS}
        for name, analysis in ANALYSES.items():
            report[way][name] = run(lambda x, f=analysis: f(tg.Aggregated(x, 2, how="sum")), X)
    print(json.dumps(report))


if __name__ == "__main__":
    main()
