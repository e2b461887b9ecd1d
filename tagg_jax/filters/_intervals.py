"""Which stretch of time each continuous-time observation covers, and how fast its clock runs."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from ..statespace._diffusion import Discretisation


class Slots(eqx.Module):
    """Over row `i`, `slots = carry[i] @ slots + weights[i] * (what each one collects)`.

    A slot collects the integral of `variables[k]` over the row if `integral[k]`, else that
    variable's value where the row starts. A column's slots form a queue that moves up when a window
    closes, so each column always observes one fixed entry of the state.
    """

    carry: Float[Array, "rows slots slots"]
    weights: Float[Array, "rows slots"]
    variables: tuple[int, ...] = eqx.field(static=True)
    integral: tuple[bool, ...] = eqx.field(static=True)

    @property
    def flows(self) -> tuple[int, ...]:
        """The variables whose integrals the discretisation must supply."""
        return tuple(sorted({v for v, i in zip(self.variables, self.integral, strict=True) if i}))

    def lift(self, moved: Float[Array, "rows size c"], state: int) -> Float[Array, "rows full c"]:
        """Turn rows for the state and its integrals into rows for the state and the slots."""
        if not self.variables:
            return moved
        pairs = zip(self.variables, self.integral, strict=True)
        source = np.array([state + self.flows.index(v) if i else 0 for v, i in pairs])
        weights = self.weights * np.array(self.integral, float)
        return jnp.concatenate([moved[:, :state], weights[..., None] * moved[:, source]], 1)

    def extend(self, steps: Discretisation) -> Discretisation:
        """The steps of the state and the slots."""
        if not self.variables:
            return steps
        state = steps.transition.shape[-1] - len(self.flows)
        firsts = np.eye(state)[list(self.variables)] * ~np.array(self.integral)[:, None]
        above = ((0, 0), (state, 0), (0, 0))
        left = self.lift(steps.transition[..., :state], state)
        left += jnp.pad(self.weights[..., None] * firsts, above)
        covariance = self.lift(self.lift(steps.covariance, state).mT, state)
        return Discretisation(jnp.concatenate([left, jnp.pad(self.carry, above)], 2), covariance)


class ColumnWindows(eqx.Module):
    """The windows over which one variable is read. Each array describes the one ending at a row."""

    closes: Bool[Array, " rows"]
    first: Int[Array, " rows"]
    width: Float[Array, " rows"]
    variable: int = eqx.field(static=True)
    how: str = eqx.field(static=True)
    depth: int = eqx.field(static=True)
    """The most windows that are open at once; 0 for a stock, which needs no slot."""

    @property
    def gain(self) -> Float[Array, " rows"]:
        """What is read, over the window's average."""
        return jnp.where(self.closes & (self.how == "sum"), self.width, 1.0)

    def queue(self) -> tuple[Float[Array, "rows depth depth"], Float[Array, "rows depth"]]:
        """`carry` and `weights` of this column's slots, on an undeformed clock."""
        size = len(self.closes)
        rows, closed = jnp.arange(size)[:, None], jnp.cumsum(self.closes) - self.closes
        ends = jnp.nonzero(self.closes, size=size + self.depth, fill_value=size)[0]
        coming = ends[closed[:, None] + np.arange(self.depth)]
        first = jnp.append(self.first, size)[coming]
        if self.how == "first":
            weights = (first == rows).astype(float)
        else:
            weights = (first <= rows) / jnp.append(self.width, 1.0)[coming]
        # A window that starts too early, or finds no slot, must not pass for a whole one.
        waiting = jnp.append(self.first, size)[ends[closed + self.depth]] <= rows[:, 0]
        weights = jnp.where(waiting[:, None] | (first < 0), jnp.nan, weights)
        moves = jnp.pad(self.closes[:-1], (1, 0))[:, None, None]
        return jnp.where(moves, np.eye(self.depth, k=1), np.eye(self.depth)), weights


class Layout(eqx.Module):
    """Rows of calendar length `dt`, and the columns that read the process over them."""

    dt: Float[Array, " rows"]
    columns: tuple[ColumnWindows, ...]
    undeformed: Slots

    def __init__(self, dt: Float[Array, " rows"], columns: tuple[ColumnWindows, ...]) -> None:
        self.dt, self.columns = dt, columns
        queues = [column.queue() for column in columns if column.depth]
        owners = [column for column in columns for _ in range(column.depth)]
        carry, weights = jnp.zeros((len(dt), 0, 0)), jnp.zeros((len(dt), 0))
        if queues:
            carry = eqx.filter_vmap(block_diag)(*(queue[0] for queue in queues))
            weights = jnp.concatenate([queue[1] for queue in queues], 1)
        variables = tuple(column.variable for column in owners)
        integral = tuple(column.how != "first" for column in owners)
        self.undeformed = Slots(carry, weights, variables, integral)

    @property
    def gains(self) -> Float[Array, "rows columns"]:
        """The width of a window that is summed; else 1."""
        return jnp.stack([column.gain for column in self.columns], 1)

    def reads(self, state: int) -> tuple[int, ...]:
        """The entry that each column observes, in a state with the slots from `state` on."""
        fronts = state + np.cumsum([0] + [column.depth for column in self.columns])
        return tuple(int(fronts[j]) if c.depth else c.variable for j, c in enumerate(self.columns))

    def places(self, speed: Float[Array, " rows"]) -> Float[Array, "rows columns"]:
        """What each column would read from the path `u(s) = s`, before its gain."""
        lengths = self.dt * speed
        end = jnp.cumsum(lengths)
        middle = end - lengths / 2
        area = jnp.cumsum(self.dt * middle)

        def place(column: ColumnWindows) -> Array:
            if column.how in ("last", "first"):
                return end if column.how == "last" else (end - lengths)[column.first]
            several = column.closes & (column.first < jnp.arange(len(end)))
            covered = area - (area - self.dt * middle)[column.first]
            return jnp.where(several, covered / jnp.where(several, column.width, 1.0), middle)

        return jnp.stack([place(column) for column in self.columns], 1)


def deformed(slots: Slots, speed: Float[Array, " rows"]) -> Slots:
    """Slots for a deformed clock: an integral in calendar time is one in its own over `speed`."""
    weights = slots.weights / jnp.where(np.array(slots.integral, bool), speed[:, None], 1.0)
    return Slots(slots.carry, weights, slots.variables, slots.integral)


class Deformation(NamedTuple):
    """The clock (2.3) of Stock (1988): `speed = exp(z @ c - level)`, which averages 1."""

    speed: Float[Array, " rows"]
    level: Float[Array, ""]


def deformation(
    c: Float[Array, " m"], z: Float[Array, "rows m"] | None, dt: Float[Array, " rows"]
) -> Deformation:
    """The clock with drivers `z`. Rows that have none run at speed 1 and do not set the level."""
    if z is None:
        return Deformation(jnp.ones_like(dt), jnp.zeros(()))
    known = ~jnp.isnan(z).any(1)
    index = (jnp.where(known[:, None], z, 0.0) * c).sum(1)
    top = lax.stop_gradient(jnp.where(known, index, -jnp.inf).max())
    raw, weights = jnp.exp(jnp.where(known, index - top, 0.0)), jnp.where(known, dt, 0.0)
    average = (weights * raw).sum() / weights.sum()
    return Deformation(jnp.where(known, raw / average, 1.0), top + jnp.log(average))
