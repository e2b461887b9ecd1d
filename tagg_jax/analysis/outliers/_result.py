"""The outliers of one series, and of a batch."""

from collections import Counter
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._arrays import Either
from ..._trees import is_traced, unchecked
from ..._typing import Panels
from ...batch._names import BySeries
from ...data._windowed import AbstractWindowed
from ...display._result import Result
from ...estimation._fit import Fit
from ._passes import Detection, SearchStatus
from ._signatures import KINDS, Kind

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

NOT_FITTED = "not fitted"

EXPLANATIONS = {
    "exact": "the outliers explain all the variation, so the model was not fitted again",
    "too many": "the search stopped at a fifth of the values; the model may not suit the data",
    "unsettled": "the outliers and the estimates of the model did not settle",
    "too short": "the observations are too few to tell outliers from the rest",
    "hidden": "a given outlier cannot be measured",
    NOT_FITTED: "the fit failed",
}


class Outliers(eqx.Module, Result):
    """Outliers estimated jointly, with one entry for each. `len` counts them.

    Attributes:
        position: The fine period of each.
        effect: Its size, in the units of the fine series, with `se` and the ratio `statistic`.
        pvalue: Two-sided, and multiplied by the number of candidates from which it was picked.
        threshold: The size of `statistic` that the search required, if there was one.
        statistics: The statistic of each period and kind, taken alone; NaN if it cannot be seen.
        regressors: The effect of each unit outlier on the fine series.
        adjusted: The data without the outliers.
        fit: The fit to `adjusted`; the original one with `refit=False`, or if nothing is left.
        status: `"converged"`, `"exact"`, `"too many"`, `"unsettled"`, `"too short"` or `"hidden"`.
    """

    position: Int[Array, " count"]
    _kind: Int[Array, " count"]
    effect: Float[Array, " count"]
    se: Float[Array, " count"]
    pvalue: Float[Array, " count"]
    threshold: float | None
    statistics: Float[Array, "periods 4"]
    regressors: Float[Array, "periods count"]
    data: AbstractWindowed
    adjusted: AbstractWindowed
    fit: Fit
    status: str = eqx.field(static=True, default=str(SearchStatus.CONVERGED))

    @property
    def kind(self) -> list[Kind]:
        """The name of each one's kind."""
        return [KINDS[code] for code in self._kind]

    @property
    def statistic(self) -> Float[Array, " count"]:
        """`effect / se`."""
        return self.effect / self.se

    def __len__(self) -> int:
        return self.position.shape[-1]

    def to_frame(self) -> "pd.DataFrame":
        """One row for each outlier, indexed by date or position."""
        from ._display import outlier_frame

        return outlier_frame(self)

    def plot(self, *, ax: Panels = None) -> "list[Axes]":
        """Draw the data with and without the outliers, over the statistics. Returns both axes."""
        from ._display import plot_outliers

        return plot_outliers(self, ax)

    def _remarks_on_frame(self) -> list[str]:
        return (
            [f"{self.status}: {EXPLANATIONS[self.status]}"] if self.status in EXPLANATIONS else []
        )

    def __repr__(self) -> str:
        text = f"Outliers({len(self)})"
        if len(self) and not is_traced(self.effect) and self.effect.ndim == 1:
            text = self.to_frame().to_string(float_format="{:.4g}".format)
        return "\n".join([text, *self._remarks_on_frame()])


class OutlierList(BySeries, Result):
    """The `Outliers` of each series of a batch, or `None` where its fit failed."""

    @property
    def status(self) -> list[str]:
        """The status of each series."""
        return [NOT_FITTED if one is None else one.status for one in self]

    def _values(self, batch: AbstractWindowed) -> Float[np.ndarray, "series n"]:
        """The values of the batch that was searched, without the outliers."""
        pairs = zip(batch.x, self, strict=True)
        return np.array([own if one is None else one.adjusted.x for own, one in pairs])

    def to_frame(self) -> "pd.DataFrame":
        """One row for each outlier, indexed by series and by date or position."""
        from ._display import outlier_list_frame

        return outlier_list_frame(self)

    def _remarks_on_frame(self) -> list[str]:
        return [", ".join(f"{n} {status}" for status, n in Counter(self.status).items())]


def outliers_of(
    found: Detection,
    count: int,
    delta: Either,
    data: AbstractWindowed,
    adjusted: AbstractWindowed,
    fit: Fit,
) -> Outliers:
    """The first `count` outliers of a pass over one series."""
    position, kind, size, se, pvalue = (part[:count] for part in found.effects[:5])
    traced, periods = not isinstance(found.outcome, np.ndarray), data.span() or 0
    xp, since = jnp if traced else np, np.arange(periods)[:, None] - position
    lag = xp.maximum(since, 0)
    shapes = [lag == 0, found.removed.psi[lag], 1.0, delta**lag]
    regressors = sum((kind == code) * shape for code, shape in enumerate(shapes)) * (since >= 0)
    threshold = None if traced or np.isnan(found.threshold) else float(found.threshold)
    status = str(SearchStatus(0 if traced else int(found.outcome)))
    statistics = found.statistics[:periods]
    return unchecked(
        Outliers,
        position,
        kind,
        size,
        se,
        pvalue,
        threshold,
        statistics,
        regressors,
        data,
        adjusted,
        fit,
        status,
    )
