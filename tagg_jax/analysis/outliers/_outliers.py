"""`outliers`: four kinds of outlier, at given dates or found by a search."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._limits import bucket
from ..._trees import is_tracing, replace, take
from ..._typing import Executor, Optimizer, PathLike
from ..._warnings import FitWarning, warn
from ...batch._scheduler import scheduled
from ...data._base import pad_rows
from ...data._checks import as_parameter, check_choice, refuse_where
from ...data._dates import date_note
from ...estimation._fit import Fit
from ...filters._lanes import NARROW
from ...models.arima._model import ARIMA
from .._batches import parts_of, unstack
from .._common import check_alpha, linear_part, run, to_host
from .._locate import locate
from ._passes import Search, measure
from ._result import EXPLANATIONS, NOT_FITTED, OutlierList, Outliers, outliers_of
from ._rounds import Given, settle
from ._setting import setting
from ._signatures import INNOVATIONAL, KINDS, MODEL_FREE, Kind


def _kinds(kinds: Any, model: Any) -> np.ndarray:
    names = [kinds] if isinstance(kinds, str) else list(kinds)
    if not names:
        raise ValueError(f"kinds must name at least one of {KINDS}")
    allowed = np.isin(KINDS, [check_choice("a kind", name, KINDS) for name in names])
    if allowed[INNOVATIONAL] and not isinstance(model, ARIMA):
        raise ValueError(f"an innovational outlier needs the single shock of ARIMA, not {model}")
    return allowed


def _pairs(at: Any, kinds: Any, model: Any) -> list[tuple[Any, np.ndarray]]:
    """The dates or positions asked for, and the kinds that each may be."""
    if isinstance(at, Mapping):
        pairs = list(at.items())
    else:
        pairs = [(label, kinds) for label in ([at] if np.ndim(at) == 0 else at)]
    if not pairs:
        raise ValueError("at must hold at least one date or position; leave it out to search")
    return [(label, _kinds(allowed, model)) for label, allowed in pairs]


def _given(pairs: list[tuple[Any, np.ndarray]], series: Sequence[Any], periods: int) -> Given:
    """The outliers of each series, padded to a number that many calls share."""
    room, known = max(bucket(len(pairs)), 8), {}
    for grid in (grids := [(data.dates, data.span()) for data in series]):
        if grid not in known:
            known[grid] = np.array([locate("at", label, *grid) for label, _ in pairs])
    kinds = pad_rows(np.array([allowed for _, allowed in pairs]), room, True)
    position = np.array([pad_rows(known[grid], room, periods) for grid in grids])
    return Given(position, np.tile(kinds, (len(series), 1, 1)))


def _traced(fit: Fit, pairs: list, delta: Any) -> Outliers:
    of, data = setting(fit), fit.data
    given = take(_given(pairs, [data], of.grid.periods), 0)
    found = to_host(run(measure, False, of, fit.params, data.unlabelled(), delta, *given))
    found = found._replace(effects=found.effects._replace(position=given.position))
    return outliers_of(found, len(pairs), delta, data, replace(data, x=found.removed.x), fit)


def find_outliers(
    fit: Fit, task: Search | list, delta: Any, refit: bool, optimizer: Optimizer = None
) -> OutlierList:
    """The outliers of a fit or a batch, with no warning and no error for any series."""
    results = OutlierList.of([None] * np.size(fit.loglik), fit.names)
    for part in parts_of(fit):
        of = setting(part.fits[0], part.periods)._replace(few=len(part.positions) <= NARROW)
        own = task if isinstance(task, Search) else _given(task, part.series, part.periods)
        found, numbers, refitted = settle(of, part.fits, delta, own, refit, optimizer)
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
    at: Any = None,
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
) -> Any:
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
    task = Search(allowed, alpha, threshold) if at is None else _pairs(at, kinds, fit.model)
    if is_tracing(fit, rate):
        if isinstance(task, Search) or refit:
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
