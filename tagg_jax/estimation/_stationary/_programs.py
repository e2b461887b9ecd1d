"""The compiled parts of the stationary path: the search, and the derivatives at its end.

Each takes a buffer of standardised series and a table of jobs, of which the first `live` count.
Neither a series' length nor their number is a shape, so neither causes a new compilation.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.derivatives import value_and_jacobian
from ..._numerics.linalg import add_up, solve_positive, total
from ..._trees import join, take
from ...filters._chandrasekhar import Filtered, Innovation, Packed, Sums, chandrasekhar_filter
from ...models._constraints import Invertible, Mirrored, Stationary
from ...models.arima._differenced import Differenced
from ...models.arima._identification import cancelled
from .._bfgs import Transformation
from .._coordinates import Coordinates, coordinates
from .._pool import Evaluation, Jobs, Outcome, not_run, run_pool

Buffer = Float[Array, "blocks BLOCK columns"]


@dataclasses.dataclass(frozen=True)
class Design:
    """What the programs are compiled for, besides the sizes of their tables."""

    process: Differenced
    free: tuple[bool, ...]
    """Which ARMA coefficients are estimated."""
    free_sigma: bool
    lanes: int
    optimizer: Transformation | None = None

    def space(self, given: Float[Array, " count"]) -> Coordinates:
        """The coordinates of the free coefficients."""
        split: Any = self.process.orders.split
        # Inverting the roots of an MA factor only rescales sigma.
        kinds = [Stationary(), Mirrored() if self.free_sigma else Invertible()] * 2
        return coordinates(kinds, split(given), split(~np.array(self.free, bool)), ())


class Searches(NamedTuple):
    """One search in each row."""

    first: Int[Array, " jobs"]
    nobs: Int[Array, " jobs"]
    start: Float[Array, "jobs count"]
    """The coefficients to start from, the fixed ones too."""
    noise: Float[Array, "jobs d"]
    """A displacement of the start's coordinates."""
    sigma: Float[Array, " jobs"]
    """Its value, if it is fixed."""
    to_beat: Float[Array, " jobs"]


class Searched(NamedTuple):
    """Where searches ended. `params` holds the coefficients, slopes, sigma and amplification."""

    outcome: Outcome
    at_bound: Bool[Array, "jobs d"]
    rivals: Float[Array, "jobs rivals count"]
    """The coefficients with a pair of roots cancelled."""


class Points(NamedTuple):
    """One estimate in each row."""

    first: Int[Array, " jobs"]
    nobs: Int[Array, " jobs"]
    coefficients: Float[Array, "jobs count"]
    combination: Float[Array, "jobs columns"]
    """1 and minus the slopes, over sigma: the weights that make standardised errors."""


def _outer(rows: Float[Array, "d lanes"], weight: Array) -> Float[Array, "d d lanes"]:
    return (rows * weight)[:, None] * rows


def _fisher(_: Innovation, slopes: Innovation, weight: Array) -> tuple[Array, Array]:
    """A step's share of the information, through its prediction and through its variance."""
    return _outer(slopes.values[:, 0], weight), _outer(slopes.variance, weight * weight)


def _filter(
    design: Design, series: Packed, at: Array, directions: Array, *extra: Callable
) -> Filtered:
    """Filter at the coefficients `at`, shaped (count, lanes), with slopes along `directions`."""
    arma, slopes = jax.vmap(
        lambda along: jax.jvp(design.process.arma, (at,), (along,)), out_axes=(None, 0)
    )(directions)
    return chandrasekhar_filter(arma, slopes, series, *extra)


def _profile(
    free_sigma: bool, found: Filtered, coefficients: Array, nobs: Array, sigma: Array
) -> Evaluation:
    """One lane's likelihood at the best slopes and sigma, whose derivatives therefore drop out."""
    (gram, logdet), (gram_slopes, logdet_slopes), (predictions, variances), _ = found
    squares, square_slopes, slopes = gram[0, 0], gram_slopes[:, 0, 0], np.zeros(0)
    if len(gram) > 1:
        # A column of zeros is a regressor that has been switched off.
        off = np.eye(len(gram) - 1) * (gram[1:, 1:] == 0)
        slopes = solve_positive(gram[1:, 1:] + off, gram[1:, :1])[:, 0]
        weights = jnp.concatenate([jnp.ones(1), -slopes])
        squares = total(weights * gram[0])
        pairs = gram_slopes * (weights[:, None] * weights)
        square_slopes = total(total(pairs.transpose(1, 2, 0)))
    variance = squares / nobs if free_sigma else sigma**2
    if free_sigma:
        variances = variances - logdet_slopes[:, None] * (logdet_slopes / nobs)
    return Evaluation(
        (nobs * jnp.log(2 * math.pi * variance) + logdet + squares / variance) / 2,
        (logdet_slopes + square_slopes / variance) / 2,
        predictions / variance + variances / 2,
        join([coefficients, slopes, jnp.stack([jnp.sqrt(variance), found.amplification])]),
        nobs,
    )


