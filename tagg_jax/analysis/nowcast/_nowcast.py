"""`nowcast`: a variable's current window, given everything that is published so far."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float

from ..._compile import compiled
from ..._limits import MAX_CELLS, check_size
from ..._trees import replace, require_known, to_host
from ..._typing import Executor, Name, PathLike, Position
from ...batch._batch import Ragged
from ...batch._groups import pad
from ...batch._names import BySeries
from ...batch._scheduler import scheduled
from ...data._multivariate import Multivariate
from ...data._transforms import logged, transform_of
from ...data._vintages import check_alike
from ...estimation._delta import check_covariance, with_parameter_error
from ...estimation._fit import Fit
from ...models._objective import Params
from ...models._projection import Projection
from .._common import check_multivariate, for_each
from ._targets import Target, before_transform, find_target

T = TypeVar("T")

Releases: TypeAlias = Multivariate | Sequence[Multivariate] | Ragged | None
"""Data for a fit, or for each in a batch; `None` for those that were fitted."""


def for_each_fit(
    fit: Fit, caller: str, function: Callable[..., T], **given: Releases
) -> T | BySeries:
    """`function(fit, *data sets)`, where `None` stands for the fit's data. A batch gives a list."""
    check_multivariate(fit, caller)
    require_known(
        fit, given, because=f"{caller} reads dates and missing values; under jit use fit.smooth()"
    )

    def call(one: Fit, sets: dict[str, Any]) -> T:
        found = []
        for name, data in sets.items():
            data = one.data if data is None else check_alike(name, data, one.data)
            found.append(data := to_host(one.model.prepare_one(data)))
            if np.isinf(data.x).any():
                whose = data.column_names[np.isinf(data.x).any(0).argmax()]
                raise ValueError(f"in {name}, variable {whose!r} has an infinite value")
        return function(one, *found)

    if not fit._batched:
        return call(fit, given)
    for name, data in given.items():
        size = (
            len(data) if isinstance(data, list | tuple | Ragged) else getattr(data, "batch_size", 1)
        )
        if data is not None and size != len(fit):
            raise ValueError(f"{name} must be a batch or a list of {len(fit)} data sets")

    def row(data: Any, i: int) -> Multivariate | None:
        return data.select(i) if isinstance(data, Multivariate) else data and data[i]

    return for_each(fit, lambda one, i: call(one, {n: row(d, i) for n, d in given.items()}))


def reaching(fit: Fit, target: Target, *sets: Multivariate) -> list[Any]:
    """Data sets on one grid that holds the target, of a round length that later ones can share."""
    grown = []
    for data in sets:
        periods, lead, *rest = data.sizes
        periods, lead = max(periods, target.stop), max(lead, -target.first)
        if data.exog is not None and len(data.exog) < target.stop:
            raise ValueError(
                f"exog needs {target.stop} rows to reach the end of {target.dates.index[-1]}, but "
                f"has {len(data.exog)}; give Multivariate those of the periods ahead too"
            )
        cells = len(target.weights) * periods * data.dim
        check_size("the windows times the fine values", cells, MAX_CELLS // 8)
        grown.append(data.padded((periods, lead, *rest)))
    return pad(fit.model, grown)


@compiled
def _project(
    model: Any, params: Params, data: Multivariate, weights: Float[np.ndarray, "windows periods n"]
) -> Projection:
    return model.smooth(params, data, before=data.lead).apply(weights.reshape(len(weights), -1))


@scheduled
def nowcast(
    fit: Fit,
    variable: Name,
    *,
    at: Position | None = None,
    h: int = 1,
    k: int | None = None,
    data: Releases = None,
    published: bool = True,
    uncertain_params: bool = False,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Projection | BySeries:
    """A `Projection` of a variable at its own frequency, such as this quarter's growth of GDP.

    A batch of fits gives a list, with `None` where the fit failed. Like other projections, it
    leaves out the `noise` of a `StateSpace`.

    Args:
        fit: A fit to `Multivariate` data.
        variable: Its name or position.
        at: A date or fine period in the first window. By default that is the current window: the
            one that holds the latest period with any value, or the next if it is published.
        h: The number of windows.
        k: The length of the windows after the last value, if the data do not show it.
        data: Other data of the same variables, such as a later release. Nothing is refitted.
        published: Undo the variable's transform, as by default: give its level, not its log or
            its change. After logs that is the median, with a log-normal band.
        uncertain_params: Add the error of the estimates, by the delta method.
        executor, checkpoint, progress: As in `fit_many`.
    """

    def one(fit: Fit, data: Multivariate) -> Projection:
        target = find_target(data, variable, at, h, k)
        kind = transform_of(data, target.column)
        target, shift = before_transform(data, target, k) if published else (target, 0.0)
        (padded,) = reaching(fit, target, data)

        def project(one: Fit) -> Projection:
            return _project(one.model, one.params, padded, target.on_grid(padded))

        if uncertain_params:
            check_covariance(fit)
        found = with_parameter_error(fit, project) if uncertain_params else project(fit)
        found = replace(to_host(found), dates=target.dates)
        found = replace(found, mean=found.mean + shift, _centre=found._centre + shift)
        if not published:
            return replace(found, in_logs=logged(data)[target.variable])
        return replace(found, in_logs=True).levels() if kind.startswith("log") else found

    return for_each_fit(fit, "nowcast", one, data=data)
