"""Projections of the fine series and of the state: between, before and after the observations.

They equal (6), the estimate of Theorem 2 in McElroy and Monsell, and the covariance of its error.
The Kalman smoother finds them without forming either matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._arrays import Either
from ...statespace._filtered import estimate_starts_in_turn
from ...statespace._innovations import whitener_on
from ...statespace._kalman import State
from ...statespace._period_steps import period_timeline
from ...statespace._smoother import estimate_constants, kalman_smoother
from ...statespace._timeline import Grid, LengthTable
from ...statespace._windows import consecutive
from .._projection import Projection, projection
from ._regression import LinearForm, Observed, design, regression


def fine_design(
    form: LinearForm, exog: Array | None, first: Either | int, periods: int
) -> Float[Array, "periods columns"]:
    """The deterministic columns from period `first` on; NaN where `exog` has no row."""
    if (n := form.process.variables) > 1:
        return jnp.tile(jnp.eye(n, n * form.has_mean), (periods, 1))
    t = first + jnp.arange(periods)
    points = consecutive(jnp.ones(periods, int), "last").shifted(jnp.asarray(first))
    columns = design(form.process, form.has_mean, points, None)
    if exog is None or form.process.varying:
        return columns
    known = ((t >= 0) & (t < len(exog)))[:, None]
    return jnp.hstack([columns, jnp.where(known, exog[jnp.clip(t, 0, len(exog) - 1)], jnp.nan)])


class Smoothing(NamedTuple):
    """A projection of the fine series, with constants that were estimated along with it."""

    projection: Projection
    size: Float[Array, " constants"]
    root: Float[Array, "constants constants"]
    """Their errors, as multiples of the normals behind the last columns of the error's factor."""
    residuals: Float[Array, " steps"]
    """Standardised innovations less the constants' effects; NaN where nothing is seen."""


