"""The search for a VAR in levels: its units, coordinates, starts and curvature.

Each equation is a regression on `z[t] = [y[t-1], ..., y[t-p], 1, exog[t]]`. Lagged levels are
nearly collinear, so the coordinates of `ar` are those in which their moments are the identity.
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from ..._numerics.linalg import cholesky, solve_positive
from ..._trees import join, replace, unchecked
from ...data._multivariate import Multivariate
from ...statespace._panel import Panel, at_rows, latest_row, next_row
from ...statespace._vector_filter import Matrices, Schedule
from ...statespace._vector_levels import LevelsProcess, Presample, levels_system, presample
from ...statespace._vector_process import StatePlan
from .._constraints import AbstractConstraint, Free, Shape, Value, agrees
from .._objective import AbstractUnits, Defect, Mask, Review, Scalar, first_defect
from ..vector._aliases import signs, spacing
from ..vector._objective import (
    PRESAMPLE_NOTE,
    first_defect_of,
    standardise,
)
from ._objective import AbstractVARObjective, retries_for, shock_information
from ._params import LevelsParams

Table = Float[Array, "n terms"]
"""The coefficients of each equation on `z`."""

_RIDGE = 1e-10
"""Added to the diagonal of moments, relatively, so that a short sample still has a factor."""

_DEPENDENT = 1e-8
"""A regressor of which the earlier ones leave a smaller share follows from them."""

_LONG_PRESAMPLE = 0.25
"""A fit has a note if its presample holds more than this share of the values."""


def exog_rows(data: Multivariate, before: int = 0) -> Float[Array, "periods regressors"] | None:
    """The regressors in the rows of `data._panel(before)`. Those before period 0 are unused."""
    if data.exog is None:
        return None
    return jnp.pad(data.exog[: data.span()], ((data.lead + before, 0), (0, 0)))


def levels_process(params: LevelsParams, exog: Array | None, periods: int) -> LevelsProcess:
    """The process in so many rows of a panel."""
    drift = jnp.broadcast_to(params.intercept, (periods, len(params.intercept)))
    return LevelsProcess(
        params.ar, params.sigma, drift if exog is None else drift + exog @ params.beta
    )


def _by_equation(ar: Any) -> Any:
    return ar.transpose(1, 0, 2).reshape(ar.shape[1], -1)


def _by_lag(rows: Any) -> Any:
    return rows.reshape(len(rows), -1, len(rows)).transpose(1, 0, 2)


def _table(params: LevelsParams) -> Any:
    return join([_by_equation(params.ar), params.intercept[:, None], params.beta.T], 1)


def _from_table(table: Table, sigma: Array, p: int) -> LevelsParams:
    lags, n = p * len(table), len(table)
    beta = table[:, lags + 1 :].T if table.shape[1] > lags + 1 else np.zeros((0, n))
    return unchecked(LevelsParams, _by_lag(table[:, :lags]), table[:, lags], beta, sigma)


def _among(moments: Float[Array, "c c"], free: Bool[Array, " c"]) -> Float[Array, "c c"]:
    """The moments of the `free` terms, and the identity for the others."""
    raised = moments + _RIDGE * jnp.diag(jnp.diagonal(moments) + 1)
    return jnp.where(free[:, None] & free, raised, np.eye(len(free)))


class WhitenedLags(AbstractConstraint):
    """Any `ar`, as its distance from a random walk in units of the lags' `moments`."""

    moments: Float[Array, "lags lags"]
    origin: Float[Array, "p n n"]
    """The random walk, with the entries under `mask` at their fixed values."""
    mask: tuple[bool, ...] = eqx.field(static=True)
    root: Float[Array, "n lags lags"]
    """For each equation, the Cholesky factor of the moments of its free lags."""
    undo: Float[Array, "n lags lags"]

    def __init__(self, moments: Array, fixed: Value, mask: Bool[np.ndarray, "p n n"]) -> None:
        p, n, _ = mask.shape
        self.moments, self.mask = moments, tuple(mask.ravel().tolist())
        self.origin = jnp.where(mask, fixed, np.eye(n) * np.eye(p, 1)[..., None])
        free = jnp.asarray(_by_equation(~mask))
        self.root, self.undo = jax.vmap(lambda own: cholesky(_among(moments, own)))(free)

    @property
    def _open(self) -> Int[np.ndarray, " free"]:
        return np.flatnonzero(~_by_equation(np.reshape(self.mask, self.origin.shape[-3:])))

    def size(self, shape: Shape) -> int:
        return len(self._open)

    def used(self, shape: Shape) -> Bool[np.ndarray, "*shape"]:
        return np.ones(shape, bool)

    def constrain(self, free: Free, shape: Shape) -> Value:
        if not len(free):
            return self.origin
        index = np.full(len(self.mask), len(free))
        index[self._open] = np.arange(len(free))
        rows = jnp.append(free, 0.0)[index].reshape(shape[-1], -1, 1)
        return self.origin + _by_lag((rows * self.undo).sum(1))

    def unconstrain(self, value: Value) -> Free:
        rows = _by_equation(value - self.origin)[..., None]
        return (rows * self.root).sum(1).ravel()[self._open]

    def contains(self, value: Value) -> Bool[Array, ""]:
        return jnp.isfinite(value).all() & agrees(value, self.origin, self.mask)

    def given(self, fixed: Value, mask: Bool[np.ndarray, "*shape"]) -> AbstractConstraint:
        if tuple(mask.ravel().tolist()) == self.mask:
            return replace(self, origin=jnp.where(mask, fixed, self.origin))
        return WhitenedLags(self.moments, fixed, mask)


