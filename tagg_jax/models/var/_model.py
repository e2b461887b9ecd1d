"""`VAR`: a vector autoregression on the fine clock."""

import math
from typing import Any, ClassVar, Literal, overload

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._compile import compiled
from ..._precision import require_x64
from ..._trees import unchecked
from ..._typing import Name, Numbers
from ...data._base import padded
from ...data._checks import as_floats, as_parameter, check_choice, check_integer
from ...data._dates import date_note
from ...data._multivariate import Multivariate
from ...statespace._panel import Panel
from ...statespace._vector_filter import Matrices, Schedule
from ...statespace._vector_levels import (
    LevelsProcess,
    draw_levels,
    levels_system,
    presample,
    presample_stop,
    smooth_levels,
)
from ...statespace._vector_process import Noise, StatePlan, VectorProcess, companion
from .._constraints import Real
from .._cycles import check_cycle, cycle_note
from .._hooks import P
from .._objective import Constraints, Mask, Params
from .._projection import Projection, projection
from ..vector._base import AbstractVectorModel, require
from ..vector._objective import AbstractVectorObjective
from ..vector._stationary import StationaryVAR
from ._basis import basis_of_params
from ._levels import exog_rows, levels_objective, levels_process
from ._objective import var_objective
from ._params import LevelsParams, ShockFactor, VARParams


