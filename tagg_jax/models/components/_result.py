"""The estimated components of a series."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._numerics.covariance import scaled
from ..._trees import on_host, replace
from ..._typing import Panels
from ...batch._names import BySeries
from ...display._axes import check_one_series, panels, row_index, time_axis
from ...display._result import Result
from .._projection import Projection
from .._projection_list import ProjectionList

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

PARTS = ("trend", "seasonal", "cycle", "ar", "irregular", "regression")
"""What the series is the sum of."""


class Components(eqx.Module, Result):
    """The parts of the fine series, each a `Projection`; see `UnobservedComponents.components`.

    `trend + seasonal + cycle + ar + irregular + regression` is the series. A part that the model
    lacks is zero, and is left out of frames and plots. For data in logs the parts are logs too.

    Attributes:
        trend: The level. Its slope is among the model's `states`.
        seasonal: The sum of the seasons.
        cycle: The stochastic cycle.
        ar: The autoregression.
        irregular: The white noise of the fine series.
        regression: `exog @ beta`, with `beta` taken as known.
        adjusted: The series less `seasonal`.
        seasons: Each season alone, by its period.
    """

    trend: Projection
    seasonal: Projection
    cycle: Projection
    ar: Projection
    irregular: Projection
    regression: Projection
    adjusted: Projection
    seasons: dict[float, Projection]
    _present: tuple[str, ...] = eqx.field(static=True)

    def _parts(self) -> dict[str, Projection]:
        parts = {}
        for name in self._present:
            parts[name] = getattr(self, name)
            if name == "seasonal" and len(self.seasons) > 1:
                parts |= {f"season_{s:g}": self.seasons[s] for s in sorted(self.seasons)}
        return parts

    def levels(self) -> "Components":
        """Leave logs, so that the series is the product of its parts."""
        return jax.tree.map(Projection.levels, self, is_leaf=lambda p: isinstance(p, Projection))

    def to_frame(self) -> "pd.DataFrame":
        """A column for each part, and one for its standard error."""
        import pandas as pd

        from .._projection_display import projection_index

        parts = self._parts()
        columns = {name: np.ravel(part.mean) for name, part in parts.items()}
        columns |= {f"{name}_se": np.ravel(part.se) for name, part in parts.items()}
        return pd.DataFrame(columns, projection_index(self.trend))

    def plot(self, level: float = 0.95, *, ax: Panels = None) -> "list[Axes]":
        """Draw each part with its band in a panel, and the adjusted series behind the trend.

        Args:
            level: The probability that a band covers; by default 0.95.
            ax: Axes to draw on, one for each panel; by default, those of a new figure.
        """
        check_one_series(bool(self.trend._batch))
        left_out = ("adjusted", "seasonal" * (len(self.seasons) > 1))
        parts = {name: part for name, part in self._parts().items() if name not in left_out}
        axes = panels(len(parts), ax)
        for one, (name, part) in zip(axes, parts.items(), strict=True):
            if name == "trend":
                at = time_axis(row_index(part.dates, len(part.mean), part.origin))
                label = "adjusted" if self.seasons else "series"
                one.plot(at, self.adjusted.mean, color="0.65", lw=0.8, label=label)
            part.plot(level, ax=one, label=name)
            one.set_ylabel("log " * bool(part.in_logs) + name.replace("_", " "))
            if name != "trend" and (legend := one.get_legend()):
                legend.remove()
            if np.isnan(part.mean).all():
                centred = {"ha": "center", "transform": one.transAxes}
                one.text(0.5, 0.5, "not determined by these windows", **centred)
        return axes

    def __repr__(self) -> str:
        shape, dates = self.trend.mean.shape, self.trend.dates
        return f"Components({', '.join(self._parts())}; shape={shape}, dates={dates})"


class ComponentsList(BySeries[Components]):
    """The components of series whose lengths or dates differ. Each part is a `ProjectionList`."""

    def __getattr__(self, name: str) -> ProjectionList:
        if name not in (*PARTS, "adjusted"):
            raise AttributeError(f"a list of components has no attribute {name!r}")
        return ProjectionList.of((getattr(one, name) for one in self), self.names)

    @property
    def seasons(self) -> dict[float, ProjectionList]:
        """Each season alone, by its period."""
        return {
            period: ProjectionList.of((one.seasons[period] for one in self), self.names)
            for period in self[0].seasons
        }

    def levels(self) -> "ComponentsList":
        """Leave logs. Series that are in levels already stay so."""
        if not self.trend.in_logs:
            raise ValueError("these components are not in logs")
        return self.of((one.levels() if one.trend.in_logs else one for one in self), self.names)


ComponentsList.holds(Components)


def plus(part: Projection, values: Float[Array, " periods"]) -> Projection:
    """A projection of one series with known values added."""
    mean, centre = (on_host(lambda a, b: a + b, old, values) for old in (part.mean, part._centre))
    return replace(part, mean=mean, _centre=centre)


def zero_like(part: Projection) -> Projection:
    """The projection of zeros in the same periods."""
    zero, loose = (on_host(lambda a: 0 * abs(a), old) for old in (part._centre, part._loose))
    error = scaled(part._error, zero)
    return replace(part, mean=zero, se=zero, _centre=zero, _error=error, _loose=loose)
