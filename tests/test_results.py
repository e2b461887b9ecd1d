"""Every result prints, tabulates and plots its numbers in the same way."""

import dataclasses
import operator
import pickle
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes

import tagg_jax as tg

X = np.random.default_rng(0).normal(size=32)
SERIES = pd.Series(X + 0.5 * np.roll(X, 1), pd.period_range("2020-01", periods=32, freq="M"))
GAPPY, SPIKED = SERIES.mask(np.arange(32) == 9), SERIES + 20 * (np.arange(32) == 9)
MODEL = tg.ARIMA((1, 0, 0))
CHAIN = np.array([[0.9, 0.1], [0.3, 0.7]])


def descendants(kind):
    return {one for child in kind.__subclasses__() for one in (child, *descendants(child))}


# Loading the public names defines every subclass.
EXPORTED = [thing for name in tg.__all__ if isinstance(thing := getattr(tg, name), type)]
RESULTS = {
    kind.__name__: kind
    for kind in descendants(tg.Result)
    if kind.__module__.startswith("tagg_jax.") and not kind.__name__.startswith("Abstract")
}


class Case(NamedTuple):
    make: Callable
    """From a fit to the result."""
    numbers: str | Callable
    """What the frame and the summary must show: an attribute, or a function of the result."""
    group: str = "tests"
    """The folder whose compiled programs it can reuse."""


def autoregression(months):
    """A VAR on the shapes of `multivariate/test_var.py`, and its data."""
    noise = np.random.default_rng(1).normal(size=240 + 80)
    shipments = tg.Aggregated(noise[240:], 3, how="sum")
    orders = np.where(np.arange(240) < months, noise[:240], np.nan)
    return tg.VAR(1, dim=2), tg.Multivariate({"orders": orders, "shipments": shipments})


def news(_):
    return tg.news(tg.fit(*autoregression(238)), "shipments", autoregression(240)[1])


def chosen(_):
    return tg.auto_arima(np.random.default_rng(2).normal(size=120), d=0, max_p=2, max_q=1)


CASES = {
    "AutoARIMA": Case(chosen, "loglik", "automatic"),
    "Backtest": Case(
        lambda _: tg.backtest(MODEL, SERIES, 3, origins=range(24, 29)),
        lambda result: np.sqrt(np.mean(result.errors**2, 0)),
    ),
    "Balanced": Case(lambda _: tg.balance(X[:12].reshape(4, 3), [1, 1, -1], se=1.0), "mean"),
    "Bands": Case(lambda fit: fit.bootstrap(39).forecast(3), "se"),
    "Bootstrap": Case(lambda fit: fit.bootstrap(39), "params.ar"),
    "ChiSquaredTest": Case(lambda fit: fit.ljung_box(), "pvalue"),
    "Clock": Case(lambda _: tg.Clock(np.arange(1.0, 4), np.exp([1, 2, 3]), np.ones(3)), "s"),
    "ClockTest": Case(lambda fit: tg.ClockTest(4.0, 1, 0.046, fit, np.nan, np.zeros(0)), "pvalue"),
    "Combined": Case(lambda fit: tg.combine(fit.forecast(3), None, np.ones(3), 1.0), "mean"),
    "Components": Case(
        lambda _: (model := tg.UnobservedComponents()).components(
            model.params(level=1.0, irregular=1.0), SERIES
        ),
        "trend.mean",
    ),
    "Disaggregation": Case(
        lambda _: tg.disaggregate(tg.Aggregated(X[:8], 4, how="sum"), "denton-cholette"), "mean"
    ),
    "DisaggregationList": Case(
        lambda _: tg.disaggregate(
            {"a": tg.Aggregated(X[:8], 4, how="sum")}, "denton-cholette", indicators={"a": None}
        ),
        lambda result: result["a"].mean,
    ),
    "Experiment": Case(
        lambda fit: tg.experiment(MODEL, {"fitted": fit.params}, {"months": SERIES}, 8),
        lambda result: result.studies["fitted", "months", "exact"].fits.params.ar,
    ),
    "Fit": Case(lambda fit: fit, "params.ar"),
    "ImpliedARMA": Case(lambda _: tg.aggregate_arma([0.5], [], 1.0, [1, 2, 3], "sum"), "sigma"),
    "ImpulseResponse": Case(
        lambda _: tg.impulse_response(tg.fit(*autoregression(238)), 4), "response", "multivariate"
    ),
    "Intervention": Case(
        lambda fit: tg.Intervention(fit, 1.7, 0.0, 0.0, 1.7 * (np.arange(32) > 9)), "effect"
    ),
    "MeanChange": Case(lambda _: tg.mean_change_cusum(SERIES), "statistic"),
    "MissingValues": Case(lambda _: tg.missing_values(tg.fit(MODEL, GAPPY)), "mean"),
    "Mixture": Case(lambda _: tg.Mixture(CHAIN[0], X[:2], np.arange(2.0)), "means"),
    "News": Case(news, lambda result: result.to_frame()["impact"], "multivariate"),
    "OutlierList": Case(
        lambda _: tg.outliers(tg.fit_many(MODEL, [SPIKED] * 2), 4, refit=False),
        lambda result: result[1].effect,
    ),
    "Outliers": Case(lambda _: tg.outliers(tg.fit(MODEL, SPIKED), 4, refit=False), "effect"),
    "Projection": Case(lambda fit: fit.forecast(3), "mean"),
    "ProjectionList": Case(
        lambda fit: tg.ProjectionList([fit.forecast(3), fit.forecast(2)]),
        lambda result: np.concatenate(result.mean),
    ),
    "Reallocation": Case(lambda fit: tg.reallocation(fit, 10, 13), "effect.mean"),
    "RegimeProbabilities": Case(
        lambda _: tg.RegimeProbabilities(np.eye(2), np.eye(2), CHAIN, ("a", "b")), "smoothed"
    ),
    "Restricted": Case(lambda fit: tg.restrict(fit, 3, np.ones(3), 1.0), "mean"),
    "SeasonalAdjustment": Case(tg.seasonal_adjust, "adjusted.mean"),
    "SeasonalDiagnostics": Case(
        lambda fit: tg.seasonal_diagnostics(fit, origins=2), "ljung_box.statistic"
    ),
    "SeasonalModels": Case(
        lambda _: tg.seasonal_models(SERIES, MODEL, log=False, calendar=(), outliers=False),
        lambda result: result.to_frame()["loglik"],
    ),
    "StructuralChange": Case(lambda fit: tg.structural_change(fit, 20, refit=False), "statistic"),
    "Study": Case(lambda fit: tg.study(MODEL, fit.params, SERIES, 8), "fits.params.ar"),
    "Update": Case(lambda fit: tg.update(fit, [0.5]), "statistic"),
    "VarianceDecomposition": Case(
        lambda _: tg.variance_decomposition(tg.fit(*autoregression(238)), 4),
        "share",
        "multivariate",
    ),
}

