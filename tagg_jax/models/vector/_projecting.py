"""Projections of several variables and of their factors.

With the prior covariance `S` of the fine values, the windows `J` and `V = J S J'`, the estimate is
`S J' inv(V) x` and its error covariance `S - S J' inv(V) J S`. The filter and its backward pass
apply `inv(V)`, and two recursions apply `S`, each in time linear in length.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.covariance import AbstractCovariance
from ..._trees import replace
from ...statespace._panel import Panel, at_rows, latest_row, next_row
from ...statespace._vector_filter import (
    Matrices,
    Schedule,
    smoother_errors,
    vector_filter,
    vector_gradient,
)
from ...statespace._vector_process import StatePlan, VectorProcess, differenced, system_of
from ...statespace._vector_states import StateErrors
from .._projection import Projection, projection

LengthTable = Float[Array, "periods columns"]
Fine = tuple[Float[Array, "periods n"], Float[Array, "periods r"]]


class ConditionedProcess(eqx.Module):
    """A process, given the seen windows of a panel."""

    process: VectorProcess
    panel: Panel
    plan: StatePlan = eqx.field(static=True)

    @property
    def zeros(self) -> Fine:
        """No weight on any variable or factor."""
        n, r = self.process.loading.shape
        return jnp.zeros((len(self.panel.x), n)), jnp.zeros((len(self.panel.x), r))

    def solve(self, errors: LengthTable) -> LengthTable:
        """`inv(V) @ errors`, over the values that are seen."""
        system, schedule = system_of(self.process, self.panel, self.plan)
        values, transpose = jax.vjp(
            lambda e: differenced(self.process, self.panel, self.plan, e * self.panel.seen), errors
        )
        system = system._replace(values=values)
        slopes = vector_gradient(system, schedule, vector_filter(system, schedule), readings=False)
        return -transpose(slopes.values)[0]

    def spread(self, weights: LengthTable) -> Fine:
        """The prior covariances of the variables and factors with a weighted sum of windows."""
        on_y, on_f = self.zeros
        return self.process.covariances(jax.vjp(self.panel.observe, on_y)[1](weights)[0], on_f)

    def means(self) -> Fine:
        """The estimates of the variables and the factors."""
        y, f = self.spread(self.solve(self.panel.errors(self.process.mean)))
        return y + self.process.mean, f

    def covariances(self, on_y: Array, on_f: Array) -> Fine:
        """`VectorProcess.covariances`, for the errors of the estimates."""
        y, f = self.process.covariances(on_y, on_f)
        less_y, less_f = self.spread(self.solve(self.panel.observe(y)))
        return y - less_y, f - less_f

    def variances(self) -> Fine:
        """The variance of each estimate's error."""
        system, schedule = system_of(self.process, self.panel, self.plan)
        left, links, right = smoother_errors(system, schedule, vector_filter(system, schedule))
        rows, r = self.process.rows(self.plan), len(self.process.shock)
        of_f = (left[:, :r] * right[:, :r]).sum(-1)
        left, right = (rows @ side[:, : rows.shape[1]] for side in (left, right))
        of_y = (left * right).sum(-1)
        if (outside := self.process.outside(self.plan)).any():
            of_y = jnp.where(outside, self._bridged(of_y, left, links, right), of_y)
        return of_y, of_f

    def _bridged(self, common: Array, left: Array, links: Array, right: Array) -> Array:
        """The variances of variables whose own terms are not in the state.

        Between the values at `s` and `u`, the own term is `a u[s] + b u[u]` plus an independent
        error, and `u[s]` and `u[u]` are wrong by minus the error in their common components.
        """
        seen = self.panel.seen @ self.panel.membership > 0
        t, s, u = jnp.arange(len(seen))[:, None], latest_row(seen), next_row(seen)

        def forward(carried: Array, at: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
            left, link, right, seen = at
            carried = carried @ link.T
            return jnp.where(seen[:, None], right, carried), (left * carried).sum(-1)

        def backward(carried: Array, at: tuple[Array, Array, Array, Array]) -> tuple[Array, Array]:
            left, link, right, seen = at
            return jnp.where(seen[:, None], left, carried) @ link, (carried * right).sum(-1)

        steps, zero = (left, links, right, seen), jnp.zeros_like(left[0])
        with_earlier = lax.scan(forward, zero, steps)[1]
        with_later = lax.scan(backward, zero, steps, reverse=True)[1]
        rho = jnp.asarray(self.process.rho)
        past = jnp.where(s >= 0, rho ** (t - s), 0.0)
        future = jnp.where(u < len(seen), rho ** jnp.maximum(u - t, 1), 0.0)
        both = 1 - (past * future) ** 2
        a, b = past * (1 - future**2) / both, future * (1 - past**2) / both
        variance = self.process.own_variance * (1 - past**2) * (1 - future**2) / both
        variance += common + a**2 * at_rows(common, s) + b**2 * at_rows(common, u)
        variance += 2 * (a * b * at_rows(with_earlier, u) - a * with_earlier - b * with_later)
        return jnp.where(seen, 0.0, variance)


class PosteriorErrors(AbstractCovariance):
    """The errors in the variables (`part` 0) or the factors (1), from period `first` on."""

    posterior: ConditionedProcess
    variances: Float[Array, "rows width"]
    part: int = eqx.field(static=True)
    first: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.variances.shape[-2] * self.variances.shape[-1]

    def _times(self, column: Float[Array, " size"]) -> Float[Array, " size"]:
        weights = list(self.posterior.zeros)
        weights[self.part] = jnp.pad(
            column.reshape(self.variances.shape), ((self.first, 0), (0, 0))
        )
        return self.posterior.covariances(*weights)[self.part][self.first :].ravel()

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        return jax.vmap(self._times, 1, 1)(columns)

    def band(self, width: int) -> Float[Array, "size width"]:
        def row(at: Array) -> Array:
            found = self._times(1.0 * (jnp.arange(self.size) == at))
            return found[jnp.maximum(at - jnp.arange(width), 0)]

        return lax.map(row, jnp.arange(self.size), batch_size=min(self.size, 64))

    def diagonal(self) -> Float[Array, " size"]:
        return self.variances.ravel()

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        """The errors on paths that are simulated around zero (Durbin and Koopman 2002)."""
        given = self.posterior
        centred = replace(given.process, mean=jnp.zeros_like(given.process.mean))

        def error(key: Array) -> Array:
            paths = centred.paths(key, len(given.panel.x))
            found = given.spread(given.solve(given.panel.observe(paths[0])))
            return (paths[self.part] - found[self.part])[self.first :].ravel()

        return jax.vmap(error, out_axes=1)(jax.random.split(key, n))


def project_filtered(
    system: Matrices,
    schedule: Schedule,
    loading: Float[Array, "width r"],
    mean: Float[Array, " width"] | float,
    first: int,
) -> Projection:
    """`mean + loading @ f`, for the state's newest `f`, given the values up to its own period."""
    rows = jnp.pad(loading, ((0, 0), (0, len(system.start) - loading.shape[1])))
    errors = StateErrors(system, schedule, rows, first, True)
    centre = mean + errors.estimates(system, vector_filter(system, schedule))
    if system.mean is None or schedule.feed is None:
        return projection(centre, errors)
    # The state stands still in a presample. Distinct weights keep any sum of those rows unknown.
    waiting = jnp.repeat(1 - schedule.feed[first:, :1], len(rows), 0)
    return projection(
        centre, errors, waiting * np.random.default_rng(0).uniform(1, 2, waiting.shape)
    )


def project(posterior: ConditionedProcess, part: int, first: int) -> Projection:
    """The variables or the factors, from period `first` of the panel to its end."""
    mean, variances = posterior.means()[part][first:], posterior.variances()[part][first:]
    return projection(mean, PosteriorErrors(posterior, variances, part, first))
