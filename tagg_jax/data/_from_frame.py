"""`from_frame`: a long table as data by name. All series are worked out together, in NumPy."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple, overload

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from .._limits import MAX_GRID, MAX_WINDOW, check_size
from .._trees import replace
from .._warnings import DataWarning, warn
from ._aggregated import Aggregated
from ._alignment import align_exog
from ._calendar import grid_dates
from ._checks import HOWS, How, as_floats, as_regressors, check_choice
from ._dates import Dates
from ._frames import FrequencyLike, Labelled, Pandas, in_pandas, is_dated, is_pandas, with_dates
from ._long_rows import LongRows, RowWindows, column_of, windows_of_rows
from ._mixed import MixedFrequency
from ._text import as_times, lookalikes

Container = Aggregated | MixedFrequency
Exog = Labelled | Mapping[Any, Labelled]


class _Regressors(NamedTuple):
    """One series' view of a table of regressors, from its own first period."""

    values: Float[np.ndarray, "periods regressors"] | None
    names: tuple[str, ...] | None


@overload
def from_frame(
    frame: Labelled,
    value: Hashable,
    *,
    series: None = None,
    time: Hashable = None,
    start: Hashable = None,
    end: Hashable = None,
    how: How | None = None,
    to: FrequencyLike | None = None,
    exog: Labelled | None = None,
    log: bool = False,
    inclusive: bool | None = None,
    every: str | None = None,
    stamp: str | None = None,
) -> Container: ...
@overload
def from_frame(
    frame: Labelled,
    value: Hashable,
    *,
    series: str | int,
    time: Hashable = None,
    start: Hashable = None,
    end: Hashable = None,
    how: How | None = None,
    to: FrequencyLike | None = None,
    exog: Exog | None = None,
    log: bool = False,
    inclusive: bool | None = None,
    every: str | None = None,
    stamp: str | None = None,
) -> dict[Hashable, Container]: ...
def from_frame(
    frame: Labelled,
    value: Hashable,
    *,
    series: str | int | None = None,
    time: Hashable = None,
    start: Hashable = None,
    end: Hashable = None,
    how: How | None = None,
    to: FrequencyLike | None = None,
    exog: Exog | None = None,
    log: bool = False,
    inclusive: bool | None = None,
    every: str | None = None,
    stamp: str | None = None,
) -> Container | dict[Hashable, Container]:
    """Turn a long table, such as one of bills, into data by name, which every batch verb takes.

    Rows may come in any order. Each series starts with its own first window, and time that no row
    covers, such as a lost bill, is missing. Windows that overlap are an error that names the rows.

    Args:
        frame: A frame of pandas, polars or Arrow. Levels of its index count as columns.
        value: The column of values.
        series: The column of names. Without it, the table is one series.
        time: The column that dates each row, by periods, time stamps, intervals or whole numbers.
            By default the index, or the one column of dates.
        start, end: Instead of `time`, the columns of each window's two ends.
        how: What each value is of its window: `"sum"`, `"mean"`, `"first"` or `"last"` (the
            default).
        to: The fine frequency. By default that of `exog`, else that of the dates, which is days
            for `start` and `end`.
        exog: Dated regressors at the fine frequency: a series or frame for all, a mapping of such
            by name, or a long frame that has the column `series` too. Series share them uncopied.
        log: Model the logarithm of the fine series, as in `MixedFrequency`.
        inclusive: Whether `end` belongs to its window. By default this is read from how the
            windows meet, and it is an error if they do not show it.
        every, stamp: For time stamps in `time`, as in `Aggregated.from_pandas`.

    Returns:
        A dict of `Aggregated`, or with `log` of `MixedFrequency`, in the order in which the names
        first appear. Without `series`, the one container.
    """
    table = in_pandas(frame)
    if not is_pandas(table, "DataFrame") or not len(table):
        raise TypeError("frame must be a frame of pandas, polars or Arrow, with at least one row")
    kind = check_choice("how", how or "last", HOWS)
    rows = LongRows.of(table, series, time, start, end)
    values = _values(column_of(table, value, "value"), rows, log)
    tables = _exog_by_series(exog, series, rows.names)
    found = windows_of_rows(rows, values, kind, to, tables[0], inclusive, every, stamp)
    if how is None and rows.end is not None and (found.stop - found.start).max() > 1:
        warn("took each value for the last of its window; give how='sum' for totals", DataWarning)
    if remark := lookalikes(rows.names):
        warn(remark, DataWarning)
    # `found` is sorted by series and time, and series `i` has its rows `cuts[i]` to `cuts[i + 1]`.
    cuts = np.searchsorted(rows.codes[found.rows], np.arange(len(rows.names) + 1))
    first, stop = found.start[cuts[:-1]], found.stop[cuts[1:] - 1]
    origin = int(first.min())
    if found.fine is None:
        check_size("the number of fine periods", int(stop.max()) - origin, MAX_GRID)
        grid = Dates(pd.RangeIndex(origin, stop.max()))
    else:
        grid = grid_dates(found.fine, origin, stop.max())
    extents = list(zip((first - origin).tolist(), (stop - origin).tolist(), strict=True))
    dates = {(a, b): Dates(grid.index[a:b], grid.covers) for a, b in set(extents)}
    regressors = _regressors(tables, grid, first - origin, stop - origin, rows, found.rows, cuts)
    built = (_in_logs if log else _consecutive)(found, cuts, kind)
    data = [
        replace(like, **fields, dates=dates[extent], exog=own.values, exog_names=own.names)
        for (like, fields), extent, own in zip(built, extents, regressors, strict=True)
    ]
    return data[0] if series is None else dict(zip(rows.names, data, strict=True))


