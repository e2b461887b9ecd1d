"""A grid of cells, each with its text and the numbers that it could mean."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
from jaxtyping import Bool, Float, Int

pc: Any = pyarrow.compute  # Its functions are generated at import.

EMPTY, MISSING, NUMBER, TEXT = range(4)

MARKERS = (
    *("na", "n/a", "n.a.", "(na)", "nd", "nan", "nat", "null", "none", "<na>", "#n/a", "#na"),
    *(".", "..", "...", "…", "-", "--", ":", "/", "***", "\u2013", "\u2014", "\u2212"),
)
ERROR = r"#[¡¿]?[\pL/0_]{3,12}[!?]|#n/[bd]|#nv|err:\d+"
"""What a spreadsheet shows for a formula that failed, in any language."""
# Letters that could scale a number, as in "5 k", "5 m" or "5 bn", are no flags.
FLAG = (
    r"(?-i:[\s\p{Zs}]+(?:[bdefipruz]{1,3}|[cnsAEFPR])|[pr]|[\s\p{Zs}]*"
    r"(?:\*{1,3}|†|\((?:[a-zA-Z]{1,2}|\d)\)|\[(?:[a-zA-Z]{1,2}|\d|YR\d{4})\]))"
)
"""A mark after a value, such as p for provisional."""

_GROUPERS = "[ '\u2019\u00a0\u2009\u202f]"
_SPELLINGS = (
    (r"^\((.+)\)$", r"-\1"),
    (r"^(.*\d)-$", r"-\1"),
    ("[\u2212\u2013]", "-"),
    (r"[\s\p{Zs}]*\p{Sc}[\s\p{Zs}]*", ""),
    (r"[\s\p{Zs}]*%$", "e-2"),
)
_FLAGGED = rf"^(.*?[\d%):])({FLAG})$"
# East Asian text has wide forms of the digits and signs, at a fixed distance from ASCII's.
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}


class Entries(NamedTuple):
    """The different things that the cells of a file hold."""

    contents: pa.Array
    """An Arrow array of texts, or of the numbers or time stamps that a parser has made of them."""
    kinds: Int[np.ndarray, " entries"]
    readings: dict[str, Float[np.ndarray, " entries"]]
    """For each decimal mark, the number; NaN if the entry cannot be read so."""
    flagged: Bool[np.ndarray, " entries"]


@dataclasses.dataclass(frozen=True)
class Cells:
    """A view of a file's cells. Indexing it with rows and columns gives a smaller view."""

    at: Int[np.ndarray, "..."]
    """The entry in each cell."""
    line: Int[np.ndarray, "..."]
    """The line of the file on which each cell stands, counted from 1."""
    entries: Entries
    unit: str
    """What the file's own program calls a row: `"line"` or `"row"`."""

    def __getitem__(self, index: Any) -> "Cells":
        return self.arranged(lambda array: array[index])

    def __len__(self) -> int:
        return len(self.at)

    def arranged(self, change: Callable[[np.ndarray], np.ndarray]) -> "Cells":
        """The cells, moved as `change` moves the entries of an array."""
        return dataclasses.replace(self, at=change(self.at), line=change(self.line))

    @property
    def kind(self) -> Int[np.ndarray, "..."]:
        """`EMPTY`, `MISSING`, `NUMBER` or `TEXT` for each cell."""
        return self.entries.kinds[self.at]

    @property
    def has_blanks(self) -> bool:
        """Whether any cell is empty."""
        blank = np.flatnonzero(self.entries.kinds == EMPTY)
        return any((self.at == entry).any() for entry in blank)

    @property
    def is_parsed(self) -> bool:
        """Whether the cells are known as numbers or time stamps, and not as text."""
        return not pa.types.is_large_string(self.entries.contents.type)

    def _texts(self) -> pa.Array:
        taken = self.entries.contents.take(np.ravel(self.at))
        return pc.cast(taken, pa.large_string()) if self.is_parsed else taken

    def text(self) -> list[str]:
        """The trimmed text of the cells, row by row."""
        return self._texts().to_pylist()

    def flags(self) -> list[str]:
        """The marks after the values, for cells that have one."""
        found = pc.replace_substring_regex(self._texts(), _FLAGGED, r"\2")
        return [flag.strip().strip("()[]") for flag in found.to_pylist()]

    def numbers(self, mark: str) -> Float[np.ndarray, "..."]:
        """The cells read with `mark` as the decimal mark."""
        return self.entries.readings[mark][self.at]

    def matches(self, pattern: str) -> Bool[np.ndarray, "..."]:
        """Whether the whole of each cell matches, in any letter case."""
        if not self.is_parsed and self.at.size > len(self.entries.kinds):
            return _matches(self.entries.contents, pattern)[self.at]
        return _matches(self._texts(), pattern).reshape(self.at.shape)

    def distinct(self) -> tuple["Cells", Int[np.ndarray, " rows"]]:
        """Of a column: the first cell with each entry, and which of those each row repeats."""
        if not self.is_parsed and len(self) > 1000:
            # A parser numbers the entries of a column in the order in which they appear.
            firsts = first_rows(codes := self.at - self.at[0])
            if codes.min() == 0 and codes[firsts[-1]] == len(firsts) - 1:
                return self[firsts], codes
        own = self.entries.contents.take(self.at) if self.is_parsed else pa.array(self.at)
        codes = own.dictionary_encode().indices.to_numpy()
        return self[first_rows(codes)], codes

    def quote(self, index: Any) -> str:
        """One cell and its place, for a message."""
        cell = self[index]
        return f"{cell.text()[0][:60]!r} on {self.unit} {cell.line}"


