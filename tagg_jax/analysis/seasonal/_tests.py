"""Tests for seasonality in the rows of an array, where NaN marks what is not observed."""

import numpy as np
from jaxtyping import Float

from ...estimation._portmanteau import ChiSquaredTest

Rows = Float[np.ndarray, "series periods"]


def _test(statistic: np.ndarray, df: np.ndarray, enough: np.ndarray) -> ChiSquaredTest:
    from scipy.special import chdtrc

    statistic = np.where(enough, statistic, np.nan)
    return ChiSquaredTest._make((statistic, df, chdtrc(df, statistic)))


@np.errstate(all="ignore")
def kruskal_wallis(values: Rows, period: int) -> ChiSquaredTest:
    """Whether the ranks `r` of the values depend on the season (Kruskal and Wallis, 1952).

    With `n` values, `H = (n - 1) sum(n[s] mean(r in s)^2) / sum(r^2)` for centred ranks, which
    allows for ties. It needs two values for each season that has any, on average.
    """
    from scipy.stats import rankdata

    seen = ~np.isnan(values)
    n, seasons = seen.sum(1), np.eye(period)[np.arange(values.shape[1]) % period]
    ranks = seen * (rankdata(np.where(seen, values, np.inf), axis=1) - (n[:, None] + 1) / 2)
    counts = seen @ seasons
    between, present = ((ranks @ seasons) ** 2 / np.maximum(counts, 1)).sum(1), (counts > 0).sum(1)
    statistic = (n - 1) * between / (ranks**2).sum(1)
    return _test(statistic, np.maximum(present - 1, 1), (present > 1) & (n >= 2 * present))


def _autocorrelations(centred: Rows, lags: list[int]) -> Float[np.ndarray, "lags series"]:
    known = np.nan_to_num(centred)
    products = [(known[:, lag:] * known[:, :-lag]).sum(1) for lag in lags]
    return np.array(products) / (known**2).sum(1)


@np.errstate(all="ignore")
def qs(values: Rows, period: int, *, may_difference: bool = False) -> ChiSquaredTest:
    """Maravall's test for positive autocorrelation `r` at the first two seasonal lags.

    `QS = n (n + 2) (r[s]^2 / (n - s) + max(r[2 s], 0)^2 / (n - 2 s))`, or 0 unless `r[s] > 0`.

    Persistence alone makes those positive. So with `may_difference`, as in X-13, a series is first
    differenced if `r` at lags 1 to 4 and `s` is positive; for `s <= 4`, if all up to `s` pass 0.2.
    """
    centred = values - (np.nansum(values, 1) / (~np.isnan(values)).sum(1))[:, None]
    if may_difference:
        lags = [*range(1, min(period, 4) + 1), period]
        persistent = _autocorrelations(centred, lags).min(0) > 0.2 * (period <= 4)
        centred = np.where(persistent[:, None], np.diff(centred, prepend=np.nan), centred)
    n = (~np.isnan(centred)).sum(1)
    first, second = np.maximum(_autocorrelations(centred, [period, 2 * period]), 0)
    statistic = n * (n + 2) * (first**2 / (n - period) + (first > 0) * second**2 / (n - 2 * period))
    return _test(statistic, np.full(len(n), 2), n > 2 * period)
