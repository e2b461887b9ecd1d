"""What to check before a seasonal adjustment is published."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._limits import MAX_CELLS, check_size
from ..._trees import entry_names, replace, require_eager, take
from ..._typing import Executor, PathLike
from ...batch._map import map_rows
from ...batch._names import Names
from ...batch._scheduler import scheduled
from ...data._checks import check_integer
from ...data._mixed import MixedFrequency
from ...data._windowed import AbstractWindowed
from ...display._result import Result
from ...estimation._fit import Fit
from ...estimation._portmanteau import ChiSquaredTest
from ...models._projection import mean_and_se
from ...models.arima._model import ARIMA
from .._batches import FitGroup, fit_groups, put, refit_rows
from .._common import check_fit
from ._adjust import adjustment_inputs, batch_components
from ._components import Filters
from ._options import OutlierOption, check_linear, filter_bank, outliers_for, periods_of, refitted
from ._result import PARTS
from ._tests import kruskal_wallis, qs

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_YEARS = 3
"""The years of revisions that are given by default. Each period costs a refit."""


class SeasonalDiagnostics(eqx.Module, Result):
    """Tests and revisions of a seasonal adjustment. For a batch every leaf has a leading axis.

    What cannot be computed, as for a failed fit or too short a series, is NaN.

    Attributes:
        seasonality: Kruskal-Wallis on the changes of the series. A small p-value: it is seasonal.
        qs: The QS test on the adjusted series. A small p-value: seasonality is left.
        ljung_box: On two years of lags of the residuals. A small p-value: the model is poor.
        origins: The fine periods before the last observed one, whose revisions are given.
        revisions: The adjusted value from all the data, less that from the data up to its period.
        change_revisions: The same for its change from the period before.
    """

    seasonality: ChiSquaredTest
    qs: ChiSquaredTest
    ljung_box: ChiSquaredTest
    origins: Int[np.ndarray, "*batch origins"]
    revisions: Float[np.ndarray, "*batch origins"]
    change_revisions: Float[np.ndarray, "*batch origins"]
    names: Names = eqx.field(static=True, default=None)

    def to_frame(self) -> "pd.DataFrame":
        """One row per series: the tests, and the mean absolute revisions."""
        from ._display import diagnostics_frame

        return diagnostics_frame(self)

    def summary(self) -> str:
        """The tests with what they say at the 1% level; for a batch, how many series fail each."""
        from ._display import summarise_diagnostics

        return summarise_diagnostics(self)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the revisions; for a batch, the p-values of the three tests. Returns the axes."""
        from ._display import plot_diagnostics

        return plot_diagnostics(self, ax)

    def __repr__(self) -> str:
        return str(self.summary())


def _ends(periods: int, data: AbstractWindowed) -> tuple[Bool[Array, " periods"], Int[Array, " n"]]:
    """The fine periods that are observed alone, and the last period of each value; -1 if none."""
    windows, seen = data.windows(), ~jnp.isnan(data.response())
    alone = jnp.where(seen & (windows.high - windows.low == 1), windows.low, periods)
    last = jnp.where(seen, windows.stop - 1, -1)
    if isinstance(data, MixedFrequency):
        last = last.at[data.order].set(last)
    return jnp.zeros(periods, bool).at[alone].set(True, mode="drop"), last


def _components(part: FitGroup, filters: Filters) -> tuple[np.ndarray, np.ndarray]:
    """The series and the adjusted series, both without the effects of regressors."""
    found = batch_components(adjustment_inputs(part, filters), errors=False)
    centre = np.asarray(mean_and_se(*found[:4])[0])
    return centre[:, PARTS.index("series")], centre[:, PARTS.index("adjusted")]


