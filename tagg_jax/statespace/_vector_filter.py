"""The Kalman filter for many values a period, with its gradient from one backward pass.

The general filter takes a whole step for each value. Here the state moves once a period,

    state = G state + noise,    G = diag(feed) transition + diag(keep),

and the period's values `x = z' state + error` update it one by one, each in O(m^2) operations.

Going back, the later values have the score `r` and the information `N` of `_smoother`. The
log-likelihood then changes with the state's mean by `r` and with its covariance by
`(r r' - N) / 2`, which gives its derivative with respect to every matrix of the system.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.kernel import scan
from .._numerics.linalg import outer
from .._numerics.looped import matmul, matvec, total
from ._innovations import gaussian_terms
from ._kalman import State, condition


class Matrices(NamedTuple):
    """What depends on the parameters."""

    start: Float[Array, "m m"]
    """The covariance of the state before the first period."""
    transition: Float[Array, "m m"]
    shock_cov: Float[Array, "m m"]
    values: Float[Array, "periods columns"]
    readings: Float[Array, "periods columns m"]
    error_variances: Float[Array, "periods columns"]


class Schedule(NamedTuple):
    """What depends on the windows alone. With no running totals, `feed` and `keep` are `None`."""

    seen: Float[Array, "periods columns"]
    feed: Float[Array, "periods m"] | None
    keep: Float[Array, "periods m"] | None


class Filtered(NamedTuple):
    """The forward pass. Where nothing is seen, the innovation and gain are 0 and the variance 1."""

    innovations: Float[Array, "periods columns"]
    variances: Float[Array, "periods columns"]
    gains: Float[Array, "periods columns m"]
    before: State
    """The state before each period."""
    last: State

    def terms(self, seen: Array) -> Float[Array, "periods columns"]:
        """The log density of each value, given earlier periods and earlier columns."""
        return gaussian_terms(self.innovations, self.variances, 1.0, seen > 0)


def _move(system: Matrices, feed: Array | None, keep: Array | None) -> tuple[Array, Array]:
    """One period's `G`, and the covariance of its noise."""
    if feed is None or keep is None:
        return system.transition, system.shock_cov
    move = feed[:, None] * system.transition + keep[:, None] * jnp.eye(len(keep))
    return move, outer(feed, feed) * system.shock_cov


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
        before: State, at: tuple[tuple[Array, ...], Array | None, Array | None]
    ) -> tuple[State, tuple[Array, Array, Array, State]]:
        move, noise = _move(system, *at[1:])
        cov = matmul(move, matmul(move, before.cov).T) + noise
        state, found = lax.scan(update, State(matmul(move, before.mean), (cov + cov.T) / 2), at[0])
        return state, (*found, before)

    values = (system.values, system.readings, system.error_variances, schedule.seen)
    start = State(jnp.zeros((len(system.start), 1)), system.start)
    last, found = scan(period, start, (values, schedule.feed, schedule.keep))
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
        return (*inner, by_transition, by_shock), slopes

    zero = jnp.zeros_like(system.start)
    init = (zero[0], zero, found.last if readings else None, zero, zero)
    steps = (_updates(system, schedule, found), found.before, schedule.feed, schedule.keep)
    (score, information, _, by_move, by_shock), (values, slopes, errors) = scan(
        period, init, steps, reverse=True
    )
    slopes = slopes if readings else jnp.zeros_like(system.readings)
    return Matrices(
        (outer(score, score) - information) / 2, by_move, by_shock, values, slopes, errors
    )


class SmootherErrors(NamedTuple):
    """The smoothed states' errors in periods `u >= t` have the covariance

    left[u] @ links[u] @ ... @ links[t + 1] @ right[t].
    """

    left: Float[Array, "periods m m"]
    links: Float[Array, "periods m m"]
    right: Float[Array, "periods m m"]


def smoother_errors(system: Matrices, schedule: Schedule, found: Filtered) -> SmootherErrors:
    """The covariances of the smoothed states."""

    def undo(carry: tuple, at: tuple[Array, ...]) -> tuple[tuple, None]:
        (information, link), (reading, _, _, gain, _) = carry, at
        information = _back_through_value(0 * gain, information, at)[1]
        return (information, link - outer(matvec(link, gain), reading)), None

    def period(
        later: Array, at: tuple[tuple[Array, ...], Array | None, Array | None]
    ) -> tuple[Array, tuple]:
        information, link = lax.scan(undo, (later, eye), at[0], reverse=True)[0]
        move = _move(system, *at[1:])[0]
        return _back_through_move(move, eye[0], information)[1], (later, matmul(link, move))

    eye, steps = jnp.eye(len(system.start)), _updates(system, schedule, found)
    information, links = scan(period, 0 * eye, (steps, *schedule[1:]), reverse=True)[1]
    filtered = jnp.concatenate([found.before.cov[1:], found.last.cov[None]])
    return SmootherErrors(eye - jax.vmap(matmul)(filtered, information), links, filtered)
