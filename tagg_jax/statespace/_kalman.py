"""The Kalman filter for one scalar observation a step, with an exact diffuse start.

A step maps the state to the next state and to the value that may be observed:

    [state', x] = G state + noise,    cov(noise) = W.

A vector of observations takes a step for each value. Several columns of data are filtered with the
same gains, which is how regressions are profiled.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from .._arrays import namespace
from .._numerics.covariance import covariance_root
from .._numerics.derivatives import largest_in_batch
from .._numerics.kernel import scan
from .._numerics.linalg import matmul, matvec, outer, total
from .._trees import take

StepT = TypeVar("StepT")
Kept = TypeVar("Kept")

DenseStep = Sequence[Array] | Array


class AbstractSystem(eqx.Module, Generic[StepT]):
    """The matrices `G` and `W` of every step."""

    steps: eqx.AbstractVar[StepT]
    """A pytree with one row per step, from which `fetch` makes the `step` of the methods."""

    def fetch(self, row: StepT) -> StepT:
        """The `step` that a row of `steps` stands for."""
        return row

    @abc.abstractmethod
    def push(self, step: StepT, states: Float[Array, "m c"]) -> Float[Array, "m+1 c"]:
        """`G @ states`."""

    def pull(self, step: StepT, rows: Float[Array, "m+1 c"]) -> Float[Array, "m c"]:
        """`G' @ rows`."""
        like = jax.ShapeDtypeStruct((len(rows) - 1, rows.shape[1]), rows.dtype)
        return jax.linear_transpose(lambda states: self.push(step, states), like)(rows)[0]

    @abc.abstractmethod
    def noise(self, step: StepT) -> Float[Array, "m+1 m+1"]:
        """`W`."""

    def shock(self, step: StepT) -> Float[Array, "m+1 shocks"]:
        """A factor of `W`, from which the noise is drawn."""
        return covariance_root(self.noise(step))

    def offset(self, step: StepT) -> Float[Array, "m+1 1"] | None:
        """The mean of the noise, if it has one. Only the first column of data gets it."""
        return None

    def entry(self, step: StepT) -> tuple[Bool[Array, " m"], Float[Array, ""]] | None:
        """If `x` is one entry of the state plus an error: that entry, and the error's variance."""
        return None


class DenseSystem(AbstractSystem[DenseStep]):
    """`G` and `W` held in full: for each step or, with a `table` of `[G W]`, for each kind.

    A table is faster, but its reverse derivative is slow.
    """

    steps: DenseStep
    """A pair of arrays with a leading axis, or each step's row of the table."""
    table: Float[Array, "rows m+1 2*m+1"] | None = None

    def fetch(self, row: DenseStep) -> DenseStep:
        if self.table is None:
            return row
        size = self.table.shape[1]
        return lax.split(take(self.table, jnp.asarray(row)), [size - 1, size], 1)

    def push(self, step: DenseStep, states: Float[Array, "m c"]) -> Float[Array, "m+1 c"]:
        return matmul(step[0], states)

    def pull(self, step: DenseStep, rows: Float[Array, "m+1 c"]) -> Float[Array, "m c"]:
        return matmul(step[0].T, rows)

    def noise(self, step: DenseStep) -> Float[Array, "m+1 m+1"]:
        return step[1]


class State(NamedTuple):
    """A mean for each column of data, and their common error covariance."""

    mean: Float[Array, "m c"]
    cov: Float[Array, "m m"]


class Pivots(NamedTuple):
    """The observations that are used up in determining unknown starting values."""

    used: Bool[Array, " n"]
    gains: Float[Array, "n m"]
    """The gain at each such step, in the limit of an infinite prior variance; else zero."""
    open_states: Float[Array, "m starts"]
    """How the last state moves with the starting values that remain open."""
    open_starts: Float[Array, "starts starts"]
    """The projector on those starting values."""


class KalmanUpdate(NamedTuple):
    """What one step learns."""

    innovation: Float[Array, " c"]
    variance: Float[Array, ""]
    gain: Float[Array, " m"]
    predicted: Float[Array, " c"]


def find_pivots(
    system: AbstractSystem,
    seen: Bool[Array, " n"],
    basis: Float[Array, "m starts"],
    tolerance: Float[Array, " n"],
    differentiable: bool = True,
) -> Pivots:
    """Follow the unknown part `basis @ starts` of the state through the observations.

    An observation is a pivot if it moves by more than `tolerance` with the starting values that
    earlier ones left open. It settles one more direction, which is projected out. Unless the
    gains must be `differentiable`, the pass ends once no direction is left.
    """
    # A column of zeros is padding. It stays open, and nothing moves with it.
    real, xp = (basis != 0).any(0), namespace(basis)
    padding = xp.diag(1.0 - real)

    def advance(
        carry: tuple[Array, Array, Array], at: tuple[PyTree[Array], Array, Array]
    ) -> tuple[tuple, tuple]:
        (states, projector, left), (step, seen, tolerance) = carry, at
        pushed = system.push(system.fetch(step), states)
        states, loading = pushed[:-1], pushed[-1]
        square = total(loading * loading)
        used = seen & (left > 0) & (square > tolerance**2)
        direction = jnp.where(used, loading / jnp.where(used, square, 1.0), 0.0)
        gain, left = matvec(states, direction), left - used
        rest = (states - outer(gain, loading), projector - outer(direction, loading))
        return (*(jnp.where(left > 0, part, 0.0) for part in rest), left), (used, gain)

    init = (jnp.asarray(basis), jnp.asarray(xp.diag(1.0 * real)), jnp.asarray(real.sum()))
    steps = (system.steps, seen, tolerance)
    if differentiable:
        (states, projector, _), (used, gains) = scan(advance, init, steps)
        return Pivots(used, gains, states, projector + padding)

    def turn(loop: tuple) -> tuple:
        carry, found = advance(loop[1], take(steps, loop[0]))
        return loop[0] + 1, carry, jax.tree.map(lambda a, b: a.at[loop[0]].set(b), loop[2], found)

    def going(loop: tuple) -> Array:
        return (loop[0] < len(seen)) & (largest_in_batch(loop[1][2]) > 0)

    blank = jnp.zeros(len(seen), bool), jnp.zeros((len(seen), len(basis)))
    _, (states, projector, _), (used, gains) = lax.while_loop(going, turn, (0, init, blank))
    return Pivots(used, gains, states, projector + padding)


