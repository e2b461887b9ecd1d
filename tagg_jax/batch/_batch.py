"""Whatever collection of series a user passes, as named rows."""

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, overload

import jax
import numpy as np

from .._arrays import Either
from .._trees import Index, replace, take, to_host
from ..data._aggregated import Aggregated
from ..data._base import AbstractData, BatchLike, DataLike
from ..data._frames import as_series, is_pandas
from ..data._long import from_long
from ..data._mixed import MixedFrequency
from ._names import Names, label, plain_names


class BatchableModel(Protocol):
    """What a batch needs of a model; see `AbstractModel`."""

    ignores_padding: ClassVar[bool]

    @property
    def _takes_plain(self) -> bool: ...
    def prepare(self, data: Any) -> AbstractData: ...
    def prepare_one(self, data: DataLike) -> AbstractData: ...


@jax.tree_util.register_static
class Ragged:
    """Series of different shapes. They sit beside a `Fit` as a constant, not as its leaves."""

    def __init__(self, series: Sequence[AbstractData]) -> None:
        self.series = tuple(series)

    def __len__(self) -> int:
        return len(self.series)

    def __getitem__(self, index: int) -> AbstractData:
        return self.series[index]

    def __repr__(self) -> str:
        return f"Ragged({len(self)} series)"

    @overload
    def select(self, index: int) -> AbstractData: ...
    @overload
    def select(self, index: Index) -> "AbstractData | Ragged": ...
    def select(self, index: Index) -> "AbstractData | Ragged":
        """One series, or some of them."""
        chosen = np.arange(len(self))[index]
        return self.series[chosen] if chosen.ndim == 0 else Ragged([self.series[i] for i in chosen])


def form_of(data: AbstractData) -> Hashable:
    """What series must share to be stacked."""
    leaves, structure = jax.tree.flatten(data)
    return structure, tuple(map(np.shape, leaves))


def stack(series: Sequence[AbstractData]) -> AbstractData:
    """Series of one form as a batch."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *series)


def stack_if_alike(series: Sequence[AbstractData]) -> AbstractData | Ragged:
    """`stack` for series of one form; any others stay apart."""
    form = form_of(series[0])
    return stack(series) if all(form_of(one) == form for one in series) else Ragged(series)


def is_plain(data: Aggregated) -> bool:
    """Whether this is one series, without weights or regressors."""
    own = vars(data)
    return own["x"].ndim == own["k"].ndim == 1 and own["weights"] is None and own["exog"] is None


def _needs_no_check(data: DataLike) -> bool:
    """Whether this is one series, without weights and without values that contradict others."""
    if type(data) is Aggregated:
        return is_plain(data) or (data.weights is None and data.batch_size is None)
    return type(data) is MixedFrequency and not data.inexact and data.batch_size is None


def with_values(data: AbstractData, values: Either) -> AbstractData:
    """The same windows with other observations."""
    (name,) = (name for name in data.ranks if getattr(data, name) is data.values)
    return replace(data, **{name: values.reshape(data.values.shape)})


def _prepare_each(model: BatchableModel, data: Sequence[Any], names: Names) -> list[AbstractData]:
    """The containers of a list. Building one takes longer than a small fit, so arrays share it."""
    series, prepare, plain = [], model.prepare_one, None
    takes_plain = model._takes_plain
    for i, one in enumerate(data):
        bare = type(one) is np.ndarray and one.ndim == 1 and one.size and one.dtype.kind in "iuf"
        if bare and plain is not None:
            series.append(replace(plain, x=one.astype(float), k=np.ones(len(one), plain.k.dtype)))
        elif takes_plain and _needs_no_check(one):
            series.append(one)
        elif getattr(one, "shape", ())[:1] == (0,) or (isinstance(one, list | tuple) and not one):
            series.append(None)
        else:
            try:
                series.append(prepare(one))
            except (TypeError, ValueError) as error:
                raise type(error)(f"series {label(names, i)!r}: {error}") from error
            plain = series[-1] if bare and takes_plain else plain
    if all(one is not None for one in series):
        return series
    # No container can be empty, so an empty series gets the windows of another, with no values.
    like = min((one for one in series if one is not None), key=lambda one: one.sizes, default=None)
    if like is None:
        raise ValueError("every series is empty")
    empty = with_values(like.unlabelled(), np.full(like.values.shape, np.nan))
    return [empty if one is None else one for one in series]


class Batch(NamedTuple):
    """Series in their containers, with their dates and names."""

    data: Any
    """A container with a leading axis on every leaf, or `Ragged`."""
    names: Names = None
    single: bool = False
    """Whether one series was passed, and not a collection."""

    @classmethod
    def of(cls, model: BatchableModel, data: BatchLike | Ragged, *, alone: bool = True) -> "Batch":
        """Read an array, a container, a list, a dict, or a wide or long frame.

        Args:
            alone: Whether one series is taken too, as a batch of one.
        """
        names, data = None, from_long(data)
        if isinstance(data, dict):
            names, data = tuple(data), list(data.values())
        elif isinstance(data, Ragged):
            data = data.series
        elif not isinstance(data, list | tuple) or (alone and _is_numbers(data)):
            whole = model.prepare(data)
            whole = to_host(whole)
            if whole.batch_size:
                return cls(whole.broadcast(), plain_names(getattr(whole, "names", None)))
            if alone and whole.batch_size is None:
                return cls(take(whole, None), None, True)
            raise ValueError(
                "fit_many needs a batch, a list or a wide DataFrame; for one series use fit"
                if whole.batch_size is None
                else "data is empty: a batch needs at least one series"
            )
        if not len(data):
            raise ValueError("data is empty: a batch needs at least one series")
        data = [as_series(one) for one in data]
        if names is None and all(is_pandas(one, "Series") and one.name is not None for one in data):
            names = tuple(one.name for one in data)
        series = _prepare_each(model, data, names := plain_names(names))
        return cls(stack_if_alike(series), names)

    @property
    def size(self) -> int:
        """The number of series."""
        return len(self.data if isinstance(self.data, Ragged) else self.data.values)

    @property
    def series(self) -> list[AbstractData]:
        """Each series on its own."""
        return [self.data.select(i) for i in range(self.size)]

    @property
    def kinds(self) -> Sequence[Any]:
        """The containers to ask about all series: each of a ragged batch, or the one of another."""
        return self.data.series if isinstance(self.data, Ragged) else [self.data]


def _is_numbers(data: Sequence[DataLike | None]) -> bool:
    """Whether a list is one series, and not a list of them."""
    return bool(data) and all(
        one is None or np.isscalar(one) or not getattr(one, "ndim", 1) for one in data
    )
