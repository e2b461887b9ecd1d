"""The search for a vector autoregression: its units, starts and curvature."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ..._numerics.linalg import cholesky, matmul, matvec, solve_positive
from ..._trees import join
from ...data._multivariate import Multivariate
from ...statespace._panel import Panel
from ...statespace._vector_process import StatePlan, VectorProcess
from .._constraints import AbstractConstraint
from .._objective import RETRIES, Constraints, Mask, Params, Review, Scalar
from ..vector._aliases import cycles, signs, spacing
from ..vector._objective import (
    AbstractVectorObjective,
    filled,
    first_defect_of,
    hides_sign,
    standardise,
)
from ..vector._stationary import yule_walker
from ._basis import Basis, VARUnits, bases_of_data, with_fixed
from ._params import VARParams

_HIDDEN = 0.3
"""The share of its variance that a gap adds as noise in the guess at the curvature. It steers the
search alone, and no result depends on it."""

_MANY_RETRIES = 10
"""Several slow variables give the likelihood many peaks; see `benchmarks/local_optima.py`."""

_SMALL = 200
"""The most parameters for which so many starts are worth their time and memory."""


def shock_information(
    sigma: Float[Array, "n n"], panel: Panel
) -> tuple[Float[Array, "n n"], Float[Array, "n*n n*n"]]:
    """Roughly the precision of one period's errors, and its information about `sigma`."""
    # What the gaps hide acts as further noise, so a vanishing shock is not sharply measured.
    cov, eye = matmul(sigma, sigma.T), jnp.eye(len(sigma))
    hidden = _HIDDEN * (1 - panel.running) * jnp.diagonal(cov)
    precision = solve_positive(cov + jnp.diag(hidden), eye)
    on_diagonal = jnp.diag(1 / (jnp.diagonal(sigma) ** 2 + hidden)).ravel()
    return precision, jnp.kron(precision, eye) + jnp.diag(on_diagonal)


def retries_for(model: Any, data: Multivariate) -> int:
    """Many, if the model is small and the layout of the data allows several slow variables."""
    columns = zip(data.owners, data.hows, data.gaps, strict=True)
    slow = {owner for owner, how, gap in columns if how != "last" or gap != 1}
    return _MANY_RETRIES if len(slow) > 1 and model._entries <= _SMALL else RETRIES


class AbstractVARObjective(AbstractVectorObjective):
    """What the searches for a stationary VAR and for one in levels share."""

    signed: Bool[Array, ""]
    """Whether a fixed coefficient tells the process from its mirror image."""
    valid: list[AbstractConstraint]
    most_retries: int = eqx.field(static=True)

    @property
    def retries(self) -> int:
        return self.most_retries

    def constraints(self, declared: Constraints) -> Constraints:
        return self.valid

    def aliasing_possible(self) -> Bool[Array, ""]:
        seen = spacing(self.panel)
        return seen.aliasing_possible | seen.tangled

    def dynamics(self, params: Params) -> Float[Array, " marks"]:
        return params.ar.ravel()

    def review(self, params: Params, loglik: Scalar, others: Array) -> Review:
        found = self._review(params, hides_sign(self.panel).all() & ~self.signed)
        return found._replace(doubtful=found.doubtful | spacing(self.panel).tangled)


