"""`restrict`: forecasts that meet given targets."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, Union

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._compile import compiled
from ..._trees import array_module, replace, to_host, when_known
from ..._typing import Executor, Numbers, Panels, PathLike
from ..._warnings import FitWarning, warn
from ...batch._names import BySeries
from ...batch._scheduler import scheduled
from ...data._aggregated import Aggregated
from ...data._base import AbstractData
from ...data._checks import (
    HOWS,
    How,
    as_floats,
    as_parameter,
    check_choice,
    check_integer,
)
from ...data._frames import as_series, is_pandas
from ...data._windowed import AbstractWindowed
from ...estimation._fit import Fit
from ...estimation._portmanteau import ChiSquaredTest
from ...inference._null import (
    Replicas,
    check_null,
    doubts,
    null_draws,
    refitted,
    rests_on_few,
    simulated_pvalue,
)
from ...models._objective import Params
from ...models._projection import Projection
from ...models.arima._structure import ARIMAParams
from ...statespace._windows import weighted_span
from .._common import arima_part, check_alpha, check_fit, extend, linear_part
from .._locate import is_position, span_of_date
from . import _structural_changes
from ._combine import (
    AbstractTested,
    Combined,
    Restrictions,
    apply_rule,
    check_restrictions,
    labels_of,
    refuse_conflict,
    unlabelled,
)
from ._structural_changes import ChangeEstimates

if TYPE_CHECKING:
    import pandas as pd

Targets: TypeAlias = Union[Mapping[Any, Numbers], "pd.Series"]
"""Values by date, by position, or by a pair of positions."""

Change = Literal["deterministic", "stochastic", "parameters"]


class Restricted(AbstractTested):
    """A `Projection` that meets the restrictions. Fields of other changes are `None`.

    Attributes:
        statistic: The compatibility test given the change. It is zero for a deterministic one, at
            most critical for a stochastic one, and for `"parameters"` tests that none changed.
        plain: The test with no change allowed.
        unrestricted: The model's own forecast.
        omega: With `delta`, the deterministic effect `omega / (1 - delta B)` of a step.
        shape: Whether an effect of that form is enough to explain the restrictions.
        sigma_v: The standard deviation of the added white noise.
        params: The changed parameters. `boundary` says if they stopped at the edge of the
            stationary and invertible values.
    """

    _: dataclasses.KW_ONLY
    change: Change | None = eqx.field(static=True)
    unrestricted: Projection
    plain: ChiSquaredTest
    redundant: Bool[Array, "*batch m"]
    omega: Float[Array, "*batch"] | None = None
    delta: Float[Array, "*batch"] | None = None
    shape: ChiSquaredTest | None = None
    sigma_v: Float[Array, "*batch"] | None = None
    params: ARIMAParams | None = None
    boundary: Bool[Array, "*batch"] | None = None
    _doubtful: Bool[Array, "*batch"] | None = None

    @property
    def messages(self) -> list[str]:
        """What speaks against the p-values, in words."""
        return doubts(self._doubtful)

    def _remarks_on_frame(self) -> list[str]:
        return super()._remarks_on_frame() + self.messages

    @property
    def effect(self) -> Float[Array, "*batch h"]:
        """How far the restrictions moved the forecast."""
        return self.mean - self.unrestricted.mean

    def plot(self, level: float = 0.95, *, ax: Panels = None, label: str | None = None) -> Panels:
        """Draw the forecast with and without the restrictions, and return the axes."""
        from ._display import plot_restricted

        return plot_restricted(self, level, ax, label)


class _TargetRows(NamedTuple):
    C: Numbers
    y: Numbers
    labels: list[str] | None = None
    back: int = 0
    """How many periods before the forecast the rows of `C` begin."""


def _target_span(label: Any, data: AbstractData, h: int) -> tuple[int, int]:
    """A target's periods, counted from the first forecast."""
    pair = label
    if isinstance(pair, range) and pair.step == 1:
        pair = pair.start, pair.stop
    if isinstance(pair, tuple) and len(pair) == 2:
        start, stop = (check_integer("a target's edge", edge, -(10**9)) for edge in pair)
    elif is_position(label):
        start = check_integer("a target's position", label)
        stop = start + 1
    else:
        k = data._known_lengths() if isinstance(data, Aggregated) else None
        uneven = k is not None and np.ptp(k.sum(-1))
        if not isinstance(data, AbstractWindowed) or (span := data.span()) is None or uneven:
            raise ValueError(f"the forecast has no common calendar, so give {label!r} by position")
        start, stop = (edge - span for edge in span_of_date("a target", label, data.dates))
    if stop <= max(start, 0):
        raise ValueError(f"the target {label!r} covers no period of the forecast")
    if stop > h:
        hint = "; numbers are positions, and a year is written '2030'" * is_position(label)
        raise ValueError(f"the target {label!r} needs a horizon of {stop}, but h is {h}{hint}")
    return start, stop


