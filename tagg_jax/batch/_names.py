"""The names of a batch's series, and results that are a list with one for each."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self, SupportsIndex, TypeAlias, TypeVar, overload

import jax
import numpy as np

from .._trees import Index
from .._typing import Name

if TYPE_CHECKING:
    import pandas as pd

Names: TypeAlias = tuple[Name, ...] | None

T = TypeVar("T")


def _plain(name: Name) -> Name:
    if type(name) is tuple:
        return tuple(map(_plain, name))
    return name.item() if isinstance(name, np.number | np.bool_ | np.str_) else name


def plain_names(names: Iterable[Name] | None) -> Names:
    """With Python's numbers for NumPy's, which would be stored and printed as arrays."""
    return None if names is None else tuple(map(_plain, names))


def label(names: Names, position: int | np.integer) -> Name:
    """What a message calls a series."""
    return names[position] if names else int(position)


def is_name(index: Name | Index, names: Names) -> bool:
    """Whether an index picks a series by name. A number is always a position."""
    return isinstance(index, str) or (type(index) is tuple and index in (names or ()))


def position_of(name: Name, names: Names) -> int:
    """Where the one series of this name lies."""
    if not names or name not in names:
        raise KeyError(f"no series is named {name!r}")
    if (count := names.count(name)) > 1:
        raise KeyError(f"{count} series are named {name!r}; pick one by its position")
    return names.index(name)


class BySeries(list[T]):
    """A list with a result for each series, which also knows them by name.

    Attributes:
        names: Labels of the series, if they had any.
    """

    names: Names = None

    @classmethod
    def holds(cls, kind: type) -> None:
        """Make this the class of lists of a `kind` of result, so that they have its methods."""
        if cls not in _lists.values():
            _register(cls)
        _lists[kind] = cls

    @classmethod
    def of(cls, results: Iterable[T], names: Names) -> Self:
        """The list with its names."""
        listed = list(results)
        own: Any = cls
        if cls is BySeries:
            example = next((one for one in listed if one is not None), None)
            own = next((_lists[kind] for kind in type(example).__mro__ if kind in _lists), cls)
        found = own(listed)
        found.names = names
        return found

    @overload
    def __getitem__(self, index: SupportsIndex | str | tuple[Name, ...]) -> T: ...
    @overload
    def __getitem__(self, index: slice) -> Self: ...
    def __getitem__(self, index: Any) -> T | Self:
        if isinstance(index, slice):
            return self.of(super().__getitem__(index), self.names and self.names[index])
        return super().__getitem__(
            position_of(index, self.names) if is_name(index, self.names) else index
        )

    def to_frame(self, *args: Any, **options: Any) -> "pd.DataFrame":
        """The results' own frames one below the other, by series."""
        import pandas as pd

        results = list[Any](self)
        if odd := [one for one in results if one is not None and not hasattr(one, "to_frame")]:
            raise TypeError(f"this is a list of {type(odd[0]).__name__}, which has no frame")
        frames = {
            i: one.to_frame(*args, **options) for i, one in enumerate(results) if one is not None
        }
        if not frames:
            return pd.DataFrame()
        whole = pd.concat(frames)
        positions, *others = map(whole.index.get_level_values, range(whole.index.nlevels))
        # The frame of a test numbers its rows as series. Here they are one, or its variables.
        if len(whole) == len(frames):
            others = [level for level in others if level.name != "series"]
        others = [level.rename("variable") if level.name == "series" else level for level in others]
        names = pd.Index(list(self.names or range(len(self))), name="series", tupleize_cols=False)
        levels = [names.take(np.asarray(positions)), *others]
        return whole.set_axis(pd.MultiIndex.from_arrays(levels) if others else levels[0])


_lists: dict[type, type[BySeries]] = {}
"""For some kinds of result, the class of their lists."""


def _register(kind: type[BySeries]) -> None:
    jax.tree_util.register_pytree_node(
        kind, lambda own: (list(own), own.names), lambda names, results: BySeries.of(results, names)
    )


_register(BySeries)
