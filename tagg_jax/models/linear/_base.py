"""The methods of every model that is a regression with linear Gaussian errors."""

import abc
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped
from typing_extensions import TypeVar

from ..._arrays import Either, host_array
from ..._compile import compiled
from ..._limits import MAX_CELLS, check_size
from ..._shocks import Shocks
from ..._trees import is_tracing, leaf_names, on_host, replace
from ..._typing import Numbers
from ...data._aggregated import as_aggregated
from ...data._base import AbstractData, BatchLike, DataLike, padded, room_for
from ...data._checks import as_floats, check_integer, require_finite
from ...data._dates import date_note, span_of
from ...data._future import with_future
from ...data._multivariate import Multivariate
from ...data._windowed import AbstractWindowed
from ...statespace._innovations import gaussian_terms
from ...statespace._process import AbstractProcess
from ...statespace._timeline import Grid, LengthTable, checked_grid
from .._base import AbstractModel
from .._hooks import P
from .._objective import Defect, Params
from .._projection import Projection
from .._totals import added_up
from . import _projecting
from ._inputs import Inputs, form_of, shared_inputs
from ._regression import LinearForm, Observed, OnGrid, choose_plan
from ._simulation import driven_by


class EstimatedParts(NamedTuple):
    """Which parts of a `LinearForm` a fit has estimated."""

    coefficients: tuple[int, ...]
    slopes: tuple[int, ...]
    scale: bool
    dynamics: int
    """The number of `coefficients`, less one if they hold the scale."""

    @staticmethod
    def of(
        coefficients: Bool[np.ndarray, " count"],
        slopes: Bool[np.ndarray, " columns"] | Sequence[bool | np.bool_],
        scale: bool | np.bool_,
        holds_scale: bool = False,
    ) -> "EstimatedParts":
        """From masks that are true where an entry is free."""
        free, fitted = (
            tuple(np.flatnonzero(np.asarray(m)).tolist()) for m in (coefficients, slopes)
        )
        return EstimatedParts(free, fitted, bool(scale), len(free) - bool(holds_scale and scale))


def beta_of(params: Params) -> Shaped[Either, "*batch regressors"]:
    """The coefficients of the regressors; empty if there are none."""
    leaves = dict(zip(leaf_names(params), jax.tree.leaves(params), strict=True))
    return leaves.get("beta", np.zeros(0))


W = TypeVar("W", bound=OnGrid, default=Any)


