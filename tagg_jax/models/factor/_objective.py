"""The search for a factor model: its units, starts, curvature and rotation."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float

from ..._numerics.linalg import cholesky, solve_positive
from ..._trees import join, replace, take
from ...data._multivariate import Multivariate
from ...statespace._panel import at_rows
from ...statespace._vector_filter import vector_filter
from ...statespace._vector_process import StatePlan, VectorProcess, system_of
from .._objective import AffineUnits, Mask, Review, Scalar
from ..vector._aliases import cycles, signs, spacing
from ..vector._objective import (
    AbstractVectorObjective,
    filled,
    first_defect_of,
    hides_sign,
    standardise,
)
from ..vector._stationary import yule_walker
from ._params import FactorParams

_RHOS = np.array([0.1, -0.1, 0.3, -0.3, 0.5, -0.5, 0.7, -0.7, 0.9, -0.9])
"""Where each own term may start. Zero is left out: for a variable with gaps it is a flat point."""

_STALLED = 0.1
"""A search that ends with a smaller `rho` may have stopped at that flat point."""

_TURNS = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 0, 0], [0, 0, 1, 0]])
"""For each start, which of the three least certain signs of `rho` it reverses; never the others."""

_TURNED = 0.6
"""The size of a reversed `rho`: far enough from zero for the likelihood to have a slope."""

_LEAST = 0.05
"""The least curvature in `rho`, for each value. With less, a search slides along ridges."""

_FLOOR = 0.02
"""Added to own variances in the curvature, since the factors' errors remain when they vanish."""

_DAMPED = 0.99
"""The most persistence that a start's factors are taken to have."""


def principal_components(series: Float[Array, "periods n"], r: int) -> Float[Array, "periods r"]:
    """A basis of the first `r` components, by orthogonal iteration."""
    moments, n = series.T @ series / len(series), series.shape[1]

    def improve(_: Array, basis: Array) -> Array:
        basis = moments @ basis + 1e-3 * basis
        return basis @ cholesky(basis.T @ basis)[1].T

    first = np.eye(n, r) + 0.1 * np.cos(np.outer(np.arange(1, n + 1), np.arange(1, r + 1)))
    return series @ lax.fori_loop(0, 60, improve, jnp.asarray(first))


def block_components(
    series: Float[Array, "periods n"], pattern: Bool[np.ndarray, "n r"]
) -> Float[Array, "periods r"]:
    """For each block, the widest first, the first component of what the earlier ones leave."""
    found = {}
    for j in np.argsort(-pattern.sum(0), kind="stable").tolist():
        found[j] = factor = principal_components(series * pattern[:, j], 1)
        series -= factor * (factor.T @ series) / (factor.T @ factor) * pattern[:, j]
    return jnp.hstack([found[j] for j in range(len(found))])


def with_positive_leaders(params: FactorParams, pattern: Bool[np.ndarray, "n r"]) -> FactorParams:
    """The same process, in which the first free loading on each factor is positive."""
    leading = params.loading[pattern.argmax(0), np.arange(pattern.shape[1])]
    sign = jnp.where(leading < 0, -1.0, 1.0)
    return replace(
        params,
        loading=jnp.where(pattern, params.loading * sign, 0.0),
        ar=params.ar * sign * sign[:, None],
    )


def rotated(params: FactorParams) -> FactorParams:
    """The same process with lower triangular loadings, whose diagonal is positive."""
    top = params.loading[: params.loading.shape[1]]
    turn = cholesky(top @ top.T)[1] @ top
    turn = jnp.where(jnp.isfinite(turn).all(), turn, jnp.eye(len(top)))
    return replace(params, loading=jnp.tril(params.loading @ turn.T), ar=turn @ params.ar @ turn.T)


