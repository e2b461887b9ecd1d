"""The parameters of an unobserved components model, and the sets in which they lie."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._arrays import namespace
from .._constraints import AbstractConstraint, Free, Shape, Value

DEVIATIONS = ("level", "slope", "seasonal", "cycle", "sigma", "irregular", "noise")
"""The parameters that are standard deviations, and so carry the data's units."""

_LEAST_DECAY = 1e-4
"""The search takes `1 / damping - 1` no lower. An undamped cycle has no stationary distribution,
and on the way to one the search would follow a ridge without end."""

_KNEE = 0.1
"""The decay is searched on a log scale down to the square of this."""

_SLOWEST = 1e-5
"""The least frequency of a cycle, as a share of the greatest. It keeps the period finite."""

_INSIDE = 1e-3
"""How far from a bound's coordinate a start is put, since the gradient vanishes on it."""


class ComponentsParams(eqx.Module):
    """See `UnobservedComponents`. What the model lacks is zero or empty."""

    level: Float[Array, "*batch"]
    slope: Float[Array, "*batch"]
    seasonal: Float[Array, "*batch seasons"]
    cycle: Float[Array, "*batch"]
    damping: Float[Array, "*batch"]
    period: Float[Array, "*batch"]
    ar: Float[Array, "*batch p"]
    sigma: Float[Array, "*batch"]
    irregular: Float[Array, "*batch"]
    noise: Float[Array, "*batch"]
    beta: Float[Array, "*batch regressors"]


class Damping(AbstractConstraint):
    """A number from 0 up to 1, whose search ends just short of 1."""

    elementwise: ClassVar[bool] = True

    def constrain(self, free: Free, shape: Shape) -> Value:
        return 1 / (1 + _LEAST_DECAY + (_KNEE * jnp.sinh(free)) ** 2).reshape(shape)

    def unconstrain(self, value: Value) -> Free:
        decay = 1 / jnp.maximum(value.ravel(), _INSIDE) - 1 - _LEAST_DECAY
        return jnp.arcsinh(jnp.sqrt(jnp.maximum(decay, _INSIDE**2)) / _KNEE)

    def contains(self, value: Value) -> Bool[Array, ""]:
        return namespace(value).all((value >= 0) & (value < 1))

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        return jnp.abs(free) < _INSIDE


class Period(AbstractConstraint):
    """A period of at least 2, searched by its frequency among those from `shortest` up."""

    shortest: Float[Array, ""] | float = 2.0
    elementwise: ClassVar[bool] = True

    def constrain(self, free: Free, shape: Shape) -> Value:
        share = jnp.sqrt(jnp.sin(free) ** 2 + (_SLOWEST * jnp.cos(free)) ** 2)
        return (self.shortest / jnp.minimum(share, 1.0)).reshape(shape)

    def unconstrain(self, value: Value) -> Free:
        return jnp.arcsin(jnp.clip(self.shortest / value.ravel(), _INSIDE, math.cos(0.1)))

    def contains(self, value: Value) -> Bool[Array, ""]:
        return namespace(value).all((value >= 2) & (value < np.inf))

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        share = jnp.abs(jnp.sin(free))
        return (share < 10 * _SLOWEST) | (share > 1 - 10 * _SLOWEST)
