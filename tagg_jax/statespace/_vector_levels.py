"""A vector autoregression with any coefficients, whose starting values are unknown.

Least squares conditions on the first `p` rows. Its counterpart for windows is the *presample*: the
periods until every variable has a value, and has run for `p` periods. Within it each variable is a
random walk from an unknown level, with shocks of the size of its own. The likelihood is that of the
later values given those of the presample, whose only role is to fill in what its windows hide.

Leaving all `p` starting values of a slow variable diffuse would not do. Its windows may show them
only through the later lags, so the likelihood would jump where those coefficients are zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._numerics.covariance import Widened
from .._numerics.linalg import solve_positive
from ._panel import Panel, at_rows, total_slots
from ._vector_filter import Filtered, Matrices, Schedule, simulate_states, vector_filter
from ._vector_process import StatePlan, VectorProcess, matrices, schedule
from ._vector_states import StateErrors, draws_in_any_units

_ROUNDING = 1e-11
"""A smaller variance, beside shocks of size 1, is that of a value which the presample gives."""


class LevelsProcess(NamedTuple):
    """`y[t] = drift[t] + ar[0] @ y[t-1] + ... + shock @ e[t]`, in the rows `t` of a panel."""

    ar: Float[Array, "p n n"]
    shock: Float[Array, "n n"]
    drift: Float[Array, "periods n"]

    @property
    def sizes(self) -> Float[Array, " n"]:
        """The standard deviation of each variable's shock."""
        return jnp.sqrt((self.shock**2).sum(1))


class Presample(NamedTuple):
    """The state at the end of the presample, given its values, if the shocks have size 1."""

    stop: Int[Array, ""]
    mean: Float[Array, " m"]
    cov: Float[Array, "m m"]


def presample_stop(panel: Panel, p: int) -> Int[Array, ""]:
    """The row after the presample."""
    telling, rows = panel.seen & (panel.ones != 0), jnp.arange(len(panel.x))[:, None]
    weighed = (panel.weight != 0) & at_rows(telling, panel.end)
    stops = jnp.where(weighed, jnp.maximum(rows + p, panel.end + 1), len(rows)).min(0)
    return jnp.where(panel.membership > 0, stops[:, None], len(rows)).min(0).max()


def _members(panel: Panel, p: int) -> Float[np.ndarray, "m n"]:
    """1 where an entry of the state, which holds lags and then totals, belongs to a variable."""
    eye = np.eye(max(panel.owners) + 1)
    return np.vstack([np.tile(eye, (p, 1)), panel.membership[total_slots(panel.hows)]])


def _entering(panel: Panel, p: int) -> Float[np.ndarray, "m n"]:
    """How a change in this period's variables enters the state, before `feed`."""
    members = _members(panel, p)
    n = members.shape[1]
    members[n : p * n] = 0
    return members


def _matrices(ar: Array, shock: Array, panel: Panel) -> tuple[Matrices, Schedule]:
    """The system without its drift, from a state of zero."""
    p, n, _ = ar.shape
    process = VectorProcess(ar, shock, jnp.eye(n), jnp.zeros(n))
    system, steps = matrices(process, panel, StatePlan(p), stationary=False), schedule(panel, p * n)
    if steps.feed is None:
        ones = jnp.ones((len(panel.x), p * n))
        steps = steps._replace(feed=ones, keep=0 * ones)
    return system, steps


def _walks(sizes: Float[Array, " n"], panel: Panel, p: int) -> tuple[Matrices, Schedule]:
    return _matrices(jnp.eye(len(sizes)) * np.eye(p, 1)[..., None], jnp.diag(sizes), panel)


