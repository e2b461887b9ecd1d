"""Several variables' windows, laid out by period.

Each column belongs to one variable and holds windows that follow each other. A value stands in the
row of its window's last period.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ._windows import Windows, weighted_span


def latest_row(marked: Bool[Array, "periods columns"]) -> Int[Array, "periods columns"]:
    """The last marked row before each row; -1 if there is none."""
    rows = jnp.where(marked, jnp.arange(len(marked))[:, None], -1)
    return jnp.pad(lax.cummax(rows, 0)[:-1], ((1, 0), (0, 0)), constant_values=-1)


def next_row(marked: Bool[Array, "periods columns"]) -> Int[Array, "periods columns"]:
    """The first marked row from each row on; the number of rows if there is none."""
    rows = jnp.where(marked, jnp.arange(len(marked))[:, None], len(marked))
    return lax.cummin(rows, 0, reverse=True)


def at_rows(table: Array, rows: Int[Array, "periods columns"]) -> Array:
    """Each column's entries in its own `rows`, which are clipped to the table."""
    return jnp.take_along_axis(table, jnp.clip(rows, 0, len(table) - 1), 0, mode="clip")


def total_slots(hows: tuple[str, ...]) -> np.ndarray:
    """The column of each running total. A growth rate overlaps the next, so it needs two."""
    return np.repeat(np.arange(len(hows)), [{"last": 0, "growth": 2}.get(how, 1) for how in hows])


class Panel(eqx.Module):
    """Values, and all that a filter needs of their windows."""

    x: Float[Array, "periods columns"]
    """Zero where nothing is seen."""
    seen: Bool[Array, "periods columns"]
    end: Int[Array, "periods columns"]
    """The row of the window that each period is in, or that comes next."""
    inside: Bool[Array, "periods columns"]
    weight: Float[Array, "periods columns"]
    """Of each period in that window."""
    rising: Float[Array, "periods columns"]
    """Of each period in the window after, for growth rates."""
    ones: Float[Array, "periods columns"]
    """What each window observes of a constant 1."""
    previous: Int[Array, "periods columns"]
    """The row of the column's latest earlier value; -1 if there is none."""
    feed: Float[Array, "periods slots"]
    """The weight of each period in each running total."""
    read: Float[Array, "periods slots"]
    """1 where a total is complete. It then starts afresh."""
    owners: tuple[int, ...] = eqx.field(static=True)
    hows: tuple[str, ...] = eqx.field(static=True)

    @property
    def membership(self) -> Float[np.ndarray, "columns variables"]:
        """1 where a column belongs to a variable."""
        return np.eye(max(self.owners) + 1)[list(self.owners)]

    @property
    def levels(self) -> Float[Array, "periods columns"]:
        """The constant that each window would observe as its value."""
        return self.x / jnp.where(self.ones == 0, 1.0, self.ones)

    @property
    def running(self) -> Float[Array, " variables"]:
        """The share of each variable's values that follow one in the period before."""
        gaps = jnp.arange(len(self.x))[:, None] - self.previous
        return self.by_variable(gaps == 1) / self.by_variable(1.0)

    def fine(self, fill: float) -> Float[Array, "periods variables"]:
        """In each period the level of the window that it lies in; `fill` where none is seen."""
        covered = self.inside & at_rows(self.seen, self.end)
        level = at_rows(self.levels, self.end)
        if len(self.owners) > self.membership.shape[1]:
            cover = covered @ self.membership
            level = jnp.where(covered, level, 0.0) @ self.membership / jnp.maximum(cover, 1)
            covered = cover > 0
        return jnp.where(covered, level, fill)

    def by_column(self, values: Array) -> Array:
        """From an entry for each variable to one for each column, along the last axis."""
        return values if len(self.owners) == values.shape[-1] else values[..., list(self.owners)]

    def by_variable(self, table: Array | float) -> Float[Array, " variables"]:
        """The sum over each variable's observed values."""
        sums = jnp.where(self.seen, table, 0.0).sum(0)
        if len(self.owners) == self.membership.shape[1]:
            return sums
        return jnp.where(self.membership > 0, sums[:, None], 0.0).sum(0)

    def observe(self, fine: Float[Array, "periods variables"]) -> Float[Array, "periods columns"]:
        """What every window, seen or not, observes of fine values."""
        return self.weigh(self.by_column(fine))

    def weigh(self, fine: Float[Array, "periods columns"], power: int = 1) -> Array:
        """The sum over each window of `fine` times its weights to a `power`."""
        own = self.weight**power * fine
        # A sample has all its weight in its own row, and a scatter is slow.
        if (sampled := np.array(self.hows) == "last").all():
            return own
        sums, wide = jnp.where(sampled, own, 0.0), np.flatnonzero(~sampled)
        sums = sums.at[self.end[:, wide], wide].add(own[:, wide], mode="drop")
        if "growth" not in self.hows:
            return sums
        after = jnp.where(self.end + 1 < len(fine), at_rows(self.end, self.end + 1), len(fine))
        return sums.at[after[:, wide], wide].add((self.rising**power * fine)[:, wide], mode="drop")

    def errors(self, mean: Float[Array, " variables"]) -> Float[Array, "periods columns"]:
        """The values less what they observe of `mean`; zero where nothing is seen."""
        return jnp.where(self.seen, self.x - self.ones * self.by_column(mean), 0.0)


