"""The likelihood of a user's model in standard units, with its regression profiled out."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.linalg import matmul, matvec, weighted_regression
from ..._trees import flatten, join, leaf_names, replace, unflatten
from ...statespace._innovations import Whitener, gaussian_terms
from ...statespace._timeline import Grid, LengthTable
from .._constraints import AbstractConstraint, Free, NonNegative, Positive, Real, Shape, Value
from .._objective import (
    AbstractObjective,
    AbstractUnits,
    Constraints,
    Defect,
    Mask,
    Params,
    Scalar,
    first_defect,
)
from ..linear._profiling import InitialRegression, Whitened, standardise
from ..linear._regression import OnGrid, Regression, regression
from ._structure import Structure

BAD_START = Defect.MODEL + 100_000
"""The defect of a start that has no likelihood. The codes below it blame a regressor."""

_KNEE, _VANISHED = 0.5, 1e-4
"""Where, in standard units, the log scale turns linear; and the coordinate that counts as zero."""

ZERO = _KNEE * _VANISHED
"""The standard deviation at that coordinate."""


def is_scalable(constraint: AbstractConstraint) -> bool:
    """Whether a positive multiple of a valid value is valid."""
    return type(constraint) in (Real, NonNegative) or (
        type(constraint) is Positive and constraint.floor == 0
    )


class ScaleParameter(AbstractConstraint):
    """A standard deviation to the power `degree`.

    A large one is searched on a log scale. Near zero, where estimates often lie, the scale turns
    linear, so the likelihood has an ordinary maximum there.
    """

    degree: float = eqx.field(static=True)
    elementwise: ClassVar[bool] = True

    def constrain(self, free: Free, shape: Shape) -> Value:
        # Never zero, where a user's square root has no derivative.
        return ((_KNEE * jnp.sinh(free)) ** 2 + 1e-24).reshape(shape) ** (self.degree / 2)

    def unconstrain(self, value: Value) -> Free:
        return jnp.arcsinh(jnp.maximum(value.ravel() ** (1 / self.degree), 10 * _VANISHED) / _KNEE)

    def at_bound(self, free: Free, shape: Shape) -> Bool[Array, " free"]:
        return jnp.abs(free) < _VANISHED


class StateSpaceUnits(AbstractUnits):
    """Natural entries are `scale * standard`, but the `slopes` are `centre + basis @ standard`."""

    scale: Float[Array, " entries"]
    centre: Float[Array, " slopes"]
    basis: Float[Array, "slopes slopes"]
    inverse: Float[Array, "slopes slopes"]
    offset: Scalar
    slopes: tuple[int, ...] = eqx.field(static=True)

    def with_slopes(
        self,
        params: Params,
        values: Float[Array, " slopes"] | float,
        scale: Float[Array, " entries"] | float = 1.0,
    ) -> Params:
        """`scale * params`, with these values for the `slopes`."""
        entries = flatten(params) * scale
        if self.slopes:
            entries = jnp.asarray(entries).at[np.array(self.slopes)].set(values)
        return unflatten(params, entries)

    def slopes_of(self, params: Params) -> Float[Array, " slopes"]:
        """The entries that are profiled."""
        return flatten(params)[np.array(self.slopes)] if self.slopes else jnp.zeros(0)

    def outward(self, params: Params) -> Params:
        values = self.centre + matvec(self.basis, self.slopes_of(params))
        return self.with_slopes(params, values, self.scale)

    def inward(self, params: Params) -> Params:
        values = matvec(self.inverse, self.slopes_of(params) - self.centre)
        return self.with_slopes(params, values, 1 / self.scale)


class StateSpaceObjective(AbstractObjective):
    """The residuals of a first regression, beside the profiled columns made orthogonal."""

    whitener: Whitener
    columns: Float[Array, "steps 1+profiled"]
    others: Float[Array, "steps columns"] | None
    """The columns whose slopes are searched or fixed, with zeros for the profiled ones."""
    first_slopes: Float[Array, " columns"]
    units: StateSpaceUnits
    start: Params
    problem: Int[Array, ""]
    structure: Structure = eqx.field(static=True)
    closed_form: tuple[str, ...] = eqx.field(static=True)

    @property
    def profiled(self) -> tuple[str, ...]:
        return self.closed_form

    def for_search(self) -> "StateSpaceObjective":
        return replace(self, whitener=replace(self.whitener, forward_only=True))

    def constraints(self, declared: list[AbstractConstraint]) -> Constraints:
        powers: Any = np.array(self.structure.degrees) * self.structure.deviations
        leaves = (np.unique(leaf) for leaf in jax.tree.leaves(unflatten(self.start, powers)))
        return [
            ScaleParameter(float(power[0]))
            if len(power) == 1 and power[0] and type(c) is not Real
            else c
            for c, power in zip(declared, leaves, strict=True)
        ]

    def filter(self, params: Params) -> Whitened:
        form, columns = self.structure.form(flatten(params) * self.units.scale), self.columns
        if self.others is not None:
            moved = matvec(self.others, form.slopes - self.first_slopes)
            columns = columns - moved[:, None] * np.eye(1, columns.shape[1])
        return Whitened.of(self.whitener.run(form.coefficients, columns)[0])

    def terms(self, params: Params, stats: Whitened) -> Float[Array, " n"]:
        errors = stats.errors(self.units.slopes_of(params))
        return gaussian_terms(errors, stats.variances, 1.0, self.whitener.counted)

    def profile(self, params: Params, stats: Whitened) -> Params:
        if not self.units.slopes:
            return params
        best = weighted_regression(stats.design, stats.response, 1 / stats.variances)
        return self.units.with_slopes(params, best)

    def starts(self, key: Array, count: int) -> Params:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], self.start)

    def nobs(self) -> Int[Array, ""]:
        return self.whitener.counted.sum()

    def defect(self) -> Int[Array, ""]:
        return self.problem


def _at_average(structure: Structure, entries: Array, at: np.ndarray, series: Regression) -> Array:
    """`entries`, after Newton steps in some of them that take the means to the data's averages."""
    n = structure.process.variables
    ones = series.design[:, :n]
    averages = series.response @ ones / (ones * ones).sum(0)
    for along in np.eye(len(entries))[at]:
        mean, slope = jax.jvp(lambda e: structure.form(e).slopes[:n], (entries,), (along,))
        step = slope @ (averages - mean) / (slope @ slope)
        entries += along * jnp.where(jnp.isfinite(step), step, 0.0)
    return entries


