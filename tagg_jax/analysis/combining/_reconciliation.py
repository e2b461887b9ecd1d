"""The basic rule for many series at once, applied period by period.

The error of series `i` is `se[t, i] u[t, i]`, where `u` is a vector AR(1) of unit variances. The
state is `u` and, if there are temporal totals, a running total for each series. This loop is apart
from `statespace/_kalman.py` because a period's constraints may be redundant or contradictory, which
shows only when they are orthogonalised together.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.covariance import AbstractLinks, Chain
from ._conditioning import eliminate


class RunningTotals(NamedTuple):
    """Each running total becomes `keep * total + weight * error`, and is known where `read`."""

    keep: Float[Array, "periods n"]
    weight: Float[Array, "periods n"]
    read: Bool[Array, "periods n"]


class Discrepancies(NamedTuple):
    """For each period and row (identities, then totals): the gap, and the sizes behind it."""

    gap: Float[Array, "periods rows"]
    magnitude: Float[Array, "periods rows"]
    size: Float[Array, "periods rows"]


class Reconciled(NamedTuple):
    """The adjustments, their error covariance, and what each period adds to the test."""

    change: Float[Array, "periods n"]
    error: Chain
    squares: Float[Array, " periods"]
    rank: Int[Array, " periods"]
    conflict: Float[Array, "periods rows"]
    """By how much a redundant row disagrees with the others; zero if it does not."""


class _FilterStep(NamedTuple):
    """What the backward pass needs of one period."""

    mean: Float[Array, "*periods n"]
    cov: Float[Array, "*periods n m"]
    """The covariance of `u` with the whole state."""
    link: Float[Array, "*periods m m"]
    """How the state's error carries over from the period before: Durbin and Koopman's `L`."""
    loading: Float[Array, "*periods rows m"]
    white: Float[Array, "*periods rows"]
    """The standardised innovations of the constraints."""


class PeriodLinks(AbstractLinks):
    """Links between entries that come `width` to a period."""

    matrices: Float[Array, "periods m m"]
    width: int = eqx.field(static=True)

    def apply(self, t: Int[Array, ""], columns: Float[Array, "m c"]) -> Float[Array, "m c"]:
        def move() -> Array:
            return jnp.asarray(self.matrices)[t // self.width] @ columns

        return lax.cond(t % self.width == 0, move, lambda: columns)


def reconcile(
    se: Float[Array, "periods n"],
    rho: Float[Array, " n"],
    correlation: Float[Array, "n n"],
    identities: Float[Array, "r n"],
    totals: RunningTotals | None,
    gaps: Discrepancies,
) -> Reconciled:
    """Smooth the errors given every gap. `correlation` is that of the innovations of `u`."""
    periods, n = se.shape
    m = n if totals is None else 2 * n
    shock = correlation * jnp.outer(jnp.sqrt(1 - rho**2), jnp.sqrt(1 - rho**2))

    def forward(
        state: tuple[Array, Array], at: tuple[Array, RunningTotals | None, Discrepancies]
    ) -> tuple[tuple[Array, Array], tuple[_FilterStep, Array, Array]]:
        se, totals, (gap, magnitude, size) = at
        enter, move, rows = jnp.eye(n), jnp.diag(rho), identities * se
        if totals is not None:
            enter = jnp.vstack([enter, jnp.diag(totals.weight * se)])
            move = jnp.hstack([enter * rho, jnp.eye(m, n, -n) * totals.keep])
            read = jnp.eye(n, m, n) * totals.read[:, None]
            rows = jnp.vstack([jnp.pad(rows, ((0, 0), (0, n))), read])
        mean, cov = move @ state[0], move @ state[1] @ move.T + enter @ shock @ enter.T
        found, gap = eliminate(rows @ cov @ rows.T, size), gap - rows @ mean
        rows, white = found.root @ rows, found.root @ gap
        factor = cov @ rows.T
        mean, cov = mean + factor @ white, cov - factor @ factor.T
        conflict = jnp.where(found.contradicted(gap, magnitude), found.contrasts @ gap, 0.0)
        loading = rows @ move
        kept = _FilterStep(mean[:n], cov[:n], move - factor @ loading, loading, white)
        return (mean, (cov + cov.T) / 2), (kept, found.rank, conflict)

    init = (jnp.zeros(m), jnp.pad(shock / (1 - jnp.outer(rho, rho)), (0, m - n)))
    kept, rank, conflict = lax.scan(forward, init, (se, totals, gaps))[1]

    def backward(
        later: tuple[Array, Array], at: _FilterStep
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (score, information), (mean, cov, link, loading, white) = later, at
        earlier = (
            white @ loading + score @ link,
            loading.T @ loading + link.T @ information @ link,
        )
        return earlier, (mean + cov @ score, jnp.eye(n, m) - cov @ information)

    mean, left = lax.scan(backward, (jnp.zeros(m), jnp.zeros((m, m))), kept, reverse=True)[1]
    left, right = ((se[..., None] * part).reshape(periods * n, m) for part in (left, kept.cov))
    error = Chain(left, right, PeriodLinks(kept.link, n), jnp.zeros((periods * n, 0)))
    return Reconciled(se * mean, error, (kept.white**2).sum(1), rank, conflict)
