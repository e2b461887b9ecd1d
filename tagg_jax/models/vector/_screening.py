"""What the data show before any fit: variables that trend, and variables that others determine."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.linalg import outer
from ...statespace._panel import Panel

EXACT, _EXACT_IF_SLOW = 1e-12, 1e-9
"""The share of a variable's variance below which what others leave of it is taken for rounding.
A filter finds that of a slow variable as a difference of variances, and so resolves less."""

_SPARE = 4
"""The values that a regression must have beyond its coefficients, so as not to fit by chance."""


def trending(panel: Panel) -> Bool[Array, " columns"]:
    """Which columns drift, judged by the shares of their variance in the slowest cosines.

    Of `N` values, the `j`-th cosine `cos(j pi (i + 1/2) / N)` takes the share `6 / (j pi)^2` of a
    random walk, and the first takes 99% of a straight line (Müller and Watson's low frequencies).
    """
    count, level = panel.seen.sum(0), jnp.where(panel.seen, panel.levels, 0.0)
    level = (level - level.sum(0) / count) * panel.seen
    first = jnp.cos(np.pi * (jnp.cumsum(panel.seen, 0) - 0.5) / count)

    def following(pair: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        """Chebyshev's recurrence, which is several times as fast as further cosines."""
        return (pair[1], 2 * first * pair[1] - pair[0]), (pair[1] * level).sum(0)

    sums = lax.scan(following, (jnp.ones_like(first), first), length=8)[1]
    shares = 2 * sums**2 / (count * (level**2).sum(0))
    # The second mark finds a trend under noise or a season, which leave the next cosines small.
    # An AR(1) at 0.9 passes either in 1 of 1,000 samples of 240 values, and in 1 of 100 of 120.
    smooth, alone = shares[0] + shares[1] - 0.7, shares[0] - 0.3 - 3 * shares[2:].sum(0)
    return (count >= 10) & (jnp.maximum(smooth, alone) > 2 / count)


class Relations(NamedTuple):
    """Each variable's regression on what its own windows observe of the others, and of lags."""

    left: Float[Array, " n"]
    """The share of its variance that is not explained; 1 if there are too few values to tell."""
    slopes: Float[Array, "n 1+lags n"]
    exact: Bool[Array, " n"]
    """Which variables are determined."""

    @property
    def terms(self) -> Bool[Array, "n 1+lags n"]:
        """Which slopes are more than rounding, in standard units."""
        return abs(self.slopes) > 1e-5


def _regress(rows: Float[Array, "periods c"]) -> tuple[Array, Array]:
    """Slopes and the share left, for the last column on the others. NaN marks what is unknown."""
    known = ~jnp.isnan(rows)
    # A regressor that is mostly unknown goes, and then every row that lacks one of the others.
    used = 2 * (known & known[:, -1:]).sum(0) > known[:, -1].sum()
    whole = (known | ~used).all(1)
    rows = jnp.where(whole[:, None] & used, rows, 0.0)
    moments, index = rows.T @ rows, np.arange(len(used))

    def eliminate(j: Array, work: Array) -> Array:
        # A column that the earlier ones explain but for rounding gets no slope.
        row = jnp.where(work[j, j] > 10 * EXACT * moments[j, j], work[j] / work[j, j], 0.0)
        return jnp.where(index[:, None] == j, row, work - outer(work[:, j], row))

    slopes = lax.fori_loop(0, len(used) - 1, eliminate, moments)[:-1, -1]
    errors = rows[:, -1] - (rows[:, :-1] * slopes).sum(1)
    spread = moments[-1, -1] - moments[0, -1] ** 2 / moments[0, 0]
    telling = (whole.sum() >= used[:-1].sum() + _SPARE) & (spread > 1e-6 * moments[-1, -1])
    return slopes, jnp.where(telling, (errors**2).sum() / spread, 1.0)


def _with_lags(panel: Panel, lags: int) -> Float[Array, "periods regressors"]:
    """The fine levels, then their lags where those come from a window that has ended; else NaN."""
    fine, t = panel.fine(np.nan), np.arange(len(panel.x))[:, None]
    ends = panel.end
    if len(panel.owners) > fine.shape[1]:
        ends = jnp.where(panel.membership > 0, ends[..., None], 0).max(1)
    # A lag within its own window would be the very value that it is meant to explain.
    ended = (jnp.where(ends < t + j, fine, np.nan) for j in range(1, lags + 1))
    moved = (lax.pad(one, np.nan, ((j, -j, 0), (0, 0, 0))) for j, one in enumerate(ended, 1))
    return jnp.hstack([fine, *moved])


def relations(
    panel: Panel, k: Int[Array, "periods columns"], lags: int, most: int | None
) -> Relations:
    """The regressions of a standard panel, each on the `most` regressors that are most like it.

    A slow variable's value stands for every period of its window. That is exact for a window that
    holds it whole, and elsewhere can hide a relation but cannot make one.
    """
    columns, n, owners = len(panel.owners), max(panel.owners) + 1, np.array(panel.owners)
    table = _with_lags(panel, lags)
    choice: Any = np.tile(np.arange(n * (1 + lags)), (columns, 1))
    if most is not None and most < choice.shape[1]:
        plain = jnp.where(jnp.isnan(table), 0.0, table)
        likeness = (plain[:, owners].T @ plain) ** 2 / (1e-9 + (plain**2).sum(0))
        choice = lax.top_k(likeness, most)[1]
    design = jax.vmap(panel.weigh, 2, 2)(table[:, choice])
    if panel.hows.count("growth") > 1:
        # Growth rates overlap, so those on the same windows are compared as they stand.
        first = np.unique(owners, return_index=True)[1]
        other = jnp.asarray(first)[choice % n]
        growth = jnp.asarray(np.array(panel.hows) == "growth")
        alike = growth[:, None] & growth[other] & (choice < n) & (k[:, other] == k[..., None])
        design = jnp.where(alike, jnp.where(panel.seen, panel.x, jnp.nan)[:, other], design)
    design = jnp.where(choice == owners[:, None], jnp.nan, design)
    target = jnp.where(panel.seen, panel.x, jnp.nan)[..., None]
    slopes, left = jax.vmap(_regress, 1)(jnp.dstack([panel.ones[..., None], design, target]))
    slopes = slopes[:, 1:]
    if slopes.shape[1] < table.shape[1]:
        slopes = (slopes[..., None] * (choice[..., None] == np.arange(table.shape[1]))).sum(1)
    if columns > n:
        best = jnp.where(panel.membership > 0, left[:, None], jnp.inf).argmin(0)
        slopes, left = slopes[best], left[best]
    exact = left < jnp.where(panel.running > 0.5, EXACT, _EXACT_IF_SLOW)
    return Relations(left, slopes.reshape(n, 1 + lags, n), exact)


def describe_relation(found: Relations, names: list[str]) -> str:
    """The shortest exact relation in words, solved for the last variable that it determines."""
    sizes = np.where(found.exact, found.terms.sum((1, 2)), np.inf)
    at = len(sizes) - 1 - int(np.argmin(sizes[::-1]))
    terms = [
        names[j] + f" {lag} period{'s' * int(lag > 1)} earlier" * int(lag > 0)
        for lag, j in np.argwhere(found.terms[at])
    ]
    return f"variable {names[at]} follows exactly from {' and '.join(terms)}"
