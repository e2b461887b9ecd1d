"""Ways in which ARMA coefficients fail to be identified that curvature does not show."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import namespace
from ..._numerics.linalg import product, solve_each
from ..._numerics.roots import ar_roots, from_roots
from ..._trees import join
from ...data._windowed import AbstractWindowed
from ...statespace._arima import Orders
from .._cycles import too_fast
from .._objective import Review

NOTES = (
    "the observations are an even number of periods apart, so the signs of the odd-lag "
    "coefficients cannot be told",
    "an AR root and an MA root nearly cancel, so lower orders fit about as well",
)

CANCELLING_GAIN = 5.5
"""Log-likelihood that a pair of roots must add to count as real. Fitted to white noise, a pair
adds this much about once in a hundred series."""

_CLEAR_GAIN = 20.0
"""A lone pair of roots that adds this much log-likelihood leaves little room for another optimum:
on the monthly M3 series, more starts then find one for at most 3 in 1,000."""


def review_of(
    orders: Orders,
    sign_hidden: Bool[Array, "*series"],
    pair_gain: Float[Array, "*series"] | float,
    coarse: Bool[Array, "*series"],
) -> Review:
    """The `NOTES` that apply, and whether another optimum is likely.

    Args:
        pair_gain: The log-likelihood that the least useful pair of an AR and an MA root adds.
        coarse: Whether the observations lie too far apart to tell some roots from others.
    """
    o, cancels = orders, pair_gain < CANCELLING_GAIN
    # AR and MA roots can pair up in many ways, and each pairing is a local optimum.
    doubt = (pair_gain < _CLEAR_GAIN) | (o.p * o.q + o.P * o.Q > 1) | coarse
    return Review(sign_hidden | cancels, doubt, sign_hidden + 2 * cancels)


def usual_gap(data: AbstractWindowed) -> float:
    """The median number of periods from one known value to the next."""
    ends = np.unique(data.windows(np).high[~np.isnan(data.response(np))])
    return float(np.median(np.diff(ends))) if len(ends) > 1 else 1.0


def _sign_can_hide(orders: Orders, free: Bool[np.ndarray, " count"]) -> bool:
    """Whether changing the signs of the odd lags gives another process that the model allows."""
    steps = zip((orders.p, orders.q, orders.P, orders.Q), (1, 1, orders.s, orders.s), strict=True)
    odd = np.concatenate([step * np.arange(1, size + 1) % 2 == 1 for size, step in steps])
    return not (orders.d or (orders.D and orders.s % 2)) and bool(odd.any() and free[odd].all())


def hides_sign(
    orders: Orders, data: AbstractWindowed, free: Bool[np.ndarray, " count"], xp: ModuleType = jnp
) -> Bool[Array, "*batch"]:
    """Whether `y[t]` and `(-1)^t y[t]`, whose odd lags have opposite signs, look the same.

    They do when every observation is a point sample and all are an even distance apart.
    """
    if not _sign_can_hide(orders, free):
        return xp.zeros((data.batch_size,) if data.batch_size else (), bool)
    windows, seen = data.windows(xp), ~xp.isnan(data.response(xp))
    if windows.weights is None:
        wide, odd = windows.high - windows.low > 1, windows.low & 1 == 1
        on_even, on_odd = wide | ~odd, wide | odd
    else:
        parity = (windows.start[..., None] + np.arange(windows.weights.shape[-1])) % 2
        on_even, on_odd = (((windows.weights != 0) & (parity == i)).any(-1) for i in (0, 1))
    return ~((seen & on_even).any(-1) & (seen & on_odd).any(-1))


def _without_a_pair(ar: Float[Array, "series p"], ma: Float[Array, "series q"]) -> list[Array]:
    """The ARMA(p - 1, q - 1) nearest to `ar` and `ma`, padded with zeros.

    It minimises the coefficients of `A'(B) M(B) - M'(B) A(B)`, which vanish for a common root.
    """
    xp, p, q, zero = namespace(ar), ar.shape[1], ma.shape[1], np.zeros((len(ar), 1))
    if p + q == 2:
        return [xp.asarray(zero)] * 2
    lag = np.subtract.outer(np.arange(p + q), np.arange(p + q))

    def multiplier(c: Array) -> Array:
        own = (lag >= 0) & (lag <= c.shape[1])
        return xp.concatenate([zero + 1, c, zero], 1)[:, np.where(own, lag, -1)]

    left, right = multiplier(-ar), multiplier(ma)
    design = join([right[..., 1:p], left[..., 1:q]], -1)
    normal = product(design.mT, design) + 1e-10 * np.eye(p + q - 2)
    found = solve_each(normal, product(design.mT, right[..., :1] - left[..., :1]))[..., 0]
    return [join([part, zero], 1) for part in (found[:, : p - 1], found[:, p - 1 :])]


def cancelled(
    orders: Orders, coefficients: Float[Array, "series count"], free: Bool[np.ndarray, " count"]
) -> list[Float[Array, "series count"]]:
    """For each factor with free AR and MA terms, the coefficients with one root of each gone."""
    parts, open_parts, rivals = orders.split(coefficients), orders.split(free), []
    for i in (0, 2):
        if all(len(part) and part.all() for part in open_parts[i : i + 2]):
            reduced = _without_a_pair(parts[i], parts[i + 1])
            rivals.append(join([*parts[:i], *reduced, *parts[i + 2 :]], 1))
    return rivals


def without_hidden_cycles(
    orders: Orders,
    coefficients: Float[Array, "series count"],
    free: Bool[np.ndarray, " count"],
    window: Float[Array, " series"],
) -> Float[Array, "series count"] | None:
    """The coefficients without the AR roots that are too fast for windows of this length.

    The likelihood may fall only gently from such an estimate, with no other optimum on the way.
    `None` if the model has no free AR factor.
    """
    parts, open_parts = list(orders.split(coefficients)), orders.split(free)
    factors = [i for i in (0, 2) if len(open_parts[i]) and open_parts[i].all()]
    for i in factors:
        roots = ar_roots(parts[i])
        fast = too_fast(roots, 2 * window[:, None] / (orders.s if i else 1))
        parts[i] = from_roots(roots * ~fast)
    return join(parts, 1) if factors else None
