"""One Kalman step per fine period, for any windows on any variables.

The state is extended by a running total for each slot of windows (the cumulator of Harvey, 1989).
Where several windows end together, every period takes that many steps, and only the first of them
moves the clock.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._numerics.linalg import matmul, outer, safe_sqrt, total
from .._trees import replace, unchecked
from ._arima import Companion
from ._kalman import AbstractSystem
from ._process import AbstractDynamics, AbstractProcess, Coefficients
from ._timeline import AbstractTimeline, Grid
from ._windows import Windows


class Cumulator(NamedTuple):
    """One step: `totals = keep * totals + weight * y[variable]`. It observes `read @ totals`."""

    advance: Bool[Array, "..."]
    keep: Float[Array, "... slots"]
    weight: Float[Array, "... slots"]
    read: Float[Array, "... slots"]
    variable: Int[Array, "... slots"] | None = None
    shown: Int[Array, "..."] | None = None
    """The entry of the state that a smoother reports at this step, counted from the end."""
    changes: dict[str, Array] | None = None
    """The fields of the dynamics that vary, in this step's period."""

    def by_slot(self, rows: Float[Array, "variables c"]) -> Float[Array, "#slots c"]:
        """The row of each slot's variable."""
        return rows if self.variable is None else rows[self.variable]

    def observed(self, totals: Float[Array, "slots c"]) -> Float[Array, "slots+1 c"]:
        """The totals above the value that is read from them."""
        return jnp.concatenate([totals, total(self.read[:, None] * totals)[None]])


class PeriodSystem(AbstractSystem[Cumulator]):
    """The process and the running totals."""

    dynamics: AbstractDynamics
    shock_cov: Float[Array, "m m"]
    """Formed once, since its derivatives are costly."""
    steps: Cumulator

    def __init__(self, dynamics: AbstractDynamics, steps: Cumulator) -> None:
        self.dynamics, self.steps = dynamics, steps
        self.shock_cov = matmul(dynamics.shock, dynamics.shock.T)

    def push(self, step: Cumulator, states: Float[Array, "m c"]) -> Float[Array, "m+1 c"]:
        m = len(self.shock_cov)
        moved, values = self.dynamics.advance(states[:m])
        totals = step.keep[:, None] * states[m:] + step.weight[:, None] * step.by_slot(values)
        return jnp.concatenate([jnp.where(step.advance, moved, states[:m]), step.observed(totals)])

    def pull(self, step: Cumulator, rows: Float[Array, "m+1 c"]) -> Float[Array, "m c"]:
        if not isinstance(self.dynamics, Companion):
            return super().pull(step, rows)
        # Transposing `push` would take a pass over the rows for each lag.
        m = len(self.shock_cov)
        totals = rows[m:-1] + step.read[:, None] * rows[-1]
        moved = jnp.pad(rows[: m - 1], ((1, 0), (0, 0))) + outer(
            self.dynamics.ar[::-1], rows[m - 1]
        )
        own = jnp.where(step.advance, moved, rows[:m])
        own += jnp.pad(total(step.weight[:, None] * totals)[None], ((0, m - 1), (0, 0)))
        return jnp.concatenate([own, step.keep[:, None] * totals])

    def _sources(self, step: Cumulator) -> tuple[Array, Array, Array | None]:
        """The shocks' effects on the state and on the rest; the variance of the value's error."""
        shock, error = jnp.where(step.advance, self.dynamics.shock, 0.0), self.dynamics.noise
        rest = step.observed(step.weight[:, None] * step.by_slot(self.dynamics.impact))
        if error is not None:
            error = total(step.read[:, None] * step.by_slot(error[:, None]))[None]
        return shock, rest, error

    def noise(self, step: Cumulator) -> Float[Array, "m+1 m+1"]:
        shock, rest, error = self._sources(step)
        top = jnp.hstack([jnp.where(step.advance, self.shock_cov, 0.0), matmul(shock, rest.T)])
        cov = jnp.vstack([top, matmul(rest, jnp.concatenate([shock, rest]).T)])
        return cov if error is None else cov + jnp.pad(error, (len(cov) - 1, 0))

    def shock(self, step: Cumulator) -> Float[Array, "m+1 shocks"]:
        shock, rest, error = self._sources(step)
        factor = jnp.concatenate([shock, rest])
        if error is None:
            return factor
        return jnp.hstack([factor, jnp.pad(safe_sqrt(error), ((len(factor) - 1, 0), (0, 0)))])


