"""Finding the table among titles, notes and totals, and naming its columns."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ._cells import EMPTY, NUMBER, TEXT, Cells
from ._text import Note
from ._times import DATE

CALENDAR_NAME = (
    r"(?:obs(?:ervation)?[ _]?|ref[ _])?(?:date|datum|fecha)|(?:time[ _]?)?p[eé]riod[eo]?|time|zeit"
    r"|year|yr|jahr|ann[eé]e|a[nñ]o|anno|month|monat|quarter|qtr|quartal|week|day|ds"
    r"|datetime|timestamp|yyyymm(?:dd)?|year[ _]?month"
)
COUNTER_NAME = r"t|index|obs|rownames|unnamed: 0"

_TOTAL = r"(?:grand )?(?:totals?|sum|summe|gesamt|insgesamt|average|mean)\b.{0,20}"
_ALMOST_NUMBER = r"[-+<>~]?\d[\d.,]* ?\S{0,3}"
_SAMPLE = 200


class Table(NamedTuple):
    """The rows of data, and what each column holds."""

    body: Cells
    names: list[str]
    """Empty where the header has no name."""
    numeric: Bool[np.ndarray, " columns"]
    dated: Bool[np.ndarray, " columns"]
    gaps: list[int]
    """The lines of empty rows among the data."""


def _roles(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Which columns hold mostly numbers, and which mostly dates, in the rows that have numbers."""
    kind = cells.kind
    rows = np.flatnonzero((kind == NUMBER).any(1))
    numbers, texts = (kind[rows] == NUMBER).sum(0), (kind[rows] == TEXT).sum(0)
    dated = np.zeros(len(texts), bool)
    sample = cells[rows[:: len(rows) // _SAMPLE + 1]][:, texts > 0]
    dated[texts > 0] = 3 * sample.matches(DATE).sum(0) > (sample.kind >= NUMBER).sum(0)
    return (numbers > 0) & (numbers >= texts) & ~dated, dated


def _upright(cells: Cells) -> Cells:
    """Turn a table whose dates run along a row. Its first column names the series."""
    top = cells[:30]
    kind = top.kind
    for row in range(len(kind) - 1):
        filled = np.flatnonzero(kind[row] != EMPTY)
        if len(filled) < 4 or not top[row, filled[-3:]].matches(rf"{DATE}|[12]\d{{3}}").all():
            continue
        dated = top[row].matches(DATE)
        if not dated[filled[-1]]:
            dated = top[row].matches(r"[12]\d{3}")
            steps = np.diff(top[row].numbers(".")[dated])
            if len(steps) < 3 or set(steps) not in ({1}, {-1}):
                continue
        below = cells[row + 1 :]
        first = int(np.argmax(dated))
        if not first or not dated[filled[filled >= first]].all():
            continue
        series = np.flatnonzero((below[:, dated].kind == NUMBER).any(1))
        if len(series) and not below[series, 0].matches(DATE).any():
            turned = cells[np.r_[row, row + 1 + series]][:, np.r_[0, np.flatnonzero(dated)]]
            return turned.transposed()
    return cells


def _records(cells: Cells, numeric: np.ndarray, dated: np.ndarray) -> np.ndarray:
    """The rows that are plainly data."""
    kind = cells.kind[:, numeric]
    numbers, texts = (kind == NUMBER).sum(1), (kind == TEXT).sum(1)
    if dated.any():
        return cells[:, np.argmax(dated)].matches(DATE) & (texts <= numbers)
    return (texts == 0) & (kind != EMPTY).any(1)


def _header(cells: Cells, first: int, numeric: np.ndarray, used: np.ndarray) -> int | None:
    """The row above `first` that looks most like the names of the columns."""

    def merit(row: int) -> tuple:
        kind, names = cells[row].kind, [name for name in cells[row, used].text() if name]
        return (
            (kind[numeric] >= NUMBER).mean() > 0.5,
            cells[row].matches(f"{CALENDAR_NAME}|{COUNTER_NAME}").any(),
            not cells[row, numeric].matches(_ALMOST_NUMBER).any(),
            ((kind[used] >= NUMBER) & cells[row, used].matches(r"(?s).*[\pL\d].*")).sum(),
            len(set(names)),
            not any(re.fullmatch(r"[(\[].*[)\]]", name) for name in names),
            row,
        )

    return max(range(max(first - 100, 0), first), key=merit, default=None)


def _is_total(cells: Cells, row: int, dated: np.ndarray) -> bool:
    labelled = np.flatnonzero(cells[row].matches(_TOTAL))
    if not len(labelled) or cells[row, dated].matches(DATE).any():
        return False
    return cells[:, labelled[0]].text().count(cells[row, labelled[0]].text()[0]) == 1


def _spans(lines: np.ndarray) -> str:
    runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)


def find_table(cells: Cells, header: int | None, delimiter: str | None, note: Note) -> Table:
    """The table in a sheet. `header` is the line of the names, if known; 0 for none."""
    lines, filled = cells[:, 0].line, cells.kind != EMPTY
    if not (cells.kind == NUMBER).any():
        hint = "" if filled.any(0).sum() > 1 or filled.sum() < 2 else "; is delimiter= needed?"
        raise ValueError(f"there are no rows with numbers{hint}")
    blank = lines[~filled.any(1)]
    cells = cells[filled.any(1) & (lines >= (header or 0))][:, filled.any(0)]
    if header and header not in cells[:1, 0].line:
        raise ValueError(f"{cells.unit} {header} is empty, so it cannot be the header")
    whole, cells = cells, _upright(cells)
    # A turned table starts with its names, and so does a Parquet file, in row 0.
    turned = cells is not whole
    known = bool(header) or turned or cells[0, 0].line == 0
    numeric, dated = _roles(cells[int(known) :])
    records = _records(cells, numeric, dated)
    records[0] &= not known
    anchors = np.flatnonzero(records & (cells.kind[:, numeric] == NUMBER).any(1))
    if not len(anchors):
        raise ValueError("no column holds numbers in most of its rows")
    first, last = anchors[[0, -1]]
    used = (cells[records].kind != EMPTY).any(0)
    top = 0 if known else None if header == 0 else _header(cells, first, numeric, used)

    # A row with numbers next to the data is data, even if faulty: it must not vanish as a note.
    kind = cells.kind
    counts = records | (kind[:, numeric] == NUMBER).any(1)
    counts[~records] |= cells[~records][:, numeric].matches(_ALMOST_NUMBER).any(1)
    if dated.any():
        times = cells[:, np.argmax(dated)]
        counts = (counts & ~times.matches(r"\D{4,}")) | times.matches(DATE)
    if top is not None and not dated.any():
        # Dashes in a row of units are no missing values if the time is one of them.
        times = cells[top].matches(CALENDAR_NAME)
        counts &= (kind == NUMBER).any(1) | ~(kind[:, times] < NUMBER).any(1)
    while first - 1 > (-1 if top is None else top) and counts[first - 1]:
        first -= 1
    while last + 1 < len(kind) and counts[last + 1]:
        last += 1
    while last > first and _is_total(cells, last, dated):
        last -= 1
    body = cells[first : last + 1]
    names = [""] * len(numeric) if top is None else [_tidy(name) for name in cells[top].text()]
    if top is not None and delimiter and not turned:
        names = _aligned(names, body, delimiter)

    left = np.setdiff1d(np.arange(len(kind)), [top or 0, *range(first, last + 1)])
    if len(left) and not turned:
        where = f"{cells.unit}{'s' * (len(left) > 1)} {_spans(cells[left, 0].line)}"
        start = next(text for text in cells[left[0]].text() if text)[:40]
        note(f"left out {where} as titles, notes or totals, starting with {start!r}")
    kept = (body.kind != EMPTY).any(0) | np.array([bool(name) for name in names])
    numeric |= (body.kind < NUMBER).all(0)
    if turned:
        names[0] = "date"
    inside = blank[(blank > body[0, 0].line) & (blank < body[-1, 0].line)].tolist()
    names = [name for name, keep in zip(names, kept, strict=True) if keep]
    return Table(body[:, kept], names, numeric[kept], dated[kept], inside)


def _tidy(name: str) -> str:
    """A name on one line, without the apostrophe that keeps it text in a spreadsheet."""
    return " ".join(name.split()).removeprefix("'")


def _aligned(names: list[str], body: Cells, delimiter: str) -> list[str]:
    """The names over their columns. Numbers to the right of all names mean a field was split."""
    width = max((i + 1 for i, name in enumerate(names) if name), default=0)
    kind = body.kind
    beyond = (kind[:, width:] == NUMBER).any(1)
    if not beyond.any():
        return names
    # R leaves out the name of its column of row names.
    labels = body[:, 0]
    counted = np.array_equal(labels.numbers("."), np.arange(len(kind)) + 1)
    counted &= delimiter != ","  # Else "1,5" and "2,25" would pass for numbered rows.
    timed = any(re.fullmatch(CALENDAR_NAME, name, re.IGNORECASE) for name in names)
    if (counted or (labels.matches(DATE).all() and not timed)) and width == len(names) - 1:
        return ["", *names[:-1]]
    row = np.argmax(beyond)
    advice = "name every column"
    if delimiter == ",":
        advice += ", quote numbers that hold commas, or give decimal=',' for a single column"
    raise ValueError(f"line {body[row, 0].line} has more fields than the header; {advice}")
