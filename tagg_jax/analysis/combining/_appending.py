"""Adding new observations to the data of a fit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ..._arrays import Either
from ..._trees import array_module, possibly, replace
from ..._typing import SeriesNumbers
from ...batch._batch import is_plain
from ...batch._names import Names
from ...data._aggregated import Aggregated
from ...data._base import AbstractData
from ...data._checks import HOWS, as_floats, refuse_where
from ...data._dates import Dates, date_note, span_of
from ...data._frames import as_pandas, as_series, is_dated, is_pandas
from ...data._mixed import MixedFrequency
from ...data._windowed import check_exog
from .._locate import calendar, span_of_date


class _New(NamedTuple):
    """New observations, and the period of the old grid at which theirs starts."""

    data: Aggregated | MixedFrequency
    offset: int | None
    """`None` if they follow at once."""


def appended(
    old: AbstractData, new: Any, k: SeriesNumbers | None, exog: SeriesNumbers | None, names: Names
) -> Aggregated | MixedFrequency:
    """`old` with the observations `new`; see `update`."""
    if not isinstance(old, Aggregated | MixedFrequency):
        raise TypeError(f"new values cannot be added to {type(old).__name__}")
    new = as_series(new) if old.batch_size is None else as_pandas(new)
    if k is None and exog is None and (longer := _continued_at_once(old, new)) is not None:
        return longer
    if is_pandas(new, "DataFrame") and names:
        if absent := [name for name in names if name not in new.columns]:
            raise ValueError(f"new has no column for the series {absent[0]!r}")
        new = new[list(names)]
    added, offset = _read(old, new, k)
    if added.batch_size != old.batch_size:
        raise ValueError(
            f"new must hold {old.batch_size or 'one'} series, as the fit does; "
            f"got values of shape {added.x.shape}"
        )
    if old.batch_size is None:
        refuse_where(abs(added.x) == np.inf, "new", added.x, "be finite or NaN")
    if added.exog is not None and exog is None:
        exog = _joined_exog(old, added, old.span() if offset is None else offset)
    if (exog is not None) and old.exog is None:
        raise ValueError("exog is given, but the fit has no regressors")
    join: Any = _follow if isinstance(old, Aggregated) else _merge
    data = join(old, added.broadcast(), offset)
    dates = span_of(old.dates, 0, data.span()) if data.span() else None
    ends = data.k.cumsum(-1) if isinstance(data, Aggregated) else data.stop
    given: Any = old.exog if exog is None else exog
    regressors = check_exog(given, ends, dates)[0]
    if regressors is not None and regressors.shape[-1] != old.regressors:
        raise ValueError(f"exog must have {old.regressors} columns; got {regressors.shape[-1]}")
    labels = {"dates": dates, "exog_names": old.exog_names, "names": old.names}
    return replace(data, exog=regressors, **labels).broadcast()


def _continued_at_once(old: Aggregated | MixedFrequency, new: Any) -> Aggregated | None:
    """A plain series with finite values for its very next dates; `None` in any other case.

    This is the usual case in a batch, and the general reading of dates takes several times as long.
    """
    if not (isinstance(old, Aggregated) and old.unit and old.dates and is_plain(old)):
        return None
    if not is_pandas(new, "Series") or not is_dated(new.index) or not old._is_known:
        return None
    n, values = len(old.x), new.to_numpy()
    if values.dtype.kind not in "iuf" or not len(values) or not np.isfinite(values).all():
        return None
    dates = old.dates.span(0, n + len(values))
    if dates is None or not dates.index[n:].equals(new.index):
        return None
    x, k = np.r_[old.x, values], np.ones(n + len(values), old.k.dtype)
    return replace(old, x=x, k=k, dates=dates)


def _read(old: Aggregated | MixedFrequency, new: Any, k: SeriesNumbers | None) -> _New:
    dated = old.dates is not None and is_dated(old.dates.index)
    if isinstance(new, AbstractData):
        if not isinstance(new, Aggregated | MixedFrequency) or k is not None:
            raise TypeError("new must be Aggregated or MixedFrequency, and then comes without k")
        if _are_numbered(old.dates, new.dates):
            return _New(new, _offset_of_numbers(old, new))
        if not (dated and new.dates and is_dated(new.dates.index)):
            return _New(new, 0 if isinstance(new, MixedFrequency) else None)
        first, *later = new.dates.index[:2]
        start, stop = span_of_date("new", first, old.dates)
        if later:
            stop = span_of_date("new", later[0], old.dates)[0]
        if stop != start + 1:
            raise ValueError("new must be on the same fine frequency as the data")
        return _New(new, start)
    how = old.how if isinstance(old.how, str) else None
    if how is None or (getattr(old, "weights", None) is not None and how != "growth"):
        raise ValueError("the data's windows are of several kinds or weighted: pass a container")
    if dated and is_pandas(new) and is_dated(new.index) and k is None:
        fine = calendar("new", old.dates)[0]
        # A few time stamps do not show what they cover, unless the data had one value a period.
        every = fine if _has_unit_windows(old) else None
        return _read(old, Aggregated.from_pandas(new, fine, how=how, every=every), None)  # type: ignore[arg-type]
    if (
        is_pandas(new)
        and k is None
        and _has_unit_windows(old)
        and _are_numbered(old.dates, Dates(new.index))
    ):
        return _read(old, Aggregated(new, how=how), None)  # type: ignore[arg-type]
    x = as_floats("new", new.T if is_pandas(new, "DataFrame") else new)
    x = x[..., None] if x.ndim == (old.batch_size is not None) else x
    return _New(Aggregated(x, _usual_length(old) if k is None else k, how=how), None)  # type: ignore[arg-type]


def _has_unit_windows(data: Aggregated | MixedFrequency) -> bool:
    if isinstance(data, Aggregated):
        return data.unit
    return not possibly(lambda start, stop: stop - start != 1, data.start, data.stop)


def _are_numbered(old: Dates | None, new: Dates | None) -> bool:
    return old is not None and new is not None and old.is_numbered and new.is_numbered


def _offset_of_numbers(old: Aggregated | MixedFrequency, new: Aggregated | MixedFrequency) -> int:
    assert old.dates and new.dates
    return int(np.asarray(new.dates.index)[0] - np.asarray(old.dates.index)[0])


def _usual_length(old: Aggregated | MixedFrequency) -> int:
    if getattr(old, "unit", False):
        return 1
    lengths = old.k if isinstance(old, Aggregated) else old.stop - old.start
    if possibly(np.ptp, lengths):
        raise ValueError("the data's windows differ in length: give those of the new values as k=")
    return int(np.max(lengths))


def _joined_exog(
    old: Aggregated | MixedFrequency, added: Aggregated | MixedFrequency, offset: int | None
) -> Array | None:
    if (earlier := old.broadcast().exog) is None:
        return added.exog
    if offset is None or offset > earlier.shape[-2] or added.regressors != old.regressors:
        raise ValueError("the regressors of new do not continue the fit's; give them all as exog=")
    later, ours, theirs = added.broadcast().exog, old.exog_names, added.exog_names
    if later is not None and ours and theirs and set(ours) == set(theirs):
        later = later[..., [theirs.index(name) for name in ours]]
    parts = [earlier[..., :offset, :], later]
    return array_module(parts).concatenate(parts, -2)


def _follow(old: Aggregated, added: Aggregated | MixedFrequency, offset: int | None) -> Aggregated:
    if not isinstance(added, Aggregated) or (added.weights is None) != (old.weights is None):
        raise ValueError("new must be observed as the data are; else fit them as MixedFrequency")
    if added.how != old.how and not added.unit:
        raise ValueError(f"new has how={added.how!r}, but the data have how={old.how!r}")
    span = old.span()
    gap = 0 if offset is None or span is None else offset - span
    if gap < 0:
        raise ValueError(
            f"new starts in period {offset}{date_note(old.dates, offset or 0)}, but the data "
            f"already run to period {(span or 0) - 1}{date_note(old.dates, (span or 0) - 1)}"
        )
    if gap and old.how == "growth":
        raise ValueError("new growth rates must follow the data; give skipped windows as NaN")
    old = old.broadcast()
    unit, batch = old.unit and added.unit, old.x.shape[:-1]
    # Skipped periods become missing values, one to a period if all windows are.
    lengths = np.ones((*batch, gap), int) if old.unit else np.full((*batch, min(gap, 1)), gap)

    def join(parts: Sequence[Either], axis: int = -1) -> Array:
        return array_module(parts).concatenate(parts, axis)

    weights = None
    if old.weights is not None and added.weights is not None:
        parts = [old.weights, np.ones((*lengths.shape, gap)), added.weights]
        width, lead = max(part.shape[-1] for part in parts), [(0, 0)] * (len(batch) + 1)
        padded = [array_module(p).pad(p, [*lead, (0, width - p.shape[-1])]) for p in parts]
        weights = join(padded, -2)
    x, k = join([old.x, np.nan * lengths, added.x]), join([old.k, lengths, added.k])
    unit = unit or not possibly(lambda k: k != 1, k)
    return replace(old, x=x, k=k, weights=weights, unit=unit)


def _merge(
    old: MixedFrequency, added: Aggregated | MixedFrequency, offset: int | None
) -> MixedFrequency:
    offset = old.span() if offset is None else offset
    if offset < 0 or getattr(added, "weights", None) is not None:
        raise ValueError("new must have no weights, and must not start before the data")

    def windows(
        data: Aggregated | MixedFrequency, offset: int
    ) -> tuple[Either, Either, np.ndarray]:
        one = data.select(0) if data.batch_size else data
        if isinstance(one, MixedFrequency):
            return one.start + offset, one.stop + offset, np.array(HOWS)[one.kind]
        stop = offset + one.k.cumsum()
        return stop - one.k, stop, np.full(len(stop), one.how)

    start, stop, how = map(
        np.concatenate, zip(windows(old, 0), windows(added, offset), strict=True)
    )
    xp = array_module(old.x, added.x)
    x = xp.concatenate([xp.where(old.dropped, np.nan, old.x), added.x], -1)
    dates = span_of(old.dates, 0, int(stop.max()))
    return MixedFrequency(x, start, stop, how=how.tolist(), log=old.log, _dates=dates)
