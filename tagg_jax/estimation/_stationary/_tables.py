"""Running the compiled programs on any number of jobs, in tables of a few fixed sizes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from ..._compile import compiled
from ...filters._chandrasekhar import BLOCK
from ...runs._memory import within_memory
from . import _programs
from ._programs import Design, Points, Searched, Searches

NARROW = 4
"""The lanes for a single series: enough for its starts."""

WIDE = 32
"""The lanes for a batch on the CPU."""

BUFFER = 1 << 18
"""The values in a batch's buffer, unless its series are very long."""

_SMALL = 3000
"""Up to this many values times states, a narrow program runs in less time than LLVM takes."""


@functools.cache
def _program(function: Callable[..., Any], quick: bool) -> Callable[..., Any]:
    return compiled(function, quick=quick, wide_vectors=True)


class DeviceBatch(NamedTuple):
    """Standardised series in a buffer on the device, with the programs that read it."""

    design: Design
    buffer: Any
    first: Int[np.ndarray, " series"]
    nobs: Int[np.ndarray, " series"]

    @classmethod
    def of(
        cls, design: Design, columns: Float[np.ndarray, "series columns n"], nobs: np.ndarray
    ) -> "DeviceBatch":
        """Lay the series end to end."""
        (series, width, n), blocks = columns.shape, -(-nobs // BLOCK)
        whole = np.zeros((series, n + -n % BLOCK, width))
        whole[:, :n] = columns.swapaxes(1, 2)
        whole = whole.reshape(series, -1, BLOCK, width)
        room = BUFFER // BLOCK // (64 if design.lanes <= NARROW else 1)
        # The chunks of a call get the same room, however many series each has.
        while room < max(blocks.sum(), (design.lanes > NARROW) * 2 * design.lanes * n // BLOCK):
            room *= 4
        buffer = np.zeros((room, BLOCK, width))
        buffer[: blocks.sum()] = whole[np.arange(whole.shape[1]) < blocks[:, None]]
        return cls(design, jax.device_put(buffer), blocks.cumsum() - blocks, nobs)

    def run(self, function: Callable[..., Any], tiles: int, jobs: Any, *args: Any) -> Any:
        """A program's results. Jobs of like length go together, as a tile waits for its longest."""
        lanes, order, parts = self.design.lanes, np.argsort(-jobs.nobs, kind="stable"), []
        size = 4 * lanes if lanes <= NARROW else max(tiles * min(lanes, WIDE), 2 * lanes)
        work = self.nobs.max() * self.design.process.size * self.buffer.shape[-1]
        program = _program(function, bool(lanes <= NARROW and work <= _SMALL))
        for at in range(0, len(order), size):
            live = min(size, len(order) - at)
            index = order[at + np.minimum(np.arange(size), live - 1)]
            table = type(jobs)(*(column[index] for column in jobs))
            found = within_memory(program, self.design, self.buffer, table, np.asarray(live), *args)
            parts.append(jax.tree.map(lambda a, live=live: np.asarray(a)[:live], found))
        back = np.argsort(order)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[back], *parts)

    def search(self, series: np.ndarray, *columns: np.ndarray, max_steps: Any) -> Searched:
        """Search each of `series`; `columns` are the later fields of `Searches`."""
        jobs: Any = (self.first[series], self.nobs[series], *columns)
        return self.run(_programs.search, 64, Searches(*jobs), np.asarray(max_steps))

    def second_order(self, *columns: np.ndarray) -> Any:
        """The sums of every series, and their derivatives; `columns` are those of `Points`."""
        jobs: Any = (self.first, self.nobs, *columns)
        return self.run(_programs.second_order, 16, Points(*jobs))

    def scatter(self, *columns: np.ndarray) -> np.ndarray:
        """The outer product of every series' scores; `columns` are those of `Points`."""
        jobs: Any = (self.first, self.nobs, *columns)
        return self.run(_programs.scatter, 16, Points(*jobs))
