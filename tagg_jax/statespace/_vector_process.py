"""Variables that load on a vector autoregression, each perhaps with an AR(1) term of its own.

An own term `u` stays out of the state if its variable is sampled at short gaps. After a gap of `g`
periods, with `phi = rho^g`,

    y[t] - phi y[t-g] = loading (f[t] - phi f[t-g]) + error,

where the errors are independent, of variance `sigma^2 (1 - phi^2) / (1 - rho^2)`. So the state
needs only lags of the factors `f`, however many such variables there are.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._numerics.linalg import cholesky, matmul
from .._numerics.lyapunov import solve_lyapunov
from .._shocks import Shocks, draw_shocks
from ._panel import Panel, at_rows, total_slots
from ._vector_filter import Matrices, Schedule

Noise = tuple[Float[Array, "periods r"], Float[Array, "periods n"] | None]
"""The shocks of the factors, and those of any own terms."""


class StatePlan(NamedTuple):
    """The state holds `lags` values of the factors, the `carried` own terms, then the totals."""

    lags: int
    carried: tuple[int, ...] = ()


def companion(ar: Float[Array, "p r r"], lags: int) -> Float[Array, "lags*r lags*r"]:
    """The transition of `lags` successive values, the newest first."""
    p, r, _ = ar.shape
    top = jnp.pad(
        ar.transpose(1, 0, 2).reshape(r, p * r), ((0, (lags - 1) * r), (0, (lags - p) * r))
    )
    return top + np.eye(lags * r, k=-r)


def stationary_cov(ar: Array, sigma: Array, lags: int) -> Float[Array, "lags*r lags*r"]:
    """The covariance of `lags` successive values; NaN unless the process is stationary."""
    noise = jnp.pad(matmul(sigma, sigma.T), (0, (lags - 1) * len(sigma)))
    return solve_lyapunov(companion(ar, lags), noise)


class VectorProcess(eqx.Module):
    """`y = mean + loading @ f + u`, where `f` is a VAR whose shocks have the factor `shock`."""

    ar: Float[Array, "p r r"]
    shock: Float[Array, "r r"]
    loading: Float[Array, "n r"]
    mean: Float[Array, " n"]
    rho: Float[Array, " n"] | None = None
    sigma: Float[Array, " n"] | None = None

    @property
    def own_variance(self) -> Float[Array, " n"]:
        """The variance of each `u`."""
        rho, sigma = jnp.asarray(self.rho), jnp.asarray(self.sigma)
        return sigma**2 / jnp.where(jnp.abs(rho) < 1, (1 - rho) * (1 + rho), jnp.nan)

    def rows(self, plan: StatePlan) -> Float[Array, "n states"]:
        """The loading of each variable on the lags and the carried terms."""
        n, r = self.loading.shape
        own = np.pad(np.eye(n)[:, list(plan.carried)], ((0, 0), (plan.lags * r, 0)))
        return jnp.pad(self.loading, ((0, 0), (0, own.shape[1] - r))) + own

    def outside(self, plan: StatePlan) -> np.ndarray:
        """Which variables have an own term that is not in the state."""
        return ~np.isin(np.arange(len(self.mean)), plan.carried) & (self.rho is not None)

    def noise(self, key: Array, periods: int, shocks: Shocks = None) -> Noise:
        """The standardised shocks that `draw` takes."""
        keys, (n, r) = jax.random.split(key, 4), self.loading.shape
        own = None if self.rho is None else draw_shocks(shocks, keys[3], (periods, n))
        return draw_shocks(shocks, keys[1], (periods, r)), own

    def draw(
        self, key: Array, periods: int, noise: Noise | None = None
    ) -> Float[Array, "periods n"]:
        """A fine path, whose start is normal with the stationary covariance."""
        return self.paths(key, periods, noise)[0]

    def paths(
        self, key: Array, periods: int, noise: Noise | None = None
    ) -> tuple[Float[Array, "periods n"], Float[Array, "periods r"]]:
        """`draw`, and the factors behind it."""
        (p, r, _), n, keys = self.ar.shape, len(self.mean), jax.random.split(key, 4)
        move = companion(self.ar, p)
        first = cholesky(stationary_cov(self.ar, self.shock, p))[0] @ jax.random.normal(
            keys[0], (p * r,)
        )
        common, own = noise or self.noise(key, periods)
        common = common @ self.shock.T
        path = _recur(lambda s: move @ s, jnp.pad(common, ((0, 0), (0, (p - 1) * r))), first)
        fine = self.mean + path[:, :r] @ self.loading.T
        if (rho := self.rho) is None:
            return fine, path[:, :r]
        first = jnp.sqrt(self.own_variance) * jax.random.normal(keys[2], (n,))
        own = jnp.asarray(own) * jnp.asarray(self.sigma)
        return fine + _recur(lambda u: rho * u, own, first), path[:, :r]

    def covariances(
        self, on_y: Float[Array, "periods n"], on_f: Float[Array, "periods r"]
    ) -> tuple[Float[Array, "periods n"], Float[Array, "periods r"]]:
        """The covariances of every `y` and `f` with `sum(on_y * y) + sum(on_f * f)`."""
        p, r, _ = self.ar.shape
        move, cov = companion(self.ar, p), stationary_cov(self.ar, self.shock, p)
        drive = jnp.pad(on_y @ self.loading + on_f, ((0, 0), (0, (p - 1) * r)))
        earlier = _recur(lambda s: move @ s, drive @ cov)
        later = _recur(lambda s: s @ move, drive, reverse=True)
        with_f = (earlier + (later - drive) @ cov)[:, :r]
        if (rho := self.rho) is None:
            return with_f @ self.loading.T, with_f
        earlier = _recur(lambda u: rho * u, on_y)
        later = _recur(lambda u: rho * u, on_y, reverse=True)
        return with_f @ self.loading.T + self.own_variance * (earlier + later - on_y), with_f


def _recur(
    move: Callable[[Array], Array], drive: Array, first: Array | None = None, reverse: bool = False
) -> Array:
    """The path `s[t] = move(s[t - 1]) + drive[t]`."""
    first = jnp.zeros(drive.shape[1]) if first is None else first

    def step(before: Array, row: Array) -> tuple[Array, Array]:
        state = move(before) + row
        return state, state

    return lax.scan(step, first, drive, reverse=reverse)[1]


def schedule(panel: Panel, states: int) -> Schedule:
    """The windows' part of a filter with `states` entries ahead of the running totals."""
    if not panel.feed.shape[1]:
        return Schedule(1.0 * panel.seen, None, None)
    feed = jnp.pad(panel.feed, ((0, 0), (states, 0)), constant_values=1.0)
    return Schedule(1.0 * panel.seen, feed, jnp.pad(1 - panel.read[:-1], ((1, 0), (states, 0))))


