"""Large plain text files. Their ends show the layout, and Arrow's parser reads the rest.

Whatever that parser cannot take, such as a flag or a blank line, leaves the whole file to the
general reader, which gives the same result or names the fault.
"""

import re
from collections.abc import Iterable
from typing import IO

import numpy as np
import pyarrow as pa

from ._blocks import MANY_COLUMNS, Block, Parser, count_lines
from ._cells import EMPTY, NUMBER, TEXT, Cells, classify, grid, marked_numbers
from ._layout import find_table
from ._names import CALENDAR_NAME, CODE_NAME, SERIES_NAME
from ._options import Note, ReadOptions
from ._sizes import check_cells
from ._table import Parsed, Table
from ._text import decode, split
from ._times import ISO

MIN_BYTES = 1_000_000
"""Smaller files are quick enough in the general reader."""
_END_BYTES = 10_000
"""How much of each end is read to find the header, the notes and the types of the columns."""
_NO_MARK = "\x7f"
"""A decimal mark that no number has, so that Arrow refuses any number with decimals."""


def _ends(file: IO[bytes], size: int) -> tuple[list[bytes], list[bytes], int]:
    """The first lines and the last, and where those start."""
    head, taken = [], 0
    while (taken < _END_BYTES or len(head) < 6) and (line := file.readline(size // 8)):
        head.append(line)
        taken += len(line)
    file.seek(max(size - max(_END_BYTES, 3 * max(map(len, head))), taken))
    file.readline()
    start = file.tell()
    return head, file.readlines(), start


def _mark(values: Cells, o: ReadOptions, delimiter: str) -> str | None:
    """The decimal mark that the sample proves; one that no number has if it shows none."""
    point, comma = values.numbers("."), values.numbers(",")
    numbers = values.kind == NUMBER
    shown = [
        mark
        for mark, other in zip(".,", (comma, point), strict=True)
        if np.isnan(other[numbers]).any()
    ]
    if o.decimal or len(shown) == 1:
        return o.decimal or shown[0]
    if shown or (delimiter != "," and (point != comma)[numbers].any()):
        return None
    return "." if delimiter == "," else _NO_MARK


def _types(sample: Table, o: ReadOptions) -> list[pa.DataType]:
    """How to parse each column. Labels such as 007 and 2020.10 stay text."""
    kind, text = sample.body.kind, pa.dictionary(pa.int32(), pa.string())
    plain = sample.numeric & (kind == NUMBER).any(0) & ~(kind == TEXT).any(0)
    if len(plain) > MANY_COLUMNS:
        plain |= sample.numeric & ~(kind == TEXT).any(0)
    types = [pa.float64() if one else text for one in plain]
    for i in sample.named("|".join([SERIES_NAME, CODE_NAME, *map(re.escape, o.series)])):
        if (np.diff(sample.column(i).numbers(".")) != 1).mean() > 0.1 or o.series:
            types[i] = text
    for i in [0, *sample.named(f"{CALENDAR_NAME}|{re.escape(str(o.time))}")]:
        if sample.column(i).matches(r"[12]\d{3}\.\d\d|\d\d?\.[12]\d{3}|[12]\.\d{3}").all():
            types[i] = text
    for i in np.flatnonzero(sample.dated).tolist():
        cells = sample.column(i)
        if cells.matches(ISO).all():
            types[i] = pa.timestamp("us")
        elif (
            cells.matches(rf"{ISO}(?:z|\+00:00)").all() and not cells.matches(".*00:00:00.*").all()
        ):
            types[i] = pa.timestamp("us", "UTC")
    return types


def read_large(file: IO[bytes], o: ReadOptions, note: Note) -> tuple[Table, str] | None:
    """The table in a large plain text file, and its delimiter; `None` for any other file."""
    size = file.seek(0, 2)
    file.seek(0)
    if size < MIN_BYTES or b"\0" in file.read(4096):
        return None
    file.seek(0)
    head, tail, tail_start = _ends(file, size)
    ends, notes = b"".join(head + tail), []
    if not tail or not head[-1].endswith(b"\n") or ends.count(b"\r") > ends.count(b"\r\n"):
        return None
    starts = np.cumsum([0, *map(len, head)])
    if tail_start <= starts[-1]:
        return None
    unseen = count_lines(file, starts[-1], tail_start)
    try:
        text, encoding = decode(ends, o.encoding, notes.append)
        cells, delimiter = split(text, o)
        # The lines of the tail get their true numbers, for messages.
        lines = cells.line[:, 0] + unseen * (cells.line[:, 0] > len(head))
        sample = find_table(
            grid(cells.at, lines, cells.entries, "line"), o, delimiter, notes.append
        )
    except ValueError:
        return None
    first, last = (int(line) for line in sample.body.line[[0, -1], 0])
    width = cells.at.shape[1]
    used = (cells[(lines >= first) & (lines <= last)].kind != EMPTY).any(0)
    # A delimiter at the end of each line makes one more column, which the table does not have.
    whole = len(sample.names) == width or (len(sample.names) == width - 1 and not used[-1])
    plain = sample.shape == "upright" and not sample.gaps and whole and delimiter != " "
    spanned = first <= len(head) < last - unseen and len(sample.body) == last - first + 1 - unseen
    if not (plain and spanned):
        return None
    check_cells((last - first + 1) * len(sample.names))
    types = _types(sample, o)
    floats = [i for i, one in enumerate(types) if one == pa.float64()]
    if (mark := _mark(sample.body[:, floats], o, delimiter)) is None:
        return None
    stop = tail_start + sum(map(len, tail[: last - unseen - len(head)]))
    parser = Parser([*types, pa.null()][:width], delimiter, mark, encoding, o.missing)
    rows = np.arange(first, last + 1, dtype=np.int32)
    try:
        table = _gathered(sample, parser.read(file, starts[first - 1], stop), types, rows, o)
    except (pa.ArrowException, UnicodeError):
        return None
    for remark in notes if table else ():
        note(remark)
    return table and (table, delimiter)


def _gathered(
    sample: Table,
    blocks: Iterable[Block],
    types: list[pa.DataType],
    lines: np.ndarray,
    o: ReadOptions,
) -> Table | None:
    floats = [i for i, one in enumerate(types) if one == pa.float64()]
    others: dict[int, list[pa.Array]] = {
        i: [] for i, one in enumerate(types) if one != pa.float64()
    }
    numbers, done = np.empty((len(floats), len(lines))), 0
    for values, columns in blocks:
        if done + len(values) > len(lines):
            return None
        numbers[:, done : done + len(values)] = values.T
        for chunks, column in zip(others.values(), columns, strict=False):
            chunks += column.chunks
        done += len(values)
    if done < len(lines):
        return None
    if o.missing:
        numbers[np.isin(numbers, marked_numbers(o.missing))] = np.nan
    texts = [i for i in others if pa.types.is_dictionary(types[i])]
    stamps = {i: pa.concat_arrays(others.pop(i)) for i in list(others) if i not in texts}
    if any(column.null_count for column in stamps.values()):
        return None
    at, words = np.empty((len(texts), len(lines)), np.int32), [pa.array([""])]
    for place, i in enumerate(texts):
        column = pa.chunked_array(others.pop(i)).unify_dictionaries().combine_chunks()
        at[place] = column.indices.to_numpy() + sum(map(len, words))
        words.append(column.dictionary)
    entries = classify(pa.concat_arrays(words).cast(pa.large_string()), o.missing)
    body = Cells(at.T, np.broadcast_to(lines[:, None], at.T.shape), entries, "line")
    numeric = sample.numeric.copy()
    for place, i in enumerate(texts):
        if not (sample.column(i).kind >= NUMBER).any():
            counts = np.bincount(body[:, place].kind, minlength=4)
            numeric[i] = counts[NUMBER] >= counts[TEXT]
    places = ({i: place for place, i in enumerate(some)} for some in (floats, texts))
    parsed = Parsed(numbers, next(places), stamps, next(places), lines, {})
    return Table(body, sample.names, numeric, sample.dated, parsed=parsed)
