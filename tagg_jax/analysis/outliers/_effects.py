"""The statistics and effects of outliers in one series at given parameters. All of it is pure."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import Either
from ..._numerics.linalg import least_squares, matmul
from ..._trees import join, replace
from ...batch._map import map_rows
from ...data._windowed import AbstractWindowed
from ...models._objective import Params
from ...models.arima._model import ARIMA
from ...models.linear._inputs import LONGEST_SHARED, Observations
from ...models.linear._regression import LinearForm, Regression
from ...statespace._timeline import Grid
from ._layout import ModelLayout, upper_tail
from ._signatures import INNOVATIONAL, KINDS, Signatures, signatures

DETECTABLE = 1e-9
"""An effect with less than this share of the usual information is hidden by other terms."""


_SLOPES = 9
"""The room in a shared program: a mean, and the eight calendar effects of a seasonal adjustment."""


class Scan(NamedTuple):
    """The innovations of a series, with its free regression terms projected out."""

    signatures: Signatures
    residuals: Float[Array, " steps"]
    basis: Float[Array, "steps slopes"]
    scores: Float[Array, "periods 4"]
    information: Float[Array, "periods 4"]
    least: Float[Array, "periods 4"]
    """The information below which an outlier cannot be seen."""
    searched: Bool[Array, "periods 4"]
    step_of: Int[Array, " n"]
    seen: Int[Array, ""]
    spare: Int[Array, ""]
    sigma: Float[Array, ""] | None
    """The innovations' standard deviation, if it is known."""
    floor: Float[Array, ""]
    """The least that an estimate of it may be."""
    statistics: Float[Array, "periods 4"]


class Effects(NamedTuple):
    """Outliers estimated jointly. A position past the end is padding."""

    position: Int[Either, " room"]
    kind: Int[Either, " room"]
    size: Float[Either, " room"]
    se: Float[Either, " room"]
    pvalue: Float[Either, " room"]
    exact: Bool[Either, ""]
    """Whether they leave nothing to estimate a scale from."""


class Cleaned(NamedTuple):
    """A series without its outliers."""

    x: Float[Either, " n"]
    psi: Float[Either, " periods"]
    """The effect of a unit innovation, by lag."""


def tiebreakers(periods: int) -> Float[np.ndarray, "periods 4"]:
    """Factors just below one that settle ties: the simplest kind first, then the last period."""
    return 1 - 1e-7 * (np.array([0, 3, 1, 2]) + np.linspace(0.5, 0, periods)[:, None])


def _floor(series: Regression, roots: Array, residuals: Array) -> Array:
    """A hundredth of the least difference between two values, and well above rounding errors."""
    values = jnp.sort(jnp.where(series.seen, series.response, jnp.inf))
    rounding, gaps = 1e-13 * (jnp.abs(series.response).max() + abs(series.level)), jnp.diff(values)
    gap = jnp.where(gaps > rounding, gaps, jnp.inf).min(initial=jnp.inf)
    resolution = jnp.maximum(jnp.where(gap < jnp.inf, gap / 100, 0.0), rounding)
    return jnp.maximum(resolution * roots.max(), 1e-10 * jnp.abs(residuals).max())


def scan(layout: ModelLayout, params: Params, data: AbstractWindowed, delta: Array) -> Scan:
    """The statistic of every kind of outlier in every period, each taken alone."""
    form, spent = layout.model._form(params, data), len(layout.slopes) + layout.dynamics
    free = np.eye(len(form.slopes))[:, list(layout.slopes)]
    return _scan(
        layout.grid, layout.sigma, isinstance(layout.model, ARIMA), free, spent, form, data, delta
    )


