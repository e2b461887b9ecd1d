"""A batch's results are one table by name and date, whatever the lengths of its series."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tagg_jax as tg
from tagg_jax._numerics.covariance import Dense
from tagg_jax._trees import replace
from tagg_jax.estimation import _projections
from tagg_jax.models import _projection

AR1 = tg.ARIMA((1, 0, 0))
MONTHS = pd.period_range("2020-01", periods=40, freq="M")
DAYS = pd.period_range("2020-01-01", periods=160, freq="D")
LEVELS = [0.8, 0.975]
SPANS = {
    "equal": {"tea": (1, 32), "rice": (1, 32)},
    "unequal": {"tea": (1, 32), "rice": (5, 30), "salt": (1, 27)},
}

pytestmark = pytest.mark.filterwarnings("ignore:left out")


@pytest.fixture(scope="module", params=SPANS)
def fits(request):
    rng, spans = np.random.default_rng(0), SPANS[request.param]
    data = {
        name: pd.Series(
            20 + np.convolve(rng.normal(size=b - a + 1), [1, 0.6], "valid"), MONTHS[a:b]
        )
        for name, (a, b) in spans.items()
    }
    return tg.fit_many(AR1, data)


def regimes(fit):
    chances = np.full((3, 2), 0.5) + fit.params.ar[0] * np.array([0.5, -0.5])
    return tg.RegimeProbabilities(chances, chances, chances, ("calm", "wild"))


TABLES = {
    "forecast": lambda fit: fit.forecast(3).to_frame(),
    "levels": lambda fit: fit.forecast(3).to_frame(level=LEVELS),
    "smooth": lambda fit: fit.smooth().between(2, 9).to_frame(LEVELS),
    "quarters": lambda fit: fit.smooth().aggregate("Q").to_frame(),
    "future quarters": lambda fit: fit.forecast(8).aggregate("Q", "mean").to_frame(LEVELS),
    "growth": lambda fit: fit.forecast(8).aggregate(2, "growth").to_frame(),
    "combination": lambda fit: fit.forecast(3).apply([[1, -1, 0], [1, 1, 1]]).to_frame(),
    "test": lambda fit: fit.ljung_box(4).to_frame(),
    "regimes": lambda fit: fit.each(regimes).to_frame(),
}


@pytest.mark.parametrize("name", TABLES)
def test_the_table_of_a_batch_holds_that_of_each_series(fits, name):
    table = TABLES[name](fits)
    assert table.index.names[0] == "series" and table.index.is_unique
    assert tuple(table.index.unique("series")) == fits.names
    for series in fits.names:
        own, alone = table.loc[[series]], TABLES[name](fits[series])
        assert list(own.columns) == list(alone.columns)
        assert_allclose(own.to_numpy(float), alone.to_numpy(float), 1e-8, 1e-6)
        if table.index.nlevels > 1:
            pd.testing.assert_index_equal(own.index.droplevel(0), alone.index, exact=False)


def test_any_number_of_levels(fits):
    forecast = fits["rice"].forecast(3)
    table = forecast.to_frame(LEVELS)
    assert list(table) == ["mean", "se", "lower_80", "upper_80", "lower_97.5", "upper_97.5"]
    assert_allclose(table["upper_80"], table["mean"] + 1.2815515655 * table["se"])
    assert_allclose(table["lower_97.5"], table["mean"] - 2.2414027276 * table["se"])
    assert list(fits["rice"].to_frame([0.5]))[-2:] == ["lower_50", "upper_50"]
    for level in ([80, 95], ["80%"], [[0.8]]):
        with pytest.raises(ValueError, match="level must"):
            fits.forecast(3).to_frame(level)


def test_projections_have_the_same_methods_whatever_the_lengths(fits):
    batch, alone = fits.forecast(3), fits["rice"].forecast(3)
    methods = [name for name in dir(tg.Projection) if callable(getattr(tg.Projection, name))]
    assert [name for name in methods if name[0] != "_" and not hasattr(batch, name)] == []
    found = batch.mean[1], batch.se[1], batch.interval(0.8)[0][1], batch["rice"].mean
    assert_allclose(found, (alone.mean, alone.se, alone.interval(0.8)[0], alone.mean))
    assert_allclose(batch.cov[1], alone.cov)
    assert batch["rice"].dates == alone.dates and "rice" in batch.summary()
    assert [line.get_label() for line in batch.plot().lines] == list(fits.names)
    if isinstance(batch, list):
        assert len(batch) == 3 and batch[1:].names == ("rice", "salt")
        for copy in (jax.tree.map(lambda a: a, batch), pickle.loads(pickle.dumps(batch))):
            assert type(copy) is tg.ProjectionList and copy["rice"].dates == alone.dates


def test_an_automatic_choice_keeps_the_dates_of_each_series(fits):
    data = {name: fits[name].data for name in fits.names}
    chosen = tg.auto_arima(data, period=1, max_p=1, max_q=0)
    together, each = chosen.forecast(8), chosen.forecast(8, each=True)
    for step in (lambda p: p, lambda p: p.between(2, 8).aggregate(2), lambda p: p.aggregate("Q")):
        pd.testing.assert_frame_equal(step(together).to_frame(), step(each).to_frame())
    assert together["rice"].dates.index[0] == data["rice"].dates.index[-1] + 1


def bills(rng, first, lengths):
    """Daily data in bills of these lengths, of which the second is lost."""
    stop = np.cumsum(lengths)
    days, kept = DAYS[first : first + stop[-1]], np.arange(len(stop)) != 1
    x = np.where(kept, lengths * rng.uniform(9, 11, len(stop)), np.nan)
    dated = tg.Aggregated(pd.Series(0.0, days)).dates
    return replace(tg.Aggregated(x, lengths, how="sum"), dates=dated)


def months_by_regression(fit):
    """The totals of whole months and their errors, from the dense covariance of an AR(1)."""
    (ar,), days, data = fit.params.ar, fit.data.dates.index, fit.data
    t = np.arange(len(days))
    cov = fit.params.sigma**2 / (1 - ar**2) * ar ** abs(t[:, None] - t)
    seen = ~np.isnan(data.x)
    J = (np.repeat(np.arange(len(data.k)), data.k) == np.arange(len(data.k))[:, None])[seen] * 1.0
    gain = cov @ J.T @ np.linalg.inv(J @ cov @ J.T)
    mean = fit.params.mean + gain @ (data.x[seen] - fit.params.mean * J.sum(1))
    months = days.asfreq("M")
    whole = [month for month in months.unique() if (months == month).sum() == month.days_in_month]
    W = np.array([months == month for month in whole]) * 1.0
    return whole, W @ mean, W @ (cov - gain @ J @ cov) @ W.T


@pytest.mark.parametrize("large", [False, True])
def test_bills_give_whole_months_with_their_errors(rng, monkeypatch, large):
    if large:
        monkeypatch.setattr(_projections, "_MOST_KEPT", 0)
    data = {
        "north": bills(rng, 9, np.array([31, 28, 33, 30])),
        "south": bills(rng, 9, np.array([25, 20, 30, 29])),
        "whole": bills(rng, 0, np.array([20, 20, 20, 31])),
        "new": bills(rng, 40, np.array([5, 5, 5, 6])),
    }
    days = tg.fit_many(AR1, data, fixed={"ar": [0.7]}, cov=None)
    with pytest.warns(tg.DataWarning) as caught:
        months = days.smooth().aggregate("M")
    empty, partial = (str(one.message) for one in caught)
    assert "1 of 4 series get no rows; in series 'new'" in empty and "2 of 4 series" in partial
    table = months.to_frame()
    assert list(table.index.unique("series")) == ["north", "south", "whole"]
    for name in ("north", "south", "whole"):
        whole, mean, cov = months_by_regression(days[name])
        assert list(table.loc[name].index) == whole
        own = table.loc[name]
        assert_allclose([own["mean"], own["se"] ** 2], [mean, np.diag(cov)], 1e-7, 1e-9)
    assert_allclose(months["whole"].cov, cov, 1e-7, 1e-9)
    with pytest.raises(ValueError, match=r"series 'north': .* no whole period"):
        days.smooth().aggregate("Y")


def test_a_large_batch_is_aggregated_a_few_series_at_a_time(fits, monkeypatch):
    expected = fits.forecast(8).aggregate(2, "growth").to_frame()
    monkeypatch.setattr(_projection, "_MOST_AT_ONCE", 0)
    pd.testing.assert_frame_equal(fits.forecast(8).aggregate(2, "growth").to_frame(), expected)


def test_variables_are_aggregated_apart(rng):
    def pair(n):
        root = rng.normal(size=(16, 16))
        whole = _projection.projection(rng.normal(size=(8, 2)), Dense(root @ root.T))
        return replace(whole, columns=("a", "b")).between(1, 1 + n)

    series = tg.ProjectionList.of([pair(6), pair(4)], ("long", "short"))
    table = series.aggregate(2).to_frame()
    assert table.index[-1] == ("short", 1, "b")
    for name in series.names:
        one = series[name]
        W = np.kron(np.kron(np.eye(len(one.mean) // 2), np.ones(2)), np.eye(2))
        expected = W @ one.mean.ravel(), np.diag(W @ one.cov @ W.T) ** 0.5
        assert_allclose(table.loc[name, ["mean", "se"]].T, expected)


def test_sums_of_levels_count_their_covariances(fits):
    logs = jax.tree.map(
        lambda one: replace(one, in_logs=True),
        fits.forecast(8).between(1, 7),
        is_leaf=lambda node: isinstance(node, tg.Projection),
    )
    sums, rice = logs.levels().aggregate(3)["rice"], logs["rice"]
    W = np.kron(np.eye(2), np.ones(3)) * np.exp(rice.mean)
    assert_allclose([sums.mean, sums.se], [W.sum(1), np.diag(W @ rice.cov @ W.T) ** 0.5])
    assert_allclose(sums.interval(), rice.levels().aggregate(3).interval())
