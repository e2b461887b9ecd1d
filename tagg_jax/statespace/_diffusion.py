"""A continuous-time autoregression in first-order form, and what a discretisation of it gives.

The state stacks `u, Du, ..., D^(r-1) u`. Under it stand the integrals, over the current interval,
of the variables that are observed as flows.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._numerics.linalg import matmul


class Discretisation(NamedTuple):
    """Over each interval, `new = transition @ old + shock`, and the shock has `covariance`."""

    transition: Float[Array, "rows size size"]
    covariance: Float[Array, "rows size size"]


class AbstractDiffusion(eqx.Module):
    """The exact law of the stacked state at discrete times; NaN unless the roots are stable."""

    @abc.abstractmethod
    def stationary(self) -> Float[Array, "state state"]:
        """The covariance of `u` and its derivatives."""

    @abc.abstractmethod
    def over(self, lengths: Float[Array, " rows"]) -> Discretisation:
        """The steps of the state and the integrals over intervals of these lengths."""


def companion(A: Float[Array, "r n n"], flows: tuple[int, ...] = ()) -> Float[Array, "size size"]:
    """The drift matrix of the state, and of the integrals of the variables `flows`."""
    order, n, _ = A.shape
    state = order * n
    rows = [np.eye(state - n, state, n), jnp.hstack(list(A[::-1])), np.eye(state)[list(flows)]]
    return jnp.pad(jnp.concatenate(rows), ((0, 0), (0, len(flows))))


def shock_rate(sigma: Float[Array, "n n"], order: int, flows: int = 0) -> Float[Array, "size size"]:
    """The covariance that the state receives per unit of time."""
    return jnp.pad(matmul(sigma, sigma.T), ((order - 1) * len(sigma), flows))
