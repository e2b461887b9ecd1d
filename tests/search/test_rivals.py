"""Rival optima and `shortest_cycle`, against a dense likelihood and NumPy's roots."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

import tagg_jax as tg
from tagg_jax._numerics.roots import var_roots
from tagg_jax.models._cycles import SlowCycles

pytestmark = pytest.mark.filterwarnings("ignore::tagg_jax.FitWarning")

AR1, CALM = tg.ARIMA((1, 0, 0)), tg.ARIMA((1, 0, 0), shortest_cycle=24)
YEARS, GRID = 40, np.tanh(np.linspace(-6, 3, 901))


def totals(ar, k=12, series=16):
    shocks = np.random.default_rng(0).normal(size=(series, 500 + YEARS * k))
    return tg.aggregate(signal.lfilter([1], np.r_[1, -np.array(ar)], shocks)[:, 500:], k, "sum")


def dense(x, ar):
    """The log-likelihood of each row of annual totals, at its best mean and sigma."""
    within = np.arange(-11, 12)
    lags = abs(12 * np.arange(YEARS)[:, None] + within)
    lower = np.linalg.cholesky(linalg.toeplitz(ar**lags @ (12.0 - abs(within))))
    one, *white = np.linalg.solve(lower, np.c_[np.ones(YEARS), x.T]).T
    squares = ((white - np.outer(white @ one, one) / (one @ one)) ** 2).sum(1)
    return -YEARS / 2 * (np.log(2 * np.pi * squares / YEARS) + 1) - np.log(lower.diagonal()).sum()


@pytest.fixture(scope="module")
def fits():
    return tg.fit_many(AR1, totals([0.6]))


@pytest.fixture(scope="module")
def surface(fits):
    return np.array([dense(fits.data.x, ar) for ar in GRID])


def test_a_hidden_cycle_is_flagged_when_calm_months_fit_as_well(fits, surface):
    assert (fits.loglik > surface.max(0) - 1e-6).all()
    misleading = (fits.params.ar[:, 0] < -0.5) & (surface[GRID >= 0].max(0) > fits.loglik - 1.9)
    assert misleading.sum() > 3 and fits.unidentified[misleading].all()
    for i in np.flatnonzero(fits.unidentified):
        assert_allclose(dense(fits.data.x, fits.rival.ar[i, 0])[i], fits.rival_loglik[i], atol=1e-6)


def test_the_rival_is_reported_and_saved(fits, tmp_path):
    fit = fits[int(np.argmin(fits.params.ar[:, 0]))]
    assert_allclose(AR1.loglik(fit.rival, fit.data), fit.rival_loglik)
    (message,) = fit.messages
    assert f"{fit.loglik - fit.rival_loglik:.2f} lower" in message and "cycle=24 " in message
    assert fit.to_frame().loc["ar[0]", "rival"] == fit.rival.ar[0]
    assert "with a rival" in fits.summary() and "rival_loglik" in fits.to_frame()
    fit.save(tmp_path / "fit")
    assert tg.load(tmp_path / "fit").messages == [message]


def test_a_clear_optimum_is_not_flagged():
    assert not tg.fit_many(AR1, totals([0.98])).unidentified.any()


def test_profile_intervals_cover_both_peaks(fits, surface):
    lower, upper = fits.profile_interval(names="ar")
    inside = 2 * (fits.loglik - surface) < stats.chi2(1).ppf(0.95)
    assert_allclose(lower.ar[:, 0], [GRID[own].min() for own in inside.T], atol=0.011)
    assert_allclose(upper.ar[:, 0], [GRID[own].max() for own in inside.T], atol=0.011)


def test_the_option_gives_the_maximum_over_positive_coefficients(fits, surface):
    calm = tg.fit_many(CALM, fits.data)
    assert calm.converged.all() and not calm.unidentified.any()
    assert_allclose(calm.loglik, surface[GRID > -1e-9].max(0), atol=1e-3)
    assert 0 < calm.boundary.sum() == np.sum(calm.params.ar < 1e-4)
    assert np.isnan(calm.se.ar[calm.boundary]).all()


def test_the_aliases_of_a_cycle_are_found():
    """Samples a year apart show a cycle of 5 months as one of 30."""
    model, truth = tg.ARIMA((2, 0, 0)), [2 * 0.99 * np.cos(2 * np.pi / 5), -(0.99**2)]
    found = tg.fit_many(model, totals(truth))
    near = tg.fit_many(model, found.data, init={"ar": truth})
    assert (found.loglik > near.loglik - 1e-2).all() and found.unidentified.all()


@pytest.mark.parametrize(("p", "shortest"), [(2, 3.0), (3, 24.0)])
def test_the_coordinates_fill_the_sector_and_no_more(p, shortest, rng):
    valid = SlowCycles(shortest)

    @jax.jit
    @jax.vmap
    def back(ar):
        return valid.constrain(valid.unconstrain(ar), (p,)), valid.contains(ar)

    angles = rng.uniform(0, min(4 * np.pi / shortest, np.pi), 100)
    pairs = rng.uniform(0.1, 0.99, (100, 1)) * np.exp(1j * np.outer(angles, [1, -1]))
    pairs[:30] = rng.uniform(-0.5, 0.99, (30, 2))
    roots = np.c_[pairs, rng.uniform(0, 0.99, (100, p - 2))]
    ar = -np.array([np.poly(own).real[1:] for own in roots])
    slow = abs(np.angle(roots)).max(1) <= 2 * np.pi / shortest
    found, contained = map(np.asarray, back(ar))
    assert contained.tolist() == slow.tolist() == [valid.contains(own) for own in ar]
    assert_allclose(found[slow], ar[slow], atol=2e-4)
    assert (
        max(abs(np.angle(np.roots(np.r_[1, -own]))).max() for own in found) < 2 * np.pi / shortest
    )


def test_traced_roots_are_the_eigenvalues(rng):
    ar = 0.2 * rng.normal(size=(3, 4, 4))
    wanted = np.linalg.eigvals(np.r_[np.hstack(ar), np.eye(8, 12)])
    assert abs(np.asarray(jax.jit(var_roots)(ar))[:, None] - wanted).min(0).max() < 1e-9


def test_mistakes_with_the_option_are_named(fits):
    for value, error in ((2, ValueError), (np.nan, ValueError), ("24", TypeError)):
        with pytest.raises(error, match="shortest_cycle must"):
            tg.ARIMA((1, 0, 0), shortest_cycle=value)
    with pytest.raises(ValueError, match=r"init\['ar'\].*SlowCycles"):
        tg.fit_many(CALM, fits.data, init={"ar": [-0.5]})


def test_a_chosen_model_has_its_rival():
    """Samples an even number of months apart cannot tell `ar` from `-ar`."""
    months = signal.lfilter([1], [1, -0.9], np.random.default_rng(1).normal(size=400))
    fit = tg.auto_arima(tg.aggregate(months, 2, "last"), period=1, d=0, max_p=1, max_q=0)[0]
    assert_allclose(fit.rival.ar, -fit.params.ar, atol=1e-2)
    assert "shortest_cycle=4 " in fit.messages[0]
