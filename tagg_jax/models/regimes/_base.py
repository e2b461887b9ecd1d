"""What the models with a hidden Markov chain have in common."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import Either
from ..._compile import compiled
from ..._limits import MAX_CELLS, MAX_GRID, check_size
from ..._shocks import Shocks
from ..._trees import on_host, replace, when_known
from ..._typing import Axes, Numbers, Panels
from ...batch._names import Names
from ...data._aggregated import Aggregated
from ...data._base import BatchLike, DataLike, first_rows, padded
from ...data._checks import check_integer, refuse_where
from ...data._dates import Dates, date_note, span_of
from ...display._result import NamesItsSeries, Result
from ...filters._kim import RegimeInference
from ...filters._markov import (
    SmoothedChain,
    Transitions,
    first_of,
    following,
    stationary_distribution,
)
from .._base import AbstractModel
from .._hooks import P
from .._objective import Params
from .._projection import Projection

if TYPE_CHECKING:
    import pandas as pd


class RegimeProbabilities(eqx.Module, Result, NamesItsSeries):
    """The probability of each regime (a column) at each date (a row).

    Attributes:
        predicted: Given the earlier observations.
        filtered: Given the current one too.
        smoothed: Given all of them.
    """

    predicted: Float[Array, "*batch n regimes"]
    filtered: Float[Array, "*batch n regimes"]
    smoothed: Float[Array, "*batch n regimes"]
    labels: tuple[str, ...] = eqx.field(static=True)
    dates: Dates | None = eqx.field(static=True, default=None)
    names: Names = eqx.field(static=True, default=None)
    _posterior: SmoothedChain | None = None

    def sample(self, key: Array, n: int) -> Int[Array, "*batch draws length"]:
        """`n` paths of the regimes given all the data, by forward filtering, backward sampling.

        The shape is `(n, dates)`, or `(series, n, dates)` for a batch. The share of the paths in a
        regime at a date estimates `smoothed`; whole paths also answer questions about spells.

        Args:
            n: The number of paths.
        """
        if self._posterior is None:
            raise ValueError("these probabilities come from no model, so they imply no paths")
        n = check_integer("n", n, 1)
        check_size("n times the dates", n * math.prod(self.smoothed.shape[:-1]), MAX_CELLS)
        return _paths(self._posterior, key, n)

    def to_frame(self, which: str = "smoothed") -> "pd.DataFrame":
        """The probability of each regime, by date or position.

        Args:
            which: `"predicted"` from the values before a date, `"filtered"` from those up to it, or
                `"smoothed"` from all.
        """
        from ._display import probability_frame

        return probability_frame(self, which)

    def plot(self, which: str = "smoothed", *, ax: Axes = None) -> Any:
        """Draw the probabilities stacked over time, and return the axes.

        Args:
            which: `"predicted"` from the values before a date, `"filtered"` from those up to it, or
                `"smoothed"` from all.
        """
        from ._display import plot_probabilities

        return plot_probabilities(self, which, ax)


class AbstractRegimeModel(AbstractModel[P, Aggregated]):
    """A model of a plain series, driven by a chain whose matrix is `params.transition`."""

    ignores_padding: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def labels(self) -> tuple[str, ...]:
        """A name for each regime."""

    @abc.abstractmethod
    def _details(self, params: Params, data: Aggregated) -> RegimeInference:
        """Regime probabilities and one-step predictions for checked, unlabelled data."""

    @abc.abstractmethod
    def _shocks(self, key: Array, n: int, shocks: Shocks) -> Float[Array, "..."]:
        """The standard shocks that a simulation of `n` values with this key uses."""

    @abc.abstractmethod
    def _draw(
        self, key: Array, params: Params, like: Aggregated, shocks: Float[Array, "..."]
    ) -> tuple[Array, Array]:
        """As many values as `like` has, and their regimes."""

    def prepare(self, data: BatchLike) -> Aggregated:
        data, name = super().prepare(data), type(self).__name__
        if not isinstance(data, Aggregated):
            raise TypeError(f"{name} takes a plain series; got {type(data).__name__}")
        if data.weights is not None:
            raise ValueError(f"{name} takes a plain series, without weights")
        self._check_exog(data)
        _check_single_periods(name, data.k)
        return data

    def _check_exog(self, data: Aggregated) -> None:
        """Refuse regressors that do not suit the model."""
        if data.exog is not None:
            raise ValueError(f"{type(self).__name__} takes a plain series, without exog")

    def _inputs(self, params: Params, data: DataLike) -> Aggregated:
        data = one_finite_series(self, data)
        self.check_params(params, data)
        return data

    def probabilities(self, params: P, data: DataLike) -> RegimeProbabilities:
        """The predicted, filtered and smoothed probability of each regime at each date."""
        data = self._inputs(params, data)
        found = first_rows(self._details(params, padded(data, params)), len(data.x))
        return RegimeProbabilities(*found[:3], self.labels, data.dates, None, found.posterior)

    def residuals(self, params: P, data: DataLike) -> Float[Array, " n"]:
        """One-step prediction errors over their standard deviations; NaN where none counts.

        They have mean 0 and variance 1 but, being mixtures, are not normal.
        """
        data = self._inputs(params, data)
        found = first_rows(self._details(params, padded(data, params)), len(data.x))
        return on_host(lambda x, mean, variance: (x - mean) / variance**0.5, data.x, *found[3:5])

    def _transition(
        self, params: Params, drivers: Numbers | None
    ) -> Float[Array, "*rows regimes regimes"]:
        """The matrix of the chain at these values of its drivers."""
        if drivers is not None:
            raise ValueError("drivers is given, but the chain of this model has none")
        return params.transition

    def stationary_probabilities(
        self, params: Params, *, drivers: Numbers | None = None
    ) -> Float[Array, "*rows regimes"]:
        """The long-run share of each regime.

        Args:
            drivers: For a chain that has drivers, the values at which they are held: shape
                `(drivers,)`, or `(rows, drivers)` for a row of results each.
        """
        return _stationary(self._transition(params, drivers))

    def expected_durations(
        self, params: Params, *, drivers: Numbers | None = None
    ) -> Float[Array, "*rows regimes"]:
        """The mean number of observations in a stay in each regime.

        Args:
            drivers: As in `stationary_probabilities`.
        """
        staying = np.eye(len(self.labels), dtype=bool)
        return 1 / jnp.where(staying, 0.0, self._transition(params, drivers)).sum(-1)

    def sample(
        self, key: Array, params: P, like: DataLike, *, shocks: Shocks = None
    ) -> tuple[Aggregated, Int[Array, " n"]]:
        """The series that `simulate` gives, and the regime of each value."""
        like = self._inputs(params, like)
        # The function is called here: a compiled program would keep what it read when traced.
        drawn = None if shocks is None else self._shocks(key, len(like.x), shocks)
        x, regimes = _sample(self, key, params, like.unlabelled(), drawn)
        _check_exploded(x)
        return replace(like, x=x), regimes

    def simulate(
        self, key: Array, params: P, like: DataLike, *, shocks: Shocks = None
    ) -> Aggregated:
        """A series with the length, dates, gaps and regressors of `like`.

        Args:
            shocks: `shocks(key, shape)` draws the shocks of the process, in place of standard
                normal ones. The start, the regimes and any measurement error are drawn as usual.
        """
        return self.sample(key, params, like, shocks=shocks)[0]

    def plot(self, params: P, data: DataLike, *, ax: Panels = None) -> Any:
        """Draw the series above its smoothed regime probabilities, and return both axes."""
        from ._display import plot_regimes

        data = self.prepare_one(data)
        return plot_regimes(data.x, self.probabilities(params, data), ax)

    def describe(self, params: Params, data: Aggregated) -> list[str]:
        return self._describe_chain(params, None)

    def _describe_chain(self, params: Params, drivers: Numbers | None) -> list[str]:
        shares = np.ravel(self.stationary_probabilities(params, drivers=drivers))
        durations = np.ravel(self.expected_durations(params, drivers=drivers))
        return [
            f"{label}: long-run share {share:.3f}, expected duration {duration:.3g}"
            for label, share, duration in zip(self.labels, shares, durations, strict=True)
        ]


def one_finite_series(model: AbstractModel[Params, Aggregated], data: DataLike) -> Aggregated:
    """`prepare_one`, refusing an infinite value."""
    data = model.prepare_one(data)
    _check_finite(data.x, lambda at: _date_of(data, at))
    return data


@when_known
def _check_finite(x: Float[Array, " n"], date_at: Callable[[int], str]) -> None:
    refuse_where(np.isinf(x), "x", x, "be finite, or NaN where missing", date_at)


@when_known
def _check_single_periods(model: str, k: Int[Array, "*batch n"]) -> None:
    rule = f"be 1, since {model} takes one value per period (ARIMA takes known windows)"
    refuse_where(_misplaced(np.asarray(k)), "k", k, rule)


@when_known
def _check_exploded(x: Float[Array, " n"]) -> None:
    if np.isinf(x).any():
        raise OverflowError(
            f"the simulation exploded at position {np.isinf(x).argmax()}: "
            "the regimes' AR coefficients do not give a stable process"
        )


def after_the_data(forecast: Projection, data: Aggregated, h: int) -> Projection:
    """A forecast of `h` values, with its dates. Empty windows at the end only pad a batch."""
    n = len(data.x) if (span := data.span()) is None else span
    return replace(forecast, dates=span_of(data.dates, n, n + h), origin=n)


def each_unknown(unknown: Bool[Array, " n"]) -> Float[Array, "n 1"]:
    """A projection's `loose`. Its loadings are unequal, so that no difference looks known."""
    sizes = jax.random.uniform(jax.random.key(0), unknown.shape, minval=1.0, maxval=2.0)
    return (unknown * sizes)[:, None]


