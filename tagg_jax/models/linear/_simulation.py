"""Simulating a linear model period by period, from shocks that need not be normal.

The shocks come in blocks of periods, each with its own key. So the fine path does not depend on the
windows, and their lengths may be traced.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._compile import compiled
from ..._limits import MAX_GRID, bucket, check_size
from ..._numerics.covariance import covariance_root
from ..._numerics.kernel import scan
from ..._numerics.linalg import matmul, safe_sqrt
from ..._shocks import Shocks, draw_shocks
from ..._trees import replace, take
from ...statespace._timeline import Grid, LengthTable
from ...statespace._windows import Windows
from .._objective import Params
from ._regression import OnGrid, regression

if TYPE_CHECKING:
    from ._base import AbstractLinearModel

_BLOCK = 128
"""Periods. Fewer would spend their time on the keys, and more on the periods after the last."""

Blocks = Float[Array, "blocks periods shocks"] | Callable[[Array], Float[Array, "periods shocks"]]
"""The shocks of each block, or a function from its number to them."""


def driven_by(
    shocks: Shocks,
    model: "AbstractLinearModel",
    key: Array,
    params: Params,
    like: OnGrid,
    plan: Grid | LengthTable,
) -> Float[Array, " n"]:
    """The response of one series with these shocks.

    Where the length is known they are drawn here, so that no program holds the user's function.
    """
    process, keys = model._process(like), jax.random.split(key, 3)

    width = process.shocks

    def block(number: Array) -> Array:
        return draw_shocks(shocks, jax.random.fold_in(keys[0], number), (_BLOCK, width))

    blocks: Blocks = block
    if span := plan.periods if isinstance(plan, Grid) else like.span():
        check_size("with shocks=, the number of fine periods", span, MAX_GRID)
        blocks = jax.vmap(block)(jnp.arange(bucket(-(-span // _BLOCK))))
    first = draw_shocks(shocks, keys[1], (process.size, 1))
    return _response(model, params, like, plan, first, blocks, keys[2])


def _weights(
    windows: Windows, plan: Grid | LengthTable, t: Int[Array, " periods"]
) -> tuple[Int[Array, "periods slots"], Float[Array, "periods slots"]]:
    """The windows that cover each of some periods, and their weights there."""
    if isinstance(plan, Grid):
        tables = windows.layout(plan.periods, plan.slots)[:2]
        row, weight = (table.at[t].get(mode="fill", fill_value=0) for table in tables)
        return row, weight
    row = jnp.minimum(jnp.searchsorted(windows.stop, t, side="right"), len(windows.stop) - 1)
    own = take(windows, row)
    weight = jnp.where((own.low <= t) & (t < own.high), own.scale, 0.0)
    if own.weights is not None:
        weight = own.weights.at[jnp.arange(len(t)), t - own.start].get(mode="fill", fill_value=0)
    return row[:, None], weight[:, None]


@compiled
def _response(
    model: "AbstractLinearModel",
    params: Params,
    like: OnGrid,
    plan: Grid | LengthTable,
    first: Float[Array, "m 1"],
    blocks: Blocks,
    key: Array,
) -> Float[Array, " n"]:
    form = model._form(params, like)
    series = regression(form.process, form.has_mean, like)
    at, windows = form.coefficients, series.windows
    process, last = series.bind(form.process, at), windows.stop.max() - 1
    variable = jnp.zeros_like(windows.stop) if windows.variable is None else windows.variable
    dynamics = process.dynamics(at)

    def period(state: Array, own: tuple[Array, dict[str, Array]]) -> tuple[Array, Array]:
        shock, now = own[0][:, None], replace(dynamics, **own[1])
        moved, values = now.advance(state)
        values = (values + matmul(now.impact, shock))[:, 0] + own[1].get("mean", 0.0)
        return moved + matmul(now.shock, shock), values

    def through(state: Array, number: Array) -> tuple[Array, Array]:
        shocks = blocks(number) if callable(blocks) else take(blocks, number)
        t = jnp.minimum(number * _BLOCK + jnp.arange(_BLOCK), last)
        return scan(period, state, (shocks, process.changes(at, t)))

    def added(sums: Array, fine: Array, start: Array | int) -> Array:
        row, weight = _weights(windows, plan, start + jnp.arange(len(fine)))
        values = jnp.take_along_axis(fine, variable[row], 1)
        return sums.at[row].add(weight * jnp.where(weight != 0, values, 0.0))

    def turn(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, fine = through(carry[0], number)
        return state, added(carry[1], fine, number * _BLOCK)

    state, sums = covariance_root(process.start_cov(at)) @ first, jnp.zeros(len(variable))
    if (mean := process.start_mean(at)) is not None:
        state += mean[:, None]
    if callable(blocks):
        sums = lax.fori_loop(0, -(-windows.stop.max() // _BLOCK), turn, (state, sums))[1]
    else:
        fine = lax.scan(through, state, jnp.arange(len(blocks)))[1]
        sums = added(sums, fine.reshape(-1, process.variables), 0)
    if dynamics.noise is not None:
        noise = process.changes(at, jnp.maximum(windows.stop - 1, 0)).get("noise")
        noise = (
            dynamics.noise[variable] if noise is None else noise[jnp.arange(len(sums)), variable]
        )
        sums += safe_sqrt(noise) * jax.random.normal(key, sums.shape)
    return form.response(series, sums)
