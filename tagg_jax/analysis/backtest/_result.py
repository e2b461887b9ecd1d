"""`Backtest`: forecast errors by origin and horizon."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._typing import Name, Panels
from ...batch._names import Names
from ...display._axes import literal, panels, series_index
from ...display._result import Result, Text
from ...models._projection import normal_quantile

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest(Result):
    """The result of `backtest`. For many series, arrays have a leading axis.

    For several variables, the errors, forecasts and `scale` have a last axis for those.

    Attributes:
        errors: `errors[i, j]` is the value less its forecast, `j + 1` observations after origin
            `i`. It is NaN where there is no such value, or the refit failed.
        forecasts: The forecasts of those values; with `log=True` data, their medians.
        se: The forecasts' standard errors.
        standardised: The errors over their standard errors, on the scale of the model.
        scale: The mean absolute error of the naive forecast before each origin.
        converged: Whether each refit reached an optimum.
        variables: Their names, or `None` for one variable.
    """

    model: str
    origins: Int[np.ndarray, " origins"]
    errors: Float[np.ndarray, "*errors"]
    forecasts: Float[np.ndarray, "*errors"]
    se: Float[np.ndarray, "*errors"]
    standardised: Float[np.ndarray, "*errors"]
    scale: Float[np.ndarray, "..."]
    converged: Bool[np.ndarray, "*series origins"]
    names: Names
    variables: tuple[Name, ...] | None = None

    def _of_variable(self, at: int) -> "Backtest":
        fields = "errors", "forecasts", "se", "standardised", "scale"
        own = {name: getattr(self, name)[..., at] for name in fields}
        return dataclasses.replace(self, variables=None, **own)

    def to_frame(self, level: float = 0.95, *, by_series: bool = False) -> "pd.DataFrame":
        """`rmse, mae, mase, bias, coverage, count` by horizon, over all series unless `by_series`.

        `coverage` is the share of values inside the normal bands of this `level`. Several
        variables each have their own rows.

        Args:
            by_series: Whether each series has its own rows.
        """
        import pandas as pd

        if self.variables is not None:
            each = [
                self._of_variable(i).to_frame(level, by_series=by_series)
                for i in range(len(self.variables))
            ]
            return pd.concat(
                each, keys=pd.Index(self.variables, tupleize_cols=False), names=["variable"]
            )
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
        errors, coverage = axes = panels(2, ax)
        if self.variables is None:
            table = self.to_frame(level)
            for name in ("rmse", "mae"):
                errors.plot(table[name], "o-", label=name.upper())
            coverage.plot(table["coverage"], "o-")
        # Variables differ in their units, so they share the scale of the naive forecast.
        for i, variable in enumerate(self.variables or ()):
            table = self._of_variable(i).to_frame(level)
            errors.plot(table["mase"], "o-", label=literal(variable))
            coverage.plot(table["coverage"], "o-")
        errors.set(ylabel="MASE" if self.variables else "error", ylim=(0, None))
        errors.legend(frameon=False)
        coverage.axhline(level, color="grey", linestyle=":")
        coverage.set(xlabel="observations ahead", ylabel=f"share inside the {level:.0%} band")
        coverage.locator_params("x", integer=True)
        return axes

    def __repr__(self) -> str:
        many = f"{len(self.errors):,} series, " if self.converged.ndim > 1 else ""
        origins, h = len(self.origins), self.errors.shape[self.converged.ndim]
        return f"Backtest({self.model}, {many}{origins} origins, {h} ahead)"