def smooth_with_constants(
    form: LinearForm,
    data: Observed,
    grid: Grid,
    before: Int[Array, ""] | int,
    fine: Float[Array, "periods columns"],
    observed: Float[Array, "n constants"],
    added: bool,
    stop: Int[Array, ""] | int | None = None,
) -> Smoothing:
    """Project on `grid`, which starts `before` periods ahead of the data.

    The result is the process plus `fine` times the first slopes. The data also hold unknown
    multiples of the columns `observed`. If `added`, the result holds those multiples of `fine` too;
    if not, a column of zeros is padding. So are the periods from `stop` on.
    """
    series, at = regression(form.process, form.has_mean, data), form.coefficients
    process = series.bind(form.process, at)
    windows, stop = series.windows.shifted(before), grid.periods if stop is None else stop
    n, timeline = process.variables, period_timeline(windows, series.seen, grid, 0, stop)
    timeline = timeline.recording(n, grid.ties)
    whitener = whitener_on(timeline, process, windows, series.seen, at)

    # Columns: the data, the effect of each starting value, and that of each constant.
    r, extra = process.starts, observed.shape[1]
    unseen = jnp.zeros((len(series.seen), r))
    columns = whitener.lay_out(jnp.hstack([series.errors(form.slopes), unseen, -observed]))
    smoothed = kalman_smoother(
        whitener.system(at),
        whitener.augmented_start(at, 1 + r + extra),
        columns,
        whitener.seen,
        grid.ties // n,
        lambda step: -1 if step.shown is None else process.size + timeline.totals - step.shown,
    )
    if added:
        smoothed = smoothed._replace(means=smoothed.means.at[:, 1 + r :].add(fine))
    left_open = jnp.zeros((0, 0)) if whitener.pivots is None else whitener.pivots.open_starts
    left_open = jnp.pad(left_open, (0, extra))
    if extra and not added:
        left_open += jnp.diag(jnp.pad(~columns[:, 1 + r :].any(0), (r, 0)))
    mean, error, loose, multiples, root = estimate_constants(smoothed, left_open)

    # A window beyond the grid, which only traced lengths can cause, must not pass for missing.
    level = jnp.where((series.seen & (windows.stop > stop)).any(), jnp.nan, series.level)
    mean = mean + level + fine @ form.slopes[: fine.shape[1]]
    reach = process.reach(at, jnp.arange(grid.periods * n) // n)
    mean = mean if windows.variable is None else mean.reshape(-1, n)
    found = projection(mean, error.scaled(form.sigma), loose[:, :r], reach)
    residuals = jnp.where(whitener.seen, smoothed.whitened @ jnp.append(1.0, -multiples), jnp.nan)
    return Smoothing(found, -multiples[r:], form.sigma * root[r:, r:], residuals)


def smooth(
    form: LinearForm,
    data: Observed,
    grid: Grid,
    before: Int[Array, ""] | int,
    uncertain_beta: bool,
    stop: Int[Array, ""] | None = None,
) -> Projection:
    """Project on the periods of `grid`, which starts `before` periods ahead of the data."""
    fine = fine_design(form, data.exog, -before, grid.periods)
    columns: Any = np.zeros((data.x.size, 0))
    if uncertain_beta:
        columns = regression(form.process, form.has_mean, data).design
    return smooth_with_constants(
        form, data, grid, before, fine, columns, uncertain_beta, stop
    ).projection


def states(
    form: LinearForm,
    data: Observed,
    grid: Grid,
    weights: Float[Array, "*sums m"],
    filtered: bool,
    stop: Int[Array, ""],
) -> Projection:
    """Project `weights @ state` on `grid`, whose periods from `stop` on are padding."""
    series, at = regression(form.process, form.has_mean, data), form.coefficients
    process, rows = series.bind(form.process, at), jnp.atleast_2d(weights)
    windows, r = series.windows, process.starts
    timeline = period_timeline(windows, series.seen, grid, 0, stop)
    whitener = whitener_on(timeline, process, windows, series.seen, at)
    errors = series.errors(form.slopes) + series.level * windows.polynomial(0)[:, None]
    system, columns = whitener.system(at), whitener.lay_out(jnp.pad(errors, ((0, 0), (0, r))))
    found = kalman_smoother(
        system,
        whitener.augmented_start(at, 1 + r),
        columns,
        whitener.seen,
        grid.ties,
        weights=rows,
        filtered=filtered,
    )
    mean, error, loose = found.means[:, 0], found.error, found.means[:, 1:]
    if whitener.pivots is not None and filtered:
        mean, error, loose = estimate_starts_in_turn(found, whitener.pivots.used)
    elif whitener.pivots is not None:
        mean, error, loose, *_ = estimate_constants(found, whitener.pivots.open_starts)
    mean = jnp.where((series.seen & (windows.stop > stop)).any(), jnp.nan, mean)
    reach = process.state_reach(at, jnp.arange(grid.periods))[:, None]
    reach *= (jnp.abs(rows) * process.state_units()).sum(1)
    mean = mean.reshape(grid.periods, *weights.shape[:-1])
    return projection(mean, error.scaled(form.sigma), loose, reach.ravel())


def forecast(
    form: LinearForm,
    data: Observed,
    plan: Grid | LengthTable,
    h: int,
    stop: Int[Array, ""] | int | None = None,
) -> Projection:
    """Project on the next `h` periods from the last state. Those from `stop` on are padding."""
    series, whitener = form.prepare(data, plan)
    process, at = whitener.process, form.coefficients
    last = whitener.run(at, whitener.lay_out(series.errors(form.slopes)))[1]
    means, end = last.mean, series.windows.stop.max()
    if whitener.pivots is not None:
        means = jnp.hstack([means, whitener.pivots.open_states[: process.size]])

    nothing = consecutive(jnp.zeros(1, int), "last")
    timeline = period_timeline(
        nothing, jnp.zeros(1, bool), Grid(h), 0, h if stop is None else stop
    ).recording()
    start = State(lax.pad(means, 0.0, [(0, 2, 0), (0, 0, 0)]), jnp.pad(last.cov, (0, 2)))
    blank = jnp.zeros((h, means.shape[1]))
    ahead = kalman_smoother(timeline.system(process.from_period(end), at), start, blank, None)
    mean = ahead.means[:, 0] + series.level + fine_design(form, data.exog, end, h) @ form.slopes
    reach = process.reach(at, end + jnp.arange(h))
    return projection(mean, ahead.error.scaled(form.sigma), ahead.means[:, 1:], reach)
