"""The Kalman smoother and the simulation smoother, in memory linear in length.

With the gain `K`, the innovation `v` and its variance `F`, the later observations have the score
`r` and the information `N` about the filter's error. Both start from zero and go back by

    r = G' [r, v / F - K' r],    N = G' [[N, -N K], [-K' N, 1 / F + K' N K]] G

(Bryson and Frazier). No state covariance is inverted, so values may be known exactly.
"""

from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._numerics.covariance import AbstractLinks, Chain, factor_draws, normal_draws
from .._numerics.kernel import scan
from .._numerics.linalg import least_squares, matmul, outer, total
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
    width: int = eqx.field(static=True, default=1)
    """The entries that belong to each period. Only the first of them has a link."""

    def apply(self, t: Int[Array, ""], columns: Float[Array, "m c"]) -> Float[Array, "m c"]:
        def through(turn: Array, columns: Array) -> Array:
            row, gain = take((self.system.steps, self.gains), t // self.width * self.ties + turn)
            pushed = self.system.push(self.system.fetch(row), columns)
            return pushed[:-1] - outer(gain, pushed[-1])

        def move() -> Array:
            return lax.fori_loop(0, self.ties, through, columns, unroll=self.ties <= 2)

        return move() if self.width == 1 else lax.cond(t % self.width == 0, move, lambda: columns)


class Revision(NamedTuple):
    """What a backward pass revises, and how much each step counts in it."""

    precisions: Float[Array, " steps"]
    entries: Int[Array, " steps"] | None
    weights: Float[Array, "width m"] | None
    """What is reported of the state: one of the `entries` at each step, or else these sums."""

    def reported(self, m: int) -> Float[Array, "steps width m"]:
        """The same as weights on the state after each step."""
        if self.weights is not None:
            return jnp.broadcast_to(self.weights, (len(self.precisions), *self.weights.shape))
        return 1.0 * (jnp.asarray(self.entries)[:, None, None] == jnp.arange(m))


class SmootherError(Chain):
    """The errors of a Kalman smoother, with what it takes to draw them.

    The errors do not depend on the data, so those of the same smoother on simulated data are a draw
    of them (Durbin and Koopman, 2002). Only the filter's error `e` is simulated, which stays small
    where the series does not. With the gain `K`, and `P` and `r` as above,

        [e', v] = G e + noise,    e = e' - K v,    smoother's error = e - P r.
    """

    links: FilterLinks
    start: Float[Array, "m m"]
    """The covariance of the first state."""
    revision: Revision | None
    """`None` if later values are not used."""
    sigma: Float[Array, ""]

    def scaled(self, sigma: Float[Array, ""] | float) -> Self:
        return replace(super().scaled(sigma), sigma=self.sigma * sigma)

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        links, keys, m = self.links, jax.random.split(key, 3), self.start.shape[-1]
        system, steps = links.system, len(links.gains)

        def forward(errors: Array, at: tuple) -> tuple[Array, tuple[Array, Array]]:
            row, gain, normals, weights = at
            step = system.fetch(row)
            pushed = system.push(step, errors) + matmul(system.shock(step), normals)
            errors = pushed[:-1] - outer(gain, pushed[-1])
            return errors, (matmul(weights, errors), pushed[-1])

        def back(score: Array, at: tuple) -> tuple[Array, Array]:
            row, gain, weighted, right = at
            earlier = system.pull(system.fetch(row), before_update(score, gain, weighted))
            return earlier, matmul(right, score)

        def by_step(rows: Array) -> Array:
            rows = jnp.pad(rows, ((0, steps // links.ties * links.width - self.size), (0, 0)))
            return jnp.repeat(rows.reshape(-1, links.width, m), links.ties, 0)

        def reported(rows: Array) -> Array:
            return rows[links.ties - 1 :: links.ties].reshape(-1, n)[: self.size]

        factor = jax.eval_shape(lambda: system.shock(system.fetch(take(system.steps, 0))))
        normals = jax.random.normal(keys[0], (steps, factor.shape[1], n))
        weights = by_step(self.left) if self.revision is None else self.revision.reported(m)
        inputs = system.steps, links.gains, normals, weights
        shown, innovations = scan(forward, normal_draws(keys[1], self.start, n), inputs)[1]
        errors = self.sigma * reported(shown)
        if self.revision is not None:
            weighted = self.revision.precisions[:, None] * innovations
            inputs = system.steps, links.gains, weighted, by_step(self.right)
            revisions = scan(back, jnp.zeros((m, n)), inputs, reverse=True)[1]
            # `right` holds the square of `sigma`.
            errors -= reported(revisions) / jnp.where(self.sigma == 0, 1.0, self.sigma)
        return errors + factor_draws(keys[2], self.factor, n) if self.factor.size else errors


class Smoothed(NamedTuple):
    """The smoother's output for each column of data."""

    means: Float[Array, "periods c"]
    whitened: Float[Array, "steps c"]
    """Standardised innovations, zero where nothing is seen."""
    error: SmootherError
    roots: Float[Array, "steps 1"]
    """As in `ForwardPass`."""


def kalman_smoother(
    system: AbstractSystem[StepT],
    start: State,
    values: Float[Array, "steps c"],
    seen: Bool[Array, " steps"] | None,
    ties: int = 1,
    wanted: Callable[[StepT], Array | int] = lambda row: -1,
    *,
    weights: Float[Array, "width states"] | None = None,
    filtered: bool = False,
) -> Smoothed:
    """Smooth an entry of the state after every `ties` steps: `wanted(row)`, by default the last.

    If `seen` is `None`, nothing is: that is a forecast, which needs no backward pass.

    Args:
        weights: Report these sums of the state's first entries instead, one after another.
        filtered: Use no later values.
    """
    m = len(start.cov)
    sums = None if weights is None else jnp.pad(weights, ((0, 0), (0, m - weights.shape[1])))

    def keep(update: KalmanUpdate, state: State, row: StepT) -> tuple:
        if sums is not None:
            return update, None, matmul(sums, state.mean), matmul(sums, state.cov)
        entry = wanted(row)
        return update, jnp.int32(entry % m), *(part[None] for part in take(state, entry))

    def revise(
        _: None, cumulants: SmoothingCumulants, right: Array
    ) -> tuple[None, tuple[Array, Array]]:
        return None, (matmul(right, cumulants.score[:-1]), matmul(right, cumulants.later))

    mask = jnp.zeros(len(values), bool) if seen is None else seen
    updates, entries, means, right = kalman_filter(system, start, values, mask, keep=keep)[1]
    forward, revised = ForwardPass.of(system, updates, mask), seen is not None and not filtered
    change, explained = backward_pass(forward, revise, None, right) if revised else (0, 0)
    revision = Revision(forward.precisions, entries, sums)
    means, left, right = (
        part[ties - 1 :: ties].reshape(-1, part.shape[-1])
        for part in (means + change, revision.reported(m) - explained, right)
    )
    links = FilterLinks(system, updates.gain, ties, 1 if sums is None else len(sums))
    own = start.cov, revision if revised else None, jnp.ones(())
    error = SmootherError(left, right, links, left[:, :0], *own)
    return Smoothed(means, forward.whitened, error, forward.roots)


class Constants(NamedTuple):
    """A smoothed series with unknown constants estimated."""

    mean: Float[Array, " periods"]
    error: SmootherError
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
