"""The fits of a batch in groups of one shape."""

import functools
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from .._limits import round_length
from .._trees import replace, take
from .._typing import Optimizer
from ..batch._batch import Ragged
from ..batch._groups import groups
from ..batch._tiles import filled
from ..data._windowed import AbstractWindowed
from ..estimation._fit import Fit
from ..filters._lanes import NARROW
from ._common import refit

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_FEW = 64
"""Up to so many series, sharing a program with other lengths is worth the padding."""


class FitGroup(NamedTuple):
    """Fitted series that share compiled programs."""

    positions: Int[np.ndarray, " series"]
    series: list[AbstractWindowed]
    """Their data as they were given."""
    fits: Fit
    """A batch, whose data are padded and have no labels."""
    periods: int
    """A length of the fine grid that holds them all."""


def numbers_of(fit: Fit) -> Fit:
    """A fit without its model, data and names, so that every leaf has a row for each series."""
    return replace(fit, model=None, data=None, names=None)


def unstack(tree: T) -> Iterator[T]:
    """Each row of a pytree of arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return (structure.unflatten([leaf[i, ...] for leaf in leaves]) for i in range(len(leaves[0])))


def put(whole: T, rows: np.ndarray, part: T) -> T:
    """Write `part` into those rows of every leaf of `whole`."""
    for old, new in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        old[rows] = new
    return whole


def fit_groups(fit: Fit, *, failed: bool = False, keys: Sequence[int] = (0,)) -> Iterator[FitGroup]:
    """The series of a batch in groups, or a single one as a batch.

    Args:
        failed: Whether to include the series that have no estimates.
        keys: For each series, a value that all those of a group must share.
    """
    numbers, data = jax.device_get((numbers_of(fit), fit.data))
    if not fit._batched:
        numbers, data = jax.tree.map(lambda leaf: np.asarray(leaf)[None], numbers), Ragged([data])
    wanted = failed | ~np.isnan(numbers.loglik)
    for key in dict.fromkeys(keys):
        if not len(chosen := np.flatnonzero(wanted & (np.asarray(keys) == key))):
            continue
        some = data.select(chosen)
        series = list(some.series if isinstance(some, Ragged) else unstack(some))
        for rows, batch in groups(fit.model, Ragged(series) if isinstance(some, Ragged) else some):
            span = batch.span()  # type: ignore[attr-defined]
            # Many series pay for padding many times over, so they only go up to a multiple of 8.
            periods = round_length(span) if len(rows) <= _FEW else span + -span % 8
            fits = replace(take(numbers, chosen[rows]), model=fit.model, data=batch)
            yield FitGroup(chosen[rows], [series[i] for i in rows], fits, periods)


def refit_rows(
    fits: Fit, data: AbstractWindowed, rows: np.ndarray, optimizer: Optimizer = None
) -> Fit:
    """The numbers of new fits to `data`, by the programs that made these `rows` of a group."""
    # Up to `NARROW` rows take another program, so copies of the last fill a call to beyond that.
    index = filled(0, len(rows), max(len(rows), min(len(fits), NARROW + 1)))
    found = refit(fits[rows[index]], take(data, index), quiet=True, optimizer=optimizer)
    return take(numbers_of(found), slice(len(rows)))


@functools.cache
def _thread_pools() -> "ThreadpoolController":
    import scipy.linalg  # noqa: F401  It has a BLAS of its own.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[object]:
    """A context for many small products, on which BLAS's threads would wait for each other."""
    return _thread_pools().limit(limits=1, user_api="blas")
