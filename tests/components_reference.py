"""Unobserved components by dense algebra, from each part's covariances and without a state."""

import numpy as np
from scipy import linalg
from statsmodels.tsa.arima_process import arma_acovf


class DenseComponents:
    """Each part as `basis @ anything + N(0, cov)`. No two seasons may share a harmonic."""

    def __init__(self, model, params, periods):
        p = {name: np.asarray(value) for name, value in vars(params).items()}
        t = np.arange(1.0, periods + 1)
        lag, walk, none = t[:, None] - t, np.minimum.outer(t, t), np.zeros((periods, 0))
        order, ramp = {None: 0, "level": 1}.get(model.trend, 2), np.maximum(lag, 0)
        trend = p["level"] ** 2 * walk + p["slope"] ** 2 * ramp @ ramp.T
        self.parts = {
            "trend": (np.vander(t / periods, order), trend),
            "irregular": (none, p["irregular"] ** 2 * np.eye(periods)),
        }
        for (period, harmonics), size in zip(model.seasonal, p["seasonal"], strict=True):
            angles = 2 * np.pi * np.arange(1, harmonics + 1) / period
            waves = np.c_[np.cos(np.outer(t, angles)), np.sin(np.outer(t, angles))]
            self.parts[period] = waves, size**2 * walk * (waves @ waves.T)
        if model.cycle:
            correlations = p["damping"] ** abs(lag) * np.cos(2 * np.pi * lag / p["period"])
            self.parts["cycle"] = none, p["cycle"] ** 2 / (1 - p["damping"] ** 2) * correlations
        if model.ar:
            found = arma_acovf(np.r_[1, -p["ar"]], [1], periods, p["sigma"] ** 2)
            self.parts["ar"] = none, linalg.toeplitz(found)
        self.noise = p["noise"]

    def _sum(self, names=()):
        """The basis and covariance of some parts together; by default, of all."""
        kept = [name in (names or self.parts) for name in self.parts]
        pairs = [(k * a, k * b) for k, (a, b) in zip(kept, self.parts.values(), strict=True)]
        return np.hstack([basis for basis, _ in pairs]), sum(cov for _, cov in pairs)

    def _observed(self, x, J):
        (basis, cov), J = self._sum(), J[~np.isnan(x)]
        cov = J @ cov @ J.T + self.noise**2 * np.eye(len(J))
        return x[~np.isnan(x)], J, J @ basis, cov

    def loglik(self, x, J, conditional=True):
        """Given the earliest values that determine the start; or else, up to a constant."""
        x, _, X, cov = self._observed(x, J)
        contrasts = linalg.null_space(X.T, 1e-10).T
        if conditional and X.size:
            ranks = [np.linalg.matrix_rank(X[: i + 1], 1e-9) for i in range(len(X))]
            contrasts = np.linalg.solve(contrasts[:, np.diff(ranks, prepend=0) == 0], contrasts)
        z, cov = contrasts @ x, contrasts @ cov @ contrasts.T
        return -(np.linalg.slogdet(2 * np.pi * cov)[1] + z @ np.linalg.solve(cov, z)) / 2

    def project(self, x, J, *names):
        """Universal kriging of the sum of some parts: its mean and its standard error."""
        (x, J, X, cov), (basis, own) = self._observed(x, J), self._sum(names)
        seen = linalg.orth(X.T, 1e-10)
        X, r, cross = X @ seen, seen.shape[1], np.hstack([own @ J.T, basis @ seen])
        weights = np.linalg.solve(np.block([[cov, X], [X.T, np.zeros((r, r))]]), cross.T).T
        return weights[:, : len(x)] @ x, np.sqrt(
            np.maximum(own.diagonal() - (weights * cross).sum(1), 0)
        )

    def draw(self, rng):
        """A fine series, with starting values of order one."""
        basis, cov = self._sum()
        noise = rng.multivariate_normal(np.zeros(len(cov)), cov, method="eigh")
        return basis @ rng.normal(0, 2, basis.shape[1]) + noise
