"""What tells one run from another, for checkpoints and for workers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

Digests: TypeAlias = dict[str, str]
"""A digest for each thing that decides the numbers, under the name that a user knows it by."""

Leaves: TypeAlias = Sequence[np.ndarray]
"""Arrays with a leading axis over some rows of a run."""

Positions: TypeAlias = Int[np.ndarray, " rows"]
"""Rows of a run, as the numbers of replications or the positions of series in the call."""

_TOLERANCE = 1e-4
"""How far the results of two releases' optimisers may lie apart."""


class ProgramDigest(NamedTuple):
    """Digests of the caller's traced code. They can be compared within one release only."""

    digests: Digests
    opaque: bool = False
    """Whether the code calls back into Python, where digests see only part of what it does."""


class Format1(NamedTuple):
    """A call as a checkpoint of format 1 recorded it."""

    names: frozenset[str]
    """Every digest that such a checkpoint holds, by which the kind of run is known."""
    inputs: Digests
    """Those that can still be computed."""
    order: Positions | None = None
    """The position in the call of each stored row, if it is not the row's number."""


def same_numbers(_rows: Positions, stored: Leaves, fresh: Leaves) -> Bool[np.ndarray, " rows"]:
    """The rows in which every entry matches: floats closely, and all else exactly."""
    same = np.ones(len(fresh[0]), bool)
    for old, new in zip(stored, fresh, strict=True):
        if old.dtype != new.dtype:
            return np.zeros_like(same)
        if jnp.issubdtype(new.dtype, np.inexact):
            old, new = (a.astype(complex if np.iscomplexobj(a) else float) for a in (old, new))
            # Rounding is relative to a typical entry, which a few huge ones must not inflate.
            typical = np.median(np.where(np.isfinite(new), np.abs(new), 0), axis=0)
            near = np.isclose(old, new, _TOLERANCE, _TOLERANCE * typical, equal_nan=True)
        else:
            near = old == new
        same &= near.all(tuple(range(1, near.ndim)))
    return same


class Identity(NamedTuple):
    """A run. Its parts are functions, since they may be slow and an executor needs only one."""

    kind: str
    inputs: Callable[[], Digests]
    """Plain values, such as the seed, data and options. Every release must digest them alike."""
    program: Callable[[], ProgramDigest]
    """Workers call this too, so it must be picklable."""
    format1: Callable[[], Format1]
    agree: Callable[[Positions, Leaves, Leaves], Bool[np.ndarray, " rows"]] = same_numbers
    """Which rows from other software can stand for the fresh ones of the same shapes."""
    from_format2: Callable[[Leaves], Leaves] = list
    """The present leaves, from those that formats 1 and 2 stored."""


def differences(ours: Digests, theirs: Digests) -> str:
    """The names of the digests that differ, or that one side lacks; empty if there is none."""
    return " and ".join(name for name in ours | theirs if ours.get(name) != theirs.get(name))
