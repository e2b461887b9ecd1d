import os
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stored_runs import contents

import tagg_jax as tg
from tagg_jax.batch import _checkpoint
from tagg_jax.batch._trial import Trial


def keys(seed, reps):
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), jnp.arange(reps))


def normals(seed, reps):
    return jax.vmap(jax.random.normal)(keys(seed, reps))


@pytest.fixture
def computed(monkeypatch):
    """The first row of every chunk that is computed."""
    firsts, rows = [], Trial.rows

    def counted(self, numbers, tile):
        firsts.append(numbers[0])
        return rows(self, numbers, tile)

    monkeypatch.setattr(Trial, "rows", counted)
    return firsts


@pytest.mark.parametrize("chunk", [None, 1, 45])
def test_any_pytree_whatever_the_chunk(chunk):
    def trial(key):
        return {"key": key, "pair": (jax.random.bits(key, (2,)), 1.5), "none": None}

    found = tg.monte_carlo(trial, 100, seed=7, chunk=chunk)
    assert (found["key"] == keys(7, 100)).all()
    assert_array_equal(found["pair"][0], jax.vmap(trial)(keys(7, 100))["pair"][0])
    assert_array_equal(found["pair"][1], np.full(100, 1.5))


def test_a_million_replications_with_a_bar(capsys):
    draws = tg.monte_carlo(jax.random.uniform, 1_000_000, progress=True)
    assert len(np.unique(draws)) == 1_000_000
    assert draws[-1] == jax.random.uniform(jax.random.fold_in(jax.random.key(0), 999_999))
    assert "1000000/1000000" in capsys.readouterr().err


def test_a_rerun_sees_what_the_trial_reads():
    state = {"scale": 1.0, "shift": np.zeros(3)}

    def trial(key):
        return state["scale"] * jax.random.normal(key) + state["shift"]

    first = tg.monte_carlo(trial, 40)
    state["shift"] = np.ones(3)
    assert_allclose(tg.monte_carlo(trial, 40), first + 1)
    state["scale"] = 2.0
    assert_allclose(tg.monte_carlo(trial, 40), 2 * first + 1)


