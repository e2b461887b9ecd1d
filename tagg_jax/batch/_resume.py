"""Taking over the rows of a checkpoint, and checking those that digests cannot vouch for."""

import contextlib
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from .._warnings import warn
from ._checkpoint import Checkpoint, Origin
from ._chunks import Chunk, Results, as_finished
from ._identity import Positions
from ._workers import Pool

_SAMPLE = 1000
"""Rows from other software that are computed again: enough to see a change in one row of 200."""


def _sample(chunks: Sequence[Chunk], doubtful: Bool[np.ndarray, " rows"], size: int) -> list[Chunk]:
    """Chunks from all over the run that hold `size` of the doubtful rows, or all of them."""
    held = [(chunk, count) for chunk in chunks if (count := doubtful[chunk.rows].sum())]
    # Every beginning of the golden-ratio sequence is spread evenly.
    order = np.argsort(np.arange(len(held)) * (5**0.5 - 1) / 2 % 1)
    enough = np.searchsorted(np.cumsum([held[i][1] for i in order]), size) + 1
    return [held[i][0] for i in sorted(order[:enough])]


def _recompute(
    store: Checkpoint,
    results: Results,
    pool: Pool,
    chunks: Sequence[Chunk],
    doubtful: Bool[np.ndarray, " rows"],
) -> int:
    """Refuse the checkpoint unless all its doubtful rows in `chunks` agree. Return their number."""
    count = 0
    with contextlib.closing(as_finished(pool, chunks)) as finished:
        for chunk, leaves in finished:
            if not results.suits(leaves):
                raise store.refusal(
                    "its results have other shapes, which this call does not reproduce"
                )
            chosen = doubtful[chunk.rows]
            rows, fresh = chunk.rows[chosen], [leaf[chosen] for leaf in leaves]
            same = store.identity.agree(rows, [leaf[rows] for leaf in results.leaves], fresh)
            if not same.all():
                raise store.refusal(f"this call does not reproduce its row {rows[~same][0]}")
            count += len(rows)
    return count


def resume(
    store: Checkpoint, results: Results, pool: Pool, chunks: Sequence[Chunk], opaque: bool
) -> None:
    """Put the stored rows in `results`. Only after all have passed is the folder touched.

    Args:
        opaque: Whether the program has a callback, so that equal digests prove too little.
    """
    doubts, own = defaultdict[Origin, list[Positions]](list), store.origin
    for rows, leaves, origin in store.read():
        if not results.suits(leaves):
            raise store.refusal("its chunks hold results of different shapes")
        taken = results.put(rows, leaves)[0]
        if len(taken) and (opaque or origin != own):
            doubts[origin].append(taken)
    notes = []
    for origin, parts in doubts.items():
        doubtful = np.zeros_like(results.done)
        doubtful[np.concatenate(parts)] = True
        # A callback is checked at every rerun, and tends to be slow, so one chunk has to do.
        sample = _sample(chunks, doubtful, 1 if origin == own else _SAMPLE)
        checked = _recompute(store, results, pool, sample, doubtful)
        source = f"other software ({origin.software})"
        if origin == own:
            source = "a program with a callback, in which not every change can be seen"
        notes.append(
            f"checkpoint {store.folder} holds {doubtful.sum():,} rows from {source}. They are "
            f"taken on trust, after {checked:,} were computed again and agreed; "
            "use an empty folder to compute them all afresh"
        )
    store.claim()
    for note in notes:
        warn(note, RuntimeWarning)
