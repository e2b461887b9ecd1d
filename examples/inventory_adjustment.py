"""How fast do inventories adjust, when a month may hold no adjustment, one or two?

This repeats section 5 of Jordà and Marcellino on a SIMULATED monthly ratio of inventories to
shipments, not on their glass-container series. It has their length, their speed of adjustment per
period (28%), and their shares of months with 0, 1 and 2 adjustments (53%, 7% and 40%).
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import tagg_jax as tg


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--months", type=int, default=132)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="one start, no standard errors")
    parser.add_argument("--out", type=Path, help="a folder for the pictures")
    args = parser.parse_args(arguments)
    options = {"starts": 1, "cov": None} if args.quick else {}

    hidden = tg.HiddenK(1, k=(0, 1, 2), noise=True, presample=1)
    chain = 0.5 * np.eye(3) + 0.5 * np.array([0.53, 0.07, 0.40])
    truth = hidden.params(ar=0.72, mean=1.86, sigma=0.2, noise=0.02, transition=chain)
    like = pd.Series(0.0, pd.period_range("1991-01", periods=args.months, freq="M"))
    ratio, regimes = hidden.sample(jax.random.key(args.seed), truth, like)
    print(f"Simulated ratio: {args.months} months, true speed 28% a period\n")

    x = np.asarray(ratio.x)
    slope, intercept = np.polyfit(x[:-1], x[1:], 1)
    print(f"(5.2) One regime: z = {intercept:.2f} + {slope:.2f} z[-1], speed {1 - slope:.0%}\n")

    free = tg.fit(tg.MarkovSwitchingAR(3, 1), ratio, **options)
    print("(5.3) Three free regimes. Aggregation predicts slopes of 1, 0.72 and 0.52.")
    print(free.summary(), end="\n\n")

    restricted = tg.fit(hidden, ratio, **options)
    print("The same regimes as 0, 1 or 2 periods of one process")
    print(restricted.summary(), end="\n\n")
    found = np.mean((restricted.probabilities().smoothed[:, 0] > 0.5) == (regimes == 0))
    print(f"Speed {1 - restricted.params.ar[0]:.0%} a period")
    print(f"Periods a month: {restricted.mean_frequency():.2f} (true 0.87)")
    print(f"Months rightly classed as still or moving: {found:.0%}")
    print(f"BIC: restricted {restricted.bic:.1f}, free {free.bic:.1f}")

    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)
        for name, fit in (("free", free), ("restricted", restricted)):
            fit.plot()[0].figure.savefig(args.out / f"inventory_{name}.png")
    return {"free": free, "restricted": restricted, "classed": found}


if __name__ == "__main__":
    main()
