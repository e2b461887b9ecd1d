"""The ARIMA likelihood over lanes, with the regression and sigma profiled out.

Which coefficients a search moves is data: it has a few slots, and its `places` say which coordinate
each slot is. So one program serves any subset of its orders.
"""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.derivatives import along_each, value_and_jacobian
from ..._numerics.linalg import add_up, solve_positive, total
from ..._trees import join
from ...filters._lanes import Extra, FilterPass, Innovation, Packed, StepInputs, Sums
from ...models._constraints import AbstractConstraint, Invertible, Mirrored
from ...models.arima._recursion import AbstractRecursion
from ...models.arima._structure import factor_constraints
from .._coordinates import Coordinates, coordinates
from .._problem import AbstractLikelihood, BestPoint, Evaluation, Jobs, Optimum
from .._tables import by_tiles


class Row(NamedTuple):
    """A series, and the model that is fitted to it."""

    first: Int[Array, "*jobs"]
    length: Int[Array, "*jobs"]
    """The series lies in the packed blocks from `first`, for so many steps."""
    nobs: Int[Array, "*jobs"]
    places: Int[Array, "*jobs d"]
    """Negative for a slot that is not used."""
    given: Float[Array, "*jobs count"]
    """The coefficients that no slot moves."""
    sigma: Float[Array, "*jobs"]
    """Its value, if it is fixed."""


class Start(NamedTuple):
    """Some coefficients, and a displacement of their coordinates."""

    coefficients: Float[Array, "*jobs count"]
    noise: Float[Array, "*jobs d"]


class Points(NamedTuple):
    """One estimate in each row."""

    rows: Row
    """Its coefficients are all `given`."""
    combination: Float[Array, "jobs columns"]
    """1 and minus the slopes, over sigma: the weights that make standardised errors."""


def _outer(rows: Float[Array, "d lanes"], weight: Array) -> Float[Array, "d d lanes"]:
    return (rows * weight)[:, None] * rows


def _fisher(_: Innovation, slopes: Innovation, weight: Array) -> tuple[Array, Array]:
    """A step's share of the information, through its prediction and through its variance."""
    return _outer(slopes.values[:, 0], weight), _outer(slopes.variance, weight * weight)


def _profile(
    free_sigma: bool, found: FilterPass, coefficients: Array, nobs: Array, sigma: Array
) -> Evaluation:
    """One lane's likelihood at the best slopes and sigma, whose derivatives therefore drop out.

    This is the concentrated likelihood. With innovations `v` of variance `sigma^2 F`, and `S` the
    least sum of `v^2 / F` over the slopes, `-2 loglik = n log(2 pi sigma^2) + sum log F + S /
    sigma^2`, which is least at `sigma^2 = S / n`.
    """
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