def state_space_objective(
    structure: Structure,
    constraints: list[AbstractConstraint],
    start: Params,
    data: OnGrid,
    fixed: Params,
    mask: Mask,
    plan: Grid | LengthTable,
) -> StateSpaceObjective:
    """Set up the search on one series, from `start` brought to the data's units."""
    names, sizes = leaf_names(start), [np.size(leaf) for leaf in jax.tree.leaves(start)]
    held, degrees = np.array(flatten(mask), bool), np.array(structure.degrees)
    real = np.repeat([type(c) is Real for c in constraints], sizes)
    entries = [*structure.mean_entries, *structure.beta]
    linear = [entry for entry in entries if entry is not None and real[entry]]
    free = np.array([j for j, e in enumerate(entries) if e in linear and not held[e]], int)
    profiled = tuple(entries[j] for j in free)

    # A fixed size is already in the data's units, so it joins once the others are.
    unitless = (degrees == 0) & (np.array(structure.log_degrees) == 0)
    first = lax.stop_gradient(jnp.where(held & unitless, flatten(fixed), flatten(start)))
    series = regression(structure.process, structure.has_mean, data)
    of_mean = real & ~held & structure.location
    if None in structure.mean_entries and of_mean.any():
        at = np.flatnonzero(of_mean)[: structure.process.variables]
        first = _at_average(structure, first, at, lax.stop_gradient(series))
        degrees[at] = 0
    # At a round start, such as a loading of zero, a starting value could seem to have no effect.
    nudged = jnp.where(held, flatten(fixed), 0.9937 * first + 0.0013)
    whitener = series.whitener(structure.process, plan, nudged)
    known, fast, data = lax.stop_gradient((series, replace(whitener, forward_only=True), data))
    given = structure.form(lax.stop_gradient(jnp.where(held, flatten(fixed), first))).slopes
    plain = fast.innovations(first, join([known.response[:, None], known.design], 1))
    exog = None if structure.process.varying else data.exog
    standard, _, defect = standardise(
        InitialRegression.of(known, plain, fast.counted, data.response()), exog, given, free
    )
    valid = [c.contains(a) for c, a in zip(constraints, jax.tree.leaves(start), strict=True)]
    invalid = ~jnp.stack([jnp.isfinite(plain.standardised).all(), *valid]).all()
    plain_defect = (defect == Defect.EMPTY) | (defect == Defect.INFINITE)
    defect = first_defect((plain_defect, defect), (invalid, BAD_START), (defect > 0, defect))

    scalable = np.repeat([is_scalable(c) for c in constraints], sizes)
    size = jnp.where(degrees != 0, jnp.abs(first) + (first == 0), jnp.maximum(jnp.abs(first), 1))
    size = jnp.where(scalable & ~np.isin(range(len(held)), linear), size, 1.0)
    factor = jnp.where(standard.scale > 0, standard.scale, 1.0)
    scale, first = (
        size * factor**degrees,
        first + jnp.log(factor) * real * np.array(structure.log_degrees),
    )
    block = np.ix_(free, free)
    units = StateSpaceUnits(
        scale=scale,
        centre=standard.centre[free],
        basis=standard.basis[block],
        inverse=standard.inverse[block],
        offset=jnp.zeros(()),
        slopes=profiled,
    )
    columns = join([series.errors(standard.centre), matmul(series.design[:, free], units.basis)], 1)
    searched = ~np.isin(range(len(entries)), free)
    return StateSpaceObjective(
        whitener=whitener,
        columns=whitener.lay_out(columns),
        others=whitener.lay_out(series.design * searched) if searched.any() else None,
        first_slopes=standard.centre,
        units=units,
        start=units.with_slopes(unflatten(start, first), 0.0, 1 / size),
        problem=defect,
        structure=structure,
        closed_form=tuple(np.unique(np.repeat(names, sizes)[linear]).tolist()),
    )
