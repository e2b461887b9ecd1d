"""The parameters of a switching autoregression, and their standard units."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._trees import replace, take
from .._objective import AbstractUnits

SIGMA_FLOOR = 1e-4
"""The least `sigma`, as a fraction of the residual standard deviation of a single regime."""


class SwitchingParams(eqx.Module):
    """The parameters of `MarkovSwitchingAR`. What does not switch is repeated for each regime.

    What the model lacks is `None`: `intercept` or `mean`, and `beta` or `gamma` without such data.
    """

    intercept: Float[Array, " regimes"]
    mean: Float[Array, " regimes"] | None = eqx.field(default=None, kw_only=True)
    ar: Float[Array, "regimes p"]
    beta: Float[Array, "regimes regressors"] | None = eqx.field(default=None, kw_only=True)
    sigma: Float[Array, " regimes"]
    transition: Float[Array, "regimes regimes"]
    gamma: Float[Array, "regimes regimes drivers"] | None = eqx.field(default=None, kw_only=True)


def level_of(params: SwitchingParams) -> Float[Array, " regimes"]:
    """The intercepts or the means, whichever the model has."""
    return params.intercept if params.mean is None else params.mean


def with_level(
    params: SwitchingParams, level: Float[Array, " regimes"] | None, *, mean: bool
) -> SwitchingParams:
    """The same parameters with these means, or else these intercepts."""
    return replace(params, intercept=None if mean else level, mean=level if mean else None)


def reordered(params: SwitchingParams, order: Array) -> SwitchingParams:
    """The same process with its regimes in another order."""
    rows = take(params, order)
    gamma = None if rows.gamma is None else rows.gamma[:, order]
    return replace(rows, transition=rows.transition[:, order], gamma=gamma)


def driven(
    transition: Float[Array, "regimes regimes"],
    gamma: Float[Array, "regimes regimes drivers"],
    z: Float[Array, "*n drivers"],
) -> Float[Array, "*n regimes regimes"]:
    """Rows in proportion to `transition[i, j] * exp(gamma[i, j] @ z)`: Filardo's (1994) logit."""
    index = (gamma * z[..., None, None, :]).sum(-1)
    top = lax.stop_gradient(jnp.where(transition > 0, index, index.min(-1, keepdims=True)))
    # Only an impossible move can lie above the top. The cap keeps its `exp` finite.
    odds = transition * jnp.exp(jnp.minimum(index - top.max(-1, keepdims=True), 100.0))
    mass = odds.sum(-1, keepdims=True)
    return odds / jnp.where(mass == 0, 1.0, mass)


class Switches(NamedTuple):
    """Which parameters differ between regimes."""

    level: bool
    ar: bool
    sigma: bool
    beta: tuple[bool, ...] = ()


class Columns(NamedTuple):
    """Columns less `centre`, over `scale`. Without a centre they keep their origin."""

    centre: Float[Array, " columns"] | None
    scale: Float[Array, " columns"]

    def standard(self, values: Float[Array, "n columns"]) -> Float[Array, "n columns"]:
        """The columns in these units."""
        return (values if self.centre is None else values - self.centre) / self.scale


class SwitchingUnits(AbstractUnits):
    """The series less `centre`, over `scale`; and the regressors and drivers likewise."""

    centre: Float[Array, ""]
    scale: Float[Array, ""]
    offset: Float[Array, ""]
    regressors: Columns | None = None
    drivers: Columns | None = None

    def _origin(self, natural: SwitchingParams) -> Array:
        """The natural intercepts or means that are zero in standard units."""
        origin = self.centre * (1 - natural.ar.sum(-1)) if natural.mean is None else self.centre
        if natural.beta is None or self.regressors is None or self.regressors.centre is None:
            return origin
        return origin - (natural.beta * self.regressors.centre).sum(-1)

    def outward(self, params: SwitchingParams) -> SwitchingParams:
        out = replace(params, sigma=self.scale * params.sigma)
        if self.regressors and params.beta is not None:
            out = replace(out, beta=params.beta * self.scale / self.regressors.scale)
        if self.drivers and params.gamma is not None:
            out = replace(out, gamma=(gamma := params.gamma / self.drivers.scale))
            if self.drivers.centre is not None:
                out = replace(out, transition=driven(out.transition, gamma, -self.drivers.centre))
        level = self.scale * level_of(params) + self._origin(out)
        return with_level(out, level, mean=params.mean is not None)

    def inward(self, params: SwitchingParams) -> SwitchingParams:
        own = replace(params, sigma=params.sigma / self.scale)
        if self.regressors and params.beta is not None:
            own = replace(own, beta=params.beta * self.regressors.scale / self.scale)
        if self.drivers and params.gamma is not None:
            own = replace(own, gamma=params.gamma * self.drivers.scale)
            if (centre := self.drivers.centre) is not None:
                own = replace(own, transition=driven(own.transition, params.gamma, centre))
        level = (level_of(params) - self._origin(params)) / self.scale
        return with_level(own, level, mean=params.mean is not None)
