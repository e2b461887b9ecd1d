"""The likelihood of the components in standard units, with `beta` profiled out."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.linalg import matmul, weighted_regression
from ..._trees import cut, flatten, join, leaf_names, replace, take, unflatten
from ...data._windowed import AbstractWindowed
from ...statespace._innovations import Whitener, gaussian_terms
from ...statespace._timeline import Grid, LengthTable
from .._objective import AbstractObjective, Constraints, Mask, Review, Scalar
from ..linear._profiling import InitialRegression, Whitened, standardise
from ..linear._regression import regression
from ..state_space._objective import ZERO, ScaleParameter, StateSpaceUnits
from ._differenced import DifferencedWhitener, UnbrokenGrid
from ._params import DEVIATIONS, ComponentsParams, Period
from ._process import ComponentsProcess
from ._starts import SamplingPattern, candidates, typical_sizes

NOTES = (
    "the windows hide part of the seasonal pattern, as quarters do of a monthly one: the fine "
    "series and its seasonal are NaN where they are undetermined, but can be aggregated to what "
    "the windows see; add finer values, or give a season the harmonics that the windows show",
    "the windows cannot tell the trend from a season, so neither is determined",
    "the data span less than one period of a season, which can then hardly be told from a trend",
    "the windows are all alike, so irregular and noise have the same effect; leave one out",
)

_OPEN = 1e-9
"""A starting value with less than this share among the undetermined ones is determined."""


def among(
    names: tuple[str, ...] | set[str], like: ComponentsParams
) -> Bool[np.ndarray, " entries"]:
    """Which entries belong to the parameters of these names."""
    sizes = [np.size(leaf) for leaf in jax.tree.leaves(like)]
    return np.repeat([name in names for name in leaf_names(like)], sizes)


class ComponentsObjective(AbstractObjective):
    """The residuals of a first regression over their scale, beside its columns made orthogonal."""

    whitener: Whitener | DifferencedWhitener
    columns: Float[Array, "steps 1+regressors"]
    sizes: Float[Array, " count"]
    """The process's coefficients for `columns` are these multiples of the standard parameters."""
    given: ComponentsParams
    """The fixed values."""
    spacing: SamplingPattern
    units: StateSpaceUnits
    problem: Int[Array, ""]
    process: ComponentsProcess = eqx.field(static=True)
    held: tuple[bool, ...] = eqx.field(static=True)

    profiled: ClassVar[tuple[str, ...]] = ("beta",)

    @property
    def retries(self) -> int:
        return 5 if self.process.cycle or self.process.p else 2

    def for_search(self) -> "ComponentsObjective":
        return replace(self, whitener=replace(self.whitener, forward_only=True))

    def constraints(self, declared: ComponentsParams) -> Constraints:
        own = self.process.parameters
        changed = {name: ScaleParameter(1.0) for name in DEVIATIONS if name in own}
        # The windows confuse any faster cycle with one of these.
        period = {"period": Period(2 * self.spacing.least)} if self.process.cycle else {}
        return replace(declared, **changed, **period)

    def filter(self, params: ComponentsParams) -> Whitened:
        coefficients = cut(flatten(params), 0, self.process.count) * self.sizes
        return Whitened.of(self.whitener.run(coefficients, self.columns)[0])

    def terms(self, params: ComponentsParams, stats: Whitened) -> Float[Array, " n"]:
        return gaussian_terms(
            stats.errors(params.beta), stats.variances, 1.0, self.whitener.counted
        )

    def profile(self, params: ComponentsParams, stats: Whitened) -> ComponentsParams:
        held = np.array(self.held[self.process.count :], bool)
        if held.all():
            return params
        free, target = np.flatnonzero(~held), stats.errors(params.beta * held)
        best = weighted_regression(stats.design[free], target, 1 / stats.variances)
        return replace(params, beta=jnp.asarray(params.beta).at[free].set(best))

    def starts(self, key: Array, count: int) -> ComponentsParams:
        """The best candidate of each kind at its best scale, in the order of their likelihoods."""
        fast, nobs, held = self.for_search(), self.nobs(), np.array(self.held)
        sized, used = (among(names, self.given) for names in (DEVIATIONS, self.process.parameters))

        def scaled(point: Array) -> tuple[Array, Array]:
            point = jnp.pad(point, (0, len(held) - len(point))) * used
            params = unflatten(self.given, jnp.where(held, flatten(self.given), point))
            params = fast.profile(params, stats := fast.filter(params))
            variance = (stats.errors(params.beta) ** 2 / stats.variances).sum() / nobs
            value = nobs * jnp.log(variance) + jnp.log(stats.variances).sum()
            point = flatten(params) * jnp.where(sized & ~held, jnp.sqrt(variance), 1.0)
            return jnp.where(jnp.isfinite(value), value, jnp.inf), point

        points = candidates(self.process, self.spacing)
        kinds, each, _ = points.shape
        values, points = lax.map(scaled, points.reshape(kinds * each, -1))
        best = each * np.arange(kinds) + values.reshape(kinds, each).argmin(1)
        return unflatten(self.given, points[best[jnp.argsort(values[best])][:count]])

    def nobs(self) -> Int[Array, ""]:
        return self.whitener.counted.sum()

    def defect(self) -> Int[Array, ""]:
        return self.problem

    def canonical(self, params: ComponentsParams) -> ComponentsParams:
        """Standard deviations on their bound as exactly zero, where the search only nears it."""
        entries = flatten(params)
        vanished = among(DEVIATIONS, params) & (entries < ZERO)
        return unflatten(params, entries - lax.stop_gradient(entries * vanished))

    def review(
        self, params: ComponentsParams, loglik: Scalar, others: Float[Array, " starts"]
    ) -> Review:
        process, spacing, whitener = self.process, self.spacing, self.whitener
        pivots = whitener.pivots if isinstance(whitener, Whitener) else None
        left_open = jnp.zeros(1) if pivots is None else jnp.diagonal(pivots.open_starts)
        held = unflatten(params, np.array(self.held))
        twins = process.irregular and process.noise and not (held.irregular or held.noise)
        found = jnp.array(
            [
                left_open.sum() > 0.5,
                (left_open[0] > _OPEN) & (process.trend is not None),
                spacing.span < max((period for period, _ in process.seasonal), default=0),
                spacing.alike & twins,
            ]
        )
        return Review(found.any(), True, (found << np.arange(len(NOTES))).sum())

    def aliasing_possible(self) -> Bool[Array, ""] | None:
        free = among(("ar",), self.given) & ~np.array(self.held)
        return self.spacing.least > 1 if free.any() else None

    def dynamics(self, params: ComponentsParams) -> Float[Array, " marks"]:
        return params.ar

    def alias_starts(
        self, first: ComponentsParams
    ) -> tuple[ComponentsParams, Bool[Array, " aliases"]] | None:
        if (needed := self.aliasing_possible()) is None:
            return None
        mirrored = first.ar * (-1.0) ** np.arange(1, self.process.p + 1)
        return take(replace(first, ar=mirrored), None), needed[None]


