"""`tagg fit`."""

import numpy as np

import tagg_jax as tg

from ..inference._bootstrap import least_reps
from ._arguments import FitArguments
from ._bootstrap import bootstrap_table, bootstrap_text, with_limits
from ._data import plain, refuse, sampled, windowed_by_name
from ._inputs import InputTables, for_logs
from ._messages import Console, note
from ._models import choose_model, held, kind_of
from ._outputs import Drawn, Report, first_usable, titled
from ._projections import Paths, aggregated, draw_paths, joined, path_tables, unlogged, with_paths
from ._results import (
    failure,
    fit_records,
    fit_table,
    fit_text,
    messages,
)
from ._saved import inherit, warm_start


def run(o: FitArguments, inputs: InputTables, console: Console) -> Report:
    """Fit every series as one batch."""
    if o.probabilities:
        refuse(o, "beside --probabilities; run them in turn", "forecast", "smooth")
    if o.components:
        refuse(o, "beside --components; run them in turn", "forecast", "smooth", "bootstrap")
    if o.aggregate:
        refuse(o, "with --aggregate", "bootstrap")
        if not (o.smooth or o.forecast):
            raise ValueError("--aggregate needs --smooth or --forecast")
    if o.bootstrap and o.bootstrap < (needed := least_reps(o.level)):
        raise ValueError(f"--level {o.level} needs --bootstrap {needed} or more")
    saved = tg.load(o.init) if o.init else None
    if isinstance(saved, tg.SeasonalModels):
        raise ValueError(f"{o.init} holds models for tagg adjust")
    if saved:
        inherit(o, saved)
        inputs = for_logs(inputs) if o.log else inputs
    if isinstance(saved, tg.Fit) and o.auto:
        raise ValueError(f"{o.init} holds fixed orders; leave out either --init or --order auto")
    if isinstance(saved, tg.AutoARIMA) or (saved is None and o.auto):
        from ._automatic import run as choose

        return choose(o, inputs, console, saved)
    refuse(o, "without --order auto", "period", "criterion")
    model = choose_model(o, len(inputs.names), saved)
    if kind_of(model) == "continuous":
        data = sampled(o, inputs)
    elif kind_of(model) in ("switching", "hidden-k"):
        data = plain(inputs)
    else:
        data = windowed_by_name(o, inputs, "last")
    names = list(data) if isinstance(data, dict) else inputs.names
    example = data[names[0]] if isinstance(data, dict) else data.select(0)
    init = warm_start(saved, model, names, o.init) if saved and o.init else None
    fixed = held(o.fix, model.template(model.prepare_one(example)))
    console.status(f"fitting {model} to {len(names):,} series")
    fits = tg.fit_many(
        model,
        data,
        init=init,
        fixed=fixed,
        log="auto" if o.auto_log else False,
        starts=o.starts,
        max_steps=o.max_steps,
        cov=None if o.cov == "none" else o.cov,
        progress=console.progress,
    )
    said, usable = messages(fits, inputs.refused), np.isfinite(fits.loglik)
    logs = [fits.data.select(i).in_logs for i in range(len(names))] if o.auto_log else None
    if logs and len(names) > 1:
        note(f"chose logs for {sum(logs):,} of {len(names):,} series")
    elif logs:
        note(f"chose {'logs' if logs[0] else 'levels'}")
    boot = None
    if o.bootstrap and usable.any():
        console.status(f"bootstrapping with {o.bootstrap:,} replications")
        boot = fits.bootstrap(o.bootstrap, seed=o.seed, progress=console.progress)
    paths = _paths(o, fits, boot or fits) if usable.any() else {}
    limits = bootstrap_table(boot, o.level) if boot else None
    tables = path_tables(paths, names, o.level)

    def draw() -> Drawn:
        if not paths and len(fits) > 1:
            return fits.plot()
        at = first_usable(names, usable)
        if o.components:
            return titled(unlogged(fits[at].components()).plot(o.level), f"{names[at]}: {model}")
        axes = draw_paths(o, fits[at], paths, at) if o.smooth or o.forecast else fits[at].plot()
        return titled(axes, f"{names[at]}: {model}")

    return Report(
        summary=lambda: "\n\n".join(
            [fit_text(fits, said, bool(o.output), logs), *bootstrap_text(boot, limits, o)]
        ),
        table=joined(tables, names) if tables else with_limits(fit_table(fits, said, logs), limits),
        records=lambda: with_paths(
            fit_records(fits, said, logs),
            tables | ({} if limits is None else {"bootstrap": limits}),
        ),
        draw=draw,
        shown=bool(tables),
        failure=failure(names, usable, said),
        save=fits.save,
    )


def _paths(o: FitArguments, fits: tg.Fit, source: tg.Fit | tg.Bootstrap) -> Paths:
    paths = {}
    if o.smooth:
        paths["smoothed"] = source.smooth()
    if o.forecast:
        paths["forecast"] = source.forecast(o.forecast)
    if o.probabilities:
        paths["probabilities"] = fits.probabilities()
    if o.components:
        paths["components"] = fits.components()
    return aggregated(o, paths)
