"""Series that arrive, vanish and grow, against one ordinary fit at a time."""

import re

import numpy as np
import pandas as pd
import pytest
from example_runner import run_example
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import tagg_jax as tg

AR = tg.ARIMA((1, 0, 0))
SEARCH = {"period": 1, "d": 0, "max_p": 1, "max_q": 0, "log": "auto"}
MONTHS = pd.date_range("2010-01", periods=60, freq="MS")
PATHS = signal.lfilter([1], [1, -0.7], np.random.default_rng(5).normal(size=(4, 60)))
WIDE = pd.DataFrame(PATHS.T, MONTHS, ["tea", "rice", "gone", "new"]).rename_axis("ds")
WIDE["rice"] = np.exp(WIDE.rice)
WIDE.iloc[:6, 1] = WIDE.iloc[50:, 2] = WIDE.iloc[:56, 3] = np.nan
LONG = WIDE.reset_index().melt("ds", var_name="unique_id", value_name="y").dropna()
OLD, LATER = LONG[LONG.ds < MONTHS[56]], LONG[LONG.ds >= MONTHS[56]]


@pytest.fixture(scope="module")
def chosen():
    found = tg.auto_arima(OLD, **SEARCH)
    assert found.log.tolist() == [False, True, False] and (found.order[:, 0] == 1).all()
    return found


def shocks(y, row):
    """The standardised innovations of an AR(1) after its first value."""
    deviations = np.asarray(y) - np.nan_to_num(row["mean"])
    return (deviations[1:] - row["ar[0]"] * deviations[:-1]) / row["sigma"]


def test_refit_keeps_drops_and_chooses(chosen, tmp_path):
    whole = LONG[LONG.unique_id != "gone"][::-1]
    chosen.refit(whole).save(tmp_path / "later.npz")
    later, fresh = tg.load(tmp_path / "later.npz"), tg.auto_arima(whole, **SEARCH)
    assert later.names == ("new", "rice", "tea") and later.gone == ("gone",)
    assert later.searched.tolist() == [True, False, False] and len(later.candidates("tea")) == 1
    rice = tg.fit(chosen["rice"].model, np.log(WIDE.rice))
    assert_allclose(later.loglik, [fresh.loglik[0], rice.loglik, fresh.loglik[2]], atol=1e-6)
    assert later.refit(search=["tea"]).searched.tolist() == [False, False, True]
    zero = later.refit(whole.assign(y=whole.y.mask(whole.ds == MONTHS[59], 0.0)))
    assert zero.searched[1] and not zero.log[1] and zero.converged[1]
    with pytest.raises(ValueError, match="or for any other"):
        chosen.refit(whole.assign(unique_id=whole.unique_id.str.upper()))


def test_new_rows_do_not_pass_for_a_history(chosen):
    with pytest.raises(ValueError, match=r"'tea' starts at 2014-09-01.* update"):
        chosen.refit(LATER)
    with pytest.raises(ValueError, match="had 56 values and now has 3"):
        chosen.refit({name: PATHS[0, :3] for name in chosen.names})
    with pytest.raises(ValueError, match="whole history"):
        tg.fit_many(AR, LATER, init=tg.fit_many(AR, OLD))
    with pytest.warns(tg.DataWarning, match="1 of 3 series"):
        chosen.refit(pd.concat([OLD[OLD.unique_id != "tea"], LATER[LATER.unique_id == "tea"]]))


def test_a_choice_takes_rows_month_by_month(chosen):
    first, rest = LATER[LATER.ds == MONTHS[56]], LATER[LATER.ds > MONTHS[56]]
    with pytest.warns(tg.FitWarning, match="'new', the series is too short"):
        once = tg.update(chosen, first.rename(columns={"unique_id": "shop"}))
    assert once.forecast(1).to_frame().loc["new"].index.tolist() == [MONTHS[57]]
    twice, row = tg.update(once.fit, rest[::-1]), chosen.to_frame().loc["rice"]
    z = shocks(np.log(WIDE.rice), row)[-4:]
    assert twice.df.tolist() == [3, 3, 0, 0] and twice.fit.converged.all()
    assert_allclose([once.statistic[1], twice.statistic[1]], [z[0] ** 2, z[1:] @ z[1:]])
    added = (stats.norm.logpdf(z) - np.log(row["sigma"])).sum()
    assert_allclose(twice.fit.loglik[1], chosen.loglik[1] + added)
    assert_allclose(twice.fit.refit().loglik, chosen.refit(LONG).loglik, atol=1e-6)
    with pytest.raises(ValueError, match="series 'tea': new starts in"):
        tg.update(twice.fit, first)


