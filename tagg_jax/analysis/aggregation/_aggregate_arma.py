"""The ARMA process that aggregation implies, for fixed and for varying windows.

For a fixed length this is (3.2) of Lee and Wei. For varying ones it is (7.4) of Jordà and
Marcellino for samples, and their (7.9) for sums.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import Either, namespace
from ..._limits import MAX_GRID, MAX_STATE, MAX_WINDOW, check_size
from ..._precision import require_x64
from ..._trees import array_module, require_known
from ..._typing import Numbers
from ..._warnings import DataWarning, warn
from ...data._checks import (
    HOWS,
    How,
    as_counts,
    as_floats,
    as_parameter,
    check_choice,
    refuse_where,
    require_finite,
)
from ...display._result import Result, frame_of
from ._algebra import (
    RANK,
    Vector,
    finite,
    invertible_factor,
    monic,
    overlap,
    powered_ar,
    reading_lags,
    shock_loadings,
    window_weights,
)
from ._vector import implied_varma

if TYPE_CHECKING:
    import pandas as pd


class _ImpliedARMAFields(NamedTuple):
    ar: Float[Array | np.ndarray, "..."]
    ma: Float[Array | np.ndarray, "..."]
    sigma: Float[Array | np.ndarray, "..."]
    singular: Bool[np.ndarray, "*windows"]


class ImpliedARMA(_ImpliedARMAFields, Result):
    """`x[t] = ar[0] x[t-1] + ... + u[t] + ma[0] u[t-1] + ...`, where `u[t]` has sd `sigma`.

    With an array `k`, every field has one row per window.

    Attributes:
        singular: True where no equation of this form exists; the other fields are NaN there.
    """

    __slots__ = ()

    def to_frame(self) -> "pd.DataFrame":
        """One row for each window, or a single one."""
        parts = {name: np.asarray(getattr(self, name)) for name in ("ar", "ma", "sigma")}
        columns = {
            f"{name}[{','.join(map(str, index))}]" if index else name: array[(..., *index)]
            for name, array in parts.items()
            for index in np.ndindex(array.shape[self.singular.ndim :])
        }
        return frame_of("window", **columns, singular=self.singular)


def aggregate_arma(
    ar: Numbers | None, ma: Numbers | None, sigma: Numbers, k: Numbers, how: How = "last"
) -> ImpliedARMA:
    """The ARMA followed by sums, means or samples of an ARMA over consecutive windows.

    The AR roots may be stationary, unit or explosive: multiply any differencing into `ar`.

    Args:
        ar, ma, sigma: The fine process, less its mean. For `n` variables that share their windows,
            `ar` and `ma` have shape `(lags, n, n)` and `sigma` is a lower Cholesky factor, here
            and in the result; these cannot be traced.
        k: One window length, which gives constant coefficients and the invertible MA factor, and
            works under `jit` and `grad`. Or an array of lengths, which gives coefficients for each
            window (Propositions 1 and 2 of Jordà and Marcellino). Windows before the first are
            taken to be as long as it. One of length 0 is skipped, and its row is NaN.
        how: What each window records.

    Where the windows hide a root, as quarters hide part of a monthly seasonal, the common factor
    is cancelled and the spare coefficients are zero. Traced input keeps the factor.
    """
    require_x64()
    how = check_choice("how", how, HOWS)
    several = (scale := as_floats("sigma", sigma)).ndim == 2 and scale.size > 1
    if several:
        because = "aggregate_arma of a vector process cannot run under jit, grad or vmap"
        require_known(ar, ma, scale, because=because)
        process = _matrices(ar, ma, scale)
    else:
        coefficients = as_parameter("ar", ar, None), as_parameter("ma", ma, None)
        process = (*coefficients, as_parameter("sigma", sigma, ()))
        refuse_where(process[2] <= 0, "sigma", process[2], "be positive")
    because = (
        "k sets the shapes of the result, so under jit, grad or vmap it must be one "
        "Python integer; call aggregate_arma outside them for an array k"
    )
    require_known(k, because=because)
    if np.asarray(k).ndim > 0:
        require_known(process, because=because)
    return _implied(*process, as_counts("k", k, MAX_WINDOW), how)


def _implied(ar: Either, ma: Either, scale: Either, k: np.ndarray, how: How) -> ImpliedARMA:
    """`aggregate_arma` of checked coefficients."""
    if k.ndim > 1 or not k.any():
        raise ValueError(f"k must be a positive length, or a vector that holds one; got {k}")
    check_size("the order of the process", max(len(ar), len(ma)), MAX_STATE)
    check_size("the fine periods in one equation", int(k.max()) * (len(ar) + 1), MAX_GRID)
    if scale.ndim:
        ar, ma, scale = map(np.asarray, (ar, ma, scale))
        states = len(scale) * (len(scale) * len(ar) + len(ma) + 1)
        check_size("the size of the state", states, MAX_STATE)
        check_size("the values in one equation", int(k.max()) * states * len(scale), MAX_GRID)
        with np.errstate(over="ignore", invalid="ignore"):
            rows = implied_varma(ar, ma, scale, k[k > 0], how)
        if k.ndim == 0:
            return ImpliedARMA(rows[0][0], rows[1][0], rows[2][0], np.array(False))
    elif k.ndim == 0:
        coefficients, factor = _fixed(ar, ma, int(k), how)
        return ImpliedARMA(coefficients, factor[1:] / factor[0], scale * factor[0], np.array(False))
    else:
        *rows, variances = _varying(np.asarray(ar), np.asarray(ma), k[k > 0], how)
        rows.append(np.asarray(scale) * np.sqrt(variances))
    result = [np.full((len(k), *row.shape[1:]), np.nan) for row in rows]
    for whole, row in zip(result, rows, strict=True):
        whole[k > 0] = row
    singular = np.isnan(result[2]).reshape(len(k), -1).any(1) & (k > 0)
    if singular.any():
        warn(
            f"the system for the AR coefficients is singular in {singular.sum()} of {len(k)} "
            f"windows, first at k[{singular.argmax()}]: the {len(ar)} earlier values there do not "
            "determine the state of the fine process, so no such ARMA equation exists. Those "
            "rows are NaN and marked in .singular; ARIMA's likelihood is not affected.",
            DataWarning,
        )
    return ImpliedARMA(result[0], result[1], result[2], singular)


def _matrices(
    ar: Numbers | None, ma: Numbers | None, sigma: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The checked coefficients of a vector process."""
    n, found = len(sigma), []
    for name, given in (("ar", ar), ("ma", ma)):
        array = as_floats(name, [] if given is None else given)
        if array.size and (array.ndim not in (2, 3) or array.shape[-2:] != (n, n)):
            raise ValueError(f"{name} must have shape (lags, {n}, {n}); got {array.shape}")
        require_finite(name, array)
        found.append(array.reshape(-1, n, n))
    sigma = as_parameter("sigma", sigma, (n, n))
    if np.triu(sigma, 1).any() or (np.diagonal(sigma) <= 0).any():
        raise ValueError("sigma must be lower triangular with a positive diagonal")
    return found[0], found[1], sigma