def _revisions(
    part: FitGroup, filters: Filters, final: np.ndarray, last: np.ndarray, count: int
) -> list[np.ndarray]:
    """The origins, and the revisions of the adjusted series and of its changes."""
    fits, rows = part.fits, np.arange(len(last))
    regressors = np.char.startswith(entry_names(fits[0].params), "beta")
    fits = replace(fits, _fixed=tuple((regressors | fits._fixed).tolist()))
    origins = last.max(1, keepdims=True) + np.arange(-count, 0)
    revisions, changes = np.full((2, *origins.shape), np.nan)
    for i, origin in enumerate(origins.T):
        if not (usable := (origin > 0) & (last == origin[:, None]).any(1)).any():
            continue
        data = replace(fits.data, x=np.where(last > origin[:, None], np.nan, fits.data.x))
        earlier = replace(refit_rows(fits, data, rows), model=fits.model, data=data)
        change = final - _components(part._replace(fits=earlier), filters)[1]
        now, before = (change[rows, np.maximum(origin - lag, 0)] for lag in (0, 1))
        revisions[usable, i], changes[usable, i] = now[usable], (now - before)[usable]
    return [origins, revisions, changes]


def _diagnose(part: FitGroup, filters: Filters, year: int, count: int) -> SeasonalDiagnostics:
    model = part.fits.model
    alone, last = map_rows(_ends, part.fits.data, shared=(part.periods,))
    series, adjusted = _components(part, filters)
    origins, revisions, changes = _revisions(part, filters, adjusted, np.asarray(last), count)
    unit_roots = model._orders.d + model._orders.D if isinstance(model, ARIMA) else 1
    changes_of_adjusted = np.diff(np.where(alone, adjusted, np.nan), min(max(unit_roots, 1), 2))
    return SeasonalDiagnostics(
        kruskal_wallis(np.diff(np.where(alone, series, np.nan)), year),
        qs(changes_of_adjusted, year, may_difference=unit_roots <= 1),
        part.fits.ljung_box(max(2 * year, part.fits.df + 1)),
        origins,
        revisions,
        changes,
    )


@scheduled
def seasonal_diagnostics(
    fit: Fit,
    *,
    seasonal_ma: str | Sequence[str] = ("3x3", "3x5"),
    henderson: int | None = None,
    period: int | None = None,
    outliers: OutlierOption = False,
    origins: int | None = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> SeasonalDiagnostics:
    """Test the adjustment that `seasonal_adjust` makes with the same options.

    Outliers and the effects of regressors are left out of the series first, at their estimates
    from all the data. For each revision the other parameters are fitted again to the earlier data.

    Args:
        origins: How many periods get a revision; by default those of three years.
        executor, checkpoint, progress: As in `fit_many`.
        seasonal_ma, henderson: The seasonal averages and the trend filter's length, as in
            `x11_weights`.
        period: Periods in a year; by default the model's seasonal period.
        outliers: The outliers to leave out, as in `seasonal_adjust`.

    Returns:
        A `SeasonalDiagnostics`.
    """
    check_linear(fit, "seasonal_diagnostics")
    check_fit(fit, "seasonal_diagnostics")
    require_eager(fit, because="seasonal_diagnostics cannot run under jit, grad or vmap")
    years, series = periods_of(fit, period), np.size(fit.loglik)
    banks = {year: filter_bank(year, seasonal_ma, henderson) for year in dict.fromkeys(years)}
    count = _YEARS * max(years) if origins is None else check_integer("origins", origins)
    check_size("the number of origins in all", count * series, MAX_CELLS)
    found = outliers_for(fit, outliers)
    tests = [
        ChiSquaredTest._make(np.full(series, blank) for blank in (np.nan, 0, np.nan))
        for _ in range(3)
    ]
    levels, changes = np.full((2, series, count), np.nan)
    result = SeasonalDiagnostics(
        tests[0], tests[1], tests[2], np.full((series, count), -1), levels, changes
    )
    for part in fit_groups(refitted(fit, found), keys=years):
        x, year = np.array(part.fits.data.x), years[part.positions[0] % len(years)]
        for row, at in zip(x, part.positions, strict=True):
            if found and found[at]:
                row[: len(found[at].adjusted.x)] = found[at].adjusted.x
        part = part._replace(fits=replace(part.fits, data=replace(part.fits.data, x=x)))
        put(result, part.positions, _diagnose(part, banks[year], year, count))
    return replace(result, names=fit.names) if fit._batched else take(result, 0)
