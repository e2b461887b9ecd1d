import runpy
from pathlib import Path

import continuous_reference as reference
import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import tagg_jax as tg
from tagg_jax._trees import take

MODEL = tg.ContinuousAR(2, noise=True)
TRUTH = MODEL.params(A=[-0.5, -0.6], sigma=1.0, mean=2.0, noise=0.3)
ROWS = 150


def nothing_fixed(model, data):
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, bool), model.template(data))


@pytest.fixture(scope="module")
def batch():
    """One series, the same in other units, and some that are hard or hopeless."""
    rng = np.random.default_rng(0)
    t = rng.exponential(1.0, ROWS).cumsum()
    even = np.arange(float(ROWS))
    jolted = even + rng.uniform(-0.3, 0.3, ROWS)

    def draw(params, t):
        return np.asarray(MODEL.simulate(jax.random.key(1), params, tg.Sampled(0 * t, t)).y)

    y = draw(TRUTH, t)
    series = {
        "plain": (y, t),
        "large": (y * 1e9, t * 3e7),
        "small": (y * 1e-9, t * 1e-6),
        "shifted": (y + 1e9, t + 1e6),
        "fast cycle": (draw(MODEL.params(A=[-0.3, -16], sigma=3.0, noise=0.1), jolted), jolted),
        "constant": (0 * y + 0.1, t),
        "empty": (np.nan * y, t),
        "infinite": (np.r_[np.inf, y[1:]], t),
        "short": (np.where(even < 4, y, np.nan), t),
    }
    with pytest.warns(tg.FitWarning, match="4 of 9 fits failed"):
        return tg.fit_many(MODEL, {name: tg.Sampled(*pair) for name, pair in series.items()})


def test_the_estimate_is_the_maximum_of_the_dense_likelihood(batch):
    fit = batch["plain"]
    assert fit.converged and not fit.messages
    at, unravel = ravel_pytree(fit.params)
    se, cov = ravel_pytree(fit.se)[0], np.asarray(fit.cov)
    assert (np.abs(at - ravel_pytree(TRUTH)[0]) <= 3.5 * se).all()
    assert_allclose(fit.loglik, reference.loglik(fit.params, fit.data), rtol=1e-9)
    for j in np.flatnonzero(se):
        # Along a column of the covariance, scaled so, the curvature is 1.
        way = 0.01 * cov[j] / se[j]
        up, down = (reference.loglik(unravel(at + k * way), fit.data) for k in (1, -1))
        assert abs(up - down) < 1e-5
        assert_allclose((2 * fit.loglik - up - down) / 0.01**2, 1, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "scale", "time", "shift"),
    [("large", 1e9, 3e7, 0), ("small", 1e-9, 1e-6, 0), ("shifted", 1, 1, 1e9)],
)
def test_results_do_not_depend_on_units(batch, name, scale, time, shift):
    plain, other = batch["plain"], batch[name]
    factors = np.array([1 / time, 1 / time**2, scale / time**1.5, scale, 1, scale])
    moved = ravel_pytree(other.params)[0] - shift * np.eye(6)[3]
    assert_allclose(moved / factors, ravel_pytree(plain.params)[0], rtol=1e-4)
    assert_allclose(ravel_pytree(other.se)[0] / factors, ravel_pytree(plain.se)[0], rtol=1e-4)
    assert_allclose(other.loglik + ROWS * np.log(scale), plain.loglik, atol=1e-4)


def test_a_cycle_faster_than_the_sampling_is_found_and_flagged(batch):
    fast = batch["fast cycle"]
    assert_allclose(fast.periods(), np.pi / 2, rtol=0.05)
    assert "alias" in fast.messages[-1]


def test_ridges_and_white_noise_are_flagged():
    data = tg.Sampled(np.sin(np.arange(20.0)))

    @jax.jit
    def review(A):
        objective = MODEL.objective(data, None, nothing_fixed(MODEL, data), None)
        return objective.review(MODEL.params(A=A, sigma=1.0), 0.0, np.zeros(1))

    for roots, word in (([-0.3, -500], "ridge"), ([-9, -12], "white noise")):
        found = review(-np.poly(roots)[1:])
        assert found.unidentified and word in MODEL.notes[int(found.notes).bit_length() - 1]
    assert not any(review(-np.poly([-0.3, -5])[1:]))


def test_hopeless_series_are_named(batch):
    causes = {"constant": "constant", "empty": "no obs", "infinite": "infinite", "short": "short"}
    for name, cause in causes.items():
        assert not batch[name].converged and cause in batch[name].messages[0]
    assert np.isnan(batch.roots()[-1]).all() and np.isfinite(batch.roots()[0]).all()


def test_a_fit_is_summarised_and_stored(batch, tmp_path):
    fit = batch["plain"]
    assert "period" in fit.summary() and "A[1]" in fit.summary()
    assert fit.ljung_box(20, box_pierce=True).df == 18
    fit.save(tmp_path / "fit.npz")
    assert_allclose(tg.load(tmp_path / "fit.npz").mse(), fit.mse())


