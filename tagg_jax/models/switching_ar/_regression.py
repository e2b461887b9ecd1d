"""A series beside its lags, regressors and drivers, and its density under each regime.

In the mean form of Hamilton (1989) the density of a value depends on its regime and on the `p`
before it, so the filters run over histories of `p + 1` regimes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.linalg import add_up
from ...data._aggregated import Aggregated
from ...filters._histories import Collapsing
from ...filters._markov import SmoothedChain, Transitions
from ...filters.hamilton import (
    HamiltonFiltered,
    history_filter,
    scaled_filter,
    scaled_history_filter,
)
from ..regimes._base import series_of
from ._params import SwitchingParams, driven, level_of


class Exog(NamedTuple):
    """The columns of `exog` by their role; `None` where there are none."""

    regressors: Float[Array, "n regressors"] | None = None
    drivers: Float[Array, "n drivers"] | None = None

    def effects(self, params: SwitchingParams) -> Float[Array, "n regimes"] | None:
        """What the regressors add in each period and regime."""
        if params.beta is None or self.regressors is None:
            return None
        return (self.regressors[:, None] * params.beta).sum(-1)

    def transitions(self, params: SwitchingParams) -> Transitions:
        """The one matrix of the chain or, with drivers, that of the move into each period."""
        if params.gamma is None or self.drivers is None:
            return params.transition
        return driven(params.transition, params.gamma, self.drivers)


def regressor_columns(count: int, drivers: tuple[int, ...] | None) -> list[int]:
    """The positions of the regressors among `count` columns."""
    return [j for j in range(count) if j not in (drivers or ())]


def exog_of(
    data: Aggregated, drivers: tuple[int, ...] | None, rows: Int[Array, " n"] | None = None
) -> Exog:
    """Some `rows` of the data's `exog`, which are NaN beyond its end; by default one a value."""
    if data.exog is None:
        return Exog()
    exog, own = jnp.asarray(data.exog), np.array(regressor_columns(data.regressors, drivers), int)
    moving = rows
    if rows is None:
        # The chain starts at the first value, so that missing ones in front change nothing.
        rows = jnp.minimum(jnp.arange(len(data.x)), len(exog) - 1)
        moving = jnp.maximum(rows, jnp.isnan(series_of(data)).argmin())

    def part(at: Array | None, columns: np.ndarray) -> Array | None:
        return exog[:, columns].at[at].get(mode="fill") if len(columns) else None

    return Exog(part(rows, own), part(moving, np.array(drivers or (), int)))


def regimes_at_lags(regimes: int, depth: int) -> Int[np.ndarray, "depth states"]:
    """The regime of each history at each lag, in the order of `branches`."""
    return np.indices((regimes,) * depth).reshape(depth, -1)


def _lagged(column: Float[Array, " n"], lag: int, fill: float) -> Float[Array, " n"]:
    return jnp.pad(column, (lag, 0), constant_values=fill)[: len(column)]


