"""A series as a regression with the errors of a linear process, as its windows see it."""

from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import gather, namespace, stop_gradient
from ..._limits import bucket, round_closely
from ..._numerics.linalg import matvec
from ..._trees import join
from ...data._aggregated import Aggregated
from ...data._multivariate import Multivariate
from ...data._windowed import AbstractWindowed
from ...filters.variable_k import whitener
from ...statespace._innovations import Whitener
from ...statespace._linear_gaussian import SystemProcess
from ...statespace._process import AbstractProcess, Coefficients
from ...statespace._timeline import Grid, LengthTable, checked_grid, plan_consecutive
from ...statespace._varying import VaryingProcess
from ...statespace._windows import Windows

OnGrid = AbstractWindowed | Multivariate
"""The containers that a linear model takes."""


class Observations(eqx.Module):
    """Any container of one variable as bare arrays, so that `how` and its type are data too."""

    spans: Windows
    x: Float[Array, "*batch n"]
    exog: Float[Array, "*batch periods regressors"] | None
    overlap: tuple[int, int] = eqx.field(static=True)

    def windows(self, xp: ModuleType | None = None) -> Windows:
        """As in `AbstractWindowed`, for use within a program."""
        return self.spans

    def response(self, xp: ModuleType | None = None) -> Float[Array, "*batch n"]:
        """Likewise."""
        return self.x


Observed = OnGrid | Observations
"""What a filter reads: a container, or the bare arrays that stand in for one."""


def design(
    process: AbstractProcess, has_mean: bool, windows: Windows, exog: Array | None, slots: int = 1
) -> Float[Array, "*batch n columns"]:
    """Each mean's column, if any, and the regressors, observed through `windows`."""
    xp = namespace(windows, exog)
    columns: list = [np.zeros((*windows.start.shape, 0))]
    if has_mean:
        columns.append(process.mean_column(windows)[..., None])
    if has_mean and windows.variable is not None:
        columns[-1] *= windows.variable[..., None] == np.arange(process.variables)
    if exog is not None and not process.varying:
        columns.append(windows.observe(exog, slots))
    return xp.asarray(join(columns, -1))


class Regression(NamedTuple):
    """A series as `response = level + design @ slopes + errors`; zero where not seen."""

    windows: Windows
    seen: Bool[Array, "*batch n"]
    response: Float[Array, "*batch n"]
    design: Float[Array, "*batch n columns"]
    level: Float[Array, "*batch"]
    """A constant that the starting values absorb. It is taken out first, to save digits."""
    drivers: Float[Array, "*batch periods drivers"] | None = None
    """The rows of `exog`, if the process varies with them."""

    @property
    def columns(self) -> Float[Array, "*batch n 1+columns"]:
        """The response beside the design."""
        return join([self.response[..., None], self.design], -1)

    def errors(self, slopes: Float[Array, " columns"]) -> Float[Array, "n 1"]:
        """The observations of the process."""
        return (self.response - matvec(self.design, slopes))[:, None]

    def bind(self, process: AbstractProcess, coefficients: Coefficients | None) -> AbstractProcess:
        """The process of this series, which is `process` itself unless that varies."""
        if self.drivers is None:
            return process
        assert isinstance(process, SystemProcess) and coefficients is not None
        return VaryingProcess.of(process, self.drivers, self.windows.stop.max(), coefficients)

    def whitener(
        self,
        process: AbstractProcess,
        plan: Grid | LengthTable,
        coefficients: Coefficients | None = None,
    ) -> Whitener:
        """The filter for these windows."""
        return whitener(
            self.bind(process, coefficients), self.windows, self.seen, plan, coefficients
        )


def regression(
    process: AbstractProcess, has_mean: bool, data: Observed, xp: ModuleType = jnp
) -> Regression:
    """Separate the deterministic part of one series or a `broadcast` batch, by JAX or NumPy."""
    windows, x = data.windows(xp), data.response(xp)
    seen, level = ~xp.isnan(x), xp.zeros(x.shape[:-1])
    x = xp.where(seen, x, 0.0)
    if process.absorbs_level is not False:
        ones = xp.where(seen, windows.polynomial(0), 0.0)
        usable = (abs(ones) > 0.1 * windows.weight_norm(1)) & process.absorbs_level
        value, one = (gather(a, usable.argmax(-1)[..., None])[..., 0] for a in (x, ones))
        level = xp.where(usable.any(-1), value / xp.where(one == 0, 1.0, one), 0.0)
        level = stop_gradient(level)
        x = x - level[..., None] * ones
    columns = design(process, has_mean, windows, data.exog, data.overlap[0])
    drivers = xp.asarray(data.exog) if process.varying else None
    if drivers is not None:
        # Only traced lengths can run past `exog`, and they must not pass for missing.
        x = xp.where((windows.stop > drivers.shape[-2]).any(-1, keepdims=True), np.nan, x)
    return Regression(windows, seen, x, xp.where(seen[..., None], columns, 0.0), level, drivers)


class LinearForm(eqx.Module):
    """A model at given parameters: `y = design @ slopes + sigma * process(coefficients)`."""

    process: AbstractProcess
    has_mean: bool = eqx.field(static=True)
    coefficients: Coefficients
    slopes: Float[Array, " columns"]
    sigma: Float[Array, "*batch"] | float

    def prepare(self, data: Observed, plan: Grid | LengthTable) -> tuple[Regression, Whitener]:
        """One series as a regression, and its filter."""
        series = regression(self.process, self.has_mean, data)
        return series, series.whitener(self.process, plan, self.coefficients)

    def response(self, series: Regression, errors: Float[Array, " n"]) -> Float[Array, " n"]:
        """The values of a series whose process, with a `sigma` of 1, is observed as `errors`."""
        values = series.design @ self.slopes + self.sigma * errors
        return jnp.where(series.seen & jnp.isfinite(series.response).all(), values, jnp.nan)


def choose_plan(process: AbstractProcess, data: OnGrid) -> Grid | LengthTable:
    """The sizes of the cheapest filter for a series or a batch."""
    span = data.span()
    if process.varying and data.exog is not None:
        rows = data.exog.shape[-2]
        span = min(round_closely(span or rows), rows)
    elif isinstance(data, Multivariate):
        span = data.x.shape[-2] + data.lead
    elif isinstance(data, Aggregated) and data.how == "growth" and data.weights is not None:
        longest = (data.weights.shape[-1] + 1) // 2
        span = bucket(span or data.k.shape[-1] * longest)
    elif isinstance(data, Aggregated):
        return plan_consecutive(process, data.k, data.how, span)
    assert span is not None
    return checked_grid(process.size, Grid(span, *data.overlap))
