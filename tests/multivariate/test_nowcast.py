"""A factor model of US data: its fit, nowcasts and news, beside statsmodels' DynamicFactorMQ."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from dense_reference import close
from example_runner import run_example
from statsmodels.tsa.api import DynamicFactorMQ

import tagg_jax as tg
from tagg_jax._trees import replace
from tagg_jax.cli import main

THIRD = np.array([1, 1, 1, 1, 3])
"""The peer's weights for a quarter are three times ours."""


def frame_of(data):
    return pd.DataFrame(data.x, data.dates.index, data.variables)


def peer_at(params, data):
    """The peer's results for the data less our means, with our other parameters."""
    frame = frame_of(data) - THIRD * params.mean
    gdp = frame.pop("gdp").dropna()
    peer = DynamicFactorMQ(
        frame, endog_quarterly=gdp.set_axis(gdp.index.asfreq("Q")), standardize=False
    )
    sizes = params.loading[:, 0] / THIRD, (params.sigma / THIRD) ** 2
    return peer.smooth(np.r_[sizes[0], params.ar.ravel(), 1, params.rho, sizes[1]], cov_type="none")


def changed(data, **cells):
    frame = frame_of(data).copy()
    for name, (date, value) in cells.items():
        frame.loc[date, name] = value
    return replace(data, x=frame.to_numpy())


def test_the_likelihood_factors_and_nowcast_are_the_peers(factor_fit):
    fit, peer = factor_fit, peer_at(factor_fit.params, factor_fit.data)
    close(fit.loglik, peer.llf)
    factor = fit.smooth_factors()
    close(factor.mean, peer.factors.smoothed)
    close(factor.se**2, peer.factors.smoothed_cov)
    found, theirs = tg.nowcast(fit, "gdp", h=2), peer.get_forecast("2005-03")
    assert list(map(str, found.dates.index)) == ["2004Q4", "2005Q1"]
    close(found.mean, theirs.predicted_mean["gdp"].iloc[1::3] + 3 * fit.params.mean[4])
    close(found.se, theirs.se_mean["gdp"].iloc[1::3])
    published = tg.nowcast(fit, "gdp", at="2004Q3")
    close([published.mean[0], published.se[0]], [fit.data["gdp"].x[-1], 0], 1e-6)


def test_the_peer_cannot_improve_on_the_estimates(factor_fit):
    peer = peer_at(factor_fit.params, factor_fit.data)
    assert factor_fit.params.loading[0, 0] > 0
    assert np.abs(peer.model.score(peer.params.to_numpy())).max() < 0.01


def test_estimates_do_not_depend_on_units(factor_fit):
    units, data = np.array([-1e9, 1e-9, 1, 5, 1e4]), factor_fit.data
    fit = tg.fit(factor_fit.model, replace(data, x=units * (data.x + 100 * THIRD)))
    close(fit.params.loading[:, 0] / -units, factor_fit.params.loading[:, 0], 1e-4)
    close(fit.params.mean / units - 100, factor_fit.params.mean, 1e-4)
    close(fit.se.sigma / np.abs(units), factor_fit.se.sigma, 1e-4)


def test_news_is_the_peers(factor_fit, releases):
    new, fit = releases("2004-12"), factor_fit
    found = tg.news(fit, "gdp", new)
    theirs = peer_at(fit.params, new).news(
        peer_at(fit.params, fit.data), impact_date="2004-12", comparison_type="previous"
    )
    table = found.to_frame().swaplevel().sort_index()
    weights = theirs.weights[pd.Period("2004-12"), "gdp"].sort_index()
    close(table["weight"], weights)
    close(table["impact"], weights * theirs.news.sort_index())
    close(
        [found.before, found.after], [tg.nowcast(fit, "gdp", data=d).mean[0] for d in (None, new)]
    )
    assert str(found.window) == "2004Q4" and found.se_after < found.se_before
    assert len(found.plot().patches) == 4 and "gdp in 2004Q4" in found.summary()


