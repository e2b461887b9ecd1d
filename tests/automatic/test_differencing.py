"""Differences are not taken at the cost of a regressor."""

import numpy as np
import pytest

from tagg_jax.analysis.automatic._differencing import choose_differences, window_means
from tagg_jax.analysis.automatic._selection import _airline

T = np.arange(420)
NOISE = np.random.default_rng(0).normal(size=(2, len(T)))
WEEKLY = 30 * np.array([0, 3, -6, 9, 14, -20, 8])[T % 7] + NOISE[0]
SMOOTH = (1 + NOISE[0]).cumsum().cumsum()


def means(fine, exog, k):
    low = T[::k]
    exog = np.reshape(exog, (len(T), -1)).astype(float)
    return window_means(np.add.reduceat(fine, low), low, low + k, np.ones(len(low)), exog)


@pytest.mark.parametrize("k", [1, 2], ids=["days", "sums"])
@pytest.mark.parametrize(
    "exog, seasonal_d",
    [
        (NOISE[1], 1),
        (T % 7 >= 5, 0),
        (1e9 * np.sin(2 * np.pi * T / 7), 0),
        (np.c_[NOISE[1], NOISE[1] + (T % 7 == 0)], 0),
    ],
    ids=["noise", "weekend", "wave", "a sum of two"],
)
def test_a_seasonal_regressor_keeps_the_season_undifferenced(exog, seasonal_d, k):
    series = means(WEEKLY, exog, k)
    assert seasonal_d == choose_differences(series, 7, range(3), range(2)).D
    assert _airline(series, 7) == (1, seasonal_d, True)
    assert choose_differences(series, 7, range(3), range(1, 2)).D == 1


@pytest.mark.parametrize("exog, d", [(NOISE[1] / 1e3 + T, 2), (T, 1), (1e9 + T, 1)])
def test_a_trend_among_the_regressors_allows_one_difference(exog, d):
    assert choose_differences(means(SMOOTH, exog, 1), 1, range(3), range(1)).d == d
