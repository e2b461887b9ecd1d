import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from regimes_reference import fine_cov, readings
from scipy.signal import lfilter

import tagg_jax as tg

HOWS = ["sum", "mean", "first", "last"]
AIRLINE = (
    -np.convolve([1, -1], np.r_[1, np.zeros(11), -1])[1:],
    np.convolve([1, -0.4], np.r_[1, np.zeros(11), -0.6])[1:],
)
PROCESSES = {
    "stationary": ([0.9, -0.3], [0.4]),
    "long ma": ([0.5], [0.3, -0.2, 0.1, 0.4]),
    "pure ma": ([], [0.5, 0.2]),
    "integrated": ([2.0, -1.0], [-0.3]),
    "explosive": ([1.5, -0.44], []),
}


@pytest.mark.parametrize("phi", [-0.99, -0.5, 0.3, 0.8, 0.99, 1.0])
@pytest.mark.parametrize("m", [2, 3, 12, 24])
def test_lemma_3_1_of_lee_and_wei(phi, m):
    partial = np.cumsum(phi ** np.arange(m))
    rest = partial[-1] - partial[:-1]
    square, cross = partial @ partial + rest @ rest, partial[:-1] @ rest
    theta = -2 * cross / square / (1 + np.sqrt(1 - 4 * (cross / square) ** 2))
    implied = tg.aggregate_arma([phi], [], 2.0, m, "sum")
    assert_allclose(implied.ar, [phi**m], rtol=1e-12)
    assert_allclose(implied.ma, [-theta], rtol=1e-9)
    assert_allclose(implied.sigma, 2 * np.sqrt(square / (1 + theta**2)), rtol=1e-10)


def remainders(ar, ma, k, how, implied):
    """The covariance of `x[t] - ar[t] @ lags` from the fine shocks, and from the implied MA."""
    n, periods = len(k), sum(k) + 2
    response = lfilter(np.r_[1, ma], np.r_[1, -np.array(ar)], np.eye(periods), axis=0)
    left, right = np.eye(n), np.eye(n)
    for matrix, rows in ((left, -implied.ar), (right, implied.ma)):
        rows = np.broadcast_to(rows, (n, rows.shape[-1]))
        for lag in range(1, rows.shape[1] + 1):
            matrix += np.diag(rows[lag:, lag - 1], -lag)
    skip = len(ar) + len(ma) + 1
    fine, coarse = (
        (left @ readings(k, how, periods) @ response)[skip:],
        (right * implied.sigma)[skip:],
    )
    return fine @ fine.T, coarse @ coarse.T


@pytest.mark.parametrize("how", HOWS)
@pytest.mark.parametrize("process", PROCESSES)
@pytest.mark.parametrize("varying", [False, True])
def test_the_implied_equation_holds(rng, process, how, varying):
    k = rng.integers(1, 5, 16) if varying else np.full(16, 3)
    implied = tg.aggregate_arma(*PROCESSES[process], 1.0, k if varying else 3, how)
    assert_allclose(*remainders(*PROCESSES[process], k, how, implied), rtol=1e-7, atol=1e-8)
    assert varying or (np.abs(np.roots(np.r_[1, implied.ma])) < 1).all()


def test_the_corrected_equations_of_section_4_2():
    a, b = 0.6, 0.25
    implied = tg.aggregate_arma([a, b], [], 1.0, [1, 1, 2, 1, 2, 2], "last")
    expected = [[a, b], [a * a + b, a * b], [a + b / a, -b * b / a], [a * a + 2 * b, -b * b]]
    assert_allclose(implied.ar[[1, 2, 3, 5]], expected)
    assert_allclose(implied.sigma[1:3], [1, np.sqrt(1 + a * a)])


def test_a_constant_array_repeats_the_fixed_result_and_skips_empty_windows():
    fixed = tg.aggregate_arma([0.9, -0.3], [0.4], 1.3, 3, "mean")
    rows = tg.aggregate_arma([0.9, -0.3], [0.4], 1.3, [3, 0, 3, 3], "mean")
    for one, many in zip(fixed[:3], rows[:3], strict=True):
        assert_allclose(many[[0, 2, 3]], [one] * 3)
        assert np.isnan(many[1]).all()
    assert not rows.singular.any()


def test_a_hidden_seasonal_root_is_cancelled():
    implied = tg.aggregate_arma(*AIRLINE, 1.0, 3, "sum")
    assert_allclose(implied.ar, np.r_[1, 0, 0, 1, -1, np.zeros(8)], atol=1e-10)
    assert_allclose(*remainders(*AIRLINE, [3] * 36, "sum", implied), atol=1e-8)


@pytest.mark.parametrize("ar, ma, k", [([0.5], [-1.0], 4), ([1.2, -0.35, 0.02], [0.5], 365)])
def test_a_unit_ma_root_and_long_windows(ar, ma, k):
    implied, rows = tg.aggregate_arma(ar, ma, 1.0, k, "sum"), readings([k] * 3, "sum", 3 * k + 1)
    expected = rows @ fine_cov(3 * k + 1, ar, ma, 1.0) @ rows.T
    assert_allclose(fine_cov(3, *implied[:3]), expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("ar, long", [([0.0, 0.5], 2), ([0.5, -0.25], 3)])
def test_a_singular_system_is_reported(ar, long):
    with pytest.warns(tg.DataWarning, match=r"singular in 1 of 5 windows, first at k\[2\]"):
        implied = tg.aggregate_arma(ar, [], 1.0, [1, long, 1, 1, 1], "last")
    assert implied.singular.tolist() == [False, False, True, False, False]
    assert np.isnan(implied.ar[2]).all()
    assert_allclose(implied.ar[4], ar, atol=1e-12)


def test_fixed_windows_are_differentiable():
    def numbers(v):
        implied = tg.aggregate_arma(v[:2], v[2:], 1.0, 3, "sum")
        return implied.ar[0] + implied.ma.sum() + implied.sigma

    at = np.array([0.9, -0.3, 0.4])
    value, gradient = jax.jit(jax.value_and_grad(numbers))(at)
    assert_allclose(value, numbers(at))
    slopes = [(numbers(at + step) - numbers(at - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose(gradient, slopes, rtol=1e-6)


@pytest.mark.parametrize(
    "arguments, message",
    [
        (([0.5], [], 1.0, [2, -1]), r"k\[1\] is -1"),
        (([0.5], [], 1.0, 2.5), "whole numbers"),
        (([0.5], [], 1.0, 0), "positive length"),
        (([0.5], [], 0.0, 2), "sigma must be positive"),
        (([np.nan], [], 1.0, 2), r"ar\[0\] is nan"),
        (([0.5], [], 1.0, 2, "median"), "how must be"),
        (([3.0], [], 1.0, 1000), "overflows"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        tg.aggregate_arma(*arguments)