def _from_targets(targets: Targets, how: How, data: AbstractData, h: int) -> _TargetRows:
    if not len(targets):
        raise ValueError("there must be at least one target")
    if how == "sum" and getattr(data, "in_logs", False):
        raise ValueError("this model is in logs, where a total is not linear; use how='mean'")
    labels, values = zip(*targets.items(), strict=True)
    start, stop = np.array([_target_span(label, data, h) for label in labels]).T
    low, high, scale = (np.asarray(a)[:, None] for a in weighted_span(start, stop, how))
    if high.min() <= 0:
        raise ValueError(f"the target {labels[np.argmin(high)]!r} covers no period of the forecast")
    periods = np.arange(min(low.min(), 0), h)
    xp = array_module(values)
    y = xp.stack(xp.broadcast_arrays(*(as_floats("a target", value) for value in values)), -1)
    C = np.where((periods >= low) & (periods < high), scale, 0.0)
    return _TargetRows(C, y, [f"the target {label!r}" for label in labels], len(periods) - h)


def _project(
    model: Any, params: Params, data: AbstractData, h: int, back: int, span: int
) -> Projection:
    """The forecast, after the last `back` periods of the data."""
    if not back:
        return model.forecast(params, data, h)
    return model.smooth(params, data, after=h, periods=span).between(span - back, span + h)


@compiled
def _changed_parameters(
    model: Any,
    params: ARIMAParams,
    data: AbstractData,
    sizes: tuple[int, int, int],
    free: tuple[int, ...],
    given: Restrictions,
) -> tuple[Combined, ChangeEstimates]:
    def project(params: ARIMAParams) -> Projection:
        return unlabelled(_project(model, params, data, *sizes))

    return _structural_changes.changed_parameters(project, model._orders, params, free, given)


def _drawn_targets(
    drawn: Replicas, sizes: tuple[int, int, int], given: Restrictions
) -> Float[np.ndarray, "rows m"]:
    """Targets that are true of a future drawn for each simulated series."""

    def moments(fit: Fit) -> tuple[Array, Array]:
        prior = _project(fit.model, fit.params, fit.data, *sizes)
        return given.C @ prior._centre, given.C @ prior._error.matmul(given.C.T) + given.noise

    mean, cov = map(np.nan_to_num, to_host(drawn.truth.each(moments)))
    size = np.sqrt(abs(cov.diagonal(0, 1, 2))) + 1e-150
    values, vectors = np.linalg.eigh(cov / size[:, None] / size[..., None])
    # Redundant targets must agree to the last digits.
    shocks = np.sqrt(np.where(values > 1e-10, values, 0.0)) * drawn.normal(len(given.C))
    return mean + size * np.einsum("rij,rj->ri", vectors, shocks)


def _simulated(result: Restricted, draws: Float[np.ndarray, "*batch reps 2"]) -> Restricted:
    """The result with simulated p-values. Other changes than `"parameters"` set their own."""
    plain = result.plain._replace(pvalue=simulated_pvalue(result.plain.statistic, draws[..., 0]))
    if result.change in (None, "parameters"):
        result = replace(result, pvalue=simulated_pvalue(result.statistic, draws[..., 1]))
    return replace(result, plain=plain)


