"""`tagg nowcast`."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

import tagg_jax as tg

from .._trees import replace
from ..analysis.nowcast._targets import find_target, labels_of, last_values
from ..data._frames import is_dated
from ..data._text import half_year
from ..data._transforms import published
from ..display._axes import time_axis
from ._arguments import NowcastArguments, PerSeries
from ._data import refuse
from ._inputs import chosen
from ._messages import Console, note, one_line
from ._outputs import Drawn, Record, Report, rows_by_series, titled
from ._tables import readable
from ._variables import Variables

_TRENDING = 0.95
"""A first autocorrelation above this suggests a series of levels."""

_HISTORY = 20
"""The published values that a plot shows before the nowcasts."""


def _by_name(settings: PerSeries, names: list[str]) -> dict[str, Any]:
    """The values of an option that is given for all series, for some by name, or both."""
    found = {name: value for whose, value in settings if whose is None for name in names}
    return found | {chosen(names, whose, "series"): value for whose, value in settings if whose}


def _note_levels(data: tg.Multivariate, transforms: dict[str, str]) -> None:
    """Point out the series that look like levels, and of which `transforms` says nothing."""
    for name, values in zip(data.column_names, np.transpose(data.x), strict=True):
        centred = (seen := values[~np.isnan(values)]) - seen.mean()
        if name not in transforms and centred[1:] @ centred[:-1] > _TRENDING * (centred @ centred):
            note(f"{name!r} looks like a level, but the model is stationary; see --transform")


def _as_modelled(data: tg.Multivariate) -> tg.Multivariate:
    """The transformed values, with no way back to the published ones."""
    return replace(data, transforms=None, bases=None)


def _data(o: NowcastArguments, series: dict[str, pd.Series]) -> tg.Multivariate:
    names = list(series)
    if undated := [name for name in names if not is_dated(series[name].index)]:
        raise ValueError(f"{undated[0]!r} has no dates; name their column with --time")
    hows, transforms, every, stamp = (
        _by_name(settings, names) for settings in (o.how, o.transform, o.every, o.stamp)
    )
    how: dict[str, Any] = dict.fromkeys(names, "growth") | hows
    if unset := [name for name in names if name not in hows]:
        # A series without periods, such as one with stamps at odd times, can only be samples.
        plain = tg.Multivariate.from_pandas(series, o.to, how=hows, every=every, stamp=stamp)
        slow = [n for n in unset if plain.k[:, plain.position(n)].max() > 1 or n in every]
        how |= {name: "last" for name in unset if name not in slow}
        if slow:
            note(f"assumed --how growth for {', '.join(slow)}; others are sum, mean, first, last")
    data = tg.Multivariate.from_pandas(
        series, o.to, how=how, transform=transforms, every=every, stamp=stamp
    )
    _note_levels(data, transforms)
    return data if o.published else _as_modelled(data)


def _fit(o: NowcastArguments, data: tg.Multivariate, console: Console) -> tg.Fit:
    if o.load:
        refuse(o, "to a fit from --load", "model", "factors", "lags", "shortest_cycle", "save")
        if not isinstance(getattr(fit := tg.load(o.load), "data", None), tg.Multivariate):
            raise ValueError(f"{o.load} holds no fit of several variables")
        return fit
    if data.dim < 2:
        raise ValueError("a nowcast needs at least two series; for one, use tagg fit --forecast")
    if o.model == "var":
        refuse(o, "to --model var", "factors")
        model: Any = tg.VAR(o.lags or 1, dim=data.dim, shortest_cycle=o.shortest_cycle)
    else:
        model = tg.DynamicFactor(
            o.factors or 1, o.lags or 1, dim=data.dim, shortest_cycle=o.shortest_cycle
        )
    console.status(f"fitting {model}")
    fit: tg.Fit = tg.fit(
        model, _as_modelled(data), cov="hessian" if o.save or o.estimates else None
    )
    if np.isnan(fit.loglik):
        raise ValueError(one_line(fit.messages[0]))
    return fit


def _due(data: tg.Multivariate, target: str, ahead: int) -> tuple[int, int]:
    """Where the nowcasts start, and their number: all that are unpublished, to the current one."""
    at, current = (
        int(last_values(data)[data.position(target)]) + 1,
        find_target(data, target, None, 1, None),
    )
    reach = (
        h for h in itertools.count(1) if find_target(data, target, at, h, None).stop >= current.stop
    )
    return at, next(reach) + ahead


def run(o: NowcastArguments, inputs: Variables, console: Console) -> Report:
    """Fit all the series together, and nowcast one of them."""
    names = list(inputs.series)
    target = chosen(names, o.target, "series") if o.target else names[0]
    data, old = _data(o, inputs.series), _data(o, inputs.old) if inputs.old else None
    window = o.at and (half_year(o.at) or o.at)
    at, h = (window, 1 + o.ahead) if window else _due(data, target, o.ahead)
    fit = _fit(o, old or data, console)
    found = tg.nowcast(fit, target, at=at, h=h, data=data)
    table = found.to_frame(o.level).rename_axis("date").reset_index()
    table.insert(0, "series", target)
    news = tg.news(fit, target, data, old=old, at=window) if old else None
    assert not isinstance(news, list) and not isinstance(found, list)
    impacts: Any = news and news.to_frame().reset_index().rename(columns={"variable": "series"})

    def summary() -> str:
        title = f"{fit.model}: {fit.status}, log-likelihood {fit.loglik:.3f}"
        parts = [fit.summary() if o.estimates else title, readable(table)]
        if news:
            parts += [*news._remarks_on_frame(), *([] if o.output else [readable(impacts)])]
        return "\n\n".join(parts)

    def records() -> list[Record]:
        record: Record = {"name": target, "model": str(fit.model), "status": str(fit.status)}
        record |= {"loglik": float(fit.loglik), "messages": list(map(one_line, fit.messages))}
        record |= {"nowcast": rows_by_series(table)[target]}
        if news:
            revision = {"date": str(news.window), "before": news.before, "after": news.after}
            record["news"] = revision | {"impacts": impacts.to_dict("records")}
        return [record]

    def draw() -> Drawn:
        if news:
            return news.plot()
        column, ax = data.position(target), found.plot(o.level)
        rows = np.flatnonzero(~np.isnan(data.x[:, column]))[-_HISTORY:]
        history = pd.Series(published(data, column)[rows], labels_of(data, column, rows))
        ax.plot(time_axis(history.index), history, ".-", color="0.3", lw=1, label="published")
        ax.legend(frameon=False)
        return titled(ax, target)

    return Report(summary, impacts if news else table, records, draw, save=fit.save)
