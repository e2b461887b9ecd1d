"""Factors that only some of the variables load on."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool

from ...data._checks import find_variable

BlocksLike: TypeAlias = Mapping[Hashable, Iterable[Hashable]]
Blocks: TypeAlias = tuple[tuple[Hashable, tuple[Hashable, ...]], ...]
"""Each factor's name, with its variables by name or position."""


def as_blocks(given: BlocksLike) -> Blocks:
    """A user's mapping, in a form that can be hashed and saved."""
    if not isinstance(given, Mapping) or not given:
        raise TypeError(f"blocks must map the name of each factor to its variables; got {given!r}")
    blocks = []
    for name, members in given.items():
        if isinstance(members, str) or not isinstance(members, Iterable):
            raise TypeError(f"blocks[{name!r}] must be a list of variables; got {members!r}")
        listed = (one.item() if isinstance(one, np.generic) else one for one in members)
        blocks.append((name, tuple(listed)))
    return tuple(blocks)


def block_pattern(blocks: Blocks, names: Sequence[Hashable], n: int) -> Bool[np.ndarray, "n r"]:
    """Which loadings are free.

    Factors of the same variables could be rotated into each other. So, as without blocks, the
    second of them leaves out their first variable, the third their first two, and so on.
    """
    members = np.zeros((n, len(blocks)), bool)
    for j, (name, listed) in enumerate(blocks):
        try:
            members[[find_variable(one, names, n) for one in listed], j] = True
        except ValueError as error:
            raise ValueError(f"block {name!r}: {error}") from None
    if not members.any(1).all():
        at = int(members.any(1).argmin())
        raise ValueError(f"variable {names[at] if names else at!r} is in no block")
    pattern = members.copy()
    for j, (name, _) in enumerate(blocks):
        earlier = int((members[:, :j] == members[:, [j]]).all(0).sum())
        if members[:, j].sum() < earlier + 2:
            raise ValueError(
                f"block {name!r} needs at least {earlier + 2} variables to show a factor"
            )
        pattern[np.flatnonzero(members[:, j])[:earlier], j] = False
    return pattern
