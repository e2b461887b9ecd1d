import jax
import numpy as np
import pandas as pd
import pytest
from combining_reference import close, consecutive, rule
from scipy import optimize

import tagg_jax as tg

T, IDENTITY = 12, np.array([[-1.0, -1.0, 1.0]])
_rng = np.random.default_rng(2)
TRUE = _rng.uniform(50, 60, (T, 2)) @ [[1, 0, 1], [0, 1, 1]]
VALUES = TRUE + _rng.normal(size=(T, 3))
YEARS = consecutive([4, 4, 4], "sum", T)
QUARTERS = pd.period_range("2020Q1", periods=T, freq="Q")
FRAME = pd.DataFrame(VALUES, QUARTERS, ["c", "i", "gdp"])
ANNUAL = pd.DataFrame(YEARS @ TRUE, pd.period_range("2020", periods=3, freq="Y"), FRAME.columns)


def error_cov(se, rho, correlation):
    now = correlation * np.sqrt(np.outer(1 - rho**2, 1 - rho**2)) / (1 - np.outer(rho, rho))
    lagged = [rho[:, None] ** lag * now for lag in range(T)]
    blocks = [[lagged[u - t] if u >= t else lagged[t - u].T for t in range(T)] for u in range(T)]
    return np.block(blocks) * np.outer(se, se)


@pytest.mark.parametrize("fixed", [False, True])
def test_identities_and_totals_match_dense_algebra(rng, fixed):
    se, rho = rng.uniform(0.5, 2, (T, 3)), np.array([0.9, 0.5, -0.3])
    values, correlation = VALUES.copy(), 0.3 + 0.7 * np.eye(3)
    if fixed:
        se[:, 2], values[:, 2] = 0, TRUE[:, 2]
    totals = tg.Aggregated((YEARS @ TRUE).T, 4, how="sum")
    found = tg.balance(values, IDENTITY, totals=totals, se=se, rho=rho, correlation=correlation)
    C = np.vstack([np.kron(np.eye(T), IDENTITY), np.kron(YEARS, np.eye(3))])
    mean, cov, statistic = rule(
        values.ravel(), error_cov(se, rho, correlation), C, C @ TRUE.ravel()
    )
    close([found.mean.ravel(), found.se.ravel() ** 2], [mean, np.diagonal(cov)])
    close(found.cov, cov)
    close([found.statistic, found.df], [statistic, T + 6 - 3 * fixed])


def test_by_default_a_discrepancy_is_shared_pro_rata():
    found = tg.balance(FRAME, {"gdp": ["c", "i"]})
    gap = VALUES @ IDENTITY.T
    close(found.adjustment, -IDENTITY * VALUES * gap / VALUES.sum(1, keepdims=True))
    assert np.isnan(found.pvalue) and found.df == T and (found.se > 0).all()
    assert found.to_wide().index.equals(QUARTERS) and list(found.to_wide()) == list(FRAME)


def test_dated_totals_of_some_series_and_years():
    se = {"gdp": 0.5, "c": 1.0, "i": 1.0}
    found = tg.balance(FRAME, {"gdp": ["c", "i"]}, totals=ANNUAL[["gdp", "c"]][1:], se=se)
    close(found.mean @ IDENTITY.T, 0)
    close((YEARS @ found.mean)[1:], ANNUAL[1:])
    assert found.df == T + 4 and abs(YEARS[0] @ found.mean[:, 0] - ANNUAL["c"].iloc[0]) > 0.01


@pytest.mark.parametrize("units", [[1e9] * 2, [1e-9] * 2, [1e4, 1.0], [1.0, 1e4]])
def test_redundancy_is_seen_in_any_units(units):
    true = TRUE[:, :2] * units @ [[1, 0, 1], [0, 1, 1]]
    se = np.r_[units, sum(units)]
    totals = tg.Aggregated((YEARS @ true).T, 4, how="sum")
    found = tg.balance(true + se * (VALUES - TRUE), IDENTITY, totals=totals, se=se)
    assert found.df == T + 6
    close(YEARS @ found.mean, YEARS @ true, 0, 1e-7)


def test_gradient():
    def statistic(values):
        return tg.balance(values, IDENTITY, se=1.0).statistic

    close(jax.jit(jax.grad(statistic))(VALUES), 2 * VALUES @ IDENTITY.T @ IDENTITY / 3)


def test_twenty_series_of_four_hundred_periods(rng):
    identities = np.hstack([rng.integers(0, 2, (4, 16)), -np.eye(4)])
    parts = rng.uniform(50, 60, (400, 16))
    true = np.hstack([parts, parts @ identities[:, :16].T])
    totals = tg.Aggregated(true.reshape(100, 4, 20).sum(1).T, 4, how="sum")
    values = true + rng.normal(size=true.shape)
    found = tg.balance(values, identities, totals=totals, se=1.0, rho=0.0)
    close(found.mean @ identities.T, 0)
    close(found.mean.reshape(100, 4, 20).sum(1).T, totals.x)
    assert found.df == 1600 + 1600 and 0.001 < found.pvalue < 0.999
    close(np.mean(((found.mean - true) / found.se) ** 2), 1, 0.1)


