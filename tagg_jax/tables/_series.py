"""Which columns tell the series of a long table apart, and which hold values."""

import functools
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from ..data._zones import start_times
from ._cells import EMPTY, NUMBER, TEXT, Cells, first_rows, refuse
from ._index import Times
from ._names import (
    CODE_NAME,
    FLAG_NAME,
    METER_NAME,
    REMARK_NAME,
    SDMX_VALUE,
    SERIES_NAME,
    VALUE_NAME,
)
from ._options import Note, ReadOptions
from ._table import Table
from ._times import DATE

Codes = Int[np.ndarray, " rows"]

_UNSPLIT = rf"(?:{DATE}|[-+]?[\d.,]+)(?:[;|\t].*)|.*[;|\t] ?[-+]?\d[\d.,]*"
_UNREAD = r"[-+<>~]? ?\d+[.,]\d+ ?[^\d\s.,]{0,3}"


class Labels(NamedTuple):
    """The series of each row, numbered in the order in which they appear, and their names."""

    codes: Codes
    names: list[str]


def _spellings(cells: Cells) -> Labels:
    """Texts that differ only in case or Unicode form are one."""
    distinct, repeats = cells.distinct()
    texts = [text.removeprefix("'") for text in distinct.text()]
    folded = [unicodedata.normalize("NFKC", text).casefold() for text in texts]
    codes = pd.factorize(np.array(folded, object))[0].astype(np.int32)
    names = [texts[at] for at in first_rows(codes)]
    return Labels(repeats if len(names) == len(texts) else codes[repeats], names)


def _joint(first: Codes, second: Codes) -> Codes:
    return pd.factorize(first.astype(np.int64) * (second.max() + 1) + second)[0]


def labels_of(table: Table, keys: list[int]) -> Labels:
    """The series that these columns name."""
    parts = []
    for key in keys:
        cells = table.column(key)
        if cells.has_blanks:
            refuse(cells, cells.kind == EMPTY, f"names no series in column {table.label(key)!r}")
        parts.append(_spellings(cells))
    if len(parts) == 1:
        return parts[0]
    codes = parts[0].codes
    for part in parts[1:]:
        codes = _joint(codes, part.codes)
    rows = first_rows(codes)
    return Labels(codes, ["/".join(one.names[one.codes[row]] for one in parts) for row in rows])


def _moments(times: Times, rows: int) -> Codes:
    """A number for each time, whatever its frequency."""
    if len(times.pieces) == 1:
        return times.pieces[0].numbered[0]
    codes, count = np.empty(rows, np.int32), 0
    for piece in times.pieces:
        own, distinct = piece.numbered
        codes[piece.rows], count = own + count, count + len(distinct)
    return codes


def all_differ(first: Codes, second: Codes) -> bool:
    """Whether no pair of codes comes twice."""
    size = (int(first.max()) + 1) * (width := int(second.max()) + 1)
    pairs = first * np.int64(width)
    pairs += second
    # A table of flags is quicker than hashing, unless it would be nearly empty.
    if size > 50 * len(pairs):
        return pd.Index(pairs).is_unique
    seen = np.zeros(size, bool)
    seen[pairs] = True
    return np.count_nonzero(seen) == len(pairs)


