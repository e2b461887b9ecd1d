"""An ARIMA fit under `jit`, `vmap` and `grad`.

The estimate comes from the same recursions and starts as for known data. Its derivatives come from
the implicit function theorem, on the model's objective.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, UInt32

from ..._arrays import where_rows
from ..._compile import compiled
from ...batch._tiles import over_rows
from ...filters._lanes import NARROW, WIDE
from ...models.arima._model import ARIMA
from ...models.arima._recursion import AbstractRecursion
from .._general._program import estimate_at
from .._records import Estimate, Rows
from .._routes import Route
from .._settings import Settings
from ._problem import fit_arima

Call = tuple[ARIMA, Settings, Route]

_SMOOTH = ("params", "se", "cov", "loglik")
"""The fields of an estimate that have a derivative."""


def _in_turn(call: Call, shared: tuple, rows: Rows) -> Estimate:
    """Each recursion takes the rows that those before it leave, if there are any."""
    (model, settings, route), (key, max_steps), count = call, shared, len(rows.live)
    lanes = NARROW if count <= NARROW else WIDE if route.on_cpu else count

    def attempt(
        recursion: AbstractRecursion, found: Estimate | None, left: Bool[Array, " series"]
    ) -> tuple[Estimate, Array]:
        width = route.width(recursion, lanes)
        own, done = fit_arima(
            model, recursion, width, settings, key, max_steps, rows._replace(live=left)
        )
        own = jax.tree.map(jnp.asarray, own)
        return own if found is None else where_rows(left, own, found), left & ~done

    state = attempt(route.recursions[0], None, rows.live)
    for recursion in route.recursions[1:]:
        further = functools.partial(attempt, recursion)
        state = lax.cond(state[1].any(), further, lambda *same: same, *state)
    return state[0]


@functools.partial(compiled, quick=False)
def _estimate(
    call: Call, key: UInt32[Array, " 2"], max_steps: Int[Array, ""], rows: Rows
) -> Estimate:
    return over_rows(functools.partial(_in_turn, call), (key, max_steps), rows)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def fit_traced(
    call: Call, key: UInt32[Array, " 2"], max_steps: Int[Array, ""], rows: Rows
) -> Estimate:
    """Fit every row. The settings must hold the model's plan."""
    return _estimate(call, key, max_steps, rows)


@fit_traced.defjvp
def _fit_traced_jvp(call: Call, primals: tuple, tangents: tuple) -> tuple[Estimate, Estimate]:
    found = fit_traced(call, *primals)

    def smooth(rows: Rows) -> dict[str, Array]:
        again = estimate_at(call[0], call[1], lax.stop_gradient(found), rows)
        return {name: getattr(again, name) for name in _SMOOTH}

    still = jax.tree.map(lambda leaf: np.zeros(leaf.shape, jax.dtypes.float0), found)
    still = still._replace(
        rival=jnp.zeros_like(found.rival), rival_loglik=jnp.zeros_like(found.loglik)
    )
    return found, still._replace(**jax.jvp(smooth, primals[2:], tangents[2:])[1])
