"""A filter's estimates where starting values are unknown, and are estimated afresh at each step.

This is the augmented filter of de Jong (1991). Let `A` be the effect of the starting values on the
estimate, `x` their effect on the standardised innovation `w`, `S = sum(x x')` and `s = sum(x w)`.
The error is `e + A inv(S) s`, where `e` is the error at known starting values. `S` is held as its
triangular factor, since it is nearly singular until the data span a long season or cycle.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.linalg import least_squares, matmul
from .._trees import replace
from ._kalman import AbstractSystem, StepT
from ._smoother import Smoothed, SmootherError


class WithScores(AbstractSystem[StepT]):
    """A system whose state goes on with `count` entries that only an update changes."""

    base: AbstractSystem[StepT]
    steps: StepT
    count: int = eqx.field(static=True)

    def fetch(self, row: StepT) -> StepT:
        return self.base.fetch(row)

    def push(self, step: StepT, states: Float[Array, "m c"]) -> Float[Array, "m+1 c"]:
        pushed = self.base.push(step, states[: -self.count])
        return jnp.concatenate([pushed[:-1], states[-self.count :], pushed[-1:]])

    def shock(self, step: StepT) -> Float[Array, "rows shocks"]:
        own = self.base.shock(step)
        return jnp.concatenate([own[:-1], jnp.zeros((self.count, own.shape[1])), own[-1:]])

    def noise(self, step: StepT) -> Float[Array, "rows rows"]:
        return matmul(self.shock(step), self.shock(step).T)


class FilterError(SmootherError):
    """The errors as sums of `e` and `s`."""

    variances: Float[Array, " size"]
    """From the factor of `S`, which keeps twice the digits that the chain does."""

    def diagonal(self) -> Float[Array, " size"]:
        return self.variances

    def scaled(self, sigma: Float[Array, ""] | float) -> Self:
        return replace(super().scaled(sigma), variances=self.variances * sigma**2)


def _directions(rows: Float[Array, "r r"]) -> Float[Array, "r r"]:
    """Orthonormal rows that span the first of `rows` in turn. Rows of zeros stay so."""

    def add(found: Array, j: Array) -> tuple[Array, None]:
        row = rows[j]
        for _ in range(2):  # The second pass removes what rounding left of the earlier rows.
            row -= found @ row @ found
        return found.at[j].set(row / jnp.sqrt(jnp.where(row.any(), row @ row, 1.0))), None

    return lax.scan(add, jnp.zeros_like(rows), jnp.arange(len(rows)))[0]


def estimate_starts_in_turn(
    filtered: Smoothed, used: Bool[Array, " steps"]
) -> tuple[Float[Array, " size"], FilterError, Float[Array, "size r"]]:
    """`estimate_constants` for a filter: the estimates, their error, and what is left open.

    Each step that is `used` settles one more combination of the starting values.
    """
    error, effects = filtered.error, filtered.means[:, 1:]
    links, r, count = error.links, effects.shape[1], used.cumsum()
    slot, design = jnp.where(used, count - 1, r + 1), filtered.whitened[:, 1:]
    axes = _directions(jnp.zeros((r, r)).at[slot].set(design, mode="drop"))
    settled = jnp.arange(r) < count[:, None]
    design = design @ axes.T * settled

    def update(triangle: Array, at: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        # A unit row stands in for each combination until it is settled.
        rows = jnp.vstack([triangle * (jnp.arange(r + 1) != at[0])[:, None], at[1]])
        _, triangle, undo = least_squares(rows, jnp.zeros(r + 2))
        return triangle, (-undo[:r, r] * triangle[r, r], undo[:r, :r])

    steps = slot, jnp.hstack([design, filtered.whitened[:, :1]])
    found = *lax.scan(update, jnp.eye(r + 1), steps)[1], settled
    multiples, root, settled = jax.tree.map(lambda a: a[links.ties - 1 :: links.ties], found)
    own = (effects @ axes.T).reshape(-1, links.width, r) * settled[:, None]
    factor = own @ root
    mean = filtered.means[:, 0] - (own * multiples[:, None]).sum(-1).ravel()
    system = WithScores(links.system, links.system.steps, r)
    whole = FilterError(
        left=jnp.hstack([error.left, (factor @ root.mT).reshape(-1, r)]),
        right=jnp.hstack([error.right, own.reshape(-1, r)]),
        links=replace(
            links, system=system, gains=jnp.hstack([links.gains, -design * filtered.roots])
        ),
        factor=error.factor,
        start=jnp.pad(error.start, (0, r)),
        sigma=error.sigma,
        revision=None,
        variances=error.diagonal() + (factor**2).sum(-1).ravel(),
    )
    loose = (effects.reshape(own.shape) - own @ axes) * ~settled[:, None, -1:]
    return mean, whole, loose.reshape(-1, r)