def first_rows(codes: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " codes"]:
    """Where each code first appears, if they are numbered in that order."""
    changes = np.r_[0, np.flatnonzero(codes[1:] != codes[:-1]) + 1]
    highest = np.maximum.accumulate(codes[changes])
    return changes[np.r_[True, highest[1:] > highest[:-1]]]


def side_by_side(columns: list[Cells]) -> Cells:
    """Columns of one file as a grid."""
    at, line = (np.stack([getattr(one, name) for one in columns], 1) for name in ("at", "line"))
    return dataclasses.replace(columns[0], at=at, line=line)


def refuse(cells: Cells, bad: np.ndarray, problem: str) -> None:
    """Raise at the first cell of a column where `bad` holds."""
    if np.any(bad):
        raise ValueError(f"{cells.quote(np.argmax(bad))} {problem}")


def filled_down(numbers: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """Each NaN replaced by the last number above it."""
    return pd.Series(numbers).ffill().to_numpy()


def _matches(texts: pa.Array, pattern: str) -> Bool[np.ndarray, " cells"]:
    found = pc.match_substring_regex(texts, f"(?i)^(?:{pattern})$")
    return found.to_numpy(zero_copy_only=False)


def _read(texts: pa.Array, mark: str) -> Float[np.ndarray, " cells"]:
    """Numbers with this decimal mark. Separators count only between proper groups of digits."""
    other = "[,]" if mark == "." else "[.]"
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:{one}\d{{3}})+" for one in (other, _GROUPERS))
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    digits = rf"(?:\d+|{grouped}{lakhs})(?:[{mark}]\d*)?|[{mark}]\d+"
    valid = _matches(texts, rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?|inf|infinity)")
    plain = pc.replace_substring_regex(texts.filter(valid), f"{other}|{_GROUPERS}|^[+]", "")
    numbers = np.full(len(texts), np.nan)
    numbers[valid] = pc.cast(pc.replace_substring(plain, ",", "."), pa.float64()).to_numpy()
    return numbers


