"""Estimates of unobserved values, with the covariance of their errors."""

import math
import operator
from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, Int, Shaped

from .._arrays import Either
from .._compile import compiled
from .._cost import is_key
from .._limits import MAX_CELLS, MAX_DENSE, check_size
from .._numerics.covariance import (
    AbstractCovariance,
    Banded,
    Dense,
    Mapped,
    OfCombinations,
    scaled,
    sliced,
)
from .._trees import array_module, is_traced, is_tracing, on_host, replace, unchecked
from .._typing import Levels, Name, Numbers, Panels
from .._warnings import DataWarning, silenced
from ..batch._map import map_rows
from ..batch._names import BySeries, Names, is_name, position_of
from ..data._aggregated import HOWS_AND_GROWTH, HowOrGrowth
from ..data._checks import (
    as_floats,
    check_choice,
    check_integer,
    find_variable,
    require_finite,
)
from ..data._dates import Dates, span_of
from ..data._regroup import Groups, is_frequency, regroup
from ..display._result import NamesItsSeries, Result
from ._skew import Law, Skew, of_sums

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")

_LOOSE = 1e-9
"""A dependence on undetermined values below this, relative to its parts, is rounding error."""

_MOST_AT_ONCE = 1 << 18
"""A batch with more values goes a few series at a time. A band of their covariances has as many
again for each period of a window."""


