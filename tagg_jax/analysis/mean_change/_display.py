"""The table and the plot of a test for a change in the mean."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ...data._dates import Dates, span_of
from ...display._axes import literal, panels, time_axis

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from ._result import MeanChange

_COLUMNS = ("statistic", "pvalue", "critical", "index", "period", "shift", "shift_se", "failed")
_MOST_PATHS, _MOST_LABELS = 200, 10
"""More lines than these fill a plot, or its legend."""


def change_frame(result: "MeanChange") -> "pd.DataFrame":
    """One row per series, with a column of dates if there are any."""
    import pandas as pd

    columns: dict[str, Any] = {name: np.atleast_1d(getattr(result, name)) for name in _COLUMNS}
    dates = result.date if np.ndim(result.statistic) else [result.date]
    if any(date is not None for date in dates):
        columns["date"] = dates
    names = list(result.names or range(len(dates)))
    return pd.DataFrame(columns, index=pd.Index(names, name="series", tupleize_cols=False))


def _labels(one: "MeanChange") -> "pd.Index | None":
    """The dates of the fine periods, if they can be placed on an axis."""
    if not isinstance(one.dates, Dates):
        return None
    dates = span_of(one.dates, 0, int(np.max(one.periods[~np.isnan(one.path)])) + 1)
    return dates.index if dates and dates.index.inferred_type != "string" else None


def plot_change(result: "MeanChange", ax: "Axes | None" = None) -> "Axes":
    """The statistic at each date; of a large batch, for the series where it peaks highest."""
    batched, statistics = np.ndim(result.statistic) > 0, np.atleast_1d(result.statistic)
    shown = np.sort(np.argsort(-statistics)[: min(_MOST_PATHS, np.sum(~np.isnan(statistics)))])
    if not len(shown):
        raise ValueError("there is no path to plot: no series could be tested")
    (axes,) = panels(1, ax)
    tests = [result[int(i)] if batched else result for i in shown]
    labels, few = [_labels(one) for one in tests], len(shown) <= _MOST_LABELS
    dated = all(index is not None for index in labels)
    for i, one, index in zip(shown, tests, labels, strict=True):
        kept = ~np.isnan(one.path)
        periods, path = np.asarray(one.periods)[kept], np.asarray(one.path)[kept]
        at = time_axis(index[periods]) if dated and index is not None else periods
        name = literal(result.names[i] if result.names else i) if batched and few else None
        style = {"lw": 1.2, "label": name} if few else {"lw": 0.5, "color": "C0", "alpha": 0.4}
        (line,) = axes.plot(at, path, **style)
        axes.plot(at[path.argmax()], path.max(), "o", color=line.get_color(), ms=5 if few else 2)
    critical = np.atleast_1d(result.critical)[shown]
    if len(critical := critical[np.isfinite(critical)]):
        label = "5% critical value" + " (median)" * bool(np.ptp(critical) > 0)
        axes.axhline(np.median(critical), color="0.3", lw=0.9, ls="--", label=label)
    if batched:
        title = f"{len(shown):,} of {len(statistics):,} series"
    else:
        when = f"period {result.period}" if result.date is None else result.date
        when = literal(when).removesuffix(" 00:00:00")
        title = f"shift of {result.shift:.3g} from {when}"
        title += "" if np.isnan(result.pvalue) else f", p = {result.pvalue:.3g}"
    axes.set(
        title=f"Change in the mean: {title}", ylabel=f"{result.test} statistic", ylim=(0, None)
    )
    axes.set_xlabel("first fine period after the change")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(edgecolor="none", framealpha=0.9)
    return axes
