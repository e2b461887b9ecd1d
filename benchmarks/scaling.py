"""Time and memory against the length and the number of series, for ARMA(1,1) with gaps.

Each size runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import json
import resource
import subprocess
import sys

from benchmarks.timing import pin, timed

SIZES = [(1_000, 200), (10_000, 200), (100_000, 200), (1_000, 2_000), (100, 2_000), (100, 20_000)]


def measure(series, length):
    pin()
    import numpy as np

    import tagg_jax as tg
    from benchmarks.jobs.arma_gaps import gappy_samples

    rng = np.random.default_rng(0)
    pieces = [gappy_samples(rng, 100, length) for _ in range(series // 100)]
    data, model = (
        tg.Aggregated(*map(np.concatenate, zip(*pieces, strict=True))),
        tg.ARIMA((1, 0, 1)),
    )
    del pieces

    def fit(rows):
        return tg.fit_many(model, data.select(slice(rows)), cov=None, progress=False)

    fit(min(series, 2048))
    seconds = min(timed(lambda: fit(series))[0] for _ in range(1 if series > 10_000 else 2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, nargs=2, metavar=("SERIES", "LENGTH"))
    if size := parser.parse_args().size:
        return measure(*size)
    print("  series   length   seconds   peak MB")
    for series, length in SIZES:
        command = [sys.executable, "-m", "benchmarks.scaling", "--size", str(series), str(length)]
        output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        seconds, peak = json.loads(output.splitlines()[-1])
        print(f"{series:8,} {length:8,} {seconds:9.2f} {peak:9,.0f}", flush=True)


if __name__ == "__main__":
    main()
