"""Columns of regressors in standard units, and which of them say nothing new."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.linalg import semidefinite_factor


def column_moments(
    values: Float[Array, "rows *columns"], counted: Bool[Array, "..."]
) -> tuple[Float[Array, "*columns"], Float[Array, "*columns"]]:
    """Each column's mean and scale over the `counted` rows, without gradients.

    A constant's scale is so large that it standardises to 0.
    """
    values, count = lax.stop_gradient(values), jnp.maximum(counted.sum(0), 1)
    mean = jnp.where(counted, values, 0.0).sum(0) / count
    deviation = jnp.sqrt((jnp.where(counted, values - mean, 0.0) ** 2).sum(0) / count)
    return mean, jnp.where(deviation > 1e-14 * jnp.abs(mean), deviation, 1e30 * (1 + jnp.abs(mean)))


def redundant(columns: Float[Array, "rows m"]) -> Bool[Array, " m"]:
    """Which standardised columns are zero, or combinations of the earlier ones."""
    return jnp.diagonal(semidefinite_factor(columns.T @ columns)) < 1e-5
