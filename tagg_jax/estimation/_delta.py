"""The error that estimated parameters add to a projection, by the delta method."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._trees import flatten, replace, unflatten, when_known
from .._warnings import FitWarning, warn
from ..models._projection import Projection

if TYPE_CHECKING:
    from ._fit import Fit

Projected = TypeVar("Projected", Projection, list[Projection])


def check_covariance(fit: "Fit") -> None:
    """Refuse a fit without a covariance, and warn where it leaves some of the error out."""
    if fit._cov_kind is None:
        raise ValueError(
            "uncertain_params needs the covariance of the estimates; fit without cov=None"
        )
    _warn_of_doubts(fit.boundary | fit.unidentified)


@when_known
def _warn_of_doubts(doubtful: Bool[Array, "*batch"]) -> None:
    if np.any(doubtful):
        warn(
            "an estimate is on a boundary or not identified, where uncertain_params leaves out "
            "some of its error; see bootstrap()",
            FitWarning,
        )


def with_parameter_error(fit: "Fit", project: Callable[["Fit"], Projected]) -> Projected:
    """`project(fit)`, which is a projection or a list of them, with `J cov J'` added to each.

    `J` is the derivative of the projection's mean in the parameters of this single fit.
    """

    def centres(flat: Float[Array, " entries"]) -> list[Array]:
        found = project(replace(fit, params=unflatten(fit.params, flat)))
        return [one._centre for one in ([found] if isinstance(found, Projection) else found)]

    found, slopes = project(fit), jax.jacfwd(centres)(jnp.asarray(flatten(fit.params)))
    # The derivative in an entry that is held need not be finite.
    slopes = [jnp.where(jnp.diagonal(fit.cov) == 0, 0.0, own) for own in slopes]
    if isinstance(found, Projection):
        return found._widened(slopes[0], fit.cov)
    return [one._widened(own, fit.cov) for one, own in zip(found, slopes, strict=True)]
