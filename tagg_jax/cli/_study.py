"""`tagg study`."""

import functools

import jax
import numpy as np
from jaxtyping import Array

import tagg_jax as tg

from .._limits import MAX_GRID, check_size
from ..statespace._windows import How
from ._arguments import StudyArguments
from ._messages import Console
from ._outputs import Report
from ._tables import readable


def _random_windows(lengths: tuple[int, ...], n: int, how: How, key: Array) -> tg.Aggregated:
    return tg.Aggregated(np.zeros(n), jax.random.choice(key, np.array(lengths), (n,)), how=how)


def run(o: StudyArguments, inputs: None, console: Console) -> Report:
    """Simulate and fit an ARIMA process."""
    mean = None if o.mean is None else True
    model = tg.ARIMA(o.order, o.seasonal, mean=mean)
    terms = (*o.order[::2], *(o.seasonal or (0, 0, 0))[:3:2])
    coefficients = {name: getattr(o, name) or () for name in ("ar", "ma", "sar", "sma")}
    for (name, values), count in zip(coefficients.items(), terms, strict=True):
        if len(values) != count:
            raise ValueError(f"{model} needs {count} numbers in --{name}; got {len(values)}")
    params = model.params(**coefficients, mean=o.mean, sigma=o.sigma)
    check_size("--n", o.n, MAX_GRID)
    if len(set(o.k)) == 1:
        like = tg.Aggregated(np.zeros(o.n), o.k[0], how=o.how)
    else:
        like = functools.partial(_random_windows, o.k, o.n, o.how)
    fit_as = tg.ARIMA(
        o.fit_order or o.order, o.seasonal, mean=mean, shortest_cycle=o.shortest_cycle
    )
    console.status(f"simulating and fitting {o.reps:,} series")
    study = tg.study(
        model,
        params,
        like,
        o.reps,
        fit_as=fit_as,
        seed=o.seed,
        checkpoint=o.checkpoint,
        progress=console.progress,
    )
    table = study.summary(o.level).rename_axis("parameter").reset_index()
    counts = ", ".join(f"{count:,} {name}" for name, count in study.counts.items() if count)
    title = f"{study.fits.model}, {o.reps:,} series of {o.n:,} values ({o.how}): {counts}"
    none = study.failed == o.reps
    return Report(
        summary=lambda: f"{readable(table)}\n\n{title}",
        table=table,
        records=lambda: table.rename(columns={"parameter": "name"}).to_dict("records"),
        draw=study.plot,
        failure=f"every fit failed: {study.fits[0].messages[0]}" if none else None,
    )
