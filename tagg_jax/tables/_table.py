"""The rows of data in a file, and what each column holds."""

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ._cells import Cells, parsed_column


class Parsed(NamedTuple):
    """The columns of a large file that a parser has read, and that are not kept as text."""

    numbers: Float[np.ndarray, "parsed rows"]
    places: dict[int, int]
    """The row of `numbers` for each such column of the table."""
    stamps: dict[int, Any]
    texts: dict[int, int]
    """The place in the table's body of each other column."""
    lines: Int[np.ndarray, " rows"]
    made: dict[int, Cells]
    """The cells of the parsed columns that have been asked for."""


class Table(NamedTuple):
    """The rows of data, and what each column holds."""

    body: Cells
    names: list[str]
    """Empty where the header has no name."""
    numeric: Bool[np.ndarray, " columns"]
    dated: Bool[np.ndarray, " columns"]
    gaps: tuple[int, ...] = ()
    """The lines of empty rows among the data."""
    shape: str = "upright"
    """`"turned"` if the dates ran along the header; `"crossed"` for years against their parts."""
    parsed: Parsed | None = None

    def column(self, at: int) -> Cells:
        """The cells of one column."""
        if self.parsed is None or at in self.parsed.texts:
            return self.body[:, self.parsed.texts[at] if self.parsed else at]
        numbers, places, stamps, _, lines, made = self.parsed
        if at not in made:
            made[at] = parsed_column(stamps[at] if at in stamps else numbers[places[at]], lines)
        return made[at]

    def label(self, at: int) -> str:
        """The name of a column, or its place if it has none."""
        return self.names[at] or f"column {at + 1}"

    def listed(self, columns: Sequence[int]) -> str:
        """Some columns, for a message."""
        return ", ".join(repr(self.label(i)) for i in columns[:8]) + ", ..." * (len(columns) > 8)

    def named(self, pattern: str) -> list[int]:
        """The columns whose names match, in any letter case."""
        matches = re.compile(pattern, re.IGNORECASE).fullmatch
        return [i for i, name in enumerate(self.names) if matches(name)]

    def find(self, name: Hashable) -> int:
        """The column with this name; failing that, with this name in another letter case."""
        wanted, labels = " ".join(str(name).split()), list(map(self.label, range(len(self.names))))
        found = [i for i, one in enumerate(labels) if one == wanted]
        found = found or [i for i, one in enumerate(labels) if one.lower() == wanted.lower()]
        if len(found) != 1:
            shown = ", ".join(labels[:12]) + ", ..." * (len(labels) > 12)
            count = "more than one" if found else "no"
            raise ValueError(f"there is {count} column {name!r}; the columns are {shown}")
        return found[0]


def tidy(name: str) -> str:
    """A name on one line, without the apostrophe that keeps it text in a spreadsheet."""
    return " ".join(name.split()).removeprefix("'")
