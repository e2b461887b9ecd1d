"""The curvature of the likelihood, from the filter's sums and their derivatives.

With `e = (1, -slopes) / sigma`, the Gram matrix `G` and the log-determinant `L`,

    loglik = -(n log(2 pi sigma^2) + L + e' G e) / 2.

The directions are the free coefficients, the slopes in units of sigma, and `log sigma`.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from ._tables import DeviceBatch


def derivatives(
    batch: DeviceBatch,
    coefficients: Float[np.ndarray, "series count"],
    weights: Float[np.ndarray, "series columns"],
) -> tuple[Float[np.ndarray, "series all"], Float[np.ndarray, "series all all"]]:
    """The gradient and minus the Hessian, where `weights` is `e`."""
    sums, first, second = batch.second_order(coefficients, weights)
    pull, pulls = (np.einsum("s...ij,sj->s...i", a.gram, weights) for a in (sums, first))
    squares, square_slopes = (np.einsum("s...i,si->s...", a, weights) for a in (pull, pulls))
    bends = np.einsum("sabij,si,sj->sab", second.gram, weights, weights)
    n, d = batch.nobs, square_slopes.shape[1]
    gradient: Any = [-(first.logdet + square_slopes) / 2, pull[:, 1:], (squares - n)[:, None]]
    gradient = np.concatenate(gradient, 1)

    upper = np.zeros((len(n), gradient.shape[1], gradient.shape[1]))
    upper[:, :d, :d] = (second.logdet + bends) / 2
    upper[:, :d, d:-1], upper[:, :d, -1] = -pulls[:, :, 1:], -square_slopes
    upper[:, d:-1, d:-1], upper[:, d:-1, -1] = sums.gram[:, 1:, 1:], 2 * pull[:, 1:]
    # The last direction is straight in sigma itself, and has the length sigma.
    upper[:, -1, -1] = 3 * squares - n
    return gradient, np.triu(upper) + np.triu(upper, 1).swapaxes(1, 2)
