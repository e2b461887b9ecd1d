"""The chunks of a run, and the arrays that gather their results."""

import functools
import itertools
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .._limits import MAX_CELLS, check_size
from ..data._checks import check_integer
from ._identity import Leaves, Positions
from ._workers import Pool


class Chunk(NamedTuple):
    """The rows `[first, stop)` of a batch. `inputs()` makes the arguments that compute them."""

    first: int
    stop: int
    inputs: Callable[[], tuple]
    positions: Positions | None = None
    """Where the batch's rows lie in the run, if it is one batch of several."""

    @property
    def size(self) -> int:
        """The number of rows, without filler."""
        return self.stop - self.first

    @property
    def rows(self) -> Positions:
        """The rows of the run."""
        own = np.arange(self.first, self.stop)
        return own if self.positions is None else self.positions[own]


def check_chunk(chunk: int | None) -> int | None:
    """Return `chunk` as an integer, if it is given."""
    return None if chunk is None else check_integer("chunk", chunk, 1)


def cut_rows(
    rows: int, size: int, inputs: Callable[[int, int], tuple], positions: Positions | None = None
) -> list[Chunk]:
    """Chunks of `size` with the arguments `inputs(first, stop)`, for a batch at `positions`."""
    spans = ((first, min(first + size, rows)) for first in range(0, rows, size))
    return [Chunk(a, b, functools.partial(inputs, a, b), positions) for a, b in spans]


class Results:
    """The arrays of a whole run, filled as their rows arrive."""

    def __init__(self, rows: int) -> None:
        self.done = np.zeros(rows, bool)
        self.leaves: list[np.ndarray] = []

    def suits(self, leaves: Leaves) -> bool:
        """Whether the rows of `leaves` have the shapes of those that are here."""
        ours, theirs = ([leaf.shape[1:] for leaf in side] for side in (self.leaves, leaves))
        return not ours or ours == theirs

    def put(self, rows: Positions, leaves: Leaves) -> tuple[Int[np.ndarray, " new"], Leaves]:
        """Take in the rows that the run has and still lacks, and return them."""
        count = len(self.done)
        if not self.leaves:
            advice = "Return less from each replication, or split the run."
            cells = count * max((leaf[0].size for leaf in leaves), default=0)
            check_size("the size of the largest result", cells, 8 * MAX_CELLS, advice)
            self.leaves = [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        new = (rows < count) & ~self.done[np.minimum(rows, count - 1)]
        if not new.all():
            rows, leaves = rows[new], [leaf[new] for leaf in leaves]
        for whole, part in zip(self.leaves, leaves, strict=True):
            whole[rows] = part
        self.done[rows] = True
        return rows, leaves


def as_finished(pool: Pool, chunks: Sequence[Chunk]) -> Generator[tuple[Chunk, Leaves]]:
    """Keep a bounded number of chunks under way, and cancel them if this generator is closed."""
    waiting, running = iter(chunks), dict[Future, Chunk]()
    try:
        while True:
            for chunk in itertools.islice(waiting, max(pool.backlog() - len(running), 0)):
                running[pool.submit(chunk.inputs(), chunk.size)] = chunk
            if not running:
                return
            # Without a timeout, Ctrl-C does not end the wait on every system.
            done = wait(running, timeout=1, return_when=FIRST_COMPLETED).done
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()
