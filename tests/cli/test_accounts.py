"""`tagg balance`, and `tagg disaggregate` with each series' own indicators."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tagg_jax as tg
from tagg_jax.cli._identities import read_identities

QUARTERS = pd.period_range("2020Q1", periods=8, freq="Q", name="date")


@pytest.fixture
def accounts(tagg):
    first = pd.DataFrame(
        {"big firms": 60 + np.arange(8.0), "non-profit": 0.5, "all": 61.0}, QUARTERS
    )
    years = pd.period_range("2020", periods=2, freq="Y", name="date")
    totals = pd.DataFrame(
        {"big firms": [243.0, 244], "non-profit": 2.0, "all": [244.0, 246]}, years
    )
    first.to_csv("first.csv")
    totals.rename(columns=str.upper).assign(other=1).to_csv("totals.csv")
    Path("rules.txt").write_text("# by sector\n\nall = big firms + non-profit\n")
    return first, totals


def test_identities_are_read_with_signs_weights_and_constants():
    names = ["a", "a-b", "b", "2020", "x y"]
    rows, equals = read_identities(
        ["a-b = -A + 0.5*b - 1e-1 * x y", "2020 + 3 = 10 - b"], None, names
    )
    assert rows.reindex(columns=names).fillna(0).to_numpy().tolist() == [
        [1, 1, -0.5, 0, 0.1],
        [0, 0, 1, 1, 0],
    ]
    assert equals.tolist() == [0, 7]


def test_balance_gives_the_numbers_of_the_function(tagg, accounts):
    first, totals = accounts
    line = "balance first.csv --identities rules.txt --totals totals.csv --se 1 --se all=0.1"
    assert "if that is rounding, give --tolerance" in tagg(line).err
    run = tagg(f"{line} --tolerance 0.5 -o out.csv --plot out.png --json")
    assert "such as 'other'" in run.err and "missed by at most 0.333" in run.err
    identity = {"all": ["big firms", "non-profit"]}
    expected = tg.balance(first, identity, totals=totals, se=[1, 1, 0.1], tolerance=0.5)
    table = pd.read_csv("out.csv", index_col=[0, 1])
    for name in first:
        assert_allclose(table.loc[name, "mean"], expected.to_wide()[name], 1e-12)
        assert_allclose(table.loc[name, "preliminary"], first[name])
    assert_allclose(run.json[0]["test"]["statistic"], expected.statistic)
    assert Path("out.png").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("balance first.csv", "nothing to balance"),
        ("balance first.csv --identity 'all = big + non-profit'", "no series 'big'"),
        ("balance first.csv --identity 'all + non-profit'", "one '='"),
        ("balance first.csv --identity 'all = 1 = 2'", "one '='"),
        ("balance first.csv --identities rules.txt --how mean", "--how needs --totals"),
        ("balance first.csv totals.csv --identities rules.txt", "goes after --totals"),
        ("balance first.csv --identities rules.txt --se all=none", "expects a number"),
        ("balance first.csv --identities rules.txt --keep-positive x", "no series 'x'"),
        ("balance first.csv --totals totals.csv -o totals.csv", "replace an input"),
        ("disaggregate annual.csv --to M --by-name", "need --indicators"),
        ("disaggregate annual.csv --indicators retail.csv --by-name", "no indicator has the name"),
    ],
)
def test_mistakes_are_named(tagg, accounts, line, message):
    run = tagg(line)
    assert run.code == 1 and message in run.err


def test_each_series_is_disaggregated_with_its_own_indicators(tagg, frames):
    annual = frames["annual"].set_axis(["north", "south"], axis=1).assign(lone=1.0)
    annual.iloc[0, 0] = np.nan
    annual.to_csv("all.csv")
    own = {"north": frames["fine"]["north"]["2011":].rename("NORTH"), "south": frames["retail"]}
    pd.concat(own.values(), axis=1).sort_index().to_csv("own.csv")
    run = tagg("disaggregate all.csv --indicators own.csv --indicator-for south=retail --json")
    assert "series 'lone', there are no indicators" in run.err and run.json[2]["values"] == []
    with pytest.warns(tg.FitWarning):
        listed = tg.disaggregate(tg.Aggregated.from_pandas(annual, "M", how="sum"), indicators=own)
    assert listed.ok.tolist() == [True, True, False] and "NORTH" in listed.summary()
    for record, (name, exog) in zip(run.json, own.items(), strict=False):
        data = tg.Aggregated.from_pandas(annual[name].dropna(), how="sum", exog=exog)
        alone = tg.disaggregate(data, rho=listed[name].rho).to_frame()
        pd.testing.assert_frame_equal(
            listed.to_frame().loc[name], alone, check_names=False, check_freq=False
        )
        assert_allclose([row["mean"] for row in record["values"]], alone["mean"], 1e-7)
        assert record["values"][0]["date"] == str(exog.index[0])