class FactorObjective(AbstractVectorObjective):
    """The likelihood of a factor model."""

    free_rho: tuple[bool, ...] = eqx.field(static=True)
    skipping: tuple[bool, ...] = eqx.field(static=True)
    """Which variables are samples that may lie three periods apart or more."""
    pattern: tuple[bool, ...] | None = eqx.field(static=True)
    """Which loadings the blocks leave free."""

    moves_readings: ClassVar[bool] = True

    @property
    def _blocks(self) -> Bool[np.ndarray, "n r"] | None:
        return None if self.pattern is None else np.reshape(self.pattern, (self.model.dim, -1))

    @property
    def _can_stall(self) -> Bool[Array, " n"]:
        """Samples `g` periods apart show only `rho^g`, which is flat at zero. A search that starts
        with the wrong sign stops there."""
        return spacing(self.panel).slow & np.array(self.skipping) & np.array(self.free_rho)

    def starts(self, key: Array, count: int) -> FactorParams:
        """Principal components, then a regression and an AR(1) for each variable.

        The further starts reverse the least certain signs of those `rho` that can stall.
        """
        panel, n, r = self.panel, self.model.dim, self.model.factors
        series, periods = filled(panel)
        blocks = self._blocks
        factors = (
            principal_components(series, r) if blocks is None else block_components(series, blocks)
        )
        ar, cov = yule_walker(factors, periods, self.model.p)
        # Mixing the factors of different blocks would break their pattern.
        root, whiten = cholesky(cov if blocks is None else cov * np.eye(r))
        factors, ar = factors @ whiten.T, whiten @ ar @ root

        design = jax.vmap(lambda f: panel.weigh(f[:, None] + 0 * panel.x) * panel.seen, 1, 2)(
            factors
        )
        design = design if blocks is None else design * blocks[list(panel.owners)]
        moments = jnp.einsum("tci,tcj,cn->nij", design, design, panel.membership) + 1e-6 * np.eye(r)
        cross = jnp.einsum("tci,tc,cn->ni", design, panel.x, panel.membership)
        loading = jax.vmap(solve_positive)(moments, cross[..., None])[..., 0]
        left = replace(panel, x=panel.x - (design * panel.by_column(loading.T).T).sum(-1))

        def own_term(rho: Array) -> tuple[Array, Array]:
            """Each residual's deviance and `sigma` as an AR(1) seen through its windows."""
            own = (jnp.zeros(n), jnp.full(n, rho), jnp.ones(n))
            process = VectorProcess(0 * ar, jnp.eye(r), 0 * loading, *own)
            found = vector_filter(*system_of(process, left, self.plan))
            variance = panel.by_variable(found.innovations**2 / found.variances) / self.counts
            deviance = self.counts * jnp.log(variance) + panel.by_variable(jnp.log(found.variances))
            return deviance, jnp.sqrt(variance + 1e-4)

        deviance, sigmas = jax.vmap(own_term)(jnp.asarray(_RHOS))
        best = jnp.argmin(deviance + 1e-6 * (_RHOS < 0)[:, None], 0)
        rho, sigma = jnp.asarray(_RHOS)[best], sigmas[best, np.arange(n)]
        first = self.canonical(FactorParams(loading, ar, rho, sigma, jnp.zeros(n)))
        if not any(self.skipping):
            return take(first, None)
        evidence = abs(deviance[_RHOS > 0].min(0) - deviance[_RHOS < 0].min(0))
        place = jnp.argsort(jnp.lexsort((evidence, ~self._can_stall)))
        turned = jnp.asarray(_TURNS)[:, jnp.minimum(place, 3)] > 0
        other = jnp.where(turned, -_TURNED * jnp.sign(rho), rho)
        starts = jax.tree.map(lambda leaf: jnp.stack([leaf] * len(turned)), first)
        return replace(starts, rho=other, sigma=sigma * jnp.sqrt((1 - other**2) / (1 - rho**2)))

    def alias_starts(self, first: FactorParams) -> tuple[FactorParams, Bool[Array, " aliases"]]:
        """The first start with other factors, if no variable is fine; with other own roots; and
        with none that the windows could hide."""
        seen, p, r = spacing(self.panel), self.model.p, self.model.factors
        (turned, distinct), coarse = signs(seen.slow), seen.slow.all()
        root = seen.modulus.min() * np.array([1.0, -1.0])[:, None]
        plain = root[..., None, None] * np.eye(r) * np.eye(p, 1)[..., None]
        other = join([plain, cycles(p, r, seen.gap.min())])
        ar = join([other, jnp.stack([first.ar] * len(turned) + [first.ar * ~coarse])])
        own = jnp.where(seen.slow, join([turned * seen.modulus, 0 * turned[:1]]), first.rho)
        rho = join([jnp.stack([first.rho] * len(other)), own])

        # The loadings and own shocks keep their shares of each variable's variance.
        def shock(ar: Array) -> Array:
            memory = jnp.trace(ar.sum(-3), axis1=-2, axis2=-1)[..., None] / r
            return seen.shock(jnp.clip(memory, -_DAMPED, _DAMPED))

        loading = first.loading * (shock(ar) / shock(first.ar))[..., None]
        sigma = first.sigma * seen.shock(rho) / seen.shock(first.rho)
        needed = (
            join([jnp.full(len(other), coarse), distinct, np.ones(1, bool)])
            & seen.aliasing_possible
        )
        return FactorParams(loading, ar, rho, sigma, 0 * rho), needed

    def dynamics(self, params: FactorParams) -> Float[Array, " marks"]:
        """Traces, which no rotation changes, and `rho` where there is an own term to have one."""
        traces = jnp.trace(params.ar, axis1=1, axis2=2), (params.ar[0] * params.ar[0].T).sum()[None]
        return jnp.concatenate([traces[0], traces[1] / 2, params.rho * (params.sigma > _FLOOR)])

    def information(
        self, params: FactorParams, state_cov: Array
    ) -> Float[Array, "entries entries"]:
        """Nearly that of known factors, less what their scale and level can absorb."""
        (p, r, _), counts, rho, panel = params.ar.shape, self.counts, params.rho, self.panel
        running, cov, lagged = self.panel.running, state_cov[:r, :r], state_cov[: p * r, : p * r]
        periods = (panel.inside & at_rows(panel.seen, panel.end)).sum(0).max()
        slow, damping = 1 - running, 1 - rho**2
        variance = params.sigma**2 + _FLOOR * (running + slow * damping)
        length = panel.by_variable(panel.ones**2 / panel.weigh(jnp.ones(panel.x.shape), 2)) / counts

        def kept(memory: Array) -> Array:
            """Roughly the share of an AR(1)'s variance that its mean over a window keeps."""
            memory = jnp.clip(memory, -0.5, 1)
            return 1 / (1 + jnp.maximum(length - 1, 0) * (1 - memory) / (1 + memory))

        def given_factors(own: Array, prior: Array) -> Array:
            """The inverse of `diag(1 / own) + loading inv(prior) loading'`."""
            weighted = params.loading * own[:, None]
            inner = prior + params.loading.T @ weighted
            return jnp.diag(own) - weighted @ solve_positive(inner, weighted.T)

        memory = jnp.trace(params.ar.transpose(1, 0, 2).reshape(r, -1) @ lagged[:, :r]) / jnp.trace(
            cov
        )
        moved = running * (1 + rho**2 - 2 * rho * memory) + slow * damping * kept(memory) / kept(
            rho
        )
        prior = 2 * periods * solve_positive(cov, jnp.eye(r))
        of_loading = jnp.kron(given_factors(counts * moved / variance, prior), cov)
        of_ar = periods * np.eye(r).reshape(1, r, 1, 1, r, 1) * lagged.reshape(p, 1, r, p, 1, r)

        # A slow variable shows the variance of its own term well, and how `rho` and `sigma` share
        # it badly.
        by_rho, by_sigma = slow * (1 + rho - kept(rho)) / damping, 1 / jnp.sqrt(variance)
        alone = (running + slow * (_LEAST + kept(jnp.abs(rho)) ** 2 / 4)) / damping
        pairs = [[by_rho**2 + alone / 2, by_rho * by_sigma], [by_rho * by_sigma, by_sigma**2]]
        of_own = jnp.block([[jnp.diag(2 * counts * one) for one in row] for row in pairs])

        gain = jnp.eye(r) - params.ar.sum(0)
        level = counts * (running * (1 - rho) ** 2 + slow * damping / kept(rho)) + damping
        of_mean = given_factors(
            level / variance, periods * gain.T @ gain + np.eye(r) / jnp.trace(cov)
        )
        return block_diag(of_loading, of_ar.reshape(p * r * r, -1), of_own, of_mean)

    def canonical(self, params: FactorParams) -> FactorParams:
        return (
            rotated(params)
            if (blocks := self._blocks) is None
            else with_positive_leaders(params, blocks)
        )

    def review(self, params: FactorParams, loglik: Scalar, others: Array) -> Review:
        hidden = hides_sign(self.panel)
        mirrored = (hidden & np.array(self.free_rho)).any()
        found = self._review(params, mirrored)
        stalled = self._can_stall & (abs(params.rho) < _STALLED)
        return found._replace(doubtful=found.doubtful | (stalled.any() & ~self.aliasing_possible()))


