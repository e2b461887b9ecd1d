"""The backward pass of the Kalman smoother, in memory linear in length.

With the gain `K`, the innovation `v` and its variance `F`, the later observations have the score
`r` and the information `N` about the filter's error. Both start from zero and go back by

    r = G' [r, v / F - K' r],    N = G' [[N, -N K], [-K' N, 1 / F + K' N K]] G

(Bryson and Frazier). No state covariance is inverted, so values may be known exactly.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._numerics.covariance import AbstractLinks, Chain
from .._numerics.kernel import scan
from .._numerics.linalg import least_squares, matmul, matvec, outer, total
from .._trees import replace, take
from ._kalman import AbstractSystem, KalmanUpdate, State, StepT, kalman_filter

T = TypeVar("T")
X = TypeVar("X")
Y = TypeVar("Y")


class ForwardPass(eqx.Module):
    """What the backward pass needs of the filter."""

    system: AbstractSystem
    innovations: Float[Array, "steps c"]
    gains: Float[Array, "steps m"]
    precisions: Float[Array, " steps"]
    """One over the innovations' variance; zero at a step that does not count."""

    @staticmethod
    def of(system: AbstractSystem, updates: KalmanUpdate, counted: Array) -> "ForwardPass":
        """The pass with these updates."""
        precisions = jnp.where(counted, 1 / updates.variance, 0.0)
        return ForwardPass(system, updates.innovation, updates.gain, precisions)

    @property
    def roots(self) -> Float[Array, "steps 1"]:
        """The square roots of `precisions`, with finite derivatives."""
        counted = self.precisions != 0
        return (counted * jnp.sqrt(jnp.where(counted, self.precisions, 1.0)))[:, None]

    @property
    def whitened(self) -> Float[Array, "steps c"]:
        """The standardised innovations, zero where they do not count."""
        return self.innovations * self.roots


class SmoothingCumulants(NamedTuple):
    """What one step and the later ones say about an error in that step's `[state', x]`."""

    score: Float[Array, "m+1 c"]
    later: Float[Array, "m m"]
    """The information that the later steps alone have on the state after this step's update."""
    precision: Float[Array, ""]
    step: PyTree[Array]
    gain: Float[Array, " m"]

    def information_times(self, errors: Float[Array, "m+1 c"]) -> Float[Array, "m+1 c"]:
        """The information matrix times some columns. Forming it would cost more."""
        left = errors[:-1] - outer(self.gain, errors[-1])
        return before_update(matmul(self.later, left), self.gain, self.precision * errors[-1])


def before_update(rows: Array, gain: Array, observed: Array | float = 0.0) -> Array:
    """Linear forms in the error after an update, as forms in the error of `[state', x]`."""
    return jnp.concatenate([rows, (observed - total(gain[:, None] * rows))[None]])


def backward_pass(
    forward: ForwardPass,
    visit: Callable[[T, SmoothingCumulants, X], tuple[T, Y]],
    init: T,
    xs: X,
) -> Y:
    """Go back through the steps, and stack what `visit(carry, cumulants, row of xs)` gives."""
    system, m, c = forward.system, forward.gains.shape[1], forward.innovations.shape[1]

    def back(
        carry: tuple[Array, Array, T], at: tuple[PyTree[Array], Array, Array, Array, X]
    ) -> tuple[tuple[Array, Array, T], Y]:
        (score, information, own), (row, innovation, gain, precision, x) = carry, at
        step, score = system.fetch(row), before_update(score, gain, precision * innovation)
        own, found = visit(own, SmoothingCumulants(score, information, precision, step, gain), x)
        loading = system.pull(step, jnp.eye(m + 1, 1, -m))[:, 0]
        half = system.pull(step, before_update(information, gain)).T
        information = system.pull(step, before_update(half, gain, precision * loading))
        return (system.pull(step, score), (information + information.T) / 2, own), found

    steps = (system.steps, forward.innovations, forward.gains, forward.precisions, xs)
    return scan(back, (jnp.zeros((m, c)), jnp.zeros((m, m)), init), steps, reverse=True)[1]


