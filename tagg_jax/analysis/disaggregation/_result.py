"""`Disaggregation`: a fine series with what was estimated on the way."""

import dataclasses
import enum
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._trees import replace, take
from ..._typing import Panels
from ...batch._names import is_name, position_of
from ...data._windowed import AbstractWindowed
from ...estimation._fit import Fit
from ...estimation._portmanteau import ChiSquaredTest
from ...inference._null import doubts
from .._common import AbstractResult
from ._gls import RHO_LIMIT

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Failure(enum.IntEnum):
    """Why a series has no result. `DEPENDENT + j` blames the coefficient `j`."""

    NONE = 0
    INFINITE = 1
    TOO_SHORT = 2
    ZERO_INDICATOR = 3
    NO_MODEL = 4
    NOT_POSITIVE = 5
    DEPENDENT = 6


class Remark(enum.IntFlag):
    """What needs saying about a result."""

    FLOORED = 1
    CAPPED = 2
    EXACT = 4
    NEGATIVE = 8
    RAISED = 16
    UNDETERMINED = 32
    SMOOTH = 64
    DOUBTFUL = 128


_FAILURES = {
    Failure.INFINITE: "the data hold an infinite value or an invalid window",
    Failure.TOO_SHORT: "there are too few observed windows for what this method estimates",
    Failure.ZERO_INDICATOR: "the indicator is zero in some period; use criterion='additive'",
    Failure.NO_MODEL: "the ARIMA model could not be fitted",
    Failure.NOT_POSITIVE: "no positive series agrees with these observations",
}

REMARKS = {
    Remark.FLOORED: "the estimate of rho is held at its floor; see rho_min=",
    Remark.CAPPED: f"rho is at its limit of {RHO_LIMIT}, which suggests a unit root",
    Remark.EXACT: "the observations are constant or fitted exactly, so they say nothing of rho",
    Remark.NEGATIVE: "some values are negative though no observation is; see positive=True",
    Remark.RAISED: "values were moved to keep them positive; se is that of the unrestricted ones",
    Remark.UNDETERMINED: "the observations do not determine some values, which are NaN",
    Remark.SMOOTH: (
        "the bands assume no noise within a window, which the data cannot tell from enough noise "
        "to make them much wider; see noise="
    ),
    Remark.DOUBTFUL: doubts(np.array(True))[0],
}


class Disaggregation(AbstractResult):
    """A `Projection` of the fine series. What a method does not estimate is `None`.

    For a batch every array has a leading axis, and `result[i]` is one series.

    Attributes:
        rho: The autoregressive coefficient of the residuals.
        beta: Regression coefficients per fine period, in the order of `beta_names`.
        sigma: The standard deviation of the residuals' innovations.
        noise: That of the white noise in each fine period.
        test: Guerrero's test that the preliminary series agrees with the observations, also
            given as `statistic`, `df` and `pvalue`.
        fit: The ARIMA fit behind the result.
    """

    _: dataclasses.KW_ONLY
    data: AbstractWindowed
    method: str = eqx.field(static=True)
    _failure: Int[Array, "*batch"]
    _remarks: Int[Array, "*batch"]
    rho: Float[Array, "*batch"] | None = None
    beta: Float[Array, "*batch coefficients"] | None = None
    beta_se: Float[Array, "*batch coefficients"] | None = None
    beta_names: tuple[str, ...] = eqx.field(static=True, default=())
    sigma: Float[Array, "*batch"] | None = None
    noise: Float[Array, "*batch"] | None = None
    loglik: Float[Array, "*batch"] | None = None
    test: ChiSquaredTest | None = None
    fit: Fit | None = None

    @property
    def statistic(self) -> Float[Array, "*batch"] | None:
        """`test.statistic`."""
        return self.test and self.test.statistic

    @property
    def df(self) -> Int[Array, "*batch"] | int | None:
        """`test.df`."""
        return self.test and self.test.df

    @property
    def pvalue(self) -> Float[Array, "*batch"] | None:
        """`test.pvalue`."""
        return self.test and self.test.pvalue

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether there is a result. A series without one is NaN, and `messages` says why."""
        return self._failure == int(Failure.NONE)

    @property
    def rho_floored(self) -> Bool[Array, "*batch"]:
        """Whether an estimated `rho` was held at `rho_min`."""
        return self._remarks & int(Remark.FLOORED) > 0

    @property
    def messages(self) -> list[Any]:
        """What needs saying, in words; for a batch, a list for each series."""
        if self._batch:
            return [self._messages(i) for i in range(self._batch[0])]
        return self._messages(())

    def _messages(self, index: int | np.integer | tuple[()]) -> list[str]:
        failure, remarks = int(self._failure[index]), int(self._remarks[index])
        if failure >= Failure.DEPENDENT:
            name = self.beta_names[failure - Failure.DEPENDENT]
            return [f"{name} is zero or a combination of earlier columns once it is aggregated"]
        if failure:
            return [_FAILURES[Failure(failure)]]
        return [text for remark, text in REMARKS.items() if remarks & remark]

    def __getitem__(self, index: int | str) -> "Disaggregation":
        """One series of a batch, by position or name."""
        if not self._batch:
            raise TypeError("this is the disaggregation of a single series, not a batch")
        named = is_name(index, self.names)
        at = position_of(index, self.names) if named else range(self._batch[0])[int(index)]
        fit = self.fit[at] if self.fit and np.ndim(self.fit.loglik) else self.fit
        numbers = take(replace(self, data=None, fit=None), at)
        return replace(numbers, data=self.data.select(at), fit=fit, names=None)

    def summary(self) -> str:
        """The method, its estimates and any remarks, as text."""
        from ._display import summarise_disaggregation

        return summarise_disaggregation(self)

    def plot(self, level: float = 0.95, *, ax: Panels = None, label: str | None = None) -> "Axes":
        """Draw the fine series and its band over the observed windows, and return the axes."""
        from ._display import plot_disaggregation

        return plot_disaggregation(self, level, ax, label)

    def __repr__(self) -> str:
        return f"Disaggregation({self.method!r}, shape={self.mean.shape}, dates={self.dates})"
