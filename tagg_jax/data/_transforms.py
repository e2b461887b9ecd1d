"""Logs and differences of the variables of `Multivariate`, and the way back to published values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
from jaxtyping import Float

from .._arrays import Either
from .._trees import array_module, replace, when_known
from ._dates import date_note
from ._multivariate_parts import longest_gaps

if TYPE_CHECKING:
    from ._multivariate import Multivariate

Transform = Literal["none", "log", "diff", "log-diff"]
TRANSFORMS = ("none", "log", "diff", "log-diff")

CHANGES = ("diff", "log-diff")
LOG_OF_SUM = "log of sum"
"""What a column of sums records in place of `"log"`. It holds the logs of their means."""

PERCENT = 100.0
"""A `"log-diff"` is so many times the change in the log."""


@when_known
def _check_positive(data: "Multivariate", column: int, transform: str) -> None:
    if len(wrong := np.argwhere(data.x[..., column] <= 0)):
        *series, row = wrong[0].tolist()
        raise ValueError(
            f"the transform {transform} needs positive values, but {data.column_names[column]!r} "
            f"is {data.x[*series, row, column]:g} in period {row}{date_note(data.dates, row)}"
        )


def transformed(data: "Multivariate", transforms: Sequence[str]) -> "Multivariate":
    """The data with a transform of each variable. Changes need known values and shared windows."""
    kinds, hows = [transforms[owner] for owner in data.owners], list(data.hows)
    if set(kinds) == {"none"}:
        return data
    xp = array_module(data.x)
    columns: list[Either] = [data.x[..., c] for c in range(len(kinds))]
    bases = np.full(data.x.shape, np.nan)
    for c, kind in enumerate(kinds):
        if kind.startswith("log"):
            _check_positive(data, c, kind)
        if kind == "log":
            if hows[c] == "growth":
                raise ValueError(
                    f"variable {data.column_names[c]!r}: how='growth' does not suit logs of "
                    "levels; say how='sum' or 'mean', or use the transform 'log-diff'"
                )
            length = 1
            if hows[c] == "sum":
                kinds[c], hows[c], length = LOG_OF_SUM, "mean", np.maximum(data.k[..., c], 1)
            missing = xp.isnan(columns[c])
            columns[c] = xp.where(
                missing, np.nan, xp.log(xp.where(missing, 1, columns[c]) / length)
            )
        elif kind in CHANGES:
            rows = np.flatnonzero(data.k[:, c])
            levels, changes = columns[c][..., rows], np.full(columns[c].shape, np.nan)
            scaled = levels if kind == "diff" else PERCENT * np.log(levels)
            changes[..., rows] = np.diff(scaled, prepend=np.nan)
            bases[..., c], columns[c] = np.where(np.isnan(changes), columns[c], np.nan), changes
    data = replace(data, x=xp.stack(columns, -1), hows=tuple(hows), transforms=tuple(kinds))
    if set(kinds) & set(CHANGES):
        return replace(data, bases=bases, gaps=longest_gaps(data.x, data.hows))
    return data


def transform_of(data: "Multivariate", column: int) -> str:
    """What was done to the published values of a column."""
    return data.transforms[column] if data.transforms else "none"


def logged(data: "Multivariate") -> tuple[bool, ...]:
    """Which variables are logarithms."""
    firsts = map(data.owners.index, range(data.dim))
    return tuple(transform_of(data, column) in ("log", LOG_OF_SUM) for column in firsts)


def published(data: "Multivariate", column: int) -> Float[np.ndarray, " periods"]:
    """A column of one series before its transform. Changes are added up from their `bases`."""
    kind, x, k = transform_of(data, column), np.array(data.x[:, column]), data.k[:, column]
    if kind not in CHANGES:
        return x if kind == "none" else np.exp(x) * (k if kind == LOG_OF_SUM else 1)
    level, bases = np.nan, np.asarray(data.bases)[:, column]
    for row in np.flatnonzero(k):
        moved = level + x[row] if kind == "diff" else level * np.exp(x[row] / PERCENT)
        x[row] = level = moved if np.isnan(bases[row]) else bases[row]
    return x
