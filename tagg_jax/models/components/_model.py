"""`UnobservedComponents`: the checks and the public methods."""

import functools
import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import host_array
from ..._compile import compiled
from ..._limits import MAX_STATE, check_size
from ..._precision import require_x64
from ..._trees import cut, flatten, leaf_names, on_host, replace, take, when_known
from ..._typing import Numbers
from ...data._base import DataLike, padded
from ...data._checks import as_parameter, check_choice, check_integer, refuse_where
from ...data._windowed import AbstractWindowed
from ...statespace._timeline import Grid, LengthTable
from .._constraints import NonNegative, Real, Stationary, Unused, require_stationary
from .._objective import Constraints, Mask
from .._projection import Projection
from ..linear._base import AbstractLinearModel, EstimatedParts, check_exog_covers
from ..linear._regression import LinearForm, OnGrid
from ._differenced import with_differencing
from ._objective import NOTES, ComponentsObjective, among, components_objective
from ._params import DEVIATIONS, ComponentsParams, Damping, Period
from ._process import ComponentsProcess, Trend
from ._result import PARTS, Components, plus, zero_like

Seasons = float | Sequence[float] | Mapping[float, int | None] | None

_ENTRIES_A_VALUE = 32
"""So many entries of a step's matrices count as one value of the workload. By measurement, a single
fit is then compiled with the optimiser where that saves time."""

_process_of = functools.lru_cache(maxsize=64)(ComponentsProcess)


def _check_flag(name: str, value: bool) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False (use fixed= to set its size); got {value!r}")
    return bool(value)


