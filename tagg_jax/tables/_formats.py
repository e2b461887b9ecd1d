"""From a file of any format to its cells. The content, not the name, shows the format."""

import datetime
import io
import itertools
import os
import re
import zipfile
import zlib
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from . import _sizes
from ._cells import NUMBER, Cells, classify, pc
from ._sizes import check_bytes, check_cells
from ._text import Note, decode, split

Source = str | os.PathLike[str] | IO[bytes]


class Sheet(NamedTuple):
    """A file's cells, and what the format says about them."""

    cells: Cells
    delimiter: str | None = None
    header: int | None = None


def contents(source: Source) -> bytes:
    """The bytes of a file or stream, if there are not too many."""
    if isinstance(source, str | os.PathLike):
        check_bytes(os.stat(source).st_size)
        with open(source, "rb") as file:
            return contents(file)
    if not hasattr(source, "read") or isinstance(source, io.TextIOBase):
        raise TypeError(f"expected a path or a binary file; got {type(source).__name__}")
    data = source.read(_sizes.MAX_BYTES + 1)
    check_bytes(len(data), "the size in bytes so far")
    return data


def read_sheet(
    data: bytes,
    *,
    sheet: str | int | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    missing: tuple[str, ...],
    note: Note,
) -> Sheet:
    """The cells of a text file, a Parquet file, or one sheet of a workbook."""
    if data.startswith(b"PAR1") and b"\0" in data:
        return Sheet(_parquet(data, missing), header=0)
    if data.startswith(b"PK\x03\x04"):
        return Sheet(_workbook(data, sheet, missing, note))
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or password-protected workbook; save it as plain xlsx")
    rows, lines, delimiter = split(decode(data, encoding, note), delimiter, decimal)
    width = max(map(len, rows), default=0)
    if not width:
        raise ValueError("the file is empty")
    check_cells(width * len(rows))
    texts = itertools.chain.from_iterable(row + [""] * (width - len(row)) for row in rows)
    return Sheet(classify(list(texts), np.array(lines), "line", missing), delimiter)


def _parquet(data: bytes, missing: tuple[str, ...]) -> Cells:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        about = file.metadata
        check_cells(about.num_rows * about.num_columns)
        unpacked = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        check_bytes(unpacked, "the unpacked size in bytes")
        frame = pd.read_parquet(io.BytesIO(data))
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file is damaged ({error})") from error
    index = frame.index
    if any(index.names) or not pd.api.types.is_integer_dtype(index):
        frame = frame.reset_index(names=[name or "" for name in index.names], allow_duplicates=True)
    columns, numeric = [], []
    for name, column in frame.items():
        numeric.append(column.dtype.kind in "biuf")
        if numeric[-1]:
            texts = pc.cast(pa.array(column.to_numpy(float, na_value=np.nan)), pa.string())
        else:
            codes, distinct = pd.factorize(column)
            labels = [_stored_text(value) for value in distinct]
            texts = pa.array([*labels, "NA"], pa.string()).take(codes % (len(labels) + 1))
        columns += [pa.array([str(name)]), texts]
    if not columns:
        raise ValueError("the file is empty")
    rows = len(frame) + 1
    by_rows = np.arange(rows * len(numeric)).reshape(-1, rows).T.ravel()
    texts = pa.concat_arrays(columns).take(by_rows)
    return classify(texts, np.arange(rows), "row", missing, np.tile(numeric, rows))


def _stored_text(value: Any) -> str:
    """A stored value as text that reads back as the same thing."""
    if isinstance(value, pd.Period):
        # Only calendar years, quarters and months have labels that mean one thing.
        if value.freqstr in ("Y-DEC", "Q-DEC", "M"):
            return str(value)
        value = value.end_time.normalize() if value.freqstr[0] in "YQW" else value.start_time
    if isinstance(value, datetime.date):
        return value.isoformat()
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _check_workbook(data: bytes) -> bool:
    """Refuse a workbook that unpacks to too much, and say whether any formula in it failed.

    A sheet is read as a full rectangle, so one stray cell far out can ask for gigabytes.
    """
    errors = False
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise ValueError("this archive is not an xlsx workbook; unpack it, or save it as xlsx")
        check_bytes(sum(part.file_size for part in archive.infolist()), "the unpacked size")
        for name in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
                continue
            xml = archive.read(name)
            errors |= b' t="e"' in xml
            height, letters = 0, set()
            for cell in re.finditer(rb' r=["\']([A-Z]{1,3})(\d+)["\'][^>]*(?<!/)>', xml):
                letters.add(cell[1].rjust(3, b"@"))
                height = max(height, int(cell[2]))
            last = max(letters, default=b"")
            width = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(last)))
            check_cells(height * width, f"the size of A1:{last.decode().strip('@')}{height}")
    return errors


def _workbook(data: bytes, sheet: str | int | None, missing: tuple[str, ...], note: Note) -> Cells:
    import python_calamine as calamine

    def cells_of(name: str) -> Cells | None:
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        values = list(itertools.chain.from_iterable(rows))
        if not values:
            return None
        typed = np.array([isinstance(value, float) for value in values])
        texts = [_stored_text(value) for value in values]
        return classify(texts, np.arange(len(rows)) + 1, "row", missing, typed)

    try:
        errors = _check_workbook(data)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [
            about.name
            for about in book.sheets_metadata
            if about.typ == calamine.SheetTypeEnum.WorkSheet
            and (sheet is not None or about.visible == calamine.SheetVisibleEnum.Visible)
        ]
        names = names if sheet is None else [_named_sheet(names, sheet)]
        found = {name: cells for name in names if (cells := cells_of(name))}
    except (calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"the workbook is damaged ({error})") from error
    if not found:
        raise ValueError("the sheet is empty")
    if errors:
        note("cells that show an error, such as #DIV/0!, count as missing")
    counts = {name: (cells.kind == NUMBER).any(1).sum() for name, cells in found.items()}
    tables = [name for name in found if counts[name] >= min(5, max(counts.values()))]
    if len(tables) > 1:
        note(f"read the sheet {tables[0]!r}; give sheet= for {', '.join(map(repr, tables[1:]))}")
    return found[tables[0]]


def _named_sheet(names: list[str], sheet: str | int) -> str:
    known = {str(i + 1): name for i, name in enumerate(names)}
    known |= {name.strip().casefold(): name for name in names}
    if (key := str(sheet).strip().casefold()) not in known:
        raise ValueError(f"there is no sheet {sheet!r}; the sheets are {', '.join(names)}")
    return known[key]
