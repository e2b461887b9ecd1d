import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from regimes_reference import long_run, marginals, paths
from scipy.special import logsumexp

from tagg_jax.filters import hamilton_filter, hamilton_smoother
from tagg_jax.filters._markov import stationary_distribution
from tagg_jax.filters.hamilton import scaled_filter, scaled_smoother

CYCLE = np.array([[0.8, 0.2, 0.0], [0.0, 0.7, 0.3], [0.4, 0.0, 0.6]])


@jax.jit
def both_passes(densities, transition):
    forward = hamilton_filter(densities, transition)
    return forward, hamilton_smoother(forward)


def enumerated(densities, transition):
    every, logs = paths(transition, len(densities))
    logs = logs + np.nan_to_num(densities)[np.arange(len(densities)), every].sum(1)
    return logsumexp(logs), marginals(every, logs, 3), every, logs


@pytest.mark.parametrize("spread", [1, 30, 3000])
@pytest.mark.parametrize("zeros", [False, True])
def test_filter_and_smoother_match_every_path(rng, spread, zeros):
    transition = CYCLE if zeros else rng.dirichlet(np.ones(3), 3)
    densities = spread * rng.normal(size=(6, 3))
    densities[2] = np.nan
    forward, smoothed = both_passes(densities, transition)
    loglik, expected, *_ = enumerated(densities, transition)
    assert_allclose(forward.terms.sum(), loglik, rtol=1e-12)
    assert_allclose(smoothed, expected, atol=1e-10)
    assert_allclose(forward.filtered[3], enumerated(densities[:4], transition)[1][3], atol=1e-10)
    assert_allclose(forward.predicted[1:], forward.filtered[:-1] @ transition, atol=1e-12)
    assert forward.terms[2] == 0


def test_gradient_is_the_smoother_and_is_one_sided_at_zero(rng):
    densities = rng.normal(size=(6, 3))
    loglik = jax.jit(jax.value_and_grad(lambda *a: hamilton_filter(*a).terms.sum(), (0, 1)))
    value, (by_density, by_move) = loglik(densities, CYCLE)
    assert_allclose(by_density, both_passes(densities, CYCLE)[1], atol=1e-12)
    move = np.array([[-1.0, 0, 1], [0, 0, 0], [0, 0, 0]])
    slope = (enumerated(densities, CYCLE + 1e-7 * move)[0] - value) / 1e-7
    assert_allclose((by_move * move).sum(), slope, atol=1e-5)


def test_scaled_passes_agree_with_every_path(rng):
    @jax.jit
    def scaled(densities, transition):
        terms, *rest = scaled_filter(list(densities.T), transition)
        return terms, *scaled_smoother(*rest, transition, np.ones(6, bool))

    densities, transition = rng.normal(size=(6, 3)), rng.dirichlet(np.ones(3), 3)
    densities[4, :2] = -1250
    terms, smoothed, moves = scaled(densities, transition)
    loglik, expected, every, logs = enumerated(densities, transition)
    member = np.eye(3)[every]
    counted = np.einsum("p,pti,ptj->ij", np.exp(logs - loglik), member[:, :-1], member[:, 1:])
    assert_allclose(terms.sum(), loglik)
    assert_allclose(smoothed.T, expected, atol=1e-12)
    assert_allclose(moves, counted, atol=1e-12)


def test_stationary_distribution_of_sticky_and_absorbing_chains():
    solve = jax.jit(stationary_distribution)
    assert_allclose(solve(CYCLE), long_run(CYCLE))
    assert_allclose(solve(np.eye(3) + 1e-15 * (CYCLE - np.eye(3))), long_run(CYCLE))
    assert solve(np.array([[0.5, 0.5, 0], [0, 1, 0], [0, 0.1, 0.9]])).tolist() == [0, 1, 0]


def test_shapes_are_checked():
    with pytest.raises(ValueError, match=r"\(6, 2\) and \(3, 3\)"):
        hamilton_filter(np.zeros((6, 2)), CYCLE)
