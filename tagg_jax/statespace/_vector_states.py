"""Estimates of the state of `_vector_filter`, and the covariance of their errors."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics.covariance import AbstractCovariance, normal_draws
from .._numerics.linalg import safe_sqrt
from ._vector_filter import (
    Filtered,
    Matrices,
    Schedule,
    SmootherErrors,
    simulate_states,
    smoothed_states,
    smoother_errors,
    vector_filter,
)


def draws_in_any_units(key: Array, cov: Float[Array, "m m"], n: int) -> Float[Array, "m n"]:
    """`normal_draws` of entries whose sizes may differ by any factor."""
    size = safe_sqrt(jnp.diagonal(cov))
    unit = jnp.where(size == 0, 1.0, size)
    return size[:, None] * normal_draws(key, cov / unit / unit[:, None], n)


class StateErrors(AbstractCovariance):
    """The errors in `rows @ state` from period `first` on, as smoothed or as `filtered`."""

    system: Matrices
    schedule: Schedule
    rows: Float[Array, "width m"]
    first: int = eqx.field(static=True)
    filtered: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return (self.schedule.seen.shape[-2] - self.first) * self.rows.shape[-2]

    @property
    def has_quick_band(self) -> bool:
        return True

    def estimates(self, system: Matrices, found: Filtered) -> Float[Array, "periods width"]:
        """`rows @ state`, given the forward pass over a system that differs only in its means."""
        if self.filtered:
            return found.after.mean[self.first :, :, 0] @ self.rows.T
        return smoothed_states(system, self.schedule, found)[self.first :] @ self.rows.T

    def _chain(self) -> SmootherErrors:
        found = vector_filter(self.system, self.schedule)
        whole = smoother_errors(self.system, self.schedule, found)
        left, links, right = (part[self.first :] for part in whole)
        # A filtered error is one from which later values take nothing away.
        left = jnp.eye(len(self.system.start)) + 0 * left if self.filtered else left
        return SmootherErrors(self.rows @ left, links, right @ self.rows.T)

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        left, links, right = self._chain()
        blocks = columns.reshape(len(left), len(self.rows), -1)

        def step(carried: Array, at: tuple[Array, ...]) -> tuple[Array, Array]:
            left, link, right, block = at
            carried = link @ carried + right @ block
            return carried, left @ carried

        def lower(blocks: Array) -> Array:
            zero = jnp.zeros((links.shape[1], columns.shape[1]))
            return lax.scan(step, zero, (left, links, right, blocks))[1]

        below, transpose = jax.vjp(lower, blocks)
        return (below + transpose(blocks)[0] - left @ right @ blocks).reshape(columns.shape)

    def band(self, width: int) -> Float[Array, "size width"]:
        left, links, right = self._chain()
        own = np.arange(len(self.rows))[:, None]

        def step(earlier: Array, at: tuple[Array, ...]) -> tuple[Array, Array]:
            """The columns are those of `right` for the latest entries, the last one first."""
            left, link, right = at
            latest = jnp.hstack([right[:, ::-1], link @ earlier])
            return latest[:, :width], (left @ latest)[own, own[::-1] + np.arange(width)]

        zero = jnp.zeros((links.shape[1], width))
        return lax.scan(step, zero, (left, links, right))[1].reshape(-1, width)

    def diagonal(self) -> Float[Array, " size"]:
        left, _, right = self._chain()
        return jnp.einsum("twm,tmw->tw", left, right).ravel()

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        """The errors on paths that are simulated around zero (Durbin and Koopman 2002)."""
        system, schedule = self.system._replace(mean=None, drift=None), self.schedule
        periods = len(schedule.seen)

        def error(key: Array) -> Array:
            keys = jax.random.split(key, 3)
            covs = system.shock_cov if schedule.phase is not None else system.shock_cov[None]
            each = jax.vmap(lambda cov: draws_in_any_units(keys[0], cov, periods).T)(covs)
            noise = each[0 if schedule.phase is None else schedule.phase, jnp.arange(periods)]
            start = draws_in_any_units(keys[1], system.start, 1)[:, 0]
            states, values = simulate_states(system, schedule, start, noise)
            values += jnp.sqrt(system.error_variances) * jax.random.normal(keys[2], values.shape)
            drawn = system._replace(values=values)
            found = self.estimates(drawn, vector_filter(drawn, schedule))
            return (states[self.first :] @ self.rows.T - found).ravel()

        return jax.vmap(error, out_axes=1)(jax.random.split(key, n))