def test_revised_and_withdrawn_values_add_up_too(factor_fit, releases):
    new = changed(releases("2004-11"), production=("2004-09", 2.0), gdp=("2004-09", np.nan))
    found = tg.news(factor_fit, "gdp", new, old=releases("2004-10"))
    table = found.to_frame()
    assert table["kind"].value_counts().to_dict() == {"new": 4, "revised": 1, "withdrawn": 1}
    assert table.loc[("gdp", "2004Q3"), "kind"] == "withdrawn"
    close(found.by_variable().sum(), found.after - found.before, 1e-12)
    assert tg.news(factor_fit, "gdp", factor_fit.data).to_frame().empty


def test_releases_may_start_on_different_dates(factor_fit, releases):
    new = releases("2004-11")
    series = {name: frame_of(new)[name].loc["1968-07":] for name in new.variables}
    later = tg.Multivariate.from_pandas(series, how={"gdp": "growth"})
    for old, data in ((None, later), (later, releases("2004-12"))):
        found = tg.news(factor_fit, "gdp", data, old=old)
        close(found.after, tg.nowcast(factor_fit, "gdp", data=data).mean[0])
        close(found.before, tg.nowcast(factor_fit, "gdp", data=old).mean[0])
    with pytest.raises(ValueError, match=r"whole history.*'production'.*1968-01"):
        tg.update(factor_fit, later)


def test_an_update_tests_the_new_values(factor_fit, releases):
    new = releases("2004-11")
    found, peer = tg.update(factor_fit, new), peer_at(factor_fit.params, new)
    errors, cov = peer.forecasts_error[:4, -1], peer.forecasts_error_cov[:4, :4, -1]
    close([found.statistic, found.df], [errors @ np.linalg.solve(cov, errors), 4])
    close([found.fit.loglik, found.fit.nobs], [peer.llf, factor_fit.nobs + 4])


def test_a_backtest_repeats_the_ragged_edge(factor_fit):
    """At the end, spending is a month behind the other indicators, and so is GDP."""
    data = changed(factor_fit.data, consumption=("2004-10", np.nan))
    held = {name: leaf for name, leaf in vars(factor_fit.params).items() if name != "mean"}
    found = tg.backtest(factor_fit.model, data, 2, origins=[-4], fixed=held)
    past = frame_of(data).copy()
    past.loc["2004-07":], past.loc["2004-06":, ["consumption", "gdp"]] = np.nan, np.nan
    fit = tg.fit(factor_fit.model, replace(data, x=past.to_numpy()), fixed=held, cov=None)
    for name, first in (("gdp", "2004-06"), ("consumption", "2004-06"), ("duration", "2004-07")):
        expected, at = tg.nowcast(fit, name, at=first, h=2), data.position(name)
        close([found.forecasts[0, :, at], found.se[0, :, at]], [expected.mean, expected.se], 1e-5)
        actual = frame_of(data)[name].loc[first:].dropna().iloc[:2]
        close(found.errors[0, :, at], actual - expected.mean, 1e-5)
        close(found.scale[0, at], past[name].dropna().diff().abs().mean())
    close(found.to_frame().loc[("gdp", 2), "bias"], found.errors[0, 1, 4])
    assert len(found.plot()[0].lines) == 5 and "1 origins, 2 ahead" in repr(found)


def test_nowcasts_in_published_units(factor_fit):
    frame = frame_of(factor_fit.data)
    growth = frame.pop("gdp").dropna()
    quarters = pd.period_range("1967Q4", "2004Q3", freq="Q")
    changes = tg.nowcast(factor_fit, "gdp", h=2).apply(np.tri(2))
    for kind, undo in (("diff", lambda x: x), ("log-diff", lambda x: np.exp(x / 100))):
        total = pd.Series(np.r_[0, growth.cumsum()] + 500, quarters)
        series = {**frame, "gdp": undo(total)}
        data = tg.Multivariate.from_pandas(series, transform={"gdp": kind})
        assert data.hows[-1] == "growth"
        close(data["gdp"].x[-147:], growth)
        found = tg.nowcast(factor_fit, "gdp", at="2004Q3", h=3, data=data)
        close(found.mean, undo(total.iloc[-1] + np.r_[0, changes.mean]))
        close(found.interval()[0][1:], undo(total.iloc[-1] + changes.interval()[0]))
        close(tg.nowcast(factor_fit, "gdp", data=data, published=False).mean, changes.mean[:1])
        with pytest.raises(ValueError, match=f"'gdp' has the transform 'none'.*{kind}"):
            tg.news(replace(factor_fit, data=data), "gdp", factor_fit.data)


