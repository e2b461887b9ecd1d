"""Blocks of factors, their states and their draws."""

import jax
import numpy as np
import pytest
from dense_reference import close
from multivariate_reference import Dense, fine_moments

import tagg_jax as tg
from tagg_jax._trees import replace
from tagg_jax.models.factor._blocks import as_blocks, block_pattern

MODEL = tg.DynamicFactor(blocks={"all": range(6), "labour": ["f", "d", "e"]})
LOADING = np.c_[[1, 0.8, -0.6, 0.7, 1, 0.5], [0, 0, 0, 1, -1, 0.8]]
TRUTH = MODEL.params(
    loading=LOADING,
    ar=[[0.7, 0.1], [0, 0.4]],
    rho=np.full(6, 0.3),
    sigma=np.full(6, 0.5),
    mean=range(6),
)


def parts_of(months, rng):
    parts = {name: tg.Aggregated(rng.normal(size=months)) for name in "abcde"}
    return parts | {"f": tg.Aggregated(rng.normal(size=months // 3), 3, how="mean")}


def test_a_fit_keeps_to_its_blocks(rng, tmp_path):
    data = MODEL.simulate(jax.random.key(0), TRUTH, tg.Multivariate(parts_of(240, rng)))
    fit = tg.fit(MODEL, data)
    assert fit.df == 9 + 4 + 18 and not fit.params.loading[:3, 1].any() and not fit.messages
    assert (abs(fit.params.loading - LOADING) <= 3.5 * fit.se.loading).all()
    assert (
        "loading[d,labour]" in fit.to_frame().index
        and "loading[a,labour]" not in fit.to_frame().index
    )
    fit.save(tmp_path / "fit")
    assert tg.load(tmp_path / "fit").model == MODEL
    shares = tg.variance_decomposition(fit, 200)
    assert shares.shocks == ("all", "labour", "own")
    _, cov, _ = fine_moments(fit.params, 1)
    close(shares.share[-1, :, 2], fit.params.sigma**2 / (1 - fit.params.rho**2) / np.diag(cov))


def test_states_and_their_draws(rng):
    parts, key = parts_of(12, rng), jax.random.key(0)
    data, dense = tg.Multivariate(parts), Dense(TRUTH, parts, 12)
    smoothed, filtered = (MODEL.states(TRUTH, data, filtered=only) for only in (False, True))
    close(smoothed.mean, dense.factors)
    assert smoothed.columns == filtered.columns == ("all", "labour")
    early = {
        name: replace(one, x=np.where(one.k.cumsum() > 8, np.nan, one.x))
        for name, one in parts.items()
    }
    early = Dense(TRUTH, early, 12)
    close(
        [filtered.mean[7], filtered.se[7] ** 2],
        [early.factors[7], np.diag(early.factor_cov)[14:16]],
    )
    for found, cov in ((smoothed, dense.factor_cov), (filtered, filtered.cov)):
        draws, sizes = np.reshape(found.sample(key, 4000), (4000, -1)), np.sqrt(np.diag(cov))
        assert abs((draws.mean(0) - found.mean.ravel()) / sizes).max() < 0.06
        assert abs((np.cov(draws.T) - cov) / sizes / sizes[:, None]).max() < 0.08


def test_factors_of_the_same_variables_are_not_left_to_rotate():
    pattern = block_pattern(as_blocks({"x": [1, 2, 3], "y": range(4), "z": [3, 2, 1]}), (), 4)
    assert pattern.T.tolist() == [[0, 1, 1, 1], [1, 1, 1, 1], [0, 0, 1, 1]]


@pytest.mark.parametrize(
    "options, message",
    [
        ({"blocks": {"x": ["a", "b", "z"]}}, "block 'x': there is no variable 'z'"),
        ({"blocks": {"x": ["a", "b"]}}, "'c' is in no block"),
        ({"blocks": {"x": range(3), "y": ["a"]}}, "'y' needs at least 2"),
        ({"blocks": {"x": "abc"}}, "list of variables"),
        ({"factors": 2, "blocks": {"x": range(3)}}, "factors is 2"),
        ({"factors": 3}, "fewer than the 3 variables"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tg.fit(tg.DynamicFactor(**options), dict.fromkeys("abc", np.arange(9.0)))
