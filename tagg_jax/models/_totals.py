"""Making the levels of a series that is modelled in logs add up to what was observed.

The model takes the log of a window's mean for the mean of its logs. That is too high by about half
their variance within the window, so the levels overshoot. They are scaled back pro rata.
"""

import functools
import operator
from typing import TYPE_CHECKING, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays import gather
from .._compile import compiled
from .._numerics.covariance import AbstractCovariance, Slice
from .._trees import array_module, on_host, possibly, replace, unchecked, when_known
from .._warnings import DataWarning, warn
from ..data._windowed import AbstractWindowed
from ..statespace._windows import Windows
from ._projection import Projection
from ._skew import Law, Skew

if TYPE_CHECKING:
    from .linear._regression import Observations

P = TypeVar("P", bound=Projection)
Fine = Float[Array, "*batch periods"]
Observed = Float[Array, "*batch n"]

_EXACT = 1e-6
"""An estimate in logs that misses an observation by more takes it to have measurement error."""

_NEWTON_STEPS = 16
"""Four usually reach rounding error. The rest serve a known part that nearly fills its total."""


def _gaps(
    logs: Fine, windows: Windows, x: Observed, held: Bool[Array, "*batch n"], slots: int
) -> Observed:
    """By how much, in logs, the levels fall short of each window that is `held`."""
    xp = array_module(logs, windows, x)
    means = windows.observe(xp.exp(logs)[..., None], slots)[..., 0]
    return xp.where(held, x, 0.0) - xp.log(xp.where(held, means, 1.0))


def _spread(values: Observed, windows: Windows, periods: int, slots: int) -> Fine:
    """For each period, the sum of the values of the windows that weigh it."""
    row, weight, _ = windows.layout(periods, slots)
    own = gather(values, row.reshape(*row.shape[:-2], -1)).reshape(row.shape)
    return (own * (weight != 0)).sum(-1)


@compiled
def _overlapping(
    logs: Fine, windows: Windows, x: Observed, held: Bool[Array, "*batch n"], slots: int
) -> Fine:
    """`_shift` by Newton's method, with a factor for each window and conjugate gradients."""
    if logs.ndim > 1:
        return jax.vmap(functools.partial(_overlapping, slots=slots))(logs, windows, x, held)

    def step(shift: Array, _: None) -> tuple[Array, None]:
        levels = jnp.exp(logs + shift)

        def sums(factors: Array) -> Array:
            moved = levels * _spread(factors * held, windows, len(logs), slots)
            totals = windows.observe(moved[:, None], slots)[:, 0] * (windows.high - windows.low)
            return jnp.where(held, totals, factors)

        size = windows.observe(levels[:, None], slots)[:, 0] * (windows.high - windows.low)
        root = jnp.sqrt(jnp.where(held, size, 1.0))
        # Scaled so, the system is symmetric with a unit diagonal, whatever the series' units.
        wanted = _gaps(logs + shift, windows, x, held, slots) * root / root.max()
        scaled = jax.scipy.sparse.linalg.cg(
            lambda v: sums(v / root) / root, wanted, tol=1e-8, atol=1e-15
        )[0]
        move = _spread(scaled / root * root.max() * held, windows, len(logs), slots)
        # The equations are only nearly linear, so no step multiplies a level by more than e.
        return shift + move / jnp.maximum(jnp.abs(move).max(), 1.0), None

    return lax.scan(step, jnp.zeros_like(logs), length=_NEWTON_STEPS)[0]


@when_known
def _warn_unless_met(met: Bool[Array, "*batch 1"]) -> None:
    if not met.all():
        warn(
            "the levels could not be made to add up to the observations: do some values exceed "
            "a total that covers them?",
            DataWarning,
        )


def _shift(
    logs: Fine, windows: Windows, x: Observed, held: Bool[Array, "*batch n"], slots: int
) -> Fine:
    """The change of `logs`, a constant for each window, with which their levels observe `x`."""
    if slots == 1:
        return _spread(_gaps(logs, windows, x, held, 1), windows, logs.shape[-1], 1)
    shift = _overlapping(logs, windows, x, held, slots)
    xp = array_module(shift)
    shift = xp.asarray(shift)
    with np.errstate(all="ignore"):
        met = (abs(_gaps(logs + shift, windows, x, held, slots)) < _EXACT).all(-1, keepdims=True)
    _warn_unless_met(met)
    return xp.where(met, shift, 0.0)


class AddedUp(AbstractCovariance):
    """The errors in some `logs`, each draw of which is scaled back as the estimates were."""

    base: AbstractCovariance
    logs: Float[Array, " size"]
    known: Float[Array, " size"]
    """One where the data determine the value, and else zero."""
    windows: Windows
    x: Float[Array, " n"]
    held: Bool[Array, " n"]
    slots: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.base.size

    @property
    def has_quick_band(self) -> bool:
        return self.base.has_quick_band

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        return self.base.matmul(columns)

    def band(self, width: int) -> Float[Array, "size width"]:
        return self.base.band(width)

    def diagonal(self) -> Float[Array, " size"]:
        return self.base.diagonal()

    def widened(
        self, slopes: Float[Array, "size rank"], inner: Float[Array, "rank rank"]
    ) -> AbstractCovariance:
        return replace(self, base=self.base.widened(slopes, inner))

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        def moved(errors: Array) -> Array:
            logs = jnp.where(self.known > 0, self.logs + errors, 0.0)
            return errors + _shift(logs, self.windows, self.x, self.held, self.slots)

        return jax.vmap(moved, 1, 1)(self.base.draw(key, n))


def added_up(found: P, data: "AbstractWindowed | Observations", before: int = 0) -> P:
    """A projection in logs, moved so that its levels reproduce every observation without error.

    Args:
        found: The fine series, for one series or a batch.
        data: Windows whose response is in logs.
        before: The rows of `found` ahead of the data's first period.
    """
    if found._skew is not None:
        return found
    data = data.broadcast() if isinstance(data, AbstractWindowed) else data
    xp = array_module(found.mean, found.se, data)
    data = jax.tree.map(xp.asarray, data)
    windows, x, slots = data.windows(xp).shifted(before), data.response(xp), data.overlap[0]
    if not possibly(lambda low, high: high - low > 1, windows.low, windows.high):
        return found
    centre, se = xp.asarray(found._centre), xp.asarray(found.se)
    known = xp.isfinite(se) & xp.isfinite(centre)
    logs = xp.where(known, centre, 0.0)
    seen = windows.observe(xp.stack([logs, 1.0 - known], -1), slots)
    held = (abs(seen[..., 0] - x) < _EXACT) & (seen[..., 1] == 0)
    shift = _shift(logs, windows, x, held, slots)
    expected = logs + shift + xp.where(known, se, 0.0) ** 2 / 2
    lift = _shift(expected, windows, x, held, slots)
    skew = Skew.of(Law.NORMAL, centre.shape)._replace(lift=lift)
    mean, centre = (on_host(operator.add, old, shift) for old in (found.mean, found._centre))
    error, fine = found._error, (logs + shift, 1.0 * known)
    if isinstance(error, Slice):
        # Beneath the slice, series of all lengths go on sharing their shapes.
        own = *map(error.uncut, fine), windows.shifted(error.start), x, held, slots
        error = replace(error, base=unchecked(AddedUp, error.base, *own))
    else:
        error = unchecked(AddedUp, error, *fine, windows, x, held, slots)
    return replace(found, mean=mean, _centre=centre, _error=error, _skew=skew)
