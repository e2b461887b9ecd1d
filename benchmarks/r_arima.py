"""R's `arima` on the ARMA(1,1) job with gaps, beside ours on the same core. Needs `Rscript`."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.timing import pin, timed

SCRIPT = """
rows <- lapply(strsplit(readLines(commandArgs(TRUE)[1]), " "), as.numeric)
seconds <- system.time(for (y in rows) try(arima(y, c(1, 0, 1), method = "ML"), silent = TRUE))
cat(seconds[["elapsed"]] / length(rows))
"""


def warm_ms(job):
    job.fit_many(cov=None)
    seconds = sorted(timed(lambda: job.fit_many(cov=None))[0] for _ in range(3))[1]
    return 1e3 * seconds / job.data.batch_size


def main():
    if not shutil.which("Rscript"):
        sys.exit("R is not installed")
    pin()
    import numpy as np

    from benchmarks.jobs.arma_gaps import job

    gaps = job(1024)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "series.txt"
        with path.open("w") as file:
            for x, k in zip(gaps.data.x[:200], gaps.data.k, strict=False):
                grid = np.full(k.sum(), np.nan)
                grid[k.cumsum() - 1] = x
                print(*grid, file=file)
        done = subprocess.run(["Rscript", "-e", SCRIPT, path], check=True, capture_output=True)
    theirs, ours = 1e3 * float(done.stdout), warm_ms(gaps)
    print(f"R {theirs:.2f} ms a fit, tagg_jax {ours:.3f} ms: {theirs / ours:.0f} times")


if __name__ == "__main__":
    main()
