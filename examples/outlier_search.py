"""Search a century of the Nile's annual flow for outliers, and test the change that is found.

The data are statsmodels' `nile` (public domain; Cobb, 1978).
"""

import argparse
from pathlib import Path

import pandas as pd
from statsmodels.datasets import nile

import tagg_jax as tg


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="search only")
    parser.add_argument("--out", type=Path, help="a folder for the plot")
    args = parser.parse_args(argv)

    volume = nile.load_pandas().data["volume"]
    flow = volume.set_axis(pd.period_range("1871", periods=len(volume), freq="Y"))
    fit = tg.fit(tg.ARIMA((1, 0, 0)), flow)
    found = tg.outliers(fit)
    print(f"Outliers beyond |t| = {found.threshold:.2f}:\n{found}")
    print(f"AR coefficient: {fit.params.ar[0]:.2f} with them, {found.fit.params.ar[0]:.2f} without")
    if not args.quick:
        print(tg.structural_change(fit, "1899"))

    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        found.plot()[0].figure.savefig(args.out / "outlier_search.png")
    return found


if __name__ == "__main__":
    main()
