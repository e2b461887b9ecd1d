"""Where to start the search for a continuous-time autoregression, in standard units.

Every start treats the variables as independent, each with unit variance and a time scale read off
its first autocorrelation. A start is a natural frequency, a damping ratio and a noise ratio.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics.polynomials import multiply
from ...statespace._doubling import Doubling
from ..vector._stationary import yule_walker
from ._params import ContinuousParams

# Frequencies as multiples of the data's own. Noise lowers the autocorrelation, so the slower
# guesses assume more of it.
_PLAUSIBLE = np.array(
    [
        [1.0, 0.5, 0.3],
        [0.45, 0.3, 1.3],
        [0.2, 0.4, 0.6],
        [0.07, 0.6, 1.1],
        [2.0, 0.5, 0.15],
        [0.5, 2.0, 0.5],
    ]
)


def plausible_count(order: int, noise: bool) -> int:
    """How many of the first starts are worth ranking by their likelihood."""
    return len(_PLAUSIBLE) if order > 1 else 4 if noise else 1


def first_rates(
    values: Float[Array, "T n"], seen: Bool[Array, "T n"], dt: Float[Array, " T"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Each standardised column's correlation with its previous value, and the mean time to it."""
    rows = jnp.arange(len(dt))[:, None]
    before = jnp.pad(
        lax.cummax(jnp.where(seen, rows, -1))[:-1], ((1, 0), (0, 0)), constant_values=-1
    )
    pairs, t = seen & (before >= 0), jnp.cumsum(dt)
    changes = values - jnp.take_along_axis(values, jnp.maximum(before, 0), 0)
    count = jnp.maximum(pairs.sum(0), 1)
    correlation = 1 - jnp.where(pairs, changes**2, 0.0).sum(0) / (2 * count)
    # Roots, so that neither one huge gap nor one tiny gap sets the scale.
    gaps = jnp.where(pairs, jnp.minimum(t[:, None] - t[before], 1e3) ** 0.5, 0.0).sum(0) / count
    return jnp.clip(correlation, 0.05, 0.9999), jnp.where(gaps > 0, gaps**2, 1.0)


def candidates(
    order: int, correlation: Float[Array, " n"], gap: Float[Array, " n"], count: int, drivers: int
) -> ContinuousParams:
    """`count` starts: the plausible ones, then cycles ever faster beside the sampling rate."""
    n = len(gap)
    own = -jnp.log(correlation) if order == 1 else jnp.sqrt(-2 * jnp.log(correlation))
    recipes = [jnp.stack(jnp.broadcast_arrays(own * a, b, c)) for a, b, c in _PLAUSIBLE]
    for k in range(count - len(recipes)):
        # Near the limit of what can be seen, and then on each side of every alias of it.
        frequency = math.pi * (0.7 + 0.8 * k) + 0 * own if order > 1 else own * 0.3 * 3.0 ** (k % 4)
        damping = (0.7 if k % 2 else 0.3) / (1 + k // 2)
        recipes.append(
            jnp.stack(jnp.broadcast_arrays(frequency, damping, 0.2 + 0.4 * (k // 4 % 3)))
        )

    def start(recipe: Array) -> ContinuousParams:
        # Distinct roots across variables, which the eigenvalue form needs.
        frequency, damping, ratio = recipe[0] / gap * 1.1 ** np.arange(n), recipe[1], recipe[2]
        coefficients = jax.vmap(_polynomial, (None, 0, 0))(order, frequency, damping)
        A = -coefficients.T[1:, :, None] * np.eye(n)
        variance = jnp.diagonal(Doubling(A, jnp.eye(n)).stationary())[:n]
        share = 1 / jnp.sqrt(1 + ratio**2)
        sigma, zero = jnp.diag(share / jnp.sqrt(variance)), jnp.zeros(n)
        return ContinuousParams(A, sigma, zero, zero, ratio * share, jnp.zeros(drivers))

    return jax.vmap(start)(jnp.stack(recipes[:count]))


def aliases(
    order: int, values: Float[Array, "T n"], drivers: int
) -> tuple[ContinuousParams, Bool[Array, ""]]:
    """Starts at the two nearest aliases of a cycle in evenly spaced rows, and whether there is one.

    A discrete autoregression `F` of size 2 with roots `exp(-d +- i w)` gives the cycle. Its aliases
    have the frequencies `w +- 2 pi`. For the first order, `F` is that of the pair of variables with
    the clearest cycle, and their drift is `-d I + (w +- 2 pi) J`, with `J = (F - real part) /
    imaginary part`. Otherwise it is each variable's AR(2).
    """
    n, eye = values.shape[1], np.eye(values.shape[1])
    ar = yule_walker(values, jnp.asarray(len(values)), min(order, 2))[0]
    own, pair = jnp.diagonal(ar, axis1=1, axis2=2), np.ones(n, bool)
    if order > 1:
        real, square = own[0] / 2, -own[1] - own[0] ** 2 / 4
    else:
        squares = -ar[0] * ar[0].T - (own[0][:, None] - own[0]) ** 2 / 4 - 1e3 * eye
        best = squares.argmax()
        pair, square = (np.arange(n) == best // n) | (np.arange(n) == best % n), squares.max()
        real = (own[0] * pair).sum() / 2
    imaginary = jnp.sqrt(jnp.maximum(square, 1e-6))
    decay = jnp.clip(-jnp.log(real**2 + imaginary**2) / 2, 1e-3, 3.0)

    def start(turns: Array) -> ContinuousParams:
        frequency, zero = jnp.arctan2(imaginary, real) + turns, jnp.zeros(n)
        if order > 1:
            natural = jnp.hypot(frequency, decay)
            terms = jax.vmap(_polynomial, (None, 0, 0))(order, natural, decay / natural)
            # This gives a lightly damped cycle a variance near 1.
            A, sigma = -terms.T[1:, :, None] * eye, 2 * jnp.sqrt(decay) * terms[:, -1] / natural
        else:
            turn = (ar[0] - real * eye) / imaginary * pair * pair[:, None]
            rates = jnp.where(pair, decay, -jnp.log(jnp.clip(own[0], 0.05, 0.999)))
            A, sigma = (frequency * turn - jnp.diag(rates))[None], jnp.sqrt(2 * rates)
        return ContinuousParams(A, jnp.diag(sigma), zero, zero, zero + 0.2, jnp.zeros(drivers))

    return jax.vmap(start)(jnp.array([-2 * math.pi, 2 * math.pi])), (square > 0).any()


def _polynomial(order: int, frequency: Array, damping: Array) -> Float[Array, " terms"]:
    """A monic polynomial, highest power first: the oscillator, times ever faster real roots."""
    if order == 1:
        return jnp.stack([1.0, frequency])
    polynomial = jnp.stack([1.0, 2 * damping * frequency, frequency**2])
    for k in range(order - 2):
        root = (frequency * (1 + 2 * damping) + 0.5) * 1.7**k
        polynomial = multiply(polynomial, jnp.stack([1.0, root]))
    return polynomial
