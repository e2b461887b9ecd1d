"""Frames as the library's data containers."""

import numpy as np
import pandas as pd

from .._trees import replace
from ..data._aggregated import Aggregated
from ..data._checks import How
from ..data._drivers import Driver
from ..data._frames import is_dated
from ..data._frequencies import Multiples, frequency
from ..data._from_frame import from_frame
from ..data._mixed import MixedFrequency
from ..data._sampled import Sampled
from ._arguments import FitArguments, Observing, Writing
from ._coarser import leave_out, with_coarser
from ._inputs import InputTables, chosen
from ._messages import note

Windowed = Aggregated | MixedFrequency

_SHARED_DATES = "--every gap needs series that share their dates here"


def refuse(o: Writing, reason: str, *names: str) -> None:
    """Raise if any of these options was given: none is ignored in silence."""
    for name in names:
        value = getattr(o, name)
        if not (value is None or value == () or (value is False and name != "mean")):
            raise ValueError(f"--{name.replace('_', '-')} does not apply {reason}")


def _counted(frame: pd.DataFrame) -> pd.DataFrame:
    """Rows that are numbered, which must be evenly, with labels that forecasts can continue."""
    index = frame.index
    if is_dated(index) or len(index) < 2:
        return frame
    steps = np.diff(index)
    # Months written as decimal years, such as 2020.083, are only even to their rounding.
    if (uneven := ~np.isclose(steps, steps[0], rtol=0.02)).any():
        raise ValueError(
            f"the times in {index.name!r} are unevenly spaced at {index[np.argmax(uneven) + 1]}; "
            "give --k-column, or --time none to take rows as they come, or fit --model continuous"
        )
    if index.dtype.kind == "f":
        return frame
    return frame.set_axis(pd.RangeIndex(index[0], index[-1] + 1, steps[0], name=index.name))


def _check_sparse(frame: pd.DataFrame, how: str) -> None:
    """Doubt series whose values never follow each other.

    The dates of many meters' bills together fill every day, but no bill covers just one.
    """
    seen = frame.notna().to_numpy()
    counts = seen.sum(0)
    # A few values may lie apart by chance, and so may a few bills be for one day.
    sparse = (counts > 3) & (10 * (seen[1:] & seen[:-1]).sum(0) < counts)
    if not sparse.any():
        return
    problem = (
        f"the values of {sparse.sum():,} series, such as {frame.columns[sparse][0]!r}, lie further "
        f"apart than the table's dates, so what each {how} covers is unclear"
    )
    advice = "give --every gap if it is all the time since the one before, or else its period"
    if 2 * sparse.sum() > (counts > 3).sum():
        raise ValueError(f"{problem}; {advice}, as in --every daily")
    note(f"{problem}, and was taken to be one row's period; {advice}")


def _covering(frame: pd.DataFrame, every: str | None, how: str) -> pd.DataFrame:
    """Months that label quarters or years, as those. Such labels are never taken on trust."""
    index = frame.index
    if every is None and how != "last" and isinstance(index, pd.DatetimeIndex):
        _check_sparse(frame, how)
    if not isinstance(index, pd.PeriodIndex):
        return frame
    if every not in (None, "gap"):
        covered = frequency(every)
        runs = isinstance(covered, Multiples)
        periods = covered.labels(covered.number(index)) if runs else index.asfreq(covered.name)
        if periods.has_duplicates:
            raise ValueError(f"two dates fall in {periods[periods.duplicated()][0]}; check --every")
        return frame.set_axis(periods)
    seen = np.flatnonzero(frame.notna().any(axis=1))
    step = np.gcd.reduce(np.diff(seen)) if len(seen) > 2 else 1
    if every is None and how != "last" and step > 1:
        raise ValueError(
            f"only one period in {step} has a value, so what each {how} covers is unclear; "
            "say so with --every, as in --every quarterly"
        )
    if every is None and how != "last":
        _check_sparse(frame, how)
    return frame


def _own_rows(frame: pd.DataFrame, every: str | None) -> bool:
    """Whether windows run between each series' own rows, which differ in a long table."""
    if every != "gap" or "missing" not in frame.attrs or not frame.isna().any(axis=None):
        return False
    if frame.attrs["missing"]:
        raise ValueError("--every gap cannot take missing values in a long table; use --k-column")
    return True


def windowed(o: Observing, inputs: InputTables, default: How) -> Windowed:
    """A batch of windows on a fine grid."""
    data = windowed_by_name(o, inputs, default)
    if isinstance(data, dict) and inputs.windows is not None:
        return _one_batch(data)
    if isinstance(data, dict):
        raise ValueError(_SHARED_DATES)
    return data


def _one_batch(data: dict[str, Windowed]) -> Windowed:
    """Series that differ only in their values, side by side."""
    first = next(iter(data.values()))
    edges = ("k",) if isinstance(first, Aggregated) else ("start", "stop", "slot")
    for name, one in data.items():
        same = all(np.array_equal(getattr(one, edge), getattr(first, edge)) for edge in edges)
        if not same or one.dates != first.dates:
            raise ValueError(
                f"this command needs series that share their windows, but those of {name!r} "
                "differ; choose with --only, or use tagg fit --smooth"
            )
    return replace(first, x=np.stack([one.x for one in data.values()]), names=tuple(data))


