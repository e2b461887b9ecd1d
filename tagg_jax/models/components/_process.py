"""The components as one process on the fine clock (Harvey 1989, chapter 2).

The state holds, in turn, the level and the slope, a pair for each harmonic of each season, a pair
for the cycle, the latest values of the autoregression, and the irregular. Its transition is
tridiagonal but for one row, so a period costs O(m^2).
"""

import dataclasses
import functools
import math
from typing import Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._numerics.linalg import UNROLL, add_up, total
from ..._numerics.polynomials import ar_autocovariance
from ..._numerics.wilson import shift
from ..._trees import unchecked, unflatten
from ...statespace._innovations import Whitener
from ...statespace._process import AbstractDynamics, AbstractProcess, Coefficients
from ...statespace._timeline import AbstractTimeline
from ...statespace._windows import Windows
from ._augmented import augmented_whitener
from ._params import ComponentsParams

Trend = Literal["level", "linear", "smooth"] | None

_WRITTEN_OUT = 32
"""The most states that get a term each in the sum. More would be slow to compile."""

_WELL_DETERMINED = 1e-3
"""The least singular value of the first values' dependence on the starting values, for the exact
diffuse filter. Its covariances then stay below 1e6 times their usual size, and keep ten digits."""


class StateEntry(NamedTuple):
    """One entry of the state."""

    name: str
    part: str
    """The component that it belongs to."""
    shock: str | None
    """The parameter that is the standard deviation of its shock."""
    observed: bool
    """Whether it is a term of the series."""
    season: int = 0


class Tridiagonal(AbstractDynamics):
    """A transition by its three bands, and by an autoregression in the row `ar_row`."""

    bands: Float[Array, "3 m"]
    """Each row's coefficients of the state before, its own and the one after."""
    ar: Float[Array, " p"]
    shock: Float[Array, "m shocks"]
    impact: Float[Array, "1 shocks"]
    noise: Float[Array, " 1"] | None
    ar_row: int = eqx.field(static=True)
    observed: tuple[int, ...] = eqx.field(static=True)

    def advance(self, states: Float[Array, "m c"]) -> tuple[Array, Array]:
        (below, own, above), rows = self.bands[:, :, None], np.arange(len(states))[:, None]
        moved = own * states
        if len(states) > 1:
            moved += below * shift(states, -1) + above * shift(states)
        if len(self.ar):
            lags = states[self.ar_row : self.ar_row + len(self.ar)]
            moved = jnp.where(rows == self.ar_row, total(self.ar[:, None] * lags), moved)
        if len(self.observed) > _WRITTEN_OUT:
            return moved, total(moved * np.isin(rows, self.observed))[None]
        return moved, add_up(moved[i : i + 1] for i in self.observed)


