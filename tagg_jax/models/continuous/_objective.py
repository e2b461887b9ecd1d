"""The likelihood of a continuous-time autoregression in the form that is optimised."""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.derivatives import by_jacobian
from ..._numerics.linalg import matvec, weighted_regression
from ..._trees import replace, take
from ...data._sampled import Sampled
from ...filters._intervals import Layout, deformation
from ...filters.continuous import Method, System, discretise, error_variances, measured, run_filter
from ...statespace._diffusion import companion
from ...statespace._doubling import Doubling, root_bound
from ...statespace._innovations import gaussian_terms
from .._objective import (
    AbstractObjective,
    AbstractUnits,
    AffineUnits,
    Defect,
    Mask,
    Review,
    Scalar,
    defect_of,
    first_defect,
)
from .._standardise import column_moments, redundant
from ._params import ContinuousParams
from ._stable import abscissa
from ._starts import aliases, candidates, first_rates, plausible_count

Noise = bool | Literal["full"]

NOTES = (
    "a cycle is shorter than two sampling intervals, so it may be an alias of a slower one",
    "a root is too fast for these data to see: the estimate lies on a ridge towards a lower order",
    "the process cannot be told from white noise at these times",
)

_TOO_FAST = 30.0
"""A root that decays by more e-folds than this in a typical interval leaves no trace of itself."""

_EVEN = 0.1
"""Intervals count as even if all but this share lie this close to the typical one, as months do."""


class CentredUnits(AbstractUnits):
    """For regressors less their `centre`, which each variable's mean makes up for."""

    affine: AffineUnits
    centre: Float[Array, "regressors n"]
    offset: Scalar

    def outward(self, params: ContinuousParams) -> ContinuousParams:
        out = self.affine.outward(params)
        return replace(out, mean=out.mean - (self.centre * out.beta).sum(0))

    def inward(self, params: ContinuousParams) -> ContinuousParams:
        assert params.beta is not None
        shift = (self.centre * params.beta).sum(0)
        return self.affine.inward(replace(params, mean=params.mean + shift))


class RelativeUnits(AbstractUnits):
    """For one variable: `sigma` stands for the process's stationary standard deviation, and `noise`
    for its ratio to that. The scale then has a closed form, and the ridges of `A` are straight."""

    affine: AffineUnits | CentredUnits
    offset: Scalar

    def outward(self, params: ContinuousParams) -> ContinuousParams:
        sigma, noise = params.sigma / _unit_deviation(params.A), params.noise * params.sigma[0]
        return self.affine.outward(replace(params, sigma=sigma, noise=noise))

    def inward(self, params: ContinuousParams) -> ContinuousParams:
        return _relative(self.affine.inward(params))


def _unit_deviation(A: Float[Array, "r 1 1"]) -> Scalar:
    return jnp.sqrt(Doubling(A, jnp.eye(1)).stationary()[0, 0])


def _relative(params: ContinuousParams) -> ContinuousParams:
    sigma = params.sigma * _unit_deviation(params.A)
    return replace(params, sigma=sigma, noise=params.noise / sigma[0])


class TrendInnovations(NamedTuple):
    """The innovations of the data and of each deterministic term, and their variances."""

    errors: Float[Array, "T n terms"]
    variances: Float[Array, "T n"]


