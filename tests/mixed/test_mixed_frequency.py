import jax
import numpy as np
import pandas as pd
import pytest
from dense_reference import Process, close, observation_matrix

import tagg_jax as tg

MODEL = tg.ARIMA((0, 1, 1), (0, 1, 1, 4))
VALUES = {"ma": [-0.3], "sma": [-0.5], "sigma": 0.7}
PERIODS = 40


def dense(data, params, margin=0):
    order = data.order
    start, stop = data.start[order] + margin, data.stop[order] + margin
    how = data.how if isinstance(data.how, str) else data.how[order]
    periods = data.periods + 2 * margin
    x = np.where(data.dropped, np.nan, data.x)[order]
    return (
        Process(MODEL, params, periods, data.exog),
        x,
        observation_matrix(start, stop, how, periods),
    )


@pytest.mark.filterwarnings("ignore:dropped")
def test_random_stocks_and_flows_match_dense_algebra(rng):
    params = MODEL.params(**VALUES, beta=[0.8])
    for trial in range(6):
        start = np.r_[rng.integers(0, PERIODS - 4, 29), PERIODS - 1]
        stop, how = (
            np.r_[start[:-1] + rng.integers(1, 5, 29), PERIODS],
            rng.choice(["sum", "mean", "first", "last"], 30),
        )
        exog = rng.normal(size=(PERIODS, 1))
        fine = Process(MODEL, params, PERIODS, exog).draw(rng)
        x = observation_matrix(start, stop, how, PERIODS) @ fine
        x[3] = np.nan
        data = tg.MixedFrequency(x, start, stop, how=how, exog=exog)
        process, *seen = dense(data, params)
        assert np.linalg.matrix_rank(seen[1][~np.isnan(seen[0])]) == 29 - data.dropped.sum()
        # Spare slots and ties change nothing, and let the trials share a program.
        roomy = data.padded((32, PERIODS, PERIODS, 8, 4))
        close(MODEL.loglik(params, roomy), process.loglik(*seen), 1e-7)
        if trial < 3:
            found, (mean, cov) = MODEL.smooth(params, roomy), process.project(*seen)
            close(found.mean, mean, 1e-6)
            close(found.cov, cov, 1e-6)


def test_starts_that_are_never_determined(rng):
    params, stop = MODEL.params(**VALUES), np.arange(2, PERIODS + 1, 2)
    x = rng.normal(size=len(stop)).cumsum()
    data = tg.MixedFrequency(x, stop - 2, stop, how="sum")
    process, *seen = dense(data, params)
    close(MODEL.loglik(params, data), process.loglik(*seen))
    close(MODEL.loglik(params, tg.Aggregated(x, 2, how="sum")), process.loglik(*seen))
    ahead = MODEL.forecast(params, data, 4)
    assert np.isnan(ahead.mean).all() and np.isinf(ahead.se).all()
    longer = Process(MODEL, params, PERIODS + 4)
    mean, cov = longer.project(x, observation_matrix(stop - 2, stop, "sum", PERIODS + 4))
    pairs = np.kron(np.eye(22), [1, 1])[-2:]
    close(ahead.aggregate(2).mean, pairs @ mean, 1e-7)
    close(ahead.aggregate(2).se ** 2, np.diag(pairs @ cov @ pairs.T), 1e-7)


def test_logs_use_the_flow_approximation_and_simulate_in_levels(rng):
    params, stop = MODEL.params(**VALUES), np.r_[4:21:4, 21:41]
    start = np.r_[0, stop[:-1]]
    like = tg.MixedFrequency(np.ones(25), start[::-1], stop[::-1], how="sum", log=True)
    data = MODEL.simulate(jax.random.key(0), params, like)
    logs = np.log(np.asarray(data.x)[::-1] / (stop - start))
    expected = Process(MODEL, params, PERIODS).loglik(
        logs, observation_matrix(start, stop, "mean", PERIODS)
    )
    close(MODEL.loglik(params, data), expected)
    smooth = MODEL.smooth(params, data)
    levels = smooth.levels()
    close(levels.mean[20:], np.asarray(data.x)[::-1][5:])
    close(levels.se, levels.mean * smooth.se, 1e-6)
    with pytest.raises(ValueError, match="levels"):
        smooth.aggregate(4)


