"""`study`: the sampling distribution of an estimator, by simulating and fitting."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from .._shocks import Shocks
from .._trees import entry_names, take
from .._typing import ByName, Executor, Optimizer, PathLike
from ..batch._chunks import check_chunk
from ..batch._devices import map_shape
from ..batch._monte_carlo import check_reps, run_trial
from ..batch._scheduler import Scheduler
from ..batch._trial import Trial, check_seed
from ..data._base import AbstractData
from ..display._result import Result
from ..estimation._bounds import BoundsLike
from ..estimation._fit import Fit
from ..estimation._fitter import Fitter
from ..estimation._many import report
from ..estimation._prior import PriorLike
from ..estimation._records import Estimate
from ..estimation._routes import Route, route
from ..estimation._run_identity import study_identity
from ..estimation._settings import CovKind, Request, chunk_rows, request
from ..estimation._single import assemble, check_model
from ..estimation._status import Status
from ..models._base import AbstractModel
from ..models._objective import Params
from ._redrawn import Redrawn
from ._replications import ReplicationSet, replicate
from ._sampling import BRIEF, SamplingDistribution, check_labels
from ._simulation import Design, Simulation, true_values

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_KEPT_VALUES = 1 << 24
"""Up to this many simulated numbers stay in memory. Beyond it a series is drawn when asked for."""


def _draw(simulation: Simulation, fit_as: AbstractModel, key: Array) -> AbstractData:
    return fit_as.prepare_one(simulation(key))


def _fit(
    fitter: Fitter,
    call: Request,
    way: Route,
    data: AbstractData,
    live: Bool[np.ndarray, " rows"],
    numbers: Int[np.ndarray, " rows"],
) -> Estimate:
    return fitter(way, chunk_rows(call, data, numbers)._replace(live=live))


def _truth_by_label(params: Params, fits: Fit) -> dict[str, float]:
    """The true value of each entry of `fits` that the simulated model has under the same name."""
    same = jax.tree.map(np.shape, params) == jax.tree.map(np.shape, fits[0].params)
    ordered = same and not any(fits._fixed)
    known = true_values(params, (fits.model, fits.data.select(0)) if ordered else None)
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
        found = SamplingDistribution.of(self.fits, self.truth)
        check_labels("truth", truth or {}, found.labels)
        frame = found.table(level, truth or {})
        frame.attrs.update(self.counts.items())
        return frame if full else frame.filter(BRIEF)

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


def planned_study(
    simulation: Simulation,
    fit_as: AbstractModel,
    reps: int,
    seed: int,
    chunk: int | None,
    scheduler: Scheduler,
    options: dict[str, Any],
    keep: bool = True,
) -> Callable[[], Study]:
    """Check a study's arguments, and return the function that runs it.

    Args:
        options: Those of `fit`, by name.
        keep: Whether to keep the simulated series if they are few enough.
    """
    check_model(fit_as)
    reps, seed, chunk = check_reps(reps), check_seed(seed), check_chunk(chunk)
    trial = Trial(functools.partial(_draw, simulation, fit_as), seed)

    # The size of a chunk rests on the first series, whose windows may be random.
    first, given = trial.drawn([0]).unlabelled(), options | {"key": None}
    call = request(fit_as, take(first, 0), None, **given)
    way = route(
        fit_as, first, reps, scheduler.hardware, chunk, complete=False, general=call.general
    )
    size, tile = way.size, map_shape(trial.cost, way.size, scheduler.hardware, way.size)[1]
    simulate = functools.partial(trial.drawn, tile=tile)
    fit = functools.partial(_fit, Fitter.of(fit_as, call), call, way)
    layout = simulation.like.unlabelled() if isinstance(simulation.like, AbstractData) else None
    truth = simulation.model, simulation.params, layout
    # The request itself tells bounds and priors apart.
    plain = {name: value for name, value in given.items() if name not in ("bounds", "prior")}
    identity = functools.partial(study_identity, trial, truth, fit_as, call, plain)
    design = ReplicationSet(np.arange(reps), size, lambda numbers: ((numbers,), (numbers,)))

    def run() -> Study:
        found = Estimate._make(replicate(simulate, fit, [design], scheduler, identity, "fits"))
        if keep and reps * trial.cost.outputs <= _KEPT_VALUES:
            data = run_trial(trial, reps, Scheduler(progress=False), size)
        else:
            data = Redrawn(trial, np.arange(reps))
        fits = assemble(fit_as, data, call, found)
        report(fits, "replication")
        return Study(fits, _truth_by_label(simulation.params, fits))

    return run


def study(
    model: AbstractModel,
    params: Params,
    like: Design,
    reps: int,
    *,
    fit_as: AbstractModel | None = None,
    shocks: Shocks = None,
    seed: int = 0,
    init: Params | ByName | None = None,
    fixed: ByName | None = None,
    bounds: BoundsLike = None,
    prior: PriorLike = None,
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
        shocks: A function `shocks(key, shape)` whose draws replace the standard normal shocks.
            Give them a variance of 1, so that `sigma` keeps its meaning.
    """
    simulation = Simulation.checked("study", model, params, like, shocks)
    options = {"init": init, "fixed": fixed, "optimizer": optimizer, "starts": starts}
    options |= {"cov": cov, "max_steps": max_steps, "bounds": bounds, "prior": prior}
    fit_as, scheduler = (
        model if fit_as is None else fit_as,
        Scheduler(executor, checkpoint, progress),
    )
    return planned_study(simulation, fit_as, reps, seed, chunk, scheduler, options)()
