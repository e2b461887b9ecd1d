"""Which values the regressors cover, and how to leave out the others."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..data._calendar import fine_frequency, spans
from ..statespace._windows import How
from ._arguments import Observing
from ._describe import labels
from ._span import edges


def _spelled(label: pd.Period | pd.Timestamp, end: bool) -> str:
    """A label as `--from` or `--until` reads it."""
    if isinstance(label, pd.Period):
        if label.freqstr in ("Y-DEC", "Q-DEC", "M"):
            return str(label)
        return f"{label.end_time if end else label.start_time:%Y-%m-%d}"
    return label.tz_localize(None).isoformat().removesuffix("T00:00:00" * (not end))


def _advice(indexes: list[pd.Index], early: list[np.ndarray], late: list[np.ndarray]) -> str:
    """The options that leave out the rows marked early or late; empty if no row would be left."""
    rows = [
        (*bounds, label, before, after)
        for index, *marks in zip(indexes, early, late, strict=True)
        for *bounds, label, before, after in zip(*edges(index), index, *marks, strict=True)
    ]
    starts, ends = [row[0] for row in rows if row[3]], [row[1] for row in rows if row[4]]
    low, high = max(starts, default=None), min(ends, default=None)
    kept = [r for r in rows if (not low or r[0] > low) and (not high or r[1] < high)]
    options = []
    if kept and low:
        options.append(f"--from {_spelled(min(kept, key=lambda row: row[0])[2], False)}")
    if kept and high:
        options.append(f"--until {_spelled(max(kept, key=lambda row: row[1])[2], True)}")
    return " ".join(options)


def uncovered(
    o: Observing, pieces: list[pd.DataFrame], hows: Sequence[How], exog: pd.DataFrame
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each piece, the rows whose windows start before the regressors, and that end after."""
    fine = fine_frequency(o.to, exog, [piece.index for piece in pieces])
    if not len(complete := exog.dropna().index):
        raise ValueError("no row of exog has every column; choose some with --exog-column")
    first, last = fine.number(complete[[0, -1]])
    found = [
        spans(p.index, fine, how, o.every, o.stamp) for p, how in zip(pieces, hows, strict=True)
    ]
    return [one.start < first for one in found], [one.stop > last + 1 for one in found]


def check_cover(o: Observing, pieces: list[pd.DataFrame], how: How, exog: pd.DataFrame) -> None:
    """Refuse values that the regressors do not cover, and say how to leave them out."""
    early, late = uncovered(o, pieces, (how,) * len(pieces), exog)
    if not any(map(np.any, early + late)):
        return
    options = _advice([piece.index for piece in pieces], early, late)
    first, last = labels(exog.dropna().index.rename("date"), [0, -1])
    piece, rows = next(pair for pair in zip(pieces * 2, early + late, strict=True) if pair[1].any())
    remedy = f"extend it, or leave those values out with {options}" if options else "extend it"
    raise ValueError(
        f"exog runs from {first} to {last}, and so does not cover the value for "
        f"{labels(piece.index, [np.argmax(rows)])[0]}; {remedy}"
    )
