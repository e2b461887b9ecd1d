import gc
import os
import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import shape_checks
import threadpoolctl

TESTS = Path(__file__).parent

# Tests spend their time compiling. These flags change the speed of the code, not what it computes.
FLAGS = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):
    FLAGS += [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_cpu_opt_preset=FAST_COMPILE",
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion",
    ]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "0")
os.environ.setdefault("MPLBACKEND", "Agg")
# When the workers fill the cores, BLAS's threads spin while they wait for each other. The variable
# reaches the libraries and processes that are still to start, and the call those that have.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
threadpoolctl.threadpool_limits(1, "blas")

# Tracing makes millions of objects that stay, which the collector would visit again and again.
gc.set_threshold(100_000, 50, 100)

shape_checks.install()


@pytest.fixture(autouse=True)
def true_annotations():
    shape_checks.calls.clear()
    yield
    found = sorted(shape_checks.mismatches)
    shape_checks.mismatches.clear()
    assert not found, "\n".join(found)


@pytest.fixture
def rng():
    return np.random.default_rng(20)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the slow tests, and keep each folder in one worker, where its tests share programs."""
    lines = (TESTS / "quick.txt").read_text(encoding="utf-8").splitlines()
    quick = {(TESTS / file, test) for file, _, test in (line.partition("::") for line in lines)}
    for item in items:
        if quick.isdisjoint({(item.path, ""), (item.path, item.originalname)}):
            item.add_marker(pytest.mark.slow)
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.parent.name))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def compilations(monkeypatch):
    """The names of the programs that XLA compiles during a test."""
    import jax

    # A release of programs, which depends on the tests that ran before, waits until after this one.
    monkeypatch.setattr("tagg_jax._programs._CROWDED", 0.95)
    names = []

    def record(event, _seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield names
    jax.monitoring.unregister_event_duration_listener(record)
