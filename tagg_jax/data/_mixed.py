"""Values over any windows of a fine series."""

import datetime
import functools
from collections.abc import Hashable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from .._arrays import gather
from .._limits import MAX_GRID, MAX_OVERLAP, check_size
from .._precision import require_x64
from .._trees import array_module, is_traced, replace
from ..statespace._overlap import assign_slots
from ..statespace._windows import Windows, mixed_spans
from ._base import pad_rows
from ._checks import (
    HOWS,
    How,
    as_counts,
    as_floats,
    check_choice,
    check_integer,
    refuse_where,
)
from ._dates import Dates, span_of
from ._frames import FrequencyLike, Labelled, TimesLike, Values, as_pandas, is_pandas
from ._redundancy import drop_redundant, drop_redundant_traced
from ._traced_windows import arrange
from ._windowed import AbstractWindowed, check_exog

if TYPE_CHECKING:
    import pandas as pd


class MixedFrequency(AbstractWindowed):
    """`x[i]` is the sum, mean, first or last value of the fine periods `[start[i], stop[i])`.

    Windows may come in any order, overlap and leave holes. A value that others determine, such as
    a quarter beside its three months, is dropped with a warning if it agrees with them. If it does
    not, only a model with measurement error takes the data. Results
    with one entry per value follow `order`.

    Args:
        x: The values, NaN where missing; shape `(n,)`, or `(series, n)` for a batch.
        start: The first period of each window; shape `(n,)`, or `(series, n)` if the windows differ
            between the series of a batch. Or dates. Or, without `stop`, an `IntervalIndex`; by
            default that of `x`.
        stop: The period after the last.
        how: `"sum"`, `"mean"`, `"first"` or `"last"`; or a sequence with one for each value.
        exog: Regressors, one row per fine period from 0. Further rows serve forecasts.
        log: Model the logarithm of the fine series; `x` stays in levels. The log of a mean is
            taken for the mean of the logs, and a sum is its length times such a mean.
        tolerance: How far a value may be from what others imply. By default, as far as rounding
            to the digits seen in `x` can explain. If this is given, more is an error at once.
        periods: A bound on `stop`, which is needed if the windows are traced.
        overlap: With it, a bound on the number of windows that cover one period; by default 1.
            Traced windows that break either bound make every result NaN.
        to: For dates, the fine frequency. By default that of `exog`, else that of periods, or days.
        inclusive: Whether `stop` is a window's last period instead.

    Attributes:
        order: The positions of the values, sorted by the end of their windows.
        dropped: Which values were dropped because others determine them.
    """

    x: Float[Array, "*batch n"]
    start: Int[Array, "*batch n"]
    stop: Int[Array, "*batch n"]
    kind: Int[Array, "*batch n"]
    """Each window's `how`, as a position in `("sum", "mean", "first", "last")`."""
    order: Int[Array, "*batch n"]
    slot: Int[Array, "*batch n"]
    """The running total of the filter that each window uses; -1 for a window without a value."""
    dropped: Bool[Array, "*batch n"]
    exog: Float[Array, "*batch periods regressors"] | None
    log: bool = eqx.field(static=True)
    periods: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    """The most windows that cover one period."""
    ties: int = eqx.field(static=True)
    """The most windows that end together."""
    dates: Dates | None = eqx.field(static=True)
    exog_names: tuple[str, ...] | None = eqx.field(static=True)
    names: tuple[Hashable, ...] | None = eqx.field(static=True)
    inexact: bool = eqx.field(static=True, default=False)
    """Whether some values contradict others."""
    conflict: str | None = eqx.field(static=True, default=None)

    label_fields: ClassVar[tuple[str, ...]] = (*AbstractWindowed.label_fields, "conflict")
    ranks: ClassVar[dict[str, int]] = {
        **dict.fromkeys(("x", "start", "stop", "kind", "order", "slot", "dropped"), 1),
        "exog": 2,
    }

    def __init__(
        self,
        x: Values,
        start: TimesLike | None = None,
        stop: TimesLike | None = None,
        *,
        how: How | Sequence[How],
        exog: Values | None = None,
        log: bool = False,
        tolerance: float | None = None,
        periods: int | None = None,
        overlap: int | None = None,
        to: FrequencyLike | None = None,
        inclusive: bool | None = None,
        _dates: Dates | None = None,
    ) -> None:
        require_x64()
        wide = is_pandas(x := as_pandas(x), "DataFrame")
        if (
            start is None
            and stop is None
            and is_pandas(x)
            and x.index.dtype.name.startswith("interval")
        ):
            start = x.index
        if start is None:
            raise TypeError("give start and stop, or values that are indexed by intervals")
        if stop is None or to is not None or inclusive is not None or _are_dates(start):
            from ._calendar import positions_of_windows

            start, stop, _dates = positions_of_windows(start, stop, to, exog, inclusive)
        self.names, self.dates, self.log = tuple(x.columns) if wide else None, _dates, bool(log)
        values = as_floats("x", x.T if wide else x)
        if values.ndim not in (1, 2) or values.shape[-1] == 0:
            raise ValueError(
                f"x must have shape (n,) or (series, n) with n > 0; got {values.shape}"
            )
        first, last, kind = _check_windows(start, stop, how, values.shape[-1])
        if tolerance is not None and not tolerance >= 0:
            raise ValueError(f"tolerance must not be negative; got {tolerance}")
        if first.ndim > 1:
            if values.ndim > 1 and len(values) != len(first):
                raise ValueError(f"x has {len(values)} series, but the windows have {len(first)}")
            values = values if values.ndim > 1 else values + np.zeros(first.shape)

        def window(series: int, row: int) -> str:
            a, b = (
                int(np.atleast_2d(edge)[series * (edge.ndim - 1), row]) for edge in (first, last)
            )
            if (dates := span_of(_dates, a, b)) is None:
                return f" (periods {a} to {b - 1})"
            return f" ({dates.index[0]}{f' to {dates.index[-1]}' * (len(dates.index) > 1)})"

        traced_values, traced_windows = is_traced(values), is_traced(first)
        if log:
            label = None if traced_windows or first.ndim > 1 else functools.partial(window, 0)
            refuse_where(values <= 0, "x", values, "be positive with log=True", label)
        bound, most = (
            None if given is None else check_integer(name, given, 1)
            for name, given in (("periods", periods), ("overlap", overlap))
        )
        self.conflict = None
        if traced_windows or (traced_values and first.ndim > 1):
            if traced_windows:
                self.periods, self.slots = _required_bound(bound), most or 1
            else:
                self.periods = int(last.max())
                self.slots = _slots(first, last, np.ones(first.shape, bool))[1]
                _check_bounds(last, self.slots, bound, most)
            found = arrange(values, first, last, kind, self.periods, self.slots, tolerance)
            self.x, first, last, self.order, self.slot, self.dropped = found
            self.ties = self.slots
        else:
            low, high, scale = mixed_spans(first, last, kind)
            spans = low, high, scale, np.lexsort((last - first, high - low))  # shortest first
            if traced_values:
                values, dropped = drop_redundant_traced(values, *spans, tolerance)
                active = np.ones(first.shape, bool)
            else:
                dropped, self.conflict = drop_redundant(values, *spans, tolerance, window)
                active = ~np.isnan(values) & ~dropped
                active = active.any(0) if active.ndim > first.ndim else active
            slot, self.slots, self.ties = _slots(low, last, active)
            order = np.lexsort((last - first, last))
            vars(self).update(x=values, dropped=dropped, slot=slot, order=order)
            self.periods = int(last.max())
            _check_bounds(last, self.slots, bound, most)
        self.start, self.stop, self.kind, self.inexact = (
            first,
            last,
            kind,
            self.conflict is not None,
        )
        check_size("the number of windows that cover one period", self.slots, MAX_OVERLAP)
        self.exog, self.exog_names = check_exog(exog, last, _dates)
        _ = self.batch_size

    @classmethod
    def from_pandas(
        cls,
        pieces: Labelled | Sequence[Labelled],
        to: FrequencyLike | None = None,
        *,
        how: How | Sequence[How],
        exog: Values | None = None,
        log: bool = False,
        tolerance: float | None = None,
        every: str | Sequence[str | None] | None = None,
        stamp: str | Sequence[str | None] | None = None,
    ) -> "MixedFrequency":
        """Join dated pieces of one series, such as its quarters and its later months.

        Args:
            pieces: Series, indexed by periods, time stamps or intervals of them. Frames give a
                batch, with their columns matched by name.
            to: The fine frequency. It defaults to that of `exog`, else to the finest among the
                pieces.
            how: What each value is, for all pieces or for each.
            exog: Dated regressors at the fine frequency, covering every window.
            log: Model the logarithm. The values stay in levels.
            tolerance: How far a value may be from what others imply; by default, as far as rounding
                can explain.
            every, stamp: How time stamps are read, as in `Aggregated.from_pandas`, for all pieces
                or for each.
        """
        from ._calendar import joined_windows

        found = joined_windows(pieces, to, how, exog, every, stamp)
        options = {"exog": exog, "log": log, "tolerance": tolerance, "_dates": found.dates}
        return cls(found.x, found.start, found.stop, how=found.how, **options)

    @property
    def how(self) -> str | np.ndarray:
        """The `how` of all windows, or an array with that of each."""
        kinds = np.array(HOWS)[np.asarray(self.kind)]
        return str(kinds.flat[0]) if (kinds == kinds.flat[0]).all() else kinds

    @property
    def overlap(self) -> tuple[int, int]:
        return self.slots, self.ties

    @property
    def in_logs(self) -> bool:
        return self.log

    def require_exact(self) -> None:
        if self.inexact:
            raise ValueError(self.conflict or "some values contradict others, which needs noise")

    def _sorted(self, xp: ModuleType, array: Shaped[Array, "..."]) -> Shaped[Array, "*batch n"]:
        return gather(*xp.broadcast_arrays(xp.asarray(array), xp.asarray(self.order)))

    def windows(self, xp: ModuleType = jnp) -> Windows:
        arrays = (self.start, self.stop, self.kind, self.slot)
        start, stop, kind, slot = (self._sorted(xp, array) for array in arrays)
        low, high, scale = mixed_spans(start, stop, kind)
        scale = 1 / xp.maximum(high - low, 1) if self.log else scale
        return Windows(xp.where(slot < 0, stop, low), stop, low, high, scale, xp.maximum(slot, 0))

    def _summed(self, xp: ModuleType = jnp) -> Array:
        return xp.where(self.kind == HOWS.index("sum"), xp.maximum(self.stop - self.start, 1), 1)

    def response(self, xp: ModuleType = jnp) -> Float[Array, "*batch n"]:
        x = self.x
        if self.log:
            fallback = xp.where(xp.isnan(x), np.nan, np.inf)
            x = xp.where(x > 0, xp.log(xp.where(x > 0, x, 1.0) / self._summed(xp)), fallback)
        return self._sorted(xp, xp.where(self.dropped | (self.slot < 0), np.nan, x))

    def with_response(self, values: Float[Array, " n"]) -> Self:
        x = jnp.zeros(len(values)).at[self.order].set(values)
        return replace(self, x=jnp.exp(x) * self._summed() if self.log else x)

    def _all_observed(self) -> Self:
        return replace(super()._all_observed(), dropped=np.zeros(self.x.shape, bool))

    def span(self) -> int:
        return self.periods

    def observation_index(self) -> "pd.Index | None":
        if self.dates is None or is_traced(self.stop):
            return None
        return self.dates.index[np.asarray(self.stop)[np.asarray(self.order)] - 1]

    @property
    def sizes(self) -> tuple[int, ...]:
        rows = 0 if self.exog is None else len(self.exog)
        return len(self.x), rows, self.periods, self.slots, self.ties

    def padded(self, sizes: tuple[int, ...]) -> Self:
        n, rows, periods, slots, ties = sizes
        names = ("start", "stop", "kind", "slot", "dropped")
        return replace(
            self,
            **{name: pad_rows(getattr(self, name), n, 0) for name in names},
            x=pad_rows(self.x, n, np.nan),
            order=array_module(self.order).concatenate([self.order, np.arange(len(self.x), n)]),
            exog=pad_rows(self.exog, rows, 0),
            periods=periods,
            slots=slots,
            ties=ties,
        )


