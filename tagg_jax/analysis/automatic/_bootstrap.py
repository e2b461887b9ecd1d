"""The bootstrap of chosen models. Their parameters differ, so each series has its own."""

from typing import Any

from ..._typing import Numbers
from ...batch._future import FutureExog, exog_by_series
from ...batch._names import BySeries
from ...inference._bootstrap import Bootstrap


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
