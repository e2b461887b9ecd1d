"""Running the chunks of a batch, wherever they run, with a checkpoint and a progress bar."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from .._compile import deferring
from .._typing import Executor, PathLike
from .._warnings import warn
from ._checkpoint import Checkpoint, check_folder
from ._chunks import Chunk, Results, as_finished
from ._devices import Hardware
from ._digest import digest
from ._identity import Identity, ProgramDigest
from ._memory import Compute, some_rows
from ._progress import Progress
from ._resume import resume
from ._workers import (
    Work,
    check_executor,
    find_hardware,
    in_turn,
    open_pool,
    remote_program,
    within_chunk,
)

P = ParamSpec("P")
R = TypeVar("R")


OPTIONS = ("executor", "checkpoint", "progress")

MAX_ROWS = 1 << 32
"""`fold_in` tells no more replications apart."""

_COMPARED_ROWS = 16
"""Rows that the client computes too, if its workers have another kind of device."""


_outer = ContextVar["Scheduler | None"]("outer", default=None)
"""The options of the verb or analysis that is under way, which its runs inherit."""


class Scheduler:
    """The options that say where a run is computed, kept and shown.

    Within a `scheduled` call, those that are `None` are that call's.
    """

    def __init__(
        self,
        executor: Executor = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> None:
        check_executor(executor)
        if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder; got {checkpoint!r}")
        if not isinstance(progress, bool | np.bool_ | None):
            raise TypeError(f"progress must be True, False or None; got {progress!r}")
        outer = None if within_chunk.get() else _outer.get()
        self.executor, self.checkpoint, self.progress = executor, checkpoint, progress
        self._shared_bar: Progress | None = (
            outer._shared_bar if outer and progress is None else None
        )
        self._is_step = outer is not None and checkpoint is None
        if outer and self._is_step:
            self.checkpoint = outer.checkpoint
        if outer and executor is None:
            self.executor, self.hardware = outer.executor, outer.hardware
        else:
            self.hardware: Hardware = find_hardware(executor)

    @property
    def is_plain(self) -> bool:
        """Whether the work stays in this process, and is not kept."""
        return self.executor is None and self.checkpoint is None

    @contextlib.contextmanager
    def bar(self, unit: str, done: int, total: int) -> Iterator[Callable[[int], None]]:
        """A function that advances the progress bar by some rows."""
        bar = self._shared_bar or Progress(False if within_chunk.get() else self.progress)
        bar.expect(unit, done, total)
        try:
            yield bar.advance
        finally:
            if bar is not self._shared_bar:
                bar.close()

    def _store(self, run: Identity, program: ProgramDigest) -> Checkpoint:
        """The checkpoint. Each step of a `scheduled` call has a folder in it, named by digests."""
        assert self.checkpoint is not None
        if not self._is_step:
            return Checkpoint(self.checkpoint, run, program)
        name = f"{run.kind}-{digest(run.inputs(), program.digests)[:16]}"
        return Checkpoint(check_folder(self.checkpoint) / name, run, program)

    def _work(
        self, compute: Compute, identity: Identity, program: ProgramDigest, chunk: Chunk
    ) -> Work:
        """The work with the digests that every worker must find."""
        work = Work(compute, identity.program, program.digests)
        if self.executor is None or self.hardware.backend == jax.default_backend():
            return work
        # Code may trace differently for each kind of device, and then only numbers compare.
        if (theirs := remote_program(work, self.executor)) == work.expected:
            return work
        work, rows, found = work._replace(expected=theirs), chunk.rows[:_COMPARED_ROWS], []
        inputs = some_rows(chunk.inputs(), np.arange(len(rows)))
        for executor in (self.executor, None):
            with open_pool(work, executor) as pool:
                found.append(pool.submit(inputs, len(rows)).result())
        shapes = [[leaf.shape for leaf in leaves] for leaves in found]
        if shapes[0] != shapes[1] or not identity.agree(rows, *found).all():
            raise ValueError(
                "the workers traced another program than the client, with other results"
            )
        warn(
            f"the workers trace another program for {self.hardware.backend} than the client for "
            f"{jax.default_backend()}. It is taken on trust, after {len(rows)} rows agreed",
            RuntimeWarning,
        )
        return work

    def run(
        self,
        compute: Compute,
        chunks: Sequence[Chunk],
        *,
        unit: str,
        identity: Callable[[], Identity] | None = None,
        here: bool = False,
    ) -> list[np.ndarray]:
        """The leaves of `compute(*chunk.inputs())`, in the order of the chunks' `rows`.

        Args:
            compute: Any Python function; it is only called. For an executor it must be picklable.
            identity: What tells this run from others. Only a checkpoint or an executor asks for it.
            here: Whether the chunks take turns in this thread. That suits a `compute` which starts
                runs of its own, since those then get the cores, the executor and the checkpoint.
        """
        results, work, store = Results(sum(chunk.size for chunk in chunks)), Work(compute), None
        program = ProgramDigest({})
        with contextlib.ExitStack() as stack:
            stack.callback(deferring.reset, deferring.set(None))
            if identity and not self.is_plain:
                run = identity()
                program = run.program()
                if self.checkpoint is not None:
                    store = self._store(run, program)
                    stack.enter_context(store.locked())
                work = self._work(compute, run, program, chunks[0])
            here |= within_chunk.get()
            pool = in_turn(compute) if here else stack.enter_context(open_pool(work, self.executor))
            if store:
                resume(store, results, pool, chunks, program.opaque)
                chunks = [chunk for chunk in chunks if not results.done[chunk.rows].all()]
            total, left = len(results.done), sum(chunk.size for chunk in chunks)
            advance = stack.enter_context(self.bar(unit, total - left, total))
            for chunk, leaves in stack.enter_context(contextlib.closing(as_finished(pool, chunks))):
                new = results.put(chunk.rows, leaves)
                if store:
                    store.write(*new)
                advance(chunk.size)
        return results.leaves


def scheduled(function: Callable[P, R]) -> Callable[P, R]:
    """Hand a function's `executor`, `checkpoint` and `progress` to every run that it starts.

    The function itself does not receive them.
    """

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> R:
        given: Any = [options.pop(name, None) for name in OPTIONS]
        if all(one is None for one in given) and (_outer.get() or within_chunk.get()):
            return function(*args, **options)
        scheduler = Scheduler(*given)
        if given[1] is not None:
            check_folder(given[1])
        own = scheduler._shared_bar is None
        bar = scheduler._shared_bar = scheduler._shared_bar or Progress(scheduler.progress)
        token = _outer.set(scheduler)
        try:
            return function(*args, **options)
        finally:
            _outer.reset(token)
            if own:
                bar.close()

    return call
