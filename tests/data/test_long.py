"""Long frames: whatever the spelling of their times, each series keeps its own order."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tagg_jax as tg
from tagg_jax.data._long import from_long

MONTHS = pd.period_range("2010-01", periods=30, freq="M")
DAYS = MONTHS.start_time
Y = np.arange(60.0).reshape(2, 30)


def long(times, names="ab"):
    parts = zip(names, Y, strict=True)
    return pd.concat(pd.DataFrame({"unique_id": name, "ds": times, "y": y}) for name, y in parts)


def assert_series(found):
    assert sorted(found) == ["a", "b"]
    assert_array_equal([found["a"], found["b"]], Y)


SHAPES = {
    "columns": lambda frame: frame,
    "other names": lambda frame: frame.rename(columns={"unique_id": "shop", "ds": "month"}),
    "index": lambda frame: frame.set_index("ds"),
    "two levels": lambda frame: frame.set_index(["unique_id", "ds"]).rename_axis([None, None]),
    "dates first": lambda frame: frame.set_index(["ds", "unique_id"])["y"],
    "categories": lambda frame: frame.astype({"ds": "category", "unique_id": "category"}),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("form", ["%b %Y", "%B %Y", "%m/%Y", "%YM%m", "%Y%m", "%d %b %Y"])
def test_text_dates_are_parsed(form, shape):
    frame = long(MONTHS.strftime(form) if "%d" not in form else DAYS.strftime(form))
    found = from_long(SHAPES[shape](frame.sample(frac=1, random_state=0)))
    assert_series(found)
    assert found["a"].index.equals(DAYS if "%d" in form else MONTHS)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%y", "%b-%y"])
def test_text_that_could_mean_two_dates_is_refused(form, shape):
    with pytest.raises(ValueError, match=r"(column '(ds|month)'|the index) holds text"):
        from_long(SHAPES[shape](long(DAYS.strftime(form))))


@pytest.mark.parametrize(
    ("spell", "last"),
    [
        (lambda i: f"Q{i % 4 + 1} {2000 + i // 4}", pd.Period("2007Q2")),
        (lambda i: f"{2000 + i // 2}-H{i % 2 + 1}", pd.Period("2014Q3", "2Q")),
        (lambda i: f"2021-W{i + 1}", pd.Period("2021-08-01", "W")),
        (lambda i: f"t{i}", 29),
        (str, 29),
    ],
)
def test_other_periods_and_counters(spell, last):
    found = from_long(long(list(map(spell, range(30))))[::-1])
    assert_series(found)
    assert found["a"].index[-1] == last


def test_undated_rows_stay_in_order():
    halves = [
        pd.DataFrame({"id": np.repeat(["a", "b"], 15), "y": h.ravel()}) for h in np.hsplit(Y, 2)
    ]
    assert_series(from_long(pd.concat(halves)))
    backwards = long(MONTHS).drop(columns="ds")[::-1]
    with pytest.warns(tg.DataWarning, match="taken as they come"):
        assert_array_equal(from_long(backwards)["a"], Y[0, ::-1])
    assert_series(from_long(backwards.rename_axis("ds")))
    with pytest.raises(ValueError, match="'ds' are repeated or missing for the series 'a'"):
        from_long(long(np.arange(30) % 15))


def test_names_that_look_alike_are_reported():
    with pytest.warns(tg.DataWarning, match="'North' and 'north ' were read as different"):
        from_long(long(MONTHS, ["North", "north "]))
    for names in (["1.1", "11"], ["A", "A-"]):
        assert list(from_long(long(MONTHS, names))) == names


def test_a_text_index_out_of_order_is_reported():
    with pytest.warns(tg.DataWarning, match="out of order"):
        tg.Aggregated(pd.Series(Y[0], MONTHS.strftime("%b %Y")).sort_index())
