"""Tables whose times run along a row, wholly or in part."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ._cells import EMPTY, NUMBER, TEXT, Cells, refuse, side_by_side
from ._codes import code_of, lists_parts, read_codes
from ._names import CALENDAR_NAME, CODE_NAME, REVISION_NAME, SERIES_NAME, TOTAL_LABEL, YEAR_NAME
from ._options import Note
from ._parts import holds_years
from ._table import Table, tidy
from ._times import DATE, YEAR

_DEPTH, _WIDTH = 60, 60
"""The rows and columns in which a header of times is looked for."""
_BY_CALENDAR = "arrange the table by calendar years"
_NUMBERED_MONTHS = list(range(1, 13))


class Across(NamedTuple):
    """A header that holds times."""

    rows: list[int]
    """One; or that of the years and that of their parts."""
    columns: Bool[np.ndarray, " columns"]
    down: int | None = None
    """The column that completes the times, in a table of years against their parts."""


def find_across(cells: Cells, crossed: bool) -> Across | None:
    """The first row of times above rows of numbers. `crossed` allows years against their parts."""
    top = cells[:_DEPTH, :_WIDTH]
    timed = top.matches(f"{DATE}|{YEAR}")
    for row in range(min(len(top), len(cells) - 1)):
        found = _of_parts(cells, row, crossed)
        if found is None and timed[row].sum() > 1:
            both = _of_parts(cells, row + 1, False)
            found = both or _of_dates(cells, row, crossed)
        if found:
            return found
        if (top[max(row - 4, 0) : row + 1].kind == NUMBER).sum(1).min() > 1 and row > 3:
            break
    return None


def _labels_rows(labels: Cells) -> bool:
    """Whether the rows have dates of their own, so that the table is upright."""
    return bool(labels.matches(DATE).any())


def _lists_years(labels: Cells) -> bool:
    return holds_years(labels) and bool((abs(np.diff(labels.numbers(".")[-50:])) == 1).all())


def _is_fiscal(labels: Cells) -> bool:
    """Whether labels such as 2019-20 span two years."""
    spans = [re.fullmatch(r"\D*(\d{4})[-/\u2013](\d{4}|\d\d)", text) for text in labels[:3].text()]
    return all(span and (int(span[1]) + 1 - int(span[2])) % 100 == 0 for span in spans)


def _of_parts(cells: Cells, row: int, crossed: bool) -> Across | None:
    head = cells[row]
    if (head[:_WIDTH].kind != EMPTY).sum() < 4:
        return None
    numbers = head[:_WIDTH].numbers(".")
    numbered = numbers[~np.isnan(numbers)].tolist() == _NUMBERED_MONTHS
    if not (numbered or lists_parts(head[:_WIDTH].text())):
        return None
    per_year, _ = read_codes(head)
    parts = (per_year > 1) | (numbered & (head.kind == NUMBER))
    below = cells[row + 1 : row + 2000]
    below = below[(below[:, parts].kind == NUMBER).any(1)]
    if not len(below):
        return None
    if row and not numbered:
        years = cells[row - 1].matches(YEAR)
        after = np.cumsum(years) > 0
        if (years & parts).any() and after[parts].all():
            return Across([row - 1, row], years | (after & (per_year > 0)))
    others = np.flatnonzero(~parts)[:_WIDTH]
    if crossed and len(below) > 1 and not parts[0] and _is_fiscal(below[:, 0]):
        raise ValueError(f"the year {below.quote((0, 0))} spans two; {_BY_CALENDAR}")
    down = next((i for i in others if holds_years(below[:, i])), None)
    if not crossed or down is None or _labels_rows(below[:, others[others <= down]]):
        return None
    # Totals, such as 1987, may look like years.
    if down > np.argmax(parts) and not head[down].matches(YEAR_NAME):
        return None
    wholes = [i for i in np.flatnonzero(per_year == 1) if i != down]
    wholes = [i for i in wholes if not np.array_equal(below[:, i].at, below[:, down].at)]
    parts[[i for i in wholes if (below[:, i].kind == NUMBER).any()][:1]] = True
    return Across([row], parts, int(down))


def _of_dates(cells: Cells, row: int, crossed: bool) -> Across | None:
    head = cells[row]
    dates = head.matches(DATE)
    timed = dates | head.matches(YEAR)
    first, last = np.flatnonzero(timed)[[0, -1]]
    rest = (head.kind != EMPTY) & ~timed & (np.arange(len(timed)) > first)
    if rest.sum() >= timed.sum() or (rest & (head.kind == NUMBER)).any():
        return None
    below = cells[row + 1 :]
    below = below[(below[:, timed].kind == NUMBER).any(1)]
    if not len(below) or _labels_rows(below[:, 0]) or 2 * len(set(head[timed].at)) <= timed.sum():
        return None
    # Above rows of years, dates say when each series was released.
    named = head[0].matches(f"{SERIES_NAME}|{CODE_NAME}")
    if head[0].matches(REVISION_NAME) or (dates.any() and not named and _lists_years(below[:, 0])):
        return None
    # Less proves it if nothing above could be the header.
    topmost = first > 0 and not (cells[:row][:, timed].kind >= NUMBER).all(1).any()
    if dates.any():
        proven = (dates.sum() > 2 or topmost) and (first > 0 or dates.sum() > 2)
    else:
        years = head[timed].numbers(".")
        steps = set(np.diff(years))
        ordered = (min(steps) > 0 or max(steps) < 0) and 1800 <= min(years) <= max(years) <= 2100
        counted = steps in ({1}, {-1})
        proven = (counted and len(years) > 3) or (topmost and ordered and head[0].kind != NUMBER)
        if head[0].matches(CALENDAR_NAME) and holds_years(below[:, 0]):
            return None
    if not proven:
        return None
    # A faulty date among the others must not vanish as a column of notes.
    between = (np.arange(len(timed)) < last) | head.matches(r"\d.*")
    timed |= rest & between & ~head.matches(rf"(?:\d+ )?{TOTAL_LABEL}|\D*|\d+ ?[-/] ?\d{{4}}")
    if crossed and not dates.any():
        for down in range(min(first, _WIDTH)):
            if _lists_parts(head[down], below[:, down]):
                return Across([row], timed, down)
    return Across([row], timed)


def _lists_parts(name: Cells, labels: Cells) -> bool:
    distinct = labels.distinct()[0]
    if name.matches(r"month|monat|mois|mes|quarter|qtr|quartal") and len(distinct) < 20:
        return True
    if len(distinct) > 30:
        return False
    texts = distinct.text()
    return lists_parts(texts) and 2 * sum(code_of(text)[0] > 0 for text in texts) > len(texts)


def turned(
    cells: Cells, across: Across, series: Sequence[str], note: Note
) -> tuple[Table, np.ndarray]:
    """The table with its times in a column, and which rows of `cells` it takes."""
    head, times = cells[across.rows[-1]], across.columns
    rows = np.flatnonzero((cells[:, times].kind == NUMBER).any(1))
    rows = rows[rows > across.rows[-1]]
    first, dated = int(np.argmax(times)), head[times].matches(DATE).any()
    again = (cells[rows][:, times].at == cells[across.rows[0], times].at).all(1)
    refuse(cells[rows, first], again, "starts a second table; keep each in a file of its own")
    titles = [tidy(name) for name in head.text()]
    labels = Table(cells[rows], titles, np.zeros(len(titles), bool), times)
    keys = [labels.find(name) for name in series] or _naming(labels.body[:, :first])
    parts = [map(tidy, labels.column(key).text()) for key in keys]
    names = ["/".join(filter(None, one)) for one in zip(*parts, strict=True)] or [""] * len(rows)
    filled = (labels.body.kind != EMPTY).any(0) & ~times
    if left := [i for i in np.flatnonzero(filled).tolist() if i not in keys]:
        note(f"left out {labels.listed(left)}, beside the series' names and values")
    taken = np.r_[across.rows, rows]
    body = cells[taken][:, times].arranged(np.transpose)
    names = [*(["date"] if len(across.rows) == 1 else ["year", "period"]), *names]
    place = np.arange(len(names))
    text = place == (0 if dated else 1 if len(across.rows) == 2 else -1)
    return Table(body, names, ~text, text & dated, shape="turned"), taken


def _naming(labels: Cells) -> list[int]:
    """The column that tells the rows apart, words before numbers; else all that vary."""
    counts = [len(labels[:, i].distinct()[0]) for i in range(labels.at.shape[1])]
    kind = labels.kind
    unique = [i for i, n in enumerate(counts) if n == len(labels) and (kind[:, i] != EMPTY).any()]
    unique.sort(key=lambda i: not (kind[:, i] == TEXT).any())
    return unique[:1] or [i for i, count in enumerate(counts) if count > 1] or [0][: len(counts)]


def stacked(table: Table, head: Cells, across: Across, note: Note) -> Table:
    """A table of years against their parts as a long one: a row for each value."""
    down, values = across.down or 0, np.flatnonzero(across.columns)
    filled = (table.body.kind != EMPTY).any(0) & ~across.columns
    keys = table.named(f"{SERIES_NAME}|{CODE_NAME}")
    labels = [int(i) for i in np.flatnonzero(filled) if i != down]
    totals = [i for i in labels if i > values[0] or (table.numeric[i] and i not in keys)]
    labels = [i for i in labels if i not in totals]
    in_columns = head[values].matches(YEAR).all()
    parts = table.column(down) if in_columns else head[values]
    _check_order(parts)
    note(
        "read the table of years against their months or quarters as one series in time; "
        f"give time={table.label(down)!r} to keep its columns"
        * (not in_columns)
        or "read the table of months or quarters against years as one series in time"
    )
    if totals:
        note(f"left out {table.listed(totals)} as totals or notes")
    rows, count = len(table.body), len(values)
    header = head[values].arranged(lambda array: np.tile(array, rows))
    own = [table.column(i).arranged(lambda array: array.repeat(count)) for i in (down, *labels)]
    times = [header, own[0]] if in_columns else [own[0], header]
    body = side_by_side([*times, *own[1:], table.body[:, values].arranged(np.ravel)])
    quarterly = re.fullmatch(r"(?i)quarter|qtr|quartal", table.names[down])
    part = "quarter" if quarterly else "month" if (parts.kind == NUMBER).any() else "period"
    names = ["year", part, *(table.label(i) for i in labels), "value"]
    numeric = np.r_[True, False, table.numeric[labels], True]
    return Table(body, names, numeric, np.zeros(len(names), bool), shape="crossed")


def _check_order(parts: Cells) -> None:
    """Refuse a year that starts in another month than January, since it spans two."""
    cells = parts.distinct()[0]
    per_year, part = read_codes(cells)
    steps = np.diff(part[per_year == per_year.max()])
    if (steps == 1).sum() == len(steps) - 1 and steps.min(initial=0) < 0 and len(steps) > 2:
        raise ValueError(
            f"the year starts with {cells.quote(np.argmax(per_year == per_year.max()))}, so the "
            f"calendar year of each value is unclear; {_BY_CALENDAR}"
        )
