import decimal

import continuous_reference as reference
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import tagg_jax as tg
from tagg_jax._numerics.linalg import semidefinite_factor
from tagg_jax.models.continuous._stable import abscissa, from_coordinates, to_coordinates
from tagg_jax.statespace._diffusion import companion
from tagg_jax.statespace._doubling import Doubling, root_bound
from tagg_jax.statespace._eigen import Eigen

LENGTHS = np.array([0.0, 1e-6, 1e-3, 0.2, 0.7, 2.0, 40.0, 1e6])


@pytest.mark.parametrize(("order", "n"), [(1, 1), (2, 2)])
def test_both_methods_match_van_loan_and_each_other(order, n):
    @jax.jit
    def both(free, sigma):
        A = from_coordinates(free)
        laws = (kind(A, sigma, (n - 1,)) for kind in (Doubling, Eigen))
        return A, [(law.stationary(), *law.over(jnp.asarray(LENGTHS))) for law in laws]

    rng = np.random.default_rng(0)
    for _ in range(20):
        sigma = np.tril(rng.normal(size=(n, n))) * 0.3 + np.eye(n)
        A, (doubled, eigen) = jax.device_get(both(rng.normal(size=(order, n, n)) / 3, sigma))
        F, rate = reference.drift_and_rate(A, sigma)
        assert_allclose(doubled[0], linalg.solve_continuous_lyapunov(F, -rate), atol=1e-10)
        whole = np.pad(np.vstack([F, np.eye(len(F))[n - 1]]), ((0, 0), (0, 1)))
        for i, h in enumerate(LENGTHS[:6]):
            T, Q = reference.van_loan(whole, np.pad(rate, (0, 1)), h)
            assert_allclose(doubled[1][i], T, atol=1e-11)
            assert_allclose(doubled[2][i], Q, atol=1e-9)
        assert_allclose(eigen[0], doubled[0], atol=1e-10)
        assert_allclose(eigen[1], doubled[1], atol=1e-10)
        # Relative to each entry's own size, which at the shortest gap is as little as 1e-30.
        scale = np.sqrt(np.einsum("tii->ti", doubled[2][1:]))
        error = (eigen[2] - doubled[2])[1:] / scale[:, None] / scale[:, :, None]
        assert np.abs(error).max() < 1e-9


@pytest.mark.parametrize("method", ["auto", "eigen"])
def test_hard_roots_and_gaps_match_high_precision(method):
    t = np.cumsum([0, 1, 1e-6, 0.5, 1e-6, 1e-6, 2, 1e6, 0.3])
    model = tg.ContinuousAR(2, method=method)
    y = np.array([0.3, -0.2, -0.2 + 4e-7, 0.1, 0.1 - 2e-7, 0.1 - 4.01e-7, 0.6, -0.4, -0.3])
    data = tg.Sampled(y, t)
    run = jax.jit(jax.value_and_grad(lambda A: model.loglik(model.params(A=A, sigma=1.0), data)))
    cases = [(3.0, 2.0), (1.0, 1e-7), (1e5, 1e5), (2.01, 1.0)]
    for a1, a2 in cases + [(2.0, 1.0), (2 + 1e-12, 1.0)] * (method == "auto"):
        value, gradient = run(-np.array([a1, a2]))
        exact, step = reference.precise_loglik(a1, a2, t, y), decimal.Decimal("1e-20")
        with decimal.localcontext(prec=120):
            slope = (reference.precise_loglik(a1, decimal.Decimal(a2) - step, t, y) - exact) / step
        assert_allclose(value, float(exact), rtol=1e-7)
        assert_allclose(gradient[1], float(slope), rtol=1e-5)


def test_eigen_refuses_a_repeated_root():
    model, data = tg.ContinuousAR(2, method="eigen"), tg.Sampled(np.arange(5.0))
    with pytest.raises(ValueError, match="needs distinct"):
        model.loglik(model.params(A=[-2.0, -1.0], sigma=1.0), data)
    assert np.isnan(
        jax.jit(lambda A: Eigen(A, jnp.eye(1)).stationary())(-np.c_[[2.0, 1]][..., None])
    ).all()


@pytest.mark.parametrize(("order", "n"), [(2, 1), (4, 1), (3, 2)])
def test_coordinates_cover_exactly_the_stable_systems(order, n):
    there, back = jax.jit(from_coordinates), jax.jit(to_coordinates)
    rng = np.random.default_rng(1)

    def worst(A):
        return np.linalg.eigvals(reference.drift_and_rate(np.asarray(A), np.eye(n))[0]).real.max()

    kinds = set()
    for _ in range(40):
        free = rng.normal(size=(order, n, n)) / 2
        A = there(free)
        assert worst(A) < 0
        assert_allclose(back(A), free, atol=1e-7)
        other = A + rng.normal(size=A.shape) * np.abs(A) * 0.6
        kinds.add(stable := worst(other) < 0)
        assert np.isfinite(back(other)).all() == stable
        if stable:
            assert_allclose(there(back(other)), other, rtol=1e-6, atol=1e-8)
    assert kinds == {True, False}


def test_abscissa_finds_the_extreme_roots():
    @jax.jit
    def extremes(A):
        F = companion(A)
        return jax.vmap(abscissa, (0, None))(jnp.stack([F, -F, 1j * F]), root_bound(A, jnp.eye(1)))

    A = -np.poly([-0.1, -40.0, -1 + 5j, -1 - 5j])[1:].reshape(4, 1, 1)
    assert_allclose(extremes(A), [-0.1, 40, 5], atol=1e-4)


def test_a_singular_covariance_has_a_factor():
    loading = np.array([[1e-9, 0], [2e-9, 0], [0, 0], [1e6, 3e6]])
    factor = jax.jit(semidefinite_factor)(loading @ loading.T)
    assert_allclose(factor @ factor.T, loading @ loading.T, rtol=1e-12)


@pytest.mark.parametrize(
    ("method", "order", "calls"), [("auto", 1, False), ("auto", 2, False), ("eigen", 2, True)]
)
def test_only_the_eigenvectors_of_several_roots_call_lapack(method, order, calls):
    def loglik(A):
        y = np.arange(4.0)
        return tg.filters.continuous_filter(A, 1.0, y, method=method).loglik

    assert ("lapack" in jax.jit(loglik).lower(-np.ones(order)).as_text()) == calls
