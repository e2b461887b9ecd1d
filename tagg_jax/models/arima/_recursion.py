"""What the recursions of the ARIMA likelihood share: from a batch to what a search reads.

The same code runs in NumPy, where no length or number of series compiles anything, and under `jit`.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import namespace
from ..._numerics.linalg import product, times_vector
from ..._trees import join
from ...data._windowed import AbstractWindowed
from ...filters._lanes import Extra, Filtered, Packed, Steps, Width, pack
from ...statespace._arima import Orders
from ...statespace._windows import Windows
from ..linear._profiling import Plain, standardise


class Prepared(NamedTuple):
    """A batch, cut into the steps of one recursion."""

    steps: Steps
    """The values are the response beside the design."""
    count: Int[Array, " series"]
    plain: Plain
    ends: Int[Array, "series steps"]
    """The period after each step."""
    offset: Float[Array, " series"]
    """The log-likelihood of the data less that of the values."""
    suited: Bool[Array, " series"]
    """Whether this recursion can take the series' windows."""
    windows: Windows
    seen: Bool[Array, "series n"]


class Standardised(NamedTuple):
    """A batch as least-squares residuals of unit variance, beside orthogonal regressors.

    The slopes are `centre + basis @ standard slopes`, and sigma is `scale * standard sigma`.
    """

    steps: Steps
    count: Int[Array, " series"]
    nobs: Int[Array, " series"]
    centre: Float[Array, "series slopes"]
    basis: Float[Array, "series slopes free"]
    scale: Float[Array, " series"]
    offset: Float[Array, " series"]
    """The natural log-likelihood less the standard one."""
    defect: Int[Array, " series"]

    def slopes(self, standard: Float[Array, "series free"]) -> Float[Array, "series slopes"]:
        """The natural slopes."""
        return self.centre + times_vector(self.basis, standard) if standard.size else self.centre


def standardised(
    batch: Prepared,
    exog: Float[Array, "series periods regressors"] | None,
    given: Float[Array, "series slopes"],
    free: Int[np.ndarray, " free"],
) -> tuple[Standardised, Float[Array, "series steps"]]:
    """Take out the `given` slopes and estimates of the free ones; and the whitened residuals."""
    xp, values, nobs = namespace(batch.plain), batch.steps.values, batch.plain.counted.sum(1)
    (centre, basis, _, scale), residuals, defect = standardise(batch.plain, exog, given, free)
    basis = basis[..., free] if len(free) else np.zeros((*centre.shape, 0))
    if centre.size:
        errors = values[..., 0] - times_vector(values[..., 1:], centre)
        design = [product(values[..., 1:], basis)] if len(free) else []
        values = join([errors[..., None], *design], -1)
    sound = (defect == 0) & batch.suited
    values = xp.where(sound[:, None, None], values / scale[:, None, None], 0.0)
    steps, offset = batch.steps._replace(values=values), batch.offset - nobs * xp.log(scale)
    found = Standardised(steps, batch.count * sound, nobs, centre, basis, scale, offset, defect)
    return found, xp.where(sound[:, None], residuals / scale[:, None], 0.0)


@dataclasses.dataclass(frozen=True)
class AbstractRecursion(abc.ABC):
    """One way to the likelihood of an ARIMA of these `orders`, for some kinds of windows."""

    orders: Orders

    @property
    def size(self) -> int:
        """The length of the state."""
        return self.orders.size

    @abc.abstractmethod
    def prepare(self, data: AbstractWindowed, has_mean: bool, width: Width) -> Prepared:
        """Cut a `broadcast` batch into steps, by NumPy if its arrays are NumPy's."""

    def store(self, series: Standardised, width: Width) -> Packed:
        """Put the steps where `filter` reads them."""
        return pack(series.steps, series.count, width.room)

    @abc.abstractmethod
    def filter(
        self,
        series: Packed,
        coefficients: Float[Array, "count lanes"],
        directions: Float[Array, "d count lanes"],
        extra: Extra,
        tile: int,
    ) -> Filtered:
        """The sums of each lane's series, with their derivatives along `directions`."""

    def is_precise(self, coefficients: Float[Array, "series count"], amplification: Any) -> Any:
        """Whether rounding errors stay under 1e-8 at these estimates."""
        return True
