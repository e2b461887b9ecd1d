"""Simulate the null distribution of the CUSUM statistic, and print the module that holds it.

python -m benchmarks.cusum_null > table.py
mv table.py tagg_jax/analysis/mean_change/_cusum_null.py
"""

import jax
import numpy as np

import tagg_jax as tg
from benchmarks import options

SIZES = (5, 6, 7, 8, 10, 13, 20, 40, 100, 1000)
TAILS = (
    0.999,
    0.99,
    0.95,
    0.9,
    0.8,
    0.65,
    0.5,
    0.35,
    0.2,
    0.1,
    0.05,
    0.025,
    0.01,
    3e-3,
    1e-3,
    1e-4,
)

MODULE = '''"""Quantiles of the CUSUM statistic for independent normal values.

Written by `python -m benchmarks.cusum_null`, from {reps:,} replications of each size.
"""

# fmt: off
SIZES = {sizes}

TAILS = (
    {tails},
)
"""The chance of exceeding the quantile in each column."""

QUANTILES = (
{rows}
)
"""A row for each size."""
'''


def quantiles(n, reps):
    def trial(key):
        return tg.mean_change_cusum(jax.random.normal(key, (n,))).statistic

    return np.quantile(tg.monte_carlo(trial, reps, seed=n), 1 - np.array(TAILS))


def in_two_lines(values, indent):
    halves = (", ".join(f"{v:.4g}" for v in half) for half in np.array_split(values, 2))
    return f",\n{' ' * indent}".join(halves)


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--reps", type=int, default=1_000_000)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    arguments = options.parse(parser, reps=4000, sizes=[5, 40])
    reps, sizes = arguments.reps, tuple(arguments.sizes)
    rows = "\n".join(f"    ({in_two_lines(quantiles(n, reps), 5)})," for n in sizes)
    print(MODULE.format(reps=reps, sizes=sizes, tails=in_two_lines(TAILS, 4), rows=rows), end="")


if __name__ == "__main__":
    main()
