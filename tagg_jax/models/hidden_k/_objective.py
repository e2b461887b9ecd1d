"""The likelihood of an ARMA behind unseen windows as it is optimised, with its starts."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import host_array
from ..._numerics.polynomials import from_partials, sample_partials
from ..._trees import replace
from ...filters._histories import Collapsing
from ...filters._kim import Gaussian, SwitchingSystem, switching_terms
from ...filters._markov import stationary_distribution
from .._objective import (
    AbstractObjective,
    AffineUnits,
    Defect,
    Mask,
    Review,
    defect_of,
    first_defect,
)
from ._steps import stationary_state, window_steps

FLOOR = 1e-6
"""The least `sigma`, and the least `noise` where `k` can be 0, relative to the data's spread."""

NOTES = (
    "a variance collapsed onto repeated values, where the likelihood is unbounded; fix noise at "
    "the size of the rounding, or leave out k=0",
    "a window length is expected less than once in the sample: the data support fewer lengths",
    "every window length is even, so the signs of the odd-lag coefficients cannot be told",
)


class HiddenKParams(eqx.Module):
    """The parameters of `HiddenK`: the fine ARMA, the noise and the chain of window lengths."""

    ar: Float[Array, " p"]
    ma: Float[Array, " q"]
    mean: Float[Array, ""]
    sigma: Float[Array, ""]
    noise: Float[Array, ""]
    transition: Float[Array, "regimes regimes"]


