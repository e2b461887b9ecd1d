"""Innovations of windowed observations of a process.

`Whitener` holds all that does not depend on the parameters, so a search builds it once.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays import namespace
from ._kalman import AbstractSystem, Pivots, State, find_pivots, kalman_filter
from ._process import AbstractProcess, Coefficients
from ._smoother import ForwardPass
from ._timeline import AbstractTimeline, Grid, LengthTable
from ._windows import Windows

PIVOT = 1e-10
"""A dependence on starting values below this, relative to its possible size, is rounding error."""


class Innovations(NamedTuple):
    """Prediction errors and their variances; 0 and 1 for observations that do not count."""

    values: Float[Array, "*batch n c"]
    variances: Float[Array, "*batch n"]

    @property
    def standardised(self) -> Float[Array, "*batch n c"]:
        """The errors over their standard deviations."""
        return self.values / namespace(self).sqrt(self.variances)[..., None]


def gaussian_terms(errors: Array, variances: Array, sigma: Array | float, counted: Array) -> Array:
    """Normal log densities of `errors` with variances `sigma^2 variances`, where they count."""
    squares = (errors * (1 / sigma)) ** 2 * (1 / variances)
    terms = -0.5 * (math.log(2 * math.pi) + jnp.log(variances) + squares) - jnp.log(sigma)
    return jnp.where(counted, terms, 0.0)


class Whitener(eqx.Module):
    """The Kalman filter of one set of windows, for any coefficients of a process."""

    process: AbstractProcess
    timeline: AbstractTimeline
    seen: Bool[Array, " steps"]
    pivots: Pivots | None
    counted: Bool[Array, " n"]
    """Which observations are neither missing nor used up by the starting values."""
    forward_only: bool = eqx.field(static=True, default=False)

    def lay_out(self, columns: Float[Array, "n c"]) -> Float[Array, "steps c"]:
        """Observations as `run` takes them: one row per step, zero where there is none."""
        return jnp.where(self.seen[:, None], self.timeline.spread(columns), 0.0)

    def system(self, coefficients: Coefficients) -> AbstractSystem:
        """The matrices of the steps."""
        return self.timeline.system(self.process, coefficients, self.forward_only)

    def start(self, coefficients: Coefficients, columns: int) -> State:
        """The state before the first step."""
        return self._first_state(coefficients, self.process.prior_cov(coefficients), columns)

    def augmented_start(self, coefficients: Coefficients, columns: int) -> State:
        """The same, where the columns after the first follow the effects of the starting values."""
        start, basis = self.start(coefficients, columns), _start_basis(self.process, self.timeline)
        return State(start.mean.at[:, 1 : 1 + basis.shape[1]].set(basis), start.cov)

    def _first_state(self, coefficients: Coefficients, cov: Array, columns: int) -> State:
        """The data are the first column, so no other has the start's mean."""
        state, mean = self._with_totals(cov, columns), self.process.start_mean(coefficients)
        return (
            state if mean is None else state._replace(mean=state.mean.at[: len(mean), 0].set(mean))
        )

    def _with_totals(self, cov: Array, columns: int) -> State:
        cov = jnp.pad(cov, (0, self.timeline.totals)) if self.timeline.totals else cov
        return State(jnp.zeros((len(cov), columns)), cov)

    def _pivots(self, system: AbstractSystem) -> Pivots | None:
        """The same pivots, with their gains in `system`."""
        if self.pivots is None or not self.process.moving_pivots:
            return self.pivots
        basis = _start_basis(self.process, self.timeline)
        return find_pivots(system, self.pivots.used, basis, jnp.zeros(len(self.seen)))

    def run(
        self, coefficients: Coefficients, laid_out: Float[Array, "steps c"]
    ) -> tuple[Innovations, State]:
        """The innovations of each column, and the state after the last window."""
        system, start = self.system(coefficients), self.start(coefficients, laid_out.shape[1])
        # Rounding leaves the covariance a little skew. No observation damps that part, so it grows
        # as a power of time that depends on the roots which can be on or near the unit circle.
        symmetrise = math.log10(len(self.seen) + 1) * (self.process.unit_roots - 0.5) > 6
        state, (values, variances) = kalman_filter(
            system, start, laid_out, self.seen, self._pivots(system), symmetrise=symmetrise
        )
        values = jnp.where(self.counted[:, None], self.timeline.collect(values), 0.0)
        variances = jnp.where(self.counted, self.timeline.collect(variances), 1.0)
        m = self.process.size
        return Innovations(values, variances), State(state.mean[:m], state.cov[:m, :m])

    def innovations(self, coefficients: Coefficients, columns: Float[Array, "n c"]) -> Innovations:
        """The innovations of each column of observations."""
        return self.run(coefficients, self.lay_out(columns))[0]

    def forward_pass(self, coefficients: Coefficients, columns: Float[Array, "n c"]) -> ForwardPass:
        """Filter the columns, and keep what a backward pass needs."""
        system, start = self.system(coefficients), self.start(coefficients, columns.shape[1])
        inputs = (self.lay_out(columns), self.seen, self._pivots(system))
        updates = kalman_filter(system, start, *inputs, keep=lambda update, *_: update)[1]
        return ForwardPass.of(system, updates, self.timeline.spread(self.counted))

    def colour(self, coefficients: Coefficients, draws: Float[Array, "n c"]) -> Float[Array, "n c"]:
        """Observations of the process from standard normal draws, with starting values of zero."""
        start = self._first_state(
            coefficients, self.process.start_cov(coefficients), draws.shape[1]
        )
        values = kalman_filter(
            self.system(coefficients),
            start,
            self.lay_out(draws),
            self.seen,
            keep=lambda update, *_: update.predicted + update.innovation,
            draws=True,
        )[1]
        return self.timeline.collect(values)


