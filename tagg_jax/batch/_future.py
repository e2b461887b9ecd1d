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
from ..data._windowed import AbstractWindowed
from ._batch import Batch, Ragged
from ._names import label

FutureExog = Numbers | Mapping[Any, Numbers]
"""One table for all series; a table for each by name; or an array `(series, h, regressors)`."""


def _each(batch: Batch, exog: FutureExog) -> list[Numbers]:
    if is_pandas(exog) and exog.index.nlevels == 2:
        exog = {name: own.droplevel(0) for name, own in exog.groupby(level=0, sort=False)}
    if isinstance(exog, Mapping):
        names = batch.names or range(batch.size)
        if lacking := [name for name in names if name not in exog]:
            raise ValueError(f"exog has nothing for series {lacking[0]!r}")
        return [exog[name] for name in names]
    tables: Any = exog
    if is_pandas(exog) or np.ndim(tables) != 3:
        return [exog] * batch.size
    if len(tables) != batch.size:
        raise ValueError(f"exog has {len(tables)} tables, but there are {batch.size} series")
    return list(tables)


def batch_with_future(batch: Batch, exog: FutureExog, h: int) -> AbstractData | Ragged:
    """The data of a batch, with the regressors `exog` in the `h` periods after each series."""
    series, matched, given = [], {}, cast(list[AbstractWindowed], batch.series)
    for i, (one, own) in enumerate(zip(given, _each(batch, exog), strict=True)):
        try:
            end = end_of(one)
            dates = span_of(one.dates, end, end + h)
            # Series that end together share the work of matching one table to their dates.
            if (key := (id(own), dates and dates.index[0], one.exog_names)) not in matched:
                matched[key] = future_rows(own, dates, one.exog_names, (h, one.regressors))
        except ValueError as error:
            raise ValueError(f"series {label(batch.names, i)!r}: {error}") from None
        series.append(continued(one, matched[key]))
    if isinstance(batch.data, Ragged):
        return Ragged(series)
    rows = max(len(one.exog) for one in series)
    tables = [pad_rows(one.exog, rows, 0) for one in series]
    return replace(batch.data, exog=array_module(tables).stack(tables))
