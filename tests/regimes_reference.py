"""Slow, plain answers for the regime models: every path of the chain, and dense covariances."""

import itertools

import numpy as np
from scipy import linalg, signal, special, stats


def long_run(transition):
    values, vectors = np.linalg.eig(np.transpose(transition))
    shares = np.abs(vectors[:, np.argmin(np.abs(values - 1))].real)
    return shares / shares.sum()


def paths(transition, n):
    """Every path of `n` regimes, and its log probability."""
    transition = np.asarray(transition)
    every = np.array(list(itertools.product(range(len(transition)), repeat=n)))
    chances = long_run(transition)[every[:, 0]] * transition[every[:, :-1], every[:, 1:]].prod(1)
    return every[chances > 0], np.log(chances[chances > 0])


def marginals(every, logs, regimes):
    """The probability of each regime at each step, for paths with these log weights."""
    return np.einsum("p,pts->ts", special.softmax(logs), np.eye(regimes)[every])


def fine_cov(n, ar, ma, sigma):
    impulse = np.eye(1, n + 3000)[0]
    psi = sigma * signal.lfilter(np.r_[1, ma], np.r_[1, -np.asarray(ar, float)], impulse)
    return linalg.toeplitz(np.correlate(np.r_[psi, np.zeros(n - 1)], psi, "valid"))


def readings(k, how, periods):
    """The matrix that takes fine values to readings. Column 0 is the period before them all."""
    matrix, end = np.zeros((len(k), periods)), 0
    for row, length in zip(matrix, k, strict=True):
        if how == "first":
            row[end + 1] = 1
        elif how == "last" or (how == "mean" and length == 0):
            row[end + length] = 1
        else:
            row[end + 1 : end + length + 1] = 1 / length if how == "mean" else 1
        end += length
    return matrix


def mix_gaussians(x, components, noise=0.0):
    """Condition a mixture of `(log weight, mean, cov)` on the leading entries that `x` shows.

    Returns each component's log weight times its density, and the mixture's mean and covariance.
    """
    seen, logs, means, covs = np.flatnonzero(~np.isnan(x)), [], [], []
    for log, mean, cov in components:
        inner = cov[np.ix_(seen, seen)] + noise**2 * np.eye(len(seen))
        gain = np.linalg.solve(inner, cov[seen]).T
        logs.append(log + stats.multivariate_normal(mean[seen], inner).logpdf(x[seen]))
        means.append(mean + gain @ (x - mean[: len(x)])[seen])
        covs.append(cov - gain @ cov[seen])
    weights = special.softmax(logs)
    mean = weights @ means
    gaps = np.array(means) - mean
    return np.array(logs), mean, np.tensordot(weights, covs, 1) + (gaps.T * weights) @ gaps


def hidden_windows(model, params, x, ahead=0, fine=0):
    """Paths, their log weights, and the moments of the noiseless readings and later fine values."""
    n = len(x) + ahead
    periods = n * max(model.k) + fine + 2
    cov = fine_cov(periods, params.ar, params.ma, float(params.sigma))
    every, priors = paths(params.transition, n)
    mean = np.full(periods, float(params.mean))
    if model.d:
        # A very wide prior on the level stands in for the flat one.
        mean, cov = mean.cumsum(), cov.cumsum(0).cumsum(1) + 1e7

    def component(path, log):
        k = np.take(model.k, path)
        rows = np.vstack([readings(k, model.how, periods), np.eye(fine, periods, k.sum() + 1)])
        return log, rows @ mean, rows @ cov @ rows.T

    return every, *mix_gaussians(x, map(component, every, priors), float(params.noise))


def switching_values(params, y, ahead=0):
    """The mean and covariance of the values after the first `p`, and of `ahead` more."""
    intercept, ar, sigma = map(np.asarray, (params.intercept, params.ar, params.sigma))
    p = ar.shape[1]
    n = len(y) - p + ahead

    def component(path, log):
        equations = np.eye(p + n)
        for t, regime in enumerate(path):
            equations[p + t, t : p + t] = -ar[regime, ::-1]
        solve = np.linalg.inv(equations)[p:]
        factor = solve[:, p:] * sigma[path]
        return log, solve @ np.r_[y[:p], intercept[path]], factor @ factor.T

    return mix_gaussians(y[p:], map(component, *paths(params.transition, n)))[1:]


def switching_series(rng, n, intercept, ar, sigma, stay):
    """A two-regime AR(1)."""
    y, regime = np.zeros(n + 50), 0
    for t in range(1, len(y)):
        regime = regime if rng.random() < stay[regime] else 1 - regime
        y[t] = intercept[regime] + ar[regime] * y[t - 1] + sigma[regime] * rng.normal()
    return y[50:]
