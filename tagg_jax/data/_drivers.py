"""Drivers of the clock that are made from the series' own past."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, Literal, get_args

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._compile import compiled
from .._limits import MAX_STATE, check_size
from .._trees import to_host
from ._checks import as_floats, check_choice, check_integer
from ._frames import Values, as_pandas, is_pandas

Kind = Literal["level", "square", "sign", "expansion"]


class Driver(eqx.Module):
    """Lags of a signal that is computed from one column of the data.

    Call it on values for the columns of `z`, NaN until the past is long enough. Or give it to
    `Sampled.driven_by`, so that simulated series drive their own clocks. A missing value leaves
    the signal where it was.

    Args:
        kind: `"level"` is the value and `"square"` its square. `"sign"` is 1 after a rise and -1
            otherwise. `"expansion"` turns 1 after two values above `threshold`, and -1 after two
            below it; it starts on the side of the first value.
        lags: One lag or several, each at least 1.
        column: The column of a vector series, by position or by name.
        threshold: For `"expansion"`; by default the mean of the column.
    """

    kind: Kind = eqx.field(static=True)
    lags: tuple[int, ...] = eqx.field(static=True)
    column: int | str = eqx.field(static=True)
    threshold: float | None = eqx.field(static=True)

    def __init__(
        self,
        kind: Kind = "level",
        lags: int | Sequence[int] = 1,
        *,
        column: int | str = 0,
        threshold: float | None = None,
    ) -> None:
        self.kind = check_choice("kind", kind, get_args(Kind))
        self.lags = tuple(check_integer("lags", lag, 1) for lag in np.ravel(lags).tolist())
        if not self.lags or len(set(self.lags)) < len(self.lags):
            raise ValueError(f"lags must hold at least one lag, and none twice; got {lags}")
        check_size("the longest lag", max(self.lags), MAX_STATE)
        self.column = column if isinstance(column, str) else check_integer("column", column)
        if threshold is not None and (kind != "expansion" or not math.isfinite(threshold)):
            raise ValueError(f"threshold is a finite number for kind='expansion'; got {threshold}")
        self.threshold = None if threshold is None else float(threshold)

    def __call__(self, y: Values) -> Any:
        """One column for each lag; a pandas frame if `y` is a series or a frame."""
        y = as_pandas(y)
        columns = tuple(y.columns) if is_pandas(y, "DataFrame") else None
        values = as_floats("y", y)
        if values.ndim not in (1, 2):
            raise ValueError(f"y must have shape (T,) or (T, n); got {values.shape}")
        values = values.reshape(len(values), -1)
        z = run_drivers((self.placed(columns, values.shape[1]),), values, 0)[0]
        if not is_pandas(y):
            return to_host(z)
        import pandas as pd

        return pd.DataFrame(np.asarray(z), y.index, pd.Index(self.names(columns)))

    @property
    def depth(self) -> int:
        """How many rows must pass before every lag is known."""
        return max(self.lags) + (self.kind == "sign")

    def placed(self, columns: tuple[Hashable, ...] | None, count: int) -> "Driver":
        """The same driver with its column as a position among `count`."""
        column = columns.index(self.column) if columns and self.column in columns else self.column
        if isinstance(column, str) or column >= count:
            raise ValueError(
                f"column {column!r} is not among the data's {columns or count} columns"
            )
        return Driver(self.kind, self.lags, column=column, threshold=self.threshold)

    def names(self, columns: tuple[Hashable, ...] | None) -> list[str]:
        """Labels such as `gdp(-1)` or `sign y(-2)`.

        Args:
            columns: The names of the data's columns, or `None` if they have none.
        """
        named = self.column if isinstance(self.column, str) else None
        name = named or (columns[int(self.column)] if columns else f"y{self.column or ''}")
        return [f"{self.kind} {name}(-{lag})".removeprefix("level ") for lag in self.lags]


def _split_memory(drivers: tuple[Driver, ...], memory: Array) -> list[tuple[Driver, Array]]:
    """Each driver's share: its threshold, the last value, and its signals, the latest first."""
    ends = np.cumsum([2 + max(driver.lags) for driver in drivers])
    return list(zip(drivers, jnp.split(memory, ends[:-1]), strict=True))


def recall(drivers: tuple[Driver, ...], memory: Float[Array, " memory"]) -> Float[Array, " m"]:
    """The drivers' columns of `z` for the next row."""
    return jnp.concatenate([own[1 + np.array(d.lags)] for d, own in _split_memory(drivers, memory)])


def remember(
    drivers: tuple[Driver, ...], memory: Float[Array, " memory"], row: Float[Array, " n"]
) -> Float[Array, " memory"]:
    """The memory after one more row of values."""
    parts = []
    for driver, own in _split_memory(drivers, memory):
        (threshold, last, previous), value = own[:3], row[driver.column]
        side = jnp.where(value > threshold, 1.0, -1.0)
        turns = jnp.isnan(last) | ((value - threshold) * (last - threshold) > 0)
        signal = {
            "level": value,
            "square": value**2,
            "sign": jnp.where(jnp.isnan(last), jnp.nan, jnp.where(value > last, 1.0, -1.0)),
            "expansion": jnp.where(turns, side, previous),
        }[driver.kind]
        latest = jnp.where(jnp.isnan(value), own[1:3], jnp.stack([value, signal]))
        parts += [own[:1], latest, own[2:-1]]
    return jnp.concatenate(parts)


def advance(
    drivers: tuple[Driver, ...], memory: Float[Array, " memory"], rows: Float[Array, "T n"]
) -> tuple[Float[Array, " memory"], Float[Array, "T m"]]:
    """The memory after `rows`, and the drivers of each."""
    return lax.scan(lambda m, row: (remember(drivers, m, row), recall(drivers, m)), memory, rows)


@compiled
def run_drivers(
    drivers: tuple[Driver, ...], y: Float[Array, "T n"], start: int
) -> tuple[Float[Array, "rows m"], Float[Array, " memory"]]:
    """The drivers of the rows from `start` on, and the memory of those before."""
    blank = [
        jnp.full(2 + max(d.lags), jnp.nan)
        .at[0]
        .set(jnp.nanmean(y[:, d.column]) if d.threshold is None else d.threshold)
        for d in drivers
    ]
    memory = advance(drivers, jnp.concatenate(blank), y[:start])[0]
    return advance(drivers, memory, y[start:])[1], memory
