"""What the tests for a change in the mean do alike: read their data, and report on them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from ..._arrays import Either
from ..._trees import array_module, is_tracing, take, when_known
from ..._warnings import DataWarning, warn
from ...batch._batch import Batch, Ragged
from ...batch._groups import Group, groups, in_order, rounded
from ...data._base import BatchLike
from ...models._base import AbstractModel
from ...models._objective import Params
from .._common import check_univariate
from ._result import MeanChange, Peak


class TestedSeries(NamedTuple):
    """The series to test: as they were given, and as padded groups without labels."""

    batch: Batch
    parts: list[Group]
    traced: bool

    def result(self, test: str, peaks: Sequence[Peak]) -> MeanChange:
        """The peaks of the parts, in the order of the call."""
        series, ragged = self.batch.kinds, isinstance(self.batch.data, Ragged)
        gaps, xp = max(one.x.shape[-1] for one in series) - 1, array_module(peaks)

        def widened(rows: Either, fill: float) -> Array:
            more = max(gaps - rows.shape[1], 0)
            return xp.pad(rows[:, :gaps], ((0, 0), (0, more)), constant_values=fill)

        even = [
            one._replace(path=widened(one.path, np.nan), periods=widened(one.periods, -1))
            for one in peaks
        ]
        peak = in_order(self.parts, even)
        peak = take(peak, 0) if self.batch.single else peak
        dates = tuple(one.dates for one in series) if ragged else series[0].dates
        return MeanChange(**peak._asdict(), test=test, dates=dates, names=self.batch.names)


def tested_series(model: AbstractModel, data: BatchLike, *others: Params | None) -> TestedSeries:
    """Read one series or any collection. If `others` are traced, no length is rounded."""
    batch = Batch.of(model, data)
    check_univariate(batch.data, "a test for a change in the mean")
    if not isinstance(batch.data, Ragged) and batch.data.x.shape[-1] < 2:
        shape = batch.data.x.shape[batch.single :]
        raise ValueError(f"a change needs a series of two values or more; got shape {shape}")
    parts = groups(model, batch.data)
    if not (traced := is_tracing(batch.data, others)):
        parts = [Group(at, rounded(model, own, len(at))) for at, own in parts]
    return TestedSeries(batch, parts, traced)


@when_known
def report_untested(result: MeanChange, cause: Callable[[int], str]) -> None:
    """Raise for a single series that cannot be tested, and warn for those of a batch.

    The values must be known. `cause(i)` says what is wrong with series `i`.
    """
    if not len(bad := np.flatnonzero(np.isnan(result.statistic))):
        return
    if not np.ndim(result.statistic):
        raise ValueError(f"the series cannot be tested for a change in its mean: {cause(0)}")
    first = int(bad[0])
    warn(
        f"{len(bad)} of {len(result)} series cannot be tested; in series "
        f"{result.names[first] if result.names else first!r}, {cause(first)}",
        DataWarning,
    )
