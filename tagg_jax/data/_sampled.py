"""Stocks and flows of a continuous-time process, at any times."""

import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import Either
from .._precision import require_x64
from .._trees import array_module, is_traced, replace
from .._typing import DateLike, Numbers
from ..filters._intervals import ColumnWindows, Layout
from ._base import AbstractData, DataLike, pad_rows
from ._checks import HOWS, How, as_floats, check_choice, check_integer, per_column
from ._dates import Dates, span_of
from ._drivers import Driver, run_drivers
from ._frames import (
    Labelled,
    PerVariable,
    TimeUnit,
    Values,
    as_dates,
    as_pandas,
    is_dated,
    is_pandas,
)
from ._future import future_rows
from ._sampled_checks import (
    check_drivers,
    check_regressors,
    check_spans,
    check_times,
    window_depths,
)

if TYPE_CHECKING:
    import pandas as pd


class Sampled(AbstractData):
    """Row `i` of `y` is observed at `t[i]`, where the interval that began at `t[i - 1]` ends.

    Args:
        y: The values, NaN where missing; shape `(T,)` or `(T, n)`. A batch is `(series, T, n)`,
            or `(series, T)` when `t` is given and so tells the two apart.
        t: Increasing times, by default 1 to T. The first interval is as long as the second. Dates
            count in days.
        how: For all columns or for each: `"last"` is a stock, `"sum"` the integral over the last
            `span` intervals, `"mean"` their average, and `"first"` the value where they start.
        z: The drivers of the clock in each interval, already lagged; shape `(T,)` or `(T, m)`.
        span: The number of intervals in a window, for all columns or for each; or an array
            shaped like `y` if it varies.
        exog: Regressors, with a row for each row of `y`; shape `(T,)` or `(T, regressors)`. Their
            effects add to the values as they are observed, be they stocks or flows.
    """

    y: Float[Array, "..."]
    t: Float[Array, "*batch T"]
    dt: Float[Array, "*batch T"]
    """The length of each interval; 0 in padding."""
    span: Int[Array, "*batch T n"]
    """The intervals in the window that ends at each row; 1 for a stock."""
    z: Float[Array, "*batch T m"] | None
    past: Float[Array, "*batch memory"] | None
    """What `drivers` remember of the values before the first row."""
    how: tuple[How, ...] = eqx.field(static=True)
    depths: tuple[int, ...] = eqx.field(static=True)
    """The most windows of each column that are open at once."""
    vector: bool = eqx.field(static=True)
    """Whether `y` has an axis of columns."""
    drivers: tuple[Driver, ...] = eqx.field(static=True)
    """The rules that made the last columns of `z` from `y`."""
    dates: Dates | None = eqx.field(static=True)
    columns: tuple[Hashable, ...] | None = eqx.field(static=True)
    z_names: tuple[str, ...] | None = eqx.field(static=True)
    names: tuple[Hashable, ...] | None = eqx.field(static=True)
    """Labels of the series in a batch."""
    exog: Float[Array, "*batch T regressors"] | None = None
    exog_names: tuple[str, ...] | None = eqx.field(static=True, default=None)

    label_fields: ClassVar[tuple[str, ...]] = ("dates", "columns", "z_names", "names", "exog_names")

    def __init__(
        self,
        y: Values,
        t: Values | Sequence[DateLike] | None = None,
        *,
        how: PerVariable[How] = "last",
        z: Values | None = None,
        span: Values | Mapping[Any, int] = 1,
        exog: Values | None = None,
    ) -> None:
        require_x64()
        y, t = as_pandas(y), as_pandas(t)
        self.columns = tuple(y.columns) if is_pandas(y, "DataFrame") else None
        self.dates, self.names, self.past, self.drivers = None, None, None, ()
        if is_pandas(y) or holds_dates(t):
            from ._sampled_dates import labelled_times

            y, t, self.dates = labelled_times(y, t)
        self.y, times = as_floats("y", y), None if t is None else as_floats("t", t)
        self.vector = _has_columns(self.y, times)
        table = self.table
        count = table.shape[-1]
        hows = per_column("how", how, "last", count, self.columns)
        self.how = tuple(check_choice("how", one, HOWS) for one in hows)
        spans = check_spans(span, table.shape[-2], self.how, self.columns)
        times, lengths = check_times(times, table, self.how, self.dates)
        vars(self).update(span=spans, t=times, dt=lengths)
        self.depths = window_depths(table, self.how, self.span, self.dates)
        self.z, self.z_names = check_drivers(z, table, self.span, self.dates)
        self.exog, self.exog_names = check_regressors(exog, table, self.dates)
        _ = self.batch_size

    @classmethod
    def from_pandas(
        cls,
        values: Labelled | Sequence[Labelled] | Mapping[Any, Labelled],
        *,
        how: PerVariable[How] = "last",
        z: Values | None = None,
        span: PerVariable[int | None] = None,
        unit: TimeUnit | None = None,
        every: str | None = None,
        stamp: str | None = None,
        exog: Values | None = None,
    ) -> "Sampled":
        """Work out the times, and the spans of slower flows, from the index.

        Args:
            values: A series; a frame with a column for each variable; or a list or dict of series,
                which may differ in frequency. A numeric index holds the times themselves. A frame
                of polars or Arrow has its dates in a column.
            how: What each variable's values are: one word, a list, or a dict by name.
            z: Drivers of the clock, already lagged, with a row for each row of the result.
            span: Intervals in each window. By default a flow covers its own period.
            unit: The unit of time, such as `"D"`, `"Y"` or a `Timedelta`. By default it is the
                average period of the fastest variable, or a day for irregular dates.
            every: For time stamps of flows: the period that a value covers (`"Q"`, `"W"`, ...), or
                `"gap"` for all the time since the previous stamp. Inferred when unambiguous.
            stamp: Whether such a stamp marks the `"start"` or the `"end"` of its period.
            exog: Regressors, with a row for each row of the result, matched by date as `z` is.
        """
        from ._sampled_dates import align_drivers, dated_times

        found = dated_times(values, how, span, unit, every, stamp)
        if is_pandas(z := as_pandas(z)):
            z = align_drivers(z, found.dates)
        if is_pandas(exog := as_pandas(exog)):
            exog = align_drivers(exog, found.dates, "exog")
        data = cls(found.values, found.t, how=found.how, z=z, span=found.span, exog=exog)
        if found.first is None:
            return data
        return replace(data, dt=np.r_[found.first, data.dt[1:]], dates=found.dates)

    def driven_by(self, *drivers: Driver, start: int | None = None) -> Self:
        """The rows from `start` on, with columns added to `z` that follow the series' own past.

        The earlier rows only supply lags. Simulating from the result drives the clock by the
        simulated values.

        Args:
            drivers: The rules, each of which adds a column for each of its lags.
            start: The first row to keep; by default the first for which every lag is known.
        """
        if not drivers or not all(isinstance(driver, Driver) for driver in drivers):
            raise TypeError(f"driven_by takes one or more tagg_jax.Driver; got {drivers!r}")
        if self.drivers:
            raise ValueError("these data have their drivers already: give them all in one call")
        drivers = tuple(driver.placed(self.columns, len(self.how)) for driver in drivers)
        least, rows = max(driver.depth for driver in drivers), self.t.shape[-1]
        start = least if start is None else check_integer("start", start, least)
        if start >= rows:
            raise ValueError(f"the first {start} rows only supply lags, but the data have {rows}")
        whole = self.broadcast()
        run = functools.partial(run_drivers, drivers, start=start)
        made = (jax.vmap(run) if self.batch_size else run)(whole.table)
        z, past = made if is_traced(made) else map(np.asarray, made)
        names = [name for driver in drivers for name in driver.names(self.columns)]
        if whole.z is not None:
            z = array_module(z, whole.z).concatenate([whole.z[..., start:, :], z], -1)
            names = [*(self.z_names or (f"z{j}" for j in range(whole.z.shape[-1]))), *names]
        # A window that began among the earlier rows supplies a lag and is not counted itself.
        table, dates = whole.table[..., start:, :], span_of(self.dates, start, rows)
        span = whole.span[..., start:, :]
        begun = span > np.arange(1, rows - start + 1)[:, None]
        table = array_module(table, span).where(begun, np.nan, table)
        z = check_drivers(z, table, span, dates, tuple(names))[0]
        times = {"t": whole.t[..., start:], "dt": whole.dt[..., start:], "span": span}
        cut = replace(whole, z=z, z_names=tuple(names), past=past, drivers=drivers, **times)
        exog = None if whole.exog is None else whole.exog[..., start:, :]
        return replace(cut, dates=dates, exog=exog).with_table(table)

    @property
    def ranks(self) -> dict[str, int]:
        return {"y": 1 + self.vector, "t": 1, "dt": 1, "span": 2, "z": 2, "past": 1, "exog": 2}

    @property
    def values(self) -> Float[Array, "..."]:
        return self.y

    @property
    def table(self) -> Float[Array, "*batch T n"]:
        """`y` with an axis of columns, even for one."""
        return self.y if self.vector else self.y[..., None]

    @property
    def design(self) -> Float[Array, "T regressors"] | None:
        """The regressors of one series, and zero in the rows that have no value."""
        if self.exog is None:
            return None
        xp = array_module(self.exog, self.y)
        return xp.where(xp.isnan(self.table).all(1, keepdims=True), 0.0, self.exog)

    def effects(self, beta: Float[Array, "regressors n"] | None) -> Float[Array, "T n"] | float:
        """What the regressors add to the values of one series."""
        design = self.design
        return 0.0 if design is None or beta is None else design @ beta

    def regressors_at(
        self, exog: Numbers | None, dates: Dates | None, rows: int
    ) -> Float[Array, "rows regressors"] | None:
        """The checked regressors for so many `rows` of a projection. One number serves them all."""
        if self.exog is None:
            if exog is not None:
                raise ValueError("exog is given, but the data have no regressors")
            return None
        shape = rows, self.exog.shape[-1]
        if exog is None:
            raise ValueError(
                f"the data have regressors, whose values here are not known: give exog= of shape "
                f"{shape}, or exog=0 for the process without their effects"
            )
        given = np.full(shape, exog) if isinstance(exog, int | float) else exog
        return future_rows(given, dates, self.exog_names, shape)

    def with_future(self, exog: Numbers, h: int) -> Self:
        """One series with `h` further rows of regressors, which only a forecast can read."""
        rows = len(self.t)
        both = self.exog, self.regressors_at(exog, span_of(self.dates, rows, rows + h), h)
        return replace(self, exog=array_module(both).vstack(jax.tree.leaves(both)))

    def with_table(self, table: Float[Array, "*batch T n"]) -> Self:
        """The same times with other values, which must be missing in the same places."""
        return replace(self, y=table if self.vector else table[..., 0])

    def layout(self, unit: ArrayLike = 1.0) -> Layout:
        """The windows of one series, with time counted in `unit`s."""
        t, dt, rows = jnp.asarray(self.t), jnp.asarray(self.dt), jnp.arange(len(self.t))
        columns = []
        for j, (how, depth) in enumerate(zip(self.how, self.depths, strict=True)):
            first = rows - self.span[:, j] + 1
            inside = jnp.maximum(first, 0)
            width = t - t[inside] + dt[inside]
            columns.append(
                ColumnWindows(~jnp.isnan(self.table[:, j]), first, width / unit, j, how, depth)
            )
        return Layout(dt / unit, tuple(columns))

    def observation_index(self) -> "pd.Index | None":
        labels = self.dates or (time_labels(self.t) if self.t.ndim == 1 else None)
        return labels.index if labels else None

    def select(self, index: int | slice | Either) -> Self:
        return replace(super().select(index), names=None)

    def padded(self, sizes: tuple[int, ...]) -> Self:
        (rows,) = sizes
        return replace(
            self,
            y=pad_rows(self.y, rows, np.nan),
            t=array_module(self.t).pad(self.t, (0, rows - len(self.t)), mode="edge"),
            dt=pad_rows(self.dt, rows, 0),
            span=pad_rows(self.span, rows, 1),
            z=pad_rows(self.z, rows, np.nan),
            exog=pad_rows(self.exog, rows, 0),
        )


