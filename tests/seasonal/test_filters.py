import numpy as np
import pandas as pd
import pytest
from dense_reference import Process, close, observation_matrix

import tagg_jax as tg
from tagg_jax.analysis.seasonal._x11 import _henderson

COMPONENTS = ("adjusted", "trend", "seasonal", "irregular")


def test_henderson_weights_match_the_published_ones():
    close(_henderson(5), np.array([-21, 84, 160, 84, -21]) / 286)
    close(_henderson(13)[6:], [0.24006, 0.21434, 0.14736, 0.06549, 0, -0.02786, -0.01935], 1e-5)


@pytest.mark.parametrize(("period", "years", "length"), [(12, (3, 5), 13), (4, (1, 15), 7)])
def test_weights_equal_the_steps_of_the_procedure(rng, period, years, length):
    def mean(series, terms):
        return series.rolling(terms, center=True).mean()

    def yearly(series):
        return mean(mean(series, period), 2).shift(-1)

    def seasonal(series, terms):
        raw = series.groupby(series.index % period).transform(lambda s: mean(mean(s, terms), 3))
        return raw - yearly(raw)

    y = pd.Series(rng.normal(size=301))
    first = y - seasonal(y - yearly(y), years[0])
    factor = seasonal(y - np.convolve(first, _henderson(length), "same"), years[1])
    trend = np.convolve(y - factor, _henderson(length), "same")
    expected = (y - factor, trend, factor, y - factor - trend)
    for name, series in zip(COMPONENTS, expected, strict=True):
        weights = tg.x11_weights(
            period, seasonal_ma=[f"3x{n}" for n in years], henderson=length, component=name
        )
        close(np.convolve(y, weights, "same")[150], series[150], 1e-12)


def test_a_batch_is_adjusted_with_its_errors_and_regressors(rng):
    model, quarters = (
        tg.ARIMA((0, 1, 1), (0, 1, 0, 4)),
        pd.period_range("2000Q1", periods=48, freq="Q"),
    )
    exog = pd.concat([tg.easter(quarters), tg.level_shift(quarters, "2008Q2")], axis=1)
    truth = model.params(ma=[-0.4], sigma=0.02, beta=[0.1, 0.3])
    levels = pd.DataFrame(
        {n: np.exp(Process(model, truth, 48, exog.to_numpy()).draw(rng)) for n in "ab"}, quarters
    )
    years = levels[:16].groupby(quarters[:16].asfreq("Y")).sum()
    fits = tg.fit_many(
        model, tg.MixedFrequency.from_pandas([years, levels[16:]], how="sum", exog=exog, log=True)
    )
    batch, fit = tg.seasonal_adjust(fits), fits["b"]

    data, margin = fit.data, len(tg.x11_weights(4, component="trend")) // 2
    periods, effects = 48 + 2 * margin, data.exog * fit.params.beta
    matrix = observation_matrix(data.start + margin, data.stop + margin, "mean", periods)
    x = np.log(data.x / (data.stop - data.start)) - matrix[:, margin:-margin] @ effects.sum(1)
    mean, cov = Process(model, fit.params, periods).project(x, matrix)
    # The levels of each of the four years are scaled to its total.
    early = slice(margin, margin + 16)
    sums = np.exp(mean[early] + effects[:16].sum(1)).reshape(4, 4).sum(1)
    mean[early] += np.repeat(np.log(years.b.to_numpy() / sums), 4)
    added = (effects[:, 1], effects[:, 1], effects[:, 0], 0)
    for name, effect in zip(COMPONENTS, added, strict=True):
        rows = np.array(
            [
                np.convolve(e, tg.x11_weights(4, component=name), "same")
                for e in np.eye(periods)[margin:-margin]
            ]
        )
        close(getattr(batch, name).mean[1], rows @ mean + effect, 1e-7)
        close(getattr(batch, name).se[1], np.sqrt(np.diag(rows @ cov @ rows.T)), 1e-6)
    product = batch.levels()
    close(
        (product.trend.mean * product.irregular.mean * product.seasonal.mean)[1, 16:], levels.b[16:]
    )
    assert batch.to_frame().loc["b"].index.equals(quarters)


def test_calendar_regressors():
    months, days = (
        pd.period_range("2015-01", "2024-12", freq="M"),
        pd.date_range("2015", "2024-12-31"),
    )
    counts = pd.crosstab(days.to_period("M"), days.day_of_week).to_numpy()
    close(tg.trading_day(months), counts[:, :6] - counts[:, 6:])
    close(tg.trading_day(months, combined=True).weekday, counts @ [1, 1, 1, 1, 1, -2.5, -2.5])
    close(tg.length_of_month(months.to_timestamp()).length_of_month, counts.sum(1) - 30.4375)
    # Easter fell on 5 April 2015 and on 27 March 2016; 38.2% of these days are in March on average.
    easter = tg.easter(months).easter
    close(easter[["2015-03", "2015-04", "2016-03", "2016-05"]], [0.118, -0.118, 0.618, 0], 1e-3)
    close(tg.level_shift(4, 2).iloc[:, 0], [0, 0, 1, 1])
    assert tg.additive_outlier(months, "2020-04").iloc[:, 0].idxmax() == pd.Period("2020-04")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tg.x11_weights(12, henderson=8), "odd"),
        (lambda: tg.x11_weights(12, seasonal_ma="3x4"), "seasonal_ma"),
        (lambda: tg.x11_weights(12, component="cycle"), "component"),
        (lambda: tg.length_of_month(pd.date_range("2020", periods=9)), "months, quarters or years"),
        (
            lambda: tg.level_shift(pd.period_range("2020", periods=9, freq="M"), "2031-01"),
            "2031-01",
        ),
        (lambda: tg.seasonal_adjust(np.ones(9)), "ARIMA"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
