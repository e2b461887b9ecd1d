"""An ARIMA seen through long or traced consecutive windows, by `filters/variable_k.py`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import namespace
from ..._compile import program
from ..._numerics.derivatives import along_each
from ..._trees import replace, take
from ...filters._lanes import Extra, Filtered, Innovation, Packed, Steps, Sums, Width, map_lanes
from ...statespace._arima import Orders
from ...statespace._innovations import Innovations, Whitener
from ...statespace._timeline import Table, plan_consecutive
from ..linear._profiling import Plain
from ..linear._regression import Regression, regression
from ._recursion import AbstractRecursion, Prepared, Standardised


def white_innovations(series: Regression, whitener: Whitener) -> Innovations:
    """The innovations of the response and the design if the differenced series were white."""
    if whitener.process.starts:
        return whitener.innovations(jnp.zeros(whitener.process.count), series.columns)
    return Innovations(series.columns, jnp.where(series.seen, series.windows.weight_norm(2), 1.0))


def _set_up(orders: Orders, plan: Any, batch: Regression) -> tuple[Whitener, Innovations]:
    def one(series: Regression) -> tuple[Whitener, Innovations]:
        whitener = replace(series.whitener(orders, plan), forward_only=True)
        return whitener, white_innovations(series, whitener)

    return jax.vmap(one)(batch)


def _filled(tree: Any, rows: int) -> Any:
    """NumPy arrays with their rows repeated up to a multiple of `rows`, which is compiled for."""
    count = len(jax.tree.leaves(tree)[0])
    return tree if namespace(tree) is jnp else take(tree, np.arange(count + -count % rows) % count)


@dataclasses.dataclass(frozen=True)
class ByWindow(AbstractRecursion):
    """A step for each window. The number of windows is a size to compile for."""

    table: Table | None = None
    """The sizes of the filter, if the windows that show them are not at hand."""

    def prepare(self, data: Any, has_mean: bool, width: Width) -> Prepared:
        xp, o, rows = namespace(data), self.orders, len(data.x)
        series = regression(o, has_mean, data, xp)
        plan = self.table or plan_consecutive(o, data.k, data.how, None)
        found = program(_set_up, width.quick)(o, plan, _filled(series, width.room))
        whitener, white = jax.tree.map(lambda a: xp.asarray(a)[:rows], found)
        plain = Plain.of(series, white, whitener.counted, data.response(xp))
        steps, count = Steps(series.columns, whitener), series.seen.sum(1)
        parts = series.windows.high, xp.zeros(rows), xp.ones(rows, bool), *series[:2]
        return Prepared(steps, count, plain, *parts)

    def store(self, series: Standardised, width: Width) -> Packed:
        xp = namespace(series.count)
        stored = jax.device_put(_filled(series.steps, width.room))
        return Packed(stored, xp.arange(len(series.count)), series.count)

    def filter(
        self, series: Packed, coefficients: Array, directions: Array, extra: Extra, tile: int
    ) -> Filtered:
        def innovations(row: Array, at: Array, directions: Array) -> tuple:
            values, whitener = take(series.blocks, row)

            def run(at: Array) -> Innovation:
                return Innovation(*whitener.run(at, values)[0])

            found, slopes = along_each(run, at, directions)
            return found, jax.tree.map(lambda a: a.swapaxes(0, 1), slopes), whitener.counted

        def shares(found: Innovation, slopes: Innovation, counted: Array) -> tuple:
            def terms(found: Innovation) -> Sums:
                weighted = found.values * (counted / found.variance)
                return Sums(weighted[:, None] * found.values, jnp.log(found.variance))

            return *along_each(terms, found, slopes), extra(found, slopes, counted / found.variance)

        def sums(*lanes: Array) -> Filtered:
            each = jax.vmap(shares)(*jax.vmap(innovations, -1, -1)(*lanes))
            return Filtered(*jax.tree.map(lambda a: a.sum(0), each), jnp.ones(lanes[0].shape))

        return map_lanes(sums, tile, series.first, coefficients, directions)
