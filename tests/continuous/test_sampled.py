import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tagg_jax as tg

NAN = np.nan
MONTHS = pd.period_range("2020-02", "2020-12", freq="M")


def gains(data):
    """The length of each value's window, in one program and not one for each operation."""
    return np.asarray(eqx.filter_jit(lambda data: data.layout().gains)(data.unlabelled()))


def test_defaults_and_loose_types():
    data = tg.Sampled([1, None, pd.NA, 4])
    assert_array_equal(data.y, [1, NAN, NAN, 4])
    assert_array_equal(data.t, [1, 2, 3, 4])
    assert_array_equal(tg.Sampled([1, 2, 3], [0, 2, 3]).dt, [2, 2, 1])


@pytest.mark.parametrize(
    ("y", "t", "size", "columns"),
    [
        ((5, 2), None, None, 2),
        ((5, 2), (5,), None, 2),
        ((2, 5), (5,), 2, 1),
        ((5, 5), (5, 5), 5, 1),
        ((3, 5, 2), (3, 5), 3, 2),
    ],
)
def test_batches_are_told_from_vectors(y, t, size, columns):
    data = tg.Sampled(np.ones(y), t and np.ones(t).cumsum(-1))
    assert (data.batch_size, len(data.how)) == (size, columns)


def test_a_wide_frame_is_a_batch_for_one_variable():
    frame = pd.DataFrame(np.arange(33.0).reshape(11, 3), MONTHS, list("abc"))
    batch = tg.ContinuousAR(1).prepare(frame)
    assert batch.names == ("a", "b", "c")
    assert_array_equal(batch.select(1).y, frame.b)
    assert tg.ContinuousAR(1, dim=3).prepare(frame).columns == ("a", "b", "c")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t": [1, 3, 2, 4]}, r"t must increase, but t\[2\] is 2 after 3"),
        ({"t": [1, 2, 2, 4]}, r"t\[2\] is 2 after 2"),
        ({"t": [1, NAN, 3, 4]}, r"finite, but t\[1\]"),
        ({"t": [1, 2, 3, NAN]}, r"wherever y is, but t\[3\]"),
        ({"t": [1, 2, 3]}, "3 times but y has 4"),
        ({"how": "total"}, "how must be one of"),
        ({"how": ["sum", "last"]}, "2 entries, but y has 1"),
        ({"span": 0}, "at least 1"),
        ({"span": 1.5}, "whole numbers"),
        ({"how": "sum", "span": 2}, r"y\[0\] covers 2 intervals"),
        ({"z": [0, 1, NAN, 2]}, "z column 0 is nan in row 2"),
        ({"z": np.ones((3, 1))}, r"z must have shape \(4, drivers\)"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tg.Sampled([1.0, 2, 3, 4], **options)


@pytest.mark.parametrize("stamps", [None, "start", "end"])
def test_a_quarterly_flow_beside_a_monthly_stock(stamps):
    stock = pd.Series(np.arange(11.0), MONTHS)
    flow = pd.Series([10.0, 20, 30, 40], pd.period_range("2020Q1", periods=4, freq="Q"))
    if stamps:
        stock, flow = (
            s.set_axis(s.index.to_timestamp(how=stamps).normalize()) for s in (stock, flow)
        )
    data = tg.Sampled.from_pandas({"gdp": flow, "rate": stock}, how={"gdp": "sum"}, unit="D")
    assert data.dates.index.equals(pd.period_range("2020-01", "2020-12", freq="M"))
    assert_array_equal(data.dt, data.dates.index.days_in_month)
    assert_array_equal(data.y[2::3, 0], flow)
    assert_array_equal(data.y[:, 1], [NAN, *stock])
    assert_array_equal(gains(data)[2::3, 0], [91, 91, 92, 92])
    assert data.depths == (1, 0)


def test_a_monthly_flow_beside_irregular_stocks():
    stock = pd.Series([1.0, 2, 3], pd.to_datetime(["2020-02-10", "2020-03-07", "2020-03-20"]))
    flow = pd.Series([5.0, 6], MONTHS[:2])
    data = tg.Sampled.from_pandas([flow, stock], how=["sum", "last"])
    seen = ~np.isnan(data.y)
    assert_array_equal(gains(data)[seen[:, 0], 0], [29, 31])
    assert_array_equal(data.t[seen[:, 1]], [9, 35, 48])


def test_fiscal_years_and_skipped_periods():
    years = pd.PeriodIndex(["2019", "2020", "2022"], freq="Y-MAR")
    data = tg.Sampled.from_pandas(pd.Series([1.0, 2, 3], years), how="sum")
    assert_array_equal(data.y, [1, 2, NAN, 3])
    assert_allclose(data.dt * 365.25, [365, 366, 365, 365])


def test_irregular_dates():
    series = pd.Series([1.0, 2, 3], pd.to_datetime(["2020-01-01", "2020-01-04", "2020-01-18"]))
    for data in (tg.Sampled(series), tg.Sampled(series.values, series.index.date)):
        assert_array_equal(data.t, [0, 3, 17])
    assert_allclose(tg.Sampled.from_pandas(series[::-1], unit="W").t, [0, 3 / 7, 17 / 7])
    assert_array_equal(tg.Sampled.from_pandas(series.set_axis([2, 5, 6])).t, [2, 5, 6])
    with pytest.raises(ValueError, match="every='gap'"):
        tg.Sampled.from_pandas(series, how="sum")
    with pytest.warns(tg.DataWarning, match="2020-01-01"):
        data = tg.Sampled.from_pandas(series, how="sum", every="gap")
    assert_array_equal(gains(data)[1:, 0], [3, 14])


def test_weeks_do_not_nest_in_months():
    weeks = pd.Series(1.0, pd.period_range("2020-02-03", periods=9, freq="W"))
    with pytest.raises(ValueError, match="do not nest"):
        tg.Sampled.from_pandas([weeks, pd.Series(1.0, MONTHS[:2])], how="sum")


def test_dated_drivers_are_aligned():
    y = pd.Series(np.arange(9.0), MONTHS[2:])
    z = pd.Series(np.arange(11.0), MONTHS.to_timestamp(), name="oil")
    assert_array_equal(tg.Sampled.from_pandas(y, z=z).z[:, 0], np.arange(2, 11))
    with pytest.raises(ValueError, match=r"'oil'\) is nan in row 8 \(2020-12\)"):
        tg.Sampled.from_pandas(y, z=z[:-1])


def test_dates_come_back_on_results():
    model = tg.ContinuousAR(1)
    params = model.params(A=-0.01, sigma=0.1, mean=2.0)
    data = tg.Sampled.from_pandas(
        pd.Series(2.0 * MONTHS.days_in_month, MONTHS), how="sum", unit="D"
    )
    ahead = model.forecast(params, data, 3).to_frame()["mean"]
    assert list(map(str, ahead.index)) == ["2021-01", "2021-02", "2021-03"]
    assert_allclose(ahead, [62, 56, 62])
    quarters = pd.period_range("2020Q1", periods=3, freq="Q")
    totals = model.smooth(params, data, quarters, how="sum").to_frame()
    assert_allclose(totals["mean"], [182, 182, 184])
    assert totals.se.iloc[0] > 1 and totals.se.iloc[1] < 1e-4


def test_drivers_follow_their_definitions():
    y = np.array([1.0, 2, -1, 3, -2, -1, NAN, 4, 5, 0])
    assert_array_equal(tg.Driver("level", (1, 2))(y)[:4], [[NAN, NAN], [1, NAN], [2, 1], [-1, 2]])
    assert_array_equal(tg.Driver("square")(y)[:, 0], [NAN, 1, 4, 1, 9, 4, 1, 1, 16, 25])
    assert_array_equal(tg.Driver("sign")(y)[:, 0], [NAN, NAN, 1, -1, 1, -1, 1, 1, 1, 1])
    turns = tg.Driver("expansion", threshold=0)(pd.Series(y, name="gdp"))
    assert_array_equal(turns.iloc[:, 0], [NAN, 1, 1, 1, 1, 1, -1, -1, -1, 1])


def test_driven_by_keeps_the_first_rows_as_lags():
    frame = pd.DataFrame({"a": np.arange(11.0), "b": np.arange(11.0) ** 2}, MONTHS)
    data = tg.Sampled(frame, z=frame.a * 5).driven_by(tg.Driver("level", 2, column="b"))
    assert data.z_names == ("a", "b(-2)") and data.dates.index[0] == MONTHS[2]
    assert_array_equal(data.z, np.c_[frame.a[2:] * 5, frame.b[:-2]])
    batch = tg.Sampled(frame.T.values, np.arange(11)).driven_by(tg.Driver())
    assert_array_equal(batch.z[..., 0], frame.T.values[:, :-1])
    with pytest.raises(ValueError, match="column 'c' is not among"):
        tg.Sampled(frame).driven_by(tg.Driver(column="c"))
    with pytest.raises(ValueError, match="lags must be at least 1"):
        tg.Driver("level", 0)


class TestSectionThree:
    """The calendar-time forms of a first-order process whose clock follows its own past."""

    A, VARIANCE, ROWS = -0.7, 1.5, 3000
    model = tg.ContinuousAR(1)

    def run(self, kind, c):
        params = self.model.params(A=self.A, sigma=self.VARIANCE**0.5, c=c)
        like = tg.Sampled(np.zeros(self.ROWS + 2)).driven_by(tg.Driver(kind), start=2)
        data = jax.device_get(self.model.simulate(jax.random.key(0), params, like))
        errors = np.asarray(self.model.prediction_errors(params, data))
        shocks = np.asarray(self.model.residuals(params, data))
        assert_allclose(data.z[2:], tg.Driver(kind)(data.y)[2:])
        slopes = (data.y - errors)[1:] / data.y[:-1]
        return data, slopes, (errors / shocks)[1:] ** 2, shocks

    def test_arch(self):
        c = 1e-3
        data, slopes, variances, shocks = self.run("square", c)
        lagged, decay = data.z[1:, 0], np.exp(2 * self.A)
        alpha_1 = c * self.VARIANCE * decay
        alpha_0 = (decay - 1) * self.VARIANCE / (2 * self.A) - alpha_1 * data.z.mean()
        assert np.abs(variances - alpha_0 - alpha_1 * lagged).max() < 0.01 * alpha_1 * lagged.max()
        assert_allclose(np.log(slopes), self.A * np.exp(c * lagged) / np.exp(c * data.z).mean())
        # The draw used the very clock that the likelihood does, so its shocks do not depend on c.
        assert_allclose(self.run("square", 0.2)[3][1:], shocks[1:], atol=1e-7)

    def test_switching(self):
        c = 0.6
        data, slopes, variances, shocks = self.run("sign", c)
        rose = data.z[:, 0] > 0
        fast = np.exp(c) / (np.exp(c) * rose.mean() + np.exp(-c) * (1 - rose.mean()))
        lengths = np.where(rose[1:], fast, fast * np.exp(-2 * c))
        assert_allclose(slopes, np.exp(self.A * lengths))
        assert_allclose(variances, self.VARIANCE * np.expm1(2 * self.A * lengths) / (2 * self.A))
        assert_allclose([shocks[rose].std(), shocks[~rose].std()], 1, atol=0.06)