class ARIMALikelihood(AbstractLikelihood):
    """An evaluation's `params` are the coefficients, the slopes, sigma and the amplification."""

    blocks: StepInputs
    recursion: AbstractRecursion = eqx.field(static=True)
    held: tuple[bool, ...] = eqx.field(static=True)
    """The fixed coefficients of factors that also have free ones. They have no coordinate."""
    free_sigma: bool = eqx.field(static=True)
    shortest_cycle: float | None = eqx.field(static=True, default=None)

    @property
    def entries(self) -> int:
        return len(self.held) + self.blocks.values.shape[-1] + 1

    @property
    def constraints(self) -> list[AbstractConstraint]:
        """Those of the four factors."""
        # Inverting the roots of an MA factor only rescales sigma.
        moving = Mirrored() if self.free_sigma else Invertible()
        return factor_constraints(self.recursion.orders, self.shortest_cycle, moving)

    def _space(self, given: Float[Array, " count"]) -> Coordinates:
        split: Any = self.recursion.orders.split
        return coordinates(self.constraints, split(given), split(np.array(self.held, bool)), ())

    def _slots(self, row: Row, of_coefficients: bool = False) -> Bool[Array, "d _"]:
        """Which coordinate each slot moves, or which coefficient."""
        held = np.array(self.held, bool)
        coordinate = np.where(held, -2, (~held).cumsum() - 1)
        return row.places[:, None] == (coordinate if of_coefficients else coordinate[~held])

    def _coefficients(self, row: Row, point: Float[Array, " d"]) -> Float[Array, " count"]:
        if not len(point):
            return row.given
        whole = total(jnp.where(self._slots(row), point[:, None], 0.0))
        moved = total(self._slots(row, True).astype(float)) > 0
        return jnp.where(moved, join(self._space(row.given).params(whole)), row.given)

    def filter(self, rows: Row, at: Array, directions: Array, extra: Extra) -> FilterPass:
        """Filter at the coefficients `at`, whose lanes are last, and along `directions`."""
        series = Packed(self.blocks, rows.first, rows.length)
        return self.recursion.filter(series, at, directions, extra, self.width.tile)

    def evaluate(self, rows: Row, points: Array, active: Array) -> Evaluation:
        def with_slopes(row: Row, point: Array) -> tuple[Array, Array]:
            return value_and_jacobian(functools.partial(self._coefficients, row), point)

        at, directions = jax.vmap(with_slopes, out_axes=-1)(rows, points)
        found = self.filter(rows._replace(length=rows.length * active), at, directions, _fisher)
        profile = functools.partial(_profile, self.free_sigma)
        return jax.vmap(profile, -1)(found, at, rows.nobs, rows.sigma)

    def locate(self, rows: Row, starts: Start) -> Float[Array, "jobs d"]:
        def one(row: Row, start: Array) -> Array:
            whole = self._space(row.given).locate(self.recursion.orders.split(start))
            return total(jnp.where(self._slots(row), whole, 0.0).T)

        if not starts.noise.size:
            return starts.noise
        return jax.vmap(one)(rows, starts.coefficients) + starts.noise

    def inspect(self, rows: Row, outcomes: BestPoint) -> Optimum:
        def at_bound(row: Row, point: Array) -> Array:
            whole = total(jnp.where(self._slots(row), point[:, None], 0.0))
            return (self._slots(row) & self._space(row.given).at_bound(whole)).any(1)

        points = outcomes.point
        bound = jax.vmap(at_bound)(rows, points) if points.size else np.zeros(points.shape, bool)
        return Optimum(outcomes, jnp.isfinite(outcomes.value), jnp.asarray(bound))

    def cost(self, rows: Row) -> Int[Array, " jobs"]:
        return rows.length

    def axes(self, rows: Row) -> Float[Array, "d count lanes"]:
        """A unit direction for the coefficient of each slot."""
        slots = functools.partial(self._slots, of_coefficients=True)
        return jax.vmap(slots, out_axes=-1)(rows).astype(float)


def values(
    likelihood: ARIMALikelihood, table: Jobs, live: Int[Array, ""]
) -> tuple[Float[Array, " jobs"], Float[Array, "jobs entries"]]:
    """The value at the `given` coefficients, infinite if there is none, and all the `params`."""

    def tile(rows: Row) -> tuple[Array, Array]:
        rows = rows._replace(places=rows.places[:, :0])
        found = likelihood.evaluate(rows, jnp.zeros(rows.places.shape), rows.length > 0)
        return jnp.where(jnp.isfinite(found.value), found.value, jnp.inf), found.params.T

    return by_tiles(tile, likelihood.width.tile, table.rows, live)


def second_order(
    likelihood: ARIMALikelihood, table: Points, live: Int[Array, ""]
) -> tuple[Sums, Sums, Sums]:
    """The filter's sums, and their first and second derivatives in the free coefficients."""

    def tile(rows: Row) -> tuple[Sums, Sums, Sums]:
        axes = likelihood.axes(rows)

        def first_order(at: Array) -> tuple[Sums, Sums]:
            return likelihood.filter(rows, at, axes, lambda *_: ())[:2]

        (sums, first), (_, second) = along_each(first_order, rows.given.T, axes)
        return sums, first, second

    return by_tiles(tile, likelihood.width.second or likelihood.width.tile, table.rows, live)


def outer_product(
    likelihood: ARIMALikelihood, table: Points, live: Int[Array, ""]
) -> Float[Array, "jobs all all"]:
    """The outer product of the scores in the free coefficients, slopes / sigma and log sigma."""

    def tile(points: Points) -> Array:
        rows, weights = points.rows, points.combination.T

        def share(found: Innovation, slopes: Innovation, weight: Array) -> Array:
            columns = [lax.split(a, [1] * len(weights), -2) for a in (found.values, slopes.values)]
            error, moves = (add_up(map(jnp.multiply, parts, weights)) for parts in columns)
            excess = (error**2 - found.variance) * weight
            own = (excess * slopes.variance / 2 - error * moves[:, 0]) * weight
            scores = join([own, error * weight * found.values[1:], excess])
            return scores[:, None] * scores

        return likelihood.filter(rows, rows.given.T, likelihood.axes(rows), share).extra

    return by_tiles(tile, likelihood.width.tile, table, live)