def windowed_by_name(
    o: Observing, inputs: InputTables, default: How
) -> Windowed | dict[str, Windowed]:
    """The same; or, if each series has windows of its own, a dict of them."""
    how, exog, frame = o.how or default, inputs.exog, inputs.pieces[0]
    if len(inputs.pieces) == 1:
        refuse(o, "to a single file", "tolerance")
    if inputs.windows is not None:
        if o.how is None and how == "last":
            raise ValueError("say what each value is of its window: give --how sum, mean or last")
        if o.how is None:
            note(f"assumed --how {how}; the choices are sum, mean, first and last")
        found = from_frame(
            inputs.windows,
            "value",
            series="series",
            start="start",
            end="end",
            how=how,
            to=o.to,
            exog=exog,
            log=o.log,
            inclusive=o.inclusive,
        )
        return {name: found[name] for name in inputs.names}
    if o.k or o.k_column or not all(is_dated(piece.index) for piece in inputs.pieces):
        if o.to or o.every or o.stamp or len(inputs.pieces) > 1:
            raise ValueError(
                "no column of dates was found to take windows from; name it with --time, or give "
                "one file and --k or --k-column"
            )
        leave_out(inputs.coarser, "which do not go with --k or --k-column")
        data = _by_lengths(o, inputs, how)
    else:
        pieces = [_covering(piece, o.every, how) for piece in inputs.pieces]
        pieces, hows = with_coarser(o, inputs, pieces, default)
        mixed, how = len(pieces) > 1 or o.log, hows[0]
        dates = {"how": hows if mixed else how, "exog": exog, "every": o.every, "stamp": o.stamp}
        if any(_own_rows(piece, o.every) for piece in pieces):
            if mixed:
                raise ValueError(_SHARED_DATES)
            own = {name: frame[name].dropna() for name in frame}
            return {name: Aggregated.from_pandas(one, o.to, **dates) for name, one in own.items()}
        if mixed:
            data = MixedFrequency.from_pandas(
                pieces, o.to, log=o.log, tolerance=o.tolerance, **dates
            )
        else:
            data = Aggregated.from_pandas(pieces[0], o.to, **dates)
    longest = np.max(data.k if isinstance(data, Aggregated) else data.stop - data.start)
    if o.how is None and longest > 1:
        note(f"assumed --how {how}; the choices are sum, mean, first and last")
    return data


def _by_lengths(o: Observing, inputs: InputTables, how: How) -> Windowed:
    frame, exog = inputs.pieces[0], inputs.exog
    if inputs.k is None:
        frame, k = _counted(frame), o.k or 1
    else:
        k = inputs.k.to_numpy().T
        k = k[0] if (k == k[0]).all() else k
    if exog is not None and is_dated(exog.index):
        note(f"the first window is taken to start with the regressors, at {exog.index[0]}")
    if not o.log:
        return Aggregated(frame, k, how=how, exog=exog)
    if np.ndim(k) > 1:
        raise ValueError("--log needs series that share their window lengths; choose with --only")
    k = np.broadcast_to(k, len(frame))
    stop, kept = np.cumsum(k), k > 0
    return MixedFrequency(frame[kept], (stop - k)[kept], stop[kept], how=how, exog=exog, log=True)


def _only_piece(inputs: InputTables) -> pd.DataFrame:
    if inputs.windows is not None:
        raise ValueError(
            "this model takes one date for each row, and no windows; name its column with --time"
        )
    if len(inputs.pieces) > 1:
        raise ValueError("this model takes one file")
    leave_out(inputs.coarser, "since this model takes one frequency")
    return inputs.pieces[0]


def plain(inputs: InputTables) -> Aggregated:
    """A batch with one value for each row."""
    return Aggregated(_only_piece(inputs))


def _drivers(o: FitArguments, names: list[str]) -> list[Driver]:
    if o.threshold is not None and not any(kind == "expansion" for kind, *_ in o.driver):
        raise ValueError("--threshold needs --driver expansion")
    if not o.vector and any(series for *_, series in o.driver):
        raise ValueError("a --driver names a series, as only a system can; give --vector")
    return [
        Driver(
            kind,
            lags,
            column=names.index(chosen(names, series, "series")) if series else 0,
            threshold=o.threshold if kind == "expansion" else None,
        )
        for kind, lags, series in o.driver
    ]


def sampled(o: FitArguments, inputs: InputTables) -> dict[str, Sampled]:
    """Series in continuous time, or one system of them all, by name."""
    how, z, drivers = o.how or "last", inputs.exog, _drivers(o, inputs.names)
    frame = _covering(_only_piece(inputs), o.every, how)
    own = _own_rows(frame, o.every)
    series = {str(name): one.dropna() if own else one for name, one in frame.items()}
    if z is not None and z.index.name is not None and is_dated(z.index) != is_dated(frame.index):
        raise ValueError("exog and the values must both have dates, or both numbers, as times")

    def build(values: pd.Series | dict[str, pd.Series]) -> Sampled:
        own = z
        if z is not None and z.index.name is not None and not is_dated(z.index):
            own = z.reindex(frame.index if isinstance(values, dict) else values.index)
        data = Sampled.from_pandas(
            values, z=own, how=how, unit=o.unit, every=o.every, stamp=o.stamp
        )
        return data.driven_by(*drivers) if drivers else data

    if z is not None and o.forecast:
        note("the forecast does not use later rows of exog; its clock runs at the average speed")
    if o.vector:
        return {"+".join(series): build(series)}
    # Stocks share all but their values, and working out the calendar is the slow part.
    if not own and how == "last" and z is None and not drivers:
        first = build(frame.iloc[:, 0])
        if len(first.y) == len(frame):
            return {name: replace(first, y=one.to_numpy()) for name, one in series.items()}
    return {name: build(one) for name, one in series.items()}