def _weights(coefficients: Vector, recent: tuple[int, ...], how: How) -> Vector:
    """`x[t] - coefficients[0] x[t-1] - ...` as weights on fine values, newest first."""
    xp, recent = array_module(coefficients), recent[: len(coefficients) + 1]
    pieces, gaps = [], [*np.diff(reading_lags(recent, how)), 0]
    for c, k, gap in zip(monic(-coefficients), recent, gaps, strict=True):
        window = window_weights(k, how)
        pieces.append(c * np.pad(window, (0, max(gap - len(window), 0))))
    return xp.concatenate(pieces)


def _free_paths(ar: np.ndarray, periods: int) -> np.ndarray:
    """A basis of the solutions of the fine equation without shocks, one row per period."""
    from scipy.signal import lfilter

    p = len(ar)
    # Each path starts as a unit vector: the input undoes the recursion for the first p periods.
    drive = np.zeros((max(periods, p), p))
    drive[:p] = lfilter(monic(-ar), [1.0], np.eye(p), axis=0)
    return finite(np.asarray(lfilter([1.0], monic(-ar), drive, axis=0))[:periods])


def _solve_ar(ar: np.ndarray, recent: tuple[int, ...], how: How, order: int) -> np.ndarray | None:
    """The `order` coefficients that remove every shock-free path from `x[t]`, if any do."""
    lags, windows = (
        reading_lags(recent[: order + 1], how),
        [window_weights(k, how) for k in recent[: order + 1]],
    )
    paths = _free_paths(ar, lags[-1] + len(windows[-1]))[::-1]
    parts = [w[:, None] * paths[lag : lag + len(w)] for lag, w in zip(lags, windows, strict=True)]
    sizes = np.array([np.abs(part).sum() or 1.0 for part in parts])
    seen = np.array([part.sum(0) for part in parts]) / sizes[:, None]
    left, values, right = np.linalg.svd(seen[1:].T, full_matrices=False)
    kept = values > RANK
    solution = right[kept].T @ (left[:, kept].T @ seen[0] / values[kept])
    if np.abs(solution @ seen[1:] - seen[0]).max() > RANK * (1 + np.abs(solution).sum()):
        return None
    return solution * sizes[0] / sizes[1:]


