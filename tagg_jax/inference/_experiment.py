"""`experiment`: a paper's table of truths by designs by estimators."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._shocks import Shocks
from .._typing import ByName, Executor, Name, Optimizer, PathLike
from .._warnings import FitWarning, silenced, warn
from ..batch._checkpoint import check_folder
from ..batch._chunks import check_chunk
from ..batch._digest import plain_digest
from ..batch._monte_carlo import check_reps
from ..batch._scheduler import Scheduler, scheduled
from ..batch._trial import check_seed
from ..display._result import Result
from ..estimation._bounds import BoundsLike
from ..estimation._prior import PriorLike
from ..estimation._settings import CovKind
from ..models._base import AbstractModel
from ..models._objective import Params
from ._experiment_estimators import Statistic, planned_statistic
from ._sampling import BRIEF, SamplingDistribution, check_labels
from ._simulation import Design, Simulation
from ._study import Study, planned_study

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

L = TypeVar("L", bound=Name)
M = TypeVar("M", bound=Name)
N = TypeVar("N", bound=Name)


class Cell(NamedTuple):
    """The labels of one study of an experiment."""

    truth: Name
    design: Name
    estimator: Name

    def __str__(self) -> str:
        return ", ".join(f"{name} {label!r}" for name, label in self._asdict().items())

    def folder(self, checkpoint: PathLike) -> Path:
        """Its part of a checkpoint. The digest keeps labels apart that spell alike in a path."""
        readable = "-".join(re.sub(r"[^\w.]+", "_", str(label), flags=re.A)[:24] for label in self)
        return check_folder(checkpoint) / f"cell-{readable}-{plain_digest(*map(str, self))[:8]}"


def _stacked(frames: "Mapping[Cell, pd.DataFrame]") -> "pd.DataFrame":
    """One frame, indexed by cell first. Each level keeps the order given, so lookups are sorted."""
    import pandas as pd

    whole = pd.concat(frames.values())
    keys = [(*cell, row) for cell, frame in frames.items() for row in frame.index]
    levels = [list(dict.fromkeys(column)) for column in zip(*keys, strict=True)]
    codes = [
        pd.Series(column, dtype=object).factorize(use_na_sentinel=False)[0].tolist()
        for column in zip(*keys, strict=True)
    ]
    indexes = [pd.Index(level, tupleize_cols=False) for level in levels]
    return whole.set_axis(pd.MultiIndex(indexes, codes, names=[*Cell._fields, whole.index.name]))


class Experiment(Result):
    """The estimates in every cell of truths by designs by estimators.

    Attributes:
        studies: The `Study` of each `(truth, design, estimator)` whose estimator is a model.
    """

    def __init__(self, cells: Mapping[Cell, Study | SamplingDistribution]) -> None:
        self.studies: dict[tuple[Name, Name, Name], Study] = {
            cell: one for cell, one in cells.items() if isinstance(one, Study)
        }
        self._cells = {
            cell: SamplingDistribution.of(one.fits, one.truth) if isinstance(one, Study) else one
            for cell, one in cells.items()
        }

    @property
    def failed(self) -> int:
        """The number of replications, over all cells, that gave no estimate."""
        return sum(int(np.sum(~one.converged)) for one in self._cells.values())

    @property
    def _labels(self) -> list[str]:
        return list(dict.fromkeys(label for one in self._cells.values() for label in one.labels))

    def summary(
        self,
        level: float = 0.95,
        *,
        full: bool = False,
        truth: Mapping[str, float | Mapping[L, float]] | None = None,
    ) -> "pd.DataFrame":
        """The table of `Study.summary`, indexed by truth, design, estimator and parameter.

        Args:
            level: The level of the intervals `estimate ± z se`, 0.95 by default.
            full: Add `sd`, `median_se`, `rmse_mcse`, `coverage_mcse`, `converged` and `failed`.
            truth: True values of estimates that the model has no parameter for, by label: one
                number, or a mapping with one for each of the truths.
        """
        given: Mapping[str, Any] = truth or {}
        check_labels("truth", given, self._labels)

        def own(label: str, cell: Cell) -> float:
            if not isinstance(given[label], Mapping):
                return given[label]
            if cell.truth not in given[label]:
                raise ValueError(f"truth[{label!r}] has no value for the truth {cell.truth!r}")
            return given[label][cell.truth]

        frame = _stacked(
            {
                cell: one.table(level, {label: own(label, cell) for label in given})
                for cell, one in self._cells.items()
            }
        )
        return frame if full else frame.filter(BRIEF)

    def to_frame(self) -> "pd.DataFrame":
        """The estimates, and whether they converged, with a row for each cell and replication."""
        import pandas as pd

        frames = {
            cell: pd.DataFrame(one.values, columns=pd.Index(one.labels))
            .assign(converged=one.converged)
            .rename_axis("replication")
            for cell, one in self._cells.items()
        }
        return _stacked(frames).filter([*self._labels, "converged"])

    def plot(  # type: ignore[override]
        self,
        parameter: str | None = None,
        statistic: str = "bias",
        *,
        level: float = 0.95,
        truth: Mapping[str, float | Mapping[L, float]] | None = None,
    ) -> "list[Axes]":
        """Draw a statistic across the designs, in a panel for each truth, and return the axes.

        Args:
            parameter: The label of an estimate, by default the first.
            statistic: `"bias"` (the default), `"mean"`, `"rmse"` or `"coverage"`.
            level: As in `summary`.
            truth: As in `summary`.
        """
        from ._study_display import plot_experiment

        parameter = self._labels[0] if parameter is None else parameter
        check_labels("parameter", [parameter], self._labels)
        table = self.summary(level, full=True, truth=truth)
        return plot_experiment(table, parameter, statistic, level)

    def __repr__(self) -> str:
        counts = (len(set(labels)) for labels in zip(*self._cells, strict=True))
        sizes = " by ".join(
            f"{count} {name}{'s' * (count > 1)}"
            for count, name in zip(counts, Cell._fields, strict=True)
        )
        reps = len(next(iter(self._cells.values())).converged)
        return f"Experiment({sizes}, {reps:,} replications each, {self.failed:,} failed)"


def _check_mapping(name: str, given: Mapping[L, Any], what: str) -> None:
    if not isinstance(given, Mapping):
        raise TypeError(f"{name} must map labels to {what}; got {type(given).__name__}")
    if not given:
        raise ValueError(f"{name} is empty")
    if len(set(map(str, given))) < len(given):
        raise ValueError(f"{name} has labels that print alike: {', '.join(map(repr, given))}")


@contextlib.contextmanager
def _within(cell: Cell) -> Iterator[None]:
    """Name the cell in an error. Its failed fits are left for the experiment's one warning."""
    try:
        with silenced(FitWarning):
            yield
    except Exception as error:
        error.add_note(f"This arose in the experiment's cell with {cell}.")
        raise


