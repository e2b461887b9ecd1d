"""A file's coarser values, such as the years before its quarters begin."""

import numpy as np
import pandas as pd

from ..data._frames import is_dated
from ..statespace._windows import How
from ._arguments import Observing
from ._cover import check_cover, uncovered
from ._describe import how_often, labels
from ._inputs import InputTables
from ._messages import note
from ._span import edges

_MEANINGS: dict[How, str] = {
    "sum": "sums",
    "mean": "means",
    "last": "last values",
    "first": "first values",
}
_REVISION = 0.01
"""How far a published total may be from its parts, as a share of its size, beside rounding."""


def _rounding(values: np.ndarray) -> np.ndarray:
    """The last decimal place that each column uses."""
    step = np.zeros(values.shape[1])
    for digits in range(6, -1, -1):
        exact = np.isclose(values, values.round(digits), rtol=1e-12, atol=0, equal_nan=True)
        step[exact.all(0)] = 10.0**-digits
    return step


def _relations(coarse: pd.DataFrame, fine: pd.DataFrame) -> np.ndarray:
    """For each series, what its coarse values are of its fine ones where it has both.

    That is a `how`; `"none"` if they are none of those; or `""` if the two do not overlap.
    """
    (starts, ends), (fine_starts, fine_ends) = edges(coarse.index), edges(fine.index)
    owner = starts.searchsorted(fine_starts, "right") - 1
    inside = (owner >= 0) & (fine_ends <= ends[owner])
    if not inside.any():
        return np.full(coarse.shape[1], "")
    groups = fine[inside].groupby(owner[inside])
    counts = groups.count()
    if isinstance(fine.index, pd.PeriodIndex):
        first, last = (coarse.index[0].asfreq(fine.index.freq, edge).ordinal for edge in "SE")
        whole = counts.to_numpy() * fine.index.freq.n > last - first
    else:
        whole = (counts > 0).to_numpy() & ~counts.index.isin(counts.index[[0, -1]])[:, None]
    given = np.where(whole, coarse.to_numpy()[counts.index], np.nan)
    made = (pd.DataFrame(groups.agg(how).to_numpy() - given) for how in _MEANINGS)
    errors = np.array([one.abs().mean() for one in made])
    slack = _REVISION * pd.DataFrame(given).abs().mean().to_numpy() + _rounding(given)
    best = np.array(list(_MEANINGS))[np.nan_to_num(errors).argmin(0)]
    return np.where(np.isnan(errors[0]), "", np.where(errors.min(0) <= slack, best, "none"))


def _earlier(coarse: pd.DataFrame, finer: list[pd.DataFrame], overlap: bool) -> pd.DataFrame:
    """The values that start before a series' finer ones; without `overlap`, that end before."""
    own = edges(coarse.index)[0 if overlap else 1].to_numpy()[:, None]
    kept = np.ones(coarse.shape, bool)
    for piece in finer:
        seen = piece.notna().to_numpy()
        kept &= ~seen.any(0) | (own < edges(piece.index)[0].to_numpy()[seen.argmax(0)])
    return coarse.where(kept).dropna(how="all")


def leave_out(coarser: list[list[pd.DataFrame]], reason: str) -> None:
    """Say that the coarser values are not used."""
    if words := [how_often(piece.index) for pieces in coarser for piece in pieces]:
        note(f"left out the {' and '.join(dict.fromkeys(words))} values, {reason}")


def _reaching_back(
    pieces: list[pd.DataFrame],
    coarser: list[list[pd.DataFrame]],
    how: str | None,
    own_grid: bool,
    overlap: bool,
) -> list[tuple[pd.DataFrame, How | None]]:
    """The coarser values that reach further back, each with its `how` if the file shows it.

    `own_grid` says that the finest values are the fine series, so that `how` says nothing of them.
    """
    found: list[tuple[pd.DataFrame, How | None]] = []
    for finest, rest in zip(pieces, coarser, strict=True):
        for at, coarse in enumerate(rest):
            shown = np.full(coarse.shape[1], "", "U5")
            for fine in (finest, *rest[:at]):
                shown = np.where(shown == "", _relations(coarse, fine), shown)
            known = pd.Series(shown[np.isin(shown, list(_MEANINGS))])
            usual: How | None = known.mode().iloc[0] if len(known) else None
            finer = [*pieces, *(piece for piece, _ in found)]
            used = _earlier(coarse, finer, overlap and (usual or how) != "last")
            unlike = ~np.isin(shown, ["", usual or ""]) & used.notna().any().to_numpy()
            if not len(used):
                leave_out([[coarse]], "which reach no further back than the finer ones")
            elif how_often(finest.index) == "weekly":
                leave_out([[coarse]], "since weeks do not add up to them")
            elif usual and how not in (None, usual) and not own_grid:
                leave_out([[coarse]], f"which are {_MEANINGS[usual]} and do not fit --how {how}")
            else:
                if unlike.any():
                    names = f"{unlike.sum():,} series, such as {coarse.columns[unlike][0]!r}"
                    kinds = _MEANINGS[usual] if usual else "sums, means or samples"
                    leave_out([[coarse]], f"for {names}: they are no {kinds} of the finer ones")
                used = used.loc[:, ~unlike].reindex(columns=coarse.columns).dropna(how="all")
                found += [(used, usual)] * bool(len(used))
    return found


def _report(piece: pd.DataFrame, how: How, shown: bool) -> None:
    """Say that these coarser values are used."""
    first, last = labels(piece.index, [0, -1])
    why = "as the finer ones show" if shown else "by --how"
    note(
        f"also used the {how_often(piece.index)} values from {first} to {last}, "
        f"as {_MEANINGS[how]} ({why}); --finest leaves them out"
    )


def with_coarser(
    o: Observing, inputs: InputTables, pieces: list[pd.DataFrame], default: How
) -> tuple[list[pd.DataFrame], list[How]]:
    """The pieces and what each one's values are, with any coarser ones that reach further back."""
    exog, overlap = inputs.exog, getattr(o, "test", None) != "cusum"
    own_grid = not o.to and not o.exog and len(pieces) == 1
    found = []
    if o.every or getattr(o, "model", None) in ("aci", "joint"):
        leave_out(inputs.coarser, "which do not go with --every")
    else:
        found = _reaching_back(pieces, inputs.coarser, o.how, own_grid, overlap)
    # Where the file shows what its coarse values are, the same holds of its finer ones.
    o.how = o.how or next((shown for _, shown in found if shown), None)
    how = o.how or default
    hows: list[How] = [how] * len(pieces)
    if exog is not None and is_dated(exog.index):
        check_cover(o, pieces, how, exog)
    for piece, shown in found:
        if exog is not None and is_dated(exog.index):
            (early,), (late,) = uncovered(o, [piece], [shown or how], exog)
            leave_out([[piece]] * bool((early | late).any()), "where exog does not cover them")
            piece = piece.loc[~(early | late)]
        if o.log and (piece.to_numpy() <= 0).any():
            leave_out([[piece]], "where they are not positive, as --log needs")
            piece = piece.where(piece > 0)
        if len(piece):
            _report(piece, shown or how, bool(shown))
            pieces = [*pieces, piece]
            hows.append(shown or how)
    return pieces, hows
