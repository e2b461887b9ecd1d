"""`tagg fit --model components`."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tagg_jax as tg

FIT = "fit retail.csv --model components"


@pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")
def test_the_estimates_and_the_parts_are_the_library_s(tagg, frames):
    data = tg.MixedFrequency.from_pandas(frames["retail"], how="last", log=True)
    fit = tg.fit_many(tg.UnobservedComponents(seasonal={12: 1}), data)[0]
    (found,) = tagg(f"{FIT} --season 12:1 --log --json --save fit.npz").json
    assert list(found["params"]) == ["level", "seasonal", "irregular"]
    expected = fit.loglik, fit.params.level, fit.se.irregular
    assert_allclose([found["loglik"], found["params"]["level"], found["se"]["irregular"]], expected)

    run = tagg(f"{FIT} --season 12:1 --log --components -o parts.csv --plot parts.png")
    assert run.code == 0 and Path("parts.png").read_bytes().startswith(b"\x89PNG")
    table, parts = pd.read_csv("parts.csv"), fit.components().levels().to_frame()
    assert list(table) == ["series", "date", *parts] and table["date"][0] == "2010-01"
    assert_allclose(table[list(parts)], parts)
    assert_allclose(table.trend * table.seasonal * table.irregular, frames["retail"].retail)


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ("", {}),
        ("--trend --cycle", {"trend": "linear", "cycle": True}),
        ("--trend smooth --noise", {"trend": "smooth", "noise": True}),
        ("--trend none --order 2 --no-irregular", {"trend": None, "ar": 2, "irregular": False}),
        ("--season 7 --season 365.25:4", {"seasonal": {7: 3, 365.25: 4}}),
    ],
)
def test_the_options_describe_the_model(call, options, model):
    assert call(f"{FIT} {options}")[0] == tg.UnobservedComponents(**model)


def test_trend_alone_does_not_take_the_file_for_its_kind(call):
    assert call("fit --model continuous --trend retail.csv")[0] == tg.ContinuousAR(trend=True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FIT} --season yearly", "expected a period such as 12"),
        (f"{FIT} --season 1", "--season must be at least 2"),
        (f"{FIT} --season 12 --season 12:2", "gives a period twice"),
        (f"{FIT} --season 7:4", "at most 3 harmonics"),
        (f"{FIT} --season 7:0", "--season"),
        (f"{FIT} --seasonal 0,1,1,12", "--seasonal does not apply"),
        (f"{FIT} --order 1,1,1", "--order for --model components is p"),
        (f"{FIT} --order auto", "auto"),
        (f"{FIT} --components --forecast 3", "run them in turn"),
        ("fit retail.csv --components", "--components does not apply"),
        ("fit retail.csv --order auto --components", "--components does not apply"),
        ("fit retail.csv --model continuous --trend smooth", "--trend smooth does not apply"),
    ],
)
def test_a_mistake_is_named(tagg, line, message):
    run = tagg(line)
    assert run.code != 0 and message in run.err, run.err
