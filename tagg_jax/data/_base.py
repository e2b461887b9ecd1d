"""What the fitting engine needs from a data container."""

import abc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._arrays import Either
from .._limits import bucket, round_length
from .._trees import array_module, is_tracing, on_host, replace
from .._typing import ForeignFrame, Numbers

if TYPE_CHECKING:
    import pandas as pd


T = TypeVar("T")
D = TypeVar("D", bound="AbstractData")


class AbstractData(eqx.Module):
    """One series or a batch. A batch is a leading axis on the values alone, or on any leaves."""

    ranks: ClassVar[dict[str, int]]
    """The number of axes that each array field has for one series."""

    label_fields: ClassVar[tuple[str, ...]] = ("dates",)
    """Static fields that only label results. They are set to `None` before compiling."""

    @property
    @abc.abstractmethod
    def values(self) -> Float[Array, "..."]:
        """The observations, with NaN where there is none."""

    @property
    def sizes(self) -> tuple[int, ...]:
        """The sizes of one series that `padded` can grow, its number of rows first."""
        return (len(self.values),)

    @abc.abstractmethod
    def padded(self, sizes: tuple[int, ...]) -> Self:
        """One series, grown to `sizes` by missing values."""

    def observation_index(self) -> "pd.Index | None":
        """A pandas index with a label for each observation, or `None`."""
        return None

    @property
    def batch_size(self) -> int | None:
        """The number of series, or `None` for a single one."""
        sizes = {}
        for name, array in _batched_fields(self).items():
            if array.ndim > self.ranks[name] + 1:
                raise ValueError(f"{name} has shape {array.shape}, but a batch is one leading axis")
            sizes[name] = len(array)
        if len(set(sizes.values())) > 1:
            raise ValueError(f"the leading axes of a batch must agree; got {sizes}")
        return next(iter(sizes.values()), None)

    def broadcast(self) -> Self:
        """The batch with its leading axis on every leaf, as `jax.vmap` takes it."""
        size, batched = self.batch_size, _batched_fields(self)
        shared = {name: getattr(self, name) for name in self.ranks if name not in batched}
        spread = {
            name: array_module(array).broadcast_to(array, (size, *array.shape))
            for name, array in shared.items()
            if array is not None and size is not None
        }
        return replace(self, **spread)

    def select(self, index: int | slice | Either) -> Self:
        """One series of a batch, or a smaller batch.

        Args:
            index: A position, for one series; or a slice, or an array of positions or booleans.
        """
        return replace(self, **{name: a[index] for name, a in _batched_fields(self).items()})

    def unlabelled(self) -> Self:
        """The same numbers without dates or names, which would force a new compilation."""
        return replace(self, **dict.fromkeys(vars(self).keys() & self.label_fields))


DataLike: TypeAlias = AbstractData | Numbers | ForeignFrame
"""One series as a user passes it: a container, or values with one for each period."""

BatchLike: TypeAlias = DataLike | Sequence[DataLike] | Mapping[Any, DataLike]
"""Several series: with a leading axis, in a list, by name, or as a wide or long frame."""


def round_sizes(sizes: Sequence[int]) -> tuple[int, ...]:
    """The sizes of data that share a compiled program."""
    first, *rest = map(int, sizes)
    return round_length(first), *(min(bucket(size), round_length(size)) for size in rest)


def padded(data: D, *inputs: PyTree[ArrayLike], rows: int = 0) -> D:
    """One series without labels, grown to at least so many `rows` and then to `round_sizes`.

    Within a caller's `jit`, or beside traced `inputs`, no size is rounded: nothing would be shared.
    """
    first, *rest = data.sizes
    sizes, bare = (max(first, rows), *rest), data.unlabelled()
    if is_tracing(data, inputs):
        return bare.padded(sizes) if rows > first else bare
    return jax.tree.map(np.asarray, bare).padded(round_sizes(sizes))


def room_for(length: int, *inputs: PyTree[ArrayLike]) -> int:
    """The rows to compute where `length` are wanted, likewise."""
    return length if is_tracing(inputs) else round_length(length)


def first_rows(tree: T, length: int) -> T:
    """The results for padded data, cut back to the data's own `length`."""
    return jax.tree.map(lambda leaf: on_host(lambda rows: rows[:length], leaf), tree)


def _batched_fields(data: AbstractData) -> dict[str, Array]:
    arrays = ((name, getattr(data, name), rank) for name, rank in data.ranks.items())
    return {name: a for name, a, rank in arrays if a is not None and np.ndim(a) > rank}


def pad_rows(array: Either | None, length: int, fill: float) -> Any:
    """Extend the first axis of `array`, which may be `None`, to `length`."""
    if array is None:
        return None
    if isinstance(array, np.ndarray):
        grown = np.full((length, *array.shape[1:]), fill, array.dtype)
        grown[: len(array)] = array
        return grown
    widths = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
    return array_module(array).pad(array, widths, constant_values=fill)
