import runpy
from pathlib import Path

import numpy as np
import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(name, *arguments):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"](["--quick", *map(str, arguments)])


@pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")
def test_inventory_adjustment(tmp_path):
    found = run("inventory_adjustment", "--out", tmp_path)
    assert found["classed"] > 0.85
    assert abs(found["restricted"].params.ar[0] - 0.72) < 0.15
    assert found["restricted"].bic < found["free"].bic
    assert len(list(tmp_path.glob("*.png"))) == 2


@pytest.mark.filterwarnings("ignore::pytest.PytestUnknownMarkWarning")
def test_hamilton_gnp(tmp_path):
    found = run("hamilton_gnp", "--out", tmp_path)
    assert abs(found["fit"].loglik + 181.263) < 1e-3
    assert (found["table"]["estimate"] - found["table"]["Hamilton"]).abs().max() < 2e-3
    # The NBER dates seven recessions in these years.
    assert found["agreement"] > 0.85 and found["counts"][0] <= 7 <= found["counts"][1]
    assert (tmp_path / "hamilton_gnp.png").exists()


def test_varying_k_bias():
    table = run("varying_k_bias")
    assert (np.abs(table["bias"] - table["bias in the limit"]) < 4 * table["mcse"]).all()
    assert table.loc[(3, "constant"), "coverage of 95%"] < 0.5


def test_hidden_k_depth():
    errors = run("hidden_k_depth", "--series", 3).to_numpy()
    assert ((errors > 1e-9) & (errors < 0.2)).all()
