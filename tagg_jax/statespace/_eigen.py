"""The closed forms of Stock (1988, appendix), in the eigenvectors of the drift matrix.

With `a = root[i] * h` and `b = conj(root[j]) * h`, every entry is `q[i, j]` times a power of `h`
times an integral over (0, 1) of a product of `exp(a x)` and `(exp(a x) - 1) / a` and their twins
in `b`. As printed those divide by `a` and `b`; here each divides only by what is known to be large.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from ._diffusion import AbstractDiffusion, Discretisation, companion
from ._doubling import PowerSeries

_SMALL = 0.5
"""Below this modulus `exp(z) - 1` loses digits, and its power series is used."""

_LOSS = 1e7
"""The most that cancellation between nearly equal roots may magnify rounding errors."""

Values = Inexact[Array, "*shape"]


class Eigen(AbstractDiffusion):
    """The discretisation for distinct roots. It is NaN where they are too close to be accurate."""

    roots: Inexact[Array, " state"]
    vectors: Inexact[Array, "state state"]
    inverse: Inexact[Array, "state state"]
    q: Inexact[Array, "state state"]
    series: PowerSeries | None
    flows: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, A: Float[Array, "r n n"], sigma: Float[Array, "n n"], flows: tuple[int, ...] = ()
    ) -> None:
        self.flows = flows
        if A.size == 1:
            self.roots, self.series = A.ravel(), None
            self.vectors = self.inverse = jnp.ones((1, 1))
        else:
            self.roots, self.vectors = lax.linalg.eig(
                companion(A), compute_left_eigenvectors=False, enable_eigvec_derivs=True
            )
            self.inverse, self.series = jnp.linalg.inv(self.vectors), PowerSeries(A, sigma, flows)
        loading = self.inverse[:, -len(sigma) :] @ sigma
        self.q = loading @ loading.conj().T

    def stationary(self) -> Float[Array, "state state"]:
        modal = -self.q / (self.roots[:, None] + self.roots.conj())
        covariance = (self.vectors @ modal @ self.vectors.conj().T).real
        sizes = jnp.abs(self.vectors)
        accurate = jnp.diagonal(sizes @ jnp.abs(modal) @ sizes.T) <= _LOSS * jnp.diagonal(
            covariance
        )
        return jnp.where((accurate & (self.roots.real < 0)).all(), covariance, jnp.nan)

    def over(self, lengths: Float[Array, " rows"]) -> Discretisation:
        h = lengths[:, None, None]
        a, b = self.roots[:, None] * h, self.roots.conj() * h
        vectors, read = self.vectors, self.vectors[np.array(self.flows, int)]

        def rotated(left: Array, middle: Array, right: Array) -> Array:
            if len(vectors) == 1:
                return middle
            return jnp.einsum("ik,tkl,lj->tij", left, middle, right).real

        diagonal = jnp.eye(len(vectors)) * h * _phi1(a)
        change = rotated(vectors, diagonal * self.roots, self.inverse)
        covariance = rotated(vectors, self.q * h * _phi1(a + b), vectors.conj().T)
        if self.flows:
            mixed, twice = _flow_integrals(*jnp.broadcast_arrays(a, b))
            cross = rotated(vectors, self.q * h**2 * mixed, read.conj().T)
            own = rotated(read, self.q * h**3 * twice, read.conj().T)
            covariance = jnp.block([[covariance, cross], [cross.mT, own]])
            change = jnp.concatenate([change, rotated(read, diagonal, self.inverse)], 1)
            change = jnp.pad(change, ((0, 0), (0, 0), (0, len(self.flows))))
        if self.series is not None:
            # Over a short interval the modes cancel each other's leading powers of `h`.
            short = lengths < self.series.reach
            near = self.series.at(jnp.where(short, lengths, 0.0) / self.series.reach)
            change, covariance = jnp.where(
                short[:, None, None], near, jnp.stack([change, covariance])
            )
        return Discretisation(change + jnp.eye(change.shape[-1]), covariance)


def _near_zero(z: Values, skip: int) -> Values:
    """The series of `exp(z)` without its first `skip` terms, over `z^skip`; for `|z| < 1`."""
    return jnp.polyval(jnp.array([1 / math.factorial(k + skip) for k in range(17, -1, -1)]), z)


def _split(z: Values, edge: float = _SMALL) -> tuple[Array, Values, Values]:
    """Where `z` is small, and `z` made harmless for the small and for the large formula."""
    small = jnp.abs(lax.stop_gradient(z)) < edge
    return small, jnp.where(small, z, 0.0), jnp.where(small, -1.0, z)


def _phi1(z: Values) -> Values:
    """`(exp(z) - 1) / z`."""
    small, near, far = _split(z)
    return jnp.where(small, _near_zero(near, 1), (jnp.exp(far) - 1) / far)


def _flow_integrals(a: Values, b: Values) -> tuple[Values, Values]:
    """The integrals over (0, 1) of `exp(a x) f(b, x)` and of `f(a, x) f(b, x)`.

    Here `f(b, x) = x phi1(b x)`. The last two axes run over the same roots, conjugated in `b`.
    """
    (a_small, a_near, a_far), (b_small, b_near, b_far) = _split(a, 2 * _SMALL), _split(b)
    both_small = a_small & b_small
    # With `a` and `b` small the integrands are close to polynomials: Gauss-Legendre is exact.
    x, weights = np.polynomial.legendre.leggauss(8)
    x, weights = (x + 1) / 2, weights / 2
    f_a, f_b = (x * _near_zero(z[..., None] * x, 1) for z in (a_near, b_near))
    phi_a, phi_b = _phi1(a), _phi1(b)
    by_sum = (jnp.exp(a) * phi_b - phi_a) / (a_far + b_near)
    mixed = jnp.where(b_small, by_sum, (_phi1(a + b) - phi_a) / b_far)
    mixed = jnp.where(both_small, (weights * (1 + a_near[..., None] * f_a) * f_b).sum(-1), mixed)
    phi2_b = jnp.where(b_small, _near_zero(b_near, 2), (phi_b - 1) / b_far)
    # Dividing by `b` is dividing by `a` in the conjugate transpose.
    a_tiny, _, divisor = _split(a)
    by_a = (mixed - phi2_b) / divisor
    twice = jnp.where(a_tiny, by_a.conj().mT, by_a)
    return mixed, jnp.where(both_small, (weights * f_a * f_b).sum(-1), twice)
