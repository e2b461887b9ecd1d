import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from example_runner import run_example
from numpy.testing import assert_allclose

import tagg_jax as tg
from tagg_jax.batch import _checkpoint

MODEL = tg.ARIMA((1, 0, 0))
TRUTHS = {"weak": MODEL.params(ar=[0.3], mean=2.0, sigma=1.5)}
TRUTHS["strong"] = MODEL.params(ar=[0.8], mean=-1.0, sigma=0.5)
DESIGNS = {(3, 60): tg.Aggregated(np.zeros(60), 3, how="sum")}
REPS = 32


def moments(data):
    return {"mean": data.x.mean() / 3, "spread": data.x.std()}


ESTIMATORS = {"exact": MODEL, "moments": moments, "naive": lambda data: tg.fit(MODEL, data.x)}


def run(truths=TRUTHS, **options):
    options = {"estimators": ESTIMATORS, "seed": 3} | options
    return tg.experiment(MODEL, truths, DESIGNS, REPS, **options)


@pytest.fixture(scope="module")
def result():
    return run()


@pytest.mark.parametrize("truth", TRUTHS)
def test_a_cell_is_a_study_and_its_estimators_see_its_draws(result, truth):
    table, frame = result.summary(full=True), result.to_frame()
    keys = jax.vmap(lambda i: jax.random.fold_in(jax.random.key(3), i))(jnp.arange(REPS))
    x = np.array([MODEL.simulate(key, TRUTHS[truth], DESIGNS[3, 60]).x for key in keys])
    assert_allclose(result.studies[truth, (3, 60), "exact"].fits.data.x, x, atol=1e-12)
    assert_allclose(frame.loc[(truth, (3, 60), "moments"), "spread"], x.std(1))
    for name, data in (("exact", tg.Aggregated(x, 3, how="sum")), ("naive", tg.Aggregated(x))):
        fits, row = tg.fit_many(MODEL, data), table.loc[truth, (3, 60), name, "ar[0]"]
        errors = fits.params.ar[:, 0] - TRUTHS[truth].ar[0]
        covered = np.mean(np.abs(errors) < 1.959964 * fits.se.ar[:, 0])
        expected = errors.mean(), errors.std(ddof=1) / REPS**0.5, covered
        assert_allclose(row[["bias", "mcse", "coverage"]], expected, atol=1e-5)
    own = table.loc[truth, (3, 60), "moments"]
    assert_allclose(own.loc["mean", "bias"], x.mean() / 3 - TRUTHS[truth].mean)
    assert own["coverage"].isna().all() and np.isnan(own.loc["spread", "truth"])


def test_the_table_keeps_the_order_given_and_goes_to_latex_and_a_plot(result):
    table = result.summary(truth={"spread": {"weak": 3.0, "strong": 2.0}})
    assert table.index.names == ["truth", "design", "estimator", "parameter"]
    assert list(table.index.unique("truth")) == ["weak", "strong"]
    assert table.xs("spread", level="parameter")["truth"].tolist() == [3, 2]
    assert f"{table['rmse'].iloc[-1]:.3f}" in table.to_latex(float_format="%.3f")
    drawn = result.plot("mean", "rmse")[1].containers[1][0].get_ydata()
    assert_allclose(
        np.array(drawn, float), table.loc[("strong", (3, 60), "moments", "mean"), "rmse"]
    )
    assert "2 truths by 1 design by 3 estimators, 32 replications" in repr(result)


def test_another_truth_compiles_nothing(compilations):
    truth = MODEL.params(ar=[-0.2], mean=0.0, sigma=1.0)
    run({"weak": TRUTHS["weak"]})
    compilations.clear()
    other = run({"other": truth})
    assert not compilations and other.summary()["truth"].iloc[0] == -0.2


def test_a_checkpoint_serves_a_larger_experiment_and_refuses_another(result, tmp_path, monkeypatch):
    run({"weak": TRUTHS["weak"]}, checkpoint=tmp_path)
    written, write = [], _checkpoint.Checkpoint.write
    monkeypatch.setattr(
        _checkpoint.Checkpoint, "write", lambda *a: (written.append(a[0].folder.name), write(*a))
    )
    pd.testing.assert_frame_equal(run(checkpoint=tmp_path).to_frame(), result.to_frame())
    assert len(set(written)) == 3 and all("strong" in name for name in written)
    for estimator in ("exact", "moments"):
        with pytest.raises(ValueError, match="belongs to another run"):
            only = {estimator: ESTIMATORS[estimator]}
            run({"weak": TRUTHS["strong"]}, checkpoint=tmp_path, estimators=only)


def test_bounds_and_a_prior_reach_the_fits_of_a_study():
    options = {"bounds": {"ar": (None, 0.6)}, "prior": lambda p: -((p.mean - 1) ** 2) / 0.02}
    fits = tg.study(MODEL, TRUTHS["weak"], DESIGNS[3, 60], REPS, **options).fits
    assert fits.boundary.any() and fits.params.ar.max() <= 0.6 and fits.params.mean.max() < 1.6
    assert_allclose(fits.loglik, tg.fit_many(MODEL, fits.data, **options).loglik, rtol=1e-7)


def test_workers_give_the_same_numbers(result):
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        pd.testing.assert_frame_equal(run(executor=client).to_frame(), result.to_frame())


def test_shocks_replace_the_normal_ones_and_failures_are_counted():
    noise, like = tg.ARIMA((0, 0, 0)), {"short": np.zeros(4)}

    def first(data):
        return {"size": jnp.abs(data.x[0]), "sigma": jnp.log(data.x[0])}

    with pytest.warns(tg.FitWarning, match="failed .* estimator 'first'"):
        found = tg.experiment(
            noise,
            {1: noise.params(sigma=2.0)},
            like,
            REPS,
            estimators={"first": first},
            shocks=lambda key, shape: jax.random.rademacher(key, shape, float),
        )
    assert_allclose(found.to_frame()["size"], 2)
    assert 0 < found.failed == found.to_frame()["sigma"].isna().sum() < REPS
    assert_allclose(found.summary()["bias"].iloc[0], np.log(2) - 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truths": [TRUTHS["weak"]]}, "truths must map labels"),
        ({"truths": {}}, "truths is empty"),
        ({"truths": {1: TRUTHS["weak"], "1": TRUTHS["weak"]}}, "print alike"),
        ({"truths": {"wide": tg.ARIMA((2, 0, 0)).params(sigma=1.0)}}, "(?s)shape.*truth 'wide'"),
        ({"estimators": {"x": "ols"}}, "must be a model or a function"),
        ({"estimators": {"x": lambda data: None}}, "must return a fit"),
        ({"fixed": {"rho": 0.0}}, "fixed names 'rho'"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)


def test_the_example(tmp_path, capsys):
    run_example("aggregation_bias", "--out", tmp_path)
    weakest = capsys.readouterr().out.splitlines()[-3].split()
    exact, naive = np.array(weakest[-4:], float).reshape(2, 2).T
    # The sums have an autocorrelation of 0.278, whose cube root is 0.15 above the truth.
    assert np.all(np.abs(exact) < 0.15) and np.all(np.abs(naive - exact - 0.15) < 0.05)
    assert "Student" in (tmp_path / "aggregation_bias.tex").read_text()
