"""Chunks that are too large for their device."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tagg_jax as tg
from tagg_jax.batch import _devices, _trial, _workers
from tagg_jax.batch._chunks import cut_rows
from tagg_jax.batch._scheduler import Scheduler
from tagg_jax.batch._tiles import filled


def test_an_accelerator_gets_wide_chunks():
    small, large = (_devices.Hardware(2, gigabytes << 30) for gigabytes in (2, 32))
    assert _devices.chunk_shape(10**6, 400, small) == (8192, 8192)
    assert _devices.chunk_shape(10**6, 4000, large) == (16384, 16384)
    assert _devices.chunk_shape(1000, 400, large) == (512, 512)
    assert _devices.chunk_shape(1000, 400, large, 100) == (100, 100)
    assert _devices.chunk_shape(1000, 10**9, small) == (1, 1)
    trial = _trial.Trial(lambda key: jax.random.normal(key, (400,)).sum(), 0)
    assert _devices.map_shape(trial.cost, 10**6, small, None) == (8192, 8192)


def test_no_program_runs_that_asks_for_more_than_the_device_has(monkeypatch, compilations):
    def trial(key):
        """Returns far more than its largest array, by which the first width is chosen."""
        return [np.float64(i) * jax.random.normal(key, (50,)) for i in range(150)]

    expected, memory, widths = tg.monte_carlo(trial, 256), 2 << 20, []
    within_memory = _trial.within_memory

    def watched(program, *args):
        found = within_memory(program, *args)
        widths.append(len(found[0]))
        return found

    monkeypatch.setattr(_trial, "within_memory", watched)
    monkeypatch.setattr(_workers, "local_hardware", lambda: _devices.Hardware(1, memory))
    monkeypatch.setattr(_workers, "device_memory", lambda device: memory)
    compilations.clear()
    assert_allclose(tg.monte_carlo(trial, 256), expected, rtol=1e-13)
    assert memory / 8 < max(widths) * 150 * 50 * 8 < memory
    assert len(compilations) <= 3


def run_with_room_for(width, error):
    def compute(numbers):
        if len(numbers) > width:
            raise error
        return {"square": numbers**2}

    chunks = cut_rows(150, 100, lambda first, stop: (filled(first, stop, 100),))
    return Scheduler().run(compute, chunks, unit="rows")[0]


def test_a_chunk_is_halved_until_it_fits():
    exhausted = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes")
    for width in (1, 7, 99):
        assert_array_equal(run_with_room_for(width, exhausted), np.arange(150) ** 2)
    with pytest.raises(MemoryError, match="a single series"):
        run_with_room_for(0, exhausted)
    with pytest.raises(RuntimeError, match="something else"):
        run_with_room_for(7, RuntimeError("something else"))
