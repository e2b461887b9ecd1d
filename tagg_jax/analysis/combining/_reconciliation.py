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

from ..._numerics.covariance import AbstractLinks, Chain, dense_draws
from ..._numerics.linalg import solve_positive
from ._conditioning import Elimination, eliminate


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
    log_det: Float[Array, " periods"]
    """Of the covariance of the gaps that count, given the earlier ones."""
    missed: Float[Array, "periods rows"]
    """What was taken off each gap so that all agree; zero unless `relax` is given."""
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


class ReconciledError(Chain):
    """The errors of the reconciled values, which are normal."""

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        return dense_draws(key, self, n)


def _inconsistency(found: Elimination, gap: Float[Array, " rows"], identities: int) -> Array:
    """The least change of the gaps, in squares, after which redundant rows agree with the others.

    Identities give way only to each other, so they stay exact wherever a total can give way.
    """
    change, first = jnp.zeros(len(gap)), jnp.arange(len(gap)) < identities
    for block in (first, ~first)[: 1 + (identities < len(gap))]:
        redundant = block & (found.precision == 0)
        contrasts = found.contrasts * redundant[:, None]
        own = contrasts * block
        gram = own @ own.T + jnp.diag(1.0 - redundant)
        change += solve_positive(gram, (contrasts @ (gap - change))[:, None])[:, 0] @ own
    return change


def reconcile(
    se: Float[Array, "periods n"],
    rho: Float[Array, " n"],
    correlation: Float[Array, "n n"],
    identities: Float[Array, "r n"],
    totals: RunningTotals | None,
    gaps: Discrepancies,
    relax: bool = False,
) -> Reconciled:
    """Smooth the errors given every gap. `correlation` is that of the innovations of `u`.

    With `relax`, rows that contradict each other share the difference.
    """
    periods, n = se.shape
    m = n if totals is None else 2 * n
    shock = correlation * jnp.outer(jnp.sqrt(1 - rho**2), jnp.sqrt(1 - rho**2))

    def forward(
        state: tuple[Array, Array], at: tuple[Array, RunningTotals | None, Discrepancies]
    ) -> tuple[tuple[Array, Array], tuple[_FilterStep, tuple[Array, ...]]]:
        se, totals, (gap, magnitude, size) = at
        enter, move, rows = jnp.eye(n), jnp.diag(rho), identities * se
        if totals is not None:
            enter = jnp.vstack([enter, jnp.diag(totals.weight * se)])
            move = jnp.hstack([enter * rho, jnp.eye(m, n, -n) * totals.keep])
            read = jnp.eye(n, m, n) * totals.read[:, None]
            rows = jnp.vstack([jnp.pad(rows, ((0, 0), (0, n))), read])
        mean, cov = move @ state[0], move @ state[1] @ move.T + enter @ shock @ enter.T
        found, gap = eliminate(rows @ cov @ rows.T, size), gap - rows @ mean
        missed = _inconsistency(found, gap, len(identities)) if relax else jnp.zeros(len(gap))
        rows, white = found.root @ rows, found.root @ (gap - missed)
        factor = cov @ rows.T
        mean, cov = mean + factor @ white, cov - factor @ factor.T
        conflict = jnp.where(found.contradicted(gap, magnitude), found.contrasts @ gap, 0.0)
        loading = rows @ move
        kept = _FilterStep(mean[:n], cov[:n], move - factor @ loading, loading, white)
        log_det = -2 * jnp.log(jnp.where(found.precision > 0, found.precision, 1.0)).sum()
        return (mean, (cov + cov.T) / 2), (kept, (found.rank, log_det, missed, conflict))

    init = (jnp.zeros(m), jnp.pad(shock / (1 - jnp.outer(rho, rho)), (0, m - n)))
    kept, by_period = lax.scan(forward, init, (se, totals, gaps))[1]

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
    error = ReconciledError(left, right, PeriodLinks(kept.link, n), jnp.zeros((periods * n, 0)))
    return Reconciled(se * mean, error, (kept.white**2).sum(1), *by_period)