def evaluate_lanes(
    design: Design,
    buffer: Buffer,
    rows: Any,
    points: Float[Array, "lanes d"],
    coefficients: Callable[[Any, Array], Array],
    sigma: Float[Array, " lanes"],
) -> Evaluation:
    """The likelihood of each row's series at `coefficients(row, point)`, and at a fixed `sigma`."""

    def with_slopes(row: Any, point: Array) -> tuple[Array, Array]:
        return value_and_jacobian(functools.partial(coefficients, row), point)

    at, directions = jax.vmap(with_slopes, out_axes=-1)(rows, points)
    found = _filter(design, Packed(buffer, rows.first, rows.nobs), at, directions, _fisher)
    return jax.vmap(functools.partial(_profile, design.free_sigma), -1)(found, at, rows.nobs, sigma)


def search(
    design: Design, buffer: Buffer, table: Searches, live: Int[Array, ""], max_steps: Int[Array, ""]
) -> Searched:
    """Run the searches. With `max_steps=0`, evaluate the starts exactly as they are given."""
    (size, count), d, orders = table.start.shape, sum(design.free), design.process.orders

    def coefficients(row: Searches, point: Array) -> Array:
        found = join(design.space(row.start).params(point))
        return jnp.where(max_steps > 0, found, row.start)

    def evaluate(jobs: Array, points: Array) -> Evaluation:
        rows = take(table, jobs)
        return evaluate_lanes(design, buffer, rows, points, coefficients, rows.sigma)

    @jax.custom_jvp
    def value(job: Array, point: Array) -> Array:
        return evaluate(job[None], point[None]).value[0]

    @value.defjvp
    def value_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        found = evaluate(primals[0][None], primals[1][None])
        return found.value[0], total(found.gradient[0] * tangents[1])

    def locate(start: Array) -> Array:
        return design.space(start).locate(orders.split(start))

    def describe(given: Array, outcome: Outcome) -> tuple[Array, Array]:
        rivals = cancelled(orders, outcome.params[:count], np.array(design.free, bool))
        stacked = jnp.stack(rivals) if rivals else jnp.zeros((0, count))
        return design.space(given).at_bound(outcome.point), stacked

    starts = jax.vmap(locate)(table.start) + table.noise
    outcomes = run_pool(
        Jobs(evaluate, value, starts, jnp.arange(size), live, table.to_beat),
        not_run(d, count + buffer.shape[-1] + 1, size),
        optimizer=design.optimizer,
        max_steps=max_steps,
        lanes=design.lanes,
    )
    return Searched(outcomes, *jax.vmap(describe)(table.start, outcomes))


def _by_tiles(function: Callable[[Points], Any], lanes: int, table: Points, live: Array) -> Any:
    """`function`, whose results have a last axis of lanes, of the tiles that hold live jobs."""
    tiles = jax.tree.map(lambda a: a.reshape(len(a) // lanes, lanes, *a.shape[1:]), table)
    once = jax.jit(function)

    def fill(i: Array, results: Any) -> Any:
        return jax.tree.map(lambda a, b: a.at[i].set(b), results, once(take(tiles, i)))

    shapes = once.eval_shape(take(tiles, 0))
    blank = jax.tree.map(lambda a: jnp.zeros((len(tiles.first), *a.shape)), shapes)
    found = lax.fori_loop(0, (live + lanes - 1) // lanes, fill, blank)
    return jax.tree.map(
        lambda a: jnp.moveaxis(a, -1, 1).reshape(len(table.first), *a.shape[1:-1]), found
    )


def _axes(design: Design) -> Float[np.ndarray, "d count lanes"]:
    """A unit direction for each free coefficient."""
    axes = np.eye(len(design.free))[np.array(design.free, bool)]
    return np.repeat(axes[..., None], design.lanes, -1)


def second_order(
    design: Design, buffer: Buffer, table: Points, live: Int[Array, ""]
) -> tuple[Sums, Sums, Sums]:
    """The filter's sums, and their first and second derivatives in the free coefficients."""
    axes = _axes(design)

    def tile(rows: Points) -> tuple[Sums, Sums, Sums]:
        def first_order(at: Array) -> tuple[Sums, Sums]:
            return _filter(design, Packed(buffer, rows.first, rows.nobs), at, axes)[:2]  # type: ignore[arg-type]

        (sums, first), (_, second) = jax.vmap(
            lambda along: jax.jvp(first_order, (rows.coefficients.T,), (along,)),
            out_axes=(None, 0),
        )(axes)
        return sums, first, second

    return _by_tiles(tile, design.lanes, table, live)


def scatter(
    design: Design, buffer: Buffer, table: Points, live: Int[Array, ""]
) -> Float[Array, "jobs all all"]:
    """The outer product of the scores in the free coefficients, slopes / sigma and log sigma."""

    def tile(rows: Points) -> Array:
        weights = rows.combination.T

        def share(found: Innovation, slopes: Innovation, weight: Array) -> Array:
            columns = [lax.split(a, [1] * len(weights), -2) for a in (found.values, slopes.values)]
            error, moves = (add_up(map(jnp.multiply, parts, weights)) for parts in columns)
            excess = (error**2 - found.variance) * weight
            own = (excess * slopes.variance / 2 - error * moves[:, 0]) * weight
            scores = join([own, error * weight * found.values[1:], excess])
            return scores[:, None] * scores

        series = Packed(buffer, rows.first, rows.nobs)
        return _filter(design, series, rows.coefficients.T, _axes(design), share).extra  # type: ignore[arg-type]

    return _by_tiles(tile, design.lanes, table, live)
