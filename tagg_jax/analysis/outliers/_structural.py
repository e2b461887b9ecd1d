"""`structural_change`: whether the model still holds after a date, and if not, what changed."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._arrays import Either
from ..._compile import compiled
from ..._numerics.scalar_search import reconciling_variance
from ..._trees import array_module, is_traced, is_tracing, join, replace, to_host, unflatten
from ..._typing import Executor, PathLike, Position
from ..._warnings import FitWarning, warn
from ...batch._batch import Batch, Ragged
from ...batch._names import BySeries
from ...batch._scheduler import scheduled
from ...data._base import padded, room_for
from ...data._checks import as_parameter, check_integer
from ...data._dates import date_note, span_of
from ...data._windowed import AbstractWindowed
from ...display._axes import row_index
from ...display._result import Result, frame_of
from ...estimation._fit import Fit
from ...estimation._portmanteau import ChiSquaredTest
from ...inference._null import (
    Replicas,
    check_null,
    null_draws,
    refitted,
    simulated_pvalue,
)
from ...models._objective import Params
from ...models.arima._model import ARIMA
from ...models.linear._base import beta_of
from ...statespace._innovations import Whitener
from ...statespace._kalman import kalman_filter
from ...statespace._period_steps import PeriodSystem
from .. import _common
from .._common import check_alpha, for_each, linear_part
from .._locate import locate
from ..combining._conditioning import explained
from ..combining._structural_changes import step_response
from ._layout import ModelLayout, layout_of, upper_tail
from ._signatures import Contaminated

if TYPE_CHECKING:
    import pandas as pd

_FOLLOW_UPS = ("deterministic", "parameters")


class _InterventionFields(NamedTuple):
    fit: Fit
    omega: float
    omega_se: float
    delta: float
    effect: Float[np.ndarray, " periods"]


class Intervention(_InterventionFields, Result):
    """The effect `omega / (1 - delta B)` of a step, estimated with all the other parameters.

    `omega` is the last entry of the fit's `beta`, and `omega_se` takes `delta` as known.
    """

    __slots__ = ()

    def to_frame(self) -> "pd.DataFrame":
        """The effect in each fine period."""
        rows = len(self.effect)
        index = row_index(span_of(self.fit.data.dates, 0, rows), rows)
        return frame_of("period", effect=self.effect).set_axis(index)

    def _remarks_on_frame(self) -> list[str]:
        return [f"omega {self.omega:.4g} (se {self.omega_se:.3g}), delta {self.delta:.3g}"]


class StructuralChange(eqx.Module, Result):
    """The test that the data from `at` on agree with their forecast, and three follow-ups.

    Attributes:
        statistic: The overall test of Box and Tiao, with `df` and `pvalue`.
        deterministic: The test against a shift in level, whose size is `shift`, with `shift_se`.
        sigma_v: The least added white noise that reconciles the data; zero if none is needed.
        parameters: The test against a change in the free coefficients, mean and slopes.
        fit: The fit whose forecasts are tested.
    """

    at: int = eqx.field(static=True)
    statistic: Float[Either, ""]
    df: Int[Either, ""] | int
    pvalue: Float[Either, ""]
    deterministic: ChiSquaredTest
    shift: Float[Array, ""]
    shift_se: Float[Array, ""]
    sigma_v: Float[Array, ""]
    parameters: ChiSquaredTest
    fit: Fit
    data: AbstractWindowed

    def intervention(self, delta: float | None = None, *, ahead: int = 0) -> Intervention:
        """Fit the model to all the data with a dynamic step at `at` (Box and Tiao, 1975).

        Args:
            delta: The rate at which the effect builds up; by default estimated between 0 and 1.
            ahead: How many periods past the data the new fit should be able to forecast. With
                regressors, it reaches as far as they do.
        """
        from scipy.optimize import minimize_scalar

        data = self.data
        span = data.span() or 0
        rows = span + check_integer("ahead", ahead) if data.exog is None else len(data.exog)
        known = np.zeros((rows, 0)) if data.exog is None else data.exog
        names = (*(data.exog_names or map(str, range(data.regressors))), "intervention")
        fixed = beta_of(unflatten(self.fit.params, np.array(self.fit._fixed)))
        held = np.where(fixed, beta_of(self.fit.params), np.nan)

        def fit_at(delta: float, quiet: bool = True) -> Fit:
            exog = np.column_stack([known, step_response(delta, np.arange(rows) >= self.at)])  # type: ignore[arg-type]
            wider = replace(data, exog=exog, exog_names=names)
            return _common.refit(self.fit, wider, quiet=quiet, beta=np.r_[held, np.nan])

        def cost(delta: float) -> float:
            return -float(np.nan_to_num(fit_at(delta).loglik, nan=-1e300))

        if delta is None:
            # The likelihood may have several peaks in delta, so a grid picks one to refine.
            grid = np.linspace(0, 1, 11)
            best = grid[np.argmin([cost(value) for value in grid])]
            bounds = (max(best - 0.1, 0), min(best + 0.1, 1))
            found: Any = minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-4})
            delta = found.x if found.fun < cost(best) else best
        rate = float(as_parameter("delta", delta, ()))
        fit = fit_at(rate, quiet=False)
        omega, se = (float(beta_of(tree)[-1]) for tree in (fit.params, fit.se))
        return Intervention(fit, omega, se, rate, omega * fit.data.exog[:, -1])

    def to_frame(self) -> "pd.DataFrame":
        """One row for each of the three tests."""
        tests = [(self.statistic, self.df, self.pvalue), self.deterministic, self.parameters]
        columns = dict(zip(ChiSquaredTest._fields, zip(*tests, strict=True), strict=True))
        return frame_of("test", ("any change", "level shift", "parameters"), **columns)

    def summary(self) -> str:
        """The tests as a table."""
        from ._display import summarise_change

        return summarise_change(self)

    def __repr__(self) -> str:
        plain = is_traced(self.statistic) or np.ndim(self.statistic)
        return f"StructuralChange(at={self.at})" if plain else str(self.summary())


class _Statistics(TypedDict):
    """The computed fields of a `StructuralChange`."""

    statistic: Either
    df: Either | int
    pvalue: Either
    deterministic: ChiSquaredTest
    shift: Array
    shift_se: Array
    sigma_v: Array
    parameters: ChiSquaredTest


def _derivatives(
    whitener: Whitener, at: Float[Array, " count"], errors: Float[Array, "n 1"], unit_scale: bool
) -> Float[Array, "n count"]:
    """How the standardised innovations move with the coefficients, apart from their scale."""
    if unit_scale:
        return jax.jacfwd(lambda c: whitener.innovations(c, errors).standardised[:, 0])(at)
    slope = jax.jacfwd(lambda c: whitener.innovations(c, errors).values[:, 0])(at)
    slope = slope / jnp.sqrt(whitener.innovations(at, errors).variances)[:, None]
    # A coefficient that only scales the process leaves a column of rounding errors.
    return jnp.where(jnp.abs(slope * at).max(0) + (at == 0) > 1e-9, slope, 0.0)


@compiled
def _examine(
    layout: ModelLayout,
    params: Params,
    data: AbstractWindowed,
    at: Int[Either, ""],
    estimated: bool,
    level: tuple[Either, Either],
) -> _Statistics:
    """Chow tests on the model made linear in its parameters.

    `level` holds alpha, and its critical values from one degree of freedom up.
    """
    form = layout.model._form(params, data)
    series, whitener = form.prepare(data, layout.grid)
    errors = series.errors(form.slopes)
    later = jnp.arange(layout.grid.periods) >= at
    step = series.windows.observe(1.0 * later[:, None], layout.grid.slots)
    columns = jnp.hstack([errors, step, series.design[:, np.array(layout.slopes, int)]])
    white = whitener.innovations(form.coefficients, columns).standardised
    target, step, free = white[:, 0], white[:, 1:2], white[:, 2:]
    if layout.coefficients:
        slope = _derivatives(whitener, form.coefficients, errors, isinstance(layout.model, ARIMA))
        free = join([free, slope[:, np.array(layout.coefficients)]], 1)
    # A column of zeros explains nothing, and keeps the arrays from being empty.
    free = free if free.shape[1] else 0 * step
    after = series.windows.stop > at
    nuisance, df = free * estimated, (whitener.counted & after).sum()

    def beyond(columns: Array) -> tuple[Array, Array]:
        parts, found = explained(jnp.hstack([nuisance, columns]), target)
        return parts[-columns.shape[1] :], found.precision[-columns.shape[1] :]

    def left(rows: Array) -> tuple[Array, Array]:
        parts, found = explained(nuisance * rows[:, None], target)
        return (rows * target**2).sum() - parts @ parts, (
            whitener.counted & rows
        ).sum() - found.rank

    (earlier, room), (whole, _) = left(~after), left(jnp.ones_like(after))
    spare = room if estimated and layout.sigma else None
    variance = form.sigma**2 if spare is None else earlier / spare

    def test(squares: Array, df: Array) -> ChiSquaredTest:
        return ChiSquaredTest(squares / variance, df, upper_tail(squares / variance, df, spare))

    def with_noise(added: Array) -> Array:
        system = cast(PeriodSystem, whitener.system(form.coefficients))
        noisy = Contaminated(
            system=system, steps=(system.steps, added * jnp.repeat(later, layout.grid.ties))
        )
        inputs = (whitener.lay_out(errors), whitener.seen, whitener.pivots)
        values, variances = kalman_filter(noisy, whitener.start(form.coefficients, 1), *inputs)[1]
        counts = whitener.timeline.spread(whitener.counted & after)
        return jnp.where(counts, values[:, 0] ** 2 / variances, 0.0).sum() / variance

    overall, (shift, precision) = test(whole - earlier, df), beyond(step)
    changes, kept = beyond(free * after[:, None])
    noise = reconciling_variance(with_noise, level[1][df - 1]) * (overall.pvalue < level[0])
    unit_se = jnp.where(precision[0] > 0, precision[0], jnp.nan)
    return {
        "statistic": overall.statistic,
        "df": overall.df,
        "pvalue": overall.pvalue,
        "deterministic": test(shift @ shift, (precision > 0).sum()),
        "shift": shift[0] * unit_se,
        "shift_se": jnp.sqrt(variance) * unit_se,
        "sigma_v": jnp.where(noise > 0, jnp.sqrt(jnp.where(noise > 0, noise, 1.0) * variance), 0.0),
        "parameters": test(changes @ changes, (kept > 0).sum()),
    }


@scheduled
def structural_change(
    fit: Fit,
    at: Position,
    *,
    refit: bool = True,
    alpha: float = 0.05,
    reps: int = 0,
    seed: int = 0,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> StructuralChange | BySeries:
    """Test whether a linear model still holds from the fine period `at` on.

    A window that straddles `at` counts as later. A batch gives a list.

    Args:
        at: The first period of the suspected change, as a position or a date.
        refit: Estimate the parameters from the earlier data alone, and count their error: the
            p-values then come from the F distribution. Otherwise the fit's parameters are taken as
            known, as in section 6.3 of Guerrero and Pena.
        alpha: The level at which added noise should just pass the overall test.
        reps: Series to simulate and refit for the three p-values.
        executor, checkpoint, progress: As in `fit_many`.
    """
    fit, alpha = linear_part(fit, "structural_change"), check_alpha(alpha)
    reps, seed = check_null(reps, seed)
    series: list[Any] = Batch(fit.data).series if fit._batched else [fit.data]
    if not refit:
        earlier = fit
    elif fit._batched:
        cut = [_before(_first(data, at), data) for data in series]
        earlier = _common.refit(fit, Ragged(cut), quiet=True)
    else:
        earlier = _common.refit(fit, _before(_first(fit.data, at), fit.data), quiet=True)
    options = at, bool(refit), alpha, reps, seed, not is_tracing(fit)
    if not fit._batched:
        return _tested(earlier, fit.data, *options)
    return for_each(fit, lambda _, i: _tested(earlier[i], series[i], *options), gather=not reps)


def _first(data: AbstractWindowed, at: Position) -> int:
    if (span := data.span()) is None:
        raise TypeError("the window lengths set the size of the filter, so they cannot be traced")
    return locate("at", at, data.dates, span)


def _before(first: int, data: AbstractWindowed) -> AbstractWindowed:
    """The windows that end by the period `first`, of one series or a batch."""
    data = to_host(data)
    xp = array_module(data)
    return to_host(
        data.with_response(xp.where(data.windows(xp).stop > first, np.nan, data.response(xp)))
    )


def _tested(
    fit: Fit,
    data: AbstractWindowed,
    at: Position,
    refit: bool,
    alpha: float,
    reps: int,
    seed: int,
    known: bool,
) -> StructuralChange:
    """The tests for one series. With `refit`, the fit is to its earlier windows.

    Values are checked only if they are `known`, and not traced.
    """
    from scipy.special import chdtri

    first = _first(data, at)
    place = f"period {first}{date_note(data.dates, first)}"
    if refit and known:
        if np.isnan(fit.loglik) or fit.nobs <= fit.df:
            cause = (fit.messages or ["there are too few observations"])[0]
            raise ValueError(f"the data before {place} cannot be fitted: {cause}")
        if fit.messages:
            warn(f"before {place}: {'; '.join(fit.messages)}", FitWarning)
    grown = padded(data, fit.params)
    layout = layout_of(replace(fit, data=grown), room_for(data.span() or 0, fit.params, data))
    level = (np.asarray(alpha), chdtri(np.arange(1, len(grown.x) + 1), alpha))

    def examine(params: Params, data: AbstractWindowed) -> _Statistics:
        return _examine(layout, params, padded(data, params), np.asarray(first), refit, level)

    def statistics(drawn: Replicas) -> Float[np.ndarray, "rows 3"]:
        whole = drawn.truth.data
        again = refitted(drawn.truth, _before(first, whole) if refit else whole)
        found = replace(again, data=whole).each(lambda one: examine(one.params, one.data))
        return np.column_stack([found["statistic"], *(found[name][0] for name in _FOLLOW_UPS)])

    found = to_host(examine(fit.params, data))
    if known and not found["df"]:
        raise ValueError(f"no observation that counts lies in or after {place}")
    if reps:
        overall, *others = null_draws(replace(fit, data=data), statistics, reps, seed).T
        found["pvalue"] = simulated_pvalue(found["statistic"], overall)
        for name, draws in zip(_FOLLOW_UPS, others, strict=True):
            found[name] = found[name]._replace(pvalue=simulated_pvalue(found[name][0], draws))
    return StructuralChange(first, fit=fit, data=data, **found)
