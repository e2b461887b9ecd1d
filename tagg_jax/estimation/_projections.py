"""Forecasts and smoothing for many series of any lengths, with a few compiled programs."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Int

from .._compile import compiled
from .._limits import round_length
from .._numerics.covariance import OneOf
from .._trees import replace, take
from ..batch._batch import Ragged, groups, rounded
from ..batch._devices import Hardware, chunk_shape
from ..batch._tiles import filled, map_tiles
from ..data._dates import span_of
from ..models._objective import Params
from ..models._projection import Projection
from ..models.linear import _projecting
from ..models.linear._base import AbstractLinearModel, check_exog_covers
from ..statespace._timeline import Grid, checked_grid

Part: TypeAlias = tuple[Int[np.ndarray, " some"], Projection]
"""Positions in a batch, and the projections of those series."""

_ROWS = 32


@compiled
def _on_rows(function: Any, model: Any, options: tuple, params: Any, *rows: Any) -> Any:
    return map_tiles(lambda own, *rest: function(model, own, *rest, *options), 1, params, *rows)


def map_series(
    function: Callable[..., Any], model: Any, options: tuple, params: Params, data: Any, *more: Any
) -> Any:
    """`function(model, params, series, *more, *options)` for the rows of a batch, in NumPy."""
    series, workload = len(data.values), model.workload(data.select(0), model.plan(data))
    size = 1 if series == 1 else min(chunk_shape(_ROWS * 4, workload, Hardware(1))[0], _ROWS)
    parts = []
    for first in range(0, series, size):
        stop = min(first + size, series)
        rows = take((params, data, *more), filled(first, stop, size))
        found = _on_rows(function, model, options, *rows)
        parts.append(take(jax.device_get(found), slice(stop - first)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _forecast(model: Any, params: Params, data: Any, plan: Any, h: int) -> Projection:
    return _projecting.forecast(model._form(params, data), data, plan, h)


def _smooth(model: Any, params: Params, data: Any, grid: Grid) -> Projection:
    return _projecting.smooth(model._form(params, data), data, grid, 0, False)


def _groups(model: AbstractLinearModel, batch: Any, change: Any) -> Iterator[tuple[Any, Any]]:
    """Positions and padded data, after any `change`. Regressors that a series lacks are NaN."""
    for positions, data in groups(model, batch):
        data: Any = rounded(model, data, 1)
        if data.exog is not None:
            ragged = isinstance(batch, Ragged)
            own = [batch[i].exog.shape[-2] for i in positions] if ragged else [batch.exog.shape[-2]]  # type: ignore[attr-defined]
            known = np.arange(data.exog.shape[1]) < np.array(own)[:, None]
            data = replace(data, exog=np.where(known[..., None], data.exog, np.nan))
        yield positions, change(data) if change else data


def forecast_labels(data: Any, h: int) -> dict[str, Any]:
    """The `dates` and `origin` of a forecast, once the regressors are known to reach so far."""
    ends = np.unique(np.sum(data.k, -1)).tolist() if hasattr(data, "k") else [data.span()]
    check_exog_covers(data.select(0), 0, ends[-1] + h)
    if len(ends) > 1:
        return {"dates": None, "origin": None}
    return {"dates": span_of(data.dates, ends[0], ends[0] + h), "origin": ends[0]}


def forecasts(
    model: AbstractLinearModel, params: Params, batch: Any, h: int, change: Any = None
) -> Iterator[Part]:
    """The next `h` periods of each series, without labels."""
    for positions, data in _groups(model, batch, change):
        checked_grid(model._process(data).size, Grid(h))
        options = model.plan(data), round_length(h)
        found = map_series(_forecast, model, options, take(params, positions), data)
        yield positions, found.between(0, h)


def smoothed(
    model: AbstractLinearModel, params: Params, batch: Any, periods: int | None, change: Any = None
) -> Iterator[Part]:
    """The first `periods` of each series, without labels; by default, at least all of its own."""
    for positions, data in _groups(model, batch, change):
        grid = checked_grid(
            model._process(data).size, Grid(round_length(periods or data.span()), *data.overlap)
        )
        found = map_series(_smooth, model, (grid,), take(params, positions), data)
        yield positions, found.between(0, periods) if periods else found


def one_by_one(parts: Iterable[Part], labels: list[dict[str, Any]]) -> list[Projection]:
    """A projection for each series, with its own labels."""
    found = list[Any](labels)
    for positions, part in parts:
        leaves, structure = jax.tree.flatten(part)
        for row, i in enumerate(positions):
            found[i] = replace(structure.unflatten([leaf[row] for leaf in leaves]), **labels[i])
    return found


def forecast_each(model: Any, params: Params, batch: Any, h: int) -> Any:
    """What `model.forecast` gives for each series of a `Ragged` batch."""
    labels = [forecast_labels(one, h) | {"in_logs": one.in_logs} for one in batch.series]
    return one_by_one(forecasts(model, params, batch, h), labels)


def smooth_each(model: Any, params: Params, batch: Any) -> list[Projection]:
    """What `model.smooth` gives for each series of a `Ragged` batch."""
    spans = [one.span() for one in batch.series]
    for one, span in zip(batch.series, spans, strict=True):
        check_exog_covers(one, 0, span)
    labels = [{"dates": one.dates, "in_logs": one.in_logs} for one in batch.series]
    whole = one_by_one(smoothed(model, params, batch, None), labels)
    return [one.between(0, span) for one, span in zip(whole, spans, strict=True)]


def side_by_side(parts: list[Part]) -> Projection:
    """One batch from parts whose errors have different forms."""
    positions = np.concatenate([own for own, _ in parts])
    back = np.argsort(positions)
    if len(parts) == 1:
        return take(parts[0][1], back)
    which = np.repeat(np.arange(len(parts)), [len(own) for own, _ in parts])[back]
    row = np.concatenate([np.arange(len(own)) for own, _ in parts])[back]
    errors = tuple(take(part._error, row * (which == i)) for i, (_, part) in enumerate(parts))
    width, plain = max(part._loose.shape[-1] for _, part in parts), []
    for _, part in parts:
        loose = np.pad(part._loose, ((0, 0), (0, 0), (0, width - part._loose.shape[-1])))
        plain.append(replace(part, _error=None, _loose=loose, origin=0, in_logs=False))
    joined = jax.tree.map(lambda *leaves: np.concatenate(leaves)[back], *plain)
    return replace(joined, _error=OneOf(errors, which))  # type: ignore[arg-type]
