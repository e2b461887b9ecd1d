"""Which calls share a compiled program, and how programs are released."""

import gc
import weakref

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tagg_jax as tg
from tagg_jax import _compile, _programs

Y = np.random.default_rng(0).normal(size=(2, 48))
ARIMA, SWITCHING = tg.ARIMA((1, 1, 0)), tg.MarkovSwitchingAR(2)
MODELS = {
    "sums": (ARIMA, lambda n: tg.Aggregated(Y[0, :n], 1 + np.arange(n) % 2, how="sum")),
    "mixed": (ARIMA, lambda n: tg.MixedFrequency(Y[0, :n], np.r_[:n], np.r_[2 : n + 2], how="sum")),
    "regimes": (SWITCHING, lambda n: Y[0, :n]),
    "continuous": (tg.ContinuousAR(1), lambda n: tg.Sampled(Y[0, :n], how="mean")),
    "var": (tg.VAR(1, dim=2), lambda n: Y.T[:n]),
}


@pytest.mark.parametrize("name", MODELS)
def test_lengths_and_horizons_share_programs_and_change_no_number(name, compilations):
    model, observe = MODELS[name]
    params = jax.device_get(eqx.filter_jit(model.start)(observe(40)))

    def verbs(n, h):
        data = observe(n)
        projections = model.smooth(params, data), model.forecast(params, data, h)
        bounds = [one.interval() for one in projections]
        return model.loglik(params, data), model.residuals(params, data), bounds

    verbs(36, 1)
    compilations.clear()
    found = [verbs(n, n - 36) for n in range(37, 42)][-1]
    assert not compilations
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(found))
    # Under `jit` nothing is padded.
    jax.tree.map(
        lambda *pair: assert_allclose(*pair, 1e-8, 1e-6), found, jax.jit(lambda: verbs(41, 5))()
    )


@pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")
def test_the_options_of_a_single_fit_are_data(compilations):
    model, k = tg.ARIMA((1, 0, 1)), 1 + np.arange(48) % 3
    first = tg.fit(model, tg.Aggregated(Y[0], k, how="sum"))
    compilations.clear()
    for how in ("mean", "last", "first"):
        tg.fit(model, tg.Aggregated(Y[0], k, how=how))
    for options in ({"cov": None}, {"init": first.params}, {"max_steps": 90}):
        tg.fit(model, first.data, **options)
    held = tg.fit(model, first.data, fixed={"ma": [0.0]})
    assert not compilations
    plain = tg.fit(tg.ARIMA((1, 0, 0)), first.data)
    assert_allclose([held.loglik, held.se.ar[0]], [plain.loglik, plain.se.ar[0]], 1e-5)


def test_a_ragged_batch_is_smoothed_as_its_series_are_alone():
    series = [MODELS["sums"][1](n) for n in (20, 41, 33)]
    fits = tg.fit_many(ARIMA, series)
    for together, one in zip(fits.smooth(), fits, strict=True):
        alone = one.smooth()
        assert_allclose(together.mean, alone.mean, atol=1e-9)
        assert_allclose(
            together.aggregate(one.data.k[::-1]).se, alone.aggregate(one.data.k[::-1]).se, atol=1e-6
        )


@pytest.fixture
def programs(monkeypatch):
    """An empty cache, and a call that adds a program to it and returns a weak reference to that."""
    monkeypatch.setattr(_compile, "programs", own := _programs.Programs())
    double = _compile.compiled(lambda x: 2 * x)

    def add(n):
        assert double(np.ones(n)).sum() == 2 * n
        return weakref.ref(next(reversed(own._held.values())))

    return own, add


def test_the_programs_used_longest_ago_are_released(programs, monkeypatch):
    monkeypatch.setattr(_programs, "MOST", 3)
    held, add = programs
    added = [add(n) for n in (1, 2, 3, 1, 4, 5, 5)]
    gc.collect()
    assert [one() is not None for one in added] == [True, False, False, True, True, True, True]
    assert len(held) == 3


def test_programs_are_released_before_memory_maps_run_out(programs, monkeypatch):
    held, add = programs
    monkeypatch.setattr(_programs, "_share_of_maps", lambda: min(len(held) / 16, 0.99))
    monkeypatch.setattr(jax, "clear_caches", lambda: pytest.fail("releasing ours was enough"))
    for n in range(1, 30):
        add(n)
        assert len(held) < 16


def test_clearing_the_caches_of_jax_releases_programs_from_disk(programs, monkeypatch, tmp_path):
    monkeypatch.setattr(_compile, "store", None)
    tg.enable_cache(tmp_path)
    held, add = programs
    loaded = add(1)
    jax.clear_caches()
    gc.collect()
    assert loaded() is None and not len(held)
