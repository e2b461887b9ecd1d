"""The clock and the latent path of a continuous-time fit, as tables and plots."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from ..._arrays import Either
from ..._typing import Axes, Panels
from ...data._dates import Dates
from ...data._periods import is_dated
from ...data._sampled import Sampled
from ...data._sampled_dates import instants
from ...display._axes import batch_index, literal, panels
from ._params import ContinuousParams

if TYPE_CHECKING:
    from ._clock import Clock
    from ._model import ContinuousAR

_POINTS = 800
"""How finely a latent path is drawn between the data's own times."""


def clock_frame(clock: "Clock") -> pd.DataFrame:
    """One row per interval, and per series in a batch."""
    *batch, rows = clock.speed.shape
    index = clock.dates.index if clock.dates else pd.RangeIndex(rows)
    index = batch_index(clock.names, batch, index)
    return pd.DataFrame(
        {name: np.ravel(getattr(clock, name)) for name in ("t", "s", "speed")}, index
    )


def _placed(times: np.ndarray, t: Either, dates: Dates | None) -> np.ndarray:
    """`times` as dates if the rows at `t` have some."""
    if dates is None or not is_dated(dates.index) or len(t) < 2:
        return np.asarray(times)
    moments, t = instants(dates.index).tz_localize(None), np.asarray(t)
    days = np.asarray((moments - moments[0]) / pd.Timedelta(days=1))
    at = np.interp(times, t, days) + np.minimum(times - t[0], 0) * days[1] / (t[1] - t[0])
    return (moments[0] + pd.to_timedelta(at, unit="D")).to_numpy()


def plot_clock(clock: "Clock", ax: Axes, shade: ArrayLike | None) -> Any:
    """The speed as steps around 1."""
    if clock.speed.ndim > 1:
        raise ValueError("a plot shows one series: take the clock of one fit, such as fits[0]")
    if shade is not None and np.shape(shade) != clock.speed.shape:
        raise ValueError(
            f"shade needs {len(clock.speed)} flags, one an interval; got {np.shape(shade)}"
        )
    (axes,) = panels(1, ax)
    t, speed = np.asarray(clock.t), np.asarray(clock.speed)
    edges = _placed(np.r_[t[0] - clock.s[0] / speed[0], t], t, clock.dates)
    axes.step(edges, np.r_[speed[0], speed], where="pre", lw=1.2)
    axes.axhline(1, color="0.5", lw=0.8, ls=":")
    for i in np.flatnonzero(np.zeros(0) if shade is None else np.asarray(shade, bool)):
        axes.axvspan(edges[i], edges[i + 1], color="0.88", lw=0, zorder=0)
    axes.set_ylabel("speed of the clock")
    return axes


def plot_continuous(
    model: "ContinuousAR", params: ContinuousParams, data: Sampled, level: float, ax: Panels
) -> Any:
    """Stocks as points and flows as their average rates, over the smoothed path."""
    t, layout = np.asarray(data.t), data.layout()
    starts = t - data.dt
    times = np.union1d(t, np.linspace(starts[0], t[-1], _POINTS))
    path = model.smooth(params, data, times, exog=None if data.exog is None else 0)
    table = data.table - data.effects(params.beta)
    mean, lower, upper = (
        np.reshape(a, (len(times), -1)) for a in (path.mean, *path.interval(level))
    )
    axes, at = panels(model.dim + (data.z is not None), ax), _placed(times, t, data.dates)
    for j, (one, column) in enumerate(zip(axes, layout.columns, strict=False)):
        one.fill_between(at, lower[:, j], upper[:, j], alpha=0.25, lw=0, label=f"{level:.0%} band")
        one.plot(at, mean[:, j], lw=1.0, label="latent path")
        seen = np.asarray(column.closes)
        values = np.asarray(table[:, j] / column.gain)[seen]
        opens, ends = (
            _placed(e[seen], t, data.dates) for e in (starts[np.asarray(column.first)], t)
        )
        if column.how in ("sum", "mean"):
            one.hlines(values, opens, ends, color="k", lw=1.2, label="observed average")
        else:
            one.plot(ends if column.how == "last" else opens, values, "k.", ms=3, label="observed")
        name = literal(data.columns[j]) if data.columns else ""
        one.set_ylabel(name if data.exog is None else f"{name} less regressors".strip())
    axes[0].legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
    if data.z is not None:
        plot_clock(model.clock(params, data), axes[-1], None)
    return axes[0] if len(axes) == 1 else axes
