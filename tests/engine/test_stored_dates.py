"""Saved fits keep every offset and zone, and no damage to a file passes unnoticed."""

import datetime
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from dateutil import relativedelta, tz
from engine_reference import ARMA, N, sample
from pandas import offsets

import tagg_jax as tg
from tagg_jax._trees import replace

HOUR = datetime.timedelta(hours=1)
TRADING = offsets.CustomBusinessDay(holidays=["2020-02-17", "2020-12-25", "2021-07-05"])
# saved/v1_named_dates.npz holds a series on each of these, with only the names of offset and zone.
NAMED = {
    "a month on": {"freq": pd.DateOffset(months=1)},
    "twice ten days": {"freq": 2 * pd.DateOffset(days=10)},
    "mornings": {"freq": offsets.CustomBusinessHour(start="08:00", end="12:00")},
    "short days": {"freq": offsets.BusinessHour(start="10:00", end="14:00")},
    "dateutil": {"tz": tz.gettz("America/New_York")},
    "dateutil utc": {"tz": tz.tzutc()},
    "dateutil offset": {"tz": tz.tzoffset("IST", 19800)},
    "summer time": {"tz": datetime.timezone(2 * HOUR, "CEST")},
    "winter time": {"tz": datetime.timezone(HOUR, "CET")},
    "offset": {"tz": datetime.timezone(-3.5 * HOUR)},
}
OTHERS = {
    "trading": {"freq": TRADING, "tz": "America/New_York"},
    "own week": {"freq": offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu")},
    "trading months": {"freq": offsets.CustomBusinessMonthEnd(holidays=["2020-03-31"])},
    "second mondays": {"freq": pd.DateOffset(months=1, day=1, weekday=relativedelta.MO(2))},
    "half months": {"freq": offsets.SemiMonthBegin(day_of_month=20)},
    "retail quarters": {"freq": offsets.FY5253Quarter(weekday=5, startingMonth=1)},
    "easter": {"freq": offsets.Easter()},
    "own name": {"tz": datetime.timezone(5 * HOUR, "Plant time")},
    "hours": {"freq": "90min", "tz": "Australia/Lord_Howe"},
}


def stamps(options):
    return pd.date_range("2020-01-15", periods=N, **options)


@pytest.fixture(scope="module")
def fit():
    return tg.fit(ARMA, sample(0, k=1))


def round_trip(fit, data, path):
    replace(fit, data=data).save(path)
    return tg.load(path).data


def assert_same_stamps(found, expected):
    assert [t.isoformat() for t in found] == [t.isoformat() for t in expected]


@pytest.mark.parametrize("name", NAMED | OTHERS)
def test_stamps_come_back_and_go_on(name, fit, tmp_path):
    index = stamps((NAMED | OTHERS)[name])
    data = tg.Aggregated(pd.Series(fit.data.x, index))
    loaded = round_trip(fit, data, tmp_path / "fit").dates
    assert_same_stamps(loaded.index, index)
    assert loaded.index.freqstr == data.dates.index.freqstr
    later = data.dates.span(N, N + 99)
    assert (later is None) == (loaded.span(N, N + 99) is None)
    if later:
        assert_same_stamps(loaded.span(N, N + 99).index, later.index)


@pytest.mark.parametrize("to", ["D", "h", "B", TRADING], ids=str)
def test_a_fine_grid_keeps_its_zone_and_calendar(to, fit, tmp_path):
    months = pd.date_range("2020-01-01", periods=4, freq="MS", tz="Europe/Berlin")
    data = tg.Aggregated.from_pandas(pd.Series(1.0, months), to, how="sum")
    loaded = round_trip(fit, data, tmp_path / "fit")
    assert loaded.dates.span(0, 5000) == data.dates.span(0, 5000)


def test_files_that_hold_only_the_names_open():
    fits = tg.load(Path(__file__).parent / "saved" / "v1_named_dates.npz")
    for name, options in NAMED.items():
        assert_same_stamps(fits[name].data.dates.index, stamps(options)[:30])
    for name in ("a month on", "dateutil", "summer time"):
        assert_same_stamps(fits[name].data.dates.span(0, N).index, stamps(NAMED[name]))


def test_an_unknown_zone_keeps_its_moments(fit, tmp_path):
    index = stamps({"tz": datetime.timezone(5 * HOUR, "Plant time")})
    replace(fit, data=tg.Aggregated(pd.Series(fit.data.x, index))).save(tmp_path / "fit.npz")
    arrays = dict(np.load(tmp_path / "fit.npz"))
    header = json.loads(arrays.pop("header").tobytes())
    header["fit"]["fields"]["data"]["fields"]["dates"]["zone"] = "Plant time"
    np.savez(
        tmp_path / "fit.npz", header=np.frombuffer(json.dumps(header).encode(), "u1"), **arrays
    )
    with pytest.warns(tg.DataWarning, match="Plant time"):
        assert_same_stamps(tg.load(tmp_path / "fit.npz").data.dates.index, index)


def test_a_damaged_header_is_refused_or_harmless(fit, tmp_path, rng):
    path = tmp_path / "fit"
    fit.save(path)
    whole, refused = path.read_bytes(), 0
    directory = whole.index(b"PK\x01\x02")
    for at in [*range(60), *range(directory, len(whole))]:
        damaged = bytearray(whole)
        damaged[at] ^= rng.integers(1, 256)
        path.write_bytes(damaged)
        try:
            loaded = tg.load(path)
        except ValueError as error:
            refused += 1
            assert "damaged" in str(error)
        else:
            np.testing.assert_equal(jax.tree.leaves(loaded), jax.tree.leaves(fit))
    assert refused > 100
