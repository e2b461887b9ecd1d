"""Values over consecutive windows of a fine series."""

from collections.abc import Hashable
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Either
from .._limits import MAX_CELLS, MAX_WINDOW, check_size
from .._precision import require_x64
from .._trees import array_module, is_traced, replace, require_known, when_known
from .._warnings import DataWarning, warn
from ..statespace._growth import growth_weights, growth_windows
from ..statespace._windows import Windows, consecutive
from ._base import pad_rows
from ._checks import HOWS, How, as_counts, as_floats, check_choice, refuse_where
from ._dates import Dates
from ._frames import FrequencyLike, Labelled, Values, as_pandas, is_pandas
from ._windowed import AbstractWindowed, check_exog

if TYPE_CHECKING:
    import pandas as pd

HowOrGrowth = How | Literal["growth"]
HOWS_AND_GROWTH = (*HOWS, "growth")


class _SkipFieldChecks(type(eqx.Module)):
    """Lists of thousands are built, and Equinox's checks of the fields cost most of the time."""

    if not TYPE_CHECKING:

        def __call__(cls, *args: Any, **kwargs: Any) -> Any:
            if cls is not Aggregated:
                return super().__call__(*args, **kwargs)
            data = object.__new__(cls)
            data.__init__(*args, **kwargs)
            return data


class Aggregated(AbstractWindowed, metaclass=_SkipFieldChecks):
    """`x[i]` is the sum, mean, first or last value of the next `k[i]` fine periods.

    Args:
        x: The values, NaN where missing; shape `(n,)`, or `(series, n)` for a batch. A wide
            frame (pandas, polars or Arrow) is a batch with one series per column.
        k: Window lengths: one number, or one for each value. A window of length 0 is skipped.
        how: `"sum"`, `"mean"`, `"first"` or `"last"` (the default). Or `"growth"`, for a fine
            series of growth rates: the growth of the level's mean since the window before.
        weights: Instead of `how`: `weights[i, j]` multiplies period `j` of window `i`. A single
            row serves every window.
        exog: Regressors, one row per fine period. Rows past the last window serve forecasts.
    """

    x: Float[Array, "*batch n"]
    k: Int[Array, "*batch n"]
    weights: Float[Array, "*batch n width"] | None
    exog: Float[Array, "*batch periods regressors"] | None
    how: HowOrGrowth = eqx.field(static=True)
    unit: bool = eqx.field(static=True)
    """Whether `k` was given as the number 1, which stays known when `k` is traced."""
    dates: Dates | None = eqx.field(static=True)
    exog_names: tuple[str, ...] | None = eqx.field(static=True)
    names: tuple[Hashable, ...] | None = eqx.field(static=True)

    ranks: ClassVar[dict[str, int]] = {"x": 1, "k": 1, "weights": 2, "exog": 2}

    def __init__(
        self,
        x: Values,
        k: Values = 1,
        *,
        how: HowOrGrowth | None = None,
        weights: Values | None = None,
        exog: Values | None = None,
    ) -> None:
        require_x64()
        if how is not None and weights is not None:
            raise ValueError("give how or weights, not both")
        how = check_choice("how", how or ("last" if weights is None else "sum"), HOWS_AND_GROWTH)
        unit, dates, names = isinstance(k, int) and k == 1, None, None
        if type(x) is not np.ndarray and is_pandas(x := as_pandas(x)):
            from ._calendar import fine_dates
            from ._rows import row_dates

            x, rows = row_dates(x, fill_gaps=unit)
            dates = None if is_traced(k) else fine_dates(rows, _window_lengths(k, len(x)))
            if is_pandas(x, "DataFrame"):
                x, names = x.T, tuple(x.columns)
        values = as_floats("x", x)
        if values.ndim not in (1, 2) or values.shape[-1] == 0:
            raise ValueError(
                f"x must have shape (n,) or (series, n) with n > 0; got shape {values.shape}"
            )
        weights, lengths = _check_weights(weights, _window_lengths(k, values.shape[-1]))
        weights = _growth_weights(lengths) if how == "growth" else weights
        exog, exog_names = (
            (None, None) if exog is None else check_exog(exog, lengths.cumsum(-1), dates)
        )
        vars(self).update(x=values, k=lengths, weights=weights, exog=exog, how=how, unit=unit)
        vars(self).update(dates=dates, exog_names=exog_names, names=names)
        if lengths.ndim > 1 or weights is not None or exog is not None:
            _ = self.batch_size  # It raises if the leading axes disagree.

    @classmethod
    def from_pandas(
        cls,
        values: Labelled,
        to: FrequencyLike | None = None,
        *,
        how: HowOrGrowth = "last",
        exog: Values | None = None,
        every: str | None = None,
        stamp: str | None = None,
    ) -> "Aggregated":
        """Work out the windows from dates.

        Args:
            values: A series, or a frame with one series per column, indexed by periods, dates or
                intervals of dates. A frame of polars or Arrow needs a column of dates.
            to: The fine frequency, such as `"M"`, `"D"`, `"B"`, `"monthly"` or a pandas
                `CustomBusinessDay`. It defaults to that of `exog`, else to that of `values`.
            how: What each value is.
            exog: Dated regressors at the fine frequency, covering every window.
            every: For time stamps: the length of time that a value covers (`"Q"`, `"W"`, ...), or
                `"gap"` for all the time between neighbouring stamps. Inferred when unambiguous.
            stamp: Whether a time stamp marks the `"start"` or the `"end"` of its window. By
                default firsts of the month start windows and other dates end them.
        """
        from ._calendar import consecutive_windows, windows_of_growth

        how, values = check_choice("how", how, HOWS_AND_GROWTH), as_pandas(values)
        if how == "growth":
            found = windows_of_growth(values, to, exog, every, stamp)
        else:
            found = consecutive_windows(values, to, how, exog, every, stamp)
        data = cls(found.x, found.k, how=how)
        exog, exog_names = check_exog(found.exog, data.k.cumsum(), found.dates)
        names = tuple(values.columns) if is_pandas(values, "DataFrame") else None
        return replace(data, exog=exog, exog_names=exog_names, dates=found.dates, names=names)

    @property
    def overlap(self) -> tuple[int, int]:
        return 1 + (self.how == "growth"), 1

    def _report_unused(self) -> None:
        if self.how == "growth":
            _report_early_growth(self.x, self.k)

    def windows(self, xp: ModuleType = jnp) -> Windows:
        if self.how == "growth" and self.weights is not None:
            return growth_windows(xp.asarray(self.k), self.weights.shape[-1])
        return consecutive(xp.asarray(self.k), self.how, self.weights)

    def response(self, xp: ModuleType = jnp) -> Float[Array, "*batch n"]:
        x = xp.where(self.k == 0, np.nan, self.x)
        if self.how == "growth":
            x = xp.where(growth_weights(self.k, 1)[0] < 0, np.nan, x)
        return xp.where(self.k < 0, np.inf, x)

    def with_response(self, values: Float[Array, "*batch n"]) -> Self:
        return replace(self, x=values)

    def _known_lengths(self) -> Int[np.ndarray, "*batch n"] | None:
        """`k` in NumPy; `None` if it is traced."""
        return None if is_traced(self.k) else np.asarray(self.k)

    def span(self) -> int | None:
        if (k := self._known_lengths()) is None:
            return self.k.shape[-1] if self.unit else None
        return int(k.sum(-1).max())

    def observation_index(self) -> "pd.Index | None":
        if self.dates is None or (k := self._known_lengths()) is None:
            return None
        return self.dates.index[np.maximum(k.cumsum() - 1, 0)]

    @property
    def sizes(self) -> tuple[int, ...]:
        return len(self.x), 0 if self.exog is None else len(self.exog)

    def padded(self, sizes: tuple[int, ...]) -> Self:
        n, periods = sizes
        return replace(
            self,
            x=pad_rows(self.x, n, np.nan),
            k=pad_rows(self.k, n, 0),
            unit=self.unit and self._known_lengths() is None,
            weights=pad_rows(self.weights, n, 0),
            exog=pad_rows(self.exog, periods, 0),
        )


