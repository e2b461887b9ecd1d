"""A seasonal adjustment as a table and a plot."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..._typing import Panels
from ...display._axes import panels, row_index, time_axis
from ...display._result import Text
from ...display._text import text_table
from ...models._projection_display import projection_index
from ..outliers._display import mark_outliers
from ..outliers._result import Outliers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._diagnostics import SeasonalDiagnostics
    from ._result import SeasonalAdjustment

_LEVEL = 0.01
"""The level at which a summary says that a test rejects."""

_VERDICTS = {
    "seasonality": ("seasonal", "no clear seasonality"),
    "qs": ("seasonality is left", "none is left"),
    "ljung_box": ("residuals are correlated", "residuals pass"),
}
"""What each test says if it rejects, and if it does not."""


def diagnostics_frame(found: "SeasonalDiagnostics") -> pd.DataFrame:
    """Each test with its p-value, and the mean absolute revisions."""
    columns = {}
    for name in _VERDICTS:
        statistic, _, pvalue = map(np.atleast_1d, getattr(found, name))
        columns |= {name: statistic, f"{name}_pvalue": pvalue}
    for name in ("revision", "change_revision"):
        each = np.abs(np.atleast_2d(getattr(found, f"{name}s")))
        columns[name] = pd.DataFrame(each).mean(axis=1).to_numpy()
    labels = found.names or range(len(columns["qs"]))
    return pd.DataFrame(columns, pd.Index(labels, name="series", tupleize_cols=False))


def summarise_diagnostics(found: "SeasonalDiagnostics") -> str:
    """The tests of one series with their verdicts, or the counts of a batch."""
    frame, lines = diagnostics_frame(found), []
    if found.revisions.ndim > 1:
        for name, verdicts in _VERDICTS.items():
            pvalue = frame[f"{name}_pvalue"]
            lines.append(f"{verdicts[0]}: {(pvalue < _LEVEL).sum()} of {pvalue.count()} series")
    else:
        rows = []
        for name, verdicts in _VERDICTS.items():
            statistic, df, pvalue = getattr(found, name)
            said = "cannot be tested" if np.isnan(pvalue) else verdicts[int(pvalue >= _LEVEL)]
            rows.append([name, f"{statistic:.4g}", str(df), f"{pvalue:.3g}", said])
        lines = text_table(["", "statistic", "df", "pvalue", f"at {_LEVEL:.0%}"], rows)
    if np.isfinite(found.revisions).any():
        level, change = frame[["revision", "change_revision"]].median()
        over = ", median over series" * (len(frame) > 1)
        lines.append(f"mean absolute revision{over}: {level:.3g}; of changes: {change:.3g}")
    return Text("\n".join(lines))


def plot_diagnostics(found: "SeasonalDiagnostics", given: "Axes | None") -> "Axes":
    """The revisions of one series, or the distribution of each p-value over a batch."""
    (ax,) = panels(1, given)
    if found.revisions.ndim > 1:
        for name in _VERDICTS:
            pvalues = np.sort(getattr(found, name).pvalue)
            ax.step(pvalues, np.arange(len(pvalues)) + 1, where="post", label=name)
        ax.set(xlabel="p-value", ylabel="series at or below it")
    else:
        ax.plot(found.origins, found.revisions, ".-", lw=1, label="adjusted series")
        ax.plot(found.origins, found.change_revisions, ".-", lw=1, label="its change")
        ax.axhline(0, color="0.4", lw=0.8)
        ax.set(xlabel="period", ylabel="latest less first estimate")
    ax.legend(frameon=False)
    return ax


def adjustment_frame(result: "SeasonalAdjustment") -> pd.DataFrame:
    """The components, then their standard errors."""
    parts = result._parts()
    columns = {name: np.ravel(part.mean) for name, part in parts.items()}
    columns |= {f"{name}_se": np.ravel(part.se) for name, part in parts.items()}
    return pd.DataFrame(columns, projection_index(result.series))


def plot_adjustment(result: "SeasonalAdjustment", level: float, given: Panels) -> "list[Axes]":
    """A panel for each component, the first with the unadjusted series behind it."""
    if result.series._batch:
        raise ValueError("a plot shows one series: adjust one fit of the batch, such as fits[0]")
    axes, series = panels(4, given), result.series
    at = time_axis(row_index(series.dates, len(series.mean), series.origin))
    axes[0].plot(at, series.mean, color="0.65", lw=0.8, label="series")
    for ax, name in zip(axes, ("adjusted", "trend", "seasonal", "irregular"), strict=True):
        getattr(result, name).plot(level, ax=ax, label=name)
        ax.set_ylabel(f"log {name}" if series.in_logs else name)
        if name != "adjusted" and (legend := ax.get_legend()):
            legend.remove()
    if isinstance(result.outliers, Outliers):
        mark_outliers(axes[0], at, result.outliers)
    return axes
