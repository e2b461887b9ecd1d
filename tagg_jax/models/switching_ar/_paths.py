"""Paths of a switching autoregression: forecast, filled in, or simulated."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._compile import compiled
from ..._numerics.linalg import semidefinite_factor
from ..._numerics.polynomials import ar_autocovariance
from ...data._aggregated import Aggregated
from ...filters._histories import Collapsing
from ...filters._kim import Gaussian, Step, SwitchingSystem
from ...filters._kim_moments import switching_forecast, switching_signal
from ...filters._markov import first_of, stationary_distribution
from .._projection import Projection, projection
from ..regimes._base import draw_regimes, each_unknown, series_of
from ._params import SwitchingParams, level_of
from ._regression import Exog, exog_of, regimes_at_lags, regression

BURN_IN = 200
"""The stationary law has no closed form, so a simulation drops these many first values."""

Drivers = tuple[int, ...] | None


def _entry(params: SwitchingParams) -> Float[np.ndarray, " joint"]:
    """Where the intercept or the mean, and the regressors, enter the state and the signal.

    The state holds the latest values or, in the mean form, their deviations.
    """
    unit = np.eye(max(params.ar.shape[1], 1) + 1)
    return unit[-1] + unit[0] * (params.mean is None)


def _shifts(params: SwitchingParams, exog: Exog) -> Float[Array, "n regimes joint"] | None:
    effects = exog.effects(params)
    return None if effects is None else effects[..., None] * _entry(params)


def _system(
    drivers: Drivers, params: SwitchingParams, data: Aggregated
) -> tuple[SwitchingSystem, Array]:
    """The model in state-space form around the mean of the data, and that mean."""
    x, exog, (size, p) = series_of(data), exog_of(data, drivers), params.ar.shape
    level = lax.stop_gradient(jnp.nan_to_num(jnp.nanmean(x)))
    m, deviations = max(p, 1), params.mean is not None
    # The new value is both the first entry of the state and the signal.
    new = np.eye(m + 1)[0] + np.eye(m + 1)[m]
    shift = np.vstack([np.eye(m, k=-1), np.zeros(m)])
    constant = level_of(params) - level * (1.0 if deviations else 1 - params.ar.sum(1))
    steps = Step(
        constant[:, None] * _entry(params),
        shift + new[:, None] * jnp.pad(params.ar, ((0, 0), (0, m - p)))[:, None],
        params.sigma[:, None, None] ** 2 * np.outer(new, new),
    )
    first, state = jnp.zeros((), int), jnp.zeros(1)
    depth = max(2 if size <= 3 else 1, p * deviations)
    if p:
        rows = regression(x - level, p - 1)
        at = rows.usable.argmax()
        first = jnp.where(rows.usable.any(), at + 1, len(x) + 1)
        state = jnp.where(rows.usable.any(), jnp.stack([rows.y, *rows.lags])[:, at], jnp.nan)
        if deviations:
            # The first deviations depend on the first regimes, so each history has its own.
            regimes, effects = regimes_at_lags(size, depth)[:p].T, exog.effects(params)
            state -= constant[regimes]
            state -= 0.0 if effects is None else effects[at - np.arange(p), regimes]
    system = SwitchingSystem(
        steps=steps,
        transition=exog.transitions(params),
        noise=jnp.zeros(()),
        start=Gaussian(state, jnp.zeros((m, m))),
        x=x - level,
        active=(jnp.arange(len(x)) >= first) & (data.k > 0),
        collapsing=Collapsing(size, depth),
        shifts=_shifts(params, exog),
    )
    return system, level


@compiled
def forecasted(drivers: Drivers, params: SwitchingParams, data: Aggregated, h: int) -> Projection:
    """The next `h` values. Those that the regressors do not reach are NaN."""
    system, level = _system(drivers, params, data)
    ahead = exog_of(data, drivers, (data.k > 0).sum() + np.arange(h))
    # Rows that only round `h` up have no regressors, and their NaN would spread through `cov`.
    lacking = jnp.zeros(h, bool)
    for columns in jax.tree.leaves(ahead):
        lacking |= jnp.isnan(columns).any(1)
    ahead = jax.tree.map(jnp.nan_to_num, ahead)
    future = ahead.transitions(params), _shifts(params, ahead)
    mean, error = switching_forecast(system, system.steps, h, *future)
    unknown = jnp.isnan(system.start.mean).any() | (lacking.cumsum() > 0)
    return projection(level + mean, error, 1.0 * unknown[:, None])


@compiled
def smoothed(drivers: Drivers, params: SwitchingParams, data: Aggregated) -> Projection:
    """The series with its gaps filled."""
    system, level = _system(drivers, params, data)
    mean, error = switching_signal(system)
    loose = each_unknown(jnp.isnan(system.x) & ~system.active)
    return projection(jnp.where(jnp.isnan(system.x), level + mean, data.x), error, loose)


def simulated(
    key: Array, params: SwitchingParams, x: Float[Array, " n"], exog: Exog, shocks: Array
) -> tuple[Float[Array, " n"], Int[Array, " n"]]:
    """Values and regimes from standard `shocks`, which begin with those of the burn-in.

    During the burn-in `exog` stays as it is at the first value of `x`.
    """
    keys, n, p = jax.random.split(key, 3), len(shocks), params.ar.shape[1]
    begins = jnp.isnan(x).argmin()
    rows = jnp.maximum(np.arange(n) - BURN_IN, begins)
    exog = jax.tree.map(lambda columns: columns[rows], exog)
    transitions, effects = exog.transitions(params), exog.effects(params)
    regimes = draw_regimes(keys[0], transitions, n)
    levels = jnp.broadcast_to(level_of(params), (n, len(params.sigma)))
    levels = levels if effects is None else levels + effects
    means, intercepts = (0 * levels, levels) if params.mean is None else (levels, 0 * levels)
    # The burn-in starts from the stationary law of the average regime. Without one there is
    # nothing to converge to, and the series continues from the first value of `x`.
    share = stationary_distribution(first_of(transitions))
    ar, lags = share @ params.ar, np.abs(np.subtract(*np.indices((p + 1,) * 2)))
    cov = ar_autocovariance(ar, p + 1)[lags] * (share @ params.sigma**2)
    first = (semidefinite_factor(cov) @ jax.random.normal(keys[2], (p + 1,)))[:p]
    first = first + share @ intercepts[0] / (1 - ar.sum())
    stable = jnp.isfinite(cov).all()

    def step(recent: Array, at: tuple[Array, ...]) -> tuple[Array, Array]:
        regime, intercept, shock, moving = at
        value = intercept[regime] + params.ar[regime] @ recent + params.sigma[regime] * shock
        return jnp.where(moving, jnp.append(value, recent)[:-1], recent), value

    first = jnp.where(stable, first, jnp.nan_to_num(x[begins] - share @ means[0]))
    steps = regimes, intercepts, shocks, stable | (np.arange(n) >= BURN_IN)
    values = lax.scan(step, first, steps)[1] + means[np.arange(n), regimes]
    return values[BURN_IN:], regimes[BURN_IN:]
