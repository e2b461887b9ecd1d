"""`Backtest`: forecast errors by origin and horizon."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._typing import Panels
from ...batch._names import Names
from ...display._axes import panels, series_index
from ...display._result import Result, Text
from ...models._projection import normal_quantile

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest(Result):
    """The result of `backtest`. For many series, arrays have a leading axis.

    Attributes:
        errors: `errors[i, j]` is the value less its forecast, `j + 1` observations after origin
            `i`. It is NaN where there is no such value, or the refit failed.
        forecasts: The forecasts of those values; with `log=True` data, their medians.
        se: The forecasts' standard errors.
        standardised: The errors over their standard errors, on the scale of the model.
        scale: The mean absolute error of the naive forecast before each origin.
        converged: Whether each refit reached an optimum.
    """

    model: str
    origins: Int[np.ndarray, " origins"]
    errors: Float[np.ndarray, "*series origins h"]
    forecasts: Float[np.ndarray, "*series origins h"]
    se: Float[np.ndarray, "*series origins h"]
    standardised: Float[np.ndarray, "*series origins h"]
    scale: Float[np.ndarray, "*series origins"]
    converged: Bool[np.ndarray, "*series origins"]
    names: Names

    def to_frame(self, level: float = 0.95, *, by_series: bool = False) -> "pd.DataFrame":
        """`rmse, mae, mase, bias, coverage, count` by horizon, over all series unless `by_series`.

        `coverage` is the share of values inside the normal bands of this `level`.
        """
        import pandas as pd

        origins, h = self.errors.shape[-2:]
        errors = self.errors.reshape(-1, origins, h)
        scale = np.where(self.scale > 0, self.scale, np.nan).reshape(-1, origins, 1)
        inside = abs(self.standardised.reshape(errors.shape)) <= normal_quantile(level)
        terms = {"rmse": errors**2, "mae": abs(errors), "mase": abs(errors) / scale, "bias": errors}
        terms["coverage"] = np.where(np.isnan(errors), np.nan, inside)
        index = pd.MultiIndex.from_product(
            [range(len(errors)), range(origins), range(1, h + 1)],
            names=["series", "origin", "horizon"],
        )
        frame = pd.DataFrame({name: one.ravel() for name, one in terms.items()}, index)
        grouped: Any = frame.groupby(["series", "horizon"] if by_series else "horizon", sort=False)
        table = grouped.mean().assign(rmse=lambda t: t.rmse**0.5, count=grouped.bias.count())
        if not by_series:
            return table
        levels = [series_index(self.names, len(errors)), pd.RangeIndex(1, h + 1, name="horizon")]
        return table.set_axis(pd.MultiIndex.from_product(levels))

    def summary(self, level: float = 0.95) -> str:
        """That table as text."""
        table = self.to_frame(level).to_string(float_format="{:.4g}".format)
        return Text(f"{self!r}\n\n{table}")

    def plot(self, level: float = 0.95, *, ax: Panels = None) -> "list[Axes]":
        """Draw the size of the errors and the bands' coverage by horizon, and return the axes."""
        table = self.to_frame(level)
        errors, coverage = axes = panels(2, ax)
        for name in ("rmse", "mae"):
            errors.plot(table[name], "o-", label=name.upper())
        errors.set(ylabel="error", ylim=(0, None))
        errors.legend(frameon=False)
        coverage.plot(table["coverage"], "o-")
        coverage.axhline(level, color="grey", linestyle=":")
        coverage.set(xlabel="observations ahead", ylabel=f"share inside the {level:.0%} band")
        coverage.locator_params("x", integer=True)
        return axes

    def __repr__(self) -> str:
        many = f"{len(self.errors):,} series, " if self.errors.ndim > 2 else ""
        origins, h = self.errors.shape[-2:]
        return f"Backtest({self.model}, {many}{origins} origins, {h} ahead)"
