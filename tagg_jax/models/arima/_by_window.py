"""An ARIMA seen through long or traced consecutive windows, by `filters/variable_k.py`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import gather, lagged, namespace, scatter
from ..._numerics.derivatives import largest_in_batch
from ...filters._lanes import BLOCK, Packed
from ...filters._update import LaneState, Prediction
from ...filters.variable_k import Lengths, Tabulated, predict_window, tabulate
from ...statespace._windows import Windows
from ._kalman import AbstractKalman, polynomials


def _lengths(windows: Windows, seen: Bool[Array, "series n"]) -> Int[Array, "series n"]:
    """Those of the windows from the first that is seen to the last, and zero for the others."""
    count = seen.cumsum(1)
    inside = (count > 0) & (seen | (count < count[:, -1:]))
    return namespace(seen).where(inside, windows.stop - windows.start, 0)


def distinct_lengths(windows: Windows, seen: Bool[Array, "series n"]) -> Int[Array, " series"]:
    """How many rows the table of each series needs."""
    ordered = namespace(seen).sort(_lengths(windows, seen), 1)
    return (ordered > lagged(ordered, 0)).sum(1)


@dataclasses.dataclass(frozen=True)
class ByWindow(AbstractKalman):
    """A step for each window."""

    how: str
    """`"first"`, `"last"` or `"mean"`, which serves sums too."""
    capacity: int
    """The most distinct lengths in a series."""

    def takes(self, windows: Windows, seen: Bool[Array, "series n"]) -> Bool[Array, " series"]:
        if self.capacity >= seen.shape[1]:
            return namespace(seen).ones(len(seen), bool)
        return distinct_lengths(windows, seen) <= self.capacity

    def lay_out(
        self, windows: Windows, seen: Bool[Array, "series n"]
    ) -> tuple[Lengths, Int[Array, "series n"], int]:
        xp, n, k = namespace(seen), seen.shape[1], _lengths(windows, seen)
        order = xp.argsort(k, 1)
        ordered = gather(k, order)
        new = ordered > lagged(ordered, 0)
        rank = new.cumsum(1)
        fields = scatter(n, order, rank), scatter(n, xp.where(new, rank - 1, n), ordered)
        return (
            Lengths(*(a[..., None] for a in fields)),
            xp.where(seen, np.arange(n), n),
            n,
        )

    def process(self, series: Packed, coefficients: Float[Array, "count lanes"]) -> Tabulated:
        o, blocks = self.orders, jnp.arange(-(-self.capacity // BLOCK))
        column = jnp.asarray(series.blocks.fields[0].distinct)
        lengths = column[jax.vmap(series.place, out_axes=1)(blocks)].reshape(len(series.count), -1)
        lengths = lengths.astype(jnp.int32)
        increments = jnp.maximum(lengths - jnp.maximum(lagged(lengths, 1), 1), 0)
        trips = jnp.stack([(lengths > 0).sum(1).max(), 32 - lax.clz(increments.max())])
        trips = largest_in_batch(trips.astype(jnp.int32))

        def table(coefficients: Array, increments: Array) -> Array:
            return tabulate(o.dynamics(coefficients), self.how, increments, trips)

        tables = jax.vmap(table, (1, 0), -1)(coefficients, increments)
        return Tabulated(o, tables, self.start_cov(*polynomials(o, coefficients)))

    def predict(self, process: Tabulated, window: Lengths, state: LaneState) -> Prediction:
        return predict_window(process, window, state)
