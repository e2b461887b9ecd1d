import re

import pandas as pd
import pytest
from example_runner import run_example

import tagg_jax as tg


@pytest.mark.slow
def test_bills_become_months(capsys, tmp_path):
    with pytest.warns(tg.DataWarning, match="no whole window"):
        run_example("bills_to_months", "--out", tmp_path)
    shown = re.search(r"error: (.+)%, against (.+)% pro rata. (\d+)%", capsys.readouterr().out)
    model, pro_rata, coverage = map(float, shown.groups())
    assert model < 0.7 * pro_rata and 75 < coverage < 99
    bills, months = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("bills", "months"))
    first, last = bills.groupby("state")["from"].min(), bills.groupby("state")["to"].max()
    dates = pd.PeriodIndex(months.iloc[:, 1], freq="M")
    assert (dates.start_time >= pd.to_datetime(months["series"].map(first))).all()
    assert (dates.end_time.normalize() <= pd.to_datetime(months["series"].map(last))).all()
