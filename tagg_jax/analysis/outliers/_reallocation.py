"""`reallocation`: outliers that only move activity between neighbouring observations."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._compile import compiled
from ..._limits import MAX_CELLS, check_size
from ..._trees import is_traced, replace, to_host, when_known
from ..._typing import Executor, PathLike, Position
from ...batch._names import BySeries
from ...batch._scheduler import scheduled
from ...data._base import padded, room_for
from ...data._dates import date_note
from ...data._windowed import AbstractWindowed
from ...display._result import Result
from ...estimation._fit import Fit
from ...estimation._portmanteau import ChiSquaredTest
from ...models._objective import Params
from ...models._projection import Projection
from .._common import for_each, linear_part
from .._locate import locate
from ..combining._combine import Restrictions, apply_rule, dense_projection, unlabelled
from ..combining._conditioning import explained
from ._layout import ModelLayout, layout_of, upper_tail

if TYPE_CHECKING:
    import pandas as pd


class Reallocation(eqx.Module, Result):
    """Additive outliers on a block of observations, whose total is zero.

    Attributes:
        positions: The observations in the block, in the order of the residuals.
        effect: What was moved to each, with its covariance.
        unrestricted: The outliers if their total is free.
        balanced: The test that the total is zero (6.20). A small p-value means that the outliers
            are more than a reallocation.
        present: The test of no outliers against a reallocation (6.21).
        adjusted: The data without `effect`.
    """

    positions: Int[np.ndarray, " block"]
    effect: Projection
    unrestricted: Projection
    balanced: ChiSquaredTest
    present: ChiSquaredTest
    adjusted: AbstractWindowed

    def _remarks_on_frame(self) -> list[str]:
        line = "{}: {:.4g} on {} df, p = {:.3g}".format
        return [line("the total is zero", *self.balanced), line("nothing moved", *self.present)]

    def to_frame(self) -> "pd.DataFrame":
        """One row for each observation of the block."""
        from ._display import reallocation_frame

        return reallocation_frame(self)


@compiled
def _reallocate(
    layout: ModelLayout, params: Params, data: AbstractWindowed, rows: Int[np.ndarray, " block"]
) -> tuple[Projection, Projection, ChiSquaredTest, ChiSquaredTest, Float[Array, " n"]]:
    form, block = layout.model._form(params, data), len(rows)
    series, whitener = form.prepare(data, layout.grid)
    pulses = (jnp.arange(len(series.seen))[:, None] == rows).astype(float)
    errors, free = series.errors(form.slopes), np.array(layout.slopes, int)
    columns = jnp.hstack([errors, series.design[:, free], pulses])
    white = whitener.innovations(form.coefficients, columns).standardised
    parts, found = explained(white[:, 1:], white[:, 0])
    spare, variance = None, form.sigma**2
    if layout.sigma:
        spare = whitener.counted.sum() - found.rank - layout.dynamics
        variance = (white[:, 0] @ white[:, 0] - parts @ parts) / jnp.where(
            spare > 0, spare, jnp.nan
        )
    # The last rows of a triangular root belong to the last columns alone.
    root = found.root[-block:, -block:]
    hidden = (found.precision[-block:] == 0).any()
    size = jnp.where(hidden, jnp.nan, parts[-block:] @ root)
    outliers = dense_projection(size, variance * root.T @ root)
    # A mean over a longer window holds more of the total.
    windows = series.windows
    weights = ((windows.high - windows.low) / windows.weight_norm(1))[rows]
    weights = weights if windows.weights is None else jnp.ones(block)
    moved = apply_rule(outliers, Restrictions(weights[None], jnp.zeros(1), jnp.zeros((1, 1))))[0]
    rest = parts[-block:] @ parts[-block:] / variance - moved.statistic
    balanced, present = (
        ChiSquaredTest(statistic, df, upper_tail(statistic, df, spare))
        for statistic, df in ((moved.statistic, 1), (rest, block - 1))
    )
    return unlabelled(moved), outliers, balanced, present, data.response() - pulses @ moved.mean


@scheduled
def reallocation(
    fit: Fit,
    start: Position,
    stop: Position,
    *,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Reallocation | BySeries:
    """Test whether the observations in the fine periods `[start, stop)` were only reshuffled.

    A strike or a change of tax may move sales between months and leave their total as it would
    have been (Wu, Hosking and Ravishanker, 1993). The dynamics are held; free regression
    terms and a free `sigma` are estimated with the outliers. A batch gives a list.

    Args:
        start: The first period of the block, as a position or a date.
        stop: The period after its last.
        executor, checkpoint, progress: As in `fit_many`.
    """
    fit = linear_part(fit, "reallocation")
    if fit._batched:
        return for_each(fit, lambda one, _: reallocation(one, start, stop))
    layout, data = layout_of(fit), fit.data
    first = locate("start", start, data.dates, layout.grid.periods)
    last = locate("stop", stop, data.dates, layout.grid.periods + 1)
    rows = _as_block(data, first, last)
    check_size("the block's length times that of the data", len(rows) * len(data.x), MAX_CELLS // 8)
    grown = padded(data, fit.params)
    layout = layout_of(replace(fit, data=grown), room_for(layout.grid.periods, fit.params, data))
    moved, free, balanced, present, cleaned = to_host(_reallocate(layout, fit.params, grown, rows))
    cleaned = cleaned[: len(data.x)]
    _require_measured(balanced.statistic, first, last)
    return Reallocation(rows, moved, free, balanced, present, to_host(data.with_response(cleaned)))


@when_known
def _require_measured(statistic: Float[Array, ""], first: int, last: int) -> None:
    if np.isnan(statistic):
        raise ValueError(
            f"the outliers in periods [{first}, {last}) cannot be measured: the rest of the data "
            "are too few to say what these values would have been"
        )


def _as_block(data: AbstractWindowed, first: int, last: int) -> np.ndarray:
    """The observations that lie in the periods `[first, last)`."""
    with jax.ensure_compile_time_eval():
        windows = data.windows()
    if not is_traced(windows.start):
        start, stop = np.asarray(windows.start), np.asarray(windows.stop)
    elif getattr(data, "unit", False):
        start, stop = np.arange(len(data.x)), np.arange(len(data.x)) + 1
    else:
        raise TypeError("the windows set the size of the block, so they cannot be traced")
    rows = np.flatnonzero((stop > first) & (start < last) & (stop > start))
    faults = {"is only partly inside it": (start[rows] < first) | (stop[rows] > last)}
    if not is_traced(response := data.response()):
        faults["is missing"] = np.isnan(response)[rows]
    faults["overlaps the one before"] = np.r_[False, start[rows][1:] < stop[rows][:-1]][: len(rows)]
    for fault, holds in faults.items():
        if holds.any():
            row = rows[np.argmax(holds)]
            raise ValueError(
                f"the block [{first}, {last}) cannot be used: observation {row}"
                f"{date_note(data.dates, int(stop[row]) - 1)} {fault}"
            )
    if len(rows) < 2:
        raise ValueError(
            f"a reallocation needs two observations; [{first}, {last}) has {len(rows)}"
        )
    return rows
