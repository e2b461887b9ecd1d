"""The Kalman filter for many values a period, with its gradient from one backward pass.

The general filter takes a whole step for each value. Here the state moves once a period,

    state = G state + drift + noise,    G = diag(feed) transition + diag(keep),

and the period's values `x = z' state + error` update it one by one, each in O(m^2) operations.

Going back, the later values have the score `r` and the information `N` of `_smoother`. The
log-likelihood then changes with the state's mean by `r` and with its covariance by
`(r r' - N) / 2`, which gives its derivative with respect to every matrix of the system.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.kernel import scan
from .._numerics.linalg import outer
from .._numerics.looped import matmul, matvec, total
from .._trees import take
from ._innovations import gaussian_terms
from ._kalman import State, condition


class Matrices(NamedTuple):
    """What depends on the parameters."""

    start: Float[Array, "m m"]
    """The covariance of the state before the first period."""
    transition: Float[Array, "*phases m m"]
    shock_cov: Float[Array, "*phases m m"]
    values: Float[Array, "periods columns"]
    readings: Float[Array, "periods columns m"]
    error_variances: Float[Array, "periods columns"]
    mean: Float[Array, " m"] | None = None
    """That of the state before the first period, unless it is zero."""
    drift: Float[Array, "periods m"] | None = None


class Schedule(NamedTuple):
    """What depends on the windows alone. With no running totals, `feed` and `keep` are `None`."""

    seen: Float[Array, "periods columns"]
    feed: Float[Array, "periods m"] | None
    keep: Float[Array, "periods m"] | None
    phase: Int[Array, " periods"] | None = None
    """Which of several transitions and shock covariances applies. `vector_gradient` takes one."""


class Filtered(NamedTuple):
    """The forward pass. Where nothing is seen, the innovation and gain are 0 and the variance 1."""

    innovations: Float[Array, "periods columns"]
    variances: Float[Array, "periods columns"]
    gains: Float[Array, "periods columns m"]
    before: State
    """The state before each period."""
    last: State

    @property
    def after(self) -> State:
        """The state after each period."""
        return State(
            *(
                jnp.concatenate([a[1:], b[None]])
                for a, b in zip(self.before, self.last, strict=True)
            )
        )

    def terms(self, seen: Array) -> Float[Array, "periods columns"]:
        """The log density of each value, given earlier periods and earlier columns."""
        return gaussian_terms(self.innovations, self.variances, 1.0, seen > 0)


def _move(
    system: Matrices, feed: Array | None, keep: Array | None, phase: Array | None = None
) -> tuple[Array, Array]:
    """One period's `G`, and the covariance of its noise."""
    transition, cov = system.transition, system.shock_cov
    if phase is not None:
        transition, cov = take((transition, cov), phase)
    if feed is None or keep is None:
        return transition, cov
    return feed[:, None] * transition + keep[:, None] * jnp.eye(len(keep)), outer(feed, feed) * cov


def vector_filter(system: Matrices, schedule: Schedule) -> Filtered:
    """Filter every period."""

    def update(state: State, at: tuple[Array, ...]) -> tuple[State, tuple[Array, Array, Array]]:
        value, reading, error, seen = at
        cross = matvec(state.cov, reading)
        variance = jnp.where(seen > 0, total(reading * cross) + error, 1.0)
        innovation = (value - total(reading * state.mean[:, 0])) * seen
        state, gain = condition(state, cross[:, None], variance, innovation, seen)
        return state, (innovation, variance, gain[:, 0])

    def period(
        before: State, at: tuple[tuple[Array, ...], tuple[Array | None, ...], Array | None]
    ) -> tuple[State, tuple[Array, Array, Array, State]]:
        move, noise = _move(system, *at[1])
        mean = matmul(move, before.mean)
        mean = mean if at[2] is None else mean + at[2][:, None]
        cov = matmul(move, matmul(move, before.cov).T) + noise
        state, found = lax.scan(update, State(mean, (cov + cov.T) / 2), at[0])
        return state, (*found, before)

    values = (system.values, system.readings, system.error_variances, schedule.seen)
    mean = jnp.zeros(len(system.start)) if system.mean is None else system.mean
    last, found = scan(
        period, State(mean[:, None], system.start), (values, schedule[1:], system.drift)
    )
    return Filtered(*found, last=last)


def _back_through_value(
    score: Array, information: Array, at: tuple[Array, ...]
) -> tuple[Array, ...]:
    """`r` and `N` before a value's update; its entries of `inv(V) x` and `inv(V)`; and `N K`."""
    reading, innovation, variance, gain, seen = at
    pull, precision = matvec(information, gain), seen / variance
    u, d = innovation * precision - total(gain * score), precision + total(gain * pull)
    half = reading * (d / 2) - pull
    return (
        score + reading * u,
        information + outer(reading, half) + outer(half, reading),
        u,
        d,
        pull,
    )


def _back_through_move(move: Array, score: Array, information: Array) -> tuple[Array, Array]:
    information = matmul(move.T, matmul(move.T, information).T)
    return matvec(move.T, score), (information + information.T) / 2


def _updates(system: Matrices, schedule: Schedule, found: Filtered) -> tuple[Array, ...]:
    return system.readings, found.innovations, found.variances, found.gains, schedule.seen