@pytest.mark.parametrize("form", ["long", "numbered", "wide"])
def test_fits_take_rows_by_name(form):
    old, new = OLD, LATER[::-1]
    if form == "numbered":
        old, new = (one.assign(ds=MONTHS.get_indexer(one.ds) + 1) for one in (old, new))
    elif form == "wide":
        old, new = WIDE.iloc[:56, :3], WIDE[56:][["new", "rice", "tea"]]
    fits = tg.fit_many(AR, old)
    with pytest.warns(tg.DataWarning, match="left out, the first 'new'"):
        later = tg.update(fits, new)
    z = shocks(WIDE.tea, fits.to_frame().loc["tea"])[-4:]
    assert_allclose(later.to_frame().loc["tea"], [z @ z, 4, stats.chi2.sf(z @ z, 4)])
    assert later.df.tolist() == [4, 4, 0] and later.statistic[2] == 0
    ahead = later.forecast(1).to_frame().loc["tea"]
    assert ahead.index.tolist() == [61 if form == "numbered" else pd.Timestamp("2015-01")]
    assert_allclose(ahead["mean"], AR.forecast(fits["tea"].params, PATHS[0], 1).mean)
    if form != "wide":
        assert isinstance(later, list) and later["rice"].fit.nobs == 54
    with pytest.raises(ValueError, match="already run"):
        tg.update(later.fit, new)


def test_residuals_and_their_tests(chosen):
    residuals = chosen.residuals()["rice"]
    assert_allclose(residuals[1:], shocks(np.log(WIDE.rice[6:56]), chosen.to_frame().loc["rice"]))
    theirs = acorr_ljungbox(residuals, [8], model_df=1).iloc[0]
    assert_allclose(
        chosen.ljung_box(8).to_frame().loc["rice"], [theirs.lb_stat, 7, theirs.lb_pvalue]
    )


def test_a_backtest_refits_each_series_own_model(chosen):
    data = {name: WIDE[name].dropna() for name in ("rice", "tea")}
    tested = tg.backtest(chosen, data, 2, origins=[-3, -1])
    for i, (name, y) in enumerate(data.items()):
        ahead = tg.fit(chosen[name].model, y[:-3], log=name == "rice").forecast(2)
        ahead = ahead.levels() if ahead.in_logs else ahead
        assert_allclose([tested.forecasts[i, 0], tested.se[i, 0]], [ahead.mean, ahead.se], 1e-4)
    assert np.isnan(tested.errors[:, 1]).tolist() == [[False, True]] * 2


@pytest.mark.slow
def test_a_bootstrap_gives_bands_in_the_datas_units(chosen):
    one = chosen.refit(OLD[OLD.unique_id == "rice"])
    table = one.bootstrap(39, seed=3).forecast(2).to_frame().loc["rice"]
    in_logs = one["rice"].bootstrap(39, seed=3).forecast(2).interval()
    assert_allclose(table[["lower", "upper"]].T, np.exp(in_logs), 1e-6)
    assert table.index.tolist() == MONTHS[56:58].tolist()


def test_future_regressors_come_by_name_and_date():
    table = LONG[LONG.unique_id.isin(["tea", "gone"])]
    table = table.assign(price=np.random.default_rng(0).normal(size=len(table)))
    table = table.assign(y=table.y + 3 * table.price)
    future = table.groupby("unique_id").tail(2)
    found = tg.auto_arima(table.drop(future.index), **SEARCH)
    ahead = found.forecast(2, exog=future.drop(columns="y")[::-1]).to_frame()
    for name, rows in future.groupby("unique_id"):
        own = found[name].forecast(2, exog=rows.price.to_numpy())
        assert_array_equal(ahead.loc[name].index, rows.ds)
        assert_allclose(ahead.loc[name, "mean"], own.mean, atol=1e-8)
    errors = (future.y.to_numpy() - ahead["mean"].to_numpy()) / ahead.se.to_numpy()
    first = future.groupby("unique_id").head(1)
    assert_allclose(tg.update(found, first).statistic, errors[::2] ** 2)


@pytest.mark.slow
def test_the_example(capsys, tmp_path):
    run_example("monthly_run", "--out", tmp_path)
    printed = capsys.readouterr().out
    assert "1 gone: Midland" in printed and "2 searched afresh: Midland, Odessa" in printed
    march = pd.read_csv(tmp_path / "2006-03.csv", index_col=0)
    assert set(march.index) == {"Austin", "Dallas", "Houston", "Odessa"}
    assert march.loc["Austin", "ds"].tolist() == ["2006-04", "2006-05", "2006-06"]
    ours, naive = map(float, re.search(r"error is ([\d.]+)%, against ([\d.]+)%", printed).groups())
    assert ours < naive
