"""The bands of positive quantities, which are not symmetric.

A level that was modelled in logs is log-normal. So, nearly, is a sum of such levels, with the
expectation of the sum (Fenton, 1960). A combination with a negative weight is taken to be normal.
"""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._trees import array_module

Entries = Float[Array, "*batch entries"]


class Law(enum.IntEnum):
    """How a value lies about its estimate. A sum has the lowest law among its terms."""

    NORMAL = 0
    POSITIVE = 1
    """Normal, but the part of a band below zero is known to be empty."""
    LOG_NORMAL = 2


class Skew(NamedTuple):
    """The law of each entry of a projection."""

    law: Int[Array, "*batch entries"]
    median: Entries
    """The log of the median over the estimate."""
    lift: Entries
    """The log of the expectation over the median. In logs: what that will be, less `se**2 / 2`."""

    @classmethod
    def of(cls, law: Law, shape: tuple[int, ...]) -> "Skew":
        """One law for all entries, centred on their estimates."""
        return cls(np.full(shape, int(law), np.int8), np.zeros(shape), np.zeros(shape))  # type: ignore[arg-type]

    def as_normal(self, mean: Array, se: Array) -> tuple[Array, Array]:
        """The centre and spread of each value where it is normal: in logs, if it is log-normal."""
        xp = array_module(self, mean, se)
        logged = self.law.reshape(mean.shape) == int(Law.LOG_NORMAL)
        level = xp.where(logged & (mean > 0), mean, 1.0)
        centre = xp.log(level) + self.median.reshape(mean.shape)
        return xp.where(logged & (mean > 0), centre, mean), se / level

    def band(self, mean: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bounds on the scale of `as_normal`, in the values' own units."""
        xp, law = array_module(self, mean, lower, upper), self.law.reshape(mean.shape)
        logged, bounds = law == int(Law.LOG_NORMAL), xp.stack([lower, upper])
        plain = xp.where(law == int(Law.POSITIVE), xp.maximum(bounds, 0.0), bounds)
        with np.errstate(over="ignore"):
            lower, upper = xp.where(logged, xp.exp(xp.where(logged, bounds, 0.0)), plain)
        # A long sum of medians lies below the median of the sum, but is kept inside its band.
        return xp.where(logged & (lower > mean), mean, lower), upper


def of_sums(
    skew: Skew,
    centre: Float[Array, " entries"],
    se: Float[Array, " entries"],
    sums_se: Float[Array, " rows"],
    weighted: Callable[[Array], Array],
    absolute: Callable[[Array], Array],
) -> Skew:
    """The laws of weighted sums of one series. `absolute` applies the weights without signs."""
    median = centre * jnp.exp(skew.median)
    known = jnp.where(jnp.isinf(se), 0.0, se)
    columns = jnp.stack([jnp.ones_like(se), centre, median, median * jnp.exp(skew.lift), known], 1)
    weight, centre, median, expected, in_step = weighted(columns).T
    below = [skew.law < int(law) for law in Law][1:]
    size, *lower = absolute(jnp.stack([jnp.ones_like(se), *below], 1)).T
    law = sum((one == 0) & (weight >= size * (1 - 1e-12)) & (size > 0) for one in lower)
    logged = law == int(Law.LOG_NORMAL)
    centre, median, expected = (jnp.where(logged, a, 1.0) for a in (centre, median, expected))
    # The lift is half a variance in logs. A sum keeps all of its terms' lift if their errors move
    # in step, as those of a single term do, and less as they cancel.
    moving = (in_step > 0) & jnp.isfinite(sums_se)
    kept = jnp.where(moving, sums_se, 1.0) / jnp.where(moving, in_step, 1.0)
    lift = jnp.log(expected / median) * kept**2
    return Skew(jnp.asarray(law, jnp.int8), jnp.log(expected / centre) - lift, lift)
