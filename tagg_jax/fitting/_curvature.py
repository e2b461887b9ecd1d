"""Second derivatives at an estimate: its covariance, and its derivative with respect to the data.

Both are taken on the plane that touches the parameter set at the estimate, so a transform that
flattens near a bound does not distort them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._trees import flatten, unflatten
from ..filters._derivatives import value_and_jacobian
from ..filters._small import matmul, matvec, outer
from ..models._objective import AbstractObjective, Params, Scalar
from ._coordinates import Coordinates

_FLAT = 1e-7
"""The share of its curvature that a direction must keep, given the others, not to be flat."""

_FORWARD = 8
"""The most directions for which two forward passes beat forward over reverse."""


class Plane(eqx.Module):
    """Unit directions in the standard parameters; the first `searched` ones move the filter."""

    directions: Float[Array, "d entries"]
    held: Bool[Array, " d"]
    """Directions that end on a bound which binds."""
    searched: int = eqx.field(static=True)
    has_terms: bool = eqx.field(static=True)

    def moved(self, params: Params, by: Float[Array, " _"]) -> Params:
        """`params` moved along the first `len(by)` directions."""
        return unflatten(params, flatten(params) + matvec(self.directions[: len(by)].T, by))


def tangent_plane(
    space: Coordinates, point: Float[Array, " searched"], params: Params, has_terms: bool
) -> tuple[Plane, Bool[Array, ""]]:
    """The plane at the searched coordinates `point`, and whether any coordinate is on a bound."""
    rest, d = space.locate(params, False), len(point)
    whole = jnp.concatenate([point, rest])
    directions = value_and_jacobian(lambda x: flatten(space.params(x[:d], x[d:])), whole)[1]
    largest = jnp.abs(directions).max(1, keepdims=True)
    bound = jnp.concatenate([space.at_bound(point), space.at_bound(rest, False)])
    held = bound & jnp.concatenate([space.binding(), space.binding(False)])
    plane = Plane(directions / jnp.where(largest > 0, largest, 1.0), held, d, has_terms)
    return lax.stop_gradient(plane), bound.any()


def _terms(objective: AbstractObjective, params: Params) -> Float[Array, " n"]:
    return objective.terms(params, objective.filter(params))


def _second_order(function: Callable[[Array], Any], d: int) -> tuple[Any, Any, Any]:
    """A function's value and its first and second derivatives at zero."""
    (value, first), (_, second) = value_and_jacobian(
        lambda x: value_and_jacobian(function, x), jnp.zeros(d)
    )
    return value, first, second


class Derivatives(NamedTuple):
    """Of the log-likelihood along a plane."""

    gradient: Float[Array, " d"]
    information: Float[Array, "d d"]
    """Minus the Hessian."""
    outer: Float[Array, "d d"]
    """The outer product of the observations' scores."""


def derivatives(objective: AbstractObjective, params: Params, plane: Plane) -> Derivatives:
    """Differentiate twice. The filter is differentiated along the searched directions only."""
    d, searched = len(plane.held), plane.searched
    zero = jnp.zeros(d)

    def exact(by: Array) -> Array:
        return _terms(objective, plane.moved(params, by))

    if searched > _FORWARD or not plane.has_terms:
        gradient, hessian = value_and_jacobian(jax.grad(lambda by: exact(by).sum()), zero)
        scores = value_and_jacobian(exact, zero)[1] if plane.has_terms else gradient[:, None]
        return Derivatives(gradient, -hessian, scores @ scores.T)

    value, first, second = _second_order(
        lambda by: objective.filter(plane.moved(params, by)), searched
    )

    def linearised(by: Array) -> Array:
        stats = jax.tree.map(lambda a, b: a + jnp.tensordot(by[:searched], b, 1), value, first)
        return objective.terms(plane.moved(params, by), stats)

    # By the chain rule the filter's own curvature enters through the gradient in its outputs.
    pull = jax.grad(lambda stats: objective.terms(params, stats).sum())(value)
    bends = jax.tree.map(lambda g, h: jnp.tensordot(h, g, g.ndim), pull, second)
    gradient, hessian = value_and_jacobian(jax.grad(lambda by: linearised(by).sum()), zero)
    hessian = hessian.at[:searched, :searched].add(sum(jax.tree.leaves(bends)))
    scores = value_and_jacobian(linearised, zero)[1]
    return Derivatives(gradient, -hessian, scores @ scores.T)


