"""The methods of every model of several variables."""

import abc
import re
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._compile import compiled
from ..._limits import MAX_CELLS, MAX_PARAMETERS, MAX_VARIABLES, MAX_VECTOR_STATE, check_size
from ..._numerics.roots import var_roots
from ..._shocks import Shocks
from ..._trees import on_host, replace, take, when_known
from ..._typing import Name, Numbers
from ...data._base import DataLike, first_rows, padded
from ...data._checks import check_integer
from ...data._dates import span_of
from ...data._future import with_future
from ...data._multivariate import Multivariate, as_multivariate
from ...data._windowed import _column_name
from ...statespace._panel import Panel, total_slots
from ...statespace._vector_filter import Matrices, Schedule, vector_filter
from ...statespace._vector_process import Noise, StatePlan, VectorProcess, system_of
from .._base import AbstractModel
from .._constraints import AbstractConstraint
from .._cycles import SlowCycles, describe_excluded, too_fast
from .._hooks import P
from .._objective import Defect, Params
from .._projection import Projection
from ..linear._base import check_exog_covers
from ._objective import ALIASING_NOTE, DEPENDENT_NOTE, NOTES, TREND_NOTE, standardise
from ._projecting import ConditionedProcess, project, project_filtered
from ._screening import Relations, describe_relation, relations, trending
from ._stationary import StationaryVAR

_MOST_ROOTS = 32
"""`shortest_cycle` needs the roots of a polynomial of this degree, which rounding spoils beyond."""