class LaggedRegression(NamedTuple):
    """Each value beside its lags. Rows that lack one of them are not usable, and hold zeros."""

    y: Float[Array, " n"]
    lags: list[Float[Array, " n"]]
    usable: Bool[Array, " n"]
    exog: Exog

    @property
    def _regressors(self) -> list[Float[Array, " n"]]:
        return [] if self.exog.regressors is None else list(self.exog.regressors.T)

    def depth(self, params: SwitchingParams) -> int:
        """How many of the latest regimes the density of a value depends on."""
        return 1 if params.mean is None else len(self.lags) + 1

    def _own_errors(self, params: SwitchingParams) -> list[Float[Array, " n"]]:
        """The prediction errors of each regime, where no earlier regime matters."""
        columns = [*self.lags, *self._regressors]
        slopes = params.ar if params.beta is None else jnp.hstack([params.ar, params.beta])
        return [
            add_up([self.y - c, *(-a * one for a, one in zip(row, columns, strict=True))])
            for c, row in zip(level_of(params), slopes, strict=True)
        ]

    def _by_history(
        self, params: SwitchingParams
    ) -> tuple[list[Float[Array, " n"]], list[Float[Array, " states"]]]:
        """The errors of the mean form as columns of data, and their weights in each history.

        The parameters then meet each other outside the filter's loop.
        """
        at = regimes_at_lags(len(params.sigma), self.depth(params))
        signs = [jnp.ones(at.shape[1]), *-params.ar[at[0]].T]
        means = add_up(sign * level_of(params)[own] for sign, own in zip(signs, at, strict=True))
        columns, weights = [jnp.ones_like(self.y), self.y, *self.lags], [-means, *signs]
        beta = [] if params.beta is None else params.beta.T
        for column, slopes in zip(self._regressors, beta, strict=True):
            columns += [_lagged(column, lag, 0.0) for lag in range(len(at))]
            weights += [-sign * slopes[own] for sign, own in zip(signs, at, strict=True)]
        return columns, weights

    def errors(self, params: SwitchingParams) -> Float[Array, "n states"]:
        """The prediction errors under each history of regimes."""
        if self.depth(params) == 1:
            return jnp.stack(self._own_errors(params), 1)
        return add_up(map(jnp.outer, *self._by_history(params)))

    def sigmas(self, params: SwitchingParams) -> Float[Array, " states"]:
        """The standard deviation of the error under each history."""
        return jnp.repeat(params.sigma, len(params.sigma) ** (self.depth(params) - 1))

    def log_densities(self, params: SwitchingParams) -> list[Float[Array, " n"]]:
        """The log density under each regime at a `depth` of 1; zero where a row is not usable."""
        constants = -jnp.log(params.sigma) - np.log(2 * np.pi) / 2
        parts = zip(self._own_errors(params), constants, -0.5 / params.sigma**2, strict=True)
        return [jnp.where(self.usable, a + b * error * error, 0.0) for error, a, b in parts]

    def forward(self, params: SwitchingParams) -> HamiltonFiltered:
        """The Hamilton filter, over histories of regimes."""
        sigma, usable = self.sigmas(params), self.usable[:, None]
        errors = jnp.where(usable, self.errors(params), 0.0) / sigma
        densities = jnp.where(usable, -jnp.log(sigma) - (np.log(2 * np.pi) + errors**2) / 2, np.nan)
        result = history_filter(densities, self.exog.transitions(params), self.depth(params))
        # The filter reads NaN as missing, which an invalid parameter or value must not pass for.
        broken = self.usable & jnp.isnan(densities).any(1)
        return result._replace(terms=jnp.where(broken, jnp.nan, result.terms))

    def posterior(self, params: SwitchingParams, forward: HamiltonFiltered) -> SmoothedChain:
        """The law of the regimes given all the data."""
        collapsing = Collapsing(len(params.sigma), self.depth(params))
        return SmoothedChain(forward.filtered, forward.origins, collapsing)

    def quick_terms(self, params: SwitchingParams) -> Float[Array, " n"]:
        """The terms of `forward`, sooner, for a chain without structural zeros."""
        transitions = self.exog.transitions(params)
        if self.depth(params) == 1:
            terms = scaled_filter(self.log_densities(params), transitions)[0]
            return jnp.where(self.usable, terms, 0.0)
        (columns, weights), sigma = self._by_history(params), self.sigmas(params)
        weights = [weight / (np.sqrt(2) * sigma) for weight in weights]
        constant = -jnp.log(sigma) - np.log(2 * np.pi) / 2

        def log_density(row: list[Array]) -> Array:
            error = add_up(value * weight for value, weight in zip(row[1:], weights, strict=True))
            return row[0] * constant - error * error

        rows = [jnp.where(self.usable, column, 0.0) for column in (columns[0], *columns)]
        terms = scaled_history_filter(log_density, rows, transitions)
        return jnp.where(self.usable, terms, 0.0)

    def products(self) -> Float[Array, "n size size"]:
        """The outer products of the rows `[1, lags, regressors, y]`."""
        regressors = (jnp.where(self.usable, column, 0.0) for column in self._regressors)
        rows = jnp.stack([self.usable.astype(float), *self.lags, *regressors, self.y], 1)
        return rows[:, :, None] * rows[:, None, :]


def regression(x: Float[Array, " n"], p: int, exog: Exog | None = None) -> LaggedRegression:
    """Line a series up with its first `p` lags."""
    columns = [_lagged(x, lag, np.nan) for lag in range(p + 1)]
    usable = ~jnp.isnan(jnp.stack(columns)).any(0)
    y, *lags = (jnp.where(usable, column, 0.0) for column in columns)
    return LaggedRegression(y, lags, usable, exog or Exog())
