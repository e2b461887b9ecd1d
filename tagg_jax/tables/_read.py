"""`read_table`: a file of series as a frame of floats, oldest row first."""

import os
import unicodedata
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._warnings import DataWarning, warn
from ._cells import EMPTY
from ._formats import Source, contents, read_sheet
from ._index import fill_skipped, find_column, find_times, named
from ._layout import Table, find_table
from ._numbers import read_numbers
from ._sizes import check_cells
from ._text import Note
from ._times import DATE_ORDERS, refuse

_SERIES_NAME = (
    r"(?:(?:series|unique|item|store|product)[ _]?)?(?:id|name)|series|variable|sku|ticker|symbol"
)


def read_table(
    source: Source,
    *,
    time: str | Literal[False] | None = None,
    series: str | Sequence[str] | None = None,
    columns: str | Sequence[str] | None = None,
    sheet: str | int | None = None,
    header: int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    missing: str | Sequence[str] = (),
    empty_rows: Literal["skip", "missing"] | None = None,
    fill: bool = True,
) -> pd.DataFrame:
    """Read series from a CSV, TSV, xlsx or Parquet file, wide or long.

    Every option is worked out from the file if it is left out. Where the file could mean two
    things, a `ValueError` names the line and the option. Whatever is left out, filled in or assumed
    is reported by a `DataWarning`. Columns are named in any letter case.

    Args:
        source: A path, or a file open in binary mode.
        time: The column of dates or times; `False` or `"none"` takes the rows as they come.
        series: In a long table, the columns that say to which series a row belongs.
        columns: The columns of values to read; by default all that hold numbers.
        sheet: A sheet's name, or its number from 1; by default the first that holds a table.
        header: The line of the column names, from 1; or 0 if there is none.
        encoding: Such as `"cp1250"`, for text that is neither UTF-8 nor UTF-16.
        delimiter: The character between fields, or `"tab"` or `"space"`.
        decimal: The decimal mark. The other mark may then separate thousands.
        date_order: The order of day, month and year in dates such as 01/02/03.
        missing: Further texts or numbers that mean no value, such as `"-999"`.
        empty_rows: What an empty row means in a table without times.
        fill: Whether to add a row of NaN for each period that a regular series skips.

    Returns:
        A column of floats for each series, indexed by periods, time stamps, numbers or position.
        A long table with several columns of values gives two levels: column, then series.
    """
    for option, value, choices in (
        ("decimal", decimal, (".", ",")),
        ("date_order", date_order, DATE_ORDERS),
        ("empty_rows", empty_rows, ("skip", "missing")),
    ):
        if value is not None and value not in choices:
            raise ValueError(f"{option} must be {' or '.join(map(repr, choices))}; got {value!r}")
    if header is not None and (not isinstance(header, int) or header < 0):
        raise ValueError(f"header must be a line number from 1, or 0 for none; got {header!r}")
    is_path = isinstance(source, str | os.PathLike)
    label = os.fspath(source) if is_path else getattr(source, "name", "the table")
    notes: list[str] = []
    note = notes.append
    try:
        found = read_sheet(
            contents(source),
            sheet=sheet,
            encoding=encoding,
            delimiter=delimiter,
            decimal=decimal,
            missing=tuple(_listed(missing)),
            note=note,
        )
        header = header if found.header is None else None
        table = find_table(found.cells, header, found.delimiter, note)
        blank, table = not table.names[0], _with_names(table)
        time = False if time == "none" and "none" not in table.names else time
        index, spent = find_times(table, blank, time, date_order, note)
        asked = [find_column(table, name) for name in _listed(columns)]
        keys = [find_column(table, name) for name in _listed(series)]
        keys = keys or _series_columns(table, index, spent + asked)
        values = asked or _value_columns(table, spent + keys, note)
        names = [table.names[i] for i in values]
        numbers = read_numbers(table.body[:, values], names, decimal, found.delimiter, note)
        frame = pd.DataFrame(numbers, columns=pd.Index(names))
        if frame.columns.has_duplicates:
            twice = frame.columns[frame.columns.duplicated()][0]
            raise ValueError(f"two columns are named {twice!r}; rename one, or give header=")
        if index is not None:
            frame = _by_time(frame, table, index, keys, note)
            frame = fill_skipped(frame, note) if fill else frame
        elif keys:
            labels = _labels(table, keys)
            frame = _widened(frame, pd.Index(labels.groupby(labels).cumcount()), labels)
        else:
            frame = _with_empty_rows(frame, table, empty_rows, note)
        if keys:
            # The other NaNs of a long table stand for rows that a series does not have.
            frame.attrs["missing"] = int(np.isnan(numbers).sum())
    except ValueError as error:
        raise ValueError(f"{label}: {error}") from error
    for text in notes:
        warn(f"{label}: {text}", DataWarning)
    return frame


def _listed(given: Any) -> list[str]:
    if given is None:
        return []
    return [str(one) for one in ([given] if np.ndim(given) == 0 else given)]


