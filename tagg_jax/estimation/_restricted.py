"""The restricted likelihood, in which a series' own mean and slopes are integrated out.

With `p` such coefficients, whose information is `I = X' inv(V) X`, it is

    loglik - log det(I) / 2 + p log(2 pi) / 2

at their generalised least-squares values (Patterson and Thompson 1971; Harville 1974). This is the
density of the contrasts that do not depend on them, so estimating them biases no score.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.derivatives import value_and_jacobian
from .._numerics.linalg import cholesky, least_squares, matvec
from .._trees import flatten, leaf_names, replace, unflatten
from ..models._constraints import Real, constraint_list
from ..models._objective import (
    AbstractObjective,
    AbstractUnits,
    AbstractWrapper,
    Constraints,
    Params,
    Review,
    Scalar,
    Stats,
)
from ._posterior import unmirrored


def regression_entries(
    objective: AbstractObjective, declared: Constraints, template: Params
) -> Bool[np.ndarray, " entries"]:
    """The means and slopes: the unconstrained entries that the objective finds in closed form."""
    pairs = zip(leaf_names(template), constraint_list(declared, template), strict=True)
    linear = [name in objective.profiled and isinstance(kind, Real) for name, kind in pairs]
    return np.repeat(linear, [np.size(leaf) for leaf in jax.tree.leaves(template)])


class RestrictedLikelihood(AbstractWrapper):
    """The terms of `base`, each with an equal part of the `adjustment`."""

    base: AbstractObjective
    units: AbstractUnits
    integrated: tuple[bool, ...] = eqx.field(static=True)
    leaves: tuple[str, ...] = eqx.field(static=True)
    """Those that hold the `integrated` entries."""

    @staticmethod
    def of(
        base: AbstractObjective, integrated: Bool[np.ndarray, " entries"], template: Params
    ) -> "RestrictedLikelihood":
        """With the `integrated` entries of parameters shaped like `template`."""
        own = zip(
            leaf_names(template), jax.tree.leaves(unflatten(template, integrated)), strict=True
        )
        leaves = tuple(name for name, entries in own if entries.any())
        return RestrictedLikelihood(
            base=base, units=base.units, integrated=tuple(integrated.tolist()), leaves=leaves
        )

    @property
    def profiled(self) -> tuple[str, ...]:
        # The closed form of a scale is that of the plain likelihood, so a scale is searched.
        return self.leaves

    def for_search(self) -> "RestrictedLikelihood":
        return replace(self, base=self.base.for_search())

    def constraints(self, declared: Constraints) -> Constraints:
        return unmirrored(self.base.constraints(declared))

    def filter(self, params: Params) -> Stats:
        return self.base.filter(params)

    def profile(self, params: Params, stats: Stats) -> Params:
        best = flatten(self.base.profile(params, stats))
        return unflatten(params, jnp.where(np.array(self.integrated), best, flatten(params)))

    def adjustment(self, params: Params, stats: Stats) -> Scalar:
        """The restricted log-likelihood less the plain one, with `I` in natural units."""
        axes = jnp.asarray(np.eye(len(self.integrated))[:, np.array(self.integrated)])
        zero = jnp.zeros(axes.shape[1])

        def moved(at: Params, by: Array) -> Params:
            return unflatten(at, flatten(at) + matvec(axes, by))

        def loglik(by: Array) -> Scalar:
            return self.base.terms(moved(params, by), stats).sum()

        def natural(by: Array) -> Array:
            return flatten(self.units.outward(moved(jax.lax.stop_gradient(params), by)))

        root = cholesky(-value_and_jacobian(jax.grad(loglik), zero)[1])[0]
        # The standard units follow the fixed values, so their volume is no constant of a search.
        volume = least_squares(value_and_jacobian(natural, zero)[1].T, 0 * axes[:, 0])[1]
        ratios = abs(jnp.diagonal(volume)) / jnp.diagonal(root)
        return jnp.log(ratios * math.sqrt(2 * math.pi)).sum()

    def terms(self, params: Params, stats: Stats) -> Float[Array, " n"]:
        own = self.base.terms(params, stats)
        return own + (own != 0) * self.adjustment(params, stats) / (own != 0).sum()

    def review(self, params: Params, loglik: Scalar, others: Float[Array, " starts"]) -> Review:
        own = self.adjustment(params, self.filter(params))
        return self.base.review(params, loglik - own, others - own)
