"""The filter for starting values that the first observations only just determine.

Ten days fix a trend and four harmonics of a year in theory, with variances near 1e30. The exact
diffuse filter then has to cancel those, and no digit is left. Here the starting values are the
coefficients of a regression instead (the augmented filter of de Jong 1991). Its columns are
filtered beside the data, and its recursive residuals are the same innovations. They come from
Givens rotations without square roots (Gentleman 1973), which form no covariance.
"""

from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._numerics.kernel import scan
from ..._numerics.linalg import least_squares, matmul, matvec, outer
from ..._trees import take
from ...statespace._innovations import PIVOT, Innovations, Whitener
from ...statespace._kalman import Pivots, State
from ...statespace._process import AbstractProcess, Coefficients
from ...statespace._timeline import AbstractTimeline
from ...statespace._windows import Windows


class PivotsWithoutGains(Pivots):
    """Pivots whose gains are too large to use."""

    @property
    def gains(self) -> NoReturn:
        raise ValueError(
            "this is not available for a season whose period is not whole, or is long for its "
            "number of harmonics; give such a season as regressors, made by fourier()"
        )


class AugmentedWhitener(Whitener):
    """A whitener that takes the starting values for the coefficients of `effects`."""

    effects: Float[Array, "steps starts"] = eqx.field(kw_only=True)
    """Column `j` is exactly zero before the `j`th pivot, and throughout if there is none."""
    last_effects: Float[Array, "m starts"] = eqx.field(kw_only=True)
    """The effects of the same coefficients on the last state."""
    observed: Bool[Array, " n"] = eqx.field(kw_only=True)

    def run(
        self, coefficients: Coefficients, laid_out: Float[Array, "steps c"]
    ) -> tuple[Innovations, State]:
        r = self.effects.shape[1]
        plain = Whitener(
            self.process, self.timeline, self.seen, None, self.observed, self.forward_only
        )
        found, state = plain.run(coefficients, jnp.hstack([self.effects, laid_out]))
        errors, weights = recursive_residuals(found.values, self.observed / found.variances, r)
        variances = 1 / jnp.where(self.counted, weights, 1.0)

        unused = jnp.diag(1.0 - self.effects.any(0))
        whitened = found.standardised
        design = jnp.vstack([whitened[:, :r], unused])
        root = least_squares(design, jnp.zeros(len(design)))[2]
        factor = (self.last_effects - state.mean[:, :r]) @ root
        mean = state.mean[:, r:] + factor @ (whitened[:, :r] @ root).T @ whitened[:, r:]
        return (
            Innovations(jnp.where(self.counted[:, None], errors, 0.0), variances),
            State(mean, state.cov + factor @ factor.T),
        )


