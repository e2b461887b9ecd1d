"""`outliers`: four kinds of outlier, at given dates or found by a search."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from jaxtyping import Bool

from ..._arrays import Either
from ..._limits import bucket
from ..._trees import is_tracing, replace, take, to_host
from ..._typing import Executor, Optimizer, PathLike, Position
from ..._warnings import FitWarning, warn
from ...batch._scheduler import scheduled
from ...data._base import pad_rows
from ...data._checks import as_parameter, check_choice, refuse_where
from ...data._dates import date_note
from ...data._windowed import AbstractWindowed
from ...estimation._fit import Fit
from ...filters._lanes import NARROW
from ...models._base import AbstractModel
from ...models.arima._model import ARIMA
from .._batches import fit_groups, unstack
from .._common import check_alpha, linear_part, run
from .._locate import locate
from ._joint_estimation import KnownOutliers, estimate_jointly
from ._layout import layout_of
from ._passes import OutlierSearch, measure
from ._result import EXPLANATIONS, NOT_FITTED, OutlierList, Outliers, outliers_of
from ._signatures import INNOVATIONAL, KINDS, MODEL_FREE, Kind

DatedKinds: TypeAlias = list[tuple[Position, Bool[np.ndarray, " 4"]]]
"""The places of outliers, each with the kinds that it may be."""

At: TypeAlias = Position | Sequence[Position] | np.ndarray | Mapping[Any, str | Sequence[str]]


def _kinds(kinds: str | Sequence[str], model: AbstractModel) -> np.ndarray:
    names = [kinds] if isinstance(kinds, str) else list(kinds)
    if not names:
        raise ValueError(f"kinds must name at least one of {KINDS}")
    allowed = np.isin(KINDS, [check_choice("a kind", name, KINDS) for name in names])
    if allowed[INNOVATIONAL] and not isinstance(model, ARIMA):
        raise ValueError(f"an innovational outlier needs the single shock of ARIMA, not {model}")
    return allowed


def _is_listed(at: Any) -> TypeGuard[Iterable[Position]]:
    return np.ndim(at) > 0


def _dated_kinds(at: At, kinds: str | Sequence[str], model: AbstractModel) -> DatedKinds:
    """The dates or positions asked for, and the kinds that each may be."""
    pairs: list[tuple[Any, str | Sequence[str]]]
    if isinstance(at, Mapping):
        pairs = list(at.items())
    else:
        pairs = [(label, kinds) for label in (at if _is_listed(at) else [at])]
    if not pairs:
        raise ValueError("at must hold at least one date or position; leave it out to search")
    return [(label, _kinds(allowed, model)) for label, allowed in pairs]


def _known_outliers(
    pairs: DatedKinds, series: Sequence[AbstractWindowed], periods: int
) -> KnownOutliers:
    """The outliers of each series, padded to a number that many calls share."""
    room, known = max(bucket(len(pairs)), 8), {}
    for grid in (grids := [(data.dates, data.span() or 0) for data in series]):
        if grid not in known:
            known[grid] = np.array([locate("at", label, *grid) for label, _ in pairs])
    kinds = pad_rows(np.array([allowed for _, allowed in pairs]), room, True)
    position = np.array([pad_rows(known[grid], room, periods) for grid in grids])
    return KnownOutliers(position, np.tile(kinds, (len(series), 1, 1)))


def _traced(fit: Fit, pairs: DatedKinds, delta: Either) -> Outliers:
    layout, data = layout_of(fit), fit.data
    given = take(_known_outliers(pairs, [data], layout.grid.periods), 0)
    found = to_host(run(measure, False, layout, fit.params, data.unlabelled(), delta, *given))
    found = found._replace(effects=found.effects._replace(position=given.position))
    return outliers_of(found, len(pairs), delta, data, replace(data, x=found.removed.x), fit)


def find_outliers(
    fit: Fit,
    task: OutlierSearch | DatedKinds,
    delta: Either,
    refit: bool,
    optimizer: Optimizer = None,
) -> OutlierList:
    """The outliers of a fit or a batch, with no warning and no error for any series."""
    results = OutlierList.of([None] * np.size(fit.loglik), fit.names)
    for part in fit_groups(fit):
        layout = layout_of(part.fits[0], part.periods)._replace(few=len(part.positions) <= NARROW)
        own = (
            task
            if isinstance(task, OutlierSearch)
            else _known_outliers(task, part.series, part.periods)
        )
        found, numbers, refitted = estimate_jointly(layout, part.fits, delta, own, refit, optimizer)
        counts = (found.effects.position < part.periods).sum(1).tolist()
        rows = zip(part.positions, part.series, unstack(found), unstack(numbers), strict=True)
        for i, (position, data, one, new) in enumerate(rows):
            usable = counts[i] and np.isfinite(one.effects.size).all()
            adjusted = replace(data, x=one.removed.x[: len(data.x)]) if usable else data
            new = replace(new, model=fit.model, data=adjusted if refitted[i] else data)
            new = new if refitted[i] or fit._batched else fit
            results[position] = outliers_of(one, counts[i], delta, data, adjusted, new)
    return results


def _report_one(found: Outliers, fit: Fit) -> None:
    if found.status == "too short":
        raise ValueError(f"{fit.nobs} observations are too few to tell outliers from the rest")
    if found.status == "hidden":
        i = int(np.argmax(np.isnan(found.effect)))
        at = int(found.position[i])
        raise ValueError(
            f"the {found.kind[i]} outlier in period {at}{date_note(found.data.dates, at)} cannot "
            "be measured: it is not observed, or the starting values, the regression or the other "
            "outliers account for it"
        )
    if found.fit is not fit and found.fit.messages:
        warn(f"without its outliers: {'; '.join(found.fit.messages)}", FitWarning)
    if found.status == "too many":
        warn(
            f"the search stopped at {len(found)} outliers; the model may not suit the data",
            FitWarning,
        )
    elif found.status == "unsettled":
        warn(EXPLANATIONS[found.status], FitWarning)


def _report_batch(found: OutlierList) -> None:
    status = found.status
    if troubled := [i for i, s in enumerate(status) if s not in ("converged", "exact", NOT_FITTED)]:
        counts = ", ".join(f"{n} {s}" for s, n in Counter(status[i] for i in troubled).items())
        name, cause = (found.names or range(len(found)))[troubled[0]], status[troubled[0]]
        warn(
            f"the outliers of {len(troubled)} of {len(found)} series are in doubt ({counts}); in "
            f"series {name!r}, {EXPLANATIONS[cause]}",
            FitWarning,
        )


@scheduled
def outliers(
    fit: Fit,
    at: At | None = None,
    *,
    kinds: Kind | Sequence[Kind] = KINDS,
    delta: float = 0.7,
    alpha: float = 0.05,
    threshold: float | None = None,
    refit: bool = True,
    optimizer: Optimizer = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Outliers | OutlierList | list[Outliers]:
    """Find outliers in the fine series behind a linear model, or measure those at given dates.

    An outlier of size `w` in period `T` adds to period `T + j`: `w` at `j = 0` only (additive),
    `w psi[j]` (innovational), `w` (level shift) or `w delta^j` (temporary change). The free
    regression terms and the scale are estimated with the outliers. A `StateSpace` has no
    innovational outliers.

    Args:
        at: A date or a fine position, a list of them, or a mapping from them to kinds. Each gets
            the one of `kinds` that fits best beside the others. By default every observed
            period is searched.
        kinds: Any of `"additive"`, `"innovational"`, `"level-shift"` and `"temporary-change"`.
        delta: The decay of a temporary change in each fine period.
        alpha: The most that the chance of any false alarm in the whole search should be.
        threshold: The size of statistic to require, in place of the one that `alpha` implies.
        refit: Whether to alternate with estimating the parameters from the adjusted data.
            With `at` and `refit=False`, this function works under `jit`, `grad` and `vmap`.
        optimizer: As in `fit`, for those estimates.
        executor, checkpoint, progress: As in `fit_many`.

    Returns:
        `Outliers`. For a batch, a list of them with `status` and `to_frame()`, which holds `None`
        where the fit failed.
    """
    fit = linear_part(fit, "outliers")
    kinds = MODEL_FREE if kinds is KINDS and not isinstance(fit.model, ARIMA) else kinds
    rate, alpha, allowed = (
        as_parameter("delta", delta, ()),
        check_alpha(alpha),
        _kinds(kinds, fit.model),
    )
    refuse_where((rate <= 0) | (rate >= 1), "delta", rate, "lie between 0 and 1")
    if threshold is not None and not (at is None and threshold > 0):
        raise ValueError(f"threshold must be positive, and applies to a search; got {threshold}")
    task = (
        OutlierSearch(allowed, alpha, threshold)
        if at is None
        else _dated_kinds(at, kinds, fit.model)
    )
    if is_tracing(fit, rate):
        if isinstance(task, OutlierSearch) or refit:
            raise TypeError("under jit, grad or vmap, outliers needs at= and refit=False")
        return (
            [_traced(one, task, rate) for one in fit] if fit._batched else _traced(fit, task, rate)
        )
    found = find_outliers(fit, task, np.asarray(rate), refit, optimizer)
    if fit._batched:
        _report_batch(found)
        return found
    _report_one(found[0], fit)
    return found[0]
