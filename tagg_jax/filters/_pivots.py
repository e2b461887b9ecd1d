"""Which values determine the starting values of an ARIMA, and with what gains.

Neither depends on the coefficients, so one pass finds them, with white noise for the differenced
series. It filters a further column for each starting value, in which every value is zero. What is
predicted there is how a value moves with the starting values that are still open.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.kernel import scan
from .._numerics.linalg import fold
from ..statespace._arima import Orders
from ._lanes import Packed, Steps
from .mixed_frequency import Forecasts, State, predict, update


class WhitePass(NamedTuple):
    """What the pass leaves at each step."""

    innovations: Float[Array, "blocks BLOCK columns"]
    variances: Float[Array, "blocks BLOCK 1"]
    counted: Float[Array, "blocks BLOCK 1"]
    pivot: Float[Array, "blocks BLOCK starts+slots"]


def white_pass(orders: Orders, lanes: int, series: Packed, live: Int[Array, ""]) -> WhitePass:
    """Filter the first `live` series with the differences of `orders`, which has no other terms.

    The fields of a step are its `Totals`, and the least dependence on starting values that is not
    rounding error. That tolerance is zero where nothing is observed.
    """
    (totals, _), (*room, columns), r = series.blocks.fields, series.blocks.values.shape, orders.size
    size = r + (0 if totals is None else totals.read.shape[-1])
    psi = np.repeat(orders.response(r + 1)[1:, None], lanes, 1)
    process = Forecasts(orders, None, jnp.asarray(psi), jnp.zeros((size, size, lanes)))
    basis = np.pad(orders.start_basis().T, ((columns, 0), (0, size - r)))
    start = State(jnp.asarray(np.repeat(basis[..., None], lanes, -1)), process.cov)

    def step(carry: tuple[State, Array], at: Steps) -> tuple[tuple[State, Array], WhitePass]:
        (state, left), (totals, (tolerance,)) = carry, at.fields
        ahead = predict(process, totals, state)
        loading = ahead.values[columns:]
        square, seen = fold(jnp.add, loading * loading), tolerance > 0
        used = seen & (left > 0) & (square > tolerance**2)
        direction = jnp.where(used, loading / jnp.where(used, square, 1.0), 0.0)
        pivot = fold(jnp.add, ahead.state.mean[columns:] * direction[:, None])
        counted = (seen & ~used).astype(float)
        state, found = update(ahead, jnp.pad(at.values, ((0, r), (0, 0))), counted, pivot)
        kept = WhitePass(
            found.values[:columns] * counted, found.variance[None], counted[None], pivot
        )
        return (state, left - used), kept

    def tile(i: Array, kept: WhitePass) -> WhitePass:
        rows = jnp.minimum(i * lanes + jnp.arange(lanes), live - 1)
        own = Packed(series.blocks, series.first[rows], series.count[rows])

        def block(j: Array, carry: tuple) -> tuple:
            state, found = scan(step, carry[0], own.read(j)[0])
            at = jnp.where(own.place(j) > 0, own.place(j), room[0])
            return state, jax.tree.map(
                lambda a, b: a.at[at].set(b.transpose(2, 0, 1), mode="drop"), carry[1], found
            )

        return lax.fori_loop(0, own.length(), block, ((start, jnp.full(lanes, r)), kept))[1]

    widths = ((columns, 0.0), (1, 1.0), (1, 0.0), (size, 0.0))
    blank = WhitePass(*(jnp.full((*room, width), value) for width, value in widths))
    return lax.fori_loop(0, (live + lanes - 1) // lanes, tile, blank)