class AbstractLinearModel(AbstractModel[P, W]):
    """A fine series that is a mean, plus `exog @ beta`, plus a linear Gaussian process."""

    ignores_padding: ClassVar[bool] = True

    @abc.abstractmethod
    def _process(self, data: W) -> AbstractProcess:
        """The family of processes, for a series or a batch."""

    @abc.abstractmethod
    def _has_mean(self, data: W) -> bool:
        """Whether the first slope is a mean."""

    @abc.abstractmethod
    def _form(self, params: Params, data: W) -> LinearForm:
        """The model at `params`."""

    @abc.abstractmethod
    def _estimated(self, fixed: tuple[bool, ...], data: W) -> EstimatedParts:
        """What is estimated when these entries of the parameters are fixed."""

    def _has_noise(self, data: OnGrid) -> bool:
        """Whether observations can have an error."""
        return False

    def _regressors(self, data: W) -> int:
        """The number of entries in `beta`."""
        return data.regressors

    def _require_invariant(self, caller: str, data: W) -> None:
        """Refuse a process that is not the same wherever its clock starts."""
        if (process := self._process(data)).anchored:
            kind = "varies in time" if process.varying else "has start_mean or start_cov"
            raise TypeError(f"{caller} cannot take a system that {kind}")

    def _state_names(self, data: W) -> tuple[str, ...] | None:
        """What the entries of the state are called."""
        return None

    def _shared_form(self, params: Params, least: int = 0) -> LinearForm | None:
        """The model at known `params` with its matrices as data, if it has such a form."""
        return None

    def _inputs(self, params: Params, data: W, own: bool = False) -> Inputs:
        """One series for a program, which is the model's `own` if asked or if it is traced."""
        grown = padded(data, params)
        if own or is_tracing(params, data):
            return Inputs(self, params, grown, self.plan(grown))
        return shared_inputs(self, params, grown)

    def _innovations(self, params: Params, data: DataLike, part: int) -> Float[Array, "n *columns"]:
        params, data = self._checked(params, data)
        found = innovations(*(inputs := self._inputs(params, data)))[part]
        return on_host(lambda rows: rows.reshape(inputs.data.x.shape)[: len(data.x)], found)

    def loglik_terms(self, params: P, data: DataLike) -> Float[Array, " n"]:
        return on_host(lambda terms: terms.ravel(), self._innovations(params, data, 0))

    def residuals(self, params: P, data: DataLike) -> Float[Array, "n *columns"]:
        """Standardised innovations; NaN where a value is missing or used up by the start."""
        return self._innovations(params, data, 1)

    def simulate(self, key: Array, params: P, like: DataLike, *, shocks: Shocks = None) -> OnGrid:
        """New data with the windows, regressors and missing values of `like`.

        The stationary part starts from its stationary distribution, an integrated one from zero.

        Args:
            shocks: `shocks(key, shape)` draws the independent shocks of the fine periods, and those
                behind the first state, in place of standard normal ones. Measurement errors stay
                normal. With it, the time taken follows the number of fine periods.
        """
        params, like = self._checked(params, like)
        given = self, key, params, like.unlabelled(), self.plan(like)
        return like.with_response(draw(*given) if shocks is None else driven_by(shocks, *given))

    def smooth(
        self,
        params: P,
        data: DataLike,
        *,
        before: int = 0,
        after: int = 0,
        uncertain_beta: bool = False,
        periods: int | None = None,
    ) -> Projection:
        """The fine series given all the data, from `before` periods ahead of it to `after` past.

        Args:
            uncertain_beta: Estimate `mean` and `beta` afresh by generalised least squares, and
                count their error.
            periods: The length of the data's fine grid. Needed only when `k` is traced.
        """
        before, after = check_integer("before", before), check_integer("after", after)
        params, data = self._checked(params, data)
        span = _span("smooth", data, periods)
        inputs = self._inputs(params, data, bool(uncertain_beta))
        grid, lead, stop = self._grid(params, data, inputs, before, span + after)
        found = smoothed(*inputs[:3], grid, bool(uncertain_beta), *map(host_array, (before, stop)))
        found = found.between(lead, stop)
        found = added_up(found, inputs.data, before) if data.in_logs else found
        found = replace(found, columns=data.variables) if isinstance(data, Multivariate) else found
        dates = span_of(data.dates, -before, span + after)
        return replace(found, dates=dates, origin=-before, in_logs=_in_logs(data))

    def _grid(
        self, params: Params, data: W, inputs: Inputs, before: int, end: int
    ) -> tuple[Grid, int, int]:
        """A grid for the periods `[-before, end)`, and where they start and stop on it."""
        check_exog_covers(data, -before, end)
        if before and self._process(data).anchored:
            raise ValueError("before= needs periods ahead of the start that the system states")
        lead = inputs.data.lead if isinstance(data, Multivariate) else 0
        stop = lead + before + end
        checked_grid(self._process(data).size, Grid(stop, *data.overlap))
        return Grid(inputs.room(stop), *inputs.data.overlap), lead, stop

    def states(
        self,
        params: P,
        data: DataLike,
        *,
        filtered: bool = False,
        weights: Numbers | None = None,
        after: int = 0,
        periods: int | None = None,
    ) -> Projection:
        """The state in every fine period given all the data, with shape `(periods, states)`.

        The mean and the regressors are no part of it. A state that the data determine is finite,
        even where the series is not.

        Args:
            filtered: Use only the windows that have ended by each period.
            weights: Give `weights @ state` instead: one series for shape `(states,)`, and several
                for `(sums, states)`. By default, each state.
            after: The periods to go on for after the last window; none by default.
            periods: As in `smooth`.
        """
        (params, data), after = self._checked(params, data), check_integer("after", after)
        end, m = _span("states", data, periods) + after, self._process(data).size
        rows = _checked_weights(weights, m)
        inputs = self._inputs(params, data, True)
        grid, lead, stop = self._grid(params, data, inputs, 0, end)
        kept, advice = grid.periods * grid.ties * rows.size, "Ask for fewer states, with weights=."
        check_size("the number of covariances of the states", kept, MAX_CELLS // 4, advice)
        found = _states(*inputs[:3], grid, rows, bool(filtered), host_array(stop))
        return replace(
            found.between(lead, stop),
            dates=span_of(data.dates, 0, end),
            origin=0,
            columns=self._state_names(data) if weights is None else None,
            in_logs=_in_logs(data) is True,
        )

    def forecast(
        self,
        params: P,
        data: DataLike,
        h: int,
        *,
        exog: Numbers | None = None,
        uncertain_beta: bool = False,
    ) -> Projection:
        """The `h` fine periods after the last window.

        Args:
            exog: The regressors in those periods, `(h, regressors)`. A dated frame is matched by
                date and by column name. By default they are further rows of the data's own.
            uncertain_beta: As in `smooth`.
        """
        (params, data), h = self._checked(params, data), check_integer("h", h, 1)
        if exog is not None:
            data = cast(W, with_future(cast(AbstractWindowed, data), exog, h))
        if uncertain_beta or isinstance(data, Multivariate):
            whole = self.smooth(params, data, after=h, uncertain_beta=uncertain_beta)
            return whole.between(len(whole.mean) - h, len(whole.mean))
        span, dates = data.span(), None
        checked_grid(self._process(data).size, Grid(h))
        check_exog_covers(data, 0, (span or 0) + h)
        if span is not None:
            dates = span_of(data.dates, span, span + h)
        found = forecasted(*self._inputs(params, data), room_for(h, params, data), host_array(h))
        found = found.between(0, h)
        return replace(found, dates=dates, origin=span, in_logs=data.in_logs)

    def prepare(self, data: BatchLike) -> Any:
        if isinstance(data, AbstractWindowed):
            if not self._has_noise(data):
                data.require_exact()
            data._report_unused()
            return data
        if isinstance(data, AbstractData):
            raise TypeError(
                f"{type(self).__name__} needs windows on a fine grid, not {type(data).__name__}"
            )
        return as_aggregated(data)

    def _checked(self, params: Params, data: DataLike) -> tuple[Params, W]:
        params, data = self.as_params(params), self.prepare_one(data)
        self.check_params(params, data)
        return params, data

    def plan(self, data: W) -> Grid | LengthTable:
        return choose_plan(self._process(data), data)

    def workload(self, data: W, plan: Hashable) -> int:
        m, columns = self._process(data).size, 1 + self._has_mean(data) + self._regressors(data)
        if isinstance(plan, Grid):
            return plan.periods * plan.ties * columns + m * m
        return super().workload(data, plan) + len(data.x) * (m * m - 1)

    def describe_defect(self, code: int, data: W) -> str:
        if code < Defect.MODEL:
            return super().describe_defect(code, data)
        (column, wiped), mean = divmod(code - Defect.MODEL, 2), self._has_mean(data)
        name = (
            cast(AbstractWindowed, data).regressor_name(column - mean)
            if column >= mean
            else "the mean"
        )
        if wiped:
            return f"{name} is zero once it is aggregated and differenced; leave it out"
        return (
            f"{name} is a combination of {'the mean and ' * mean}earlier columns once they "
            "are aggregated and differenced; leave it out"
        )

    def fitted_dynamics(self, entries: list[str], fixed: tuple[bool, ...], data: W) -> int:
        return self._estimated(fixed, data).dynamics

    def entry_labels(self, names: list[str], data: W) -> list[str]:
        columns = {f"beta[{i}]": f"beta[{name}]" for i, name in enumerate(data.exog_names or ())}
        return [columns.get(name, name) for name in names]


def _span(verb: str, data: OnGrid, periods: int | None) -> int:
    """The length of the data's fine grid."""
    span = data.span()
    if periods is not None:
        span = check_integer("periods", periods, span or 1)
    if not span:
        raise ValueError(f"{verb} needs a window of known length, or periods= when k is traced")
    return span


def _in_logs(data: OnGrid) -> bool | tuple[bool, ...]:
    """`in_logs` of a projection of the series, or of all the variables."""
    return data._in_logs if isinstance(data, Multivariate) else data.in_logs


def _checked_weights(weights: Numbers | None, m: int) -> Float[Array, "*sums m"]:
    rows = as_floats("weights", np.eye(m) if weights is None else weights)
    if rows.ndim not in (1, 2) or rows.shape[-1] != m or not rows.size:
        raise ValueError(
            f"weights must have shape ({m},) or (sums, {m}), an entry for each state; "
            f"got {rows.shape}"
        )
    require_finite("weights", rows)
    return rows


def check_exog_covers(data: OnGrid, first: int, stop: int) -> None:
    """Refuse regressors that lack some of the periods `[first, stop)`."""
    if data.exog is None:
        return
    if first < 0:
        raise ValueError(
            f"exog has no rows for the {-first} periods before the data; to backcast, start the "
            "grid and exog earlier, with a missing window in front"
        )
    if stop > len(data.exog):
        raise ValueError(
            f"exog needs {stop} rows to reach the last period{date_note(data.dates, stop - 1)} "
            f"but has {len(data.exog)}; forecast takes further ones as exog="
        )


@compiled
def smoothed(
    model: AbstractLinearModel | None,
    values: Params,
    data: Observed,
    grid: Grid,
    uncertain_beta: bool,
    before: Int[Array, ""],
    stop: Int[Array, ""],
) -> Projection:
    """`_projecting.smooth` of some `Inputs`."""
    form = form_of(model, values, data)
    return _projecting.smooth(form, data, grid, before, uncertain_beta, stop)


@compiled
def _states(
    model: AbstractLinearModel | None,
    values: Params,
    data: Observed,
    grid: Grid,
    weights: Float[Array, "*sums m"],
    filtered: bool,
    stop: Int[Array, ""],
) -> Projection:
    return _projecting.states(form_of(model, values, data), data, grid, weights, filtered, stop)


@compiled
def forecasted(
    model: AbstractLinearModel | None,
    values: Params,
    data: Observed,
    plan: Grid | LengthTable,
    room: int,
    h: Int[Array, ""],
) -> Projection:
    """`_projecting.forecast` of some `Inputs`, with `room` for at least `h` periods."""
    return _projecting.forecast(form_of(model, values, data), data, plan, room, h)


@compiled
def innovations(
    model: AbstractLinearModel | None,
    values: Params,
    data: Observed,
    plan: Grid | LengthTable,
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The log density and the standardised innovation of each observation."""
    form = form_of(model, values, data)
    series, whitener = form.prepare(data, plan)
    found = whitener.innovations(form.coefficients, series.errors(form.slopes))
    terms = gaussian_terms(found.values[:, 0], found.variances, form.sigma, whitener.counted)
    return terms, jnp.where(whitener.counted, found.standardised[:, 0] / form.sigma, jnp.nan)


@compiled
def draw(
    model: AbstractLinearModel,
    key: Array,
    params: Params,
    like: OnGrid,
    plan: Grid | LengthTable,
) -> Float[Array, " n"]:
    """The response of one simulated series."""
    form = model._form(params, like)
    series, whitener = form.prepare(like, plan)
    errors = whitener.colour(form.coefficients, jax.random.normal(key, (len(series.seen), 1)))
    return form.response(series, errors[:, 0])
