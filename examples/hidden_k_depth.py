"""What collapsing costs: HiddenK's log-likelihood at each depth, less the sum over every path.

A depth equal to the sample's length keeps one Kalman filter for every path, so it is that sum.
The table gives the largest absolute error over series simulated from each process.
"""

import argparse

import jax
import numpy as np
import pandas as pd

import tagg_jax as tg

PROCESSES = {
    "AR(2) 1.2, -0.6": {"ar": [1.2, -0.6]},
    "ARMA(1,1) 0.7, 0.3": {"ar": [0.7, 0], "ma": 0.3},
    "ARMA(1,1) 0.9, 0.9": {"ar": [0.9, 0], "ma": 0.9},
    "ARMA(1,1) 0.5, -0.9": {"ar": [0.5, 0], "ma": -0.9},
    "AR(1) 0.95, noise 2": {"ar": [0.95, 0], "noise": 2.0},
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=50)
    parser.add_argument("--quick", action="store_true", help="four values, one kind of window")
    args = parser.parse_args(arguments)
    n, depths, hows = (4, [1], ["sum"]) if args.quick else (12, [1, 2, 3, 4, 6], ["last", "sum"])
    keys, rows = jax.random.split(jax.random.key(0), args.series), {}
    for how in hows:
        models = [tg.HiddenK(2, 1, how=how, noise=True, depth=depth) for depth in (n, *depths)]
        for name, values in PROCESSES.items():
            params = models[0].params(sigma=1, transition=[[0.7, 0.3], [0.4, 0.6]], **values)
            draws = [models[0].simulate(key, params, np.zeros(n)) for key in keys]
            exact, *rest = np.array([[m.loglik(params, x) for x in draws] for m in models])
            rows[how, name] = np.abs(rest - exact).max(1)
    table = pd.DataFrame(rows, index=pd.Index(depths, name="depth")).T
    print(f"k in (1, 2), {n} values, {args.series} series")
    print(table.to_string(float_format="{:.0e}".format))
    return table


if __name__ == "__main__":
    main()
