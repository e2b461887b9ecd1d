"""ARIMA answers by generalised least squares on full covariance matrices."""

import numpy as np
from scipy import linalg
from statsmodels.tsa.arima_process import arma_acovf


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def observation_matrix(start, stop, how, periods):
    hows = [how] * len(start) if isinstance(how, str) else how
    t = np.arange(periods)
    rows = []
    for a, b, kind in zip(start, stop, hows, strict=True):
        inside = (a <= t) & (t < b)
        options = {
            "sum": inside,
            "mean": inside / max(b - a, 1),
            "first": t == a,
            "last": t == b - 1,
        }
        rows.append(options[kind] * inside)
    return np.array(rows, float)


def consecutive_matrix(k, how, periods=None):
    stop = np.cumsum(k)
    return observation_matrix(stop - k, stop, how, periods or stop[-1])


class Process:
    """`periods` values as `centre + free @ anything + N(0, cov)`."""

    def __init__(self, model, params, periods, exog=None):
        _, seasonal_d, _, s = model.seasonal or (0, 0, 0, 1)

        def factor(values, step):
            return np.r_[1, np.kron(values, np.eye(step)[-1])]

        left = np.convolve(factor(-np.array(params.ar), 1), factor(-np.array(params.sar), s))
        right = np.convolve(factor(params.ma, 1), factor(params.sma, s))
        stationary = linalg.toeplitz(arma_acovf(left, right, periods, float(params.sigma) ** 2))
        difference = np.eye(periods)
        for step in [1] * model.order[1] + [s] * seasonal_d:
            difference = (np.eye(periods) - np.eye(periods, k=-step)) @ difference
        undo = np.linalg.inv(difference)
        self.cov = undo @ stationary @ undo.T
        self.free = undo[:, : model.order[1] + s * seasonal_d]
        self.centre = undo.sum(1) * float(params.mean)
        if exog is not None:
            self.centre = self.centre + exog[:periods] @ np.asarray(params.beta)

    def draw(self, rng):
        return self.centre + np.linalg.cholesky(self.cov) @ rng.normal(size=len(self.cov))

    def _whitened(self, x, matrix, extra=None):
        seen = ~np.isnan(x) & matrix.any(1)
        x, matrix = x[seen], matrix[seen]
        free = self.free if extra is None else np.hstack([self.free, extra])
        root = np.linalg.cholesky(matrix @ self.cov @ matrix.T)
        white = linalg.solve_triangular(root, np.c_[x - matrix @ self.centre, matrix], lower=True)
        return white[:, 0], white[:, 1:], free, root, matrix

    def loglik(self, x, matrix):
        """The density given the earliest rows that pin down the free part."""
        errors, white, free, root, matrix = self._whitened(x, matrix)
        value = -np.log(np.diag(root)).sum() - len(errors) * np.log(2 * np.pi) / 2
        if free.size:
            free = free @ linalg.orth((matrix @ free).T, 1e-10)
            loadings, basis = matrix @ free, np.linalg.qr(white @ free)
            ranks = [np.linalg.matrix_rank(loadings[: i + 1], 1e-8) for i in range(len(loadings))]
            first = loadings[np.diff(ranks, prepend=0) > 0]
            errors = errors - basis.Q @ (basis.Q.T @ errors)
            value += np.linalg.slogdet(first)[1] - np.linalg.slogdet(basis.R)[1]
            value += len(first) * np.log(2 * np.pi) / 2
        return value - errors @ errors / 2

    def project(self, x, matrix, extra=None):
        """Universal kriging, with the columns of `extra` free as well."""
        errors, white, free, _, _ = self._whitened(x, matrix, extra)
        gain = self.cov @ white.T
        left = free - gain @ white @ free
        inverse = np.linalg.pinv(white @ free, 1e-10) if free.size else free.T @ white.T
        mean = self.centre + (gain + left @ inverse) @ errors
        return mean, self.cov - gain @ gain.T + left @ inverse @ inverse.T @ left.T
