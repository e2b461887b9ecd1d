"""From the containers of single variables to the table of `Multivariate`, and back."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Either
from .._limits import MAX_CELLS, check_size
from .._trees import array_module, is_traced, replace, require_known
from ._aggregated import Aggregated
from ._base import AbstractData, DataLike
from ._checks import HOWS
from ._dates import span_of
from ._mixed import MixedFrequency

if TYPE_CHECKING:
    import pandas as pd

    from ._multivariate import Multivariate

Part = Aggregated | MixedFrequency


class Column(NamedTuple):
    """Windows of one kind that do not overlap. One with `k == 0` is empty."""

    how: str
    x: Float[Either, "..."]
    stop: Int[np.ndarray, "*batch n"]
    k: Int[np.ndarray, "*batch n"]
    weights: Float[np.ndarray, "..."] | None = None


class SideBySide(NamedTuple):
    """The fields of `Multivariate` that follow from its parts."""

    x: Float[Array, "*batch periods columns"]
    k: Int[Array, "..."]
    weights: Float[Array, "..."] | None
    owners: tuple[int, ...]
    hows: tuple[str, ...]
    lead: int
    names: tuple[Hashable, ...] | None


def variable_names(parts: "Mapping[Hashable, DataLike] | pd.DataFrame") -> tuple[Hashable, ...]:
    """The keys of a mapping or the columns of a frame, which must be distinct."""
    names = tuple(parts.keys())
    if not names:
        raise ValueError("there must be at least one variable")
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"two variables are named {twice!r}")
    return names


def as_part(name: Hashable, part: DataLike) -> Part:
    """One variable's container, with its name in any error."""
    try:
        if not isinstance(part, AbstractData):
            part = Aggregated(part)
        if not isinstance(part, Part):
            raise TypeError(f"it must be Aggregated or MixedFrequency, not {type(part).__name__}")
        if part.exog is not None:
            raise ValueError(
                "it has regressors; give them to all variables, as Multivariate's exog="
            )
        require_known(
            replace(part, x=None),
            because="its windows set the size of the filter, so they cannot be traced",
        )
        part.require_exact()
    except (TypeError, ValueError) as error:
        raise type(error)(f"variable {name!r}: {error}") from error
    return part


def _columns(part: Part) -> list[Column]:
    if isinstance(part, Aggregated):
        k = np.asarray(part.k)
        if (k < 0).any():
            raise ValueError("a window has an invalid length")
        if part.weights is not None and part.how != "growth":
            return [Column("weights", part.x, k.cumsum(-1), k, np.asarray(part.weights))]
        return [Column(part.how if k.max() > 1 else "last", part.x, k.cumsum(-1), k)]
    start, stop, slot = map(np.asarray, (part.start, part.stop, part.slot))
    x, kind = array_module(part.x).where(part.dropped, np.nan, part.x), np.asarray(part.kind)
    # A single period is read alike by every kind, so it joins the column of any longer window.
    longer = kind[(slot >= 0) & (stop - start > 1)]
    kind = np.where(stop - start > 1, kind, longer[0] if len(longer) else HOWS.index("last"))
    pairs = sorted(set(zip(slot[slot >= 0].tolist(), kind[slot >= 0].tolist(), strict=True)))
    masks = [(HOWS[j], (slot == i) & (kind == j)) for i, j in pairs or [(0, HOWS.index("last"))]]
    return [Column(how, x, stop, (stop - start) * mask) for how, mask in masks]


def _batch(parts: dict[Hashable, Part]) -> tuple[tuple[int, ...], tuple[Hashable, ...] | None]:
    """The leading axis that the parts share, and its labels."""
    for field, what in (("batch_size", "numbers"), ("names", "names")):
        given = [(name, value) for name, part in parts.items() if (value := getattr(part, field))]
        if other := [name for name, value in given if value != given[0][1]]:
            raise ValueError(
                f"variables {given[0][0]!r} and {other[0]!r} have different {what} of series"
            )
    size = max(part.batch_size or 0 for part in parts.values())
    return (size,) * (size > 0), next((part.names for part in parts.values() if part.names), None)


def _spread(values: Either, rows: np.ndarray, periods: int, fill: float) -> Any:
    """`values` at `rows` along the last axis. A row of `periods` is dropped."""
    shape = np.broadcast_shapes(np.shape(values), rows.shape)
    index = (np.arange(shape[0])[:, None], rows) if len(shape) > 1 else rows
    xp = array_module(values)
    table = xp.full((*shape[:-1], periods + 1), fill)
    if xp is not np:
        return table.at[index].set(values)[..., :-1]
    table[index] = values
    return table[..., :-1]


