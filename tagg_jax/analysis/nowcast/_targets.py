"""The windows of one variable that a nowcast is about, as weights on the fine grid."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from ..._limits import MAX_GRID, check_size
from ..._typing import Name, Position
from ...data._checks import check_integer
from ...data._dates import Dates, span_of
from ...data._frequencies import AbstractFrequency
from ...data._multivariate import Multivariate
from ...data._multivariate_dates import RECENT, own_frequency
from ...data._periods import Periods, grid_periods
from ...data._regroup import Groups
from ...data._transforms import CHANGES, LOG_OF_SUM, PERCENT, published, transform_of
from .._locate import is_position, span_of_date

Edges = Int[np.ndarray, " windows"]


class Target(NamedTuple):
    """Successive windows of a variable."""

    variable: int
    first: int
    """The first weighted period. A growth rate's may lie before period 0."""
    weights: Float[np.ndarray, "windows periods"]
    dates: Dates
    column: int
    """That of the variable's latest value."""
    spans: Int[np.ndarray, "2 windows"]
    """The `start` and `stop` of each window."""

    @property
    def stop(self) -> int:
        """The period after the last window."""
        return self.first + self.weights.shape[1]

    def on_grid(self, data: Multivariate) -> Float[np.ndarray, "windows periods variables"]:
        """The weights on every variable, from `data.lead` periods before period 0."""
        table = np.zeros((len(self.weights), data.lead + data.span(), data.dim))
        table[:, data.lead + self.first : data.lead + self.stop, self.variable] = self.weights
        return table


def last_values(data: Multivariate) -> Int[np.ndarray, " columns"]:
    """The row of each column's last value; -1 if it has none."""
    return np.where(np.isnan(data.x), -1, np.arange(data.span())[:, None]).max(0)


def labels_of(data: Multivariate, column: int, rows: Edges) -> pd.Index:
    """An index for the windows that end in `rows`: their calendar periods, or else those rows."""
    if (own := own_frequency(data, column)) and (grid := grid_periods(data.dates)):
        return own.labels(own.number(grid.frequency.start(grid.numbers[0] + rows)))
    return _fine_labels(data, rows)


def _fine_labels(data: Multivariate, rows: Edges) -> pd.Index:
    dates = span_of(data.dates, 0, int(rows.max()) + 1)
    return dates.index[rows] if dates else pd.Index(rows, name="period")


def _by_calendar(
    data: Multivariate, own: AbstractFrequency, period: int, h: int
) -> tuple[Edges, Edges, Dates]:
    grid = grid_periods(data.dates)
    assert grid is not None
    numbers = own.number(grid.frequency.start(grid.numbers[:1] + period)) + np.arange(-1, h)
    start, stop = Periods(own, numbers).cut(grid.frequency)
    return start - grid.numbers[0], stop - grid.numbers[0], Periods(own, numbers[1:]).dates