def recursive_residuals(
    rows: Float[Array, "n columns"], weights: Float[Array, " n"], r: int
) -> tuple[Float[Array, "n columns-r"], Float[Array, " n"]]:
    """The errors in predicting the later columns from the first `r`, fitted to the earlier rows.

    Beside them are their precisions, which are zero where a row determines a coefficient.
    """
    later = 1.0 * (jnp.arange(rows.shape[1]) > jnp.arange(r)[:, None])

    def rotate(carry: tuple[Array, Array], at: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (row, weight), (j, kept, square, slopes) = carry, at
        x = take(row, j)
        grown = square + weight * x * x
        safe = jnp.where(grown > 0, grown, 1.0)
        cos, sin = jnp.where(grown > 0, square / safe, 1.0), weight * x / safe
        return (row - x * slopes, weight * cos), (grown, cos * slopes + sin * kept * row)

    def add_row(triangle: tuple[Array, Array], at: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (row, weight), triangle = lax.scan(rotate, at, (jnp.arange(r), later, *triangle))
        return triangle, (row[r:], weight)

    return scan(add_row, (jnp.zeros(r), jnp.zeros(later.shape)), (rows, weights))[1]


def _new_directions(
    rows: Float[Array, "n r"],
) -> tuple[Float[Array, "r r"], Int[Array, " r"], Float[Array, "r r"]]:
    """The rows that move with a combination of starting values which earlier rows do not.

    The combinations that are still open are fitted afresh to every row, by recursive least squares
    in Potter's square-root form. Were they fitted to the earlier pivots alone, which lie close
    together, rounding errors would grow with the distance from those and pass for a pivot.

    Returns:
        The combinations as columns; their rows, `n` where there is none; and a matrix whose columns
        span what stays open.
    """
    n, r = rows.shape

    def step(carry: tuple[Array, ...], at: tuple[Array, Array]) -> tuple[tuple, None]:
        (free, root, directions, pivots), (i, row) = carry, at
        new, old = matvec(free.T, row), matvec(root.T, row)
        count, square, variance = (pivots < n).sum(), new @ new, 1 + old @ old
        # The residual is judged against its own variance, by which its rounding error grows.
        used = (square > PIVOT**2 * variance) & (count < r)
        square, place = jnp.where(used, square, 1.0), used & (jnp.arange(r) == count)
        gain = jnp.where(used, matvec(free, new) / square, matvec(root, old) / variance)
        root -= outer(gain, jnp.where(used, old - place, old / (1 + variance**-0.5)))
        directions += outer(gain * jnp.sqrt(square), 1.0 * place)
        return (free - outer(gain, new), root, directions, jnp.where(place, i, pivots)), None

    start = jnp.eye(r), jnp.zeros((r, r)), jnp.zeros((r, r)), jnp.full(r, n)
    free, _, directions, pivots = lax.scan(step, start, (jnp.arange(n), rows))[0]
    return directions, pivots, free


def _projector(columns: Float[Array, "r r"], rank: Int[Array, ""]) -> Float[Array, "r r"]:
    """That on the span of some columns, by Gram-Schmidt from the largest down."""

    def step(rest: Array, kept: Array) -> tuple[Array, Array]:
        squares = (rest * rest).sum(1)
        unit = kept * rest[squares.argmax()] / jnp.sqrt(jnp.where(kept, squares.max(), 1.0))
        return rest - outer(matvec(rest, unit), unit), unit

    units = lax.scan(step, columns.T, jnp.arange(len(columns)) < rank)[1]
    return matmul(units.T, units)


def augmented_whitener(
    timeline: AbstractTimeline, process: AbstractProcess, windows: Windows, seen: Bool[Array, " n"]
) -> AugmentedWhitener:
    """`whitener_on`, for a process whose coefficients do not move the starting values' effects."""
    at, at_steps = process.for_pivots(None), timeline.spread(seen)
    system = timeline.system(process, at, True)

    def advance(states: Array, step: PyTree[Array]) -> tuple[Array, Array]:
        pushed = system.push(system.fetch(step), states)
        return pushed[:-1], pushed[-1]

    basis = jnp.pad(process.start_basis(), ((0, timeline.totals), (0, 0)))
    last, loadings = scan(advance, basis, system.steps)
    size = windows.weight_norm(1) * process.reach(at, windows.stop)
    size = jnp.where(seen & (size > 0), size, 1.0)[:, None]
    rows = jnp.where(seen[:, None], timeline.collect(loadings) / size, 0.0)

    directions, pivots, free = _new_directions(rows)
    order = jnp.arange(len(seen))[:, None]
    used, last = (order == pivots).any(1), last[: process.size]
    left_open = _projector(free, (pivots == len(seen)).sum())
    effects = timeline.spread(jnp.where(order >= pivots, matmul(rows, directions) * size, 0.0))
    return AugmentedWhitener(
        process,
        timeline,
        at_steps,
        PivotsWithoutGains(timeline.spread(used), jnp.zeros((0, 0)), last @ left_open, left_open),
        seen & ~used,
        effects=effects,
        last_effects=last @ directions,
        observed=seen,
    )
