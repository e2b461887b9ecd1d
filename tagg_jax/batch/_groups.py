"""Series of any lengths in a few padded groups, each of which shares compiled programs."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Int

from .._limits import bucket, round_closely
from .._trees import array_module, is_traced, replace
from ..data._aggregated import Aggregated
from ..data._base import AbstractData, round_sizes
from ..data._windowed import AbstractWindowed
from ._batch import BatchableModel, Ragged, form_of, is_plain, stack

T = TypeVar("T")

_WORTH_COMPILING = 3_000_000
"""Padding this many values costs about as much as compiling for another length."""

_FREE_PADDING = 5_000
"""This many values of padding take milliseconds."""


class Group(NamedTuple):
    """Series that share a compiled program, and their positions in the call."""

    positions: Int[np.ndarray, " series"]
    data: AbstractData


def pad(model: BatchableModel, series: Sequence[AbstractData]) -> list[AbstractData]:
    """The series without labels and, if the model allows, grown to common round sizes."""
    # Equinox takes longer to bind a method than these take to run.
    bare = [type(one).unlabelled(one) for one in series]
    if not model.ignores_padding:
        return bare
    sizes = round_sizes(np.max([one.sizes for one in bare], axis=0))
    return [type(one).padded(one, sizes) for one in bare]


def _stack_plain(series: list[AbstractData]) -> AbstractData:
    """`stack` of `pad`, without a container for each series."""
    lengths = np.array([len(vars(one)["x"]) for one in series])
    (n,) = round_sizes([lengths.max()])
    inside, arrays = np.arange(n) < lengths[:, None], {}
    for name, fill in (("x", np.nan), ("k", 0)):
        arrays[name] = np.full(inside.shape, fill)
        arrays[name][inside] = np.concatenate([vars(one)[name] for one in series])
    return replace(series[0].unlabelled(), unit=False, **arrays)


def rounded(model: BatchableModel, batch: AbstractData, series: int) -> AbstractData:
    """Some rows of a batch of `series`, grown so that batches of like length share a program.

    A large batch grows by less, since it pays for every value of padding many times over. A huge
    one is left as it is, and uncopied.
    """
    first, kind, rows = batch.select(0), type(batch), len(batch.values)
    if not model.ignores_padding or series * first.sizes[0] > _WORTH_COMPILING:
        return batch
    sizes = pad(model, [first])[0].sizes
    # A filter may walk the fine periods, which can grow when the rows do not.
    if series * np.subtract(sizes, first.sizes).max() > _FREE_PADDING:
        sizes = tuple(map(round_closely, first.sizes))
    if sizes == first.sizes:
        return batch
    if not isinstance(batch, AbstractWindowed):
        return stack([kind.padded(kind.select(batch, i), sizes) for i in range(rows)])
    # Windows are padded alike whatever they hold, so the first series has the tail of them all.
    grown = jax.tree.map(lambda leaf: np.repeat(leaf[None], rows, 0), first.padded(sizes))
    for whole, own in zip(jax.tree.leaves(grown), jax.tree.leaves(batch), strict=True):
        whole[:, : own.shape[1]] = own
    return grown


def _similar_lengths(batch: Ragged) -> Iterator[list[int]]:
    """Positions, longest first, split wherever padding would cost more than compiling."""
    by_length = defaultdict(list)
    for i, one in enumerate(batch.series):
        by_length[bucket(one.sizes[0])].append(i)
    longest, members = 0, []
    for length in sorted(by_length, reverse=True):
        if members and (longest - length) * len(by_length[length]) > _WORTH_COMPILING:
            yield members
            longest, members = 0, []
        longest, members = max(longest, length), members + by_length[length]
    yield members


def groups(model: BatchableModel, batch: AbstractData | Ragged) -> list[Group]:
    """Split a batch into as few regular ones as is fastest."""
    if not isinstance(batch, Ragged):
        return [Group(np.arange(len(batch.values)), batch.unlabelled())]
    found = []
    for members in _similar_lengths(batch):
        by_type, by_form = defaultdict(list), defaultdict(list)
        for i in members:
            one = batch.series[i]
            plain = type(one) is Aggregated and model.ignores_padding and is_plain(one)
            by_type[type(one), plain and vars(one)["how"]].append(i)
        for (_, plain), positions in by_type.items():
            own = [batch.series[i] for i in positions]
            if plain:
                found.append(Group(np.array(positions), _stack_plain(own)))
                continue
            for i, one in zip(positions, pad(model, own), strict=True):
                by_form[form_of(one)].append((i, one))
        for pairs in by_form.values():
            positions, series = zip(*pairs, strict=True)
            found.append(Group(np.array(positions), stack(series)))
    return found


def in_order(parts: Sequence[Group], found: Sequence[T]) -> T:
    """The results of groups, with a row for each series, as one in the order of the call."""
    xp, order = array_module(found), np.argsort(np.concatenate([at for at, _ in parts]))
    return jax.tree.map(lambda *pieces: xp.concatenate(pieces)[order], *found)


def shared_and_own(batch: AbstractData) -> tuple[AbstractData, dict[str, Array]]:
    """The first series, and by name the leaves on which the series of a batch differ."""
    own = {
        name: array
        for name in batch.ranks
        if (array := getattr(batch, name)) is not None
        and (is_traced(array) or not np.array_equal(array[1:], array[:-1], equal_nan=True))
    }
    shared = {
        name: np.asarray(a)[0]
        for name in batch.ranks
        if name not in own and (a := getattr(batch, name)) is not None
    }
    return replace(batch, **shared), own
