"""Impulse responses and variance decompositions on the fine clock.

For `state[t] = T state[t-1] + R e[t]` and `y[t] = Z state[t]`, the response of `y` at lag `j` is
`Z T^j R`. The error of a forecast `h` periods ahead has the squares of the first `h` responses for
its variance, shock by shock. Standard errors follow from the covariance of the estimates by the
delta method, or from the draws of a bootstrap.
"""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import Either
from ..._limits import MAX_CELLS, check_size
from ..._numerics.derivatives import value_and_jacobian
from ..._trees import flatten, replace, to_host, unflatten
from ..._typing import Executor, Levels, Name, PathLike
from ...batch._names import Names
from ...batch._scheduler import scheduled
from ...data._checks import check_integer
from ...display._result import NamesItsSeries, Result
from ...estimation._fit import Fit
from ...inference._bootstrap import Bootstrap, least_reps
from ...inference._inversion import quantiles
from ...models._objective import Params
from ...models._projection import normal_quantile
from ...models.factor._model import DynamicFactor
from ...models.state_space._model import StateSpace
from ...models.var._model import VAR
from ...statespace._vector_process import companion
from .._common import check_fit, data_of_one, run

if TYPE_CHECKING:
    import pandas as pd


class AbstractByShock(eqx.Module, Result, NamesItsSeries):
    """A number for each lag, variable and shock, with its band."""

    se: eqx.AbstractVar[Float[Array, "*batch lags variables shocks"]]
    variables: eqx.AbstractVar[tuple[Name, ...]]
    shocks: eqx.AbstractVar[tuple[Name, ...]]
    names: eqx.AbstractVar[Names]
    draws: eqx.AbstractVar[Float[Array, "*batch reps lags variables shocks"] | None]

    _labels: ClassVar[tuple[str, str, int]]
    """The name of the numbers, that of their first axis, and where that axis starts."""

    @property
    def _values(self) -> Float[Array, "*batch lags variables shocks"]:
        return getattr(self, self._labels[0])

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds that cover each value with probability `level`.

        They are quantiles of the `draws` if there are any, and otherwise normal.
        """
        if self.draws is None:
            half = normal_quantile(level) * self.se
            return self._values - half, self._values + half
        if (needed := least_reps(level)) > (reps := self.draws.shape[-4]):
            raise ValueError(f"a level of {level} needs {needed} reps or more; got {reps}")
        draws = np.reshape(self.draws, (-1, *self.draws.shape[-4:]))
        bounds: Any = quantiles(draws, [(1 - level) / 2, (1 + level) / 2])
        return bounds[0].reshape(self.se.shape), bounds[1].reshape(self.se.shape)

    def to_frame(self, level: Levels = 0.95) -> "pd.DataFrame":
        """The values with their `se`, `lower` and `upper`, for each shock, variable and lag."""
        from ._display import response_frame

        return response_frame(self, level)

    def plot(  # type: ignore[override]
        self,
        level: float = 0.95,
        *,
        variables: Name | Sequence[Name] = None,
        shocks: Name | Sequence[Name] = None,
    ) -> np.ndarray:
        """Draw a panel for each of some `variables` and `shocks`, and return the axes.

        Args:
            variables, shocks: Those to draw, by name or position; by default all.
        """
        from ._display import plot_responses

        return plot_responses(self, level, variables, shocks)


class ImpulseResponse(AbstractByShock):
    """How each variable moves after each shock. Results for a batch have a leading axis.

    Attributes:
        response: `response[j, i, s]` is that of variable `i`, `j` fine periods after shock `s`.
        se: Its standard error: NaN with `cov=None`, infinite if a parameter is not identified.
        variables: The names along the second axis.
        shocks: The names along the third.
        draws: After a bootstrap, the responses of each replication; NaN where it failed.
    """

    response: Float[Array, "*batch lags variables shocks"]
    se: Float[Array, "*batch lags variables shocks"]
    variables: tuple[Name, ...] = eqx.field(static=True)
    shocks: tuple[Name, ...] = eqx.field(static=True)
    names: Names = eqx.field(static=True, default=None)
    draws: Float[Array, "*batch reps lags variables shocks"] | None = None

    _labels: ClassVar[tuple[str, str, int]] = ("response", "lag", 0)


class VarianceDecomposition(AbstractByShock):
    """What each shock adds to the errors of forecasts. The rest is as in `ImpulseResponse`.

    Attributes:
        share: `share[j, i, s]` is that of shock `s` in the error variance of variable `i`, `j + 1`
            fine periods ahead. The shares add up to 1 over the shocks.
    """

    share: Float[Array, "*batch lags variables shocks"]
    se: Float[Array, "*batch lags variables shocks"]
    variables: tuple[Name, ...] = eqx.field(static=True)
    shocks: tuple[Name, ...] = eqx.field(static=True)
    names: Names = eqx.field(static=True, default=None)
    draws: Float[Array, "*batch reps lags variables shocks"] | None = None

    _labels: ClassVar[tuple[str, str, int]] = ("share", "horizon", 1)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Those of `ImpulseResponse.interval`, cut to lie between 0 and 1."""
        lower, upper = super().interval(level)
        return lower.clip(0, 1), upper.clip(0, 1)


