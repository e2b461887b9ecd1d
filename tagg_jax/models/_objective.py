"""One series' likelihood as the fitting engine sees it: in standard units, ready to repeat."""

import abc
import enum
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._arrays import Either, namespace
from .._trees import flatten, unflatten
from ..data._base import AbstractData
from ._constraints import AbstractConstraint

if TYPE_CHECKING:
    from ._base import AbstractModel

Params = PyTree[Float[Array, "..."]]
"""The parameters of whatever model is at hand."""

Mask = PyTree[Bool[np.ndarray, "..."]]
"""The same pytree, true at the entries that are fixed."""

Constraints = PyTree[AbstractConstraint]
"""The same pytree with a constraint for each array, or a list of those."""

Stats = PyTree[Float[Array, "..."]]
"""What an objective's pass over the data leaves, such as innovations and their variances."""

Scalar = Float[Array, ""]

Check = tuple[Bool[Either, "*batch"] | bool, Int[Either, "*batch"] | int]
"""A condition, and the code that it stands for."""

RETRIES = 4
"""Further starts for a series whose first ones failed or left doubt."""


class Defect(enum.IntEnum):
    """Why a series cannot be fitted. Models number their own causes from `MODEL` upwards."""

    NONE = 0
    EMPTY = 1
    TOO_SHORT = 2
    CONSTANT = 3
    INFINITE = 4
    SPURIOUS = 5
    OUT_OF_RANGE = 6
    DEPENDENT = 7
    PRIOR = 14
    """This and the codes above it are mistakes in the call."""
    BOUNDS = 15
    MODEL = 16


class Review(NamedTuple):
    """A model's opinion of an estimate."""

    unidentified: Bool[Array, ""] | bool = False
    """Other parameter values explain the data as well."""

    doubtful: Bool[Array, ""] | bool = False
    """A better optimum is likely enough to try more starts."""

    notes: Int[Array, ""] | int = 0
    """Bit `i` is set when `model.notes[i]` applies."""


class AbstractUnits(eqx.Module):
    """An invertible map between standard and natural parameters.

    Its arrays must not carry gradients (`lax.stop_gradient`): any choice of units gives the same
    fit. If it mixes fixed entries with free ones, `holding` and the objective's `constraints` must
    allow for that.
    """

    offset: eqx.AbstractVar[Scalar]
    """The natural log-likelihood less the standard one."""

    @abc.abstractmethod
    def outward(self, params: Params) -> Params:
        """From standard to natural units."""

    @abc.abstractmethod
    def inward(self, params: Params) -> Params:
        """From natural to standard units."""

    def holding(self, params: Params, fixed: Float[Array, " entries"], mask: np.ndarray) -> Params:
        """Standard `params`, whose natural entries under `mask` are `fixed` and move with them."""
        given = flatten(self.inward(unflatten(params, fixed)))
        return unflatten(params, jnp.where(mask, given, flatten(params)))


class NaturalUnits(AbstractUnits):
    """No change of units."""

    offset: Scalar = eqx.field(default_factory=lambda: jnp.zeros(()))

    def outward(self, params: Params) -> Params:
        return params

    def inward(self, params: Params) -> Params:
        return params


class AffineUnits(AbstractUnits):
    """`natural = shift + scale * standard`, entry by entry."""

    shift: Params
    scale: Params
    offset: Scalar

    def outward(self, params: Params) -> Params:
        return jax.tree.map(lambda p, a, b: a + b * p, params, self.shift, self.scale)

    def inward(self, params: Params) -> Params:
        return jax.tree.map(lambda p, a, b: (p - a) / b, params, self.shift, self.scale)


class AbstractObjective(eqx.Module):
    """Built once per series by `model.objective`, so it holds whatever need not be recomputed.

    Every parameter here is in standard units. An evaluation is
    `terms(profile(params, stats), stats)` with `stats = filter(params)`.
    """

    units: eqx.AbstractVar[AbstractUnits]

    profiled: ClassVar[tuple[str, ...]] = ()
    """Leaves that `profile` finds in closed form. `filter` must not read them."""

    forward_directions: ClassVar[int] = 8
    """The most coordinates for which two forward passes find the Hessian faster than one forward
    and one in reverse."""

    rests_at_zero: ClassVar[tuple[str, ...]] = ()
    """Leaves whose zeros in the last of the `alias_starts` stay zero, so that no cycle can hide.

    This stands in for `without_aliases` where nothing is profiled. `review` must call an
    estimate that has a hidden cycle `doubtful`."""

    has_score: ClassVar[bool] = False
    """Whether `score` replaces a forward pass for each coordinate. Nothing is then profiled."""

    @property
    def retries(self) -> int:
        """How many more starts a doubtful estimate is worth."""
        return RETRIES

    def score(self, params: Params) -> tuple[Scalar, Params, Float[Array, "entries entries"]]:
        """The log-likelihood, its gradient, and a positive definite guess at the information."""
        raise NotImplementedError

    @abc.abstractmethod
    def filter(self, params: Params) -> Stats:
        """The costly pass over the data: a pytree of float arrays."""

    def terms(self, params: Params, stats: Stats) -> Float[Array, " n"]:
        """The log-likelihood of each observation, zero for those that do not count."""
        return stats

    def profile(self, params: Params, stats: Stats) -> Params:
        """`params` with the free entries of the `profiled` leaves at their best values."""
        return params

    def outer_product(
        self, scores: Float[Array, "d n"], params: Params, directions: Float[Array, "d entries"]
    ) -> Float[Array, "d d"]:
        """The information along some `directions`, from the slopes of the terms along them."""
        return scores @ scores.T

    @abc.abstractmethod
    def starts(self, key: Array, count: int) -> Params:
        """Up to `count` starts along a leading axis, the most promising first.

        The engine makes up any shortfall by scattering points around the first.
        """

    @abc.abstractmethod
    def nobs(self) -> Int[Array, ""]:
        """The number of observations that count."""

    @abc.abstractmethod
    def defect(self) -> Int[Array, ""]:
        """A `Defect`. The engine adds `TOO_SHORT` by comparing `nobs` with the parameters."""

    def for_search(self) -> "AbstractObjective":
        """The same objective, free to be faster by supporting forward derivatives only."""
        return self

    def constraints(self, declared: Constraints) -> Constraints:
        """The model's constraints, or equal ones whose coordinates suit this objective better."""
        return declared

    def admissible(self, params: Params) -> Bool[Array, ""] | bool:
        """False for a spurious optimum, such as a collapsed variance. Any other one beats it."""
        return True

    def canonical(self, params: Params) -> Params:
        """The one among equivalent parameters to report. Not called when entries are fixed."""
        return params

    def review(self, params: Params, loglik: Scalar, others: Float[Array, " starts"]) -> Review:
        """Judge the best estimate. `others` has each start's log-likelihood (-inf if not run)."""
        return Review()

    def aliasing_possible(self) -> Bool[Array, ""] | None:
        """Whether the windows can hide dynamics. With `None`, no rival is looked for."""
        return None

    def dynamics(self, params: Params) -> Float[Array, " marks"]:
        """Numbers on the scale of AR coefficients that tell an estimate from a rival."""
        raise NotImplementedError

    def alias_starts(self, first: Params) -> tuple[Params, Bool[Array, " aliases"]] | None:
        """Starts at roots that windows can alias, given the `first` start; and which are needed."""
        return None

    def without_aliases(self, params: Params) -> Params | None:
        """`params` without the cycles that the windows hide, but for the `profiled` leaves."""
        return None


