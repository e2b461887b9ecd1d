"""`monte_carlo`: replications of any pure function of a random key."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool, PRNGKeyArray, PyTree

from .._precision import require_x64
from .._typing import Executor, PathLike
from ..data._checks import check_integer
from ._chunks import check_chunk, cut_rows
from ._devices import map_shape
from ._identity import Format1, Identity, Leaves, Positions, same_numbers
from ._scheduler import MAX_ROWS, Scheduler
from ._tiles import filled
from ._trial import Trial, check_seed

T = TypeVar("T")

_RIVALS = ("rival", "rival_loglik")
_OF_THE_SEARCH = ("steps", "unidentified", "_remarks", *_RIVALS)
"""The fields of a `Fit` that say how its search went, and not what it found."""


def check_reps(reps: int, minimum: int = 1) -> int:
    """Return `reps` as an integer."""
    reps = check_integer("reps", reps, minimum)
    if reps > MAX_ROWS:
        raise ValueError(f"reps must not exceed {MAX_ROWS:,}; got {reps:,}")
    return reps


def _named(shapes: PyTree[jax.ShapeDtypeStruct], names: tuple[str, ...]) -> list[bool]:
    """Which leaves of a trial's result lie under a field with one of these names."""
    paths = (path for path, _ in jax.tree.leaves_with_path(shapes))
    return [any(getattr(key, "name", "") in names for key in path) for path in paths]


def _same_results(
    shapes: PyTree[jax.ShapeDtypeStruct], rows: Positions, stored: Leaves, fresh: Leaves
) -> Bool[np.ndarray, " rows"]:
    """`same_numbers`, but for what a `Fit` says of its search, which a release may improve."""
    kept = [i for i, skipped in enumerate(_named(shapes, _OF_THE_SEARCH)) if not skipped]
    kept = kept or range(len(fresh))
    return same_numbers(rows, [stored[i] for i in kept], [fresh[i] for i in kept])


def _with_rivals(shapes: PyTree[jax.ShapeDtypeStruct], leaves: Leaves) -> Leaves:
    """Rows from before fits had rivals, with NaN for those of any `Fit` that the trial returns."""
    present, new = jax.tree.leaves(shapes), _named(shapes, _RIVALS)
    if len(leaves) != new.count(False):
        return leaves
    stored, rows = iter(leaves), len(leaves[0])
    pairs = zip(new, present, strict=True)
    return [
        np.full((rows, *like.shape), np.nan) if lacks else next(stored) for lacks, like in pairs
    ]


def run_trial(trial: Trial[T], reps: int, scheduler: Scheduler, chunk: int | None = None) -> T:
    """The first `reps` replications, stacked."""
    size, tile = map_shape(trial.cost, reps, scheduler.hardware, chunk)
    chunks = cut_rows(reps, size, lambda first, stop: (filled(first, stop, size), tile))

    def identity() -> Identity:
        return Identity(
            "monte_carlo",
            trial.inputs,
            functools.partial(trial.program, "trial"),
            lambda: Format1(frozenset({"seed", "generator", "trial"}), trial.inputs()),
            functools.partial(_same_results, trial.shapes),
            functools.partial(_with_rivals, trial.shapes),
        )

    return trial.assemble(scheduler.run(trial.rows, chunks, unit="reps", identity=identity))


def monte_carlo(
    trial: Callable[[PRNGKeyArray], T],
    reps: int,
    *,
    seed: int = 0,
    chunk: int | None = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> T:
    """Stack `trial(jax.random.fold_in(jax.random.key(seed), i))` for `i < reps`, as NumPy arrays.

    The work is spread over every core and device, and takes little memory besides the result.

    Args:
        trial: A function from a key to a pytree of arrays, which `jit` and `vmap` can transform.
        chunk: How many replications make one piece of work, and one file of a checkpoint.
        executor: A `dask.distributed.Client` whose workers do the computing.
        checkpoint: A folder that keeps finished chunks, so that a rerun does only the others.
        progress: Whether to show a bar. By default it appears on a terminal, for long work.
    """
    require_x64()
    if not callable(trial):
        raise TypeError(f"trial must be a function of a random key; got {type(trial).__name__}")
    reps, seed, chunk = check_reps(reps), check_seed(seed), check_chunk(chunk)
    scheduler = Scheduler(executor, checkpoint, progress)
    traced = Trial(trial, seed)
    if not jax.tree.leaves(traced.shapes):
        raise ValueError(f"trial must return at least one array; got {traced.shapes!r}")
    return run_trial(traced, reps, scheduler, chunk)
