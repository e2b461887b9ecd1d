"""The data of a study that is too large to keep them. A series is drawn when it is asked for."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._limits import MAX_CELLS, check_size
from .._trees import take
from ..data._base import AbstractData
from ..runs._chunks import cut_rows
from ..runs._driver import Driver
from ..runs._identity import Positions
from ..runs._monte_carlo import trial_shape
from ..runs._tiles import filled
from ..runs._trial import Trial
from ._batches import Ragged


def drawn(trial: Trial, numbers: Positions | list[int], tile: int) -> AbstractData:
    """The simulated series with these numbers, as a batch."""
    return trial.assemble(trial.rows(np.asarray(numbers), tile))


class _Replications(Sequence):
    def __init__(self, trial: Trial, numbers: Positions) -> None:
        self.trial, self.numbers = trial, numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: Any) -> Any:
        return take(drawn(self.trial, [int(self.numbers[index])], 1), 0)

    def stacked(self, name: str) -> np.ndarray:
        """One array of every series, with no more than a few chunks of the others in memory."""
        trial, count, driver = self.trial, len(self), Driver(progress=False)
        one = np.asarray(getattr(drawn(trial, [0], 1), name))[0]
        if not count:
            return np.empty((0, *one.shape), one.dtype)
        advice = f"Take fewer series at a time, as in fits[:1000].data.{name}."
        check_size(f"the size of data.{name}", count * one.size, MAX_CELLS, advice)
        size, tile = trial_shape(trial, count, driver.hardware, None)
        chunks = cut_rows(count, size, lambda a, b: (self.numbers[filled(a, b, size)],))
        return driver.run(lambda at: getattr(drawn(trial, at, tile), name), chunks, unit="reps")[0]


@jax.tree_util.register_static
class Redrawn(Ragged):
    """Simulated series, with the fields of their batch. An array is drawn when it is first read."""

    def __init__(self, trial: Trial, numbers: Positions) -> None:
        self.series: Any = _Replications(trial, numbers)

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