@scheduled
def restrict(
    fit: Fit,
    h: int,
    C: Numbers | Targets,
    y: Numbers | None = None,
    *,
    how: How = "sum",
    change: Change | None = None,
    noise: Numbers | None = None,
    delta: float | None = None,
    alpha: float = 0.05,
    reps: int = 0,
    seed: int = 0,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Restricted:
    """The forecast of the next `h` fine periods, given that `C @ future = y`.

    `restrict(fit, 12, {"2031": 5200})` says that next year's total is 5200. This is `combine` on
    the forecast: equations (4.1) to (4.3) of Guerrero and Pena.

    Args:
        C: A matrix with `h` columns; or a mapping (or `Series`) from periods to targets, in place
            of `C` and `y`. A key is a date such as `"2031"` or `"2031Q2"`, or a position or a pair
            `(start, stop)` counted from the first forecast. A target may begin inside the data.
        y: A value for each row of `C`; for a batch of fits, also a row for each series.
        how: What the targets of a mapping are.
        change: What explains a discrepancy (Guerrero and Pena, section 4): nothing, a
            `"deterministic"` effect, added `"stochastic"` noise, or new ARMA `"parameters"`.
        noise: The covariance or the variances of restrictions that are not exact.
        delta: For a deterministic change, the rate in `omega / (1 - delta B)`. By default it is
            estimated between 0 and 1, or is 0 (a level shift) with one restriction.
        alpha: For a stochastic change, the level at which the test is just passed.
        reps: Series to simulate and refit for p-values that count the error in the estimates.
        executor, checkpoint, progress: As in `fit_many`.
    """
    check_fit(fit, "restrict")
    h, how = check_integer("h", h, 1), check_choice("how", how, HOWS)
    reps, seed = check_null(reps, seed)
    check_choice("change", change, (None, "deterministic", "stochastic", "parameters"))
    if delta is not None and change != "deterministic":
        raise ValueError("delta applies only with change='deterministic'")
    C = as_series(C) if y is None else C
    if (isinstance(C, Mapping) or is_pandas(C, "Series")) and y is None:
        targets = _from_targets(C, how, fit.data, h)
    elif y is None or isinstance(C, Mapping):
        raise ValueError("give either C and y, or a mapping from periods to targets")
    else:
        targets = _TargetRows(C, y)
    span, free = 0, ()
    if targets.back:
        fit = linear_part(fit, "a target inside the data")
        span = (isinstance(fit.data, AbstractWindowed) and fit.data.span()) or 0
        if targets.back > span:
            raise ValueError("a target begins before the data, or their length is not known")
    if change == "parameters":
        fit = arima_part(fit, "change='parameters'")
        model: Any = fit.model
        free = tuple(i for i in range(model._orders.count) if not fit._fixed[i])
        if not free:
            raise ValueError(f"{model} has no free AR or MA coefficient that could change")
    variables = getattr(fit.model, "dim", 1)
    if variables > 1 and (change or targets.labels):
        raise ValueError("a vector process is restricted by C and y, with no change")
    entries, batch = (targets.back + h) * variables, np.shape(fit.loglik)
    given = check_restrictions(targets.C, targets.y, noise, entries, batch)
    after: Any = np.arange(entries) >= targets.back
    sizes = (h, targets.back, span)
    rate, alpha = None if delta is None else as_parameter("delta", delta, ()), check_alpha(alpha)

    def one(fit: Fit, y: Array, change: Change | None = change) -> Restricted:
        own = given._replace(y=y)
        forecast = _project(fit.model, fit.params, fit.data, *sizes)
        prior = unlabelled(forecast)
        plain, conflict = to_host(apply_rule(prior, own))
        refuse_conflict(conflict, own.y, targets.labels)
        found, extra = plain, {}
        if change == "deterministic":
            found, extra = _structural_changes.deterministic(prior, own, after, rate)
        elif change == "stochastic":
            from scipy.special import chdtri

            # A hair inside the critical value, so that rounding cannot fail the test.
            critical = chdtri(np.maximum(np.arange(len(own.C) + 1), 1), alpha) * (1 - 1e-9)
            found, extra = _structural_changes.stochastic(prior, own, after, critical)
        elif change == "parameters":
            bare = fit.data.unlabelled()
            found, extra = _changed_parameters(fit.model, fit.params, bare, sizes, free, own)
        found, extra = to_host((found, extra))
        fine = replace(found, **labels_of(forecast))
        if targets.back:
            fine, forecast = (p.between(targets.back, entries) for p in (fine, forecast))
        return extend(
            Restricted,
            to_host(fine),
            **{name: getattr(found, name) for name in (*ChiSquaredTest._fields, "redundant")},
            change=change,
            unrestricted=forecast,
            plain=ChiSquaredTest(plain.statistic, plain.df, plain.pvalue),
            _doubtful=rests_on_few(fit, reps),
            **extra,
        )

    def statistics(drawn: Replicas) -> np.ndarray:
        y = _drawn_targets(drawn, sizes, given)
        tested = change if change == "parameters" else None
        found = refitted(drawn.truth, drawn.truth.data).each(lambda own, y: one(own, y, tested), y)
        return np.column_stack([found.plain.statistic, found.statistic])

    result: Any = fit.each(one, given.y)
    if reps:
        draws = null_draws(fit, statistics, reps, seed)
        if isinstance(result, list):
            result = BySeries.of(map(_simulated, result, draws), fit.names)
        else:
            result = _simulated(result, draws)
    if isinstance(result, Restricted):
        _report(result, fit)
    return result


@when_known
def _report(result: Restricted, fit: Fit) -> None:
    unusable = np.flatnonzero(np.isnan(result.plain.statistic) & ~np.isnan(fit.loglik))
    if len(unusable):
        cause = "are contradictory or concern undetermined values"
        warn(f"the restrictions of series {unusable[:10].tolist()} {cause}", FitWarning)
    if result.boundary is not None and np.any(result.boundary):
        warn(
            "the changed parameters stopped at the edge of the stationary and invertible values, "
            "so a change in them does not fully explain the restrictions",
            FitWarning,
        )
