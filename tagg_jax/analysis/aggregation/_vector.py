"""The vector ARMA that aggregation implies, for windows that all variables share.

It is (7.4) and (7.9) of Jordà and Marcellino, with matrices for coefficients. The AR part is the
shortest that removes every path without shocks from `x[t]`. What remains is a finite moving average
of fine shocks, and the innovations algorithm gives its MA part. Everything here is NumPy.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...data._checks import How
from ._algebra import RANK, finite, reading_lags, window_weights

Matrices = Float[np.ndarray, "_lags n n"]

_DOUBLINGS = 60
"""Convergence is quadratic, except that beside a unit root each step only halves the error."""


class Equation(NamedTuple):
    """`x[t] - ar[0] x[t-1] - ...` loads on the fine shocks by `loadings`, the newest first."""

    ar: Matrices
    loadings: Matrices


def _free_paths(ar: Matrices, periods: int) -> Float[np.ndarray, "periods n starts"]:
    """A basis of the solutions of the fine equation without shocks, the newest period first."""
    p, n, _ = ar.shape
    paths = np.zeros((max(periods, p), n, p * n))
    paths[:p], top = np.eye(p * n).reshape(p, n, p * n), np.hstack(list(ar[::-1]))
    for t in range(p, periods):
        paths[t] = top @ paths[t - p : t].reshape(p * n, p * n)
    return finite(paths[periods - 1 :: -1])


def _solve_ar(ar: Matrices, recent: tuple[int, ...], how: How) -> Matrices | None:
    """A matrix for each earlier window that removes the shock-free paths, if any do."""
    n, lags, windows = (
        ar.shape[1],
        reading_lags(recent, how),
        [window_weights(k, how) for k in recent],
    )
    paths = _free_paths(ar, lags[-1] + len(windows[-1]))
    parts = [w[:, None, None] * paths[j : j + len(w)] for j, w in zip(lags, windows, strict=True)]
    sizes = np.array([np.abs(part).sum() or 1.0 for part in parts])
    seen = np.vstack([part.sum(0) / size for part, size in zip(parts, sizes, strict=True)])
    solution = np.linalg.lstsq(seen[n:].T, seen[:n].T, rcond=RANK)[0].T
    if np.abs(solution @ seen[n:] - seen[:n]).max() > RANK * (1 + np.abs(solution).sum()):
        return None
    return solution.reshape(n, -1, n).swapaxes(0, 1) * (sizes[0] / sizes[1:])[:, None, None]


def _equation(ar: Matrices, shocks: Matrices, recent: tuple[int, ...], how: How) -> Equation | None:
    """The equation of the newest of some windows. `shocks` is the fine moving average."""
    p, n, _ = ar.shape
    solutions = (_solve_ar(ar, recent[: order + 1], how) for order in range(1, len(recent)))
    if (found := next((one for one in solutions if one is not None), None) if p else ar) is None:
        return None
    recent = recent[: len(found) + 1]
    lags, windows = reading_lags(recent, how), [window_weights(k, how) for k in recent]
    weights = np.zeros((lags[-1] + len(windows[-1]), n, n))
    for lag, window, matrix in zip(lags, windows, [np.eye(n), *-found], strict=True):
        weights[lag : lag + len(window)] = window[:, None, None] * matrix
    # The fine AR polynomial divides these weights from the right.
    quotient = weights[: len(weights) - p]
    for i in range(1, len(quotient)):
        quotient[i] += (quotient[max(i - p, 0) : i][::-1] @ ar[:i]).sum(0)
    loadings = np.zeros((len(quotient) + len(shocks) - 1, n, n))
    for j, matrix in enumerate(shocks):
        loadings[j : j + len(quotient)] += quotient @ matrix
    return Equation(found, finite(loadings))


def _overlap(newer: Matrices, older: Matrices, lag: int) -> Float[np.ndarray, "n n"]:
    """The covariance of two moving averages of unit shocks that end `lag` periods apart."""
    shared = max(min(len(newer) - lag, len(older)), 0)
    return np.einsum("tis,tjs->ij", newer[lag : lag + shared], older[:shared])


def _steady(loadings: Matrices, k: int) -> tuple[Matrices, Float[np.ndarray, "n n"]]:
    """The invertible MA coefficients and the innovations' covariance, for windows of `k` periods.

    Stretches of windows overlap with their neighbours only. Their innovations have the covariance
    `X = D - A inv(X) A'`, which cyclic reduction solves.
    """
    n, size = loadings.shape[1], (len(loadings) - 1) // k + 1
    lagged = [_overlap(loadings, loadings, j * k) for j in range(2 * size)]
    rows = range(2 * size)
    both = np.block([[lagged[i - j] if i >= j else lagged[j - i].T for j in rows] for i in rows])
    within, link = both[: size * n, : size * n], both[size * n :, : size * n]
    found = within
    for _ in range(_DOUBLINGS):
        if np.abs(link).max() < 1e-16 * np.abs(found).max() or np.linalg.cond(within) > 1e15:
            break
        ahead, back = np.linalg.solve(within, link.T), np.linalg.solve(within, link)
        found, within, link = (
            found - link @ ahead,
            within - link @ ahead - link.T @ back,
            link @ back,
        )
    last = np.linalg.cholesky(found)[-n:].reshape(n, size, n).swapaxes(0, 1)[::-1]
    return last[1:] @ np.linalg.inv(last[0]), last[0] @ last[0].T


def implied_varma(
    ar: Matrices,
    ma: Matrices,
    sigma: Float[np.ndarray, "n n"],
    k: Int[np.ndarray, " windows"],
    how: How,
) -> list[np.ndarray]:
    """`ar`, `ma` and `sigma` for each window; NaN where no equation exists."""
    n, scale, p = len(sigma), np.linalg.norm(sigma, axis=1), len(ar)
    ratios = scale[:, None] / scale
    ar = ar[: np.flatnonzero(ar.any((1, 2))).max(initial=-1) + 1] / ratios
    shocks = np.concatenate([np.eye(n)[None], ma / ratios]) @ (sigma / scale[:, None])
    depth = n * len(ar)
    solve = functools.cache(lambda recent: _equation(ar, shocks, recent, how))
    if (first := solve((int(k[0]),) * (depth + 1))) is None:
        raise ValueError("ar is too ill-conditioned for windows this long")
    steady, cov = _steady(first.loadings, int(k[0]))

    # No remainder reaches back further than `lead` windows.
    lead, order = depth + len(ma) + 1, len(steady)
    k = np.r_[np.full(lead + depth, k[0]), k]
    equations = [solve(tuple(k[t - depth : t + 1][::-1].tolist())) for t in range(depth, len(k))]
    ends = np.cumsum(k := k[depth:]) - (k if how == "first" else 0)
    width = max(p, *(len(one.ar) for one in equations if one))
    coefficients, weights = np.zeros((len(k), width, n, n)), np.zeros((len(k), lead, n, n))
    covs, exists = np.zeros((len(k), n, n)), np.array([one is not None for one in equations])
    weights[:lead, :order], covs[:lead] = steady, cov
    for t in range(lead, len(k)):
        if (equation := equations[t]) is None:
            continue
        coefficients[t, : len(equation.ar)], known = equation.ar, covs[t - lead : t][::-1]
        for j in range(lead, 0, -1):
            lag, earlier = ends[t] - ends[t - j], equations[t - j]
            if lag < len(equation.loadings) and earlier is not None:
                explained = weights[t, j:] @ known[j:] @ weights[t - j, : lead - j].mT
                left = _overlap(equation.loadings, earlier.loadings, lag) - explained.sum(0)
                weights[t, j - 1], order = np.linalg.solve(known[j - 1], left.T).T, max(order, j)
        total = _overlap(equation.loadings, equation.loadings, 0)
        covs[t] = total - (weights[t] @ known @ weights[t].mT).sum(0)
    roots = np.linalg.cholesky(np.where(exists[:, None, None], covs, np.eye(n))) * scale[:, None]
    found = [coefficients * ratios, weights[:, :order] * ratios, roots]
    for part in found:
        part[~exists] = np.nan
    return [part[lead:] for part in found]
