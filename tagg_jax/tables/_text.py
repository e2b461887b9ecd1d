"""Delimited text: its encoding, and its cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ._cells import Cells, classify, grid
from ._delimiter import find_delimiter
from ._options import Note, ReadOptions
from ._sizes import check_cells

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
]
_BATCH = 200_000
"""Fields are handed to Arrow in batches, since Python's strings take several times the memory."""


def _marked_encoding(data: bytes) -> str | None:
    for mark, name in _MARKS:
        if data.startswith(mark):
            return name
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = (data[first:4096:2].count(0) for first in (0, 1))
    if max(even, odd) > min(len(data), 4096) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(data: bytes, note: Note) -> str:
    """The likeliest Windows code page. A few letters prove little, so Western wins a near tie."""
    import charset_normalizer

    fields = re.findall(rb"[^,;\t\r\n\x80-\xff]{0,40}[\x80-\xff][^,;\t\r\n]{0,200}", data[:200_000])
    sample = b" ".join(dict.fromkeys(fields)) or data
    found = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES, enable_fallback=False)
    best, western = found.best(), sample.decode("cp1252", "replace")
    foreign = "\ufffd" in western or re.search(r"[^\x00-\x7f]{3}", western)
    name = best.encoding if best and foreign else "cp1252"
    example = sample.decode(name, "replace")[:40]
    note(f"not UTF-8, so read as {name} ({example!r}); if that looks wrong, give encoding=")
    return name


def decode(data: bytes, encoding: str | None, note: Note) -> tuple[str, str]:
    """The text of a file, and its encoding. A byte-order mark outranks `encoding`."""
    name = _marked_encoding(data) or encoding
    if name is None:
        if b"\0" in data:
            raise ValueError("not a table: the formats are CSV, TSV, xlsx and Parquet")
        try:
            return data.decode(), "utf-8"
        except UnicodeDecodeError:
            # Text that is UTF-8 but for a few bytes is damaged, and not in a code page.
            text = data.decode(errors="replace")
            damaged = len(re.findall(r"[^\x00-\x7f]", text)) > 4 * text.count("\ufffd")
            name = "UTF-8" if damaged else _code_page(data, note)
    try:
        return data.decode(name), name
    except LookupError as error:
        raise ValueError(f"unknown encoding {name!r}; try one like encoding='cp1252'") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not valid {name}; mend it, or give encoding=") from error


def split(text: str, o: ReadOptions) -> tuple[Cells, str]:
    """The cells of a text, and its delimiter."""
    delimiter = o.delimiter
    if declared := re.match(r'(?i)"?sep=(.)"?(?=[\r\n])', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    delimiter = delimiter or find_delimiter(text, o.decimal)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"the delimiter must be one character, 'tab' or 'space': {delimiter!r}")
    check_cells(text.count(delimiter) + max(text.count("\n"), text.count("\r")))
    batches, fields, widths, lines = [], [""], [], []
    for line, row in _rows(text, delimiter):
        fields += row
        widths.append(len(row))
        lines.append(line)
        if len(fields) > _BATCH:
            batches.append(pa.array(fields, pa.large_string()))
            fields = []
    if not (width := max(widths, default=0)):
        raise ValueError("the file is empty")
    check_cells(width * len(lines))
    batches.append(pa.array(fields, pa.large_string()))
    words = pa.concat_arrays(batches).dictionary_encode()
    at = np.zeros((len(lines), width), np.int32)  # Entry 0 is the empty text.
    at[np.arange(width) < np.array(widths)[:, None]] = words.indices.to_numpy()[1:]
    return grid(at, lines, classify(words.dictionary, o.missing), "line"), delimiter


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """The fields of each row, after the line on which it starts."""
    if '""' in text:
        # This is how a table of one column holds an empty cell, as opposed to an empty line.
        text = re.sub(r'(?m)^""(?=\r?$)', "NA", text)
    source = io.TextIOWrapper(io.BytesIO(text.rstrip("\x1a").encode()), "utf-8", newline="")
    reader, line = csv.reader(source, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            # An unclosed quote swallows the lines after it.
            if reader.line_num > line and any(_holds_rows(cell) for cell in row):
                raise csv.Error("a quotation mark is not closed")
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} cannot be split into fields: {error}") from error


def _holds_rows(cell: str) -> bool:
    return bool(re.search(r"[\r\n](?:[^\r\n]*[,;\t|])?[-\d.]*\d(?:[\r\n,;\t|])", cell))
