"""Running the chunks of a batch, wherever they run, with a checkpoint and a progress bar."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from .._warnings import warn
from ._checkpoint import Checkpoint
from ._chunks import Chunk, Results, as_finished, cut_rows as cut_rows
from ._devices import Hardware
from ._identity import Identity, Program
from ._memory import Compute, some_rows
from ._resume import resume
from ._tiles import filled as filled
from ._workers import Work, check_executor, find_hardware, open_pool, remote_program

Folder: TypeAlias = str | os.PathLike[str]

MAX_ROWS = 1 << 32
"""`fold_in` tells no more replications apart."""

_WITNESSES = 16
"""Rows that the client computes too, if its workers have another kind of device."""


@contextlib.contextmanager
def progress_bar(
    progress: bool | None, unit: str, done: int, total: int
) -> Iterator[Callable[[int], Any]]:
    """A function that advances a progress bar. `tqdm` is slow to load, so it waits to be needed."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (watched if progress is None else progress):
        yield lambda rows: None
        return
    from tqdm.auto import tqdm

    shown: Any = {"disable": False} if progress else {"disable": None, "delay": 2}
    with tqdm(total=total, initial=done, unit=f" {unit}", **shown) as bar:
        yield bar.update


class Driver:
    """The options that say where a run is computed, kept and shown.

    With `progress=None` a bar appears on a terminal once the work has taken two seconds.
    """

    def __init__(
        self, executor: Any = None, checkpoint: Folder | None = None, progress: bool | None = None
    ) -> None:
        check_executor(executor)
        if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a folder; got {checkpoint!r}")
        if not isinstance(progress, bool | np.bool_ | None):
            raise TypeError(f"progress must be True, False or None; got {progress!r}")
        self.executor, self.checkpoint, self.progress = executor, checkpoint, progress
        self.hardware: Hardware = find_hardware(executor)

    def _work(self, compute: Compute, identity: Identity, program: Program, chunk: Chunk) -> Work:
        """The work with the digests that every worker must find."""
        work = Work(compute, identity.program, program.digests)
        if self.executor is None or self.hardware.backend == jax.default_backend():
            return work
        # Code may trace differently for each kind of device, and then only numbers compare.
        if (theirs := remote_program(work, self.executor)) == work.expected:
            return work
        work, rows, found = work._replace(expected=theirs), chunk.rows[:_WITNESSES], []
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
    ) -> list[np.ndarray]:
        """The leaves of `compute(*chunk.inputs())`, in the order of the chunks' `rows`.

        Args:
            compute: Any Python function; it is only called. For an executor it must be picklable.
            identity: What tells this run from others. Only a checkpoint or an executor asks for it.
        """
        results, work, store = Results(sum(chunk.size for chunk in chunks)), Work(compute), None
        program = Program({})
        with contextlib.ExitStack() as stack:
            if identity and (self.executor is not None or self.checkpoint is not None):
                run = identity()
                program = run.program()
                if self.checkpoint is not None:
                    store = Checkpoint(self.checkpoint, run, program)
                    stack.enter_context(store.locked())
                work = self._work(compute, run, program, chunks[0])
            pool = stack.enter_context(open_pool(work, self.executor))
            if store:
                resume(store, results, pool, chunks, program.opaque)
                chunks = [chunk for chunk in chunks if not results.done[chunk.rows].all()]
            total, left = len(results.done), sum(chunk.size for chunk in chunks)
            advance = stack.enter_context(progress_bar(self.progress, unit, total - left, total))
            for chunk, leaves in stack.enter_context(contextlib.closing(as_finished(pool, chunks))):
                new = results.put(chunk.rows, leaves)
                if store:
                    store.write(*new)
                advance(chunk.size)
        return results.leaves