def _with_unknown_levels(
    system: Matrices,
    steps: Schedule,
    panel: Panel,
    p: int,
    estimate: Callable[[Matrices, Filtered], Float[Array, " size"]],
) -> tuple[Float[Array, " size"], Float[Array, "size n"], Float[Array, "n n"], Filtered]:
    """An estimate that is linear in the data, with the starting levels at their GLS estimates.

    It comes with its slopes in those levels, their covariance, and the filter for levels of zero.
    One filter takes the data and each level as columns (de Jong 1991).
    """
    levels = _members(panel, p)
    n = levels.shape[1]
    levels[p * n :] = 0

    def run(weights: Array) -> tuple[Array, Filtered]:
        drift = None if system.drift is None else weights[0] * system.drift
        own = system._replace(
            values=weights[0] * system.values, drift=drift, mean=levels @ weights[1:]
        )
        found = vector_filter(own, steps)
        return estimate(own, found), found

    estimates, found = jax.vmap(run)(jnp.eye(n + 1))
    errors = (found.innovations / jnp.sqrt(found.variances)).reshape(n + 1, -1)
    cov, slopes = solve_positive(errors[1:] @ errors[1:].T, jnp.eye(n)), estimates[1:].T
    best = estimates[0] - slopes @ (cov @ (errors[1:] @ errors[0]))
    return best, slopes, cov, jax.tree.map(lambda leaf: leaf[0], found)


def presample(panel: Panel, p: int) -> Presample:
    """Filter the presample. The walks are independent, so their sizes only scale the result."""
    stop = presample_stop(panel, p)
    system, steps = _walks(jnp.ones(max(panel.owners) + 1), panel, p)
    steps = steps._replace(seen=steps.seen * (jnp.arange(len(panel.x)) < stop)[:, None])
    mean, slopes, cov, found = _with_unknown_levels(
        system, steps, panel, p, lambda _, found: found.after.mean[stop - 1, :, 0]
    )
    cov = found.after.cov[stop - 1] + slopes @ cov @ slopes.T
    known = jnp.diagonal(cov) < _ROUNDING
    return Presample(stop, mean, jnp.where(known[:, None] | known, 0.0, cov))


def levels_system(
    process: LevelsProcess, panel: Panel, start: Presample
) -> tuple[Matrices, Schedule]:
    """The filter of the values after the presample. Its state stands still until then."""
    p, (system, steps) = len(process.ar), _matrices(process.ar, process.shock, panel)
    later = 1.0 * (jnp.arange(len(panel.x)) >= start.stop)[:, None]
    feed, sizes = later * jnp.asarray(steps.feed), jnp.dot(_members(panel, p), process.sizes)
    steps = Schedule(later * steps.seen, feed, later * jnp.asarray(steps.keep) + (1 - later))
    drift = feed * (process.drift @ _entering(panel, p).T)
    return system._replace(
        start=start.cov * jnp.outer(sizes, sizes), mean=start.mean, drift=drift
    ), steps


def draw_levels(
    key: Array, process: LevelsProcess, panel: Panel, shocks: Float[Array, "periods n"]
) -> Float[Array, "periods columns"]:
    """The values of the presample, and then those that standardised `shocks` lead to."""
    start = presample(panel, p := len(process.ar))
    system, steps = levels_system(process, panel, start)
    first = start.mean + draws_in_any_units(key, system.start, 1)[:, 0]
    noise = shocks @ (_entering(panel, p) @ process.shock).T
    return jnp.where(steps.seen > 0, simulate_states(system, steps, first, noise)[1], panel.x)


def smooth_levels(
    process: LevelsProcess, panel: Panel, first: int
) -> tuple[Float[Array, " size"], Widened]:
    """The estimates of the variables from row `first` on, row by row, and their errors."""
    (p, n, _), (system, steps) = process.ar.shape, _matrices(process.ar, process.shock, panel)
    early, later = (
        _walks(process.sizes, panel, p)[0],
        jnp.arange(len(panel.x)) >= presample_stop(panel, p),
    )
    system = system._replace(
        transition=jnp.stack([early.transition, system.transition]),
        shock_cov=jnp.stack([early.shock_cov, system.shock_cov]),
        drift=later[:, None] * jnp.asarray(steps.feed) * (process.drift @ _entering(panel, p).T),
    )
    steps = steps._replace(phase=later.astype(int))
    errors = StateErrors(system, steps, jnp.eye(n, len(system.start)), first, False)
    mean, slopes, cov, _ = _with_unknown_levels(
        system, steps, panel, p, lambda *given: errors.estimates(*given).ravel()
    )
    return mean, Widened(errors, slopes, cov)
