import os
import signal

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tagg_jax as tg
from tagg_jax.batch import _checkpoint
from tagg_jax.estimation import _fitter
from tagg_jax.inference import _study

MODEL = tg.ARIMA((1, 0, 0))
K = np.random.default_rng(0).integers(1, 5, 60)
LIKE = tg.Aggregated(np.zeros(60), K, how="sum")
REPS = 1100


@pytest.fixture(scope="module", autouse=True)
def one_chunk_size():
    """The same programs on any number of cores."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tagg_jax.batch._devices._CHUNKS", (1, 512))
        yield


@pytest.fixture(scope="module")
def params():
    return MODEL.params(ar=[0.5], mean=2.0, sigma=1.5)


@pytest.fixture(scope="module")
def study(params):
    return tg.study(MODEL, params, LIKE, REPS, seed=4)


def assert_same(fits, others):
    for name in ("loglik", "cov", "status"):
        assert_array_equal(getattr(fits, name), getattr(others, name))


def test_study_is_simulate_then_fit_many(study, params):
    key = jax.random.fold_in(jax.random.key(4), 700)
    assert_allclose(study.fits[700].data.x, MODEL.simulate(key, params, LIKE).x, rtol=1e-12)
    assert_same(study.fits, tg.fit_many(MODEL, study.fits.data))


def test_summary_and_plot(study):
    import matplotlib.pyplot as plt

    assert list(study.summary()) == ["truth", "mean", "bias", "rmse", "coverage", "mcse"]
    row = study.summary(0.9, full=True).loc["mean"]
    errors, se = study.fits.params.mean - 2, study.fits.se.mean
    expected = {
        "truth": 2,
        "bias": errors.mean(),
        "rmse": np.sqrt(np.mean(errors**2)),
        "coverage": np.mean(np.abs(errors) < 1.6448536 * se),
        "mcse": errors.std(ddof=1) / np.sqrt(REPS),
        "failed": 0,
    }
    assert_allclose(row[list(expected)], list(expected.values()))
    assert abs(row["bias"]) < 4 * row["mcse"] and 0.84 < row["coverage"] < 0.93
    assert row["rmse_mcse"] == pytest.approx(row["rmse"] / np.sqrt(2 * REPS), rel=0.15)
    assert study.summary(truth={"mean": 0}).loc["mean", "bias"] == pytest.approx(row["mean"])
    with pytest.raises(ValueError, match="'phi'"):
        study.summary(truth={"phi": 0})
    assert [ax.lines[0].get_xdata()[0] for ax in study.plot()] == [0.5, 2.0, 1.5]
    plt.close("all")


def test_failures_are_counted_and_large_data_drawn_again(params, monkeypatch):
    def like(key):
        blank = jax.numpy.where(jax.random.uniform(key) < 0.1, np.nan, 0.0)
        return tg.Aggregated(blank + np.zeros(60), K, how="sum")

    monkeypatch.setattr(_study, "_KEPT_VALUES", 0)
    with pytest.warns(tg.FitWarning, match="fits failed"):
        found = tg.study(MODEL, params, like, 600)
    blank = tg.monte_carlo(lambda key: jax.random.uniform(jax.random.split(key)[0]) < 0.1, 600)
    assert_array_equal(found.fits.converged, ~blank)
    assert found.failed == found.counts["degenerate"] == blank.sum()
    assert f"{blank.sum()} degenerate" in repr(found)
    assert np.isfinite(found.summary().to_numpy()).all()
    one = found.fits[~blank][-1]
    assert MODEL.loglik(one.params, one.data) == pytest.approx(one.loglik)
    data = found.fits.data
    assert data.x.shape == (600, 60) and data.how == "sum" and data.exog is None
    assert_allclose(data.x[~blank][-1], one.data.x)
    assert_allclose(found.fits[5:9].data.values, data.x[5:9])
    with pytest.raises(AttributeError, match=r"fits\[i\].data"):
        data.windows()


def test_checkpoints_of_fits(study, params, tmp_path, monkeypatch):
    data, many, own = study.fits.data, tmp_path / "many", tmp_path / "study"
    tg.fit_many(MODEL, data, chunk=512, checkpoint=many)
    tg.study(MODEL, params, LIKE, 600, seed=4, chunk=512, checkpoint=own)
    min(many.glob("rows-*")).unlink()
    live, estimate = [], _fitter.fit_arima

    def counted(*args, **options):
        if isinstance(args[-1].live, np.ndarray):
            live.append(args[-1].live.sum())
        return estimate(*args, **options)

    monkeypatch.setattr(_fitter, "fit_arima", counted)
    assert_same(tg.fit_many(MODEL, data, chunk=512, checkpoint=many), study.fits)
    assert_same(
        tg.study(MODEL, params, LIKE, REPS, seed=4, chunk=512, checkpoint=own).fits, study.fits
    )
    assert sorted(live) == [76, 512, 512]

    x = data.x.copy()
    x[-1, -1] += 1e-9
    with pytest.raises(ValueError, match="its data"):
        tg.fit_many(MODEL, tg.Aggregated(x, K, how="sum"), checkpoint=many)
    with pytest.raises(ValueError, match="its options"):
        tg.fit_many(MODEL, data, max_steps=50, checkpoint=many)
    with pytest.raises(ValueError, match=r"its options \(optimizer"):
        tg.fit_many(MODEL, data, optimizer=optax.sgd(0.1), max_steps=400, checkpoint=many)
    with pytest.raises(ValueError, match="its simulation"):
        tg.study(MODEL, MODEL.params(sigma=1.0), LIKE, 600, seed=4, checkpoint=own)
    with pytest.raises(ValueError, match="its kind"):
        tg.fit_many(MODEL, data, checkpoint=own)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_cluster_that_loses_a_worker(study, params, tmp_path, monkeypatch):
    import dask
    from distributed import Client, LocalCluster

    def trial(key):
        return jax.random.normal(key, (3,)).cumsum()

    monkeypatch.setattr("tagg_jax.batch._workers._CLUSTER_BACKLOG", 8)
    # The scheduler answers health checks over HTTP even with no dashboard.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    quiet = {"dashboard_address": None, "scheduler_kwargs": scheduler}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster,
        Client(cluster, timeout=600) as client,
    ):
        pids, write = list(client.run(os.getpid).values()), _checkpoint.Checkpoint.write
        assert len(pids) == 2

        def write_and_kill(self, *chunk):
            write(self, *chunk)
            if len(list(tmp_path.glob("rows-*"))) == 10:
                os.kill(pids.pop(), signal.SIGKILL)

        monkeypatch.setattr(_checkpoint.Checkpoint, "write", write_and_kill)
        found = tg.monte_carlo(trial, 2000, chunk=32, executor=client, checkpoint=tmp_path)
        assert len(pids) == 1
        assert_array_equal(found, tg.monte_carlo(trial, 2000, chunk=32))

        assert_same(tg.fit_many(MODEL, study.fits.data, executor=client), study.fits)
        assert_same(tg.study(MODEL, params, LIKE, REPS, seed=4, executor=client).fits, study.fits)
    with pytest.raises(ValueError, match="closed"):
        tg.monte_carlo(trial, 5, executor=client)
