"""From the curvature at an estimate to its covariance and standard errors.

These functions take one series or a batch with leading axes, traced or not.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import fori_loop, namespace, stop_gradient
from .._numerics.linalg import product
from .._trees import array_module, to_host

FLAT = 1e-7
"""The share of its curvature that a direction must keep, given the others, not to be flat."""

_UNFINISHED = 1e-2
"""If a Newton step on the true Hessian still gains this much, the search did not converge."""


class Curvature(NamedTuple):
    """Derivatives of the log-likelihood at an estimate, along `d` directions."""

    gradient: Float[Array, "*batch d"]
    information: Float[Array, "*batch d d"]
    """Minus the Hessian."""
    opg: Float[Array, "*batch d d"] | None
    """The outer product of the scores, if the kind of covariance needs it."""
    slopes: Float[Array, "*batch d entries"]
    """How the natural parameters move along each direction."""
    held: Bool[Array, "*batch d"]


class Errors(NamedTuple):
    """The precision of an estimate."""

    cov: Float[Array, "*batch entries entries"]
    se: Float[Array, "*batch entries"]
    singular: Bool[Array, "*batch"]
    unfinished: Bool[Array, "*batch"]


def _outer(a: Array, b: Array) -> Array:
    return a[..., :, None] * b[..., None, :]


def invert(
    information: Float[Array, "*batch d d"], held: Bool[Array, "*batch d"]
) -> tuple[Float[Array, "*batch d d"], Float[Array, "*batch d d"]]:
    """A generalised inverse that skips held and flat directions, and rows that span the flat ones.

    The matrix is scaled to a unit diagonal and swept one direction at a time. A direction is flat
    if the earlier ones leave it no positive curvature.
    """
    information, held = to_host((information, held))
    d, xp = held.shape[-1], namespace(information, held)
    if d == 0:
        return information, information
    size = stop_gradient(abs(information.diagonal(axis1=-2, axis2=-1)))
    # A direction with next to no information beside the others is flat, whatever its scale.
    negligible = size <= 1e-12 * xp.minimum(size.max(-1, keepdims=True), 1e2)
    scale = xp.where(held, 0.0, 1 / xp.sqrt(xp.where(negligible, 1.0, size)))

    def sweep(i: Array | int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, flats = carry
        row, here = matrix[..., i, :], xp.arange(d) == i
        flat = row[..., i, None] < FLAT
        pivot = xp.where(flat, 1.0, row[..., i, None])
        line = xp.where(here, -1.0, row) / pivot
        swept = xp.where(here[:, None], line[..., None, :], matrix - _outer(row, line))
        swept = xp.where(here, line[..., None], swept)
        return xp.where(flat[..., None], matrix, swept), flats | (flat & here)

    scales = _outer(scale, scale)
    swept, flat = fori_loop(d, sweep, (scales * information, xp.zeros(size.shape, bool)))
    across, down = flat[..., None, :], flat[..., None]
    along = np.eye(d) - xp.where(across, 0.0, swept)
    inverse = xp.where(across | down, 0.0, -swept) * scales
    return inverse, xp.where(down, along * scale[..., None, :], 0.0)


def errors(kind: str, at: Curvature) -> Errors:
    """The covariance of one `kind`, and what the curvature says of the estimate.

    A standard error is zero for a fixed entry, NaN for one on a bound, and infinite where a flat
    direction moves it.
    """
    xp = array_module(at)
    inner, flat = invert(at.information, at.held)
    gain = (_outer(at.gradient, at.gradient) * inner).sum((-2, -1)) / 2
    if kind == "opg":
        inner, flat = invert(at.opg, at.held)  # type: ignore[arg-type]
    elif at.opg is not None:
        inner = product(inner, at.opg, inner)
    cov = product(at.slopes.swapaxes(-2, -1), inner, at.slopes)

    variance = cov.diagonal(axis1=-2, axis2=-1)
    se = xp.where(variance > 0, xp.sqrt(xp.where(variance > 0, variance, 1.0)), 0 * variance)
    reach = abs(at.slopes).max(-2, initial=0)
    drift = abs(product(flat, at.slopes)).max(-2, initial=0)
    # Rounding leaks a little of a flat direction into entries that it does not move.
    loose = drift > 1e-3 * xp.maximum(se, 1e-6 * reach)
    pinned = abs(at.slopes * ~at.held[..., None]).max(-2, initial=0) < 1e-3 * reach
    se = xp.where(loose, np.inf, xp.where(pinned, np.nan, se))
    return Errors(cov, se, loose.any(-1), gain > _UNFINISHED)


def no_errors(
    entries: int, curvature: Float[Array, "*batch d d"], at_bound: Bool[Array, "*batch d"]
) -> Errors:
    """NaN errors, and whether the search's own `curvature` is flat away from the bounds."""
    singular = (invert(curvature, at_bound)[1] != 0).any((-2, -1))
    se = np.full((*np.shape(singular), entries), np.nan)
    return Errors(_outer(se, se), se, singular, np.zeros(np.shape(singular), bool))  # type: ignore[arg-type]
