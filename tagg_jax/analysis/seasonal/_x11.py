"""The linear X-11 filter, as a composition of moving averages."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float

from ..._limits import check_size
from ...data._checks import check_choice, check_integer

Component = Literal["adjusted", "trend", "seasonal", "irregular"]
COMPONENTS: tuple[Component, ...] = ("adjusted", "trend", "seasonal", "irregular")
Filter = Float[np.ndarray, " _length"]

_SEASONAL_MAS = tuple(f"3x{years}" for years in range(1, 16, 2))
_MAX_LENGTH = 1001
"""The whole filter is many times as long as this, and is built by direct convolution."""


def centred(weights: Filter, length: int) -> Filter:
    """A symmetric filter padded with zeros to an odd `length`."""
    return np.pad(weights, (length - len(weights)) // 2)


def _minus(a: Filter, b: Filter) -> Filter:
    length = max(len(a), len(b))
    return centred(a, length) - centred(b, length)


def _one_minus(weights: Filter) -> Filter:
    return _minus(np.ones(1), weights)


def _henderson(length: int) -> Filter:
    """The average that keeps cubics and has the smoothest weights, in third differences."""
    n, j = (length + 3) // 2, np.arange(length, dtype=float) - length // 2
    weights = ((n - 1) ** 2 - j**2) * (n**2 - j**2) * ((n + 1) ** 2 - j**2)
    weights *= 3 * n**2 - 16 - 11 * j**2
    return weights / weights.sum()


def _seasonal_average(name: str, period: int) -> Filter:
    years = int(check_choice("seasonal_ma", name, _SEASONAL_MAS)[2:])
    weights = np.zeros((years + 1) * period + 1)
    weights[::period] = np.convolve(np.ones(3), np.ones(years)) / (3 * years)
    return weights


def x11_weights(
    period: int,
    *,
    seasonal_ma: str | Sequence[str] = ("3x3", "3x5"),
    henderson: int | None = None,
    component: Component = "adjusted",
) -> Filter:
    """The symmetric filter of additive X-11, without its treatment of extreme values.

    With `M` the centred average over a year, `H` the Henderson filter and `S1`, `S2` the seasonal
    averages,

        first    = (1 - M) S1 (1 - M)
        seasonal = (1 - M) S2 (1 - H (1 - first))
        adjusted = 1 - seasonal,   trend = H adjusted,   irregular = adjusted - trend.

    Args:
        period: Periods in a year, such as 12 or 4.
        seasonal_ma: `S1` and `S2`, or one name for both: `"3x1"`, `"3x3"`, ..., `"3x15"`.
        henderson: The odd length of `H`: by default 13 for months and 5 for quarters.
        component: `"adjusted"`, `"trend"`, `"seasonal"` or `"irregular"`.
    """
    period = check_integer("period", period, 2)
    check_choice("component", component, COMPONENTS)
    length = (period + 1) | 1 if henderson is None else check_integer("henderson", henderson, 3)
    if length % 2 == 0:
        raise ValueError(f"henderson must be odd; got {henderson}")
    check_size("the larger of period and henderson", max(period, length), _MAX_LENGTH)
    names = [seasonal_ma] * 2 if isinstance(seasonal_ma, str) else list(seasonal_ma)
    if len(names) != 2:
        raise ValueError(f"seasonal_ma must be one name or two; got {seasonal_ma!r}")

    year = np.full(period, 1 / period)
    detrend = _one_minus(year if period % 2 else np.convolve(year, [0.5, 0.5]))
    early, late = (np.convolve(detrend, _seasonal_average(name, period)) for name in names)
    smooth = _henderson(length)
    first_trend = np.convolve(smooth, _one_minus(np.convolve(early, detrend)))
    seasonal = np.convolve(late, _one_minus(first_trend))
    adjusted = _one_minus(seasonal)
    trend = np.convolve(smooth, adjusted)
    return (adjusted, trend, seasonal, _minus(adjusted, trend))[COMPONENTS.index(component)]
