"""News as a picture."""

from typing import TYPE_CHECKING

import numpy as np

from ...display._axes import literal, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ._news import News

_SHOWN = 12
"""The variables with smaller impacts share one bar."""


def plot_news(news: "News", given: "Axes | None") -> "Axes":
    """Bars that lead from the old nowcast to the new one, the largest first."""
    impacts, (ax,) = news.by_variable().sort_values(key=abs, ascending=False), panels(1, given)
    names, steps = list(map(literal, impacts.index)), impacts.to_numpy(float)
    if len(steps) > _SHOWN + 1:
        names = [*names[:_SHOWN], f"{len(steps) - _SHOWN} others"]
        steps = np.r_[steps[:_SHOWN], steps[_SHOWN:].sum()]
    rows, colours = np.arange(1, len(steps) + 1), np.where(steps > 0, "C0", "C3")
    bars = ax.barh(rows, steps, 0.6, news.before + steps.cumsum() - steps, color=colours)
    ax.bar_label(bars, [f"{step:+.3g}" for step in steps], padding=3, fontsize="small")
    for row, value in ((0, news.before), (len(steps) + 1, news.after)):
        ax.axvline(value, color="0.4", lw=0.8, ls=":")
        ax.plot(value, row, "o", color="black")
    ax.set_yticks(range(len(steps) + 2), ["old nowcast", *names, "new nowcast"])
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    ax.invert_yaxis()
    ax.set_title(literal(news._remarks_on_frame()[0]), loc="left")
    return ax
