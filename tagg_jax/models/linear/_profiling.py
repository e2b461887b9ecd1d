"""The regression of a linear model in a search: in standard units, and profiled out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import gather, namespace
from ..._numerics.linalg import least_squares, product, times_vector, total
from ..._trees import cut, join
from ...statespace._innovations import Innovations
from .._objective import Defect, defect_of, first_defect
from ._regression import Regression

DEPENDENT = 1e-11
"""A regressor with less than this share of its size left by the earlier ones adds nothing."""

EXHAUSTED = 2e-14
"""Residuals below this share of the data's size are rounding error."""


class Whitened(NamedTuple):
    """Innovations with time along the last axis, where XLA vectorises."""

    response: Float[Array, " n"]
    design: Float[Array, "columns n"]
    variances: Float[Array, " n"]

    @staticmethod
    def of(found: Innovations) -> "Whitened":
        """From the innovations of the response beside the design."""
        values = found.values
        return Whitened(values[:, 0], cut(values, 1, values.shape[1]).T, found.variances)

    def errors(self, slopes: Float[Array, " columns"]) -> Float[Array, " n"]:
        """The innovations of the response less the regression."""
        if not len(slopes):
            return self.response
        return self.response - total(self.design * slopes[:, None])


class InitialRegression(NamedTuple):
    """A regression under a first guess at its process, for one series or a batch."""

    innovations: Innovations
    """Those of the response, beside those of the design."""
    counted: Bool[Array, "*batch n"]
    response: Float[Array, "*batch n"]
    """The values before anything cancels in them; zero where there is none."""
    norms: Float[Array, "*batch n"] | float
    """The sum of each window's absolute weights."""
    defect: Int[Array, "*batch"]

    @staticmethod
    def of(
        series: Regression, found: Innovations, counted: Array, observed: Array
    ) -> "InitialRegression":
        """With a row for each window of `series`, whose values were `observed`."""
        values = namespace(observed).where(series.seen, observed, 0.0)
        defect = defect_of_regression(observed, series.design)
        return InitialRegression(found, counted, values, series.windows.weight_norm(1), defect)


def defect_of_regression(
    observed: Float[Array, "*batch n"], design: Float[Array, "*batch n c"]
) -> Int[Array, "*batch"]:
    """The defects that show before any filter has run."""
    own = defect_of(observed.T, each=True)
    if not design.size:
        return own
    infinite = ~namespace(design).isfinite(design).all((-2, -1))
    return first_defect((infinite & (own != Defect.EMPTY), Defect.INFINITE), (own > 0, own))


class StandardUnits(NamedTuple):
    """At the slopes `centre + basis @ b`, the free columns are orthogonal and of size `scale`."""

    centre: Float[Array, "*batch columns"]
    basis: Float[Array, "*batch columns columns"]
    inverse: Float[Array, "*batch columns columns"]
    scale: Float[Array, "*batch"]
    """The root mean square of the whitened residuals at `centre`."""


def _least_squares(design: Any, target: Any) -> tuple[Any, Any, Any]:
    """`least_squares` with any leading axes. NumPy's are known, and may go to LAPACK."""
    if namespace(design, target) is jnp:
        return (jax.vmap(least_squares) if target.ndim > 1 else least_squares)(design, target)
    if design.shape[-1] == 1:
        norm = np.sqrt((design * design).sum(-2, keepdims=True))
        return times_vector(design.mT, target) / norm[..., 0] ** 2, norm, 1 / norm
    if (lacking := design.shape[-1] - design.shape[-2]) > 0:
        design = np.pad(design, [(0, 0), (0, lacking), (0, 0)])
        target = np.pad(target, [(0, 0), (0, lacking)])
    orthonormal, triangle = np.linalg.qr(np.nan_to_num(design, posinf=0, neginf=0))
    singular = ~(abs(triangle.diagonal(0, -2, -1)).min(-1) > 1e-150)
    undo = np.linalg.inv(np.where(singular[..., None, None], np.eye(design.shape[-1]), triangle))
    return times_vector(undo, times_vector(orthonormal.mT, target)), triangle, undo


def standardise(
    plain: InitialRegression,
    exog: Float[Array, "*batch periods regressors"] | None,
    given: Float[Array, "*batch columns"],
    free: Int[np.ndarray, " free"],
) -> tuple[StandardUnits, Float[Array, "*batch n"], Int[Array, "*batch"]]:
    """Standard units, the whitened residuals and the defect. Slopes not `free` are `given`."""
    xp, (*batch, c), nobs = namespace(plain), given.shape, plain.counted.sum(-1)
    whitened, held = plain.innovations.standardised, ~np.isin(np.arange(c), free)
    residuals, centre = whitened[..., 0], xp.where(held, given, 0.0) if c else given
    if held.any():
        residuals = residuals - times_vector(whitened[..., 1:], centre)
    precisions = plain.counted / plain.innovations.variances

    def size(values: Array | float) -> Array:
        """The norm that observations would have if nothing in them cancelled."""
        return xp.sqrt((values**2 * precisions).sum(-1))

    def placed(block: Array) -> Array:
        return block if not held.any() else product(np.eye(c)[:, free], block, np.eye(c)[free])

    undo = triangle = xp.zeros((*batch, c, c))
    collinear = []
    if len(free):
        design = whitened[..., 1 + free]
        found, triangle, undo = _least_squares(design, residuals)
        residuals = residuals - times_vector(design, found)
        centre = centre + times_vector(np.eye(c)[:, free], found)
        typical = [np.ones((*batch, c - (0 if exog is None else exog.shape[-1])))]
        typical = join(typical + ([] if exog is None else [abs(exog).max(-2)]), -1)
        least = DEPENDENT * size(plain.norms)[..., None] * typical[..., free]
        adds_nothing = ~(abs(triangle.diagonal(0, -2, -1)) > least)
        codes = Defect.MODEL + 2 * free + (xp.sqrt((design**2).sum(-2)) <= least)
        code = gather(codes, adds_nothing.argmax(-1)[..., None])[..., 0]
        collinear = [(adds_nothing.any(-1) & xp.isfinite(triangle).all((-2, -1)), code)]
        undo, triangle = placed(undo), placed(triangle)
    unit = xp.sqrt((residuals**2).sum(-1))
    scale, own = unit / xp.sqrt(nobs), plain.defect
    defect = first_defect(
        ((own == Defect.EMPTY) | (own == Defect.INFINITE), own),
        (nobs <= len(free), Defect.TOO_SHORT),
        (own > 0, own),
        *collinear,
        (unit <= EXHAUSTED * size(plain.response), Defect.CONSTANT),
    )
    if not c:
        return StandardUnits(centre, undo, triangle, scale), residuals, defect
    each, whole = scale[..., None, None], unit[..., None, None]
    basis, inverse = np.diag(held) * each + undo * whole, np.diag(held) / each + triangle / whole
    return StandardUnits(centre, basis, inverse, scale), residuals, defect
