"""The basic combining rule of Guerrero and Pena, for restrictions that may be redundant.

With prior errors of covariance `S`, restrictions `C` and their discrepancy `gap`, let `root` whiten
`C S C'` and let `F = S C' root'`. The estimate moves by `F root gap` (2.3), its covariance falls
by `F F'` (2.4), and the compatibility statistic is the squared length of `root gap` (2.9).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.covariance import AbstractCovariance, dense_draws

_REDUNDANT = 1e-13
"""A variance below this share of the terms that made it is rounding error."""


class Elimination(NamedTuple):
    """Each row with what the earlier ones explain of it taken out."""

    contrasts: Float[Array, "m m"]
    """Unit lower triangular. The contrast of a redundant row has no variance."""
    precision: Float[Array, " m"]
    """One over the standard deviation of each contrast; zero if it is redundant."""
    size: Float[Array, " m"]

    @property
    def root(self) -> Float[Array, "m m"]:
        """A matrix whose square `root' root` is a generalised inverse."""
        return self.precision[:, None] * self.contrasts

    @property
    def rank(self) -> Int[Array, ""]:
        """The number of rows that are not redundant."""
        return (self.precision > 0).sum()

    def contradicted(
        self, gap: Float[Array, " m"], magnitude: Float[Array, " m"]
    ) -> Bool[Array, " m"]:
        """Which redundant rows disagree with others, beyond the rounding of `magnitude`."""
        # A row that counts as redundant may still have a standard deviation: allow three of them.
        allowed = jnp.abs(self.contrasts) @ (1e-12 * magnitude + 3 * _REDUNDANT**0.5 * self.size)
        return (self.precision == 0) & (jnp.abs(self.contrasts @ gap) > allowed)


def eliminate(cov: Float[Array, "m m"], size: Float[Array, " m"] | None = None) -> Elimination:
    """Orthogonalise the rows in order, by Gram-Schmidt done twice.

    `size` is the standard deviation that each row would have if nothing in it cancelled.
    """
    m = len(cov)
    size = lax.stop_gradient(jnp.sqrt(jnp.abs(jnp.diagonal(cov))) if size is None else size)

    def step(i: Array, done: tuple[Array, Array]) -> tuple[Array, Array]:
        contrasts, precision = done
        row = (jnp.arange(m) == i).astype(float)
        for _ in range(2):
            row = row - (precision**2 * (contrasts @ (cov @ row))) @ contrasts
        variance = row @ cov @ row
        kept = ~(variance <= _REDUNDANT * (jnp.abs(row) @ size) ** 2)
        value = jnp.where(kept, lax.rsqrt(jnp.where(kept, variance, 1.0)), 0.0)
        return contrasts.at[i].set(row), precision.at[i].set(value)

    contrasts, precision = lax.fori_loop(0, m, step, (jnp.zeros((m, m)), jnp.zeros(m)))
    return Elimination(contrasts, precision, size)


def explained(
    columns: Float[Array, "n c"], target: Float[Array, " n"]
) -> tuple[Float[Array, " c"], Elimination]:
    """The signed root of the sum of squares that each column explains beyond the earlier ones."""
    found = eliminate(columns.T @ columns)
    return found.root @ (target @ columns), found


class Adjusted(AbstractCovariance):
    """`base + diag(added) - removed @ removed'`."""

    base: AbstractCovariance
    added: Float[Array, " size"]
    removed: Float[Array, "size rank"]

    @property
    def size(self) -> int:
        return self.base.size

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        change = self.added[:, None] * columns - self.removed @ (self.removed.T @ columns)
        return self.base.matmul(columns) + change

    def diagonal(self) -> Float[Array, " size"]:
        before = self.base.diagonal() + self.added
        after = before - (self.removed**2).sum(1)
        return jnp.where(after <= _REDUNDANT * before, 0.0, after)

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        return dense_draws(key, self, n)
