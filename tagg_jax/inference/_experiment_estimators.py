"""An estimator of an experiment that is a user's function of the data."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._trees import entry_names, flatten, take
from ..batch._monte_carlo import run_trial
from ..batch._scheduler import Scheduler
from ..batch._trial import Trial
from ..estimation._fit import Fit
from ._sampling import SamplingDistribution
from ._simulation import Simulation, true_values

Statistic: TypeAlias = Callable[..., Fit | PyTree[ArrayLike]]
"""A pure function from one series to a fit, or to estimates by name."""


class _Estimated(eqx.Module):
    """What is kept of one replication. A fit's data would fill the memory."""

    values: Float[Array, "*reps entries"]
    se: Float[Array, "*reps entries"]
    converged: Bool[Array, "*reps"]
    names: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[str, ...] = eqx.field(static=True)
    has_se: tuple[bool, ...] = eqx.field(static=True)


def _of_fit(fit: Fit) -> _Estimated:
    if jnp.ndim(fit.loglik):
        raise ValueError("an estimator must return one fit, and not a batch of them")
    used = np.flatnonzero(fit._used)
    names, labels = ([every[i] for i in used] for every in (entry_names(fit.params), fit.entries))
    has_se = [fit._cov_kind is not None and not fit._fixed[i] for i in used]
    values, se = (flatten(tree)[used] for tree in (fit.params, fit.se))
    return _Estimated(values, se, fit.converged, tuple(names), tuple(labels), tuple(has_se))


def _estimate(simulation: Simulation, estimator: Statistic, key: Array) -> _Estimated:
    found = estimator(simulation(key))
    if isinstance(found, Fit):
        return _of_fit(found)
    leaves = jax.tree.leaves(found)
    if not (all(map(eqx.is_array_like, leaves)) and (names := tuple(entry_names(found)))):
        raise TypeError(
            "an estimator must return a fit, or numbers such as {'ar': estimate}; "
            f"got {type(found).__name__}"
        )
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError("an estimator must return real numbers; return the two parts by name")
    values = jnp.asarray(flatten(found), float)
    blank = jnp.full_like(values, jnp.nan)
    return _Estimated(
        values, blank, jnp.isfinite(values).all(), names, names, (False,) * len(names)
    )


def planned_statistic(
    simulation: Simulation,
    estimator: Statistic,
    reps: int,
    seed: int,
    chunk: int | None,
    scheduler: Scheduler,
) -> Callable[[], SamplingDistribution]:
    """Trace an estimator, and return the function that runs it on every replication."""
    trial = Trial(functools.partial(_estimate, simulation, estimator), seed)

    def run() -> SamplingDistribution:
        found = run_trial(trial, reps, scheduler, chunk)
        example = simulation.model.prepare_one(take(Trial(simulation, seed).drawn([0]), 0))
        known = true_values(simulation.params, (simulation.model, example))

        def aligned(name: str) -> str:
            """A number called `ar` gets the row of `ar[0]`, if that is all there is of `ar`."""
            first = f"{name}[0]"
            alone = first in known and f"{name}[1]" not in known and first not in found.names
            return first if alone else name

        labels = list(map(aligned, found.labels))
        pairs = zip(labels, map(aligned, found.names), strict=True)
        truth = {label: known[name] for label, name in pairs if name in known}
        values, se, converged = map(np.asarray, (found.values, found.se, found.converged))
        has_se = np.array(found.has_se)
        return SamplingDistribution(labels, values, se, has_se, converged, truth)

    return run