def vector_gradient(
    system: Matrices, schedule: Schedule, found: Filtered, *, readings: bool = True
) -> Matrices:
    """The log-likelihood's derivative for each entry of `system`; for the `readings` if asked."""

    def undo(carry: tuple, at: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (later, information, state), (_, innovation, variance, gain, _) = carry, at
        score, information, u, d, pull = _back_through_value(later, information, at)
        slope = None
        if readings:
            cross = gain * variance
            state = State(state.mean - (gain * innovation)[:, None], state.cov + outer(gain, cross))
            slope = u * state.mean[:, 0] + matvec(state.cov, later * u + pull) + cross * (u * u - d)
        return (score, information, state), (-u, slope, (u * u - d) / 2)

    def period(
        carry: tuple, at: tuple[tuple[Array, ...], State, Array | None, Array | None]
    ) -> tuple[tuple, tuple]:
        (*inner, by_transition, by_shock), (updates, before, feed, keep) = carry, at
        (score, information, _), slopes = lax.scan(undo, tuple(inner), updates, reverse=True)
        move, twice = _move(system, feed, keep)[0], outer(score, score) - information
        by_move = outer(score, before.mean[:, 0]) + matmul(twice, matmul(move, before.cov))
        by_transition += by_move if feed is None else feed[:, None] * by_move
        by_shock += twice / 2 if feed is None else outer(feed, feed) * twice / 2
        inner = (*_back_through_move(move, score, information), before if readings else None)
        return (*inner, by_transition, by_shock), (*slopes, None if system.drift is None else score)

    zero = jnp.zeros_like(system.start)
    init = (zero[0], zero, found.last if readings else None, zero, zero)
    steps = (_updates(system, schedule, found), found.before, schedule.feed, schedule.keep)
    (score, information, _, by_move, by_shock), (values, slopes, errors, by_drift) = scan(
        period, init, steps, reverse=True
    )
    slopes = slopes if readings else jnp.zeros_like(system.readings)
    by_start, by_mean = (
        (outer(score, score) - information) / 2,
        None if system.mean is None else score,
    )
    return Matrices(by_start, by_move, by_shock, values, slopes, errors, by_mean, by_drift)


class SmootherErrors(NamedTuple):
    """The smoothed states' errors in periods `u >= t` have the covariance

    left[u] @ links[u] @ ... @ links[t + 1] @ right[t].
    """

    left: Float[Array, "periods width m"]
    links: Float[Array, "periods m m"]
    right: Float[Array, "periods m width"]


def smoother_errors(system: Matrices, schedule: Schedule, found: Filtered) -> SmootherErrors:
    """The covariances of the smoothed states."""

    def undo(carry: tuple, at: tuple[Array, ...]) -> tuple[tuple, None]:
        (information, link), (reading, _, _, gain, _) = carry, at
        information = _back_through_value(0 * gain, information, at)[1]
        return (information, link - outer(matvec(link, gain), reading)), None

    def period(
        later: Array, at: tuple[tuple[Array, ...], tuple[Array | None, ...]]
    ) -> tuple[Array, tuple]:
        information, link = lax.scan(undo, (later, eye), at[0], reverse=True)[0]
        move = _move(system, *at[1])[0]
        return _back_through_move(move, eye[0], information)[1], (later, matmul(link, move))

    eye, steps = jnp.eye(len(system.start)), _updates(system, schedule, found)
    information, links = scan(period, 0 * eye, (steps, schedule[1:]), reverse=True)[1]
    filtered = found.after.cov
    return SmootherErrors(eye - jax.vmap(matmul)(filtered, information), links, filtered)


def smoothed_states(
    system: Matrices, schedule: Schedule, found: Filtered
) -> Float[Array, "periods m"]:
    """The filtered state, plus its covariance times the score of the later values."""

    def undo(score: Array, at: tuple[Array, ...]) -> tuple[Array, None]:
        return _back_through_value(score, zero, at)[0], None

    def period(
        later: Array, at: tuple[tuple[Array, ...], tuple[Array | None, ...], State]
    ) -> tuple[Array, Array]:
        score, after = lax.scan(undo, later, at[0], reverse=True)[0], at[2]
        move = _move(system, *at[1])[0]
        return matvec(move.T, score), after.mean[:, 0] + matvec(after.cov, later)

    zero, steps = jnp.zeros_like(system.start), _updates(system, schedule, found)
    return scan(period, zero[0], (steps, schedule[1:], found.after), reverse=True)[1]


def simulate_states(
    system: Matrices,
    schedule: Schedule,
    start: Float[Array, " m"],
    noise: Float[Array, "periods m"],
) -> tuple[Float[Array, "periods m"], Float[Array, "periods columns"]]:
    """The states that follow from draws of `shock_cov`, and what the values read of them."""

    def period(before: Array, at: tuple[tuple[Array | None, ...], Array]) -> tuple[Array, Array]:
        state = matvec(_move(system, *at[0])[0], before) + at[1]
        return state, state

    noise = noise if schedule.feed is None else schedule.feed * noise
    noise = noise if system.drift is None else system.drift + noise
    states = lax.scan(period, start, (schedule[1:], noise))[1]
    return states, (system.readings * states[:, None]).sum(-1)
