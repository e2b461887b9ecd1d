"""Seasonal adjustment with outliers, and its diagnostics."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from combining_reference import close
from dense_reference import observation_matrix
from scipy import signal, stats
from seasonal_reference import AIRLINE, PARTS, N, airline, dense_adjustment, shape
from statsmodels.tsa.stattools import acf

import tagg_jax as tg
from tagg_jax.analysis._regressors import CALENDAR_EFFECTS
from tagg_jax.analysis.seasonal import _automatic, _complete, _tests

pytestmark = pytest.mark.filterwarnings("ignore:.*on a boundary")

AT = {2: "additive", 30: "level-shift", 61: "temporary-change"}
HIT = airline(6) + np.array([shape(*one) for one in AT.items()]).T @ [14, -12, 25]


def assert_dense(found, model, params, x, matrix, at):
    for name, (mean, cov) in zip(
        PARTS, dense_adjustment(model, params, x, matrix, at), strict=True
    ):
        close(getattr(found, name).mean, mean, 1e-7)
        close(getattr(found, name).se ** 2, np.diagonal(cov), 1e-6, 1e-7)
        if name == "trend":
            trend = cov
    return trend


@pytest.mark.parametrize("model", [AIRLINE, tg.ARIMA((1, 0, 0), (0, 1, 1, 4), mean=True)], ids=str)
def test_complete_series_with_given_outliers(model):
    x = np.r_[np.nan, HIT[1:-1], np.nan]
    with warnings.catch_warnings(action="ignore", category=tg.FitWarning):
        found = tg.seasonal_adjust(tg.fit(model, x), outliers=AT)
    assert_dense(found, model, found.outliers.fit.params, x, np.eye(N), AT)


def test_several_frequencies_with_outliers_that_are_found():
    start = np.r_[0:16:4, 16:N]
    stop = np.r_[start[1:], N]
    matrix, at = observation_matrix(start, stop, "sum", N), dict(list(AT.items())[1:])
    x = matrix @ (HIT - 14 * shape(2, "additive"))
    fit = tg.fit(AIRLINE, tg.MixedFrequency(x, start, stop, how="sum"))
    found = tg.seasonal_adjust(fit, outliers=True)
    assert dict(zip(found.outliers.position, found.outliers.kind, strict=True)) == at
    trend = assert_dense(found, AIRLINE, found.outliers.fit.params, x, matrix, at)
    close(found.trend.cov, trend, 1e-6, 1e-7)


def test_a_collapse_is_warned_of_and_kept_from_earlier_factors():
    quarters = pd.period_range("2006Q1", periods=N, freq="Q")
    hit = pd.Series(airline(7) - 30 * shape(57, "additive") - 15 * shape(58, "additive"), quarters)
    clean, fit = tg.seasonal_adjust(tg.fit(AIRLINE, airline(7))), tg.fit(AIRLINE, hit)
    with pytest.warns(tg.FitWarning, match=r"\(2020Q2\).*outliers=True"):
        bent = tg.seasonal_adjust(fit)
    found = tg.seasonal_adjust(fit, outliers=True)
    errors = [np.abs(one.seasonal.mean - clean.seasonal.mean)[:56].max() for one in (bent, found)]
    assert errors[0] > 3 and errors[1] < errors[0] / 4 and bent.outliers is None
    close(found.adjusted.mean + found.seasonal.mean, hit)
    close(found.trend.mean + found.irregular.mean, found.adjusted.mean)
    for given in (found.outliers, ["2020Q2", "2020Q3"]):
        close(tg.seasonal_adjust(fit, outliers=given).trend.mean, found.trend.mean, 1e-4)
    assert [text.get_text() for text in found.plot()[0].texts] == ["additive"] * 2
    with pytest.raises(ValueError, match="other data"):
        tg.seasonal_adjust(tg.fit(AIRLINE, airline(7)), outliers=found.outliers)


@pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")
def test_a_list_is_adjusted_as_its_series_are_alone_and_as_the_smoother_does(monkeypatch):
    fits = tg.fit_many(AIRLINE, [HIT, np.ones(40), airline(8, 41), HIT[:50], airline(9, 20)])
    batch = tg.seasonal_adjust(fits, outliers=True)
    assert np.isnan(batch[1].adjusted.mean).all() and batch[1].outliers is None
    monkeypatch.setattr(_complete, "_LONGEST", 0)
    smoothed = tg.seasonal_adjust(fits, outliers=[one.outliers for one in batch])
    monkeypatch.undo()
    for i in (0, 2, 3, 4):
        for other in (smoothed[i], tg.seasonal_adjust(fits[i], outliers=True)):
            close(batch[i].to_frame(), other.to_frame(), 1e-4, 1e-4)


def test_the_adjustment_has_a_gradient():
    fit = tg.fit(AIRLINE, airline(7))

    def adjusted(x):
        other = jax.tree.map(lambda leaf: x if leaf is fit.data.x else leaf, fit)
        return tg.seasonal_adjust(other).adjusted.mean[30]

    step = np.cos(np.arange(N)) / 10
    value, slope = jax.jvp(adjusted, (fit.data.x,), (step,))
    close([value, value + slope], [adjusted(fit.data.x), adjusted(fit.data.x + step)])


def test_diagnostics_follow_their_definitions():
    x = np.round(airline(10), 1)
    fit = tg.fit(AIRLINE, x)
    found, adjusted = tg.seasonal_diagnostics(fit, origins=3), tg.seasonal_adjust(fit).adjusted.mean
    close(found.seasonality[::2], stats.kruskal(*(np.diff(x)[i::4] for i in range(4))), 0.01)
    close(found.ljung_box, fit.ljung_box(8))
    assert found.origins.tolist() == [60, 61, 62]
    for i, origin in enumerate(found.origins):
        first = tg.seasonal_adjust(tg.fit(AIRLINE, x[: origin + 1])).adjusted.mean
        change = adjusted[: origin + 1] - first
        close(
            [found.revisions[i], found.change_revisions[i]], [change[-1], np.diff(change)[-1]], 1e-4
        )
    assert "seasonal" in repr(found) and "none is left" in repr(found)


@pytest.mark.parametrize("effects", [(), ("weekday", "easter"), ("trading-day",)])
def test_calendar_effects_are_chosen_as_by_separate_regressions(effects, rng):
    months, offered = pd.period_range("2001-01", periods=120, freq="M"), ("trading-day", "easter")

    def design(names):
        return np.hstack([np.zeros((120, 0)), *(CALENDAR_EFFECTS[n](months) for n in names)])

    full, true = design(offered), design(effects)
    y = true @ np.arange(1.0, true.shape[1] + 1) * 3 + rng.normal(size=120)
    (slopes, (least,), *_), own = np.linalg.lstsq(full, y), np.linalg.lstsq(true, y)[0]
    cov = least / 120 * np.linalg.inv(full.T @ full)
    chosen, kept, loss = _automatic.best_calendar(offered, slopes, cov, 120)
    assert chosen == effects
    close(full @ kept, true @ own)
    close(2 * loss, 120 * np.log(np.sum((y - true @ own) ** 2) / least) + len(own) * np.log(120))


def test_qs_finds_seasonal_autocorrelation():
    series = np.sin(np.arange(N) * np.pi / 2) + np.random.default_rng(1).normal(size=(2, N))
    series[1] = np.random.default_rng(4).normal(size=N)
    test, r = _tests.qs(series, 4), acf(series[0], nlags=8)
    close(test.statistic[0], N * (N + 2) * (r[4] ** 2 / (N - 4) + r[8] ** 2 / (N - 8)))
    close(test.pvalue, stats.chi2.sf(test.statistic, 2))
    assert test.pvalue[0] < 0.01 < test.pvalue[1]


@pytest.mark.parametrize(
    "period, seed, memory, expected",
    [(4, 1, 0.95, 3.06710), (4, 3, 0.7, 2.00357), (12, 1, 0.95, 1.25081), (12, 5, 1, 0.15582)],
)
def test_qs_takes_the_further_difference_of_x13(period, seed, memory, expected):
    """`qsori` of X-13ARIMA-SEATS 1.1.61, for the model (1 1 0). The second series needs none."""
    n = N if period == 4 else 120
    changes = signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=n))
    y = np.round(500 + changes.cumsum() + 0.4 * np.sin(2 * np.pi * np.arange(n) / period), 4)
    close(_tests.qs(np.diff(y)[None], period, may_difference=True).statistic, expected, 1e-4)


@pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")
def test_diagnostics_of_a_batch_leave_out_outliers(rng):
    walks = rng.normal(size=(100, N)).cumsum(1)
    fits = tg.fit_many(AIRLINE, [HIT, np.ones(N), airline(6), *walks])
    found = tg.seasonal_diagnostics(fits, outliers=True, origins=4)
    frame = found.to_frame()
    assert frame.loc[1].isna().all() and (frame.seasonality_pvalue[[0, 2]] < 1e-6).all()
    close(frame.loc[0, "seasonality"], frame.loc[2, "seasonality"], 0, 0.1)
    assert frame.loc[0, "revision"] < 1 and 1 <= (frame.seasonality_pvalue[3:] < 0.05).sum() <= 11
    assert "of 102 series" in found.summary() and len(found.plot().lines) == 3
