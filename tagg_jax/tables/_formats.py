"""From a file of any format to its cells. The content, not the name, shows the format."""

import contextlib
import datetime
import io
import itertools
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from . import _sizes
from ._cells import NUMBER, Cells, pc, typed_grid
from ._formulas import position, remark, unstored_formulas
from ._numbers import FAILED_FORMULAS
from ._options import Note, ReadOptions
from ._sizes import check_bytes, check_cells
from ._text import decode, split

Source = str | os.PathLike[str] | IO[bytes]


@contextlib.contextmanager
def opened(source: Source) -> Iterator[IO[bytes]]:
    """A file or stream, at its start and able to seek, if it has not too many bytes."""
    if isinstance(source, str | os.PathLike):
        check_bytes(os.stat(source).st_size)
        with open(source, "rb") as file, contextlib.ExitStack() as stack:
            yield file if os.path.isfile(source) else stack.enter_context(opened(file))
        return
    if not hasattr(source, "read") or isinstance(source, io.TextIOBase):
        raise TypeError(f"expected a path or a binary file; got {type(source).__name__}")
    data = source.read(_sizes.MAX_BYTES + 1)
    check_bytes(len(data), "the size in bytes so far")
    yield io.BytesIO(data)


def read_cells(data: bytes, o: ReadOptions, note: Note) -> tuple[Cells, str | None]:
    """The cells of a text file, a Parquet file, or one sheet of a workbook; and any delimiter."""
    if data.startswith(b"PAR1") and b"\0" in data:
        return _parquet(data, o.missing, note), None
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, o.sheet, o.missing, note), None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or password-protected workbook; save it as plain xlsx")
    return split(decode(data, o.encoding, note)[0], o)


def _parquet(data: bytes, missing: Sequence[str], note: Note) -> Cells:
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
        if column.dtype.kind in "biuf":
            texts = pc.cast(pa.array(column.to_numpy(float, na_value=np.nan)), pa.string())
        else:
            try:
                codes, distinct = pd.factorize(column)
            except (TypeError, pa.ArrowNotImplementedError):
                note(f"left out {name!r}, whose cells hold lists or records")
                continue
            labels = [_stored_text(value) for value in distinct]
            texts = pa.array([*labels, "NA"], pa.string()).take(codes % (len(labels) + 1))
        numeric.append(column.dtype.kind in "biuf")
        columns += [pa.array([str(name)]), texts]
    if not columns:
        raise ValueError("every column holds lists" if frame.shape[1] else "the file is empty")
    rows = len(frame) + 1
    by_rows = np.arange(rows * len(numeric)).reshape(-1, rows).T.ravel()
    texts = pa.concat_arrays(columns).take(by_rows)
    return typed_grid(texts, np.tile(numeric, rows), np.arange(rows), missing)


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
            corner = f"{max(letters, default=b'').decode().strip('@')}{height}"
            check_cells(height * (position(corner)[1] + 1), f"the size of A1:{corner}")
    return errors


def _workbook(data: bytes, sheet: str | int | None, missing: Sequence[str], note: Note) -> Cells:
    import python_calamine as calamine

    unstored: dict[str, list[str]] = {}

    def cells_of(name: str) -> Cells | None:
        rows = book.get_sheet_by_name(name, load_merged_cells=False).to_python(
            skip_empty_area=False
        )
        unstored[name] = unstored_formulas(data, name)
        for row, column in map(position, unstored[name]):
            if row < len(rows) and column < len(rows[row]):
                rows[row][column] = ""
        values = list(itertools.chain.from_iterable(rows))
        if not values:
            return None
        typed = np.array([isinstance(value, float) for value in values])
        texts = [_stored_text(value) for value in values]
        return typed_grid(texts, typed, np.arange(len(rows)) + 1, missing)

    try:
        errors = _check_workbook(data)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [
            one for one in book.sheets_metadata if one.typ == calamine.SheetTypeEnum.WorkSheet
        ]
        visible = calamine.SheetVisibleEnum.Visible
        names = [about.name for about in sheets if sheet is not None or about.visible == visible]
        names = names if sheet is None else [_named_sheet(names, sheet)]
        found = {name: cells for name in names if (cells := cells_of(name))}
    except (calamine.CalamineError, zipfile.BadZipFile, zlib.error, EOFError, SyntaxError) as error:
        raise ValueError(f"the workbook is damaged ({error})") from error
    if not found:
        raise ValueError("the sheet is empty")
    if errors:
        note(FAILED_FORMULAS)
    counts = {name: (cells.kind == NUMBER).any(1).sum() for name, cells in found.items()}
    tables = [name for name in found if counts[name] >= min(5, max(counts.values()))]
    others = [about.name for about in sheets if about.name != tables[0]]
    others = [name for name in others if name in found or name not in names]
    if sheet is None and others:
        wanted = ", ".join(map(repr, tables[1:] + [n for n in others if n not in tables]))
        note(f"read the sheet {tables[0]!r}; give sheet= for {wanted}")
    if unstored[tables[0]]:
        note(remark(unstored[tables[0]]))
    return found[tables[0]]


def _named_sheet(names: list[str], sheet: str | int) -> str:
    known = {str(i + 1): name for i, name in enumerate(names)}
    known |= {name.strip().casefold(): name for name in names}
    if (key := str(sheet).strip().casefold()) not in known:
        raise ValueError(f"there is no sheet {sheet!r}; the sheets are {', '.join(names)}")
    return known[key]
