"""The likelihood of a switching autoregression as it is optimised."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._trees import replace
from .._objective import AbstractObjective, Defect, Mask, Review, defect_of, first_defect
from .._standardise import column_moments, redundant
from ._params import (
    Columns,
    Switches,
    SwitchingParams,
    SwitchingUnits,
    level_of,
    reordered,
    with_level,
)
from ._regression import Exog, LaggedRegression, regression
from ._starts import Starter, from_slopes, solve_normal

NOTES = (
    "a regime's variance collapsed onto a few values, where the likelihood is unbounded; try "
    "more starts, fewer regimes or switching_variance=False",
    "a regime is nearly empty: it explains fewer values than it has parameters",
    "two regimes coincide: the data support fewer, or an outlier or a run of equal values "
    "collapsed a variance in every other solution (switching_variance=False prevents that)",
    "the drivers all but decide a move, as when they separate the few changes of regime, so gamma "
    "has no finite estimate; use fewer drivers, or fix an entry of gamma",
    "transition is the matrix where the drivers are zero, which is so far from the data that it "
    "rounds to 0 and 1 and no longer gives this fit; subtract the drivers' means",
)

_DECISIVE = 20.0
"""Log odds for a standard deviation of a driver, beyond which the logit is a step."""

_UNDERFLOW = 600.0
"""Log odds that a probability can barely hold: `exp(-745)` is zero."""


class SwitchingObjective(AbstractObjective):
    """The Hamilton filter on a standardised series, started from a few EM steps."""

    starter: Starter
    units: SwitchingUnits
    problem: Int[Array, ""]
    free_chain: bool = eqx.field(static=True)
    mean_form: bool = eqx.field(static=True)

    forward_directions: ClassVar[int] = 4

    @property
    def rows(self) -> LaggedRegression:
        """The standardised data."""
        return self.starter.rows

    def filter(self, params: SwitchingParams) -> Float[Array, " n"]:
        return self.rows.quick_terms(params) if self.free_chain else self.rows.forward(params).terms

    def nobs(self) -> Int[Array, ""]:
        return self.rows.usable.sum()

    def defect(self) -> Int[Array, ""]:
        return self.problem

    def starts(self, key: Array, count: int) -> SwitchingParams:
        if self.mean_form:
            found = self.starter.mean_starts(key, count, lambda p: self.rows.quick_terms(p).sum())
        else:
            found = self.starter.starts(key, count)
        if (z := self.rows.exog.drivers) is None:
            return found
        return replace(found, gamma=jnp.zeros((*found.transition.shape, z.shape[1])))

    def _counts(self, params: SwitchingParams) -> Float[Array, " regimes"]:
        """How many values each regime explains."""
        if not self.mean_form and params.gamma is None:
            return self.starter.expect(params)[1].sum(1)
        # The filter's own shares are near enough, and need no pass back over all the histories.
        shares = self.rows.forward(params).filtered * self.rows.usable[:, None]
        return shares.reshape(len(shares), len(params.sigma), -1).sum((0, 2))

    def admissible(self, params: SwitchingParams) -> Bool[Array, ""]:
        return ~self.starter.collapsed(params.sigma, self._counts(params))

    def canonical(self, params: SwitchingParams) -> SwitchingParams:
        natural, on = self.units.outward(params), self.starter.switches
        by = params.sigma if on.sigma else level_of(natural) if on.level else natural.ar.sum(1)
        if natural.beta is not None and not (on.sigma or on.level or on.ar):
            by = natural.beta[:, np.argmax(on.beta)]
        return reordered(params, jnp.argsort(by))

    def review(self, params: SwitchingParams, loglik: Array, others: Array) -> Review:
        counts, on = self._counts(params), self.starter.switches
        collapsed = self.starter.collapsed(params.sigma, counts)
        own = on.level + on.ar * len(self.rows.lags) + on.sigma + sum(on.beta)
        empty = (counts < max(own, 1) - 0.5).any()
        slopes = [params.ar] if params.beta is None else [params.ar, params.beta]
        each = jnp.column_stack([level_of(params), *slopes, jnp.log(params.sigma)])
        gaps = jnp.abs(each[:, None] - each).max(2) + jnp.eye(len(each))
        same, step, lost = (gaps < 1e-3).any(), False, False
        if params.gamma is not None and (z := self.units.drivers):
            step = (jnp.abs(params.gamma) > _DECISIVE).any()
            if z.centre is not None:
                lost = (jnp.abs((params.gamma * z.centre / z.scale).sum(-1)) > _UNDERFLOW).any()
        notes = collapsed + 2 * empty + 4 * same + 8 * step + 16 * lost
        return Review(empty | same | step | lost, collapsed | empty | same, notes)


def _standardised(
    values: Float[Array, "n m"] | None, usable: Bool[Array, " n"], free: np.ndarray | None
) -> tuple[Columns | None, list[Array]]:
    """Units for some columns, and for each whether it is `free` and says nothing new."""
    if values is None or free is None:
        return None, []
    units = Columns(*column_moments(values, usable[:, None]))
    idle = redundant(jnp.where(usable[:, None] & free, units.standard(values), 0.0)) & free
    return units, list(idle)


def switching_objective(
    x: Float[Array, " n"], exog: Exog, fixed: SwitchingParams, mask: Mask, switches: Switches
) -> SwitchingObjective:
    """Standardise a series, and fit one regime to it.

    Defects from `Defect.MODEL` on number the regressors, and then the drivers.
    """
    (size, p), (known, given_exog) = fixed.ar.shape, lax.stop_gradient((x, exog))
    mean_form, mean = fixed.mean is not None, jnp.nanmean(known)
    spread = jnp.nanmax(jnp.abs(known - mean))
    rows = regression((known - mean) / spread, p)
    free = None if mask.beta is None else ~mask.beta.all(0)
    regressors, idle = _standardised(given_exog.regressors, rows.usable, free)
    free = None if mask.gamma is None else ~mask.gamma[~np.eye(size, dtype=bool)].all(0)
    drivers, idle_drivers = _standardised(given_exog.drivers, rows.usable, free)
    rows = rows._replace(exog=_in_units(given_exog, regressors, None))
    moments, count = rows.products().sum(0), rows.usable.sum()
    slopes = solve_normal(moments[:-1, :-1], moments[:-1, -1])
    errors = rows.errors(from_slopes(slopes[None], p, jnp.ones(1), jnp.ones((1, 1))))[:, 0]
    residual = jnp.sqrt(jnp.where(rows.usable, errors**2, 0.0).sum() / count)
    scale = spread * residual

    # Moving an origin moves each intercept by its own slopes, so it must be free to move.
    movable = not (mask.mean if mean_form else mask.intercept).any()
    centred = movable and (switches.level or not switches.ar or mean_form)
    centre = mean * centred
    intercept = slopes[0] / residual + (mean - centre) / scale * (1 - slopes[1 : p + 1].sum())
    slopes = jnp.where(np.arange(len(slopes)) > p, slopes / residual, slopes)
    if regressors and regressors.centre is not None:
        moved = movable & (switches.level | ~np.array(switches.beta))
        intercept -= (slopes[p + 1 :] * ~moved * regressors.centre / regressors.scale).sum()
        regressors = regressors._replace(centre=regressors.centre * moved)
    if drivers and mask.transition.any():
        drivers = drivers._replace(centre=None)
    units = SwitchingUnits(centre, scale, -count * jnp.log(scale), regressors, drivers)
    slopes = jnp.tile(slopes.at[0].set(intercept), (size, 1))
    pooled = from_slopes(slopes, p, jnp.ones(size), 0.5 * jnp.eye(size) + 0.5 / size)

    given = units.inward(jax.tree.map(lambda m, f: jnp.where(m, f, 0.0), mask, fixed))
    given = jax.tree.map(lambda m, f: jnp.where(m, f, jnp.nan), mask, given)
    held = jnp.full(size, jnp.nan) if mean_form else given.intercept
    given = with_level(replace(given, gamma=None), held, mean=False)
    seen = defect_of(x)
    problem = first_defect(
        (seen > 0, seen),
        *((~jnp.isfinite(one).all(), Defect.INFINITE) for one in exog if one is not None),
        (count <= slopes.shape[1], Defect.TOO_SHORT),
        *((flag, int(Defect.MODEL) + j) for j, flag in enumerate(idle + idle_drivers)),
        (residual < 1e-10, Defect.CONSTANT),
    )
    x = (x - centre) / scale
    rows = regression(x, p, _in_units(exog, regressors, drivers))
    return SwitchingObjective(
        starter=Starter(x, rows, pooled, given, switches),
        units=units,
        problem=problem,
        free_chain=not mask.transition.any(),
        mean_form=mean_form,
    )


def _in_units(exog: Exog, *units: Columns | None) -> Exog:
    pairs = zip(exog, units, strict=True)
    return Exog(*(None if own is None or one is None else own.standard(one) for one, own in pairs))