def _equation(ar: Any, ma: Any, recent: tuple[int, ...], how: How) -> tuple[Vector, Vector] | None:
    """The shortest AR part for the newest of some windows, and what remains as shock loadings."""
    constant, p = len(set(recent)) == 1, len(ar)
    found, known = None, namespace(ar, ma) is np
    if known and ar.any():
        ar = np.trim_zeros(ar, "b")
        solutions = (_solve_ar(ar, recent, how, order) for order in range(len(ar) + (not constant)))
        found = next((solution for solution in solutions if solution is not None), None)
        if found is None and not constant:
            return None
    elif known:
        ar = ar[:0]
    found = powered_ar(ar, recent[0]) if found is None else found
    weights = _weights(found, recent, how)
    loadings = shock_loadings(weights, ar, ma)
    if known:
        finite(np.asarray(loadings))
    return array_module(found).pad(found, (0, p - len(found))), loadings


def _fixed(ar: Vector, ma: Vector, k: int, how: How) -> tuple[Vector, Vector]:
    """The AR coefficients and the MA factor for unit shocks."""
    with np.errstate(over="ignore", invalid="ignore"):
        equation = _equation(ar, ma, (k,) * (len(ar) + 1), how)
    assert equation, "windows of one length always have an equation"
    coefficients, loadings = equation
    xp = array_module(loadings)
    products = [overlap(loadings, loadings, lag) for lag in range(0, len(loadings), k)]
    factor = invertible_factor(xp.stack(products))
    order = (len(ar) * (k - 1) + len(window_weights(k, how)) - 1 + len(ma)) // k
    return coefficients, xp.pad(factor, (0, order + 1 - len(factor)))


def _varying(ar: np.ndarray, ma: np.ndarray, k: np.ndarray, how: How) -> list[np.ndarray]:
    """AR coefficients, MA coefficients and variances for unit shocks, by window."""
    p, steady = len(ar), _fixed(ar, ma, int(k[0]), how)[1]
    # No remainder reaches back further than this many windows.
    lead = p + len(ma) + 1
    k = np.concatenate([np.full(lead + p, k[0]), k])
    keys = [tuple(k[t - p : t + 1][::-1].tolist()) for t in range(p, len(k))]
    solved = {key: _equation(ar, ma, key, how) for key in set(keys)}
    equations, k = [solved[key] for key in keys], k[p:]
    ends = np.cumsum(k) - (k if how == "first" else 0)
    coefficients, weights = np.full((len(k), p), np.nan), np.zeros((len(k), lead))
    variance, order = np.full(len(k), np.nan), len(steady) - 1
    weights[:lead, :order], variance[:lead] = steady[1:] / steady[0], steady[0] ** 2
    for t in range(lead, len(k)):
        if (equation := equations[t]) is None:
            continue
        coefficients[t], loadings = equation
        # The innovations algorithm. A singular window has no remainder, and so no innovation.
        known = np.nan_to_num(variance[t - lead : t][::-1])
        for j in range(lead, 0, -1):
            lag, earlier = ends[t] - ends[t - j], equations[t - j]
            if lag < len(loadings) and earlier is not None:
                explained = (weights[t, j:] * known[j:]) @ weights[t - j, : lead - j]
                weights[t, j - 1] = (overlap(loadings, earlier[1], lag) - explained) / known[j - 1]
                order = max(order, j)
        variance[t] = loadings @ loadings - weights[t] ** 2 @ known
    weights[np.isnan(variance)] = np.nan
    return [coefficients[lead:], weights[lead:, :order], variance[lead:]]
