import continuous_reference as reference
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import tagg_jax as tg

VALUES = {
    "A": [[[-1.5, 0.4], [-0.2, -1.0]], [[-1.1, 0.2], [0.3, -2.0]]],
    "sigma": [[0.9, 0], [-0.3, 1.2]],
    "mean": [1.0, -0.5],
    "slope": [0.05, 0.02],
    "noise": [0.1, 0.3],
    "c": [0.4, -0.2],
}
MODEL = tg.ContinuousAR(2, dim=2, noise=True, trend=True)
PARAMS = MODEL.params(**VALUES)


def mixed(how=("sum", "last"), span=(3, 1), seed=0):
    """Overlapping windows and stocks on a deformed clock, with holes."""
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(12, 2))
    y[:2] = y[[4, 5, 9], 0] = y[[3, 9], 1] = np.nan
    t, z = rng.uniform(0.2, 1.2, 12).cumsum(), rng.normal(size=(12, 2))
    return tg.Sampled(y, t, how=how, span=span, z=z)


@pytest.mark.parametrize(
    ("how", "span", "method"),
    [(("sum", "last"), (3, 1), "auto"), (("first", "mean"), (2, 3), "eigen")],
)
def test_matches_the_dense_density(how, span, method):
    model = tg.ContinuousAR(2, dim=2, noise=True, trend=True, method=method)
    for seed in range(3):
        data = mixed(how, span, seed)
        assert_allclose(model.loglik(PARAMS, data), reference.loglik(PARAMS, data), rtol=1e-9)


def test_prediction_errors_use_earlier_rows_only():
    data = mixed()
    earlier = data.with_table(np.where(np.arange(12)[:, None] < 11, data.y, np.nan))
    wanted = [(0, "sum", data.t[8], data.t[11]), (1, "last", data.t[11], data.t[11])]
    mean, cov = reference.conditional(PARAMS, earlier, wanted)
    errors = MODEL.prediction_errors(PARAMS, data)
    assert_allclose(errors[-1], data.y[-1] - mean, rtol=1e-8)
    factor = np.linalg.cholesky(cov + np.diag(PARAMS.noise**2))
    assert_allclose(MODEL.residuals(PARAMS, data)[-1], np.linalg.solve(factor, errors[-1]))
    assert_allclose(MODEL.mse(PARAMS, data), np.nanmean(errors**2, 0))


@pytest.mark.parametrize("method", ["expm", "eigen"])
def test_gradient_and_hessian_match_differences(method):
    rng = np.random.default_rng(2)
    model = tg.ContinuousAR(1, dim=2, method=method)
    y, t = rng.normal(size=(8, 2)), rng.uniform(0.05, 2, 8).cumsum()
    y[2, 0] = np.nan
    data = tg.Sampled(y, t, z=rng.normal(size=8))
    at, unravel = ravel_pytree(model.params(A=[[-1, 2], [-1, -0.5]], sigma=[1, 2], c=[0.3]))
    way, h = rng.normal(size=at.shape), 1e-4
    way[10:14] = 0  # This model has no slope and no noise.
    gradient = jax.grad(lambda x: model.loglik(unravel(x), data))
    first, second = jax.jit(lambda x: jax.jvp(gradient, (x,), (way,)))(at)
    down, here, up = (reference.loglik(unravel(at + k * h * way), data) for k in (-1, 0, 1))
    assert_allclose(first @ way, (up - down) / (2 * h), rtol=1e-6)
    assert_allclose(second @ way, (up - 2 * here + down) / h**2, rtol=1e-4)


def test_padding_changes_neither_value_nor_gradient():
    model = tg.ContinuousAR(1, noise=True)
    params = model.params(A=[-0.5], sigma=1.0, noise=0.2, c=[0.3])
    y, t, z = np.random.default_rng(3).uniform(1, 2, (3, 6))
    short = tg.Sampled(y, t.cumsum(), z=z)
    padded = [np.r_[values, np.nan, np.nan] for values in (y, t.cumsum(), z)]
    leading = [np.r_[np.nan, y, np.nan], np.r_[-3, t.cumsum(), 20], np.r_[np.nan, z, np.nan]]
    run = jax.jit(lambda data: ravel_pytree(jax.value_and_grad(model.loglik)(params, data))[0])
    assert_allclose(run(tg.Sampled(*padded[:2], z=padded[2])), run(short), rtol=1e-12)
    # The first interval of the trimmed series is as long as its second.
    leading[1][0] = t[0] - t[1]
    assert_allclose(run(tg.Sampled(*leading[:2], z=leading[2])), run(short), rtol=1e-12)


def test_traced_mistakes_give_nan():
    model = tg.ContinuousAR(1)

    @jax.jit
    def run(a, y, t):
        return model.loglik(model.params(A=a, sigma=1.0), tg.Sampled(y, t, how="mean", span=2))

    y, t = np.array([np.nan, 1, 2, 0.0]), np.arange(4.0)
    expected = reference.loglik(model.params(A=-1, sigma=1), tg.Sampled(y, t, how="mean", span=2))
    assert_allclose(run(-1.0, y, t), expected)
    assert np.isnan([run(0.1, y, t), run(0.0, y, t), run(-1.0, y, t[[0, 2, 1, 3]])]).all()
    assert np.isnan(run(-1.0, np.nan_to_num(y), t))


