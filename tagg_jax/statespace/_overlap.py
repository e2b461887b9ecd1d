"""Windows that overlap: the running totals they need, and those that others determine.

The sum over `[a, b)` is the difference between the running totals at `b` and at `a`, so windows are
the edges of a graph on those points, and a set of them is dependent exactly when it has a cycle.
"""

import heapq
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Either


def assign_slots(
    start: Int[Either, " n"], stop: Int[Either, " n"], active: Bool[Either, " n"]
) -> Int[np.ndarray, " n"]:
    """The fewest slots such that no two active windows in one overlap; -1 for the others."""
    slot, busy = np.full(len(start), -1), []
    rows = np.flatnonzero(active)
    for row in rows[np.argsort(start[rows], kind="stable")].tolist():
        reuse = busy and busy[0][0] <= start[row]
        slot[row] = heapq.heappop(busy)[1] if reuse else len(busy)
        heapq.heappush(busy, (stop[row], slot[row]))
    return slot


class Cycle(NamedTuple):
    """The sum over window `row` equals `signs @ sums[parts]`."""

    row: int
    parts: Int[np.ndarray, " parts"]
    signs: Float[np.ndarray, " parts"]


def find_cycles(
    low: Int[np.ndarray, " n"], high: Int[np.ndarray, " n"], rows: Int[np.ndarray, " seen"]
) -> list[Cycle]:
    """Each of `rows` that the ones before it determine, with its parts (Kruskal's algorithm)."""
    leader: dict[int, int] = {}
    links, redundant = defaultdict(list), []

    def find(point: int) -> int:
        while (above := leader.get(point, point)) != point:
            leader[point] = leader.get(above, above)
            point = leader[point]
        return point

    for row, a, b in zip(rows.tolist(), low[rows].tolist(), high[rows].tolist(), strict=True):
        if find(a) == find(b):
            redundant.append((row, a, b))
        else:
            leader[find(b)] = find(a)
            links[a].append((b, row, 1.0))
            links[b].append((a, row, -1.0))
    if not redundant:
        return []

    # Hang each tree from a root. A point's entry: its depth, its parent and the link from there.
    tree: dict[int, tuple[int, int, int, float]] = {}
    for root in links:
        stack = [] if root in tree else [root]
        tree.setdefault(root, (0, root, -1, 0.0))
        while stack:
            point = stack.pop()
            for other, row, sign in links[point]:
                if other not in tree:
                    tree[other] = (tree[point][0] + 1, point, row, sign)
                    stack.append(other)

    def cycle(row: int, a: int, b: int) -> Cycle:
        parts, signs = [], []
        while a != b:
            from_end = tree[b][0] >= tree[a][0]
            _, parent, part, sign = tree[b if from_end else a]
            a, b = (a, parent) if from_end else (parent, b)
            parts.append(part)
            signs.append(sign if from_end else -sign)
        return Cycle(row, np.array(parts), np.array(signs))

    return [cycle(*edge) for edge in redundant]
