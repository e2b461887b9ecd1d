"""Two releases of the same variables, cell by cell."""

import numpy as np
from jaxtyping import Bool

from .._arrays import Either
from .._trees import replace
from ._base import DataLike
from ._dates import Dates, span_of
from ._multivariate import Multivariate
from ._multivariate_parts import longest_gaps
from ._transforms import transform_of


def check_alike(name: str, data: DataLike, fitted: Multivariate) -> Multivariate:
    """Refuse data whose variables are not those of a fit, observed in the same way."""
    if not isinstance(data, Multivariate):
        raise TypeError(f"{name} must be Multivariate, built as the fit's data were")
    if data.variables != fitted.variables:
        raise ValueError(
            f"{name} must have the fit's variables in their order, {list(fitted.variables)}; "
            f"got {list(data.variables)}"
        )
    for i, variable in enumerate(data.variables):
        given, wanted = (
            [h for h, j in zip(d.hows, d.owners, strict=True) if j == i] for d in (data, fitted)
        )
        if given != wanted:
            raise ValueError(
                f"in {name}, variable {variable!r} has how={'/'.join(given)!r}, but in the fit's "
                f"data {'/'.join(wanted)!r}"
            )
    for column, variable in enumerate(data.column_names if fitted.transforms else ()):
        if (given := transform_of(data, column)) != (wanted := transform_of(fitted, column)):
            raise ValueError(
                f"in {name}, variable {variable!r} has the transform {given!r}, but in the fit's "
                f"data {wanted!r}"
            )
    names = data.exog_names and fitted.exog_names and data.exog_names != fitted.exog_names
    if names or data.regressors != fitted.regressors:
        raise ValueError(
            f"{name} must have the fit's regressors in their order, "
            f"{fitted.exog_names or fitted.regressors}; got {data.exog_names or data.regressors}"
        )
    first_period(name, data.dates, fitted.dates)
    return data


def first_period(name: str, dates: Dates | None, reference: Dates | None) -> int:
    """Where a grid starts on another. Grids without dates start together."""
    if dates is None or reference is None or dates == reference:
        return 0
    from ._periods import grid_periods

    own, other = grid_periods(dates), grid_periods(reference)
    if own is None and other is None:
        shared = min(len(dates.index), len(reference.index))
        if dates.index[:shared].equals(reference.index[:shared]):
            return 0
        raise ValueError(f"the row labels of {name} must start as those of the fit's data do")
    if own is None or other is None or own.frequency != other.frequency:
        raise ValueError(f"{name} must be on the same fine frequency as the fit's data")
    return int(own.numbers[0] - other.numbers[0])


def _between_rows(table: Either, first: int, rows: int, fill: float) -> np.ndarray:
    """The table from row `first` of so many `rows`."""
    widths = [(0, 0)] * (table.ndim - 2) + [(first, rows - first - table.shape[-2]), (0, 0)]
    return np.pad(table, widths, constant_values=fill)


def on_one_grid(old: Multivariate, new: Multivariate) -> tuple[Multivariate, Multivariate]:
    """Both on the grid that runs from the earlier start to the later end.

    Each takes from the other the rows of regressors that it lacks.
    """
    start = first_period("new", new.dates, old.dates)
    first, stop = min(start, 0), max(old.span(), start + new.span())
    longer = max(old, new, key=lambda data: len(data.dates.index) if data.dates else 0)
    shift = start * (longer is new)
    dates = span_of(longer.dates, first - shift, stop - shift)

    def placed(data: Multivariate, at: int) -> Multivariate:
        def grown(table: Either, fill: float) -> np.ndarray:
            return _between_rows(table, at - first, stop - first, fill)

        weights = None if data.weights is None else grown(data.weights, 0)
        bases = None if data.bases is None else grown(data.bases, np.nan)
        x, k = grown(data.x, np.nan), grown(data.k, 0)
        return replace(data, x=x, k=k, weights=weights, bases=bases, dates=dates)

    old, new = placed(old, 0), placed(new, start)
    if old.exog is None or new.exog is None:
        return old, new
    tables = (old.exog, -first), (new.exog, start - first)
    rows = max(at + table.shape[-2] for table, at in tables)
    ours, theirs = (_between_rows(table, at, rows, np.nan) for table, at in tables)
    ours, theirs = np.where(np.isnan(ours), theirs, ours), np.where(np.isnan(theirs), ours, theirs)
    # Rows that neither has lie between the two, where no window reads them.
    return replace(old, exog=np.nan_to_num(ours)), replace(new, exog=np.nan_to_num(theirs))


def in_both(old: Multivariate, new: Multivariate) -> Bool[np.ndarray, "*batch periods columns"]:
    """The cells of one grid where both have a value for the same window."""
    same = (old.k == new.k) | (np.array(old.hows) == "last")
    return same & ~np.isnan(old.x) & ~np.isnan(new.x)


def only(data: Multivariate, kept: Bool[np.ndarray, "*batch periods columns"]) -> Multivariate:
    """The data with every other value missing."""
    x = np.where(kept, data.x, np.nan)
    return replace(data, x=x, gaps=longest_gaps(x, data.hows))
