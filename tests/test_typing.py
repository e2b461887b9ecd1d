"""What an editor knows of a user's script."""

import subprocess
import sys
from pathlib import Path

import pytest

import tagg_jax as tg

SCRIPT = """
from typing import assert_type

import jax
import numpy as np
import pandas as pd

import tagg_jax as tg

y = np.zeros(9)
fit = tg.fit(tg.ARIMA((1, 0, 0)), y, fixed={"ar": [0.5]})
assert_type(fit.params.ar, jax.Array)
assert_type(fit.forecast(3).mean, jax.Array)
assert_type(tg.fit_many(tg.VAR(dim=2), {"a": pd.DataFrame()})["a"].se.sigma, jax.Array)
assert_type(tg.fit(tg.VAR(stationary=False), y).params.intercept, jax.Array)
assert_type(tg.fit(tg.HiddenK(1), [1.0, 2.0]).probabilities(), tg.RegimeProbabilities)
fit.params.arr
"""


@pytest.mark.slow
def test_estimates_and_forecasts_have_their_types(tmp_path):
    pytest.importorskip("pyright")
    (tmp_path / "script.py").write_text(SCRIPT)
    package = Path(tg.__file__).parents[1].as_posix()
    (tmp_path / "pyrightconfig.json").write_text(f'{{"extraPaths": ["{package}"]}}')
    command = [sys.executable, "-m", "pyright", "--pythonpath", sys.executable]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    assert 'attribute "arr" for class "ARIMAParams"' in said and "\n1 error," in said, said
