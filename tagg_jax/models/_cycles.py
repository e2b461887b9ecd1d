"""The option `shortest_cycle`: autoregressions whose roots turn by at most a given angle.

A root `r exp(i w)` is a cycle of `2 pi / |w|` periods, so a negative one is a cycle of two. Windows
of `k` periods show `w` and `w + 2 pi / k` alike, and no two cycles longer than `2 k`.
"""

import math
import numbers
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .._arrays import namespace
from .._numerics.polynomials import multiply
from .._numerics.roots import ar_roots
from ._constraints import AbstractConstraint, Free, PartlyFixed, Shape, Stationary, Value

LASTING = 0.5
"""A root of smaller modulus dies out before it has turned, so it does not count as a cycle."""

_NEAR = 1e-4
"""A share this close to 0 or 1 is on its bound."""

_ROUNDING = 1e-7
"""How far outside the sector the rounding of roots may put a factor that is on its edge."""


def check_cycle(value: float | None, least: float = 2.0) -> float | None:
    """`shortest_cycle` as a float above `least`, or `None`."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"shortest_cycle must be a number, such as 24, or None; got {value!r}")
    if not least < float(value) < math.inf:
        raise ValueError(
            f"shortest_cycle must be finite and above {least:g}, as twice the length of a window "
            f"is; got {value}"
        )
    return float(value)


def cycle_note(shortest: float | None) -> str:
    """What the option adds to the name of a model."""
    return "" if shortest is None else f" with no cycle under {shortest:g}"


def describe_excluded(shortest: float) -> str:
    """Why there is no fit, for a model that admits only the optima with no shorter cycle."""
    return (
        f"every optimum that was found has a cycle shorter than {shortest:g}; try more starts=, "
        "a lower order, or a smaller shortest_cycle="
    )


def too_fast(
    roots: Complex[Array, "*shape"], shortest: Float[Array, "..."] | float
) -> Bool[Array, "*shape"]:
    """Which roots are cycles, and shorter than `shortest` periods."""
    angles = abs(namespace(roots).angle(roots))
    return (abs(roots) > LASTING) & (angles * shortest > 2 * math.pi * (1 + 1e-6))


def autoregressive(shortest: float | None) -> AbstractConstraint:
    """The valid coefficients of an AR polynomial with no cycle under so many of its lags."""
    return Stationary() if shortest is None or shortest <= 2 else SlowCycles(shortest)


def _share(free: Free) -> Free:
    """A number in [0, 1), which reaches 0 at a finite coordinate and never rounds to 1."""
    return (1 - 1e-12) * jnp.tanh(free) ** 2


def _coordinate(share: Free) -> Free:
    # The gradient vanishes on the bound, so a start lies off it.
    return jnp.arctanh(jnp.sqrt(jnp.clip(share, _NEAR / 2, 1 - 1e-12)))


def _on_bound(share: Free) -> Bool[Array, " free"]:
    return (share < _NEAR) | (share > 1 - _NEAR)


def _factors(roots: Complex[Array, " p"]) -> tuple[Array, Array]:
    """`a` and `b` of real factors `1 - a B + b B^2`. For odd `p` the last `b` is zero."""
    xp = namespace(roots)
    # Conjugates come first, side by side, and then the real roots from the largest down.
    order = xp.argsort(xp.where(abs(roots.imag) > 1e-6, -2 - abs(roots.imag), -roots.real))
    pairs = xp.pad(roots[order], (0, len(roots) % 2)).reshape(-1, 2)
    return pairs.sum(1).real, pairs.prod(1).real


class SlowCycles(AbstractConstraint):
    """Stationary AR coefficients with no cycle shorter than `shortest` lags.

    The polynomial is a product of quadratics. With `c = cos(2 pi / shortest)`, each is

        (1 - s) (1 - 2 c t B + t^2 B^2) + s (1 - B) (1 - t B),    0 <= s, t < 1,

    which fills the valid ones: `s = 0` is the shortest cycle, and `t = 0` is the factor `1 - s B`
    that an odd order ends with.
    """

    shortest: float = eqx.field(static=True)

    @property
    def _cosine(self) -> float:
        return math.cos(2 * math.pi / self.shortest)

    def constrain(self, free: Free, shape: Shape) -> Value:
        if len(free) == 1:
            return _share(free).reshape(shape)
        polynomial = jnp.ones(1)
        for s, t in jnp.pad(_share(free), (0, len(free) % 2)).reshape(-1, 2):
            a, b = (1 - s) * 2 * self._cosine * t + s * (1 + t), t * (t + s * (1 - t))
            polynomial = multiply(polynomial, jnp.stack([1.0, -a, b]))
        return -polynomial[1 : len(free) + 1].reshape(shape)

    def unconstrain(self, value: Value) -> Free:
        """A root that turns too fast keeps its modulus, and starts well inside the sector."""
        if value.size == 1:
            return _coordinate(abs(value.ravel()))
        c, (a, b) = self._cosine, _factors(ar_roots(jnp.ravel(value)))
        # Real roots are `(a +- root) / 2`, and the sum of their moduli is the larger of these.
        real, modulus = a * a >= 4 * b, jnp.sqrt(abs(b))
        inside = jnp.where(a < 2 * c * modulus - _ROUNDING, (1 + c) * modulus, a)
        a, b = jnp.where(real, jnp.sqrt(a * a + 2 * (abs(b) - b)), inside), abs(b)

        def rest(t: Array) -> Array:
            """`1 - s`, from the factor's value at `B = 1`."""
            return (1 - a + b) / (1 - 2 * c * t + t * t)

        def halve(i: Array, t: Array) -> Array:
            return t - modulus * 0.5 ** (i + 2) * jnp.sign(t - rest(t) * t * (1 - t) - b)

        # Beyond the modulus lie other solutions, with `s < 0`.
        t = lax.fori_loop(0, 50, halve, modulus / 2)
        return _coordinate(jnp.stack([1 - rest(t), t], 1).ravel()[: value.size])

    def contains(self, value: Value) -> Bool[Array, ""]:
        ar = namespace(value).ravel(value)
        if len(ar) == 1:
            return (ar[0] >= 0) & (ar[0] < 1)
        a, b = _factors(ar_roots(ar))
        slow = (b >= -_ROUNDING) & (a >= 2 * self._cosine * abs(b) ** 0.5 - _ROUNDING)
        return slow.all() & Stationary().contains(ar)

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        return _on_bound(_share(free))

    def given(self, fixed: Value, mask: Bool[np.ndarray, "*shape"]) -> AbstractConstraint:
        kind = _OneOfTwo if (mask.size, mask.sum()) == (2, 1) else PartlyFixed
        return kind(self, fixed, tuple(mask.ravel().tolist()))


