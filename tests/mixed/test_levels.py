"""A series that is modelled in logs, back in its own units."""

import numpy as np
import pytest
from dense_reference import observation_matrix
from numpy.testing import assert_allclose

import tagg_jax as tg

MODEL = tg.ARIMA((0, 1, 1), (0, 1, 1, 4))
PARAMS = MODEL.params(ma=[-0.3], sma=[-0.5], sigma=0.7)
STOP = np.r_[4:21:4, 21:41]
START = np.r_[0, STOP[:-1]]
FINE = 1e6 * np.exp(np.random.default_rng(1).normal(0, 0.7, 40))


def observed(start=START, stop=STOP, how="sum"):
    matrix = observation_matrix(start, stop, how, 40)
    return tg.MixedFrequency(matrix @ FINE, start, stop, how=how, log=True), matrix


@pytest.mark.parametrize("unbiased", [False, True])
def test_bands_are_the_exponentials_of_those_in_logs(unbiased):
    logs = MODEL.smooth(PARAMS, observed()[0])
    levels, expected = logs.levels(unbiased=unbiased), np.exp(logs.interval(0.9))
    assert_allclose(levels.interval(0.9), expected, 1e-12)
    assert_allclose(levels.to_frame(0.9)[["lower", "upper"]].T, expected, 1e-12)
    assert_allclose(levels.between(3, 9).interval(0.9), expected[:, 3:9], 1e-12)
    assert_allclose(levels.aggregate(4, "last").interval(0.9), expected[:, 3::4], 1e-6)


@pytest.mark.parametrize("how", ["sum", "mean"])
@pytest.mark.parametrize("unbiased", [False, True])
def test_levels_add_up_and_totals_lie_in_their_bands(how, unbiased):
    data, matrix = observed(how=how)
    levels = MODEL.smooth(PARAMS, data).levels(unbiased=unbiased)
    assert_allclose(matrix @ levels.mean, data.x, 1e-12)
    lower, upper = levels.aggregate(4, how).interval(0.5)
    assert (lower[:5] < data.x[:5]).all() and (data.x[:5] < upper[:5]).all()


def test_levels_add_up_to_windows_that_overlap():
    # A total over three others, one that straddles two, and a period inside one.
    data, matrix = observed(np.r_[START, 0, 14, 1], np.r_[STOP, 10, 18, 2])
    for unbiased in (False, True):
        levels = MODEL.smooth(PARAMS, data).levels(unbiased=unbiased)
        assert_allclose(matrix @ levels.mean, data.x, 1e-9)
    impossible = data.x * np.r_[np.ones(27), 100]
    with pytest.warns(tg.DataWarning, match="could not be made to add up"):
        MODEL.smooth(
            PARAMS, tg.MixedFrequency(impossible, data.start, data.stop, how="sum", log=True)
        )


def test_backcasts_keep_the_totals():
    data, matrix = observed()
    levels = MODEL.smooth(PARAMS, data, before=3).levels()
    assert_allclose(matrix @ levels.mean[3:], data.x, 1e-12)


def test_bands_of_sums_against_simulation(rng):
    logs = MODEL.forecast(PARAMS, observed()[0], 4)
    sums = np.exp(rng.multivariate_normal(logs.mean, logs.cov, 100_000)).sum(1)
    total = logs.levels().aggregate(4)
    (lower,), (upper,) = total.interval(0.95)
    assert total.mean[0] - 1.96 * total.se[0] < 0.1 * lower
    assert_allclose([np.mean(sums < lower), np.mean(sums > upper)], 0.025, atol=0.012)
    both = logs.levels().apply([[1.0, 1, 1, 1], [-1, 1, 0, 0]])
    change = both.mean[1] + np.array([-1, 1]) * 1.959964 * both.se[1]
    assert_allclose(np.transpose(both.interval(0.95)), [[lower, upper], change], 1e-6)
