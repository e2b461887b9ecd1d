"""The contract of `bootstrap`, `profile_interval` and `uncertain_params`, for every family."""

import jax
import numpy as np
import pytest

import tagg_jax as tg
from tagg_jax._trees import flatten

pytestmark = pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")


def level(p):
    return tg.LinearGaussian([[1.0]], [p["level"]], [1.0], noise=1.0, diffuse=True)


EXOG = np.random.default_rng(0).normal(size=(128, 2))
CASES = {
    "components": (
        tg.UnobservedComponents(),
        {"level": 1.0, "irregular": 1.5},
        tg.Aggregated(np.zeros(96), np.resize([1, 1, 2], 96), how="sum"),
        None,
    ),
    "driven regimes": (
        tg.MarkovSwitchingAR(
            2, 1, form="mean", drivers=[0], switching_ar=False, switching_variance=False
        ),
        {
            "mean": [-2.0, 2.0],
            "ar": [0.3],
            "beta": [[1.0], [0.0]],
            "sigma": 1.0,
            "transition": [[0.7, 0.3], [0.3, 0.7]],
        },
        tg.Aggregated(np.zeros(126), exog=EXOG),
        None,
    ),
    "levels": (
        tg.VAR(1, stationary=False),
        {"ar": [[0.5, 0.1], [0.3, 0.4]], "sigma": np.eye(2), "intercept": [1.0, 0.0]},
        tg.Multivariate({"a": np.zeros(64), "b": np.zeros(64)}),
        None,
    ),
    "state space": (
        tg.StateSpace(level, {"level": 1.0}, tg.Positive()),
        {"level": 0.7},
        tg.MixedFrequency(np.zeros(32), np.arange(32), np.arange(2, 34), how="sum"),
        None,
    ),
    "regimes": (
        tg.MarkovSwitchingAR(2, 0, switching_variance=False),
        {"intercept": [-2.0, 2.0], "sigma": 1.0, "transition": [[0.8, 0.2], [0.3, 0.7]]},
        np.zeros(64),
        "transition[0,1]",
    ),
    "continuous": (
        tg.ContinuousAR(),
        {"A": -0.5, "sigma": 1.0},
        tg.Sampled(np.zeros(64), how="sum"),
        None,
    ),
    "several variables": (
        tg.VAR(1, dim=2),
        {"ar": [[0.5, 0.1], [0.3, 0.4]], "sigma": np.eye(2)},
        tg.Multivariate({"a": np.zeros(64), "b": np.zeros(64)}),
        None,
    ),
    "random windows": (
        tg.Joint(tg.ARIMA((1, 0, 0), mean=False), tg.ACI(0, 0)),
        {"ar": [0.7], "sigma": 1.0, "omega": 0.5},
        tg.Aggregated(np.ones(64), 2),
        None,
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(name)) for name in CASES]
)
def test_limits_and_bands_resemble_the_plain_ones(name):
    model, truth, like, profiled = CASES[name]
    fit = tg.fit(model, model.simulate(jax.random.key(1), model.params(**truth), like))
    estimate, se = flatten(fit.params), flatten(fit.se)
    boot = fit.bootstrap(39)
    assert boot.failed <= 2 and np.isfinite(flatten(boot.params)).all()
    for lower, upper in [
        boot.interval(0.8),
        *([fit.profile_interval(0.8, profiled)] if profiled else []),
    ]:
        lower, upper = flatten(lower), flatten(upper)
        asked = ~np.isnan(lower) & (se > 0)
        assert asked.any() and ((lower < estimate) & (estimate < upper))[asked].all()
        assert (abs(np.log((upper - lower)[asked] / (2.56 * se[asked]))) < 0.8).all()
    bands = boot.forecast(2)
    for found in (bands, fit.forecast(2, uncertain_params=True)):
        assert (abs(np.log(found.se / bands.plain.se)) < 0.3).all()
