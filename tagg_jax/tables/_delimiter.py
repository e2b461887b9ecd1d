"""Choosing the delimiter by how much of a file each one explains."""

import csv
import re

import numpy as np

from ._cells import TEXT, classify, grid
from ._times import DATE

NO_DELIMITER = "\x1f"
"""For a file of one column: a character that no text holds."""
_MARKS = "\t;|,"
"""In a tie the first wins, as commas also stand in dates and numbers."""


def _sample(text: str) -> list[str]:
    """The starts of some lines from the head, the whole of the middle and the end."""
    lines = [line for line in re.split(r"[\r\n]+", text[:2_000_000]) if line.strip()]
    return [line[:400] for line in (*lines[:30], *lines[30 :: len(lines) // 60 + 1])]


def _explained(lines: list[str], mark: str) -> int:
    """The characters that become numbers, dates or markers of no value, with their delimiters."""
    rows = [next(csv.reader([line], delimiter=mark, skipinitialspace=True)) for line in lines]
    fields = [field for row in rows for field in row]
    owner = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    cells = grid(np.arange(len(fields)), owner, classify(fields, ()), "line")[:, 0]
    lengths = np.array([len(field.strip()) for field in fields])
    read = (lengths > 0) & ((cells.kind != TEXT) | cells.matches(DATE))
    split = np.array([len(row) > 1 for row in rows])[np.unique(owner[read])]
    if mark != NO_DELIMITER and 3 * split.sum() <= len(split):
        return 0
    return int((lengths + 1)[read].sum())


def find_delimiter(text: str, decimal: str | None) -> str:
    """The delimiter that explains most; if none explains anything, the one on most lines."""
    lines = _sample(text)
    counts = {mark: sum(mark in line for line in lines) for mark in _MARKS}
    marks = [mark for mark in _MARKS if counts[mark]]
    common = [mark for mark in marks if 3 * counts[mark] > len(lines)]
    if "," in marks and decimal == "," and (set(common) - {","} or '"' not in text):
        marks.remove(",")
    if not marks:
        return NO_DELIMITER
    if len(marks) == 1 and counts[marks[0]] == len(lines):
        return marks[0]
    scores = {mark: _explained(lines, mark) for mark in (*marks, NO_DELIMITER)}
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    return next((mark for mark in marks if mark in common), NO_DELIMITER)