def components_objective(
    process: ComponentsProcess,
    data: AbstractWindowed,
    fixed: ComponentsParams,
    mask: Mask,
    plan: Grid | LengthTable,
) -> ComponentsObjective:
    """Set up the search on one series."""
    series, count = regression(process, False, data), process.count
    if isinstance(plan, UnbrokenGrid):
        whitener = DifferencedWhitener.of(process, series.seen)
    else:
        whitener = series.whitener(process, plan)
    known, fast, data, fixed = lax.stop_gradient(
        (series, replace(whitener, forward_only=True), data, fixed)
    )
    held, sized = np.array(flatten(mask), bool), among(DEVIATIONS, process.template())
    spacing = SamplingPattern.of(known.windows, known.seen)
    sizes = typical_sizes(process, spacing)
    first = sizes * candidates(process, spacing)[0, 0]
    # A fixed standard deviation is in the data's units, which are still to be found.
    given = cut(flatten(fixed), 0, count)
    first = jnp.where(held[:count] & (~sized | (given == 0)), given, first)
    plain = fast.run(first, fast.lay_out(known.columns))[0]
    initial = InitialRegression.of(known, plain, fast.counted, data.response())
    standard, _, defect = standardise(initial, data.exog, fixed.beta, np.flatnonzero(~held[count:]))

    scale, nobs = jnp.where(standard.scale > 0, standard.scale, 1.0), whitener.counted.sum()
    units = StateSpaceUnits(
        scale=join([sizes * jnp.where(sized, scale, 1.0), np.ones(data.regressors)]),
        centre=standard.centre,
        basis=standard.basis,
        inverse=standard.inverse,
        offset=-nobs * jnp.log(scale),
        slopes=tuple(range(count, len(held))),
    )
    columns = join([series.errors(standard.centre), matmul(series.design, standard.basis)], 1)
    return ComponentsObjective(
        whitener=whitener,
        columns=whitener.lay_out(columns / scale),
        sizes=sizes,
        given=units.inward(fixed),
        spacing=spacing,
        units=units,
        problem=defect,
        process=process,
        held=tuple(held.tolist()),
    )
