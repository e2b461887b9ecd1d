"""`UnobservedComponents` at known parameters, against dense algebra and statsmodels."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from components_reference import DenseComponents
from dense_reference import close, consecutive_matrix, observation_matrix
from statsmodels.tsa.statespace.initialization import Initialization

import tagg_jax as tg
from tagg_jax._trees import flatten, unflatten
from tagg_jax.models.components._augmented import _new_directions

WHOLE = tg.UnobservedComponents("linear", seasonal={4: 2, 5: 1}, cycle=True, ar=2, noise=True)
VALUES = {
    **{"level": 0.4, "slope": 0.05, "seasonal": [0.2, 0.1], "irregular": 0.6, "noise": 0.3},
    **{"cycle": 0.5, "damping": 0.85, "period": 9.5, "ar": [0.5, -0.3], "sigma": 0.7},
}
# The last windows break the pattern of 8 periods, which would hide part of the season of 4.
K = np.r_[np.resize([1, 2, 1, 3, 1], 25), 2, 1, 1, 1, 3]
J = consecutive_matrix(K, "sum")


@pytest.fixture(scope="module")
def whole():
    """Parameters, data with a regressor and gaps, the reference, and the data less that effect."""
    rng, params = np.random.default_rng(0), WHOLE.params(**VALUES, beta=[2.0])
    dense, exog = DenseComponents(WHOLE, params, 48), rng.normal(size=(48, 1))
    x = J @ dense.draw(rng)
    x[[2, 17]] = np.nan
    return params, tg.Aggregated(x + 2 * J @ exog[:, 0], K, how="sum", exog=exog), dense, x


def test_the_likelihood_and_its_gradient_match_dense_algebra(whole):
    params, data, dense, x = whole
    value, gradient = jax.jit(jax.value_and_grad(lambda p: WHOLE.loglik(p, data)))(params)
    close(value, dense.loglik(x, J))

    def at(shift):
        moved = unflatten(params, np.asarray(flatten(params)) + shift)
        return DenseComponents(WHOLE, moved, 48).loglik(data.x - J @ data.exog @ moved.beta, J)

    slopes = [(at(step) - at(-step)) / 2e-5 for step in 1e-5 * np.eye(len(flatten(params)))]
    close(flatten(gradient), slopes, 1e-5)


def test_each_part_matches_kriging(whole):
    params, data, dense, x = whole
    parts, effect = WHOLE.components(params, data), 2 * data.exog[:, 0]
    own = {name: getattr(parts, name) for name in ("trend", "cycle", "ar", "irregular")}
    for name, part in (own | parts.seasons).items():
        close([part.mean, part.se], dense.project(x, J, name))
    close([parts.seasonal.mean, parts.seasonal.se], dense.project(x, J, 4, 5))
    close([parts.adjusted.mean - effect, parts.adjusted.se], dense.project(x, J, *own))
    close([parts.regression.mean, parts.regression.se], [effect, 0 * effect])
    names = "trend seasonal season_4 season_5 cycle ar irregular regression adjusted".split()  # noqa: SIM905
    assert list(parts.to_frame()) == [*names, *(f"{name}_se" for name in names)]
    assert len(parts.plot()) == 7 and "season_5" in repr(parts)


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (tg.UnobservedComponents("smooth", irregular=False), {"slope": 0.3}),
        (tg.UnobservedComponents(None, seasonal={4.5: 1}), {"seasonal": [0.2], "irregular": 1.0}),
    ],
    ids=str,
)
def test_overlapping_windows_match_dense_algebra(model, values, rng):
    start = np.arange(0, 40, 2)
    stop, params = start + np.resize([3, 1, 4], 20), model.params(**values)
    dense, matrix = DenseComponents(model, params, 39), observation_matrix(start, stop, "mean", 39)
    start, stop, matrix = (a[np.argsort(stop, kind="stable")] for a in (start, stop, matrix))
    x = matrix @ dense.draw(rng)
    found = model.loglik(params, tg.MixedFrequency(x, start, stop, how="mean"))
    close(found, dense.loglik(x, matrix))


def test_filtered_and_smoothed_parts_match_statsmodels():
    y = 100 * np.log(sm.datasets.macrodata.load_pandas().data.realgdp.to_numpy()[:60])
    y[[7, 30]] = np.nan
    cycle = dict.fromkeys(("cycle", "stochastic_cycle", "damped_cycle"), True)
    peer = sm.tsa.UnobservedComponents(y, "strend", **cycle)
    # It would start the cycle from unknown values too.
    start = Initialization(4)
    start.set((0, 2), "diffuse")
    start.set((2, 4), "stationary")
    peer.ssm.initialization = start
    theirs = peer.smooth(np.array([0.2**2, 0.05**2, 0.7**2, 2 * np.pi / 20, 0.9]))
    model = tg.UnobservedComponents("smooth", cycle=True)
    params = model.params(irregular=0.2, slope=0.05, cycle=0.7, period=20, damping=0.9)
    close(model.loglik_terms(params, y)[2:], theirs.llf_obs[2:])
    for kind in "smoothed", "filtered":
        parts = model.components(params, y, filtered=kind == "filtered")
        for ours, other in (parts.trend, theirs.level), (parts.cycle, theirs.cycle):
            close([ours.mean[2:], ours.se[2:] ** 2], [other[kind][2:], other[f"{kind}_cov"][2:]])


def test_a_shared_harmonic_belongs_to_the_shorter_season(rng):
    both, one = (tg.UnobservedComponents(None, seasonal=s) for s in ([4, 2], 4))
    y, dense = (
        rng.normal(size=20),
        DenseComponents(one, one.params(seasonal=[0.3], irregular=1), 20),
    )
    found = both.loglik(both.params(seasonal=[0.3, 0.3], irregular=1), y)
    close(found, dense.loglik(y, np.eye(20)))


def test_days_and_weekly_totals_with_two_seasons_match_dense_algebra(rng):
    """The first values only just determine the yearly season, and hide the weekly one."""
    model, k = tg.UnobservedComponents(seasonal={7: 3, 365.25: 4}), np.repeat([7, 1], [60, 68])
    first, second = (model.params(level=s, seasonal=[0.02, s / 9], irregular=1) for s in (0.1, 0.3))
    dense, other = (DenseComponents(model, one, 500) for one in (first, second))
    matrix = consecutive_matrix(k, "sum", 500)
    data = tg.Aggregated(x := matrix @ dense.draw(rng), k, how="sum")
    gain = model.loglik(first, data) - model.loglik(second, data)
    close(gain, dense.loglik(x, matrix, False) - other.loglik(x, matrix, False), 1e-7)
    used = np.flatnonzero(np.isnan(model.residuals(first, data)))
    assert used.tolist() == [*range(9), *range(60, 66)]
    parts, forecast = model.components(first, data, after=12), model.forecast(first, data, 12)
    for name, part in (parts.seasons | {"trend": parts.trend}).items():
        close([part.mean, part.se], dense.project(x, matrix, name), 1e-6)
    close([forecast.mean, forecast.se], np.array(dense.project(x, matrix))[:, -12:], 1e-6)
    filtered = model.components(first, data, filtered=True).trend
    for n in 55, 100:
        at, expected = k[:n].sum() - 1, np.array(dense.project(x[:n], matrix[:n], "trend"))
        close([filtered.mean[at], filtered.se[at]], expected[:, at], 1e-6)


@pytest.mark.parametrize("weeks_first", [True, False])
def test_rounding_does_not_choose_the_values_that_the_start_uses_up(weeks_first, rng):
    """With many harmonics it once could, which moved the likelihood by 20."""
    angles = (
        2 * np.pi * np.outer(np.arange(800), np.r_[np.arange(1, 4) / 7, np.arange(1, 11) / 365.25])
    )
    k = np.repeat([7, 1], [100, 100])[:: 1 if weeks_first else -1]
    rows = consecutive_matrix(k, "mean") @ np.c_[np.ones(800), np.cos(angles), np.sin(angles)]
    found = []
    for one in rows, rows + rng.normal(0, 3e-16, rows.shape):
        directions, pivots, _ = map(np.asarray, jax.jit(_new_directions)(one))
        assert not weeks_first or pivots[-6:].tolist() == [*range(100, 106)]
        found.append(np.log(abs(np.diag(one[pivots] @ directions))).sum())
    assert abs(found[0] - found[1]) < 1e-3


def test_simulations_have_the_model_s_covariance(whole):
    params, data, dense, x = whole
    keys = jax.random.split(jax.random.key(0), 4000)
    draws = jax.jit(jax.vmap(lambda key: WHOLE.simulate(key, params, data).x))(keys)
    errors = (draws - 2 * J @ data.exog[:, 0])[:, ~np.isnan(x)]
    white = np.linalg.solve(np.linalg.cholesky(dense._observed(x, J)[3]), errors.T)
    assert abs(white @ white.T / 4000 - np.eye(28)).max() < 0.08


def test_parts_of_logs_multiply_and_keep_their_dates(rng):
    months = pd.period_range("2020-01", periods=24, freq="M")
    y = pd.Series(100 * np.exp(rng.normal(0, 0.1, 24)), months)
    model, data = tg.UnobservedComponents(), tg.MixedFrequency.from_pandas(y, how="last", log=True)
    frame = model.components(model.params(level=0.05, irregular=0.1), data).levels().to_frame()
    assert frame.index.equals(months)
    close(frame.trend * frame.irregular, y)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"trend": "cubic"}, ValueError, "trend must be"),
        ({"seasonal": 1}, ValueError, "at least 2 fine periods"),
        ({"seasonal": {7: 4}}, ValueError, "at most 3 harmonics"),
        ({"seasonal": [7, 7]}, ValueError, "repeats a period"),
        ({"seasonal": "weekly"}, TypeError, "got 'weekly'"),
        ({"seasonal": 8766}, ValueError, "fewer harmonics"),
        ({"cycle": 0.5}, TypeError, "cycle must be True or False"),
        ({"trend": None, "irregular": False}, ValueError, "needs a trend"),
    ],
)
def test_a_wrong_model_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        tg.UnobservedComponents(**options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"level": -1.0}, "level must not be negative"),
        ({"damping": 1.0}, r"damping must lie in \[0, 1\)"),
        ({"period": None}, "period must be given"),
        ({"ar": [1.0, 0.0]}, "not stationary"),
        ({"seasonal": [1.0, 1.0, 1.0]}, "seasonal"),
    ],
)
def test_wrong_parameters_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        WHOLE.params(**VALUES | change)


def test_parameters_must_suit_the_model():
    with pytest.raises(ValueError, match="slope must be left out"):
        tg.UnobservedComponents().params(level=1.0, slope=1.0)
    with pytest.raises(ValueError, match="at least one of level, irregular"):
        tg.UnobservedComponents().params()
