"""Running R on a list of series."""

import shutil
import subprocess
import tempfile
from pathlib import Path

INSTALLED = shutil.which("Rscript") is not None

_SCRIPT = """
{setup}
rows <- lapply(strsplit(readLines(commandArgs(TRUE)[1]), " "), as.numeric)
one <- function(y) tryCatch(suppressWarnings({call}), error = function(e) NaN)
invisible(one(rows[[1]]))
seconds <- system.time(found <- lapply(rows, one))
cat(seconds[[1]] + seconds[[2]], "\\n")
for (numbers in found) cat(format(numbers, digits = 17), "\\n")
"""


def run(call, series, setup=""):
    """R's CPU seconds a series, and the numbers that `call` gives for each `y`; NaN if it fails."""
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "run.R"), Path(folder, "series.txt")
        script.write_text(_SCRIPT.format(setup=setup, call=call))
        data.write_text("".join(" ".join(map(str, y.tolist())) + "\n" for y in series))
        done = subprocess.run(["Rscript", script, data], check=True, capture_output=True, text=True)
    seconds, *lines = done.stdout.replace("NA", "NaN").splitlines()
    return float(seconds) / len(series), [list(map(float, line.split())) for line in lines]


def arima(order, seasonal=None, more="", part="loglik"):
    """The call of `arima` that gives a `part` of its result."""
    season = ", list(order = c({}, {}, {}), period = {})".format(*seasonal) if seasonal else ""
    return f"arima(y, c{tuple(order)}{season}{more})${part}"


def has(library):
    """Whether R is installed with this library."""
    command = ["Rscript", "-e", f"library({library})"]
    return INSTALLED and subprocess.run(command, capture_output=True).returncode == 0
