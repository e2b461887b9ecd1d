"""What Dask's workers are sent, and what they refuse."""

import importlib
import pickle
import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tagg_jax as tg
from tagg_jax.batch import _workers

MODULE = """
import jax

SCALE = 1.0

def trial(key):
    return SCALE * jax.random.normal(key)
"""


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    # The scheduler answers health checks over HTTP even with no dashboard.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    quiet = {"dashboard_address": None, "scheduler_kwargs": scheduler}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster,
        Client(cluster, timeout=600) as client,
    ):
        yield client


def is_emptied(client):
    deadline = time.time() + 120
    while client.cluster.scheduler.tasks and time.time() < deadline:
        time.sleep(0.05)
    return not client.cluster.scheduler.tasks


@pytest.mark.parametrize(
    ("setting", "value"), [("threefry_partitionable", False), ("default_prng_impl", "rbg")]
)
def test_workers_use_the_generator_of_the_client(client, setting, value):
    def trial(key):
        return jax.random.normal(key, (3,))

    usual = tg.monte_carlo(trial, 40)
    with getattr(jax, setting)(value):
        remote, local = (tg.monte_carlo(trial, 40, executor=where) for where in (client, None))
    assert_array_equal(remote, local)
    assert not np.any(remote == usual)


def test_a_changed_global_is_refused_and_nothing_is_left(client, tmp_path, monkeypatch):
    (tmp_path / "scaled_trial.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    client.run(lambda folder=str(tmp_path): __import__("sys").path.append(folder))
    module = importlib.import_module("scaled_trial")
    assert_array_equal(
        tg.monte_carlo(module.trial, 40, executor=client), tg.monte_carlo(module.trial, 40)
    )
    module.SCALE = 2.0
    with pytest.raises(ValueError, match="traced another trial") as kept:
        tg.monte_carlo(module.trial, 4000, chunk=8, executor=client, checkpoint=tmp_path / "run")
    assert not list(tmp_path.glob("run/rows-*"))
    # The traceback holds the run's frames, as a notebook would.
    assert kept.traceback and is_emptied(client)


def test_a_closure_is_sent_once(client, monkeypatch):
    table, sizes, submit = np.arange(200_000.0), [], client.submit

    def measured(function, *args, **options):
        sizes.append(sum(len(arg) for arg in args if isinstance(arg, bytes)))
        return submit(function, *args, **options)

    monkeypatch.setattr(client, "submit", measured)
    found = tg.monte_carlo(lambda key: jax.random.choice(key, table), 400, chunk=8, executor=client)
    assert len(sizes) > 50 and table.nbytes < sum(sizes) < 1.2 * table.nbytes
    assert np.isin(found, table).all() and is_emptied(client)


def test_another_release_is_refused():
    pickled = _workers._PickledWork.of(_workers.Work(abs))._replace(
        release="tagg_jax 0, jax 0", label=""
    )
    with pytest.raises(ValueError, match="install the same versions"):
        _workers._compute_on_worker(pickle.dumps(pickled), b"", 1)
