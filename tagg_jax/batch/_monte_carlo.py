"""`monte_carlo`: replications of any pure function of a random key."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array, PyTree

from .._precision import require_x64
from ..data._checks import check_integer
from ._chunks import check_chunk, cut_rows
from ._devices import map_shape
from ._driver import MAX_ROWS, Driver, Folder
from ._identity import Format1, Identity
from ._tiles import filled
from ._trial import Trial, check_seed


def check_reps(reps: Any, minimum: int = 1) -> int:
    """Return `reps` as an integer."""
    reps = check_integer("reps", reps, minimum)
    if reps > MAX_ROWS:
        raise ValueError(f"reps must not exceed {MAX_ROWS:,}; got {reps:,}")
    return reps


def run_trial(trial: Trial, reps: int, driver: Driver, chunk: int | None = None) -> Any:
    """The first `reps` replications, stacked."""
    size, tile = map_shape(trial.cost, reps, driver.hardware, chunk)
    chunks = cut_rows(reps, size, lambda first, stop: (filled(first, stop, size), tile))

    def identity() -> Identity:
        return Identity(
            "monte_carlo",
            trial.inputs,
            functools.partial(trial.program, "trial"),
            lambda: Format1(frozenset({"seed", "generator", "trial"}), trial.inputs()),
        )

    return trial.assemble(driver.run(trial.rows, chunks, unit="reps", identity=identity))


def monte_carlo(
    trial: Callable[[Array], PyTree],
    reps: int,
    *,
    seed: int = 0,
    chunk: int | None = None,
    executor: Any = None,
    checkpoint: Folder | None = None,
    progress: bool | None = None,
) -> PyTree:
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
    driver = Driver(executor, checkpoint, progress)
    traced = Trial(trial, seed)
    if not jax.tree.leaves(traced.shapes):
        raise ValueError(f"trial must return at least one array; got {traced.shapes!r}")
    return run_trial(traced, reps, driver, chunk)