def condition(
    state: State,
    cross: Float[Array, "m 1"],
    variance: Float[Array, ""],
    innovation: Float[Array, "1 c"] | Float[Array, ""],
    seen: Float[Array, ""] | float,
    *,
    pivot: tuple[Bool[Array, ""], Float[Array, " m"]] | None = None,
    entry: tuple[Bool[Array, " m"], Float[Array, ""]] | None = None,
) -> tuple[State, Float[Array, "m 1"]]:
    """The Kalman update, and its gain.

    For a value with the `innovation` v (a row), its `variance` F, and the covariance M (a column)
    with the state: `K = M / F`, `mean + K v` and `cov - K M'`. Nothing changes where `seen` is 0.

    Args:
        pivot: Whether the value determines a starting value, and the gain if so.
        entry: See `AbstractSystem.entry`.
    """
    gain = cross / variance * seen
    if pivot is None:
        cov = state.cov - gain * cross.T
    else:
        # For any gain K the new covariance is P - K M' - (M - F K) K'. The last term is zero unless
        # K is a pivot's gain, which most processes need not differentiate.
        gain = jnp.where(pivot[0], pivot[1][:, None], gain)
        cov = state.cov - gain * cross.T - (cross - variance * gain) * pivot[1][None]
    if entry is not None:
        # Subtracting would leave rounding errors where a value without noise is now known exactly,
        # and these would swamp the small variance after a short gap.
        own, kept = entry[0], gain * entry[1] + cross * (1 - seen)
        cov = jnp.where(own[None], kept, jnp.where(own[:, None], kept.T, cov))
    return State(state.mean + gain * innovation, cov), gain


def kalman_step(
    system: AbstractSystem[StepT],
    step: StepT,
    state: State,
    values: Float[Array, " c"],
    seen: Bool[Array, ""],
    pivot: tuple[Bool[Array, ""], Float[Array, " m"]] | None = None,
    *,
    draws: bool = False,
    symmetrise: bool = True,
) -> tuple[State, KalmanUpdate]:
    """Advance, and condition on `values` if they are `seen`. Unseen values must be finite.

    With `draws`, the values are standardised innovations, so the filter simulates. To
    `symmetrise` the covariance costs a third more, and stops rounding errors from growing.
    """
    step = system.fetch(step)
    mean = system.push(step, state.mean)
    if (offset := system.offset(step)) is not None:
        mean += jnp.pad(offset, ((0, 0), (0, mean.shape[1] - 1)))
    joint = system.push(step, system.push(step, state.cov).T) + system.noise(step)
    # From a known start, the first value of a smooth trend has no variance to draw.
    seen = seen & (joint[-1, -1] != 0) if draws else seen
    variance = jnp.where(seen, joint[-1, -1], 1.0)
    innovation = values * jnp.sqrt(variance) * seen if draws else values - mean[-1]
    state, gain = condition(
        State(mean[:-1], joint[:-1, :-1]),
        joint[-1, :-1, None],
        variance,
        innovation[None],
        seen.astype(float),
        pivot=pivot,
        entry=system.entry(step),
    )
    if symmetrise and len(state.cov) > 1:
        state = State(state.mean, (state.cov + state.cov.T) / 2)
    return state, KalmanUpdate(innovation, variance, gain[:, 0], mean[-1])


def kalman_filter(
    system: AbstractSystem[StepT],
    start: State,
    values: Float[Array, "n c"],
    seen: Bool[Array, " n"],
    pivots: Pivots | None = None,
    *,
    keep: Callable[[KalmanUpdate, State, StepT], Kept] = lambda update, state, row: update[:2],
    draws: bool = False,
    symmetrise: bool = True,
) -> tuple[State, Kept]:
    """The last state, and what `keep` takes from each step: by default, innovation and variance."""

    def advance(
        state: State, at: tuple[StepT, Array, Array, tuple[Array, Array] | None]
    ) -> tuple[State, Kept]:
        state, update = kalman_step(
            system, at[0], state, *at[1:], draws=draws, symmetrise=symmetrise
        )
        return state, keep(update, state, at[0])

    pivot = None if pivots is None else (pivots.used, pivots.gains)
    return scan(advance, start, (system.steps, values, seen, pivot))
