"""The fits of a batch in regular parts, and compiled programs over any number of their rows."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int

from .._limits import bucket
from .._trees import replace, take
from ..batch._batch import Ragged, groups
from ..batch._chunks import cut_rows
from ..batch._driver import Driver
from ..batch._tiles import filled
from ..estimation._fit import Fit
from ..filters._lanes import NARROW
from ._common import refit, run

T = TypeVar("T")

_TILE, _TILE_STEPS = 16, 1 << 14
"""The most series that run side by side, and the most steps of them all."""

_CHUNK_STEPS = 1 << 16


class Part(NamedTuple):
    """Fitted series that share compiled programs."""

    positions: Int[np.ndarray, " series"]
    series: list[Any]
    """Their data as they were given."""
    fits: Fit
    """A batch, whose data are padded and have no labels."""
    periods: int
    """A length of the fine grid that holds them all."""
    width: int
    """How many run side by side."""


def numbers_of(fit: Fit) -> Fit:
    """A fit without its model, data and names, so that every leaf has a row for each series."""
    return replace(fit, model=None, data=None, names=None)


def unstack(tree: T) -> Iterator[T]:
    """Each row of a pytree of arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return (structure.unflatten([leaf[i, ...] for leaf in leaves]) for i in range(len(leaves[0])))


def put(whole: T, rows: Any, part: T) -> T:
    """Write `part` into those rows of every leaf of `whole`."""
    for old, new in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        old[rows] = new
    return whole


def parts_of(fit: Fit, *, failed: bool = False, keys: Sequence[Any] = (0,)) -> Iterator[Part]:
    """The series of a batch in parts, or a single one as a batch.

    Args:
        failed: Whether to include the series that have no estimates.
        keys: For each series, a value that all those of a part must share.
    """
    numbers, data = jax.device_get((numbers_of(fit), fit.data))
    if not fit._batched:
        numbers, data = jax.tree.map(lambda leaf: np.asarray(leaf)[None], numbers), Ragged([data])
    wanted = failed | ~np.isnan(numbers.loglik)
    for key in dict.fromkeys(keys):
        if not len(chosen := np.flatnonzero(wanted & (np.asarray(keys) == key))):
            continue
        some: Any = data.select(chosen)
        series = list(some.series if isinstance(some, Ragged) else unstack(some))
        for rows, batch in groups(fit.model, Ragged(series) if isinstance(some, Ragged) else some):
            span = batch.span()  # type: ignore[attr-defined]
            periods = bucket(max(span, 32)) if len(rows) <= 4 * _TILE else span + -span % 8
            width = max(min(_TILE, _TILE_STEPS // periods), 2) if len(chosen) > 1 else 1
            fits = replace(take(numbers, chosen[rows]), model=fit.model, data=batch)
            yield Part(chosen[rows], [series[i] for i in rows], fits, periods, width)


def refit_rows(fits: Fit, data: Any, rows: np.ndarray, width: int, optimizer: Any = None) -> Fit:
    """The numbers of new fits to `data`, by the programs that made these `rows` of a part."""
    if width == 1:
        return take(
            numbers_of(refit(fits[0], data.select(0), quiet=True, optimizer=optimizer)), None
        )
    index = filled(0, len(rows), max(len(rows), min(len(fits), NARROW + 1)))
    found = refit(fits[rows[index]], take(data, index), quiet=True, optimizer=optimizer)
    return take(numbers_of(found), slice(len(rows)))


@functools.cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  It has a BLAS of its own.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def single_threaded_blas() -> Any:
    """A context for many small products, on which BLAS's threads would wait for each other."""
    return _thread_pools().limit(limits=1, user_api="blas")


def in_tiles(function: Callable[..., T], width: int, *args: Any) -> T:
    """`function` of each row of the arrays in `args`, by one program that takes `width` rows."""
    leaves, structure = jax.tree.flatten(args)
    rows, pieces = len(next(filter(eqx.is_array, leaves))), []
    for first in range(0, rows, width):
        index = slice(first, first + width)
        index = index if first + width <= rows else filled(first, rows, width)
        tile = structure.unflatten([a[index] if eqx.is_array(a) else a for a in leaves])
        pieces.append(run(function, True, *tile))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:rows], *pieces)


def in_chunks(function: Callable[..., T], steps: int, *args: Any) -> T:
    """`function` of batches of arrays, on every core, for a few series of `steps` at a time."""
    driver, rows, structures = Driver(progress=False), len(jax.tree.leaves(args)[0]), []

    def compute(*inputs: Any) -> T:
        structures.append(jax.tree.structure(found := function(*inputs)))
        return found

    share = _TILE * max(-(-rows // (_TILE * driver.hardware.slots)), 4)
    size = min(share, max(_CHUNK_STEPS // steps // _TILE * _TILE, 2))
    chunks = cut_rows(rows, size, lambda first, stop: take(args, slice(first, stop)))
    with single_threaded_blas():
        leaves = driver.run(compute, chunks, unit="series")
    return structures[0].unflatten(leaves)
