import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense_reference import close, observation_matrix
from jax.flatten_util import ravel_pytree
from state_space_reference import DenseProcess

import tagg_jax as tg
from tagg_jax import filters
from tagg_jax._numerics.lyapunov import solve_lyapunov
from tagg_jax.statespace._arima import Orders
from tagg_jax.statespace._linear_gaussian import process_of
from tagg_jax.statespace._timeline import LengthTable, plan_consecutive

K = np.array([2, 1, 0, 3, 1, 4, 2, 2, 1, 3, 5, 1])
STOP, PERIODS = K.cumsum(), K.sum()


def damped_trend(damping=0.8, ar=0.5, loading=(1.0, 0.0, 1.0), **options):
    transition = jnp.array([[1, 1, 0], [0, damping, 0], [0, 0, ar]])
    shock = [[0.0, 0.0], [0.4, 0.0], [0.3, 1.1]]
    return tg.LinearGaussian(transition, shock, loading, diffuse=[True, True, False], **options)


def values(rng, *columns):
    x = rng.normal(size=(len(K), *columns)).cumsum(0)
    x[[0, 2, 6]] = np.nan
    return x


@pytest.mark.parametrize("how", ["sum", "mean", "first", "last"])
def test_variable_k_matches_dense_algebra(rng, how):
    system, x = damped_trend(mean=2.0, noise=0.6), values(rng)
    found = filters.variable_k_filter(system, x, K, how=how)
    J = observation_matrix(STOP - K, np.maximum(STOP, STOP - K + 1), how, PERIODS)
    close(found.loglik, DenseProcess(system, PERIODS).loglik(x, J))
    assert np.flatnonzero(np.isnan(found.innovations)).tolist() == [0, 1, 2, 3, 6]
    close(found.terms[-1], jax.scipy.stats.norm.logpdf(found[2][-1], 0, found[3][-1] ** 0.5))


def test_a_step_a_window_agrees_with_a_step_a_period(rng):
    system, x, full = damped_trend(mean=2.0, noise=0.6), values(rng), K > 0
    assert isinstance(plan_consecutive(process_of(system), K, "sum", PERIODS), LengthTable)
    by_window = filters.variable_k_filter(system, x, K, how="sum")
    windows = (STOP - K)[full], STOP[full]
    by_period = filters.mixed_frequency_filter(system, x[full], *windows, how="sum")
    for special, plain in zip(by_window[1:], by_period[1:], strict=True):
        np.testing.assert_allclose(special[full], plain, rtol=1e-8, atol=1e-8, equal_nan=True)