def _values(column: pd.Index, rows: LongRows, log: bool) -> Float[np.ndarray, " rows"]:
    try:
        values = as_floats(f"the column {column.name!r}", column)
    except TypeError as error:
        wrong = [isinstance(cell, str) for cell in column]
        if not any(wrong):
            raise
        unread = pd.isna(pd.to_numeric(column, errors="coerce")) & np.array(wrong)
        row = int(np.argmax(unread if unread.any() else wrong))
        raise TypeError(
            f"the column {column.name!r} must hold numbers, but {rows.describe(row)} has the text "
            f"{column[row]!r}"
        ) from error
    if log and (values <= 0).any():
        row = int(np.argmax(values <= 0))
        raise ValueError(
            f"log=True needs positive values, but {rows.describe(row)} has {values[row]:g}"
        )
    return values


def _exog_by_series(
    exog: Exog | None, series: Hashable, names: list[Hashable]
) -> list[Pandas | None]:
    """Each series' table of regressors. Series that share one get the same object."""
    given = exog if isinstance(exog, Mapping) else in_pandas(exog)
    if given is None:
        return [None] * len(names)
    if is_pandas(given) and series is not None and series in (given.index.names or ()):
        given = given.reset_index(series)
    if is_pandas(given, "DataFrame") and series is not None and series in given:
        groups = _dated(given.drop(columns=series)).groupby(given[series].to_numpy(), sort=False)
        given = dict(iter(groups))
    if not isinstance(given, Mapping):
        return [_dated(given).sort_index()] * len(names)
    if lacking := [name for name in names if name not in given]:
        raise ValueError(
            f"exog has no regressors for {len(lacking)} series, such as {lacking[0]!r}"
        )
    distinct = {id(one := given[name]): one for name in names}
    dated = {key: _dated(one).sort_index() for key, one in distinct.items()}
    return [dated[id(given[name])] for name in names]


def _dated(exog: Labelled) -> Pandas:
    table = with_dates(exog)
    if not is_pandas(table):
        raise TypeError(f"exog must be a dated series or frame; got {type(exog).__name__}")
    return table if is_dated(table.index) else table.set_axis(as_times(table.index))


