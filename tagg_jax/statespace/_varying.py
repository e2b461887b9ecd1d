"""A user's system whose matrices change from period to period, along the rows of `exog`."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._numerics.kernel import scan
from .._numerics.linalg import matmul
from .._trees import replace
from ._linear_gaussian import SystemProcess
from ._process import AbstractProcess, Coefficients, DenseDynamics

_MADE_OF = {
    "transition": {"transition"},
    "reading": {"loading", "transition"},
    "shock": {"shock"},
    "impact": {"loading", "shock"},
    "noise": {"noise"},
    "mean": {"mean"},
}
"""The fields of a `LinearGaussian` that each field of its dynamics depends on."""


class VaryingProcess(eqx.Module, AbstractProcess):
    """The processes `family`, for one series."""

    family: SystemProcess
    drivers: Float[Array, "periods columns"]
    growth: Float[Array, " periods"]
    """The largest effect so far of a unit starting value on a state."""
    units: Float[Array, " m"]
    """The size of each diffuse state that moves the series by about one. A loading may be a
    regressor in any units, and a tolerance for all starting values must not depend on those."""
    first: Int[Array, ""] | int = 0
    """The period at which a filter's clock starts."""

    varying = anchored = True

    @staticmethod
    def of(
        family: SystemProcess,
        exog: Float[Array, "periods columns"],
        stop: Int[Array, ""],
        coefficients: Coefficients,
    ) -> "VaryingProcess":
        """For windows that end by `stop`. Rows of NaN are padding."""
        drivers = jnp.where(
            jnp.isnan(exog) & (jnp.arange(len(exog)) >= stop)[:, None], exog[0], exog
        )
        growth, units = jnp.ones(len(exog)), jnp.ones(family.size)
        if not family.starts:
            return VaryingProcess(family, drivers, growth, units)
        at, rows = lax.stop_gradient((coefficients, drivers))
        systems = jax.vmap(functools.partial(family.system, at))(rows)

        def move(effects: Array, own: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            effects = matmul(own[0], effects)
            return effects, (effects, matmul(jnp.abs(own[1]), jnp.abs(effects)))

        steps = systems.transition, systems.loading.reshape(len(rows), -1, family.size)
        on_states, on_series = scan(move, jnp.asarray(family.start_basis()), steps)[1]
        # The system of a row of padding may be NaN.
        growth = lax.cummax(jnp.fmax(jnp.abs(on_states).max((1, 2)), 1.0))
        sizes = on_series.max(1) / jnp.maximum(jnp.abs(on_states).max(1), 1.0)
        sizes = jnp.where((jnp.arange(len(rows)) < stop)[:, None], sizes, 0.0).max(0)
        units = units.at[np.flatnonzero(family.diffuse)].set(1 / jnp.where(sizes > 0, sizes, 1.0))
        return VaryingProcess(family, drivers, growth, units)

    @property
    def variables(self) -> int:
        return self.family.variables

    @property
    def moving_pivots(self) -> bool:
        return self.family.moving_pivots

    @property
    def count(self) -> int:
        return self.family.count

    @property
    def size(self) -> int:
        return self.family.size

    @property
    def starts(self) -> int:
        return self.family.starts

    @property
    def unit_roots(self) -> float:
        return self.family.unit_roots

    @property
    def absorbs_level(self) -> bool:
        return self.family.absorbs_level

    def from_period(self, period: Int[Array, ""]) -> "VaryingProcess":
        return replace(self, first=period)

    def dynamics(self, coefficients: Coefficients, period: Array | int = 0) -> DenseDynamics:
        """The step into a period."""
        row = self.drivers.at[jnp.asarray(self.first + period)].get(mode="clip")
        return self.family.dynamics(coefficients, row)

    def changes(
        self, coefficients: Coefficients, periods: Int[Array, " steps"]
    ) -> dict[str, Array]:
        each = jax.vmap(functools.partial(self.dynamics, coefficients))(periods)
        varied = (name for name, parts in _MADE_OF.items() if parts & set(self.family.varied))
        return {name: getattr(each, name) for name in varied}

    def start_basis(self) -> Float[Array, "m starts"]:
        return self.units[:, None] * self.family.start_basis()

    def start_mean(self, coefficients: Coefficients) -> Float[Array, " m"] | None:
        return self.family.start_mean(coefficients, self.drivers[0])

    def start_cov(self, coefficients: Coefficients) -> Float[Array, "m m"]:
        return self.family.start_cov(coefficients, self.drivers[0])

    def prior_cov(self, coefficients: Coefficients) -> Float[Array, "m m"]:
        cov = self.start_cov(coefficients)
        if not self.starts:
            return cov
        # As in `SystemProcess`, but in each state's own units.
        shock = lax.stop_gradient(self.dynamics(coefficients).shock) / self.units[:, None]
        return cov + (shock**2).max() * jnp.diag(self.units**2 * np.array(self.family.diffuse))

    def reach(self, coefficients: Coefficients, periods: Array) -> Float[Array, "..."]:
        return self.growth.at[periods].get(mode="clip")

    def state_units(self) -> Float[Array, " m"]:
        return self.units
