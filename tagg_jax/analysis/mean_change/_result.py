"""The result of a test for a change in the mean, and its Monte Carlo p-value."""

import numbers
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import Either
from ..._trees import is_traced, replace, take
from ...batch._names import Names, is_name, position_of
from ...data._dates import Dates, span_of
from ...display._result import Result
from ...inference._null import simulated_pvalue

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

LEVEL = 0.05
"""The size of the test whose critical value is reported."""


class Peak(NamedTuple):
    """The numbers of a `MeanChange`."""

    statistic: Float[Array, "*batch"]
    index: Int[Array, "*batch"]  # type: ignore[assignment]
    period: Int[Array, "*batch"]
    shift: Float[Array, "*batch"]
    shift_se: Float[Array, "*batch"]
    path: Float[Array, "*batch gaps"]
    periods: Int[Array, "*batch gaps"]
    pvalue: Float[Either, "*batch"]
    critical: Float[Either, "*batch"]
    failed: Int[Either, "*batch"]
    persistent: Bool[Array, "*batch"]


def find_peak(
    path: Float[Array, " n-1"],
    periods: Int[Array, " n-1"],
    shifts: Float[Array, " n-1"],
    errors: Float[Array, " n-1"],
) -> Peak:
    """The largest entry of `path`, with no p-value yet."""
    ranked = jnp.where(jnp.isnan(path), -1.0, path)
    top, at, nan = ranked.max(), jnp.argmax(ranked), jnp.full((), jnp.nan)
    index, period = (jnp.where(top >= 0, value, -1) for value in (at + 1, periods[at]))
    top, shift, se = (jnp.where(top >= 0, value, nan) for value in (top, shifts[at], errors[at]))
    blank = nan, nan, jnp.zeros((), int), jnp.zeros((), bool)
    return Peak(top, index, period, shift, se, path, periods, *blank)


def with_null(peak: Peak, draws: Float[np.ndarray, "series reps"]) -> Peak:
    """Monte Carlo p-values and critical values from null statistics, of which NaNs have failed."""
    good, tested = np.sum(~np.isnan(draws), axis=1), ~np.isnan(peak.statistic)
    usable = tested & (good > 0)
    # Above the draw of this rank from the top, the p-value is at most the level.
    rank = np.floor(LEVEL * (1 + good) + 1e-9).astype(int)
    critical = np.sort(draws, axis=1)[np.arange(len(draws)), good - np.maximum(rank, 1)]
    return peak._replace(
        pvalue=simulated_pvalue(peak.statistic, draws),
        critical=np.where(usable & (rank > 0), critical, np.nan),
        failed=np.where(tested, draws.shape[1] - good, 0),
    )


class MeanChange(eqx.Module, Result):
    """A test for one change in the mean. For a batch every leaf has a leading axis.

    A series that cannot be tested has a NaN `statistic`, and -1 for `index` and `period`.

    Attributes:
        statistic: The largest entry of `path`.
        index: The first window after the change.
        period: The first fine period after the change; `date` is its label.
        shift: The change in the mean of one fine period, or of its logarithm for data in logs.
        shift_se: Its standard error if the date and the dynamics were known; NaN for the CUSUM.
        path: `path[i]` is the statistic for a change between windows `i` and `i + 1`, that is from
            the fine period `periods[i]` on. It is NaN where the data could not show one.
        pvalue: The chance of so large a statistic with no change; NaN if it was not computed.
        critical: The statistic beyond which `pvalue` is at most 0.05.
        failed: Replications that were left out of `pvalue` because their fit failed.
        names: Labels of the series in a batch, if they had any.
        persistent: Whether the p-value is for independent values, though these are far from it.
    """

    statistic: Float[Array, "*batch"]
    index: Int[Array, "*batch"]
    period: Int[Array, "*batch"]
    shift: Float[Array, "*batch"]
    shift_se: Float[Array, "*batch"]
    path: Float[Array, "*batch gaps"]
    periods: Int[Array, "*batch gaps"]
    pvalue: Float[Array, "*batch"]
    critical: Float[Array, "*batch"]
    failed: Int[Array, "*batch"]
    test: str = eqx.field(static=True)
    dates: Dates | tuple[Dates | None, ...] | None = eqx.field(static=True, default=None)
    names: Names = eqx.field(static=True, default=None)
    persistent: Bool[Array, "*batch"] | None = None

    @property
    def messages(self) -> list[str]:
        """What speaks against the p-values, in words."""
        text = "the CUSUM rejects too often on a series this persistent; see model= with reps="
        return [text] if self.persistent is not None and np.any(self.persistent) else []

    def _remarks_on_frame(self) -> list[str]:
        return self.messages

    @property
    def date(self) -> Any:
        """The label of `period`, or `None` without one; for a batch, a list."""
        if np.ndim(self.statistic):
            return [one.date for one in self]
        at, dates = int(self.period), self.dates
        found = span_of(dates, at, at + 1) if at >= 0 and isinstance(dates, Dates) else None
        return found.index[0] if found else None

    def __len__(self) -> int:
        if not np.ndim(self.statistic):
            raise TypeError("this is the test of a single series, not a batch")
        return len(self.statistic)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["MeanChange"]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: int | str) -> "MeanChange":
        """The test of one series, by position or name."""
        if is_name(index, self.names):
            index = position_of(index, self.names)
        if not isinstance(index, numbers.Integral):
            raise TypeError(f"a series is chosen by its position or name; got {index!r}")
        at = range(len(self))[index]
        dates = self.dates[at] if isinstance(self.dates, tuple) else self.dates
        return replace(take(self, at), dates=dates, names=None)

    def to_frame(self) -> "pd.DataFrame":
        """One row per series."""
        from ._display import change_frame

        return change_frame(self)

    def plot(self, ax: "Axes | None" = None) -> "Axes":  # type: ignore[override]
        """Draw the path, or those of a batch, with the peak and the critical value."""
        from ._display import plot_change

        return plot_change(self, ax)

    def __repr__(self) -> str:
        if is_traced(self.statistic):
            return f"MeanChange({self.test}, traced)"
        if np.ndim(self.statistic):
            return f"MeanChange({self.test}, {len(self)} series)"
        date = "" if self.date is None else f" ({self.date})"
        return (
            f"MeanChange({self.test}, statistic={self.statistic:.4g}, pvalue={self.pvalue:.3g}, "
            f"index={self.index}{date}, shift={self.shift:.4g}"
            f"{', persistent' * bool(self.persistent)})"
        )
