"""Time and peak memory of `read_table` on large CSV files, as ratios to `pandas.read_csv`.

Each reading runs in a fresh process. Imports are not timed, but they count in the memory.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks import options

READERS = {"pandas": "pandas.read_csv", "tagg": "tagg_jax.read_table"}
MEASURE = """
import json, re, sys, time, {module}
read = {reader}
start = time.perf_counter()
frame = read(sys.argv[1])
seconds = time.perf_counter() - start
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())
print(json.dumps([seconds, int(peak[1]), frame.select_dtypes("number").sum().sum()]))
"""


def tables(megabytes):
    """Tables of about this size as CSV, by name."""
    rng = np.random.default_rng(0)

    def days(count):
        return pa.array(np.datetime64("2000-01-01") + np.arange(count).astype("m8[D]"))

    def series(count, rows):
        return {f"s{i}": one for i, one in enumerate(rng.normal(100, 9, (count, rows)).round(4))}

    yield "wide", {"date": days(2000), **series(int(58 * megabytes), 2000)}
    rows = int(21_500 * megabytes)
    minutes = pd.date_range("2000-01-01", periods=rows, freq="min", unit="s")
    yield "tall", {"time": minutes, **series(3, rows)}
    count = int(20 * megabytes)
    names = pa.array([f"s{i}" for i in range(count)]).take(np.arange(count).repeat(1900))
    dates = days(1900).take(np.tile(np.arange(1900), count))
    yield "long", {"unique_id": names, "ds": dates, "y": series(1, 1900 * count)["s0"]}


def measure(reader, path):
    code = MEASURE.format(module=reader.partition(".")[0], reader=reader)
    done = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True)
    seconds, kilobytes, total = json.loads(done.stdout)
    return seconds, kilobytes / 1000, total


def main():
    quick = options.parser(__doc__).parse_args().quick
    with tempfile.TemporaryDirectory() as folder:
        for name, columns in tables(2 if quick else 100):
            path = Path(folder, "table.csv")
            unquoted = pyarrow.csv.WriteOptions(quoting_style="none")
            pyarrow.csv.write_csv(pa.table(columns), path, unquoted)
            peer, own = (measure(reader, path) for reader in READERS.values())
            print(
                f"{name}, {path.stat().st_size / 1e6:.0f} MB: "
                f"{own[0]:.2f} s ({own[0] / peer[0]:.2f} of pandas), "
                f"{own[1]:.0f} MB ({own[1] / peer[1]:.2f} of pandas); "
                f"the totals differ by {abs(own[2] / peer[2] - 1):.0e}",
                flush=True,
            )
            if quick:
                break


if __name__ == "__main__":
    main()
