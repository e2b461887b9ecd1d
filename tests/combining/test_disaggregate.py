import jax
import numpy as np
import pandas as pd
import pytest
from combining_reference import (
    best_linear,
    close,
    consecutive,
    covariance,
    fit_at,
    gls,
    psi_matrix,
    rule,
    window_matrix,
)
from scipy import optimize, stats

import tagg_jax as tg

K, N = np.tile([3, 4, 5], 6), 76
_rng = np.random.default_rng(3)
INDICATOR = 50 + _rng.normal(0.3, 1, N).cumsum()
FINE = 10 + 2 * INDICATOR + psi_matrix(N, [0.8]) @ _rng.normal(size=N)
SUMS = consecutive(K, "sum", N)
DESIGN = np.column_stack([np.ones(N), INDICATOR])


def totals(x=SUMS @ FINE, exog=INDICATOR, how="sum"):
    return tg.Aggregated(x, K, how=how, exog=exog)


def residual_cov(method, rho):
    psi = psi_matrix(N, [rho], d=1)
    return covariance(N, [rho]) if method == "chow-lin" else psi @ psi.T


def dense_loglik(x, C, cov):
    squares, m = gls(x, C @ DESIGN, C @ cov @ C.T)[2], len(x)
    return -(m * (1 + np.log(2 * np.pi * squares / m)) + np.linalg.slogdet(C @ cov @ C.T)[1]) / 2


@pytest.mark.parametrize("how", ["sum", "mean", "first", "last"])
@pytest.mark.parametrize(
    ("method", "rho"), [("chow-lin", 0.8), ("fernandez", None), ("litterman", -0.4)]
)
def test_regressions_match_dense_algebra(method, rho, how):
    C, cov = consecutive(K, how, N), residual_cov(method, rho or 0.0)
    x = np.where(np.arange(len(K)) == 7, np.nan, C @ FINE)
    found = tg.disaggregate(totals(x, how=how), method, rho=rho)
    C, x = C[~np.isnan(x)], x[~np.isnan(x)]
    beta, beta_cov, squares = gls(x, C @ DESIGN, C @ cov @ C.T)
    mean, error = best_linear(x, C, DESIGN, cov)
    variance = squares / (len(x) - 2)
    close(found.mean, mean)
    close(found.cov, variance * error)
    close(found.se**2, variance * np.diagonal(error))
    close([found.beta, found.beta_se], [beta, np.sqrt(variance * np.diagonal(beta_cov))])
    close(found.loglik, dense_loglik(x, C, cov))


@pytest.mark.parametrize("h", [0, 1, 2])
@pytest.mark.parametrize("criterion", ["additive", "proportional"])
@pytest.mark.parametrize("method", ["denton", "denton-cholette"])
def test_denton_minimises_its_penalty(method, criterion, h):
    differences = np.linalg.inv(psi_matrix(N, d=h))[h * (method != "denton") :]
    differences = differences / (INDICATOR if criterion == "proportional" else 1)
    system = np.block([[differences.T @ differences, SUMS.T], [SUMS, np.zeros((len(K),) * 2)]])
    change = np.linalg.solve(system, np.r_[np.zeros(N), SUMS @ (FINE - INDICATOR)])[:N]
    found = tg.disaggregate(totals(), method, criterion=criterion, h=h)
    close(found.mean, INDICATOR + change, 1e-7)
    assert found.rho is None and found.beta is None and (found.se > 0).all()


def test_constant_totals_stay_flat():
    close(tg.disaggregate(totals(100.0 * K, None), "denton-cholette", periods=N).mean, 100)
    with pytest.warns(tg.FitWarning, match="constant or fitted exactly"):
        close(tg.disaggregate(totals(100.0 * K)).mean, 100)


@pytest.mark.parametrize("method", ["chow-lin", "litterman"])
def test_rho_maximises_the_likelihood(method):
    best = optimize.minimize_scalar(
        lambda rho: -dense_loglik(SUMS @ FINE, SUMS, residual_cov(method, rho)),
        bounds=(-0.9, 0.95),
        options={"xatol": 1e-8},
    )
    close(tg.disaggregate(totals(), method, rho_min=-0.9).rho, best.x, 1e-5)


def test_a_floored_rho_says_so():
    data = totals(SUMS @ DESIGN.sum(1) + (-1.0) ** np.arange(len(K)))
    with pytest.warns(tg.FitWarning, match="floor"):
        found = tg.disaggregate(data)
    assert found.rho == 0 and found.rho_floored and "floor" in found.summary()


