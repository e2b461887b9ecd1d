"""The projections of series whose lengths or dates differ."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .._limits import bucket, round_length
from .._numerics.covariance import Banded, Mapped, unsliced
from .._trees import is_tracing, replace, unchecked
from .._typing import Levels, Name, Numbers, Panels
from .._warnings import DataWarning, silenced, warn
from ..batch._map import map_rows
from ..batch._names import BySeries, label
from ..data._aggregated import HowOrGrowth
from ..data._regroup import Groups, is_frequency, regroup
from ..display._result import Result
from ._projection import (
    Projection,
    WindowWeights,
    banded_rows,
    check_draws,
    draws_of,
    key_rows,
    weighted_sums,
    window_weights,
)

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


class ProjectionList(BySeries[Projection], Result):
    """A list with a `Projection` for each series, which has the methods of one.

    Each method works on every series, and `to_frame` gives one frame by series and date. Where a
    `Projection` has an array with a leading axis, this has a list of arrays. An entry is `None` if
    an analysis could not be made for its series.
    """

    def _map(self, function: Callable[[Projection], T]) -> Any:
        """`function` of each series, whose name goes into any error."""
        found = list[T | None]()
        for i, one in enumerate(self):
            try:
                found.append(None if one is None else function(one))
            except ValueError as error:
                raise ValueError(f"series {label(self.names, i)!r}: {error}") from error
        return BySeries.of(found, self.names)

    @property
    def mean(self) -> BySeries[Array]:
        """The conditional means of each series."""
        return self._map(lambda one: one.mean)

    @property
    def se(self) -> BySeries[Array]:
        """Their standard errors."""
        return self._map(lambda one: one.se)

    @property
    def cov(self) -> BySeries[Array]:
        """The error covariance of each series, formed on each call."""
        return self._map(lambda one: one.cov)

    @property
    def in_logs(self) -> bool:
        """Whether any series is in logs."""
        return any(one.in_logs for one in self if one is not None)

    def interval(self, level: float = 0.95) -> tuple[BySeries[Array], BySeries[Array]]:
        """The lower bounds of each series, and the upper ones; see `Projection.interval`."""
        pairs = self._map(lambda one: one.interval(level))
        lower, upper = ([pair and pair[side] for pair in pairs] for side in (0, 1))
        return BySeries.of(lower, self.names), BySeries.of(upper, self.names)

    def sample(self, key: Array, n: int = 1) -> BySeries[Array]:
        """`n` draws of each series, independent of the others; see `Projection.sample`."""
        present = {i: one for i, one in enumerate(self) if one is not None}
        if odd := [one for one in present.values() if not isinstance(one, Projection)]:
            raise TypeError(f"this is a list of {type(odd[0]).__name__}, which has no draws")
        n = check_draws(key, n, sum(one.mean.size for one in present.values()))
        keys, found = key_rows(key, len(self)), list[Any]([None] * len(self))
        traced = is_tracing(key, list(present.values()))
        for positions in [[i] for i in present] if traced else _alike(present):
            own = [present[i] for i in positions]
            draws = (
                [Projection.sample(own[0], keys[positions[0]], n)]
                if traced
                else _sampled(own, np.asarray(keys)[positions], n)
            )
            for i, one in zip(positions, draws, strict=True):
                found[i] = one
        return BySeries.of(found, self.names)

    def apply(self, matrix: Numbers) -> "ProjectionList":
        """`Projection.apply`, for series that have as many values as `matrix` has columns."""
        return self._map(lambda one: one.apply(matrix))

    def filtered(self, first: ArrayLike, weights: ArrayLike) -> "ProjectionList":
        """`Projection.filtered` of each series."""
        return self._map(lambda one: one.filtered(first, weights))

    def between(self, start: int, stop: int) -> "ProjectionList":
        """The rows `[start, stop)` of each series.

        Args:
            start, stop: Positions, counted from each series' own first row.
        """
        return self._map(lambda one: one.between(start, stop))

    def column(self, variable: Name) -> "ProjectionList":
        """One variable of each vector process, by name or position."""
        return self._map(lambda one: one.column(variable))

    def levels(self, *, unbiased: bool = False) -> "ProjectionList":
        """Leave logs; see `Projection.levels`. Series that are in levels already stay so."""
        if not self.in_logs:
            raise ValueError("these projections are not in logs")
        return self._map(lambda one: one.levels(unbiased=unbiased) if one.in_logs else one)

    def aggregate(
        self, k: "Numbers | str | pd.DateOffset", how: HowOrGrowth = "sum"
    ) -> "ProjectionList":
        """`Projection.aggregate` of each series, on its own dates.

        One warning counts the series with periods that fill no whole window. A series that has no
        whole window gets no rows, and another warning.
        """
        present = {i: one for i, one in enumerate(self) if one is not None}
        if is_tracing(list(present.values())) or not all(
            isinstance(one, Projection) for one in present.values()
        ):
            return self._map(lambda one: one.aggregate(k, how))
        self._map(lambda one: Projection._check_aggregation(one, how))
        windows, failed, partial = _windows_of(present, k, how)
        if failed:
            at = min(failed)
            cause = f"series {label(self.names, at)!r}: {failed[at]}"
            if len(failed) == len(present):
                raise ValueError(cause)
            warn(f"{len(failed):,} of {len(self):,} series get no rows; in {cause}", DataWarning)
        if partial:
            warn(
                f"left out the leading or trailing periods that fill no whole window, in "
                f"{len(partial):,} of {len(self):,} series, such as "
                f"{label(self.names, min(partial))!r}",
                DataWarning,
            )
        found = list[Any](self)
        for positions in _alike(present):
            sums = _aggregated([self[i] for i in positions], [windows[i] for i in positions])
            for i, one in zip(positions, sums, strict=True):
                found[i] = one
        return self.of(found, self.names)

    def to_frame(self, level: Levels = 0.95) -> "pd.DataFrame":
        """One frame by series and by date or position; see `Projection.to_frame`."""
        from ._projection_display import list_frame

        return list_frame(self, level)

    def plot(self, level: float = 0.95, *, ax: Panels = None) -> Any:
        """Draw the means and bands of a few series, and return the axes."""
        from ._projection_display import plot_series

        return plot_series(self, level, ax)


ProjectionList.holds(Projection)

_NO_WINDOWS = WindowWeights(np.zeros(0, int), np.zeros((0, 1)), None, 0)


def _windows_of(
    series: dict[int, Projection], k: "Numbers | str | pd.DateOffset", how: HowOrGrowth
) -> tuple[dict[int, WindowWeights], dict[int, ValueError], list[int]]:
    """By position: each series' windows, why some have none, and which have periods left over.

    Reading a calendar takes longer than smoothing a series. So of the series that start on one
    date, the longest is read, and the others take the first of its windows.
    """
    windows, failed, partial = dict.fromkeys(series, _NO_WINDOWS), dict[int, ValueError](), []
    longest, weighted = dict[Hashable, tuple["pd.Index", Groups]](), {}

    def groups_of(one: Projection) -> tuple[Hashable, Groups]:
        """With a key that the series with the same windows share."""
        periods, dates = len(one.mean), one.dates
        if not (dates and periods and is_frequency(k)):
            return (periods, id(dates)), regroup(periods, k, dates)
        start = dates.index.dtype, dates.index[0], dates.covers
        if start not in longest:
            longest[start] = dates.index, regroup(periods, k, dates)
        index, groups = longest[start]
        count = int(np.searchsorted(groups.start + groups.k.cumsum(), periods, "right"))
        if count and index[:periods].equals(dates.index):
            return (start, count), groups._replace(k=groups.k[:count])
        return (periods, id(dates)), regroup(periods, k, dates)

    with silenced(DataWarning):
        for i in sorted(series, key=lambda i: -len(series[i].mean)):
            try:
                key, groups = groups_of(series[i])
                if key not in weighted:
                    weighted[key] = window_weights(groups, how)
            except ValueError as error:
                failed[i] = error
                continue
            windows[i] = weighted[key]
            if groups.k.sum() < len(series[i].mean):
                partial.append(i)
    return windows, failed, partial


def _alike(series: dict[int, Projection]) -> list[list[int]]:
    """The positions of series that were cut from arrays of the same shapes."""
    found = defaultdict[Hashable, list[int]](list)
    for i, one in series.items():
        leaves, structure = jax.tree.flatten(unsliced(one._error)[0])
        form = one.mean.shape[1:], one._loose.shape[1], one._skew is None, one.in_logs
        found[structure, form, *map(np.shape, leaves)].append(i)
    return list(found.values())


def _stacked(arrays: Sequence[ArrayLike], starts: Sequence[int], *shape: int) -> np.ndarray:
    """A row of this `shape` for each array, which lies in it from its start on, amid zeros."""
    rows = np.zeros((len(arrays), *shape), np.asarray(arrays[0]).dtype)
    for row, array, start in zip(rows, map(np.asarray, arrays), starts, strict=True):
        row[start:][tuple(map(slice, array.shape))] = array
    return rows


def _sampled(series: list[Projection], keys: np.ndarray, n: int) -> list[Array]:
    """The draws of series that are `_alike`, by one program whatever their lengths."""
    bases, starts = zip(*(unsliced(one._error) for one in series), strict=True)
    means = _stacked([np.ravel(one.mean) for one in series], starts, bases[0].size)
    errors = jax.tree.map(lambda *leaves: np.stack(leaves), *bases)
    rows = zip(map_rows(draws_of, means, errors, keys, shared=(n,)), series, starts, strict=True)
    return [
        draws[:, start : start + one.mean.size].reshape(n, *one.mean.shape)
        for draws, one, start in rows
    ]


def _aggregated(series: list[Projection], windows: list[WindowWeights]) -> list[Projection]:
    """The sums of series that are `_alike`, by one program whatever their lengths."""
    bases, starts = zip(*(unsliced(one._error) for one in series), strict=True)
    example, size, zeros = series[0], bases[0].size, [0] * len(series)
    variables = math.prod(example.mean.shape[1:])

    def uncut(*arrays: Array | np.ndarray) -> Any:
        return _stacked(arrays, starts, size, *arrays[0].shape[1:])

    centre, loose, reach, skew = jax.tree.map(
        uncut, *((one._centre, one._loose, one._reach, one._skew) for one in series)
    )
    # Only a skewed band depends on the standard errors of the terms.
    se = centre if skew is None else uncut(*(np.ravel(one.se) for one in series))
    mean, se = (rows.reshape(len(series), -1, *example.mean.shape[1:]) for rows in (centre, se))
    errors = jax.tree.map(lambda *leaves: np.stack(leaves), *bases)
    whole = Projection(mean, se, centre, errors, loose, reach, in_logs=example.in_logs, _skew=skew)

    rows = round_length(max(len(one.first) for one in windows))
    width = bucket(max(one.weights.shape[1] for one in windows))
    first = _stacked([one.first for one in windows], zeros, rows)
    weights = _stacked([one.weights for one in windows], zeros, rows, width)
    matrix = banded_rows(first + np.array(starts)[:, None] // variables, weights, variables)

    leaves, structure = jax.tree.flatten(map_rows(weighted_sums, whole, matrix))
    found = []
    for i, (one, base, own) in enumerate(zip(series, bases, windows, strict=True)):
        sums = structure.unflatten([leaf[i] for leaf in leaves])
        error = unchecked(Mapped, base, unchecked(Banded, matrix.first[i], matrix.weights[i]))
        # Equinox takes longer to bind a method than this one takes to run.
        sums = Projection._rows(replace(sums, _error=error), 0, len(own.first))
        labels = {"dates": own.dates, "origin": own.origin, "columns": one.columns}
        found.append(replace(sums, in_logs=one.in_logs, **labels))
    return found
