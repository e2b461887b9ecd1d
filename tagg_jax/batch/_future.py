"""Future regressors for a batch: the same for all series, or each one's own."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from .._trees import array_module, replace
from .._typing import Numbers
from ..data._base import AbstractData, pad_rows
from ..data._dates import span_of
from ..data._frames import is_pandas
from ..data._future import continued, end_of, future_rows
from ..data._sampled import Sampled
from ..data._windowed import AbstractWindowed
from ._batch import Batch, Ragged
from ._names import Names, label

FutureExog = Numbers | Mapping[Any, Numbers]
"""One table for all series; a table for each by name; or an array `(series, h, regressors)`."""


def exog_by_series(exog: FutureExog, names: Names, size: int) -> list[Numbers]:
    """The table of each of `size` series."""
    if is_pandas(exog, "DataFrame") and "unique_id" in exog:
        from ..data._text import as_times

        if "ds" in exog:
            exog = exog.set_axis(as_times(exog["ds"])).drop(columns="ds").sort_index(kind="stable")
        exog = {name: own.drop(columns="unique_id") for name, own in exog.groupby("unique_id")}
    if is_pandas(exog) and exog.index.nlevels == 2:
        exog = {name: own.droplevel(0) for name, own in exog.groupby(level=0, sort=False)}
    if isinstance(exog, Mapping):
        labels = names or range(size)
        if lacking := [name for name in labels if name not in exog]:
            raise ValueError(f"exog has nothing for series {lacking[0]!r}")
        return [exog[name] for name in labels]
    tables: Any = exog
    if is_pandas(exog) or np.ndim(tables) != 3:
        return [exog] * size
    if len(tables) != size:
        raise ValueError(f"exog has {len(tables)} tables, but there are {size} series")
    return list(tables)


def batch_with_future(batch: Batch, exog: FutureExog, h: int) -> AbstractData | Ragged:
    """The data of a batch, with the regressors `exog` in the `h` periods after each series."""
    series, matched = [], {}

    def extended(one: AbstractWindowed | Sampled, own: Numbers) -> AbstractWindowed | Sampled:
        if isinstance(one, Sampled):
            return one.with_future(own, h)
        end = end_of(one)
        dates = span_of(one.dates, end, end + h)
        # Series that end together share the work of matching one table to their dates.
        if (key := (id(own), dates and dates.index[0], one.exog_names)) not in matched:
            matched[key] = future_rows(own, dates, one.exog_names, (h, one.regressors))
        return continued(one, matched[key])

    given = cast(list[AbstractWindowed | Sampled], batch.series)
    tables = exog_by_series(exog, batch.names, batch.size)
    for i, (one, own) in enumerate(zip(given, tables, strict=True)):
        try:
            series.append(extended(one, own))
        except ValueError as error:
            raise ValueError(f"series {label(batch.names, i)!r}: {error}") from None
    if isinstance(batch.data, Ragged):
        return Ragged(series)
    rows = max(len(one.exog) for one in series)
    padded = [pad_rows(one.exog, rows, 0) for one in series]
    return replace(batch.data, exog=array_module(padded).stack(padded))
