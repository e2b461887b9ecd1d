"""`fit_many`: a batch cut into chunks, which take one route."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from .._precision import require_x64
from .._trees import flatten, replace, require_eager
from .._typing import ByName, Executor, Optimizer, PathLike
from .._warnings import FitWarning, warn
from ..batch._batch import Batch, Ragged
from ..batch._chunks import check_chunk
from ..batch._groups import groups, in_order
from ..batch._identity import Identity
from ..batch._names import label
from ..batch._scheduler import Scheduler
from ..data._base import AbstractData, BatchLike
from ..models._base import AbstractModel
from ..models._hooks import P
from ..models._objective import Defect
from ._bounds import BoundsLike
from ._fit import Fit
from ._fitter import Fitter, fit_chunks, group_route
from ._logs import Log, batch_in_logs, check_log, choose_logs
from ._prior import PriorLike
from ._records import Estimate
from ._routes import Tracing, route
from ._run_identity import many_identity
from ._settings import CovKind, Request, chunk_rows, holding_shared, request
from ._shared._estimate import estimate_pooled
from ._single import assemble, check_model
from ._status import Status
from ._warm import earlier_estimates


def fit_batch(
    model: AbstractModel[P],
    batch: AbstractData | Ragged,
    call: Request,
    scheduler: Scheduler | None = None,
    chunk: int | None = None,
    identity: Callable[[], Identity] | None = None,
) -> Fit[P]:
    """`fit_many` of a prepared batch and a checked call, with no warning."""
    parts, scheduler, settings = groups(model, batch), scheduler or Scheduler(), call.settings
    if traced := Tracing.of(model, batch, call):
        hardware, found = scheduler.hardware, []
        for at, data in parts:
            way = route(
                model, data, len(at), hardware, len(at), traced=traced, general=call.general
            )
            found.append(Fitter.of(model, call)(way, chunk_rows(call, data, at)))
        return assemble(model, batch, call, in_order(parts, found))
    if identity is None:
        given = {"optimizer": settings.optimizer, "cov": settings.cov, "key": call.key}
        given |= {"starts": (settings.starts, settings.thorough), "max_steps": call.max_steps}
        identity = functools.partial(many_identity, model, batch, call, given)
    ways = [group_route(model, call, part, scheduler.hardware, chunk) for part in parts]
    chunks = [one for pair in zip(parts, ways, strict=True) for one in fit_chunks(call, *pair)]
    leaves: Any = scheduler.run(Fitter.of(model, call), chunks, unit="fits", identity=identity)
    return assemble(model, batch, call, Estimate(*leaves))


def report(fits: Fit, noun: str = "series") -> None:
    """Raise if the call itself was mistaken, and warn once about series that failed."""
    if np.all(fits._defect >= Defect.PRIOR):
        raise ValueError(fits[0].messages[0])
    if fits._pooling and fits._pooling.notes:
        warn(f"{fits.model}: {'; '.join(fits._pooling.notes)}", FitWarning)
    elif fits._pooling and np.isinf(flatten(fits.se, (len(fits),))[:, fits._shared]).any():
        warn(f"{fits.model}: the shared parameters are not all identified", FitWarning)
    failed = np.flatnonzero(~fits.converged)
    if len(failed):
        counts = np.bincount(fits._code[failed])
        kinds = ", ".join(f"{n} {Status(code)}" for code, n in enumerate(counts) if n)
        first = int(failed[0])
        warn(
            f"{len(failed)} of {len(fits)} fits failed ({kinds}); in {noun} "
            f"{label(fits.names, first)!r}, {fits[first].messages[0]}",
            FitWarning,
        )


def fit_many(
    model: AbstractModel[P],
    data: BatchLike,
    *,
    init: P | ByName | Fit[P] | None = None,
    fixed: ByName | None = None,
    bounds: BoundsLike = None,
    prior: PriorLike = None,
    optimizer: Optimizer = None,
    starts: int | None = None,
    cov: CovKind = "hessian",
    max_steps: int | None = None,
    key: Array | None = None,
    log: Log = False,
    shared: str | Sequence[str] = (),
    restricted: bool = False,
    chunk: int | None = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Fit[P]:
    """Fit many series, on every core and device and in bounded memory.

    A series that fails gets a status and NaN estimates, and leaves the others as they are. The
    options are those of `fit`; `init` and `fixed` may have a leading axis with a row per series.
    The same `bounds` and `prior` apply to each.

    Args:
        data: A batch, a wide `DataFrame`, or a list or dict of series of any lengths.
        init: Also an earlier `Fit`, whose series are matched by name. New ones start afresh.
        log: Model the logarithms, as `MixedFrequency(log=True)` does. `"auto"` fits each positive
            series both ways first, and keeps the levels only where they are clearly better.
        shared: The names of parameters that all series have in common, such as `["ar"]`; by
            default none. They maximise the sum of the likelihoods, and every series' errors count
            the pooling. Their part of a `prior` counts once.
        restricted: With `shared`, maximise the restricted likelihood, which integrates out each
            series' own mean and slopes. In short series those bias the plain estimates.
        chunk: How many series make one piece of work, and one file of a checkpoint.
        executor: A `dask.distributed.Client` whose workers do the fitting.
        checkpoint: A folder that keeps finished chunks, so that a rerun does only the others.
        progress: Whether to show a bar. By default it appears on a terminal, for long work.
    """
    check_model(model)
    require_x64()
    chunk = check_chunk(chunk)
    because = "fit_many cannot run under jit, grad or vmap; use jax.vmap over fit there"
    require_eager(data, init.params if isinstance(init, Fit) else init, fixed, because=because)
    batch, names, _ = found = Batch.of(model, data, alone=False)
    series = found.size
    options = {"optimizer": optimizer, "starts": starts, "cov": cov, "max_steps": max_steps}
    common: dict[str, Any] = {"fixed": fixed, "key": key, "prior": prior, "bounds": bounds}
    warm = None
    if isinstance(init, Fit):
        init, some_are_new = earlier_estimates(init, found)
        warm = "some" if some_are_new else "all"

    def quickly_fitted(data: AbstractData | Ragged) -> Fit[P]:
        rough = options | common | {"cov": None, "init": None}
        call = request(model, data.select(0), series, **rough)
        return fit_batch(model, data, call, Scheduler(executor, None, progress), chunk)

    if check_log(model, log) == "auto" and np.size(shared):
        raise ValueError("with shared=, all series need one scale; say log=True or log=False")
    if log := check_log(model, log):
        wanted = choose_logs(found, quickly_fitted) if log == "auto" else np.ones(series, bool)
        batch = batch_in_logs(found, wanted) if wanted.any() else batch
    example = batch.select(0)
    call = request(model, example, series, init=init, warm=warm, **common, **options)
    given = options | {"key": key, "warm": warm}
    if held := holding_shared(call, series, shared, restricted):
        where = {"executor": executor, "checkpoint": checkpoint, "progress": progress}
        estimates, pooling = estimate_pooled(model, batch, call, held, chunk, given, **where)
        fits = replace(assemble(model, batch, call, estimates, names), _pooling=pooling)
    else:
        scheduler = Scheduler(executor, checkpoint, progress)
        identity = functools.partial(many_identity, model, batch, call, given)
        fits = replace(fit_batch(model, batch, call, scheduler, chunk, identity), names=names)
    report(fits)
    return fits
