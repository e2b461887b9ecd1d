"""Computing a chunk in pieces that fit the memory of its device."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._compile import prepared
from .._trees import Index, is_tracing, take
from ._devices import power_below
from ._tiles import Leaf, Rows, filled

R = TypeVar("R")

Compute: TypeAlias = Callable[..., Rows]
"""From the inputs of a chunk to a pytree of arrays.

All that differs between rows is in arrays, and every array but a scalar, in and out, has a leading
axis over the rows. So any of the rows make a valid call.
"""

_USABLE = 0.8
"""The share of a device that one program may take. The rest allows for fragmentation."""

_budget: ContextVar[float | None] = ContextVar("budget", default=None)
_piece: ContextVar[int | None] = ContextVar("piece", default=None)


class _TooLarge(MemoryError):
    """A program needs `excess` times the memory that it may take."""

    def __init__(self, excess: float) -> None:
        self.excess = excess


def within_memory(function: Callable[..., R], *args: Rows) -> R:
    """Call a `compiled` `function`, unless its compiled program is too large for the accelerator.

    In that case the chunk under way starts again, in pieces as narrow as the program's own
    account of its memory requires. On the CPU, and outside a run, this is a plain call.
    """
    if (budget := _budget.get()) is not None and not is_tracing(args):
        program, arrays = prepared(function, args)
        if (needed := program.memory(arrays)) > budget:
            raise _TooLarge(needed / budget)
    return function(*args)


def narrowed(lanes: int) -> int:
    """`lanes`, or fewer if the chunk under way arrives in pieces for want of memory."""
    return min(lanes, _piece.get() or lanes)


def _is_exhaustion(error: Exception) -> bool:
    reported = "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError | ValueError) and reported
    )


def _has_rows(leaf: Leaf) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray) and leaf.ndim > 0


def some_rows(inputs: tuple, index: Index) -> tuple:
    """The inputs of a chunk that holds only the rows `index` of another."""
    arrays, static = eqx.partition(inputs, _has_rows)
    return eqx.combine(take(arrays, index), static)


def first_rows(found: PyTree[Array], rows: int) -> list[np.ndarray]:
    """The leaves of a chunk's result, without its filler."""
    return [np.asarray(leaf)[:rows] for leaf in jax.tree.leaves(found)]


class InPieces:
    """`compute`, on ever fewer rows at a time until they fit. Later chunks keep that width."""

    def __init__(self, compute: Compute) -> None:
        self.compute, self._widths = compute, dict[tuple, int]()

    def _leaves(self, inputs: tuple, rows: int) -> list[np.ndarray]:
        return first_rows(self.compute(*inputs), rows)

    def _joined(self, inputs: tuple, rows: int, width: int) -> list[np.ndarray]:
        spans = [(first, min(first + width, rows)) for first in range(0, rows, width)]
        pieces = [self._leaves(some_rows(inputs, filled(a, b, width)), b - a) for a, b in spans]
        return [np.concatenate(parts) for parts in zip(*pieces, strict=True)]

    def __call__(self, inputs: tuple, rows: int, memory: int | None) -> list[np.ndarray]:
        """The leaves of the first `rows` rows, on a device with `memory` bytes (`None`: a CPU)."""
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(inputs) if _has_rows(leaf))
        (size,) = {int(shape[0]) for shape in shapes}
        while True:
            width = self._widths.get(shapes, size)
            # A single row is always tried, since only the device can tell that it does not fit.
            token = _budget.set(_USABLE * memory if memory and width > 1 else None)
            piece = _piece.set(width if width < size else None)
            try:
                if width == size:
                    return self._leaves(inputs, rows)
                return self._joined(inputs, rows, width)
            except Exception as error:
                if not _is_exhaustion(error):
                    raise
                if width == 1:
                    raise MemoryError(
                        "a single series or replication does not fit in the device's memory; "
                        f"shorten it, or use a smaller model or a larger device ({error})"
                    ) from error
                excess = error.excess if isinstance(error, _TooLarge) else 2
                self._widths[shapes] = min(
                    power_below(width / excess), self._widths.get(shapes, size)
                )
            finally:
                _budget.reset(token)
                _piece.reset(piece)
