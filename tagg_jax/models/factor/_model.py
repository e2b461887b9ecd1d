"""`DynamicFactor`: many variables that share a few factors."""

from collections import Counter
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..._precision import require_x64
from ..._trees import join, replace, unchecked
from ..._typing import Name, Numbers
from ...data._base import DataLike
from ...data._checks import as_floats, as_parameter, check_integer, refuse_where
from ...data._multivariate import Multivariate
from ...data._multivariate_parts import longest_gaps
from ...statespace._vector_process import StatePlan, VectorProcess
from .._constraints import Real
from .._cycles import Persistence, check_cycle, cycle_note
from .._objective import Constraints, Mask
from .._projection import Projection
from ..continuous._params import Deviation
from ..vector._base import AbstractVectorModel, require
from ..vector._stationary import StationaryVAR
from ._blocks import Blocks, BlocksLike, as_blocks, block_pattern
from ._objective import FactorObjective, factor_objective
from ._params import Correlation, FactorParams, Loadings


class DynamicFactor(AbstractVectorModel[FactorParams]):
    """A few factors `f` drive many variables. With standard normal `e` and `v`,

        y[t] = mean + loading @ f[t] + u[t],
        f[t] = ar[0] @ f[t-1] + ... + ar[p-1] @ f[t-p] + e[t],    u[t] = rho u[t-1] + sigma v[t].

    Rotating the factors changes no likelihood. A fit reports the rotation in which variable `j`
    loads positively on factor `j` and on no later factor, so put well-measured variables first.
    With `blocks`, each factor has the sign that makes the first of its loadings positive.

    Args:
        factors: The number of factors.
        p: The lags of their autoregression, in fine periods.
        dim: The number of variables; by default that of the data.
        blocks: For each factor's name, the variables that load on it, by name or position. The
            other loadings are zero, and `factors` is the number of blocks. By default all load.
        shortest_cycle: Admit no cycle shorter than so many fine periods, and so no negative `rho`.
            Twice the length of a window excludes what the windows cannot see.
    """

    factors: int = eqx.field(static=True)
    p: int = eqx.field(static=True)
    dim: int | None = eqx.field(static=True)
    shortest_cycle: float | None = eqx.field(static=True, default=None)
    blocks: Blocks | None = eqx.field(static=True, default=None)

    dynamics: ClassVar[tuple[str, ...]] = ("rho",)
    _variable_axes: ClassVar[dict[str, tuple[int, ...]]] = dict.fromkeys(
        ("loading", "rho", "sigma", "mean"), (0,)
    )
    _states_part: ClassVar[int] = 1
    # Regressing each of many variables on all the others would take longer than the fit.
    _most_regressors: ClassVar[int | None] = 16

    def __init__(
        self,
        factors: int = 1,
        p: int = 1,
        *,
        dim: int | None = None,
        blocks: BlocksLike | None = None,
        shortest_cycle: float | None = None,
    ) -> None:
        self.shortest_cycle = check_cycle(shortest_cycle)
        self.factors, self.p = check_integer("factors", factors, 1), check_integer("p", p, 1)
        self.dim = None if dim is None else check_integer("dim", dim, 2)
        self.blocks = None if blocks is None else as_blocks(blocks)
        if self.blocks:
            if self.factors not in (1, len(self.blocks)):
                raise ValueError(f"factors is {factors}, but there are {len(self.blocks)} blocks")
            self.factors = len(self.blocks)
        self._check_size()

    def _check_size(self) -> None:
        if self.dim is not None and self.factors >= self.dim:
            raise ValueError(
                f"factors must be fewer than the {self.dim} variables; got {self.factors}"
            )
        super()._check_size()

    def __str__(self) -> str:
        variables = f" of {self.dim} variables" if self.dim else ""
        blocks = (
            f" in the blocks {', '.join(str(name) for name, _ in self.blocks)}"
            if self.blocks
            else ""
        )
        limit = cycle_note(self.shortest_cycle)
        return f"DynamicFactor({self.factors},{self.p}){variables}{blocks}{limit}"

    def prepare(self, data: Any) -> Multivariate:
        data = super().prepare(data)
        if self.blocks and data.variables:
            # A search gets its data without labels, and these decide which loadings it has.
            data = replace(data, _kept_variables=data.variables)
            self._pattern(data)
        return data

    def _pattern(self, data: Multivariate) -> tuple[bool, ...] | None:
        """Which loadings the blocks leave free."""
        if self.blocks is None:
            return None
        names = data.variables or data._kept_variables or ()
        return tuple(block_pattern(self.blocks, names, data.dim).ravel().tolist())

    def _series_names(self, data: Multivariate) -> tuple[Name, ...]:
        named = self.blocks and tuple(name for name, _ in self.blocks)
        return named or tuple(f"factor {j}" for j in range(self.factors))

    def _axis_names(self, leaf: str, data: Multivariate) -> dict[int, tuple[Name, ...]]:
        axes = {"loading": (1,), "ar": (1, 2)}.get(leaf, ()) if self.blocks else ()
        return super()._axis_names(leaf, data) | dict.fromkeys(axes, self._series_names(data))

    def params(
        self,
        *,
        loading: Numbers,
        ar: Numbers | None = None,
        rho: Numbers | None = None,
        sigma: Numbers,
        mean: Numbers | None = None,
    ) -> FactorParams:
        """Checked parameters, in any rotation and whatever the blocks. What is left out is zero.

        Args:
            loading: The effect of each factor on each variable, `(n, factors)`.
            ar: The factors' stationary autoregression, `(p, factors, factors)`.
            rho: The autocorrelation of each variable's own term, `(n,)`.
            sigma: The standard deviation of that term's shocks, `(n,)`.
            mean: Each variable's mean in a fine period, `(n,)`.
        """
        require_x64()
        given = {"loading": loading, "ar": ar, "rho": rho, "sigma": sigma, "mean": mean}
        shapes = self._with_dim(as_floats("sigma", sigma).size).template(None)
        found = {n: as_parameter(n, v, getattr(shapes, n).shape) for n, v in given.items()}
        require(StationaryVAR(), "ar", found["ar"], "be stationary")
        refuse_where(abs(found["rho"]) >= 1, "rho", found["rho"], "lie strictly between -1 and 1")
        refuse_where(found["sigma"] < 0, "sigma", found["sigma"], "not be negative")
        return FactorParams(*map(jnp.asarray, found.values()))

    def smooth_factors(self, params: FactorParams, data: DataLike, *, after: int = 0) -> Projection:
        """The factors in every fine period given all the data, and for `after` periods more."""
        return self._project(params, data, 1, 0, after)

    def template(self, data: Multivariate | None) -> FactorParams:
        n, r = self._variables(data), self.factors
        return unchecked(FactorParams, *map(np.zeros, ((n, r), (self.p, r, r), n, n, n)))

    def constraints(self, data: Multivariate) -> Constraints:
        rho = Persistence() if self.shortest_cycle else Correlation()
        return [
            Loadings(pattern=self._pattern(data)),
            self._ar_constraint,
            rho,
            Deviation(),
            Real(),
        ]

    def _roots(self, params: FactorParams, compiled: bool = False) -> Complex[Array, " roots"]:
        return join([super()._roots(params, compiled), params.rho + 0j])

    @property
    def _width(self) -> int:
        return self.factors

    def _process(self, params: FactorParams) -> VectorProcess:
        own = (params.loading, params.mean, params.rho, params.sigma)
        return VectorProcess(params.ar, jnp.eye(self.factors), *own)

    def _state_reading(self, params: FactorParams) -> tuple[Array, Array | float]:
        return jnp.eye(self.factors), 0.0

    def _state_plan(self, data: Multivariate) -> StatePlan:
        """The smallest state. A sampled variable needs lags that span its gaps, or its own term."""
        gaps = longest_gaps(data.x, data.hows, data.gaps)
        columns = Counter(data.owners)
        pairs = zip(data.owners, gaps, strict=True)
        sampled = {variable: gap for variable, gap in pairs if gap and columns[variable] == 1}

        def plan(lags: int) -> StatePlan:
            return StatePlan(lags, tuple(i for i in columns if sampled.get(i, lags) >= lags))

        options = sorted({self.p, *(max(gap + 1, self.p) for gap in sampled.values())})
        return min(map(plan, options), key=lambda one: self._state_size(data, one))

    def objective(
        self, data: Multivariate, fixed: FactorParams | None, mask: Mask, plan: Any
    ) -> FactorObjective:
        return factor_objective(self._with_dim(data.dim), data, plan, mask)
