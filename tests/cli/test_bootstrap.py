"""`--bootstrap`, and the other options that count the error in the estimates."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import tagg_jax as tg


def test_limits_and_bands_are_those_of_the_library(tagg, frames):
    line = "fit fine.csv --order 1,0,0 --bootstrap 39 --seed 3"
    boot = tg.fit_many(tg.ARIMA((1, 0, 0)), frames["fine"]).bootstrap(39, seed=3)
    assert "95% limits from 39 replications" in tagg(f"{line} -o out.csv").out
    assert_allclose(pd.read_csv("out.csv")["lower(sigma)"], boot.interval()[0].sigma, 1e-4)
    north = tagg(f"{line} --forecast 2 --json --plot out.png").json[0]
    upper = boot.forecast(2).interval()[1][0]
    assert_allclose([row["upper"] for row in north["forecast"]], upper, 1e-4)
    assert north["bootstrap"][0]["parameter"] == "ar[0]" and Path("out.png").exists()
    assert "--bootstrap 199 or more" in tagg(f"{line} --level 0.99").err


def test_bands_in_levels_are_the_exponentials_of_those_in_logs(tagg, frames):
    data = tg.MixedFrequency.from_pandas(frames["fine"], how="last", log=True)
    logs = tg.fit_many(tg.ARIMA((1, 0, 0)), data).bootstrap(39, seed=3).forecast(2)
    tagg("fit fine.csv --order 1,0,0 --log --bootstrap 39 --seed 3 --forecast 2 -o out.csv")
    table = pd.read_csv("out.csv")
    assert_allclose(table[["lower", "upper"]].T, np.exp(logs.interval()).reshape(2, 4), 1e-6)
    assert_allclose(table[["mean", "se", "lower", "upper"]], logs.levels().to_frame(), 1e-6)


def test_the_advice_of_a_doubtful_test_works(tagg):
    pd.DataFrame({"x": [abs(i - 20.5) ** 1.5 for i in range(96)]}).to_csv("bent.csv", index=False)
    assert "give --order" in tagg("change bent.csv --test cusum").err
    run = tagg("change bent.csv --test cusum --order 1,0,0 --reps 39")
    assert run.code == 0 and "give --order" not in run.err


def test_options_reach_disaggregate(call):
    line = "disaggregate annual.csv --indicators retail.csv --method"
    options = call(f"{line} litterman --noise largest --uncertain-params")[2]
    assert options["noise"] == "largest" and options["uncertain_params"]
    assert call(f"{line} guerrero --reps 99")[2]["reps"] == 99