def test_the_gradient_follows_the_starting_values_and_the_stationary_law(rng):
    x, J = values(rng), observation_matrix(STOP - K, STOP, "sum", PERIODS)

    def loglik(at, k):
        return filters.variable_k_filter(damped_trend(*at), x, k, how="sum").loglik

    def dense(at):
        return DenseProcess(damped_trend(*at), PERIODS).loglik(x, J)

    at = np.array([0.8, 0.5])
    slopes = [(dense(at + step) - dense(at - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    close(jax.jit(jax.grad(loglik))(at, K), slopes, 1e-6)


def test_a_vector_is_taken_one_value_at_a_time(rng):
    loading = [[1.0, 0.0, 1.0], [0.5, 2.0, -1.0]]
    system = damped_trend(loading=loading, mean=[1.0, -2.0], noise=[0.3, 0.7])
    process, x = DenseProcess(system, PERIODS), values(rng, 2)
    x[4, 0] = np.nan
    J = np.kron(observation_matrix(STOP - K, STOP, "sum", PERIODS), np.eye(2))
    found = filters.variable_k_filter(system, x, K, how="sum")
    close(found.loglik, process.loglik(x.ravel(), J, np.tile([0, 1], len(K))))
    assert found.innovations.shape == x.shape

    start = rng.integers(0, PERIODS - 4, 24)
    stop, variable = start + rng.integers(1, 5, 24), rng.integers(0, 2, 24)
    how, x = rng.choice(["sum", "mean", "first", "last"], 24), rng.normal(size=24)
    J = observation_matrix(start, stop, how, PERIODS)[..., None] * np.eye(2)[variable, None]
    order = np.lexsort((stop - start, stop))
    found = filters.mixed_frequency_filter(system, x, start, stop, how=how, variable=variable)
    close(found.loglik, process.loglik(x[order], J.reshape(24, -1)[order], variable[order]))
    assert np.isnan(found.innovations[order[0]])


def test_the_companion_form_of_arima_agrees_with_dense_matrices(rng):
    model, x = tg.ARIMA((1, 1, 1), (0, 0, 1, 4)), values(rng)
    params = model.params(ar=[0.5], ma=[0.3], sma=[-0.4], sigma=1.3)
    right = Orders(1, 1, 1, 0, 0, 1, 4).polynomials(jnp.array([0.5, 0.3, -0.4]))[1]
    transition = np.eye(7, k=1)
    transition[:2, :2] = [[1, 1], [0, 0.5]]
    system = tg.LinearGaussian(
        transition, 1.3 * np.r_[0, right], np.eye(7)[:2].sum(0), diffuse=np.arange(7) == 0
    )
    found = filters.variable_k_filter(system, x, K, how="sum")
    close(found.terms, model.loglik_terms(params, tg.Aggregated(x, K, how="sum")))


def test_an_exact_value_that_others_determine_is_refused():
    def loglik(noise):
        system = tg.LinearGaussian([[0.5]], [1.0], [1.0], noise=noise)
        x = np.array([1.0, 2.0, 3.5])
        return filters.mixed_frequency_filter(system, x, [0, 1, 0], [1, 2, 2], how="sum").loglik

    with pytest.raises(ValueError, match=r"x\[\d\] follows from other values"):
        loglik(0.0)
    assert np.isfinite(jax.jit(jax.vmap(loglik))(np.array([0.0, 0.1]))).tolist() == [False, True]


def test_the_continuous_filter_is_the_models(rng):
    A, sigma = np.array([[[-0.6, 0.2], [0.1, -0.9]]]), np.array([[1.0, 0.0], [0.4, 0.7]])
    y, t, how = values(rng, 2), rng.exponential(1, len(K)).cumsum(), ("last", "sum")
    model = tg.ContinuousAR(1, dim=2, noise=True)
    terms = model.loglik_terms(model.params(A=A, sigma=sigma, noise=0.2), tg.Sampled(y, t, how=how))
    close(filters.continuous_filter(A, sigma, y, t, how=how, noise=0.2).terms.ravel(), terms)
    fast = filters.continuous_filter([-0.5], 1.0, y[:, 0], t, speed=2.0)
    close(fast.loglik, filters.continuous_filter([-0.5], 1.0, y[:, 0], 2 * t).loglik)


def test_lyapunov_solutions_and_their_derivatives(rng):
    a, q = 0.3 * rng.normal(size=(3, 3)), np.eye(3) + 0.5

    def direct(a, q):
        return jnp.linalg.solve(np.eye(9) - jnp.kron(a, a), q.ravel())

    found, expected = (
        jax.jit(jax.hessian(lambda a, solve=solve: solve(a, q).sum()))(a)
        for solve in (solve_lyapunov, direct)
    )
    close(ravel_pytree(found)[0], ravel_pytree(expected)[0])
    turn = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])
    near, on = jax.vmap(solve_lyapunov, (0, None))(np.stack([0.9999997 * turn, turn]), np.eye(2))
    close(near, np.eye(2) / (1 - 0.9999997**2), 1e-6)
    assert np.isnan(on).all()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((np.ones((2, 3)), [1, 0], [1, 0]), {}, r"transition must have shape \(m, m\)"),
        ((np.eye(2), np.eye(3), [1, 0]), {}, r"shock must have shape \(2, shocks\)"),
        ((np.eye(2), np.eye(2), [1, 0, 0]), {}, r"loading must have shape \(2,\)"),
        ((np.eye(2), np.eye(2), [1, 0]), {"noise": [1, 2]}, "noise must have shape"),
        ((np.eye(2), np.eye(2), [1, 0]), {"diffuse": [True]}, "diffuse must have shape"),
        ((np.eye(2), np.eye(2), [1, 0]), {"diffuse": [0, 1]}, "True or False"),
        (([[0.5j]], [1], [1]), {}, "must be real"),
        ((np.diag([0.5, 1.1]), np.eye(2), [1, 1]), {}, "state 1 is explosive"),
        ((np.eye(2), np.eye(2), [1, 1]), {"diffuse": [True, False]}, "state 1 has a unit root"),
        (([[1, 0], [1, 0]], [1, 0], [0, 1]), {"diffuse": [True, False]}, "depends on the diffuse"),
        (([[0.5]], [np.nan], [1]), {}, "shock must be finite"),
    ],
)
def test_a_wrong_system_is_refused(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        filters.variable_k_filter(tg.LinearGaussian(*arguments, **options), [1, 2], 1, how="sum")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: filters.variable_k_filter(s, [1, 2], [1, -1], how="sum"), r"k\[1\]"),
        (lambda s: filters.variable_k_filter(s, [1, 2], [1, 1.5], how="sum"), r"k\[1\]"),
        (lambda s: filters.variable_k_filter(s, [1, 2], [1, 2, 3], how="sum"), "each of 2"),
        (lambda s: filters.variable_k_filter(s, [1, np.inf], 1, how="sum"), r"x\[1\]"),
        (lambda s: filters.variable_k_filter(s, np.ones((3, 2)), 1, how="sum"), "a column for"),
        (lambda s: filters.variable_k_filter(s, [1, 2], 1, how="total"), "how must"),
        (lambda s: filters.mixed_frequency_filter(s, [1], [2], [2], how="sum"), r"stop\[0\]"),
        (lambda s: filters.continuous_filter([-1], 1, [1, 2, 3], [1, 3, 2]), "position 2"),
        (lambda s: filters.continuous_filter([-1], 1, np.ones((3, 2))), "A must have shape"),
    ],
)
def test_wrong_observations_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(tg.LinearGaussian([[0.5]], [1.0], [1.0]))
