"""Rows of plain text, parsed by Arrow a block at a time so that little memory is needed."""

import collections
import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.csv
from jaxtyping import Float

from ._cells import MARKERS
from ._delimiter import NO_DELIMITER

Block = tuple[Float[np.ndarray, "rows floats"], list[pa.ChunkedArray]]
"""The floats of some rows, and their other columns."""

BLOCK_BYTES = 1_000_000
"""The text that a thread parses at once. About eight blocks are in memory together."""
MANY_COLUMNS = 200
"""Beyond so many, Arrow's cost for each column of each block outweighs that of the cells."""


def blocks(file: IO[bytes], start: int, stop: int, size: int) -> Iterator[bytes]:
    """Whole lines from `start` to `stop`, about `size` bytes at a time."""
    file.seek(start)
    while (left := stop - file.tell()) > 0:
        block = file.read(min(size, left))
        yield block if block.endswith(b"\n") or left <= size else block + file.readline()


def count_lines(file: IO[bytes], start: int, stop: int) -> int:
    """The line ends from `start` to `stop`."""
    file.seek(start)
    parts = (file.read(min(2**18, stop - at)) for at in range(start, stop, 2**18))
    return sum(int(np.count_nonzero(np.frombuffer(part, np.uint8) == 10)) for part in parts)


class Parser:
    """Reads rows whose columns have known Arrow types. What does not fit raises Arrow's errors."""

    def __init__(
        self,
        types: list[pa.DataType],
        delimiter: str,
        mark: str,
        encoding: str,
        missing: Sequence[str],
    ) -> None:
        self.types, self.delimiter, self.mark, self.encoding = types, delimiter, mark, encoding
        self.floats = [i for i, one in enumerate(types) if one == pa.float64()]
        self.others = [i for i, one in enumerate(types) if one != pa.float64()]
        markers = (*MARKERS, *missing)
        cased = (case(marker) for marker in markers for case in (str.upper, str.title))
        self.nulls = sorted({"", "NaN", *markers, *cased})
        # Arrow pays for every column of every block, so many columns are read as one.
        self.stacks = len(self.floats) > MANY_COLUMNS and self.floats[0] == len(self.others)

    def read(self, file: IO[bytes], start: int, stop: int) -> Iterator[Block]:
        """The rows from `start` to `stop`. Threads parse a few blocks ahead."""
        size = BLOCK_BYTES if self.stacks else max(BLOCK_BYTES, 1000 * len(self.types))
        threads, waiting = min(pa.cpu_count(), 8 * BLOCK_BYTES // size + 1), collections.deque()
        with ThreadPoolExecutor(threads) as pool:
            for block in blocks(file, start, stop, size):
                waiting.append(pool.submit(self._block, block))
                if len(waiting) > threads:
                    yield waiting.popleft().result()
            yield from (one.result() for one in waiting)

    def _block(self, block: bytes) -> Block:
        if not self.encoding.lower().startswith("utf") and not block.isascii():
            block = block.decode(self.encoding).encode()
        # An empty line is not an empty cell, even in a file of one column.
        if self.delimiter == NO_DELIMITER and re.search(rb"(?m)^\r?\n", block):
            raise pa.ArrowInvalid("an empty line")
        if self.stacks and (found := self._stacked(block)):
            return found
        table = self._table(block, self.types)
        numbers = np.empty((len(self.floats), len(table)))
        for row, column in zip(numbers, self.floats, strict=True):
            row[:] = table.column(column).to_numpy()
        return numbers.T, [table.column(i) for i in self.others]

    def _stacked(self, block: bytes) -> Block | None:
        mark, lead = self.delimiter.encode(), len(self.others)
        rows = [line.split(mark, lead) for line in block.splitlines()]
        if any(row[-1].count(mark) != len(self.floats) - 1 for row in rows):
            return None
        values = b"\n".join([*(row[-1] for row in rows), b""]).replace(mark, b"\n")
        numbers = self._table(values, [pa.float64()]).column(0).to_numpy()
        labels = b"".join(mark.join(row[:-1]) + b"\n" for row in rows)
        others = self._table(labels, self.types[:lead]).columns if lead else []
        return (numbers.reshape(len(rows), -1), others) if len(numbers) % len(rows) == 0 else None

    def _table(self, block: bytes, types: list[pa.DataType]) -> pa.Table:
        names, quoted = [str(i) for i in range(len(types))], b'"' in block
        return pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=len(block) + 1
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter, quote_char=quoted and '"', ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict(zip(names, types, strict=True)),
                null_values=self.nulls,
                decimal_point=self.mark,
            ),
        )
