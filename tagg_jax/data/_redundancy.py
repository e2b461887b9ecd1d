"""Dropping the observations that others determine, if they agree but for rounding."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Either
from .._warnings import DataWarning, warn
from ..statespace._overlap import Cycle, find_cycles
from ._checks import position


def _unit(values: Float[np.ndarray, " n"]) -> float:
    """The largest power of ten that divides all `values`; 0 if they are not rounded."""
    # A few values may be round by chance, so only many can show rounding to tens or more.
    for power in range(9 if len(values) >= 20 else 0, -10, -1):
        multiples = values / 10.0**power
        whole = np.abs(multiples - np.round(multiples)) <= 1e-13 * np.abs(multiples)
        if whole.all():
            return 10.0**power
    return 0.0


def rounding_errors(
    x: Float[np.ndarray, " n"], lengths: Int[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Half a unit in the last published digit, judged for each window length that is common."""
    finite = np.isfinite(x)
    errors = np.full(len(x), _unit(x[finite]) / 2)
    # Fewer than four values of one length may all be round by chance.
    for length in np.flatnonzero(np.bincount(lengths[finite]) >= 4):
        errors[lengths == length] = _unit(x[finite & (lengths == length)]) / 2
    return errors


def drop_redundant(
    x: Float[np.ndarray, "*batch n"],
    low: np.ndarray,
    high: np.ndarray,
    scale: np.ndarray,
    priority: np.ndarray,
    tolerance: float | None,
    window: Callable[[int, int], str],
) -> tuple[Bool[np.ndarray, "..."], str | None]:
    """Which values of `x` the ones earlier in `priority` determine, and the first conflict.

    A series with a conflict was measured with error, so all its values count. The windows may have
    a row for each series. `window(series, position)` describes one.
    """
    if low.ndim == 1 and not find_cycles(low, high, priority):
        return np.zeros(len(low), bool), None
    table, dropped = np.atleast_2d(x), np.zeros(np.atleast_2d(x).shape, bool)
    known: dict[bytes, list[Cycle]] = {}
    conflict = None
    rows = zip(*np.broadcast_arrays(table, low, high, scale, priority), strict=True)
    for series, (values, low, high, scale, priority) in enumerate(rows):
        seen = np.isfinite(values)
        if (pattern := np.r_[seen, low, high].tobytes()) not in known:
            known[pattern] = find_cycles(low, high, priority[seen[priority]])
        if not known[pattern]:
            continue
        errors = rounding_errors(values, high - low)
        for cycle in known[pattern]:
            implied, allowed = _implied(values, cycle, scale, errors, tolerance)
            if abs(values[cycle.row] - implied) > allowed:
                place = position("x", [series, cycle.row][-x.ndim :]) + window(series, cycle.row)
                conflict = conflict or (
                    f"{place} is {values[cycle.row]:.12g}, but the other values imply "
                    f"{implied:.12g}, which rounding does not explain; correct it, set it to NaN "
                    "or raise tolerance="
                )
                dropped[series] = False
                break
            dropped[series, cycle.row] = True
    if conflict and tolerance is not None:
        raise ValueError(conflict)
    if dropped.any():
        first = int(np.argmax(dropped.any(0)))
        warn(
            f"dropped {dropped.sum()} values that others determine and agree with, "
            f"the first at position {first}{window(int(dropped[:, first].argmax()), first)}",
            DataWarning,
        )
    return dropped.reshape(x.shape), conflict


def _implied(
    x: Either, cycle: Cycle, scale: np.ndarray, errors: np.ndarray, tolerance: float | None
) -> tuple[Either, Either]:
    """The value that a cycle's parts give its window, and how far the published one may differ."""
    weights, parts = cycle.signs * scale[cycle.row] / scale[cycle.parts], x[..., cycle.parts]
    rounding = errors[cycle.row] + errors[cycle.parts] @ np.abs(weights)
    allowed = rounding if tolerance is None else tolerance
    return parts @ weights, allowed + 1e-12 * (abs(parts) @ np.abs(weights))


def drop_redundant_traced(
    x: Float[Array, "*batch n"],
    low: Int[np.ndarray, " n"],
    high: Int[np.ndarray, " n"],
    scale: Float[np.ndarray, " n"],
    priority: Int[np.ndarray, " n"],
    tolerance: float | None,
) -> tuple[Float[Array, "*batch n"], Bool[Either, "..."]]:
    """`x` and what is dropped of it. Nothing can raise, so a value that disagrees is infinite."""
    if not (cycles := find_cycles(low, high, priority)):
        return x, np.zeros(len(low), bool)
    members = np.concatenate([cycle.parts for cycle in cycles])
    if len(np.unique(members)) < len(members):
        raise TypeError(
            "some values are part of several totals, which can be sorted out only when x is known: "
            "build the data outside jit, or leave the redundant totals out"
        )
    rows, exact = np.array([cycle.row for cycle in cycles]), np.zeros(len(scale))
    pairs = [_implied(x, cycle, scale, exact, tolerance) for cycle in cycles]
    implied, allowed = (jnp.stack(column, axis=-1) for column in zip(*pairs, strict=True))
    gap = jnp.abs(x[..., rows] - implied)
    dropped = jnp.zeros(x.shape, bool).at[..., rows].set(gap <= allowed)
    return x.at[..., rows].set(jnp.where(gap > allowed, jnp.inf, x[..., rows])), dropped
