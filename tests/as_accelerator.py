"""Takes an accelerator's path on host devices, and prints what happened as JSON.

It needs a process of its own, since JAX would reuse what it has traced for the CPU.
"""

import gc
import json
import re
import sys

import equinox as eqx
import jax
import numpy as np

import tagg_jax as tg
from tagg_jax import _compile
from tagg_jax.batch import _devices, _map, _memory, _workers
from tagg_jax.estimation import _fitter, _tables

SERIES, N = 48, 32
X = np.random.default_rng(0).normal(size=(SERIES, N + 1))
X = (X[:, 1:] + 0.5 * X[:, :-1]) * np.repeat([1, 3], N // 2)
K = np.arange(N) % 3 + 1

RUN = {
    "sums": (tg.ARIMA((1, 0, 0)), tg.Aggregated(X, K, how="sum")),
    "complete": (tg.ARIMA((1, 0, 0)), tg.Aggregated(X)),
}


def local_level(p):
    return tg.LinearGaussian([[1]], [[p["level"]]], [1], noise=p["noise"], diffuse=True)


OWN = tg.StateSpace(local_level, {"level": 1.0, "noise": 1.0}, tg.Positive())
PAIR = tg.Multivariate({"a": tg.Aggregated(X), "b": tg.Aggregated(X[::-1, ::2], 2, how="sum")})
EXPORTED = RUN | {
    "components": (tg.UnobservedComponents(), tg.Aggregated(X, K, how="sum")),
    "var": (tg.VAR(1, dim=2), PAIR),
    "factor": (tg.DynamicFactor(dim=2), PAIR),
    "lengths": (tg.ACI(), tg.Aggregated(X, K)),
    "own": (OWN, tg.Aggregated(X, K, how="sum")),
    "airline": (tg.ARIMA((0, 1, 1), (0, 1, 1, 4)), tg.Aggregated(X.cumsum(1), K)),
    "switching": (tg.MarkovSwitchingAR(2, 1), tg.Aggregated(X)),
    "hidden": (tg.HiddenK(1), tg.Aggregated(X)),
    "joint": (tg.Joint(tg.ARIMA((1, 0, 0)), tg.ACI()), tg.Aggregated(X, K)),
    "continuous": (tg.ContinuousAR(2), tg.Sampled(X[..., None], K.cumsum(), how="sum")),
}
RUN["short of memory"] = RUN["complete"]

RAGGED = [X[i, : N - i % 5] for i in range(SERIES)]
VERBS = {
    "forecast": lambda fits: [one.se for one in fits.forecast(2)],
    "smooth": lambda fits: [one.se[-2:] for one in fits.smooth(after=2)],
    "outliers": lambda fits: [one.effect for one in tg.outliers(fits, 5, refit=False)],
}


class Exported(Exception):
    pass


def lanes(args):
    sizes = (getattr(arg, "width", arg) for arg in args)
    return next(one.lanes for one in sizes if hasattr(one, "lanes"))


def intercept(function):
    """Have `function` run every compiled program of a fit."""
    _fitter.within_memory = _tables.within_memory = function


def export(function, *args):
    arrays, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    @jax.jit
    def program(leaves):
        return jax.tree.leaves(function(*eqx.combine(structure.unflatten(leaves), static)))

    text = jax.export.export(program, platforms=["cuda"])(leaves).mlir_module()
    raise Exported({"lanes": lanes(args), "host": re.findall("small_call|lapack|callback", text)})


def main():
    gc.disable()
    jax.default_backend = lambda: "gpu"
    _devices.device_memory = _workers.device_memory = lambda device: 1 << 30
    report = {"programs": {name: [] for name in RUN}, "loglik": {}, "exported": {}}

    def watched(function, *args):
        if name == "short of memory" and lanes(args) > 8:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")
        found = _memory.within_memory(function, *args)
        report["programs"][name].append([jax.tree.leaves(found)[0].device.id, lanes(args)])
        return found

    intercept(watched)
    for name, (model, data) in RUN.items():
        report["loglik"][name] = tg.fit_many(model, data).loglik.tolist()
    fits, report["verbs"] = tg.fit_many(RUN["complete"][0], RAGGED), {}

    def mapped(function, *args):
        found = _memory.within_memory(function, *args)
        calls.append([found[0].device.id, args[2]])
        return found

    _map.within_memory, store = mapped, tg.enable_cache(sys.argv[1]) and _compile.store
    for name, verb in VERBS.items():
        calls = []
        report["verbs"][name] = {"numbers": np.ravel(verb(fits)).tolist(), "calls": calls}
    calls = []
    # One device, since a stored program is known by its own.
    with jax.default_device(jax.devices()[1]):
        VERBS["forecast"](fits)
        _compile.programs.cache_clear()
        store.counts.clear()
        report["stored"] = np.ravel(VERBS["forecast"](fits)).tolist(), store.counts
    _compile.store = None
    intercept(export)
    for name, (model, data) in EXPORTED.items():
        try:
            tg.fit_many(model, data.select(np.arange(16)), chunk=16, starts=1)
        except Exported as done:
            report["exported"][name] = done.args[0]
    print(json.dumps(report))


if __name__ == "__main__":
    main()