class Projection(eqx.Module, Result, NamesItsSeries):
    """Conditional means and standard errors, with the parameters taken as known.

    What the data cannot determine has a NaN `mean` and an infinite `se`; a combination of such
    values may still be determined. Results for a batch have a leading axis.

    Attributes:
        mean: Shape `(n,)`, or `(n, variables)` for a vector process.
        se: The root mean squared error of each entry of `mean`.
        in_logs: Whether these are logarithms; `levels` converts them. A tuple says it of each
            variable, if only some are.
        names: Labels of the series in a batch, if they had any.
    """

    mean: Float[Array, "..."]
    se: Float[Array, "..."]
    _centre: Float[Array, "*batch entries"]
    """`mean.ravel()`, with a finite number where that is NaN, so that sums can cancel it."""
    _error: AbstractCovariance
    _loose: Float[Array, "*batch entries starts"]
    """How each entry moves with the diffuse starting values that the data leave undetermined."""
    _reach: Float[Array, "*batch entries"]
    """The size of the terms in each row of `_loose`, against which rounding error is judged."""
    dates: Dates | None = eqx.field(static=True, default=None)
    origin: int | None = eqx.field(static=True, default=0)
    """The position of the first row on the fine grid, which labels rows that have no dates."""
    columns: tuple[Name, ...] | None = eqx.field(static=True, default=None)
    in_logs: bool | tuple[bool, ...] = eqx.field(static=True, default=False)
    names: Names = eqx.field(static=True, default=None)
    _skew: Skew | None = None
    _own_dates: tuple[Dates | None, ...] | None = eqx.field(static=True, default=None)
    """The dates of each series, where those of a batch differ and `dates` is therefore `None`."""

    @property
    def _batch(self) -> tuple[int, ...]:
        return self._centre.shape[:-1]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.mean.shape[len(self._batch) :]

    def _each(self, function: Callable[..., T], *shared: Array | np.ndarray | Banded) -> T:
        """Apply a function of one series' projection across the batch."""
        bare = replace(self, dates=None, origin=0, columns=None, names=None, _own_dates=None)
        large = len(self._batch) == 1 and self._centre.size > _MOST_AT_ONCE
        if large and not is_tracing(bare, shared):
            return jax.device_put(map_rows(_of_one, bare, shared=(function, shared)))
        return _over_batch(function, bare, shared)

    def __getitem__(self, index: int | str) -> "Projection":
        """One series of a batch, by name or position."""
        if not self._batch:
            raise TypeError("this is the projection of a single series, not a batch")
        at: Any = position_of(index, self.names) if is_name(index, self.names) else index
        at = range(self._batch[0])[operator.index(at)]
        plain = self._rows(0, self._shape[0])
        one = jax.tree.map(lambda leaf: on_host(operator.itemgetter(at), leaf), plain)
        dates = self._own_dates[at] if self._own_dates else self.dates
        return replace(one, dates=dates, names=None, _own_dates=None)

    def _listed(self) -> Any:
        """The series of a batch as a `ProjectionList`, each with its own dates."""
        whole = replace(self, dates=None, _own_dates=None)._rows(0, self._shape[0])
        leaves, structure = jax.tree.flatten(jax.device_get(replace(whole, names=None)))
        series = (
            replace(structure.unflatten([leaf[i] for leaf in leaves]), dates=dates)
            for i, dates in enumerate(self._own_dates or [self.dates] * self._batch[0])
        )
        return BySeries.of(series, self.names)

    @property
    def cov(self) -> Float[Array, "*batch entries entries"]:
        """The error covariance of `mean.ravel()`, formed on each call."""
        size = self._error.size
        advice = "Use se, aggregate or apply, which do not form it."
        check_size("the side of a dense covariance", size, MAX_DENSE, advice)
        check_size("the size of these covariances", self._centre.size * size, MAX_CELLS, advice)
        return self._each(_dense_cov)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Lower and upper bounds that cover each value with probability `level`.

        They are normal ones, except for positive values: see `levels`.
        """
        skew = self._skew or ()

        def bounds(
            mean: Array, se: Array, quantile: Array | float, *laws: Array
        ) -> tuple[Array, Array]:
            xp, skew = array_module(mean, se, quantile, laws), Skew(*laws) if laws else None
            centre, spread = skew.as_normal(mean, se) if skew else (mean, se)
            centre = xp.where(xp.isinf(se), 0.0, centre)
            lower, upper = centre - quantile * spread, centre + quantile * spread
            return skew.band(mean, lower, upper) if skew else (lower, upper)

        return on_host(bounds, self.mean, self.se, normal_quantile(level), *skew)

    def sample(self, key: Array, n: int = 1) -> Float[Array, "..."]:
        """Joint draws of the values given the data, with shape `(n, *mean.shape)`.

        For a batch the shape is `(series, n, ...)`, and the series are independent. This is the
        simulation smoother of Durbin and Koopman (2002), in time and memory linear in length. Every
        draw reproduces the observations that have no error. Draws of `levels` are the exponentials
        of those in logs. What the data cannot determine is NaN.

        Args:
            key: A JAX key. With the same one, the draws of `aggregate`, `apply`, `between` or
                `column` are those functions of these draws.
            n: The number of draws; one by default.
        """
        n = check_draws(key, n, self._centre.size)
        if not self._batch:
            return draws_of(n, self.mean, self._error, key)
        if len(self._batch) > 1:
            keys = jax.random.split(key, self._batch[0])
            return jax.vmap(lambda one, key: Projection.sample(one, key, n))(self, keys)
        keys = key_rows(key, len(self._centre))
        return jax.device_put(map_rows(draws_of, self.mean, self._error, keys, shared=(n,)))

    def apply(self, matrix: Numbers) -> "Projection":
        """The projection of `matrix @ mean.ravel()`.

        Args:
            matrix: Shape `(rows, mean.size)`. A vector counts as one row.
        """
        given, size = as_floats("matrix", matrix), self._error.size
        rows = given[None] if given.ndim == 1 else given
        if rows.ndim != 2 or rows.shape[1] != size:
            raise ValueError(f"matrix must have {size} columns; got shape {given.shape}")
        check_size("the number of rows of matrix", len(rows), MAX_DENSE)
        require_finite("matrix", rows)
        found, cov = self._each(_apply_dense, rows)
        each = array_module(rows).broadcast_to(rows, self._batch + rows.shape)
        error = OfCombinations(cov, self._error, each)
        return replace(found, _error=error, in_logs=self.in_logs is True, names=self.names)

    def aggregate(
        self, k: "Numbers | str | pd.DateOffset", how: HowOrGrowth = "sum"
    ) -> "Projection":
        """Sums, means or samples over consecutive windows, with the covariances counted.

        Periods that fill no whole window are left out, with a warning. Where the series of a batch
        differ in their dates, a frequency gives a `ProjectionList`.

        Args:
            k: A length, an array of lengths, or, with dates, a frequency such as `"Q"`.
            how: `"sum"`, `"mean"`, `"first"`, `"last"` or `"growth"`. With `"growth"` the result
                starts at the second window, since the first has none before it.
        """
        self._check_aggregation(how)
        if self._own_dates and is_frequency(k):
            return self._listed().aggregate(k, how)
        first, weights, dates, origin = window_weights(regroup(self._shape[0], k, self.dates), how)
        with silenced(DataWarning):
            own = _relabelled(
                self._own_dates,
                lambda dates: window_weights(regroup(self._shape[0], k, dates), how).dates,
            )
        return replace(self.filtered(first, weights), dates=dates, origin=origin, _own_dates=own)

    def _check_aggregation(self, how: HowOrGrowth) -> None:
        if check_choice("how", how, HOWS_AND_GROWTH) == "sum" and self.in_logs:
            raise ValueError(
                "this projection is in logs, and a sum of logs is not the log of a total: "
                "use levels().aggregate(...), or how='mean'"
            )

    def filtered(self, first: ArrayLike, weights: ArrayLike) -> "Projection":
        """The projection whose row `i` is `sum(weights[i, j] * mean[first[i] + j] for j)`.

        Args:
            first: The first period that each row reads, shape `(rows,)`.
            weights: Shape `(rows, width)`.
        """
        matrix = banded_rows(first, weights, math.prod(self._shape[1:]))
        spread = array_module(matrix).broadcast_to
        error = Mapped(
            self._error, jax.tree.map(lambda a: spread(a, self._batch + a.shape), matrix)
        )
        labels = {"columns": self.columns, "in_logs": self.in_logs, "names": self.names}
        return replace(self._each(weighted_sums, matrix), _error=error, **labels)

    def between(self, start: int, stop: int) -> "Projection":
        """The rows `[start, stop)`.

        Args:
            start, stop: Positions, counted from this projection's first row.
        """
        if not 0 <= start < stop <= self._shape[0]:
            raise ValueError(f"[{start}, {stop}) is not a span of the {self._shape[0]} rows")
        if stop - start == self._shape[0] and type(self) is Projection:
            return replace(self, dates=span_of(self.dates, start, stop))
        return self._rows(start, stop)

    def _rows(self, start: int, stop: int) -> "Projection":
        """`between`, as a plain `Projection` that may be empty."""
        variables, lead = math.prod(self._shape[1:]), (slice(None),) * len(self._batch)
        rows, entries = slice(start, stop), slice(start * variables, stop * variables)

        def part(array: Array, index: slice) -> Array:
            return on_host(lambda array: array[(*lead, index)], array)

        return unchecked(
            Projection,
            *(part(array, rows) for array in (self.mean, self.se)),
            part(self._centre, entries),
            sliced(self._error, entries.start, entries.stop),
            *(part(array, entries) for array in (self._loose, self._reach)),
            span_of(self.dates, start, stop),
            None if self.origin is None else self.origin + start,
            self.columns,
            self.in_logs,
            self.names,
            self._skew and Skew(*(part(array, entries) for array in self._skew)),
            _relabelled(self._own_dates, lambda dates: dates.span(start, stop)),
        )

    def _widened(self, slopes: Float[Array, "entries rank"], cov: Array) -> Self:
        """These values of one series, with `slopes @ cov @ slopes.T` added to their covariance."""
        found = self._each(_widen, slopes, cov)
        skew = self._skew
        if skew and self.in_logs:
            # Expected levels that were made to add up must stay as they are.
            xp = array_module(found, skew)
            old, new = (xp.where(skew.lift != 0, one.se.ravel(), 0.0) for one in (self, found))
            skew = skew._replace(lift=skew.lift - (new**2 - old**2) / 2)
        return replace(self, se=found.se, _error=found._error, _skew=skew)

    def column(self, variable: Name) -> "Projection":
        """One variable of a vector process, or one state.

        Args:
            variable: Its name or position.
        """
        if len(self._shape) < 2:
            raise ValueError("this projection has only one variable")
        (rows, n), batch = self._shape, self._batch
        at = find_variable(variable, self.columns or (), n)
        first = np.broadcast_to(np.arange(rows) * n + at, (*batch, rows))
        error = Mapped(self._error, Banded(first, np.ones((*batch, rows, 1))))  # type: ignore[arg-type]
        hidden = (
            self._centre[..., at::n],
            error,
            self._loose[..., at::n, :],
            self._reach[..., at::n],
        )
        logs = self.in_logs[at] if isinstance(self.in_logs, tuple) else self.in_logs
        labels = self.dates, self.origin, None, logs, self.names
        skew = self._skew and Skew(*(array[..., at::n] for array in self._skew))
        return Projection(
            self.mean[..., at], self.se[..., at], *hidden, *labels, skew, self._own_dates
        )

    def levels(self, *, unbiased: bool = False) -> "Projection":
        """Leave logs: the median `exp(mean)`, or with `unbiased` the log-normal mean.

        The bounds of `interval` are the exponentials of those in logs; `se` and `cov` are right to
        first order. Sums and means of levels get log-normal bounds too, which are approximate.

        Args:
            unbiased: Give the log-normal mean, in place of the median.
        """
        if not self.in_logs:
            raise ValueError("this projection is not in logs")
        # A level that is unknown stays unknown in any sum, since the sum is not linear in logs.
        xp, shape, entries = array_module(self.mean), self._centre.shape, self._centre.shape[-1]
        se = self.se.reshape(shape)
        unknown = xp.isinf(se)
        lift = xp.where(unknown, 0.0, se) ** 2 / 2 + (self._skew.lift if self._skew else 0.0)
        logged = np.resize(self.in_logs, entries)
        plain, lift = unknown | ~logged, lift * logged
        factor = xp.exp(xp.where(plain, 0.0, self._centre + (lift if unbiased else 0)))
        level, skew = xp.where(logged, factor, self._centre), Skew.of(Law.LOG_NORMAL, shape)
        skew = skew._replace(law=skew.law * logged, lift=lift)
        skew = skew._replace(median=-lift) if unbiased else skew
        # Arbitrary distinct weights, which no combination of unknown levels cancels by chance.
        loose = unknown[..., None] * np.random.default_rng(0).uniform(1, 2, (entries, 1))
        mean, se = (
            a.reshape(self.se.shape) for a in (xp.where(unknown, np.nan, level), factor * se)
        )
        error = scaled(self._error, factor, xp.exp(xp.where(plain, -np.inf, self._centre)))
        labels = self.dates, self.origin, self.columns, False, self.names
        return Projection(
            mean, se, level, error, loose, xp.ones(shape), *labels, skew, self._own_dates
        )

    def to_frame(self, level: Levels = 0.95) -> "pd.DataFrame":
        """A frame of `mean`, `se`, `lower` and `upper`, by series and by date or position.

        With a list of levels, such as `[0.8, 0.95]`, the bounds are `lower_80`, `upper_80`,
        `lower_95` and `upper_95`.
        """
        from ._projection_display import projection_frame

        return projection_frame(self, level)

    def plot(self, level: float = 0.95, *, ax: Panels = None, label: str | None = None) -> Any:
        """Draw the mean and its band, or those of a few series, and return the axes."""
        from ._projection_display import plot_projection

        return plot_projection(self, level, ax, label)

    def __repr__(self) -> str:
        return f"Projection(shape={self.mean.shape}, dates={self.dates}, in_logs={self.in_logs})"


def _relabelled(
    own: tuple[Dates | None, ...] | None, change: Callable[[Dates], Dates | None]
) -> tuple[Dates | None, ...] | None:
    """The dates of each series after a `change`, which is made once for all that share theirs."""
    if own is None:
        return None
    distinct = {id(dates): dates for dates in own}
    changed = {key: dates and change(dates) for key, dates in distinct.items()}
    return tuple(changed[id(dates)] for dates in own)


class WindowWeights(NamedTuple):
    """Windows as the arguments of `Projection.filtered`, with the labels of their rows."""

    first: Int[np.ndarray, " n"]
    weights: Float[np.ndarray, "n width"]
    dates: Dates | None
    origin: int


def window_weights(groups: Groups, how: HowOrGrowth) -> WindowWeights:
    """The weights with which `aggregate` reads some windows."""
    (first, weights), skip = groups.banded(how), int(how == "growth")
    if skip and (len(first) < 2 or not groups.k.all()):
        raise ValueError("how='growth' needs at least two windows, and none of length 0")
    dates = span_of(groups.dates, skip, len(first))
    return WindowWeights(first[skip:], weights[skip:], dates, skip)


def banded_rows(first: ArrayLike, weights: ArrayLike, variables: int) -> Banded:
    """The matrix that puts these weights on the periods of each variable, in `mean.ravel()`."""
    xp = array_module(first, weights)
    starts, rows = xp.asarray(first), xp.asarray(weights, float)
    if variables > 1:
        starts = (starts[..., None] * variables + np.arange(variables)).reshape(
            *starts.shape[:-1], -1
        )
        spaced = (rows[..., None] * np.eye(1, variables)).reshape(*rows.shape[:-1], -1)
        rows = xp.repeat(spaced, variables, axis=-2)
    return Banded(starts, rows)


def projection(
    centre: Float[Array, "n *variables"],
    error: AbstractCovariance,
    loose: Float[Array, "entries starts"] | None = None,
    reach: Float[Array, " entries"] | None = None,
    **labels: Any,
) -> Projection:
    """Build the projection of one series.

    `error` is the covariance of `centre.ravel()`. Each row of `loose` says how that entry moves
    with values the data leave open, and `reach` gives the size of the terms that made the row.
    """
    flat = centre.ravel()
    loose = jnp.zeros((flat.size, 0)) if loose is None else loose
    reach = jnp.ones(flat.size) if reach is None else reach
    mean, se = mean_and_se(flat, error.diagonal(), loose, reach)
    shape = centre.shape
    return Projection(mean.reshape(shape), se.reshape(shape), flat, error, loose, reach, **labels)


def mean_and_se(
    centre: Either, variance: Either, loose: Either, reach: Either
) -> tuple[Array, Array]:
    """The public fields of a projection from its private ones, with any leading axes."""
    xp = array_module(centre, variance, loose, reach)
    unknown = xp.abs(loose).sum(-1) > _LOOSE * reach
    # Two `where`s keep the gradient finite at values that are known exactly.
    se = xp.where(variance <= 0, 0.0, xp.sqrt(xp.where(variance <= 0, 1.0, variance)))
    return xp.where(unknown, np.nan, centre), xp.where(unknown, np.inf, se)


def normal_quantile(level: float) -> Array | float:
    """The half-width, in standard errors, of an interval with coverage `level`."""
    if is_traced(level):
        return ndtri(0.5 + level / 2)
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}")
    return NormalDist().inv_cdf(0.5 + float(level) / 2)


def _of_one(function: Callable[..., T], shared: tuple[Either | Banded, ...], one: Projection) -> T:
    return function(one, *shared)


@compiled
def _over_batch(function: Callable[..., T], whole: Projection, shared: tuple) -> T:
    def one(single: Projection) -> T:
        return function(single, *shared)

    for _ in whole._batch:
        one = jax.vmap(one)
    return one(whole)


def _dense_cov(p: Projection) -> Array:
    cov, known = p._error.matmul(jnp.eye(p._error.size)), ~jnp.isinf(p.se.ravel())
    unknown = jnp.where(jnp.eye(len(cov), dtype=bool), jnp.inf, jnp.nan)
    return jnp.where(known[:, None] & known, (cov + cov.T) / 2, unknown)


def _apply_dense(p: Projection, rows: Array) -> tuple[Projection, Array]:
    """The sums, and their covariance, which the caller makes their `_error` of."""
    cov = rows @ p._error.matmul(rows.T)
    found = projection(rows @ p._centre, Dense(cov), rows @ p._loose, jnp.abs(rows) @ p._reach)
    return replace(
        _with_skew(found, p, rows.__matmul__, jnp.abs(rows).__matmul__), _error=None
    ), cov


def check_draws(key: Array, n: int, values: int) -> int:
    """The number of draws of so many `values`, if it and the key are valid."""
    raw = getattr(key, "dtype", None) == np.uint32 and key.ndim == 1
    if not (key.ndim == 0 if is_key(key) else raw):
        raise TypeError(f"key must be one JAX key, such as jax.random.key(0); got {key!r}")
    n = check_integer("n", n, 1)
    check_size("n times the number of values", n * values, MAX_CELLS // 4, "Draw them in parts.")
    return n


def key_rows(key: Array, count: int) -> Shaped[Array, "count words"]:
    """`jax.random.split` as plain numbers, which a batch can cut and send."""
    return jax.random.key_data(jax.random.split(key, count))


@compiled
def draws_of(
    n: int, mean: Float[Array, "*shape"], error: AbstractCovariance, key: Array
) -> Float[Array, "n *shape"]:
    """The draws of one series."""
    return mean + error.draw(key, n).T.reshape(n, *mean.shape)


def _with_skew(
    sums: Projection,
    p: Projection,
    weighted: Callable[[Array], Array],
    absolute: Callable[[Array], Array],
) -> Projection:
    """Weighted sums of `p`, with the laws that follow from its own."""
    if p._skew is None or p.in_logs:
        return sums
    skew = of_sums(p._skew, p._centre, p.se.ravel(), sums.se.ravel(), weighted, absolute)
    return replace(sums, _skew=skew)


def weighted_sums(p: Projection, matrix: Banded) -> Projection:
    """The projection of `matrix @ mean.ravel()`, for one series.

    The caller supplies its `_error`, since a compiled program would return a copy of that of `p`.
    """
    centre = matrix.matmul(p._centre[:, None]).reshape(-1, *p._shape[1:])
    absolute = Banded(matrix.first, jnp.abs(matrix.weights))
    reach = absolute.matmul(p._reach[:, None])[:, 0]
    found = projection(centre, Mapped(p._error, matrix), matrix.matmul(p._loose), reach)
    return replace(_with_skew(found, p, matrix.matmul, absolute.matmul), _error=None)


def _widen(p: Projection, slopes: Array, cov: Array) -> Projection:
    error = p._error.widened(slopes, cov)
    return projection(p._centre.reshape(p._shape), error, p._loose, p._reach)
