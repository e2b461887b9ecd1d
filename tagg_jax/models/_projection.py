"""Estimates of unobserved values, with the covariance of their errors."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Either
from .._compile import compiled
from .._limits import MAX_CELLS, MAX_DENSE, check_size
from .._numerics.covariance import AbstractCovariance, Banded, Dense, Mapped, Slice, Widened
from .._trees import array_module, is_traced, on_host, replace, unchecked
from .._typing import Name, Numbers, Panels
from ..batch._names import Names
from ..data._aggregated import HOWS_AND_GROWTH, HowOrGrowth
from ..data._checks import as_floats, check_choice, find_variable, refuse_where
from ..data._dates import Dates, span_of
from ..data._regroup import regroup
from ..display._result import Result
from ._skew import Law, Skew, of_sums

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")

_LOOSE = 1e-9
"""A dependence on undetermined values below this, relative to its parts, is rounding error."""


class Projection(eqx.Module, Result):
    """Conditional means and standard errors, with the parameters taken as known.

    What the data cannot determine has a NaN `mean` and an infinite `se`; a combination of such
    values may still be determined. Results for a batch have a leading axis.

    Attributes:
        mean: Shape `(n,)`, or `(n, variables)` for a vector process.
        se: The root mean squared error of each entry of `mean`.
        in_logs: Whether these are logarithms; `levels` converts them.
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
    in_logs: bool = eqx.field(static=True, default=False)
    names: Names = eqx.field(static=True, default=None)
    _skew: Skew | None = None

    @property
    def _batch(self) -> tuple[int, ...]:
        return self._centre.shape[:-1]

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.mean.shape[len(self._batch) :]

    def _each(self, function: Callable[..., T], *shared: Array | np.ndarray | Banded) -> T:
        """Apply a function of one series' projection across the batch."""
        bare = replace(self, dates=None, origin=0, columns=None, names=None)
        return _over_batch(function, bare, shared)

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

    def apply(self, matrix: Numbers) -> "Projection":
        """The projection of `matrix @ mean.ravel()`. A vector counts as one row."""
        given, size = as_floats("matrix", matrix), self._error.size
        rows = given[None] if given.ndim == 1 else given
        if rows.ndim != 2 or rows.shape[1] != size:
            raise ValueError(f"matrix must have {size} columns; got shape {given.shape}")
        check_size("the number of rows of matrix", len(rows), MAX_DENSE)
        if not is_traced(rows):
            refuse_where(~np.isfinite(rows), "matrix", rows, "be finite")
        return replace(self._each(_apply_dense, rows), in_logs=self.in_logs, names=self.names)

    def aggregate(
        self, k: "Numbers | str | pd.DateOffset", how: HowOrGrowth = "sum"
    ) -> "Projection":
        """Sums, means or samples over consecutive windows, with the covariances counted.

        `k` is a length, an array of lengths, or, with dates, a frequency such as `"Q"`. Periods
        that fill no whole window are left out, with a warning. With `how="growth"` the result
        starts at the second window, since the first has none before it.
        """
        how = check_choice("how", how, HOWS_AND_GROWTH)
        if self.in_logs and how == "sum":
            raise ValueError(
                "this projection is in logs, and a sum of logs is not the log of a total: "
                "use levels().aggregate(...), or how='mean'"
            )
        groups = regroup(self._shape[0], k, self.dates)
        (first, weights), skip = groups.banded(how), int(how == "growth")
        if skip and (len(first) < 2 or not groups.k.all()):
            raise ValueError("how='growth' needs at least two windows, and none of length 0")
        dates = span_of(groups.dates, skip, len(first))
        return replace(self.filtered(first[skip:], weights[skip:]), dates=dates, origin=skip)

    def filtered(self, first: ArrayLike, weights: ArrayLike) -> "Projection":
        """The projection whose row `i` is `sum(weights[i, j] * mean[first[i] + j] for j)`."""
        result = self._each(_apply_banded, Banded(jnp.asarray(first), jnp.asarray(weights)))
        return replace(result, columns=self.columns, in_logs=self.in_logs, names=self.names)

    def between(self, start: int, stop: int) -> "Projection":
        """The rows `[start, stop)`."""
        if not 0 <= start < stop <= self._shape[0]:
            raise ValueError(f"[{start}, {stop}) is not a span of the {self._shape[0]} rows")
        if stop - start == self._shape[0] and type(self) is Projection:
            return replace(self, dates=span_of(self.dates, start, stop))
        variables, lead = math.prod(self._shape[1:]), (slice(None),) * len(self._batch)
        rows, entries = slice(start, stop), slice(start * variables, stop * variables)

        def part(array: Array, index: slice) -> Array:
            return on_host(lambda array: array[(*lead, index)], array)

        return unchecked(
            Projection,
            *(part(array, rows) for array in (self.mean, self.se)),
            part(self._centre, entries),
            unchecked(Slice, self._error, entries.start, entries.stop),
            *(part(array, entries) for array in (self._loose, self._reach)),
            span_of(self.dates, start, stop),
            None if self.origin is None else self.origin + start,
            self.columns,
            self.in_logs,
            self.names,
            self._skew and Skew(*(part(array, entries) for array in self._skew)),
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
        """One variable of a vector process, by name or position."""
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
        labels = self.dates, self.origin, None, self.in_logs, self.names
        skew = self._skew and Skew(*(array[..., at::n] for array in self._skew))
        return Projection(self.mean[..., at], self.se[..., at], *hidden, *labels, skew)

    def levels(self, *, unbiased: bool = False) -> "Projection":
        """Leave logs: the median `exp(mean)`, or with `unbiased` the log-normal mean.

        The bounds of `interval` are the exponentials of those in logs; `se` and `cov` are right to
        first order. Sums and means of levels get log-normal bounds too, which are approximate.
        """
        if not self.in_logs:
            raise ValueError("this projection is not in logs")
        # A level that is unknown stays unknown in any sum, since the sum is not linear in logs.
        xp, shape, entries = array_module(self.mean), self._centre.shape, self._centre.shape[-1]
        se = self.se.reshape(shape)
        unknown, first = xp.isinf(se), np.broadcast_to(np.arange(entries), shape)
        lift = xp.where(unknown, 0.0, se) ** 2 / 2 + (self._skew.lift if self._skew else 0.0)
        level = xp.exp(xp.where(unknown, 0.0, self._centre + (lift if unbiased else 0)))
        skew = Skew.of(Law.LOG_NORMAL, shape)._replace(lift=lift)
        skew = skew._replace(median=-lift) if unbiased else skew
        # Arbitrary distinct weights, which no combination of unknown levels cancels by chance.
        loose = unknown[..., None] * np.random.default_rng(0).uniform(1, 2, (entries, 1))
        mean, se = (
            a.reshape(self.se.shape) for a in (xp.where(unknown, np.nan, level), level * se)
        )
        error = Mapped(self._error, Banded(first, level[..., None]))  # type: ignore[arg-type]
        labels = self.dates, self.origin, self.columns, False, self.names
        return Projection(mean, se, level, error, loose, xp.ones(shape), *labels, skew)

    def to_frame(self, level: float = 0.95) -> "pd.DataFrame":
        """A frame of `mean`, `se`, `lower` and `upper`, indexed by date or position."""
        from ._projection_display import projection_frame

        return projection_frame(self, level)

    def plot(self, level: float = 0.95, *, ax: Panels = None, label: str | None = None) -> Any:
        """Draw the mean and its band, and return the axes."""
        from ._projection_display import plot_projection

        return plot_projection(self, level, ax, label)

    def __repr__(self) -> str:
        return f"Projection(shape={self.mean.shape}, dates={self.dates}, in_logs={self.in_logs})"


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


def _apply_dense(p: Projection, rows: Array) -> Projection:
    error = Dense(rows @ p._error.matmul(rows.T))
    found = projection(rows @ p._centre, error, rows @ p._loose, jnp.abs(rows) @ p._reach)
    return _with_skew(found, p, rows.__matmul__, jnp.abs(rows).__matmul__)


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


def _apply_banded(p: Projection, matrix: Banded) -> Projection:
    variables = p._centre.size // p._shape[0]
    if variables > 1:
        first = (matrix.first[:, None] * variables + jnp.arange(variables)).ravel()
        spaced = jnp.kron(matrix.weights, jnp.eye(1, variables))
        matrix = Banded(first, jnp.repeat(spaced, variables, axis=0))
    return _mapped(p, matrix, matrix.matmul(p._centre[:, None]).reshape(-1, *p._shape[1:]))


def _mapped(p: Projection, matrix: Banded, centre: Array) -> Projection:
    absolute = Banded(matrix.first, jnp.abs(matrix.weights))
    reach = absolute.matmul(p._reach[:, None])[:, 0]
    found = projection(centre, Mapped(p._error, matrix), matrix.matmul(p._loose), reach)
    return _with_skew(found, p, matrix.matmul, absolute.matmul)


def _widen(p: Projection, slopes: Array, cov: Array) -> Projection:
    error = Widened(p._error, slopes, cov)
    return projection(p._centre.reshape(p._shape), error, p._loose, p._reach)
