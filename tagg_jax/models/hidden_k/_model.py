"""An ARMA observed over windows whose lengths are a hidden Markov chain."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._compile import compiled
from ..._limits import check_size
from ..._numerics.linalg import semidefinite_factor
from ..._shocks import Shocks, draw_shocks
from ..._trees import possibly, replace, take, unchecked
from ..._typing import Numbers
from ...data._aggregated import Aggregated
from ...data._base import DataLike
from ...data._checks import (
    HOWS,
    How,
    as_counts,
    as_parameter,
    check_choice,
    check_integer,
    refuse_where,
)
from ...data._dates import span_of
from ...filters._histories import Collapsing, histories
from ...filters._kim import RegimeInference, switching_details
from ...filters._kim_moments import switching_forecast, switching_signal
from .._constraints import (
    Invertible,
    NonNegative,
    PositiveFloored,
    Real,
    Stationary,
    Unused,
    require_stationary,
)
from .._objective import AbstractObjective, Constraints, Mask
from .._projection import Projection, projection
from ..regimes._base import (
    AbstractRegimeModel,
    after_the_data,
    check_horizon,
    draw_regimes,
    each_unknown,
    series_of,
)
from ..regimes._constraints import Stochastic, as_transition
from ._objective import FLOOR, NOTES, HiddenKParams, Scheme, hidden_k_objective
from ._steps import draw_window, drift_offsets, fine_dynamics, stationary_state, window_steps

_DEFAULT_DEPTH, _DEFAULT_BRANCHES = 8, 16
"""Each branch is a Kalman filter of its own, so their number is the cost of a likelihood."""

_MAX_BRANCHES, _MAX_LENGTHS, _MAX_WINDOW, _MAX_ORDER = 4096, 30, 10_000, 100
"""Limits that turn a slip of the finger into an error, before it exhausts the memory."""


class HiddenK(AbstractRegimeModel[HiddenKParams]):
    """An ARMA, or its running total, of which each value records a window of unseen length.

    The lengths follow a Markov chain, and every regime's coefficients derive from the one fine
    process (Jordà and Marcellino, section 4.2). Regime `j` is the length `k[j]`.

    Args:
        p, q: The orders of the fine ARMA.
        d: 0, the default, or 1 if the ARMA is the first differences of the fine process. `mean` is
            then its drift in a period. Its level has a flat prior, and the likelihood is
            conditional on the first value.
        k: The possible window lengths. Length 0 needs `noise`: the clock stands still, so a sum is
            zero and any other reading is the process where it stands.
        how: What each window records.
        noise: Whether readings carry a white measurement error.
        depth: How many recent lengths the filter keeps apart; older ones are collapsed. Histories
            are also cut, at no loss, where they reveal the whole state. The default is the most
            that needs no more than 16 Kalman filters, up to 8.
        presample: How many first values to condition on. Set it to the `p` of a
            `MarkovSwitchingAR` to compare likelihoods with that model.
    """

    p: int = eqx.field(static=True)
    q: int = eqx.field(static=True)
    k: tuple[int, ...] = eqx.field(static=True)
    how: How = eqx.field(static=True)
    noise: bool = eqx.field(static=True)
    depth: int | None = eqx.field(static=True)
    presample: int = eqx.field(static=True)
    d: int = eqx.field(static=True, default=0)

    notes: ClassVar[tuple[str, ...]] = NOTES

    def __init__(
        self,
        p: int,
        q: int = 0,
        *,
        d: int = 0,
        k: int | Sequence[int] | set[int] | np.ndarray = (1, 2),
        how: How = "last",
        noise: bool = False,
        depth: int | None = None,
        presample: int = 0,
    ) -> None:
        self.p, self.q = check_integer("p", p), check_integer("q", q)
        check_size("the order of the ARMA", max(self.p, self.q), _MAX_ORDER)
        self.how = check_choice("how", how, HOWS)
        self.noise = bool(check_choice("noise", noise, (True, False)))
        self.depth = None if depth is None else check_integer("depth", depth, 1)
        self.presample = check_integer("presample", presample)
        lengths = np.atleast_1d(as_counts("k", sorted(k) if isinstance(k, set) else k, _MAX_WINDOW))
        if lengths.ndim != 1 or not lengths.any() or len(set(lengths)) < len(lengths):
            raise ValueError(f"k must list distinct window lengths, not all zero; got {k}")
        check_size("the number of window lengths", len(lengths), _MAX_LENGTHS)
        if not self.noise:
            rule = "be positive unless noise=True, since an empty window has no variance"
            refuse_where(lengths == 0, "k", lengths, rule)
        self.k, self.d = tuple(lengths.tolist()), check_choice("d", check_integer("d", d), (0, 1))
        if self.d and how == "sum" and 0 in self.k:
            raise ValueError("with d=1, sums cannot have k=0: an empty sum does not show the level")

    def __str__(self) -> str:
        return f"HiddenK({self.p},{self.q}{', d=1' * self.d}) on {self.how} of k in {self.k}"

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(f"k = {k}" for k in self.k)

    def params(
        self,
        *,
        ar: Numbers | None = None,
        ma: Numbers | None = None,
        mean: Numbers | None = None,
        sigma: Numbers | None = None,
        noise: Numbers | None = None,
        transition: Numbers | None = None,
    ) -> HiddenKParams:
        """Checked parameters. `sigma` and `noise` are standard deviations.

        Args:
            ar, ma: The fine process's coefficients, `(p,)` and `(q,)`. By default zero.
            mean: Its mean or, with `d=1`, its drift. By default zero.
            sigma: The size of its shocks.
            noise: The size of the measurement error, for a model that has one.
            transition: The probability of going from length `k[i]` to `k[j]`, `(regimes, regimes)`.
        """
        values = HiddenKParams(
            as_parameter("ar", ar, (self.p,)),
            as_parameter("ma", ma, (self.q,)),
            as_parameter("mean", mean, ()),
            as_parameter("sigma", sigma, ()),
            as_parameter("noise", noise, ()),
            as_transition(transition, len(self.k)),
        )
        refuse_where(values.sigma <= 0, "sigma", values.sigma, "be positive")
        refuse_where(values.noise < 0, "noise", values.noise, "not be negative")
        if not self.noise:
            refuse_where(values.noise != 0, "noise", values.noise, "be 0 unless noise=True")
        if 0 in self.k:
            refuse_where(values.noise == 0, "noise", values.noise, "be positive when k can be 0")
        require_stationary("ar", values.ar, "the differencing order")
        return jax.tree.map(jnp.asarray, values)

    def template(self, data: Aggregated) -> HiddenKParams:
        shapes = (self.p,), (self.q,), (), (), (), (len(self.k),) * 2
        return unchecked(HiddenKParams, *map(np.zeros, shapes))

    def constraints(self, data: Aggregated | None) -> Constraints:
        sigma = PositiveFloored(FLOOR)
        noise = sigma if 0 in self.k else NonNegative() if self.noise else Unused()
        each = [Stationary(), Invertible(), Real(), sigma, noise, Stochastic()]
        return unchecked(HiddenKParams, *each)

    @property
    def default_starts(self) -> int:
        return 4 if len(self.k) <= 2 else 6

    def _revealing(self, depth: int) -> Collapsing:
        """Cut histories where single periods have shown every value in the state."""
        size, unit = len(self.k), self.k.index(1) if 1 in self.k else -1
        if self.d:
            # A last value shows the level, and the value before it one difference.
            plain = self.how == "last" and not (self.noise or self.q)
            return Collapsing(size, depth, self.p if plain else None, unit)
        if self.p == self.q == 0 and 0 not in self.k:
            return Collapsing(size, 1)
        if self.noise or self.q:
            return Collapsing(size, depth)
        # A sample at the edge of a window of any length shows one value more.
        run = self.p - (self.how in ("first", "last"))
        return Collapsing(size, depth, run, unit, int(self.how == "first"))

    def plan(self, data: Aggregated) -> Collapsing:
        if len(self.k) == 1:
            return Collapsing(1, 1)
        if self.depth is None:
            deepest = map(self._revealing, range(_DEFAULT_DEPTH, 1, -1))
            fitting = (
                collapsing for collapsing in deepest if histories(collapsing, _DEFAULT_BRANCHES)
            )
            return next(fitting, self._revealing(1))
        depth = min(self.depth, data.x.shape[-1])
        # A missing value reveals nothing, so a given depth is kept in full if there may be gaps.
        whole = Collapsing(len(self.k), depth)
        if possibly(_has_gaps, data.x) and histories(whole, 256):
            return whole
        if histories(self._revealing(depth), _MAX_BRANCHES) is None:
            raise ValueError(
                f"depth={self.depth} needs more than the limit of {_MAX_BRANCHES:,} Kalman "
                f"filters with {len(self.k)} window lengths; choose a smaller depth"
            )
        return self._revealing(depth)

    def workload(self, data: Aggregated, plan: Any) -> int:
        edges, size = len(histories(plan) or ()) * len(self.k), max(self.p, self.q + 1) + self.d + 1
        return super().workload(data, plan) + edges * size**3

    def _scheme(self, data: Aggregated) -> Scheme:
        return Scheme(self.k, self.how, self.plan(data), self.presample, self.d)

    def start(self, data: DataLike) -> HiddenKParams:
        return _start(self, self.prepare_one(data).unlabelled())

    def objective(
        self, data: Aggregated, fixed: HiddenKParams, mask: Mask, plan: Any
    ) -> AbstractObjective:
        scheme = Scheme(self.k, self.how, plan, self.presample, self.d)
        return hidden_k_objective(series_of(data), scheme, mask, self.noise)

    def loglik_terms(self, params: HiddenKParams, data: DataLike) -> Float[Array, " n"]:
        data = self._inputs(params, data)
        return _terms(self._scheme(data), params, data.unlabelled())

    def _details(self, params: HiddenKParams, data: Aggregated) -> RegimeInference:
        return _details(self._scheme(data), params, data)

    def mean_frequency(self, params: HiddenKParams) -> Float[Array, ""]:
        """The long-run mean number of fine periods in a window."""
        return self.stationary_probabilities(params) @ np.array(self.k, float)

    def expected_k(self, params: HiddenKParams, data: DataLike) -> Float[Array, " n"]:
        """The mean length of each window, given all the data."""
        return self.probabilities(params, data).smoothed @ np.array(self.k, float)

    def forecast(
        self, params: HiddenKParams, data: DataLike, h: int, *, clock: str = "fine"
    ) -> Projection:
        """The next `h` fine periods or, with `clock="observed"`, the next `h` readings.

        Readings average over the window lengths to come, include the noise, and carry dates. The
        distribution is a mixture, so `interval` is a normal approximation.

        Args:
            clock: What `h` counts: `"fine"` periods or `"observed"` values.
        """
        data, h = self._inputs(params, data), check_horizon(h)
        fine = check_choice("clock", clock, ("fine", "observed")) == "fine"
        result = _forecast(self._scheme(data), params, data.unlabelled(), h, fine)
        if fine:
            return result
        return after_the_data(result, data, h)

    def smooth(self, params: HiddenKParams, data: DataLike) -> Projection:
        """Each reading without its noise, gaps filled. Unseen windows leave no fine grid to use.

        With `d=1`, gaps before the first value stay NaN.
        """
        data = self._inputs(params, data)
        result = _smooth(self._scheme(data), params, data.unlabelled())
        return replace(result, dates=span_of(data.dates, 0, len(data.x)))

    def _shocks(self, key: Array, n: int, shocks: Shocks) -> Float[Array, "n periods"]:
        """A row for each window: its measurement error, and then the shocks of its periods."""
        keys, longest = jax.random.split(key, 3), max(self.k)
        normal = jax.vmap(lambda own: jax.random.normal(own, (longest + 1,)))(
            jax.random.split(keys[2], n)
        )
        if shocks is None:
            return normal
        return normal.at[:, 1:].set(draw_shocks(shocks, jax.random.fold_in(key, 3), (n, longest)))

    def _draw(
        self, key: Array, params: HiddenKParams, like: Aggregated, shocks: Array
    ) -> tuple[Array, Array]:
        keys, n = jax.random.split(key, 3), len(shocks)
        regimes = draw_regimes(keys[0], params.transition, n)
        fine = fine_dynamics(params.ar, params.ma, params.sigma, self.how, self.d)
        start = stationary_state(params.ar, params.ma, params.sigma, self.d)
        counts = jnp.asarray(Scheme(self.k, self.how, Collapsing(1, 1)).counts)
        drifts = params.mean * drift_offsets(self.k, self.how, len(start.mean))

        def step(state: Array, at: tuple[Array, Array]) -> tuple[Array, Array]:
            regime, shocks = at
            joint = draw_window(*fine, self.how, state, jnp.array(self.k)[regime], shocks[1:])
            joint = joint + drifts[regime] if self.d else joint
            return joint[:-1], joint[-1] + params.noise * shocks[0]

        first = semidefinite_factor(start.cov) @ jax.random.normal(keys[1], start.mean.shape)
        values, level = lax.scan(step, first, (regimes, shocks))[1], params.mean
        if self.d:
            # The path starts at the level that the first value of `like` suggests.
            x = series_of(like)
            level = jnp.nan_to_num(x[jnp.isnan(x).argmin()])
            level /= self.stationary_probabilities(params) @ counts
        return values + level * counts[regimes], regimes

    def describe(self, params: HiddenKParams, data: Aggregated) -> list[str]:
        frequency = f"Mean aggregation frequency: {self.mean_frequency(params):.3f} periods a value"
        return [*super().describe(params, data), frequency]


def _has_gaps(x: Float[Array, "*batch n"]) -> bool:
    seen = ~np.isnan(x)
    inside = (seen.cumsum(-1) > 0) & (seen[..., ::-1].cumsum(-1)[..., ::-1] > 0)
    return bool((inside & ~seen).any())


@compiled
def _start(model: HiddenK, data: Aggregated) -> HiddenKParams:
    blank = model.template(data)
    objective = model.objective(data, blank, jax.tree.map(lambda a: a > 0, blank), Collapsing(1, 1))
    return objective.units.outward(take(objective.starts(jax.random.key(0), 1), 0))


@compiled
def _terms(scheme: Scheme, params: HiddenKParams, data: Aggregated) -> Float[Array, " n"]:
    return scheme.terms(params, series_of(data))


@compiled
def _details(scheme: Scheme, params: HiddenKParams, data: Aggregated) -> RegimeInference:
    system, level = scheme.system(params, series_of(data), data.k > 0)
    found = switching_details(system)
    return found._replace(mean=jnp.where(scheme.counted(system.x), found.mean + level, jnp.nan))


@compiled
def _forecast(
    scheme: Scheme, params: HiddenKParams, data: Aggregated, h: int, fine: bool
) -> Projection:
    system, level = scheme.system(params, series_of(data), data.k > 0)
    steps = system.steps._replace(cov=system.steps.cov.at[:, -1, -1].add(system.noise))
    if fine:
        size, how = len(scheme.lengths), "first" if scheme.how == "first" else "last"
        arma, drift = (params.ar, params.ma, params.sigma), params.mean if scheme.d else None
        steps = window_steps(*arma, jnp.zeros(size), (1,) * size, how, drift)
        level = level / scheme.counts[0] if scheme.d else params.mean
    mean, error = switching_forecast(system, steps, h, params.transition)
    return projection(level + mean, error)


@compiled
def _smooth(scheme: Scheme, params: HiddenKParams, data: Aggregated) -> Projection:
    system, level = scheme.system(params, series_of(data), jnp.ones(len(data.x), bool))
    mean, error = switching_signal(system)
    return projection(level + mean, error, each_unknown(~system.active) if scheme.d else None)