def _with_names(table: Table) -> Table:
    return table._replace(names=[name or f"column {i + 1}" for i, name in enumerate(table.names)])


def _labels(table: Table, keys: list[int]) -> Any:
    """The series of each row. Spellings that differ only in case or Unicode form are one."""
    parts = []
    for column in keys:
        cells = table.body[:, column]
        refuse(cells, cells.kind == EMPTY, f"names no series in column {table.names[column]!r}")
        parts.append(pd.Series(cells.text()).str.removeprefix("'"))
    labels = parts[0].str.cat(parts[1:], sep="/") if len(parts) > 1 else parts[0]
    codes, spellings = pd.factorize(labels)
    keys_of = pd.Series([unicodedata.normalize("NFKC", one).casefold() for one in spellings])
    firsts = pd.Series(spellings).groupby(keys_of).transform("first")
    return firsts.iloc[codes].reset_index(drop=True)


def _series_columns(table: Table, index: pd.Index | None, spent: list[int]) -> list[int]:
    """The columns that tell the series of a long table apart; none for a wide one."""
    titled = [i for i in named(table, _SERIES_NAME) if i not in spent]
    texts = [int(i) for i in np.flatnonzero(~table.numeric) if i not in spent + titled]
    rows = len(table.body.at)

    def groups(columns: list[int]) -> Any:
        cells = pd.DataFrame({i: table.body[:, i].text() for i in columns})
        return cells.groupby(columns, sort=False).ngroup().to_numpy()

    if index is None or index.is_unique:
        return [i for i in titled if 2 * groups([i]).max() < rows - 1][:1]
    usable = [i for i in titled + texts if (table.body[:, i].kind != EMPTY).all()]
    varied = [i for i in usable if 0 < 2 * groups([i]).max() < rows]
    for keys in (*([i] for i in varied), varied):
        if keys and pd.MultiIndex.from_arrays([index, groups(keys)]).is_unique:
            return keys
    return varied


def _value_columns(table: Table, spent: list[int], note: Note) -> list[int]:
    free = [i for i in range(len(table.names)) if i not in spent]
    if texts := [repr(table.names[i]) for i in free if not table.numeric[i]]:
        shown = ", ".join(texts[:8]) + ", ..." * (len(texts) > 8)
        note(f"left out the text in {shown}; if it tells series apart, give series=")
    if not (values := [i for i in free if table.numeric[i]]):
        raise ValueError("no column of numbers is left beside the time; name one in columns=")
    return values


def _by_time(frame: pd.DataFrame, table: Table, index: Any, keys: list[int], note: Note) -> Any:
    labels = _labels(table, keys) if keys else None
    rows: Any = index if labels is None else pd.MultiIndex.from_arrays([index, labels])
    if rows.has_duplicates:
        later = int(np.argmax(rows.duplicated()))
        first, second = table.body[[np.argmax(rows == rows[later]), later], 0].line
        when = index[[later]].astype(str)[0]
        whose = "" if labels is None else f" for {labels[later]!r}"
        raise ValueError(
            f"{table.body.unit}s {first} and {second} both hold {when}{whose}; remove one, give "
            "series= if they are different series, or time='none' to take rows as they come"
        )
    if labels is not None:
        return _widened(frame, index, labels)
    if not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        rising = np.asarray(index[1:] > index[:-1])
        line = table.body[np.argmax(rising != (rising.mean() >= 0.5)) + 1, 0].line
        note(f"the times are out of order at {table.body.unit} {line}, so the rows were sorted")
    return frame.set_axis(index).sort_index()


def _widened(frame: pd.DataFrame, index: Any, labels: Any) -> pd.DataFrame:
    """A long table with its series side by side, in the order in which they first appear."""
    (rows, times), (places, names) = index.factorize(sort=True), pd.factorize(labels)
    check_cells(len(times) * len(names) * frame.shape[1], "the size of the series side by side")
    wide = np.full((len(times), frame.shape[1], len(names)), np.nan)
    wide[rows, :, places] = frame.to_numpy()
    columns = pd.MultiIndex.from_product([frame.columns, names]) if frame.shape[1] > 1 else names
    return pd.DataFrame(wide.reshape(len(times), -1), times.rename(index.name), columns)


def _with_empty_rows(frame: pd.DataFrame, table: Table, rule: str | None, note: Note) -> Any:
    """Without times, only the user knows whether an empty row is a gap in the series."""
    if table.gaps and rule == "missing":
        lines = table.body[:, 0].line
        return frame.set_axis(lines).reindex(np.union1d(lines, table.gaps)).reset_index(drop=True)
    if table.gaps and rule is None:
        note(
            f"skipped the empty {table.body.unit} {table.gaps[0]}"
            f"{f' and {len(table.gaps) - 1} more' * (len(table.gaps) > 1)}; "
            "if those are missing values, give empty_rows='missing'"
        )
    return frame