class _Wanted(NamedTuple):
    """What to compute from the parameters."""

    lags: int
    orthogonal: bool
    cumulative: bool
    shares: bool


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
    model: VAR | DynamicFactor | StateSpace, wanted: _Wanted, params: Params
) -> Float[Array, "lags variables shocks"]:
    move, shock, loading = _matrices(model, params, wanted.orthogonal)
    path = lax.scan(
        lambda state, _: (move @ state, loading @ state), jnp.asarray(shock), length=wanted.lags
    )[1]
    if wanted.shares and isinstance(model, DynamicFactor):
        own = lax.scan(lambda u, _: (params.rho * u, u), params.sigma, length=wanted.lags)[1]
        path = jnp.dstack([path, own])
    path = path.cumsum(0) if wanted.cumulative else path
    if not wanted.shares:
        return path
    squares = (path**2).cumsum(0)
    return squares / squares.sum(2, keepdims=True)


def _with_errors(
    model: VAR | DynamicFactor | StateSpace, wanted: _Wanted, params: Params, se: Params, cov: Array
) -> tuple[Array, Array]:
    response, slopes = value_and_jacobian(
        lambda entries: _responses(model, wanted, unflatten(params, entries)), flatten(params)
    )
    variance = (jnp.tensordot(cov, slopes, 1) * slopes).sum(0)
    loose = jnp.tensordot(1.0 * jnp.isinf(flatten(se)), jnp.abs(slopes), 1) > 0
    return response, jnp.where(loose, jnp.inf, jnp.sqrt(jnp.maximum(variance, 0)))


def _by_shock(given: Fit | Bootstrap, wanted: _Wanted, caller: str) -> tuple[Any, ...]:
    """The fields of a result."""
    fit = given.fit if isinstance(given, Bootstrap) else given
    check_fit(fit, caller)
    model, data = fit.model, data_of_one(fit)
    if not isinstance(model, VAR | DynamicFactor | StateSpace):
        raise TypeError(f"{caller} needs a VAR, DynamicFactor or StateSpace; got {model}")
    if getattr(model, "varying", False):
        raise ValueError(
            f"{caller} needs a system that is the same in every period, but this StateSpace has "
            "varying=True, so the effect of a shock depends on its date"
        )
    if not wanted.orthogonal and not isinstance(model, VAR):
        raise ValueError("orthogonal=False applies to a VAR only; other shocks are independent")
    one, batch = fit[0].params if fit._batched else fit.params, np.shape(fit.loglik)
    _, shock, loading = jax.eval_shape(functools.partial(_matrices, model, orthogonal=True), one)
    copies = np.size(fit.loglik) * (given.reps if isinstance(given, Bootstrap) else 1)
    cells = wanted.lags * len(loading) * shock.shape[1] * max(fit.cov.shape[-1], copies)
    check_size("the number of responses times the parameters", cells, MAX_CELLS // 8, "Lower h.")
    model = replace(model, declared={}) if isinstance(model, StateSpace) else model
    found = run(_with_errors, fit._batched, model, wanted, fit.params, fit.se, fit.cov)
    (values, se), draws = to_host(found), None
    if isinstance(given, Bootstrap):
        points = np.reshape(flatten(given.draws, (*batch, given.reps)), (copies, -1))
        draws = to_host(run(_responses, True, model, wanted, unflatten(one, points)))
        draws = np.where(np.isnan(points[:, :1, None, None]), np.nan, draws)
        draws = draws.reshape(*batch, given.reps, *draws.shape[1:])
        se = np.ma.filled(np.ma.masked_invalid(draws).std(-4, ddof=1), np.nan)
    variables = getattr(data, "variables", None) or tuple(range(len(loading)))
    shocks = tuple(f"shock {j}" for j in range(shock.shape[1]))
    if isinstance(model, VAR):
        shocks = variables
    elif isinstance(model, DynamicFactor):
        shocks = model._series_names(data) + ("own",) * wanted.shares
    return values, se, variables, shocks, fit.names, draws


@scheduled
def impulse_response(
    fit: Fit | Bootstrap,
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
        fit: A fit, whose bands come from the delta method; or `fit.bootstrap()`, for its bands.
        orthogonal: If false, a `VAR`'s shock moves one variable by one unit and no other at lag 0.
        cumulative: Add the responses up over the lags, which turns growth rates into levels.
        executor, checkpoint, progress: As in `fit_many`.
    """
    wanted = _Wanted(check_integer("h", h) + 1, bool(orthogonal), bool(cumulative), False)
    return ImpulseResponse(*_by_shock(fit, wanted, "impulse_response"))


@scheduled
def variance_decomposition(
    fit: Fit | Bootstrap,
    h: int,
    *,
    cumulative: bool = False,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> VarianceDecomposition:
    """Each shock's share in the error variance of forecasts from 1 to `h` fine periods ahead.

    The forecasts are from a known state, and the shocks those of `impulse_response`. A
    `DynamicFactor` has one more, `"own"`, for each variable's own term.

    Args:
        fit: A fit, whose bands come from the delta method; or `fit.bootstrap()`, for its bands.
        cumulative: Decompose the sum over the periods ahead, as for the level of a growth rate.
        executor, checkpoint, progress: As in `fit_many`.
    """
    wanted = _Wanted(check_integer("h", h, 1), True, bool(cumulative), True)
    return VarianceDecomposition(*_by_shock(fit, wanted, "variance_decomposition"))
