import runpy
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, signal

import tagg_jax as tg
from tagg_jax.analysis.mean_change._result import Peak, with_null

ROOT = Path(__file__).parents[2]
AR1 = tg.ARIMA((1, 0, 0))
N = 60
K = np.random.default_rng(0).integers(1, 5, N)


def observation_matrix(start, stop, hows):
    J = np.zeros((len(start), max(stop)))
    for row, a, b, how in zip(J, start, stop, np.broadcast_to(hows, len(start)), strict=True):
        row[{"first": a, "last": b - 1}.get(how, slice(a, b))] = 1 / (b - a) if how == "mean" else 1
    return J


def dense_gls(x, J, periods, left, right, sigma, difference=(1,), free=None):
    """The statistic and the estimate of a step from each of `periods`, by dense algebra.

    `free` holds fine regressors whose coefficients are unknown, like the starting values.
    """
    T, seen = J.shape[1], ~np.isnan(x)
    psi = signal.lfilter(right, left, np.eye(1, 3000)[0])
    cov = sigma**2 * linalg.toeplitz([psi[h:] @ psi[: 3000 - h] for h in range(T)])
    undo = signal.lfilter([1], difference, np.eye(T), axis=0)
    unknown = np.hstack(
        [undo[:, : len(difference) - 1], np.zeros((T, 0)) if free is None else free]
    )
    J, x = J[seen], x[seen]
    keep = linalg.null_space((J @ unknown).T) if unknown.size else np.eye(len(x))
    inverse = keep @ np.linalg.solve(keep.T @ J @ undo @ cov @ undo.T @ J.T @ keep, keep.T)
    steps = J @ (np.arange(T)[:, None] >= periods)
    product, square = x @ inverse @ steps, (steps * (inverse @ steps)).sum(0)
    square = np.where(square > 1e-9, square, np.nan)
    return np.abs(product) / np.sqrt(square), product / square, square**-0.5


def assert_matches(result, expected):
    path, shifts, errors = expected
    assert_allclose(result.path, path, rtol=1e-7, atol=1e-9)
    at = np.nanargmax(path)
    assert result.index == at + 1
    found = result.statistic, result.shift, result.shift_se
    assert_allclose(found, (path[at], shifts[at], errors[at]), rtol=1e-7)


def test_lr_with_known_parameters_gaps_and_a_regressor(rng):
    model, exog = tg.ARIMA((1, 1, 1), mean=True), rng.normal(size=K.sum())
    params = model.params(ar=[0.5], ma=[0.4], mean=0.2, beta=[1.5], sigma=2.0)
    x = rng.normal(size=N).cumsum()
    x[[0, 17, 18, N - 1]] = np.nan
    start, J = K.cumsum() - K, observation_matrix(K.cumsum() - K, K.cumsum(), "mean")
    errors = x - J @ (0.2 * np.arange(K.sum()) + 1.5 * exog)
    expected = dense_gls(errors, J, start[1:], [1, -0.5], [1, 0.4], 2.0, [1, -1])
    expected[0][[0, 16, 17]] = np.nan
    result = tg.mean_change_lr(model, tg.Aggregated(x, K, how="mean", exog=exog), params, reps=0)
    assert_matches(result, expected)
    assert result.period == start[result.index]
    assert np.isnan(result.pvalue)


def test_lr_with_overlapping_windows_and_a_seasonal_model(rng):
    start = np.r_[np.arange(0, 36, 3), np.arange(19, 44, 2)]
    stop = start + np.r_[[3] * 12, [1] * 13]
    hows, x = np.array(["sum"] * 12 + ["last"] * 13), rng.normal(size=25)
    model = tg.ARIMA((1, 0, 0), (0, 1, 1, 4))
    data = tg.MixedFrequency(x, start, stop, how=list(hows))
    result = tg.mean_change_lr(model, data, model.params(ar=[0.3], sma=[-0.6], sigma=1.0), reps=0)
    J, ends = observation_matrix(start, stop, hows), np.sort(stop)
    seasonal = np.eye(1, 5)[0], np.eye(1, 5, 4)[0]
    right, difference = seasonal[0] - 0.6 * seasonal[1], seasonal[0] - seasonal[1]
    expected = dense_gls(x, J, ends[:-1], [1, -0.3], right, 1.0, difference)
    expected[0][np.diff(ends) == 0] = np.nan
    assert_matches(result, expected)


@pytest.fixture(scope="module")
def sums():
    """Eighty series of sums with no change, but for the first, which steps up by 3 at window 25."""
    noise = np.random.default_rng(1).normal(size=(80, K.sum() + 50))
    fine = 5 + signal.lfilter([1], [1, -0.5], noise)[:, 50:]
    fine[0, K[:25].sum() :] += 3
    return np.add.reduceat(fine, K.cumsum() - K, axis=1)


