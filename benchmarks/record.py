"""The rows that benchmarks hand to `benchmarks.tables`, which puts them in the manual."""

import json
import math
import os

VARIABLE = "TAGG_BENCHMARK_ROWS"
"""Names the file that collects the rows of a benchmark and of the processes that it starts."""


def cell(value):
    """Measurements get two digits, since the machine drifts by more than the third."""
    if isinstance(value, float):
        places = 1 - math.floor(math.log10(abs(value))) if value else 0
        return f"{round(value, places):,.{max(places, 0)}f}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def row(cells, table=""):
    """Add a row, as a dict by column, to one of the benchmark's tables."""
    if path := os.environ.get(VARIABLE):
        with open(path, "a", encoding="utf-8") as file:
            print(json.dumps([table, {name: cell(one) for name, one in cells.items()}]), file=file)


def job(measured):
    """The row of what `harness.measure` found."""
    row(
        {
            "Job": measured["title"],
            "Peer": measured["peer"],
            "Peer, ms": measured["peer_ms"],
            "Ours, ms": measured["ms"],
            "Ratio": measured["ratio"],
            "Compiling, s": measured["compile_s"],
            "Our optimum is better, worse": "{better}, {worse} of {compared:,}".format(**measured),
        }
    )