class LevelsUnits(AbstractUnits):
    """Standard parameters describe `(y - centre) / scale`, on regressors standardised likewise."""

    centre: Float[Array, " n"]
    scale: Float[Array, " n"]
    exog_centre: Float[Array, " regressors"] | None
    exog_scale: Float[Array, " regressors"] | None
    offset: Scalar

    def _shift(self, natural: LevelsParams) -> Float[Array, " n"]:
        """What centring takes out of the intercept."""
        shift = self.centre - natural.ar.sum(0) @ self.centre
        return shift if self.exog_centre is None else shift - self.exog_centre @ natural.beta

    def _scaled(self, params: LevelsParams, power: int) -> LevelsParams:
        scale, beta = self.scale**power, params.beta
        if self.exog_scale is not None:
            beta = beta * scale / self.exog_scale[:, None] ** power
        ar, sigma = params.ar * (scale[:, None] / scale), scale[:, None] * params.sigma
        return unchecked(LevelsParams, ar, scale * params.intercept, beta, sigma)

    def outward(self, params: LevelsParams) -> LevelsParams:
        natural = self._scaled(params, 1)
        return replace(natural, intercept=natural.intercept + self._shift(natural))

    def inward(self, params: LevelsParams) -> LevelsParams:
        return self._scaled(replace(params, intercept=params.intercept - self._shift(params)), -1)