@when_known
def _report_early_growth(x: Float[Array, "..."], k: Int[Array, "..."]) -> None:
    if ((growth_weights(np.asarray(k), 1)[0] < 0) & ~np.isnan(x)).any():
        warn(
            "left out the first growth rate, which reaches before the first fine period; "
            "to use it, put a missing value in front",
            DataWarning,
        )


def as_aggregated(data: Any) -> Aggregated:
    """Read a bare array, list or pandas object as one value per period."""
    return data if isinstance(data, Aggregated) else Aggregated(data)


def _window_lengths(k: Values, n: int) -> Any:
    if type(k) is int and 0 <= k <= MAX_WINDOW:
        return np.full(n, k, np.int64)
    lengths = as_counts("k", k, MAX_WINDOW)
    if lengths.ndim == 0:
        return array_module(lengths).full(n, lengths)
    if (count := lengths.shape[-1]) != n:
        raise ValueError(
            f"k has {count} windows but x has {n} values: "
            f"position {min(n, count)} is in only one of them"
        )
    return lengths


def _growth_weights(k: Int[Array, "*batch n"]) -> Float[Either, "*batch n width"]:
    """The weights of growth rates, each from the second period of the window before."""
    require_known(
        k, because="with how='growth', k sets the size of the filter and cannot be traced"
    )
    width = max(2 * int(k.max()) - 1, 1)
    check_size("the number of windows times the longest", k.size * width, MAX_CELLS)
    return growth_weights(k, width)[1]


def _check_weights(
    given: Values | None, k: Int[Array, "..."]
) -> tuple[Float[Either, "..."] | None, Int[Array, "..."]]:
    """The weights, zero outside their windows, and `k`, invalid where they do not reach."""
    if given is None:
        return None, k
    weights, n = as_floats("weights", given), k.shape[-1]
    xp = array_module(weights, k)
    if weights.ndim == 1:
        weights = xp.broadcast_to(weights, (n, len(weights)))
    if weights.ndim < 2 or weights.shape[-2] != n or weights.shape[-1] == 0:
        raise ValueError(f"weights must have one row for each of {n} values; got {weights.shape}")
    width = weights.shape[-1]
    refuse_where(k > width, "k", k, f"not exceed the {width} columns of weights")
    weights = xp.where(np.arange(width) < k[..., None], weights, 0.0)
    refuse_where(~xp.isfinite(weights), "weights", weights, "be finite inside each window")
    largest = xp.abs(weights).max(-1)
    refuse_where((largest == 0) & (k > 0), "weights", largest, "not all be zero in a window")
    return weights, array_module(k).where(k > width, -1, k)
