"""Two releases of the same variables, cell by cell."""

import numpy as np
from jaxtyping import Bool

from .._arrays import Either
from .._trees import replace
from ._base import DataLike
from ._dates import Dates, span_of
from ._multivariate import Multivariate
from ._multivariate_parts import longest_gaps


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


def on_one_grid(old: Multivariate, new: Multivariate) -> tuple[Multivariate, Multivariate]:
    """Both on the grid that runs from the earlier start to the later end."""
    start = first_period("new", new.dates, old.dates)
    first, stop = min(start, 0), max(old.span(), start + new.span())
    longer = max(old, new, key=lambda data: len(data.dates.index) if data.dates else 0)
    shift = start * (longer is new)
    dates = span_of(longer.dates, first - shift, stop - shift)

    def placed(data: Multivariate, at: int) -> Multivariate:
        def grown(table: Either, fill: float) -> np.ndarray:
            rows = [(0, 0)] * (table.ndim - 2) + [(at - first, stop - at - data.span()), (0, 0)]
            return np.pad(table, rows, constant_values=fill)

        weights = None if data.weights is None else grown(data.weights, 0)
        return replace(
            data, x=grown(data.x, np.nan), k=grown(data.k, 0), weights=weights, dates=dates
        )

    return placed(old, 0), placed(new, start)


def in_both(old: Multivariate, new: Multivariate) -> Bool[np.ndarray, "*batch periods columns"]:
    """The cells of one grid where both have a value for the same window."""
    same = (old.k == new.k) | (np.array(old.hows) == "last")
    return same & ~np.isnan(old.x) & ~np.isnan(new.x)


def only(data: Multivariate, kept: Bool[np.ndarray, "*batch periods columns"]) -> Multivariate:
    """The data with every other value missing."""
    x = np.where(kept, data.x, np.nan)
    return replace(data, x=x, gaps=longest_gaps(x, data.hows))
