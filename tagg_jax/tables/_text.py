"""Delimited text: its encoding, its delimiter and its rows."""

import codecs
import csv
import io
import re
from collections.abc import Callable

from ._sizes import check_cells

Note = Callable[[str], None]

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
_NO_DELIMITER = "\x1f"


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


def decode(data: bytes, encoding: str | None, note: Note) -> str:
    """The text of a file. A byte-order mark outranks `encoding`."""
    name = _marked_encoding(data) or encoding
    if name is None:
        if b"\0" in data:
            raise ValueError("not a table: the formats are CSV, TSV, xlsx and Parquet")
        try:
            return data.decode()
        except UnicodeDecodeError:
            # Text that is UTF-8 but for a few bytes is damaged, and not in a code page.
            text = data.decode(errors="replace")
            damaged = len(re.findall(r"[^\x00-\x7f]", text)) > 4 * text.count("\ufffd")
            name = "UTF-8" if damaged else _code_page(data, note)
    try:
        return data.decode(name)
    except LookupError as error:
        raise ValueError(f"unknown encoding {name!r}; try one like encoding='cp1252'") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not valid {name}; mend it, or give encoding=") from error


def _delimiter(text: str, decimal: str | None) -> str:
    lines = [line for line in text[:2_000_000].splitlines() if line.strip()]
    lines = lines[:: len(lines) // 60 + 1]
    lines = [re.sub(r'"[^"]*"', "x", line)[:300] for line in lines]
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    common = [mark for mark, count in counts.items() if 3 * count > len(lines)]
    if "," in common and decimal == "," and (len(common) > 1 or '"' not in text):
        common.remove(",")
    # Commas also stand in dates and numbers, so they do not outrank a mark on as many lines.
    if len(common) < 2 or common[0] == "\t" or counts[common[0]] == max(counts.values()):
        return common[0] if common else _NO_DELIMITER
    import clevercsv

    dialect = clevercsv.Detector().detect("\n".join(lines), delimiters=common)
    return (dialect and dialect.delimiter) or common[0]


def split(
    text: str, delimiter: str | None, decimal: str | None
) -> tuple[list[list[str]], list[int], str]:
    """The rows, the line on which each starts, and the delimiter."""
    if declared := re.match(r'(?i)"?sep=(.)"?(?=[\r\n])', text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    delimiter = delimiter or _delimiter(text, decimal)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ValueError(f"the delimiter must be one character, 'tab' or 'space': {delimiter!r}")
    check_cells(text.count(delimiter) + max(text.count("\n"), text.count("\r")))
    if '""' in text:
        # This is how a table of one column holds an empty cell, as opposed to an empty line.
        text = re.sub(r'(?m)^""(?=\r?$)', "NA", text)
    source = io.StringIO(text.rstrip("\x1a"), newline="")
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    rows, lines, line = [], [], 1
    try:
        for row in reader:
            # An unclosed quote swallows the lines after it.
            if reader.line_num > line and any(_holds_rows(cell) for cell in row):
                raise csv.Error("a quotation mark is not closed")
            rows.append(row)
            lines.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} cannot be split into fields: {error}") from error
    return rows, lines, delimiter


def _holds_rows(cell: str) -> bool:
    return bool(re.search(r"[\r\n](?:[^\r\n]*[,;\t|])?[-\d.]*\d(?:[\r\n,;\t|])", cell))
