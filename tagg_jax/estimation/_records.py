"""What goes into the fit of a chunk of series and what comes out, along any route."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import namespace
from ..data._base import AbstractData
from ..models._objective import Defect, first_defect
from ._covariance import Errors
from ._problem import Found
from ._status import Status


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
    nobs: Int[Array, ""]
    code: Int[Array, ""]
    defect: Int[Array, ""]
    steps: Int[Array, ""]
    boundary: Bool[Array, ""]
    unidentified: Bool[Array, ""]
    remarks: Int[Array, ""]


def defect_before_search(live: Any, own: Any, nobs: Any, free: int) -> Any:
    """Why a row is not searched, given the model's `own` defect and the `free` parameters."""
    return first_defect(
        (~live, Defect.EMPTY),
        ((own > 0) & (own < Defect.MODEL), own),
        (nobs <= free, Defect.TOO_SHORT),
        (own > 0, own),
    )


def conclude(
    found: Found, values: Any, loglik: Any, errors: Errors, boundary: Any, defect: Any, nobs: Any
) -> Estimate:
    """Give the status of one series or of a batch, with NaN where there is no fit."""
    xp, best = namespace(found), found.outcome
    converged = (best.converged > 0) & (boundary | errors.singular | ~errors.unfinished)
    searched = xp.isfinite(best.value) & (defect == 0)
    defect = xp.where(searched & ~found.admissible, int(Defect.SPURIOUS), defect)
    code = first_defect(
        (defect == Defect.INFINITE, Status.NOT_FINITE),
        (defect > 0, Status.DEGENERATE),
        (~searched, Status.NOT_FINITE),
        (~converged, Status.OUT_OF_STEPS),
    )
    fitted = code <= Status.OUT_OF_STEPS

    def shown(number: Any) -> Any:
        extra = (1,) * (np.ndim(number) - fitted.ndim)
        return xp.where(fitted.reshape(fitted.shape + extra), number, np.nan)

    return Estimate(
        *map(shown, (values, errors.se, errors.cov, loglik)),
        nobs=nobs,
        code=code,
        defect=defect,
        steps=best.steps.astype(int),
        boundary=searched & boundary,
        unidentified=searched & (errors.singular | found.review.unidentified),
        remarks=searched * found.review.notes,
    )