class ContinuousObjective(AbstractObjective):
    """Values are averages over their windows, and a typical interval lasts 1."""

    units: AbstractUnits
    layout: Layout
    values: Float[Array, "T n"]
    seen: Bool[Array, "T n"]
    gains: Float[Array, "T n"]
    """The length of each sum's window beside a typical one. Its average has the error over that."""
    design: Float[Array, "T regressors n"] | None
    """Each regressor as it enters the averages of each variable."""
    z: Float[Array, "T m"] | None
    flaw: Int[Array, ""]
    order: int = eqx.field(static=True)
    noise: Noise = eqx.field(static=True)
    trend: bool = eqx.field(static=True)
    method: Method = eqx.field(static=True)
    free: tuple[bool, ...] = eqx.field(static=True)
    """Which entries of `mean`, then of `slope` and then of `beta` are estimated."""
    fastest: Scalar | None = None
    """The highest frequency that `shortest_cycle` admits."""
    forward_only: bool = eqx.field(static=True, default=False)

    @property
    def relative(self) -> bool:
        """Whether the scale is profiled out."""
        return isinstance(self.units, RelativeUnits)

    @property
    def profiled(self) -> tuple[str, ...]:
        return ("mean", "slope", "beta") + ("sigma",) * self.relative

    def for_search(self) -> "ContinuousObjective":
        return replace(self, forward_only=True)

    def _system(self, params: ContinuousParams, speed: Array, noise: Array) -> System:
        def moves(A: Array, sigma: Array, layout: Layout, speed: Array) -> tuple:
            A = A.reshape(params.A.shape)
            return discretise(self.method, A, sigma, layout, speed, self.forward_only)

        inputs = (params.A.ravel(), params.sigma, self.layout, speed)
        # If `A` alone moves the costly discretisation, it need carry no derivative for the noise.
        alone = self.forward_only and self.relative and self.noise and self.z is None
        found = by_jacobian(moves, *inputs) if alone else moves(*inputs)
        return measured(found, self.layout, len(params.A) * noise.shape[1], noise)

    def filter(self, params: ContinuousParams) -> TrendInnovations:
        speed, (rows, n) = deformation(params.c, self.z, self.layout.dt).speed, self.values.shape
        if self.relative:
            params = replace(params, sigma=jnp.eye(1))
        noise = error_variances(params.noise, self.gains)
        system = self._system(params, speed, noise)
        unit = system.start[0, 0] if self.relative else 1.0
        columns = [self.values[..., None], jnp.broadcast_to(np.eye(n), (rows, n, n))]
        if self.trend:
            columns.append(self.layout.places(speed)[..., None] * np.eye(n))
        if self.design is not None:
            each = self.design.swapaxes(1, 2)[..., None] * np.eye(n)[:, None]
            columns.append(each.reshape(rows, n, -1))
        system = replace(system, noise=system.noise * unit)
        found = run_filter(system, jnp.concatenate(columns, 2))
        return TrendInnovations(found.errors, found.variances / unit)

    def _coefficients(self, params: ContinuousParams) -> Float[Array, " terms"]:
        return jnp.concatenate(_linear(params, self.trend))

    def _errors(
        self, coefficients: Float[Array, " terms"], stats: TrendInnovations
    ) -> Float[Array, "T n"]:
        explained = (stats.errors[..., k + 1] * coefficients[k] for k in range(len(coefficients)))
        return stats.errors[..., 0] - sum(explained)

    def profile(self, params: ContinuousParams, stats: TrendInnovations) -> ContinuousParams:
        free, n = np.flatnonzero(self.free), len(params.mean)
        coefficients = self._coefficients(params) * ~np.array(self.free)
        if len(free):
            given = stats.errors[..., 0] if all(self.free) else self._errors(coefficients, stats)
            design = jnp.stack([stats.errors[..., k + 1].ravel() for k in free])
            best = weighted_regression(design, given.ravel(), 1 / stats.variances.ravel())
            coefficients = coefficients + matvec(jnp.eye(len(self.free))[:, free], best)
        slope = coefficients[n : 2 * n] if self.trend else params.slope
        beta = None if params.beta is None else coefficients[n + n * self.trend :].reshape(-1, n)
        params = replace(params, mean=coefficients[:n], slope=slope, beta=beta)
        if not self.relative:
            return params
        squares = (self._errors(coefficients, stats) ** 2 / stats.variances).sum()
        return replace(params, sigma=jnp.sqrt(squares / self.nobs()).reshape(1, 1))

    def terms(self, params: ContinuousParams, stats: TrendInnovations) -> Float[Array, " n"]:
        sigma = params.sigma[0, 0] if self.relative else 1.0
        errors = self._errors(self._coefficients(params), stats)
        return gaussian_terms(errors, stats.variances, sigma, self.seen).ravel()

    def guesses(self, count: int) -> ContinuousParams:
        """Starts from the data, before any likelihood is computed."""
        rates = first_rates(self.values, self.seen, self.layout.dt)
        found = candidates(self.order, *rates, count, 0 if self.z is None else self.z.shape[1])
        found = self._completed(found)
        return jax.vmap(_relative)(found) if self.relative else found

    def _completed(self, starts: ContinuousParams) -> ContinuousParams:
        """Starts with the noise that the model has, and no effect of any regressor."""
        noise = starts.noise * bool(self.noise)
        noise = jax.vmap(jnp.diag)(noise) if self.noise == "full" else noise
        beta = None if self.design is None else jnp.zeros((len(noise), *self.design.shape[1:]))
        return replace(starts, noise=noise, beta=beta)

    def starts(self, key: Array, count: int) -> ContinuousParams:
        ranked = plausible_count(self.order, bool(self.noise))
        if ranked == 1:
            return self.guesses(min(count, 4))
        found, fast = self.guesses(ranked + count), self.for_search()

        def loglik(params: ContinuousParams) -> Scalar:
            stats = fast.filter(params)
            return fast.terms(fast.profile(params, stats), stats).sum()

        scores = jnp.nan_to_num(lax.map(loglik, take(found, slice(ranked))), nan=-jnp.inf)
        rank = (
            (scores > scores[:, None])
            | np.tri(ranked, k=-1, dtype=bool) & (scores == scores[:, None])
        ).sum(1)
        # The plausible starts, best first, take turns with the fast cycles.
        turns = jnp.concatenate(
            [2 * rank, np.minimum(2 * np.arange(count) + 1, ranked + np.arange(count))]
        )
        return take(found, jnp.argmax(turns == np.arange(count)[:, None], 1))

    @property
    def _can_cycle(self) -> bool:
        return self.order * self.values.shape[1] > 1

    def aliasing_possible(self) -> Bool[Array, ""] | None:
        return jnp.ones((), bool) if self._can_cycle else None

    def alias_starts(
        self, first: ContinuousParams
    ) -> tuple[ContinuousParams, Bool[Array, " 2"]] | None:
        # A deformed clock, like uneven times, gives aliases away.
        if not self._can_cycle or self.z is not None:
            return None
        (found, cyclical), dt = aliases(self.order, self.values, 0), self.layout.dt
        even = ((abs(dt - 1) < _EVEN) | (dt == 0)).mean() > 1 - _EVEN
        needed = even & cyclical & (self.fastest is None or self.fastest > jnp.pi * (1 + _EVEN))
        return self._completed(found), jnp.stack([needed, needed])

    def _frequency(self, params: ContinuousParams) -> Scalar:
        return abscissa(1j * companion(params.A), root_bound(params.A, params.sigma))

    def dynamics(self, params: ContinuousParams) -> Float[Array, " 1"]:
        """The highest frequency over pi. Those that the sampling resolves all count as one."""
        return jnp.maximum(self._frequency(params) / jnp.pi, 0.9)[None]

    def admissible(self, params: ContinuousParams) -> Bool[Array, ""] | bool:
        return self.fastest is None or self._frequency(params) <= self.fastest

    def nobs(self) -> Int[Array, ""]:
        return self.seen.sum()

    def defect(self) -> Int[Array, ""]:
        return self.flaw

    def review(self, params: ContinuousParams, loglik: Scalar, others: Array) -> Review:
        drift, bound = companion(params.A), root_bound(params.A, params.sigma)
        turned = jnp.stack([drift, -drift, 1j * drift])
        slowest, fastest, frequency = jax.vmap(abscissa, (0, None))(turned, bound)
        lengths = self.layout.dt * deformation(params.c, self.z, self.layout.dt).speed
        shortest = jnp.where(lengths > 0, lengths, jnp.inf).min()
        flows = bool(self.layout.undeformed.flows)
        white = -slowest > (_TOO_FAST if flows else 7 / shortest)
        if self.noise and self.relative:
            white |= params.noise[0] > _TOO_FAST
        ridge = (fastest > _TOO_FAST) & (fastest * shortest > 1) & ~white
        aliased = (frequency > jnp.pi) & ~white & ~ridge
        notes = aliased + 2 * ridge + 4 * white
        return Review(ridge | white, notes > 0, notes)


