"""Finding the table among titles, notes and totals, and naming its columns."""

import re

import numpy as np

from ._across import find_across, stacked, turned
from ._cells import EMPTY, NUMBER, TEXT, Cells
from ._codes import PART
from ._names import (
    CALENDAR_NAME,
    COUNTER_NAME,
    JULIAN_NAME,
    METADATA_LABEL,
    TOTAL_LABEL,
    UNIT,
)
from ._numbers import WITHHELD
from ._options import Note, ReadOptions
from ._parts import holds_years
from ._table import Table, tidy
from ._times import DATE, YEAR

_ALMOST_NUMBER = r"[-+<>~]?\d[\d.,]* ?\S{0,3}"
_TIME_NAME = f"{CALENDAR_NAME}|{COUNTER_NAME}|{JULIAN_NAME}"
_SAMPLE = 200
"""The rows that are matched against patterns, which is slow, to tell what a column holds."""


def roles(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Which columns hold mostly numbers, and which mostly dates, in the rows that have numbers."""
    kind = cells.kind
    rows = np.flatnonzero((kind == NUMBER).any(1))
    numbers, texts = (kind[rows] == NUMBER).sum(0), (kind[rows] == TEXT).sum(0)
    dated, worded = np.zeros(len(texts), bool), texts > 0
    own = cells[:, worded]
    texts[worded] -= own[rows].matches(WITHHELD).sum(0) * (numbers[worded] > 2)
    sample = own[rows[:: len(rows) // _SAMPLE + 1]]
    filled, dates = (sample.kind >= NUMBER).sum(0), sample.matches(DATE).sum(0)
    # Years may stand among finer dates, or above months that do not repeat them.
    years, parts = sample.matches(YEAR).sum(0), sample.matches(PART).sum(0)
    mixed = (dates + parts > 1) & (dates + years > 0) & (dates + years + parts > 0.8 * filled)
    dated[worded] = (3 * dates > filled) | mixed
    return (numbers > 0) & (numbers >= texts) & ~dated, dated


def _timed(cells: Cells, numeric: np.ndarray, dated: np.ndarray) -> tuple[int, np.ndarray]:
    """The column with most dates, and the rows that have a time in it."""
    columns = np.flatnonzero(dated)
    dates = cells[:, columns].matches(DATE)
    best = int(np.argmax(dates.sum(0)))
    times = cells[:, columns[best]]
    parts, valued = times.matches(PART), (cells.kind[:, numeric] == NUMBER).any(1)
    # A year with no value is a title, unless it heads its months.
    years = times.matches(YEAR) & (valued | np.r_[parts[1:], False])
    return columns[best], dates[:, best] | parts | years


def _header(
    cells: Cells, first: int, numeric: np.ndarray, dated: np.ndarray, used: np.ndarray
) -> int | None:
    """The row above `first` that looks most like the names of the columns."""
    labelled = cells[first, 0].matches(f"{DATE}|{YEAR}")

    def merit(row: int) -> tuple:
        own = cells[row]
        kind, names = own.kind, own[used & (own.kind != EMPTY)]
        return (
            (kind[numeric] >= NUMBER).mean() > 0.5,
            own.matches(_TIME_NAME).any(),
            not own[dated].matches(DATE).any(),
            not own[0].matches(METADATA_LABEL) or not labelled,
            not own[numeric].matches(f"{_ALMOST_NUMBER}|{DATE}").any(),
            ((kind[used] >= NUMBER) & own[used].matches(r"(?s).*[\pL\d].*")).sum(),
            len(set(names.at)),
            not names.matches(UNIT).any(),
            row,
        )

    return max(range(max(first - 100, 0), first), key=merit, default=None)


def _is_total(cells: Cells, row: int, dated: np.ndarray) -> bool:
    labelled = np.flatnonzero(cells[row].matches(TOTAL_LABEL))
    if not len(labelled) or cells[row, dated].matches(DATE).any():
        return False
    return (cells.at[:, labelled[0]] == cells.at[row, labelled[0]]).sum() == 1


def _holds_codes(rows: Cells, label: int, numeric: np.ndarray) -> bool:
    """Whether the first row numbers or describes the columns, and the others have times."""
    times, values = rows[:30, label], rows[:30][:, numeric & (np.arange(len(numeric)) != label)]
    if not times[1:].matches(f"{DATE}|{YEAR}").any():
        return False
    if times[0].matches(METADATA_LABEL):
        return True
    small = values.matches(rf"\(?\d{{1,{len(str(len(numeric) + 10))}}}\)?|")
    return bool(times[0].matches(r"\(?\d?\)?") and small[0].all() and small[1:].mean() < 0.5)


def find_table(cells: Cells, o: ReadOptions, delimiter: str | None, note: Note) -> Table:
    """The table in a sheet, with its times down the rows."""
    lines, filled = cells[:, 0].line, cells.kind != EMPTY
    if not (cells.kind == NUMBER).any():
        hint = "" if filled.any(0).sum() > 1 or filled.sum() < 2 else "; is delimiter= needed?"
        raise ValueError(f"there are no rows with numbers{hint}")
    # A Parquet file has its names in row 0.
    header = None if lines[0] == 0 else o.header
    blank, cells = lines[~filled.any(1)], cells[filled.any(1)][:, filled.any(0)]
    above = int((cells[:, 0].line < (header or 0)).sum())
    if header and header not in cells[above : above + 1, 0].line:
        raise ValueError(f"{cells.unit} {header} is empty, so it cannot be the header")
    sheet, cells = cells, cells[above:]
    known = bool(header) or lines[0] == 0
    across = find_across(cells, o.time is None and not o.columns)
    if across and across.down is None:
        table, taken = turned(cells, across, o.series, note)
    elif across:
        top = across.rows[0]
        table, taken = _upright(cells[top:], True, None, across.down)
        table, taken = stacked(table, cells[top], across, note), taken + top
    else:
        table, taken = _upright(cells, known or (None if header is None else False), delimiter)
        first, last = table.body[[0, -1], 0].line
        kept = (table.body.kind != EMPTY).any(0) | np.array([bool(n) for n in table.names])
        table = Table(
            table.body[:, kept],
            [name for name, keep in zip(table.names, kept, strict=True) if keep],
            table.numeric[kept],
            table.dated[kept],
            tuple(blank[(blank > first) & (blank < last)].tolist()),
        )
    left = np.ones(len(sheet), bool)
    left[taken + above] = False
    _report(sheet[left], int(left[:above].sum()), note)
    return table


def _upright(
    cells: Cells, headed: bool | None, delimiter: str | None, label: int | None = None
) -> tuple[Table, np.ndarray]:
    """The table with a row for each time, and the rows that it takes.

    `headed` says that the first row has the names, or that none has; `label` is a column of times.
    """
    numeric, dated = roles(cells[int(bool(headed)) :])
    # The total under a column of months is the value of their year.
    kind, under_parts = cells.kind, label is not None and not numeric[label]
    numbers, texts = (kind[:, numeric] == NUMBER).sum(1), (kind[:, numeric] == TEXT).sum(1)
    if dated.any():
        label, timed = _timed(cells, numeric, dated)
        records = timed & (texts <= numbers)
    else:
        timed = np.zeros(len(kind), bool)
        records = (texts == 0) & (kind[:, numeric] != EMPTY).any(1)
    records[0] &= not headed
    anchors = np.flatnonzero(records & (numbers > 0))
    if not len(anchors):
        raise ValueError("no column holds numbers in most of its rows")
    first, last = anchors[[0, -1]]
    used = (kind[records] != EMPTY).any(0)
    top = _header(cells, first, numeric, dated, used) if headed is None else 0 if headed else None

    # A row with numbers next to the data is data, even if faulty: it must not vanish as a note.
    counts = records | (numbers > 0)
    counts[~records] |= cells[~records][:, numeric].matches(_ALMOST_NUMBER).any(1)
    if top is not None and not dated.any():
        times = cells[top].matches(_TIME_NAME)
        # Dashes in a row of units are no missing values if the time is one of them.
        named = cells[top].matches(CALENDAR_NAME)
        counts &= (kind == NUMBER).any(1) | ~(kind[:, named] < NUMBER).any(1)
        if label is None and numeric[0] and (times[0] or holds_years(cells[first:, 0])):
            label = 0
    if label is not None and (numeric | dated)[label]:
        # Words in place of a time label a row of codes, units or sums.
        words = cells[:, label].matches(r"\D{4,}|\D*\pL\D*") & (kind[:, label] == TEXT)
        counts = (counts & ~words) | timed
    while first - 1 > (-1 if top is None else top) and counts[first - 1]:
        first -= 1
    while (
        top is not None
        and label is not None
        and first < last
        and _holds_codes(cells[first : last + 1], label, numeric)
    ):
        first += 1
    while last + 1 < len(kind) and counts[last + 1]:
        last += 1
    while last > first and not under_parts and _is_total(cells, last, dated):
        last -= 1
    body = cells[first : last + 1]
    _refuse_second_table(body, numeric, None if top is None else cells[top])
    names = [""] * len(numeric) if top is None else [tidy(name) for name in cells[top].text()]
    if top is not None and delimiter:
        names = _aligned(names, body, delimiter)
    numeric |= (body.kind < NUMBER).all(0)
    taken = np.r_[[] if top is None else [top], first : last + 1].astype(int)
    return Table(body, names, numeric, dated), taken


def _refuse_second_table(body: Cells, numeric: np.ndarray, header: Cells | None) -> None:
    """Refuse a row of names among the data: the header again, or one after a gap or a title."""
    kind = body.kind
    worded = (kind[:, numeric] == TEXT).any(1) & ~(kind == NUMBER).any(1)
    for row in np.flatnonzero(worded[1:])[:_SAMPLE] + 1:
        names = body[row, numeric & (kind[row] == TEXT)]
        if (kind[row] != EMPTY).sum() < min(2, kind.shape[1]):
            continue
        if names.matches(f"{WITHHELD}|{_ALMOST_NUMBER}").any() or body[row].matches(DATE).any():
            continue
        line = body[row, 0].line
        again = header is not None and np.isin(names.at, header.at).all()
        apart = line > body[row - 1, 0].line + 1 or (kind[row - 1, 1:] == EMPTY).all()
        if again or (apart and kind.shape[1] > 1):
            raise ValueError(
                f"{names.quote(0)} starts a second table; keep each in a file of its own, or give "
                f"header={line} to read from there on"
            )


def _report(left: Cells, skipped: int, note: Note) -> None:
    """Name the rows around the table, and refuse any that look like another table."""
    if not len(left):
        return
    lines = left[:, 0].line
    rest = left[skipped:]
    timed = rest.matches(f"{DATE}|{YEAR}") & (np.cumsum(rest.kind != EMPTY, 1) == 1)
    valued = ((rest.kind == NUMBER) & ~timed).any(1)
    data = (timed.any(1) & valued) | rest.matches(rf"(?:{DATE}|{YEAR})[;|\t,] ?-?\d.*").any(1)
    if data.sum() > 2:
        row = rest[np.argmax(data)]
        raise ValueError(
            f"{data.sum()} rows outside the table look like data, the first with "
            f"{row.quote(np.argmax(row.kind != EMPTY))}; keep one table in a file, and write all "
            "its rows in one way"
        )
    runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
    spans = [f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
    where = (
        f"{left.unit}{'s' * (len(left) > 1)} {', '.join(spans[:12])}{', ...' * (len(runs) > 12)}"
    )
    start = next(text for text in left[0].text() if text)[:40]
    note(f"left out {where} as titles, notes or totals, starting with {start!r}")


def _aligned(names: list[str], body: Cells, delimiter: str) -> list[str]:
    """The names over their columns. Numbers to the right of all names mean a field was split."""
    width = max((i + 1 for i, name in enumerate(names) if name), default=0)
    kind = body.kind
    beyond = (kind[:, width:] == NUMBER).any(1)
    if not beyond.any():
        return names
    mark = re.match(rf"(?i)(?:{CALENDAR_NAME})([,;|\t])", names[0]) if width == 1 else None
    if mark and mark[1] != delimiter:
        raise ValueError(
            f"the header {names[0][:60]!r} has {mark[1]!r} between its names, but the rows have "
            f"{delimiter!r}; use one delimiter throughout"
        )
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
