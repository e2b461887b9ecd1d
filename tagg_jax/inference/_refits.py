"""The series of a fit, or series simulated like them, fitted again many times over."""

import copy
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Either
from .._trees import flatten, replace, require_eager, take, unflatten
from .._typing import ByName, Optimizer
from ..batch._batch import Ragged
from ..batch._digest import plain_digest
from ..batch._groups import groups, rounded
from ..batch._identity import Identity, Positions
from ..batch._scheduler import Scheduler
from ..batch._trial import Trial
from ..data._base import AbstractData
from ..estimation._fitter import Fitter
from ..estimation._records import Rows
from ..estimation._routes import Route, route
from ..estimation._run_identity import refits_identity
from ..estimation._settings import Request, request
from ..estimation._status import Status
from ..models._base import AbstractModel
from ..models._objective import Params
from ..models.arima._differenced import Differenced
from ._replications import Points, ReplicationSet, SeedNumbers, replicate, simulated

if TYPE_CHECKING:
    from ..estimation._fit import Fit


def check_estimates(fit: "Fit", caller: str) -> None:
    """Refuse a fit that is traced, or that has no estimates for any series."""
    require_eager(
        fit, because=f"{caller} refits the model, so it cannot run under jit, grad or vmap"
    )
    if np.isnan(fit.loglik).all():
        cause = (fit[0] if fit._batched else fit).messages[0]
        raise ValueError(f"{caller} needs estimates, but this fit failed: {cause}")


def check_simulates(fit: "Fit", caller: str) -> None:
    """`check_estimates`, for a model that must also simulate."""
    check_estimates(fit, caller)
    if not hasattr(fit.model, "simulate"):
        raise TypeError(f"{caller} needs a simulate method, which {fit.model} lacks")


def as_batch_of_fits(fit: "Fit") -> "Fit":
    """A batch as it is, and a single fit as a batch of one."""
    fit = jax.device_get(fit)
    if fit._batched:
        return fit
    numbers = take(replace(fit, model=None, data=None), None)
    return replace(numbers, model=fit.model, data=Ragged([fit.data]))


def request_like(
    fits: "Fit", mask: Sequence[bool] | np.ndarray, init: ByName | None, optimizer: Optimizer = None
) -> Request:
    """The call that fits series like `fits` with the entries under `mask` held, without errors."""
    one = fits[int(np.argmax(np.isfinite(fits.loglik)))]
    held = np.where(mask, flatten(one.params), np.nan)
    fixed = unflatten(one.params, held)
    rest = dict.fromkeys(("starts", "cov", "max_steps", "key")) | fits._estimator
    return request(one.model, one.data, None, init=init, fixed=fixed, optimizer=optimizer, **rest)


def further_draws(numbers: SeedNumbers, size: int) -> Float[np.ndarray, "rows size"]:
    """Standard normal draws for each replication, apart from those of its series."""
    seeds = numbers.astype(np.uint64).tolist()
    return np.array([np.random.default_rng(seed).normal(size=size) for seed in seeds])


def _as_given(data: AbstractData) -> AbstractData:
    return data


def _refit(
    fitter: Fitter,
    data: AbstractData,
    live: Bool[Array, " rows"],
    way: Route,
    fixed: Float[Array, "rows entries"],
    init: Float[Array, "rows entries"],
) -> tuple[Either, Either]:
    """Fit a chunk. A fit that fails is NaN."""
    found = jax.device_get(fitter(way, Rows(data, fixed, init, live)))
    lost = np.where(found.code == int(Status.CONVERGED), 0.0, np.nan)
    return found.params + lost[:, None], found.loglik + lost


Drawn: TypeAlias = tuple[Points, SeedNumbers]
"""The parameters at which to simulate each row, and the numbers that decide its draws."""


class _RefitGroup(NamedTuple):
    """Series that share a compiled program."""

    row: Int[np.ndarray, " series"]
    """Where each series of the fit lies in `data`; -1 if it is in another part."""
    data: AbstractData
    route: Route
    size: int


class Refits:
    """Runs of up to `each` refits for every series of a batch. All runs share their programs."""

    def __init__(
        self,
        fits: "Fit",
        mask: Sequence[bool] | np.ndarray,
        each: int,
        scheduler: Scheduler,
        optimizer: Optimizer,
    ) -> None:
        self.model: AbstractModel = fits.model
        self.mask: Sequence[bool] | np.ndarray = np.array(mask, bool)
        self.estimates: Points = np.asarray(flatten(fits.params, (len(fits),)))
        self.call, self.scheduler = request_like(fits, mask, {}, optimizer), scheduler
        self.parts, self._trial = list[_RefitGroup](), None
        routed = functools.partial(route, self.model, general=self.call.general)
        for group in groups(self.model, fits.data):
            rows = len(group.positions) * each
            way = routed(group.data, rows, scheduler.hardware)
            size, data = way.size, group.data
            if not way.recursions or not isinstance(way.recursions[0], Differenced):
                data = rounded(self.model, data, rows)
                way = way if way.recursions else routed(data, rows, scheduler.hardware)
            row = np.full(len(fits), -1)
            row[group.positions] = np.arange(len(group.positions))
            self.parts.append(_RefitGroup(row, data, way, size))

    def _replications_of(
        self,
        part: _RefitGroup,
        series: Int[np.ndarray, " rows"],
        fixed: Points,
        init: Points,
        drawn: Drawn | None,
    ) -> ReplicationSet:
        def inputs(at: Positions) -> tuple[tuple, tuple]:
            like = take(part.data, part.row[series[at]])
            own = (like,) if drawn is None else (drawn[0][at], like, drawn[1][at])
            return own, (part.route, fixed[at], init[at])

        return ReplicationSet(np.flatnonzero(part.row[series] >= 0), part.size, inputs)

    def _identity(self, inputs: tuple) -> Identity:
        example = self.parts[0].data.select(0)
        if self._trial is None:
            draw = functools.partial(_draw, self.model, self.call.template, example)
            self._trial = Trial(draw, 0)
        data = [part.data for part in self.parts]
        digests = {"data": plain_digest(*data), "seed, reps or estimates": plain_digest(*inputs)}
        return refits_identity(self._trial, self.model, self.call, example, digests)

    def run(
        self,
        series: Int[np.ndarray, " rows"],
        held: Points,
        init: Points,
        drawn: Drawn | None = None,
        name: str = "",
    ) -> tuple[Points, Float[np.ndarray, " rows"]]:
        """The estimates and the log-likelihood, with any prior, of each row; NaN if it fails.

        Args:
            held: The values of the entries under the mask.
            drawn: The parameters and numbers with which to simulate, in place of the data.
            name: The run's folder within a checkpoint.
        """
        fixed, scheduler = np.where(self.mask, held, 0.0), copy.copy(self.scheduler)
        designs = [self._replications_of(part, series, fixed, init, drawn) for part in self.parts]
        scheduler.progress = False
        if scheduler.checkpoint is not None:
            scheduler.checkpoint = Path(scheduler.checkpoint) / name
        simulate = _as_given if drawn is None else functools.partial(simulated, self.model)
        refit = functools.partial(_refit, Fitter.of(self.model, self.call))
        identity = functools.partial(self._identity, (series, fixed, init, drawn))
        params, loglik = replicate(simulate, refit, designs, scheduler, identity, "fits")
        return params, loglik


def _draw(model: Any, template: Params, like: AbstractData, key: Array) -> AbstractData:
    """A simulation at arbitrary parameters, which is traced for its digest and never run."""
    return model.simulate(
        key, jax.tree.map(lambda a: jax.random.normal(key, a.shape), template), like
    )