def scan_rows(
    layout: ModelLayout, params: Params, data: AbstractWindowed, delta: Float[np.ndarray, " series"]
) -> Scan:
    """`scan` of known rows. A few series share a program, whatever their orders and regressors."""
    suits = layout.few and data.regressors < _SLOPES and layout.grid.periods <= LONGEST_SHARED
    if not suits or (form := layout.model._shared_form(params)) is None:
        return map_rows(scan, params, data, delta, shared=(layout,))
    # The first slope of a shared form is a mean, whether or not the model has one.
    free, exog = (
        np.zeros((_SLOPES, _SLOPES)),
        np.zeros((len(delta), layout.grid.periods, _SLOPES - 1)),
    )
    at = np.array(layout.slopes, int) + (not layout.model._has_mean(data))
    free[at, at], spent = 1.0, np.asarray(len(at) + layout.dynamics)
    if data.exog is not None:
        own = data.exog[:, : layout.grid.periods]
        exog[:, : own.shape[1], : data.regressors] = own
    form = replace(form, slopes=np.pad(form.slopes, ((0, 0), (0, _SLOPES - 1 - data.regressors))))
    seen = Observations(data.windows(np), data.response(np), exog, data.overlap)  # type: ignore[arg-type]
    return map_rows(_scan, form, seen, delta, shared=(layout.grid, layout.sigma, True, free, spent))


def _scan(
    grid: Grid,
    free_sigma: bool,
    has_shocks: bool,
    free: Float[Either, "slopes c"],
    spent: int | Either,
    form: LinearForm,
    data: Any,
    delta: Array,
) -> Scan:
    """`free` picks the slopes to estimate, or columns of zeros. `spent` counts all estimates."""
    series, whitener = form.prepare(data, grid)
    columns = join([series.errors(form.slopes), matmul(series.design, jnp.asarray(free))], 1)
    forward = whitener.forward_pass(form.coefficients, columns)
    filtered, whitened = signatures(forward, delta, grid.ties), forward.whitened
    # A further row for each column of zeros holds its slope at zero.
    held = np.eye(free.shape[1], 1 + free.shape[1], 1) * (1 - free.sum(0))[:, None]
    rows = join([whitened, held])
    slopes, _, root = least_squares(rows[:, 1:], rows[:, 0])
    (products, whole), residuals = filtered.sums(), whitened[:, 0] - whitened[:, 1:] @ slopes
    scores = products[..., 0] - products[..., 1:] @ slopes
    information = whole - ((products[..., 1:] @ root) ** 2).sum(-1)
    # The second term is a scale for outliers that have no information of their own.
    least = DETECTABLE * (whole + 1e-3 * whole[:, 0].max())

    def covered(windows: Array) -> Array:
        edges = jnp.zeros(grid.periods + 1).at[series.windows.start].add(1.0 * windows)
        return jnp.cumsum(edges.at[series.windows.stop].add(-1.0 * windows))[:-1, None] > 0

    # The model has no innovations for the observations that its starting values use up.
    shock = np.arange(len(KINDS)) == INNOVATIONAL
    searched = jnp.where(shock, covered(whitener.counted) & has_shocks, covered(series.seen))
    spare = whitener.counted.sum() - spent
    floor = _floor(*lax.stop_gradient((series, forward.roots, residuals)))
    visible = (information > least) & (has_shocks | ~shock)
    z = scores * lax.rsqrt(jnp.where(visible, information, 1.0))
    sigma = scale = None if free_sigma else jnp.asarray(form.sigma, float)
    if scale is None:
        scale = jnp.sqrt(jnp.maximum((residuals @ residuals - z**2) / (spare - 1), floor**2))
    timeline: Any = whitener.timeline
    return Scan(
        *(filtered, residuals, whitened[:, 1:] @ root, scores, information, least, searched),
        *(timeline.step_of, series.seen.sum(), spare, sigma, floor),
        statistics=jnp.where(visible, z / scale, jnp.nan),
    )


def _impulses(periods: int, position: Array, kind: Either) -> Array:
    empty = jnp.zeros((periods, len(KINDS), len(position)))
    return empty.at[position, kind, jnp.arange(len(position))].set(1.0, mode="drop")


def _design(filtered: Signatures, basis: Array, position: Array, kind: Either) -> Array:
    whitened = filtered.whiten(_impulses(filtered.periods, position, kind))
    return whitened - basis @ (basis.T @ whitened)


