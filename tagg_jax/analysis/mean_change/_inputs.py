"""What the tests for a change in the mean do alike: read their data, and report on them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._trees import is_traced, take
from ..._warnings import DataWarning, warn
from ...batch._batch import Group, Ragged, as_batch, groups
from ...data._windowed import AbstractWindowed
from ...models._base import AbstractModel
from .._common import check_univariate
from ._result import MeanChange, Peak


class TestedSeries(NamedTuple):
    """The series to test: as they were given, and as regular batches without labels."""

    data: Any
    parts: list[Group]
    single: bool
    names: tuple[Any, ...] | None

    @property
    def count(self) -> int:
        """The number of series."""
        return sum(len(part.positions) for part in self.parts)

    def labelled(self, position: int) -> Any:
        """One series as it was given."""
        return self.data if self.single else self.data.select(position)

    def result(self, test: str, peaks: Sequence[Peak]) -> MeanChange:
        """The peaks of the parts, in the order of the call."""
        if not isinstance(self.data, Ragged):
            peak = take(peaks[0], 0) if self.single else peaks[0]
            return MeanChange(**peak._asdict(), test=test, dates=self.data.dates, names=self.names)
        series: Any = self.data.series
        gaps = max(len(one.x) for one in series) - 1

        def widened(rows: np.ndarray, fill: float) -> np.ndarray:
            more = max(gaps - rows.shape[1], 0)
            return np.pad(rows[:, :gaps], ((0, 0), (0, more)), constant_values=fill)

        even = (
            one._replace(path=widened(one.path, np.nan), periods=widened(one.periods, -1))
            for one in peaks
        )
        order = np.argsort(np.concatenate([part.positions for part in self.parts]))
        peak = jax.tree.map(lambda *pieces: np.concatenate(pieces)[order], *even)
        dates = tuple(one.dates for one in series)
        return MeanChange(**peak._asdict(), test=test, dates=dates, names=self.names)


def tested_series(model: AbstractModel, data: Any) -> TestedSeries:
    """Read one series, a batch, or a list or dict of series."""
    if isinstance(data, list | tuple) and data and not is_traced(data):
        several = isinstance(data[0], AbstractWindowed) or np.ndim(data[0]) > 0
    else:
        several = isinstance(data, dict | Ragged)
    data, names = as_batch(model, data) if several else (model.prepare(data), None)
    check_univariate(data, "a test for a change in the mean")
    if isinstance(data, Ragged):
        return TestedSeries(data, groups(model, data), False, names)
    if data.x.shape[-1] < 2 or data.batch_size == 0:
        raise ValueError(f"a change needs a series of two values or more; got shape {data.x.shape}")
    single, bare = data.batch_size is None, data.unlabelled()
    bare = bare if is_traced(bare) else jax.device_get(bare)
    batch = take(bare, None) if single else bare.broadcast()
    return TestedSeries(data, [Group(np.arange(len(batch.x)), batch)], single, names or data.names)


def report_untested(result: MeanChange, cause: Callable[[int], str]) -> None:
    """Raise for a single series that cannot be tested, and warn for those of a batch.

    `cause(i)` says what is wrong with series `i`.
    """
    if is_traced(result) or not len(bad := np.flatnonzero(np.isnan(result.statistic))):
        return
    if not np.ndim(result.statistic):
        raise ValueError(f"the series cannot be tested for a change in its mean: {cause(0)}")
    first = int(bad[0])
    warn(
        f"{len(bad)} of {len(result)} series cannot be tested; in series "
        f"{result.names[first] if result.names else first!r}, {cause(first)}",
        DataWarning,
    )
