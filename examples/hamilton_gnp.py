"""Date US recessions with the model of Hamilton (1989), on his data.

The series is 100 times the change in the log of real GNP, 1951Q2 to 1984Q4, from the US Department
of Commerce and in the public domain. statsmodels ships it, with the NBER's recessions, beside its
tests, so this needs statsmodels and pytest.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from statsmodels.tsa.regime_switching.tests.test_markov_autoregression import rec, rgnp

import tagg_jax as tg

TABLE_I = {
    "mean[0]": -0.3577,
    "mean[1]": -0.3577 + 1.522,
    "ar[0,0]": 0.014,
    "ar[0,1]": -0.058,
    "ar[0,2]": -0.247,
    "ar[0,3]": -0.213,
    "sigma[0]": 0.7690,
    "transition[0,0]": 0.7550,
    "transition[1,1]": 0.9049,
}
"""Hamilton's estimates. He writes the growth of an expansion as the sum of two terms."""


def spells(flags):
    """The first and last date of each run of true values."""
    runs = flags[flags].groupby((~flags).cumsum())
    return [f"{run.index[0]}-{run.index[-1]}" for _, run in runs]


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one start, no standard errors")
    parser.add_argument("--out", type=Path, help="a folder for the picture")
    args = parser.parse_args(arguments)
    quarters = pd.period_range("1951Q2", "1984Q4", freq="Q")
    growth, nber = pd.Series(rgnp, quarters, name="GNP growth"), pd.Series(rec, quarters) == 1

    model = tg.MarkovSwitchingAR(2, 4, form="mean", switching_ar=False, switching_variance=False)
    fit = tg.fit(model, growth, **({"starts": 1, "cov": None} if args.quick else {}))
    table = fit.to_frame().loc[list(TABLE_I), ["estimate", "se"]].assign(Hamilton=TABLE_I)
    print(fit.summary(), table.round(4), sep="\n\n", end="\n\n")

    regimes = fit.probabilities()
    found = regimes.to_frame()["regime 0"] > 0.5
    print("Recessions here:", *spells(found))
    print("By the NBER:    ", *spells(nber))
    print(f"They agree in {(found == nber).mean():.0%} of the quarters")

    # The probabilities of single quarters do not say how many recessions there were; paths do.
    low = np.asarray(regimes.sample(jax.random.key(0), 2000)) == 0
    counts = np.quantile((low[:, 1:] & ~low[:, :-1]).sum(1), [0.05, 0.95])
    print("With probability 90%, between {:.0f} and {:.0f} recessions began".format(*counts))

    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        fit.plot()[0].figure.savefig(args.out / "hamilton_gnp.png")
    return {"fit": fit, "table": table, "agreement": (found == nber).mean(), "counts": counts}


if __name__ == "__main__":
    main()
