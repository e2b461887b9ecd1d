"""Dense algebra for the combining tests, and fits at given parameters."""

import dataclasses

import numpy as np
from scipy import linalg, signal

import tagg_jax as tg


def close(actual, expected, atol=1e-8, rtol=0.0):
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=rtol, equal_nan=False)


def psi_matrix(n, ar=(), ma=(), d=0):
    """The map from shocks to a series that starts from zero."""
    left = np.r_[1.0, -np.array(ar, float)]
    for _ in range(d):
        left = np.convolve(left, [1, -1])
    return signal.lfilter(np.r_[1.0, ma], left, np.eye(n), axis=0)


def covariance(n, ar=(), ma=(), d=0):
    """A stationary ARMA process with unit shocks, summed `d` times from zero."""
    psi = psi_matrix(n + 300, ar, ma)[300:]
    summed = psi_matrix(n, d=d) @ psi
    return summed @ summed.T


def window_matrix(start, stop, how, periods):
    matrix = np.zeros((len(start), periods))
    for row, a, b in zip(matrix, start, stop, strict=True):
        a, b = {"first": (a, a + 1), "last": (b - 1, b)}.get(how, (a, b))
        row[a:b] = 1 / (b - a) if how == "mean" else 1
    return matrix


def consecutive(k, how, periods):
    return window_matrix(np.cumsum(k) - k, np.cumsum(k), how, periods)


def rule(mean, cov, C, y, noise=0.0):
    """The estimate, its covariance and the compatibility statistic."""
    inverse, gap = np.linalg.pinv(C @ cov @ C.T + noise, 1e-11, hermitian=True), y - C @ mean
    gain = cov @ C.T @ inverse
    return mean + gain @ gap, cov - gain @ C @ cov, gap @ inverse @ gap


def gls(y, design, cov):
    """Coefficients, their covariance for a unit variance, and the residual sum of squares."""
    root = np.linalg.cholesky(cov)
    y, design = (linalg.solve_triangular(root, a, lower=True) for a in (y, design))
    beta = np.linalg.lstsq(design, y)[0]
    return beta, np.linalg.inv(design.T @ design), ((y - design @ beta) ** 2).sum()


def best_linear(y, C, design, cov):
    """The fine series and its covariance for a unit variance, when `beta` is estimated."""
    beta, beta_cov, _ = gls(y, C @ design, C @ cov @ C.T)
    mean, error, _ = rule(design @ beta, cov, C, y)
    left = design - cov @ C.T @ np.linalg.solve(C @ cov @ C.T, C @ design)
    return mean, error + left @ beta_cov @ left.T


def fit_at(model, data, *, known=(), **values):
    """A `Fit` at given parameters, with no search to compile. `known` names the fixed ones."""
    params, data = model.params(**values), model.prepare(data)
    names = [f.name for f in dataclasses.fields(params) for _ in np.ravel(getattr(params, f.name))]
    used = tuple(name != "mean" or model.mean for name in names)
    fixed = tuple(name in known or not kept for name, kept in zip(names, used, strict=True))
    missing = dataclasses.MISSING
    fields = {f.name: np.zeros((), int) for f in dataclasses.fields(tg.Fit) if f.default is missing}
    nobs = np.sum(~np.isnan(data.x)) - model.order[1]
    fields |= {"model": model, "data": data, "params": params, "se": params, "nobs": nobs}
    fields |= {"loglik": np.zeros(()), "df": fixed.count(False), "_cov_kind": "hessian"}
    return tg.Fit(**fields | {"_fixed": fixed, "_used": used})
