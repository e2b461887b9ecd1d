"""What a monthly run asks of `fit_many`: logs, earlier fits as starts, and future regressors."""

import numpy as np
import pandas as pd
import pytest
from dense_reference import close
from scipy.signal import lfilter

import tagg_jax as tg

AR1 = tg.ARIMA((1, 0, 0))
MONTHS = pd.period_range("2010-01", periods=110, freq="M")


def ar1(seed, n=100):
    return lfilter([1], [1, -0.6], np.random.default_rng(seed).normal(size=n))


def test_earlier_fits_are_matched_by_name():
    before = tg.fit_many(AR1, {"a": ar1(0), "gone": ar1(1), "b": -ar1(2).cumsum()})
    data = {"b": -ar1(2).cumsum(), "new": ar1(3, 70), "a": ar1(0)}
    warm, cold = tg.fit_many(AR1, data, init=before), tg.fit_many(AR1, data)
    close(warm.loglik, cold.loglik, 1e-7)
    assert warm["a"].steps == 1 < cold["a"].steps and warm["new"].steps == cold["new"].steps
    assert tg.fit(AR1, data["a"], init=before["a"]).steps == 1
    with pytest.raises(ValueError, match="3 series before and there are 2 now"):
        tg.fit_many(AR1, [ar1(0), ar1(1)], init=before)


def test_logs_and_the_choice_of_them():
    data = {"grows": np.exp(2 * ar1(0)), "signed": ar1(1, 80), "skewed": 99 - np.exp(ar1(2) / 2)}
    data["skewed"] -= data["skewed"].min() - 1
    fits = tg.fit_many(AR1, data, log="auto")
    assert [fit.data.in_logs for fit in fits] == [True, False, False]
    assert [tg.fit(AR1, y, log="auto").data.in_logs for y in data.values()] == [True, False, False]
    logs = tg.fit(AR1, np.log(data["grows"]))
    close(fits["grows"].loglik, logs.loglik, 1e-7)
    wide = pd.DataFrame({"x": data["grows"], "y": 3 * data["grows"]}, MONTHS[:100])
    both = tg.fit_many(AR1, wide, log=True)
    close(both["y"].params.mean, logs.params.mean + np.log(3), 1e-5)
    assert both["y"].forecast(2).to_frame().index[0] == MONTHS[100]
    table = both.residual_frame()
    close(table.loc[("y", MONTHS[7]), "residual"], logs.residuals()[7], 1e-5)
    close(both["y"].residual_frame(), table.loc["y"], 1e-9)
    assert fits.residual_frame().groupby("series", sort=False).size().tolist() == [100, 80, 100]
    with pytest.raises(ValueError, match=r"series 'signed'.*positive"):
        tg.fit_many(AR1, data, log=True)
    with pytest.raises(ValueError, match="takes no log="):
        tg.fit(tg.MarkovSwitchingAR(2), data["grows"], log=True)


@pytest.mark.parametrize("ends", [(100, 100), (100, 90)], ids=["stacked", "ragged"])
def test_future_regressors_are_matched_by_date_and_name(ends):
    exog = pd.DataFrame({"u": ar1(8, 110), "v": ar1(9, 110)}, MONTHS)
    y = {name: (ar1(n, 110) + exog @ [2, -1])[:n] for name, n in zip("ab", ends, strict=True)}

    def fitted(rows):
        data = {name: tg.Aggregated(own, exog=exog[: rows or len(own)]) for name, own in y.items()}
        return tg.fit_many(AR1, data)

    early, late = fitted(110), fitted(None)
    expected = [early[name].forecast(4).mean for name in y]
    own = {name: exog[n : n + 4].to_numpy() for name, n in zip("ab", ends, strict=True)}
    for given in (exog[["v", "u"]], own, np.stack(list(own.values()))):
        close(late.forecast(4, exog=given).to_frame()["mean"], np.ravel(expected), 1e-9)
    close(late["b"].forecast(4, exog=exog[85:]).mean, expected[1], 1e-9)
    for wrong, cause in (
        (exog[:102], "series 'a'.*must reach 2018-08"),
        (exog[101:], "must cover the forecast"),
        (exog[["u"]], "no column 'v'"),
        (exog.to_numpy(), "a row for each of the 4 periods"),
        ({"a": own["a"]}, "nothing for series 'b'"),
    ):
        with pytest.raises(ValueError, match=cause):
            late.forecast(4, exog=wrong)
