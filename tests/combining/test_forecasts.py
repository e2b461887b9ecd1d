import jax
import numpy as np
import pandas as pd
import pytest
from combining_reference import (
    close,
    consecutive,
    covariance,
    fit_at,
    psi_matrix,
    rule,
    window_matrix,
)
from scipy import stats

import tagg_jax as tg

MODEL, N, H = tg.ARIMA((1, 0, 0)), 100, 8
TRUTH = {"ar": [0.7], "mean": 5.0, "sigma": 2.0}
COV = 4 * covariance(N + H, [0.7])
Y = 5 + np.linalg.cholesky(COV) @ np.random.default_rng(1).normal(size=N + H)
QUARTERS = pd.period_range("2000Q1", periods=N + H, freq="Q")
FIT = fit_at(MODEL, pd.Series(Y[:N], QUARTERS[:N]), **TRUTH)
YEARS = consecutive([4, 4], "sum", H)


def path(ar):
    return 5 + (Y[N - 1] - 5) * ar ** np.arange(1, H + 1)


def future_cov(ar):
    return 4 * psi_matrix(H, [ar]) @ psi_matrix(H, [ar]).T


def given(C, y):
    """The whole series, given some linear functions of it."""
    return rule(np.full(N + H, 5.0), COV, C, y)


def test_targets_by_matrix_date_and_position():
    mean, cov, statistic = rule(path(0.7), future_cov(0.7), YEARS, np.array([30.0, 12.0]))
    for found in (
        tg.restrict(FIT, H, YEARS, [30, 12]),
        tg.restrict(FIT, H, {"2025": 30, "2026": 12}),
        tg.restrict(FIT, H, {(0, 4): 7.5, range(4, 8): 3}, how="mean"),
        tg.combine(FIT.forecast(H), None, YEARS, [30, 12]),
    ):
        close(found.mean, mean)
        close([found.statistic, found.df], [statistic, 2])
        assert found.to_frame().index.equals(QUARTERS[N:])
    close(found.cov, cov)


def test_a_target_for_a_year_that_has_begun():
    fit = fit_at(MODEL, pd.Series(Y[:N], QUARTERS[:N] + 2), **TRUTH)
    found = tg.restrict(fit, H, {"2025": 30.0})
    left = np.array([30 - Y[N - 2 : N].sum()])
    mean, cov, statistic = rule(path(0.7), future_cov(0.7), consecutive([2], "sum", H), left)
    close([found.mean, found.se**2], [mean, np.diagonal(cov)])
    close(found.statistic, statistic)
    assert str(found.to_frame().index[0]) == "2025Q3"


def test_a_deterministic_change_is_recovered():
    effect = 3 * np.cumsum(0.6 ** np.arange(H))
    found = tg.restrict(FIT, H, YEARS, YEARS @ (path(0.7) + effect), change="deterministic")
    close([found.omega, found.delta, found.statistic, found.shape.df], [3, 0.6, 0, 0], 1e-6)
    close(found.effect, effect, 1e-6)
    close(found.se, tg.restrict(FIT, H, YEARS, [0, 0]).se)
    falling = tg.restrict(FIT, H, YEARS, [90, 20], change="deterministic")
    close(YEARS @ falling.mean, [90, 20])
    assert falling.delta == 0 and falling.shape.df == 1 and falling.shape.pvalue < 0.01


def test_a_stochastic_change_just_passes_the_test():
    y = np.array([90.0, -20.0])
    found = tg.restrict(FIT, H, YEARS, y, change="stochastic", alpha=0.1)
    mean, cov, statistic = rule(path(0.7), future_cov(0.7) + found.sigma_v**2 * np.eye(H), YEARS, y)
    close([found.mean, found.se**2], [mean, np.diagonal(cov)])
    close([statistic, found.pvalue], [stats.chi2.isf(0.1, 2), 0.1], 1e-7)
    assert tg.restrict(FIT, H, YEARS, YEARS @ path(0.7) + 1, change="stochastic").sigma_v == 0
    assert len(found.plot().lines) == 2