def test_lr_estimates_the_mean_with_the_shift(sums):
    data = tg.Aggregated(sums[0], K, how="sum")
    result = tg.mean_change_lr(AR1, data, reps=999)
    fit = tg.fit_many(AR1, tg.Aggregated(sums[[0] * 999], K, how="sum"), cov=None)[0].params
    J, start = observation_matrix(K.cumsum() - K, K.cumsum(), "sum"), K.cumsum() - K
    ones = np.ones((K.sum(), 1))
    assert_matches(
        result, dense_gls(sums[0], J, start[1:], [1, -fit.ar[0]], [1], fit.sigma, free=ones)
    )
    assert (result.index, result.failed) == (25, 0)
    assert result.shift == pytest.approx(3, abs=0.8)
    assert result.pvalue < 0.02 and result.critical < result.statistic

    moved = tg.mean_change_lr(
        AR1, tg.Aggregated(1e-9 * (sums[0] + 1e6 * K), K, how="sum"), reps=999
    )
    assert_allclose(moved.path, result.path, atol=1e-5)
    assert_allclose([moved.shift, moved.pvalue], [1e-9 * result.shift, result.pvalue], rtol=1e-5)


def test_bootstrap_is_uniform_under_the_null_and_spares_bad_series(sums):
    x = sums.copy()
    x[0], x[1] = K, np.nan
    with pytest.warns(tg.DataWarning, match="2 of 80 series .* series 0, the series is constant"):
        result = tg.mean_change_lr(AR1, tg.Aggregated(x, K, how="sum"), reps=19)
    assert np.isnan(result.pvalue[:2]).all() and (result.index[:2] == -1).all()
    # The mean of 78 uniform p-values has a standard error of 0.033.
    assert result.pvalue[2:].mean() == pytest.approx(0.525, abs=0.1)
    assert_array_equal(result.pvalue[2:] <= 0.05, result.statistic[2:] > result.critical[2:])
    with pytest.raises(ValueError, match="constant"):
        tg.mean_change_lr(AR1, tg.Aggregated(x[0], K, how="sum"))


def test_monte_carlo_pvalue_leaves_out_failed_draws():
    peak = Peak(np.array([17.5, np.nan]), *[None] * 10)
    found = with_null(peak, np.tile(np.r_[np.nan, np.arange(1.0, 20)], (2, 1)))
    assert_allclose([found.pvalue, found.critical], [[3 / 20, np.nan], [19, np.nan]])
    assert_array_equal(found.failed, [1, 0])


def test_lr_is_pure_and_differentiable(sums):
    params = AR1.params(ar=[0.5], mean=5.0, sigma=1.0)

    def statistic(x):
        return tg.mean_change_lr(AR1, tg.Aggregated(x, K, how="sum"), params, reps=0).statistic

    J, start = observation_matrix(K.cumsum() - K, K.cumsum(), "sum"), K.cumsum() - K

    def expected(x):
        return np.nanmax(dense_gls(x - 5 * K, J, start[1:], [1, -0.5], [1], 1.0)[0])

    both, gappy = jax.jit(jax.vmap(jax.value_and_grad(statistic))), sums[:2].copy()
    gappy[1, 7] = np.nan
    for x in (sums[:2], gappy):
        values, gradients = both(x)
        assert_allclose(values, [expected(row) for row in x], rtol=1e-8)
        slope = (expected(x[1] + 1e-5 * K) - expected(x[1] - 1e-5 * K)) / 2e-5
        assert gradients[1] @ K == pytest.approx(slope, rel=1e-5)
    with pytest.raises(TypeError, match="reps=0"):
        jax.eval_shape(lambda x: tg.mean_change_lr(AR1, x, params), sums[0])


def plain_cusum(x):
    def squares(part):
        return np.sum((part - part.mean()).cumsum() ** 2)

    normalisers = [squares(x[:i]) + squares(x[i:]) for i in range(1, len(x))]
    return np.abs((x - x.mean()).cumsum()[:-1]) / np.sqrt(np.array(normalisers) / len(x))


@pytest.mark.parametrize(
    "scale, level, shift", [(1, 0, 1), (1e200, 0, 1), (1e-9, 1, 1), (1, 1e9, 2), (1, 0, 1e7)]
)
def test_cusum_in_any_units(rng, scale, level, shift):
    x = rng.normal(size=N) + shift * (np.arange(N) >= 20)
    result, path = tg.mean_change_cusum(scale * x + level), plain_cusum(x)
    assert_allclose(result.path, path, rtol=1e-5, atol=1e-5)
    at = path.argmax() + 1
    assert result.index == at
    assert result.shift == pytest.approx(scale * (x[at:].mean() - x[:at].mean()), rel=1e-5)


