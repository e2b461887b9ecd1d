"""The commands and their options. The work is imported only once a command runs."""

import importlib
from typing import Any, Literal

import click

from . import _arguments as given
from ._messages import Console
from ._options import (
    COEFFICIENTS,
    COUNT,
    HOW,
    LEVEL,
    ORDER,
    TRENDS,
    DriverType,
    ForSeriesType,
    LengthsType,
    NoiseType,
    NumbersType,
    OrdersType,
    SeasonType,
    command,
    files,
    level,
    mean,
    observing,
    option,
    reading,
    seasonal,
    section,
    seed,
    shortest_cycle,
    writing,
)

MODELS = ("arima", "components", "switching", "hidden-k", "continuous", "aci", "joint")
KINDS = ("additive", "innovational", "level-shift", "temporary-change")
METHODS = (
    *("chow-lin", "fernandez", "litterman", "denton", "denton-cholette"),
    *("guerrero", "wei-stram", "arima"),
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="tagg-jax", message="tagg %(version)s")
def tagg() -> None:
    """Estimate a fine-clock process from its sums, means or samples.

    Each FILE is a wide or long table in CSV, TSV, xlsx or Parquet; '-' is standard input.
    """


def _run(name: str, o: given.Writing) -> None:
    """Check the outputs and read the files before JAX loads, so that mistakes cost little."""
    from ._account_tables import read_accounts
    from ._inputs import read_inputs
    from ._outputs import check_targets, deliver
    from ._variables import read_variables

    console = Console(quiet=o.quiet, verbose=o.verbose, progress=o.progress)
    with console.listening():
        check_targets(o)
        inputs = None
        if isinstance(o, given.Observing):
            inputs = read_inputs(o)
        elif isinstance(o, given.NowcastArguments):
            inputs = read_variables(o)
        elif isinstance(o, given.BalanceArguments):
            inputs = read_accounts(o)
        if inputs:
            console.announce(inputs.description)

        from ._cache import caching

        with caching(o.cache, console):
            module = importlib.import_module(f"._{name}", __package__)
            deliver(module.run(o, inputs, console), o, console)


@command(
    tagg,
    files(),
    *reading(),
    *section("Output", option("--json", bool, "Print JSON instead of a table.")),
)
def show(**options: Any) -> None:
    """Show what is read from a file, and what is left out.

    \b
      tagg show download.xlsx
    """
    from ._show import run

    run(given.ShowArguments(**options))


@command(
    tagg,
    files(),
    *section(
        "Model",
        option("--model", MODELS, "The kind of model.  [default: arima]"),
        option("--order", OrdersType(),
               "p,d,q for arima and joint; p,q for hidden-k and aci; p for switching, "
               "continuous and the AR term of components. 'auto' chooses an ARIMA for each series.",
               metavar="p,d,q"),
        option("--period", COUNT, "auto: the season in fine periods.  [default: from the dates]"),
        option("--criterion", ("aicc", "aic", "bic"), "auto: what to minimise.  [default: aicc]"),
        seasonal(),
        mean(),
        shortest_cycle(),
        option("--trend", TRENDS, "components: level (the default), linear, smooth or none. Alone "
               "it means linear, which continuous takes too.", metavar="[KIND]"),
        option("--season", SeasonType(), "components: a period in fine periods, with all its "
               "harmonics or as in 365.25:4. Repeatable.", multiple=True, metavar="N[:HARMONICS]"),
        option("--cycle", bool, "components: add a cycle."),
        option("--no-irregular", bool, "components: leave out the fine series' white noise."),
        option("--regimes", COUNT, "switching: how many regimes.  [default: 2]"),
        option("--same-variance", bool, "switching: one variance for all regimes."),
        option("--lengths", LengthsType(), "hidden-k: the possible window lengths.  "
               "[default: 1,2]"),
        option("--depth", COUNT, "hidden-k: recent lengths that are kept apart."),
        option("--noise", bool, "components, hidden-k, continuous: add measurement error."),
        option("--vector", bool, "continuous: all columns form one system."),
        option("--unit", "FREQ", "continuous: the unit of time, such as D or Y."),
        option("--driver", DriverType(), "continuous: drive the clock by the series' past, as in "
               "sign:1,2. Kinds: level, square, sign, expansion. Repeatable.", multiple=True,
               metavar="KIND[:LAGS[:SERIES]]"),
        option("--threshold", float, "continuous: that of an expansion.  [default: the mean]"),
        option("--aci-order", NumbersType(int, "p,q", "1,1", 2),
               "joint: the orders of the lengths.", metavar="p,q"),
        option("--link", ("level", "log1p"), "aci, joint: how past lengths enter."),
    ),
    *observing("last", auto_log=True),
    *section(
        "Estimation",
        option("--init", "FILE", "Start from a saved fit, and by default use its model."),
        option("--fix", "NAME=VALUES", "Hold parameters, as in ar=0.5,nan. Repeatable.",
               multiple=True),
        option("--starts", COUNT, "Starting points for each series."),
        option("--max-steps", COUNT, "The most evaluations for each start."),
        option("--cov", ("hessian", "opg", "sandwich", "none"), "The kind of standard errors.",
               default="hessian"),
        option("--bootstrap", click.IntRange(min=2), "Replications for intervals and bands that "
               "count the estimates' error."),
        seed(),
    ),
    *reading(),
    *writing(
        "the estimates, or the paths if any are asked for,",
        "the paths, or else the diagnostics,",
        option("--forecast", COUNT, "Forecast this many fine periods."),
        option("--smooth", bool, "Estimate the fine series over the sample."),
        option("--aggregate", "FREQ", "Give either by whole months, years, ..., as --how says."),
        option("--probabilities", bool, "Give the smoothed probability of each regime."),
        option("--components", bool, "Give the trend, the seasons and the other components."),
        level(),
        option("--save", "FILE", "Save the fit, for --init or tagg_jax.load."),
    ),
)  # fmt: skip
def fit(order: tuple[int, ...] | Literal["auto"] | None, **options: Any) -> None:
    """Fit a model to every series, and forecast.

    Several files are pieces of the same series, such as its quarters and its later months.

    \b
      tagg fit sales.csv --order 1,0,1 --how sum --to monthly
      tagg fit trades.csv --order 1,0,0 --k-column k
      tagg fit sales.csv --model components --trend linear --season 12 --components
      tagg fit growth.csv --model switching --regimes 2 --probabilities
    """
    orders = None if order == "auto" else order
    _run("fit", given.FitArguments(order=orders, auto=order == "auto", **options))


