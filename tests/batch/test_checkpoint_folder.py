"""Other runs and failing disks leave a checkpoint's files alone."""

import builtins
import errno
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from stored_runs import contents

import tagg_jax as tg
from tagg_jax.batch import _checkpoint

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def run(folder, trial=jax.random.normal, reps=60):
    return tg.monte_carlo(trial, reps, chunk=20, checkpoint=folder)


def test_a_second_run_is_kept_out_while_the_first_writes(tmp_path, monkeypatch):
    savez, refused = np.savez, []

    def interrupted(file, **arrays):
        with ThreadPoolExecutor(1) as other:
            refused.append(other.submit(run, tmp_path).exception())
        savez(file, **arrays)

    with monkeypatch.context() as patch:
        patch.setattr(np, "savez", interrupted)
        first = run(tmp_path)
    assert len(refused) == 3 and all("in use by another run" in str(error) for error in refused)
    assert_array_equal(run(tmp_path), first)
    assert len(contents(tmp_path)) == 4


@pytest.mark.parametrize("code", [errno.EIO, errno.ESTALE, errno.EMFILE, errno.EACCES])
def test_a_read_error_deletes_nothing(tmp_path, monkeypatch, code):
    first, failures = run(tmp_path), [code]
    before = contents(tmp_path)

    def unreliable(*args):
        if failures:
            raise OSError(failures.pop(), "passing trouble")
        return builtins.open(*args)

    monkeypatch.setattr(_checkpoint, "open", unreliable, raising=False)
    assert_array_equal(run(tmp_path), first)
    failures += [code, code]
    with pytest.raises(OSError, match="passing trouble"):
        run(tmp_path)
    assert contents(tmp_path) == before


def test_a_change_that_only_a_callback_knows_of_is_found(tmp_path):
    state = {"scale": 1.0}

    def trial(key):
        x = jax.random.normal(key)
        return jax.pure_callback(lambda x: x * state["scale"], x, x, vmap_method="expand_dims")

    run(tmp_path, trial)
    state["scale"] = 1.01
    with pytest.raises(ValueError, match="does not reproduce"):
        run(tmp_path, trial)
