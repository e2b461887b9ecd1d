"""Values over any windows of a fine series."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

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
    refuse_where,
)
from ._dates import Dates, span_of
from ._frames import as_pandas, is_pandas
from ._redundancy import drop_redundant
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
        start: The first period of each window. Windows must be known, not traced.
        stop: The period after the last.
        how: `"sum"`, `"mean"`, `"first"` or `"last"`; or a sequence with one for each value.
        exog: Regressors, one row per fine period from 0. Further rows serve forecasts.
        log: Model the logarithm of the fine series; `x` stays in levels. The log of a mean is
            taken for the mean of the logs, and a sum is its length times such a mean.
        tolerance: How far a value may be from what others imply. By default, as far as rounding
            to the digits seen in `x` can explain. If this is given, more is an error at once.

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
    dropped: Bool[Array, "*batch n"]
    exog: Float[Array, "*batch periods regressors"] | None
    log: bool = eqx.field(static=True)
    periods: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    ties: int = eqx.field(static=True)
    dates: Dates | None = eqx.field(static=True)
    exog_names: tuple[str, ...] | None = eqx.field(static=True)
    names: tuple[Any, ...] | None = eqx.field(static=True)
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
        x: Any,
        start: ArrayLike | Sequence[int],
        stop: ArrayLike | Sequence[int],
        *,
        how: How | Sequence[How],
        exog: Any = None,
        log: bool = False,
        tolerance: float | None = None,
        _dates: Dates | None = None,
    ) -> None:
        require_x64()
        wide = is_pandas(x := as_pandas(x), "DataFrame")
        self.names, self.dates, self.log = tuple(x.columns) if wide else None, _dates, bool(log)
        values = as_floats("x", x.T if wide else x)
        if values.ndim not in (1, 2) or values.shape[-1] == 0:
            raise ValueError(
                f"x must have shape (n,) or (series, n) with n > 0; got {values.shape}"
            )
        first, last, kind = _check_windows(start, stop, how, values.shape[-1])

        def window(row: int) -> str:
            dates = span_of(_dates, first[row], last[row])
            if dates is None:
                return f" (periods {first[row]} to {last[row] - 1})"
            return f" ({dates.index[0]}{f' to {dates.index[-1]}' * (len(dates.index) > 1)})"

        if log:
            refuse_where(values <= 0, "x", values, "be positive with log=True", window)
        low, high, scale = mixed_spans(first, last, kind)
        shortest_first = np.lexsort((last - first, high - low))
        self.x, self.dropped, self.conflict = drop_redundant(
            values, low, high, scale, shortest_first, tolerance, window
        )
        self.inexact = self.conflict is not None
        active: Any = np.ones(len(first), bool)
        if not is_traced(values):
            active = np.atleast_2d(~np.isnan(values) & ~self.dropped).any(0)
        slot = assign_slots(low, last, active)
        self.start, self.stop, self.kind, self.slot = first, last, kind, slot
        self.order = np.lexsort((last - first, last))  # type: ignore[assignment]
        self.periods, self.slots = int(last.max()), int(slot.max(initial=0)) + 1
        self.ties = int(np.unique_counts(last[active]).counts.max(initial=1))
        check_size("the number of windows that cover one period", self.slots, MAX_OVERLAP)
        self.exog, self.exog_names = check_exog(exog, last, _dates)
        _ = self.batch_size

    @classmethod
    def from_pandas(
        cls,
        pieces: Any,
        to: "str | pd.offsets.BaseOffset | None" = None,
        *,
        how: How | Sequence[How],
        exog: Any = None,
        log: bool = False,
        tolerance: float | None = None,
        every: str | Sequence[str | None] | None = None,
        stamp: str | Sequence[str | None] | None = None,
    ) -> "MixedFrequency":
        """Join dated pieces of one series, such as its quarters and its later months.

        Frames give a batch, with their columns matched by name. `to`, `exog`, `every` and `stamp`
        are as in `Aggregated.from_pandas`; `how`, `every` and `stamp` may be given per piece. The
        fine frequency defaults to that of `exog`, else to the finest among the pieces.
        """
        from ._calendar import joined_windows

        found = joined_windows(pieces, to, how, exog, every, stamp)
        options = {"exog": exog, "log": log, "tolerance": tolerance, "_dates": found.dates}
        return cls(found.x, found.start, found.stop, how=found.how, **options)

    @property
    def how(self) -> Any:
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

    def _sorted(self, xp: Any, array: Any) -> Any:
        return gather(*xp.broadcast_arrays(xp.asarray(array), xp.asarray(self.order)))

    def windows(self, xp: Any = jnp) -> Windows:
        arrays = (self.start, self.stop, self.kind, self.slot)
        start, stop, kind, slot = (self._sorted(xp, array) for array in arrays)
        low, high, scale = mixed_spans(start, stop, kind)
        scale = 1 / xp.maximum(high - low, 1) if self.log else scale
        return Windows(xp.where(slot < 0, stop, low), stop, low, high, scale, xp.maximum(slot, 0))

    def _summed(self, xp: Any = jnp) -> Array:
        return xp.where(self.kind == HOWS.index("sum"), xp.maximum(self.stop - self.start, 1), 1)

    def response(self, xp: Any = jnp) -> Float[Array, "*batch n"]:
        x = self.x
        if self.log:
            fallback = xp.where(xp.isnan(x), np.nan, np.inf)
            x = xp.where(x > 0, xp.log(xp.where(x > 0, x, 1.0) / self._summed(xp)), fallback)
        return self._sorted(xp, xp.where(self.dropped | (self.slot < 0), np.nan, x))

    def with_response(self, values: Float[Array, " n"]) -> Self:
        x = jnp.zeros(len(values)).at[self.order].set(values)
        return replace(self, x=jnp.exp(x) * self._summed() if self.log else x)

    def span(self) -> int:
        return self.periods

    def observation_index(self) -> Any:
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


def _check_windows(start: Any, stop: Any, how: Any, n: int) -> tuple[Any, Any, Any]:
    if is_traced(start, stop):
        raise TypeError(
            "start and stop set the size of the filter, so they cannot be traced: build the data "
            "outside jit, or from NumPy arrays"
        )
    start, stop = as_counts("start", start, MAX_GRID), as_counts("stop", stop, MAX_GRID)
    hows = [how] * n if isinstance(how, str) or not np.iterable(how) else list(how)
    for name, shape in (("start", start.shape), ("stop", stop.shape), ("how", (len(hows),))):
        if shape != (n,):
            raise ValueError(
                f"{name} must have one entry for each of {n} values; got shape {shape}"
            )
    refuse_where(stop <= start, "stop", stop, "be greater than start")
    kinds = {one: HOWS.index(check_choice("how", one, HOWS)) for one in set(hows)}
    return start, stop, np.array([kinds[one] for one in hows])
