"""The shocks of a simulation: standard normal, or drawn by a user's function."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Shocks: TypeAlias = Callable[[Array, tuple[int, ...]], Array] | None
"""`shocks(key, shape)` draws independent values, which stand in for standard normal ones."""


def draw_shocks(shocks: Shocks, key: Array, shape: tuple[int, ...]) -> Float[Array, "..."]:
    """`shocks(key, shape)`, or standard normal draws without such a function."""
    if shocks is None:
        return jax.random.normal(key, shape)
    if not callable(shocks):
        raise TypeError(f"shocks must be a function of (key, shape); got {type(shocks).__name__}")
    drawn = jnp.asarray(shocks(key, shape), float)
    if drawn.shape != shape:
        raise ValueError(f"shocks(key, {shape}) must have that shape; got {drawn.shape}")
    return drawn
