"""Programs kept on disk."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import tagg_jax as tg
from tagg_jax import _cache, _compile, _release

Y = np.random.default_rng(0).normal(size=50)
MODEL = tg.ARIMA((1, 0, 0))


@pytest.fixture
def enable(tmp_path, monkeypatch):
    """Start with nothing loaded, as a new process does, and return the store."""
    monkeypatch.setattr(_compile, "store", None)

    def enable():
        _compile.store = None
        assert tg.enable_cache(tmp_path / "cache") == tmp_path / "cache" / "compiled"
        return _compile.store

    return enable


def loglik():
    return float(MODEL.loglik(MODEL.params(ar=[0.5], sigma=1.0), Y))


SCRIPT = """
import sys, jax, numpy as np, tagg_jax as tg
events = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, fun_name="", **rest: events.append(fun_name)
)
tg.enable_cache(sys.argv[1])
fit = tg.fit(tg.ARIMA((1, 0, 0)), np.random.default_rng(0).normal(size=50))
print(float(fit.loglik), float(fit.forecast(3).se[2]), [e for e in events if "cholesky" not in e])
"""


def test_another_process_neither_traces_nor_compiles(enable, tmp_path):
    enable()
    fit = tg.fit(MODEL, Y)
    expected = f"{float(fit.loglik)} {float(fit.forecast(3).se[2])} "
    command = [sys.executable, "-c", SCRIPT, tmp_path / "cache"]
    printed = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    assert printed.startswith(expected)
    assert not any(name in printed for name in ("search", "second_order", "forecast"))


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:-9] + b"?" + b[-8:]]
)
def test_a_damaged_entry_is_replaced(enable, damage):
    store, expected = enable(), loglik()
    (entry,) = store.folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    for counts in ({"misses": 1}, {"hits": 1}):
        store = enable()
        assert loglik() == expected and store.counts == counts


def test_another_release_has_its_own_entries(enable, monkeypatch):
    enable(), loglik()
    monkeypatch.setattr(_cache, "_machine", lambda: "a later release")
    store, _ = enable(), loglik()
    assert store.counts == {"misses": 1}


def test_a_users_code_is_known_by_what_it_computes(enable):
    for factor, counts in ((2.0, {"misses": 1}), (3.0, {"misses": 1}), (2.0, {"hits": 1})):
        store = enable()
        program = _compile.compiled(lambda x, label, factor=factor: (factor * x, label))
        assert program(np.ones(()), "text") == (factor, "text")
        assert store.counts == counts


def test_a_program_from_the_cache_of_jax_is_not_stored_again(enable, tmp_path):
    settings = {
        "jax_compilation_cache_dir": str(tmp_path / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        store, expected = enable(), loglik()
        next(store.folder.iterdir()).unlink()
        assert [enable() and loglik() for _ in range(2)] == [expected] * 2
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()


def test_a_callback_is_never_stored(enable):
    store, shape = enable(), jax.ShapeDtypeStruct((), float)
    assert _compile.compiled(lambda x: jax.pure_callback(np.cos, shape, x))(np.zeros(())) == 1
    assert not list(store.folder.iterdir())


@pytest.mark.skipif(os.name != "posix", reason="checks permission bits")
def test_the_folder_is_private_and_bounded(enable, monkeypatch):
    folder = enable().folder
    assert folder.stat().st_mode & 0o777 == 0o700
    monkeypatch.setattr(_cache, "MAX_BYTES", 1)
    loglik()
    assert not list(folder.iterdir())
    folder.chmod(0o777)
    with pytest.warns(tg.DataWarning, match="other users can write"):
        assert tg.enable_cache(folder.parent) is None
    assert _compile.store is None
    with pytest.raises(TypeError, match="path of a folder"):
        tg.enable_cache(3)


def test_closed_over_arrays_and_the_kernel_hint_are_part_of_the_key(enable, monkeypatch):
    def counts(value):
        store, weights = enable(), np.r_[np.zeros(400), value]
        assert _compile.compiled(lambda x: (x * weights).sum())(np.ones(401)) == value
        return store.counts

    assert [counts(value) for value in (1, 2, 1)] == [{"misses": 1}, {"misses": 1}, {"hits": 1}]
    monkeypatch.setenv("TAGG_PLAIN_SCAN", "1")
    assert counts(1) == {"misses": 1}


def test_code_that_was_loaded_does_not_pass_for_the_files_on_disk(tmp_path, monkeypatch):
    (path := tmp_path / "module.py").write_text("old = 1")
    monkeypatch.setattr(_release, "_FILES", [str(path)])

    def imported():
        monkeypatch.setattr(_release, "_LOADED", _release._source(_release._stamps()))
        return _release.release()

    old = imported()
    path.write_text("newer = 2")
    assert len({old, _release.release(), imported()}) == 3


def test_a_program_is_read_back_for_the_default_device(enable):
    device = jax.local_devices()[-1]
    for counts in ({"misses": 1}, {"hits": 1}):
        plain = _compile.Program(lambda arrays: [2 * arrays[0]], [])
        with jax.default_device(device):
            store = enable()
            (found,) = store.fetch((plain,), plain, [np.ones(2)], {}).executable([np.ones(2)])
        assert store.counts == counts and found.devices() == {device} and found.tolist() == [2, 2]