def continuous_objective(
    data: Sampled,
    mask: Mask,
    order: int,
    noise: Noise,
    trend: bool,
    method: Method,
    shortest_cycle: float | None = None,
) -> ContinuousObjective:
    """Standardise one series. `mask` is true at the fixed parameters.

    Defects from `Defect.MODEL` on number the drivers, and then the regressors.
    """
    seen, dt = ~jnp.isnan(data.table), jnp.asarray(data.dt)
    unit = lax.stop_gradient(_geometric_mean(dt, dt != 0))
    layout, n = data.layout(unit), seen.shape[1]
    gains = data.layout().gains
    averages = jnp.where(seen, data.table, 0.0) / gains
    centre, scale = column_moments(averages, seen)
    values = jnp.where(seen, (averages - centre) / scale, 0.0)
    gain = lax.stop_gradient(_geometric_mean(gains, seen))

    z, z_scale, idle = None, jnp.ones(0), jnp.zeros(0, bool)
    if data.z is not None:
        known = ~jnp.isnan(data.z).any(1, keepdims=True)
        z_centre, z_scale = column_moments(data.z, known)
        z = (data.z - z_centre) / z_scale
        idle = redundant(jnp.where(known, z, 0.0) * ~mask.c) & ~mask.c

    design, beta, origin = None, None, None
    if (exog := data.design) is not None:
        columns, counted = exog[..., None] / gains[:, None], seen[:, None]
        middle, size = column_moments(columns, counted)
        # Moving a regressor's origin moves the mean, so that must be free to move.
        origin, beta = middle * ~mask.mean, scale / size
        design = jnp.where(counted, (columns - origin) / size, 0.0)
        centred = jnp.where(counted, (columns - middle) / size, 0.0)
        idle = jnp.append(idle, _idle_regressors(centred, seen, layout, trend & ~mask.slope, mask))

    powers = unit ** -np.arange(1.0, order + 1)[:, None, None]
    sigma = scale[:, None] * unit ** (0.5 - order) * jnp.ones(n)
    errors = (scale * gain)[:, None] * jnp.ones(n) if noise == "full" else scale * gain
    sizes = (powers * scale[:, None] / scale, sigma, scale, scale / unit, errors, 1 / z_scale, beta)
    sizes = ContinuousParams(*sizes)
    shift = replace(jax.tree.map(jnp.zeros_like, sizes), mean=centre)
    offset = -jnp.where(seen, jnp.log(scale * gains), 0.0).sum()
    units = AffineUnits(shift=shift, scale=sizes, offset=offset)
    units = units if origin is None else CentredUnits(affine=units, centre=origin, offset=offset)
    if n == 1 and not (mask.sigma.any() or mask.noise.any()):
        units = RelativeUnits(affine=units, offset=offset)

    finite = jnp.isfinite(dt.sum() + layout.undeformed.weights.sum())
    finite &= z is None or ~jnp.isinf(data.z).any()  # type: ignore[arg-type]
    finite &= exog is None or jnp.isfinite(exog).all()
    own = defect_of(data.table)
    flaw = first_defect(
        (~finite, Defect.INFINITE),
        (own > 0, own),
        (_explained(values, seen, layout, trend).any(), Defect.CONSTANT),
        *((idle[j], int(Defect.MODEL) + j) for j in range(len(idle))),
    )
    free = tuple((~np.concatenate(_linear(mask, trend))).tolist())
    fastest = None if shortest_cycle is None else 2 * jnp.pi * unit / shortest_cycle
    shape = (order, noise, trend, method, free, fastest)
    return ContinuousObjective(units, layout, values, seen, gains / gain, design, z, flaw, *shape)


