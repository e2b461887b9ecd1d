"""Which windows of several variables can hide cycles, and starts at the roots that they hide."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...statespace._panel import Panel

_FEW_NEIGHBOURS = 0.1
"""A variable is slow if a smaller share of its values follow the one before by a period."""

_KEPT = 0.6
"""What a root of a start keeps of its amplitude from one value of a slow variable to the next."""


class Sampling(NamedTuple):
    """How each variable is seen."""

    slow: Bool[Array, " n"]
    gap: Float[Array, " n"]
    """The mean number of periods from one value to the next."""
    length: Float[Array, " n"]
    """The number of periods that a value adds up."""

    @property
    def aliasing_possible(self) -> Bool[Array, ""]:
        """Whether rivals are looked for.

        Quarters beside months are left out. The months show the cycles that they share, and a
        quarter is too short, and odd, for an own root near -1 to pass for one near 1.
        """
        return self.slow.all() | (self.slow & (abs(self.gap - 3) > 0.5)).any()

    @property
    def tangled(self) -> Bool[Array, ""]:
        """Whether slow variables can turn into each other unseen, as several of a VAR can."""
        return self.slow.sum() > 1

    @property
    def modulus(self) -> Float[Array, " n"]:
        """That of a root which lasts from one value to the next."""
        return _KEPT ** (1 / self.gap)

    def shock(self, root: Float[Array, "*starts #n"]) -> Float[Array, "*starts n"]:
        """Roughly the `sigma` with which an AR(1) gives the variance of standardised values.

        That is `length^1.5`. A sum's is the less of `length sigma^2 / (1 - root)^2` and
        `length^2 sigma^2 / (1 - root^2)`.
        """
        size = jnp.sqrt(self.length)
        return jnp.sqrt(jnp.maximum((size > 1.1) * size * (1 - root) ** 2, (1 - root**2) / size))


def spacing(panel: Panel) -> Sampling:
    """Read it off the windows."""
    counts, paired = panel.by_variable(1.0), panel.previous >= 0
    gaps = paired * (jnp.arange(len(panel.x))[:, None] - panel.previous)
    gap = panel.by_variable(gaps) / jnp.maximum(panel.by_variable(1.0 * paired), 1)
    length = panel.by_variable(panel.ones**2 / panel.weigh(jnp.ones(panel.x.shape), 2)) / counts
    return Sampling(panel.running < _FEW_NEIGHBOURS, jnp.maximum(gap, 1), jnp.maximum(length, 1))


def signs(slow: Bool[Array, " n"]) -> tuple[Float[Array, "4 n"], Bool[Array, " 4"]]:
    """Signs of each variable's own root, and which rows are distinct.

    None is negative, then every slow variable's, then every other slow variable's in two ways.
    """
    odd = jnp.cumsum(slow) % 2 == 1
    negative = jnp.stack([slow & False, slow, slow & odd, slow & ~odd])
    return 1.0 - 2 * negative, (slow.sum() > 1) | (np.arange(4) < 2)


def cycles(p: int, n: int, gap: Array) -> Float[Array, "starts p n n"]:
    """Autoregressions whose cycles turn about once in a `gap`, if the orders allow a cycle.

    With several series the first two turn into each other, in either direction. A single one is an
    AR(2) on either side of that frequency.
    """
    modulus, eye, first = _KEPT ** (1 / gap), np.eye(n), np.eye(p, 1)[..., None]
    if n > 1:
        angle, plane = 2 * np.pi / gap * np.array([1, -1])[:, None, None], np.diag(np.arange(n) < 2)
        turn = (np.eye(n, k=1) - np.eye(n, k=-1)) * np.outer(*[np.arange(n) < 2] * 2)
        matrix = eye + (jnp.cos(angle) - 1) * plane + jnp.sin(angle) * turn
        return modulus * matrix[:, None] * first
    angle = np.pi / gap * np.array([1.5, 2.5][: 2 * (p > 1)])[:, None, None, None]
    return 2 * modulus * jnp.cos(angle) * first - modulus**2 * np.eye(p, 1, -1)[..., None]