def quarter_and_months(total, months=(10.1, 20.2, 30.4), **options):
    quarters = pd.Series([55.0, total], pd.period_range("2020Q1", periods=2, freq="Q"))
    later = pd.Series(months, pd.period_range("2020-04", periods=3, freq="M"))
    return tg.MixedFrequency.from_pandas([quarters, later], how="sum", **options)


def test_totals_that_their_parts_determine():
    with pytest.warns(tg.DataWarning, match="2020-04 to 2020-06"):
        data = quarter_and_months(60.8)
    assert data.dropped.tolist() == [False, True, False, False, False]
    assert (data.start.tolist(), data.stop.tolist()) == ([0, 3, 3, 4, 5], [3, 6, 4, 5, 6])
    for refuse in (
        lambda: quarter_and_months(61.0, tolerance=0.2),
        lambda: tg.fit(MODEL, quarter_and_months(61.0)),
        lambda: tg.fit_many(MODEL, [quarter_and_months(61.0)]),
        lambda: jax.jit(MODEL.loglik)(MODEL.params(**VALUES), quarter_and_months(61.0)),
        lambda: tg.disaggregate(quarter_and_months(61.0), "denton"),
        lambda: tg.disaggregate(quarter_and_months(61.0), "arima"),
        lambda: tg.mean_change_cusum(quarter_and_months(61.0)),
    ):
        with pytest.raises(ValueError, match=r"2020-04 to 2020-06\) is 61, .* imply 60.7"):
            refuse()
    with pytest.warns(tg.DataWarning):
        assert quarter_and_months(61.0, tolerance=0.5).dropped[1]
    assert not quarter_and_months(99.0, (10.1, np.nan, 30.4)).dropped.any()


def test_traced_totals_are_checked_too():
    def response(x):
        return tg.MixedFrequency(x, [0, 0, 1], [2, 1, 2], how="sum").response()

    found = jax.jit(jax.vmap(response))(np.array([[3.0, 1, 2], [4, 1, 2], [4, np.nan, 2]]))
    np.testing.assert_array_equal(found[:, 2], [np.nan, np.inf, 4])


def test_frames_are_matched_by_column():
    years = pd.DataFrame({"a": [1.0], "b": [2.0]}, pd.period_range("2019", periods=1, freq="Y"))
    quarters = pd.DataFrame(
        {"b": [3.0], "a": [4.0]}, pd.period_range("2020Q2", periods=1, freq="Q")
    )
    data = tg.MixedFrequency.from_pandas([years, quarters], how=["sum", "last"])
    assert data.names == ("a", "b") and data.x.tolist() == [[1, 4], [2, 3]]
    assert data.stop.tolist() == [4, 6] and data.how.tolist() == ["sum", "last"]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (([1, 0], [0, 1], [1, 2]), {"log": True}, r"x\[1\] \(periods 1 to 1\) is 0"),
        (([1, 2], [0, 1], [1, 1]), {}, r"stop\[1\]"),
        (([1, 2], [-1, 1], [1, 2]), {}, r"start\[0\]"),
        (([1, 2], [0], [1, 2]), {}, "start must have one entry"),
        (([1, 2], [0, 1], [1, 10**9]), {}, "limit"),
        (([1, 2], [0, 1], [1, 3]), {"exog": np.ones(2)}, r"x\[1\]"),
    ],
)
def test_mistakes_are_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        tg.MixedFrequency(*arguments, how="sum", **options)


@pytest.mark.filterwarnings("ignore:.*on a boundary")
def test_the_fit_of_a_short_seasonal_series_has_the_dense_likelihood(rng):
    model, stop = tg.ARIMA((0, 1, 1), (0, 1, 1, 12), mean=True), np.r_[3:19:3, 19:43, 5]
    start = np.r_[0, stop[:-2], 4]
    truth = model.params(ma=[-0.3], sma=[-0.3], sigma=1.0, mean=0.1)
    matrix = observation_matrix(start, stop, "sum", 42)
    x = matrix @ Process(model, truth, 42).draw(rng)
    x[[0, 20]] = np.nan
    data = tg.MixedFrequency(x, start, stop, how="sum")
    fit = tg.fit(model, data, fixed={"sma": [-0.3]})
    close(fit.loglik, Process(model, fit.params, 42).loglik(x[data.order], matrix[data.order]))
