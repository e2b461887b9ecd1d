"""Generalised least squares for an intervention at every date, in one backward pass.

Let an effect of size `a` add `b a` to `[state', x]` at one step, and shrink by `decay` from step to
step. The filter's error `d` in that column starts at zero and obeys

    p = G d + b a,    v = p[-1],    d' = p[:-1] - K v.

The sum of `v^2 / F` over the remaining steps is a quadratic form in `(d, a)`, and its products with
the data's innovations are linear ones. Their parts in `d` are the smoother's `N` and `r`; those in
`a` are the denominator and the numerators of the regression (de Jong and Penzer, 1998).
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.linalg import matmul, total
from ._smoother import ForwardPass, SmoothingCumulants, backward_pass, before_update

_LOST = 1e-11
"""A sum of squares below this share of the terms that cancelled in it is rounding error."""


def intervention_sums(
    forward: ForwardPass,
    entries: Float[Array, "steps last kinds"],
    decay: Float[Array, "steps kinds"] | None = None,
) -> tuple[Float[Array, "steps kinds c"], Float[Array, "steps kinds"]]:
    """`z' inv(S) X` and `z' inv(S) z` for the effect `z` of each kind that starts at each step.

    `X` holds the filtered columns, whose covariance is `S`. `entries` are the last entries of `b`,
    and the others are zero. Without `decay`, effects last.
    """
    (_, last, kinds), m, c = entries.shape, forward.gains.shape[1], forward.innovations.shape[1]

    def visit(
        carry: tuple, cumulants: SmoothingCumulants, at: tuple[Array, Array | None]
    ) -> tuple[tuple, tuple[Array, Array]]:
        (mixed, square, size, product), (b, rate) = carry, at
        mixed = before_update(mixed, cumulants.gain)
        loaded = cumulants.information_times(jnp.pad(b, ((m + 1 - last, 0), (0, 0))))
        added = total(b * loaded[-last:])
        square, size = square + added + 2 * total(b * mixed[-last:]), size + jnp.abs(added)
        product = product + matmul(b.T, cumulants.score[-last:])
        mixed = forward.system.pull(cumulants.step, mixed + loaded)
        found = product, jnp.where(square > _LOST * size, square, 0.0)
        if rate is None:
            return (mixed, square, size, product), found
        return (mixed * rate, square * rate**2, size * rate**2, product * rate[:, None]), found

    init = (jnp.zeros((m, kinds)), jnp.zeros(kinds), jnp.zeros(kinds), jnp.zeros((kinds, c)))
    return backward_pass(forward, visit, init, (entries, decay))