class PlainObjective(AbstractObjective):
    """A model's own likelihood on its data as given."""

    model: "AbstractModel"
    data: AbstractData
    units: AbstractUnits

    def filter(self, params: Params) -> Float[Array, " n"]:
        if self.model.has_terms:
            return self.model.loglik_terms(params, self.data)
        return self.model.loglik(params, self.data)[None]

    def starts(self, key: Array, count: int) -> Params:
        return jax.tree.map(lambda a: jnp.asarray(a, float)[None], self.model.start(self.data))

    def nobs(self) -> Int[Array, ""]:
        return (~jnp.isnan(self.data.values)).sum()

    def defect(self) -> Int[Array, ""]:
        return defect_of(self.data.values)


class AbstractWrapper(AbstractObjective):
    """Another function of the parameters, searched in the units and from the starts of `base`."""

    base: eqx.AbstractVar[AbstractObjective]

    @property
    def retries(self) -> int:
        return self.base.retries

    def starts(self, key: Array, count: int) -> Params:
        return self._completed(self.base.starts(key, count))

    def _completed(self, starts: Params) -> Params:
        if not (base := self.base).profiled:
            return starts
        return jax.vmap(lambda one: base.profile(one, base.filter(one)))(starts)

    def aliasing_possible(self) -> Bool[Array, ""] | None:
        return self.base.aliasing_possible()

    def dynamics(self, params: Params) -> Float[Array, " marks"]:
        return self.base.dynamics(params)

    def alias_starts(self, first: Params) -> tuple[Params, Bool[Array, " aliases"]] | None:
        found = self.base.alias_starts(first)
        return found and (self._completed(found[0]), found[1])

    def without_aliases(self, params: Params) -> Params | None:
        slow = self.base.without_aliases(params)
        return None if slow is None else self.base.profile(slow, self.base.filter(slow))

    def nobs(self) -> Int[Array, ""]:
        return self.base.nobs()

    def defect(self) -> Int[Array, ""]:
        return self.base.defect()

    def constraints(self, declared: Constraints) -> Constraints:
        return self.base.constraints(declared)

    def admissible(self, params: Params) -> Bool[Array, ""] | bool:
        return self.base.admissible(params)


class ReplacedObjective(AbstractWrapper, PlainObjective):
    """A subclass's own likelihood, in place of that of its `base`."""

    base: AbstractObjective

    def filter(self, params: Params) -> Float[Array, " n"]:
        terms = super().filter(self.units.outward(params))
        return terms - self.units.offset / len(terms)


def defect_of(values: Float[Array, "n *columns"], *, each: bool = False) -> Int[Array, "..."]:
    """The defects that need no model to see: no values, infinite ones, or an unusable range.

    With `each`, the columns are separate series, and each gets a code.
    """
    xp = namespace(values) if each else jnp
    seen = ~xp.isnan(values)
    count = seen.sum(0)
    spread = xp.where(seen, values, -np.inf).max(0) - xp.where(seen, values, np.inf).min(0)
    checks = (
        (count == 0, Defect.EMPTY),
        (xp.isinf(values).any(0), Defect.INFINITE),
        (count < 2, Defect.TOO_SHORT),
        (spread == 0, Defect.CONSTANT),
        ((spread > 1e130) | (spread < 1e-130), Defect.OUT_OF_RANGE),
    )
    return first_defect(*((found if each else found.any(), code) for found, code in checks))


def first_defect(*checks: Check) -> Int[Array, "..."]:
    """The code of the first (condition, code) pair whose condition holds."""
    xp = namespace(checks)
    code: Any = np.zeros((), int)
    for condition, found in reversed(checks):
        code = xp.where(condition, int(found) if isinstance(found, enum.IntEnum) else found, code)
    return code