def test_changed_parameters_are_recovered():
    y = YEARS @ path(0.9)
    found = tg.restrict(FIT, H, YEARS, y, change="parameters")
    close(found.params.ar, [0.9], 1e-7)
    close(found.mean, rule(path(0.7), future_cov(0.9), YEARS, y)[0], 1e-7)
    slope = YEARS @ (path(0.7 + 1e-6) - path(0.7 - 1e-6)) / 2e-6
    weighted = np.linalg.solve(YEARS @ future_cov(0.7) @ YEARS.T, slope)
    statistic = (weighted @ (y - YEARS @ path(0.7))) ** 2 / (weighted @ slope)
    close([found.statistic, found.df], [statistic, 1], 1e-7)
    with pytest.warns(tg.FitWarning, match="edge of the stationary"):
        far = tg.restrict(FIT, H, YEARS, YEARS @ path(1.5), change="parameters")
    assert abs(far.params.ar[0]) < 1
    close(YEARS @ far.mean, YEARS @ path(1.5))


def test_restrict_has_a_gradient():
    def first(y):
        return tg.restrict(FIT, H, YEARS, y).mean[0]

    expected = np.linalg.solve(YEARS @ future_cov(0.7) @ YEARS.T, YEARS @ future_cov(0.7)[0])
    close(jax.jit(jax.grad(first))(np.zeros(2)), expected)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (({"2027": 1.0},), {}, "'2027' needs a horizon of 12"),
        (({"2024": 1.0},), {}, "covers no period of the forecast"),
        (({2025: 1.0},), {}, "numbers are positions"),
        (({"soon": 1.0},), {}, "a position or a date"),
        (({"2025": 9.0, (0, 4): 8.0},), {}, r"\(0, 4\) contradicts the target '2025'"),
        ((YEARS,), {}, "either C and y"),
        ((YEARS, [1, 2]), {"change": "level"}, "change must be one of"),
        ((YEARS, [1, 2]), {"delta": 0.5}, "delta applies only"),
    ],
)
def test_bad_restrictions(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        tg.restrict(FIT, H, *arguments, **options)


def test_update_is_the_rule_applied_to_the_forecast():
    new = np.array([Y[N], np.nan, Y[N + 2]])
    mean, cov, statistic = rule(path(0.7), future_cov(0.7), np.eye(H)[[0, 2]], new[[0, 2]])
    seen = [*range(N + 1), N + 2]
    loglik = stats.multivariate_normal(np.full(N + 2, 5), COV[np.ix_(seen, seen)]).logpdf(Y[seen])
    for values in (new, pd.Series(new[[0, 2]], QUARTERS[[N, N + 2]])):
        found = tg.update(FIT, values)
        close([found.statistic, found.df, found.fit.nobs], [statistic, 2, N + 2])
        close(found.fit.loglik, loglik)
        ahead = found.forecast(H)
        close([ahead.mean[:5], ahead.se[:5] ** 2], [mean[3:], np.diagonal(cov)[3:]])
        assert ahead.to_frame().index[0] == QUARTERS[N + 3]
    with pytest.raises(ValueError, match=r"already run to period 99 \(2024Q4\)"):
        tg.update(FIT, pd.Series([1.0], QUARTERS[[N - 1]]))
    with pytest.raises(ValueError, match=r"new\[0\] is inf"):
        tg.update(FIT, np.inf)


def test_update_of_overlapping_windows():
    start, stop = np.r_[0:100:4, 97, 100], np.r_[4:104:4, 98, 104]
    C = window_matrix(start, stop, "sum", N + H)
    old, new = (
        tg.MixedFrequency((C @ Y)[rows], start[rows], stop[rows], how="sum")
        for rows in (slice(25), slice(25, None))
    )
    found = tg.update(fit_at(MODEL, old, **TRUTH), new)
    close([found.statistic, found.df], [given(C, C @ Y)[2] - given(C[:25], C[:25] @ Y)[2], 2])


def test_missing_sums_with_their_covariance():
    C, gaps = consecutive(np.full(25, 4), "sum", N + H), np.isin(np.arange(25), [10, 11, 20])
    data = tg.Aggregated(np.where(gaps, np.nan, C @ Y), 4, how="sum")
    found = tg.missing_values(fit_at(MODEL, data, **TRUTH))
    mean, cov, statistic = given(C[~gaps], C[~gaps] @ Y)
    assert found.positions.tolist() == found.to_frame().index.tolist() == [10, 11, 20]
    close(found.mean, C[gaps] @ mean)
    close(found.cov, C[gaps] @ cov @ C[gaps].T)
    close([found.statistic, found.df], [statistic - given(C[:10], C[:10] @ Y)[2], 12])
    with pytest.raises(ValueError, match="no value is missing"):
        tg.missing_values(FIT)
