"""The data of a study that is too large to keep them. A series is drawn when it is asked for."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._limits import MAX_CELLS, check_size
from .._trees import take
from ..batch._batch import Ragged
from ..batch._chunks import cut_rows
from ..batch._devices import map_shape
from ..batch._identity import Positions
from ..batch._scheduler import Scheduler
from ..batch._tiles import filled
from ..batch._trial import Trial
from ..data._base import AbstractData


class _Replications(Sequence[AbstractData]):
    def __init__(self, trial: Trial, numbers: Positions) -> None:
        self.trial, self.numbers = trial, numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        return take(self.trial.drawn([int(self.numbers[index])]), 0)

    def stacked(self, name: str) -> np.ndarray:
        """One array of every series, with no more than a few chunks of the others in memory."""
        trial, count, scheduler = self.trial, len(self), Scheduler(progress=False)
        one = np.asarray(getattr(trial.drawn([0]), name))[0]
        if not count:
            return np.empty((0, *one.shape), one.dtype)
        advice = f"Take fewer series at a time, as in fits[:1000].data.{name}."
        check_size(f"the size of data.{name}", count * one.size, MAX_CELLS, advice)
        size, tile = map_shape(trial.cost, count, scheduler.hardware, None)
        chunks = cut_rows(count, size, lambda a, b: (self.numbers[filled(a, b, size)],))
        return scheduler.run(lambda at: getattr(trial.drawn(at, tile), name), chunks, unit="reps")[
            0
        ]


@jax.tree_util.register_static
class Redrawn(Ragged):
    """Simulated series, with the fields of their batch. An array is drawn when it is first read."""

    def __init__(self, trial: Trial, numbers: Positions) -> None:
        self.series: _Replications = _Replications(trial, numbers)

    def __repr__(self) -> str:
        return f"{type(self.series.trial.shapes).__name__}({len(self):,} series, drawn on demand)"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "series":
            raise AttributeError(name)
        form = self.series.trial.shapes
        if name == "batch_size":
            return len(self)
        if name not in ("values", *(field.name for field in dataclasses.fields(form))):
            raise AttributeError(
                f"the series of a study this large are drawn on demand, and together they have "
                f"the fields of {type(form).__name__} but no {name!r}; take one, as fits[i].data"
            )
        if name != "values" and not isinstance(getattr(form, name), jax.ShapeDtypeStruct):
            return getattr(form, name)
        setattr(self, name, self.series.stacked(name))
        return getattr(self, name)

    def select(self, index: Any) -> Any:
        numbers = self.series.numbers[index]
        return Redrawn(self.series.trial, numbers) if np.ndim(numbers) else self.series[index]
