"""The fit of one small series, in programs that compile quickly."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..._arrays import host_array
from ..._compile import compiled
from ..._trees import take
from ...batch._tiles import map_tiles
from ...filters._lanes import Width
from ...models._base import AbstractModel
from .._curvature import (
    by_differences,
)
from .._posterior import Amendments
from .._problem import (
    Evaluation,
    Jobs,
)
from .._records import Estimate, Rows
from .._search import minimise, search
from .._settings import Settings
from ._finish import at_best_point, second_order, with_errors
from ._problem import ObjectiveLikelihood, ObjectiveProblem, scored
from ._program import estimate_rows
from ._series import PreparedSeries, prepare

T = TypeVar("T")


@functools.cache
def quickly(function: Callable[..., T]) -> Callable[..., T]:
    """A function as a program that is compiled without LLVM's optimiser."""
    return compiled(function, quick=True)


class _HostProblem(ObjectiveProblem):
    """A problem whose search runs in NumPy, and calls a small program for each part."""

    def _run(self, function: Callable[..., T], *arrays: PyTree[Array]) -> T:
        return jax.device_get(quickly(function)(self.likelihood, *arrays))


class _ShiftedLikelihood(ObjectiveLikelihood):
    """That of one series with a `score`. A row is a shift of the parameters' entries.

    An evaluation's `params` end with the gradient and the information of each entry. So searches
    of one step give second derivatives, and the filter is compiled only once.
    """

    @property
    def entries(self) -> int:
        return 3 * super().entries

    def _one(self, row: Array) -> PreparedSeries:
        return _first(self.series)

    def evaluate(self, rows: Array, points: Array, active: Array) -> Evaluation:
        def one(shift: Array, point: Array) -> Evaluation:
            found, *more = scored(self._one(shift), point, shift)
            return found._replace(params=jnp.concatenate([found.params, *more]))

        return map_tiles(one, self.width.tile, rows, points)

    def cost(self, rows: Array) -> np.ndarray:
        return np.zeros(len(rows))


def _first(tree: T) -> T:
    arrays, static = eqx.partition(tree, eqx.is_array)
    return eqx.combine(take(arrays, 0), static)


def estimate_quickly(
    model: AbstractModel,
    settings: Settings,
    key: Array,
    max_steps: Int[Array, ""],
    rows: Rows,
    amendments: Amendments | None = None,
) -> Estimate:
    """`estimate` of a single row, for which compiling takes far longer than running.

    With a `score`, the host joins small programs and takes the Hessian from the search's own.
    """
    has_score = model._has_score and settings.code is None
    if not has_score or settings.optimizer or settings.shared:
        return quickly(estimate_rows)(model, settings, key, max_steps, rows, amendments)
    bare = dataclasses.replace(settings, cov=None)
    series, starts = jax.device_get(quickly(prepare)(model, bare, key, rows, amendments))
    likelihood = _ShiftedLikelihood(Width(1, 1, quick=True), series, True)
    no_shift, fixed = np.zeros((1, len(settings.mask))), np.asarray(rows.fixed)[0]
    problem = _HostProblem(likelihood, no_shift, starts, series.defect)  # type: ignore[arg-type]
    found, series = take(search(problem, settings, host_array(max_steps)), 0), _first(series)
    at = jax.device_get(quickly(at_best_point)(settings, True, series, found, fixed))

    def score(shifts: np.ndarray) -> np.ndarray:
        count, points = len(shifts), np.tile(found.outcome.point, (len(shifts), 1))
        held = None if problem.held is None else np.zeros(points.shape, bool)
        jobs = Jobs(shifts, points, np.full(count, np.inf), held)  # type: ignore[arg-type]
        ends = minimise(likelihood, lambda i: take(jobs, i), np.ones(count, bool), None, 1).outcome  # type: ignore[arg-type]
        return np.where(np.isfinite(ends.value)[:, None], np.split(ends.params, 3, 1)[1], np.nan)

    second, d = None, len(at.plane.held)
    if not (d and np.isfinite(found.outcome.value)):
        second = np.zeros(d), np.eye(d), np.eye(d)
    elif settings.cov == "hessian":
        guess = np.split(found.outcome.params, 3)[2]
        second = (pair := by_differences(score, at.plane.directions, guess)) and (*pair, None)
    if settings.cov and not second:
        exact = quickly(second_order)(settings, series.objective, at.params, at.plane)
        second = jax.device_get(exact)
    with np.errstate(all="ignore"):
        return take(
            jax.tree.map(np.asarray, with_errors(settings, series, found, at, second)), None
        )
