"""Mapping a function over the rows of a batch.

`map_rows` alone decides how a pure function runs: its lanes, chunks and devices and, within a
`scheduled` call, its workers, checkpoint and progress bar. The other two bring Python code to it.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._compile import compiled, deferring, prepared
from .._release import is_packaged
from .._trees import is_tracing
from .._warnings import silenced
from ._chunks import cut_rows
from ._devices import chunk_shape, map_shape, power_below
from ._digest import Digest, plain_digest
from ._identity import Format1, Identity, ProgramDigest
from ._memory import Compute, first_rows, narrowed, some_rows, within_memory
from ._scheduler import Scheduler
from ._tiles import Rows, filled, live_tiles, map_tiles

T = TypeVar("T")
S = TypeVar("S")

_TRACED_LANES = 16
"""Under a caller's `jit`, the rows that run side by side on the CPU."""

_BLOCK = 1 << 17
"""The most numbers that go into and out of one call, which then takes several tiles."""

_WAVE = 4096
"""The series whose calls `map_series` gathers at one time."""


def _count(rows: Rows) -> int:
    return len(next(filter(eqx.is_array, jax.tree.leaves(rows))))


def row_of(rows: T, i: int) -> T:
    """One row of every array."""
    return jax.tree.map(lambda leaf: leaf[i, ...] if eqx.is_array(leaf) else leaf, rows)


@functools.partial(compiled, wide_vectors=True)
def _in_tiles(
    function: Compute, shared: tuple, tile: int, rows: Rows, live: Int[Array, ""]
) -> list[Array]:
    def one(at: Int[Array, " tile"]) -> list[Array]:
        found = map_tiles(functools.partial(function, *shared), tile, *some_rows(rows, at))
        return [leaf for leaf in jax.tree.leaves(found) if eqx.is_array(leaf)]

    return live_tiles(one, tile, _count(rows), live)


class _Mapper(NamedTuple):
    """Called with a chunk, it gives the leaves of the results."""

    function: Compute
    shared: tuple
    tile: int
    block: int
    """The most rows in one call of the program."""

    def __call__(self, *rows: Rows) -> list[np.ndarray]:
        count, tile = _count(rows), narrowed(self.tile)
        if self.tile == 1:
            program, arrays = prepared(self.function, (*self.shared, *row_of(rows, 0)))
            run, own = (
                program.executable(arrays, count),
                jax.tree.leaves(eqx.filter(rows, eqx.is_array)),
            )
            shared = arrays[: len(arrays) - len(own)]
            found = [run([*shared, *(leaf[i, ...] for leaf in own)]) for i in range(count)]
            return [np.stack(parts) for parts in zip(*found, strict=True)]
        block, found = max(narrowed(self.block), tile), []
        for first in range(0, count, block):
            own, live = some_rows(rows, filled(first, count, block)), min(block, count - first)
            given = self.function, self.shared, tile, own, np.asarray(live)
            found.append(first_rows(within_memory(_in_tiles, *given), live))
        return [np.concatenate(parts) for parts in zip(*found, strict=True)]


def _traced(function: Compute, args: tuple) -> ProgramDigest:
    seen = Digest().add(eqx.filter_make_jaxpr(lambda *given: function(*given))(*args)[0])
    return ProgramDigest({"program": str(seen)}, seen.opaque)


class _DigestedFunction(NamedTuple):
    """A function, with a digest of what it computes, so that no older program is taken for it."""

    function: Compute
    digest: str

    def __call__(self, *args: Rows) -> Rows:
        return self.function(*args)


def map_rows(function: Callable[..., T], *rows: Rows, shared: tuple = ()) -> T:
    """`function(*shared, *row)` for each row of the arrays in `rows`, stacked.

    Leaves that are not arrays pass through, in and out. Known arrays give NumPy's. A small job runs
    the program of a single row again and again, and a large one a program for many rows at once.
    """
    count = _count(rows)
    if is_tracing(rows, shared) or jax.config.values["jax_disable_jit"]:
        lanes = _TRACED_LANES if jax.default_backend() == "cpu" else count
        return map_tiles(functools.partial(eqx.filter_jit(function), *shared), lanes, *rows)
    rows, scheduler = jax.device_get(rows), Scheduler()
    first = (*shared, *row_of(rows, 0))
    if any(isinstance(one, eqx.Module) and not is_packaged(type(one)) for one in shared):
        # A user's model may read a global that has changed since.
        function = _DigestedFunction(function, _traced(function, first).digests["program"])
    single, arrays = prepared(function, first)
    cost, on_cpu = single.cost(arrays), scheduler.hardware.memory is None
    single.in_tiles |= count > 1 and not (on_cpu and single.affords(arrays, count))
    size, tile = map_shape(cost, count, scheduler.hardware, once=False)
    values = cost.outputs + sum(array.size for array in arrays)
    # Up to 16 tiles go in one call, so that calling costs little beside computing.
    block = tile * (min(power_below(_BLOCK / (tile * values)), 16) if on_cpu else 1)
    mapper = _Mapper(function, shared, tile if single.in_tiles and not cost.serial else 1, block)
    if not cost.outputs:
        shapes = jax.tree.leaves(eqx.filter_eval_shape(function, *first))
        return single.result([np.zeros((count, *a.shape), a.dtype) for a in shapes])

    def identity() -> Identity:
        kind, inputs = (
            getattr(function, "__name__", "rows").strip("_<>"),
            plain_digest(shared, rows),
        )
        program, unknown = functools.partial(_traced, function, first), Format1(frozenset(), {})
        return Identity(kind, lambda: {"data": inputs}, program, lambda: unknown)

    if count <= size and on_cpu and scheduler.is_plain:
        with scheduler.bar("series", 0, count) as advance:
            leaves = mapper(*rows)
            advance(count)
        return single.result(leaves)
    chunks = cut_rows(count, size, lambda first, stop: some_rows(rows, slice(first, stop)))
    return single.result(scheduler.run(mapper, chunks, unit="series", identity=identity))