@command(
    tagg,
    files(),
    *section(
        "Method",
        option("--method", METHODS, "How to spread the values.", default="chow-lin"),
        option("--by-name", bool, "Each series takes the indicators that have its name."),
        option("--indicator-for", "SERIES=NAME", "The same, but this series takes this one, or "
               "with no NAME none. Repeatable.", multiple=True),
        option("--rho", float, "The residuals' autocorrelation; by default it is estimated."),
        option("--intercept/--no-intercept", bool, "In the regression.", default=True),
        option("--criterion", ("proportional", "additive"), "denton: what is kept smooth."),
        option("--differences", click.IntRange(0, 2), "denton: the order of differences."),
        option("--noise", NoiseType(), "litterman, fernandez: white noise in each fine period, as "
               "a multiple of the shocks, or 'largest'.", metavar="SIZE"),
        option("--uncertain-params", bool, "Count the error of rho or the model in the bands."),
        option("--positive", bool, "Keep every value positive and every total exact."),
        option("--order", ORDER, "guerrero, wei-stram, arima: the model.", metavar="p,d,q"),
        seasonal(),
        mean(),
        shortest_cycle(),
        option("--reps", COUNT, "guerrero: simulations for the p-value of its test."),
        seed(),
    ),
    *observing("sum", "--indicators"),
    *reading(),
    *writing("the fine series", "the fine series", level()),
)  # fmt: skip
def disaggregate(**options: Any) -> None:
    """Estimate the fine series behind totals or means.

    \b
      tagg disaggregate annual.csv --indicators monthly.csv --method chow-lin -o out.csv
      tagg disaggregate annual.csv --indicators quarterly.csv --by-name --method denton-cholette
      tagg disaggregate annual.csv --to quarterly --method denton-cholette
    """
    _run("disaggregate", given.DisaggregateArguments(**options))


