"""The Hamilton filter over recent regime histories, each with a Kalman filter of its own.

Histories that are no longer told apart are collapsed into one Gaussian with the same mean and
covariance (Kim, 1994). That is exact when they imply the same state, and approximate otherwise.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.kernel import scan
from .._numerics.linalg import fold, matmul, matvec, outer
from .._trees import choose, replace
from ..statespace._innovations import gaussian_terms
from ..statespace._kalman import State, condition
from ._histories import Collapsing, branches
from ._markov import (
    SmoothedChain,
    Transitions,
    first_of,
    log_mix,
    log_of,
    normalise,
    stationary_distribution,
)

T = TypeVar("T")


class StepObservation(NamedTuple):
    """What one step observes."""

    x: Array
    seen: Array
    tilt: Array | None
    """See `log_generating`."""
    pivot: Array | None
    """Whether the value is used up in finding a diffuse start."""


class Step(NamedTuple):
    """`[new state, signal] = offset + matrix @ state + error`, where the error has `cov`."""

    offset: Float[Array, "*regimes joint"]
    matrix: Float[Array, "*regimes joint m"]
    cov: Float[Array, "*regimes joint joint"]

    def shifted(self, by: Float[Array, "..."] | None) -> "Step":
        """The step with more added to its offset."""
        return self if by is None else self._replace(offset=self.offset + by)


class Gaussian(NamedTuple):
    """A mean and a covariance."""

    mean: Float[Array, "*batch m"]
    cov: Float[Array, "*batch m m"]

    def after(self, step: Step) -> "Gaussian":
        """The joint distribution of the next state and signal."""
        spread = matmul(matmul(step.matrix, self.cov), step.matrix.T)
        return Gaussian(step.offset + matvec(step.matrix, self.mean), spread + step.cov)

    def without_signal(self) -> "Gaussian":
        """The state alone."""
        return Gaussian(self.mean[..., :-1], self.cov[..., :-1, :-1])


def merge(shares: Float[Array, "n *batch"], parts: Gaussian) -> Gaussian:
    """The moments of mixtures along the first axis."""
    mean = fold(jnp.add, shares[..., None] * parts.mean)
    gap = parts.mean - mean
    spread = parts.cov + gap[..., :, None] * gap[..., None, :]
    return Gaussian(mean, fold(jnp.add, shares[..., None, None] * spread))


class SwitchingSystem(eqx.Module):
    """A series `x`, which is the signal of a switching linear system plus white noise."""

    steps: Step
    transition: Transitions
    noise: Float[Array, ""]
    """The variance of the measurement error."""
    start: Gaussian
    """Its mean may have a row for each branch."""
    x: Float[Array, " n"]
    active: Bool[Array, " n"]
    """False where no time passes: before `start` applies, and over padding."""
    collapsing: Collapsing = eqx.field(static=True)
    shifts: Float[Array, "n regimes joint"] | None = None
    """What regressors add to the offsets of `steps` in each period."""
    diffuse: Float[Array, " m"] | None = None
    """A direction in which `start` is unknown. The first active value must be seen, and show it."""


class BranchStates(NamedTuple):
    """What is known after an observation: the log probability and the state of each branch."""

    logs: Float[Array, " branches"]
    states: Gaussian


class RegimeInference(NamedTuple):
    """Probabilities of the regimes, and one-step predictions of the observations."""

    predicted: Float[Array, "n regimes"]
    filtered: Float[Array, "n regimes"]
    smoothed: Float[Array, "n regimes"]
    mean: Float[Array, " n"]
    variance: Float[Array, " n"]
    posterior: SmoothedChain


class _Record(NamedTuple):
    term: Array
    before: Array
    after: Array
    origins: Array
    mean: Array
    variance: Array


def _update(
    state: Gaussian, step: Step, noise: Array, diffuse: Array | None, reading: StepObservation
) -> tuple[Array, Gaussian, Array, Array]:
    """Follow one edge: its log density, the new state, and the prediction that was tested."""
    joint, (x, seen, tilt, pivot) = state.after(step), reading
    predicted, variance = joint.mean[-1], joint.cov[-1, -1] + noise
    error, safe = jnp.where(seen, x - predicted, 0.0), jnp.where(seen, variance, 1.0)
    density = gaussian_terms(error, safe, 1.0, seen)
    before = State(joint.mean[:, None], joint.cov)
    mean, cov = condition(before, joint.cov[-1, :, None], safe, error, seen.astype(float))[0]
    mean = mean[:, 0]
    if diffuse is not None and pivot is not None:
        # The limit of the update as the variance along `diffuse` grows (Koopman, 1997).
        moved = matvec(step.matrix, diffuse)
        gain, column = moved / moved[-1], joint.cov[-1]
        spread = outer(gain, gain * variance - column) - outer(column, gain)
        limit = -jnp.log(moved[-1]), joint.mean + gain * error, joint.cov + spread
        density, mean, cov = choose(pivot, limit, (density, mean, cov))
    if tilt is not None:
        density = density + tilt * (mean[-1] + tilt * cov[-1, -1] / 2)
        mean = mean + tilt * cov[-1]
    return density, Gaussian(mean, cov).without_signal(), predicted, variance


def _run(
    system: SwitchingSystem, keep: Callable[[_Record], T], tilts: Array | None = None
) -> tuple[BranchStates, T]:
    tree = branches(system.collapsing)
    varying = system.transition if system.transition.ndim == 3 else None
    by_regime = jax.vmap(_update, (None, 0, None, None, None))
    by_edge = jax.vmap(by_regime, (0, None, None, None, None))

    def gather(values: Array, edges: np.ndarray) -> Array:
        return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])[edges]

    def edge_weights(matrix: Array) -> Array:
        return jnp.where(tree.used, gather(matrix[tree.regime], tree.edges), 0.0)

    constant = edge_weights(first_of(system.transition))

    def collapse(shares: Array, states: Gaussian) -> Gaussian:
        merged = [
            merge(shares[at], Gaussian(*(gather(part, tree.edges[at]) for part in states)))
            for at in tree.groups()
        ]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *merged)

    def step(branch: BranchStates, at: tuple) -> tuple[BranchStates, T]:
        active, reading, matrix, shift = at
        weights = constant if matrix is None else edge_weights(matrix)
        density, states, mean, variance = by_edge(
            branch.states, system.steps.shifted(shift), system.noise, system.diffuse, reading
        )
        logs, origins = log_mix(gather(branch.logs[:, None] + density, tree.edges), weights)
        term, logs = normalise(logs)
        # A branch that cannot be reached takes the state of any edge, to stay a valid Gaussian.
        unreached = (fold(jnp.add, origins) == 0) & (np.arange(len(origins)) == 0)[:, None]
        states = collapse(origins + unreached, states)
        later = BranchStates(logs, choose(active, states, branch.states))
        return later, keep(_Record(term, branch.logs, logs, origins, mean, variance))

    count = len(tree.regime)
    first = stationary_distribution(first_of(system.transition)) / np.bincount(tree.regime)
    (mean, cov), seen = system.start, system.active & ~jnp.isnan(system.x)
    states = Gaussian(
        jnp.broadcast_to(mean, (count, len(cov))), jnp.broadcast_to(cov, (count, *cov.shape))
    )
    pivots = None if system.diffuse is None else seen & (seen.cumsum() == 1)
    readings = StepObservation(jnp.where(seen, system.x, 0.0), seen, tilts, pivots)
    rows = system.active, readings, varying, system.shifts
    return scan(step, BranchStates(log_of(first[tree.regime]), states), rows)


def switching_terms(system: SwitchingSystem) -> Float[Array, " n"]:
    """The log density of each observation given the earlier ones; zero if it is missing."""
    terms = _run(system, lambda record: record.term)[1]
    return jnp.where(jnp.isnan(system.x) | ~system.active, 0.0, terms)


def log_generating(system: SwitchingSystem, tilts: Float[Array, " n"]) -> Float[Array, ""]:
    """The log-likelihood plus `log E[exp(tilts @ signal) | x]`."""
    return _run(system, lambda record: record.term, tilts)[1].sum()


def switching_details(system: SwitchingSystem) -> RegimeInference:
    """Filter and smooth the regimes."""
    tree = branches(system.collapsing)
    records = _run(system, lambda record: record)[1]
    edges = jnp.exp(records.before)[..., None] * system.transition[..., tree.regime, :]
    mean = (edges * records.mean).sum((1, 2))
    variance = (edges * (records.variance + (records.mean - mean[:, None, None]) ** 2)).sum((1, 2))
    posterior = SmoothedChain(jnp.exp(records.after), records.origins, system.collapsing)
    chances = edges.sum(1), posterior.by_regime(posterior.filtered), posterior.smoothed()
    return RegimeInference(*chances, mean, variance, posterior)


def final_branches(system: SwitchingSystem) -> BranchStates:
    """What is known at the last active step."""
    n, transition = len(system.x), system.transition
    # Trailing padding would move the chain on, so it goes to the front, where that changes nothing.
    shift = n - 1 - jnp.where(system.active, jnp.arange(n), 0).max()
    rows = {name: getattr(system, name) for name in ("x", "active", "shifts")}
    rolled = jax.tree.map(lambda leaf: jnp.roll(leaf, shift, 0), rows)
    if transition.ndim == 3:
        transition = transition[jnp.maximum(jnp.arange(n) - shift, 0)]
    return _run(replace(system, transition=transition, **rolled), lambda record: None)[0]
