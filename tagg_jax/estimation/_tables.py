"""Running a program on any number of jobs: traced in place, or in tables of a few fixed sizes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._arrays import namespace, positions
from .._compile import program
from .._trees import take
from ..batch._memory import within_memory
from ..batch._tiles import filled, live_tiles
from ..filters._lanes import NARROW, WIDE
from ._problem import AbstractLikelihood

T = TypeVar("T")
RowsT = TypeVar("RowsT", bound=tuple)


def run_table(
    function: Callable[..., T],
    likelihood: AbstractLikelihood,
    jobs_at: Callable[[Int[Array, " rows"]], tuple],
    wanted: Bool[Array, " jobs"],
    turns: int,
    *args: Any,
) -> T:
    """A result for each job, which is arbitrary unless it is `wanted`. Some job must be.

    Args:
        function: `(likelihood, table, live, *args)` to a row for each job of a table, of which the
            first `live` count.
        jobs_at: From positions to such a table, whose first field holds the likelihood's rows.
        turns: How many times a table of known jobs fills the lanes of a CPU.
    """
    if namespace(wanted) is jnp:
        found = function(likelihood, jobs_at(positions(wanted)), wanted.sum(), *args)
        return take(found, jnp.maximum(wanted.cumsum() - 1, 0))
    jobs, lanes, parts = jobs_at(index := np.flatnonzero(wanted)), likelihood.width.lanes, []  # type: ignore[arg-type]
    # Jobs of like length go together, as a tile waits for its longest.
    order = np.argsort(-likelihood.cost(jobs[0]), kind="stable")
    size = 4 * lanes if lanes <= NARROW else max(turns * min(lanes, WIDE), 2 * lanes)
    run = program(function, likelihood.width.quick)
    for first in range(0, len(order), size):
        live = min(size, len(order) - first)
        table = take(jobs, order[filled(first, first + live, size)])
        found = within_memory(run, likelihood, table, np.asarray(live), *args)
        parts.append(jax.tree.map(lambda a, live=live: np.asarray(a)[:live], found))
    back = np.zeros(len(wanted), int)
    back[index[order]] = np.arange(len(order))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[back], *parts)


def by_tiles(function: Callable[[RowsT], T], tile: int, table: RowsT, live: Int[Array, ""]) -> T:
    """`function`, whose results have a last axis of lanes, of the tiles that hold `live` rows."""

    def rows_first(at: Array) -> T:
        return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), function(take(table, at)))

    return live_tiles(rows_first, tile, len(jax.tree.leaves(table)[0]), live)