class _OneOfTwo(PartlyFixed):
    """A quadratic `1 - a B + b B^2` with one coefficient given. The other lies in an interval,

        2 c sqrt(b) <= a < 1 + b,    0 <= b < 1,

    whose ends a sine reaches, so that a profile can follow the edge of the sector.
    """

    inner: SlowCycles

    def _interval(self) -> tuple[Array, Array]:
        c, (a, second) = self.inner._cosine, jnp.ravel(self.fixed)
        if self.mask[1]:
            return 2 * c * jnp.sqrt(-second), 1 - second - 1e-12
        edge = (a / (2 * c)) ** 2
        least = jnp.maximum(jnp.where(a < 0, edge, 0.0), a - 1 + 1e-12)
        most = jnp.minimum(edge if c > 0 else 1.0, 1 - 1e-12)
        return jnp.where((a < 0) & (c > 0), jnp.nan, -most), -least

    def constrain(self, free: Free, shape: Shape) -> Value:
        low, high = self._interval()
        entry = jnp.where(low <= high, low + (high - low) * jnp.sin(free) ** 2, jnp.nan)
        return jnp.where(np.array(self.mask), jnp.ravel(self.fixed), entry).reshape(shape)

    def unconstrain(self, value: Value) -> Free:
        low, high = self._interval()
        share = jnp.nan_to_num((value.ravel()[self._open] - low) / (high - low))
        return jnp.arcsin(jnp.sqrt(jnp.clip(share, _NEAR / 2, 1 - _NEAR / 2)))

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        return _on_bound(jnp.sin(free) ** 2)


class Persistence(AbstractConstraint):
    """Coefficients of separate AR(1) processes that do not alternate: each lies in [0, 1)."""

    elementwise: ClassVar[bool] = True

    def constrain(self, free: Free, shape: Shape) -> Value:
        return _share(free).reshape(shape)

    def unconstrain(self, value: Value) -> Free:
        return _coordinate(abs(value.ravel()))

    def contains(self, value: Value) -> Bool[Array, ""]:
        return ((value >= 0) & (value < 1)).all()

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        return _on_bound(_share(free))
