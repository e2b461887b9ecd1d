"""Starting coefficients, spread over the places where ARMA optima lie.

An AR root beside an MA root changes the spectrum near one frequency only, so the likelihood has a
local optimum for many a peak or trough of the periodogram.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..._arrays import gather, lagged, namespace, running_max
from ...statespace._arima import Orders

_REAL = ((0.9, -0.75), (0.1, 0.1), (-0.9, 0.8), (0.5, -0.9))
"""First AR and MA coefficients: a peak at frequency zero, next to nothing, a peak at the highest
frequency, and a trough at zero."""

_PEAK, _TROUGH = (0.9, 0.75), (0.75, 0.95)
"""Moduli of a complex pair of AR roots and of the MA pair beside it."""

_COMPLEX = ((1 / 12, _TROUGH), (1 / 3, _PEAK), (1 / 2, _TROUGH), (5 / 6, _TROUGH), (1 / 6, _PEAK))
"""Frequencies of such pairs, over pi."""

_FEW_NEIGHBOURS = 0.1
"""Where a smaller share of the values follow the one before by a period, roots have aliases."""

_ALIASES = 12
"""The most starts at the aliases of a cycle. Annual windows of months have so many."""

_ALIASED_MODULUS = 0.7
"""What such a cycle keeps of its amplitude from one observation to the next."""

_EVEN = 0.8
"""Where the harmonic mean of the gaps is a smaller share of their mean, the short ones give a
cycle's aliases away."""

Rows = Float[Array, " series"]


class Starts(NamedTuple):
    """Where to search."""

    coefficients: Float[Array, "series starts count"]
    """The most promising come first."""
    coarse: Bool[Array, " series"]
    """Whether the observations lie so far apart that the first start cannot be trusted."""
    spacing: Float[Array, " series"]
    """The harmonic mean of the periods from one to the next."""
    aliases: Float[Array, "series aliases count"]
    """Starts with a cycle at each frequency that would show as the periodogram's peak."""
    needed: Bool[Array, "series aliases"]


def further_starts(orders: Orders) -> int:
    """How many of its starts, after the first, a series in doubt gets."""
    o = orders
    if min(o.p, o.q) > 1:
        return 1 + len(_REAL) + len(_COMPLEX)
    return len(_REAL) - (max(o.p * o.q, o.P * o.Q) <= 1)


def _root(coefficient: Rows | float, power: Shaped[Array, " series"]) -> Rows:
    """The real root that shows as `coefficient` in observations `power` lags apart."""
    return namespace(coefficient, power).sign(coefficient) * abs(coefficient) ** (1 / power)


def _moments(
    rho: Rows, p: int, q: int, power: Shaped[Array, " series"], signless: Bool[Array, " series"]
) -> tuple[list, list]:
    """The AR(1) or MA(1) with the correlation `rho`: if both may, the AR(1) if that is > 0."""
    xp = namespace(rho)
    half, autoregressive = xp.clip(rho, -0.45, 0.45), (p > 0) & ((rho > 0) | (q == 0))
    ar = xp.where(autoregressive, xp.clip(rho, -0.98, 0.98), 0.0)
    ma = xp.where(autoregressive, 0.0, 2 * half / (1 + xp.sqrt(1 - 4 * half**2)))
    # Zero is a stationary point whenever aggregation hides a sign.
    ar, ma = (xp.where(abs(c) >= 0.05, c, 0.05) for c in (ar, ma))
    return [_root(xp.where(signless, abs(ar), ar), power)], [ma]


