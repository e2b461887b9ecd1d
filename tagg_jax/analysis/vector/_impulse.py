"""Impulse responses on the fine clock.

For `state[t] = T state[t-1] + R e[t]` and `y[t] = Z state[t]`, the response of `y` at lag `j` is
`Z T^j R`. Its standard errors follow from the covariance of the estimates by the delta method.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import Either
from ..._limits import MAX_CELLS, check_size
from ..._numerics.derivatives import value_and_jacobian
from ..._trees import flatten, replace, unflatten
from ..._typing import Executor, Levels, Name, PathLike
from ...batch._names import Names
from ...batch._scheduler import scheduled
from ...data._checks import check_integer
from ...display._result import NamesItsSeries, Result
from ...estimation._fit import Fit
from ...models._objective import Params
from ...models._projection import normal_quantile
from ...models.factor._model import DynamicFactor
from ...models.state_space._model import StateSpace
from ...models.var._model import VAR
from ...statespace._vector_process import companion
from .._common import check_fit, data_of_one, run, to_host

if TYPE_CHECKING:
    import pandas as pd


class ImpulseResponse(eqx.Module, Result, NamesItsSeries):
    """How each variable moves after each shock. Results for a batch have a leading axis.

    Attributes:
        response: `response[j, i, s]` is that of variable `i`, `j` fine periods after shock `s`.
        se: Its standard error: NaN with `cov=None`, infinite if a parameter is not identified.
        variables: The names along the second axis.
        shocks: The names along the third.
    """

    response: Float[Array, "*batch lags variables shocks"]
    se: Float[Array, "*batch lags variables shocks"]
    variables: tuple[Name, ...] = eqx.field(static=True)
    shocks: tuple[Name, ...] = eqx.field(static=True)
    names: Names = eqx.field(static=True, default=None)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper normal bounds that cover each response with probability `level`."""
        half = normal_quantile(level) * self.se
        return self.response - half, self.response + half

    def to_frame(self, level: Levels = 0.95) -> "pd.DataFrame":
        """`response`, `se`, `lower` and `upper`, for each shock, variable and lag."""
        from ._display import response_frame

        return response_frame(self, level)

    def plot(  # type: ignore[override]
        self,
        level: float = 0.95,
        *,
        variables: Name | Sequence[Name] = None,
        shocks: Name | Sequence[Name] = None,
    ) -> np.ndarray:
        """Draw a panel for each of some `variables` and `shocks`, and return the axes."""
        from ._display import plot_responses

        return plot_responses(self, level, variables, shocks)


def _matrices(
    model: VAR | DynamicFactor | StateSpace, params: Params, orthogonal: bool
) -> tuple[Array, Either, Array]:
    if isinstance(model, StateSpace):
        system = model.system(params)
        return system.transition, system.shock, jnp.atleast_2d(system.loading)
    process = model._process(params)
    first = np.eye(len(process.shock), model.p * len(process.shock))
    shock = process.shock if orthogonal else jnp.eye(len(first))
    return companion(process.ar, model.p), first.T @ shock, process.loading @ first


def _responses(
    model: VAR | DynamicFactor | StateSpace,
    h: int,
    orthogonal: bool,
    cumulative: bool,
    params: Params,
    se: Params,
    cov: Array,
) -> tuple[Array, Array]:
    def at(entries: Array) -> Array:
        move, shock, loading = _matrices(model, unflatten(params, entries), orthogonal)
        path = lax.scan(
            lambda state, _: (move @ state, loading @ state), jnp.asarray(shock), length=h + 1
        )[1]
        return path.cumsum(0) if cumulative else path

    response, slopes = value_and_jacobian(at, flatten(params))
    variance = (jnp.tensordot(cov, slopes, 1) * slopes).sum(0)
    loose = jnp.tensordot(1.0 * jnp.isinf(flatten(se)), jnp.abs(slopes), 1) > 0
    return response, jnp.where(loose, jnp.inf, jnp.sqrt(jnp.maximum(variance, 0)))


@scheduled
def impulse_response(
    fit: Fit,
    h: int,
    *,
    orthogonal: bool = True,
    cumulative: bool = False,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> ImpulseResponse:
    """The response of every variable to every shock, at lags of 0 to `h` fine periods.

    The shocks have one standard deviation. Those of a `VAR` are made independent by `sigma`, so the
    order of the variables matters: at lag 0, a shock moves its own variable and the later ones.
    Those of a `DynamicFactor` are the factors', and those of a `StateSpace` its own.

    Args:
        orthogonal: If false, a `VAR`'s shock moves one variable by one unit and no other at lag 0.
        cumulative: Add the responses up over the lags, which turns growth rates into levels.
        executor, checkpoint, progress: As in `fit_many`.
    """
    check_fit(fit, "impulse_response")
    model, h = fit.model, check_integer("h", h)
    if not isinstance(model, VAR | DynamicFactor | StateSpace):
        raise TypeError(f"impulse_response needs a VAR, DynamicFactor or StateSpace; got {model}")
    if not orthogonal and not isinstance(model, VAR):
        raise ValueError("orthogonal=False applies to a VAR only; other shocks are independent")
    one = fit[0].params if fit._batched else fit.params
    _, shock, loading = jax.eval_shape(functools.partial(_matrices, model, orthogonal=True), one)
    cells = (h + 1) * len(loading) * shock.shape[1] * max(fit.cov.shape[-1], np.size(fit.loglik))
    check_size("the number of responses times the parameters", cells, MAX_CELLS // 8, "Lower h.")
    model = replace(model, declared={}) if isinstance(model, StateSpace) else model
    options = h, bool(orthogonal), bool(cumulative)
    found = run(_responses, fit._batched, model, *options, fit.params, fit.se, fit.cov)
    variables = getattr(data_of_one(fit), "variables", None) or tuple(range(len(loading)))
    kind = "factor" if isinstance(model, DynamicFactor) else "shock"
    shocks = variables if isinstance(model, VAR) else (f"{kind} {j}" for j in range(shock.shape[1]))
    return ImpulseResponse(
        *to_host(found), variables=variables, shocks=tuple(shocks), names=fit.names
    )
