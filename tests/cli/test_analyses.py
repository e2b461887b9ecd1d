"""`tagg disaggregate`, `adjust`, `change` and `study`."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import tagg_jax as tg


def is_picture(name):
    return Path(name).read_bytes().startswith(b"\x89PNG")


def test_disaggregate_keeps_totals_and_extrapolates(tagg, frames):
    line = "disaggregate annual.csv --indicators retail.csv --method chow-lin"
    run = tagg(f"{line} -o out.csv --plot out.png")
    assert "2 of 2 series disaggregated" in run.out, run.err
    assert "the plot shows 'north'" in run.err and is_picture("out.png")
    fine = tg.read_table("out.csv", columns="mean")
    assert list(fine) == ["north", "=south"] and fine.index.equals(frames["retail"].index)
    assert_allclose(fine.groupby(fine.index.asfreq("Y")).sum()[:-1], frames["annual"])
    south = tagg(f"{line} --json").json[1]
    assert abs(south["params"]["beta[retail]"] - 2) < 4 * south["se"]["beta[retail]"]
    assert_allclose([row["mean"] for row in south["values"]], fine["=south"])


def test_adjust_joins_quarters_and_months(tagg, frames):
    line = "adjust quarterly.csv monthly.csv --how sum --log --order 0,1,0"
    run = tagg(f"{line} --json -o out.parquet --plot adjusted.png")
    assert run.json[0]["name"] == "retail" and is_picture("adjusted.png")
    table = pd.read_parquet("out.parquet")
    assert list(table.date) == list(frames["retail"].index.astype(str))
    assert_allclose(table.unadjusted[36:], frames["retail"].retail[36:])
    assert_allclose(np.reshape(table.unadjusted[:36], (12, 3)).sum(1), frames["quarterly"].retail)
    assert_allclose(table.adjusted * table.seasonal, table.unadjusted)
    assert_allclose(table.trend * table.irregular, table.adjusted)
    assert_allclose(np.log(table.seasonal), 0.1 * np.sin(np.arange(96) * np.pi / 6), atol=0.04)
    assert table.adjusted_se[:36].min() > table.adjusted_se[48:].max()


def test_change_finds_the_step(tagg):
    run = tagg("change sales.csv --order 0,0,0 --how sum --to monthly --reps 19 --json")
    north, _, flat = run.json
    assert (north["name"], north["date"], north["pvalue"]) == ("north", "2015-01", 0.05)
    assert abs(north["shift"] - 5) < 1
    assert (flat["status"], flat["statistic"]) == ("failed", None)
    run = tagg("change sales.csv --test cusum --only north --plot out.png")
    assert "2015Q1" in run.out and is_picture("out.png")


def test_study_resumes_from_its_checkpoint(tagg):
    line = "study --order 0,0,0 --mean 2 --how sum --k 1:4 -n 32 --reps 200 --checkpoint run/"
    mean, sigma = tagg(f"{line} --json --plot out.png").json
    assert (mean["name"], mean["truth"], sigma["truth"]) == ("mean", 2, 1)
    # The mean of 32 sums of 2.5 periods on average.
    assert_allclose(mean["rmse"], 1 / np.sqrt(80), rtol=0.15)
    assert is_picture("out.png")
    kept = {path: path.stat().st_mtime_ns for path in Path("run").iterdir()}
    assert f"{mean['rmse']:#.6g}" in tagg(line).out
    assert kept and kept == {path: path.stat().st_mtime_ns for path in Path("run").iterdir()}
    assert tagg(f"{line} --sigma 3").code == 1
