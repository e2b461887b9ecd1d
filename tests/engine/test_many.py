import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from dense_reference import close
from engine_reference import N, sample

import tagg_jax as tg
from tagg_jax.batch._groups import rounded

AR1 = tg.ARIMA((1, 0, 0))
LENGTH = 128  # What ragged series of up to N values are padded to.


def batch(seeds, n=LENGTH):
    series = [sample(seed, ma=0, n=n) for seed in seeds]
    return tg.Aggregated(np.stack([s.x for s in series]), np.stack([s.k for s in series]))


@pytest.fixture(scope="module")
def fits():
    return tg.fit_many(AR1, batch(range(20)))


def test_rows_equal_single_fits(fits):
    assert len(fits) == 20 and fits.converged.all()
    for i in (0, 17, -1):
        alone = tg.fit(AR1, fits[i].data)
        jax.tree.map(
            close,
            (fits[i].params, fits[i].se, fits[i].loglik),
            (alone.params, alone.se, alone.loglik),
        )
    close(fits[fits.params.ar[:, 0] > 0.7].loglik, fits.loglik[fits.params.ar[:, 0] > 0.7])
    close(fits.residuals()[3], fits[3].residuals())
    close(fits.forecast(2).mean[3], fits[3].forecast(2).mean)


def test_new_values_and_windows_compile_nothing(fits, compilations, rng):
    x = batch(range(30, 50)).x
    again = tg.fit_many(AR1, tg.Aggregated(x, rng.integers(1, 5, x.shape)))
    assert compilations == [] and len(again) == 20
    tg.fit_many(AR1, tg.Aggregated(x, rng.integers(1, 400, x.shape)))  # Another recursion.
    compilations.clear()
    tg.fit_many(AR1, tg.Aggregated(x[:13, 9:], rng.integers(1, 9000, x.shape)[:13, 9:]))
    assert compilations == []


def test_ragged_and_bad_rows_leave_the_others_alone():
    series = {
        "a": sample(1, n=N),
        "flat": tg.Aggregated(np.ones(9), 2),
        "b": sample(2, n=45),
        "inf": tg.Aggregated([np.inf, 1, 2], 2),
    }
    with pytest.warns(tg.FitWarning, match=r"2 of 4 fits failed .*'flat'"):
        fits = tg.fit_many(AR1, series)
    assert list(fits.to_frame().status) == ["converged", "degenerate", "converged", "not finite"]
    close(fits["a"].loglik, tg.fit(AR1, series["a"]).loglik)
    close(fits["b"].loglik, AR1.loglik(fits["b"].params, series["b"]))
    assert "2 converged, 1 degenerate" in fits.summary()


def test_a_wide_frame_a_warm_refit_and_progress(capsys):
    months = pd.period_range("2000-01", periods=LENGTH, freq="M")
    frame = pd.DataFrame(batch(range(3)).x.T, months, ["x", "y", "z"])
    fits = tg.fit_many(AR1, frame, progress=True)
    assert "3/3" in capsys.readouterr().err
    assert list(fits.to_frame().index) == ["x", "y", "z"]
    assert fits["y"].forecast(2).to_frame().index[0] == months[-1] + 1
    warm = tg.fit_many(AR1, frame, init=fits.params, cov=None)
    close(warm.loglik, fits.loglik)
    assert warm.steps.max() <= 2
    assert [ax.get_title() for ax in fits.plot()] == ["ar[0]", "mean", "sigma"]


def stored_batch():
    t = np.arange(20 * LENGTH).reshape(20, LENGTH)
    return tg.Aggregated((t * t % 101 + t % 50) / 8, 1 + t % 3)


def test_a_version_1_checkpoint_is_resumed(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "saved" / "v1_checkpoint", tmp_path / "run")
    written = {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    with pytest.warns(RuntimeWarning, match="taken on trust"):
        resumed = tg.fit_many(AR1, stored_batch(), checkpoint=folder)
    assert written == {path: path.stat().st_mtime_ns for path in folder.iterdir()}
    close(resumed.params.ar, tg.fit_many(AR1, stored_batch()).params.ar, 1e-5)


@pytest.mark.parametrize(
    ("data", "message"),
    [([], "empty"), (np.ones(5), "use fit"), ([[1, 2], [1, "x"]], "series 1")],
)
def test_mistakes_are_named(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tg.fit_many(AR1, data)


def test_a_large_batch_is_not_padded_by_many_fine_periods():
    stop = np.r_[3 * np.arange(1, 25), 72 + np.arange(1, 73)]
    data = tg.MixedFrequency(np.ones((2, 96)), np.r_[0, stop[:-1]], stop, how="last").broadcast()
    few, many = (rounded(tg.ARIMA((1, 0, 0)), data, series).periods for series in (2, 1000))
    assert (few, many) == (192, 144)
