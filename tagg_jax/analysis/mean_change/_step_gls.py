"""Generalised least squares for a step in the fine series, before every window."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.derivatives import largest_in_batch
from ...statespace._innovations import Whitener
from ...statespace._interventions import intervention_sums
from ...statespace._timeline import Grid, LengthTable
from ...statespace._windows import Windows

T = TypeVar("T")


class StepRegressions(NamedTuple):
    """For a step `z` before each window, the columns `X` and their covariance `S`."""

    products: Float[Array, "n c"]
    """`z' inv(S) X`."""
    squares: Float[Array, " n"]
    """`z' inv(S) z`; zero where there is no such step or the data cannot show it."""
    periods: Int[Array, " n"]
    """The first fine period of each step."""
    whitened: Float[Array, "steps c"]
    """The standardised innovations of `X`, with rows of zeros among them."""


def change_periods(
    windows: Windows, seen: Bool[Array, " n"]
) -> tuple[Int[Array, " n"], Bool[Array, " n"]]:
    """When a step starts that each window is the first to observe, and whether there is one."""
    before = jnp.append(-1, lax.cummax(jnp.where(seen, windows.stop, -1))[:-1])
    opening = lax.cummin(jnp.where(seen, windows.start, windows.stop.max()), reverse=True)
    return jnp.maximum(before, opening), seen & (before >= 0) & (windows.stop > before)


def with_shared_mask(function: Callable[[Array], T], seen: Bool[Array, " n"]) -> T:
    """`function(seen)`. Under `vmap`, if all rows agree on `seen`, what follows from it is shared.

    Gains and variances depend on the values only through this mask, so a Monte Carlo run then
    computes them once for a whole tile.
    """
    common = largest_in_batch(seen.astype(jnp.int8)) > 0
    differs = largest_in_batch((seen != common).any()[None].astype(jnp.int8))[0]
    return lax.cond(differs, lambda: function(seen), lambda: function(common))


def regress_on_steps(
    whitener: Whitener,
    coefficients: Float[Array, " count"],
    windows: Windows,
    seen: Bool[Array, " n"],
    plan: Grid | LengthTable,
    columns: Float[Array, "n c"],
) -> StepRegressions:
    """Regress on every step. `whitener` must come from these `windows`, `seen` and `plan`."""
    forward = whitener.forward_pass(coefficients, columns)
    entries = whitener.timeline.level_entries(windows)[..., None]
    products, squares = (sums[:, 0] for sums in intervention_sums(forward, entries))
    periods, possible = change_periods(windows, seen)
    if isinstance(plan, Grid):
        products, squares = (
            a.at[periods * plan.ties].get(mode="clip") for a in (products, squares)
        )
    return StepRegressions(products, jnp.where(possible, squares, 0.0), periods, forward.whitened)