@pytest.mark.parametrize(("scale", "shift", "unit"), [(1e9, 0, 1e-6), (1e-9, 0, 1e9), (1, 1e9, 1)])
def test_units_change_nothing(scale, shift, unit):
    base = tg.disaggregate(totals())
    found = tg.disaggregate(totals(SUMS @ (scale * FINE + shift), unit * INDICATOR))
    # A shift of 1e9 leaves the data seven digits.
    close(found.rho, base.rho, 1e-4)
    close((found.mean - shift) / scale, base.mean, 1e-4)
    close(found.se / scale, base.se, 1e-4)


def test_overlapping_windows():
    start, stop = np.r_[np.arange(0, 72, 6), 69, 70, 71], np.r_[np.arange(6, 78, 6), 70, 71, 72]
    C = window_matrix(start, stop, "sum", N)
    data = tg.MixedFrequency(C @ FINE, start, stop, how="sum", exog=INDICATOR)
    expected = best_linear(C @ FINE, C, DESIGN, covariance(N, [0.5]))[0]
    close(tg.disaggregate(data, rho=0.5).mean, expected)


def test_positive_is_the_constrained_minimum():
    x = np.r_[100, 50, 1, 0.01, 30, 80, 0, np.linspace(5, 60, 11)]
    data = totals(x, np.ones(N))
    with pytest.warns(tg.DataWarning, match="negative.*positive=True"):
        free = tg.disaggregate(data, "denton-cholette").mean
    found = tg.disaggregate(data, "denton-cholette", positive=True).mean
    close(SUMS @ found, x, 0, 1e-12)
    assert (found[SUMS[6] == 0] > 0).all() and (found[SUMS[6] == 1] == 0).all()
    level = np.r_[np.repeat(x / K, K), np.full(4, 0.01 / 3)]
    floor = np.where(free > 0, np.minimum(level / 100, free / 2), level / 100)
    stacked = np.vstack([np.diff(np.eye(N), axis=0), 1e4 * SUMS])
    best = floor + optimize.nnls(stacked, np.r_[np.zeros(N - 1), 1e4 * x] - stacked @ floor)[0]
    close(found, best, 1e-4)
    close(tg.disaggregate(totals(), positive=True).mean, tg.disaggregate(totals()).mean, 0)


def test_bands_of_positive_values_stop_at_zero():
    data = totals(np.r_[100, 50, 1, 0.01, 30, 80, 0, np.linspace(5, 60, 11)], np.ones(N))
    found = tg.disaggregate(data, "denton-cholette", positive=True)
    normal = found.mean + np.array([[-1], [1]]) * 1.959963985 * found.se
    assert normal.min() < -1
    close(np.array(found.interval()), np.maximum(normal, 0), 1e-7)
    close(np.array(found.between(5, 12).interval()), np.maximum(normal, 0)[:, 5:12], 1e-7)


def test_a_batch_in_logs_adds_up_and_keeps_its_names():
    x = pd.DataFrame(
        {"tea": SUMS @ np.exp(FINE / FINE.std()), "rice": SUMS @ np.arange(1.0, N + 1)}
    )
    data = tg.MixedFrequency(x, K.cumsum() - K, K.cumsum(), how="sum", log=True)
    found = tg.disaggregate(data, "fernandez", periods=N)
    frame = found.levels().to_frame()
    for name in x:
        close(SUMS @ frame.loc[name, "mean"], x[name], 0, 1e-12)
        close(found[name].levels().to_frame(), frame.loc[name], 0)


def test_one_bad_series_leaves_a_batch_alone():
    x = np.array([SUMS @ FINE, np.nan * K, np.r_[np.inf, K[1:]], 2 * SUMS @ FINE])
    with pytest.warns(tg.FitWarning, match="2 of 4 series.*too few"):
        found = tg.disaggregate(totals(x), "fernandez")
    alone = tg.disaggregate(totals(), "fernandez")
    assert found.ok.tolist() == [True, False, False, True] and "infinite" in found.messages[2][0]
    assert np.isnan(found.mean[1:3]).all() and "2 of 4" in found.summary()
    close([found[0].mean, found[3].mean / 2], [alone.mean] * 2)
    close(found[3].cov / 4, alone.cov)


def test_the_gradient_follows_rho():
    def value(x):
        return tg.disaggregate(totals(x)).mean[30]

    x, move = SUMS @ FINE, np.cos(np.arange(len(K)))
    expected = (value(x + 1e-3 * move) - value(x - 1e-3 * move)) / 2e-3
    close(jax.jit(jax.grad(value))(x) @ move, expected, 1e-4)


