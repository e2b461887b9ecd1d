"""`tagg outliers` and `tagg adjust`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from seasonal_reference import N, airline, shape

import tagg_jax as tg

QUARTERS = pd.period_range("2006Q1", periods=N, freq="Q", name="date")


@pytest.fixture
def shops(tagg):
    frame = pd.DataFrame(
        {"hit": airline(7) - 30 * shape(57, "additive"), "shut": airline(8)}, QUARTERS
    )
    frame.iloc[-3:, 1] = np.nan
    frame.assign(flat=1.0).to_csv("shops.csv")
    return frame


def test_outliers_are_listed_with_a_status_for_each_series(tagg, shops):
    hit, shut, flat = tagg("outliers shops.csv --json -o found.csv --plot found.png").json
    assert [one["search"] for one in (hit, shut, flat)] == ["converged", "converged", "not fitted"]
    assert [(row["date"], row["kind"]) for row in hit["outliers"]] == [("2020Q2", "additive")]
    assert abs(hit["outliers"][0]["effect"] + 30) < 3 and hit["params"]["sigma"] < 1.3
    assert pd.read_csv("found.csv").series.tolist() == ["hit"] and Path("found.png").exists()
    assert "2020Q2" in tagg("outliers shops.csv").out
    assert tagg("outliers shops.csv --threshold 99 -o -").out.splitlines() == [
        "series,date,kind,effect,se,statistic,pvalue"
    ]
    measured = tagg("outliers shops.csv --at 2010Q1=level-shift --json").json[1]["outliers"]
    assert [(row["date"], row["kind"]) for row in measured] == [("2010Q1", "level-shift")]


def test_adjust_warns_of_outliers_or_keeps_them_out(tagg, shops):
    assert "Give --outliers" in tagg("adjust shops.csv -o bent.csv").err
    run = tagg("adjust shops.csv --outliers --diagnostics -o out.csv --plot out.png")
    assert "--outliers" not in run.err and "2020Q2" in run.out and "qs_pvalue" in run.out
    bent, table = (pd.read_csv(name, index_col=[0, 1]) for name in ("bent.csv", "out.csv"))
    assert abs(table.seasonal - bent.seasonal)["hit", "2019Q2"] > 3
    assert_allclose((table.adjusted + table.seasonal)["hit"], shops.hit)
    hit = tagg("adjust shops.csv --outlier 2020Q2 --diagnostics --json").json[0]
    assert_allclose([row["trend"] for row in hit["components"]], table.trend["hit"], 1e-4)
    assert hit["diagnostics"]["seasonality_pvalue"] < 1e-6 and len(hit["outliers"]) == 1


def test_rows_past_the_last_observation_are_forecasts(tagg, shops):
    tagg("adjust shops.csv --log -o out.csv")
    table = pd.read_csv("out.csv", index_col=[0, 1])
    assert table.forecast.dropna().index.tolist() == [("shut", str(q)) for q in QUARTERS[-3:]]
    assert_allclose(table.unadjusted["shut"], shops.shut)
    assert_allclose(table.forecast["shut"][-3:], airline(8)[-3:], atol=4)


def test_auto_sees_through_a_collapse_and_says_what_it_chose(tagg):
    time, collapse = np.arange(N), shape(57, "additive") + 0.5 * shape(58, "additive")
    easter = tg.easter(QUARTERS).easter.to_numpy()
    cycle = signal.lfilter([1], [1, -1.2, 0.7], np.random.default_rng(0).normal(size=N))
    series = {
        "growing": np.exp(0.03 * airline(1) + 0.04 * time + 0.3 * easter - collapse),
        "flat": np.ones(N),
        "linear": airline(2) + 4 * time - 80 - 150 * collapse,
        "cycle": cycle - 30 * collapse,
    }
    pd.DataFrame(series, QUARTERS).to_csv("all.csv")
    run = tagg("adjust all.csv --how mean --auto --json -o auto.csv --plot auto.png")
    growing, flat, linear, cycle = (one["chosen"] for one in run.json)
    assert growing["log"] and growing["calendar"] == ["easter"] and flat is None
    assert linear["options"] == "--order 0,1,1 --seasonal 0,1,1,4" and "'flat'" in run.err
    assert cycle["order"] == [2, 0, 0] and cycle["seasonal"] is None
    assert all("2020Q2" in [row["date"] for row in run.json[i]["outliers"]] for i in (0, 2, 3))
    table = pd.read_csv("auto.csv", index_col=[0, 1])
    assert table.log.groupby(level=0, sort=False).all().tolist() == [True, False, False, False]
    assert_allclose((table.adjusted * table.seasonal)["growing"], series["growing"])

    tagg(f"adjust all.csv --how mean --only linear --outliers {linear['options']} -o own.csv")
    assert_allclose(pd.read_csv("own.csv").trend_se, table.trend_se["linear"], 1e-4)

    # A quarter earlier, one series had no model and another was not there.
    before = pd.DataFrame(series, QUARTERS).assign(cycle=1.0).rename(columns={"flat": "old"})
    before[:-1].to_csv("before.csv")
    said = tagg("adjust before.csv --how mean --auto --save models.npz -o before-out.csv").out
    later = pd.DataFrame(series, QUARTERS).iloc[:, ::-1]
    later.rename(columns={"linear": "LINEAR"}).to_csv("later.csv")
    run = tagg("adjust later.csv --init models.npz --json -o later-out.csv")
    assert [one["new"] for one in run.json] == [True, False, True, False]
    assert [one["chosen"] for one in run.json[:3]] == [cycle, linear, None]
    kept = run.json[3]["chosen"]["options"]
    assert kept in said and kept != growing["options"]
    assert "such as 'old', are not among these" in run.err
    with pytest.warns(tg.FitWarning, match="'flat'"):
        models = tg.load("models.npz").refit(tg.Aggregated(later, how="mean"))
    found = models.adjust()
    assert models.gone == ("old",) and found["flat"] is None
    written = pd.read_csv("later-out.csv", index_col=[0, 1]).rename(str.lower, level=0)
    for name in ("linear", "cycle"):
        assert_allclose(written.adjusted[name], table.adjusted[name], 1e-6)
    assert_allclose(found.to_frame().adjusted["growing"], written.adjusted["growing"], 1e-10)
    assert "other options" in tagg("adjust later.csv --init models.npz --henderson 7").err
    later[-2:].to_csv("new.csv")
    assert "Give the earlier files too" in tagg("adjust new.csv --init models.npz").err


def test_log_auto_chooses_for_each_series(tagg):
    time = np.arange(N)
    series = {
        "growing": np.exp(0.03 * airline(1) + 0.04 * time),
        "linear": airline(2) + 4 * time - 80,
    }
    frame = pd.DataFrame(series, QUARTERS)
    frame.to_csv("two.csv")
    assert [one["chosen"]["log"] for one in tagg("adjust two.csv --log auto --json").json] == [
        True,
        False,
    ]
    line = "two.csv --order 0,1,1 --seasonal 0,1,1,4 --forecast 2 --json"
    chosen, logs = (
        tagg(f"fit --log auto {line} --save fit.npz").json,
        tagg(f"fit --log {line}").json,
    )
    assert [one["log"] for one in chosen] == [True, False]
    assert chosen[0]["forecast"][1]["upper"] == pytest.approx(logs[0]["forecast"][1]["upper"], 1e-5)
    again = tagg("fit two.csv --init fit.npz --json").json
    assert_allclose([one["loglik"] for one in again], [one["loglik"] for one in chosen], 1e-7)
    assert "fit and adjust only" in tagg("outliers two.csv --log auto").err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("adjust shops.csv --outliers --outlier 2020Q2", "does not apply"),
        ("adjust shops.csv --calendar weekday --calendar trading-day", "give one of them"),
        ("adjust shops.csv --outlier 2031Q2", "outside the data"),
        ("outliers shops.csv --at 2020Q2=spike", "a kind must be one of"),
        ("outliers shops.csv --at 2020Q2 --at 2020Q2", "second time"),
        ("outliers shops.csv --alpha 0.1 --threshold 3", "does not apply"),
        ("outliers trades.csv -c price --at 99", "not among the periods"),
    ],
)
def test_mistakes_are_named(tagg, shops, line, message):
    run = tagg(line)
    assert run.code == 1 and message in run.err
