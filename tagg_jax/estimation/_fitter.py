"""Fitting a chunk of series along its route."""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Int, UInt32

from .._trees import take
from ..batch._chunks import Chunk, cut_rows
from ..batch._devices import Hardware
from ..batch._groups import Group
from ..batch._memory import narrowed, within_memory
from ..batch._tiles import filled
from ..models._base import AbstractModel
from ..models.arima._model import ARIMA
from ._arima._problem import fit_arima
from ._arima._traced import fit_traced
from ._general._program import estimate
from ._general._quick import estimate_quickly
from ._posterior import Amendments
from ._records import Estimate, Rows
from ._routes import Route, Tracing, route as choose_route, shaped
from ._settings import Request, Settings, chunk_rows
from ._shared._contribution import Contribution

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

    def contributions(self, route: Route, rows: Rows) -> tuple[Estimate, Contribution]:
        """The estimates of a pooled fit's series, and what each tells of the shared entries."""
        return self._by_objective(route, rows)

    def _by_objective(self, route: Route, rows: Rows) -> Any:
        """One program does all, so the chunk is grown to the shapes that it is compiled for."""
        count, traced = len(rows.live), route.traced is Tracing.DATA
        if not traced or route.fits == 1:
            rows = rows._replace(data=shaped(self.model, rows.data, route.fits))
        if not traced and count < (size := narrowed(route.size)):
            rows = take(rows, filled(0, count, size))
            rows = rows._replace(live=rows.live & (np.arange(size) < count))
        plan = self.model.plan(rows.data) if route.plan is None else route.plan
        lanes = route.lanes if route.fits == 1 else min(narrowed(route.lanes), len(rows.live))
        settings = dataclasses.replace(self.settings, plan=plan, lanes=lanes, traced=traced)
        work = route.fits == 1 and self.model.workload(take(rows.data, 0), plan) * settings.starts
        program = estimate_quickly if 0 < work <= _SMALL and not route.traced else estimate
        given = self.model, settings, self.key, self.max_steps, rows, self.amendments
        found = within_memory(program, *given)
        return found if len(rows.live) == count else take(jax.device_get(found), slice(count))


def group_route(
    model: AbstractModel, call: Request, group: Group, hardware: Hardware, chunk: int | None
) -> Route:
    """The route of a group, whose parameters must have the shapes of the call's."""
    shapes = jax.tree.map(np.shape, (model.template(group.data.select(0)), call.template))
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"series {group.positions[0]} needs parameters of other shapes than series 0; "
            "every series of a batch must have the same number of regressors and variables"
        )
    series = len(group.positions)
    return choose_route(model, group.data, series, hardware, chunk, general=call.general)


def fit_chunks(call: Request, group: Group, route: Route) -> list[Chunk]:
    """A group's series, as chunks for a `Fitter`."""

    def inputs(first: int, stop: int) -> tuple:
        own = slice(first, stop)
        return route, chunk_rows(call, take(group.data, own), group.positions[own])

    return cut_rows(len(group.positions), route.size, inputs, group.positions)
