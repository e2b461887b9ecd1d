"""A fresh Python process that fits one ARMA(1,1), beside one that uses statsmodels.

Also the time with `enable_cache` and a filled cache, and the number of series from which
a fresh process using `fit_many` finishes first.
"""

import sys
import tempfile
from statistics import median

from benchmarks import options, record
from benchmarks.timing import pin, process_seconds

DATA = """
import numpy as np
e = np.random.default_rng(0).normal(size=({series}, 201))
y = e[:, 1:] + 0.3 * e[:, :-1]
for t in range(1, 200):
    y[:, t] += 0.7 * y[:, t - 1]
"""
ONE = "import tagg_jax as tg\nfit = tg.fit(tg.ARIMA((1, 0, 1)), y[0])\nassert fit.converged"
MANY = "import tagg_jax as tg\nassert tg.fit_many(tg.ARIMA((1, 0, 1)), y).converged.all()"
CACHE = "import tagg_jax as tg\ntg.enable_cache({!r})\n"
PEER = """
from statsmodels.tsa.statespace.sarimax import SARIMAX
for row in y:
    fit = SARIMAX(row, order=(1, 0, 1), trend="c").fit(disp=False)
"""


def seconds(script, series):
    return process_seconds(sys.executable, "-c", DATA.format(series=series) + script)


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--all-cores", action="store_true", help="do not pin to one core")
    parser.add_argument("--series", type=int, default=200, help="for the break-even; 0 skips it")
    arguments = options.parse(parser, rounds=1, series=0)
    if not arguments.all_cores:
        pin()
    with tempfile.TemporaryDirectory() as folder:
        cached, count = CACHE.format(folder) + ONE, arguments.series
        seconds(cached, 1)
        scripts = [(PEER, 1), (ONE, 1), (cached, 1)]
        scripts += [(PEER, count + 1), (MANY, count)] if count else []
        # Every script runs in every round, so that a drifting machine affects them alike.
        rounds = [[seconds(*script) for script in scripts] for _ in range(arguments.rounds)]
    peer, ours, kept, *batches = map(median, zip(*rounds, strict=True))
    print(f"one series: {ours:.2f} s against {peer:.2f} s, {ours / peer:.2f} times (target 1.6)")
    print(f"with the cache: {kept:.2f} s, {kept / peer:.2f} times (target 1.2)")
    cells = {"One fit, s": ours, "With a filled cache": kept, "statsmodels": peer}
    if batches:
        loop, many = batches
        even = 1 + count * (many - peer) / (loop - peer)
        print(f"break-even: about {even:.0f} series")
        cells["Series from which `fit_many` finishes first"] = even
    record.row(cells)


if __name__ == "__main__":
    main()