class LevelsObjective(AbstractVARObjective):
    """The likelihood of a VAR in levels."""

    units: LevelsUnits
    exog: Float[Array, "periods regressors"] | None
    presample: Presample
    moments: Float[Array, "terms+n terms+n"]
    """The means of the products of `z` and `y`, for a rough fine series."""
    periods: Scalar
    first: LevelsParams

    rests_at_zero: ClassVar[tuple[str, ...]] = ()

    def _system(self, params: LevelsParams) -> tuple[Matrices, Schedule]:
        process = levels_process(params, self.exog, len(self.panel.x))
        return levels_system(process, self.panel, self.presample)

    def _with_own_roots(self, first: LevelsParams, roots: Array, chosen: Array) -> LevelsParams:
        """For each row of `roots`, the `chosen` variables as AR(1)s, the others as `first`."""
        n, terms = self.model.dim, len(self.moments) - self.model.dim
        lags, table = self.model.p * n, _table(first)

        def one(own: Array, chosen: Array) -> LevelsParams:
            mean = self.moments[lags, terms:] - own * self.moments[lags, :n]
            rows = own[:, None] * np.eye(n, terms) + mean[:, None] * np.eye(1, terms, lags)
            sigma = jnp.where(chosen[:, None], np.eye(n), first.sigma)
            return _from_table(jnp.where(chosen[:, None], rows, table), sigma, self.model.p)

        return jax.vmap(one)(roots, chosen)

    def starts(self, key: Array, count: int) -> LevelsParams:
        """Least squares with slow variables as random walks; then all as such; then less memory."""
        slow, n = spacing(self.panel).slow, self.model.dim
        chosen = jnp.stack([slow & False, slow | True, slow])
        return self._with_own_roots(
            self.first, jnp.array([[1.0], [1.0], [0.5]]) * np.ones(n), chosen
        )

    def alias_starts(self, first: LevelsParams) -> tuple[LevelsParams, Bool[Array, " aliases"]]:
        """Slow variables whose own roots have either sign."""
        seen = spacing(self.panel)
        turned, distinct = signs(seen.slow)
        starts = self._with_own_roots(
            first, turned * seen.modulus, jnp.stack([seen.slow] * len(turned))
        )
        return starts, distinct & self.aliasing_possible()

    def information(
        self, params: LevelsParams, state_cov: Array
    ) -> Float[Array, "entries entries"]:
        """That of a regression on complete data, whose errors hold what the gaps hide."""
        (p, n, _), regressors = params.ar.shape, len(params.beta)
        precision, of_sigma = shock_information(params.sigma, self.panel)
        lag, row, column = np.indices((p, n, n)).reshape(3, -1)
        term, own = np.indices((1 + regressors, n)).reshape(2, -1)
        equations, terms = np.r_[row, own], np.r_[lag * n + column, p * n + term]
        of_table = precision[np.ix_(equations, equations)] * self.moments[np.ix_(terms, terms)]
        pairs = jnp.sqrt(jnp.minimum(self.counts[:, None], self.counts)).ravel()
        return block_diag(self.periods * of_table, of_sigma * pairs * pairs[:, None])

    def nobs(self) -> Int[Array, ""]:
        return _counted(self.panel, self.presample).sum()

    def review(self, params: LevelsParams, loglik: Scalar, others: Array) -> Review:
        found = super().review(params, loglik, others)
        long = self.nobs() < (1 - _LONG_PRESAMPLE) * self.panel.seen.sum()
        return found._replace(notes=found.notes + (long << PRESAMPLE_NOTE))


def _counted(panel: Panel, start: Presample) -> Bool[Array, "periods columns"]:
    return panel.seen & (jnp.arange(len(panel.x)) >= start.stop)[:, None]


def _random_walks(panel: Panel) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Roughly each variable's drift, and the size of its shocks."""
    paired = panel.previous >= 0
    gaps = paired * (jnp.arange(len(panel.x))[:, None] - panel.previous)
    changes = paired * (panel.levels - at_rows(panel.levels, panel.previous))
    drift = panel.by_variable(changes) / jnp.maximum(panel.by_variable(gaps), 1)
    squares = (changes - gaps * panel.by_column(drift)) ** 2 / jnp.maximum(gaps, 1)
    size = jnp.sqrt(panel.by_variable(squares) / jnp.maximum(panel.by_variable(1.0 * paired), 1))
    # A straight line has no shocks, and is refused as following from its own lag.
    return drift, jnp.where(size > 1e-10, size, 1.0)


def _rough_series(panel: Panel, drift: Float[Array, " n"]) -> Float[Array, "periods n"]:
    """Each window's level in all its periods and over the gap after it, tilted by the drift."""
    line = jnp.arange(len(panel.x))[:, None] * drift
    fine = replace(panel, x=panel.x - panel.observe(line)).fine(jnp.nan)
    known, rows = ~jnp.isnan(fine), jnp.arange(len(fine))[:, None]
    latest = jnp.where(known, rows, latest_row(known))
    return line + at_rows(fine, jnp.where(latest >= 0, latest, next_row(known)))


def _regression(
    moments: Array, given: Table, free: Bool[Array, "n terms"], fast: Array
) -> tuple[Table, Array]:
    """Least squares for the `free` coefficients beside the `given` ones, and a `sigma`."""
    n, terms = given.shape

    def equation(given: Array, free: Array, cross: Array) -> Array:
        left = jnp.where(free, cross - moments[:terms, :terms] @ given, 0.0)
        return given + solve_positive(_among(moments[:terms, :terms], free), left[:, None])[:, 0]

    table = jax.vmap(equation)(given, free, moments[terms:, :terms])
    errors = jnp.hstack([-table, np.eye(n)])
    cov = jnp.where(fast[:, None] & fast, errors @ moments @ errors.T, np.eye(n))
    # A sample that is too short for least squares leaves no errors, and a prior may still fit it.
    return table, cholesky(cov + 1e-6 * np.eye(n))[0]


