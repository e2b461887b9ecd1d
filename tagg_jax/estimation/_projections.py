"""The verbs of a linear model on many series of any lengths, in padded groups."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import host_array
from .._limits import MAX_CELLS, MAX_GRID, check_size, round_closely, round_length
from .._numerics.covariance import AbstractCovariance, OneOf
from .._trees import is_tracing, replace, take, unchecked
from ..batch._batch import Batch, Ragged
from ..batch._groups import groups, rounded
from ..batch._map import map_rows
from ..batch._names import BySeries, Names
from ..batch._tiles import Leaf
from ..data._aggregated import Aggregated
from ..data._base import AbstractData
from ..data._checks import check_integer
from ..data._dates import Dates, span_of
from ..data._mixed import MixedFrequency
from ..display._result import NamesItsSeries
from ..models._base import AbstractModel
from ..models._objective import Params
from ..models._projection import Projection
from ..models._projection_list import ProjectionList
from ..models._skew import Law, Skew
from ..models._totals import added_up
from ..models.arima._model import ARIMA
from ..models.linear import _base as linear
from ..models.linear._base import AbstractLinearModel, check_exog_covers
from ..models.linear._inputs import Inputs, Observations, shared_inputs
from ..statespace._timeline import Grid, checked_grid
from ._portmanteau import ChiSquaredTest

Tree = TypeVar("Tree")
R = TypeVar("R")

Windowed: TypeAlias = Aggregated | MixedFrequency

Labels: TypeAlias = dict[str, Dates | tuple[Dates | None, ...] | int | bool | None]
"""Some of a projection's `dates`, `_own_dates`, `origin` and `in_logs`."""

Part: TypeAlias = tuple[Int[np.ndarray, " some"], Projection]
"""Positions in a batch, and the projections of those series."""

GroupInputs: TypeAlias = tuple[Int[np.ndarray, " some"], Inputs, int]
"""Positions in a batch, the inputs of those series, and the longest of their grids."""

_MOST_KEPT = 1 << 21
"""Series times periods times states, beyond which a smoother's covariances are not kept. Each takes
about five numbers, so this is some 80 MB."""


def grouped_inputs(
    model: AbstractLinearModel,
    params: Params,
    batch: AbstractData | Ragged,
    change: Callable[[Any], Windowed] | None = None,
    least: int | None = None,
) -> Iterator[GroupInputs]:
    """The groups of a batch, after any `change` of their data. See `shared_inputs` for `least`."""
    for positions, data in groups(model, batch):
        data: Any = rounded(model, data, 1)
        if data.exog is not None:
            # Regressors that a series lacks are NaN, and not the zeros of padding.
            series = Batch(batch).kinds
            own = [series[i % len(series)].exog.shape[-2] for i in positions]
            known = np.arange(data.exog.shape[1]) < np.array(own)[:, None]
            data = replace(data, exog=np.where(known[..., None], data.exog, np.nan))
        data = change(data) if change else data
        yield positions, shared_inputs(model, take(params, positions), data, least), data.span()


def _span(data: Windowed) -> int:
    # Equinox takes longer to bind a method than this one takes to run.
    return cast(Any, type(data)).span(data)


def _concatenated(parts: Iterable[tuple]) -> list[tuple]:
    """Pairs of positions and a tree of rows, with those of one form joined."""
    alike = defaultdict[tuple, list](list)
    for positions, tree in parts:
        leaves, structure = jax.tree.flatten(tree)
        forms = (leaf.shape[1:] if eqx.is_array(leaf) else leaf for leaf in leaves)
        alike[structure, *forms].append((positions, tree))

    def joined(*rows: np.ndarray) -> np.ndarray:
        first, *rest = rows
        return np.concatenate(rows) if eqx.is_array(first) and rest else first

    return [jax.tree.map(joined, *own) for own in alike.values()]


def merged(parts: Iterable[GroupInputs]) -> list[GroupInputs]:
    """The groups of several ARIMA models, with those that share a program as one."""
    listed = list(parts)
    longest = max(span for *_, span in listed)
    return [(*pair, longest) for pair in _concatenated(part[:2] for part in listed)]


def _on_rows(function: Callable[..., R], inputs: Inputs, *options: Leaf) -> R:
    """A verb's program for each series. Options that are arrays are the same for all."""
    rows = len(inputs.data.x)
    spread = (np.full(rows, one) if isinstance(one, np.ndarray) else one for one in options)
    return map_rows(function, inputs.values, inputs.data, *spread, shared=(inputs.model,))


