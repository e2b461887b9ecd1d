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
from tagg_jax.filters._lanes import WIDE, Width, pack
from tagg_jax.filters.hamilton import scaled_filter
from tagg_jax.filters.variable_k import whitener
from tagg_jax.models.arima._by_period import ByPeriod
from tagg_jax.models.arima._by_window import ByWindow
from tagg_jax.models.arima._differenced import Differenced
from tagg_jax.models.arima._recursion import standardised
from tagg_jax.statespace._arima import Orders
from tagg_jax.statespace._timeline import Grid, LengthTable
from tagg_jax.statespace._windows import consecutive

TILE = 8


def in_tiles(function, x):
    """The slopes of `function(at, series)` for each row of `x`, under `vmap`."""
    tile = jax.vmap(lambda row: value_and_jacobian(lambda at: function(at, row), jnp.full(2, 0.4)))
    program = compiled(
        lambda x: jax.lax.map(tile, x.reshape(-1, TILE, x.shape[1])), wide_vectors=True
    )
    return lambda: np.asarray(program(x)[1]).reshape(-1, 2)


def general(orders, k, plan, x):
    """The slopes of the log-determinant, by the Kalman filter that takes any process."""

    def logdet(at, x):
        filters = whitener(orders, consecutive(jnp.full(len(x), k), "sum"), x == x, plan)
        values, variances = replace(filters, forward_only=True).innovations(at, x[:, None])
        return jnp.log(variances).sum() + 1e-300 * (values**2).sum()

    return in_tiles(logdet, x)


def over_lanes(recursion, k, x):
    """The same by one of ARIMA's own recursions."""
    batch = recursion.prepare(tg.Aggregated(x, k, how="sum").broadcast(), False, Width(WIDE, WIDE))
    series = standardised(batch, None, np.zeros((len(x), 0)), np.zeros(0, int))[0]
    at, axes = np.full((2, len(x)), 0.4), np.repeat(np.eye(2)[..., None], len(x), -1)
    program = compiled(lambda *a: recursion.filter(*a, lambda *_: (), WIDE), wide_vectors=True)
    packed = pack(series.steps, series.count, 1)
    return lambda: np.asarray(program(packed, at, axes).slopes.logdet).T


def regimes(scaled, x):
    def loglik(at, x):
        densities = [-((x - at[0]) ** 2) / 2, -(x**2) / 2]
        transition = jnp.array([[at[1], 1 - at[1]], [0.2, 0.8]])
        if scaled:
            return scaled_filter(densities, transition)[0].sum()
        return tg.filters.hamilton_filter(jnp.stack(densities, 1), transition).loglik

    return in_tiles(loglik, x)


def pairs(x):
    """Each title, and a function that gives the two sides."""
    arma, airline, n = Orders(1, 0, 1), Orders(0, 1, 1, 0, 1, 1, 12), x.shape[1]
    return {
        "Chandrasekhar, against the filter by period (airline model)": lambda: [
            over_lanes(one, 1, x)
            for one in (Differenced(airline, 1, False), ByPeriod(airline, 0, False))
        ],
        "the filter by period, against the general one (airline model)": lambda: [
            over_lanes(ByPeriod(airline, 0, False), 1, x),
            general(airline, 1, Grid(n), x),
        ],
        "the filter by window, against the general one (ARMA(1,1), sums of 6)": lambda: [
            over_lanes(ByWindow(arma, "mean", 16), 6, x),
            general(arma, 6, LengthTable("sum", 16), x),
        ],
        "a step a window, against a step a period (the general filter, the same)": lambda: [
            general(arma, 6, plan, x) for plan in (LengthTable("sum", 16), Grid(6 * n))
        ],
        "scaled probabilities, against logarithms (two regimes)": lambda: [
            regimes(scaled, x) for scaled in (True, False)
        ],
    }


def main():
    parser = options.parser(__doc__)
    parser.add_argument("--length", type=int, default=200)
    parser.add_argument("--tiles", type=int, default=8, help=f"each of {WIDE} series")
    parser.add_argument("--first", type=int, default=0, help="skip the pairs before this one")
    arguments = options.parse(parser, length=20, tiles=1, first=4)
    x = np.random.default_rng(0).normal(size=(arguments.tiles * WIDE, arguments.length))
    for title, sides in list(pairs(x).items())[arguments.first :]:
        special, plain = sides()
        np.testing.assert_allclose(special(), plain(), 1e-6, 1e-6)
        seconds = np.min([[timed(side)[0] for side in (special, plain)] for _ in range(7)], 0)
        print(f"{seconds[1] / seconds[0]:5.1f} times as fast: {title}")


if __name__ == "__main__":
    main()