def _by_length(
    data: Multivariate, column: int, period: int, h: int, k: int | None
) -> tuple[Edges, Edges, Dates]:
    """The data's own windows, continued with their recent length or with `k`."""
    lengths, name = np.asarray(data.k)[:, column], data.column_names[column]
    stop = np.flatnonzero(lengths) + 1
    stop = stop if k is None else stop[stop <= last_values(data)[column] + 1]
    lengths, end = lengths[stop - 1], int(stop.max(initial=0))
    if (stop > period).sum() < h:
        if k is None and len(set(lengths[-RECENT:])) != 1:
            raise ValueError(f"the windows of {name!r} vary in length; give that of the next in k=")
        k = k or int(lengths[-1])
        more = end + k * np.arange(1, max(period - end, 0) // k + h + 1)
        stop, lengths = np.r_[stop, more], np.r_[lengths, np.full(len(more), k)]
    at = int(np.searchsorted(stop, period, "right"))
    stop = np.r_[stop[0] - lengths[0], stop][at : at + h + 1]
    lengths = np.r_[lengths[0], lengths][at : at + h + 1]
    return stop - lengths, stop, Dates(_fine_labels(data, stop[1:] - 1))


def _given_weights(data: Multivariate, column: int, start: int, stop: int) -> np.ndarray:
    """The weights of a window; beyond the data, those of the last one."""
    k, table = np.asarray(data.k)[:, column], np.asarray(data.weights)[:, column]
    end = stop if stop <= len(k) and k[stop - 1] else int(np.flatnonzero(k)[-1]) + 1
    if k[end - 1] != stop - start:
        raise ValueError("with weights, a later window must be as long as the last")
    return table[end - k[end - 1] : end]


def find_target(
    data: Multivariate, variable: Name, at: Position | None, h: int, k: int | None
) -> Target:
    """`h` windows from the one that holds `at`. See `nowcast` for the default."""
    variable, last = data.position(variable), last_values(data)
    column = int(np.argmax(np.where(np.array(data.owners) == variable, last, -2)))
    h, k = check_integer("h", h, 1), None if k is None else check_integer("k", k, 1)
    if at is None:
        period = max(int(last.max()), int(last[column]) + 1)
    else:
        period = (
            check_integer("at", at) if is_position(at) else span_of_date("at", at, data.dates)[0]
        )
    if period < 0:
        raise ValueError(f"at={at!r} lies before the data")
    check_size("the number of fine periods", period + h * (k or 1), MAX_GRID)
    if k is None and (own := own_frequency(data, column)):
        start, stop, dates = _by_calendar(data, own, period, h)
    else:
        start, stop, dates = _by_length(data, column, period, h, k)

    # Each window comes after the one before it, which a growth rate needs.
    how, lengths, rows = data.hows[column], stop - start, []
    for i in range(1, h + 1):
        if how == "weights":
            rows.append((start[i], _given_weights(data, column, start[i], stop[i])))
        else:
            first, weights = Groups(start[i] - lengths[i - 1], lengths[i - 1 : i + 1], None).banded(
                how
            )
            rows.append((first[1], np.trim_zeros(weights[1], "b")))
    first = int(rows[0][0])
    check_size("the windows times their fine periods", h * int(stop[-1] - first), MAX_GRID)
    weights = [np.pad(own, (at - first, stop[-1] - at - len(own))) for at, own in rows]
    return Target(
        variable, first, np.array(weights), dates, column, np.array([start[1:], stop[1:]])
    )


def before_transform(
    data: Multivariate, target: Target, k: int | None
) -> tuple[Target, Float[np.ndarray, " windows"]]:
    """The published values, or their logs if the transform takes any, as a target and a shift.

    A level is the latest published one, plus the changes since.
    """
    kind, (start, stop) = transform_of(data, target.column), target.spans
    if kind not in CHANGES:
        return target, np.log(stop - start) * (kind == LOG_OF_SUM)
    levels, h = published(data, target.column), len(stop)
    if not len(known := np.flatnonzero(~np.isnan(levels[: stop[0]]))):
        raise ValueError(
            f"{data.variables[target.variable]!r} has no published level by "
            f"{target.dates.index[0]}, to add its changes to; published=False gives the changes"
        )
    longer = (find_target(data, target.variable, int(known[-1]), n, k) for n in itertools.count(h))
    whole = next(one for one in longer if one.stop >= target.stop)
    levels, unit = (levels, 1.0) if kind == "diff" else (np.log(levels), PERCENT)
    weights, shifts = whole.weights / unit, np.zeros(len(whole.weights))
    for i, row in enumerate(whole.spans[1] - 1):
        if row < len(levels) and not np.isnan(levels[row]):
            weights[i], shifts[i] = 0.0, levels[row]
        else:
            weights[i], shifts[i] = weights[i - 1] + weights[i], shifts[i - 1]
    return target._replace(first=whole.first, weights=weights[-h:]), shifts[-h:]
