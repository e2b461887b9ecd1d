"""How a set of windows is cut into Kalman steps, and the choice between the two ways."""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Either
from .._limits import MAX_CELLS, MAX_GRID, bucket, check_size
from .._trees import array_module
from ._kalman import AbstractSystem
from ._process import AbstractProcess, Coefficients
from ._windows import Windows

_LARGE_STATE = 6
"""From this size on, O(m^2) work a period can beat O(m^3) work a window."""

_TABLE_ROWS, _FEW_ROWS = 512, 16
"""The capacities of a table of window lengths: only two, so that most data share a program."""


class Grid(NamedTuple):
    """The sizes of a filter over fine periods."""

    periods: int
    slots: int = 1
    """The most windows that cover one period."""
    ties: int = 1
    """The most windows that end together."""


class LengthTable(NamedTuple):
    """The sizes of a filter over consecutive windows."""

    how: str
    capacity: int
    """The most distinct window lengths."""


class AbstractTimeline(eqx.Module):
    """The steps of some windows, for any process. By default each window is one step."""

    @abc.abstractmethod
    def system(
        self, process: AbstractProcess, coefficients: Coefficients, forward_only: bool = False
    ) -> AbstractSystem:
        """The matrices of the steps. With `forward_only` they may lack a reverse derivative."""

    @property
    def totals(self) -> int:
        """The number of running totals that the state carries from step to step."""
        return 0

    def spread(self, rows: Array) -> Array:
        """From one row per window to one per step, zero where nothing is observed."""
        return rows

    def collect(self, rows: Array) -> Array:
        """From one row per step to one per window; arbitrary for a window not observed."""
        return rows

    def level_entries(self, windows: Windows) -> Float[Array, "steps totals+1"]:
        """What a rise of one in the fine values of a step adds to its totals and its value."""
        return windows.polynomial(0)[:, None]


def checked_grid(size: int, grid: Grid) -> Grid:
    """`grid`, if it is within the limits for a state of this `size`."""
    steps = grid.periods * grid.ties
    check_size("the number of fine periods", steps, MAX_GRID)
    cells = steps * (size + grid.slots)
    check_size("the number of fine periods times the state size", cells, MAX_CELLS)
    return grid


def plan_consecutive(
    process: AbstractProcess, k: Int[Either, "*batch n"], how: str, span: int | None
) -> Grid | LengthTable:
    """Step by period or by window, whichever is cheaper, with sizes that many patterns share."""
    n, m = k.shape[-1], process.size
    # A step a window keeps several arrays of `n` matrices, hence the share of the limit.
    crowded = n * m * m > MAX_CELLS // 8
    worthwhile = m >= _LARGE_STATE if process.sparse else crowded
    if worthwhile and span is not None and span <= min(n * m, MAX_GRID // 2):
        return checked_grid(m, Grid(n * bucket(max(-(-span // n), 1))))
    check_size("the number of windows times the squared state size", n * m * m, MAX_CELLS // 8)
    sizes = [s for s in (_FEW_ROWS, _TABLE_ROWS)[process.sparse :] if s < n]
    if not sizes or array_module(k) is not np:
        return LengthTable(how, n)
    distinct = np.count_nonzero(np.bincount(np.maximum(np.ravel(k), 0)))
    return LengthTable(how, next((size for size in sizes if distinct <= size), n))