class VAR(AbstractVectorModel[P]):
    """A vector autoregression on the fine clock. With standard normal `e`,

        y[t] - mean = ar[0] @ (y[t-1] - mean) + ... + ar[p-1] @ (y[t-p] - mean) + sigma @ e[t],

    or with `stationary=False`, for levels,

        y[t] = intercept + exog[t] @ beta + ar[0] @ y[t-1] + ... + ar[p-1] @ y[t-p] + sigma @ e[t].

    `sigma` is the lower Cholesky factor of the shocks' covariance.

    Args:
        p: The number of lags, in fine periods.
        dim: The number of variables; by default that of the data.
        stationary: If false, `ar` may have unit or explosive roots, and the data regressors. The
            likelihood is then conditional on the presample: the periods until every variable has a
            value and has run for `p` periods. On complete data the fit is least squares.
        shortest_cycle: Admit no optimum with a cycle shorter than so many fine periods. Twice the
            length of a window excludes what the windows cannot see.
    """

    p: int = eqx.field(static=True)
    dim: int | None = eqx.field(static=True)
    shortest_cycle: float | None = eqx.field(static=True, default=None)
    stationary: bool = eqx.field(static=True, default=True)

    _variable_axes: ClassVar[dict[str, tuple[int, ...]]] = {
        "ar": (1, 2),
        "sigma": (0, 1),
        "mean": (0,),
        "intercept": (0,),
        "beta": (1,),
    }

    @overload
    def __init__(
        self: "VAR[VARParams]",
        p: int = 1,
        *,
        dim: int | None = None,
        stationary: Literal[True] = True,
        shortest_cycle: float | None = None,
    ) -> None: ...
    @overload
    def __init__(
        self: "VAR[LevelsParams]",
        p: int = 1,
        *,
        dim: int | None = None,
        stationary: bool,
        shortest_cycle: float | None = None,
    ) -> None: ...
    def __init__(
        self,
        p: int = 1,
        *,
        dim: int | None = None,
        stationary: bool = True,
        shortest_cycle: float | None = None,
    ) -> None:
        self.shortest_cycle = check_cycle(shortest_cycle)
        self.p, self.dim = (
            check_integer("p", p, 1),
            None if dim is None else check_integer("dim", dim, 1),
        )
        self.stationary = bool(check_choice("stationary", stationary, (True, False)))
        self._check_size()

    def __str__(self) -> str:
        variables = f" of {self.dim} variable{'s' * (self.dim > 1)}" if self.dim else ""
        levels = "" if self.stationary else " in levels"
        return f"VAR({self.p}){variables}{levels}{cycle_note(self.shortest_cycle)}"

    def params(
        self,
        *,
        ar: Numbers | None = None,
        sigma: Numbers,
        mean: Numbers | None = None,
        intercept: Numbers | None = None,
        beta: Numbers | None = None,
    ) -> Any:
        """Checked parameters. What is left out is zero or empty.

        Args:
            ar: Shape `(p, n, n)`, for `n` variables.
            sigma: Shape `(n, n)`, lower triangular.
            mean: Shape `(n,)`, if the model is stationary.
            intercept, beta: Shapes `(n,)` and `(regressors, n)`, if it is not.
        """
        require_x64()
        n = self.dim or max(math.isqrt(as_floats("sigma", sigma).size), 1)
        ar, sigma = as_parameter("ar", ar, (self.p, n, n)), as_parameter("sigma", sigma, (n, n))
        if self.stationary:
            require(StationaryVAR(), "ar", ar, "be stationary")
        require(ShockFactor(), "sigma", sigma, "be lower triangular with a positive diagonal")
        if not self.stationary:
            if mean is not None:
                raise ValueError("a VAR with stationary=False has an intercept, and no mean")
            regressors = 0 if beta is None else as_floats("beta", beta).size // n
            intercept, beta = (
                as_parameter("intercept", intercept, (n,)),
                as_parameter("beta", beta, (regressors, n)),
            )
            return LevelsParams(*map(jnp.asarray, (ar, intercept, beta, sigma)))
        if intercept is not None or beta is not None:
            raise ValueError("intercept and beta need stationary=False; this VAR has a mean")
        return VARParams(*map(jnp.asarray, (ar, sigma, as_parameter("mean", mean, (n,)))))

    def template(self, data: Multivariate | None) -> Params:
        n = self._variables(data)
        if self.stationary:
            return unchecked(VARParams, *map(np.zeros, ((self.p, n, n), (n, n), n)))
        regressors = 0 if data is None else data.regressors
        return unchecked(LevelsParams, *map(np.zeros, ((self.p, n, n), n, (regressors, n), (n, n))))

    def constraints(self, data: Multivariate) -> Constraints:
        if self.stationary:
            return [self._with_dim(self._variables(data))._ar_constraint, ShockFactor(), Real()]
        return [Real(), Real(), Real(), ShockFactor()]

    def objective(
        self, data: Multivariate, fixed: Params | None, mask: Mask, plan: Any
    ) -> AbstractVectorObjective:
        build = var_objective if self.stationary else levels_objective
        return build(self._with_dim(data.dim), data, plan, fixed, mask)

    def describe(self, params: Params, data: Multivariate) -> list[str]:
        if self.stationary or np.isnan(params.ar).any():
            return []
        stop = min(int(_presample_stop(self, padded(data))), data.span())
        largest = np.abs(np.linalg.eigvals(companion(params.ar, self.p))).max()
        return [
            f"conditional on the presample, to period {stop - 1}{date_note(data.dates, stop - 1)}; "
            f"the largest root has modulus {largest:.4f}"
        ]

    def _axis_names(self, leaf: str, data: Multivariate) -> dict[int, tuple[Name, ...]]:
        named = {0: data.exog_names} if leaf == "beta" and data.exog_names else {}
        return super()._axis_names(leaf, data) | named

    @property
    def _is_stationary(self) -> bool:
        return self.stationary

    @property
    def _may_explode(self) -> bool:
        return not self.stationary

    @property
    def _width(self) -> int:
        return self._variables(None)

    def _process(self, params: Params) -> VectorProcess:
        """In levels, that of the deviations from the path without shocks."""
        n = len(params.sigma)
        return VectorProcess(
            params.ar, params.sigma, jnp.eye(n), params.mean if self.stationary else jnp.zeros(n)
        )

    def _well_conditioned(self, params: Params) -> VectorProcess:
        if not self.stationary:
            return self._process(params)
        basis = basis_of_params(params)
        return VectorProcess(*basis.undone.dynamics(params), basis.matrix, params.mean)

    def _state_reading(self, params: Params) -> tuple[Array, Array | float]:
        process = self._well_conditioned(params)
        return process.loading, process.mean

    def _state_plan(self, data: Multivariate) -> StatePlan:
        return StatePlan(self.p)

    def _filtering(
        self, params: Params, data: Multivariate, plan: StatePlan
    ) -> tuple[Matrices, Schedule]:
        if self.stationary:
            return super()._filtering(params, data, plan)
        process, panel = _in_levels(params, data)
        return levels_system(process, panel, presample(panel, self.p))

    def _drawn(self, key: Array, params: Params, like: Multivariate, noise: Noise | None) -> Array:
        if self.stationary:
            return super()._drawn(key, params, like, noise)
        process, panel = _in_levels(params, like)
        shocks, _ = noise or self._noise(key, params, len(panel.x), None)
        return draw_levels(jax.random.split(key, 4)[0], process, panel, shocks)

    def _smoothed(
        self, params: Params, data: Multivariate, plan: StatePlan, part: int, before: int
    ) -> Projection:
        if self.stationary:
            return super()._smoothed(params, data, plan, part, before)
        mean, errors = smooth_levels(*_in_levels(params, data, before), data.lead)
        return projection(mean.reshape(-1, data.dim), errors)


def _in_levels(
    params: LevelsParams, data: Multivariate, before: int = 0
) -> tuple[LevelsProcess, Panel]:
    panel = data._panel(before)
    return levels_process(params, exog_rows(data, before), len(panel.x)), panel


@compiled
def _presample_stop(model: VAR, data: Multivariate) -> Array:
    return presample_stop(data._panel(), model.p) - data.lead
