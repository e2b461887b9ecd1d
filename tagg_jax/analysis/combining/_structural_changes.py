"""Restricted forecasts when a change is foreseen (Guerrero and Pena, sections 4.2 to 4.4).

Each change revises the forecast's mean or covariance, and the basic rule does the rest.
"""

from collections.abc import Callable
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._compile import compiled
from ..._numerics.linalg import solve_positive
from ..._numerics.polynomials import to_partials
from ..._numerics.scalar_search import maximise, reconciling_variance
from ..._trees import replace
from ...estimation._portmanteau import ChiSquaredTest
from ...models._projection import Projection, projection
from ...models.arima._structure import ARIMAParams, coefficients
from ...statespace._arima import Orders
from ._combine import (
    Combined,
    Restrictions,
    apply_rule,
    compare_restrictions,
    compatibility,
    revised,
)
from ._conditioning import explained

_EDGE = 0.999
"""The largest partial autocorrelation that changed parameters may have."""

_TRIALS = 80
"""Levenberg-Marquardt steps, a fixed number so that the search can be differentiated."""


class ChangeEstimates(TypedDict, total=False):
    """The fields of `Restricted` that describe a change."""

    omega: Array
    delta: Array
    shape: ChiSquaredTest
    sigma_v: Array
    params: ARIMAParams
    boundary: Array


def step_response(delta: Float[Array, ""] | float, after: Bool[Array, " n"]) -> Float[Array, " n"]:
    """The solution of `(1 - delta B) d = 1` on the periods `after` a step, and zero before."""
    return jnp.cumsum(after * jnp.cumprod(jnp.where(jnp.cumsum(after) > 1, delta, 1.0)))


def _shifted(prior: Projection, change: Array, added: Array) -> Projection:
    return revised(prior, change, added, jnp.zeros((len(change), 0)))


@compiled
def deterministic(
    prior: Projection, given: Restrictions, after: Array, delta: Array | None
) -> tuple[Combined, ChangeEstimates]:
    """Add the effect `omega / (1 - delta B)` of a step that best explains the discrepancy (4.6)."""
    conflict = compare_restrictions(prior, given)[1]
    root, rank = conflict.rows.root, conflict.rows.rank
    white = root @ conflict.gap

    def fit(delta: Array) -> tuple[Array, Array]:
        column = root @ (given.C @ step_response(delta, after))
        omega = column @ white / jnp.maximum(column @ column, 1e-300)
        return omega, ((white - omega * column) ** 2).sum()

    estimated = 1
    if delta is None:
        best = maximise(lambda d: -fit(d)[1] / (1 + white @ white), jnp.zeros(()), jnp.ones(()), 5)
        delta = jnp.where(rank > 1, best, 0.0)
        estimated = 1 + ((delta > 0) & (delta < 1))
    omega, left = fit(delta)
    effect = omega * step_response(delta, after)
    found = apply_rule(_shifted(prior, effect, 0 * effect), given)[0]
    # What the dynamic form leaves is spread by the rule and counts as part of the effect, which
    # then solves the restrictions exactly, as in (4.8).
    found = replace(found, **compatibility(0 * found.statistic, rank)._asdict())
    return found, {"omega": omega, "delta": delta, "shape": compatibility(left, rank - estimated)}


@compiled
def stochastic(
    prior: Projection, given: Restrictions, after: Array, critical: Float[Array, " m+1"]
) -> tuple[Combined, ChangeEstimates]:
    """Add the least white noise (4.11) that passes the test (4.13). `critical` goes by its df."""
    conflict = compare_restrictions(prior, given)[1]
    root = conflict.rows.root
    white, rows = root @ conflict.gap, root @ (given.C * after)

    def statistic(variance: Array) -> Array:
        return white @ solve_positive(jnp.eye(len(rows)) + variance * spread, white[:, None])[:, 0]

    spread = rows @ rows.T
    variance = reconciling_variance(statistic, critical[conflict.rows.rank])
    found = apply_rule(_shifted(prior, 0.0 * after, variance * after), given)[0]
    return found, {"sigma_v": jnp.sqrt(variance)}


def _largest_partial(orders: Orders, values: Array) -> Array:
    parts = zip(orders.split(values), (1, -1, 1, -1), strict=True)
    partials = [to_partials(sign * part) for part, sign in parts if len(part)]
    return jnp.abs(jnp.concatenate(partials)).max()


def changed_parameters(
    project: Callable[[ARIMAParams], Projection],
    orders: Orders,
    params: ARIMAParams,
    free: tuple[int, ...],
    given: Restrictions,
) -> tuple[Combined, ChangeEstimates]:
    """Move the `free` ARMA coefficients towards the restrictions by Levenberg-Marquardt (4.17)."""
    prior, original, index = project(params), coefficients(params), np.array(free)
    root = compare_restrictions(prior, given)[1].rows.root
    edge = jnp.maximum(_EDGE, _largest_partial(orders, original))

    def at(move: Array) -> ARIMAParams:
        parts = orders.split(original.at[index].add(move))
        return replace(params, **dict(zip(("ar", "ma", "sar", "sma"), parts, strict=True)))

    def discrepancy(move: Array) -> tuple[Array, Array]:
        white = root @ (given.y - given.C @ project(at(move))._centre)
        return white, white

    def attempt(carry: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        best, trial, damping = carry
        valid = _largest_partial(orders, original.at[index].add(trial)) <= edge
        slope, white = jax.jacfwd(discrepancy, has_aux=True)(jnp.where(valid, trial, best[0]))
        better = valid & (white @ white <= best[1] @ best[1])
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), (trial, white, slope), best)
        damping = jnp.clip(jnp.where(better, damping / 5, damping * 4), 1e-9, 1e12)
        gram = best[2].T @ best[2]
        gram = gram + (damping * jnp.trace(gram) + 1e-300) * jnp.eye(len(free))
        step = solve_positive(gram, (best[1] @ best[2])[:, None])[:, 0]
        return (best, best[0] - step, damping), (slope, white)

    zero = jnp.zeros(len(free))
    init = ((zero, jnp.full(len(root), 1e150), jnp.zeros((len(root), len(free)))), zero, 1.0)
    (best, _, _), (slopes, whites) = lax.scan(attempt, init, length=_TRIALS)
    changed = at(best[0])
    centre = prior._centre.reshape(prior.mean.shape)
    error = project(changed)._error
    found = apply_rule(projection(centre, error, prior._loose, prior._reach), given)[0]
    parts, columns = explained(slopes[0], whites[0])
    found = replace(
        found, **compatibility(parts @ parts + 0 * found.statistic, columns.rank)._asdict()
    )
    boundary = _largest_partial(orders, coefficients(changed)) > _EDGE - 1e-3
    return found, {"params": changed, "boundary": boundary}