def test_the_objective_is_the_likelihood_in_other_units():
    rng = np.random.default_rng(1)
    model = tg.ContinuousAR(1, dim=2, noise=True, trend=True)
    y, z = rng.normal(size=(14, 2)) * [30, 0.1] + 5, rng.normal(size=(14, 2)) * [1e-6, 1e9]
    y[::2, 0] = np.nan
    data = tg.Sampled(y, rng.uniform(2, 9, 14).cumsum(), how=["sum", "last"], span=2, z=z)
    mask = nothing_fixed(model, data)
    mask.slope[1] = True

    @jax.jit
    def run(data):
        objective = model.objective(data.padded((16,)), None, mask, None).for_search()
        start = take(objective.guesses(1), 0)
        start = jax.tree.map(lambda leaf: leaf + 0.1 * (leaf == 0), start)
        stats = objective.filter(start)
        best = objective.profile(start, stats)
        value, slopes = jax.value_and_grad(lambda p: objective.terms(p, stats).sum())(best)
        return objective.units.outward(best), value + objective.units.offset, slopes, best.slope

    params, value, slopes, slope = jax.device_get(run(data))
    assert_allclose(value, reference.loglik(params, data), rtol=1e-7)
    assert_allclose([*slopes.mean, slopes.slope[0], slope[1]], [0, 0, 0, 0.1], atol=1e-9)


def test_drivers_that_say_nothing_are_named():
    model, (y, z) = tg.ContinuousAR(1, trend=True), np.random.default_rng(2).normal(size=(2, 20))
    defect = jax.jit(lambda d: model.objective(d, None, nothing_fixed(model, d), None).defect())

    def cause(y, *columns):
        data = tg.Sampled(y, z=np.c_[columns])
        return model.describe_defect(int(defect(data)), data) if defect(data) else None

    assert cause(y, z * 1e-6, z**2 * 1e9) is None
    assert "z column 1 is constant" in cause(y, z, 3 * z + 1)
    assert "z column 0 is constant" in cause(y, 0 * z + 0.1, z)
    assert "nothing to explain" in cause(0.1 * np.arange(20) + 3, z, z**2)


def test_the_default_method_lowers_for_cuda():
    model = tg.ContinuousAR(2, dim=2)
    data = tg.Sampled(np.ones((6, 2)), how=["sum", "last"], z=np.arange(6))
    params = model.params(A=[-2 * np.eye(2), -np.eye(2)], sigma=1.0, c=[0.1])
    exported = jax.export.export(
        jax.jit(lambda A: model.loglik(model.params(A=A, sigma=1.0, c=params.c), data)),
        platforms=["cuda"],
    )(params.A)
    program = exported.mlir_module()
    assert "stablehlo.while" in program and "custom_call" not in program


def test_the_clock_is_found_and_tested():
    model = tg.ContinuousAR(1)
    like = tg.Sampled(np.zeros(257)).driven_by(tg.Driver("sign"))
    data = model.simulate(jax.random.key(3), model.params(A=-0.3, sigma=1.0, c=0.5), like)
    fit = tg.fit(model, data)
    assert abs(fit.params.c[0] - 0.5) < 3 * fit.se.c[0] < 0.4
    clock = fit.clock()
    assert_allclose(clock.s[-1], 255)
    assert_allclose(clock.to_frame().speed, reference.speeds(fit.params, data))
    assert clock.plot(shade=data.z[:, 0] < 0).get_ylabel() == "speed of the clock"

    test = tg.clock_test(fit, reps=39)
    assert test.df == 1 and test.null.params.c == 0 and test.pvalue < 1e-4
    assert_allclose(test.statistic, 2 * (fit.loglik - model.loglik(test.null.params, data)))
    # Under the null the draws are about chi-squared with one degree of freedom.
    assert test.bootstrap_pvalue == 1 / 40 and 0.4 < test.draws.mean() < 1.9
    with pytest.raises(ValueError, match="no free entry of c"):
        tg.clock_test(test.null)


def test_the_example(tmp_path, capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "time_deformation.py"))
    fit = example["main"](["--quick", "--out", str(tmp_path)])[3]
    assert_allclose(fit.loglik, reference.loglik(fit.params, fit.data))
    assert_allclose([fit.loglik, fit.roots()[0].real], [-141.93, -3.15], atol=0.01)
    assert "do not match" in capsys.readouterr().out and (tmp_path / "growth.png").exists()


def test_an_alias_is_a_rival_unless_it_is_excluded():
    """A stock that turns by 5 radians between readings looks like one that turns by 1.28."""
    like = tg.Sampled(np.zeros(ROWS), np.arange(float(ROWS)))
    data = MODEL.simulate(
        jax.random.key(1), MODEL.params(A=[-0.3, -25], sigma=3.0, noise=0.1), like
    )
    with pytest.warns(tg.FitWarning, match="a rival with A.*shortest_cycle=2 admits"):
        fit = tg.fit(MODEL, data)
    assert_allclose(MODEL.loglik(fit.rival, data), fit.rival_loglik)
    turns = np.array([abs(MODEL.roots(one).imag).max() for one in (fit.params, fit.rival)])
    assert abs(turns[0] - turns[1]) > 1
    assert_allclose(np.cos(turns), np.cos(5), atol=0.15)
    calm = tg.ContinuousAR(2, noise=True, shortest_cycle=2)
    mask = nothing_fixed(calm, data)

    @jax.jit
    def admissible(params):
        objective = calm.objective(data, None, mask, None)
        return objective.admissible(objective.units.inward(params))

    assert admissible(TRUTH) and not admissible(MODEL.params(A=[-0.3, -25], sigma=3.0))