def test_other_data_must_be_alike(factor_fit):
    data = factor_fit.data
    for other, message in (
        (replace(data, variables=data.variables[::-1]), "in their order"),
        (replace(data, hows=("last",) * 5), "'gdp' has how='last'"),
        (changed(data, duration=("2004-01", np.inf)), "'duration' has an infinite"),
        (frame_of(data), "must be Multivariate"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            tg.nowcast(factor_fit, "gdp", data=other)


def test_the_example_scores_three_nowcasts_a_quarter(capsys):
    run_example("nowcast_gdp")
    errors = np.array(re.findall(r"\d\.\d+", capsys.readouterr().out), float)[:6]
    assert ((errors > 0.01) & (errors < 1)).all() and len(set(errors[3:])) == 3


def test_the_command(factor_fit, releases, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TAGG_CACHE", "0")
    for name, month in (("old", "2004-10"), ("new", "2004-12")):
        frame = frame_of(releases(month)).rename_axis("date")
        frame.drop(columns="gdp").to_csv(f"{name}.csv")
    gdp = frame["gdp"].dropna()
    levels = pd.Series(np.exp(np.r_[0, gdp.cumsum()] / 100), name="gdp")
    levels.set_axis(pd.period_range("1967Q4", "2004Q3", freq="Q", name="date")).to_csv("gdp.csv")

    def tagg(line):
        shared = "nowcast new.csv gdp.csv --transform gdp=log-diff"
        return main(f"{shared} {line}".split()), *capsys.readouterr()

    code, out, err = tagg("--target gdp --old old.csv --old gdp.csv --json --save f --plot n.png")
    assert code == 0 and "assumed --how growth for gdp" in err, err
    (found,), expected = json.loads(out), tg.news(factor_fit, "gdp", releases("2004-12"))
    close(
        [found["news"]["before"], found["nowcast"][0]["mean"]],
        [expected.before, expected.after],
        1e-4,
    )
    assert len(found["news"]["impacts"]) == 8
    code, out, _ = tagg("--target gdp --load f --ahead 1 --plot p.png")
    assert code == 0 and re.findall(r"\d+Q\d", out) == ["2004Q4", "2005Q1"]
    _, out, _ = tagg("--target gdp --load f --published --json")
    level = levels.iloc[-1] * np.exp(expected.after / 100)
    close(json.loads(out)[0]["nowcast"][0]["mean"], level, 1e-6)
    for line, message in (
        ("--target gnp", "no series 'gnp'"),
        ("--transform log-diff", "needs positive values"),
        ("--load f --lags 2", "--lags does not apply"),
        ("--load f --how gdp=sum", "--how sum"),
    ):
        code, _, err = tagg(line)
        assert code == 1 and message in err, err


def test_copies_and_totals_among_the_variables_of_a_factor_model(factor_fit):
    model, data = factor_fit.model, factor_fit.data
    first, second, third = map(repr, data.variables[:3])

    def with_third(values):
        return replace(data, x=np.column_stack([data.x[:, :2], values, data.x[:, 3:]]))

    with pytest.warns(tg.FitWarning, match=f"{third} follows exactly from {first}, so"):
        assert tg.fit(model, with_third(2 * data.x[:, 0])).status == tg.Status.DEGENERATE
    # One factor cannot carry two terms, so this likelihood has a maximum.
    with pytest.warns(tg.FitWarning, match="follows exactly"):
        total = tg.fit(model, with_third(data.x[:, 0] + data.x[:, 1]))
    assert total.converged and not factor_fit.messages
    assert f"{third} follows exactly from {first} and {second}" in model.describe_note(
        2, total.data
    )