def products(
    filtered: Signatures, basis: Float[Array, "steps slopes"], candidate: Int[Array, ""]
) -> tuple[Float[Array, " steps"], Float[Array, " candidates"]]:
    """The signature of outlier `4 * period + kind`, and its product with that of every other."""
    column = _design(filtered, basis, *jnp.divmod(candidate[None], len(KINDS)))
    return column[:, 0], filtered.scores(column).ravel()


def _best_kinds(
    gram: Float[Array, "all all"], scores: Float[Array, " all"], kinds: Bool[Array, "room 4"]
) -> Int[Array, " room"]:
    """The kinds that together explain most, as far as changing one at a time can find them."""
    room, tiebreak = len(kinds), tiebreakers(1)[0]

    def explained(kind: Array) -> Array:
        at = len(KINDS) * jnp.arange(room) + kind
        return scores[at] @ jnp.linalg.solve(gram[at][:, at], scores[at])

    def improve(turn: Array, kind: Array) -> Array:
        each = jax.vmap(lambda other: explained(kind.at[turn % room].set(other)))(np.arange(4))
        return kind.at[turn % room].set(jnp.where(kinds[turn % room], each * tiebreak, -1).argmax())

    alone = (scores**2 / jnp.diagonal(gram)).reshape(kinds.shape)
    starts = jnp.where(kinds, jnp.stack([jnp.ones(kinds.shape), alone]) * tiebreak, -1).argmax(-1)
    ends = jax.vmap(lambda kind: lax.fori_loop(0, 3 * room, improve, kind))(starts)
    # A tie goes to the first start, whose kinds are the simplest.
    return ends[(jax.vmap(explained)(ends) * np.array([1 + 1e-7, 1])).argmax()]


def estimate(found: Scan, position: Int[Array, " room"], kinds: Bool[Array, "room 4"]) -> Effects:
    """Generalised least squares, for the `kinds` that fit best. A hidden effect gives NaN."""
    padding, (slot, every) = position >= found.signatures.periods, np.indices(kinds.shape)
    columns = _design(found.signatures, found.basis, position[slot.ravel()], every.ravel())
    gram = columns.T @ columns + jnp.diag(found.least[position].ravel())
    kind = _best_kinds(*lax.stop_gradient((gram, found.residuals @ columns)), kinds)
    design = columns[:, len(KINDS) * slot[:, 0] + kind]
    stacked = jnp.vstack([design, jnp.diag(1.0 * padding)])
    size, triangle, root = least_squares(stacked, jnp.pad(found.residuals, (0, len(position))))
    hidden = ~padding & (jnp.diagonal(triangle) ** 2 <= found.least[position, kind])
    spare = found.spare - (~padding).sum()
    variance = ((found.residuals - design @ size) ** 2).sum() / spare
    sigma = jnp.sqrt(jnp.maximum(variance, found.floor**2)) if found.sigma is None else found.sigma
    se, size = sigma * jnp.sqrt((root**2).sum(1)), jnp.where(hidden, jnp.nan, size)
    pvalue = upper_tail((size / se) ** 2, 1, spare if found.sigma is None else None)
    return Effects(position, kind, size, se, pvalue, variance <= found.floor**2)


def remove(
    filtered: Signatures, step_of: Int[Array, " n"], data: AbstractWindowed, effects: Effects
) -> Cleaned:
    """Take the outliers out of the observations."""
    first = jnp.argmax(filtered.forward.system.steps.advance) // filtered.ties
    impulses = jnp.zeros((filtered.periods, len(KINDS), 2)).at[first, INNOVATIONAL, 1].set(1.0)
    impulses = impulses.at[effects.position, effects.kind, 0].add(effects.size, mode="drop")
    observed, fine = filtered.respond(impulses)
    response = data.response() - observed[:, 0].at[step_of].get(mode="fill", fill_value=0.0)
    return Cleaned(data.with_response(response).x, jnp.roll(fine[:, 1], -first))
