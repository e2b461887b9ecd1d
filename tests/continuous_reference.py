"""Slow, obvious calculations for continuous-time autoregressions."""

import decimal

import numpy as np
from scipy import linalg, stats


def drift_and_rate(A, sigma):
    order, n, _ = A.shape
    F = np.zeros((order * n, order * n))
    for k in range(order):
        F[-n:, k * n : (k + 1) * n] = A[order - 1 - k]
    F[:-n, n:] += np.eye((order - 1) * n)
    return F, linalg.block_diag(np.zeros(((order - 1) * n,) * 2), sigma @ sigma.T)


def van_loan(F, rate, h):
    n = len(F)
    both = linalg.expm(np.block([[-F, rate], [np.zeros((n, n)), F.T]]) * h)
    return both[n:, n:].T, both[n:, n:].T @ both[:n, n:]


def speeds(params, data):
    raw = np.ones(len(data.t)) if data.z is None else np.exp(data.z @ np.asarray(params.c))
    return raw / np.average(raw, weights=data.dt)


def joint(params, data, readings, future=None):
    """The mean and covariance of `readings`, each `(variable, how, from, to)`.

    The state holds the process and its running integral in calendar time, at every time named.
    `future` is the speed of the clock after the data.
    """
    A, sigma = np.asarray(params.A), np.asarray(params.sigma)
    F, rate = drift_and_rate(A, sigma)
    m, n = len(F), len(sigma)
    edges = np.r_[data.t[0] - data.dt[0], data.t]
    times = np.unique(np.r_[edges, [time for reading in readings for time in reading[2:]]])
    speed = np.r_[1, speeds(params, data), future or 1][np.searchsorted(edges, times[1:])]
    s = np.r_[0, np.cumsum(np.diff(times) * speed)]
    s -= s[times == edges[0]]
    area = np.r_[0, np.cumsum(np.diff(times) * (s[1:] + s[:-1]) / 2)]
    size = m + n
    cov = linalg.block_diag(linalg.solve_continuous_lyapunov(F, -rate), np.zeros((n, n)))
    for h, v in zip(np.diff(times), speed, strict=True):
        whole = np.block([[v * F, np.zeros((m, n))], [np.eye(n, m), np.zeros((n, n))]])
        T, Q = van_loan(whole, v * np.pad(rate, (0, n)), h)
        cross = T @ cov[-size:]
        cov = np.block([[cov, cross.T], [cross, cross[:, -size:] @ T.T + Q]])
    pick, mean = np.zeros((len(readings), len(times), size)), np.zeros(len(readings))
    for row, (j, how, start, stop) in enumerate(readings):
        a, b = np.searchsorted(times, [start, stop])
        if how in ("first", "last"):
            at = a if how == "first" else b
            pick[row, at, j], mean[row] = 1, params.mean[j] + params.slope[j] * s[at]
        else:
            weight = 1 if how == "sum" else 1 / (stop - start)
            pick[row, [a, b], m + j] = -weight, weight
            total = params.mean[j] * (stop - start) + params.slope[j] * (area[b] - area[a])
            mean[row] = weight * total
    pick = pick.reshape(len(readings), -1)
    return mean, pick @ cov @ pick.T


def observations(params, data):
    """The readings that the data hold, their values and the variances of their errors."""
    edges, table = np.r_[data.t[0] - data.dt[0], data.t], np.asarray(data.table)
    rows, columns = np.nonzero(~np.isnan(table))
    readings = [
        (j, data.how[j], edges[i + 1 - data.span[i, j]], edges[i + 1])
        for i, j in zip(rows, columns, strict=True)
    ]
    return readings, table[rows, columns], np.asarray(params.noise)[columns] ** 2


def loglik(params, data):
    readings, values, noise = observations(params, data)
    mean, cov = joint(params, data, readings)
    factor = np.linalg.cholesky(cov + np.diag(noise))
    white = linalg.solve_triangular(factor, values - mean, lower=True)
    return stats.norm.logpdf(white).sum() - np.log(np.diag(factor)).sum()


def conditional(params, data, wanted, future=None):
    readings, values, noise = observations(params, data)
    mean, cov = joint(params, data, readings + wanted, future)
    k = len(values)
    gain = np.linalg.solve(cov[:k, :k] + np.diag(noise), cov[:k, k:]).T
    return mean[k:] + gain @ (values - mean[:k]), cov[k:, k:] - gain @ cov[:k, k:]


def precise_loglik(a1, a2, t, y):
    """Stocks of `u'' + a1 u' + a2 u = W'` with real roots, in 120-digit arithmetic."""
    with decimal.localcontext(prec=120):
        a1, a2 = decimal.Decimal(a1), decimal.Decimal(a2)
        t, y = (np.array([decimal.Decimal(v) for v in values]) for values in (t, y))
        gap = (a1 * a1 - 4 * a2).sqrt().max(decimal.Decimal("1e-30"))
        slow, fast = (a1 - gap) / 2, (a1 + gap) / 2
        lags = abs(t[:, None] - t)
        cov = (fast * np.exp(-slow * lags) - slow * np.exp(-fast * lags)) / (2 * a1 * a2 * gap)
        total = 0
        for i in range(len(t)):
            total += cov[i, i].ln() + y[i] ** 2 / cov[i, i]
            gain = cov[:, i] / cov[i, i]
            y, cov = y - gain * y[i], cov - np.outer(gain, cov[i])
        return -total / 2 - decimal.Decimal(len(t) * np.log(2 * np.pi) / 2)