def _report(result: Experiment) -> None:
    failed = {cell: int(np.sum(~one.converged)) for cell, one in result._cells.items()}
    if result.failed:
        worst = max(failed, key=failed.__getitem__)
        warn(
            f"{result.failed:,} replications failed and are left out of the summary; the most, "
            f"{failed[worst]:,}, with {worst}. summary(full=True) counts them for each cell",
            FitWarning,
        )


def experiment(
    model: AbstractModel,
    truths: Mapping[L, Params],
    designs: Mapping[M, Design],
    reps: int,
    *,
    estimators: Mapping[N, AbstractModel | Statistic] | None = None,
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
) -> Experiment:
    """A `study` for each truth, design and estimator, all on the same random keys.

    A design's estimators see the same draws, and its truths share their compiled programs. The
    options from `init` to `max_steps` go to the fits of every estimator that is a model, and the
    others after `estimators` are those of `study`.

    Args:
        model: The model to simulate.
        truths: Parameters of `model`, by label.
        designs: By label, data that show how to observe the process, or functions from a key to
            such data.
        reps: The number of replications in each cell.
        estimators: By label, models to fit, or pure functions from one series to a `Fit` or to
            estimates by name. By default `model` is fitted, under the label `"exact"`.
    """
    fitted: Mapping[Any, Any] = {"exact": model} if estimators is None else estimators
    _check_mapping("truths", truths, "parameters")
    _check_mapping("designs", designs, "data")
    _check_mapping("estimators", fitted, "models or functions")
    reps, seed, chunk = check_reps(reps), check_seed(seed), check_chunk(chunk)
    options = {"init": init, "fixed": fixed, "optimizer": optimizer, "starts": starts}
    options |= {"cov": cov, "max_steps": max_steps, "bounds": bounds, "prior": prior}

    def plan(
        cell: Cell, params: Params, like: Design
    ) -> Callable[[], Study | SamplingDistribution]:
        simulation, estimator = (
            Simulation.checked("experiment", model, params, like, shocks),
            fitted[cell.estimator],
        )
        # The model checks the parameters now, while they are known.
        jax.eval_shape(lambda: simulation(jax.random.key(0)))
        simulation = simulation._replace(any_truth=True)
        scheduler = Scheduler(checkpoint=None if checkpoint is None else cell.folder(checkpoint))
        run = reps, seed, chunk, scheduler
        if isinstance(estimator, AbstractModel):
            return planned_study(simulation, estimator, *run, options, keep=False)
        if isinstance(estimator, type) or not callable(estimator):
            raise TypeError(
                f"estimators[{cell.estimator!r}] must be a model or a function of the data; "
                f"got {estimator!r}"
            )
        return planned_statistic(simulation, estimator, *run)

    @scheduled
    def run_all(**_: Executor | bool) -> dict[Cell, Study | SamplingDistribution]:
        # Every cell is checked before any runs. Truths vary fastest, as they share programs.
        plans, found = {}, {}
        for design, estimator, truth in itertools.product(designs, fitted, truths):
            with _within(cell := Cell(truth, design, estimator)):
                plans[cell] = plan(cell, truths[truth], designs[design])
        for cell, run in plans.items():
            with _within(cell):
                found[cell] = run()
        return found

    found = run_all(executor=executor, progress=progress)
    cells = itertools.starmap(Cell, itertools.product(truths, designs, fitted))
    result = Experiment({cell: found[cell] for cell in cells})
    _report(result)
    return result
