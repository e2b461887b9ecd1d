"""Checks on the times, windows, drivers and regressors of `Sampled`.

Traced values cannot raise. What is wrong with them makes every result NaN.
"""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Either
from .._limits import MAX_WINDOW
from .._trees import array_module, is_traced, require_known, when_known
from ._checks import as_counts, as_regressors, per_column, position, refuse_where
from ._dates import Dates, date_note
from ._frames import Values, as_pandas, is_pandas


def check_times(
    t: Float[Array, "..."] | None,
    table: Float[Array, "*batch T n"],
    how: tuple[str, ...],
    dates: Dates | None,
) -> tuple[Float[Either, "..."], Float[Either, "..."]]:
    """The times and the interval lengths. TimesLike may be NaN in empty rows at the end."""
    rows = table.shape[-2]
    if t is None:
        return np.arange(1.0, rows + 1), np.ones(rows)
    if t.shape[-1] != rows:
        raise ValueError(
            f"t has {t.shape[-1]} times but y has {rows} rows: "
            f"position {min(rows, t.shape[-1])} is in only one of them"
        )
    if rows == 1 and set(how) != {"last"}:
        raise ValueError("one time does not show how long the interval of a flow is: give two")
    xp = array_module(t)
    padding = xp.isnan(t) & ~_from_here_on(~xp.isnan(t)) & (np.arange(rows) > 0)
    refuse_where(~xp.isfinite(t) & ~padding, "t", t, "be finite")
    gaps = xp.diff(t, axis=-1)
    if xp is np:
        _refuse_bad_times(np.asarray(t), table, dates)
    first = xp.where(padding[..., 1:2], 1.0, gaps[..., :1]) if rows > 1 else xp.ones_like(t)
    dt = xp.concatenate([first, gaps], -1)
    dt = xp.where(padding, 0.0, xp.where(dt > 0, dt, np.nan))
    return xp.where(padding, xp.nanmax(t, axis=-1, keepdims=True), t), dt


def _refuse_bad_times(t: np.ndarray, table: Either, dates: Dates | None) -> None:
    """Raise unless known times increase, and are there wherever a value is."""
    seen = ~array_module(table).isnan(table).all(-1)
    refuse_where(np.isnan(t) & seen, "t", t, "be given wherever y is")
    if (falls := np.argwhere(np.diff(t) <= 0)).size:
        *series, at = falls[0].tolist()
        raise ValueError(
            f"t must increase, but {position('t', [*series, at + 1])}{date_note(dates, at + 1)} is "
            f"{t[(*series, at + 1)]:.15g} after {t[(*series, at)]:.15g}; sort the rows, and "
            "average those that share a time"
        )


def check_spans(
    span: Values | Mapping[Any, int],
    rows: int,
    how: tuple[str, ...],
    columns: tuple[Hashable, ...] | None,
) -> Int[np.ndarray, "T n"]:
    """The number of intervals behind each value."""
    require_known(
        span, because="span sets the size of the filter, so it must be known when compiling"
    )
    given = per_column("span", span, 1, len(how), columns) if isinstance(span, Mapping) else span
    counts = as_counts("span", given, MAX_WINDOW)
    refuse_where(counts < 1, "span", counts, "be at least 1")
    shape = counts.shape
    counts = counts[:, None] if len(how) == 1 and counts.ndim == 1 else counts
    if counts.shape not in ((), (len(how),), (1, 1), (rows, len(how))):
        raise ValueError(
            f"span must be one number, one for each of the {len(how)} columns, or an array of "
            f"shape {(rows, len(how))}; got shape {shape}"
        )
    return np.where(np.array(how) == "last", 1, np.broadcast_to(counts, (rows, len(how))))


def window_depths(
    table: Float[Array, "*batch T n"],
    how: tuple[str, ...],
    span: Int[Either, "..."],
    dates: Dates | None,
) -> tuple[int, ...]:
    """The most windows of each column that are open at once. None may start before the data."""
    first = np.arange(1, len(span) + 1)[:, None] - span
    seen = first >= 0 if is_traced(table) else ~np.isnan(table)
    if (early := np.argwhere(seen & (first < 0))).size:
        *series, row, j = early[0].tolist()
        place = position("y", [*series, row] + [j] * (len(how) > 1)) + date_note(dates, row)
        raise ValueError(
            f"{place} covers {span[row, j]} intervals, but only {row + 1} have passed: put rows "
            "of NaN before it, or set it to NaN"
        )
    closed = seen.cumsum(-2)
    earlier = (closed - seen)[..., np.maximum(first, 0), np.arange(len(how))]
    most = np.where(seen, closed - earlier, 1).reshape(-1, len(how)).max(0)
    return tuple(0 if kind == "last" else int(depth) for kind, depth in zip(how, most, strict=True))