def _first_dependent(moments: Float[Array, "c c"], free: Bool[np.ndarray, " c"]) -> Int[Array, ""]:
    """The defect of the first regressor that follows from the constant and the earlier ones."""
    left = jnp.diagonal(cholesky(_among(moments, jnp.asarray(free)))[0]) ** 2
    dependent = (free & ~(left > _DEPENDENT * (jnp.diagonal(moments) + 1)))[1:]
    return jnp.where(dependent.any(), int(Defect.MODEL) + jnp.argmax(dependent), 0)


def levels_objective(
    model: Any, data: Multivariate, plan: StatePlan, fixed: LevelsParams | None, mask: Mask
) -> LevelsObjective:
    """Set up the search on one series, with the entries under `mask` at their `fixed` values."""
    if mask is None or fixed is None:
        fixed = model.template(data)
        mask = jax.tree.map(lambda leaf: leaf != 0, fixed)
    assert fixed is not None
    p, n, natural, exog = model.p, model.dim, data._panel(), exog_rows(data)
    rough = standardise(natural)
    relations = model._relations(rough.panel, data)
    drift, size = _random_walks(lax.stop_gradient(rough.panel))
    # Centring moves the intercept with the other coefficients, so a fixed one rules it out.
    centred = not mask.intercept.any()
    centre, scale = rough.centre * centred, rough.scale * size
    panel = replace(natural, x=natural.errors(centre) / natural.by_column(scale))
    start = presample(panel, p)
    counted = _counted(panel, start)
    rows = jnp.arange(len(counted))
    inside = (rows >= start.stop) & (rows <= jnp.where(counted.any(1), rows, -1).max())
    shares, exog_centre, exog_scale = inside / jnp.maximum(inside.sum(), 1), None, None
    if exog is not None:
        known = lax.stop_gradient(exog)
        exog_centre = centred * shares @ known
        spread, largest = jnp.sqrt(shares @ (known - exog_centre) ** 2), jnp.abs(known).max(0)
        exog_scale = jnp.where(spread > 1e-13 * largest, spread, jnp.where(largest > 0, largest, 1))
        exog = (exog - exog_centre) / exog_scale
    offset = -(panel.by_variable(1.0 * counted) * jnp.log(scale)).sum()
    units = LevelsUnits(
        centre=centre, scale=scale, exog_centre=exog_centre, exog_scale=exog_scale, offset=offset
    )

    fine = _rough_series(lax.stop_gradient(panel), drift / size)
    lags = [jnp.roll(fine, j, 0) for j in range(1, p + 1)]
    z = jnp.hstack([*lags, jnp.ones((len(fine), 1)), *([] if exog is None else [exog]), fine])
    moments, held = lax.stop_gradient(z.T @ (shares[:, None] * z)), _table(mask)
    standard, fast, terms = units.inward(fixed), ~spacing(panel).slow, held.shape[1]
    among_fast = jnp.pad(
        fast[:, None] & jnp.tile(fast, p), ((0, 0), (0, terms - p * n)), constant_values=True
    )
    given = jnp.where(held, _table(standard), np.eye(n, terms))
    first = _from_table(
        *_regression(moments, lax.stop_gradient(given), among_fast & ~held, fast), p
    )

    valid = model.constraints(data)
    valid[0] = WhitenedLags(moments[: p * n, : p * n], standard.ar, mask.ar)
    problem = first_defect_of(rough.defects, relations.exact & ~np.diagonal(mask.sigma))
    if exog is not None:
        own = _first_dependent(moments[p * n : terms, p * n : terms], ~held[:, p * n :].any(0))
        problem = first_defect(
            (problem > 0, problem), (~inside.any(), Defect.TOO_SHORT), (own > 0, own)
        )
    signed = jnp.any(jnp.where(mask.ar[::2], fixed.ar[::2], 0) != 0)
    shared = units, panel, problem, relations.exact.any(), model, plan, signed, valid
    own = exog, start, moments, 1.0 * inside.sum(), first
    return LevelsObjective(*shared, retries_for(model, data), *own)