@pytest.mark.parametrize(
    "options, error, message",
    [
        ({"trial": 3}, TypeError, "trial"),
        ({"trial": lambda key: None}, ValueError, "at least one array"),
        ({"reps": 0}, ValueError, "reps"),
        ({"reps": 1e3}, TypeError, "reps"),
        ({"reps": 1 << 40}, ValueError, "reps"),
        ({"seed": 1 << 63}, ValueError, "seed"),
        ({"chunk": 0}, ValueError, "chunk"),
        ({"executor": "cluster"}, TypeError, "Client"),
        ({"checkpoint": True}, TypeError, "checkpoint"),
        ({"checkpoint": __file__}, ValueError, "folder"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        tg.monte_carlo(**{"trial": jax.random.normal, "reps": 5} | options)


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_draws_of_any_generator_are_those_of_one_replication(generator):
    def trial(key):
        return jax.random.bits(key, (2,))

    with jax.default_prng_impl(generator):
        alone = [trial(jax.random.fold_in(jax.random.key(0), i)) for i in range(40)]
        for chunk in (None, 7):
            assert_array_equal(tg.monte_carlo(trial, 40, chunk=chunk), alone)


def test_checkpoint_does_only_what_is_missing_or_damaged(tmp_path, computed):
    def run(reps=100, chunk=20):
        computed.clear()
        return tg.monte_carlo(jax.random.normal, reps, chunk=chunk, checkpoint=tmp_path / "a" / "b")

    first, folder = run(), tmp_path / "a" / "b"
    assert_array_equal(run(), first)
    assert computed == []
    paths = sorted(folder.glob("rows-*"))
    paths[0].unlink()
    paths[1].write_bytes(paths[1].read_bytes()[:200])
    paths[3].write_bytes(paths[3].read_bytes().replace(first[70].tobytes(), bytes(8)))
    (folder / "tagg-run.json").write_text("{")
    with pytest.warns(RuntimeWarning, match="2 damaged"):
        assert_array_equal(run(), first)
    assert sorted(computed) == [0, 20, 60]
    assert_array_equal(run(50, 45), first[:50])
    assert computed == []
    assert_allclose(run(140), normals(0, 140), rtol=1e-14)
    assert sorted(computed) == [100, 120]


def test_checkpoint_survives_ctrl_c(tmp_path, computed, monkeypatch):
    write = _checkpoint.Checkpoint.write

    def interrupted(self, *chunk):
        if len(list(tmp_path.glob("rows-*"))) == 3:
            raise KeyboardInterrupt
        write(self, *chunk)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_checkpoint.Checkpoint, "write", interrupted)
        tg.monte_carlo(jax.random.normal, 2000, chunk=20, checkpoint=tmp_path)
    assert len(computed) < 100
    computed.clear()
    found = tg.monte_carlo(jax.random.normal, 2000, chunk=20, checkpoint=tmp_path)
    assert len(computed) == 97
    assert_allclose(found, normals(0, 2000), rtol=1e-14)


def test_another_run_is_refused_and_nothing_is_touched(tmp_path):
    def trial(scale=1.0, table=(1.0, 2.0), function=jnp.sin, factor=1.0):
        def on_host(x):
            return factor * x

        def run(key):
            x = scale * function(jax.random.normal(key)) * np.array(table)
            return jax.pure_callback(on_host, x, x, vmap_method="expand_dims")

        return run

    first = tg.monte_carlo(trial(), 8, checkpoint=tmp_path)
    with pytest.warns(RuntimeWarning, match="callback.* taken on trust"):
        assert_array_equal(tg.monte_carlo(trial(), 8, checkpoint=tmp_path), first)
    for _ in ("with the manifest", "and without"):
        before = contents(tmp_path)
        with pytest.raises(ValueError, match="differs in its seed"):
            tg.monte_carlo(trial(), 8, seed=1, checkpoint=tmp_path)
        for other in (
            trial(2.0),
            trial(table=(1.0, 3.0)),
            trial(function=jnp.cos),
            trial(factor=2.0),
        ):
            with pytest.raises(ValueError, match="differs in its trial"):
                tg.monte_carlo(other, 8, checkpoint=tmp_path)
        assert contents(tmp_path) == before
        (tmp_path / "tagg-run.json").unlink(missing_ok=True)


KILLED = """
import sys, threading, jax, tagg_jax as tg
from tagg_jax.batch._trial import Trial

rows = Trial.rows

def stalling(self, numbers, tile):
    print(jax.numpy.zeros(()).device.id, end=" ", flush=True)
    if numbers[0] >= 400:
        threading.Event().wait()
    return rows(self, numbers, tile)

Trial.rows = stalling
model = tg.ARIMA((1, 0, 0))
params = model.params(ar=[0.5], sigma=1.0)
options = {"chunk": 20, "checkpoint": sys.argv[1]}
tg.monte_carlo(lambda key: model.simulate(key, params, [0] * 9).x, 500, **options)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_three_devices_share_a_run_that_is_killed_and_resumed(tmp_path, computed):
    command, deadline = [sys.executable, "-c", KILLED, str(tmp_path)], time.time() + 900
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as child:
        while len(list(tmp_path.glob("rows-*"))) < 20 and child.poll() is None:
            if time.time() > deadline:
                break
            time.sleep(0.1)
        child.send_signal(signal.SIGKILL)
        assert set(child.stdout.read().replace(" ", "")) == set("012")
    model = tg.ARIMA((1, 0, 0))
    params = model.params(ar=[0.5], sigma=1.0)

    def trial(key):
        return model.simulate(key, params, [0] * 9).x

    resumed = tg.monte_carlo(trial, 500, chunk=20, checkpoint=tmp_path)
    assert sorted(computed) == [400, 420, 440, 460, 480]
    assert_array_equal(resumed, tg.monte_carlo(trial, 500, chunk=20))


def test_a_checkpoint_outlives_an_upgrade_but_not_a_change_of_trial(
    tmp_path, monkeypatch, computed
):
    before = tg.monte_carlo(jax.random.normal, 40, chunk=8, checkpoint=tmp_path)
    monkeypatch.setattr(_checkpoint, "_software", lambda: "a later release")
    stored = contents(tmp_path)
    with pytest.raises(ValueError, match="does not reproduce"):
        tg.monte_carlo(jax.random.uniform, 40, chunk=8, checkpoint=tmp_path)
    assert contents(tmp_path) == stored

    def rewritten(key):
        return jax.random.normal(key) * 2 / 2

    computed.clear()
    with pytest.warns(RuntimeWarning, match="40 rows from other software"):
        after = tg.monte_carlo(rewritten, 48, chunk=8, checkpoint=tmp_path)
    assert_array_equal(after[:40], before)
    assert sorted(computed) == [0, 8, 16, 24, 32, 40]


def test_a_trial_shares_its_program_across_constants_but_not_across_generators(compilations):
    def trial(shift):
        return lambda key: jax.random.normal(key, (3,)) + shift

    tg.monte_carlo(trial(np.zeros(3)), 4)
    compilations.clear()
    usual = tg.monte_carlo(trial(np.ones(3)), 4)
    assert not compilations
    with jax.threefry_partitionable(False):
        found = tg.monte_carlo(trial(np.ones(3)), 4)[0]
        expected = trial(1)(jax.random.fold_in(jax.random.key(0), 0))
    assert np.allclose(found, expected) and not np.allclose(found, usual[0])
