"""The Markov-switching autoregression."""

from collections.abc import Hashable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._compile import compiled
from ..._limits import check_size
from ..._numerics.linalg import semidefinite_factor
from ..._numerics.polynomials import ar_autocovariance
from ..._shocks import Shocks, draw_shocks
from ..._trees import array_module, replace, take, unchecked
from ..._typing import Numbers
from ...data._aggregated import Aggregated
from ...data._base import DataLike, first_rows, padded, room_for
from ...data._checks import as_floats, as_parameter, check_choice, check_integer, refuse_where
from ...data._dates import span_of
from ...filters._histories import Collapsing
from ...filters._kim import Gaussian, RegimeInference, Step, SwitchingSystem, final_state
from ...filters._kim_moments import switching_forecast, switching_signal
from ...filters._markov import Posterior, stationary_distribution
from ...filters.hamilton import hamilton_smoother
from .._constraints import PositiveFloored, Real
from .._objective import AbstractObjective, Constraints, Mask
from .._projection import Projection, projection
from ..regimes._base import (
    AbstractRegimeModel,
    after_the_data,
    check_horizon,
    draw_regimes,
    series_of,
)
from ..regimes._constraints import Shared, Stochastic, as_transition
from ._objective import (
    NOTES,
    SIGMA_FLOOR,
    Switches,
    SwitchingParams,
    regression,
    switching_objective,
)

_MAX_REGIMES, _MAX_LAGS = 30, 100
"""Limits that turn a slip of the finger into an error, before it exhausts the memory."""

_BURN_IN = 200
"""The stationary law has no closed form, so a simulation drops these many first values."""


