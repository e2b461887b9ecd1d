"""Typical sizes of the parameters, given the windows, and the points among which to start."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._trees import flatten, replace, unflatten
from ...statespace._windows import Windows
from ._process import ComponentsProcess

_MIXES = np.array(
    [
        [[0.5, 0.3, 0.5, 1.0], [1.0, 0.1, 0.3, 0.3], [0.5, 0.3, 2.0, 0.5]],
        [[0.1, 1.0, 0.5, 1.0], [0.2, 4.0, 0.5, 0.5], [0.1, 20.0, 0.2, 0.1]],
        [[0.15, 0.05, 0.2, 1.0], [0.05, 0.05, 1.0, 1.0], [0.05, 0.2, 0.2, 1.0]],
    ]
)
"""Shocks to the level, the slope, the seasons and the rest, as multiples of their typical sizes.
A likelihood often has a peak where the level moves, one where the slope does, and one where
neither does much. Each has a row, whose best mix gets a search."""

_BANDS = 6
"""The ranges of a cycle's period, each of which gets a start."""


class SamplingPattern(NamedTuple):
    """How a series' observations lie, in fine periods."""

    observations: Float[Array, ""]
    span: Float[Array, ""]
    least: Float[Array, ""]
    """The shortest distance between the ends of two windows."""
    weight: Float[Array, ""]
    """The mean sum of a window's absolute weights."""
    averaged: Float[Array, ""]
    """The mean number of periods that a window averages over."""
    alike: Bool[Array, ""]
    """Whether every window observes white noise with the same variance."""

    @staticmethod
    def of(windows: Windows, seen: Bool[Array, " n"]) -> "SamplingPattern":
        """That of the `seen` windows."""
        count, stop = jnp.maximum(seen.sum(), 1.0), jnp.where(seen, windows.stop, 0)
        span = jnp.maximum(stop.max() - jnp.where(seen, windows.start, stop.max()).min(), 1.0)
        previous = jnp.append(0, lax.cummax(stop)[:-1])
        least = jnp.where((stop > previous) & (previous > 0), stop - previous, span).min()
        norm, squares = windows.weight_norm(1), windows.weight_norm(2)
        weight, averaged = (
            jnp.where(seen & (norm > 0), a, 0.0).sum() / count for a in (norm, norm**2 / squares)
        )
        alike = jnp.where(seen, squares, np.inf).min() >= (1 - 1e-9) * (seen * squares).max()
        return SamplingPattern(count, span, least, weight, averaged, alike)

    @property
    def gap(self) -> Float[Array, ""]:
        """The mean distance between observations."""
        return jnp.maximum(self.span / self.observations, 1.0)


def typical_sizes(process: ComponentsProcess, spacing: SamplingPattern) -> Float[Array, " count"]:
    """Standard deviations in the ratios that are usual; 1 for the other coefficients.

    The level, the irregular and the noise each add as much to the change between observations. A
    slope and a season move so little that it takes much of the sample to see it.
    """
    walk, n = spacing.gap**-0.5, spacing.observations
    harmonics = np.bincount([season for season, *_ in process.harmonics], minlength=0)
    sizes = replace(
        unflatten(process.template(), np.ones(process.count)),
        level=walk,
        slope=walk**3 * 4 / n,
        seasonal=walk / jnp.sqrt(n * harmonics) if len(harmonics) else np.zeros(0),
        cycle=walk,
        sigma=walk,
        irregular=jnp.sqrt(spacing.averaged),
        noise=spacing.weight,
    )
    return flatten(sizes)


def candidates(
    process: ComponentsProcess, spacing: SamplingPattern
) -> Float[Array, "starts each count"]:
    """Coefficients over their typical sizes. The best of each row is worth a search."""
    template = process.template()
    column = unflatten(template, np.arange(process.count))
    mixes = np.zeros((*_MIXES.shape[:2], process.count))
    mixes[..., [column.level, column.slope]] = _MIXES[..., :2]
    mixes[..., column.seasonal] = _MIXES[..., 2:3]
    mixes[..., [column.irregular, column.noise]] = _MIXES[..., 3:]
    mixes[..., [column.cycle, column.sigma]] = 0.5
    if process.cycle:
        # A band has two periods, each with a level that moves and with one that hardly does.
        share = (0.5 + np.arange(2 * _BANDS)) / (2 * _BANDS)
        period = 3 * spacing.gap * jnp.maximum(spacing.observations / 3, 2) ** share
        period = jnp.repeat(period, 2).reshape(_BANDS, 4)
        points = jnp.asarray(np.tile(mixes[[0, 1, 0, 1], 0], (_BANDS, 1, 1)))
        # A cycle that halves in the course of its period is usual for output.
        points = points.at[..., column.period].set(period)
        points = points.at[..., column.damping].set(0.5 ** (1 / period))
        points = points.at[..., column.cycle].multiply(jnp.sqrt(8 * spacing.gap / period))
    else:
        points = jnp.asarray(np.tile(mixes, (2 if process.p else 1, 1, 1)))
    if process.p:
        mild = [[1, 0, 0, 1]] if process.cycle else np.repeat([[1], [0]], len(_MIXES), 0)
        persistence = np.where(mild, 0.4, 0.85) ** (1 / spacing.gap)
        points = points.at[..., column.ar[0]].set(persistence)
    return points
