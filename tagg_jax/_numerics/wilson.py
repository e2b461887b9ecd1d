"""ARMA autocovariances by Wilson's (1979) recursion, over a last axis of lanes, in JAX or NumPy."""

import numpy as np
from jaxtyping import Array, Float

from .._arrays import namespace, pad_axis, scan


def shift(rows: Float[Array, "... r lanes"], by: int = 1) -> Float[Array, "... r lanes"]:
    """Drop the first `by` rows and append zeros; if `by` is negative, the reverse."""
    return pad_axis(rows, -2, -by, by)


def _unreflect(x: Array, reverse: Array, k: Array) -> tuple[Array, Array]:
    """`(x - k reverse) / (1 - k^2)` and its reverse, in a form that is stable as `|k|` nears 1."""
    even, odd = (x + reverse) * (0.5 / (1 + k)), (x - reverse) * (0.5 / (1 - k))
    return even + odd, even - odd


def causal_part(
    ar: Float[Array, "r+1 lanes"] | None, m: Float[Array, "r+1 lanes"]
) -> tuple[Float[Array, "r+1 lanes"], Float[Array, "r lanes"] | None]:
    """The polynomial `X` with `A(z) X(1/z) + A(1/z) X(z) = M(z)`, and `A`'s reflections.

    `A` is the AR polynomial (`None` for 1) and `M` holds the autocovariances of the moving average.
    Those of the process are the series `X / A`, with the first doubled. Going through those of the
    autoregression would lose the digits that matter where a root near the circle meets an MA root.
    """
    xp, r = namespace(ar, m), len(m) - 1
    lag = np.arange(r + 1)[:, None]
    if ar is None:
        return m * np.where(lag == 0, 0.5, 1.0), None

    def lower(carry: tuple[Array, Array, Array], degree: Array) -> tuple[tuple, tuple]:
        a, reverse, left = carry
        k, top = reverse[:1], left[:1]
        a, reverse = _unreflect(a, reverse, k)
        a = xp.where(lag < degree, a, 0.0)
        return (a, shift(reverse), shift(left - top * a)), (k, top)

    def raise_(carry: tuple[Array, Array], at: tuple) -> tuple[tuple, None]:
        (x, reverse), (degree, (k, top)) = carry, at
        x, reverse = xp.where(lag == degree, top, x), xp.concatenate([top, reverse[:-1]])
        return _unreflect(x, reverse, k), None

    degrees = np.arange(r, 0, -1)
    (_, _, left), steps = scan(lower, (ar, ar[::-1], m[::-1]), degrees)
    x = xp.where(lag == 0, left / 2, 0.0)
    (x, _), _ = scan(raise_, (x, x), (degrees, steps), reverse=True)
    return x, steps[0][:, 0]
