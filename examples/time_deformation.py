"""Does US output keep its own clock? Table 1 and part A of Table 2 of Stock (1988), re-estimated.

The estimates do not match the published ones. The paper used real GNP for 1954Q3 to 1983Q4 as it
stood in the 1980s, and the bill rate on the last day of each quarter. This uses real GDP of the
2009 vintage for 1959Q4 to 1983Q4, and the quarter's average bill rate, read as a stock all the
same. The vintage is probably not the whole reason: model 5 fails on two others as well.

Data: statsmodels' `macrodata` (public domain), from the Federal Reserve Bank of St. Louis.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.datasets import macrodata
from statsmodels.tsa.ar_model import AutoReg

import tagg_jax as tg

PRESAMPLE = 2

# Model: the constant and the coefficients, c, the log-likelihood and the one-step MSE.
TABLE_1 = {
    1: ([0.504, 0.377], [], None, 0.922),
    2: ([0.502, 0.375, 0.005], [], None, 0.922),
    3: ([1.523, -1.882], [], -163.47, 0.942),
    4: ([9957, -6542, -12310], [], -163.47, 0.942),
    5: ([29.6, -8.80, -38.3], [0.043, 0.228], -148.47, 0.906),
    6: ([29.2, -9.15, -36.9], [0.012, 0.158, 0.102, 0.425], -147.81, 0.901),
}
# Model: c, Q(20) and the MSE of the rate and of growth, and the likelihood ratio.
TABLE_2 = {
    1: ([0.040, 0.047], [19.33, 16.76], [1.445, 0.874], 14.17),
    2: ([0.040, 0.000, 0.047, 0.000], [19.33, 16.76], [1.445, 0.878], 14.21),
    3: ([-0.024, 0.010], [24.95, 16.14], [1.431, 0.884], 7.72),
    4: ([0.040, 0.001, 0.047, 0.000, 0.000, 0.000], [19.33, 16.77], [1.388, 0.886], 14.67),
}


def load():
    raw = macrodata.load_pandas().data
    raw.index = pd.period_range("1959Q1", periods=len(raw), freq="Q")
    frame = pd.DataFrame({"rate": raw.tbilrate, "growth": 100 * np.log(raw.realgdp).diff()})
    return frame.loc["1959Q2":"1983Q4"]


def sampled(frame, *drivers):
    """Quarters of equal length, as in the paper; growth is a flow and the rate a stock."""
    if not drivers:
        return tg.Sampled(frame[PRESAMPLE:], how={"growth": "sum"})
    return tg.Sampled(frame, how={"growth": "sum"}).driven_by(*drivers, start=PRESAMPLE)


def show(title, names, ours, paper, fit=None):
    print(f"\n{title}")
    for name, here, there in zip(names, ours, paper, strict=True):
        if np.size(here) and here is not None:
            texts = ("  ".join(f"{v:.4g}" for v in np.ravel(values)) for values in (here, there))
            print("  {:<14}{:<62} paper: {}".format(name, *texts))
    if fit is not None:
        if fit.params.c.size:
            print(f"  {'se of c':<14}" + "  ".join(f"{v:.2g}" for v in fit.se.c))
        for line in fit.model.describe(fit.params, fit.data)[:1] + fit.messages:
            print(f"  {line}")


def table_1(frame, models):
    growth, fits = frame[["growth"]], {}
    names = ("coefficients", "c", "loglik", "MSE")
    print("Table 1. GDP growth; coefficients are the constant, then lags or derivatives")
    for order in (1, 2):
        ar = AutoReg(growth.to_numpy()[:, 0], order, hold_back=PRESAMPLE).fit()
        ours = (ar.params, [], None, ar.sigma2)
        show(f"Model {order}: discrete AR({order})", names, ours, TABLE_1[order])
    lags = tg.Driver("level", (1, 2))
    cycle = tg.Driver("expansion", (1, 2))
    designs = {3: (1, ()), 4: (2, ()), 5: (2, (lags,)), 6: (2, (lags, cycle))}
    for number in models:
        order, drivers = designs[number]
        fit = tg.fit(tg.ContinuousAR(order), sampled(growth, *drivers))
        A = fit.params.A.ravel()
        ours = (np.r_[-A[-1] * fit.params.mean, A], fit.params.c, fit.loglik, fit.mse())
        clock = f", clock on {', '.join(fit.data.z_names)}" if drivers else ""
        show(f"Model {number}: continuous AR({order}){clock}", names, ours, TABLE_1[number], fit)
        fits[number] = fit
    return fits


def table_2(frame):
    def lags(*which):
        return [tg.Driver("level", which, column=name) for name in ("rate", "growth")]

    cycle = [tg.Driver("expansion", (1, 2), column="growth")]
    model, fits = tg.ContinuousAR(1, dim=2), {}
    null = tg.fit(model, sampled(frame))
    print("\nTable 2, part A. The bill rate and GDP growth in a first-order system")
    for number, drivers in enumerate([lags(1), lags(1, 2), cycle, lags(1, 2) + cycle], 1):
        fit = fits[number] = tg.fit(model, sampled(frame, *drivers))
        q = fit.ljung_box(20, box_pierce=True).statistic
        ours = (fit.params.c, q, fit.mse(), tg.lr_test(null, fit).statistic)
        title = f"Model {number}: clock on {', '.join(fit.data.z_names)}"
        show(title, ("c", "Q(20)", "MSE", "LR of c = 0"), ours, TABLE_2[number], fit)
    return fits


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--reps", type=int, default=199, help="bootstrap replications")
    parser.add_argument("--quick", action="store_true", help="models 1 to 3 of Table 1 only")
    parser.add_argument("--out", type=Path, help="a folder for the pictures")
    arguments, frame = parser.parse_args(argv), load()
    print(__doc__.split("\n\n")[1], end="\n\n")
    with warnings.catch_warnings():
        # Each fit's remarks are printed with its estimates.
        warnings.simplefilter("ignore", tg.FitWarning)
        fits = table_1(frame, [3] if arguments.quick else [3, 4, 5, 6])
        drawn = {"growth": fits[3 if arguments.quick else 5]}
        if not arguments.quick:
            test = tg.clock_test(fits[5], reps=arguments.reps)
            print(
                f"\nModel 5 against c = 0: LR {test.statistic:.2f} (paper: 30.0), "
                f"chi-squared p {test.pvalue:.3f}"
            )
            if arguments.reps:
                count, edge = np.isfinite(test.draws).sum(), np.nanquantile(test.draws, 0.95)
                print(f"  bootstrap p {test.bootstrap_pvalue:.3f} from {count} replications")
                print(f"  their 95% point is {edge:.2f}")
            drawn["rate_and_growth"] = table_2(frame)[4]
    if arguments.out:
        arguments.out.mkdir(parents=True, exist_ok=True)
        for name, fit in drawn.items():
            np.ravel(fit.plot())[0].figure.savefig(arguments.out / f"{name}.png", dpi=120)
    return fits


if __name__ == "__main__":
    main()