def test_cusum_skips_gaps_and_weighs_windows(rng, sums):
    x = rng.normal(size=N)
    x[[0, 9, 10, N - 1]] = np.nan
    path = tg.mean_change_cusum(x).path
    assert_allclose(path[~np.isnan(path)], plain_cusum(x[~np.isnan(x)]), rtol=1e-9)
    gradient = jax.jit(jax.grad(lambda x: tg.mean_change_cusum(x).statistic))(x)
    up, down = (tg.mean_change_cusum(x + step * K).statistic for step in (1e-6, -1e-6))
    assert gradient @ K == pytest.approx((up - down) / 2e-6, rel=1e-5)
    result = tg.mean_change_cusum(tg.Aggregated(sums[0], K, how="sum"), reps=199)
    moved = tg.mean_change_cusum(tg.Aggregated(sums[0] + 100 * K, K, how="sum"))
    assert_allclose(moved.path, result.path, rtol=1e-8)
    assert (result.index, result.period, result.pvalue) == (25, K[:25].sum(), 1 / 200)
    assert result.shift == pytest.approx(3, abs=0.8)


def test_ragged_series_keep_their_order_under_jit(rng):
    series = {name: rng.normal(size=n) for name, n in (("short", 20), ("long", N), (3, 21))}
    found = jax.jit(lambda: tg.mean_change_cusum(series).statistic)()
    assert_allclose(found, [plain_cusum(x).max() for x in series.values()], rtol=1e-8)
    with pytest.raises(TypeError, match="reps=0"):
        jax.eval_shape(lambda: tg.mean_change_cusum(series, reps=19))


@pytest.mark.parametrize("n", [9, N])
def test_cusum_table_gives_uniform_pvalues(rng, n):
    x = np.where(np.arange(N) < n, rng.normal(size=(10_000, N)), np.nan)
    result, levels = tg.mean_change_cusum(x), np.array([0.01, 0.05, 0.3, 0.7, 0.95])
    shares = (result.pvalue[:, None] <= levels).mean(0)
    assert np.all(np.abs(shares - levels) < 4 * np.sqrt(levels * (1 - levels) / 10_000))
    assert_array_equal(result.pvalue <= 0.05, result.statistic >= result.critical)


def test_dates_names_frames_and_plots(rng):
    import matplotlib.pyplot as plt

    months = pd.period_range("2001-01", periods=N, freq="M")
    long = pd.Series(rng.normal(size=N) + 9 * (np.arange(N) >= 40), months)
    alone, both = tg.mean_change_cusum(long), tg.mean_change_cusum({"a": long[12:], "b": long})
    assert both.date == [alone.date] * 2 == [months[40]] * 2
    assert list(both.index) == [28, 40] and np.isnan(both.path[0, -12:]).all()
    assert_allclose(both["b"].path, alone.path)
    assert both.to_frame().loc["a", "date"] == months[40]
    assert "2004-05" in repr(alone) and "2004-05" in alone.plot().get_title()
    assert_allclose(both.plot().lines[2].get_ydata(), alone.path)
    plt.close("all")


@pytest.mark.parametrize(
    "x, message",
    [
        (np.full(N, 0.1), "constant"),
        (np.full(N, np.nan), "0 observed values"),
        (np.where(np.arange(N) < 4, np.arange(N), np.nan), "too short"),
        (np.where(np.arange(N) == 7, np.inf, np.arange(N)), "value 7 is infinite"),
        ([1.0], "two values"),
        (tg.Aggregated(np.arange(9), exog=np.ones(9)), "exog"),
    ],
)
def test_cusum_names_the_cause(x, message):
    with pytest.raises(ValueError, match=message):
        tg.mean_change_cusum(x)


def test_lr_refuses_mistakes(sums):
    with pytest.raises(TypeError, match="ARIMA"):
        tg.mean_change_lr("ar1", sums[0])
    with pytest.raises(ValueError, match="reps"):
        tg.mean_change_lr(AR1, sums[0], reps=-1)
    with pytest.raises(ValueError, match="ar must have shape"):
        tg.mean_change_lr(AR1, sums[0], tg.ARIMA((2, 0, 0)).params(sigma=1.0))


def test_example_matches_the_published_tables(tmp_path, capsys):
    example = runpy.run_path(str(ROOT / "examples" / "mean_change_tables.py"))
    gaps = example["main"](["--quick", "--out", str(tmp_path)])
    assert gaps.shape == (2, 5, 1, 6) and np.sqrt(np.mean(gaps**2)) < 1.6
    assert "Table 5.2" in capsys.readouterr().out
    assert (tmp_path / "mean_change_null.png").exists()

    x = np.random.default_rng(2).normal(size=N)
    tails = np.abs((x - x.mean())[::-1].cumsum()[::-1])
    normalisers = np.abs((x - x.mean()).cumsum()[:-1]) / plain_cusum(x)
    expected = np.max(tails[1:-1] / normalisers[1:])
    assert example["off_by_one"](x, plain_cusum(x)) == pytest.approx(expected)