class VARObjective(AbstractVARObjective):
    """The likelihood of a stationary VAR."""

    units: VARUnits

    def starts(self, key: Array, count: int) -> VARParams:
        """Yule-Walker estimates, then the same with each slow variable's sign alternating."""
        series, periods = filled(self.panel, self.units.basis.inverse)
        ar, cov = yule_walker(series, periods, self.model.p)
        sigma, n = cholesky(cov)[0], self.model.dim
        slow = self.counts < 0.6 * self.counts.max()
        own = jnp.diag(jnp.where(slow | ~slow.any(), -0.5, 0.3))
        mirrored = jnp.zeros_like(ar).at[0].set(own)
        ars = jnp.stack([ar, mirrored, 0.5 ** np.arange(1, len(ar) + 1)[:, None, None] * ar])
        return VARParams(ars, jnp.stack([sigma, jnp.eye(n), jnp.eye(n)]), jnp.zeros((3, n)))

    def alias_starts(self, first: VARParams) -> tuple[VARParams, Bool[Array, " aliases"]]:
        """Independent variables whose roots have either sign, then cycles, then no lags if slow."""
        seen, p, n = spacing(self.panel), self.model.p, self.model.dim
        turned, distinct = signs(seen.slow)
        roots, cyclic = turned * seen.modulus, cycles(p, n, seen.gap.max())
        place = jnp.argsort(jnp.argsort(~seen.slow))  # The first two slow variables turn.
        cyclic = cyclic[:, :, place][..., place]
        own = roots[:, None, :, None] * np.eye(n) * np.eye(p, 1)[..., None]
        sigma = seen.shock(join([roots, jnp.zeros((len(cyclic) + 1, n))]))[..., None] * np.eye(n)
        turning = jnp.full(len(cyclic), seen.slow.sum() >= min(n, 2))
        needed = join([distinct, turning, seen.aliasing_possible[None]])
        ar = join([own, cyclic, (first.ar * ~seen.slow[:, None])[None]])
        return VARParams(ar, sigma, jnp.zeros((len(sigma), n))), needed & self.aliasing_possible()

    def _process(self, params: VARParams) -> VectorProcess:
        mean = matvec(self.units.of_mean.matrix, params.mean)
        return VectorProcess(params.ar, params.sigma, self.units.basis.matrix, mean)

    def information(self, params: VARParams, state_cov: Array) -> Float[Array, "entries entries"]:
        """That of complete data, with each pair of variables seen as often as its slower one."""
        (p, n, _), counts = params.ar.shape, self.counts
        precision, of_sigma = shock_information(params.sigma, self.panel)
        pairs = jnp.sqrt(jnp.minimum(counts[:, None], counts)).ravel()
        lagged = state_cov[: p * n, : p * n].reshape(p, 1, n, p, 1, n)
        of_ar = (precision.reshape(1, n, 1, 1, n, 1) * lagged).reshape(p * n * n, -1)
        shift = self.units.basis.inverse @ self.units.of_mean.matrix
        gain = matmul(jnp.eye(n) - params.ar.sum(0), shift)
        of_mean = matmul(gain.T, matmul(precision, gain))
        of_mean += matmul(shift.T / (counts.max() * jnp.diagonal(state_cov)[:n]), shift)
        roots = jnp.concatenate([jnp.tile(pairs, p + 1), jnp.full(n, jnp.sqrt(counts.max()))])
        return block_diag(of_ar, of_sigma, of_mean) * roots * roots[:, None]


def var_objective(
    model: Any, data: Multivariate, plan: StatePlan, fixed: Params, mask: Mask
) -> VARObjective:
    """Set up the search on one series, with the entries under `mask` at their `fixed` values."""
    panel, centre, scale, offset, defects = standardise(data._panel())
    found, eye = model._relations(panel, data), jnp.eye(model.dim)
    if mask is None:
        fixed = model.template(data)
        mask = jax.tree.map(lambda leaf: leaf != 0, fixed)
    # A basis would mix the fixed entries of `sigma` with the signs of its columns.
    plain = mask.sigma.any()
    basis, of_mean = [Basis(eye, eye)] * 2 if plain else bases_of_data(found)
    units = VARUnits(centre=centre, scale=scale, basis=basis, of_mean=of_mean, offset=offset)
    valid = model.constraints(data)
    if mask.ar.any():
        sizes, pair = scale[:, None] / scale, units.basis
        there, back = (jnp.kron(np.eye(model.p), jnp.kron(a, b.T)) for a, b in (pair, pair[::-1]))
        valid[0] = with_fixed(valid[0], there, back, fixed.ar / sizes, mask.ar)
    if mask.mean.any():
        values = (fixed.mean - centre) / scale
        valid[2] = with_fixed(valid[2], *units.of_mean, values, mask.mean)
    problem = first_defect_of(defects, found.exact & ~np.diagonal(mask.sigma))
    signed = (
        jnp.any(fixed.ar[::2][mask.ar[::2]] != 0) if mask.ar[::2].any() else jnp.zeros((), bool)
    )
    own = signed, valid, retries_for(model, data)
    return VARObjective(units, panel, problem, found.exact.any(), model, plan, *own)
