"""Half-years, and other runs of months, as a frequency of their own."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tagg_jax as tg
from tagg_jax.data._season import periods_in_year, usual_period
from tagg_jax.data._stored import dates_node, read_dates

RUNS = [
    (pd.period_range("2001Q1", periods=8, freq="2Q"), 2),
    (pd.period_range("2001Q2", periods=8, freq="2Q"), 2),
    (pd.period_range("2001-07", periods=8, freq="6M"), 2),
    (pd.date_range("2001-04-01", periods=8, freq="6MS", tz="Europe/Rome"), 2),
    (pd.date_range("2001-06-30", periods=8, freq="6ME"), 2),
    (pd.date_range("2001-02-01", periods=8, freq="2MS"), 6),
    (pd.period_range("2001", periods=8, freq="5Y"), None),
]


@pytest.mark.parametrize(("index", "season"), RUNS)
def test_each_run_is_one_period(index, season):
    y = pd.Series(np.arange(8.0), index)
    data = tg.Aggregated.from_pandas(y[1:], how="sum", exog=y.to_frame("z"))
    assert_array_equal(data.k, 1)
    assert_array_equal(data.exog[:, 0], y[1:])
    for dates in (data.dates, tg.Aggregated(y).dates):
        assert (periods_in_year(dates), usual_period(dates)) == (season, season or 1)
    node = dates_node(data.dates, lambda value: np.asarray(value).tolist())
    loaded = read_dates(json.loads(json.dumps(node)), lambda value: value and np.array(value))
    assert loaded == data.dates
    assert loaded.span(0, 9).index[:7].equals(data.dates.index)


def test_months_and_years_nest_in_half_years():
    months = pd.Series(np.arange(24.0), pd.period_range("2001-01", periods=24, freq="M"))
    assert_array_equal(tg.aggregate(months, "half-yearly").x, months.values.reshape(4, 6).sum(1))
    with pytest.warns(tg.DataWarning, match="3 leading and 3 trailing"):
        assert tg.aggregate(months, "2QS-APR").x[0] == months["2001-04":"2001-09"].sum()
    years = pd.Series([3.0, 4.0], pd.period_range("2001", periods=2, freq="Y"))
    for data in (tg.Aggregated.from_pandas(years, "2Q", how="sum"), tg.Aggregated(years, 2)):
        assert data.k.tolist() == [2, 2] and data.dates.index.equals(RUNS[0][0][:4])
    with pytest.raises(ValueError, match="do not nest"):
        tg.Aggregated.from_pandas(years, "2QS-APR", how="sum")
