"""Forecast US unemployment from the end of 2007, given a target for its average in 2008.

The target is what happened. The data are statsmodels' `macrodata` (public domain, from the US
Bureau of Labor Statistics).
"""

import argparse
from pathlib import Path

import pandas as pd
from statsmodels.datasets import macrodata

import tagg_jax as tg


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out the change in parameters")
    parser.add_argument("--out", type=Path, help="a folder for the plot")
    args = parser.parse_args(argv)

    table = macrodata.load_pandas().data
    rate = table["unemp"].set_axis(pd.period_range("1959Q1", periods=len(table), freq="Q"))
    fit = tg.fit(tg.ARIMA((1, 1, 0), mean=True), rate[:"2007Q4"])
    target = {"2008": rate["2008Q1":"2008Q4"].mean()}

    paths = pd.DataFrame({"actual": rate["2008Q1":"2008Q4"], "model": fit.forecast(4).mean})
    changes = [None, "deterministic", "stochastic"] + ([] if args.quick else ["parameters"])
    results = {c: tg.restrict(fit, 4, target, how="mean", change=c) for c in changes}
    for change, result in results.items():
        paths[change or "restricted"] = result.mean
    print(paths.round(2))
    print(f"Is a mean of {target['2008']:.2f} compatible? p = {results[None].pvalue:.3f}")

    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        ax = results[None].plot()
        shown = rate["2005Q1":"2008Q4"]
        ax.plot(shown.index.start_time + pd.Timedelta(days=45), shown, "k.", label="actual")
        ax.legend(frameon=False)
        ax.figure.savefig(args.out / "restricted_forecast.png")
    return paths


if __name__ == "__main__":
    main()
