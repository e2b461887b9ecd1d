"""Each recursion of the ARIMA likelihood against dense algebra, and on other platforms."""

import re

import jax
import numpy as np
import pytest
from example_runner import run_example
from scipy import linalg, signal

import tagg_jax as tg
from tagg_jax.estimation._arima._likelihood import ARIMALikelihood, Points, Row, second_order
from tagg_jax.estimation._routes import recursions
from tagg_jax.filters._lanes import Width, pack
from tagg_jax.models.arima._by_period import ByPeriod
from tagg_jax.models.arima._by_window import ByWindow
from tagg_jax.models.arima._differenced import Differenced
from tagg_jax.models.arima._recursion import standardised

ORDERS = tg.ARIMA((2, 0, 1), (1, 0, 1, 4))._orders
SERIES, N = 11, 40
RECURSIONS = {
    "complete": Differenced(ORDERS, 1, False),
    "gaps": ByPeriod(ORDERS, 0, False),
    "sums": ByPeriod(ORDERS, 1, False),
    "long sums": ByWindow(ORDERS, "mean", 16),
}


def dense(coefficients, y, matrix):
    """`y' C^-1 y` and `log det C`, from the weights of the process on its innovations."""
    a, b, ma, sar, sma = coefficients
    left, right = (
        np.convolve([1, -a, -b], [1, 0, 0, 0, -sar]),
        np.convolve([1, ma], [1, 0, 0, 0, sma]),
    )
    psi = signal.lfilter(right, left, np.eye(1, 4000)[0])
    cov = linalg.toeplitz([psi[lag:] @ psi[: len(psi) - lag] for lag in range(matrix.shape[1])])
    cov = matrix @ cov @ matrix.T
    return np.array([y @ np.linalg.solve(cov, y), np.linalg.slogdet(cov)[1]])


def laid_out(name, rng):
    """Means of random windows, and a table that holds random coefficients for each series."""
    k = rng.integers(1, 4, (SERIES, N)) if "sums" in name else np.ones((SERIES, N), int)
    x = np.where(np.arange(N) < rng.integers(3, N, (SERIES, 1)), rng.normal(size=k.shape), np.nan)
    if name != "complete":
        x[:, 2:][rng.random((SERIES, N - 2)) < 0.2] = np.nan
    points = rng.uniform(-0.9, 0.9, (SERIES, 5))
    points[:, 0] *= 1 - points[:, 1]
    recursion, width = RECURSIONS[name], Width(8, 8, 16)
    batch = recursion.prepare(tg.Aggregated(x, k, how="mean"), False, width)
    series = standardised(batch, None, np.zeros((SERIES, 0)), np.zeros(0, int))[0]
    stored, ones = pack(series.steps, series.length, 16), np.ones((SERIES, 1))
    rows = Row(*stored[1:], series.nobs, np.tile(np.arange(5), (SERIES, 1)), points, ones[:, 0])
    likelihood = ARIMALikelihood(width, stored.blocks, recursion, (False,) * 5, True)
    return x / series.scale[:, None], k, likelihood, Points(rows, ones)


@pytest.mark.parametrize("name", RECURSIONS)
def test_sums_and_their_derivatives_for_random_processes_and_windows(name, rng):
    x, k, likelihood, table = laid_out(name, rng)
    found = jax.jit(second_order)(likelihood, table, SERIES)
    sums, first, second = (np.stack([one.gram[..., 0, 0], one.logdet], -1) for one in found)
    for i, point in enumerate(table.rows.given):
        seen, step, way = ~np.isnan(x[i]), 1e-4, rng.normal(size=5)
        matrix = (np.repeat(np.eye(N), k[i], 1) / k[i, :, None])[seen]
        low, at, high = (dense(point + t * step * way, x[i, seen], matrix) for t in (-1, 0, 1))
        np.testing.assert_allclose(sums[i], at, rtol=1e-9)
        np.testing.assert_allclose(way @ first[i], (high - low) / (2 * step), 1e-4, 1e-5)
        bend = np.einsum("a,b,abj->j", way, way, second[i])
        np.testing.assert_allclose(bend, (high - 2 * at + low) / step**2, 1e-3, 1e-3)


@pytest.mark.parametrize("name", ["complete", "gaps", "sums"])
def test_the_filter_stays_one_kernel(name, rng):
    """A single reduction in it would silently cost the hint, and two thirds of the speed."""
    lowered = jax.jit(second_order).lower(*laid_out(name, rng)[2:], SERIES)
    assert "xla_cpu_small_call" in lowered.as_text()


@pytest.mark.parametrize(
    ("k", "how", "missing", "first"),
    [
        (1, "last", [], Differenced),
        (3, "sum", [], Differenced),
        (1, "last", [7], ByPeriod),
        (1 + np.arange(N) % 3, "sum", [], ByPeriod),
        (30 + np.arange(N) % 3, "sum", [], ByWindow),
    ],
)
def test_windows_get_their_cheapest_recursion(k, how, missing, first):
    x = np.ones((2, N))
    x[:, missing] = np.nan
    assert type(recursions(ORDERS, tg.Aggregated(x, k, how=how).broadcast())[0]) is first


@pytest.mark.parametrize("k", [1, 20 + np.arange(N) % 3], ids=["gaps", "long sums"])
def test_a_whole_fit_lowers_for_cuda_without_host_calls(k, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    model = tg.ARIMA((0, 1, 1), (0, 1, 1, 3))
    fit = jax.jit(jax.vmap(lambda x: tg.fit(model, tg.Aggregated(x, k, how="sum")).se))
    text = jax.export.export(fit, platforms=["cuda"])(np.zeros((8, N))).mlir_module()
    assert "while" in text and not re.search("custom_call|small_call", text)


def test_a_season_of_many_periods_is_fitted_and_forecast(rng):
    y = signal.lfilter(
        [1, 0.3], np.convolve([1, -0.6], np.r_[1, np.zeros(103), -1]), rng.normal(size=260)
    )
    fit = tg.fit(tg.ARIMA((1, 0, 1), (0, 1, 0, 104)), y)
    plain = tg.fit(tg.ARIMA((1, 0, 1), mean=False), y[104:] - y[:-104])
    assert abs(fit.loglik - plain.loglik) < 1e-8
    np.testing.assert_allclose(fit.forecast(5).mean, y[-104:-99] + plain.forecast(5).mean, 1e-6)


def test_the_competition_example(capsys):
    run_example("m3_hidden_months")
    rows = re.findall(r"([\d.]+)% +([\d.]+)% +\d+% +([\d.]+)%", capsys.readouterr().out)
    (ours, even, coverage), _, (forecast, naive, _) = np.array(rows, float)
    assert 0.5 < ours < 1.2 * even and 85 < coverage < 100 and 1 < forecast < 1.2 * naive