def _are_dates(start: TimesLike) -> bool:
    """Whether the starts are dates or text. Numbers are told without importing pandas."""
    first = start[0] if isinstance(start, list | tuple) and start else start
    if isinstance(first, str | datetime.date) or hasattr(first, "freqstr"):
        return True
    kind = getattr(getattr(as_pandas(first), "dtype", None), "kind", "i")
    if kind == "O":
        return _are_dates(np.asarray(as_pandas(first), object).ravel()[:1].tolist())
    return kind in "MU"


def _check_windows(
    first: TimesLike, last: TimesLike, how: How | Sequence[How], n: int
) -> tuple[Any, Any, Any]:
    start, stop = as_counts("start", first, MAX_GRID), as_counts("stop", last, MAX_GRID)
    hows = [how] * n if isinstance(how, str) or not np.iterable(how) else list(how)
    for name, shape in (("start", start.shape), ("stop", stop.shape), ("how", (len(hows),))):
        if shape[-1:] != (n,) or len(shape) > 2:
            raise ValueError(
                f"{name} must have one entry for each of {n} values; got shape {shape}"
            )
    if start.ndim == stop.ndim and start.shape != stop.shape:
        raise ValueError(f"start has {len(start)} series, but stop has {len(stop)}")
    # This broadcasts in NumPy and JAX alike, and traces both if either is traced.
    start, stop = start + 0 * stop, stop + 0 * start
    refuse_where(stop <= start, "stop", stop, "be greater than start")
    kinds = {one: HOWS.index(check_choice("how", one, HOWS)) for one in set(hows)}
    return start, stop, np.array([kinds[one] for one in hows])


def _slots(low: np.ndarray, stop: np.ndarray, active: np.ndarray) -> tuple[np.ndarray, int, int]:
    """Each known window's slot, the number of slots, and the most windows that end together."""
    rows = list(zip(*map(np.atleast_2d, (low, stop, active)), strict=True))
    slot = np.reshape([assign_slots(*row) for row in rows], low.shape)
    ties = max(np.unique_counts(stop[active]).counts.max(initial=1) for _, stop, active in rows)
    return slot, int(slot.max(initial=0)) + 1, int(ties)


def _required_bound(periods: int | None) -> int:
    """The length of the grid behind traced windows, which only the caller can know."""
    if periods is None:
        raise TypeError(
            "start and stop set the size of the filter, so they cannot be traced without a "
            "bound: give periods=, and overlap= if windows overlap"
        )
    check_size("periods", periods, MAX_GRID)
    return periods


def _check_bounds(stop: np.ndarray, slots: int, periods: int | None, overlap: int | None) -> None:
    """Hold known windows to the bounds that were given."""
    refuse_where(stop > (periods or MAX_GRID), "stop", stop, f"not exceed periods={periods}")
    if overlap and slots > overlap:
        raise ValueError(f"{slots} windows cover one period, which is more than overlap={overlap}")
