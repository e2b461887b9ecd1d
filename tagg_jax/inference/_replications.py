"""The one loop of replications: simulate a chunk of series, and measure them.

Studies, the bootstrap, profiles and simulated p-values differ only in those two steps.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Either
from .._trees import unflatten
from .._warnings import FitWarning, warn
from ..batch._chunks import cut_rows
from ..batch._devices import power_below
from ..batch._identity import Identity, Positions
from ..batch._map import map_rows
from ..batch._scheduler import Scheduler
from ..batch._tiles import filled
from ..batch._trial import replication_key
from ..data._base import AbstractData
from ..models._base import AbstractModel

Points: TypeAlias = Float[np.ndarray, "rows entries"]
"""Parameters as flat vectors in natural units."""

SeedNumbers: TypeAlias = Int[np.ndarray, "rows 3"]
"""The seed, the series and the replication that decide each draw."""

MANY_FAILED = 0.05
"""The share of failed replications from which a result says so."""

_ROWS, _VALUES = 2048, 1 << 20
"""The most replications of a test that are held at once, and the most numbers in their data."""


class ReplicationSet(NamedTuple):
    """Replications that share their programs."""

    positions: Positions
    """Where they lie among all."""
    size: int
    """How many make a chunk."""
    inputs: Callable[[Positions], tuple[tuple, tuple]]
    """From some positions to the arguments of `simulate`, and the further ones of `measure`."""


def _replicate(
    simulate: Callable[..., AbstractData],
    measure: Callable[..., Either | tuple[Either, ...]],
    drawn: tuple,
    given: tuple,
    live: Bool[np.ndarray, " rows"],
) -> Either | tuple[Either, ...]:
    return measure(jax.device_get(simulate(*drawn)).unlabelled(), live, *given)


def replicate(
    simulate: Callable[..., AbstractData],
    measure: Callable[..., Either | tuple[Either, ...]],
    designs: Iterable[ReplicationSet],
    scheduler: Scheduler,
    identity: Callable[[], Identity] | None = None,
    unit: str = "reps",
) -> list[np.ndarray]:
    """The leaves of `measure(simulate(...), live, ...)`, with a row for each replication.

    Copies of the last replication fill a chunk, and are not `live`. With an `identity` whole chunks
    go to the workers and the checkpoint. Without one, the runs that the two steps start do.
    """

    def inputs(design: ReplicationSet, first: int, stop: int) -> tuple:
        at = design.positions[filled(first, stop, design.size)]
        return *design.inputs(at), np.arange(design.size) < stop - first

    chunks = [
        chunk
        for one in designs
        for chunk in cut_rows(
            len(one.positions), one.size, functools.partial(inputs, one), one.positions
        )
    ]
    compute = functools.partial(_replicate, simulate, measure)
    return scheduler.run(compute, chunks, unit=unit, identity=identity, here=identity is None)


def numbered(seed: int, series: int | np.ndarray, replication: np.ndarray) -> SeedNumbers:
    """The numbers of some draws."""
    return np.column_stack(np.broadcast_arrays(seed, series, replication))


def _simulate_one(model: Any, flat: Array, like: AbstractData, numbers: Array) -> AbstractData:
    params = unflatten(model.template(like), flat)
    return model.prepare_one(model.simulate(replication_key(*numbers), params, like))


def simulated(
    model: AbstractModel, truth: Points, like: AbstractData, numbers: SeedNumbers
) -> AbstractData:
    """For each row, a series drawn at `truth` and observed as `like`."""
    return map_rows(_simulate_one, truth, like, numbers, shared=(model,))


def null_statistics(
    simulate: Callable[..., AbstractData],
    measure: Callable[..., Either],
    inputs: Callable[[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]], tuple[tuple, tuple]],
    shape: tuple[int, int],
    values: int,
) -> Float[np.ndarray, "series reps *tests"]:
    """`replicate` for a test of some series that each hold so many `values`.

    Args:
        inputs: As in `ReplicationSet`, from the series and the replication of each row.
        shape: The numbers of series and of replications.
    """
    total = shape[0] * shape[1]
    size = min(power_below(2 * total - 1), power_below(_VALUES / values), _ROWS)
    design = ReplicationSet(np.arange(total), size, lambda at: inputs(*np.divmod(at, shape[1])))
    (found,) = replicate(simulate, measure, [design], Scheduler())
    return found.reshape(*shape, *found.shape[1:])


def report_failures(worst: int | np.integer, reps: int) -> None:
    """Warn if many of a test's replications failed, for the series in which most did."""
    if worst > MANY_FAILED * reps:
        warn(f"{worst} of {reps} replications failed; the p-value rests on the rest", FitWarning)
