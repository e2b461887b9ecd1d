"""A disaggregation as text or a plot."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Float

from ..._typing import Panels
from ...batch._names import label
from ...data._windowed import AbstractWindowed
from ...display._axes import panels, row_index, time_axis
from ...display._result import Text
from ...display._text import text_table
from ...models._projection_display import plot_projection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._by_name import DisaggregationList
    from ._result import Disaggregation

_LISTED = 24
"""The rows of a summary, as of any other result's."""


def summarise_disaggregation(result: "Disaggregation") -> str:
    """The estimates of one series; for a batch, how many series have each remark."""
    periods = result.mean.shape[-1]
    title = f"{result.method}: {result.data.x.shape[-1]} windows to {periods} periods"
    title += f", {result.dates.index[0]} to {result.dates.index[-1]}" if result.dates else ""
    if result._batch:
        lines = [title, f"{np.sum(result.ok)} of {len(result.ok)} series have a result"]
        texts, counts = np.unique([m for one in result.messages for m in one], return_counts=True)
        return _with_notes(lines, [f"{n} series: {t}" for n, t in zip(counts, texts, strict=True)])
    lines = [title] + ([f"model: {result.fit.model}"] if result.fit else [])
    if result.beta is not None and len(result.beta):
        errors = np.full(len(result.beta), np.nan) if result.beta_se is None else result.beta_se
        rows = zip(result.beta_names, result.beta, errors, strict=True)
        cells = [[name, f"{b:.6g}", "" if np.isnan(se) else f"{se:.4g}"] for name, b, se in rows]
        lines += text_table(["", "estimate", "se"], cells)
    numbers = {name: getattr(result, name) for name in ("rho", "sigma", "loglik")}
    numbers |= {"noise": result.noise or None}
    lines.append("   ".join(f"{name} {v:.6g}" for name, v in numbers.items() if v is not None))
    if result.test:
        lines.append("compatibility: chi-squared {:.4g} on {} df, p = {:.3g}".format(*result.test))
    return _with_notes(lines, result.messages)


def summarise_list(results: "DisaggregationList") -> str:
    """A row for each series that has a result, and the remarks on the first few."""
    rows, method = [], ""
    for i, one in enumerate(results._results()):
        if one is not None:
            index, method = row_index(one.dates, len(one.mean)), one.method
            numbers = ["" if v is None else f"{v:.6g}" for v in (one.rho, one.sigma)]
            names = one.data.exog_names or map(str, range(one.data.regressors))
            rows.append(
                [
                    str(label(results.names, i)),
                    f"{index[0]} to {index[-1]}",
                    ", ".join(names),
                    *numbers,
                ]
            )
    lines = [f"{method}: {len(rows):,} of {len(results):,} series have a result"]
    lines += text_table(["series", "periods", "indicators", "rho", "sigma"], rows[:_LISTED])
    lines += [f"and {len(rows) - _LISTED:,} more"] * (len(rows) > _LISTED)
    notes = [
        f"in {label(results.names, i)!r}, {text}"
        for i, own in enumerate(results.messages)
        for text in own
    ]
    more = [f"see messages for {len(notes) - _LISTED:,} more"] * (len(notes) > _LISTED)
    return _with_notes(lines, notes[:_LISTED] + more)


def _with_notes(lines: list[str], notes: list[str]) -> str:
    return Text("\n".join(lines + [textwrap.fill(f"Note: {note}.", 78) for note in notes]))


def plot_disaggregation(
    result: "Disaggregation", level: float, ax: Panels, label: str | None
) -> "Axes":
    """The fine series, over each observation as a level per period."""
    (axes,) = panels(1, ax)
    plot_projection(result, level, axes, label)
    if label is None:
        draw_windows(axes, result.data, result.data.response(), "observed, per period", color="0.2")
        axes.set_title(result.method, loc="left")
        axes.legend(frameon=False)
    return axes


def draw_windows(
    ax: "Axes", data: AbstractWindowed, values: Float[Array, " n"], label: str, **style: Any
) -> None:
    """Each of `values` as a bar across its window, at the constant level that would give it."""
    windows = data.windows()
    low, high, weight = map(np.asarray, (windows.low, windows.high, windows.polynomial(0)))
    shown = ~np.isnan(values) & (weight != 0)
    span = data.span() or 0
    at = time_axis(row_index(data.dates and data.dates.span(0, span), span))
    low, high, levels = low[shown], high[shown], np.asarray(values)[shown] / weight[shown]
    point = high - low == 1
    if point.all():
        ax.plot(at[low], levels, ".", ms=4, label=label, **style)
        return
    ax.plot(at[low[point]], levels[point], ".", ms=4, **style)
    ax.hlines(levels, at[low], at[high - 1], lw=1.2, label=label, **style)