def test_smoothing_at_any_times():
    data = mixed()
    times = np.r_[data.t[6], -2.0, 3.3, 1.01, data.t[-1] + 1.5, 3.3]
    path = MODEL.smooth(PARAMS, data, t=times)
    wanted = [(j, "last", time, time) for time in times for j in range(2)]
    mean, cov = reference.conditional(PARAMS, data, wanted)
    assert_allclose(path.mean.ravel(), mean, atol=1e-9)
    assert_allclose(path.cov, cov, atol=1e-9)
    assert_allclose(path.se.ravel() ** 2, np.diag(cov), atol=1e-9)
    assert list(path.to_frame().index.get_level_values("t")[::2]) == list(times)


def test_forecasts_of_flows_on_a_known_clock():
    data, z = mixed(), np.array([0.5, -1.0])
    ahead = MODEL.forecast(PARAMS, data, 3, step=0.5, z=np.tile(z, (3, 1)))
    edges = data.t[-1] + 0.5 * np.arange(4)
    wanted = [(j, data.how[j], *edges[i : i + 2]) for i in range(3) for j in range(2)]
    speed = np.exp(z @ PARAMS.c) / np.average(np.exp(data.z @ PARAMS.c), weights=data.dt)
    mean, cov = reference.conditional(PARAMS, data, wanted, speed)
    assert_allclose(ahead.mean.ravel(), mean, atol=1e-9)
    assert_allclose(ahead.cov, cov, atol=1e-9)
    total = reference.conditional(PARAMS, data, [(0, "sum", edges[0], edges[3])], speed)
    assert_allclose(ahead.aggregate(3).se[0, 0] ** 2, total[1][0, 0])


def test_smoothed_flows_add_up_to_the_data():
    model, y = tg.ContinuousAR(1), np.array([np.nan, np.nan, 3, np.nan, np.nan, 6])
    data = tg.Sampled(y, how="sum", span=3)
    monthly = model.smooth(model.params(A=-0.3, sigma=1.0, mean=1.0), data, how="sum")
    assert monthly.mean.shape == (6,) and (monthly.se > 0.1).all()
    assert_allclose(monthly.aggregate(3).mean, [3, 6])
    assert_allclose(monthly.aggregate(3).se, 0, atol=1e-6)


def test_simulated_moments_match_the_dense_ones():
    data, reps = mixed(("sum", "first"), (3, 2)), 4000
    keys = jax.random.split(jax.random.key(0), reps)
    batch = jax.vmap(lambda key: MODEL.simulate(key, PARAMS, data))(keys)
    assert batch.batch_size == reps and (np.isnan(batch.y) == np.isnan(data.y)).all()
    readings, _, noise = reference.observations(PARAMS, data)
    mean, cov = reference.joint(PARAMS, data, readings)
    draws = np.asarray(batch.y)[:, ~np.isnan(data.y)] - mean
    white = np.linalg.solve(np.linalg.cholesky(cov + np.diag(noise)), draws.T)
    assert np.abs(white.mean(1)).max() < 4 / np.sqrt(reps)
    assert np.abs(np.cov(white) - np.eye(len(mean))).max() < 5.5 / np.sqrt(reps)


def test_roots_and_periods_of_the_papers_model_5():
    model = tg.ContinuousAR(2)
    params = model.params(A=[-8.80, -38.3], sigma=1.0)
    assert_allclose(model.roots(params), [-4.40 + 4.35j, -4.40 - 4.35j], atol=0.005)
    assert_allclose(model.periods(params), 1.44, atol=0.005)
    assert np.isinf(model.periods(model.params(A=[-3, -2], sigma=1.0))).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": [np.eye(2), -np.eye(2)]}, "A must be stable"),
        ({"A": [-1.0, -1.0]}, r"A must have shape \(2, 2, 2\)"),
        ({"sigma": np.ones((2, 2))}, r"lower triangular, but sigma\[0, 1\]"),
        ({"sigma": [1, 0]}, "positive diagonal"),
        ({"noise": -1}, "noise must not be negative"),
        ({"c": [1.0]}, r"c must have shape \(2,\)"),
    ],
)
def test_bad_parameters_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        MODEL.loglik(MODEL.params(**VALUES | change), mixed())


def test_bad_calls_are_named():
    with pytest.raises(ValueError, match="zero without trend=True"):
        tg.ContinuousAR(1).params(A=-1, sigma=1, slope=1)
    with pytest.raises(ValueError, match="dim=2, but y has 1"):
        MODEL.loglik(PARAMS, np.ones(5))
    with pytest.raises(TypeError, match="needs Sampled"):
        MODEL.loglik(PARAMS, tg.Aggregated(np.ones(5)))
    with pytest.raises(ValueError, match=r"increase.*t\[1\]"):
        MODEL.smooth(PARAMS, mixed(), t=[2, 1], how="sum")
    with pytest.raises(ValueError, match="step must be positive"):
        MODEL.forecast(PARAMS, mixed(), 2, step=0)