@command(
    tagg,
    files(),
    *section(
        "Constraints",
        option("--identity", "TEXT", "One that holds in every period, such as "
               "'gdp = c + i + x - m'. Repeatable.", multiple=True),
        option("--identities", "FILE", "A text file with one on each line."),
        option("--totals", "FILE", "A table of coarser values that some series must keep."),
        option("--how", HOW, "What each of those is of its window.  [default: sum]"),
        option("--k", COUNT, "Instead of dates: periods in each window, from the first."),
        option("--tolerance", click.FloatRange(min=0), "How far rounded constraints that disagree "
               "may each be missed.", metavar="SIZE"),
        option("--positive", bool, "Keep positive every series that has no negative value."),
        option("--keep-positive", "NAME", "Keep this one positive. Repeatable.", multiple=True),
    ),
    *section(
        "Errors of the values (for all series, or with NAME= for one; repeatable)",
        option("--se", ForSeriesType(), "Their standard error; 0 holds a series fixed.  "
               "[default: pro rata]", multiple=True, metavar="[NAME=]SIZE"),
        option("--rho", ForSeriesType(), "Their autocorrelation.  [default: 0.9 with totals, "
               "else 0]", multiple=True, metavar="[NAME=]RHO"),
    ),
    *reading(),
    *section(
        "Reading the totals",
        option("--totals-column totals_columns", "NAME", "--column for that table.", multiple=True),
        option("--totals-time", "NAME", "--time for that table."),
        option("--totals-series", "NAME", "--series for that table.", multiple=True),
        option("--totals-sheet", "NAME", "--sheet for that table."),
        option("--totals-header", click.IntRange(min=0), "--header for that table."),
    ),
    *writing("the balanced series", "the series that changed most", level()),
)  # fmt: skip
def balance(**options: Any) -> None:
    """Make series add up, across each other and over time.

    \b
      tagg balance accounts.csv --identity "gdp = c + i" --se gdp=0
      tagg balance quarterly.csv --identities rules.txt --totals annual.csv --positive -o out.csv
    """
    _run("balance", given.BalanceArguments(**options))


@command(
    tagg,
    files(),
    *section(
        "Model and filter",
        option("--auto", bool, "For each series, choose what is not given: logs, orders, calendar "
               "effects and outliers."),
        option("--init", "FILE", "Keep the models and options that --save wrote; new series get "
               "their own."),
        option("--order", ORDER, "The fine series' orders.  [default: 0,1,1]", metavar="p,d,q"),
        seasonal("Seasonal orders and period.  [default: 0,1,1 and a year]"),
        mean(),
        shortest_cycle(),
        option("--period", click.IntRange(min=2), "Fine periods in a year, if no dates say so."),
        option("--seasonal-ma", "A,B", "The seasonal moving averages.  [default: 3x3,3x5]"),
        option("--henderson", COUNT, "The length of the trend filter."),
        option("--calendar", ("trading-day", "weekday", "easter", "length-of-month"),
               "Also remove this effect. Repeatable.", multiple=True),
        option("--outliers", bool, "Search for outliers, and keep them out of the filter."),
        option("--outlier at", "DATE[=KIND]", "Instead, keep out this one. Repeatable.",
               multiple=True),
    ),
    *observing("sum", auto_log=True),
    *reading(),
    *writing("the components", "the components", level(),
             option("--diagnostics", bool, "Test the adjustment, and measure its revisions."),
             option("--save", "FILE", "Save the models, for --init or tagg_jax.load.")),
)  # fmt: skip
def adjust(**options: Any) -> None:
    """Seasonally adjust series seen at any frequencies.

    \b
      tagg adjust quarterly.csv monthly.csv --how sum --log --plot adjusted.png
      tagg adjust sales.csv --log --outliers --diagnostics -o adjusted.csv
      tagg adjust sales.csv --auto --save models.npz -o adjusted.csv
      tagg adjust sales.csv --init models.npz --save models.npz -o adjusted.csv
    """
    _run("adjust", given.AdjustArguments(**options))


@command(
    tagg,
    files(),
    *section(
        "Model and search",
        option("--order", ORDER, "The fine series' orders.", default="0,1,1", metavar="p,d,q"),
        seasonal("Seasonal orders and period.  [default: 0,1,1 and a year, for months, "
                 "quarters and half-years]"),
        mean(),
        shortest_cycle(),
        option("--kind kinds", KINDS, "Look only for this kind. Repeatable.", multiple=True),
        option("--alpha", LEVEL, "The chance of any false alarm in a series.  [default: 0.05]",
               metavar="SHARE"),
        option("--threshold", float, "Instead, the size of t-statistic to require."),
        option("--delta", LEVEL, "The decay of a temporary change.  [default: 0.7]",
               metavar="SHARE"),
        option("--at", "DATE[=KIND]", "Do not search, but measure this one. Repeatable.",
               multiple=True),
    ),
    *observing("last"),
    *reading(),
    *writing("the outliers", "the series with its outliers"),
)  # fmt: skip
def outliers(**options: Any) -> None:
    """Find spikes, level shifts and temporary changes.

    \b
      tagg outliers sales.csv --log --plot outliers.png
      tagg outliers flow.csv --order 1,0,0 --at 1899=level-shift
    """
    _run("outliers", given.OutliersArguments(**options))