# These summarise in other terms than their frame's.
SUMMARISED = {
    "DisaggregationList": lambda result: result[0].sigma,
    "Disaggregation": "sigma",
    "Experiment": lambda result: result.to_frame()["ar[0]"].mean(),
    "Study": lambda study: study.fits.params.ar.mean(),
}


@pytest.fixture(scope="module")
def fit():
    return tg.fit(MODEL, SERIES)


def numbers_of(result, which):
    found = np.ravel((operator.attrgetter(which) if isinstance(which, str) else which)(result))
    assert np.isfinite(found).all() and found.any()
    return found


def shows(text, value):
    """Whether a text has this number, rounded to two decimals or more."""
    printed = re.findall(r"-?\d+\.(\d+)", text), re.findall(r"-?\d+\.\d+", text)
    return any(
        abs(float(number) - value) <= 0.51 * 10 ** -max(len(decimals), 2)
        for decimals, number in zip(*printed, strict=True)
    )


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=pytest.mark.xdist_group(c.group)) for n, c in CASES.items()]
)
def test_a_result_prints_tabulates_and_plots(fit, name):
    result = CASES[name].make(fit)
    assert type(result) is getattr(tg, name)
    numbers = numbers_of(result, CASES[name].numbers)
    table = result.to_frame().select_dtypes("number").to_numpy(float)
    assert np.isclose(numbers[:, None], table.ravel(), rtol=1e-12, atol=0).any(1).all()
    summary = result.summary()
    summary = summary.to_string() if isinstance(summary, pd.DataFrame) else str(summary)
    summarised = numbers_of(result, SUMMARISED.get(name, CASES[name].numbers))
    assert shows(summary, summarised[-1]), summary
    axes = np.ravel(result.plot())
    assert all(isinstance(ax, Axes) for ax in axes) and any(ax.has_data() for ax in axes)


def test_every_exported_record_is_a_result_and_every_result_is_exported():
    inputs = (
        tg.AbstractModel,
        tg.AbstractData,
        tg.AbstractConstraint,
        tg.Driver,
        tg.LinearGaussian,
        tg.Minnesota,
    )
    records = [c for c in EXPORTED if dataclasses.is_dataclass(c) or issubclass(c, tuple)]
    assert [c for c in records if not issubclass(c, (*inputs, tg.Result))] == []
    assert [c for c in RESULTS.values() if c not in EXPORTED] == []
    assert RESULTS.keys() == CASES.keys(), "each kind of result needs an entry in CASES"


def test_a_test_is_still_a_tuple_and_a_pytree():
    test = jax.vmap(lambda x: tg.ChiSquaredTest(x, 2 * x, x / 10))(np.arange(3.0))
    statistic, df, _ = pickle.loads(pickle.dumps(test._replace(df=np.ones(3))))
    assert statistic.tolist() == [0, 1, 2] and df.tolist() == [1, 1, 1]
    assert test.to_frame()["df"].tolist() == [0, 2, 4]
