"""Regressors for daily data, against the calendar."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tagg_jax as tg

DAYS = pd.period_range("2015-01-01", "2016-12-31", freq="D")


def marked(column):
    return column.index[column != 0].astype(str).tolist()


@pytest.mark.parametrize(
    "index", [DAYS, DAYS.start_time, DAYS.start_time.tz_localize("Asia/Tokyo")]
)
def test_fourier_terms_depend_on_the_date_alone(index):
    angle = 2 * np.pi * (DAYS.start_time - pd.Timestamp("1970")).days.to_numpy() / 365.25
    wanted = np.column_stack([np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)])
    assert_allclose(tg.fourier(index, 365.25, 2), wanted, atol=1e-12)
    assert_allclose(tg.fourier(index[-3:], 365.25, 2), wanted[-3:], atol=1e-12)


def test_all_harmonics_span_the_seasonal_dummies():
    terms = tg.fourier(pd.period_range("2020-01", periods=24, freq="M"), 12, 6).assign(mean=1.0)
    assert terms.shape[1] == np.linalg.matrix_rank(terms) == 12
    assert_allclose(terms[:12], terms[12:], atol=1e-12)


def test_daily_regressors_add_up_to_monthly_ones():
    months = DAYS.asfreq("M")
    for make in (tg.trading_day, lambda index: tg.holiday(index, "US", after=1)):
        assert_array_equal(make(DAYS).groupby(months).sum(), make(months.unique()))
    # 4 January 2015 was a Sunday.
    assert_array_equal(tg.trading_day(DAYS)[3:5], [[-1] * 6, [1, 0, 0, 0, 0, 0]])
    easter = tg.easter(DAYS, 2).easter
    assert marked(easter) == ["2015-04-03", "2015-04-04", "2016-03-25", "2016-03-26"]
    assert easter.sum() == 2


def test_holidays():
    given = tg.holiday(DAYS, ["2015-12-25", "2017-01-01"], before=1).holiday
    assert marked(given) == ["2015-12-24", "2015-12-25", "2016-12-31"]
    named = tg.holiday(DAYS, "US", combined=False).filter(like="Thanksgiving")
    assert marked(named.iloc[:, 0]) == ["2015-11-26", "2016-11-24"]
    hours = pd.date_range("2015-01-05", periods=72, freq="h", tz="Europe/Berlin")
    assert tg.holiday(hours, "DE-BY").holiday.tolist() == [0] * 24 + [1] * 24 + [0] * 24
    trading = pd.bdate_range("2015-12-01", "2015-12-31").delete(3)
    assert marked(tg.holiday(trading, pd.date_range("2015-12-25", periods=2)).holiday) == [
        "2015-12-25"
    ]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tg.fourier(DAYS, 7, 4), "at most half"),
        (lambda: tg.fourier(DAYS.start_time[[0, 1, 9]], 7, 1), "to_period"),
        (lambda: tg.holiday(DAYS, "XX"), "does not know 'XX'"),
        (lambda: tg.holiday(DAYS, "2015-12-25"), "in a list"),
        (lambda: tg.holiday(DAYS, ["2015-12"]), "single days"),
        (lambda: tg.holiday(DAYS, ["1999-12-25"]), "none of the holidays"),
        (lambda: tg.easter(pd.RangeIndex(5)), "must hold dates"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call()
