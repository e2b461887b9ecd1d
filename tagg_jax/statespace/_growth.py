"""The growth of a window's mean, as weights on a fine series of growth rates.

If `y[t] = z[t] - z[t-1]`, the mean of `z` over a window of `k` periods less its mean over the `j`
periods before is a weighted sum of `y`, whose weights rise as `1/j, ..., (j-1)/j` and fall as
`k/k, ..., 1/k`. For months in quarters they are the 1, 2, 3, 2, 1 over 3 of Mariano and Murasawa.
"""

import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import A, lagged, namespace, running_max
from .._trees import array_module
from ._windows import Windows


def growth_weights(
    k: Int[A, "*batch n"], width: int
) -> tuple[Int[A, "*batch n"], Float[A, "*batch n width"]]:
    """The first weighted period of consecutive windows, and the weights from there on.

    The window before the first is taken to be as long as it, so the first start may be negative.
    """
    xp = array_module(k)
    latest = lagged(running_max(xp.where(k > 0, np.arange(k.shape[-1]), -1)), -1)
    before = xp.where((latest < 0) | (k <= 0), k, xp.take_along_axis(k, xp.maximum(latest, 0), -1))
    j, own = (xp.maximum(a, 1)[..., None] for a in (before, k))
    step = np.arange(1, width + 1)
    weights = xp.maximum(xp.minimum(step / j, (j + own - step) / own), 0) * (k > 0)[..., None]
    return k.cumsum(-1) - k - xp.maximum(before - 1, 0), weights


def growth_windows(k: Int[Array, "*batch n"], width: int) -> Windows:
    """Windows in two alternating slots. One that reaches before period 0 is empty."""
    xp, (start, weights), stop = namespace(k), growth_weights(k, width), k.cumsum(-1)
    start, weights = xp.where(start < 0, stop, start), xp.asarray(weights * (start >= 0)[..., None])
    return Windows(start, stop, start, stop, xp.ones(k.shape), (k > 0).cumsum(-1) % 2, weights)
