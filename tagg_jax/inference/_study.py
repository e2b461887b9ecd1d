"""`study`: the sampling distribution of an estimator, by simulating and fitting."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from .._compile import compiled
from .._precision import require_x64
from .._trees import entry_names, flatten, require_known, take
from .._typing import ByName, Executor, Optimizer, PathLike
from ..batch._chunks import check_chunk
from ..batch._devices import map_shape
from ..batch._monte_carlo import check_reps, run_trial
from ..batch._scheduler import Scheduler
from ..batch._trial import Trial, check_seed
from ..data._base import AbstractData, DataLike
from ..display._result import Result
from ..estimation._fit import Fit
from ..estimation._fitter import Fitter
from ..estimation._many import chunk_rows, report
from ..estimation._records import Estimate
from ..estimation._routes import Route, route
from ..estimation._run_identity import study_identity
from ..estimation._settings import CovKind, Request, request
from ..estimation._single import assemble, check_model
from ..estimation._status import Status
from ..models._base import AbstractModel
from ..models._objective import Params
from ._redrawn import Redrawn
from ._replications import ReplicationSet, replicate

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_KEPT_VALUES = 1 << 24
"""Up to this many simulated numbers stay in memory. Beyond it a series is drawn when asked for."""


def _draw(
    model: Any,
    params: Params,
    like: DataLike | Callable[[Array], DataLike],
    fit_as: AbstractModel,
    key: Array,
) -> AbstractData:
    if callable(like):
        layout, key = jax.random.split(key)
        like = like(layout)
    return fit_as.prepare_one(model.simulate(key, params, like))


def _fit(
    fitter: Fitter,
    call: Request,
    way: Route,
    data: AbstractData,
    live: Bool[np.ndarray, " rows"],
    numbers: Int[np.ndarray, " rows"],
) -> Estimate:
    return fitter(way, chunk_rows(call, data, numbers)._replace(live=live))


@compiled
def _canonical(model: AbstractModel, params: Params, data: AbstractData, plan: Hashable) -> Params:
    """The parameters as a fit would report them, with regimes in their order."""
    free = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), bool), params)
    objective = model.objective(data, params, free, plan)
    return objective.units.outward(objective.canonical(objective.units.inward(params)))


def _true_values(model: AbstractModel, params: Params, fits: Fit) -> dict[str, float]:
    """The true value of each entry of `fits` that the simulated model has under the same name."""
    example, values = fits.data.select(0), flatten(jax.device_get(params))
    same = jax.tree.map(np.shape, params) == jax.tree.map(np.shape, fits[0].params)
    if same and not any(fits._fixed):
        bare = example.unlabelled()
        ordered = flatten(
            jax.device_get(_canonical(fits.model, params, bare, fits.model.plan(bare)))
        )
        # Values come back from standard units with rounding error, so take the nearest true ones.
        if np.isfinite(ordered).all() and not np.allclose(ordered, values, rtol=1e-9, atol=0):
            nearest = values[np.abs(ordered[:, None] - values).argmin(1)]
            values = np.where(np.isclose(ordered, nearest, rtol=1e-9, atol=1e-12), nearest, ordered)
    known = dict(zip(entry_names(params), values.tolist(), strict=True))
    short = [name.rpartition(".")[2] for name in known]
    known |= {s: v for s, v in zip(short, list(known.values()), strict=True) if short.count(s) == 1}
    pairs = zip(fits.entries, entry_names(fits[0].params), strict=True)
    return {label: known[name] for label, name in pairs if name in known}


class Study(Result):
    """The fits to simulated series, and the values that they estimate.

    Attributes:
        fits: One fit for each replication, failed ones included.
        truth: The true values, by the labels of `fits.entries`.
    """

    def __init__(self, fits: Fit, truth: dict[str, float]) -> None:
        self.fits, self.truth = fits, truth

    @property
    def failed(self) -> int:
        """The number of fits that did not converge. Summaries and plots leave them out."""
        return int(np.sum(~self.fits.converged))

    @property
    def counts(self) -> dict[str, int]:
        """How many fits ended with each status, on a boundary, or not identified."""
        fits = self.fits
        found = {str(status): fits.status == status for status in Status}
        found |= {"boundary": fits.boundary, "unidentified": fits.unidentified}
        return {name: int(np.sum(flags)) for name, flags in found.items()}

    def summary(
        self, level: float = 0.95, *, full: bool = False, truth: Mapping[str, float] | None = None
    ) -> "pd.DataFrame":
        """`truth, mean, bias, rmse, coverage, mcse` of each parameter, over the converged fits.

        `mcse` is the Monte Carlo standard error of `mean` and `bias`.

        Args:
            level: The level of the intervals `estimate ± z se`. One with no `se` counts as a miss.
            full: Add `sd`, `median_se`, `rmse_mcse`, `coverage_mcse`, `converged` and `failed`.
            truth: Other true values by label, as for parameters that only `fit_as` has.
        """
        from ._study_display import study_frame

        return study_frame(self, level, full, truth or {})

    def to_frame(self) -> "pd.DataFrame":
        """The estimates, with one row for each replication."""
        return self.fits.to_frame().rename_axis("replication")

    def plot(self) -> "list[Axes]":  # type: ignore[override]
        """Draw the distribution of each estimate with a line at the truth, and return the axes."""
        from ._study_display import plot_study

        return plot_study(self)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {name}" for name, count in self.counts.items() if count)
        return f"Study({self.fits.model}, {len(self.fits):,} replications: {counts})"


def study(
    model: AbstractModel,
    params: Params,
    like: DataLike | Callable[[Array], DataLike],
    reps: int,
    *,
    fit_as: AbstractModel | None = None,
    seed: int = 0,
    init: Params | ByName | None = None,
    fixed: ByName | None = None,
    optimizer: Optimizer = None,
    starts: int | None = None,
    cov: CovKind = "hessian",
    max_steps: int | None = None,
    chunk: int | None = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Study:
    """Simulate `reps` series from `model` at `params`, and fit each.

    Replication `i` is `model.simulate(key, params, like)` with the key that `monte_carlo` gives it.
    The options from `init` to `max_steps` are those of `fit`, and the rest those of `monte_carlo`.

    Args:
        like: Data that show how to observe the process, or a function from a key to such data.
            The function gets the first half of the split key, and `simulate` the second.
        fit_as: The model to fit, if it is not `model`.
    """
    fit_as = model if fit_as is None else fit_as
    check_model(model)
    check_model(fit_as)
    require_x64()
    if not hasattr(model, "simulate"):
        raise TypeError(f"model must have a simulate method, which {type(model).__name__} lacks")
    require_known(params, like, because="study cannot run under jit, grad or vmap")
    params = model.as_params(params)
    reps, seed, chunk = check_reps(reps), check_seed(seed), check_chunk(chunk)
    scheduler = Scheduler(executor, checkpoint, progress)
    trial = Trial(functools.partial(_draw, model, params, like, fit_as), seed)

    # The size of a chunk rests on the first series, whose windows may be random.
    first = trial.drawn([0]).unlabelled()
    options = {"optimizer": optimizer, "starts": starts, "cov": cov, "max_steps": max_steps}
    call = request(fit_as, take(first, 0), None, init=init, fixed=fixed, key=None, **options)
    way = route(fit_as, first, reps, scheduler.hardware, chunk, complete=False)
    size, tile = way.size, map_shape(trial.cost, way.size, scheduler.hardware, way.size)[1]
    simulate = functools.partial(trial.drawn, tile=tile)
    fit = functools.partial(_fit, Fitter.of(fit_as, call), call, way)
    layout = like.unlabelled() if isinstance(like, AbstractData) else None
    truth, given = (model, params, layout), options | {"key": None}
    identity = functools.partial(study_identity, trial, truth, fit_as, call, given)
    design = ReplicationSet(np.arange(reps), size, lambda numbers: ((numbers,), (numbers,)))
    found = Estimate(*replicate(simulate, fit, [design], scheduler, identity, "fits"))  # type: ignore[arg-type]
    if reps * trial.cost.outputs <= _KEPT_VALUES:
        data = run_trial(trial, reps, Scheduler(progress=False), size)
    else:
        data = Redrawn(trial, np.arange(reps))
    fits = assemble(fit_as, data, call, found)
    report(fits, "replication")
    return Study(fits, _true_values(model, params, fits))
