"""The filter for starting values that the first observations only just determine.

Ten days fix a trend and four harmonics of a year in theory, with variances near 1e30. The exact
diffuse filter then has to cancel those, and no digit is left. Here the starting values are the
coefficients of a regression instead (the augmented filter of de Jong 1991). Its columns are
filtered beside the data, and its recursive residuals are the same innovations. They come from
Givens rotations without square roots (Gentleman 1973), which form no covariance.
"""

from collections.abc import Callable
from typing import NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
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
    def gains(self) -> NoReturn:  # pyright: ignore[reportIncompatibleVariableOverride]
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
    later = np.arange(rows.shape[1]) > np.arange(r)[:, None]

    def rotate(carry: tuple[Array, Array], at: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (row, weight), (j, kept, square, slopes) = carry, at
        x = take(row, j)
        grown = square + weight * x * x
        safe = jnp.where(grown > 0, grown, 1.0)
        cos, sin = jnp.where(grown > 0, square / safe, 1.0), weight * x / safe
        return (row - x * slopes, weight * cos), (grown, cos * slopes + sin * kept * row)

    def add_row(triangle: tuple[Array, Array], at: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (row, weight), triangle = lax.scan(rotate, at, (jnp.arange(r), 1.0 * later, *triangle))
        return triangle, (row[r:], weight)

    return scan(add_row, (jnp.zeros(r), jnp.zeros(later.shape)), (rows, weights))[1]


def _sweep(
    rows: Float[Array, "n r"],
    allowed: Float[Array, "r r"],
    pick: Callable[[Float[Array, " n"]], Int[Array, ""]],
) -> tuple[Float[Array, "r r"], Float[Array, "r n"], Int[Array, " r"]]:
    """Gram-Schmidt on the rows that `pick` chooses by their squared size, until none is left.

    Returns:
        The directions, which lie within the projector `allowed`; each row's component along them;
        and the chosen rows, `n` for a direction that is zero.
    """

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple, tuple]:
        rows, allowed = carry
        squares = (rows * rows).sum(1)
        at = pick(squares)
        real = (squares[at] > PIVOT**2) & (jnp.trace(allowed) > 0.5)
        # What is left of a small row is partly rounding error, which points anywhere.
        direction = matvec(allowed, rows[at])
        direction = real * direction / jnp.sqrt(jnp.where(real, direction @ direction, 1.0))
        along = matvec(rows, direction)
        rest = rows - outer(along, direction), allowed - outer(direction, direction)
        return rest, (direction, along, jnp.where(real, at, len(rows)))

    return lax.scan(step, (rows, allowed), length=len(allowed))[1]


def augmented_whitener(
    timeline: AbstractTimeline, process: AbstractProcess, windows: Windows, seen: Bool[Array, " n"]
) -> AugmentedWhitener:
    """`whitener_on`, for a process whose coefficients do not move the starting values' effects."""
    at, at_steps, r = process.for_pivots(None), timeline.spread(seen), process.starts
    system = timeline.system(process, at, True)

    def advance(states: Array, step: PyTree[Array]) -> tuple[Array, Array]:
        pushed = system.push(system.fetch(step), states)
        return pushed[:-1], pushed[-1]

    basis = jnp.pad(process.start_basis(), ((0, timeline.totals), (0, 0)))
    last, loadings = scan(advance, basis, system.steps)
    size = windows.weight_norm(1) * process.reach(at, windows.stop)
    size = jnp.where(seen & (size > 0), size, 1.0)[:, None]
    rows = jnp.where(seen[:, None], timeline.collect(loadings) / size, 0.0)

    # The largest rows show which directions the data determine, as the earliest could not.
    spanned = _sweep(rows, jnp.eye(r), jnp.argmax)[0]
    spanned = matmul(spanned.T, spanned)
    directions, along, pivots = _sweep(rows, spanned, lambda squares: (squares > PIVOT**2).argmax())
    order = jnp.arange(len(seen))[:, None]
    used, last = (order == pivots).any(1), last[: process.size]
    left_open = jnp.where((pivots == len(seen)).any(), jnp.eye(r) - spanned, 0.0)
    effects = timeline.spread(jnp.where(order >= pivots, along.T * size, 0.0))
    return AugmentedWhitener(
        process,
        timeline,
        at_steps,
        PivotsWithoutGains(timeline.spread(used), jnp.zeros((0, 0)), last @ left_open, left_open),
        seen & ~used,
        effects=effects,
        last_effects=last @ directions.T,
        observed=seen,
    )
