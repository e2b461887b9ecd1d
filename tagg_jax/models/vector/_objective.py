"""The likelihood of several variables in standard units, with its gradient."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.roots import var_roots
from ..._trees import replace
from ...statespace._panel import Panel, at_rows
from ...statespace._vector_filter import Matrices, Schedule, vector_filter, vector_gradient
from ...statespace._vector_process import StatePlan, VectorProcess, system_of
from .._cycles import too_fast
from .._objective import (
    AbstractObjective,
    AbstractUnits,
    Defect,
    Params,
    Review,
    Scalar,
    first_defect,
)
from ._aliases import spacing
from ._screening import trending


class StandardPanel(NamedTuple):
    """A panel whose variables have a mean near 0 and a variance near 1 on the fine clock."""

    panel: Panel
    centre: Float[Array, " n"]
    scale: Float[Array, " n"]
    offset: Scalar
    defects: Int[Array, " n"]


def standardise(panel: Panel) -> StandardPanel:
    """Take out each variable's own units."""
    known = lax.stop_gradient(panel)
    count, squares = known.by_variable(1.0), known.by_variable(known.ones**2)
    centre = known.by_variable(known.ones * known.x) / jnp.where(squares > 0, squares, 1.0)
    # A window's variance lies between that for independent periods and that for equal ones.
    length = known.weigh(jnp.ones(known.x.shape), 2)
    typical = jnp.sqrt(length * jnp.maximum(length, known.ones**2))
    scale = jnp.sqrt(known.by_variable(known.errors(centre) ** 2 / typical) / count)
    defects = first_defect(
        (count == 0, Defect.EMPTY),
        (known.by_variable(jnp.isinf(known.x)) > 0, Defect.INFINITE),
        (count < 3, Defect.TOO_SHORT),
        (scale <= 1e-14 * jnp.abs(centre), Defect.CONSTANT),
        (~((scale < 1e130) & (scale > 1e-130)), Defect.OUT_OF_RANGE),
    )
    panel = replace(panel, x=panel.errors(centre) / panel.by_column(scale))
    return StandardPanel(panel, centre, scale, -(count * jnp.log(scale)).sum(), defects)


def filled(
    panel: Panel, inverse: Float[Array, "n n"] | None = None
) -> tuple[Float[Array, "periods n"], Array]:
    """A rough fine series of unit variance, and the number of periods in which it is not zero.

    Each period has the value of the window that it lies in, and zero where there is none. With
    the `inverse` of a basis, these are the coordinates in that basis.
    """
    fine = panel.fine(jnp.nan)
    known = ~jnp.isnan(fine)
    fine, count = jnp.where(known, fine, 0.0), known.any(1).sum()
    if inverse is not None:
        fine = jnp.where((~known) @ (inverse != 0).T, 0.0, fine @ inverse.T)
    return fine / jnp.sqrt((fine**2).sum(0) / count + 1e-300), count


def hides_sign(panel: Panel) -> Bool[Array, " n"]:
    """Which variables are weighed in even periods only, or in odd ones only."""
    weighed = (panel.weight != 0) & at_rows(panel.seen, panel.end)
    parity = np.arange(len(weighed)) % 2 == np.arange(2)[:, None]
    return (1.0 * parity @ weighed @ panel.membership == 0).any(0)


def may_alias(panel: Panel) -> Bool[Array, ""]:
    """Whether no variable has values in two periods running."""
    return ~(panel.seen[1:] & panel.seen[:-1]).any()


NOTES = (
    "no variable is seen in two periods running, so faster cycles may explain the data as well",
    "a variable trends or wanders, but the model is stationary and pulls its forecasts back to a "
    "fixed mean; fit differences or growth rates, with how='growth' for a slow variable's, "
    "or VAR(stationary=False)",
    "a variable follows exactly from others, which the model ignores, so its forecasts will not "
    "agree with theirs; leave it out",
    "over a quarter of the values lie in the presample, which lasts until every variable has run "
    "for p periods, and do not count; leave out a variable that starts late, or use fewer lags",
)
ALIASING_NOTE, TREND_NOTE, DEPENDENT_NOTE, PRESAMPLE_NOTE = range(4)


def first_defect_of(defects: Int[Array, " n"], singular: Bool[Array, " n"]) -> Int[Array, ""]:
    """The first variable's defect; else whether some are `singular`: need no shock of their own."""
    own = defects[jnp.argmax(defects > 0)]
    return first_defect((own > 0, own), (singular.any(), Defect.DEPENDENT))


class AbstractVectorObjective(AbstractObjective):
    """One backward pass gives the whole gradient, however many parameters there are."""

    units: AbstractUnits
    panel: Panel
    problem: Int[Array, ""]
    dependent: Bool[Array, ""]
    """Whether a variable follows exactly from others."""
    model: Any = eqx.field(static=True)
    plan: StatePlan = eqx.field(static=True)

    has_score: ClassVar[bool] = True
    rests_at_zero: ClassVar[tuple[str, ...]] = ("ar", "rho")
    moves_readings: ClassVar[bool] = False
    """Whether what the values read of the state depends on the parameters."""

    @abc.abstractmethod
    def information(self, params: Params, state_cov: Array) -> Float[Array, "entries entries"]:
        """Roughly minus the Hessian, given the stationary covariance of the state."""

    @property
    def counts(self) -> Float[Array, " n"]:
        """The number of values of each variable."""
        return self.panel.by_variable(jnp.ones(()))

    def _review(self, params: Params, mirrored: Bool[Array, ""]) -> Review:
        aliasing = may_alias(self.panel)
        if self.model.shortest_cycle:
            # Rounded, so that a few missing values do not count as longer windows.
            aliasing &= 2 * jnp.floor(spacing(self.panel).gap.min()) > self.model.shortest_cycle
        trends = self.model._is_stationary and trending(self.panel).any()
        notes = aliasing + 2 * trends + 4 * self.dependent
        seen = spacing(self.panel)
        roots = self.model._roots(params, compiled=True)
        hidden = seen.aliasing_possible & too_fast(roots, 2 * seen.gap.max()).any()
        return Review(mirrored, hidden, notes)

    def _process(self, params: Params) -> VectorProcess:
        return self.model._process(params)

    def _system(self, params: Params) -> tuple[Matrices, Schedule]:
        return system_of(self._process(params), self.panel, self.plan)

    def filter(self, params: Params) -> Float[Array, " n"]:
        system, schedule = self._system(params)
        return vector_filter(system, schedule).terms(schedule.seen).ravel()

    def score(self, params: Params) -> tuple[Scalar, Params, Float[Array, "entries entries"]]:
        system, pull, schedule = jax.vjp(self._system, params, has_aux=True)
        found = vector_filter(system, schedule)
        (gradient,) = pull(vector_gradient(system, schedule, found, readings=self.moves_readings))
        return found.terms(schedule.seen).sum(), gradient, self.information(params, system.start)

    def aliasing_possible(self) -> Bool[Array, ""]:
        return spacing(self.panel).aliasing_possible

    def admissible(self, params: Params) -> Bool[Array, ""] | bool:
        shortest = self.model.shortest_cycle
        # The constraint on a single series has seen to it.
        if shortest is None or self.model._has_slow_constraint:
            return True
        return ~too_fast(var_roots(params.ar), shortest).any()

    def nobs(self) -> Int[Array, ""]:
        return self.panel.seen.sum()

    def defect(self) -> Int[Array, ""]:
        return self.problem
