"""Impulse responses of a continuous-time autoregression, on either of its clocks.

A unit jump of `W` moves the highest derivative in the state by `sigma`. After `g` operational units
the state has moved by `exp(drift g)` times that: see (A.5) of Stock (1988). In calendar time, `g`
is what the clock (2.3) has run since the shock, so the response depends on the drivers.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._compile import compiled
from ..._trees import array_module
from ..._typing import Numbers
from ...data._checks import as_floats, refuse_where, require_finite
from ...data._sampled import Sampled
from ...filters._intervals import deformation
from ...statespace._doubling import Doubling
from ._params import ContinuousParams


def response_path(
    data: Sampled, h: int, step: Numbers | None, z: Numbers | None
) -> tuple[Float[Array, ""], Float[Array, "h m"] | None]:
    """The checked length of a step, and the drivers in each of `h` steps."""
    length = as_floats("step", 1.0 if step is None else step)
    if length.ndim:
        raise ValueError(f"step must be one length of time; got shape {length.shape}")
    refuse_where(~((length > 0) & (length < np.inf)), "step", length, "be positive and finite")
    if z is None:
        return length, None
    if data.z is None:
        raise ValueError("z is given, but the data have no drivers, so the two clocks are the same")
    rows, count = as_floats("z", z), data.z.shape[-1]
    rows = rows[..., None] if count == 1 and rows.shape in ((), (h,)) else rows
    if rows.shape not in ((count,), (h, count)):
        raise ValueError(
            f"z must have shape {(count,)} to be held, or {(h, count)} for a row a step; "
            f"got {rows.shape}"
        )
    require_finite("z", rows)
    return length, array_module(rows).broadcast_to(rows, (h, count))


@compiled
def responses(
    params: ContinuousParams,
    data: Sampled,
    h: int,
    step: Float[Array, ""],
    z: Float[Array, "h m"] | None,
    orthogonal: bool,
    cumulative: bool,
) -> Float[Array, "lags n n"]:
    """Each variable, or its integral, from 0 to `h` steps after each shock.

    Steps are in operational time, or in calendar time if the drivers `z` are given.
    """
    (order, n, _), speed = params.A.shape, jnp.ones(h)
    if z is not None:
        speed = jnp.exp(z @ params.c - deformation(params.c, data.z, jnp.asarray(data.dt)).level)
    size = order * n
    moves = Doubling(params.A, params.sigma, tuple(range(n))).over(step * speed).transition

    def advance(state: Array, move: Array) -> tuple[Array, Array]:
        moved = move[:, :size] @ state
        return moved[:size], moved[size:] if cumulative else moved[:n]

    first = jnp.eye(size, n, n - size) @ (params.sigma if orthogonal else jnp.eye(n))
    later = lax.scan(advance, first, moves)[1]
    if cumulative:
        return jnp.pad((later / speed[:, None, None]).cumsum(0), ((1, 0), (0, 0), (0, 0)))
    return jnp.concatenate([first[None, :n], later])
