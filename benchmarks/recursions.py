"""Each specialised recursion beside the plain one: a value and its forward derivatives."""

from benchmarks import options
from benchmarks.timing import pin, timed

if __name__ == "__main__":
    pin()

import jax
import jax.numpy as jnp
import numpy as np

import tagg_jax as tg
from tagg_jax._compile import compiled
from tagg_jax._numerics.derivatives import value_and_jacobian
from tagg_jax._trees import replace
from tagg_jax.filters.hamilton import scaled_filter
from tagg_jax.filters.variable_k import whitener
from tagg_jax.statespace._arima import Orders
from tagg_jax.statespace._innovations import gaussian_terms
from tagg_jax.statespace._timeline import Grid, Table
from tagg_jax.statespace._windows import consecutive

LANES = 8


def windowed(orders, k, n, plan):
    def loglik(at, x):
        filters = whitener(orders, consecutive(jnp.full(n, k), "sum"), jnp.ones(n, bool), plan)
        values, variances = replace(filters, forward_only=True).innovations(at, x[:, None])
        return gaussian_terms(values[:, 0], variances, 1.0, filters.counted).sum()

    return loglik


def regimes(scaled):
    def loglik(at, x):
        densities = [-((x - at[0]) ** 2) / 2, -(x**2) / 2]
        transition = jnp.array([[at[1], 1 - at[1]], [0.2, 0.8]])
        if scaled:
            return scaled_filter(densities, transition)[0].sum()
        return tg.filters.hamilton_filter(jnp.stack(densities, 1), transition).loglik

    return loglik


def pairs(n):
    arma, airline = Orders(1, 0, 1), Orders(0, 1, 1, 0, 1, 1, 12)
    return {
        "a step a window, against a step a period (ARMA(1,1), sums of 6)": [
            windowed(arma, 6, n, plan) for plan in (Table("sum", 1), Grid(6 * n))
        ],
        "the companion form, against dense matrices (airline model)": [
            windowed(airline, 1, n, plan) for plan in (Grid(n), Table("sum", 1))
        ],
        "scaled probabilities, against logarithms (two regimes)": [regimes(True), regimes(False)],
    }


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--length", type=int, default=200)
    parser.add_argument("--tiles", type=int, default=32, help=f"each of {LANES} series")
    parser.add_argument("--first", type=int, default=0, help="skip the pairs before this one")
    arguments = options.parse(parser, length=20, tiles=1, first=2)
    rng, shape = np.random.default_rng(0), (arguments.tiles, LANES)
    inputs = rng.uniform(0.3, 0.7, (*shape, 2)), rng.normal(size=(*shape, arguments.length))

    def batch(loglik):
        tile = jax.vmap(lambda at, x: value_and_jacobian(lambda at: loglik(at, x), at))
        program = compiled(lambda inputs: jax.lax.map(lambda rows: tile(*rows), inputs))
        return lambda: jax.device_get(program(inputs))

    for title, sides in list(pairs(arguments.length).items())[arguments.first :]:
        special, plain = map(batch, sides)
        np.testing.assert_allclose(special()[1], plain()[1], 1e-6, 1e-6)
        seconds = np.min([[timed(side)[0] for side in (special, plain)] for _ in range(7)], 0)
        print(f"{seconds[1] / seconds[0]:5.1f} times as fast: {title}")


if __name__ == "__main__":
    main()