@command(
    tagg,
    files(),
    *section(
        "Test",
        option("--test", ("lr", "cusum"), "Likelihood ratio, or CUSUM with no model.",
               default="lr"),
        option("--order", ORDER, "The fine series' orders; for cusum, those of its null.",
               metavar="p,d,q"),
        seasonal(),
        mean(),
        shortest_cycle(),
        option("--reps", click.IntRange(min=0),
               "Simulations for the p-value.  [default: 999 for lr; cusum has a table]"),
        seed(),
    ),
    *observing("last"),
    *reading(),
    *writing("the tests", "the statistic at each date"),
)  # fmt: skip
def change(**options: Any) -> None:
    """Test for a change in the mean at an unknown date.

    \b
      tagg change sales.csv --order 1,0,0 --how sum --to monthly
    """
    _run("change", given.ChangeArguments(**options))


@command(
    tagg,
    files(),
    *section(
        "Nowcast",
        option("--target", "NAME", "The series to nowcast.  [default: the first]"),
        option("--at", "DATE", "The window, such as 2024Q3.  [default: all that are due]"),
        option("--ahead", click.IntRange(min=0), "Further windows to forecast.", default=0),
        option("--old", "FILE", "An earlier release: fit to it, and give the news since. "
               "Repeatable.", multiple=True),
    ),
    *section(
        "Model",
        option("--model", ("factor", "var"), "The kind of model.  [default: factor]"),
        option("--factors", COUNT, "factor: how many.  [default: 1]"),
        option("--lags", COUNT, "Of the factors or the VAR, in fine periods.  [default: 1]"),
        shortest_cycle(),
        option("--load", "FILE", "Use a saved fit, and estimate nothing."),
    ),
    *section(
        "Observation (for all series, or with NAME= for one; repeatable)",
        option("--transform", ForSeriesType("none", "diff", "log-diff"),
               "none, diff, or log-diff for growth in percent.", multiple=True,
               metavar="[NAME=]KIND"),
        option("--how", ForSeriesType(*HOW.choices, "growth"),
               "What each value then is of its window: growth, sum, mean, first or last.  "
               "[default: growth]", multiple=True, metavar="[NAME=]HOW"),
        option("--every", ForSeriesType(), "The period that a dated value covers, or 'gap'.",
               multiple=True, metavar="[NAME=]FREQ"),
        option("--stamp", ForSeriesType("start", "end"), "Which end of its window a date marks.",
               multiple=True, metavar="[NAME=]END"),
        option("--to", "FREQ", "The fine frequency of all.  [default: the finest that nests]"),
    ),
    *reading(),
    *writing(
        "the nowcasts, or with --old the news,",
        "the same",
        level(),
        option("--published", bool, "Undo --transform: nowcast the level, not its change."),
        option("--estimates", bool, "Also print the estimates, with standard errors."),
        option("--save", "FILE", "Save the fit, for --load or tagg_jax.load."),
    ),
)  # fmt: skip
def nowcast(**options: Any) -> None:
    """Nowcast one series from others, at any frequencies.

    Every series in the files is a variable of one model.

    \b
      tagg nowcast gdp.csv indicators.csv --transform log-diff --transform survey=none
      tagg nowcast gdp.csv today.csv --old gdp.csv --old last-week.csv --plot news.png
    """
    _run("nowcast", given.NowcastArguments(**options))


@command(
    tagg,
    *section(
        "Process",
        option("--order", ORDER, "The fine series' orders.", required=True, metavar="p,d,q"),
        seasonal(),
        option("--ar", COEFFICIENTS, "Autoregressive coefficients."),
        option("--ma", COEFFICIENTS, "Moving-average coefficients, with a plus sign."),
        option("--sar", COEFFICIENTS, "Seasonal autoregressive coefficients."),
        option("--sma", COEFFICIENTS, "Seasonal moving-average coefficients."),
        option("--mean", float, "The mean; with differencing, a drift.  [default: 0]"),
        option("--sigma", float, "The standard deviation of the shocks.", default=1.0),
    ),
    *section(
        "Design",
        option("--k", LengthsType(), "Window length: 3, or drawn evenly from 1:4 or 1,2,4.",
               default="1"),
        option("--how", HOW, "What each value is of its window.", default="last"),
        option("-n --n", COUNT, "Observations in each series.", default=200),
        option("--reps", COUNT, "Series to simulate and fit.", default=1000),
        seed(),
        option("--fit-order", ORDER, "Fit these orders instead.", metavar="p,d,q"),
        shortest_cycle(),
        option("--checkpoint", "FOLDER", "Keep finished work here, and resume from it."),
    ),
    *writing("the summary", "the distribution of each estimate", level()),
)  # fmt: skip
def study(**options: Any) -> None:
    """Measure bias, RMSE and coverage by simulation.

    \b
      tagg study --order 1,0,1 --ar 0.7 --ma 0.3 --k 1:4 --reps 10000 --checkpoint run/
    """
    _run("study", given.StudyArguments(**options))
