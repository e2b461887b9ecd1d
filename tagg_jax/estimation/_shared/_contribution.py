"""What one series tells of the shared parameters, once its own have been fitted.

With the gradient `g` and the information `H` split into shared (`s`) and own (`o`) parts, and
`K = H_so inv(H_oo)`, its profile likelihood has the gradient `g_s - K g_o` and the information
`H_ss - K H_os`. Its own estimates follow the shared ones with the slopes `-K'`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._numerics.derivatives import along_each
from ..._numerics.linalg import matmul, matvec, outer, total
from ..._trees import flatten, join, replace, unflatten
from ...models._objective import AbstractUnits, Params
from .._covariance import FLAT, invert
from .._curvature import TangentPlane

_LEFT = 1e-4
"""Up to this, the gain of a further Newton step is a search's rounding, and is added."""


class Contribution(NamedTuple):
    """Derivatives of a series' profile likelihood in the shared entries, in natural units."""

    gain: Float[Array, "*series"]
    """What its search has left of the maximum. Thousands of these would hide a small step."""
    score: Float[Array, "*series shared"]
    information: Float[Array, "*series shared shared"]
    response: Float[Array, "*series shared entries"]
    """How all its estimates move with each shared entry."""
    adjustment: Float[Array, "*series"]
    """What a restricted likelihood adds to the plain one."""


def with_shared(
    plane: TangentPlane, units: AbstractUnits, params: Params, shared: tuple[bool, ...]
) -> TangentPlane:
    """The plane, led by a direction for a natural unit of each `shared` entry."""
    axes, natural = jnp.asarray(np.eye(len(shared))[np.array(shared)]), units.outward(params)

    def standard(flat: Array) -> Array:
        return flatten(units.inward(unflatten(params, flat)))

    return replace(
        plane,
        directions=join([along_each(standard, flatten(natural), axes)[1], plane.directions]),
        held=join([jnp.zeros(len(axes), bool), plane.held]),
        searched=len(axes) + plane.searched,
        duals=None if plane.duals is None else join([0 * axes, plane.duals]),
    )


def contribution(
    gradient: Float[Array, " all"],
    information: Float[Array, "all all"],
    slopes: Float[Array, "all entries"],
    stuck: Bool[Array, " own"],
    adjustment: Float[Array, ""],
) -> Contribution:
    """From derivatives along a plane `with_shared`, whose `stuck` directions cannot follow."""
    s = len(gradient) - len(stuck)
    if not len(stuck):
        return Contribution(jnp.zeros(()), gradient, information, slopes, adjustment)
    inverse, own = invert(information[s:, s:], stuck)[0], gradient[s:]
    gain, pull = total(own * matvec(inverse, own)) / 2, matmul(information[:s, s:], inverse)
    left = information[:s, :s] - matmul(pull, information[s:, :s])
    # Where own parameters make up for a shared one, what is left of its information is rounding.
    tells = abs(jnp.diagonal(left)) > FLAT * abs(jnp.diagonal(information)[:s])
    return Contribution(
        jnp.where(gain < _LEFT, gain, 0.0),
        gradient[:s] - matvec(pull, own) * (gain < _LEFT),
        left * outer(1.0 * tells, 1.0 * tells),
        slopes[:s] - matmul(pull, slopes[s:]),
        adjustment,
    )