def series_columns(table: Table, times: Times, asked: list[int]) -> list[int]:
    """The columns that tell the series of a long table apart; none for a wide one."""
    rows, spent = len(table.body), {*times.used, *times.unused, *asked}
    titled = [i for i in table.named(SERIES_NAME) if i not in spent]
    coded = [i for i in table.named(CODE_NAME) if i not in titled]
    remarks = table.named(REMARK_NAME)
    texts = [int(i) for i in np.flatnonzero(~table.numeric) if i not in coded + remarks]
    others = [i for i in (*texts, *coded, *remarks) if i not in spent and i not in titled]
    others = [i for i in others if not table.numeric[i] or i not in remarks]
    if not titled and not others:
        return []
    usable = [i for i in titled + others if not table.column(i).has_blanks]
    groups = {i: _spellings(table.column(i)).codes for i in usable if i in titled}
    single = [i for i in titled if i in groups and 2 * groups[i].max() < rows - 1][:1]
    if rows == 1:
        return [i for i in titled if i in groups][:1] * bool(times.pieces)
    moments = _moments(times, rows) if times.pieces else None
    if moments is None or (moments.max() == rows - 1 and not table.named(SDMX_VALUE)):
        return single
    groups |= {i: _spellings(table.column(i)).codes for i in usable if i not in titled}
    varied = [i for i in usable if 0 < 2 * groups[i].max() < rows]
    words = [i for i in varied if i not in coded + remarks]
    if len(varied) == len(words) == 1 and moments.max() < rows - 1:
        return words

    def joint(columns: list[int]) -> Codes:
        codes = groups[columns[0]] if columns else np.zeros(rows, np.int32)
        for column in columns[1:]:
            codes = _joint(codes, groups[column])
        return codes

    before = [i for i in words if i < times.used[0]] or sorted(
        set(words) - set(table.named("obs.*"))
    )
    if table.named(SDMX_VALUE) and before:
        # In SDMX these are the dimensions, even of series that share no time.
        count = joint(before).max()
        if all_differ(moments, joint(before)):
            return _fewest(before, lambda keys: joint(keys).max() == count)
    if moments.max() == rows - 1:
        return single

    def separates(keys: list[int]) -> bool:
        return bool(keys) and all_differ(moments, joint(keys))

    # A flag that happens to differ between two rows does not make them two series.
    flags = table.named(FLAG_NAME)
    varied = [i for i in varied if i not in flags]
    for keys in (*([i] for i in words), words, *([i] for i in varied), varied):
        if separates(keys):
            return _fewest(keys, separates)
    # A file of one month has as many names as rows. Its times repeat instead.
    if not words and 2 * (moments.max() + 1) <= rows:
        named = [i for i in usable if i not in remarks]
        for keys in (*([i] for i in named), named):
            if separates(keys):
                return _fewest(keys, separates)
    return words


def window_series_columns(
    table: Table, spent: list[int], first: pd.Index, last: pd.Index
) -> list[int]:
    """The same for rows with windows. Those of one series do not overlap, but need not repeat."""
    start, end = (start_times(dates).to_numpy("M8[us]") for dates in (first, last))
    remarks = table.named(REMARK_NAME)
    titled = [i for i in table.named(f"{SERIES_NAME}|{METER_NAME}") if i not in spent]
    others = [*np.flatnonzero(~table.numeric).tolist(), *table.named(CODE_NAME)]
    usable = [i for i in dict.fromkeys(titled + others) if i not in spent + remarks]
    groups = {
        i: _spellings(table.column(i)).codes for i in usable if not table.column(i).has_blanks
    }

    def overlaps(codes: Codes) -> int:
        order = np.lexsort((start, codes))
        clash = (start[order[1:]] < end[order[:-1]]) | (start[order[1:]] == start[order[:-1]])
        return int((clash & (np.diff(codes[order]) == 0)).sum())

    # A few overlaps are mistakes, to be reported. Many mean that there are several series.
    rows, together = len(start), overlaps(np.zeros(len(start), int))
    # The number of an invoice also parts all the windows, but says nothing of a series.
    repeated = [i for i in groups if 2 * groups[i].max() < rows - 1]
    if 4 * together < rows:
        return [i for i in repeated if i in titled][:1]
    repeated = [i for i in repeated if groups[i].max()] or [i for i in groups if groups[i].max()]
    best = min(repeated, key=lambda i: overlaps(groups[i]), default=None)
    if best is None or 4 * overlaps(groups[best]) < rows:
        return [] if best is None else [best]
    return _fewest(
        repeated,
        lambda keys: (
            bool(keys) and 4 * overlaps(functools.reduce(_joint, (groups[i] for i in keys))) < rows
        ),
    )


def _fewest(keys: list[int], suffice: Callable[[list[int]], bool]) -> list[int]:
    """The columns less those that add nothing, such as a second name for the same thing."""
    for key in keys[::-1]:
        if suffice(rest := [other for other in keys if other != key]):
            keys = rest
    return keys


