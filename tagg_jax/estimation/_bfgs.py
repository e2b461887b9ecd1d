"""The default optimiser: quasi-Newton steps in a trust region, one evaluation a turn.

Under `vmap` a nested line search makes every row wait for the slowest. Here each call sees one
value and gradient, accepts or rejects that point, and proposes the next.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._numerics.linalg import matvec, outer, solve_positive, total
from .._trees import choose
from ._region import Inequalities, Region, bounded_newton, restored

_RESEED_GAIN = 2.0
"""After a step that gains this much, the old curvature describes somewhere else."""

_RIDGE = 1e-3
"""Added to the seed's diagonal, relatively, since a start may lie on a ridge."""


class Transformation(NamedTuple):
    """The interface of an optax transformation. optax itself is slow to import."""

    init: Callable[..., Any]
    update: Callable[..., Any]


class BFGSState(NamedTuple):
    """The best point so far and the quadratic model around it."""

    point: Float[Array, " d"]
    value: Float[Array, ""]
    gradient: Float[Array, " d"]
    hessian: Float[Array, "d d"]
    radius: Float[Array, ""]
    gain: Float[Array, ""]
    """The fall in value that the model predicts for a full step."""
    rejections: Int[Array, ""]
    """Points rejected in a row."""
    edges: Inequalities | None = None
    """The bounds at `point`, if there are any."""
    multipliers: Float[Array, " bounds"] | None = None


def regularised(curvature: Float[Array, "d d"], point: Float[Array, " d"]) -> Float[Array, "d d"]:
    """A positive definite version of a curvature estimate."""
    return curvature + jnp.diag(_RIDGE * jnp.diagonal(curvature) + 1e-9 / (1 + point**2))


def newton(hessian: Float[Array, "d d"], gradient: Float[Array, " d"]) -> tuple[Array, Array]:
    """The step to the minimum of a quadratic, and the fall in value on the way."""
    step = -solve_positive(hessian, gradient[:, None])[:, 0]
    return step, -total(step * gradient) / 2


def _secant(hessian: Array, step: Array, change: Array) -> tuple[Array, Bool[Array, ""]]:
    """The BFGS update with Powell's damping, which keeps it positive definite."""
    image = matvec(hessian, step)
    assumed, found = total(step * image), total(step * change)
    mix = jnp.where(found < 0.2 * assumed, 0.8 * assumed / (assumed - found), 1.0)
    change = mix * change + (1 - mix) * image
    curved = total(step * change)
    updated = hessian - outer(image, image) / assumed + outer(change, change) / curved
    return updated, (assumed > 0) & jnp.isfinite(curved)


def bfgs(bounds: int = 0) -> Transformation:
    """Minimise a negative log-likelihood over a vector.

    `update` needs the keyword `value`, and takes `curvature`: a positive semi-definite estimate of
    the Hessian, such as the outer product of the scores, which seeds the quadratic model and
    refreshes it after steps that gain much. With some `bounds`, it also needs their `region` and
    the `edges` at the point.
    """

    def init(params: Float[Array, " d"]) -> BFGSState:
        infinity, zero = jnp.full((), jnp.inf, float), jnp.zeros_like(params)
        eye, one = jnp.eye(len(params)), jnp.ones(())
        state = BFGSState(params, infinity, zero, eye, one, infinity, jnp.zeros((), int))
        if not bounds:
            return state
        edges = Inequalities(jnp.zeros(bounds), jnp.zeros((bounds, len(params))))
        return state._replace(edges=edges, multipliers=jnp.zeros(bounds))

    def update(
        updates: Float[Array, " d"],
        state: BFGSState,
        params: Float[Array, " d"],
        *,
        value: Array,
        curvature: Array | None = None,
        region: Region | None = None,
        edges: Inequalities | None = None,
        **_: Any,
    ) -> tuple[Array, BFGSState]:
        gradient, step = updates, params - state.point
        length = jnp.sqrt(total(step * step))
        slope, rise = total(state.gradient * step), value - state.value
        finite = jnp.isfinite(value + total(gradient))
        # Armijo's condition, with the usual constant.
        accept = finite & (rise <= 1e-4 * slope)

        hessian, stale = state.hessian, jnp.zeros(())
        if curvature is not None:
            # Along a curved valley, what was learned goes out of date as fast as the value falls.
            stale = jnp.where(accept, jnp.sqrt(jnp.clip(-rise / _RESEED_GAIN, 0, 1)), 0.0)
            blend = (1 - stale) * hessian + stale * regularised(curvature, params)
            hessian = jnp.where(accept, blend, hessian)
        change = gradient - state.gradient
        if edges and state.edges and state.multipliers is not None:
            # The Hessian that is wanted is the Lagrangian's, which counts how the bounds curve.
            change -= matvec((edges.normals - state.edges.normals).T, state.multipliers)
        # A rejected point teaches curvature too, unless it lies where the model means nothing.
        learned, sound = _secant(hessian, step, change)
        teaches = sound & finite & (rise < 1 - 4 * slope) & (stale < 1)
        hessian = jnp.where(teaches, learned, hessian)

        # After a rejection, go to the minimum of the parabola through both values and the slope.
        shrink = jnp.where(finite, jnp.clip(-slope / (2 * (rise - slope)), 0.1, 0.5), 0.25)
        grown = jnp.maximum(state.radius, 2 * length)
        radius = jnp.where(accept, grown, shrink * length)
        here = (params, value, gradient)
        point, value, gradient = choose(accept, here, (state.point, state.value, state.gradient))
        if edges := choose(accept, edges, state.edges):
            step, gain, multipliers = bounded_newton(hessian, gradient, edges)
        else:
            (step, gain), multipliers = newton(hessian, gradient), None
        step = step * jnp.minimum(1.0, radius / jnp.sqrt(total(step * step) + 1e-300))
        rejections = jnp.where(accept, 0, state.rejections + 1)
        new = BFGSState(
            point, value, gradient, hessian, radius, gain, rejections, edges, multipliers
        )
        following = restored(region, point + step, hessian) if region else point + step
        return following - params, new

    return Transformation(init, update)
