"""A later batch beside an earlier one: which series are the same, and whether they are whole."""

import contextlib
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .._trees import replace
from .._typing import Name
from .._warnings import DataWarning, warn
from ..data._aggregated import Aggregated
from ..data._dates import Dates
from ..data._frames import is_dated
from ..data._mixed import MixedFrequency
from ._batch import Batch, Ragged
from ._names import Names, label

NEW = -1
"""The earlier row of a series that had none."""

_SHORT = 24
"""Two years of months. Fewer values than this, which are also under a quarter of what a series had
before, are taken for new rows. Any longer sample may be a sliding window."""


def matched_rows(earlier: Names, count: int, names: Names, size: int) -> Int[np.ndarray, " series"]:
    """The row of each of `size` series among `count` earlier ones, or `NEW`.

    Series are matched by name where both sides have names, and otherwise by position.
    """
    if names and earlier and names != earlier:
        counts = Counter(earlier) | Counter(names)
        if repeated := [name for name in names if counts[name] > 1]:
            raise ValueError(
                f"several series are named {repeated[0]!r}, so they cannot be matched by name; "
                "rename them, or keep all series in their earlier order"
            )
        places = {name: i for i, name in enumerate(earlier)}
        return np.array([places.get(name, NEW) for name in names])
    if size != count:
        raise ValueError(
            f"there were {count} series before and there are {size} now; "
            "both need names to be matched"
        )
    return np.arange(size)


def vanished(earlier: Names, count: int, rows: Int[np.ndarray, " series"]) -> tuple[Name, ...]:
    """The labels of those of `count` earlier series that are in none of the matched `rows`."""
    return tuple(label(earlier, i) for i in np.setdiff1d(range(count), rows))


class _Extent(NamedTuple):
    """How many values a series has, and the fine periods `[first, last]` that they cover."""

    values: int
    first: int
    last: int
    dates: Dates | None

    def time(self, period: int) -> int | None:
        """A period's label as a number, if it is a date or a number: for a date, in seconds."""
        import pandas as pd

        if self.dates is None or period >= len(self.dates.index):
            return None
        at = self.dates.index[period]
        if isinstance(at, pd.Period | pd.Timestamp):
            return int((at.start_time if isinstance(at, pd.Period) else at).timestamp())
        return int(at) if isinstance(at, int | np.integer) else None


def _extents(batch: Batch) -> Iterator[_Extent]:
    for data in batch.kinds:
        if not isinstance(data, Aggregated | MixedFrequency):
            yield from [_Extent(0, 0, 0, None)] * (data.batch_size or 1)
            continue
        seen, windows = np.atleast_2d(~np.isnan(data.response(np))), data.windows(np)
        first = np.where(seen, windows.start, np.max(windows.stop)).min(1)
        last = np.where(seen, windows.stop - 1, 0).max(1)
        for numbers in np.c_[seen.sum(1), first, last].tolist():
            yield _Extent(numbers[0], numbers[1], numbers[2], data.dates)


def _lacks_history(old: _Extent, new: _Extent) -> str | None:
    """What shows that `new` holds only the rows after `old`, if anything does."""
    if old.dates and new.dates and is_dated(old.dates.index) == is_dated(new.dates.index):
        end, start = old.time(old.last), new.time(new.first)
        if end is not None and start is not None and start > end:
            return (
                f"starts at {new.dates.index[new.first]}, after its earlier data end "
                f"({old.dates.index[old.last]})"
            )
    if new.values < min(_SHORT, old.values / 4):
        return f"had {old.values} values and now has {new.values}"
    return None


def check_history(
    earlier: Batch, later: Batch, rows: Int[np.ndarray, " series"], *, updates: bool = True
) -> None:
    """Refuse new rows that are passed as whole series. If only a few look so, warn of those."""
    old, signs = list(_extents(earlier)), {}
    for i, (row, new) in enumerate(zip(rows.tolist(), _extents(later), strict=True)):
        if row != NEW and new.values and old[row].values:
            signs[i] = _lacks_history(old[row], new)
    if not (short := [i for i, sign in signs.items() if sign]):
        return
    text = (
        f"{len(short)} of {len(signs)} series seem to hold new rows and not their whole history: "
        f"series {label(later.names, short[0])!r} {signs[short[0]]}"
    )
    if 2 * len(short) > len(signs):
        other = ", or append new rows with update" * updates
        raise ValueError(f"{text}. Pass the whole history{other}")
    warn(text, DataWarning)


def with_common_frequency(batch: Batch) -> Batch:
    """Give series of one or two time stamps, which show no frequency, that of the longest."""
    series, stamped = list(batch.kinds), dict[int, Any]()
    for i, one in enumerate(series):
        if (dates := one.dates) and dates.covers is None and dates.index.dtype.kind == "M":
            stamped[i] = dates.index
    short = [i for i, index in stamped.items() if len(index) < 3 and index.freq is None]
    if not short or len(longest := max(stamped.values(), key=len)) < 3:
        return batch
    import pandas as pd

    from ..data._spacing import spacing

    if (grid := spacing(longest)) is None:
        return batch
    for i in short:
        with contextlib.suppress(ValueError):  # Its stamps are not of that frequency.
            index = pd.DatetimeIndex(stamped[i], freq=grid.offset)
            series[i] = replace(series[i], dates=Dates(index))
    return batch._replace(data=Ragged(series))
