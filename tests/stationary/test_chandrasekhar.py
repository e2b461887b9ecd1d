"""The O(r) recursion against dense algebra, and its programs on other platforms."""

import functools
import re

import jax
import numpy as np
import pytest
from example_runner import run_example
from scipy import linalg, signal

import tagg_jax as tg
from tagg_jax.estimation._stationary import _programs
from tagg_jax.estimation._stationary._tables import DeviceBatch
from tagg_jax.models.arima._differenced import Differenced

FORM = Differenced(tg.ARIMA((2, 0, 1), (1, 0, 1, 4))._orders, 1, False)
DESIGN = _programs.Design(FORM, (True,) * 5, True, 8)


def dense(coefficients, y):
    """`y' C^-1 y` and `log det C`, from the weights of the process on its innovations."""
    a, b, ma, sar, sma = coefficients
    left, right = (
        np.convolve([1, -a, -b], [1, 0, 0, 0, -sar]),
        np.convolve([1, ma], [1, 0, 0, 0, sma]),
    )
    psi = signal.lfilter(right, left, np.eye(1, 4000)[0])
    cov = linalg.toeplitz([psi[lag:] @ psi[: len(psi) - lag] for lag in range(len(y))])
    return np.array([y @ np.linalg.solve(cov, y), np.linalg.slogdet(cov)[1]])


def test_sums_and_their_derivatives_for_random_processes_and_lengths(rng):
    lengths, points = rng.integers(1, 40, 11), rng.uniform(-0.9, 0.9, (11, 5))
    points[:, 0] *= 1 - points[:, 1]
    series = rng.normal(size=(11, 1, 40))
    found = DeviceBatch.of(DESIGN, series, lengths).second_order(points, np.ones((11, 1)))
    sums, first, second = (np.stack([one.gram[..., 0, 0], one.logdet], -1) for one in found)
    for i, (point, n) in enumerate(zip(points, lengths, strict=True)):
        step, way = 1e-4, rng.normal(size=5)
        low, at, high = (dense(point + t * step * way, series[i, 0, :n]) for t in (-1, 0, 1))
        np.testing.assert_allclose(sums[i], at, rtol=1e-9)
        np.testing.assert_allclose(way @ first[i], (high - low) / (2 * step), 1e-4, 1e-5)
        bend = np.einsum("a,b,abj->j", way, way, second[i])
        np.testing.assert_allclose(bend, (high - 2 * at + low) / step**2, 1e-3, 1e-3)


def test_the_filter_stays_one_kernel():
    """A single reduction in it would silently cost the hint, and two thirds of the speed."""
    whole = np.ones(8, int)
    table = _programs.Points(whole, whole, np.zeros((8, 5)), np.ones((8, 1)))
    program = jax.jit(functools.partial(_programs.second_order, DESIGN))
    assert "xla_cpu_small_call" in program.lower(np.zeros((4, 8, 1)), table, 8).as_text()


@pytest.mark.parametrize("name", ["search", "second_order"])
def test_the_programs_lower_for_cuda_without_host_calls(name, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    form = Differenced(tg.ARIMA((1, 0, 1))._orders, 1, False)
    design, whole = _programs.Design(form, (True, True), True, 64), np.ones(128, int)
    pair, one, count = np.zeros((128, 2)), np.ones(128), np.asarray(100)
    if name == "search":
        table = _programs.Searches(whole, whole, pair, pair, one, one)
    else:
        table = _programs.Points(whole, whole, pair, pair)

    @jax.jit
    def program(buffer, *columns):
        run = functools.partial(getattr(_programs, name), design, buffer, type(table)(*columns))
        return jax.tree.leaves(run(count, count) if name == "search" else run(count))

    exported = jax.export.export(program, platforms=["cuda"])(np.zeros((16, 8, 2)), *table)
    assert "while" in exported.mlir_module() and "custom_call" not in exported.mlir_module()


def test_a_season_of_many_periods_is_fitted_and_forecast(rng):
    y = signal.lfilter(
        [1, 0.3], np.convolve([1, -0.6], np.r_[1, np.zeros(103), -1]), rng.normal(size=260)
    )
    fit = tg.fit(tg.ARIMA((1, 0, 1), (0, 1, 0, 104)), y)
    plain = tg.fit(tg.ARIMA((1, 0, 1), mean=False), y[104:] - y[:-104])
    assert abs(fit.loglik - plain.loglik) < 1e-8
    np.testing.assert_allclose(fit.forecast(5).mean, y[-104:-99] + plain.forecast(5).mean, 1e-6)


def test_the_competition_example(capsys):
    run_example("m3_forecasts")
    ours, naive = re.search(r"MASE is ([\d.]+), against ([\d.]+)", capsys.readouterr().out).groups()
    assert 0.3 < float(ours) < float(naive)
