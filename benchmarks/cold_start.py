"""A fresh Python process that fits one ARMA(1,1), beside one that uses statsmodels.

Also the time with JAX's persistent compilation cache filled, and the number of series from which
a fresh process using `fit_many` finishes first.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from statistics import median

from benchmarks.timing import pin, timed

DATA = """
import numpy as np
e = np.random.default_rng(0).normal(size=({series}, 201))
y = e[:, 1:] + 0.3 * e[:, :-1]
for t in range(1, 200):
    y[:, t] += 0.7 * y[:, t - 1]
"""
ONE = "import tagg_jax as tg\nassert tg.fit(tg.ARIMA((1, 0, 1)), y[0]).converged"
MANY = "import tagg_jax as tg\nassert tg.fit_many(tg.ARIMA((1, 0, 1)), y).converged.all()"
PEER = """
from statsmodels.tsa.statespace.sarimax import SARIMAX
for row in y:
    SARIMAX(row, order=(1, 0, 1), trend="c").fit(disp=False)
"""


def seconds(script, series, **environment):
    command = [sys.executable, "-W", "ignore", "-c", DATA.format(series=series) + script]
    return timed(lambda: subprocess.run(command, check=True, env=os.environ | environment))[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--all-cores", action="store_true", help="do not pin to one core")
    arguments = parser.parse_args()
    if not arguments.all_cores:
        pin()
    with tempfile.TemporaryDirectory() as folder:
        cache = {"JAX_COMPILATION_CACHE_DIR": folder}
        seconds(ONE, 1, **cache)
        # Every script runs in every round, so that a drifting machine affects them alike.
        rounds = [
            (
                seconds(PEER, 1),
                seconds(ONE, 1),
                seconds(ONE, 1, **cache),
                seconds(PEER, 201),
                seconds(MANY, 200),
            )
            for _ in range(arguments.rounds)
        ]
    peer, ours, cached, loop, many = map(median, zip(*rounds, strict=True))
    print(f"one series: {ours:.1f} s against {peer:.1f} s, {ours / peer:.1f} times (target 3)")
    print(f"with the compilation cache: {cached:.1f} s, {cached / peer:.1f} times")
    print(f"break-even: about {1 + 200 * (many - peer) / (loop - peer):.0f} series")


if __name__ == "__main__":
    main()
