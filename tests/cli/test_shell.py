"""What all commands share: help, mistakes, whole files and the compilation cache."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tagg_jax as tg
from tagg_jax._compile import compiled
from tagg_jax.cli import _cache, _tables
from tagg_jax.cli._commands import METHODS, tagg as group
from tagg_jax.cli._messages import Console

ROOT = Path(tg.__file__).parents[1]


def test_help_and_the_reader_load_no_jax(tagg):
    script = """
import runpy, sys
from tagg_jax.cli import main
for name in "show fit disaggregate balance adjust outliers change nowcast study".split():
    assert main([name, "--help"]) == 0
assert not {"jax", "pandas", "numpy"} & set(sys.modules)
import tagg_jax
assert tagg_jax.read_table("sales.csv").shape == (32, 3)
assert main(["show", "sales.csv"]) == 0
assert "jax" not in sys.modules
runpy.run_module("tagg_jax.cli", run_name="__main__")
"""
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", script, "fit", "absent.csv"]
    done = subprocess.run(command, capture_output=True, text=True, env=env)
    assert done.stderr == "tagg: error: absent.csv: No such file or directory\n"
    assert done.returncode == 1 and "--k-column" in done.stdout


def test_the_manual_names_every_option_and_the_command_every_method():
    from tagg_jax.analysis.disaggregation import _disaggregate

    pages = "".join((ROOT / "docs" / n).read_text("utf-8") for n in ("command-line.md", "files.md"))
    options = {p.opts[-1] for one in group.commands.values() for p in one.params} - {"files"}
    assert options <= set(re.findall(r"--[a-z-]+", pages))
    assert set(METHODS) == set(_disaggregate.METHODS)


FIT = "fit sales.csv --order 1,0,0"
MISTAKES = [
    ("fti", 2, "No such command"),
    ("fit sales.csv --order one", 2, "such as 1,0,1"),
    (f"{FIT} --how total", 2, "--how"),
    ("study --order 1,0,0 --k 4:1", 2, "such as 1:4"),
    ("fit sales.csv", 1, "--order 1,0,1"),
    ("fit sales.csv --order 1,0", 1, "(p, d, q)"),
    ("fit . --order 1,0,0", 1, ".: "),
    ("fit days.csv --order 1,0,0", 1, "give --date-order dmy or --date-order mdy"),
    ("fit labels.csv --order 1,0,0 --how sum", 1, "--every quarterly"),
    ("fit uneven.csv --order 1,0,0", 1, "unevenly spaced at 7"),
    (f"{FIT} -c west", 1, "no column 'west'; the columns are date, north"),
    (f"{FIT} --only west", 1, "no series 'west'"),
    (f"{FIT} --to fortnightly", 1, "not a frequency"),
    (f"{FIT} --to weekly --how sum", 1, "do not nest"),
    (f"{FIT} --to monthly --k 3", 1, "give one of"),
    (f"{FIT} --regimes 3", 1, "--regimes does not apply to --model arima"),
    (f"{FIT} --fix ar", 1, "NAME=VALUES"),
    (f"{FIT} --fix rho=1", 1, "the parameters are"),
    (f"{FIT} --init sales.csv", 1, "not a saved fit"),
    (f"{FIT} -o sales.csv", 1, "would replace an input"),
    (f"{FIT} -o out.xls", 1, ".csv or .tsv or .xlsx or .parquet"),
    (f"{FIT} -o absent/out.csv", 1, "does not exist"),
    ("fit trades.csv --order 1,0,0 --to monthly", 1, "no column of dates"),
    ("fit trades.csv --order 1,0,0 --k-column price", 1, "in data row 1"),
    ("fit trades.csv --order 1,0,0 -c price --log", 1, "--log needs positive values"),
    ("fit trades.csv --model switching --order 1,0,1", 1, "--order for --model switching is p"),
    ("fit sales.csv retail.csv --order 1,0,0", 1, "has none of the series"),
    ("disaggregate annual.csv", 1, "--indicators"),
    ("disaggregate annual.csv --indicators monthly.csv", 1, "the table of --indicators runs from"),
    ("adjust annual.csv", 1, "--to monthly"),
    ("change sales.csv --test cusum --exog retail.csv", 1, "does not apply to --test cusum"),
    ("study --order 1,0,1 --ar 0.7", 1, "--ma"),
    ("study --order 1,0,0 --ar 1.2", 1, "not stationary"),
]


@pytest.mark.parametrize(("line", "code", "words"), MISTAKES, ids=[m[0] for m in MISTAKES])
def test_a_mistake_is_one_line(tagg, line, code, words):
    Path("days.csv").write_text("A title\ndate,x\n01/02/2020,1\n01/03/2020,2\n")
    Path("labels.csv").write_text("date,x\n2020-01,5\n2020-04,6\n2020-07,4\n")
    Path("uneven.csv").write_text("t,x\n1,5\n2,6\n7,4\n")
    run = tagg(line)
    assert (run.code, run.out) == (code, "")
    assert run.err.startswith("tagg: error: ") and run.err.count("\n") == 1
    assert words in run.err


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.xlsx"])
def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch, name):
    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / name).write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        _tables.write_table(pd.DataFrame({"x": [1.0]}), str(path))
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    risky = ["=1+1", "+x", "-x", "@SUM(A1)", " =x", "007", "1e5", "1-2", "Mar-20", "TRUE"]
    names, path = [*risky, "Café", "a-b"], tmp_path / "out.csv"
    _tables.write_table(pd.DataFrame({"series": names, "x": -1.5}), str(path))
    table = pd.read_csv(path)
    assert list(table.series) == [f"'{name}" for name in risky] + ["Café", "a-b"]
    assert set(table.x) == {-1.5} and path.read_bytes().startswith(b"\xef\xbb\xbf")


def compile_once(capsys):
    """Compile a function that this process has not seen; its program is always the same."""
    console = Console(quiet=False, verbose=True, progress=None)
    with console.listening(), _cache.caching(True, console):
        assert compiled(lambda x: 3 * x + 1)(np.ones(())).item() == 4
    return capsys.readouterr().err


@pytest.mark.skipif(os.name != "posix", reason="checks permission bits")
def test_the_cache_hits_and_is_private(tagg, capsys):
    assert "0 hits, 1 misses" in compile_once(capsys)
    assert "1 hits, 0 misses" in compile_once(capsys)
    folder = Path("cache/compiled")
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert "other users can write" in compile_once(capsys)
