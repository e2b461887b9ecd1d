"""The matrix exponential and its covariance together, by a power series and doubling.

Each interval is halved until the series converges, and then rebuilt by

    E(2h) = E(h) + T(h) E(h),    Q(2h) = Q(h) + T(h) Q(h) T(h)',    T = I + E.

No root is computed, so repeated ones are nothing special. `Q` only ever grows by positive
semidefinite terms, and carrying `E` in place of `T` keeps a slow root exact beside a fast one.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.derivatives import largest_in_batch
from .._numerics.entries import (
    TINY,
    Matrix,
    gather,
    on_entries,
    plus_identity,
    product,
    spread,
    symmetric,
)
from .._numerics.kernel import scan
from .._numerics.linalg import matmul
from .._trees import choose
from ._diffusion import AbstractDiffusion, Discretisation, companion, shock_rate

_REACH = 2.0
"""The largest `|root| * length` that is left to the series."""

_BLOCK, _BLOCKS = 4, 16
"""A reverse derivative needs a fixed number of doublings, so needless blocks are skipped."""

_MOST = _BLOCK * _BLOCKS
"""The most doublings: enough for an interval of 1e19 times the fastest time scale."""


class PowerSeries(eqx.Module):
    """`E` and `Q` as polynomials in `length / reach`, accurate to rounding up to 1."""

    reach: Float[Array, ""]
    coefficients: Float[Array, "terms 2 size size"]

    def __init__(
        self, A: Float[Array, "r n n"], sigma: Float[Array, "n n"], flows: tuple[int, ...]
    ) -> None:
        self.reach = lax.stop_gradient(_REACH / root_bound(A, sigma))
        drift = companion(A, flows) * self.reach
        first = (drift, shock_rate(sigma, len(A), len(flows)) * self.reach)

        def term(last: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
            moved = matmul(drift, last[1])
            return (matmul(drift, last[0]) / k, (moved + moved.T) / k), jnp.stack(last)

        # The variance of `u` starts at the power 2r - 1, and that of its integral at 2r + 1.
        terms = 26 + 2 * (len(A) + bool(flows))
        self.coefficients = scan(term, first, jnp.arange(2.0, terms + 2))[1]

    def at(self, fractions: Float[Array, " rows"]) -> Float[Array, "2 rows size size"]:
        """`E` and `Q` over intervals of these fractions of `reach`."""
        powers, terms = fractions[None], len(self.coefficients)
        while len(powers) < terms:
            powers = jnp.concatenate([powers, powers[: terms - len(powers)] * powers[-1]])
        return jnp.moveaxis(jnp.tensordot(self.coefficients, powers, (0, 0)), -1, 1)


class Doubling(AbstractDiffusion):
    """The discretisation that needs no roots. With `forward_only` it has no reverse derivative."""

    A: Float[Array, "r n n"]
    sigma: Float[Array, "n n"]
    series: PowerSeries
    forward_only: bool = eqx.field(static=True)

    def __init__(
        self,
        A: Float[Array, "r n n"],
        sigma: Float[Array, "n n"],
        flows: tuple[int, ...] = (),
        forward_only: bool = False,
    ) -> None:
        self.A, self.sigma, self.forward_only = A, sigma, forward_only
        self.series = PowerSeries(A, sigma, flows)

    def stationary(self) -> Float[Array, "state state"]:
        order, n, _ = self.A.shape
        if n == 1 and order <= 2:
            a = -self.A[:, 0, 0]
            variances = self.sigma[0, 0] ** 2 / (2 * jnp.stack([a[0] * a[-1], a[0]])[-order:])
            return jnp.where((a > 0).all(), jnp.diag(variances), jnp.nan)
        state = order * n
        first = tuple(self.series.coefficients.sum(0)[:, :state, :state])
        change, covariance = scan(lambda pair, _: (_double(*pair), None), first, jnp.arange(_MOST))[
            0
        ]
        # After the longest interval a stable process has forgotten its start: `T = I + E` is zero.
        forgotten = jnp.abs(1 + jnp.diagonal(change)).max() < 1e-6
        return jnp.where(forgotten, covariance, jnp.nan)

    def over(self, lengths: Float[Array, " rows"]) -> Discretisation:
        ratios = lengths / self.series.reach
        counts, shrink = _halvings(lax.stop_gradient(ratios))
        tiny = self.series.coefficients.shape[-1] <= TINY
        pair = tuple(spread(part, tiny) for part in self.series.at(ratios * shrink))
        double = on_entries(_double) if tiny else jax.vmap(_double)

        def once(k: Array, pair: tuple[Matrix, ...]) -> tuple[Matrix, ...]:
            return choose(k < counts, double(*pair), pair)

        def block(pair: tuple[Matrix, ...], start: Array) -> tuple[tuple[Matrix, ...], None]:
            def run(pair: tuple[Matrix, ...]) -> tuple[Matrix, ...]:
                return lax.fori_loop(0, _BLOCK, lambda k, pair: once(start + k, pair), pair)

            return lax.cond(start < needed, run, lambda pair: pair, pair), None

        needed = largest_in_batch(counts.max(keepdims=True))[0]
        if self.forward_only:
            pair = lax.fori_loop(0, needed, once, pair)
        else:
            pair = lax.scan(jax.checkpoint(block), pair, _BLOCK * jnp.arange(_BLOCKS))[0]
        change, covariance = map(gather, pair)
        return Discretisation(change + jnp.eye(change.shape[-1]), covariance)


def _double(change: Matrix, covariance: Matrix) -> tuple[Matrix, Matrix]:
    transition = plus_identity(change)
    carried = product(product(transition, covariance), transition.T)
    return change + product(transition, change), symmetric(covariance + carried)


def root_bound(A: Float[Array, "r n n"], sigma: Float[Array, "n n"]) -> Float[Array, ""]:
    """An upper bound on the moduli of the roots that does not depend on the variables' units."""
    scale = jnp.abs(sigma).sum(1)
    scale = jnp.where(scale > 0, scale, 1.0)
    norms = (jnp.abs(A) * scale / scale[:, None]).sum(2).max(1)
    return (norms ** (1 / jnp.arange(1, len(A) + 1))).sum()


def _halvings(ratios: Float[Array, " rows"]) -> tuple[Int[Array, " rows"], Float[Array, " rows"]]:
    """The least `k >= 0` with `ratio < 2^k`, and `2^-k`; 0 and NaN if there are too many."""
    # A float64 holds its binary exponent, plus 1023, above its 52 bits of mantissa.
    counts = jnp.maximum((lax.bitcast_convert_type(ratios, jnp.int64) >> 52) - 1022, 0)
    shrink = lax.bitcast_convert_type((1023 - counts) << 52, jnp.float64)
    possible = (ratios >= 0) & (ratios < math.ldexp(1, _MOST))
    return jnp.where(possible, counts, 0), jnp.where(possible, shrink, jnp.nan)
