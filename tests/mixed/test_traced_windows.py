"""Windows that are traced, or that differ between the series of a batch."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tagg_jax as tg

pytestmark = pytest.mark.filterwarnings(
    "ignore::tagg_jax.DataWarning", "ignore::tagg_jax.FitWarning"
)

MODEL = tg.ARIMA((1, 1, 0))
PARAMS = MODEL.params(ar=[0.4], sigma=1.0)
SERIES, N, PERIODS = 6, 40, 50
BOUNDS = {"how": "sum", "periods": PERIODS, "overlap": 8}


@pytest.fixture(scope="module")
def sums():
    """Random windows that overlap, of which some follow from others."""
    rng = np.random.default_rng(3)
    start = rng.integers(0, PERIODS - 3, (SERIES, N))
    stop = start + rng.integers(1, 4, (SERIES, N))
    totals = np.pad(rng.normal(size=(SERIES, PERIODS)).cumsum(1).cumsum(1), ((0, 0), (1, 0)))
    x = np.take_along_axis(totals, stop, 1) - np.take_along_axis(totals, start, 1)
    x[:, 5] = np.nan
    return x, start, stop


@jax.jit
@jax.vmap
def loglik(x, start, stop):
    return MODEL.loglik(PARAMS, tg.MixedFrequency(x, start, stop, **BOUNDS))


def test_traced_and_batched_windows_give_the_fits_of_known_ones(sums):
    alone = [tg.MixedFrequency(*row, how="sum") for row in zip(*sums, strict=True)]
    assert all(one.dropped.any() for one in alone)
    expected = tg.fit_many(MODEL, alone)
    assert_allclose(tg.fit_many(MODEL, tg.MixedFrequency(*sums, how="sum")).loglik, expected.loglik)

    def fit(*row):
        found = tg.fit(MODEL, tg.MixedFrequency(*row, **BOUNDS))
        return found.loglik, found.se.ar

    found = jax.jit(jax.vmap(fit))(*sums)
    assert_allclose(found[0], expected.loglik, atol=1e-8)
    assert_allclose(found[1], expected.se.ar, rtol=1e-5)


def test_traced_windows_that_break_a_bound_or_disagree_give_no_number(sums):
    x, start, stop = (a.copy() for a in sums)
    stop[0, 0], stop[1, 0] = PERIODS + 1, start[1, 0]
    start[2, 10:20], stop[2, 10:20] = 20 - np.arange(10), 31 + 2 * np.arange(10)
    start[3, 1], stop[3, 1], x[3, 1] = start[3, 0], stop[3, 0], x[3, 0] + 1
    assert np.isfinite(loglik(*sums)).all()
    assert np.isfinite(loglik(x, start, stop)).tolist() == [False] * 4 + [True] * 2


def test_known_windows_are_held_to_their_bounds(sums):
    with pytest.raises(ValueError, match=r"periods=9, but stop\[0, 0\]"):
        tg.MixedFrequency(*sums, how="sum", periods=9)
    with pytest.raises(ValueError, match="more than overlap=1"):
        tg.MixedFrequency(*sums, how="sum", overlap=1)
    with pytest.raises(ValueError, match="x has 2 series"):
        tg.MixedFrequency(sums[0][:2], *sums[1:], how="sum")
    with pytest.raises(TypeError, match="give periods="):
        jax.jit(lambda stop: tg.MixedFrequency(sums[0], sums[1], stop, how="sum"))(sums[2])
