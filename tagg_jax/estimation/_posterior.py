"""Any model's objective, with a prior added and within bounds."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._numerics.linalg import outer, product
from .._trees import choose, flatten, replace, unflatten
from ..models._constraints import AbstractConstraint, Invertible, Mirrored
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
from ._bounds import Limits
from ._prior import LogDensity


class Amendments(NamedTuple):
    """What a call changes in the maximisation of a model's likelihood."""

    prior: LogDensity | None = None
    limits: Limits | None = None


def unmirrored(constraints: Constraints) -> Constraints:
    """For an objective that need not be level where an MA root reaches the unit circle."""
    return jax.tree.map(
        lambda one: Invertible() if type(one) is Mirrored else one,
        constraints,
        is_leaf=lambda node: isinstance(node, AbstractConstraint),
    )


class Posterior(AbstractWrapper):
    """The terms of `base`, followed by the log prior if there is one. Nothing is profiled."""

    base: AbstractObjective
    units: AbstractUnits
    prior: LogDensity | None
    limits: Limits | None
    relabels: bool = eqx.field(static=True)
    """Whether equivalent parameters, such as regimes in another order, may replace each other."""

    def natural(self, params: Params) -> Float[Array, " entries"]:
        """The entries in natural units."""
        return jnp.asarray(flatten(self.units.outward(params)))

    def log_prior(self, params: Params) -> Scalar:
        """Zero without a prior."""
        return jnp.zeros(()) if self.prior is None else self.prior(self.natural(params))

    def _prior_information(self, params: Params) -> Float[Array, "entries entries"]:
        """Minus the Hessian of the log prior; where it is not concave, the size of the diagonal."""
        hessian = jax.hessian(lambda flat: self.log_prior(unflatten(params, flat)))
        found = jnp.nan_to_num(-hessian(flatten(params)), posinf=0.0, neginf=0.0)
        own = jnp.diagonal(found)
        # Minors of order two cost less than a factorisation, and leave room for rounding.
        concave = (own >= 0).all() & (found**2 <= 1.000001 * outer(own, own)).all()
        return jnp.where(concave, found, jnp.diag(abs(own)))

    def _excess(self, params: Params) -> Scalar:
        """How far the parameters lie beyond the bounds."""
        if self.limits is None:
            return jnp.zeros(())
        return jnp.maximum(-self.limits.slack(self.natural(params)), 0.0).max()

    def for_search(self) -> "Posterior":
        return replace(self, base=self.base.for_search())

    def filter(self, params: Params) -> Stats:
        return self.base.filter(params)

    def terms(self, params: Params, stats: Stats) -> Float[Array, " n"]:
        own = self.base.terms(params, stats)
        return own if self.prior is None else jnp.append(own, self.log_prior(params))

    def outer_product(
        self, scores: Float[Array, "d n"], params: Params, directions: Float[Array, "d entries"]
    ) -> Float[Array, "d d"]:
        if self.prior is None:
            return self.base.outer_product(scores, params, directions)
        own = product(directions, self._prior_information(params), directions.T)
        return self.base.outer_product(scores[:, :-1], params, directions) + own

    def constraints(self, declared: Constraints) -> Constraints:
        return unmirrored(self.base.constraints(declared))

    def starts(self, key: Array, count: int) -> Params:
        """Those of `base`, each in its own order or in the usual one, as suits the call better."""

        def better(own: Params) -> Params:
            usual = self.base.canonical(own)
            gain = self._excess(own) - self._excess(usual)
            gain = jnp.where(gain == 0, self.log_prior(usual) - self.log_prior(own), gain)
            return choose(gain >= 0, usual, own)

        starts = super().starts(key, count)
        return jax.vmap(better)(starts) if self.relabels else starts

    def canonical(self, params: Params) -> Params:
        """The usual order, unless the prior or the bounds tell it from that of `params`."""
        if not self.relabels:
            return params
        usual = self.base.canonical(params)
        alike = jnp.isclose(self.log_prior(usual), self.log_prior(params), 1e-12, 1e-9)
        return choose(alike & (self._excess(usual) <= self._excess(params)), usual, params)

    def review(self, params: Params, loglik: Scalar, others: Float[Array, " starts"]) -> Review:
        own = self.log_prior(params)
        return self.base.review(params, loglik - own, others - own)

    def without_aliases(self, params: Params) -> Params | None:
        if (slow := super().without_aliases(params)) is None:
            return None
        outside: Bool[Array, ""] = self._excess(slow) > 0
        return jax.tree.map(lambda leaf: jnp.where(outside, jnp.nan, leaf), slow)


class _ScoredPosterior(Posterior):
    has_score: ClassVar[bool] = True

    def score(self, params: Params) -> tuple[Scalar, Params, Float[Array, "entries entries"]]:
        found = self.base.score(params)
        if self.prior is None:
            return found
        own = *jax.value_and_grad(self.log_prior)(params), self._prior_information(params)
        return jax.tree.map(jnp.add, found, own)


def amended(base: AbstractObjective, amendments: Amendments, any_fixed: bool) -> Posterior:
    """The objective that a call with these `amendments` maximises."""
    relabels = not any_fixed and type(base).canonical is not AbstractObjective.canonical
    kind = _ScoredPosterior if base.has_score else Posterior
    return kind(
        base=base,
        units=base.units,
        prior=amendments.prior,
        limits=amendments.limits,
        relabels=relabels,
    )
