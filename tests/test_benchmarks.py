"""Every benchmark runs at a tiny size, and what it measures is right. Speed is not judged here."""

import importlib
import json
import os
import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tagg_jax.analysis.mean_change import _cusum_null

pytestmark = pytest.mark.xdist_group("benchmarks")

ROOT = Path(__file__).parents[1]
SCRIPTS = [
    path.stem
    for path in sorted((ROOT / "benchmarks").glob("*.py"))
    if "__main__" in path.read_text(encoding="utf-8") and path.stem not in ("__main__",)
]
JOBS = [path.stem for path in sorted((ROOT / "benchmarks" / "jobs").glob("[a-z]*.py"))]


@pytest.fixture
def run(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    monkeypatch.syspath_prepend(ROOT)
    monkeypatch.setattr(os, "sched_setaffinity", lambda *_: None, raising=False)

    def run(module, *arguments):
        monkeypatch.setattr(sys, "argv", [module, *map(str, arguments)])
        runpy.run_path(str(ROOT / "benchmarks" / f"{module}.py"), run_name="__main__")
        printed = capsys.readouterr().out
        assert not re.search(r"\b(nan|inf)\b", printed), printed
        return printed

    return run


@pytest.fixture
def printed(run, request):
    """What the script that the test is named after prints."""
    return run(request.function.__name__.removeprefix("test_"), "--quick")


def read(printed, pattern):
    """The numbers that stand where a pattern has `#`, with a row for each match if several."""
    found = re.findall(pattern.replace("#", r" *([-+]?\d[\d.]*(?:e[-+]\d+)?)"), printed)
    assert found, f"no {pattern!r} in {printed}"
    return np.array(found, float).squeeze()


def benchmark(name):
    return importlib.import_module(f"benchmarks.{name}")


def test_every_script_has_a_test():
    assert len(SCRIPTS) > 15 and [name for name in SCRIPTS if f"test_{name}" not in globals()] == []


@pytest.mark.parametrize("job", JOBS)
def test_a_job_finds_the_optimum_of_its_peer(job, run, tmp_path):
    figures = tmp_path / "figures.json"
    printed = run("__main__", job, "--quick", "--json", figures)
    assert "2 of 2 converged" in printed and "worse on 0" in printed
    found = json.loads(figures.read_text())
    assert found["compared"] >= 1 and found["ratio"] == found["peer_ms"] / found["ms"]


def test_tables(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT)
    tables, record = (importlib.import_module(f"benchmarks.{n}") for n in ("tables", "record"))
    commands = []

    def benchmark(command, env, **_):
        commands.append(command[1:])
        monkeypatch.setenv(record.VARIABLE, env[record.VARIABLE])
        record.row({"Job": "a", "ms": 0.01234, "Ratio": 1234.5, "R": None})
        record.row({"Count": 12345}, "other")

    monkeypatch.setattr(tables.subprocess, "run", benchmark)
    kept = "<!-- newest benchmarks.x -->\n\n| old |\n\n| unmarked |\n"
    marks = "<!-- benchmarks.x -n 2 -->\n", "<!-- benchmarks.x -n 2 [other] -->\n"
    (page := tmp_path / "speed.md").write_text(
        f"{marks[0]}\n| old |\n\nText\n{marks[1]}\n| old |\n{kept}"
    )
    tables.rewrite([page])
    assert commands == [["-m", "benchmarks.x", "-n", "2"]]
    assert page.read_text() == (
        f"{marks[0]}\n| Job | ms | Ratio | R |\n|---|---|---|---|\n| a | 0.012 | 1,200 |  |\n"
        f"\nText\n{marks[1]}\n| Count |\n|---|\n| 12,345 |\n{kept}"
    )


def naive_errors(series, h):
    """The MASE of repeating the last year, for an even sample of the competition's series."""
    real = benchmark("real_series")
    pairs = real.competition()
    return [
        np.abs(future[:h] - np.resize(past[-12:], h)).mean() / np.abs(past[12:] - past[:-12]).mean()
        for past, future in (pairs[i] for i in real.spread(len(pairs), series))
    ]


def test_auto_arima(printed):
    assert 0.3 < read(printed, "each; MASE #") < np.mean(naive_errors(5, 18))


def test_monthly_run(printed):
    monthly = benchmark("monthly_run")
    figures = read(printed, "tagg_jax, month #: # series in # s; MASE #")
    for month, (_, series, _, mase) in enumerate(figures):
        frame, truth = monthly.tables(monthly.spread(1428, 4), month)
        history = dict(list(frame.sort_values("ds").groupby("unique_id").y))
        naive = [
            np.abs(future - history[name].to_numpy()[-12:]).mean() / scale
            for name, (future, scale) in truth.items()
        ]
        assert series == 3 and 0.3 < mase < np.mean(naive)


def test_calibration(printed):
    intervals, tests = printed.split("update: 16 series")
    assert read(intervals, "refits of 16 series +failed #") == 0
    plain, bootstrap = read(intervals, "plain # +bootstrap #").T
    assert len(plain) == 4 and plain.min() > 50 and bootstrap.min() > 80
    assert plain.mean() < bootstrap.mean() and read(tests, "plain # +reps #").max() < 20


def test_cold_start(printed):
    ours, peer, ratio = read(printed, "one series: # s against # s, # times")
    assert_allclose(ratio, ours / peer, 0.02, 0.01)
    scripts, own, theirs = benchmark("cold_start"), {}, {}
    exec(scripts.DATA.format(series=1) + scripts.ONE, own)
    exec(scripts.DATA.format(series=1) + scripts.PEER, theirs)
    assert_allclose(own["fit"].loglik, theirs["fit"].llf, atol=1e-4)


def test_components(printed):
    assert "3 series, 3 converged" in printed and read(printed, "worse on #%") == 0
    assert read(printed, "beats ours on #%") == 0


def test_cusum_null(printed):
    exec(printed, table := {})
    tails = np.array(table["TAILS"])
    assert table["SIZES"] == (5, 40) and table["TAILS"] == _cusum_null.TAILS
    for size, found in zip(table["SIZES"], table["QUANTILES"], strict=True):
        shipped = _cusum_null.QUANTILES[_cusum_null.SIZES.index(size)]
        error = np.abs(np.interp(found, shipped, tails) - tails)
        assert (error < 4 * np.sqrt(tails * (1 - tails) / 4000) + 1e-3).all()


def test_hidden_cycles(printed):
    free, option = read(printed, "#%#%# # # #")
    assert option[0] == 0 and option[3] <= free[3]
    # Bills say little about days: even the true parameters hardly beat the mean alone.
    assert 0.7 < read(printed, "known #") < 1 and 0.7 < option[2] < 1.05


def test_large_files(printed):
    assert read(printed, "wide, # MB") == 2 and read(printed, "totals differ by #") < 1e-12


def test_local_optima(printed):
    assert read(printed, "var: # fits") == 2 and read(printed, "# of them unflagged") == 0


def test_mean_change_power(printed):
    rates = read(printed, "# # #%#%#%")[:, 2:].reshape(2, 4, 3)
    assert (rates[:, 0] <= 25).all() and (rates[:, 3, :2] >= 75).all()
    assert (rates[0, 3] == 100).all() and rates[1, 2].sum() < rates[0, 2].sum()


def test_mean_change_tables(printed):
    assert 0.5 < read(printed, "differ by # standard errors") < 1.5


def test_multivariate(printed):
    assert "1 of 1 converged" in printed and read(printed, "of # optima") == 1
    assert "worse on 0 " in printed


def test_pooled(printed):
    plain, restricted = read(printed, "Mean estimate #;")
    assert abs(restricted - 0.6) < 0.03 and 0.03 < restricted - plain < 0.08


def test_r_arima(printed):
    assert "4 of 4 converged" in printed
    if benchmark("r").INSTALLED:
        assert_allclose(read(printed, "higher by # to #"), 0, atol=1e-2)


def test_real_series(printed):
    assert "on 8 series, of which 8 converged" in printed
    if benchmark("r").INSTALLED:
        assert "of 8 compared" in printed and read(printed, "worse on #%") == 0


def test_recursions(printed):
    """The script itself raises if the two sides' derivatives differ."""
    assert read(printed, "# times as fast: scaled probabilities") > 0


def test_regimes(printed):
    assert "2 of 2 converged" in printed and read(printed, "at least as good in #%") == 100


def test_scaling(printed):
    assert "2 series of 200 to 4 of 200" in printed and abs(read(printed, "ar #") - 0.7) < 0.08


def test_state_space(printed):
    assert "4 of 4 converged" in printed and read(printed, "of # optima") >= 1
    assert read(printed, "worse on #") == 0


def test_trials(printed):
    assert read(printed, "optima differ by #") < 1e-6


def test_varying(printed):
    assert "4 of 4 converged" in printed and read(printed, "worse on #") == 0
    assert 0.7 < read(printed, "our draws have # times") < 1.4


def test_whole_jobs(printed):
    imports, fit = read(printed, "s, # programs")
    assert "(converged)" in printed and imports == 0 and 0 < fit <= 8


def test_windows(printed):
    assert "8 series, 8 converged" in printed
    if benchmark("r").INSTALLED:
        assert read(printed, "worse on #%") == 0
    y = np.arange(1.0, 30) ** 2
    ours, totals = benchmark("windows").observe("sums", y, np.random.default_rng(0))
    assert_allclose(ours.x, np.add.reduceat(y[: ours.k.sum()], ours.k.cumsum() - ours.k))
    assert_allclose(totals[ours.k.cumsum()], ours.x.cumsum())


def test_x13(printed):
    assert printed.startswith("4 series;") and "failed on 0" in printed
    assert read(printed, "with the same outliers: median #%") < 0.01