class MarkovSwitchingAR(AbstractRegimeModel[SwitchingParams]):
    """`y[t] = intercept[s] + ar[s] @ (y[t-1], ..., y[t-p]) + sigma[s] e[t]`, with a hidden `s`.

    The likelihood is conditional on the first `p` values, and on the first `p` after each gap.
    Fitted regimes are ordered by the first of `sigma`, `intercept` and the sum of `ar` to switch.

    Args:
        regimes: The number of regimes.
        p: The number of lags.
        switching_variance, switching_intercept, switching_ar: What differs between regimes.
    """

    regimes: int = eqx.field(static=True)
    p: int = eqx.field(static=True)
    switching_variance: bool = eqx.field(static=True)
    switching_intercept: bool = eqx.field(static=True)
    switching_ar: bool = eqx.field(static=True)

    notes: ClassVar[tuple[str, ...]] = NOTES

    def __init__(
        self,
        regimes: int,
        p: int = 1,
        *,
        switching_variance: bool = True,
        switching_intercept: bool = True,
        switching_ar: bool = True,
    ) -> None:
        self.regimes, self.p = check_integer("regimes", regimes, 1), check_integer("p", p)
        check_size("regimes", self.regimes, _MAX_REGIMES)
        check_size("p", self.p, _MAX_LAGS)
        either = (True, False)
        self.switching_variance = check_choice("switching_variance", switching_variance, either)
        self.switching_intercept = check_choice("switching_intercept", switching_intercept, either)
        self.switching_ar = check_choice("switching_ar", switching_ar, either)
        if self.regimes > 1 and not any(self._switches):
            raise ValueError("nothing switches, so the regimes are all the same: use regimes=1")

    def __str__(self) -> str:
        return f"MarkovSwitchingAR({self.regimes} regimes, p={self.p})"

    @property
    def _switches(self) -> Switches:
        ar = self.switching_ar and self.p > 0
        return Switches(self.switching_intercept, ar, self.switching_variance)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"regime {s}" for s in range(self.regimes))

    def params(
        self,
        *,
        intercept: Numbers | None = None,
        ar: Numbers | None = None,
        sigma: Numbers | None = None,
        transition: Numbers | None = None,
    ) -> SwitchingParams:
        """Checked parameters. One value, or one row of `ar`, serves every regime."""
        if sigma is None:
            raise ValueError("sigma is required")
        on = self._switches
        scale = self._by_regime("sigma", sigma, (), on.sigma)
        refuse_where(scale <= 0, "sigma", scale, "be positive")
        values = SwitchingParams(
            self._by_regime("intercept", intercept, (), on.intercept),
            self._by_regime("ar", ar, (self.p,), on.ar),
            scale,
            as_transition(transition, self.regimes),
        )
        return jax.tree.map(jnp.asarray, values)

    def _by_regime(
        self, name: str, value: Numbers | None, shape: tuple[int, ...], switches: bool
    ) -> Float[Array, "regimes *shape"]:
        given = None if value is None else as_floats(name, value)
        if given is not None and given.size == np.prod(shape) and given.ndim <= len(shape):
            given = array_module(given).broadcast_to(given, (self.regimes, *shape))
        rows = as_parameter(name, given, (self.regimes, *shape))
        if not switches:
            refuse_where(rows != rows[0], name, rows, "be the same in every regime of this model")
        return rows

    def template(self, data: Aggregated) -> SwitchingParams:
        size = self.regimes
        shapes = (size,), (size, self.p), (size,), (size, size)
        return unchecked(SwitchingParams, *map(np.zeros, shapes))

    def constraints(self, data: Aggregated) -> Constraints:
        kinds = zip((Real(), Real(), PositiveFloored(SIGMA_FLOOR)), self._switches, strict=True)
        each = [kind if switches else Shared(kind) for kind, switches in kinds]
        return unchecked(SwitchingParams, *each, Stochastic())

    @property
    def default_starts(self) -> int:
        return 1 if self.regimes == 1 else 8 if self.regimes == 2 else 32

    def start(self, data: DataLike) -> SwitchingParams:
        return _start(self, self.prepare_one(data).unlabelled())

    def objective(
        self, data: Aggregated, fixed: SwitchingParams, mask: Mask, plan: Hashable
    ) -> AbstractObjective:
        return switching_objective(series_of(data), fixed, mask, self._switches)

    def loglik_terms(self, params: SwitchingParams, data: DataLike) -> Float[Array, " n"]:
        data = self._inputs(params, data)
        return first_rows(_terms(params, padded(data, params)), len(data.x))

    @compiled
    def _details(self, params: SwitchingParams, data: Aggregated) -> RegimeInference:
        rows = regression(series_of(data), self.p)
        forward, errors = rows.forward(params), jnp.stack(rows.errors(params), 1)
        error = (forward.predicted * errors).sum(1)
        spread = params.sigma**2 + (errors - error[:, None]) ** 2
        mean = jnp.where(rows.usable, rows.y - error, jnp.nan)
        chances = forward.predicted, forward.filtered, hamilton_smoother(forward)
        posterior = Posterior(forward.filtered, forward.origins, Collapsing(self.regimes, 1))
        return RegimeInference(*chances, mean, (forward.predicted * spread).sum(1), posterior)

    def forecast(self, params: SwitchingParams, data: DataLike, h: int) -> Projection:
        """The exact mean and covariance of the next `h` values, over all paths of the chain.

        The distribution is a mixture, so `interval` is a normal approximation.
        """
        data, h = self._inputs(params, data), check_horizon(h)
        result = _forecast(params, padded(data, params), room_for(h, params, data)).between(0, h)
        return after_the_data(result, data, h)

    def smooth(self, params: SwitchingParams, data: DataLike) -> Projection:
        """The series with its gaps filled. Gaps before the first `p` values in a row stay NaN."""
        data = self._inputs(params, data)
        result = _smooth(params, padded(data, params)).between(0, len(data.x))
        return replace(result, dates=span_of(data.dates, 0, len(data.x)))

    def _shocks(self, key: Array, n: int, shocks: Shocks) -> Float[Array, " periods"]:
        return draw_shocks(shocks, jax.random.split(key, 3)[1], (n + _BURN_IN,))

    def _draw(
        self, key: Array, params: SwitchingParams, like: Aggregated, shocks: Array
    ) -> tuple[Array, Array]:
        keys, x, n = jax.random.split(key, 3), series_of(like), len(shocks)
        regimes = draw_regimes(keys[0], params.transition, n)
        shocks = params.sigma[regimes] * shocks
        # The burn-in starts from the stationary law of the average regime. Without one there is
        # nothing to converge to, and the series continues from the first value of `x`.
        share = stationary_distribution(params.transition)
        ar, lags = share @ params.ar, np.abs(np.subtract(*np.indices((self.p + 1,) * 2)))
        cov = ar_autocovariance(ar, self.p + 1)[lags] * (share @ params.sigma**2)
        first = (semidefinite_factor(cov) @ jax.random.normal(keys[2], (self.p + 1,)))[: self.p]
        first = first + share @ params.intercept / (1 - ar.sum())
        stable = jnp.isfinite(cov).all()

        def step(recent: Array, at: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            regime, shock, moving = at
            value = params.intercept[regime] + params.ar[regime] @ recent + shock
            return jnp.where(moving, jnp.append(value, recent)[:-1], recent), value

        first = jnp.where(stable, first, jnp.nan_to_num(x[jnp.isnan(x).argmin()]))
        values = lax.scan(step, first, (regimes, shocks, stable | (np.arange(n) >= _BURN_IN)))[1]
        return values[_BURN_IN:], regimes[_BURN_IN:]

    def describe(self, params: SwitchingParams, data: Aggregated) -> list[str]:
        x = padded(data).x
        lost = (~np.isnan(x)).sum() - int(regression(jnp.asarray(x), self.p).usable.sum())
        given = f"Conditional on {lost} values: the first {self.p}, and as many after each gap."
        return super().describe(params, data) + [given] * int(lost > self.p)


@compiled
def _terms(params: SwitchingParams, data: Aggregated) -> Float[Array, " n"]:
    return regression(series_of(data), params.ar.shape[1]).forward(params).terms


@compiled
def _start(model: MarkovSwitchingAR, data: Aggregated) -> SwitchingParams:
    blank = model.template(data)
    objective = model.objective(data, blank, jax.tree.map(lambda a: a > 0, blank), None)
    return objective.units.outward(take(objective.starts(jax.random.key(0), 1), 0))


def _system(params: SwitchingParams, data: Aggregated) -> tuple[SwitchingSystem, Array]:
    """The model in state-space form around the mean of the data, and that mean."""
    x, (size, p) = series_of(data), params.ar.shape
    level = lax.stop_gradient(jnp.nan_to_num(jnp.nanmean(x)))
    m = max(p, 1)
    # The new value is both the first entry of the state and the signal.
    new = np.eye(m + 1)[0] + np.eye(m + 1)[m]
    shift = np.vstack([np.eye(m, k=-1), np.zeros(m)])
    steps = Step(
        (params.intercept - level * (1 - params.ar.sum(1)))[:, None] * new,
        shift + new[:, None] * jnp.pad(params.ar, ((0, 0), (0, m - p)))[:, None],
        params.sigma[:, None, None] ** 2 * np.outer(new, new),
    )
    first, state = jnp.zeros((), int), jnp.zeros(1)
    if p:
        rows = regression(x - level, p - 1)
        at = rows.usable.argmax()
        first = jnp.where(rows.usable.any(), at + 1, len(x) + 1)
        state = jnp.where(rows.usable.any(), jnp.stack([rows.y, *rows.lags])[:, at], jnp.nan)
    active = (jnp.arange(len(x)) >= first) & (data.k > 0)
    start, collapsing = Gaussian(state, jnp.zeros((m, m))), Collapsing(size, 2 if size <= 3 else 1)
    noise = jnp.zeros(())
    return SwitchingSystem(
        steps, params.transition, noise, start, x - level, active, collapsing
    ), level


@compiled
def _forecast(params: SwitchingParams, data: Aggregated, h: int) -> Projection:
    system, level = _system(params, data)
    mean, error = switching_forecast(*final_state(system), system.steps, params.transition, h)
    unknown = jnp.isnan(system.start.mean).any()
    return projection(level + mean, error, jnp.full((h, 1), unknown, float))


@compiled
def _smooth(params: SwitchingParams, data: Aggregated) -> Projection:
    system, level = _system(params, data)
    mean, error = switching_signal(system)
    unknown = jnp.isnan(system.x) & ~system.active
    # Unequal loadings, so that no difference of unknown values looks known.
    loose = unknown * jax.random.uniform(jax.random.key(0), unknown.shape, minval=1.0, maxval=2.0)
    return projection(jnp.where(jnp.isnan(system.x), level + mean, data.x), error, loose[:, None])
