import json
import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import tagg_jax as tg
from tagg_jax.cli import main


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture(scope="session")
def frames():
    rng = np.random.default_rng(8)
    months = pd.period_range("2010-01", periods=96, freq="M", name="date")
    fine = 20 + lfilter([1], [1, -0.6], rng.normal(size=(96, 2)), axis=0)
    fine[60:, 0] += 5
    fine = pd.DataFrame(fine, months, ["north", "=south"])
    season = 0.1 * np.sin(np.arange(96) * np.pi / 6)
    logs = np.cumsum(rng.normal(0, 0.01, 96)) + season + rng.normal(0, 0.01, 96)
    retail = pd.DataFrame({"retail": 100 * np.exp(logs)}, months)
    k = rng.integers(1, 5, 32)
    price = lfilter([1], [1, -0.7], rng.normal(size=130))[k.cumsum() - 1]
    return {
        "fine": fine,
        "sales": fine.groupby(months.asfreq("Q")).sum().assign(flat=5.0),
        "trades": pd.DataFrame({"price": price, "k": k}),
        "retail": retail,
        "quarterly": retail[:36].groupby(months[:36].asfreq("Q")).sum(),
        "monthly": retail[36:].rename(columns=str.upper),
        "annual": (fine + 2 * retail.to_numpy()).groupby(months.asfreq("Y")).sum()[:-1],
    }


@pytest.fixture
def tagg(frames, tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds each of `frames` as a CSV file."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TAGG_CACHE", "0")
    monkeypatch.setenv("TAGG_CACHE_DIR", str(tmp_path / "cache"))
    for name, frame in frames.items():
        frame.to_csv(f"{name}.csv", index=frame.index.name is not None)

    def run(line):
        return Run(main(shlex.split(line)), *capsys.readouterr())

    return run


class Reached(BaseException):
    """Carries the arguments of the computation out of a command, which saves compiling it."""


@pytest.fixture
def call(tagg, monkeypatch):
    def stop(model, data, /, **options):
        raise Reached(model, data, options)

    def run(line):
        with pytest.raises(Reached) as reached:
            pytest.fail(tagg(line).err)
        return reached.value.args

    monkeypatch.setattr(tg, "fit_many", stop)
    monkeypatch.setattr(
        tg, "seasonal_models", lambda data, model, **more: stop(model, data, **more)
    )
    monkeypatch.setattr(tg, "disaggregate", lambda data, method, **more: stop(method, data, **more))
    return run
