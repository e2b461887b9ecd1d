"""The one way in which results print, tabulate and plot."""

from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from jaxtyping import ArrayLike

from .._typing import Levels, Name
from ._axes import panels, time_axis

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


T = TypeVar("T")


class Text(str):
    """A string that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


class NamesItsSeries:
    """A result with a static field `names`, which a batch of fits fills with its own."""


class Result:
    """What a fit or an analysis returns. Each has `summary()`, `to_frame()` and `plot()`."""

    __slots__ = ()

    def to_frame(self) -> "pd.DataFrame":
        """The numbers as a frame."""
        raise NotImplementedError

    def _remarks_on_frame(self) -> list[str]:
        """Lines that go between the title and the frame of a summary."""
        return []

    def summary(self) -> Any:
        """The result as text, with the first and last rows of a long table."""
        table = self.to_frame().to_string(max_rows=24, min_rows=12, float_format="{:.5g}".format)
        return Text("\n".join([type(self).__name__, *self._remarks_on_frame(), table]))

    def plot(self, *, ax: "Axes | None" = None) -> Any:
        """Draw the p-values of a test, or else the columns of the frame, and return the axes."""
        frame, ax = self.to_frame().select_dtypes("number"), panels(1, ax)[0]
        if "pvalue" not in frame:
            ax.plot(time_axis(frame.index), frame, ".-", lw=1, ms=3, label=list(frame.columns))
            ax.legend(frameon=False)
        elif len(frame) > 20:
            ax.hist(frame["pvalue"].dropna(), 20, range=(0, 1))
            ax.set(xlabel="p-value", ylabel="series")
        else:
            ax.plot(frame["pvalue"].clip(1e-16), list(map(str, frame.index)), "o")
            ax.axvline(0.05, color="0.4", lw=0.8, ls="--")
            ax.set(xscale="log", xlabel="p-value; the line is at 0.05", xlim=(None, 1.2))
        ax.set_title(type(self).__name__, loc="left")
        return ax


def frame_of(
    label: str,
    rows: Collection[Name] | None = None,
    **columns: ArrayLike | Sequence[float] | Sequence[str],
) -> "pd.DataFrame":
    """A frame of numbers or vectors, broadcast together, whose index is named `label`."""
    import pandas as pd

    arrays = np.broadcast_arrays(*map(np.ravel, columns.values()))
    index = pd.Index(list(rows or range(len(arrays[0]))), name=label, tupleize_cols=False)
    return pd.DataFrame(dict(zip(columns, arrays, strict=True)), index)


def bounds_by_level(interval: Callable[[float], tuple[T, T]], level: Levels) -> dict[str, T]:
    """The columns `lower` and `upper`; for a list of levels, `lower_80`, `upper_80` and so on."""
    if not np.ndim(level):
        return dict(zip(("lower", "upper"), interval(cast(float, level)), strict=True))
    if np.ndim(level) > 1 or np.asarray(level).dtype.kind not in "iuf":
        raise ValueError(f"level must be a number such as 0.95, or a list of them; got {level!r}")
    columns = dict[str, T]()
    for one in np.asarray(level).tolist():
        percent = f"{100 * one:.10g}"
        columns[f"lower_{percent}"], columns[f"upper_{percent}"] = interval(one)
    return columns
