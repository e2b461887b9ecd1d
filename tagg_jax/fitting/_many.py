"""`fit_many`: a batch cut into chunks, each of which runs one compiled program."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array

from .._precision import require_x64
from .._trees import take
from .._warnings import FitWarning, warn
from ..models._base import AbstractModel
from ..models._objective import Defect, Params
from ..runs._driver import chunk_shape, run_chunks
from ._batches import Group, as_batch, groups
from ._estimate import Estimate, Rows, estimate
from ._fit import Fit
from ._settings import CovKind, Request, Settings, request
from ._single import assemble, check_model
from ._status import Status


class _Chunk(NamedTuple):
    """`size` rows of a group from `first` on, filled up with copies that are not fitted."""

    group: Group
    settings: Settings
    first: int
    size: int

    @property
    def positions(self) -> np.ndarray:
        return self.group.positions[self.first : self.first + self.size]

    def rows(self, call: Request) -> Rows:
        wanted = self.first + np.arange(self.size)
        index = np.minimum(wanted, len(self.group.positions) - 1)

        def per_series(values: Any) -> Any:
            if values is None or values.ndim == 1:
                return None if values is None else np.tile(values, (self.size, 1))
            return values[self.group.positions[index]]

        data = take(self.group.data, index)
        return Rows(data, per_series(call.fixed), per_series(call.init), index == wanted)  # type: ignore[arg-type]


def _chunks(model: AbstractModel, call: Request, group: Group) -> list[_Chunk]:
    example, series = group.data.select(0), len(group.positions)
    shapes = jax.tree.map(np.shape, (model.template(example), call.template))
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"series {group.positions[0]} needs parameters of other shapes than series 0; "
            "every series of a batch must have the same number of regressors and variables"
        )
    plan = model.plan(group.data)
    size, lanes = chunk_shape(series, model.workload(example, plan))
    settings = dataclasses.replace(call.settings, plan=plan, lanes=lanes)
    return [_Chunk(group, settings, first, size) for first in range(0, series, size)]


def report(fits: Fit) -> None:
    """Raise if the call itself was mistaken, and warn once about series that failed."""
    if np.all(fits._defect >= Defect.MODEL):
        raise ValueError(fits[0].messages[0])
    failed = np.flatnonzero(~fits.converged)
    if len(failed):
        counts = np.bincount(fits._code[failed])
        kinds = ", ".join(f"{n} {Status(code)}" for code, n in enumerate(counts) if n)
        first = int(failed[0])
        warn(
            f"{len(failed)} of {len(fits)} fits failed ({kinds}); in series "
            f"{fits.names[first] if fits.names else first!r}, {fits[first].messages[0]}",
            FitWarning,
        )


def fit_many(
    model: AbstractModel,
    data: Any,
    *,
    init: Params | Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    starts: int | None = None,
    cov: CovKind = "hessian",
    max_steps: int | None = None,
    key: Array | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit many series, on every core and in bounded memory.

    A series that fails gets a status and NaN estimates, and leaves the others as they are. The
    options are those of `fit`; `init` and `fixed` may have a leading axis with a row per series.

    Args:
        data: A batch, a wide `DataFrame`, or a list or dict of series of any lengths.
        progress: Whether to show a bar. By default it appears on a terminal, for long work.
    """
    check_model(model)
    require_x64()
    batch, names = as_batch(model, data)
    parts = groups(model, batch)
    series = sum(len(group.positions) for group in parts)
    options = {"optimizer": optimizer, "starts": starts, "cov": cov, "max_steps": max_steps}
    example: Any = batch.select(0)
    call = request(model, example, series, init=init, fixed=fixed, key=key, **options)
    chunks = [chunk for group in parts for chunk in _chunks(model, call, group)]

    def compute(i: int) -> Estimate:
        return estimate(model, chunks[i].settings, call.key, call.max_steps, chunks[i].rows(call))  # type: ignore[arg-type]

    sizes = [len(chunk.positions) for chunk in chunks]
    results = run_chunks(compute, sizes, progress=progress, unit=" fits")
    order = np.argsort(np.concatenate([chunk.positions for chunk in chunks]))
    trimmed = (take(result, slice(size)) for result, size in zip(results, sizes, strict=True))
    found = jax.tree.map(lambda *pieces: np.concatenate(pieces)[order], *trimmed)
    fits = assemble(model, batch, call, found, names)
    report(fits)
    return fits
