"""The self-normalised CUSUM process of Shao and Zhang (2010), in linear time."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._numerics.kernel import scan

Arrays = tuple[Array, ...]


def _bridges(
    totals: Float[Array, " n"], weights: Float[Array, " n"], reverse: bool
) -> tuple[Float[Array, " n"], Float[Array, " n"], Float[Array, " n"]]:
    """For each leading segment, or each trailing one: its sum `S`, its weight `W` and its `SS`.

    `SS` is the weighted sum of `(S[t] - W[t] S / W)^2` over the segment. Expanding the square
    would cancel after a large shift. So it is split into the residual sum of squares of `S[t]` on
    `W[t]`, updated by recursive least squares, and a term for the difference of the two slopes.
    """

    def add_weight(carry: Arrays, weight: Array) -> tuple[Arrays, Arrays]:
        time = carry[0] + weight
        moment = carry[1] + weight * time * time
        return (time, moment), (time, moment)

    zero = jnp.zeros(())
    time, moment = scan(add_weight, (zero, zero), weights, reverse=reverse)[1]
    gain = weights * time / jnp.where(moment > 0, moment, 1.0)

    def add_value(carry: Arrays, at: Arrays) -> tuple[Arrays, Arrays]:
        (partial, slope, residual), (value, time, gain, kept, moment, rate) = carry, at
        partial = partial + value
        error = partial - slope * time
        slope, residual = slope + gain * error, residual + kept * error * error
        squares = residual + moment * (slope - partial * rate) ** 2
        return (partial, slope, residual), (partial, squares)

    kept, rate = weights * (1 - gain * time), 1 / jnp.where(time > 0, time, 1.0)
    steps = (totals, time, gain, jnp.maximum(kept, 0.0), moment, rate)
    partial, squares = scan(add_value, (zero, zero, zero), steps, reverse=reverse)[1]
    return partial, time, squares


def cusum_path(
    totals: Float[Array, " n"], weights: Float[Array, " n"]
) -> tuple[Float[Array, " n-1"], Float[Array, " n-1"]]:
    """The statistic for a change after each value, and the change in `totals` per unit of weight.

    `totals` should be near zero and of moderate size. A value of weight zero must be zero; it is
    skipped, and the statistic for a change just before it is NaN.
    """
    head, time, early = (a[:-1] for a in _bridges(totals, weights, False))
    tail, left, late = (a[1:] for a in _bridges(totals, weights, True))
    whole, possible = weights.sum(), (time > 0) & (weights[1:] > 0)
    excess = (head * left - tail * time) / whole
    squares, time, left = (jnp.where(possible, a, 1.0) for a in (early + late, time, left))
    path = jnp.abs(excess) / jnp.sqrt(squares / whole)
    return jnp.where(possible, path, jnp.nan), tail / left - head / time
