"""What the recursions of the ARIMA likelihood share: from a batch to what a search reads.

The same code runs in NumPy, where no length or number of series compiles anything, and under `jit`.
"""

import abc
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..._arrays import namespace, scatter
from ..._numerics.linalg import product, times_vector
from ...data._windowed import AbstractWindowed
from ...filters._lanes import Extra, FilterPass, Packed, StepInputs, Width
from ...statespace._arima import Orders
from ..linear._profiling import InitialRegression, standardise
from ._starts import Starts, arma_starts


class SteppedBatch(NamedTuple):
    """A batch, with the steps of one recursion."""

    columns: Float[Array, "series n 1+slopes"]
    """The response beside the design."""
    plain: InitialRegression
    ends: Int[Array, "series n"]
    """The period after each row."""
    offset: Float[Array, " series"]
    """The log-likelihood of the data less that of the response."""
    suited: Bool[Array, " series"]
    """Whether this recursion can take the series' windows."""
    length: Int[Array, " series"]
    """The number of steps."""
    fields: Any = None
    """Those of `StepInputs`."""
    step_of: Int[Array, "series n"] | None = None
    """The step of each row, unless each row is one."""

    def spread(self, rows: Shaped[Array, "series n"]) -> Shaped[Array, "series steps"]:
        """With an entry for each step, which is zero where nothing is seen."""
        if self.step_of is None:
            return rows
        return scatter(self.fields.counted.shape[1], self.step_of, rows)

    def starts(
        self,
        orders: Orders,
        residuals: Float[Array, "series n"],
        shortest_cycle: float | None = None,
    ) -> Starts:
        """Where to search. A season shows only among steps that are evenly spaced."""
        rows = residuals, self.plain.counted, self.ends
        errors, counted, ends = map(self.spread, rows) if orders.P + orders.Q else rows
        return arma_starts(orders, errors, counted, ends, shortest_cycle)


class Standardised(NamedTuple):
    """A batch as least-squares residuals of unit variance, beside orthogonal regressors.

    The slopes are `centre + basis @ standard slopes`, and sigma is `scale * standard sigma`.
    """

    steps: StepInputs
    length: Int[Array, " series"]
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


def _split(columns: Float[Array, "series n c"]) -> list[Float[Array, "series n"]]:
    return [columns[..., j] for j in range(columns.shape[-1])]


def standardised(
    batch: SteppedBatch,
    exog: Float[Array, "series periods regressors"] | None,
    given: Float[Array, "series slopes"],
    free: Int[np.ndarray, " free"],
) -> tuple[Standardised, Float[Array, "series n"]]:
    """Take out the `given` slopes and estimates of the free ones; and the whitened residuals."""
    xp, response, nobs = namespace(batch.plain), batch.columns[..., 0], batch.plain.counted.sum(1)
    (centre, basis, _, scale), residuals, defect = standardise(batch.plain, exog, given, free)
    basis = basis[..., free] if len(free) else xp.zeros((*centre.shape, 0))
    sound = (defect == 0) & batch.suited
    columns = [response - times_vector(batch.columns[..., 1:], centre) if given.size else response]
    columns += _split(product(batch.columns[..., 1:], basis)) if len(free) else []
    *columns, residuals = (
        xp.where(sound[:, None], a / scale[:, None], 0.0) for a in (*columns, residuals)
    )
    steps = StepInputs(xp.stack([batch.spread(column) for column in columns], -1), batch.fields)
    offset = batch.offset - nobs * xp.log(scale)
    return Standardised(
        steps, batch.length * sound, nobs, centre, basis, scale, offset, defect
    ), residuals


@dataclasses.dataclass(frozen=True)
class AbstractRecursion(abc.ABC):
    """One way to the likelihood of an ARIMA of these `orders`, for some kinds of windows."""

    orders: Orders

    @property
    def size(self) -> int:
        """The length of the state."""
        return self.orders.size

    @abc.abstractmethod
    def prepare(self, data: AbstractWindowed, has_mean: bool, width: Width) -> SteppedBatch:
        """Cut a `broadcast` batch into steps, by NumPy if its arrays are NumPy's."""

    @abc.abstractmethod
    def filter(
        self,
        series: Packed,
        coefficients: Float[Array, "count lanes"],
        directions: Float[Array, "d count lanes"],
        extra: Extra,
        tile: int,
    ) -> FilterPass:
        """The sums of each lane's series, with their derivatives along `directions`."""

    def is_precise(
        self, coefficients: Float[Array, "series count"], amplification: Float[Array, " series"]
    ) -> Bool[Array, " series"] | bool:
        """Whether rounding errors stay under 1e-8 at these estimates."""
        return True
