"""Coordinates in which no variable of a VAR nearly follows from the others.

If a combination of the variables has the small size `e`, the coefficients grow as `1 / e`, the
likelihood's curvature spans `1 / e^4`, and a filter loses as many digits. With `y = basis @ f`,
where that combination has size 1 in `f`, the same model is an ordinary VAR in `f`. A basis is lower
triangular, as `sigma` must stay, and is the identity unless it is needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics.linalg import cholesky, least_squares, matvec
from ..._trees import choose, take, unflatten
from .._constraints import AbstractConstraint, Free, PartlyFixed, Value
from .._objective import AbstractUnits, Scalar
from ..vector._screening import EXACT, Relations
from ._params import VARParams

Square = Float[Array, "n n"]

_NEAR = 1e-2
"""The share of a variable's variance that others must leave, for the search to need no basis."""


class Basis(NamedTuple):
    """A lower triangular matrix and its inverse."""

    matrix: Square
    inverse: Square

    @property
    def undone(self) -> "Basis":
        """The change back."""
        return Basis(self.inverse, self.matrix)

    def scaled(self, scale: Float[Array, " n"]) -> "Basis":
        """`diag(scale) @ matrix`."""
        return Basis(scale[:, None] * self.matrix, self.inverse / scale)

    def dynamics(self, params: VARParams) -> tuple[Float[Array, "p n n"], Square]:
        """`ar` and `sigma` of `matrix @ f`, given those of `f`."""
        return self.matrix @ params.ar @ self.inverse, self.matrix @ params.sigma


def bases_of_data(found: Relations) -> tuple[Basis, Basis]:
    """Bases for the variables and for their means, with `inv(basis basis') = I + sum(r r')`.

    The sum is over the close relations, each as `r @ y[t] = lagged terms + an error of size 1`. For
    the means, `r` takes in the lagged terms. For the variables, those set the columns' sizes.
    """
    eye, close = jnp.eye(len(found.left)), (found.left < _NEAR) & ~found.exact
    weights = jnp.where(close, lax.rsqrt(found.left), 0.0)[:, None]
    rows, lagged = (
        weights * (eye - found.slopes[:, 0]),
        weights * found.slopes[:, 1:].swapaxes(0, 1),
    )

    def basis(rows: Square) -> Basis:
        # Factorising from the last variable to the first makes the inverse lower triangular.
        root, undo = cholesky((eye + rows.T @ rows)[::-1, ::-1])
        return Basis(undo.T[::-1, ::-1], root.T[::-1, ::-1])

    both = jax.vmap(basis)(jnp.stack([rows, rows - lagged.sum(0)]))
    own = take(both, 0)
    sizes = jnp.sqrt(1 + (((rows @ own.matrix).T @ lagged @ own.matrix) ** 2).sum((0, 2)))
    return Basis(own.matrix * sizes, own.inverse / sizes[:, None]), take(both, 1)


def basis_of_params(params: VARParams) -> Basis:
    """The factor of the covariance that shocks cause at once and through each coefficient."""
    ar, sigma = lax.stop_gradient((params.ar, params.sigma))
    effects = jnp.hstack([sigma, (ar @ sigma).swapaxes(0, 1).reshape(len(sigma), -1)])
    cov, eye = effects @ effects.T, jnp.eye(len(sigma))
    root, undo = cholesky(cov * (1 + EXACT * eye))
    needed = (jnp.diagonal(root) ** 2 < _NEAR**2 * jnp.diagonal(cov)).any()
    return choose(needed & jnp.isfinite(undo).all(), Basis(root, undo), Basis(eye, eye))


class VARUnits(AbstractUnits):
    """Standard parameters have `(y - centre) / scale = of_mean @ mean + basis @ f`."""

    centre: Float[Array, " n"]
    scale: Float[Array, " n"]
    basis: Basis
    of_mean: Basis
    offset: Scalar

    def outward(self, params: VARParams) -> VARParams:
        mean = self.centre + self.scale * matvec(self.of_mean.matrix, params.mean)
        return VARParams(*self.basis.scaled(self.scale).dynamics(params), mean)

    def inward(self, params: VARParams) -> VARParams:
        mean = matvec(self.of_mean.inverse, (params.mean - self.centre) / self.scale)
        return VARParams(*self.basis.scaled(self.scale).undone.dynamics(params), mean)

    def holding(self, params: VARParams, fixed: Array, mask: np.ndarray) -> VARParams:
        # The search has put them there, so this adds only the derivative.
        moved = self.inward(unflatten(params, jnp.where(mask, fixed, 0.0)))
        return jax.tree.map(lambda p, by: p + (by - lax.stop_gradient(by)), params, moved)


def with_fixed(
    inner: AbstractConstraint, forward: Square, backward: Square, values: Array, mask: np.ndarray
) -> AbstractConstraint:
    """The constraint on an array `x`, when `forward @ x.ravel()` has `values` under `mask`.

    `backward` is the inverse of `forward`. What is left is a plane, with orthonormal coordinates.
    """
    held, free, values = np.flatnonzero(mask), np.flatnonzero(~mask), values.ravel()
    if not len(free):
        origin, along = backward @ values, jnp.zeros((mask.size, 0))
    else:
        normals, undo = _orthonormal(forward[held].T)
        origin, along = normals @ (undo.T @ values[held]), _orthonormal(backward[:, free])[0]
        # Rounding tilts these off the plane, which `forward` would magnify.
        along -= normals @ (normals.T @ along)
    return _Plane(inner, origin.reshape(mask.shape), tuple(mask.ravel().tolist()), along)


def _orthonormal(columns: Float[Array, "entries c"]) -> tuple[Array, Float[Array, "c c"]]:
    """`Q` and `inv(R)`, where `columns = Q R`."""
    undo = least_squares(columns, jnp.zeros(len(columns)))[2]
    return columns @ undo, undo


class _Plane(PartlyFixed):
    """The valid values among `fixed + along @ free`."""

    along: Float[Array, "entries free"]

    def given(self, fixed: Value, mask: Bool[np.ndarray, "*shape"]) -> AbstractConstraint:
        return self

    def _placed(self, entries: Free) -> Float[Array, " entries"]:
        return self.fixed.ravel() + matvec(self.along, entries)

    def _picked(self, value: Value) -> Free:
        return matvec(self.along.T, value.ravel())
