"""Files of bills, and long files of one month."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tagg_jax as tg
from tagg_jax.data._long import from_long
from tagg_jax.tables import _large

BILLS = """place,invoice,from,to,kwh
north,A1,2020-01-03,2020-02-03,310
south,A2,2020-01-14,2020-02-11,150.5
north,A3,2020-02-04,2020-03-01,280
south,A4,2020-02-12,2020-03-15,170
north,A5,2020-04-02,2020-04-30,205
south,A6,2020-03-16,2020-04-12,120
"""
FIT = "fit bills.csv --order 0,0,0 --how sum"
NORTH = [32, 27, 31, 29]


def spelled(form):
    table = pd.read_csv(io.StringIO(BILLS), parse_dates=["from", "to"])
    return table.sort_values("place").to_csv(index=False, date_format=form)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (BILLS, ""),
        (spelled("%d/%m/%Y"), ""),
        (spelled("%Y%m%d"), ""),
        (BILLS.replace("from,to", "a,b"), "--from-column a --to-column b"),
        (BILLS + "north,A7,2020-05-01,,\n", "--inclusive"),
    ],
)
def test_bills_are_read(call, text, options):
    Path("bills.csv").write_text(text)
    data = call(f"{FIT} {options}")[1]
    assert list(data) == ["north", "south"] and data["north"].k.tolist() == NORTH
    assert_array_equal(data["north"].x, [310, 280, np.nan, 205])
    assert str(data["south"].dates.index[0]) == "2020-01-14"


@pytest.mark.filterwarnings("ignore::tagg_jax.DataWarning")
def test_python_reads_the_same(call, monkeypatch):
    days = pd.date_range("2020", periods=3001)
    table = pd.DataFrame({"meter": 1000 + np.arange(3000) % 2, "from": days[:-1], "kwh": 1.5})
    table.assign(to=days[1:] + pd.Timedelta(days=1)).to_csv("bills.csv", index=False)
    data = call(FIT)[1]
    monkeypatch.setattr(_large, "MIN_BYTES", 1000)
    frame = tg.read_table("bills.csv", windows=True)
    own = tg.from_frame(frame, "kwh", series="meter", start="from", end="to", how="sum")
    for name in ("1000", "1001"):
        assert own[name].k.tolist() == data[name].k.tolist() == [2] * 1500
        assert own[name].dates == data[name].dates


def test_options_apply_to_bills(tagg, call):
    Path("bills.csv").write_text(BILLS.replace("150.5", "0"))
    days = pd.period_range("2020-01-01", periods=130, freq="D", name="date")
    pd.Series(np.arange(130.0), days, name="cold").to_csv("cold.csv")
    data = call(f"{FIT} --exog cold.csv --from 2020-02 --until 2020-04-20 --log")[1]
    assert data["north"].x.tolist() == [280] and data["north"].exog[0, 0] == 34
    assert np.isnan(call(f"{FIT} --log")[1]["south"].x).all()
    assert list(call(f"{FIT} --only south")[1]) == ["south"]
    shown = tagg("show bills.csv --json").json[0]["series"][0]
    assert (shown["end"], shown["values"], shown["gaps"]) == ("2020-04-30", 3, 1)


@pytest.mark.slow
@pytest.mark.parametrize("more", ["", "--log"])
def test_bills_become_whole_months(tagg, more):
    # White noise spreads each bill evenly. The east has no whole month.
    Path("bills.csv").write_text(BILLS.replace("kwh\n", "kwh\neast,A0,2020-01-05,2020-01-20,9\n"))
    run = tagg(f"{FIT} {more} --smooth --aggregate monthly -o -")
    months = pd.read_csv(io.StringIO(run.out), index_col=["series", "date"])
    assert (
        months.loc["south"].index.tolist() == ["2020-02", "2020-03"] and "east" not in months.index
    )
    assert months.loc[("south", "2020-03"), "mean"] == pytest.approx(170 * 15 / 33 + 120 * 16 / 28)
    assert (months["se"] > 0).all()


def test_months_from_the_middle_are_not_calendar_months(call):
    edges = pd.date_range("2020-01-01", periods=9, freq="MS") + pd.Timedelta(days=14)
    pd.DataFrame({"from": edges[:-1], "to": edges[1:], "y": 1.0}).to_csv("bills.csv", index=False)
    assert str(call(f"{FIT} --to daily")[1]["y"].dates.index[0]) == "2020-01-15"


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("2020-04-02", "2020-02-20", "line 4 ('north', 2020-02-04 to 2020-03-01) and line 6"),
        ("2020-04-12", "2020-03-12", "line 7 ('south', 2020-03-16 to 2020-03-12) ends before"),
        ("2020-04-12", "2020-04-32", "'2020-04-32' on line 7 is not a date"),
        ("310", "about 310", "'about 310' on line 2 in column 'kwh' is not a number"),
        ("2020-03-15", "2020-03-16", "give --inclusive if"),
    ],
)
def test_mistakes_name_the_line(tagg, old, new, said):
    Path("bills.csv").write_text(BILLS.replace(old, new))
    assert said in tagg(FIT).err


@pytest.mark.parametrize("header", ["unique_id,ds,y", "country,month,sales"])
@pytest.mark.parametrize("date", ["2024-03", "2024-03-01"])
def test_a_long_file_of_one_month(header, date):
    text = f"{header}\ntea,{date},1.5\nrice,{date},2\nsalt,{date},7\n"
    frame = tg.read_table(io.BytesIO(text.encode()))
    assert frame.to_dict("list") == {"tea": [1.5], "rice": [2], "salt": [7]}
    assert str(frame.index[0]).startswith(date)
    assert from_long(pd.read_csv(io.StringIO(text)))["salt"].tolist() == [7]


def test_a_long_file_of_one_row():
    assert list(tg.read_table(io.BytesIO(b"unique_id,ds,y\ntea,2024-03,1.5\n"))) == ["tea"]