def _date_of(data: Aggregated, at: int) -> str:
    return date_note(data.dates, at) if data.unit else ""


def check_horizon(h: int) -> int:
    """A forecast horizon as a Python integer."""
    h = check_integer("h", h, 1)
    check_size("h", h, MAX_GRID)
    return h


def as_columns(name: str, given: int | Sequence[int] | None) -> tuple[int, ...] | None:
    """Distinct positions of columns of `exog`; `None` if there are none."""
    columns = [] if given is None else np.ravel(given).tolist()
    if any(isinstance(column, str) for column in columns):
        raise TypeError(
            f"{name} takes positions of columns of exog, not names: use exog.columns.get_loc(name)"
        )
    columns = [check_integer(name, column) for column in columns]
    if len(set(columns)) < len(columns):
        raise ValueError(f"{name} must list each column once; got {columns}")
    return tuple(columns) or None


def check_columns(name: str, columns: tuple[int, ...] | None, data: Aggregated) -> None:
    """Refuse data whose `exog` lacks one of these columns."""
    if columns and max(columns) >= data.regressors:
        raise ValueError(
            f"{name} picks column {max(columns)} of exog, but the data have {data.regressors}; "
            "columns count from 0, and come as Aggregated(..., exog=)"
        )


def _misplaced(k: Int[Either, "*batch n"]) -> Bool[Either, "*batch n"]:
    """Windows other than single periods followed by the empty ones that pad a batch."""
    to_come = k[..., ::-1].cumsum(-1)[..., ::-1]
    return (k != 1) & ((k != 0) | (to_come > 0))


