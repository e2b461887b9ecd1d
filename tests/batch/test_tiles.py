import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tagg_jax.batch._tiles import map_tiles


@pytest.mark.parametrize(("rows", "width"), [(1, 4), (3, 4), (8, 4), (5, 4), (17, 16), (7, 1)])
def test_any_number_of_rows_is_traced_once(rows, width, rng):
    x, keys, traces = rng.uniform(1, 2, (rows, 3)), jax.random.split(jax.random.key(0), rows), []

    def function(row, key, empty, label):
        traces.append(label)
        return jnp.log(row).sum(), jax.random.bits(key), empty, label

    def tiled(x):
        logs, *rest, label = map_tiles(function, width, x, keys, np.zeros((rows, 0)), "label")
        assert label == "label"
        return logs.sum(), (logs, *rest)

    gradient, (logs, bits, empty) = jax.jit(jax.grad(tiled, has_aux=True))(x)
    assert traces == ["label"] and empty.shape == (rows, 0)
    assert_allclose(logs, np.log(x).sum(1))
    assert_allclose(gradient, 1 / x)
    assert_array_equal(bits, jax.vmap(jax.random.bits)(keys))