def _respelled(texts: pa.Array) -> pa.Array:
    """Accountants' negatives, typographic signs, currency symbols and percentages, made plain."""
    if _matches(texts, "(?s).*[\uff0b-\uff19].*").any():
        texts = pa.array([text.translate(_FULL_WIDTH) for text in texts.to_pylist()], pa.string())
    for pattern, replacement in _SPELLINGS:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def marked_numbers(missing: Sequence[str]) -> Float[np.ndarray, " markers"]:
    """The markers of no value as numbers, since a spreadsheet stores -999 as -999.0."""
    return _read(pa.array(missing, pa.string()), ".")


def classify(
    given: pa.Array | Sequence[str] | np.ndarray,
    missing: Sequence[str],
    typed: np.ndarray | None = None,
) -> Entries:
    """Entries from their text. `typed` marks those that the file stores as numbers."""
    if isinstance(given, np.ndarray):
        # pyarrow 17 cannot make large strings of NumPy's.
        given = given.tolist()
    texts = pc.utf8_trim_whitespace(pa.array(given, pa.large_string()))
    readings = {mark: _read(texts, mark) for mark in ".,"}
    if typed is not None:
        readings[","] = np.where(typed, readings["."], readings[","])

    def unread() -> Bool[np.ndarray, " entries"]:
        return np.isnan(readings["."]) & np.isnan(readings[","])

    rest = np.flatnonzero(unread())
    others = texts.take(rest)
    bare = pc.replace_substring_regex(others, _FLAGGED, r"\1")
    plain = _respelled(bare)
    for mark, numbers in readings.items():
        numbers[rest] = _read(plain, mark)
    kinds = np.where(unread(), TEXT, NUMBER).astype(np.int8)
    kinds[rest[_matches(others, rf"{ERROR}|:{FLAG}|: [a-z]{{1,3}}")]] = MISSING
    markers = pa.array([*MARKERS, *(marker.strip().lower() for marker in missing)])
    kinds[pc.is_in(pc.utf8_lower(texts), markers).to_numpy(zero_copy_only=False)] = MISSING
    kinds[pc.binary_length(texts).to_numpy() == 0] = EMPTY
    for numbers in readings.values():
        kinds[np.isin(numbers, marked_numbers(missing))] = MISSING
    for numbers in readings.values():
        numbers[kinds != NUMBER] = np.nan
    flagged = np.zeros(len(kinds), bool)
    flagged[rest] = pc.not_equal(bare, others).to_numpy(zero_copy_only=False)
    return Entries(texts, kinds, readings, flagged & (kinds != TEXT))


def grid(at: np.ndarray, lines: np.ndarray | Sequence[int], entries: Entries, unit: str) -> Cells:
    """Cells from their entries, with one row for each of `lines`."""
    at = np.asarray(at, np.int32).reshape(len(lines), -1)
    return Cells(at, np.broadcast_to(np.asarray(lines, np.int32)[:, None], at.shape), entries, unit)


def typed_grid(
    texts: pa.Array | Sequence[str],
    typed: np.ndarray,
    lines: np.ndarray | Sequence[int],
    missing: Sequence[str],
) -> Cells:
    """The cells of a format that knows numbers from text, given row by row."""
    words = pa.array(texts, pa.large_string()).dictionary_encode()
    at, pairs = pd.factorize(2 * words.indices.to_numpy() + typed)
    return grid(
        at,
        lines,
        classify(words.dictionary.take(pairs // 2), missing, np.asarray(pairs % 2)),
        "row",
    )


def parsed_column(values: np.ndarray | pa.Array, lines: Int[np.ndarray, " rows"]) -> Cells:
    """A column that a parser has read: NumPy floats, or Arrow time stamps."""
    count = len(values)
    numbers, kinds = np.broadcast_to(np.nan, count), np.broadcast_to(np.int8(TEXT), count)
    if isinstance(values, np.ndarray):
        numbers, kinds = values, np.where(np.isnan(values), np.int8(MISSING), np.int8(NUMBER))
        values = pa.array(values)
    entries = Entries(values, kinds, dict.fromkeys(".,", numbers), np.broadcast_to(False, count))
    return Cells(np.arange(count, dtype=np.int32), lines, entries, "line")