def _regressors(
    tables: list[Pandas | None],
    grid: Dates,
    first: Int[np.ndarray, " series"],
    stop: Int[np.ndarray, " series"],
    rows: LongRows,
    order: np.ndarray,
    cuts: np.ndarray,
) -> list[_Regressors]:
    """Each series' regressors. Tables with equal dates are matched to the grid together."""
    alike: dict[tuple[str, bytes], dict[int, tuple[Pandas, list[int]]]] = {}
    sharing: dict[int, tuple[Pandas, list[int]]] = {}
    for i, table in enumerate(tables):
        if table is not None:
            sharing.setdefault(id(table), (table, []))[1].append(i)
    for key, pair in sharing.items():
        index = pair[0].index
        if is_dated(index) != is_dated(grid.index):
            raise ValueError("exog and the rows must both have dates, or both numbers, as times")
        times = index.asi8 if is_dated(index) else index.to_numpy()
        alike.setdefault((str(index.dtype), times.tobytes()), {})[key] = pair
    found = [_Regressors(None, None)] * len(tables)
    for group in alike.values():
        everyone = [i for _, members in group.values() for i in members]
        earliest, latest = everyone[first[everyone].argmin()], everyone[stop[everyone].argmax()]
        low, index = first[earliest], next(iter(group.values()))[0].index
        dates = Dates(grid.index[low : stop[latest]], grid.covers)
        try:
            skipped = _rows_before(index, dates)
        except ValueError as error:
            raise ValueError(f"{rows.describe(int(order[cuts[earliest]]))}: {error}") from error
        if (covered := len(index) - skipped) < len(dates.index):
            last = rows.describe(int(order[cuts[latest + 1] - 1]))
            raise ValueError(
                f"exog stops before {dates.index[covered]}, and so does not cover "
                f"{last}; extend it, or leave that row out"
            )
        for table, members in group.values():
            begin, end = first[members].min(), stop[members].max()
            frame = table if is_pandas(table, "DataFrame") else table.to_frame()
            values = as_regressors("exog", frame)[skipped + begin - low :]
            # Later rows serve forecasts, as far as they are complete.
            lacking = np.flatnonzero(~np.isfinite(values).all(1))
            if len(lacking) and lacking[0] < end - begin:
                column = int(np.argmin(np.isfinite(values[lacking[0]])))
                whose = f" for {rows.names[members[0]]!r}" * (len(sharing) > 1)
                raise ValueError(
                    f"the column {frame.columns[column]!r} of exog is {values[lacking[0], column]} "
                    f"at {grid.index[begin + lacking[0]]}{whose}; regressors must be finite"
                )
            values = values[: lacking.min(initial=len(values))]
            labels = tuple(map(str, frame.columns))
            for i in members:
                found[i] = _Regressors(values[first[i] - begin :], labels)
    return found


def _rows_before(index: pd.Index, dates: Dates) -> int:
    """The rows of a table before the first of `dates`. From there it must have every period."""
    if is_dated(index):
        return int(align_exog(pd.Series(np.arange(len(index)), index), dates).to_numpy()[0, 0])
    skipped = int(np.count_nonzero(index < dates.index[0]))
    wanted = dates.index[0] + np.arange(len(index) - skipped)
    if (wrong := np.flatnonzero(index[skipped:] != wanted)).size:
        raise ValueError(f"exog has {index[skipped + wrong[0]]} where {wanted[wrong[0]]} is needed")
    return skipped


def _consecutive(
    found: RowWindows, cuts: np.ndarray, how: How
) -> Iterator[tuple[Container, dict[str, Any]]]:
    """The fields of `Aggregated`, in which a gap is a window without a value."""
    gaps = np.r_[0, found.start[1:] - found.stop[:-1]]
    gaps[cuts[:-1]] = 0
    lengths = found.stop - found.start
    check_size("the longest gap", int(gaps.max()), MAX_WINDOW)
    # A series with a value for each period keeps that form, with a NaN for each one it skips.
    unit = np.maximum.reduceat(lengths, cuts[:-1]) == 1
    by_period = np.repeat(unit, np.diff(cuts))
    added = np.where(by_period, gaps, gaps > 0)
    places = np.arange(len(gaps)) + added.cumsum()
    x, k = np.full(places[-1] + 1, np.nan), np.ones(places[-1] + 1, np.int64)
    x[places], k[places] = found.values, lengths
    whole = ~by_period & (gaps > 0)
    k[places[whole] - 1] = gaps[whole]
    like, edges = Aggregated(np.zeros(1), how=how), np.r_[places[cuts[:-1]], len(x)].tolist()
    for a, b, plain in zip(edges[:-1], edges[1:], unit.tolist(), strict=True):
        yield like, {"x": x[a:b], "k": k[a:b], "unit": plain}


def _in_logs(
    found: RowWindows, cuts: np.ndarray, how: How
) -> Iterator[tuple[Container, dict[str, Any]]]:
    """The fields of `MixedFrequency`, for windows that are in order and do not overlap."""
    counts = np.diff(cuts)
    origin = np.repeat(found.start[cuts[:-1]], counts)
    columns = {
        "x": found.values,
        "start": found.start - origin,
        "stop": found.stop - origin,
        "kind": np.full(len(origin), HOWS.index(how)),
        "order": np.arange(len(origin)) - np.repeat(cuts[:-1], counts),
        "slot": np.where(np.isnan(found.values), -1, 0),
        "dropped": np.zeros(len(origin), bool),
    }
    like = MixedFrequency([1.0], [0], [1], how=how, log=True)
    for a, b in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True):
        own = {name: column[a:b] for name, column in columns.items()}
        yield like, own | {"periods": int(own["stop"][-1])}