def _decays(
    process: VectorProcess, panel: Panel, plan: StatePlan
) -> Float[Array, "periods c lags"]:
    """`phi` at the lag of the value before, else zero; NaN if `plan` lacks that lag."""
    linked = panel.seen & (panel.previous >= 0) & process.outside(plan)[list(panel.owners)]
    gap = jnp.where(linked, jnp.arange(len(linked))[:, None] - panel.previous, -1)
    rho = panel.by_column(jnp.asarray(process.rho))
    powers = jnp.stack([rho**lag for lag in range(plan.lags)], -1)
    decays = jnp.where(gap[..., None] == np.arange(plan.lags), powers, 0.0)
    return decays + jnp.where(gap >= plan.lags, jnp.nan, 0.0)[..., None]


def differenced(process: VectorProcess, panel: Panel, plan: StatePlan, errors: Array) -> Array:
    """What the filter reads of `errors`: each less `phi` times the one before."""
    if not process.outside(plan).any():
        return errors
    return errors - _decays(process, panel, plan).sum(-1) * at_rows(errors, panel.previous)


def matrices(
    process: VectorProcess, panel: Panel, plan: StatePlan, *, stationary: bool = True
) -> Matrices:
    """The filter's system for these windows. Unless `stationary`, the factors start at zero."""
    r, owners, slots = len(process.shock), np.array(panel.owners), total_slots(panel.hows)
    move = companion(process.ar, plan.lags)
    start = (
        stationary_cov(process.ar, process.shock, plan.lags)
        if stationary
        else jnp.zeros(move.shape)
    )
    shock, rows = jnp.pad(process.shock, ((0, len(move) - r), (0, 0))), process.rows(plan)
    if plan.carried:
        own = (process.rho, process.sigma, process.own_variance)
        move, shock, start = (
            block_diag(block, jnp.diag(jnp.asarray(values)[np.array(plan.carried)]))
            for block, values in zip((move, shock, start), own, strict=True)
        )
    sampled = (np.array(panel.hows) == "last")[:, None] * panel.by_column(rows.T).T
    readings = jnp.broadcast_to(sampled, (len(panel.x), *sampled.shape))
    values, variances = panel.errors(process.mean), jnp.zeros(panel.x.shape)
    if (outside := process.outside(plan)[owners]).any():
        decays = _decays(process, panel, plan)
        lagged = (decays[..., None] * sampled[:, None, :r]).reshape(*values.shape, -1)
        readings -= jnp.pad(lagged, ((0, 0), (0, 0), (0, len(plan.carried))))
        phi = decays.sum(-1)
        values -= phi * (at_rows(panel.x, panel.previous) - panel.by_column(process.mean))
        variances = panel.by_column(process.own_variance) * outside * (1 - phi) * (1 + phi)
    if len(slots):
        fed = rows[owners[slots]]
        move = jnp.pad(jnp.vstack([move, matmul(fed, move)]), ((0, 0), (0, len(slots))))
        shock, start = jnp.vstack([shock, matmul(fed, shock)]), jnp.pad(start, (0, len(slots)))
        totals = panel.read[:, None] * (np.arange(len(owners))[:, None] == slots)
        readings = jnp.concatenate([readings, totals], -1)
    return Matrices(start, move, matmul(shock, shock.T), values, readings, variances)


def system_of(process: VectorProcess, panel: Panel, plan: StatePlan) -> tuple[Matrices, Schedule]:
    """The arguments of the filter."""
    states = plan.lags * len(process.shock) + len(plan.carried)
    return matrices(process, panel, plan), schedule(panel, states)