class VaryingSystem(PeriodSystem):
    """The same, where the steps hold some fields of the dynamics. The others are those of all."""

    def __init__(self, dynamics: AbstractDynamics, steps: Cumulator) -> None:
        super().__init__(dynamics, steps)
        if steps.changes and (shock := steps.changes.get("shock")) is not None:
            covs = jax.vmap(lambda one: matmul(one, one.T))(shock)
            self.steps = steps._replace(changes=steps.changes | {"shock_cov": covs})

    def _at(self, step: Cumulator) -> PeriodSystem:
        changes = dict(step.changes or {})
        cov = changes.pop("shock_cov", self.shock_cov)
        return unchecked(PeriodSystem, replace(self.dynamics, **changes), cov, self.steps)

    def push(self, step: Cumulator, states: Float[Array, "m c"]) -> Float[Array, "m+1 c"]:
        return self._at(step).push(step, states)

    def noise(self, step: Cumulator) -> Float[Array, "m+1 m+1"]:
        return self._at(step).noise(step)

    def shock(self, step: Cumulator) -> Float[Array, "m+1 shocks"]:
        return self._at(step).shock(step)

    def offset(self, step: Cumulator) -> Float[Array, "m+1 1"] | None:
        if not step.changes or (mean := step.changes.get("mean")) is None:
            return None
        rest = step.observed(step.weight[:, None] * step.by_slot(mean[:, None]))
        return jnp.pad(rest, ((len(self.shock_cov), 0), (0, 0)))


class PeriodTimeline(AbstractTimeline):
    """The steps of the fine grid, and where the observations fall among them."""

    steps: Cumulator
    step_of: Int[Array, " n"]
    """The step at which each window is observed; out of range for one that is not."""

    def system(
        self, process: AbstractProcess, coefficients: Coefficients, forward_only: bool = False
    ) -> PeriodSystem:
        dynamics = process.dynamics(coefficients)
        if not process.varying:
            return PeriodSystem(dynamics=dynamics, steps=self.steps)
        # A step that does not move the clock keeps the last period, so padding is never read.
        changes = process.changes(coefficients, jnp.maximum(self.steps.advance.cumsum() - 1, 0))
        return VaryingSystem(dynamics=dynamics, steps=self.steps._replace(changes=changes))

    @property
    def totals(self) -> int:
        return self.steps.keep.shape[-1]

    def spread(self, rows: Array) -> Array:
        empty = jnp.zeros((len(self.steps.advance), *rows.shape[1:]), rows.dtype)
        return empty.at[self.step_of].set(rows, mode="drop")

    def collect(self, rows: Array) -> Array:
        return rows.at[self.step_of].get(mode="clip")

    def level_entries(self, windows: Windows) -> Float[Array, "steps totals+1"]:
        weight = self.steps.weight
        return jnp.hstack([weight, (self.steps.read * weight).sum(1, keepdims=True)])

    def recording(self, variables: int = 1, ties: int = 1) -> "PeriodTimeline":
        """With a further slot for each variable, last in the state, that holds its fine value.

        A period's `ties` steps show the variables in turn.
        """
        advance = jnp.repeat(self.steps.advance[:, None], variables, 1)
        extra = (~advance, advance, jnp.zeros(advance.shape), 0 * advance + jnp.arange(variables))
        pairs = zip(self.steps[1:5], extra, strict=True)
        slots = [None if old is None else jnp.hstack([old, new]) for old, new in pairs]
        turn = jnp.arange(len(advance)) % ties * variables // ties
        shown = variables - turn if variables > 1 else None
        return PeriodTimeline(Cumulator(self.steps.advance, *slots, shown), self.step_of)  # type: ignore[arg-type]


def period_timeline(
    windows: Windows,
    seen: Bool[Array, " n"],
    grid: Grid,
    first: Array | int,
    stop: Array | int | None = None,
) -> PeriodTimeline:
    """Lay the `seen` windows on `grid`. The clock runs over the periods `[first, stop)` only.

    By default it stops with the last window.
    """
    stop = windows.stop.max() if stop is None else stop
    unseen = jnp.where(seen, windows.start, windows.stop)
    row, weight, opens = windows._replace(start=unseen).layout(grid.periods, grid.slots)
    count = jnp.cumsum(seen) - seen
    last_stop = jnp.append(-1, lax.cummax(jnp.where(seen, windows.stop, -1))[:-1])
    tie = count - lax.cummax(jnp.where(seen & (windows.stop > last_stop), count, 0))
    steps = grid.periods * grid.ties
    step_of = jnp.where(seen, (windows.stop - 1) * grid.ties + tie, steps)
    period, turn = jnp.divmod(jnp.arange(steps), grid.ties)
    advance = (turn == 0) & (period >= first) & (period < stop)
    weight, opens = (advance[:, None] * jnp.repeat(a, grid.ties, axis=0) for a in (weight, opens))
    read = jnp.zeros((steps, grid.slots)).at[step_of, windows.slot].set(1.0, mode="drop")
    variable = None if windows.variable is None else windows.variable[row[period]]
    return PeriodTimeline(Cumulator(advance, 1.0 - opens, weight, read, variable), step_of)
