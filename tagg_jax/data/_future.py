"""Regressors for the periods after the data, given when a forecast is asked for."""

from typing import TypeVar

from jaxtyping import Array, Float

from .._trees import array_module, replace
from .._typing import Numbers
from ._checks import as_regressors, require_finite
from ._dates import Dates, span_of
from ._frames import as_pandas, is_dated, is_pandas, with_dates
from ._multivariate import Multivariate
from ._windowed import AbstractWindowed

W = TypeVar("W", bound=AbstractWindowed | Multivariate)


def end_of(data: AbstractWindowed | Multivariate) -> int:
    """The first period of a forecast, for data that can take future regressors."""
    if getattr(data, "exog", None) is None:
        raise ValueError("exog is given for the forecast, but the data have no regressors")
    if (span := data.span()) is None:
        raise ValueError("with traced windows, the future regressors belong in the data's exog")
    return span


def future_rows(
    given: Numbers, dates: Dates | None, names: tuple[str, ...] | None, shape: tuple[int, int]
) -> Float[Array, "h regressors"]:
    """Checked regressors of a `shape`, matched to `dates` and `names` where they have their own."""
    (h, count), table = shape, as_pandas(given)
    if is_pandas(table):
        from ._alignment import align_exog

        if dates and is_dated(dates.index) and is_dated((table := with_dates(table)).index):
            table = align_exog(table, dates, ahead=True).iloc[:h]
            if len(table) < h:
                raise ValueError(f"exog must reach {dates.index[-1]}; it ends at {table.index[-1]}")
        # Columns that are merely numbered have no names to match.
        if names and is_pandas(table, "DataFrame") and any(type(c) is str for c in table.columns):
            table = table.set_axis(list(map(str, table.columns)), axis=1)
            if lacking := [name for name in names if name not in table.columns]:
                raise ValueError(f"exog has no column {lacking[0]!r}; it has {list(table.columns)}")
            table = table if tuple(table.columns) == names else table[list(names)]
    rows = as_regressors("exog", table)
    rows = rows.reshape(-1, 1) if rows.ndim < 2 and count == 1 else rows
    if rows.shape != shape:
        raise ValueError(
            f"exog must have a row for each of the {h} periods ahead and a column for each of "
            f"{count} regressors; got shape {rows.shape}"
        )
    require_finite("exog", rows)
    return rows


def continued(data: W, rows: Float[Array, "h regressors"]) -> W:
    """One series whose regressors go on with these `rows`, in place of any that it had."""
    assert data.exog is not None
    past = data.exog[: end_of(data)]
    return replace(data, exog=array_module(past, rows).concatenate([past, rows]))


def with_future(data: W, exog: Numbers, h: int) -> W:
    """One series, with the regressors `exog` in the `h` periods after it."""
    end = end_of(data)
    dates = span_of(data.dates, end, end + h)
    return continued(data, future_rows(exog, dates, data.exog_names, (h, data.regressors)))
