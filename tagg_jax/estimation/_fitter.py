"""Fitting a chunk of series along its route."""

import dataclasses
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Int, UInt32

from .._trees import is_traced, take
from ..batch._memory import narrowed, within_memory
from ..batch._tiles import filled
from ..models._base import AbstractModel
from ..models.arima._model import ARIMA
from ._arima._problem import fit_arima
from ._arima._traced import fit_traced
from ._objective_problem import estimate, estimate_quickly
from ._posterior import Amendments
from ._records import Estimate, Rows
from ._routes import Route, shaped
from ._settings import Request, Settings

_SMALL = 10_000
"""Up to this workload, over all starts, compiling a fit takes far longer than running it."""


class Fitter(NamedTuple):
    """What all the chunks of a call share. Called with a chunk, it fits it."""

    model: AbstractModel
    settings: Settings
    key: UInt32[Array, " 2"]
    max_steps: Int[Array, ""]
    amendments: Amendments | None = None

    @classmethod
    def of(cls, model: AbstractModel, call: Request) -> "Fitter":
        """The fitter for a checked call."""
        return cls(model, call.settings, call.key, call.max_steps, call.amendments)

    def __call__(self, route: Route, rows: Rows) -> Estimate:
        """An estimate for each row. Those that are not live get arbitrary ones."""
        if self.amendments or not route.recursions:
            return self._by_objective(route, rows)
        if route.traced:
            settings = dataclasses.replace(self.settings, plan=self.model.plan(rows.data))
            return fit_traced((self.model, settings, route), self.key, self.max_steps, rows)
        rows = jax.tree.map(np.asarray, rows)
        found, left = None, np.arange(len(rows.live))
        for recursion in route.recursions:
            some = rows if found is None else take(rows, left)
            width = route.width(recursion, narrowed(route.lanes))
            part, done = fit_arima(
                cast(ARIMA, self.model),
                recursion,
                width,
                self.settings,
                self.key,
                self.max_steps,
                some,
                envelope=route.envelope,
            )
            if found is None:
                found = jax.tree.map(np.array, part)
            for whole, own in zip(found, part, strict=True):
                whole[left] = own
            if not len(left := left[some.live & ~done]):
                break
        assert found is not None
        return found

    def _by_objective(self, route: Route, rows: Rows) -> Estimate:
        """One program does all, so the chunk is grown to the shapes that it is compiled for."""
        # Under a caller's `jit` the data may still be constants, which nobody can differentiate.
        count = len(rows.live)
        traced = route.traced and is_traced(rows.data, rows.fixed, self.amendments)
        if not traced or route.fits == 1:
            rows = rows._replace(data=shaped(self.model, rows.data, route.fits))
        if not traced and count < (size := narrowed(route.size)):
            rows = take(rows, filled(0, count, size))
            rows = rows._replace(live=rows.live & (np.arange(size) < count))
        plan = self.model.plan(rows.data) if route.plan is None else route.plan
        lanes = route.lanes if route.fits == 1 else min(narrowed(route.lanes), len(rows.live))
        settings = dataclasses.replace(self.settings, plan=plan, lanes=lanes, traced=traced)
        work = route.fits == 1 and self.model.workload(take(rows.data, 0), plan) * settings.starts
        program = estimate_quickly if 0 < work <= _SMALL else estimate
        given = self.model, settings, self.key, self.max_steps, rows, self.amendments
        found = within_memory(program, *given)
        return found if len(rows.live) == count else take(jax.device_get(found), slice(count))
