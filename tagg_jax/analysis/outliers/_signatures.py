"""What an outlier in any period would do to the innovations, in time linear in length.

Given its gains, the Kalman filter is a linear map from impulses to standardised innovations. Its
transpose gives the score of every possible outlier at once, and one backward pass their
information (de Jong and Penzer, 1998).
"""

from typing import Literal, cast, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._numerics.kernel import scan
from ..._numerics.linalg import outer
from ...statespace._interventions import intervention_sums
from ...statespace._kalman import AbstractSystem
from ...statespace._period_steps import Cumulator, PeriodSystem
from ...statespace._smoother import ForwardPass

Kind = Literal["additive", "innovational", "level-shift", "temporary-change"]
KINDS: tuple[Kind, ...] = get_args(Kind)
INNOVATIONAL = KINDS.index("innovational")

MODEL_FREE: tuple[Kind, ...] = ("additive", "level-shift", "temporary-change")
"""The kinds whose shape does not depend on the model."""


def _entry(step: Cumulator, forecasts: Array) -> Array:
    """How `[state', x]` moves if `y` rises by one, and the process's own state by `forecasts`."""
    return jnp.concatenate([forecasts * step.advance, step.observed(step.weight[:, None])[:, 0]])


class Contaminated(AbstractSystem):
    """A process to which each step adds white noise of a variance of its own."""

    system: PeriodSystem
    steps: tuple[Cumulator, Float[Array, " steps"]]

    def push(
        self, step: tuple[Cumulator, Array], states: Float[Array, "m c"]
    ) -> Float[Array, "m+1 c"]:
        return self.system.push(step[0], states)

    def noise(self, step: tuple[Cumulator, Array]) -> Float[Array, "m+1 m+1"]:
        entry = _entry(step[0], jnp.zeros(len(self.system.shock_cov)))
        return self.system.noise(step[0]) + step[1] * outer(entry, entry)


class Signatures(eqx.Module):
    """The filter at given coefficients. Impulses have one entry for each of `KINDS`."""

    forward: ForwardPass
    psi: Float[Array, " m"]
    """How a unit innovation moves the state. Only ARIMA has innovations of its own."""
    delta: Float[Array, ""]
    ties: int = eqx.field(static=True)

    def _step(self, carry: tuple, impulse: Array, step: Cumulator, gain: Array) -> tuple:
        """Move the filter's error, the level shift and the temporary change. This is linear."""
        (error, shift, passing), system = carry, cast(PeriodSystem, self.forward.system)
        shift = shift + impulse[2]
        passing = jnp.where(step.advance, self.delta, 1.0) * passing + impulse[3]
        direct = impulse[0] + shift + passing
        pushed = system.push(step, error) + outer(_entry(step, self.psi), impulse[1])
        pushed = pushed + outer(_entry(step, 0 * self.psi), direct)
        return (pushed[:-1] - outer(gain, pushed[-1]), shift, passing), pushed[-1], direct

    def _at_rest(self, columns: int) -> tuple[Array, Array, Array]:
        errors = jnp.zeros((self.forward.gains.shape[1], columns))
        return errors, errors[0], errors[0]

    def _run(self, gains: Array, impulses: Array) -> tuple[Array, Array]:
        """The innovations and the fine values."""
        system = cast(PeriodSystem, self.forward.system)

        def step(
            carry: tuple, at: tuple[Array, Cumulator, Array]
        ) -> tuple[tuple, tuple[Array, Array]]:
            following, innovation, direct = self._step(carry, *at)
            fine = system.dynamics.advance(carry[0][: len(self.psi)])[1][0] + at[0][1] + direct
            return following, (innovation, fine)

        spaced = lax.pad(impulses, 0.0, [(0, self.ties - 1, self.ties - 1), (0, 0, 0), (0, 0, 0)])
        return scan(step, self._at_rest(impulses.shape[-1]), (spaced, system.steps, gains))[1]

    @property
    def periods(self) -> int:
        """The length of the fine grid."""
        return len(self.forward.gains) // self.ties

    def whiten(self, impulses: Float[Array, "periods 4 c"]) -> Float[Array, "steps c"]:
        """The effect of each column of impulses on the standardised innovations."""
        return self.forward.roots * self._run(self.forward.gains, impulses)[0]

    def respond(
        self, impulses: Float[Array, "periods 4 c"]
    ) -> tuple[Float[Array, "steps c"], Float[Array, "periods c"]]:
        """Its effect on the observations, and on the fine series."""
        observed, fine = self._run(0 * self.forward.gains, impulses)
        return observed, fine[:: self.ties]

    def scores(self, columns: Float[Array, "steps c"]) -> Float[Array, "periods 4 c"]:
        """The product of each column with the whitened effect of every unit impulse."""
        rest, impulse = self._at_rest(c := columns.shape[1]), jnp.zeros((len(KINDS), c))

        def back(later: tuple, at: tuple[Array, Cumulator, Array]) -> tuple[tuple, Array]:
            def step(carry: tuple, impulse: Array) -> tuple:
                return self._step(carry, impulse, *at[1:])[:2]

            return jax.linear_transpose(step, rest, impulse)((later, at[0]))

        steps = self.forward.roots * columns, self.forward.system.steps, self.forward.gains
        return scan(back, rest, steps, reverse=True)[1][:: self.ties]

    def sums(self) -> tuple[Float[Array, "periods 4 c"], Float[Array, "periods 4"]]:
        """The scores of the filtered columns, and the squared length of each of those effects."""
        steps, moves = self.forward.system.steps, jnp.eye(len(KINDS))[1, :, None] * self.psi
        entries = jax.vmap(jax.vmap(_entry, (None, 0), 1), (0, None))(steps, moves)
        decay = jnp.where(steps.advance[:, None], jnp.array([0, 0, 1, self.delta]), 1.0)
        scores, information = intervention_sums(self.forward, entries, decay)
        return scores[:: self.ties], information[:: self.ties]


def signatures(forward: ForwardPass, delta: Array, ties: int) -> Signatures:
    """The signatures in a filter by period."""
    system = cast(PeriodSystem, forward.system)
    psi = getattr(system.dynamics, "psi", jnp.zeros(len(system.shock_cov)))
    return Signatures(forward, psi, delta, ties)
