"""Orders chosen for a batch. Small bounds let all of these tests share a few programs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from statsmodels.datasets import co2
from statsmodels.tsa import seasonal, stattools

import tagg_jax as tg
from tagg_jax.analysis.automatic import _differencing
from tagg_jax.analysis.automatic._stepwise import Candidate, FittedCandidate, Verdict, stepwise

SMALL = {"max_p": 2, "max_q": 1, "max_P": 0, "max_Q": 1}
MONTHS = pd.period_range("2000-01", periods=120, freq="M")


def simulated(seed, n=120):
    """An AR(2), a walk with drift, a growing seasonal walk, and noise around 5."""
    e = np.random.default_rng(seed).normal(size=(4, n))
    pattern = 8 * np.sin(np.arange(n) * np.pi / 6)
    seasons = signal.lfilter([1], np.r_[1, np.zeros(11), -1], e[2])
    return [
        signal.lfilter([1], [1, -1.2, 0.6], e[0]),
        (e[1] + 0.8).cumsum(),
        pattern + seasons,
        5 + e[3],
    ]


@pytest.fixture(scope="module")
def frame():
    return pd.DataFrame(np.transpose(simulated(0) + simulated(1)), MONTHS, list("abcdefgh"))


@pytest.fixture(scope="module")
def found(frame):
    return tg.auto_arima(frame, criterion="bic", **SMALL)


def means(x, k=1, summed=True):
    stop = np.broadcast_to(k, len(x)).cumsum()
    return _differencing.window_means(
        x, stop - k if summed else stop - 1, stop, np.ones(len(x)), None
    )


@pytest.mark.filterwarnings("ignore")
def test_the_tests_agree_with_statsmodels():
    real = co2.load_pandas().data.co2.resample("MS").mean().to_numpy()[-120:]
    for y in (*simulated(2), real):
        assert _differencing.kpss(y) == pytest.approx(stattools.kpss(y, nlags=2)[0])
        parts = seasonal.STL(y, period=12, seasonal=11, seasonal_deg=0).fit()
        strength = 1 - parts.resid.var() / (parts.resid + parts.seasonal).var()
        assert _differencing.seasonal_part(means(y), 12)[1] == pytest.approx(strength, abs=0.12)


@pytest.mark.parametrize("summed", [True, False])
def test_differences_are_found_through_uneven_windows(summed):
    right = []
    for seed in range(20):
        k = np.random.default_rng(seed).integers(1, 4, 120)
        ar, walk, seasons, _ = simulated(seed, k.sum())
        for y, expected in ((ar, (0, 0)), (walk, (1, 0)), (seasons, (0, 1))):
            x = np.add.reduceat(y, k.cumsum() - k) if summed else y[k.cumsum() - 1]
            test = _differencing.choose_differences(means(x, k, summed), 12, range(3), range(2))
            right.append(test[:2] == expected)
    assert np.reshape(right, (20, 3)).mean(0).min() >= 0.75


def test_years_show_no_season_of_months():
    assert _differencing.seasonal_part(means(simulated(0)[2], 12), 12) is None


def test_the_walk_finds_the_floor_of_a_bowl_and_passes_over_roots():
    def fit(job):
        score = float(np.sum(np.subtract(job.candidate, (4, 0, 2, 1, 0)) ** 2))
        verdict = Verdict.UNIT_ROOT if score == 0 else Verdict.ADMISSIBLE
        assert len(job.start) == sum(job.candidate[:4])
        return FittedCandidate(job.candidate, job.start, job.start, 0.0, 9, score, verdict, True, 0)

    walk, sent = stepwise(Candidate(5, 5, 2, 2, 1)), None
    with pytest.raises(StopIteration) as stop:
        while True:
            sent = [fit(job) for job in walk.send(sent)]
    best, tried = stop.value.value
    assert best.score == 1 and min(one.score for one in tried) == 0
    assert len({one.candidate for one in tried}) == len(tried) < 60


def test_each_series_gets_its_own_model(found):
    assert found.period == 12 and found.converged.all()
    assert found.order[[0, 1, 3]].tolist() == [[2, 0, 0], [0, 1, 0], [0, 0, 0]]
    assert found.seasonal[:4, 1].tolist() == [0, 0, 1, 0]
    assert found.describe("b") == "ARIMA(0,1,0) with drift"
    assert found.describe("d") in found.summary()
    table = found.to_frame()
    assert table.loc["d", "mean"] == pytest.approx(5, abs=0.3) and np.isnan(table.loc["d", "ar[0]"])


@pytest.mark.parametrize("name", "ac")
def test_a_choice_is_an_ordinary_fit(found, frame, name):
    i, fit = frame.columns.get_loc(name), found[name]
    plain = tg.fit(fit.model, frame[name])
    assert_allclose([fit.loglik, fit.bic], [plain.loglik, found.criterion[i]], atol=1e-7)
    assert_allclose(fit.cov, plain.cov, rtol=1e-3, atol=1e-8)
    batch, own = found.forecast(6), fit.forecast(6)
    assert batch.dates == own.dates
    assert_allclose(batch.mean[i], own.mean, atol=1e-8)
    assert_allclose(batch.aggregate("Q").se[i], own.aggregate("Q").se, atol=1e-8)


def test_the_candidates_are_shown(found):
    table = found.candidates("a")
    assert table.chosen.sum() == 1
    assert table.bic[table.chosen].item() == table.bic[table.passed_over == ""].min()
    assert sum(len(line.get_xdata()) for line in found.plot("a").lines) == len(table) + 1


def test_lists_long_frames_and_chunks_give_the_same(found, frame, tmp_path):
    long = (
        frame.to_timestamp()
        .rename_axis("ds")
        .reset_index()
        .melt("ds", var_name="unique_id", value_name="y")
    )
    options = {"criterion": "bic", "chunk": 3, "checkpoint": tmp_path, **SMALL}
    for _ in range(2):
        again = tg.auto_arima(long, **options)
        assert again.names == found.names
        assert_array_equal(again.order, found.order)
        assert_allclose(again.criterion, found.criterion, atol=1e-7)
        min(tmp_path.glob("rows-*")).unlink()
    with pytest.raises(ValueError, match="its options"):
        tg.auto_arima(long, **options | {"criterion": "aic"})


@pytest.mark.parametrize("size", [17, 100])
def test_any_number_of_series(found, frame, size):
    rows = np.arange(size) % 8
    again = tg.auto_arima(frame.to_numpy().T[rows], period=12, criterion="bic", **SMALL)
    assert_allclose(again.criterion, found.criterion[rows], atol=1e-7)


def test_saving_and_refitting(found, frame, tmp_path):
    found.save(tmp_path / "chosen.npz")
    loaded = tg.load(tmp_path / "chosen.npz")
    pd.testing.assert_frame_equal(loaded.to_frame(), found.to_frame())
    newer = frame[list("hgfeca")].iloc[10:]
    again = loaded.refit(newer)
    assert_array_equal(again.order, found.order[[7, 6, 5, 4, 2, 0]])
    assert again.loglik[-1] == pytest.approx(tg.fit(found["a"].model, newer.a).loglik, abs=1e-7)
    assert again.gone == ("b", "d") and not again.searched.any()


def test_a_file_of_format_1_opens(found):
    stored = tg.load(Path(__file__).with_name("saved") / "auto_arima_v1.npz")
    assert stored.describe("a") == "ARIMA(2,0,0)"
    assert_allclose(stored.forecast(6).mean, found.forecast(6).mean, atol=1e-4)


def test_series_that_cannot_be_searched_get_a_plain_model(found, frame):
    odd = [np.full(30, 7.0), 2.0 * np.arange(30), np.array([1.0, 3.0]), np.full(5, np.nan)]
    with pytest.warns(tg.FitWarning, match=r"4 of 6 series .* constant"):
        result = tg.auto_arima([*odd, *frame.to_numpy().T[:2]], period=12, criterion="bic", **SMALL)
    assert_allclose(result.criterion[4:], found.criterion[:2], atol=1e-7)
    assert_allclose(result.forecast(6).mean[:4, :2], [[7, 7], [60, 62], [2, 2], [np.nan] * 2])
    assert "too short" in result.messages[2][0] and "stands in" in result.messages[2][1]
    assert result[0].status == tg.Status.DEGENERATE and result[0].params.mean == 7


def test_refit_chooses_for_a_series_that_had_a_stand_in(found, frame):
    early = frame.copy()
    early.iloc[:-2, 1] = np.nan
    with pytest.warns(tg.FitWarning, match="no fitted model"):
        result = tg.auto_arima(early, criterion="bic", **SMALL)
    result = result.refit(frame)
    assert result.searched.tolist() == [name == "b" for name in frame]
    assert_array_equal(result.order, found.order)
    assert_allclose(result.criterion, found.criterion, atol=1e-6)


def test_logs_are_chosen_where_swings_grow_with_the_level(rng):
    walks = (0.02 + 0.03 * rng.normal(size=(6, 120))).cumsum(1)
    series = [*np.exp(walks[:3]), *(0.3 + walks[3:5]), walks[5] - 1]
    result = tg.auto_arima(series, period=12, log="auto", **SMALL)
    assert result.log.tolist() == [True] * 3 + [False] * 3
    assert_allclose(result.forecast(6).mean[0], result[0].forecast(6).levels().mean, rtol=1e-8)
    whole, each, logs = result.forecast(6), result.forecast(6, each=True), result[0].forecast(6)
    assert_allclose([one.mean for one in each], whole.mean)
    assert_allclose(np.stack([one.interval() for one in each], 1), whole.interval())
    assert_allclose(each[0].interval(), np.exp(logs.interval()), rtol=1e-8)
    assert_allclose(np.mean(whole.interval(), 0)[3:], whole.mean[3:])
    assert_allclose([one.mean for one in result.smooth(each=True)], series, rtol=1e-8)
    with pytest.raises(ValueError, match="h is 1,000,000,000"):
        result.forecast(10**9)
    with pytest.raises(ValueError, match=r"positive .* series 5"):
        tg.auto_arima(series, log=True)


def test_sums_with_a_regressor_get_the_orders_of_the_fine_process(rng):
    k = rng.integers(1, 4, 250)
    exog = rng.normal(size=k.sum() + 2)
    fine = 4 + 2 * exog[:-2] + signal.lfilter([1], [1, -0.5], rng.normal(size=k.sum()))
    data = tg.Aggregated(np.add.reduceat(fine, k.cumsum() - k), k, how="sum", exog=exog)
    result = tg.auto_arima(data, criterion="bic", d=0, max_p=2, max_q=1)
    assert result.order.tolist() == [1, 0, 0] and result.has_mean
    fit = result[0]
    assert abs(fit.model.loglik(fit.params, data) - result.loglik) < 1e-7
    assert_allclose([*fit.params.ar, *fit.params.beta], [0.5, 2], atol=0.15)
    assert_allclose(result.smooth().mean, fit.smooth().mean, atol=1e-8)
    with pytest.raises(ValueError, match="exog needs"):
        result.forecast(3)


def test_levels_add_up_to_the_sums_that_were_logged(rng):
    sums = np.exp(0.3 * rng.normal(size=(150, 3))).sum(1)
    result = tg.auto_arima(tg.Aggregated(sums, 3, how="sum"), log=True, d=1, max_p=0, max_q=1)
    assert_allclose(result.smooth().mean.reshape(150, 3).sum(1), sums, rtol=1e-12)


def test_what_regular_samples_cannot_identify_is_passed_over(rng):
    result = tg.auto_arima(tg.Aggregated(rng.normal(size=150), 3), d=0, max_p=0, max_q=1)
    table = result.candidates()
    assert set(table.passed_over[table.q == 1]) == {"not identified"}


@pytest.mark.parametrize(
    ("frequency", "period"),
    [("MS", 12), ("QE", 4), ("YS", 1), ("W", 52), ("D", 7), ("B", 5), ("h", 24), ("30min", 48)],
)
def test_the_period_comes_from_the_dates(frequency, period):
    y = pd.Series(np.ones(20), pd.date_range("2020-01-06", periods=20, freq=frequency))
    with pytest.warns(tg.FitWarning, match="constant"):
        assert tg.auto_arima(y).period == period


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"criterion": "hq"}, "criterion"),
        ({"D": 1}, "needs a season"),
        ({"max_p": -1}, "max_p"),
        ({"period": 5000}, "period"),
        ({"log": "yes"}, "log"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        tg.auto_arima(np.arange(20.0), **options)
