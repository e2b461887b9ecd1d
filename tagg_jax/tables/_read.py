"""`read_table`: a file of series as a frame of floats, oldest row first."""

import os
from collections.abc import Sequence
from typing import Any, Literal

import pandas as pd

from .._warnings import DataWarning, warn
from ._formats import Source, opened, read_cells
from ._formulas import UNSTORED
from ._frames import frames_of
from ._large import read_large
from ._layout import find_table
from ._options import Note, ReadOptions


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
    frequencies: Literal["finest", "all"] = "finest",
    windows: bool | tuple[str, str] = False,
) -> Any:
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
        frequencies: For a file with several, such as years and quarters in one column. `"all"`
            always gives a list of frames, the finest first, as `MixedFrequency.from_pandas` takes.
        windows: Whether each row has a first and a last date, as bills do; or those two columns.

    Returns:
        A column of floats for each series, indexed by periods, time stamps, numbers or position.
        A long table with several columns of values gives two levels: column, then series.
        `attrs["flags"]` holds any marks that followed values, by series and time. With
        `windows`, a long frame for `from_frame` instead, indexed by the file's lines: the column
        of names, the two dates, and the values.
    """
    options = ReadOptions(
        *(
            time,
            _given(series),
            _given(columns),
            sheet,
            header,
            encoding,
            delimiter,
            decimal,
            date_order,
        ),
        *(missing, empty_rows, fill, frequencies),
        windows=windows,
    )
    frames = read_frames(source, options, lambda text: warn(text, DataWarning))
    return frames if frequencies == "all" else frames[0]


def _given(names: Sequence[str] | None) -> Sequence[str]:
    return () if names is None else names


def read_frames(source: Source, o: ReadOptions, note: Note) -> list[pd.DataFrame]:
    """`read_table`, with its remarks given to `note` once the whole file is read."""
    is_path = isinstance(source, str | os.PathLike)
    label = os.fspath(source) if is_path else getattr(source, "name", "the table")
    notes: list[str] = []
    try:
        with opened(source) as file:
            if large := read_large(file, o, notes.append):
                table, delimiter = large
            else:
                file.seek(0)
                cells, delimiter = read_cells(file.read(), o, notes.append)
                table = find_table(cells, o, delimiter, notes.append)
        frames = frames_of(table, o, delimiter, notes.append)
    except ValueError as error:
        cause = "".join(f". Also, {text}" for text in notes if UNSTORED in text)
        raise ValueError(f"{label}: {error}{cause}") from error
    for text in dict.fromkeys(notes):
        note(f"{label}: {text}")
    return frames
