"""What goes into the fit of a chunk of series and what comes out, along any route."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Either, namespace, stop_gradient
from ..data._base import AbstractData
from ..models._objective import Defect, first_defect
from ._covariance import Errors
from ._problem import SearchResult
from ._status import Status

RIVAL_GAP = 2.0
"""An optimum this little below the best fits about as well: a 5% test needs 1.92."""


class Rows(NamedTuple):
    """The inputs that differ between the series of a chunk, along a leading axis."""

    data: AbstractData
    fixed: Float[Array, "series entries"]
    init: Float[Array, "series entries"] | None
    live: Bool[Array, " series"]
    """False for rows that only fill the chunk."""


class Estimate(NamedTuple):
    """The numbers of a `Fit`, with parameters as a flat vector in natural units."""

    params: Float[Array, " entries"]
    se: Float[Array, " entries"]
    cov: Float[Array, "entries entries"]
    loglik: Float[Array, ""]
    """With the log prior, if there is one; so is `rival_loglik`."""
    nobs: Int[Array, ""]
    code: Int[Array, ""]
    defect: Int[Array, ""]
    steps: Int[Array, ""]
    boundary: Bool[Array, ""]
    unidentified: Bool[Array, ""]
    remarks: Int[Array, ""]
    rival: Float[Array, " entries"]
    rival_loglik: Float[Array, ""]


class Pooling(eqx.Module):
    """How the series of a fit were pooled. Each part of the fit keeps it."""

    shared: tuple[bool, ...] = eqx.field(static=True)
    """Which free entries they have in common."""
    restricted: bool = eqx.field(static=True)
    series: int = eqx.field(static=True)
    """How many of them counted, with `nobs` observations in all."""
    nobs: int = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    df: int = eqx.field(static=True, default=0)
    """The number of free parameters among the shared entries."""
    biased: bool = eqx.field(static=True, default=False)
    """Whether the series are so many and short that their own means bias the shared estimates."""


def without_rival(*fields: np.ndarray) -> Estimate:
    """The estimate, or a batch of them, whose other fields are given."""
    blank = (np.full(np.shape(fields[i]), np.nan) for i in (0, 3))
    return Estimate(*fields, *blank)  # type: ignore[arg-type]


def defect_before_search(
    live: Bool[Array, "*series"], own: Int[Array, "*series"], nobs: Int[Array, "*series"], free: int
) -> Int[Array, "*series"]:
    """Why a row is not searched, given the model's `own` defect and the `free` parameters."""
    return first_defect(
        (~live, Defect.EMPTY),
        ((own > 0) & (own < Defect.MODEL), own),
        (nobs <= free, Defect.TOO_SHORT),
        (own > 0, own),
    )


def to_estimate(
    found: SearchResult,
    values: Float[Array, "*series entries"],
    loglik: Float[Array, "*series"],
    errors: Errors,
    boundary: Bool[Array, "*series"],
    defect: Int[Array, "*series"],
    nobs: Int[Array, "*series"],
) -> Estimate:
    """Give the status of one series or of a batch, with NaN where there is no fit.

    The parameters of `found.rival` must be in natural units, as `values` are.
    """
    xp, best = namespace(found), found.outcome
    converged = (best.converged > 0) & (boundary | errors.singular | ~errors.unfinished)
    searched = xp.isfinite(best.value) & (defect == 0)
    defect = xp.where(searched & ~found.admissible, int(Defect.SPURIOUS), defect)
    code = first_defect(
        ((defect == Defect.INFINITE) | (defect == Defect.PRIOR), Status.NOT_FINITE),
        (defect > 0, Status.DEGENERATE),
        (~searched, Status.NOT_FINITE),
        (~converged, Status.OUT_OF_STEPS),
    )
    fitted = code <= Status.OUT_OF_STEPS

    gap, rival = found.rival or (np.nan, np.full(np.shape(values), np.nan))

    def shown(number: Either | float, known: Array = fitted) -> Array:
        extra = (1,) * (np.ndim(number) - known.ndim)
        return xp.where(known.reshape(known.shape + extra), number, np.nan)

    return Estimate(
        *map(shown, (values, errors.se, errors.cov, loglik)),
        nobs=nobs,
        code=code,
        defect=defect,
        steps=best.steps.astype(int),
        boundary=searched & boundary,
        unidentified=searched & (errors.singular | found.review.unidentified | (gap < RIVAL_GAP)),
        remarks=searched * found.review.notes,
        rival=shown(rival, fitted & ~xp.isnan(gap)),
        rival_loglik=shown(stop_gradient(loglik) - gap),
    )
