import json
import os
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from dense_reference import close
from engine_reference import ARMA, N, sample

import tagg_jax as tg

FIXTURES = Path(__file__).parent / "saved"


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2000Q1", periods=N, freq="Q-MAR", name="when"),
        pd.date_range("2020-03-01", periods=N, freq="D", tz="Europe/Berlin"),
        pd.Index([f"row {i}" for i in range(N)]),
        pd.RangeIndex(N),
    ],
)
def test_round_trip(index, tmp_path):
    fit = tg.fit(ARMA, pd.Series(sample(0, k=1).x, index))
    fit.save(tmp_path / "fit")
    assert_same(tg.load(tmp_path / "fit"), fit)


def test_a_ragged_batch_round_trips(tmp_path):
    fits = tg.fit_many(tg.ARIMA((1, 0, 0)), {"a": sample(1), "b": sample(2, n=50)})
    fits.save(tmp_path / "fits")
    assert_same(tg.load(tmp_path / "fits")["b"], fits["b"])


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.npz")), ids=lambda path: path.stem)
def test_files_from_every_format_version_open_whole(path):
    fit = tg.load(path)
    one = fit[0] if np.ndim(fit.loglik) else fit
    close(one.model.loglik(one.params, one.data), one.loglik)
    assert len(fit.to_frame())


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    fit, path = tg.fit(ARMA, sample(0)), tmp_path / "fit"
    path.write_bytes(b"old")

    def full(_):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        fit.save(path)
    assert path.read_bytes() == b"old" and list(tmp_path.iterdir()) == [path]


def test_foreign_damaged_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "fit.npz"
    tg.fit(ARMA, sample(0)).save(path)
    whole = path.read_bytes()
    middle = len(whole) // 2
    for content in (
        b"",
        b"text",
        whole[:middle],
        whole[:middle] + b"\xff" * 8 + whole[middle + 8 :],
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            tg.load(path)
    header = json.dumps({"format": "tagg_jax.fit", "version": 99}).encode()
    np.savez(path, header=np.frombuffer(header, np.uint8))
    with pytest.raises(ValueError, match="version 99"):
        tg.load(path)
