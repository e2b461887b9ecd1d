"""Series that each have their own span and indicators."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
from jaxtyping import Bool

from ..._trees import replace
from ..._typing import Name, Numbers
from ...batch._names import BySeries, Names, label
from ...data._aggregated import Aggregated
from ...data._checks import HOWS
from ...data._dates import span_of
from ...data._frames import as_pandas, is_dated, is_pandas
from ...data._mixed import MixedFrequency
from ...data._windowed import AbstractWindowed, check_exog
from ...models._projection_list import ProjectionList
from ._result import Disaggregation

if TYPE_CHECKING:
    import pandas as pd

Indicators: TypeAlias = Union[Mapping[Any, Numbers | None], "pd.DataFrame"]
"""Each series' indicators by its name: a mapping, or a frame whose columns have those names."""


class DisaggregationList(ProjectionList):
    """The `Disaggregation` of each series, by position or name, or `None` where it failed."""

    _failures: Mapping[Name, str] = {}
    """Why each series without a result has none, by its label."""

    @classmethod
    def of(cls, results: Iterable[Any], names: Names) -> Any:
        """The list with its names. Sums of disaggregations are plain projections."""
        listed = list(results)
        own = all(isinstance(one, Disaggregation | None) for one in listed)
        return super().of(listed, names) if own else BySeries.of(listed, names)

    def _results(self) -> list[Disaggregation | None]:
        return [one if isinstance(one, Disaggregation) else None for one in self]

    @property
    def ok(self) -> Bool[np.ndarray, " series"]:
        """Whether each series has a result."""
        return np.array([one is not None for one in self])

    @property
    def messages(self) -> list[list[str]]:
        """What needs saying about each series, or why it failed."""
        return [
            [self._failures.get(label(self.names, i), "no result")] if one is None else one.messages
            for i, one in enumerate(self._results())
        ]

    def summary(self) -> str:
        """A row for each series with its span, indicators and estimates; and the remarks."""
        from ._display import summarise_list

        return summarise_list(self)

    def __repr__(self) -> str:
        return f"DisaggregationList({self.ok.sum():,} of {len(self):,} series)"


DisaggregationList.holds(Disaggregation)


def indicators_by_name(given: Indicators, names: Names) -> Mapping[Name, Numbers | None]:
    """The option as a mapping. A frame with two levels of columns gives a series several."""
    if not names:
        raise ValueError("indicators= needs series with names; a single one takes them as its exog")
    table: Any = given if isinstance(given, Mapping) else as_pandas(given)
    if not isinstance(table, Mapping) and not is_pandas(table, "DataFrame"):
        raise TypeError("indicators must be a mapping from the series' names, or a frame of them")
    return {name: table[name] for name in names if name in table}


def _observed_span(data: Aggregated | MixedFrequency, dated: bool) -> Aggregated | MixedFrequency:
    """One series without the missing windows at its end and, if dates place it, at its start."""
    seen = ~np.isnan(data.x) & (data.k > 0 if isinstance(data, Aggregated) else ~data.dropped)
    if not seen.any():
        raise ValueError("there are no observed values")
    if isinstance(data, MixedFrequency):
        x, start, stop, kind = (a[seen] for a in (data.x, data.start, data.stop, data.kind))
        first, how = int(start.min()) * dated, np.array(HOWS)[kind].tolist()
        dates = span_of(data.dates, first, int(stop.max()))
        return MixedFrequency(x, start - first, stop - first, how=how, log=data.log, _dates=dates)
    low, high = np.flatnonzero(seen)[[0, -1]]
    rows, edges = slice(low * dated, high + 1), np.r_[0, np.cumsum(data.k)]
    return replace(
        data,
        x=data.x[rows],
        k=data.k[rows],
        weights=None if data.weights is None else data.weights[rows],
        dates=span_of(data.dates, int(edges[rows.start]), int(edges[rows.stop])),
    )


def with_indicators(data: AbstractWindowed, own: Numbers | None) -> AbstractWindowed:
    """One series over the span of its values, which is all that its indicators must cover."""
    if not isinstance(data, Aggregated | MixedFrequency):
        raise TypeError(
            f"indicators= needs Aggregated or MixedFrequency, not {type(data).__name__}"
        )
    if data.exog is not None:
        raise TypeError("give the indicators either as the data's exog or as indicators=")
    table = own if own is None else as_pandas(own)
    has_dates = table is None or (is_pandas(table) and is_dated(table.index))
    data.require_exact()
    data = _observed_span(data, bool(has_dates and data.dates and is_dated(data.dates.index)))
    if is_pandas(table):
        # In a shared table, the rows after one indicator's last value are empty.
        complete = np.flatnonzero(table.notna().to_numpy().reshape(len(table), -1).all(1))
        table = table.iloc[: complete[-1] + 1] if len(complete) else table
    ends = data.k.cumsum() if isinstance(data, Aggregated) else data.stop
    exog, names = check_exog(table, ends, data.dates)
    return replace(data, exog=exog, exog_names=names)
