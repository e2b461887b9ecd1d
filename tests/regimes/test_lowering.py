import jax
import numpy as np
import pytest

import tagg_jax as tg

MODELS = {
    "switching": tg.MarkovSwitchingAR(2, 1),
    "hidden": tg.HiddenK(1),
    "joint": tg.Joint(tg.ARIMA((1, 0, 0)), tg.ACI()),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_lowers_for_cuda(name):
    k = np.arange(32) % 3 + 1 if name == "joint" else 1

    @jax.jit
    def estimate(x):
        return jax.tree.leaves(tg.fit(MODELS[name], tg.Aggregated(x, k), starts=1).se)

    exported = jax.export.export(estimate, platforms=["cuda"])(np.zeros(32))
    assert exported.platforms == ("cuda",)
