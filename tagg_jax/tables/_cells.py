"""A grid of cells, each with its text and the numbers that it could mean."""

import dataclasses
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute
from jaxtyping import Bool, Float, Int

pc: Any = pyarrow.compute  # Its functions are generated at import.

EMPTY, MISSING, NUMBER, TEXT = range(4)

_MARKERS = "na n/a n.a. nan nat null none <na> #n/a #na . .. ... … - -- : \u2013 \u2014 \u2212"
_GROUPERS = "[ '\u2019\u00a0\u2009\u202f]"
_SPELLINGS = (
    (r"^\((.+)\)$", r"-\1"),
    (r"^(.*\d)-$", r"-\1"),
    ("[\u2212\u2013]", "-"),
    (r"[\s\p{Zs}]*\p{Sc}[\s\p{Zs}]*", ""),
    (r"[\s\p{Zs}]*%$", "e-2"),
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}


@dataclasses.dataclass(frozen=True)
class Cells:
    """A view of a file's cells. Indexing it with rows and columns gives a smaller view."""

    at: Int[np.ndarray, "rows columns"]
    """Where each cell of the view lies in the flat arrays, which run through the file by rows."""
    texts: Any
    kinds: Int[np.ndarray, " cells"]
    readings: dict[str, Float[np.ndarray, " cells"]]
    """For each decimal mark, the number in each cell; NaN if it cannot be read so."""
    lines: Int[np.ndarray, " file_rows"]
    unit: str
    """What the file's own program calls a row: `"line"` or `"row"`."""

    def __getitem__(self, index: Any) -> "Cells":
        return dataclasses.replace(self, at=self.at[index])

    def transposed(self) -> "Cells":
        """The view with rows and columns exchanged."""
        return dataclasses.replace(self, at=self.at.T)

    @property
    def kind(self) -> Int[np.ndarray, "..."]:
        """`EMPTY`, `MISSING`, `NUMBER` or `TEXT` for each cell."""
        return self.kinds[self.at]

    @property
    def line(self) -> Int[np.ndarray, "..."]:
        """The line of the file on which each cell stands, counted from 1."""
        return self.lines[self.at // (len(self.kinds) // len(self.lines))]

    def text(self) -> list[str]:
        """The trimmed text of the cells, row by row."""
        return self.texts.take(np.ravel(self.at)).to_pylist()

    def numbers(self, mark: str) -> Float[np.ndarray, "..."]:
        """The cells read with `mark` as the decimal mark."""
        return self.readings[mark][self.at]

    def matches(self, pattern: str) -> Bool[np.ndarray, "..."]:
        """Whether the whole of each cell matches, in any letter case."""
        return _matches(self.texts.take(np.ravel(self.at)), pattern).reshape(self.at.shape)

    def quote(self, index: Any) -> str:
        """One cell and its place, for a message."""
        cell = self[index]
        return f"{cell.text()[0][:60]!r} on {self.unit} {cell.line}"


def _matches(texts: Any, pattern: str) -> Bool[np.ndarray, " cells"]:
    found = pc.match_substring_regex(texts, f"(?i)^(?:{pattern})$")
    return found.to_numpy(zero_copy_only=False)


def _read(texts: Any, mark: str) -> Float[np.ndarray, " cells"]:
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


def _respelled(texts: Any) -> Any:
    """Accountants' negatives, typographic signs, currency symbols and percentages, made plain."""
    texts = pa.array([text.translate(_FULL_WIDTH) for text in texts.to_pylist()], pa.string())
    for pattern, replacement in _SPELLINGS:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def classify(
    texts: Any,
    lines: Int[np.ndarray, " rows"],
    unit: str,
    missing: tuple[str, ...],
    typed: Bool[np.ndarray, " cells"] | None = None,
) -> Cells:
    """Cells from their text, row by row. `typed` marks those that the file stores as numbers."""
    texts = pc.utf8_trim_whitespace(pa.array(texts, pa.large_string()))
    readings = {mark: _read(texts, mark) for mark in ".,"}
    if typed is not None:
        readings[","] = np.where(typed, readings["."], readings[","])

    def unread() -> Bool[np.ndarray, " cells"]:
        return np.isnan(readings["."]) & np.isnan(readings[","])

    if len(rest := np.flatnonzero(unread())):
        distinct = texts.take(rest).dictionary_encode()
        plain = _respelled(distinct.dictionary)
        for mark, numbers in readings.items():
            numbers[rest] = _read(plain, mark)[distinct.indices.to_numpy()]
    kinds = np.where(unread(), TEXT, NUMBER).astype(np.int8)
    markers = pa.array([*_MARKERS.split(), *(marker.strip().lower() for marker in missing)])
    kinds[pc.is_in(pc.utf8_lower(texts), markers).to_numpy(zero_copy_only=False)] = MISSING
    kinds[pc.binary_length(texts).to_numpy() == 0] = EMPTY
    for numbers in readings.values():
        # A spreadsheet stores the marker -999 as -999.0.
        for marker in _read(pa.array(missing, pa.string()), "."):
            kinds[numbers == marker] = MISSING
    for numbers in readings.values():
        numbers[kinds != NUMBER] = np.nan
    at = np.arange(len(kinds), dtype=np.int32).reshape(len(lines), -1)
    return Cells(at, texts, kinds, readings, lines, unit)
