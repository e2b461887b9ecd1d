"""Observation windows on the fine grid, and the linear map that they define."""

import math
from typing import Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import A, gather, namespace, running_max, scatter

How = Literal["sum", "mean", "first", "last"]
HOWS: tuple[How, ...] = get_args(How)


class Windows(NamedTuple):
    """Windows `[start, stop)`, sorted by `stop`. One with `start == stop` is empty.

    An observation is `scale` times the sum of the periods `[low, high)` inside its window, or, if
    there are `weights`, the sum of `weights[i, j]` times period `start[i] + j`. Windows with the
    same `slot` do not overlap. For a vector process, `variable` says which one each window reads.
    The arrays are all JAX's or all NumPy's.
    """

    start: Int[Array, "*batch n"]
    stop: Int[Array, "*batch n"]
    low: Int[Array, "*batch n"]
    high: Int[Array, "*batch n"]
    scale: Float[Array, "*batch n"]
    slot: Int[Array, "*batch n"]
    weights: Float[Array, "*batch n width"] | None = None
    variable: Int[Array, "*batch n"] | None = None

    def shifted(self, periods: Array | int) -> "Windows":
        """The same windows, `periods` later."""
        edges = ("start", "stop", "low", "high")
        return self._replace(**{edge: getattr(self, edge) + periods for edge in edges})

    def scaled(self, factors: Float[Array, "*batch n"]) -> "Windows":
        """The windows that observe so many times as much."""
        if self.weights is None:
            return self._replace(scale=self.scale * factors)
        return self._replace(weights=self.weights * factors[..., None])

    def weight_norm(self, power: int) -> Float[Array, "*batch n"]:
        """The sum of each window's absolute weights, raised to `power`."""
        if self.weights is None:
            return abs(self.scale) ** power * (self.high - self.low)
        return (abs(self.weights) ** power).sum(-1)

    def polynomial(self, degree: int) -> Float[Array, "*batch n"]:
        """The observations of the fine series `binomial(t, degree)`; of ones, for degree 0."""
        if self.weights is not None:
            periods = self.start[..., None] + np.arange(self.weights.shape[-1])
            return (self.weights * _binomial(periods, degree)).sum(-1)
        # Vandermonde's identity: all terms are positive, so late windows lose no digits.
        length = self.high - self.low
        terms = (
            _binomial(self.low, degree - j) * _binomial(length, j + 1) for j in range(degree + 1)
        )
        return self.scale * sum(terms)

    def layout(
        self, periods: int, slots: int
    ) -> tuple[
        Int[Array, "*batch periods slots"],
        Float[Array, "*batch periods slots"],
        Bool[Array, "*batch periods slots"],
    ]:
        """For each period and slot: the latest window, its weight there, and whether it opens."""
        xp, (*batch, n) = namespace(self), self.start.shape
        opening = xp.where(self.stop > self.start, self.start, periods)
        marks = scatter(periods * slots, opening * slots + self.slot, xp.arange(n), -1)
        marks = marks.reshape(*batch, periods, slots)
        owner = running_max(marks, -2)
        row, t = xp.maximum(owner, 0), xp.arange(periods)[:, None]

        def own(values: Array, index: Array = row) -> Array:
            return gather(values, index.reshape(*batch, periods * slots)).reshape(row.shape)

        if self.weights is None:
            inside, weight = (t >= own(self.low)) & (t < own(self.high)), own(self.scale)
        else:
            width = self.weights.shape[-1]
            entry = row * width + xp.clip(t - own(self.start), 0, width - 1)
            inside, weight = t < own(self.stop), own(self.weights.reshape(*batch, -1), entry)
        return row, xp.where(inside & (owner >= 0), weight, 0.0), marks >= 0

    def observe(
        self, fine: Float[Array, "*batch periods c"], slots: int = 1
    ) -> Float[Array, "*batch n c"]:
        """The observations of each column of `fine`; NaN for a window that runs past its end."""
        xp, periods = namespace(self, fine), fine.shape[-2]
        if xp is jnp and fine.ndim > 2:
            return jax.vmap(lambda one, own: one.observe(own, slots))(self, fine)
        if xp is np:
            sums = self._observe_known(fine)
        else:
            row, weight, _ = self.layout(periods, slots)
            parts = jnp.where(weight[..., None] != 0, weight[..., None] * fine[:, None], 0.0)
            flat = parts.reshape(periods * slots, fine.shape[1])
            sums = jax.ops.segment_sum(flat, row.ravel(), len(self.start))
        return xp.where((self.stop <= periods)[..., None], sums, np.nan)

    def _observe_known(
        self, fine: Float[Array, "*batch periods c"]
    ) -> Float[np.ndarray, "*batch n c"]:
        """The same sums by NumPy, which need not lay the windows out."""
        *batch, periods, c = fine.shape
        rows = np.concatenate([fine.reshape(-1, c), np.zeros((1, c))])
        base = periods * np.arange(math.prod(batch)).reshape(*batch, 1)
        low, high = (base + np.clip(edge, 0, periods) for edge in (self.low, self.high))
        if self.weights is not None:
            under = np.minimum(low[..., None] + np.arange(self.weights.shape[-1]), len(rows) - 1)
            weights = np.asarray(self.weights)[..., None]
            return np.where(weights != 0, weights * rows[under], 0.0).sum(-2)
        if (high - low).max() <= 1:
            sums = rows[low]
        else:
            edges = np.stack([low, high], -1).ravel()
            sums = np.add.reduceat(rows, edges)[::2].reshape(*low.shape, c)
        return np.where((high > low)[..., None], sums * self.scale[..., None], 0.0)


def weighted_span(start: A, stop: A, how: str) -> tuple[A, A, A]:
    """`low`, `high` and `scale` of windows observed by `how`. NumPy input gives NumPy output."""
    xp = namespace(start, stop)
    low = xp.subtract(stop, stop > start) if how == "last" else start
    high = xp.add(start, stop > start) if how == "first" else stop
    return low, high, 1 / xp.maximum(stop - start, 1) if how == "mean" else xp.ones(stop.shape)


def mixed_spans(start: A, stop: A, kind: A) -> tuple[A, ...]:
    """`weighted_span` for windows that are each read as `HOWS[kind]`."""
    options = zip(*(weighted_span(start, stop, how) for how in HOWS), strict=True)
    select = namespace(start, stop, kind).select
    kinds = [kind == i for i in range(len(HOWS))]
    return tuple(select(kinds, list(option)) for option in options)


def consecutive(
    k: Int[Array, "*batch n"], how: str, weights: Float[Array, "*batch n width"] | None = None
) -> Windows:
    """Windows of lengths `k`, one after another from period 0."""
    xp, stop = namespace(k), k.cumsum(-1)
    if weights is not None:
        weights = xp.where(np.arange(weights.shape[-1]) < k[..., None], weights, 0.0)
    start = stop - k
    return Windows(start, stop, *weighted_span(start, stop, how), xp.zeros_like(k), weights)


def _binomial(t: Array, degree: int) -> Array | float:
    return math.prod((t - float(j) for j in range(degree)), start=1.0) / math.factorial(degree)
