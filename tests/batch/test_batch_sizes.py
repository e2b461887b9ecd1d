"""Every function that takes a batch gives a series the same answer, whatever the batch's size."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import tagg_jax as tg

pytestmark = pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")

AR1, N, SIZES = tg.ARIMA((1, 0, 0)), 32, (1, 17, 100)
TRUTH = {"ar": [0.5], "mean": 20.0, "sigma": 1.0}

# Three series in turn, so that a row in the wrong place shows.
SERIES = 20 + signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(3, N)))
SERIES[:, 20] += [9, -10, 11]
SERIES[:, 7] = np.nan


def rows(size):
    return SERIES[np.arange(size) % 3]


def sums(size):
    return tg.Aggregated(rows(size)[:, 8:], 3, how="sum")


@functools.cache
def fits(size):
    return tg.fit_many(AR1, rows(size))


def listed(results, name):
    return np.array([getattr(one, name) for one in results])


def clock_statistics(size):
    data = tg.Sampled(rows(size)[..., None], z=np.cos(np.arange(N)))
    return tg.clock_test(tg.fit_many(tg.ContinuousAR(), data, cov=None)).statistic


def study_errors(size):
    """Zero, if each replication is the fit of its own series."""
    found = tg.study(AR1, AR1.params(**TRUTH), SERIES[0], size, chunk=size).fits
    return found.loglik - tg.fit_many(AR1, found.data).loglik


def trial_errors(size):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(size))
    return tg.monte_carlo(jax.random.normal, size, chunk=13) - jax.vmap(jax.random.normal)(keys)


CALLS = {
    "fit_many": lambda size: fits(size).cov,
    "fit_many of a list": lambda size: tg.fit_many(AR1, list(rows(size))).loglik,
    "fit_many of a frame": lambda size: tg.fit_many(AR1, pd.DataFrame(rows(size).T)).loglik,
    "fit_many in chunks": lambda size: tg.fit_many(AR1, rows(size), chunk=16).loglik,
    "study": study_errors,
    "monte_carlo": trial_errors,
    "forecast": lambda size: fits(size).forecast(2).se,
    "smooth": lambda size: fits(size).smooth().mean,
    "states": lambda size: fits(size).states().se,
    # Draws differ by row, except where the value was seen.
    "sample": lambda size: fits(size).smooth().sample(jax.random.key(0), 2)[..., 8:],
    "ljung_box": lambda size: fits(size).ljung_box().statistic,
    "lr_test": lambda size: (
        tg.lr_test(tg.fit_many(AR1, rows(size), fixed={"ar": [0.0]}), fits(size)).statistic
    ),
    "clock_test": clock_statistics,
    "aggregate": lambda size: tg.aggregate(rows(size), 4).x,
    "chow-lin": lambda size: tg.disaggregate(sums(size)).mean,
    "denton": lambda size: tg.disaggregate(sums(size), "denton-cholette").mean,
    "arima": lambda size: tg.disaggregate(fits(size), "arima").mean,
    "backtest": lambda size: tg.backtest(AR1, rows(size), 2, origins=[N - 2]).errors,
    "litterman": lambda size: tg.disaggregate(sums(size), "litterman", noise=1).mean,
    "restrict": lambda size: tg.restrict(fits(size), 2, np.ones(2), np.full(size, 41.0)).mean,
    "update": lambda size: tg.update(fits(size), rows(size)[:, :2]).statistic,
    "missing_values": lambda size: listed(tg.missing_values(fits(size)), "mean"),
    "outliers": lambda size: listed(tg.outliers(fits(size), refit=False), "effect"),
    "reallocation": lambda size: [
        one.present.statistic for one in tg.reallocation(fits(size), 19, 22)
    ],
    "structural_change": lambda size: listed(
        tg.structural_change(fits(size), 25, refit=False), "statistic"
    ),
    "seasonal_adjust": lambda size: (
        tg.seasonal_adjust(fits(size), period=2, outliers=True).trend.se
    ),
    "seasonal_diagnostics": lambda size: (
        tg.seasonal_diagnostics(fits(size), period=2, origins=1).revisions
    ),
    "mean_change_lr": lambda size: (
        tg.mean_change_lr(AR1, rows(size), AR1.params(**TRUTH), reps=0).statistic
    ),
    "mean_change_cusum": lambda size: tg.mean_change_cusum(rows(size)).statistic,
}


@pytest.mark.parametrize("name", CALLS)
def test_a_row_does_not_depend_on_the_size_of_its_batch(name):
    found = {size: np.asarray(CALLS[name](size)) for size in SIZES}
    three = found[17][:3]
    assert np.isfinite(three).any()
    for size in SIZES:
        assert_allclose(found[size], three[np.arange(size) % 3], rtol=1e-4, atol=1e-6)
