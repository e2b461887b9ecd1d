"""Long tables and windows from two dates, against containers that are built by position."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

import tagg_jax as tg

DAYS = pd.period_range("2020-01-01", periods=200, freq="D")
COLD = pd.Series(np.arange(200.0), DAYS, name="cold")
# The north's third bill is lost.
START = np.array([0, 30, 95, 10, 45])
STOP = np.array([30, 62, 120, 45, 70])
OPTIONS = {"series": "meter", "start": "from", "end": "to", "how": "sum"}


def bills(inclusive=False):
    dates = {"from": DAYS[START].start_time, "to": DAYS[STOP - inclusive].start_time}
    meters = ["north"] * 3 + ["south"] * 2
    return pd.DataFrame({"meter": meters, **dates, "kwh": [1.0, 2, 3, 4, 5]})


def changed(frame, row, column, value):
    frame = frame.copy()
    frame.loc[row, column] = pd.Timestamp(value) if column in ("from", "to") else value
    return frame


def both(change):
    return lambda frame: frame.assign(**{edge: change(frame[edge]) for edge in ("from", "to")})


FORMS = {
    "shuffled": lambda frame: frame.iloc[[2, 4, 0, 3, 1]],
    "text": both(lambda dates: dates.dt.strftime("%d %b %Y")),
    "dates": both(lambda dates: dates.dt.date),
    "periods": both(lambda dates: dates.dt.to_period("D")),
    "midnights in UTC": both(lambda d: d.dt.tz_localize("Europe/Paris").dt.tz_convert("UTC")),
    "index": lambda frame: frame.set_index(["meter", "from"]),
    "polars": lambda frame: pl.from_pandas(frame).with_columns(pl.col("from", "to").cast(pl.Date)),
    "open window": lambda frame: pd.concat([frame, frame[-1:].assign(to=pd.NaT, kwh=np.nan)]),
}


@pytest.mark.parametrize("inclusive", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_bills_in_any_form(form, inclusive):
    data = tg.from_frame(FORMS[form](bills(inclusive)), "kwh", exog=COLD, **OPTIONS)
    north, south = data["north"], data["south"]
    assert_array_equal(north.x, [1, 2, np.nan, 3])
    assert north.k.tolist() == [30, 32, 33, 25] and south.k.tolist() == [35, 25]
    assert south.dates.index.equals(DAYS[10:70]) and south.how == "sum"
    assert_array_equal(south.exog[:, 0], COLD[10:])
    assert south.exog_names == ("cold",) and np.shares_memory(north.exog, south.exog)


def test_logs_give_the_container_that_positions_give():
    frame = changed(bills(), 1, "kwh", np.nan)
    found = tg.from_frame(frame, "kwh", log=True, **OPTIONS)["north"]
    wanted = tg.MixedFrequency([1, np.nan, 3], START[:3], STOP[:3], how="sum", log=True)
    for name, value in vars(wanted).items():
        assert_array_equal(getattr(found.unlabelled(), name), value, name)


@pytest.mark.parametrize(
    ("start", "end", "to", "k"),
    [
        (["2020-04-01", "2021-04-01"], ["2021-03-31", "2021-06-30"], "M", [12, 3]),
        (["2020-04-01", "2021-04-01"], ["2021-03-01", "2021-06-01"], "M", [12, 3]),
        (["2020-04-01"], ["2021-03-31"], "M", [12]),
        (["2020-04", "2021-04"], ["2021-03", "2021-06"], None, [12, 3]),
        (["2020-01-01", "2020-01-03"], ["2020-01-02", "2020-01-05"], "h", [48, 72]),
        (["2020-01-01", "2020-01-03"], ["2020-01-02 23:59", "2020-01-05 23:59"], None, [2, 3]),
        (["2020-01-06", "2020-01-13"], ["2020-01-12", "2020-01-17"], "B", None),
        (["2020-01-06", "2020-01-13"], ["2020-01-10", "2020-01-19"], "B", [5, 5]),
        ([3, 7], [6, 8], None, [4, 2]),
    ],
)
def test_ends_on_other_grids(start, end, to, k):
    frame = pd.DataFrame({"a": start, "b": end, "y": 1.0})
    options = {"start": "a", "end": "b", "how": "sum", "to": to}
    if k is None:
        with pytest.raises(ValueError, match="could be inclusive or exclusive"):
            tg.from_frame(frame, "y", **options)
    else:
        assert tg.from_frame(frame, "y", **options).k.tolist() == k


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (changed(bills(), 2, "from", "2020-02-20"), {}, r"row 1 \('north'.* row 2 .* overlap"),
        (changed(bills(), 4, "to", "2020-01-05"), {}, r"row 4 \('south'.* ends before it starts"),
        (changed(bills(), 3, "to", "2020-02-14"), {}, "row 3 .* one period before.* row 0"),
        (changed(bills(), 3, "to", None), {}, "row 3 .* has no end"),
        (changed(bills(), 2, "to", "2020-04-05"), {}, "row 2 .* covers no fine period"),
        (changed(bills(), 2, "meter", None), {}, "row 2 .* has no name"),
        (changed(bills(), 2, "kwh", 0), {"log": True}, "positive values, but row 2"),
        (bills().iloc[[0, 2]], {}, "row 0 .* could be inclusive or exclusive"),
        (
            bills().astype({"to": str}).replace("2020-04-30", "2020-04-31"),
            {},
            "row 2 has '2020-04-31'",
        ),
        (bills(), {"inclusive": True}, "row 0 .* row 1 .* overlap, and so do 1 more"),
        (bills(), {"to": "M"}, "row 1 .* starts inside a period of frequency 'M'"),
        (bills(), {"series": None}, "overlap.* give series="),
        (bills(), {"exog": COLD[:100]}, "stops before 2020-04-10, .* row 2"),
        (bills(), {"exog": COLD[5:]}, "row 0 .* exog must cover"),
        (bills(), {"exog": COLD.where(COLD != 40)}, "'cold' of exog is nan at 2020-02-10"),
        (bills(), {"exog": COLD.drop(DAYS[40])}, "2020-02-11 where 2020-02-10 is needed"),
        (bills(), {"exog": {"north": COLD}}, "no regressors .* 'south'"),
        (bills(), {"end": "until"}, "end='until' names none"),
    ],
)
def test_mistakes_name_the_row(frame, options, message):
    with pytest.raises(ValueError, match=message):
        tg.from_frame(frame, "kwh", **OPTIONS | options)


def test_stated_ends_settle_what_the_windows_leave_open():
    frame = changed(bills(), 3, "to", "2020-02-14")
    south = tg.from_frame(frame, "kwh", inclusive=False, **OPTIONS)["south"]
    assert south.k.tolist() == [34, 1, 25]
    with pytest.warns(tg.DataWarning, match="how='sum'"):
        tg.from_frame(bills(), "kwh", **OPTIONS | {"how": None})


def test_regressors_by_name():
    own = {"south": -COLD, "north": COLD}
    long = pd.concat(own, names=["meter", "day"]).reset_index().sample(frac=1, random_state=0)
    for exog in (own, long, long.set_index(["meter", "day"])):
        data = tg.from_frame(bills(), "kwh", exog=exog, **OPTIONS)
        assert_array_equal(data["north"].exog[:, 0], COLD)
        assert_array_equal(data["south"].exog[:, 0], -COLD[10:])


@pytest.mark.parametrize("spell", [lambda p: p, lambda p: p.start_time, lambda p: p.astype(str)])
def test_one_time_for_each_row(spell):
    quarters = pd.period_range("2020Q1", periods=6, freq="Q")
    names, rows = ["b", "a", "a", "b", "a", "b"], [5, 0, 1, 4, 4, 3]
    frame = pd.DataFrame({"id": names, "ds": spell(quarters[rows]), "y": rows})
    data = tg.from_frame(frame, "y", series="id")
    assert list(data) == ["b", "a"] and data["b"].dates.index.equals(quarters[3:])
    assert_array_equal(data["a"].x, [0, 1, np.nan, np.nan, 4])
    months = tg.from_frame(frame, "y", series="id", time="ds", how="sum", to="M")["a"]
    assert months.k.tolist() == [3, 3, 6, 3] and str(months.dates.index[0]) == "2020-01"
    with pytest.raises(ValueError, match=r"row 0 .* row 6 .* overlap"):
        tg.from_frame(pd.concat([frame, frame[:1]], ignore_index=True), "y", series="id")


def test_readings_of_many_meters_are_not_taken_for_days():
    frame = pd.DataFrame({"meter": np.arange(120) % 30, "day": DAYS[:120].start_time, "kwh": 1.0})
    options = {"series": "meter", "how": "sum", "to": "D"}
    with pytest.raises(ValueError, match=r"times of 0 .* every='gap'"):
        tg.from_frame(frame, "kwh", **options)
    with pytest.warns(tg.DataWarning, match="row 0 .* 29 more"):
        found = tg.from_frame(frame, "kwh", every="gap", **options)[7]
    with pytest.warns(tg.DataWarning):
        wanted = tg.Aggregated.from_pandas(
            frame[7::30][["day", "kwh"]], "D", how="sum", every="gap"
        )
    assert_array_equal(found.x, wanted.x[0])
    assert found.k.tolist() == [1, 30, 30, 30] and found.dates == wanted.dates


def test_mixed_frequency_takes_dates_and_intervals():
    frame, last = bills(), bills(True)["to"]
    x, first, after = frame["kwh"], frame["from"], frame["to"]
    intervals = pd.IntervalIndex.from_arrays(first, after)
    closed = pd.IntervalIndex.from_arrays(first, last, closed="both")
    options = {"how": "sum", "exog": COLD}
    for data in (
        tg.MixedFrequency(x, first, after, **options),
        tg.MixedFrequency(x, list(first.dt.date), list(after.astype(str)), **options),
        tg.MixedFrequency(x, first.astype(str), last.astype(str), inclusive=True, **options),
        tg.MixedFrequency(x, intervals, **options),
        tg.MixedFrequency(x.set_axis(closed), **options),
        tg.MixedFrequency.from_pandas(x.set_axis(intervals), **options),
    ):
        order = np.argsort(data.x)
        assert_array_equal([data.start[order], data.stop[order]], [START, STOP])
        assert data.dates.index.equals(DAYS[:120]) and data.exog_names == ("cold",)
    with pytest.raises(ValueError, match=r"position 0 .* inclusive=True"):
        tg.MixedFrequency(x, first, last, how="sum")
    with pytest.raises(ValueError, match=r"position 0 .* ends before it starts"):
        tg.MixedFrequency(x, after, first, how="sum")
    counted = tg.MixedFrequency([1, 2], pd.IntervalIndex.from_breaks([-1, 2, 4]), how="sum")
    assert (counted.start.tolist(), counted.stop.tolist()) == ([0, 3], [3, 5])
    north = x.set_axis(closed)[:3]
    assert tg.Aggregated.from_pandas(north, how="sum").k.tolist() == [30, 32, 33, 25]
    assert tg.from_frame(north.to_frame(), "kwh", how="sum").k.tolist() == [30, 32, 33, 25]
