"""Time and memory against the length and the number of series, for ARMA(1,1) with gaps.

Each tenfold step runs in a process of its own. The smaller size runs before and after the larger,
so that a drifting machine affects both alike.
"""

import resource
import subprocess
import sys
from statistics import mean

from benchmarks import options, record
from benchmarks.timing import pin, timed

STEPS = [
    (1_000, 200, 10_000, 200),
    (10_000, 200, 100_000, 200),
    (1_000, 200, 1_000, 2_000),
    (100, 2_000, 100, 20_000),
]


def warm_fit(series, length):
    """A function that fits a batch of this size, the peak megabytes, and the median `ar`."""
    import numpy as np

    import tagg_jax as tg
    from benchmarks.jobs.arma_gaps import gappy_samples

    rng = np.random.default_rng(0)
    pieces = (gappy_samples(rng, min(series, 100), length) for _ in range(0, series, 100))
    data = tg.Aggregated(*map(np.concatenate, zip(*pieces, strict=True)))

    def fit():
        return tg.fit_many(tg.ARIMA((1, 0, 1)), data, cov=None, progress=False)

    ar = np.median(fit().params.ar)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return fit, peak / (1e6 if sys.platform == "darwin" else 1e3), ar


def measure(step):
    pin()
    (small, low, _), (large, high, ar) = warm_fit(*step[:2]), warm_fit(*step[2:])
    turns = [timed(fit)[0] for fit in ([small] * 3 + [large]) * 2 + [small] * 3]
    after = mean(turns[3::4])
    before = mean(seconds for i, seconds in enumerate(turns) if i % 4 != 3)
    print(
        "{:,} series of {:,} to {:,} of {:,}: ".format(*step)
        + f"{before:.2f} to {after:.2f} s, {after / before:.1f} times (target 12); "
        f"peak {low:,.0f} to {high:,.0f} MB; median ar {ar:.2f} (true 0.7)"
    )
    series, length = (" to ".join(f"{n:,}" for n in sorted(set(step[i::2]))) for i in (0, 1))
    record.row(
        {
            "Series": series,
            "Length": length,
            "Warm, s": f"{record.cell(before)} to {record.cell(after)}",
            "Ratio": after / before,
            "Peak MB": f"{low:,.0f} to {high:,.0f}",
        }
    )


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--step", type=int, nargs=4, metavar=("SERIES", "LENGTH") * 2)
    if step := options.parse(parser, step=(2, 200, 4, 200)).step:
        return measure(step)
    for step in STEPS:
        command = [sys.executable, "-m", "benchmarks.scaling", "--step", *map(str, step)]
        subprocess.run(command, check=True)


if __name__ == "__main__":
    main()
