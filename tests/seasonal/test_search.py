"""The outlier search on awkward series, alone and in batches."""

import numpy as np
import pandas as pd
import pytest
from combining_reference import close
from dense_reference import Process
from seasonal_reference import AIRLINE, KINDS, N, airline, shape

import tagg_jax as tg

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

AR1 = tg.ARIMA((1, 0, 0))


def quiet_fits(model, series):
    with pytest.warns(tg.FitWarning):
        return tg.fit_many(model, [*series, np.ones(N)])[:-1]


def test_a_spike_is_found_in_any_period():
    found = tg.outliers(tg.fit_many(AIRLINE, airline(6) + 15 * np.eye(N)))
    assert [one.position.tolist() for one in found] == [[at] for at in range(N)]
    assert {one.kind[0] for one in found} == {"additive"} and set(found.status) == {"converged"}
    assert all(abs(one.effect[0] - 15) < 3 * one.se[0] for one in found)


def test_shifts_and_changes_are_found_in_the_first_year():
    planted = [(at, kind) for at in (2, 3, 4) for kind in KINDS[1:]]
    series = [airline(6) + 30 * shape(*one) for one in planted]
    found = tg.outliers(tg.fit_many(AIRLINE, series))
    assert [(*one.position, *one.kind) for one in found] == planted


@pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")
def test_a_collapse_that_the_first_fit_takes_for_dynamics_is_found():
    clean = np.array([airline(seed) for seed in range(N)])
    fits = tg.fit_many(AIRLINE, clean - np.r_[np.zeros(N - 3), 25, 40, 20])
    assert np.median(fits.params.ma) > 0.5
    found = tg.outliers(fits, kinds=KINDS)
    left = np.array([one.adjusted.x for one in found]) - clean
    assert np.abs(left[:, -3:] - left[:, [-4]]).max() < 12
    # Each series may have a false alarm with a chance of 5%, whatever else it holds.
    assert np.mean([one.position[0] < N - 3 for one in found]) < 0.05


@pytest.mark.parametrize("model", [AR1, AIRLINE], ids=str)
def test_spikes_among_zeros_are_found_exactly(model, rng):
    sales = np.zeros((40, N))
    for i, row in enumerate(sales):
        row[rng.choice(np.arange(8, N), 1 + i % 6, replace=False)] = rng.integers(1, 40, 1 + i % 6)
    scales = 10.0 ** rng.integers(-9, 10, (40, 1))
    found = tg.outliers(quiet_fits(model, scales * sales))
    for one, row, scale in zip(found, sales, scales, strict=True):
        assert one.status == "exact" and np.all(np.abs(one.statistic) > one.threshold)
        assert np.isfinite(one.statistic).all() and not np.isinf(one.statistics).any()
        close(one.adjusted.x / scale, 0, 1e-7)
        assert len(one) <= np.count_nonzero(row)
    same = [
        np.array_equal(one.position, np.flatnonzero(row))
        for one, row in zip(found, sales, strict=True)
    ]
    assert all(same)


@pytest.mark.parametrize("model", [tg.ARIMA((0, 1, 0), mean=True), AR1], ids=str)
def test_prices_that_seldom_change_are_level_shifts(model, rng):
    changes = np.zeros((12, N))
    changes[:, 5:-2:6] = rng.integers(5, 60, (12, 10)) / 100
    for one in tg.outliers(quiet_fits(model, 9.99 + changes.cumsum(1))):
        assert one.position.tolist() == list(range(5, N - 2, 6)) and one.status == "exact"
        assert set(one.kind) == {"level-shift"} and np.isfinite(one.statistic).all()


@pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")
def test_the_chosen_exceed_the_threshold_and_no_other_does(rng):
    """Heavy tails and intermittent demand, against dense generalised least squares."""
    heavy = rng.standard_t(2, (10, N))
    demand = rng.poisson(8, (14, N)) * (rng.random((14, N)) < np.linspace(0.1, 0.5, 14)[:, None])
    fits = tg.fit_many(AR1, np.vstack([heavy, demand]))
    candidates = np.array([shape(at, kind) for at in range(N) for kind in KINDS])
    found = tg.outliers(fits, kinds=KINDS, refit=False)
    assert sum(map(len, found)) > 30
    for fit, one in zip(fits, found, strict=True):
        phi = fit.params.ar[0]
        whiten = np.eye(N) - phi * np.eye(N, k=-1)
        whiten[0, 0] = np.sqrt(1 - phi**2)
        y, design = whiten @ fit.data.x, whiten @ np.column_stack([np.ones(N), one.regressors])
        inverse = np.linalg.pinv(design)
        size, rest, spare = inverse @ y, np.eye(N) - design @ inverse, N - 2 - len(one)
        close(one.effect, size[1:], 1e-7)
        if one.status == "exact":
            continue
        close(one.se, np.sqrt(y @ rest @ y / spare * (inverse**2).sum(1))[1:], 1e-7)
        others = candidates @ whiten.T @ rest
        others = others[(others**2).sum(1) > 1e-6]
        gain = ((others @ y) ** 2 / (others**2).sum(1)).max()
        is_left = gain * (spare - 1) > one.threshold**2 * (y @ rest @ y - gain)
        assert np.all(np.abs(one.statistic) > one.threshold) and is_left == (
            one.status == "too many"
        )


def test_the_rounds_end_at_the_joint_maximum():
    y = airline(2) + 12 * shape(20, "additive") - 9 * shape(41, "level-shift")
    found = tg.outliers(tg.fit(AIRLINE, y))
    assert found.position.tolist() == [20, 41]
    best = Process(AIRLINE, found.fit.params, N).loglik(found.adjusted.x, np.eye(N))
    joint = tg.fit(AIRLINE, tg.Aggregated(y, exog=found.regressors))
    close([best, found.fit.loglik], joint.loglik, 1e-3)
    close(found.effect, joint.params.beta, 0.02)


def test_each_series_of_a_batch_has_its_own_status():
    quarters = pd.period_range("2000Q1", periods=N, freq="Q")
    values = {
        "clean": airline(3),
        "spike": airline(3)[:50] + 20 * shape(30, "additive", 50),
        "flat": np.ones(N),
        "short": airline(3)[:9],
        "zeros": 5 * shape(30, "additive"),
        "wild": np.where(np.arange(N) % 3 == 0, 2.0 ** (np.arange(N) / 3), 0) * 9 + airline(3),
    }
    with pytest.warns(tg.FitWarning):
        fits = tg.fit_many(
            AIRLINE, {k: pd.Series(v, quarters[: len(v)]) for k, v in values.items()}
        )
    with pytest.warns(tg.FitWarning, match=r"2 of 6 series .*1 too short, 1 too many.*'short'"):
        found = tg.outliers(fits)
    assert found.status == ["converged"] * 2 + ["not fitted", "too short", "exact", "too many"]
    alone = tg.outliers(fits["spike"])
    close([found[1].effect, found[1].se], [alone.effect, alone.se], 1e-4)
    assert found[1].statistics.shape == (50, 4) and len(found[1].fit.data.x) == 50
    assert found.to_frame().loc[("spike", quarters[30]), "kind"] == "additive"
    with pytest.raises(ValueError, match="too few"):
        tg.outliers(fits["short"])


def test_a_given_outlier_that_one_series_hides_costs_no_other():
    series = np.array([airline(4), airline(5)])
    series[0, -1] = np.nan
    with pytest.warns(tg.FitWarning, match="1 hidden"):
        found = tg.outliers(tg.fit_many(AIRLINE, series), {N - 1: "additive"})
    assert found.status == ["hidden", "converged"] and np.isnan(found[0].effect).all()
    close(found[1].effect, series[1, -1] - tg.fit(AIRLINE, series[1, :-1]).forecast(1).mean, 0.02)
