"""New rows for a batch, matched to its series by name."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._trees import is_traced, replace
from ..._typing import Name
from ...batch._batch import Batch, Ragged, stack_if_alike
from ...batch._matching import NEW, matched_rows, with_common_frequency
from ...batch._names import Names, label, plain_names
from ...data._base import AbstractData
from ...data._frames import as_pandas, is_pandas, with_dates
from ...data._long import from_long
from ...data._mixed import MixedFrequency
from .._common import by_series
from ._appending import appended


class Extended(NamedTuple):
    """A batch after `extended`."""

    data: AbstractData | Ragged
    unknown: dict[Name, Any]
    """The rows of the series that it does not have."""


def _with_label_column(table: Any, names: tuple[Name, ...]) -> Any:
    """In a long frame of a single period no label repeats, so only `names` can show the column."""
    if "unique_id" in table or table.columns.isin(names).any():
        return table
    text = {name for name in names if isinstance(name, str)}
    labels = [title for title, column in table.items() if column.isin(text).any()]
    return table.rename(columns={labels[0]: "unique_id"}) if len(labels) == 1 else table


def _by_name(new: Any, names: Names, ragged: bool) -> Mapping[Name, Any] | None:
    """Each series' rows; `None` if they have no names, or are a table of just these series."""
    new = as_pandas(new)
    if names and is_pandas(new, "DataFrame"):
        new = _with_label_column(new, names)
    if isinstance(new := from_long(new), Mapping):
        return new
    if not names:
        return None
    if is_pandas(new, "DataFrame"):
        table = with_dates(new)
        return dict(table.items()) if ragged or set(table.columns) != set(names) else None
    if is_pandas(new) and all(isinstance(name, str) and name in names for name in new.index):
        return dict(new.items())  # One row of a wide frame.
    own = getattr(new, "names", None) if isinstance(new, AbstractData) else None
    if isinstance(new, AbstractData) and own and (ragged or own != names):
        return {name: new.select(i) for i, name in enumerate(own)}
    return None


def _options(option: str, given: Any, batch: Batch, rank: int) -> list[Any]:
    """`k` or `exog` for each series. That of one series has `rank` axes."""
    if isinstance(given, Mapping):
        return [given.get(label(batch.names, i)) for i in range(batch.size)]
    if not isinstance(batch.data, Ragged) and np.ndim(given) <= rank:
        return [given] * batch.size
    return by_series(option, given, batch.size, batch.names)


def _is_one_table(data: AbstractData | Ragged, new: Any) -> bool:
    """Whether the known series of a regular batch can be extended together."""
    if isinstance(new, list | tuple):
        apart = any(is_pandas(one) or isinstance(one, AbstractData) for one in new)
        if apart or len(set(map(np.shape, new))) > 1:
            return False
    return not any(map(_has_own_windows, (data, new)))


def _has_own_windows(data: Any) -> bool:
    if not isinstance(data, MixedFrequency):
        return False
    windows = map(np.atleast_2d, (data.start, data.stop, data.kind))
    return any((rows != rows[0]).any() for rows in windows)


def extended(batch: Batch, new: Any, k: Any, exog: Any) -> Extended:
    """Each series with its part of `new` appended. One that has no part stays as it is."""
    names, ragged = batch.names, isinstance(batch.data, Ragged)
    named, unknown = None if is_traced(batch.data) else _by_name(new, names, ragged), {}
    regular = named is None and not ragged and not any(isinstance(a, Mapping) for a in (k, exog))
    # Traced series must be extended together.
    if regular and (is_traced(batch.data, new) or _is_one_table(batch.data, new)):
        return Extended(appended(batch.data, new, k, exog, names), unknown)
    if named is None:
        if isinstance(new, AbstractData) or is_pandas(new := as_pandas(new), "DataFrame"):
            new = _in_order(new, names)
        parts = dict(enumerate(by_series("new", new, batch.size, names)))
    elif not names:
        raise ValueError("new is given by name, but the series have no names")
    else:
        keys = plain_names(named) or ()
        rows = matched_rows(names, batch.size, keys, len(keys)).tolist() if keys else []
        parts = {row: own for row, own in zip(rows, named.values(), strict=True) if row != NEW}
        unknown = {key: named[key] for key, row in zip(keys, rows, strict=True) if row == NEW}
        if not parts:
            raise ValueError(
                f"new has rows for none of the series, such as {names[0]!r}; it has "
                f"{', '.join(map(repr, keys[:3])) or 'no rows'}"
            )
    series = with_common_frequency(batch).series
    lengths, regressors = _options("k", k, batch, 1), _options("exog", exog, batch, 2)
    for i, own in parts.items():
        try:
            series[i] = appended(series[i], own, lengths[i], regressors[i], None)
        except (TypeError, ValueError) as error:
            raise type(error)(f"series {label(names, i)!r}: {error}") from None
    data = Ragged(series) if ragged else stack_if_alike(series)
    if not isinstance(data, Ragged):
        data = replace(data, names=batch.data.names)
    return Extended(data, unknown)


def _in_order(new: Any, names: Names) -> list[Any]:
    """The series of a container or of a wide frame, which has just these `names` if any."""
    if isinstance(new, AbstractData):
        return Batch(new.broadcast()).series if new.batch_size else [new]
    return [own for _, own in (new[list(names)] if names else new).items()]