def _linear(params: ContinuousParams, trend: bool) -> list[Array]:
    """The parameters that enter linearly, in the order of the filter's columns."""
    beta = [] if params.beta is None else [params.beta.ravel()]
    return [params.mean, *[params.slope] * trend, *beta]


def _geometric_mean(values: Array, counted: Array) -> Array:
    logs = jnp.log(jnp.where(counted, values, 1.0))
    return jnp.exp(logs.sum(0) / jnp.maximum(counted.sum(0), 1))


def _line(seen: Bool[Array, "T n"], layout: Layout) -> Float[Array, "T n"]:
    """What each column would show of a straight line, standardised."""
    places = layout.places(jnp.ones_like(layout.dt))
    centre, scale = column_moments(places, seen)
    return jnp.where(seen, (places - centre) / scale, 0.0)


def _idle_regressors(
    centred: Float[Array, "T regressors n"], seen: Array, layout: Layout, trend: Array, mask: Mask
) -> Bool[Array, " regressors"]:
    """Which are, for some variable, a combination of its mean, its `trend` and the earlier ones."""
    columns = jnp.concatenate([(_line(seen, layout) * trend)[:, None], centred * ~mask.beta], 1)
    return (jax.vmap(redundant, 2, 1)(columns)[1:] & ~mask.beta).any(1)


def _explained(values: Array, seen: Array, layout: Layout, trend: bool) -> Bool[Array, " n"]:
    """Which standardised columns are a constant, or a straight line if that is fitted."""
    if trend:
        line = _line(seen, layout)
        values = values - line * (line * values).sum(0) / seen.sum(0)
    return jnp.abs(values).max(0) < 1e-11
