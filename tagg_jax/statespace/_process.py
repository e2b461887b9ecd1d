"""What the filters need to know of a linear Gaussian process on the fine clock."""

import abc
from typing import TYPE_CHECKING

import equinox as eqx
import jax
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._arrays import Either
from .._numerics.linalg import matmul
from ._windows import Windows

if TYPE_CHECKING:
    from ._innovations import Whitener
    from ._timeline import AbstractTimeline

Coefficients = Float[Array, " count"]


class AbstractDynamics(eqx.Module):
    """One fine period. With standard normal `e`,

        [state', y] = advance(state) + [shock, impact] @ e.

    Each observed value of `y` has a further error, of variance `noise`, if that is not `None`.
    """

    shock: eqx.AbstractVar[Float[Array, "m shocks"]]
    impact: eqx.AbstractVar[Float[Array, "variables shocks"]]
    noise: eqx.AbstractVar[Float[Array, " variables"] | None]

    @abc.abstractmethod
    def advance(
        self, states: Float[Array, "m c"]
    ) -> tuple[Float[Array, "m c"], Float[Array, "variables c"]]:
        """The next states, and the period's values, if there is no shock."""


class DenseDynamics(AbstractDynamics):
    """`state' = transition @ state` and `y = reading @ state`, before the shocks."""

    transition: Float[Array, "m m"]
    reading: Float[Array, "variables m"]
    shock: Float[Array, "m shocks"]
    impact: Float[Array, "variables shocks"]
    noise: Float[Array, " variables"] | None = None
    mean: Float[Array, " variables"] | None = None
    """Added to `y`, if it varies. One that does not is a regressor, and no part of the process."""

    def advance(self, states: Float[Array, "m c"]) -> tuple[Array, Array]:
        return matmul(self.transition, states), matmul(self.reading, states)


class AbstractProcess(abc.ABC):
    """A family of processes, indexed by a vector of coefficients.

    It is hashable and has no leaves, unless it is a module that holds its matrices as data.
    """

    def __init_subclass__(cls, **options: bool) -> None:
        super().__init_subclass__(**options)
        if not issubclass(cls, eqx.Module):
            jax.tree_util.register_static(cls)

    sparse: bool = False
    """Whether a period costs O(m^2) operations, and not O(m^3)."""

    variables: int = 1
    """The number of series that the process gives."""

    moving_pivots: bool = False
    """Whether the effect of the starting values depends on the coefficients."""

    varying: bool = False
    """Whether the dynamics follow the rows of `exog`, which are then no regressors."""

    anchored: bool = False
    """Whether the start belongs to period 0, so that a filter's clock can start at no other."""

    @property
    @abc.abstractmethod
    def count(self) -> int:
        """The number of coefficients."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The length of the state."""

    @property
    def shocks(self) -> int:
        """The number of shocks in a period."""
        like = jax.ShapeDtypeStruct((self.count,), float)
        return jax.eval_shape(lambda at: self.dynamics(at).shock, like).shape[1]

    @property
    @abc.abstractmethod
    def starts(self) -> int:
        """The number of unknown starting values."""

    @property
    @abc.abstractmethod
    def unit_roots(self) -> float:
        """The most roots that can lie together on or near the unit circle."""

    @property
    @abc.abstractmethod
    def absorbs_level(self) -> bool | Bool[Array, "*batch"]:
        """Whether the starting values can add any constant to the series."""

    @abc.abstractmethod
    def dynamics(self, coefficients: Coefficients) -> AbstractDynamics:
        """The step from one fine period to the next."""

    def changes(
        self, coefficients: Coefficients, periods: Int[Array, " steps"]
    ) -> dict[str, Array]:
        """By name, the fields of the dynamics that vary, with a row for each of some periods."""
        return {}

    def from_period(self, period: Int[Array, ""]) -> "AbstractProcess":
        """The process whose periods are counted from this one."""
        return self

    def start_mean(self, coefficients: Coefficients) -> Float[Array, " m"] | None:
        """The mean of the first state, given starting values of zero; `None` for zero."""
        return None

    @abc.abstractmethod
    def start_basis(self) -> Float[Either, "m starts"]:
        """The first state for each unit starting value."""

    @abc.abstractmethod
    def start_cov(self, coefficients: Coefficients) -> Float[Array, "m m"]:
        """The covariance of the first state, given starting values of zero."""

    def prior_cov(self, coefficients: Coefficients) -> Float[Array, "m m"]:
        """The same, or with any variance along `start_basis` added, which changes no result."""
        return self.start_cov(coefficients)

    def for_pivots(self, coefficients: Coefficients | None) -> Coefficients:
        """The coefficients at which to follow the starting values through the observations."""
        assert coefficients is not None
        return lax.stop_gradient(coefficients)

    @abc.abstractmethod
    def reach(self, coefficients: Coefficients, periods: Array) -> Float[Array, "..."]:
        """A rough bound on the effect of a unit starting value after so many periods."""

    def state_reach(self, coefficients: Coefficients, periods: Array) -> Float[Array, "..."]:
        """The same bound for an entry of the state."""
        return self.reach(coefficients, periods)

    def state_units(self) -> Float[Array, " m"] | float:
        """The units in which that bound holds for each entry."""
        return 1.0

    def whitener(
        self,
        timeline: "AbstractTimeline",
        windows: Windows,
        seen: Bool[Array, " n"],
        coefficients: Coefficients | None,
    ) -> "Whitener | None":
        """The filter of some windows, if the process has one of its own; see `whitener_on`."""
        return None

    def mean_column(self, windows: Windows) -> Float[Array, "*batch n"]:
        """What the windows observe of a unit `mean`."""
        return windows.polynomial(0)