class AbstractVectorModel(AbstractModel[P, Multivariate]):
    """Variables that load on a vector autoregression of order `p`."""

    p: eqx.AbstractVar[int]
    dim: eqx.AbstractVar[int | None]
    shortest_cycle: eqx.AbstractVar[float | None]

    notes: ClassVar[tuple[str, ...]] = NOTES
    ignores_padding: ClassVar[bool] = True
    _has_score: ClassVar[bool] = True

    _variable_axes: ClassVar[dict[str, tuple[int, ...]]]
    """For each parameter, the axes that run over the variables."""

    _states_part: ClassVar[int] = 0
    """0 if the autoregression is of the variables, and 1 if it is of factors."""

    _most_regressors: ClassVar[int | None] = None
    """How many terms an exact relation between the variables is looked for in."""

    @abc.abstractmethod
    def template(self, data: Multivariate | None) -> P:
        """The shapes of the parameters. Without data, those for `dim` variables."""

    @abc.abstractmethod
    def _process(self, params: Params) -> VectorProcess:
        """The process at `params`."""

    def _well_conditioned(self, params: Params) -> VectorProcess:
        """A process of the same variables, with a state that a filter loses few digits of."""
        return self._process(params)

    @abc.abstractmethod
    def _state_plan(self, data: Multivariate) -> StatePlan:
        """What the state must hold for a series or a batch."""

    @property
    @abc.abstractmethod
    def _width(self) -> int:
        """The number of series in the autoregression."""

    @property
    def _is_stationary(self) -> bool:
        return True

    def _variables(self, data: Multivariate | None) -> int:
        """The number of variables: `dim`, or else that of the data."""
        if data is None and self.dim is None:
            raise ValueError(f"{self} was given no dim=, so it needs data to know its size")
        return self.dim or cast(Multivariate, data).dim

    def _with_dim(self, dim: int) -> Self:
        """The model for so many variables, if it was not told their number."""
        return self if self.dim else replace(self, dim=dim)

    def _series_names(self, data: Multivariate) -> tuple[Name, ...] | None:
        """Those of the series in the autoregression."""
        return data.variables

    def _filtering(
        self, params: Params, data: Multivariate, plan: StatePlan
    ) -> tuple[Matrices, Schedule]:
        """The arguments of the filter."""
        return system_of(self._well_conditioned(params), data._panel(), plan)

    def _noise(self, key: Array, params: Params, periods: int, shocks: Shocks) -> Noise:
        return self._process(params).noise(key, periods, shocks)

    def _drawn(self, key: Array, params: Params, like: Multivariate, noise: Noise | None) -> Array:
        """What every window of the panel observes of a simulated path."""
        panel = like._panel()
        return panel.observe(self._well_conditioned(params).draw(key, len(panel.x), noise))

    def _smoothed(
        self, params: Params, data: Multivariate, plan: StatePlan, part: int, before: int
    ) -> Projection:
        """The variables (`part` 0) or the factors (1), from `before` periods ahead of the data."""
        posterior = ConditionedProcess(self._well_conditioned(params), data._panel(before), plan)
        return project(posterior, part, data.lead)

    @abc.abstractmethod
    def _state_reading(self, params: Params) -> tuple[Array, Array | float]:
        """The loading and the mean that turn the filter's newest entries into `states`."""

    def _relations(self, panel: Panel, data: Multivariate) -> Relations:
        """The regressions that show whether a variable of a standard panel follows from others."""
        k = jnp.pad(data.k, ((data.lead, 0), (0, 0)))
        return relations(jax.lax.stop_gradient(panel), k, self.p, self._most_regressors)

    def _check_size(self) -> None:
        if self.dim is None:
            return
        check_size("the number of variables", self.dim, MAX_VARIABLES)
        check_size("the size of the state", self.p * self._width, MAX_VECTOR_STATE)
        check_size("the number of parameters", self._entries, MAX_PARAMETERS)
        if self.shortest_cycle:
            check_size(
                "with shortest_cycle, the number of roots", self.p * self._width, _MOST_ROOTS
            )

    @property
    def _has_slow_constraint(self) -> bool:
        """Whether `ar` is held to `shortest_cycle`, which otherwise only admits optima."""
        return bool(self.shortest_cycle) and self._width == 1 and self._is_stationary

    @property
    def _ar_constraint(self) -> AbstractConstraint:
        return SlowCycles(self.shortest_cycle) if self._has_slow_constraint else StationaryVAR()  # type: ignore[arg-type]

    def _roots(self, params: Params, compiled: bool = False) -> Complex[Array, " roots"]:
        """All of the process's roots. `compiled` code leaves out more than `_MOST_ROOTS`."""
        if compiled and self.p * params.ar.shape[-1] > _MOST_ROOTS:
            return jnp.zeros(1, complex)
        return var_roots(params.ar)

    def _cycle_to_exclude(self, params: Params, rival: Params, data: Multivariate) -> float | None:
        windows = _windows(data)
        cycle = 2 * windows.max()
        roots = map(self._roots, jax.device_get((params, rival)))
        ours, theirs = (abs(own[too_fast(own, cycle)]).sum() for own in roots)
        # A fast root that both have may be one that a finer variable shows.
        helps = abs(ours - theirs) > 0.05 or (ours and windows.min() > 1)
        return cycle if helps and cycle > (self.shortest_cycle or 2) else None

    @property
    def _entries(self) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self.template(None)))

    def _state_size(self, data: Multivariate, plan: StatePlan) -> int:
        return (
            plan.lags * self._with_dim(data.dim)._width
            + len(plan.carried)
            + len(total_slots(data.hows))
        )

    def prepare(self, data: Any) -> Multivariate:
        data = as_multivariate(data, self.dim)
        if self.dim is None:
            self._with_dim(data.dim)._check_size()
        if self._is_stationary:
            data._refuse_regressors(self)
        return data

    def plan(self, data: Multivariate) -> StatePlan:
        return self._plan(data, 0)

    def _plan(self, data: Multivariate, more: int) -> StatePlan:
        """The plan, if it is within the limits for `more` periods than the data have."""
        plan = self._state_plan(data)
        m = self._state_size(data, plan)
        advice = "Each variable that is a sum, a mean or a growth rate adds to it."
        check_size("the size of the state", m, MAX_VECTOR_STATE, advice)
        cells = (data.span() + data.lead + more) * m * (m + len(data.owners))
        check_size("the number of values that the filter keeps", cells, MAX_CELLS // 8)
        return plan

    def workload(self, data: Multivariate, plan: Any) -> int:
        m = self._state_size(data, plan)
        return (
            data.span() * m * (m + len(data.owners)) // 2 + self._with_dim(data.dim)._entries ** 2
        )

    def start(self, data: DataLike) -> Params:
        data = self.prepare_one(data)
        return _start(self, data.unlabelled(), self.plan(data))

    def _checked(self, params: Params, data: DataLike) -> Multivariate:
        data = self.prepare_one(data)
        self.check_params(params, data)
        return data

    def loglik_terms(self, params: P, data: DataLike) -> Float[Array, " n"]:
        return on_host(lambda terms: terms.ravel(), self._innovations(params, data)[0])

    def _innovations(self, params: Params, data: DataLike) -> tuple[Array, Array]:
        data = self._checked(params, data)
        grown = padded(data, params)
        return first_rows(_terms(self, params, grown, self.plan(grown)), data.span())

    def residuals(self, params: P, data: DataLike) -> Float[Array, "periods columns"]:
        """Standardised innovations, laid out as `data.x`.

        Each is conditional on earlier periods, and on the earlier variables of its own period.
        """
        return self._innovations(params, data)[1]

    def simulate(
        self, key: Array, params: P, like: DataLike, *, shocks: Shocks = None
    ) -> Multivariate:
        """New data with the windows and missing values of `like`, from a stationary start.

        A VAR in levels starts instead from the presample of `like`, whose values it keeps.

        Args:
            shocks: `shocks(key, shape)` draws every shock of the process, in place of standard
                normal ones. The start stays normal.
        """
        like = self._checked(params, like)
        # The function is called here: a compiled program would keep what it read when traced.
        drawn = (
            self._noise(key, params, like.lead + like.span(), shocks)
            if shocks is not None
            else None
        )
        return replace(like, x=_draw(self, key, params, like.unlabelled(), drawn))

    def smooth(self, params: P, data: DataLike, *, before: int = 0, after: int = 0) -> Projection:
        """Every variable in every fine period, from `before` the data to `after` them."""
        return self._project(params, data, 0, -check_integer("before", before), after)

    def forecast(
        self, params: P, data: DataLike, h: int, *, exog: Numbers | None = None
    ) -> Projection:
        """Every variable in the `h` fine periods after the last window of any.

        Args:
            exog: The regressors in those periods, shape `(h, regressors)`; by default the data's.
        """
        data, h = self.prepare_one(data), check_integer("h", h, 1)
        if exog is not None:
            data = with_future(data, exog, h)
        return self._project(params, data, 0, data.span(), h)

    def states(
        self, params: P, data: DataLike, *, filtered: bool = False, after: int = 0
    ) -> Projection:
        """The series of the autoregression: a VAR's variables, or the factors.

        Args:
            filtered: Use only the windows that have ended by each period; by default all. The
                presample of a VAR in levels is then NaN.
            after: Periods to add after the data; none by default.
        """
        return self._project(params, data, self._states_part, 0, after, bool(filtered))

    def _project(
        self,
        params: Params,
        data: DataLike,
        part: int,
        first: int,
        after: int,
        filtered: bool = False,
    ) -> Projection:
        data, after = self._checked(params, data), check_integer("after", after)
        before, stop = max(-first, 0), data.span() + after
        self._plan(data, before + after)
        check_exog_covers(data, 0, stop)
        grown = padded(data, params, rows=stop)
        plan = self._plan(grown, before)
        found = (
            _filtered(self, params, grown, plan)
            if filtered
            else _project(self, params, grown, plan, part, before)
        )
        found = found.between(before + first, before + stop)
        labels = {"columns": data.variables, "in_logs": data._in_logs}
        labels = {"columns": self._series_names(data)} if part else labels
        return replace(found, dates=span_of(data.dates, first, stop), origin=first, **labels)

    def describe_defect(self, code: int, data: Multivariate) -> str:
        if code >= Defect.MODEL:
            name = _column_name(data.exog_names, code - Defect.MODEL)
            return f"after the presample, {name} is constant or follows from the earlier ones"
        text = super().describe_defect(code, data)
        defects, _, found = self._screen(data)
        if code == Defect.DEPENDENT and found.exact.any():
            relation = describe_relation(found, _names(data))
            return f"{relation}, so the likelihood has no maximum; leave it out"
        if code == Defect.SPURIOUS and self.shortest_cycle:
            return describe_excluded(self.shortest_cycle)
        if code == Defect.SPURIOUS or code not in defects:
            return text
        text = "the series has fewer than three values" if code == Defect.TOO_SHORT else text
        return f"variable {_names(data)[int(np.argmax(defects == code))]}: {text}"

    def describe_note(self, number: int, data: Multivariate) -> str:
        text = super().describe_note(number, data)
        if number == ALIASING_NOTE and (window := _windows(data).min()) > 1:
            return f"{text}; shortest_cycle={2 * window:g} excludes them"
        if number == TREND_NOTE and (drifts := self._screen(data)[1]).any():
            first, *more = dict.fromkeys(np.array(_names(data))[list(data.owners)][drifts])
            return text.replace("a variable", f"variable {first}", 1) + (
                f". The same goes for {', '.join(more)}" if more else ""
            )
        if number == DEPENDENT_NOTE and (found := self._screen(data)[2]).exact.any():
            return describe_relation(found, _names(data)) + text[text.index(",") :]
        return text

    def _screen(self, data: Multivariate) -> tuple[Array, Array, Relations]:
        return jax.device_get(_screened(self, padded(data)))

    def _axis_names(self, leaf: str, data: Multivariate) -> dict[int, tuple[Name, ...]]:
        """The labels along those axes of a parameter that have any."""
        return dict.fromkeys(self._variable_axes.get(leaf, ()), data.variables)

    def entry_labels(self, names: list[str], data: Multivariate) -> list[str]:
        def label(name: str) -> str:
            leaf, *index = re.findall(r"\w+", name)
            for axis, own in self._axis_names(leaf, data).items():
                index[axis] = str(own[int(index[axis])])
            return f"{leaf}[{','.join(index)}]"

        return list(map(label, names)) if data.variables else names


@when_known
def require(constraint: AbstractConstraint, name: str, value: Params, rule: str) -> None:
    """Refuse a known parameter value that breaks its constraint."""
    with jax.ensure_compile_time_eval():
        if not constraint.contains(value):
            raise ValueError(f"{name} must {rule}; got {np.asarray(value).tolist()}")


def _windows(data: Multivariate) -> Float[np.ndarray, " columns"]:
    """The median number of periods from one value to the next, in each column that has two."""
    rows = (np.flatnonzero(seen) for seen in ~np.isnan(data.x).T)
    return np.array([np.median(np.diff(own)) for own in rows if len(own) > 1] or [1.0])


def _names(data: Multivariate) -> list[str]:
    return list(map(repr, data.variables or range(data.dim)))


@compiled
def _screened(model: AbstractVectorModel, data: Multivariate) -> tuple[Array, Array, Relations]:
    """Each variable's defect, whether each column trends, and the relations."""
    found = standardise(data._panel())
    return found.defects, trending(found.panel), model._relations(found.panel, data)


@compiled
def _start(model: AbstractVectorModel, data: Multivariate, plan: StatePlan) -> Params:
    objective = model.objective(data, None, None, plan)
    return objective.units.outward(take(objective.starts(jax.random.key(0), 1), 0))


@compiled
def _terms(
    model: AbstractVectorModel, params: Params, data: Multivariate, plan: StatePlan
) -> tuple[Array, Array]:
    system, schedule = model._filtering(params, data, plan)
    found = vector_filter(system, schedule)
    residuals = jnp.where(schedule.seen > 0, found.innovations / jnp.sqrt(found.variances), jnp.nan)
    return found.terms(schedule.seen)[data.lead :], residuals[data.lead :]


@compiled
def _draw(
    model: AbstractVectorModel, key: Array, params: Params, like: Multivariate, noise: Noise | None
) -> Array:
    return jnp.where(like._panel().seen, model._drawn(key, params, like, noise), jnp.nan)[
        like.lead :
    ]


@compiled
def _project(
    model: AbstractVectorModel,
    params: Params,
    data: Multivariate,
    plan: StatePlan,
    part: int,
    before: int,
) -> Projection:
    return model._smoothed(params, data, plan, part, before)


@compiled
def _filtered(
    model: AbstractVectorModel, params: Params, data: Multivariate, plan: StatePlan
) -> Projection:
    system = model._filtering(params, data, plan)
    return project_filtered(*system, *model._state_reading(params), data.lead)