def _check_season(period: float, harmonics: int | None) -> tuple[float, int]:
    if isinstance(period, bool) or not isinstance(period, numbers.Real):
        raise TypeError(
            "seasonal must be a period, or a mapping from periods to their numbers of harmonics, "
            f"such as {{7: 3, 365.25: 4}}; got {period!r} for a period"
        )
    if not 2 <= (period := float(period)) < math.inf:
        raise ValueError(f"a period in seasonal must be at least 2 fine periods; got {period:g}")
    most = int(period // 2)
    if harmonics is not None and check_integer(f"seasonal[{period:g}]", harmonics, 1) > most:
        raise ValueError(f"a period of {period:g} has at most {most} harmonics; got {harmonics}")
    check_size(
        "the number of states of a season",
        2 * (harmonics or most),
        MAX_STATE,
        "Give it fewer harmonics.",
    )
    return period, int(harmonics or most)


def _check_seasons(seasonal: Seasons) -> tuple[tuple[float, int], ...]:
    if isinstance(seasonal, Mapping):
        return tuple(_check_season(*pair) for pair in seasonal.items())
    if seasonal is None:
        return ()
    periods: Any = seasonal if np.ndim(seasonal) else [seasonal]
    found = tuple(_check_season(period, None) for period in periods)
    if len(set(found)) < len(found):
        raise ValueError(f"seasonal repeats a period: {seasonal!r}")
    return found


class UnobservedComponents(AbstractLinearModel[ComponentsParams, AbstractWindowed]):
    """A structural time series on the fine clock (Harvey 1989, chapter 2), through any windows.

        y[t] = mu[t] + (the seasons) + c[t] + u[t] + exog[t] @ beta + irregular e

        mu[t] = mu[t-1] + b[t-1] + level e,    b[t] = b[t-1] + slope e
        (g, g*)[t] = R(2 pi j / s) (g, g*)[t-1] + seasonal (e, e)
        (c, c*)[t] = damping R(2 pi / period) (c, c*)[t-1] + cycle (e, e)
        u[t] = ar[0] u[t-1] + ... + sigma e

    Each `e` is another standard normal, and `R(f)` turns a pair by the angle `f`. A season of
    period `s` is the sum of `g` over its harmonics `j`. The trend and the seasons start from
    unknown values, and the rest from its stationary distribution. Any standard deviation may be
    zero: `fixed={"slope": 0}` gives a constant drift, and `fixed={"level": 0}` a constant mean.

    Args:
        trend: `"level"`, the default, has no `b`; `"linear"` has both shocks; `"smooth"` has none
            to the level; `None` leaves the series without a trend or a mean.
        seasonal: A period in fine periods, whole or not, or a list of them, with all their
            harmonics; or a mapping from periods to their numbers of harmonics, such as
            `{7: 3, 365.25: 4}`. The parameter `seasonal` has an entry for each, in this order. A
            harmonic that two seasons share belongs to the shorter. By default there is none.
        cycle: Whether there is a cycle; by default not. Its `period` is searched from twice the
            least distance between observations up, since they confuse faster cycles with those.
        ar: The order of the autoregression `u`; by default 0, for none.
        irregular: Whether each fine period has white noise, as it has by default.
        noise: Whether each observed value has an error, whose standard deviation is `noise`
            whatever its window; by default not. Projections leave it out.
    """

    trend: Trend = eqx.field(static=True)
    seasonal: tuple[tuple[float, int], ...] = eqx.field(static=True)
    cycle: bool = eqx.field(static=True)
    ar: int = eqx.field(static=True)
    irregular: bool = eqx.field(static=True)
    noise: bool = eqx.field(static=True)

    notes: ClassVar[tuple[str, ...]] = NOTES

    def __init__(
        self,
        trend: Trend = "level",
        *,
        seasonal: Seasons = None,
        cycle: bool = False,
        ar: int = 0,
        irregular: bool = True,
        noise: bool = False,
    ) -> None:
        self.trend = check_choice("trend", trend, ("level", "linear", "smooth", None))
        self.seasonal, self.ar = _check_seasons(seasonal), check_integer("ar", ar)
        self.cycle, self.noise = _check_flag("cycle", cycle), _check_flag("noise", noise)
        self.irregular = _check_flag("irregular", irregular)
        check_size("ar", self.ar, MAX_STATE)
        if not self._parts.size:
            raise ValueError("the model needs a trend, a season, a cycle, ar or an irregular")
        check_size("the number of states", self._parts.size, MAX_STATE, "Use fewer harmonics.")

    def __str__(self) -> str:
        seasons = [f"{s:g}" + f":{h}" * (h < s // 2) for s, h in self.seasonal]
        parts = [f"{self.trend or 'no'} trend", *(f"season {one}" for one in seasons)]
        parts += ["cycle"] * self.cycle + [f"AR({self.ar})"] * bool(self.ar)
        parts += ["no irregular"] * (not self.irregular) + ["noise"] * self.noise
        return f"UnobservedComponents({', '.join(parts)})"

    @property
    def _parts(self) -> ComponentsProcess:
        return _process_of(
            self.trend, self.seasonal, self.cycle, self.ar, self.irregular, self.noise
        )

    def params(
        self,
        *,
        level: Numbers | None = None,
        slope: Numbers | None = None,
        seasonal: Numbers | None = None,
        cycle: Numbers | None = None,
        damping: Numbers | None = None,
        period: Numbers | None = None,
        ar: Numbers | None = None,
        sigma: Numbers | None = None,
        irregular: Numbers | None = None,
        noise: Numbers | None = None,
        beta: Numbers | None = None,
    ) -> ComponentsParams:
        """Checked parameters. What is left out is zero or empty, so a cycle needs its `period`.

        Args:
            level: The standard deviation of the level's shocks in one fine period.
            slope: That of the slope's.
            seasonal: That of each season's, `(seasons,)`, which all its harmonics share.
            cycle: That of the cycle's.
            damping: The share of the cycle that is left after a fine period, in `[0, 1)`.
            period: The cycle's length in fine periods, at least 2.
            ar: The coefficients of the autoregression, `(ar,)`, which must be stationary.
            sigma: The standard deviation of its shocks.
            irregular: That of the white noise in each fine period.
            noise: That of the error in each observed value.
            beta: The coefficients of `exog`, `(regressors,)`.
        """
        require_x64()
        given = (level, slope, seasonal, cycle, damping, period, ar, sigma, irregular, noise, beta)
        template = self._parts.template()
        values = [
            as_parameter(name, value, None if name == "beta" else zero.shape)
            for name, value, zero in zip(
                leaf_names(template), given, jax.tree.leaves(template), strict=True
            )
        ]
        params = jax.tree.structure(template).unflatten(values)
        self._check_values(params)
        return jax.tree.map(jnp.asarray, params)

    @when_known
    def _check_values(self, params: ComponentsParams) -> None:
        own = self._parts.parameters | {"beta"}
        for name in leaf_names(params):
            value = np.asarray(getattr(params, name))
            if name not in own:
                refuse_where(value != 0, name, value, f"be left out, as {self} has none")
            elif name in DEVIATIONS:
                refuse_where(value < 0, name, value, "not be negative: it is a standard deviation")
        if self.cycle:
            damping, period = host_array(params.damping), host_array(params.period)
            refuse_where(~Damping().contains(damping), "damping", damping, "lie in [0, 1)")
            refuse_where(period < 2, "period", period, "be given, and at least 2 fine periods")
        require_stationary("ar", params.ar, "the trend")
        if not any(np.any(getattr(params, name)) for name in DEVIATIONS):
            names = ", ".join(name for name in DEVIATIONS if name in own)
            raise ValueError(f"at least one of {names} must be positive")

    def components(
        self,
        params: ComponentsParams,
        data: DataLike,
        *,
        filtered: bool = False,
        after: int = 0,
        periods: int | None = None,
    ) -> Components:
        """The trend, the seasons and the other parts in every fine period, given all the data.

        Args:
            filtered: Use only the windows that have ended by each period; by default, all.
            after: The periods to forecast each part for, after the last window; none by default.
            periods: As in `smooth`.
        """
        params, data = self._checked(params, data)
        entries, loading = self._parts.entries, self._parts.loading
        part, season = np.array([e.part for e in entries]), np.array([e.season for e in entries])

        def sum_of(chosen: np.ndarray) -> Projection:
            return self.states(
                params,
                data,
                filtered=filtered,
                weights=loading * chosen,
                after=after,
                periods=periods,
            )

        found = {name: sum_of(part == name) for name in dict.fromkeys(part.tolist())}
        zero, adjusted = zero_like(found[part[0]]), sum_of(part != "seasonal")
        seasons = {
            s: sum_of((part == "seasonal") & (season == i))
            if self.seasonal[1:]
            else found["seasonal"]
            for i, (s, _) in enumerate(self.seasonal)
        }
        if data.exog is not None:
            check_exog_covers(data, 0, rows := len(zero.mean))
            effect = on_host(lambda exog, beta: exog[:rows] @ beta, data.exog, params.beta)
            found["regression"], adjusted = plus(zero, effect), plus(adjusted, effect)
        return Components(
            **{name: found.get(name, zero) for name in PARTS},
            adjusted=adjusted,
            seasons=seasons,
            _present=(*found, *["adjusted"] * bool(seasons)),
        )

    def _process(self, data: AbstractWindowed) -> ComponentsProcess:
        return self._parts

    def _has_mean(self, data: AbstractWindowed) -> bool:
        return False

    def _has_noise(self, data: OnGrid) -> bool:
        return self.noise

    def _state_names(self, data: AbstractWindowed) -> tuple[str, ...]:
        return tuple(entry.name for entry in self._parts.entries)

    def _form(self, params: ComponentsParams, data: AbstractWindowed) -> LinearForm:
        coefficients = jnp.asarray(cut(flatten(params), 0, self._parts.count))
        return LinearForm(self._parts, False, coefficients, params.beta, 1.0)

    def _estimated(self, fixed: tuple[bool, ...], data: AbstractWindowed) -> EstimatedParts:
        process, free = self._parts, ~np.array(fixed)
        used, sized = (
            among(names, process.template()) for names in (process.parameters, DEVIATIONS)
        )
        own, slopes = free[: process.count] & used, free[process.count :]
        return EstimatedParts.of(own, slopes, own[used & sized].all(), holds_scale=True)

    def template(self, data: AbstractWindowed) -> ComponentsParams:
        return self._parts.template(data.regressors)

    def constraints(self, data: AbstractWindowed) -> Constraints:
        kinds = {"damping": Damping(), "period": Period(), "ar": Stationary()}
        template, own = self._parts.template(), self._parts.parameters
        found = {
            name: kinds.get(name, NonNegative()) if name in own else Unused()
            for name in leaf_names(template)
        }
        return replace(template, **found | {"beta": Real()})

    def start(self, data: DataLike) -> ComponentsParams:
        grown = padded(self.prepare_one(data))
        return _start(self, grown, self.plan(grown))

    def plan(self, data: AbstractWindowed) -> Grid | LengthTable:
        return with_differencing(super().plan(data), self._parts, data)

    def workload(self, data: AbstractWindowed, plan: Hashable) -> int:
        held, process = super().workload(data, plan), self._parts
        if type(plan) is not Grid:
            return held
        columns = process.size + process.starts * process.needs_augmenting
        return max(held, plan.periods * plan.ties * process.size * columns // _ENTRIES_A_VALUE)

    def objective(
        self, data: AbstractWindowed, fixed: ComponentsParams, mask: Mask, plan: Hashable
    ) -> ComponentsObjective:
        assert isinstance(plan, Grid | LengthTable)
        return components_objective(self._parts, data, fixed, mask, plan)

    def describe(self, params: ComponentsParams, data: AbstractWindowed) -> list[str]:
        names = [name for name in DEVIATIONS if name in self._parts.parameters]
        return [f"Standard deviations of shocks: {', '.join(names)}"]


@compiled
def _start(
    model: UnobservedComponents, data: AbstractWindowed, plan: Grid | LengthTable
) -> ComponentsParams:
    zeros = model.template(data)
    objective = model.objective(data, zeros, jax.tree.map(lambda leaf: leaf != 0, zeros), plan)
    return objective.units.outward(take(objective.starts(jax.random.key(0), 1), 0))