def factor_objective(
    model: Any, data: Multivariate, plan: StatePlan, mask: Mask
) -> FactorObjective:
    """Set up the search on one series, with the entries under `mask` fixed."""
    panel, centre, scale, offset, defects = standardise(data._panel())
    zeros = jax.tree.map(jnp.zeros_like, model.template(data))
    sizes = FactorParams(zeros.loading + scale[:, None], zeros.ar + 1, zeros.rho + 1, scale, scale)
    units = AffineUnits(shift=replace(zeros, mean=centre), scale=sizes, offset=offset)
    found = model._relations(panel, data)
    # The factors can carry one term of a relation each, and a lagged term takes one more. Then the
    # own terms vanish. A longer relation leaves the likelihood bounded.
    needed = found.terms.sum((1, 2)) + found.terms[:, 1:].any((1, 2))
    free = np.ones((2, model.dim), bool) if mask is None else ~np.array([mask.rho, mask.sigma])
    problem = first_defect_of(defects, found.exact & (needed <= model.factors) & free[1])
    columns = zip(data.owners, data.hows, data.gaps, strict=True)
    skipping = {owner for owner, how, gap in columns if how == "first" or gap > 2}
    own = tuple(free[0].tolist()), tuple(i in skipping for i in range(model.dim))
    shared = units, panel, problem, found.exact.any(), model, plan
    return FactorObjective(*shared, *own, model._pattern(data))