class Scheme(NamedTuple):
    """The possible windows, what they record, and how long the filter remembers them."""

    lengths: tuple[int, ...]
    how: str
    collapsing: Collapsing
    presample: int = 0
    d: int = 0

    @property
    def counts(self) -> np.ndarray:
        """How many times each kind of window counts the mean."""
        return np.array(self.lengths if self.how == "sum" else [1] * len(self.lengths), float)

    def counted(self, x: Float[Array, " n"]) -> Bool[Array, " n"]:
        """The values whose densities make up the likelihood."""
        seen, given = ~jnp.isnan(x), max(self.presample, self.d)
        return seen & (jnp.cumsum(seen) > given) if given else seen

    def terms(self, params: HiddenKParams, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The log density of each counted value given the earlier ones."""
        terms = switching_terms(self.system(params, x, jnp.ones(len(x), bool))[0])
        return jnp.where(self.counted(x), terms, 0.0)

    def system(
        self, params: HiddenKParams, x: Array, active: Array
    ) -> tuple[SwitchingSystem, Array]:
        """The state-space form of `x` less a level, and that level."""
        arma, level = (params.ar, params.ma, params.sigma), params.mean * self.counts[0]
        means = params.mean * (self.counts - self.counts[0])
        drift, diffuse, start = None, None, stationary_state(*arma, self.d)
        if self.d:
            # The level is unknown until the first value. Unequal sums have no level in common.
            first = jnp.isnan(x).argmin()
            level = lax.stop_gradient(x[first]) * (np.ptp(self.counts) == 0)
            means, active = jnp.zeros_like(means), active & (jnp.arange(len(x)) >= first)
            drift, diffuse = params.mean, jnp.eye(len(start.mean))[-1]
        system = SwitchingSystem(
            steps=window_steps(*arma, means, self.lengths, self.how, drift),
            transition=params.transition,
            noise=params.noise**2,
            start=start,
            x=x - level,
            active=active,
            collapsing=self.collapsing,
            diffuse=diffuse,
        )
        return system, level

    def changes(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """Roughly, the change of the level since the value before: exact for samples.

        Sums are divided by the pair of lengths that brings them nearest to each other.
        """
        latest = lax.cummax(jnp.where(jnp.isnan(x), 0, jnp.arange(len(x))))
        before, counts = jnp.append(jnp.nan, x[latest[:-1]]), np.unique(self.counts)
        gaps = ((x[:, None] / counts)[:, None] - (before[:, None] / counts)[..., None]).reshape(
            len(x), -1
        )
        return gaps[np.arange(len(x)), jnp.abs(gaps).argmin(1)]


class HiddenKObjective(AbstractObjective):
    """The switching filter on a standardised series."""

    x: Float[Array, " n"]
    units: AffineUnits
    problem: Int[Array, ""]
    scheme: Scheme = eqx.field(static=True)
    orders: tuple[int, int] = eqx.field(static=True)
    noise: bool = eqx.field(static=True)
    """Whether the noise is estimated."""
    sign_hidden: bool = eqx.field(static=True)

    def filter(self, params: HiddenKParams) -> Float[Array, " n"]:
        return self.scheme.terms(params, self.x)

    def nobs(self) -> Int[Array, ""]:
        return self.scheme.counted(self.x).sum()

    def defect(self) -> Int[Array, ""]:
        return self.problem

    def _guess(self, tilt: Array, stay: Array, signs: Array, clustered: Array) -> HiddenKParams:
        """Match the first two moments, for a chain that leans to long or to short windows."""
        (p, q), lengths, counts = self.orders, np.array(self.scheme.lengths), self.scheme.counts
        shares = jax.nn.softmax(tilt * (lengths - lengths.mean()) / max(np.ptp(lengths), 1))
        mean = jnp.nanmean(self.x) / (shares @ counts)
        left = self.x - jnp.nanmean(self.x)
        if np.ptp(counts):
            # Sums around a large mean fall into one cluster for each length.
            centre, nearest = mean, counts[0]
            for _ in range(3):
                gaps = jnp.abs(self.x[:, None] - centre * counts)
                nearest = jnp.where(jnp.isnan(self.x), 0.0, jnp.asarray(counts)[gaps.argmin(1)])
                centre = jnp.nansum(nearest * self.x) / jnp.maximum(nearest @ nearest, 1.0)
            mean = jnp.where(clustered, centre, mean)
            left = jnp.where(clustered, self.x - centre * nearest, left)
        left = jnp.nan_to_num(left)
        products = jnp.array([left @ jnp.pad(left, (j, 0))[: len(left)] for j in range(p + 1)])
        partials = jnp.clip(sample_partials(products[1:] / (products[0] + 1e-30)), -0.95, 0.95)
        # On a clock that runs `k` times faster, a correlation is the `k`-th root of what is seen.
        power = np.where(np.arange(p) == 0, 1.0, 0.0) * (1 / jnp.maximum(shares @ lengths, 1) - 1)
        sizes = jnp.clip(jnp.abs(partials), 0.05, None) ** (1 + power)
        ar = from_partials(signs[:p] * jnp.where(partials < 0, -sizes, sizes))
        ma = 0.1 * signs[p:] / max(q, 1)
        arma = ar, ma, jnp.ones(())
        steps = window_steps(*arma, jnp.zeros(len(counts)), self.scheme.lengths, self.scheme.how)
        joint = jax.vmap(Gaussian.after, (None, 0))(stationary_state(*arma), steps)
        sigma = jnp.sqrt(products[0] / self.nobs() / (shares @ joint.cov[:, -1, -1])) + 10 * FLOOR
        transition = stay * jnp.eye(len(counts)) + (1 - stay) * shares
        return HiddenKParams(ar, ma, mean, sigma, 0.3 * self.noise * sigma, transition)

    def starts(self, key: Array, count: int) -> HiddenKParams:
        if self.scheme.d:
            # A change of the level is a sum of the differences over a window.
            sums = self.scheme._replace(how="sum", d=0)
            return replace(self, x=self.scheme.changes(self.x), scheme=sums).starts(key, count)
        # The likelihood is often as high with the windows' shares, or a root's sign, reversed.
        index, size = np.arange(count), sum(self.orders)
        flips = np.ones((count, size))
        flips[index % 4 == 3, :1] = -1
        flips[index % 4 == 2, 1:] = -1
        flips[4:] = np.where(np.random.default_rng(0).random(flips[4:].shape) < 0.3, -1, 1)
        tilt = np.resize([0.0, -1.5, 1.5, 0.0, 2.5, -2.5], count)
        stay = np.resize([0.5, 0.1, 0.7, 0.3, 0.85], count)
        wobble = (index >= 6) * jax.random.normal(key, (count,))
        others = map(host_array, (stay, flips, index % 3 != 1))
        return jax.vmap(self._guess)(host_array(tilt) + wobble, *others)

    def admissible(self, params: HiddenKParams) -> Bool[Array, ""]:
        pinned = self.noise and 0 in self.scheme.lengths
        quiet = pinned & (params.noise < 10 * FLOOR + 1e-3 * params.sigma)
        return ~quiet & (params.sigma + params.noise > 2 * FLOOR)

    def review(self, params: HiddenKParams, loglik: Array, others: Array) -> Review:
        collapsed = ~self.admissible(params)
        empty = (stationary_distribution(params.transition) * self.nobs() < 1).any()
        return Review(
            empty | self.sign_hidden, collapsed, collapsed + 2 * empty + 4 * self.sign_hidden
        )


def hidden_k_objective(
    x: Float[Array, " n"], scheme: Scheme, mask: Mask, noise: bool
) -> HiddenKObjective:
    """Standardise a series. Sums over unequal windows keep their origin, which is information."""
    known, counts = lax.stop_gradient(x), scheme.counts
    moving = scheme.changes(known) if scheme.d else known
    middle = jnp.nanmean(moving)
    spread = jnp.nanmax(jnp.abs(moving - middle))
    scale = spread * jnp.nanstd((moving - middle) / spread)
    centre = jnp.nanmean(known) * (np.ptp(counts) == 0)
    own = defect_of(x)
    if scheme.d:
        own = first_defect((own > 0, own), (spread <= 1e-10 * jnp.abs(middle), Defect.CONSTANT))
    one, zero = jnp.ones(()), jnp.zeros(())
    units = AffineUnits(
        shift=HiddenKParams(
            zero, zero, zero if scheme.d else centre / counts.max(), zero, zero, zero
        ),
        scale=HiddenKParams(one, one, scale, scale, scale, one),
        offset=-scheme.counted(x).sum() * jnp.log(scale),
    )
    odd_lags = np.r_[mask.ar[::2], mask.ma[::2]]
    even = scheme.how in ("first", "last") and not any(k % 2 for k in scheme.lengths)
    return HiddenKObjective(
        x=(x - centre) / scale,
        units=units,
        problem=own,
        scheme=scheme,
        orders=(len(mask.ar), len(mask.ma)),
        noise=noise and not mask.noise,
        sign_hidden=bool(even and not scheme.d and odd_lags.size and not odd_lags.any()),
    )
