"""Fitting a chunk of series, on the stationary path or with the general filter."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._trees import take
from ..models._base import AbstractModel
from ..models.arima._differenced import Differenced
from ..runs._devices import Hardware, chunk_shape
from ..runs._memory import narrowed, within_memory
from ..runs._tiles import filled
from ._batches import pad, stack
from ._estimate import estimate, estimate_quickly
from ._records import Estimate, Rows
from ._settings import Request, Settings
from ._stationary._fit import fit_regular

_LANES_OF_ONE = 16
"""How many starts of a single series run side by side."""

_SMALL = 10_000
"""Up to this workload, over all starts, compiling a fit takes far longer than running it."""


class Fitter(NamedTuple):
    """What all the chunks of a call share. Called with a chunk, it fits it."""

    model: AbstractModel
    settings: Settings
    key: Any
    max_steps: Any

    @classmethod
    def of(cls, model: AbstractModel, call: Request) -> "Fitter":
        """The fitter for a checked call."""
        return cls(model, call.settings, call.key, call.max_steps)

    def __call__(self, plan: Hashable, lanes: int, rows: Rows) -> Estimate:
        """`plan` is the model's own, or the `Differenced` process of the stationary path."""
        lanes = narrowed(lanes)
        if isinstance(plan, Differenced):
            settings = dataclasses.replace(self.settings, lanes=lanes)
            found, done = fit_regular(self.model, plan, settings, self.key, self.max_steps, rows)
            self._finish(found, rows, np.flatnonzero(rows.live & ~done))
            return found
        lanes = min(lanes, len(rows.live))
        settings = dataclasses.replace(self.settings, plan=plan, lanes=lanes)
        return within_memory(estimate, self.model, settings, self.key, self.max_steps, rows)

    def one(self, rows: Rows, traced: bool = False) -> Estimate:
        """Fit the only row with the general filter. It may be `traced`."""
        data = take(rows.data, 0)
        (padded,) = pad(self.model, [data])
        plan = self.model.plan(padded)
        settings = dataclasses.replace(self.settings, plan=plan, lanes=_LANES_OF_ONE, traced=traced)
        small = self.model.workload(padded, plan) * settings.starts <= _SMALL
        rows = rows._replace(data=take(padded, None))
        program = estimate_quickly if small else estimate
        return program(self.model, settings, self.key, self.max_steps, rows)

    def _finish(self, found: Any, rows: Rows, left: np.ndarray) -> None:
        """Fit the rows `left` with the general filter, and write them into `found`."""
        if not len(left):
            return
        rows = take(rows, left)
        series = pad(self.model, [rows.data.select(i) for i in range(len(left))])
        rows = rows._replace(data=stack(series))
        plan = self.model.plan(rows.data)
        size, lanes = chunk_shape(len(left), self.model.workload(series[0], plan), Hardware(1))
        for first in range(0, len(left), size):
            live = min(size, len(left) - first)
            some = take(rows, filled(first, first + live, size))
            some = some._replace(live=np.arange(size) < live)
            part = self.one(take(some, [0])) if len(left) == 1 else self(plan, lanes, some)
            for whole, own in zip(found, part, strict=True):
                whole[left[first : first + live]] = np.asarray(own)[:live]