def _from_here_on(flags: Bool[Array, "*batch T"]) -> Bool[Array, "*batch T"]:
    """Whether any flag is set at or after each position."""
    return flags[..., ::-1].cumsum(-1)[..., ::-1] > 0


def rows_in_use(
    table: Float[Array, "*batch T n"], span: Int[Either, "..."]
) -> Bool[Array, "*batch T"]:
    """The rows from the start of the first window to the last value."""
    xp, rows = array_module(table, span), np.arange(table.shape[-2])
    seen = ~xp.isnan(table)
    start = xp.where(seen, rows[:, None] - span + 1, len(rows)).min((-2, -1))
    return _from_here_on(seen.any(-1)) & (rows >= start[..., None])


def _as_rows(
    name: str,
    kind: str,
    given: Values | None,
    table: Float[Array, "*batch T n"],
    dates: Dates | None,
) -> tuple[Any, tuple[str, ...] | None]:
    """A matrix with a row for each time, or `None` if it has no column; and the columns' names."""
    if given is None:
        return None, None
    values, names = as_pandas(given), None
    if is_pandas(values):
        from ._sampled_dates import align_drivers

        values = align_drivers(values, dates, name)
        names = tuple(map(str, values.columns))
    values, rows = as_regressors(name, values), table.shape[-2]
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim not in (2, 3) or values.shape[-2] != rows:
        raise ValueError(
            f"{name} must have shape ({rows}, {kind}), a row for each time; got {values.shape}"
        )
    if values.ndim == table.ndim == 3 and len(values) != len(table):
        raise ValueError(f"{name} is a batch of {len(values)} series, but y is one of {len(table)}")
    return (values, names) if values.shape[-1] else (None, None)


def _first_wrong(
    name: str, names: tuple[str, ...] | None, values: Either, wrong: Either, dates: Dates | None
) -> str:
    *series, row, column = np.argwhere(wrong)[0].tolist()
    value = np.broadcast_to(values, wrong.shape)[(*series, row, column)]
    where = f"row {row}{date_note(dates, row)}{''.join(f' of series {i}' for i in series)}"
    return f"{column_name(name, names, column)} is {value} in {where}"


@when_known
def _refuse_missing_regressors(
    exog: Float[Array, "*own T regressors"],
    names: tuple[str, ...] | None,
    table: Float[Array, "*batch T n"],
    dates: Dates | None,
) -> None:
    wrong = np.isinf(exog) | (np.isnan(exog) & ~np.isnan(table).all(-1, keepdims=True))
    if wrong.any():
        found = _first_wrong("exog", names, exog, wrong, dates)
        raise ValueError(f"{found}; regressors must be finite wherever y has a value")


def check_regressors(
    given: Values | None, table: Float[Array, "*batch T n"], dates: Dates | None
) -> tuple[Any, tuple[str, ...] | None]:
    """The regressors as a matrix, and their names. They may be NaN in rows without a value."""
    exog, names = _as_rows("exog", "regressors", given, table, dates)
    if exog is not None:
        _refuse_missing_regressors(exog, names, table, dates)
    return exog, names


def check_drivers(
    given: Values | None,
    table: Float[Array, "*batch T n"],
    span: Int[Either, "..."],
    dates: Dates | None,
    names: tuple[str, ...] | None = None,
) -> tuple[Any, tuple[str, ...] | None]:
    """The drivers as a matrix, and their names. They may be NaN before and after the values."""
    z, own = _as_rows("z", "drivers", given, table, dates)
    if z is None:
        return None, None
    names = own or names
    xp = array_module(z, table)
    wrong = xp.isinf(z) | (xp.isnan(z) & rows_in_use(table, span)[..., None])
    if is_traced(wrong):
        sound = not is_traced(z) and np.isfinite(z).all()
        return z if sound else xp.where(wrong, np.inf, z), names
    if wrong.any():
        raise ValueError(
            f"{_first_wrong('z', names, z, wrong, dates)}; drivers must be finite from the first "
            "value of y to the last. If they are lags, start later, as Sampled.driven_by does"
        )
    return z, names


def column_name(name: str, names: tuple[str, ...] | None, column: int) -> str:
    """A column of `z` or of `exog`, for a message."""
    return f"{name} column {column}" + (f" ({names[column]!r})" if names else "")