def series_of(data: Aggregated) -> Float[Array, " n"]:
    """The values, NaN over padding, and infinite where a traced `k` shows that they are windows."""
    x = jnp.where(data.k == 0, jnp.nan, data.x)
    return x if data.unit else jnp.where(_misplaced(data.k), jnp.inf, x)


def draw_regimes(key: Array, transitions: Transitions, n: int) -> Int[Array, " n"]:
    """A path of the chain from the stationary distribution of its first matrix."""

    def step(chances: Array, at: tuple[Array, Array | None]) -> tuple[Array, Array]:
        regime = (at[0] >= jnp.cumsum(chances)[:-1]).sum()
        return (transitions if at[1] is None else at[1])[regime], regime

    first = stationary_distribution(first_of(transitions))
    return lax.scan(step, first, (jax.random.uniform(key, (n,)), following(transitions)))[1]


_stationary = jax.jit(jnp.vectorize(stationary_distribution, signature="(s,s)->(s)"))


@compiled
def _paths(posterior: SmoothedChain, key: Array, n: int) -> Int[Array, "*batch draws length"]:
    if posterior.filtered.ndim == 2:
        return posterior.draw(key, n)
    keys = jax.random.split(key, len(posterior.filtered))
    return jax.vmap(lambda one, own: _paths(one, own, n))(posterior, keys)


@compiled
def _sample(
    model: AbstractRegimeModel, key: Array, params: Params, like: Aggregated, shocks: Array | None
) -> tuple[Array, Array]:
    given = series_of(like)
    shocks = model._shocks(key, len(given), None) if shocks is None else shocks
    x, regimes = model._draw(key, params, like, shocks)
    # An overflow must not pass for a missing value.
    x = jnp.where(jnp.isnan(x), jnp.inf, x)
    return jnp.where(jnp.isnan(given), jnp.nan, x), regimes