def as_sampled(data: DataLike, dim: int) -> Sampled:
    """Read a bare array or pandas object as stocks. For one variable, a table is a batch."""
    if isinstance(data, Sampled):
        return data
    if isinstance(data, AbstractData):
        raise TypeError(f"a continuous-time model needs Sampled data; got {type(data).__name__}")
    data = as_pandas(data)
    if dim == 1 and is_pandas(data, "DataFrame"):
        wide = Sampled(data)
        single = {"how": ("last",), "depths": (0,), "vector": False, "columns": None}
        return replace(wide, y=wide.y.T, span=wide.span[:, :1], names=wide.columns, **single)
    values = data if is_pandas(data) else as_floats("data", data)
    if dim == 1 and values.ndim == 2 and values.shape[1] > 1:
        return replace(Sampled(values[..., None]), y=values, vector=False)
    return Sampled(values)


def holds_dates(t: Any) -> bool:
    """Whether `t` is a date or a period, or a vector of them."""
    t = as_pandas(t)
    if is_pandas(t, "Series") or hasattr(t, "inferred_type"):
        return is_dated(as_dates(t))
    first = t[0] if isinstance(t, list | tuple) and t else t
    if getattr(t, "dtype", None) == np.dtype(object) and np.ndim(t) == 1 and len(t):
        first = np.asarray(t)[0]
    kind = str(getattr(first, "dtype", ""))
    return kind.startswith(("datetime", "period")) or hasattr(first, "year")


def _has_columns(y: Either, t: Either | None) -> bool:
    """Whether the last axis of `y` runs over variables, not over time."""
    if y.ndim not in (1, 2, 3) or 0 in y.shape:
        raise ValueError(f"y must have shape (T,), (T, n) or (series, T, n); got {y.shape}")
    if t is not None and t.ndim not in (1, 2):
        raise ValueError(f"t must have shape (T,) or (series, T); got {t.shape}")
    if y.ndim != 2 or t is None:
        return y.ndim > 1
    return y.shape != t.shape and (len(y) == t.shape[-1] or y.shape[1] != t.shape[-1])


def time_labels(times: Float[Either, " n"]) -> Dates | None:
    """The times themselves as the labels of undated rows; `None` if they are traced."""
    if is_traced(times):
        return None
    import pandas as pd

    return Dates(pd.Index(np.asarray(times), name="t"))
