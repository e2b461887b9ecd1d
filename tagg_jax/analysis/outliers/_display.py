"""Outliers and structural changes as tables and plots."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._typing import Panels
from ...data._dates import date_note
from ...display._axes import panels, row_index, time_axis
from ...display._result import Text
from ...display._text import text_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._reallocation import Reallocation
    from ._result import OutlierList, Outliers
    from ._structural import StructuralChange


_COLUMNS = ("position", "kind", "effect", "se", "statistic", "pvalue")


def outlier_frame(found: "Outliers") -> pd.DataFrame:
    """One row for each outlier."""
    index = row_index(found.data.dates, len(found.statistics))[found.position]
    return pd.DataFrame({name: np.asarray(getattr(found, name)) for name in _COLUMNS}, index)


def outlier_list_frame(found: "OutlierList") -> pd.DataFrame:
    """One row for each outlier of each series."""
    names = found.names or range(len(found))
    frames = [(name, one.to_frame()) for name, one in zip(names, found, strict=True) if one]
    if not frames:
        index = pd.MultiIndex.from_arrays([[], []], names=["series", None])
        return pd.DataFrame({name: [] for name in _COLUMNS}, index)
    keys = pd.Index([name for name, _ in frames], tupleize_cols=False)
    return pd.concat([frame for _, frame in frames], keys=keys, names=["series"])


def mark_outliers(ax: "Axes", at: Any, found: "Outliers") -> None:
    """A line at each outlier, with its kind unless there are too many to read."""
    for i, (position, kind) in enumerate(zip(found.position, found.kind, strict=True)):
        ax.axvline(at[position], color="C3", lw=0.6, alpha=0.6)
        place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        if len(found) <= 12:
            offset = (3, -9 - 9 * (i % 4))
            ax.annotate(kind, (at[position], 1), offset, color="C3", fontsize=8, **place)


def reallocation_frame(found: "Reallocation") -> pd.DataFrame:
    """The effects with their total held at zero, and with it free."""
    index, moved, free = found.adjusted.observation_index(), found.effect, found.unrestricted
    columns = {"effect": moved.mean, "se": moved.se, "free": free.mean, "free_se": free.se}
    return pd.DataFrame(columns, found.positions if index is None else index[found.positions])


def summarise_change(found: "StructuralChange") -> str:
    """The three tests, then the sizes of the changes that would explain the data."""
    tests = {
        "any change": (found.statistic, found.df, found.pvalue),
        "level shift": found.deterministic,
        "parameters": found.parameters,
    }
    rows = [[name, f"{k:.4g}", str(df), f"{p:.3g}"] for name, (k, df, p) in tests.items()]
    lines = [
        f"{found.fit.model} from period {found.at}{date_note(found.data.dates, found.at)} on",
        *text_table(["", "statistic", "df", "pvalue"], rows),
        f"shift {found.shift:.4g} (se {found.shift_se:.3g}), or added noise {found.sigma_v:.4g}",
    ]
    return Text("\n".join(lines))


def plot_outliers(found: "Outliers", ax: Panels) -> "list[Axes]":
    """The observations per period before and after adjustment, and the largest statistics."""
    top, bottom = axes = panels(2, ax)
    windows = found.data.windows()
    at = time_axis(row_index(found.data.dates, len(found.statistics)))
    middle, weight = np.asarray(windows.low + windows.high - 1) // 2, windows.polynomial(0)
    shown = ~np.isnan(found.data.response()) & (np.asarray(weight) != 0)
    for data, label, colour in (
        (found.data, "observed", "0.6"),
        (found.adjusted, "adjusted", "C0"),
    ):
        levels = np.asarray(data.response() / weight)
        top.plot(at[middle[shown]], levels[shown], lw=1.1, color=colour, label=label)
    top.set_ylabel("per period" if np.any(np.asarray(weight) > 1) else "")
    top.legend(frameon=False)
    strength = np.nan_to_num(np.abs(found.statistics)).max(1)
    bottom.vlines(at, 0, strength, lw=0.8, color="0.4")
    if found.threshold is not None:
        bottom.axhline(found.threshold, color="C3", lw=0.8, ls="--")
    bottom.set_ylabel("largest |t|, taken alone")
    mark_outliers(top, at, found)
    return axes
