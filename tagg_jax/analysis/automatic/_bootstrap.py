"""The bootstrap of chosen models. Their parameters differ, so each series has its own."""

from collections.abc import Callable
from typing import Any

from ..._typing import Numbers
from ...batch._future import FutureExog, exog_by_series
from ...batch._names import BySeries
from ...estimation._fit import Fit
from ...inference._bands import Bands
from ...inference._bootstrap import Bootstrap
from ...models._projection import Projection


class BootstrapInLevels(Bootstrap):
    """A `Bootstrap` of one series whose bands leave logs, as a choice's own forecasts do."""

    def _bands(self, function: Callable[[Fit], Projection], plain: Projection | BySeries) -> Bands:
        found = super()._bands(function, plain)
        assert isinstance(found, Bands)
        return found.levels() if found.in_logs else found


class BootstrapList(BySeries[Bootstrap | None]):
    """The `Bootstrap` of each series, or `None` where no model was fitted."""

    def forecast(self, h: int, *, exog: FutureExog | None = None) -> BySeries:
        """Each series' next `h` periods, with bands that count the error in its estimates."""
        tables: list[Numbers | None] = [None] * len(self)
        if exog is not None:
            tables = [*exog_by_series(exog, self.names, len(self))]
        pairs = zip(self, tables, strict=True)
        return BySeries.of((one and one.forecast(h, exog=own) for one, own in pairs), self.names)

    def smooth(self, **options: Any) -> BySeries:
        """Each fine series given all its data, likewise."""
        return BySeries.of((one and one.smooth(**options) for one in self), self.names)
