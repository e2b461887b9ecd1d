"""A fresh Python process that fits one ARMA(1,1), beside one that uses statsmodels.

Also the time with JAX's persistent compilation cache filled, and the number of series from which
a fresh process using `fit_many` finishes first.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile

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


def seconds(script, series, rounds, **environment):
    command = [sys.executable, "-W", "ignore", "-c", DATA.format(series=series) + script]

    def run():
        subprocess.run(command, check=True, env=os.environ | environment)

    return statistics.median(timed(run)[0] for _ in range(rounds))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--all-cores", action="store_true", help="do not pin to one core")
    arguments = parser.parse_args()
    if not arguments.all_cores:
        pin()
    peer, ours = (seconds(script, 1, arguments.rounds) for script in (PEER, ONE))
    print(f"one series: {ours:.1f} s against {peer:.1f} s, {ours / peer:.1f} times (target 3)")
    with tempfile.TemporaryDirectory() as folder:
        seconds(ONE, 1, 1, JAX_COMPILATION_CACHE_DIR=folder)
        cached = seconds(ONE, 1, arguments.rounds, JAX_COMPILATION_CACHE_DIR=folder)
    print(f"with the compilation cache: {cached:.1f} s, {cached / peer:.1f} times")
    each = (seconds(PEER, 101, 1) - peer) / 100
    print(f"break-even: about {1 + (seconds(MANY, 200, 1) - peer) / each:.0f} series")


if __name__ == "__main__":
    main()
