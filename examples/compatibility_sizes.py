"""How often each compatibility test rejects at the 5% level when nothing is wrong.

The series are 100 values of an AR(1) with coefficient 0.6, and the parameters are either known or
estimated from them.
"""

import argparse
import warnings

import equinox as eqx
import numpy as np
import pandas as pd
from scipy import signal

import tagg_jax as tg

MODEL, TRUTH = tg.ARIMA((1, 0, 0)), {"ar": [0.6], "mean": 3.0, "sigma": 1.0}
YEARS = np.kron(np.eye(2), np.ones(4))


def autoregression(shocks):
    return signal.lfilter([1], [1, -0.6], shocks, axis=0)


def trial(rng, known):
    """The p-value of every test on one simulated series."""
    y = 3 + autoregression(rng.normal(size=208))[100:]
    past, future, fixed = y[:100], y[100:], TRUTH if known else None
    fit = tg.fit(MODEL, past, fixed=fixed)
    gappy = tg.fit(MODEL, np.where(np.arange(100) == 80, np.nan, past), fixed=fixed)
    moved, change = tg.reallocation(fit, 40, 43), tg.structural_change(fit, 80, refit=not known)
    fine = past + autoregression(rng.normal(size=100))
    totals = tg.aggregate(fine, 4, "sum", exog=past)
    pvalues = {
        "restrict": tg.restrict(fit, 8, YEARS, YEARS @ future).pvalue,
        "update": tg.update(fit, future[:3]).pvalue,
        "missing_values": tg.missing_values(gappy).pvalue,
        "guerrero": tg.disaggregate(totals, "guerrero", model=fit).pvalue,
        "outliers, search": float(not len(tg.outliers(fit))),
        "reallocation, balanced": moved.balanced.pvalue,
        "reallocation, present": moved.present.pvalue,
        "structural_change": change.pvalue,
        "structural_change, deterministic": change.deterministic.pvalue,
    }
    for kind in ("additive", "innovational", "level-shift", "temporary-change"):
        pvalues[f"outliers, given {kind}"] = tg.outliers(fit, {50: kind}, refit=False).pvalue[0]
    # These two ask about the parameters that a fit left free, so known values go into such a fit.
    free = tg.fit(MODEL, past)
    if known:
        free = eqx.tree_at(lambda one: one.params, free, fit.params)
        change = tg.structural_change(free, 80, refit=False)
        errors = autoregression(rng.normal(size=(112, 3)))[100:] * 0.8
        zeros = tg.Aggregated(np.zeros((3, 3)), 4, how="sum")
        pvalues["balance"] = tg.balance(errors, [1, 1, -1], totals=zeros, se=1.0, rho=0.6).pvalue
    changed = tg.restrict(free, 8, YEARS, YEARS @ future, change="parameters")
    pvalues["restrict, parameters"] = changed.pvalue
    pvalues["structural_change, parameters"] = change.parameters.pvalue
    return {name: float(p) for name, p in pvalues.items()}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--quick", action="store_true", help="40 series, estimated parameters")
    args = parser.parse_args(argv)

    sizes, reps = {}, 40 if args.quick else args.reps
    for name in ["estimated"] if args.quick else ["known", "estimated"]:
        rng = np.random.default_rng(0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pvalues = pd.DataFrame([trial(rng, name == "known") for _ in range(reps)])
        sizes[name] = 100 * (pvalues < 0.05).mean()
    sizes = pd.DataFrame(sizes).sort_index()
    print(f"Rejections in per cent, from {reps} series:\n{sizes.round(1)}")
    return sizes


if __name__ == "__main__":
    main()