def _check_text(table: Table, column: int) -> None:
    """Refuse to leave out a column that looks like data."""
    cells, name = table.column(column), table.label(column)
    cells = cells[:: len(cells) // 2000 + 1]
    cells = cells[cells.kind >= NUMBER]
    if not len(cells):
        return
    varied = len(set(cells.at)) > 0.3 * len(cells)
    if (unsplit := cells.matches(_UNSPLIT)).mean() > 0.5 and varied:
        raise ValueError(
            f"{cells.quote(np.argmax(unsplit))} looks like several fields; give the right "
            "delimiter=, or choose the values with columns="
        )
    texts = cells.kind == TEXT
    distinct = len(set(cells.at[~texts])), len(set(cells.at[texts]))
    marked = distinct[0] > max(2, len(cells) // 20) and distinct[1] <= 2
    unread = cells.matches(_UNREAD).mean() > 0.5 and varied
    if texts.any() and (marked or unread) and column not in table.named(CODE_NAME):
        advice = "name it in missing=" if marked else "correct it"
        raise ValueError(
            f"the column {name!r} looks like data, but {cells.quote(np.argmax(texts))} is not a "
            f"number; {advice}, or choose the values with columns="
        )


def _describes(table: Table, column: int, labels: Labels | None) -> bool:
    """Whether a column of numbers is the same throughout each series."""
    cells = table.column(column)
    codes = np.zeros(len(cells), np.int32) if labels is None else labels.codes
    numbers = np.where(np.isnan(cells.numbers(".")), cells.numbers(","), cells.numbers("."))
    seen = ~np.isnan(numbers)
    one = np.zeros(codes.max() + 1)
    one[codes[seen]] = numbers[seen]
    return bool((one[codes] == numbers)[seen].all())


def _descriptive(
    table: Table, values: list[int], texts: list[int], labels: Labels | None, o: ReadOptions
) -> set[int]:
    """The columns of numbers that describe the values. A wide table may have a constant series."""
    if len(values) == 1:
        return set()
    official = set(values) & set(table.named(SDMX_VALUE))
    main = official or set(values) & set(table.named(VALUE_NAME))
    codes, remarks = table.named(CODE_NAME), table.named(REMARK_NAME)
    long = labels is not None or (main and any(_is_constant(table, i) for i in texts[:50]))
    left = set(values if official else codes + remarks if long or main else ())
    suspects = values if long and len(values) < 200 else set(values) & set(codes[:50])
    left |= {i for i in suspects if i not in left | main and _describes(table, i, labels)}
    # Flags may be so rare that their column is empty.
    left |= {i for i in remarks if (table.column(i).kind != NUMBER).all()}
    # A column of window lengths is often constant.
    lengths = {i for i in values if table.names[i].lower() in ("k", *map(str.lower, o.keep))}
    left -= main | lengths
    return left if set(values) - left - lengths else set()


def value_columns(
    table: Table, spent: list[int], labels: Labels | None, o: ReadOptions, note: Note
) -> list[int]:
    """The columns of numbers, but for those that describe the rows of a long table."""
    free = sorted(set(range(len(table.names))) - set(spent))
    texts, values = ([i for i in free if table.numeric[i] == kind] for kind in (False, True))
    for column in texts[:50]:
        _check_text(table, column)
    if not values:
        raise ValueError("no column of numbers is left beside the time; name one in columns=")
    left = _descriptive(table, values, texts, labels, o)
    if texts:
        varied = any(not _is_constant(table, i) for i in texts[:50])
        hint = "; if it tells series apart, give series=" * (varied and labels is None)
        note(f"left out the text in {table.listed(texts)}{hint}")
    if dropped := [i for i in values if i in left]:
        note(
            f"left out {table.listed(dropped)}, which only describe the values; "
            "to read them, give columns="
        )
    return [i for i in values if i not in left]


def _is_constant(table: Table, column: int) -> bool:
    at = table.column(column).at
    return bool((at == at[0]).all())
