"""The values of a table as frames, with the series side by side and the oldest row first."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..data._text import lookalikes
from ._index import Times, fill_skipped, find_times
from ._numbers import read_numbers
from ._options import Note, ReadOptions
from ._series import (
    Labels,
    all_differ,
    labels_of,
    series_columns,
    value_columns,
    window_series_columns,
)
from ._sizes import check_cells
from ._table import Table
from ._times import Piece
from ._windows import read_ends, window_columns

_FREQUENCIES = {"Y": "annual", "2Q": "half-yearly", "Q": "quarterly", "M": "monthly", "W": "weekly"}


class _Flags(dict):
    """pandas copies `attrs` deeply in every operation, and flags may be many."""

    def __deepcopy__(self, memo: Any) -> "_Flags":
        return self


def frequency_word(index: pd.Index) -> str:
    """How often the times of one piece come."""
    periods = isinstance(index, pd.PeriodIndex)
    return _FREQUENCIES.get(index.freqstr.split("-")[0], index.freqstr) if periods else "dated"


def frames_of(
    table: Table, o: ReadOptions, delimiter: str | None, note: Note
) -> list[pd.DataFrame]:
    """A frame for the finest frequency or, if all are asked for, for each."""
    said: list[str] = []
    if isinstance(o.windows, bool | None):
        times = find_times(table, o, said.append)
        ends = window_columns(table, times, o)
    else:
        ends = table.find(o.windows[0]), table.find(o.windows[1])
        times = Times([], [], np.flatnonzero(table.dated).tolist())
    if ends and o.windows is not False:
        return [_windows(table, ends, times.used + times.unused, o, delimiter, note)]
    if o.windows:
        raise ValueError("found no columns of first and last dates; name them in windows=")
    for text in said:
        note(text)
    asked = [table.find(name) for name in o.columns]
    keys = [] if table.shape == "turned" else [table.find(name) for name in o.series]
    keys = keys or ([] if table.shape == "turned" else series_columns(table, times, asked))
    labels = labels_of(table, keys) if keys else None
    if labels and (remark := lookalikes(labels.names)):
        note(remark)
    if window := ends and (table.label(ends[0]), table.label(ends[1])):
        note(
            f"each row covers the time from {window[0]!r} to {window[1]!r}, but only "
            f"{table.label(times.used[0])!r} is read"
            + "; give windows=True for both"
            * (o.time is None)
        )
    if not asked and (unused := [i for i in times.unused if i not in keys]):
        note(f"left out {table.listed(unused)} as row numbers or further times")
    values = asked or value_columns(table, times.used + times.unused + keys, labels, o, note)
    names = _names(table, values)
    numbers, flags = _values(table, values, o, delimiter, note)
    lines = table.parsed.lines if table.parsed else table.column(values[0]).line
    frames = []
    for piece in _wanted(times, numbers, o, note) or [_in_order(labels, len(numbers))]:
        rows, index = piece.rows, piece.times
        own = labels and (labels if isinstance(rows, slice) else _among(labels, rows))
        _check_times(piece, own, lines[rows], table, note)
        frame = _widened(numbers[rows], names, piece, own)
        if table.shape == "crossed":
            frame = frame.loc[frame.first_valid_index() : frame.last_valid_index()]
        if times.pieces and o.fill:
            frame = fill_skipped(frame, note)
        elif not times.pieces and own is None:
            frame = _with_empty_rows(frame, lines, table, o.empty_rows, note)
        if window:
            frame.attrs["window"] = window
        if own:
            # The other NaNs of a long table stand for rows that a series does not have.
            frame.attrs["missing"] = int(np.isnan(numbers[rows]).sum())
        if flags is not None and (found := _flags(flags[rows], names, index, own)):
            frame.attrs["flags"] = found
        frames.append(frame)
    return frames


def _names(table: Table, columns: list[int]) -> pd.Index:
    names = pd.Index([table.label(i) for i in columns])
    if names.has_duplicates:
        twice = names[names.duplicated()][0]
        what = "rows" if table.shape == "turned" else "columns"
        advice = "" if table.shape == "turned" else ", or give the line of the names as header="
        raise ValueError(f"two {what} are named {twice!r}; rename one{advice}")
    return names


def _windows(
    table: Table,
    ends: tuple[int, int],
    timed: list[int],
    o: ReadOptions,
    delimiter: str | None,
    note: Note,
) -> pd.DataFrame:
    """A table of windows as a long frame. `timed` are the columns of times and row numbers."""
    first, last = read_ends(table, ends, o.date_order, note)
    asked, unused = [table.find(name) for name in o.columns], sorted(set(timed) - set(ends))
    keys = [table.find(name) for name in o.series]
    keys = keys or window_series_columns(table, [*ends, *unused, *asked], first, last)
    labels = labels_of(table, keys) if keys else None
    if not asked and (left := [i for i in unused if i not in keys]):
        note(f"left out {table.listed(left)} as row numbers or further times")
    values = asked or value_columns(table, [*ends, *unused, *keys], labels, o, note)
    numbers, _ = _values(table, values, o, delimiter, note)
    columns = zip(_names(table, [*ends, *values]), [first, last, *numbers.T], strict=True)
    frame = pd.DataFrame(dict(columns))
    key = "/".join(map(table.label, keys)) or None
    if labels:
        frame.insert(0, key, np.array(labels.names, object)[labels.codes])
    frame = frame.set_axis(pd.Index(table.column(ends[0]).line, int, name=table.body.unit))
    frame.attrs = {"ends": (table.label(ends[0]), table.label(ends[1])), "series": key}
    return frame


def _values(
    table: Table, values: list[int], o: ReadOptions, delimiter: str | None, note: Note
) -> tuple[Float[np.ndarray, "rows columns"], np.ndarray | None]:
    """The numbers in these columns, and the flag of each if any has one."""
    parsed = table.parsed
    texts = [i for i in values if not parsed or i not in parsed.places]
    if parsed and not texts:
        places = [parsed.places[i] for i in values]
        in_a_row = places == list(range(places[0], places[-1] + 1))
        return parsed.numbers[slice(places[0], places[-1] + 1) if in_a_row else places].T, None
    if parsed and (stamps := [i for i in texts if i in parsed.stamps]):
        raise ValueError(f"the column {table.listed(stamps)} holds dates, and no numbers")
    cells = table.body[:, [parsed.texts[i] for i in texts] if parsed else texts]
    names = [table.label(i) for i in texts]
    numbers = read_numbers(cells, names, o.decimal, delimiter, note)
    flags, flagged = None, cells.entries.flagged[cells.at]
    if flagged.any():
        flags = np.full((len(cells), len(values)), None, object)
        rows, columns = np.nonzero(flagged)
        flags[rows, np.flatnonzero(np.isin(values, texts))[columns]] = cells[flagged].flags()
        note(
            f"set aside the flags after {len(rows):,} value{'s' * (len(rows) > 1)}, as in "
            f"{cells.quote((rows[0], columns[0]))}"
        )
    if parsed:
        read = dict(zip(texts, numbers.T, strict=True))
        numbers = np.array(
            [read[i] if i in read else parsed.numbers[parsed.places[i]] for i in values]
        ).T
    return numbers, flags


def _wanted(times: Times, numbers: np.ndarray, o: ReadOptions, note: Note) -> list[Piece]:
    """The frequencies to return. One that has labels but no values is none."""
    if len(times.pieces) < 2:
        return times.pieces
    counts = [int((~np.isnan(numbers[piece.rows])).sum()) for piece in times.pieces]
    filled = [pair for pair in zip(times.pieces, counts, strict=True) if pair[1]]
    if o.frequencies != "all" and len(filled) > 1:
        coarse = " and ".join(f"{n:,} {frequency_word(piece.times)}" for piece, n in filled[1:])
        note(
            f"kept the {frequency_word(filled[0][0].times)} values and left out {coarse} ones; "
            "give frequencies='all' for those too"
        )
    return [piece for piece, _ in filled[: None if o.frequencies == "all" else 1]]


def _in_order(labels: Labels | None, rows: int) -> Piece:
    """Rows without times follow each other, within each series."""
    if labels is None:
        return Piece(slice(None), pd.RangeIndex(rows))
    return Piece(slice(None), pd.Index(pd.Series(labels.codes).groupby(labels.codes).cumcount()))


def _among(labels: Labels, rows: np.ndarray) -> Labels:
    present, codes = np.unique(labels.codes[rows], return_inverse=True)
    return Labels(codes, [labels.names[at] for at in present])


def _check_times(
    piece: Piece, labels: Labels | None, lines: np.ndarray, table: Table, note: Note
) -> None:
    """Refuse a time that comes twice in a series, and report rows that are out of order."""
    index, unit = piece.times, table.body.unit
    if labels is None and (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        if index.is_unique:
            return
    elif labels is None and index.is_unique:
        rising = np.asarray(index[1:] > index[:-1])
        line = lines[np.argmax(rising != (rising.mean() >= 0.5)) + 1]
        if table.shape != "crossed":
            note(f"the times are out of order at {unit} {line}, so the rows were sorted")
        return
    elif labels is not None and all_differ(piece.numbered[0], labels.codes):
        return
    rows = index if labels is None else pd.MultiIndex.from_arrays([index, labels.codes])
    later = int(np.argmax(rows.duplicated()))
    first, second = lines[[np.argmax(rows == rows[later]), later]]
    when = index[[later]].astype(str)[0]
    whose = "" if labels is None else f" for {labels.names[labels.codes[later]]!r}"
    if first == second:
        raise ValueError(f"{unit} {first} holds {when} twice{whose}; remove one")
    raise ValueError(
        f"{unit}s {first} and {second} both hold {when}{whose}; remove one, give "
        "series= if they are different series, or time='none' to take rows as they come"
    )


def _widened(
    numbers: np.ndarray, names: pd.Index, piece: Piece, labels: Labels | None
) -> pd.DataFrame:
    """The series side by side; those of a long table in the order in which they first appear."""
    index = piece.times
    if labels is None:
        frame = pd.DataFrame(numbers, index, names, copy=False)
        return frame if index.is_monotonic_increasing else frame.sort_index()
    (rows, times), series = piece.numbered, pd.Index(labels.names)
    check_cells(len(times) * len(series) * len(names), "the size of the series side by side")
    wide = np.full((len(names), len(series) * len(times)), np.nan)
    places = labels.codes * np.int64(len(times))
    places += rows
    for column, values in zip(wide, numbers.T, strict=True):
        column[places] = values
    columns = pd.MultiIndex.from_product([names, series]) if len(names) > 1 else series
    return pd.DataFrame(
        wide.reshape(-1, len(times)).T, times.rename(index.name), columns, copy=False
    )


def _flags(flags: np.ndarray, names: pd.Index, index: pd.Index, labels: Labels | None) -> _Flags:
    """For each series, the flag at each time that has one. Keys are text, as JSON needs."""
    found, (rows, columns) = _Flags(), np.nonzero(flags)
    for row, column, when in zip(rows, columns, index[rows].astype(str), strict=True):
        series = [labels.names[labels.codes[row]]] if labels else []
        name = "/".join(series + [names[column]] * (len(names) > 1 or not series))
        found.setdefault(name, {})[when] = flags[row, column]
    return found


def _with_empty_rows(
    frame: pd.DataFrame, lines: np.ndarray, table: Table, rule: str | None, note: Note
) -> pd.DataFrame:
    """Without times, only the user knows whether an empty row is a gap in the series."""
    if table.gaps and rule == "missing":
        return frame.set_axis(lines).reindex(np.union1d(lines, table.gaps)).reset_index(drop=True)
    if table.gaps and rule is None:
        note(
            f"skipped the empty {table.body.unit} {table.gaps[0]}"
            f"{f' and {len(table.gaps) - 1} more' * (len(table.gaps) > 1)}; "
            "if those are missing values, give empty_rows='missing'"
        )
    return frame