def test_dates_reach_as_far_as_the_indicator():
    months = pd.Series(INDICATOR, pd.period_range("2015-04", periods=N, freq="M"), name="sales")
    years = pd.period_range("2016", periods=6, freq="Y-MAR")
    x = pd.Series(FINE[:72].reshape(6, 12).sum(1), years)
    found = tg.disaggregate(tg.Aggregated.from_pandas(x, how="sum", exog=months), "fernandez")
    assert found.to_frame().index.equals(months.index) and "sales" in found.summary()
    with pytest.warns(tg.DataWarning, match="4 trailing"):
        close(found.aggregate("Y-MAR").mean, x)
    assert len(found.plot().lines[0].get_xdata()) == N


def test_forty_years_of_days(rng):
    k = np.array(pd.period_range("1980-01", periods=480, freq="M").days_in_month)
    x = k * (100 + rng.normal(size=480).cumsum())
    found = tg.disaggregate(tg.Aggregated(x, k, how="sum"), "denton-cholette", h=2)
    close(np.add.reduceat(found.mean, k.cumsum() - k), x, 0, 1e-11)
    assert (found.se > 0).all() and np.abs(np.diff(found.mean, 2)).max() < 0.1


def test_a_fitted_model_follows_wei_and_stram():
    k, n = np.full(18, 4), 72
    x = FINE[:n].reshape(-1, 4).sum(1)
    fit = fit_at(tg.ARIMA((1, 1, 0)), tg.Aggregated(x, k, how="sum"), ar=[0.4], sigma=1.0)
    C = consecutive(k, "sum", n)
    differenced = (np.diff(C, axis=0) @ np.tri(n))[:, 1:]
    steps = rule(np.zeros(n - 1), covariance(n - 1, [0.4]), differenced, np.diff(x))[0]
    system = np.vstack([np.diff(np.eye(n), axis=0), C[-1]])
    close(tg.disaggregate(fit, "arima").mean, np.linalg.solve(system, np.r_[steps, x[-1]]))


def test_guerrero_takes_two_steps():
    preliminary = 10 + 2 * INDICATOR
    model = fit_at(tg.ARIMA((1, 1, 1)), preliminary, ar=[0.4], ma=[0.3], sigma=2.0)
    found = tg.disaggregate(totals(exog=preliminary), "guerrero", model=model)
    psi, x = psi_matrix(N, [0.4], [0.3], 1), SUMS @ FINE
    first, error, squares = rule(preliminary, psi @ psi.T, SUMS, x)
    shocks = np.linalg.solve(psi, first - preliminary)
    rho = shocks[1:] @ shocks[:-1] / (shocks @ shocks)
    close(found.rho, rho)
    close(found.mean, rule(preliminary, psi @ covariance(N, [rho]) @ psi.T, SUMS, x)[0], 1e-6)
    close(found.se**2, squares / len(K) * np.diagonal(error), 1e-6)
    close([found.statistic, found.pvalue], [squares / 4, stats.chi2.sf(squares / 4, len(K))])
    fitted = tg.disaggregate(totals(), "guerrero", model=model, regress=True)
    close(fitted.beta, np.linalg.lstsq(SUMS @ DESIGN, x)[0])
    close(SUMS @ fitted.mean, x)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (totals(), {"method": "chowlin"}, "method must be one of"),
        (totals(), {"rho": 1.0}, "strictly between"),
        (totals(), {"method": "fernandez", "rho": 0.5}, "rho does not apply"),
        (totals(), {"method": "denton", "h": 3}, "h must be one of"),
        (totals(), {"periods": 80}, "only 76 rows"),
        (totals(exog=DESIGN), {"method": "denton"}, "one indicator"),
        (totals(exog=INDICATOR * (np.arange(N) != 9)), {"method": "denton"}, r"exog\[9\] is 0"),
        (totals(exog=np.full(N, 3.0)), {}, "exog column 0 is zero or a combination"),
        (totals(exog=SUMS[0] * (np.arange(N) - 1.0)), {}, "exog column 0 is zero"),
        (totals(np.r_[1, 2, [np.nan] * 16]), {}, "too few"),
        (totals(np.r_[1, np.inf, K[2:]]), {}, r"x\[1\] is inf"),
        (totals(np.r_[1, -2, K[2:]]), {"positive": True}, r"x\[1\] is -2"),
        (totals(exog=None), {"method": "guerrero"}, "preliminary series"),
        (FINE, {}, "nothing to disaggregate"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises(ValueError, match=message):
        tg.disaggregate(data, **options)