def panel(
    x: Float[Array, "periods columns"],
    k: Int[Array, "periods columns"],
    weights: Float[Array, "periods columns"] | None,
    owners: tuple[int, ...],
    hows: tuple[str, ...],
) -> Panel:
    """Lay out the windows of length `k` that end in each row. See `_growth` for growth rates."""
    closes, t, how = k > 0, jnp.arange(len(k))[:, None], np.array(hows)
    end = next_row(closes)
    length = jnp.maximum(at_rows(k, end), 1)
    place, ahead = t - end + length - 1, end < len(k)
    inside, growth = ahead & (place >= 0), how == "growth"
    rules = {"sum": 1.0, "mean": 1 / length, "first": place == 0, "last": t == end}
    weight = growth * ahead * jnp.maximum(1 - jnp.abs(place) / length, 0)
    for name in dict.fromkeys(how[~growth].tolist()):
        weight += (how == name) * inside * rules.get(name, weights)
    rising, seen = growth * inside * place / length, closes & ~jnp.isnan(x)

    slots, feed, read = total_slots(hows), np.zeros((len(k), 0)), np.zeros((len(k), 0))
    if len(slots):
        turn = (growth * (jnp.cumsum(closes, 0) - closes) % 2)[:, slots]
        own = turn == np.r_[0, np.diff(slots) == 0]
        feed = jnp.where(own, weight[:, slots], rising[:, slots])
        read = 1.0 * (own & closes[:, slots])
    known = (jnp.where(seen, x, 0.0), seen, end, inside, weight, rising)
    rest = (latest_row(seen), feed, read, owners, hows)
    ones = Panel(*known, weight, *rest).weigh(jnp.ones(k.shape))  # type: ignore[arg-type]
    return Panel(*known, ones, *rest)  # type: ignore[arg-type]


def windows_of(panel: Panel, k: Int[Array, "periods columns"], longest: int) -> Windows:
    """A window for each cell, row by row, as the general filter takes them.

    No window is longer than `longest` periods, if any has unequal weights.
    """
    periods, columns = k.shape
    growth, closes = np.array(panel.hows) == "growth", k > 0
    stop = jnp.arange(1, periods + 1)[:, None] + 0 * k
    earlier = at_rows(k, stop - k - 1) * (stop > k)
    reach = k + growth * (jnp.where(earlier > 0, earlier, k) - 1)
    start = stop - panel.seen * jnp.where(np.array(panel.hows) == "last", 1, reach)
    spans = [weighted_span(start[:, j], stop[:, j], how) for j, how in enumerate(panel.hows)]
    low, high, scale = (jnp.stack(part, 1) for part in zip(*spans, strict=True))
    slot = np.cumsum(1 + growth) - 1 - growth * (jnp.cumsum(closes, 0) % 2)
    weights = None
    if {"growth", "weights"} & set(panel.hows):
        rows = start[..., None] + np.arange(2 * longest)
        at = jnp.clip(rows, 0, periods - 1), np.arange(columns)[:, None]
        rising = jnp.where(panel.end[at] == stop[..., None] - 1, panel.weight[at], panel.rising[at])
        weights = (rising * (rows < stop[..., None])).reshape(periods * columns, -1)
    fields = map(jnp.ravel, (start, stop, low, high, scale, slot))
    return Windows(*fields, weights, jnp.tile(jnp.array(panel.owners), periods))  # type: ignore[arg-type]
