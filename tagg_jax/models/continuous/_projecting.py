"""The latent path of a continuous-time autoregression between, before and after its data."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import host_array
from ..._compile import compiled
from ..._limits import MAX_CELLS, MAX_GRID, check_size
from ..._numerics.covariance import Banded, Mapped
from ..._trees import array_module, possibly, replace
from ..._typing import Name, Numbers
from ...data._base import pad_rows, padded, room_for
from ...data._checks import (
    HOWS,
    as_floats,
    check_choice,
    check_integer,
    per_column,
    refuse_where,
    require_finite,
)
from ...data._dates import Dates, span_of
from ...data._drivers import advance, recall
from ...data._sampled import Sampled, holds_dates, time_labels
from ...filters._intervals import ColumnWindows, Layout, deformation
from ...filters.continuous import Method, run_smoother, run_states
from .._projection import Projection, projection
from ._params import ContinuousParams
from ._system import build_system, observed

Readings = str | Sequence[str] | Mapping[Name, str]
"""`how` for all variables, for each in turn, or for some by name."""


def smoothed(
    method: Method,
    params: ContinuousParams,
    data: Sampled,
    t: Any,
    how: Readings,
    exog: Numbers | None,
) -> Projection:
    """See `ContinuousAR.smooth`."""
    how = _readings(how, data)
    if t is None:
        times, first, dates = data.t, data.dt[0], data.dates or time_labels(data.t)
    else:
        times, first, dates = _asked_times(t, data, stocks=set(how) == {"last"})
    edges = array_module(times, first).concatenate([times[:1] - first, times])
    if exog is None and t is None and how == data.how and not _spans_several(data):
        rows = data.exog
    else:
        rows = data.regressors_at(exog, dates, len(times))
    return _labelled(method, params, data, edges, how, None, rows, dates)


def _spans_several(data: Sampled) -> bool:
    """Whether a value may cover more than its own interval. Traced spans do not show it."""
    flows = set(data.how) != {"last"}
    return flows and possibly(lambda span: span > 1, data.span)


def state_path(
    method: Method, params: ContinuousParams, data: Sampled, filtered: bool
) -> Projection:
    """See `ContinuousAR.states`."""
    found = _states(method, params, padded(data, params), filtered).between(0, len(data.t))
    n = len(data.how)
    variables = data.columns or [f"u{j}" if n > 1 else "u" for j in range(n)]
    prefixes = ["", "D ", *(f"D^{k} " for k in range(2, len(params.A)))][: len(params.A)]
    columns = tuple(f"{prefix}{name}" for prefix in prefixes for name in variables)
    return replace(found, dates=data.dates or time_labels(data.t), columns=columns, origin=None)


@compiled
def _states(method: Method, params: ContinuousParams, data: Sampled, filtered: bool) -> Projection:
    system, values, _ = observed(method, params, data)
    return projection(*run_states(system, values, len(params.A) * len(params.mean), filtered))


def forecasted(
    method: Method,
    params: ContinuousParams,
    data: Sampled,
    h: int,
    step: Numbers | None,
    z: Numbers | None,
    how: Readings | None,
    exog: Numbers | None,
) -> Projection:
    """See `ContinuousAR.forecast`."""
    h = check_integer("h", h, 1)
    check_size("h", h, MAX_GRID)
    rows, xp = len(data.t), array_module(data.t, data.dt, step)
    dates = span_of(data.dates, rows, rows + h) if step is None else None
    if step is None:
        step = xp.nanmedian(xp.where(data.dt > 0, data.dt, np.nan))
    gaps = as_floats("step", step)
    if gaps.shape not in ((), (h,)):
        raise ValueError(f"step must be one length, or one for each of {h} steps; got {gaps.shape}")
    refuse_where(~(gaps > 0) | xp.isinf(gaps), "step", gaps, "be positive and finite")
    edges = data.t[-1] + xp.pad(xp.broadcast_to(gaps, h).cumsum(), (1, 0))
    if dates is not None:
        from ...data._sampled_dates import continued_times

        edges = continued_times(data, dates, edges)
    future = _future_drivers(z, data, h)
    how = data.how if how is None else _readings(how, data)
    if data.exog is not None and len(data.exog) > rows:
        # A batch hands each series its own future in further rows.
        exog, data = data.exog[rows : rows + h], replace(data, exog=data.exog[:rows])
    ahead = data.regressors_at(exog, dates, h)
    return _labelled(
        method, params, data, edges, how, future, ahead, dates or time_labels(edges[1:])
    )


def _readings(how: Readings, data: Sampled) -> tuple[str, ...]:
    hows = per_column("how", how, "last", len(data.how), data.columns)
    return tuple(check_choice("how", one, HOWS) for one in hows)


def _asked_times(t: Any, data: Sampled, stocks: bool) -> tuple[Any, Any, Dates | None]:
    """The times as numbers, the length of the interval that ends at the first, and labels."""
    first, dates = None, None
    if holds_dates(t):
        from ...data._sampled_dates import asked_dates

        t, first, dates = asked_dates(t, data)
    times = as_floats("t", t)
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"t must be a time or a vector of times; got shape {times.shape}")
    times, xp = times.reshape(-1), array_module(times)
    require_finite("t", times)
    if stocks:
        return times, 0.0, dates or time_labels(times)
    if len(times) == 1 and first is None:
        raise ValueError("one time does not show how long the interval of a flow is: give two")
    refuse_where(xp.pad(xp.diff(times) <= 0, (1, 0)), "t", times, "increase, to bound intervals")
    return times, times[1] - times[0] if first is None else first, dates or time_labels(times)


def _future_drivers(z: Numbers | None, data: Sampled, h: int) -> Float[Array, "h m"] | None:
    """The drivers of the next `h` intervals, NaN where they are not known."""
    if data.z is None:
        if z is not None:
            raise ValueError("z is given for the forecast, but the data have no drivers")
        return None
    count = data.z.shape[-1]
    if z is not None:
        rows = as_floats("z", z)
        rows = rows[:, None] if rows.ndim == 1 and count == 1 else rows
        if rows.shape != (h, count):
            raise ValueError(f"z must have shape {(h, count)}, a row a step; got {rows.shape}")
        refuse_where(array_module(rows).isinf(rows), "z", rows, "be finite, or NaN if unknown")
        return rows
    future = jnp.full((h, count), jnp.nan)
    if data.past is None:
        return future
    known = recall(data.drivers, advance(data.drivers, data.past, data.table)[0])
    return future.at[0, -len(known) :].set(known)


def _labelled(
    method: Method,
    params: ContinuousParams,
    data: Sampled,
    edges: Float[Array, " edges"],
    how: tuple[str, ...],
    future: Float[Array, "h m"] | None,
    exog: Float[Array, "rows regressors"] | None,
    dates: Dates | None,
) -> Projection:
    n = len(how)
    size = n * (len(params.A) + 1) + sum(data.depths)
    check_size("the smoother's work space", (len(data.t) + len(edges)) * n * size**2, MAX_CELLS)
    rows = len(edges) - 1
    if (room := room_for(rows, params, data, edges, future, exog)) > rows:
        exog = pad_rows(jax.device_get(exog), room, 0)
        # Further intervals follow, as long as the data's are on average.
        later = edges[-1] + np.mean(data.dt) * np.arange(1, room - rows + 1)
        edges, future = (
            host_array(np.r_[edges, later]),
            pad_rows(jax.device_get(future), room, np.nan),
        )
    result = _project(
        method, params, padded(data, params, edges), edges, how, future, exog
    ).between(0, rows)
    return replace(result, dates=dates, columns=data.columns, origin=None)


@compiled
def _project(
    method: Method,
    params: ContinuousParams,
    data: Sampled,
    edges: Float[Array, " edges"],
    how: tuple[str, ...],
    future: Float[Array, "h m"] | None,
    exog: Float[Array, "rows regressors"] | None,
) -> Projection:
    """Each variable read as `how` over the intervals between `edges`, given all the data.

    The data's intervals are cut at the edges, and what is asked for joins as unobserved columns.
    """
    own, (count, n) = data.layout(), data.table.shape
    points = jnp.concatenate([data.t[:1] - data.dt[:1], data.t, edges])
    order = jnp.argsort(points)
    row_of, rows = jnp.argsort(order), len(points)
    bounds, asked = row_of[: count + 1], row_of[count + 1 :]
    dt = jnp.diff(points[order], prepend=points.min())

    def placed(at: Array, values: Array, fill: float) -> Array:
        return jnp.full((rows, *values.shape[1:]), fill, values.dtype).at[at].set(values)

    def column(at: Array, closes: Array, first: Array, width: Array, *kind: Any) -> ColumnWindows:
        return ColumnWindows(
            placed(at, closes, False), placed(at, first, 0), placed(at, width, 1), *kind
        )

    columns = [
        column(bounds[1:], c.closes, first, c.width, c.variable, c.how, c.depth)
        for c in own.columns
        for first in [jnp.where(c.first < 0, -1, bounds[c.first] + 1)]
    ]
    windows = (asked[1:], jnp.ones(len(edges) - 1, bool), asked[:-1] + 1, jnp.diff(edges))
    columns += [column(*windows, j, kind, int(kind != "last")) for j, kind in enumerate(how)]
    layout = Layout(dt, tuple(columns))

    clock = deformation(params.c, data.z, own.dt)
    speed = jnp.pad(clock.speed, 1, constant_values=1.0)[jnp.searchsorted(bounds, np.arange(rows))]
    if future is not None:
        known = ~jnp.isnan(future).any(1)
        index = jnp.where(known[:, None], future, 0.0) @ params.c - clock.level
        speed = speed.at[asked[1:]].set(jnp.exp(jnp.where(known, index, 0.0)))
    gains = layout.gains
    places = layout.places(speed) - jnp.cumsum(dt * speed)[bounds[0]]
    expected = jnp.tile(params.mean, 2) + jnp.tile(params.slope, 2) * places
    system = build_system(method, params, layout, speed)
    table = jnp.where(
        system.seen, placed(bounds[1:], data.table - data.effects(params.beta), 0.0), 0.0
    )
    wanted = layout.reads(len(params.A) * n)[n:]
    mean, error = run_smoother(system, table / gains[:, :n] - expected[:, :n], wanted)

    gain = gains[asked[1:], n:]
    centre = gain * (mean.reshape(rows, n) + expected[:, n:])[asked[1:]]
    centre = centre if exog is None or params.beta is None else centre + exog @ params.beta
    pick = Banded((asked[1:, None] * n + np.arange(n)).ravel(), gain.reshape(-1, 1))
    return projection(centre if data.vector else centre[:, 0], Mapped(error, pick))
