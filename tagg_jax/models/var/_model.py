"""`VAR`: a vector autoregression on the fine clock."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..._precision import require_x64
from ..._trees import unchecked
from ..._typing import Numbers
from ...data._checks import as_parameter, check_integer
from ...data._multivariate import Multivariate
from ...statespace._vector_process import StatePlan, VectorProcess
from .._constraints import Real
from .._cycles import check_cycle, cycle_note
from .._objective import Constraints, Mask
from ..vector._base import AbstractVectorModel, require
from ..vector._stationary import StationaryVAR
from ._basis import basis_of_params
from ._objective import VARObjective, var_objective
from ._params import ShockFactor, VARParams


class VAR(AbstractVectorModel[VARParams]):
    """A stationary vector autoregression on the fine clock. With standard normal `e`,

        y[t] - mean = ar[0] @ (y[t-1] - mean) + ... + ar[p-1] @ (y[t-p] - mean) + sigma @ e[t].

    `sigma` is the lower Cholesky factor of the shocks' covariance.

    Args:
        p: The number of lags, in fine periods.
        dim: The number of variables.
        shortest_cycle: Admit no optimum with a cycle shorter than so many fine periods. Twice the
            length of a window excludes what the windows cannot see.
    """

    p: int = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    shortest_cycle: float | None = eqx.field(static=True, default=None)

    _variable_axes: ClassVar[dict[str, tuple[int, ...]]] = {
        "ar": (1, 2),
        "sigma": (0, 1),
        "mean": (0,),
    }

    def __init__(self, p: int = 1, *, dim: int, shortest_cycle: float | None = None) -> None:
        self.shortest_cycle = check_cycle(shortest_cycle)
        self.p, self.dim = check_integer("p", p, 1), check_integer("dim", dim, 1)
        self._check_size()

    def __str__(self) -> str:
        variables = f"{self.dim} variable{'s' * (self.dim > 1)}"
        return f"VAR({self.p}) of {variables}{cycle_note(self.shortest_cycle)}"

    def params(
        self, *, ar: Numbers | None = None, sigma: Numbers, mean: Numbers | None = None
    ) -> VARParams:
        """Checked parameters. What is left out is zero."""
        require_x64()
        n = self.dim
        ar, sigma = as_parameter("ar", ar, (self.p, n, n)), as_parameter("sigma", sigma, (n, n))
        require(StationaryVAR(), "ar", ar, "be stationary")
        require(ShockFactor(), "sigma", sigma, "be lower triangular with a positive diagonal")
        return VARParams(*map(jnp.asarray, (ar, sigma, as_parameter("mean", mean, (n,)))))

    def template(self, data: Multivariate | None) -> VARParams:
        n, zeros = self.dim, np.zeros
        return unchecked(VARParams, zeros((self.p, n, n)), zeros((n, n)), zeros(n))

    def constraints(self, data: Multivariate) -> Constraints:
        return [self._ar_constraint, ShockFactor(), Real()]

    @property
    def _width(self) -> int:
        return self.dim

    def _process(self, params: VARParams) -> VectorProcess:
        return VectorProcess(params.ar, params.sigma, jnp.eye(self.dim), params.mean)

    def _well_conditioned(self, params: VARParams) -> VectorProcess:
        basis = basis_of_params(params)
        return VectorProcess(*basis.undone.dynamics(params), basis.matrix, params.mean)

    def _state_plan(self, data: Multivariate) -> StatePlan:
        return StatePlan(self.p)

    def objective(
        self, data: Multivariate, fixed: VARParams | None, mask: Mask, plan: Any
    ) -> VARObjective:
        return var_objective(self, data, plan, fixed, mask)
