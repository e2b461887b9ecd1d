"""Second derivatives at an estimate: its covariance, and its derivative with respect to the data.

Both are taken on the plane that touches the parameter set at the estimate, so a transform that
flattens near a bound does not distort them.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.derivatives import value_and_jacobian
from .._numerics.linalg import add_up, matvec, outer, total
from .._trees import flatten, replace, unflatten
from ..batch._tiles import map_tiles
from ..models._constraints import Real
from ..models._objective import AbstractObjective, AbstractUnits, Params, Scalar, Stats
from ._bounds import Limits
from ._coordinates import Coordinates
from ._covariance import invert

_STEP = 1e-4
"""The step of a difference, in standard errors. Truncation and rounding then cost about 1e-10."""

_ASYMMETRY = 1e-8
"""The largest relative error of differences: a tenth of what makes a direction count as flat."""


class TangentPlane(eqx.Module):
    """Unit directions in the standard parameters; the first `searched` ones move the filter."""

    directions: Float[Array, "d entries"]
    held: Bool[Array, " d"]
    """Directions that end on a bound which binds."""
    searched: int = eqx.field(static=True)
    has_terms: bool = eqx.field(static=True)
    duals: Float[Array, "d entries"] | None = None
    """From a gradient along the plane to the multipliers of the caller's bounds."""

    def moved(self, params: Params, by: Float[Array, " _"]) -> Params:
        """`params` moved along the first `len(by)` directions."""
        return unflatten(params, flatten(params) + matvec(self.directions[: len(by)].T, by))


def tangent_plane(
    space: Coordinates, point: Float[Array, " searched"], params: Params, has_terms: bool
) -> tuple[TangentPlane, Bool[Array, ""]]:
    """The plane at the searched coordinates `point`, and whether any coordinate is on a bound."""
    rest, d = space.locate(params, False), len(point)
    whole = jnp.concatenate([point, rest])
    flat = replace(space, constraints=tuple(Real() if c.is_open else c for c in space.constraints))
    directions = value_and_jacobian(lambda x: flatten(flat.params(x[:d], x[d:])), whole)[1]
    largest = jnp.abs(directions).max(1, keepdims=True)
    bound = jnp.concatenate([space.at_bound(point), space.at_bound(rest, False)])
    held = bound & jnp.concatenate([space.binding(), space.binding(False)])
    plane = TangentPlane(directions / jnp.where(largest > 0, largest, 1.0), held, d, has_terms)
    return lax.stop_gradient(plane), bound.any()


def within(
    plane: TangentPlane,
    units: AbstractUnits,
    params: Params,
    limits: Limits,
    binding: Bool[Array, " bounds"],
) -> TangentPlane:
    """The plane, turned so that one held direction leaves each bound that binds, and no other."""
    d, selector = len(plane.held), limits.selector(plane.directions.shape[1])

    def slack(by: Array) -> Array:
        return limits.slack(flatten(units.outward(plane.moved(params, by))))

    slopes = value_and_jacobian(slack, jnp.zeros(d))[1] * limits.signs
    # Less than this is left of a bound that repeats an earlier one.
    least = 1e-9 * abs(slopes).max(0)

    def eliminate(carry: tuple[Array, Array, Array], i: Array) -> tuple[tuple, Array]:
        directions, slopes, held = carry
        j = jnp.argmax(size := jnp.where(held, 0.0, abs(slopes[:, i])))
        used, here = binding[i] & (size[j] > least[i]), jnp.arange(d) == j
        share = jnp.where(used & ~here, slopes[:, i] / slopes[j, i], 0.0)
        turned = (rows - outer(share, rows[j]) for rows in (directions, slopes))
        return (*turned, held | (used & here)), used & here

    first = plane.directions, slopes, plane.held
    (directions, slopes, held), pivots = lax.scan(eliminate, first, jnp.arange(len(binding)))
    duals = jnp.where(pivots.T, 1 / slopes, 0.0) @ selector
    return replace(plane, directions=directions, held=held, duals=duals)


def _terms(objective: AbstractObjective, params: Params) -> Float[Array, " n"]:
    return objective.terms(params, objective.filter(params))


def _second_order(function: Callable[[Array], Stats], d: int) -> tuple[Stats, Stats, Stats]:
    """A function's value and its first and second derivatives at zero."""
    (value, first), (_, second) = value_and_jacobian(
        lambda x: value_and_jacobian(function, x), jnp.zeros(d)
    )
    return value, first, second


