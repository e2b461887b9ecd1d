"""Exact draws of a continuous-time autoregression, on a given clock or on one that it drives."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._compile import compiled
from ..._numerics.linalg import matvec, semidefinite_factor
from ..._shocks import Shocks, draw_shocks
from ..._trees import replace, take
from ...data._drivers import recall, remember
from ...data._sampled import Sampled
from ...filters._intervals import Slots, deformation, deformed
from ...filters.continuous import Method, diffusion
from ._params import ContinuousParams

_Redrawn = tuple[Array | int, Array | float, Array, tuple[Array, Array]]
"""The rounds so far, the clock's level before and after the last, and its values and drivers."""

_ROUNDS = 30
"""The most times that a path is redrawn to settle the level of a clock that it drives."""


def interval_shocks(
    key: Array, order: int, like: Sampled, shocks: Shocks
) -> Float[Array, "T size"]:
    """Standard shocks to the state, and to the integral of each flow, over each interval."""
    size = order * len(like.how) + sum(how in ("sum", "mean") for how in like.how)
    return draw_shocks(shocks, jax.random.split(key, 3)[1], (len(like.t), size))


@compiled
def draw(
    method: Method, key: Array, params: ContinuousParams, like: Sampled, given: Array | None
) -> Sampled:
    """New values at the times of `like`, missing in the same places, from any `given` shocks."""
    layout, (order, n, _) = like.layout(), params.A.shape
    state, rows, flows = order * n, len(layout.dt), layout.undeformed.flows
    law = diffusion(method, params.A, params.sigma, flows, forward_only=bool(like.drivers))
    keys = jax.random.split(key, 3)
    first = semidefinite_factor(law.stationary()) @ jax.random.normal(keys[0], (state,))
    shocks = interval_shocks(key, order, like, None) if given is None else given
    errors = jax.random.normal(keys[2], (rows, n))
    errors = errors * params.noise if params.noise.ndim == 1 else errors @ params.noise.T
    # The trend passes through the same slots as the process, so flows of it are exact too.
    start = jnp.pad(first, (0, len(layout.undeformed.variables))), jnp.zeros(())
    reads, variables = np.array(layout.reads(state)), np.array(layout.undeformed.variables, int)
    blank = jnp.where(jnp.isnan(like.table), jnp.nan, errors + like.effects(params.beta))

    def moves(slots: Slots, dt: Array, speed: Array, shocks: Array) -> tuple[Array, ...]:
        steps, scaled = law.over(dt * speed), deformed(slots, speed)
        drawn = jax.vmap(lambda q, e: matvec(semidefinite_factor(q), e))(steps.covariance, shocks)
        pushes = scaled.lift(drawn[..., None], state)[..., 0]
        shares = slots.weights * jnp.where(np.array(slots.integral, bool), dt[:, None], 1.0)
        return scaled.extend(steps).transition, pushes, dt * speed, shares

    def advance(
        before: tuple[Array, Array], row: tuple[tuple[Array, ...], Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (transition, push, length, shares), gain, error = row
        middle = before[1] + length / 2 * np.array(layout.undeformed.integral, float)
        trend = jnp.pad(shares * params.slope[variables] * middle, (state, 0))
        now, s = matvec(transition, before[0]) + push + trend, before[1] + length
        level = params.mean + jnp.where(reads < state, params.slope * s, 0.0)
        return (now, s), gain * (level + now[reads]) + error

    if not like.drivers:
        speed = deformation(params.c, like.z, layout.dt).speed
        steps = (moves(layout.undeformed, layout.dt, speed, shocks), layout.gains, blank)
        return like.with_table(lax.scan(advance, start, steps)[1])

    def path(level: Array) -> tuple[Array, Array]:
        def step(carry: Any, row: Any) -> tuple[Any, tuple[Array, Array]]:
            (before, memory), (slots, dt, shock, z, gain, error) = carry, row
            own = recall(like.drivers, memory)
            z = jnp.where(jnp.isnan(z).any(), z, z.at[-len(own) :].set(own))
            speed = jnp.where(jnp.isnan(z).any(), 1.0, jnp.exp(z @ params.c - level))
            move = take(moves(*take((slots, dt, speed, shock), None)), 0)
            now, values = advance(before, (move, gain, error))
            return (now, remember(like.drivers, memory, values)), (values, z)

        steps = (layout.undeformed, layout.dt, shocks, like.z, layout.gains, blank)
        return lax.scan(step, (start, like.past), steps)[1]

    table, z = _settle(path, lambda z: deformation(params.c, z, layout.dt).level, like)
    return replace(like.with_table(table), z=z)


def _settle(
    path: Callable[[Array], tuple[Array, Array]], level_of: Callable[[Array], Array], like: Sampled
) -> tuple[Float[Array, "T n"], Array]:
    """The path whose drivers give the very level of the clock under which it was drawn.

    The level is an average over the whole sample, so the same shocks are used again until it stops
    moving. Drivers that jump may leave no exact solution, only one that is off by O(1/T).
    """

    def redraw(carry: _Redrawn) -> _Redrawn:
        rounds, _, level, _ = carry
        drawn = path(level)
        return rounds + 1, level, level_of(drawn[1]), drawn

    def unsettled(carry: _Redrawn) -> Array:
        return (carry[0] < _ROUNDS) & ~(jnp.abs(carry[1] - carry[2]) < 1e-10)

    z = jnp.asarray(like.z)
    first = (0, jnp.inf, level_of(z), (jnp.asarray(like.table), z))
    return lax.while_loop(unsettled, redraw, first)[3]
