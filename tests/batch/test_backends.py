"""The programs that users get, on a CPU and on an accelerator. No GPU is run."""

import json
import os
import subprocess
import sys

import as_accelerator
import both_scans
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tagg_jax as tg


def report_of(script, *arguments, **variables):
    command = [sys.executable, script.__file__, *arguments]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    return report_of(as_accelerator, tmp_path_factory.mktemp("cache"), JAX_NUM_CPU_DEVICES="3")


@pytest.fixture(scope="module")
def scans():
    return report_of(both_scans, XLA_FLAGS="")


@pytest.mark.parametrize("name", as_accelerator.RUN)
def test_wide_chunks_on_three_devices_give_the_fits_of_the_cpu(wide, name):
    devices, lanes = map(set, zip(*wide["programs"][name], strict=True))
    assert len(devices) > 1 and lanes == {8 if name == "short of memory" else 16}
    assert_allclose(wide["loglik"][name], tg.fit_many(*as_accelerator.RUN[name]).loglik, rtol=1e-8)


@pytest.mark.parametrize("name", as_accelerator.VERBS)
def test_verbs_on_unequal_series_are_as_wide_as_their_chunks(wide, name):
    devices, lanes = map(set, zip(*wide["verbs"][name]["calls"], strict=True))
    assert len(devices) > 1 and lanes == {16}
    fits = tg.fit_many(as_accelerator.RUN["complete"][0], as_accelerator.RAGGED)
    assert_allclose(
        wide["verbs"][name]["numbers"], np.ravel(as_accelerator.VERBS[name](fits)), 1e-6
    )


def test_the_disk_cache_keeps_an_accelerators_programs(wide):
    numbers, counts = wide["stored"]
    assert counts["hits"] and not counts.get("misses")
    assert_allclose(numbers, wide["verbs"]["forecast"]["numbers"])


@pytest.mark.parametrize("name", as_accelerator.EXPORTED)
def test_the_wide_program_is_exported_for_cuda_with_nothing_for_the_host(wide, name):
    assert wide["exported"][name] == {"lanes": 8, "host": []}


@pytest.mark.parametrize("name", both_scans.FILTERS | both_scans.ANALYSES)
def test_the_kernel_hint_changes_no_number_of_an_optimised_filter(scans, name):
    hinted, plain = scans["hinted"][name], scans["plain"][name]
    assert hinted["hinted"] and not plain["hinted"]
    assert np.isfinite(plain["numbers"]).mean() > 0.8
    assert_allclose(hinted["numbers"], plain["numbers"], rtol=1e-10, atol=1e-12)
