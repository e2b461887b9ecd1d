"""The result of a seasonal adjustment."""

from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._trees import array_module, replace
from ..._typing import Panels
from ...data._windowed import AbstractWindowed
from ...display._result import Result
from ...models._projection import Projection
from ...models._totals import added_up
from ..outliers._result import OutlierList, Outliers
from ._x11 import COMPONENTS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

PARTS = ("series", *COMPONENTS)


class SeasonalAdjustment(eqx.Module, Result):
    """The fine series and its X-11 components, each a `Projection`.

    `series = adjusted + seasonal` and `adjusted = trend + irregular`. For data in logs these are
    logs too, and `levels` gives the multiplicative decomposition.

    Attributes:
        outliers: The `Outliers` that were kept out of the filter, or a list for a batch; `None` if
            none were asked for.
    """

    series: Projection
    adjusted: Projection
    trend: Projection
    seasonal: Projection
    irregular: Projection
    outliers: Outliers | OutlierList | None = None

    def _parts(self) -> dict[str, Projection]:
        return {name: getattr(self, name) for name in PARTS}

    def _added_up(
        self, data: AbstractWindowed, filters: Float[np.ndarray, "*batch parts width"]
    ) -> "SeasonalAdjustment":
        """Components in logs, once the series' levels add up to `data`. The change is filtered."""
        if (series := added_up(self.series, data)) is self.series:
            return self
        xp, periods, width = array_module(series.mean), series.mean.shape[-1], filters.shape[-1]
        change = xp.nan_to_num(series._centre - self.series._centre)[..., None, :]
        size = periods + width
        spectra = xp.fft.rfft(change, size) * xp.fft.rfft(filters, size)
        moves = xp.fft.irfft(spectra, size)[..., width // 2 : width // 2 + periods]
        parts = {
            name: replace(p, mean=p.mean + moves[..., i, :], _centre=p._centre + moves[..., i, :])
            for i, (name, p) in enumerate(self._parts().items())
        }
        return replace(self, **parts | {"series": series})

    def levels(self) -> "SeasonalAdjustment":
        """Leave logs, so that `series = adjusted * seasonal` and `adjusted = trend * irregular`."""
        parts = {name: part.levels() for name, part in self._parts().items()}
        return SeasonalAdjustment(**parts, outliers=self.outliers)

    def to_frame(self) -> "pd.DataFrame":
        """A column for each component, and one for its standard error."""
        from ._display import adjustment_frame

        return adjustment_frame(self)

    def plot(self, level: float = 0.95, *, ax: Panels = None) -> "list[Axes]":
        """Draw the series with its adjustment and outliers, the trend, seasonal and irregular."""
        from ._display import plot_adjustment

        return plot_adjustment(self, level, ax)