def _highest_peak(errors: Float[Array, "series n"], lengths: Int[Array, " series"]) -> Rows:
    """Where the periodogram is largest, over pi, on a grid that no other series affects."""
    xp, finest = namespace(errors), 1 << (2 * max(errors.shape[1], 4) - 1).bit_length()
    strides = finest >> xp.ceil(xp.log2(2 * xp.maximum(lengths, 4)) - 1e-9).astype(int)
    on_grid = np.arange(1, finest // 2) & (strides[:, None] - 1) == 0
    power = abs(xp.fft.rfft(errors, finest))[:, 1:-1]
    return 2 * (xp.where(on_grid, power, -1.0).argmax(1) + 1) / finest


def _alias_frequencies(peak: Rows, stride: Int[Array, " series"]) -> tuple[Array, Array]:
    """The frequencies over pi that show as `peak` every `stride` periods, and which are distinct.

    Band `j < stride` has one: `(j + peak) / stride` if `j` is even, else `(j + 1 - peak) / stride`.
    Of more bands than `_ALIASES`, an even spread is taken.
    """
    xp, k, slot = namespace(peak), stride[:, None], np.arange(_ALIASES)
    band = xp.where(k > _ALIASES, slot * (k - 1) // (_ALIASES - 1), slot)
    return (band + xp.where(band & 1, 1 - peak[:, None], peak[:, None])) / k, band < k


def arma_starts(
    orders: Orders,
    errors: Float[Array, "series n"],
    counted: Bool[Array, "series n"],
    ends: Int[Array, "series n"],
    shortest_cycle: float | None = None,
) -> Starts:
    """Starts for differenced and centred `errors`, which belong to the periods before `ends`.

    The errors are zero where they are not `counted`, and `ends` may be anything there.
    """
    xp, o, (series, n) = namespace(errors), orders, errors.shape
    no_aliases: Any = np.zeros((series, 0, o.count)), np.zeros((series, 0), bool)
    if not o.count:
        return Starts(
            xp.zeros((series, 1, 0)), xp.zeros(series, bool), xp.ones(series), *no_aliases
        )
    latest = running_max(xp.where(counted, np.arange(n), -1))
    before = lagged(latest, -1)
    paired = counted & (before >= 0)
    gaps = xp.maximum(ends - gather(ends, before), 1)
    # Near neighbours say most about the coefficients.
    nearness, pairs = paired / gaps, xp.maximum(paired.sum(1), 1)
    spacing = xp.maximum(pairs / xp.maximum(nearness.sum(1), 1 / gaps.max(1)), 1.0)
    variance = xp.maximum((errors * errors).sum(1) / (pairs + 1), 1e-300)
    rho = (nearness * errors * gather(errors, before)).sum(1) * spacing / ((pairs + 1) * variance)
    signless = ~(paired & (gaps & 1 == 1)).any(1)
    plain = [_moments(rho, o.p, o.q, spacing, signless)]
    plain += [([_root(ar, spacing)], [_root(ma, spacing)]) for ar, ma in _REAL]

    # The periods from one row of `errors` to the next, and the rows after which a season recurs.
    edges = xp.stack([counted.argmax(1), latest[:, -1]], 1)
    rows, periods = (xp.diff(a, axis=1)[:, 0] for a in (edges, gather(ends, edges)))
    stride = xp.maximum(xp.round(periods / xp.maximum(rows, 1)), 1).astype(int)
    seasonal: list = [([], [])]
    if o.P + o.Q:
        lag = o.s // xp.gcd(stride, o.s)
        earlier, power = np.arange(n) - lag[:, None], lag * stride // o.s
        rho = ((earlier >= 0) * errors * gather(errors, earlier)).sum(1) / ((pairs + 1) * variance)
        # Where the other factor has its own optima, its starts meet other seasonal ones.
        order = (_REAL[1], _REAL[2], _REAL[3], _REAL[0]) if o.p and o.q else _REAL
        seasonal = [_moments(rho, o.P, o.Q, power, power & 1 == 0)]
        seasonal += [([_root(ar, power)], [_root(ma, power)]) for ar, ma in order]

    def pair(frequency: Rows, moduli: tuple[float, float]) -> tuple[list, list]:
        (a, m), twice = (c ** (1 / spacing) for c in moduli), 2 * xp.cos(np.pi * frequency)
        return [twice * a, -a * a], [-twice * m, m * m]

    coarse = (paired & (gaps == 1)).sum(1) < _FEW_NEIGHBOURS * pairs
    even = coarse & (spacing >= _EVEN * stride)
    aliased = o.p > 1 and (xp is not np or even.any())
    peak: Any = _highest_peak(errors, latest[:, -1] + 1) if aliased or min(o.p, o.q) > 1 else None
    if min(o.p, o.q) > 1:
        found = [pair(peak / stride, (0.95, 0.8))]
        found += [pair(frequency / spacing, moduli) for frequency, moduli in _COMPLEX]
        plain = [plain[0], *found[:2], *plain[1:], *found[2:]]

    zero = xp.zeros(series)
    entries = [
        value
        for j, own in enumerate(plain)
        for values, size in zip((*own, *seasonal[j % len(seasonal)]), o.sizes, strict=True)
        for value in (values + [zero] * size)[:size]
    ]
    starts = xp.stack(entries, 1).reshape(series, len(plain), o.count)
    if not aliased:
        return Starts(starts, coarse, spacing, *no_aliases)
    frequency, distinct = _alias_frequencies(peak, stride)
    modulus = (_ALIASED_MODULUS ** (1 / spacing))[:, None, None]
    cycle = 2 * modulus * xp.cos(np.pi * frequency)[..., None] * np.eye(1, o.count)
    # The seasonal terms are those of the first start.
    others = starts[:, :1] * (np.arange(o.count) >= o.p + o.q)
    aliases = cycle - modulus**2 * np.eye(1, o.count, 1) + others
    admitted = frequency * (shortest_cycle or 0) <= 2
    return Starts(starts, coarse, spacing, aliases, distinct & admitted & even[:, None])
