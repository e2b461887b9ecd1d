"""The curvature of the likelihood, from the filter's sums and their derivatives.

With `e = (1, -slopes) / sigma`, the Gram matrix `G` and the log-determinant `L`,

    loglik = -(n log(2 pi sigma^2) + L + e' G e) / 2.

The directions are the free coefficients, the slopes in units of sigma, and `log sigma`.
"""

from jaxtyping import Array, Float, Int

from ..._arrays import namespace
from ..._numerics.linalg import times_vector
from ..._trees import join
from ...filters._lanes import Sums


def derivatives(
    sums: Sums,
    first: Sums,
    second: Sums,
    weights: Float[Array, "series columns"],
    nobs: Int[Array, " series"],
) -> tuple[Float[Array, "series all"], Float[Array, "series all all"]]:
    """The gradient and minus the Hessian, where `weights` is `e`."""
    xp, n, e = namespace(sums), nobs[:, None], weights
    pull, pulls = times_vector(sums.gram, e), times_vector(first.gram, e[:, None])
    squares, square_slopes = times_vector(pull[:, None], e), times_vector(pulls, e)
    bends = times_vector(times_vector(second.gram, e[:, None, None]), e[:, None])
    gradient = join([-(first.logdet + square_slopes) / 2, pull[:, 1:], squares - n], 1)

    across = -xp.concatenate([pulls[..., 1:], square_slopes[..., None]], 2)
    # The last direction is straight in sigma itself, and has the length sigma.
    last = join([2 * pull[:, 1:], 3 * squares - n], 1)[:, None]
    slopes = xp.concatenate([sums.gram[:, 1:, 1:], 2 * pull[:, 1:, None]], 2)
    top = xp.concatenate([(second.logdet + bends) / 2, across], 2)
    return gradient, join([top, join([across.mT, join([slopes, last], 1)], 2)], 1)
