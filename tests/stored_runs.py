"""Calls whose checkpoints are kept in `batch/saved`, as each format's first release wrote them.

`python tests/stored_runs.py FOLDER` writes them for a new format. Old ones are never rewritten, so
these calls must not change. Their data are made with integers, which are exact on every machine.
"""

import contextlib
import json
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import optax
import pandas as pd

import tagg_jax as tg

AR1, ARMA = tg.ARIMA((1, 0, 0)), tg.ARIMA((1, 0, 1))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def values(seed, *shape):
    t = np.arange(np.prod(shape) + 2, dtype=np.int64) + 1000 * seed
    noise = (t * t % 1009 * (t % 997) + 7 * t) % 101
    return (2 * noise[2:] + 2 * noise[1:-1] + noise[:-2]).reshape(shape) / 64


def rejection(critical):
    return lambda key: {"rejected": abs(jax.random.normal(key)) > critical, "key": key}


def unequal():
    """Complete series whose order by length is not their order in the list."""
    return [values(i, (40, 120, 60, 90)[i % 4] + i % 3) for i in range(40)]


def run_trial(critical=1.96, **options):
    return tg.monte_carlo(rejection(critical), 600, seed=3, chunk=200, **options)


def run_list(model=ARMA, last=0.0, **options):
    means = np.r_[np.full(39, 4.0), 4.0 + last]
    return tg.fit_many(model, unequal(), **{"fixed": {"mean": means}} | options)


def run_study(ar=0.5, **options):
    like = tg.Aggregated(np.zeros(128), 1 + np.arange(128) % 3)
    return tg.study(AR1, AR1.params(ar=[ar], sigma=1.0), like, 40, chunk=16, **options).fits


COMPUTED = {"trial": run_trial, "list": run_list, "study": run_study}
"""Runs of three chunks, of which the second is missing from the stored folder."""


def _windows(seed, n):
    return 1 + (np.arange(n) + seed) % 3


def _regressed(seed, n):
    k = _windows(seed, n)
    return tg.Aggregated(values(seed, n), k, how="sum", exog=values(9, k.sum(), 2))


def _mixed(seed, n):
    stop = np.cumsum(np.repeat([3, 1], n))
    return tg.MixedFrequency(values(seed, 2 * n), np.r_[0, stop[:-1]], stop, how="mean")


def _sampled(seed, n):
    data = tg.Sampled(values(seed, n, 2), np.cumsum(_windows(seed, n)), how=("last", "sum"))
    return data.driven_by(tg.Driver("sign"))


def _several(make):
    return [make(seed, n) for seed, n in enumerate((30, 70, 45))]


def _frame():
    return pd.DataFrame(values(0, 48, 3), pd.period_range("2000-01", periods=48, freq="M"))


def _counted(seed, n):
    return tg.Aggregated(values(seed, n), _windows(seed, n))


DESCRIBED = {
    "airline": lambda: (tg.ARIMA((0, 1, 1), (0, 1, 1, 12)), _frame(), {"cov": None}),
    "starts": lambda: (tg.ARIMA((2, 1, 2), mean=True), _several(values), {}),
    "options": lambda: (
        ARMA,
        tg.Aggregated(values(0, 3, 40), 2, how="mean"),
        {"init": {"ar": [0.5]}, "starts": 3, "max_steps": 50, "key": jax.random.key(1)},
    ),
    "optimizer": lambda: (AR1, _several(values), {"optimizer": optax.sgd(0.1), "cov": "opg"}),
    "regressors": lambda: (AR1, _several(_regressed), {"fixed": {"beta": [0.0, np.nan]}}),
    "weights": lambda: (AR1, tg.Aggregated(values(0, 3, 40), 2, weights=values(1, 40, 2)), {}),
    "mixed": lambda: (AR1, _several(_mixed), {}),
    "continuous": lambda: (tg.ContinuousAR(dim=2), _several(_sampled), {}),
    "noise": lambda: (tg.ContinuousAR(2, noise=True), _several(values), {}),
    "switching": lambda: (tg.MarkovSwitchingAR(2), _several(values), {}),
    "hidden": lambda: (tg.HiddenK(1), _several(values), {}),
    "joint": lambda: (tg.Joint(ARMA, tg.ACI()), _several(_counted), {}),
}
"""Arguments of `fit_many` for every model and container. Only their manifests are stored."""


class _Accepted(Exception):
    pass


def open_only(name, folder, **changes):
    """Make a described call as far as its progress bar, by when it has accepted `folder`."""
    model, data, options = DESCRIBED[name]()
    with mock.patch("tqdm.auto.tqdm", side_effect=_Accepted), contextlib.suppress(_Accepted):
        tg.fit_many(model, data, checkpoint=folder, progress=True, **options | changes)


if __name__ == "__main__":
    root, manifests = Path(sys.argv[1]), {}
    for name, run in COMPUTED.items():
        run(checkpoint=root / name, **({"chunk": 16} if name == "list" else {}))
        _, second, _ = sorted((root / name).glob("rows-*"))
        second.unlink()
    for name in DESCRIBED:
        with tempfile.TemporaryDirectory() as folder:
            open_only(name, folder)
            manifests[name] = json.loads(Path(folder, "tagg-run.json").read_text())
    (root / "manifests.json").write_text(json.dumps(manifests, indent=1) + "\n")