def map_chunks(function: Callable[..., T], *rows: Rows, values: int, padded: bool = False) -> T:
    """`function`, which is Python code that maps rows to rows, of a few `rows` at a time.

    Args:
        values: Roughly how many numbers it keeps for one row.
        padded: Whether it compiles for the number of rows, which must then be one of a few sizes.
    """
    count, scheduler, others = _count(rows), Scheduler(), []
    size = chunk_shape(count, values, scheduler.hardware)[0]

    def compute(*inputs: Rows) -> PyTree[Array]:
        arrays, other = eqx.partition(function(*inputs), eqx.is_array)
        others[:] = [(jax.tree.structure(arrays), other)]
        return arrays

    def inputs(first: int, stop: int) -> tuple:
        return some_rows(rows, filled(first, stop, size) if padded else slice(first, stop))

    size = size if padded else max(size, min(count, _TRACED_LANES))
    chunks = cut_rows(count, size, inputs)
    # Threads would each trace and compile a padded function for themselves.
    here = not scheduler.is_plain or (padded and scheduler.hardware.memory is None)
    leaves = scheduler.run(compute, chunks, unit="series", here=here)
    return eqx.combine(others[0][0].unflatten(leaves), others[0][1])


class _Deferred(BaseException):
    """A series has reached a call whose result is not known yet. No `except Exception` stops it."""


def _replayed(function: Callable[[S], T], series: S, answers: list[Rows]) -> T:
    """`function(series)`, whose first calls of compiled functions get the `answers`."""
    known = iter(answers)

    def answer(*call: Compute | tuple[Rows, ...]) -> Rows:
        if (found := next(known, known)) is known:
            raise _Deferred(*call)
        return found

    token = deferring.set(answer)
    try:
        return function(series)
    finally:
        deferring.reset(token)


def _gathered(function: Callable[[S], T], series: Sequence[S]) -> list[list[Rows]]:
    """The results of each series' compiled calls, of which those alike go to `map_rows`."""
    answers, waiting = [list[Rows]() for _ in series], list(range(len(series)))
    while waiting:
        alike = defaultdict(list)
        for i in waiting:
            try:
                with silenced(Warning):
                    _replayed(function, series[i], answers[i])
            except _Deferred as call:
                alike[prepared(*call.args)[0]].append((i, *call.args))
        for calls in alike.values():
            positions, functions, arguments = zip(*calls, strict=True)
            rows = jax.tree.map(lambda *a: np.stack(a) if eqx.is_array(a[0]) else a[0], *arguments)
            found = map_rows(functions[0], *rows)
            for row, i in enumerate(positions):
                answers[i].append(jax.tree.map(_on_device, row_of(found, row)))
        waiting = [call[0] for calls in alike.values() for call in calls]
    return answers


def _on_device(leaf: T) -> T:
    return jax.device_put(leaf) if eqx.is_array(leaf) else leaf


def map_series(function: Callable[[S], T], series: Sequence[S], *, gather: bool = True) -> list[T]:
    """`function`, which is pure Python code for one series, of each of some `series`.

    On the CPU this is a loop, over programs that lengths share. For an accelerator, an executor or
    a checkpoint, each series is run up to its next compiled call, those calls are made together by
    `map_rows`, and the series is run again with the answers.

    Args:
        gather: False if the function starts runs of its own, which then get those.
    """
    scheduler, found = Scheduler(), list[T]()
    plain = scheduler.is_plain and scheduler.hardware.memory is None
    plain |= not gather or is_tracing() or deferring.get() is not None
    with scheduler.bar("series", 0, len(series)) as advance:
        for first in range(0, len(series), 1 if plain else _WAVE):
            if plain:
                found.append(function(series[first]))
            else:
                wave = [series[i] for i in range(first, min(first + _WAVE, len(series)))]
                found += map(
                    functools.partial(_replayed, function), wave, _gathered(function, wave)
                )
            advance(len(found) - first)
    return found