class FilterLinks(AbstractLinks):
    """How the filter's error passes through one period of `ties` steps."""

    system: AbstractSystem
    gains: Float[Array, "steps m"]
    ties: int = eqx.field(static=True)

    def apply(self, t: Int[Array, ""], columns: Float[Array, "m c"]) -> Float[Array, "m c"]:
        def through(turn: Array, columns: Array) -> Array:
            row, gain = take((self.system.steps, self.gains), t * self.ties + turn)
            pushed = self.system.push(self.system.fetch(row), columns)
            return pushed[:-1] - outer(gain, pushed[-1])

        return lax.fori_loop(0, self.ties, through, columns, unroll=self.ties <= 2)


class Smoothed(NamedTuple):
    """The smoother's output for each column of data."""

    means: Float[Array, "periods c"]
    whitened: Float[Array, "steps c"]
    """Standardised innovations, zero where nothing is seen."""
    error: Chain


def kalman_smoother(
    system: AbstractSystem[StepT],
    start: State,
    values: Float[Array, "steps c"],
    seen: Bool[Array, " steps"] | None,
    ties: int = 1,
    wanted: Callable[[StepT], Array | int] = lambda row: -1,
) -> Smoothed:
    """Smooth an entry of the state after every `ties` steps: `wanted(row)`, by default the last.

    If `seen` is `None`, nothing is: that is a forecast, which needs no backward pass.
    """

    def keep(update: KalmanUpdate, state: State, row: StepT) -> tuple:
        return update, *take((*state, jnp.eye(len(state.cov))), wanted(row))

    def revise(
        _: None, cumulants: SmoothingCumulants, right: Array
    ) -> tuple[None, tuple[Array, Array]]:
        change = total(right[:, None] * cumulants.score[:-1])
        return None, (change, matvec(cumulants.later, right))

    mask = jnp.zeros(len(values), bool) if seen is None else seen
    updates, filtered, right, unit = kalman_filter(system, start, values, mask, keep=keep)[1]
    forward, ends = ForwardPass.of(system, updates, mask), slice(ties - 1, None, ties)
    revision, explained = (0, 0) if seen is None else backward_pass(forward, revise, None, right)
    left = (unit - explained)[ends]
    error = Chain(left, right[ends], FilterLinks(system, updates.gain, ties), left[:, :0])
    return Smoothed((filtered + revision)[ends], forward.whitened, error)


class Constants(NamedTuple):
    """A smoothed series with unknown constants estimated."""

    mean: Float[Array, " periods"]
    error: Chain
    loose: Float[Array, "periods r"]
    """How the mean moves with the combinations that the data do not determine."""
    multiples: Float[Array, " r"]
    """Of the later columns, which have been subtracted from the first."""
    root: Float[Array, "r r"]
    """The upper triangular factor of their covariance."""


def estimate_constants(smoothed: Smoothed, left_open: Float[Array, "r r"]) -> Constants:
    """Add unknown multiples of the later columns to the first, by generalised least squares.

    This is the augmented smoother of de Jong (1991). `left_open` projects on the combinations
    that the data do not determine.
    """
    r = len(left_open)
    mean, effects = smoothed.means[:, 0], smoothed.means[:, 1:]
    if r == 0:
        return Constants(mean, smoothed.error, effects, jnp.zeros(0), left_open)
    target, design = smoothed.whitened[:, 0], smoothed.whitened[:, 1:]
    multiples, _, root = least_squares(jnp.vstack([design, left_open]), jnp.pad(target, (0, r)))
    loose = effects @ left_open
    error = replace(smoothed.error, factor=(effects - loose) @ root)
    return Constants(mean - effects @ multiples, error, loose, multiples, root)