def test_rounded_totals_share_their_difference():
    rounded, gdp = ANNUAL.round() + 2 * np.eye(3, k=2), {"gdp": ["c", "i"]}
    gap = rounded.to_numpy() @ IDENTITY.T
    found = tg.balance(FRAME, gdp, totals=rounded, se=1.0, tolerance=0.7)
    close(found.mean @ IDENTITY.T, 0)
    close(YEARS @ found.mean, rounded - gap * IDENTITY / 3)
    close(found.missed, abs(gap).max() / 3)
    assert "missed by at most" in found.summary()
    with pytest.raises(ValueError, match=r"2020Q4.*give tolerance=0\.[36]"):
        tg.balance(FRAME, gdp, totals=rounded, se=1.0, tolerance=0.1)


def test_series_without_se_get_the_most_likely_scale():
    gap, parts = VALUES @ IDENTITY[0], VALUES[:, :2].sum(1)

    def deviance(factor):
        return np.sum(np.log(0.5**2 + factor * parts) + gap**2 / (0.5**2 + factor * parts))

    factor = optimize.minimize_scalar(deviance, bounds=(0, 1), options={"xatol": 1e-10}).x
    variances = np.c_[factor * VALUES[:, :2], np.full(T, 0.5**2)]
    found = tg.balance(FRAME, {"gdp": ["c", "i"]}, se={"gdp": 0.5})
    close(found.adjustment, -IDENTITY * variances * (gap / variances.sum(1))[:, None], 1e-4)
    assert np.isnan(found.pvalue)
    fixed = tg.balance(FRAME, {"gdp": ["c", "i"]}, se={"gdp": 0})
    close(fixed.mean, np.c_[VALUES[:, :2] * (VALUES[:, 2] / parts)[:, None], VALUES[:, 2]])


def test_positive_values_solve_the_quadratic_programme():
    true = TRUE[:, :2] * [1, 0.01] @ [[1, 0, 1], [0, 1, 1]]
    values, se = true + (VALUES - TRUE) * [3, 0.1, 0], np.array([1.0, 1, 0])

    def balanced(totals, **options):
        totals = tg.Aggregated(totals.T, 4, how="sum")
        return tg.balance(values, IDENTITY, totals=totals, se=se, **options)

    with pytest.warns(tg.DataWarning, match="became negative"):
        plain = balanced(YEARS @ true)
    found, small = balanced(YEARS @ true, positive=True), plain.mean[:, 1]
    # The small series decides the others, so the criterion is its distance from `plain`.
    inverse = np.linalg.pinv(plain.cov[1::3, 1::3], 1e-10)
    floor = np.where(small > 0, np.minimum(0.01 * values[:, 1], small / 2), 0.01 * values[:, 1])
    best = optimize.minimize(
        lambda y: ((y - small) @ inverse @ (y - small), 2 * inverse @ (y - small)),
        true[:, 1],
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(floor),
        constraints=optimize.LinearConstraint(YEARS, YEARS @ small, YEARS @ small),
        tol=1e-12,
    )
    close(found.mean[:, 1], best.x, 1e-5)
    close(found.mean @ IDENTITY.T, 0)
    close(YEARS @ found.mean, YEARS @ true)
    assert (found.raised == (plain.mean < 0)).all() and found.interval()[0].min() == 0

    totals = YEARS @ true
    totals[0, :2] = totals[0, 2], 0
    zeros = balanced(totals, positive=True).mean
    close(YEARS @ zeros, totals)
    assert zeros.min() >= 0
    with pytest.raises(ValueError, match=r"are not negative; start with 1 in period [0-3]"):
        balanced(totals + np.outer([1, 0, 0], [1, -1, 0]), positive=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"totals": ANNUAL + np.eye(3, k=1)}, r"2020Q4\), the total of 'gdp' is off by -1"),
        ({"totals": ANNUAL.shift(1, freq="Y")}, "2023Q4"),
        ({"identities": {"gdp": ["c", "x"]}}, "names 'x'"),
        ({"identities": np.ones(4)}, "3 columns"),
        ({"identities": None}, "nothing to balance"),
        ({"se": {"C": 1.0}}, "se has 'C'"),
        ({"rho": {"c": 0.5}}, "nothing for the series 'i'"),
        ({"positive": ["x"]}, "positive has 'x'"),
        ({"tolerance": -1}, "not be negative"),
        ({"se": [1.0, -1.0, 1.0]}, "not be negative"),
        ({"rho": 1.0}, "strictly between"),
        ({"values": FRAME.shift(1)}, "2020Q1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        tg.balance(**{"values": FRAME, "identities": IDENTITY, "se": 1.0} | options)