@dataclasses.dataclass(frozen=True)
class ComponentsProcess(AbstractProcess):
    """The sum of the components. Its coefficients are the parameters without `beta`."""

    trend: Trend
    seasonal: tuple[tuple[float, int], ...]
    """Each season's period, and its number of harmonics."""
    cycle: bool
    p: int
    irregular: bool
    noise: bool

    def __post_init__(self) -> None:
        object.__setattr__(self, "sparse", self.size > UNROLL)

    @property
    def trend_order(self) -> int:
        """The number of the trend's unit roots."""
        return {None: 0, "level": 1}.get(self.trend, 2)

    @functools.cached_property
    def harmonics(self) -> list[tuple[int, int, float]]:
        """The season, number and frequency of each. One that two share goes to the shorter."""

        def is_shared(period: float, j: int) -> bool:
            multiples = ((j * s / period, most) for s, most in self.seasonal if s < period)
            return any(math.isclose(i, round(i)) and round(i) <= most for i, most in multiples)

        return [
            (season, j, math.pi * (2 * j / period))
            for season, (period, most) in enumerate(self.seasonal)
            for j in range(1, most + 1)
            if not is_shared(period, j)
        ]

    @functools.cached_property
    def entries(self) -> list[StateEntry]:
        """What each entry of the state is."""
        found = [
            StateEntry("level", "trend", None if self.trend == "smooth" else "level", True),
            StateEntry("slope", "trend", "slope", False),
        ][: self.trend_order]
        for season, j, frequency in self.harmonics:
            name = f"seasonal({self.seasonal[season][0]:g}, {j})"
            found.append(StateEntry(name, "seasonal", "seasonal", True, season))
            if frequency < math.pi:
                found.append(StateEntry(f"{name}*", "seasonal", "seasonal", False, season))
        if self.cycle:
            found += [StateEntry(n, "cycle", "cycle", n == "cycle") for n in ("cycle", "cycle*")]
        found += [StateEntry("ar", "ar", "sigma", True)] * bool(self.p)
        found += [StateEntry(f"ar(-{lag})", "ar", None, False) for lag in range(1, self.p)]
        return found + [StateEntry("irregular", "irregular", "irregular", True)] * self.irregular

    @property
    def parameters(self) -> set[str]:
        """The names of the parameters that the model has, but for `beta`."""
        names = {entry.shock for entry in self.entries if entry.shock}
        return names | {
            *("damping", "period") * self.cycle,
            *["ar"][: self.p],
            *["noise"] * self.noise,
        }

    @property
    def loading(self) -> Float[np.ndarray, " m"]:
        """The series is `loading @ state`."""
        return np.array([entry.observed for entry in self.entries], float)

    def template(self, regressors: int = 0) -> ComponentsParams:
        """Parameters of zero."""
        shapes = ((), (), (len(self.seasonal),), (), (), (), (self.p,), (), (), (), (regressors,))
        return unchecked(ComponentsParams, *map(np.zeros, shapes))

    @property
    def count(self) -> int:
        return 8 + len(self.seasonal) + self.p

    @property
    def size(self) -> int:
        return len(self.entries)

    @property
    def starts(self) -> int:
        return sum(entry.part in ("trend", "seasonal") for entry in self.entries)

    @property
    def unit_roots(self) -> int:
        return self.trend_order + bool(self.seasonal) + min(self.p + 2 * self.cycle, 2)

    @property
    def absorbs_level(self) -> bool:
        return self.trend is not None

    @functools.cached_property
    def _bands(self) -> Float[np.ndarray, "3 m"]:
        """The part of the transition that no parameter moves."""
        rows = [[], [(0, 1, 0)], [(0, 1, 1), (0, 1, 0)]][self.trend_order]
        for *_, frequency in self.harmonics:
            cos, sin = math.cos(frequency), math.sin(frequency)
            rows += [(0, cos, sin), (-sin, cos, 0)] if frequency < math.pi else [(0, -1, 0)]
        rows += [(entry.name.startswith("ar("), 0, 0) for entry in self.entries[self.starts :]]
        return np.array(rows, float).T

    @property
    def _ar_row(self) -> int:
        return self.starts + 2 * self.cycle

    def _deviations(self, coefficients: Coefficients) -> Float[Array, " m"]:
        places = unflatten(self.template(), np.arange(self.count, dtype=float))
        at = [int(np.ravel(getattr(places, e.shock or "level"))[e.season]) for e in self.entries]
        return jnp.asarray(coefficients)[np.array(at)] * np.array(
            [bool(e.shock) for e in self.entries], float
        )

    def dynamics(self, coefficients: Coefficients) -> Tridiagonal:
        params, bands = unflatten(self.template(), coefficients), jnp.asarray(self._bands)
        if self.cycle:
            angle, pair = 2 * math.pi / params.period, np.zeros((2, 3, self.size))
            pair[:, :, self.starts : self._ar_row] = (
                [[0, 0], [1, 1], [0, 0]],
                [[0, -1], [0, 0], [1, 0]],
            )
            bands += params.damping * (jnp.cos(angle) * pair[0] + jnp.sin(angle) * pair[1])
        deviations = self._deviations(coefficients)
        return Tridiagonal(
            bands=bands,
            ar=params.ar,
            shock=deviations * np.eye(self.size),
            impact=(deviations * self.loading)[None],
            noise=params.noise[None] ** 2 if self.noise else None,
            ar_row=self._ar_row,
            observed=tuple(np.flatnonzero(self.loading).tolist()),
        )

    def start_basis(self) -> Float[np.ndarray, "m starts"]:
        return np.eye(self.size, self.starts)

    def start_cov(self, coefficients: Coefficients) -> Float[Array, "m m"]:
        """NaN unless the cycle and the autoregression are stationary."""
        params, cov = unflatten(self.template(), coefficients), jnp.zeros((self.size, self.size))
        if self.cycle:
            left = jnp.where(abs(params.damping) < 1, 1 - params.damping**2, jnp.nan)
            cov += params.cycle**2 / left * np.diag([e.part == "cycle" for e in self.entries])
        if self.p:
            lags = abs(np.subtract.outer(np.arange(self.p), np.arange(self.p)))
            block = params.sigma**2 * ar_autocovariance(params.ar, self.p)[lags]
            cov += jnp.pad(block, (self._ar_row, int(self.irregular)))
        # The irregular before the first period has no effect, so it needs no variance.
        return cov

    def prior_cov(self, coefficients: Coefficients) -> Float[Array, "m m"]:
        # Given the starting values, a smooth trend's first value would have no variance.
        variance = (self._deviations(lax.stop_gradient(coefficients)) ** 2).max()
        return self.start_cov(coefficients) + variance * np.diag(np.arange(self.size) < self.starts)

    def for_pivots(self, coefficients: Coefficients | None) -> Coefficients:
        return jnp.ones(self.count)

    def reach(self, coefficients: Coefficients, periods: Array) -> Float[Array, "..."]:
        return 1.0 + periods * (self.trend_order > 1)

    @functools.cached_property
    def needs_augmenting(self) -> bool:
        """Whether the first observations may only just determine the starting values.

        So it is with a few harmonics of a long season, which begin as polynomials do. And windows
        can bring the harmonics of a period that is not whole as close together as you like.
        """
        if any(period % 1 for period, _ in self.seasonal):
            return True
        below, own, above = self._bands[:, : self.starts]
        rows = [self.loading[: self.starts]]
        for _ in range(1, self.starts):
            rows.append(
                own * rows[-1] + np.roll(above * rows[-1], 1) + np.roll(below * rows[-1], -1)
            )
        return bool(self.starts and np.linalg.svd(rows, compute_uv=False)[-1] < _WELL_DETERMINED)

    def whitener(
        self,
        timeline: AbstractTimeline,
        windows: Windows,
        seen: Bool[Array, " n"],
        coefficients: Coefficients | None,
    ) -> Whitener | None:
        return augmented_whitener(timeline, self, windows, seen) if self.needs_augmenting else None
