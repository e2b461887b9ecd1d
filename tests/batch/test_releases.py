"""Checkpoints that another release wrote."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stored_runs import (
    AR1,
    COMPUTED,
    DESCRIBED,
    contents,
    open_only,
    run_list,
    run_study,
    run_trial,
)

import tagg_jax as tg
from tagg_jax.batch import _checkpoint
from tagg_jax.estimation import _many

SAVED = Path(__file__).parent / "saved"

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::tagg_jax.FitWarning")


@pytest.fixture(params=range(1, _checkpoint.VERSION + 1))
def saved(request, tmp_path, monkeypatch):
    """A copy of the runs that were stored in each format."""
    monkeypatch.setattr(_checkpoint, "_software", lambda: "a later release")
    return shutil.copytree(SAVED / f"format{request.param}", tmp_path / "saved")


@pytest.mark.parametrize("name", COMPUTED)
def test_a_stored_run_is_finished_and_its_files_are_kept(saved, name):
    before, fresh = contents(saved / name), COMPUTED[name]()
    for _ in ("with a chunk missing", "and with chunks of two releases"):
        with pytest.warns(RuntimeWarning, match="taken on trust"):
            resumed = COMPUTED[name](checkpoint=saved / name)
        if name == "trial":
            assert_array_equal(resumed["rejected"], fresh["rejected"])
            assert (resumed["key"] == fresh["key"]).all()
        else:
            assert_array_equal(resumed.nobs, fresh.nobs)
            assert resumed.rival.ar.shape == fresh.params.ar.shape
            assert np.isnan(resumed.rival_loglik).all()  # These windows hide nothing.
            assert np.median(np.abs(resumed.loglik - fresh.loglik)) < 1e-6
    assert before.items() < contents(saved / name).items()


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("trial", {"critical": 2.576}, "does not reproduce"),
        ("trial", {"critical": 2.08}, "does not reproduce"),  # One row of the 400 changes.
        ("list", {"last": 1e-9}, "its options"),
        ("list", {"cov": "opg"}, "its options"),
        ("list", {"max_steps": 399}, "its options"),
        ("list", {"key": jax.random.key(5)}, "its options"),
        ("list", {"model": AR1}, "its model"),
        ("study", {"seed": 1}, "its seed"),
        ("study", {"starts": 2}, "its options"),
        ("study", {"ar": 0.501}, "its simulation|does not reproduce"),
    ],
)
def test_another_call_is_refused(saved, name, change, cause):
    before = contents(saved / name)
    with pytest.raises(ValueError, match=cause):
        COMPUTED[name](checkpoint=saved / name, **change)
    assert contents(saved / name) == before


def test_another_kind_of_run_is_refused(saved):
    for run, name in ((run_trial, "study"), (run_study, "list"), (run_list, "trial")):
        with pytest.raises(ValueError, match="its kind"):
            run(checkpoint=saved / name)


@pytest.mark.parametrize("name", DESCRIBED)
def test_every_model_and_container_is_recognised(saved, name, monkeypatch):
    monkeypatch.setattr(
        "tagg_jax.estimation._run_identity._fit_program", lambda *_: _checkpoint.ProgramDigest({})
    )
    manifest = json.loads((saved / "manifests.json").read_text())[name]
    (saved / "tagg-run.json").write_text(json.dumps(manifest))
    open_only(name, saved)
    with pytest.raises(ValueError, match="its options"):
        open_only(name, saved, max_steps=7)


def test_fits_stand_after_the_search_has_changed(saved, monkeypatch):
    with pytest.warns(RuntimeWarning, match="taken on trust"):
        stored = run_list(checkpoint=saved / "list")
    search = _many.Fitter.__call__

    def elsewhere(*inputs):
        found = search(*inputs)
        return found._replace(params=0.9 * found.params, loglik=found.loglik + 1)

    monkeypatch.setattr(_many.Fitter, "__call__", elsewhere)
    with pytest.warns(RuntimeWarning, match="taken on trust"):
        assert_allclose(run_list(checkpoint=saved / "list").loglik, stored.loglik, rtol=0)


def test_a_later_format_is_refused(tmp_path):
    later = {"format": _checkpoint.FORMAT, "version": _checkpoint.VERSION + 1}
    (tmp_path / "tagg-run.json").write_text(json.dumps(later))
    with pytest.raises(ValueError, match="upgrade"):
        run_trial(checkpoint=tmp_path)


def test_a_trial_that_returned_whole_fits_is_resumed(tmp_path):
    """The folder is from the release that wrote format 2, whose search took other steps."""
    model = tg.ARIMA((1, 0, 0))
    params = model.params(ar=[0.6], sigma=1.0)

    def trial(key):
        return tg.fit(model, model.simulate(key, params, np.zeros(32)), cov=None)

    folder = shutil.copytree(SAVED / "format2_fits", tmp_path / "run")
    with pytest.warns(RuntimeWarning, match="4 rows from other software"):
        found = tg.monte_carlo(trial, 4, chunk=4, checkpoint=folder)
    np.testing.assert_allclose(found.loglik, [-43.620182, -41.027092, -38.884053, -52.151849])
    assert np.isnan(found.rival.ar).all()
