"""Every verb and analysis takes a ragged, named batch, with workers, a checkpoint and a bar."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from numpy.testing import assert_allclose
from scipy import signal

import tagg_jax as tg
from tagg_jax.batch import _map, _workers

pytestmark = pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")

AR1 = tg.ARIMA((1, 0, 0))
VALUES = 20 + signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(3, 32)))
VALUES[:, 20] += [9, -10, 11]
VALUES[:, 7] = np.nan
NAMED = {"tea": VALUES[0], "rice": VALUES[1, :29], "salt": VALUES[2, :31]}


@functools.cache
def fits():
    return tg.fit_many(AR1, NAMED)


@functools.cache
def regular():
    return tg.fit_many(AR1, dict(zip(NAMED, VALUES, strict=True)))


@functools.cache
def clock_fits():
    series = {name: tg.Sampled(y, z=np.cos(np.arange(len(y)))) for name, y in NAMED.items()}
    return tg.fit_many(tg.ContinuousAR(), series, cov=None)


def sums():
    return {name: tg.Aggregated(y[8:], 3, how="sum") for name, y in NAMED.items()}


# A call on a fit or on a batch, and what to compare of one series' result.
LISTS = {
    "forecast": (lambda fit, **o: fit.forecast(2, **o), lambda one: one.se),
    "smooth": (lambda fit, **o: fit.smooth(**o), lambda one: one.mean),
    "smooth beyond": (lambda fit, **o: fit.smooth(after=2, **o), lambda one: one.mean),
    "residuals": (lambda fit, **o: fit.residuals(**o), lambda one: one),
    "ljung_box": (lambda fit, **o: fit.ljung_box(**o), lambda one: one.pvalue),
    "missing_values": (tg.missing_values, lambda one: one.mean),
    "outliers": (functools.partial(tg.outliers, refit=False), lambda one: one.effect),
    "reallocation": (
        lambda fit, **o: tg.reallocation(fit, 19, 22, **o),
        lambda one: one.effect.mean,
    ),
    "structural_change": (
        lambda fit, **o: tg.structural_change(fit, 25, **o),
        lambda one: one.statistic,
    ),
    "seasonal_adjust": (functools.partial(tg.seasonal_adjust, period=2), lambda one: one.trend.se),
}
OTHERS = {
    "another model": lambda **o: [one.mean for one in clock_fits().forecast(2, **o)],
    "each": lambda **o: regular().each(lambda one: one.forecast(2).se, **o),
    "restrict": lambda **o: [one.mean for one in tg.restrict(fits(), 2, np.ones(2), 41.0, **o)],
    "update": lambda **o: [
        one.statistic for one in tg.update(fits(), dict.fromkeys(NAMED, np.full(2, 20.0)), **o)
    ],
    "disaggregate": lambda **o: [one.mean for one in tg.disaggregate(sums(), rho=0.5, **o)],
    "backtest": lambda **o: tg.backtest(AR1, NAMED, 2, origins=[-2], **o).errors,
    "profile": lambda **o: fits().profile_interval(names="ar", **o)[0].ar,
    "mean_change_lr": lambda **o: tg.mean_change_lr(AR1, NAMED, reps=9, **o).pvalue,
    "mean_change_cusum": lambda **o: tg.mean_change_cusum(NAMED, reps=9, **o).pvalue,
    "lr_test": lambda **o: (
        tg.lr_test(
            tg.fit_many(AR1, regular().data, fixed={"ar": [0.0]}, **o), regular(), reps=5, **o
        ).pvalue
    ),
}


def run(name, **options):
    if name in OTHERS:
        return OTHERS[name](**options)
    call, part = LISTS[name]
    return list(map(part, call(fits(), **options)))


def assert_same(ours, theirs):
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-5, atol=1e-7), ours, theirs)


@pytest.fixture(scope="module")
def client():
    with Client(processes=False, n_workers=1, dashboard_address=None, set_as_default=False) as own:
        yield own


@pytest.mark.parametrize("name", LISTS)
def test_a_series_gets_what_it_would_alone_and_keeps_its_name(name):
    call, part = LISTS[name]
    found = call(fits())
    assert isinstance(found, list) and found.names == tuple(NAMED)
    assert_same(part(found["rice"]), part(call(fits()["rice"])))


@pytest.mark.parametrize("name", LISTS | OTHERS)
def test_workers_compute_and_a_checkpoint_resumes(name, client, tmp_path, monkeypatch, capsys):
    plain, chunks, compute = run(name), [], _workers._compute
    monkeypatch.setattr(_workers, "_compute", lambda *args: chunks.append(1) or compute(*args))
    monkeypatch.setattr(_workers, "ThreadPoolExecutor", None)
    assert_same(run(name, executor=client, checkpoint=tmp_path, progress=True), plain)
    assert chunks and "100%" in capsys.readouterr().err
    chunks.clear()
    assert_same(run(name, executor=client, checkpoint=tmp_path), plain)
    assert not chunks


def test_a_checkpoint_never_answers_another_question(tmp_path):
    for h, own in ((2, fits()), (3, fits()), (3, fits()[::-1])):
        assert_same(own.forecast(h, checkpoint=tmp_path)[0].mean, own[0].forecast(h).mean)


def test_each_passes_on_what_is_no_array():
    assert regular().each(lambda one: one.df) == 3


def test_one_frame_by_name():
    frame = fits().forecast(2).to_frame()
    assert frame.index.tolist() == [(n, len(y) + j) for n, y in NAMED.items() for j in range(2)]
    assert_allclose(frame.loc["rice", "mean"], fits()["rice"].forecast(2).mean)
    assert fits().ljung_box().to_frame().index.tolist() == list(NAMED)
    assert regular().smooth().to_frame().index.unique("series").tolist() == list(NAMED)


def test_a_large_job_is_cut_into_chunks_and_tiles_with_the_same_numbers(monkeypatch):
    def function(scale, row, label):
        return {"sum": scale * row.sum(), "sorted": jax.numpy.sort(row), "label": label}

    rows, sizes, call = np.random.default_rng(0).normal(size=(40_001, 3)), [], _map._Mapper.__call__
    monkeypatch.setattr(
        _map._Mapper,
        "__call__",
        lambda own, *r: sizes.append((own.tile, len(r[0]))) or call(own, *r),
    )
    for count in (3, len(rows)):
        found = _map.map_rows(function, rows[:count], "kept", shared=(np.array(2.0),))
        assert_allclose(found["sum"], 2 * rows[:count].sum(1))
        assert (found["sorted"] == np.sort(rows[:count])).all() and found["label"] == "kept"
    assert sizes[0] == (1, 3) and len(sizes) > 3 and all(tile > 1 for tile, _ in sizes[1:])


def test_an_empty_series_costs_only_its_own_row():
    found = tg.fit_many(AR1, NAMED | {"new": np.array([])})
    assert_allclose(found.loglik[:3], fits().loglik)
    assert found["new"].messages == ["the series has no observed value"]


def test_names_that_are_numbers_tuples_or_repeated(tmp_path):
    names = np.int64(205), ("north", np.int64(1)), ("north", 2)
    tg.fit_many(AR1, dict(zip(names, VALUES, strict=True))).save(tmp_path / "fits")
    found = tg.load(tmp_path / "fits")
    assert found.names == (205, ("north", 1), ("north", 2))
    assert found["north", 2].loglik == found.loglik[2]

    twice = pd.DataFrame(VALUES.T, columns=["a", "b", "a"])
    with pytest.raises(KeyError, match="2 series are named 'a'"):
        tg.fit_many(AR1, twice)["a"]
    tested = tg.backtest(AR1, twice, 2, origins=[-2])
    assert_allclose(tested.to_frame(by_series=True).bias, tested.errors.ravel())


def test_each_series_of_a_backtest_counts_from_its_own_end():
    early = np.r_[VALUES[1, :29], np.full(3, np.nan)]
    found = tg.backtest(AR1, [VALUES[0], early, VALUES[2, :13]], 1)
    assert np.isfinite(found.errors[..., 0]).sum(1).tolist() == [8, 7, 3]
    assert_allclose(found.errors[1, 1:], tg.backtest(AR1, early[:29], 1).errors, 1e-5)
    with pytest.warns(tg.DataWarning, match="left out for 1 series.*origin 20.*series 1, of 13"):
        found = tg.backtest(AR1, [VALUES[0], VALUES[2, :13]], 1, origins=[10, 20])
    assert np.isfinite(found.errors[..., 0]).tolist() == [[True, True], [True, False]]


@pytest.mark.parametrize(
    "call",
    [
        lambda: tg.backtest(AR1, VALUES[0], 10**9),
        lambda: tg.backtest(AR1, VALUES[0], 1, origins=range(1, 10**10)),
        lambda: tg.auto_arima(VALUES[0], max_p=10**9),
        lambda: fits().forecast(10**9),
        lambda: clock_fits()[0].forecast(10**9),
        lambda: regular().ljung_box(10**9),
    ],
)
def test_an_absurd_size_is_refused_at_once(call):
    with pytest.raises(ValueError, match="above the limit"):
        call()


def test_a_users_model_is_mapped_as_it_is_now():
    class Scaled(tg.ARIMA):
        def twice(self, row):
            return factor * row

    for factor in (2, 3):
        found = _map.map_rows(Scaled.twice, VALUES, shared=(Scaled((1, 0, 0)),))
        assert_allclose(found, factor * VALUES)