def forecast_labels(data: Any, h: int) -> Labels:
    """The `dates` and `origin` of a forecast, once the regressors are known to reach so far."""
    check_size("h", h, MAX_GRID)
    ends = np.unique(np.sum(data.k, -1)).tolist() if hasattr(data, "k") else [data.span()]
    check_exog_covers(data.select(0), 0, ends[-1] + h)
    if len(ends) > 1:
        dates = {end: span_of(data.dates, end, end + h) for end in ends}
        own = tuple(dates[end] for end in np.sum(data.k, -1).tolist()) if data.dates else None
        return {"dates": None, "origin": None, "_own_dates": own}
    return {"dates": span_of(data.dates, ends[0], ends[0] + h), "origin": ends[0]}


def shared_labels(labels: Sequence[Labels]) -> Labels:
    """Those of one batch, from those of its series: `None` where they differ, but for dates."""
    shared = {
        name: value if all(one[name] == value for one in labels) else None
        for name, value in labels[0].items()
    }
    own = tuple(dates if isinstance(dates := one["dates"], Dates) else None for one in labels)
    return shared | {"_own_dates": own} if shared["dates"] is None and any(own) else shared


def forecasts(parts: Iterable[GroupInputs], h: int) -> Iterator[Part]:
    """The next `h` periods of each series, without labels."""
    for positions, inputs, _ in parts:
        checked_grid(inputs.size, Grid(h))
        check_size("h times the number of series", h * len(positions), MAX_CELLS)
        found = _on_rows(linear.forecasted, inputs, inputs.plan, round_length(h), np.asarray(h))
        yield positions, found.between(0, h)


class RecomputedError(AbstractCovariance):
    """The error covariance of a smoothed series, which runs the smoother again when it is used.

    Its factors would take several times the memory of the estimates and all their inputs.
    """

    values: Params
    data: Windowed | Observations
    stop: Int[Array, ""]
    model: ARIMA | None = eqx.field(static=True)
    grid: Grid = eqx.field(static=True)

    def projection(self) -> Projection:
        """The smoothed series, with the factors of its covariance."""
        given = self.model, self.values, self.data, self.grid
        return linear.smoothed(*given, False, host_array(0), self.stop)

    @property
    def size(self) -> int:
        return self.grid.periods

    @property
    def has_quick_band(self) -> bool:
        return True

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        return self.projection()._error.matmul(columns)

    def band(self, width: int) -> Float[Array, "size width"]:
        return self.projection()._error.band(width)

    def diagonal(self) -> Float[Array, " size"]:
        return self.projection()._error.diagonal()

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        return self.projection()._error.draw(key, n)


def _without_error(smoother: RecomputedError) -> Projection:
    return replace(smoother.projection(), _error=None)


def _smoothed_rows(inputs: Inputs, stop: int) -> Projection:
    """The smoother of each series, on a grid of at least `stop` periods."""
    rows, model, overlap = len(inputs.data.x), inputs.model, inputs.data.overlap
    large = rows * stop * (inputs.size + overlap[0] + 1) > _MOST_KEPT
    # Any other model may run a user's code, which could give other numbers later.
    if not large or not (model is None or type(model) is ARIMA):
        grid = checked_grid(inputs.size, Grid(inputs.room(stop), *overlap))
        return _on_rows(linear.smoothed, inputs, grid, False, *map(host_array, (0, stop)))
    grid = checked_grid(inputs.size, Grid(round_closely(stop), *overlap))
    error = unchecked(RecomputedError, inputs.values, inputs.data, np.full(rows, stop), model, grid)
    return replace(map_rows(_without_error, error), _error=error)


def smoothed(
    parts: Iterable[GroupInputs], periods: int | None, logs: Bool[np.ndarray, " series"]
) -> Iterator[Part]:
    """The first `periods` of each series, without labels; by default, at least all of its own.

    `logs` says of each series in the batch whether its values are logarithms.
    """
    for positions, inputs, span in parts:
        stop = periods or span
        found = _smoothed_rows(inputs, stop).between(0, stop)
        yield positions, added_up(found, inputs.data) if logs[positions[0]] else found


def one_by_one(parts: Iterable[Part], labels: Sequence[Labels]) -> list[Projection]:
    """A projection for each series, with its own labels."""
    found = list[Any](labels)
    for positions, part in parts:
        leaves, structure = jax.tree.flatten(part)
        for row, i in enumerate(positions):
            found[i] = replace(structure.unflatten([leaf[row] for leaf in leaves]), **labels[i])
    return found


def _forecast(
    model: AbstractLinearModel, params: Params, batch: Batch, h: int
) -> Projection | list[Projection]:
    h = check_integer("h", h, 1)
    labels = [forecast_labels(one, h) | {"in_logs": one.in_logs} for one in batch.kinds]
    parts = forecasts(grouped_inputs(model, params, batch.data), h)
    if isinstance(batch.data, Ragged):
        return one_by_one(parts, labels)
    return replace(next(parts)[1], **labels[0])


