"""Files and command lines that could pass for something else."""

import io
import re
import threading
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from reading import read, workbook

import tagg_jax as tg
from tagg_jax.cli._messages import Console, note
from tagg_jax.cli._tables import write_table

MONTHS = pd.period_range("2017-01", periods=24, freq="M")


@pytest.mark.parametrize(("name", "end"), [("YYYYMM", ""), ("", ""), ("date", ".0")])
def test_month_13_is_the_year(name, end):
    rows = [f"{y}{m:02}{end},{m if m < 13 else 78}\n" for y in (2017, 2018) for m in range(1, 14)]
    (months, years), _ = read(f"{name},v\n{''.join(rows)}", frequencies="all")
    assert months.index.equals(MONTHS) and months["v"].tolist() == MONTHS.month.tolist()
    assert years["v"].to_dict() == {pd.Period("2017"): 78, pd.Period("2018"): 78}


@pytest.mark.parametrize("between", ["\nYearly\nt,a,b", "t,a,b", "\nt,c,d", "\nt,c,d,e"])
@pytest.mark.parametrize("form", ["%Y-%m", "%Y%m"])
def test_a_second_table_is_named_and_can_be_read(between, form):
    first = "".join(f"{month.strftime(form)},1.5,2.5\n" for month in MONTHS)
    second = "".join(f"{year},3,4{',5' * between.endswith('e')}\n" for year in range(2015, 2019))
    text = f"t,a,b\n{first}{between}\n{second}"
    with pytest.raises(ValueError, match="starts a second table") as error:
        read(text)
    frame, _ = read(text, header=int(re.findall(r"header=(\d+)", str(error.value))[0]))
    assert frame.iloc[:, 0].tolist() == [3] * 4


def with_stored(book, value):
    with (
        zipfile.ZipFile(io.BytesIO(book)) as old,
        zipfile.ZipFile(file := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % value, old.read(name)))
    return file.getvalue()


def test_formulas_without_a_stored_value():
    rows = [["month", "v"], *([str(m), "=1+6" if m.month == 3 else 2] for m in MONTHS)]
    book = workbook(first=[["v"], *([i] for i in range(9))], second=rows)
    assert "formula" not in read(book, sheet="first")[1]
    # Some programs store a zero in place of nothing.
    for saved in (book, with_stored(book, 0)):
        frame, said = read(saved, sheet="second")
        assert "2 formulas, from B4, have no stored value" in said
        assert_array_equal(frame["v"].isna(), MONTHS.month == 3)
    frame, said = read(with_stored(book, 7), sheet="second")
    assert frame["v"].max() == 7 and not said
    with pytest.raises(ValueError, match=r"no rows with numbers.*formula in A2 has no stored"):
        read(workbook(only=[["v"], ["=1+1"]]))


@pytest.mark.parametrize("cell", [["a", "b"], [1.5], {"a": 1}])
def test_nested_parquet_columns_are_left_out(cell):
    frame, said = read(pd.DataFrame({"tags": [cell] * 3, "v": [1.0, 3, 2]}).to_parquet())
    assert frame.to_dict("list") == {"v": [1, 3, 2]} and "left out 'tags'" in said


def test_names_that_look_alike_get_a_note():
    rows = [f"{'North.' if m.month == 5 else 'North'},{m},1\nSouth,{m},2\n" for m in MONTHS]
    assert "'North' and 'North.' were read as different" in read(f"id,date,v\n{''.join(rows)}")[1]


@pytest.fixture
def bills(rng):
    def meter(name):
        edges = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(9, 30, 9).cumsum(), "D")
        return pd.DataFrame({"id": name, "from": edges[:-1], "to": edges[1:], "y": np.arange(8.0)})

    return pd.concat(meter(f"meter{i}") for i in range(60))


def test_a_bill_is_not_taken_for_one_day(tagg, call, bills):
    line = "fit bills.csv --order 0,0,0 --how sum --to daily"
    for table in (bills, bills[:8], bills.set_axis(["id", "a", "b", "y"], axis=1).iloc[:, ::-1]):
        table.to_csv("bills.csv", index=False)
        lengths = (bills["to"] - bills["from"]).dt.days[:8]
        assert_array_equal(call(line)[1]["meter0"].k, lengths)
    bills.to_csv("bills.csv", index=False)
    assert "what each sum covers is unclear" in tagg(f"{line} --time to").err
    data = call(f"{line} --time to --every gap")[1]["meter0"]
    assert_array_equal(data.k[1:], (bills["to"] - bills["from"]).dt.days[1:8])


def test_windows_that_are_plain_months_are_read(tagg, call):
    table = pd.DataFrame({"from": MONTHS.start_time, "to": MONTHS.end_time.date, "y": 1.5})
    table.drop(index=5).to_csv("months.csv", index=False)
    assert_array_equal(
        call("fit months.csv --how sum --to daily --order 0,0,0")[1].k, MONTHS.days_in_month
    )


def test_half_years(tagg, call):
    rows = "".join(f"{2000 + i // 2}-S{1 + i % 2},{10 + i % 3}\n" for i in range(20))
    with open("half.csv", "w") as file:
        file.write(f"date,v\n{rows}")
    model, data, _ = call("adjust half.csv --from 2001-S2")
    assert model.seasonal[3] == 2 and data.x.shape == (1, 17)
    assert_array_equal(call("fit half.csv --order 0,1,0 --how sum --to monthly")[1].k, 6)


def test_half_years_are_written_as_they_are_read(tmp_path):
    table = pd.DataFrame({"date": pd.period_range("2001Q3", periods=3, freq="2Q"), "v": 1.0})
    for name in ("out.csv", "out.xlsx", "out.parquet"):
        write_table(table, str(tmp_path / name))
        assert tg.read_table(tmp_path / name).index.tolist() == table["date"].tolist()


@pytest.mark.parametrize(
    ("line", "said"),
    [
        (
            "fit fine.csv --level 0.8 --level=0.95",
            "--level takes one value, but was given '0.8' and",
        ),
        ("fit fine.csv -o a.csv --output b.csv", "--output takes one value"),
        ("fit fine.csv --mean --no-mean", "--mean/--no-mean takes one value"),
        ("nowcast fine.csv --how a=sum --how b=sum --how a=mean", "'a=sum' and 'a=mean'"),
        ("fit fine.csv --order 1,0,0 --fix ar=0.1 --fix ar=0.2", "--fix names 'ar' twice"),
    ],
)
def test_no_value_replaces_another(tagg, line, said):
    run = tagg(line)
    assert run.code and said in run.err


def test_the_same_value_may_be_repeated(tagg):
    assert tagg("show fine.csv --json --json --header 1 --header 1 -c north -c =south").json


def test_the_package_states_its_version():
    assert tg.__version__ == version("tagg-jax")


def test_commands_in_threads_hear_only_their_own_warnings():
    consoles = [Console(quiet=False, verbose=False, progress=False) for _ in "ab"]
    before, both = (list(warnings.filters), warnings.showwarning), threading.Barrier(3, timeout=20)

    def command(i):
        with consoles[i].listening():
            both.wait()
            note(f"from {i}")
            both.wait()

    with ThreadPoolExecutor(2) as pool:
        running = pool.map(command, range(2))
        both.wait()
        with pytest.raises(tg.DataWarning):  # As this suite's own filter asks.
            note("from elsewhere")
        both.wait()
        list(running)
    assert [one.heard for one in consoles] == [["from 0"], ["from 1"]]
    assert (warnings.filters, warnings.showwarning) == before