def _by_chain_rule(
    objective: AbstractObjective, params: Params, plane: TangentPlane
) -> tuple[Array, ...]:
    """The gradient and Hessian, with the filter differentiated along searched directions only."""
    d, searched = len(plane.held), plane.searched
    stats, first, second = _second_order(
        lambda by: objective.filter(plane.moved(params, by)), searched
    )

    def pulls(by: Array) -> tuple[Array, Stats]:
        def loglik(by: Array, stats: Stats) -> Scalar:
            return objective.terms(plane.moved(params, by), stats).sum()

        def shifted(value: Array, slopes: Array) -> Array:
            if not slopes.size:
                return value
            return value + total(slopes * jnp.expand_dims(by[:searched], range(1, slopes.ndim)))

        return jax.grad(loglik, (0, 1))(by, jax.tree.map(shifted, stats, first))

    (gradient, pull), (hessian, pull_changes) = value_and_jacobian(pulls, jnp.zeros(d))
    if not searched:
        return gradient, hessian
    rest = (0, d - searched)
    return (
        gradient + jnp.pad(_inner(first, pull, pull), rest),
        hessian
        + jnp.pad(_inner(pull_changes, first, pull), ((0, 0), rest))
        + jnp.pad(_inner(second, pull, pull), rest),
    )


def _inner(left: Stats, right: Stats, like: Stats) -> Array:
    """Inner products over the trailing axes that each leaf shares with `like`."""
    products = (
        jnp.tensordot(a, b, [tuple(range(-c.ndim, 0))] * 2)
        for a, b, c in zip(*map(jax.tree.leaves, (left, right, like)), strict=True)
        if c.size
    )
    return add_up(products)


def _in_tiles(function: Callable[[Array], Array], plane: TangentPlane) -> tuple[Array, Array]:
    """A function's value and derivatives at zero, a few directions at a time to bound memory."""
    zero = jnp.zeros(len(plane.held))
    values, slopes = map_tiles(lambda e: jax.jvp(function, (zero,), (e,)), 16, jnp.eye(len(zero)))
    return values[0], slopes


def derivatives(
    objective: AbstractObjective, params: Params, plane: TangentPlane, *, final: bool = False
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The gradient of the log-likelihood along a plane, and minus its Hessian.

    They may be faster if they are `final`: not to be differentiated in turn.
    """
    if objective.has_score and len(plane.held):
        gradient, hessian = _in_tiles(
            lambda by: plane.directions @ flatten(objective.score(plane.moved(params, by))[1]),
            plane,
        )
    elif plane.has_terms and plane.searched <= objective.forward_directions:
        gradient, hessian = _by_chain_rule(
            objective.for_search() if final else objective, params, plane
        )
    else:
        slope = jax.grad(lambda by: _terms(objective, plane.moved(params, by)).sum())
        gradient, hessian = value_and_jacobian(slope, jnp.zeros(len(plane.held)))
    if plane.duals is not None and not objective.has_score:
        # Where the units are not linear, a bound curves away from the plane.
        multipliers = matvec(plane.duals.T, gradient)
        hessian -= jax.hessian(
            lambda by: multipliers @ flatten(objective.units.outward(plane.moved(params, by)))
        )(jnp.zeros(len(plane.held)))
    return gradient, -hessian


def by_differences(
    score: Callable[[np.ndarray], np.ndarray], directions: np.ndarray, guess: np.ndarray
) -> tuple[Float[np.ndarray, " d"], Float[np.ndarray, "d d"]] | None:
    """`derivatives` by central differences of the gradient, or `None` if those are not accurate.

    Args:
        score: From rows of changes in the entries, to the gradient at each.
        guess: Roughly the information in each entry, which sets the steps.
    """
    steps = _STEP / np.sqrt(directions**2 @ guess)[:, None]
    up, down = np.split(
        score(np.vstack([steps * directions, -steps * directions])) @ directions.T, 2
    )
    information = (down - up) / (2 * steps)
    # Each mixed derivative is found twice, and the two differ by about their error.
    sizes = np.sqrt(abs(np.diagonal(information)))
    if not (abs(information - information.T) <= _ASYMMETRY * np.outer(sizes, sizes)).all():
        return None
    return np.diagonal(up + down) / 2, (information + information.T) / 2


def outer_product(
    objective: AbstractObjective, params: Params, plane: TangentPlane
) -> Float[Array, "d d"]:
    """The outer product of the observations' scores along a plane."""

    def terms(by: Array) -> Array:
        return _terms(objective, plane.moved(params, by))

    zero = jnp.zeros(len(plane.held))
    many = objective.has_score and len(zero)
    scores = (_in_tiles(terms, plane) if many else value_and_jacobian(terms, zero))[1]
    return objective.outer_product(scores, params, plane.directions)


@eqx.filter_custom_jvp
def at_optimum(
    objective: AbstractObjective, params: Params, loglik: Scalar, plane: TangentPlane, valid: Array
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
    inverse = invert(derivatives(objective, params, plane)[1], plane.held)[0]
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