def _fine_weights(column: Column, periods: int) -> Float[np.ndarray, "*batch periods"]:
    if column.weights is None:
        return np.zeros(periods)
    place = np.arange(column.weights.shape[-1])
    rows = (column.stop - column.k)[..., None] + place
    both = np.broadcast_arrays(column.weights, np.where(place < column.k[..., None], rows, periods))
    weights, rows = (a.reshape(*a.shape[:-2], -1) for a in both)
    return _spread(weights, rows, periods, 0.0)


def _stacked(columns: Sequence[Either]) -> Array:
    xp = array_module(columns)
    return xp.stack(xp.broadcast_arrays(*columns), -1)


def tabulate(parts: dict[Hashable, Part], offsets: dict[Hashable, int]) -> SideBySide:
    """Lay the parts side by side, each from its own first period."""
    (batch, names), owners, columns, lead = _batch(parts), [], [], 0
    for i, (name, part) in enumerate(parts.items()):
        for column in _columns(part):
            owners.append(i)
            columns.append(column._replace(stop=column.stop + offsets[name]))
            if column.how == "growth":
                first = np.take_along_axis(column.k, (column.k > 0).argmax(-1, keepdims=True), -1)
                lead = max(lead, int(first.max()) - 1 - offsets[name])
    periods = max(1, *(int(column.stop.max()) for column in columns))
    cells = int(np.prod(batch)) * periods * len(columns)
    check_size("the number of fine periods times the variables", cells, MAX_CELLS)
    pairs = [(column, np.where(column.k > 0, column.stop - 1, periods)) for column in columns]
    x = _stacked([_spread(column.x, rows, periods, np.nan) for column, rows in pairs])
    k = _stacked([_spread(column.k, rows, periods, 0) for column, rows in pairs])
    hows, weights = tuple(column.how for column in columns), None
    if "weights" in hows:
        weights = _stacked([_fine_weights(column, periods) for column in columns])
    x = array_module(x).broadcast_to(x, (*batch, periods, len(columns)))
    return SideBySide(x, k, weights, tuple(owners), hows, lead, names)


def longest_gaps(
    x: Float[Either, "*batch periods columns"],
    hows: tuple[str, ...],
    bound: tuple[int, ...] | None = None,
) -> tuple[int, ...]:
    """For each column of samples, the most rows from one value to the next in any series.

    Traced values get the `bound`, which by default is the number of rows.
    """
    periods = x.shape[-2]
    gaps = np.broadcast_to(bound or periods, len(hows))
    if not is_traced(x):
        seen, rows = ~np.isnan(np.asarray(x)), np.arange(periods, dtype=np.int32)[:, None]
        latest = np.maximum.accumulate(np.where(seen, rows, -1), -2)[..., :-1, :]
        steps = (rows[1:] - latest) * (seen[..., 1:, :] & (latest >= 0))
        gaps = steps.reshape(-1, len(hows)).max(0, initial=1)
    return tuple(np.where(np.array(hows) == "last", gaps, 0).tolist())


def part_of(data: "Multivariate", variable: int) -> Part:
    """One variable from period 0. A stretch that no window covers becomes a missing window."""
    k = np.asarray(data.k)
    if k.ndim > 2 and (k != k[0]).any():
        raise ValueError("the series of this batch differ in their windows: select one first")
    k, own = k[0] if k.ndim > 2 else k, np.flatnonzero(np.array(data.owners) == variable)
    rows, at = np.nonzero(k[:, own])
    x, stop, lengths = data.x[..., rows, own[at]], rows + 1, k[rows, own[at]]
    skipped, how = stop - lengths - np.r_[0, stop[:-1]], data.hows[own[0]]
    dates = span_of(data.dates, 0, int(stop.max(initial=1)))
    if len(own) > 1 or (skipped < 0).any():
        hows = [data.hows[column] for column in own[at]]
        part = MixedFrequency(x, stop - lengths, stop, how=hows, _dates=dates)
        return replace(part, names=data.names)
    # A growth rate needs the length of the window before it, so the stretch is cut to that.
    near = np.minimum(skipped, lengths)
    lengths = np.column_stack([skipped - near, near, lengths]).ravel()
    kept = np.flatnonzero(lengths)
    x, lengths = array_module(x).where(kept % 3 == 2, x[..., kept // 3], np.nan), lengths[kept]
    if how == "weights":
        place, table = np.arange(lengths.max()), np.asarray(data.weights)[..., own[0]]
        periods = np.minimum((lengths.cumsum() - lengths)[:, None] + place, len(k) - 1)
        part = Aggregated(
            x, lengths, weights=np.where(kept[:, None] % 3 < 2, 1, table[..., periods])
        )
    else:
        part = Aggregated(x, lengths if lengths.max() > 1 else 1, how=how)
    return replace(part, dates=dates, names=data.names)
