"""Simulations with other shocks than normal ones."""

import jax
import numpy as np
from dense_reference import close

import tagg_jax as tg


def signs(key, shape):
    return jax.random.rademacher(key, shape, float)


def test_the_shocks_of_a_simulation_are_the_callers():
    var, factor, key = tg.VAR(1, dim=2), tg.DynamicFactor(dim=2), jax.random.key(0)
    truth = var.params(ar=[[0.5, 0.1], [0.2, 0.3]], sigma=[[1, 0], [0.5, 2]])
    y = var.simulate(key, truth, np.zeros((30, 2)), shocks=signs).x
    close(abs(np.linalg.solve(truth.sigma, (y[1:] - y[:-1] @ truth.ar[0].T).T)), np.ones((2, 29)))
    truth = factor.params(loading=[2, 0], sigma=[0, 3])
    y = factor.simulate(key, truth, np.zeros((30, 2)), shocks=signs).x
    close(abs(y), np.tile([2, 3], (30, 1)))