def _smooth(
    model: AbstractLinearModel, params: Params, batch: Batch, *, periods: int | None = None
) -> Projection | list[Projection]:
    series, labels, ragged = batch.kinds, [], isinstance(batch.data, Ragged)
    spans = [_span(one) for one in series]
    if periods is not None:
        spans = [periods := check_integer("periods", periods, max(spans))] * len(spans)
    for one, span in zip(series, spans, strict=True):
        check_exog_covers(one if ragged else one.select(0), 0, span)
        labels.append({"dates": one.dates, "in_logs": one.in_logs})
    logs = np.broadcast_to([one.in_logs for one in series], batch.size)
    # The span of padded data may be far beyond that of any series.
    own, inputs = np.broadcast_to(spans, batch.size), grouped_inputs(model, params, batch.data)
    parts = smoothed(((at, some, int(own[at].max())) for at, some, _ in inputs), periods, logs)
    if not ragged:
        return replace(next(parts)[1], **labels[0]).between(0, spans[0])
    pairs = zip(one_by_one(parts, labels), spans, strict=True)
    return [Projection._rows(one, 0, span) for one, span in pairs]


def _residuals(model: AbstractLinearModel, params: Params, batch: Batch) -> Array | list[Array]:
    found = list[Any]([None] * batch.size)
    for positions, inputs, _ in grouped_inputs(model, params, batch.data):
        rows = _on_rows(linear.innovations, inputs, inputs.plan)[1]
        if not isinstance(batch.data, Ragged):
            return rows[:, : batch.data.x.shape[1]]
        for i, row in zip(positions, rows, strict=True):
            found[i] = row[: len(batch.kinds[i].x)]
    return found


_VERBS = {
    "forecast": (_forecast, {"h"}),
    "smooth": (_smooth, {"periods"}),
    "residuals": (_residuals, set()),
}


def in_groups(
    model: AbstractModel,
    name: str,
    params: Params,
    batch: Batch,
    args: tuple[int, ...],
    options: dict[str, int | None],
) -> Any:
    """What a method of the model gives for each series; `None` if it is not one for groups."""
    verb, takes = _VERBS.get(name, (None, set()))
    if not verb or getattr(type(model), name, None) is not getattr(AbstractLinearModel, name):
        return None
    if (
        not options.keys() <= takes
        or (args and name != "forecast")
        or is_tracing(params, batch.data)
    ):
        return None
    if ragged := isinstance(batch.data, Ragged):
        batch = batch._replace(data=Ragged(batch.data.series))  # A study may draw them on demand.
    if not all(isinstance(one, Aggregated | MixedFrequency) and _span(one) for one in batch.kinds):
        return None
    batch = batch if ragged else batch._replace(data=jax.device_get(batch.data).broadcast())
    found = verb(model, jax.device_get(params), batch, *args, **options)
    if not ragged:
        return jax.device_put(found)
    return (BySeries if name == "residuals" else ProjectionList).of(found, batch.names)


def side_by_side(parts: list[Part]) -> Projection:
    """One batch from parts whose errors may have different forms."""
    parts = _concatenated(parts)
    positions = np.concatenate([own for own, _ in parts])
    back = np.argsort(positions)
    if len(parts) == 1:
        return take(parts[0][1], back)
    which = np.repeat(np.arange(len(parts)), [len(own) for own, _ in parts])[back]
    row = np.concatenate([np.arange(len(own)) for own, _ in parts])[back]
    errors = tuple(take(part._error, row * (which == i)) for i, (_, part) in enumerate(parts))
    width, plain = max(part._loose.shape[-1] for _, part in parts), []
    skewed = any(part._skew for _, part in parts)
    for _, part in parts:
        if skewed and not part._skew:
            part = replace(part, _skew=Skew.of(Law.NORMAL, part._centre.shape))
        loose = np.pad(part._loose, ((0, 0), (0, 0), (0, width - part._loose.shape[-1])))
        plain.append(replace(part, _error=None, _loose=loose, origin=0, in_logs=False))
    joined = jax.tree.map(lambda *leaves: np.concatenate(leaves)[back], *plain)
    return replace(joined, _error=OneOf(errors, which))  # type: ignore[arg-type]


def with_names(found: Tree, names: Names) -> Tree:
    """What a batch of fits gave, with these names on every result in it that shows names."""

    def takes_names(node: NamesItsSeries | Leaf) -> bool:
        return isinstance(node, NamesItsSeries)

    def named(node: NamesItsSeries | Leaf) -> NamesItsSeries | Leaf:
        if not takes_names(node) or (isinstance(node, Projection) and not node._batch):
            return node
        return node.named(names) if isinstance(node, ChiSquaredTest) else replace(node, names=names)

    return jax.tree.map(named, found, is_leaf=takes_names)