def whitener_with(
    timeline: Callable[..., AbstractTimeline],
    process: AbstractProcess,
    windows: Windows,
    seen: Bool[Array, " n"],
    plan: Grid | LengthTable,
    coefficients: Coefficients | None = None,
) -> Whitener:
    """Prepare to filter the `seen` windows in the steps `timeline(windows, seen, plan, first)`.

    The `coefficients` decide which observations the starting values use up. ARIMA needs none.
    """
    # The clock starts with the first observation. The likelihood is the same, and no variance
    # builds up over leading gaps only to be cancelled.
    first = jnp.where(seen, windows.start, windows.stop.max()).min()
    first = 0 * first if process.anchored else first
    steps = timeline(windows, seen, plan, first)
    return whitener_on(steps, process, windows.shifted(-first), seen, coefficients)


def whitener_on(
    timeline: AbstractTimeline,
    process: AbstractProcess,
    windows: Windows,
    seen: Bool[Array, " n"],
    coefficients: Coefficients | None = None,
) -> Whitener:
    """The whitener of a timeline whose clock starts at period 0 of `windows`."""
    if own := process.whitener(timeline, windows, seen, coefficients):
        return own
    at_steps = timeline.spread(seen)
    if not process.starts:
        return Whitener(process, timeline, at_steps, None, seen)
    at = process.for_pivots(coefficients)
    tolerance = timeline.spread(PIVOT * windows.weight_norm(1) * process.reach(at, windows.stop))
    known = lax.stop_gradient(process) if process.varying else process
    system, basis = timeline.system(known, at, True), _start_basis(process, timeline)
    pivots = find_pivots(system, at_steps, basis, tolerance, windows.weights is not None)
    return Whitener(process, timeline, at_steps, pivots, seen & ~timeline.collect(pivots.used))


def _start_basis(process: AbstractProcess, timeline: AbstractTimeline) -> Float[Array, "m starts"]:
    basis = process.start_basis()
    return namespace(basis).pad(basis, ((0, timeline.totals), (0, 0)))