def invert(information: Float[Array, "d d"], held: Bool[Array, " d"]) -> tuple[Array, Array]:
    """A generalised inverse that skips held and flat directions, and rows that span the flat ones.

    The matrix is scaled to a unit diagonal and swept one direction at a time. A direction is flat
    if the earlier ones leave it no positive curvature.
    """
    d = len(held)
    if d == 0:
        return information, information
    size = lax.stop_gradient(jnp.abs(jnp.diagonal(information)))
    # A direction with next to no information beside the others is flat, whatever its scale.
    negligible = size <= 1e-12 * jnp.minimum(size.max(), 1e2)
    scale = jnp.where(held, 0.0, lax.rsqrt(jnp.where(negligible, 1.0, size)))

    def sweep(matrix: Array, i: Array) -> tuple[Array, Array]:
        row, here = matrix[i], jnp.arange(d) == i
        flat = row[i] < _FLAT
        pivot = jnp.where(flat, 1.0, row[i])
        line = jnp.where(here, -1.0, row) / pivot
        swept = matrix - outer(row, row) / pivot
        swept = jnp.where(here, line[:, None], jnp.where(here[:, None], line, swept))
        return jnp.where(flat, matrix, swept), flat

    swept, flat = lax.scan(sweep, outer(scale, scale) * information, jnp.arange(d))
    inverse = jnp.where(flat | flat[:, None], 0.0, -swept) * outer(scale, scale)
    along = jnp.eye(d) - jnp.where(flat, 0.0, swept)
    return inverse, jnp.where(flat[:, None], along * scale, 0.0)


def covariance(found: Derivatives, held: Bool[Array, " d"], kind: str) -> tuple[Array, Array]:
    """The covariance along a plane, and rows that span its flat directions."""
    inverse, flat = invert(found.outer if kind == "opg" else found.information, held)
    if kind == "sandwich":
        return matmul(matmul(inverse, found.outer), inverse), flat
    return inverse, flat


@eqx.filter_custom_jvp
def at_optimum(
    objective: AbstractObjective, params: Params, loglik: Scalar, plane: Plane, valid: Array
) -> tuple[Params, Scalar]:
    """`params` and `loglik`, with the derivatives of the implicit function theorem.

    Only fixed entries of `params` may carry a tangent. Unless `valid`, derivatives are NaN.
    """
    return params, loglik


@at_optimum.def_jvp
def _at_optimum_jvp(primals: tuple, tangents: tuple) -> tuple:
    objective, _, _, plane, valid = primals
    params, loglik = at_optimum(*primals)
    zero = jnp.zeros(len(plane.held))

    def value_and_gradient(objective: AbstractObjective, params: Params) -> tuple[Array, Array]:
        def total(by: Array) -> Array:
            return _terms(objective, plane.moved(params, by)).sum()

        return (
            value_and_jacobian(total, zero) if plane.has_terms else jax.value_and_grad(total)(zero)
        )

    change, pull = eqx.filter_jvp(value_and_gradient, (objective, params), tangents[:2])[1]
    inverse = invert(derivatives(objective, params, plane).information, plane.held)[0]
    poison = jnp.where(valid, 1.0, jnp.nan)
    given = jax.tree.map(
        lambda t, p: jnp.zeros_like(p) if t is None else t,
        tangents[1],
        params,
        is_leaf=lambda t: t is None,
    )
    if pull is None:
        return (params, loglik), (given, jnp.zeros(()))
    return (params, loglik), (plane.moved(given, matvec(inverse * poison, pull)), change * poison)
