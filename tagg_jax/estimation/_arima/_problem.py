"""From a chunk of series to their estimates by one recursion, in NumPy or under `jit`."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from ..._arrays import host_array, namespace, scatter
from ..._limits import bucket
from ..._trees import join, replace, take
from ...filters._lanes import NARROW, StepInputs, Width, pack
from ...models._cycles import SlowCycles
from ...models._objective import Review
from ...models.arima._identification import cancelled, hides_sign, review_of, without_hidden_cycles
from ...models.arima._model import ARIMA
from ...models.arima._recursion import AbstractRecursion, Standardised, standardised
from ...models.arima._starts import Starts, further_starts
from ...statespace._arima import Orders
from .._covariance import Curvature, Errors, errors, no_errors
from .._problem import AbstractProblem, BestPoint, Jobs, Optimum, Probe, SearchResult
from .._records import Estimate, Rows, defect_before_search, to_estimate
from .._routes import Envelope, enveloped
from .._search import minimise, most_starts, scatter_of, search
from .._settings import Settings
from .._tables import run_table
from ._information import derivatives
from ._likelihood import ARIMALikelihood, Points, Row, Start, outer_product, second_order, values

T = TypeVar("T")

_TURNS = 16
"""A table of single evaluations fills the lanes so many times. No lane waits for a straggler, so it
can be smaller than a search's."""


class ARIMAProblem(AbstractProblem):
    """Standardised series, whose free coefficients are searched."""

    likelihood: ARIMALikelihood
    rows: Row
    starts: Start
    defect: Int[Array, " series"]
    sign_hidden: Bool[Array, " series"]
    coarse: Bool[Array, " series"]
    spacing: Float[Array, " series"]
    needed: Bool[Array, "series aliases"]
    orders: Orders = eqx.field(static=True)
    """The model's. Those of the likelihood may be larger."""
    free: tuple[bool, ...] = eqx.field(static=True)
    settings: Settings = eqx.field(static=True)

    @property
    def dimension(self) -> int:
        return self.rows.places.shape[1]

    @property
    def searched(self) -> int:
        return sum(self.free)

    @property
    def retries(self) -> int:
        return further_starts(self.orders)

    @property
    def aliases(self) -> Bool[Array, "series aliases"]:
        return self.needed

    @property
    def aliasing_possible(self) -> Bool[Array, " series"] | None:
        return self.coarse if self.searched else None

    def dynamics(self, params: Float[Array, "series points entries"]) -> Array:
        return params[..., : self.likelihood.recursion.orders.count]

    def coefficients(self, params: Float[Array, "series entries"]) -> Float[Array, "series count"]:
        """The model's own, from the `params` of an evaluation."""
        wider = self.likelihood.recursion.orders
        return (
            params[:, : wider.count]
            if wider.sizes == self.orders.sizes
            else params[:, _places(self.orders, wider)]
        )

    def _values(self, points: Float[Array, "series rivals count"], wanted: Array) -> Probe:
        """The likelihood at some coefficients of each series, one series after another."""
        points = _widened(self.orders, self.likelihood.recursion.orders, points)
        xp, (_, rivals, count) = namespace(points), points.shape

        def jobs_at(index: Array) -> Jobs:
            rows, given = take(self.rows, index // rivals), points.reshape(-1, count)[index]
            still = Start(given, xp.zeros(rows.places.shape))
            rows = rows._replace(places=xp.full_like(rows.places, -1), given=given)
            return Jobs(rows, still, xp.full(len(index), np.inf))

        run = self.likelihood, jobs_at, xp.repeat(wanted, rivals)
        if xp is np:
            # The search is compiled already, and here it has nothing to move.
            found = minimise(*run, self.settings.optimizer, 1).outcome
            return Probe(found.value, found.params)
        return Probe(*run_table(values, *run, _TURNS))

    def without_aliases(self, best: BestPoint, wanted: Bool[Array, " series"]) -> Probe | None:
        xp, own, free = namespace(best), self.coefficients(best.params), np.array(self.free, bool)
        if (slow := without_hidden_cycles(self.orders, own, free, self.spacing)) is None:
            return None
        wanted = wanted & (abs(slow - own).max(1) > 1e-3)
        if xp is np and not wanted.any():
            return None
        found = self._values(slow[:, None], wanted)
        return found._replace(value=xp.where(wanted, found.value, np.inf))

    def review(self, best: Optimum, others: Array, wanted: Bool[Array, " series"]) -> Review:
        xp, orders, own = namespace(best), self.orders, best.outcome
        gain = xp.full(len(wanted), np.inf)
        if rivals := cancelled(orders, self.coefficients(own.params), np.array(self.free, bool)):
            found = self._values(xp.stack(rivals, 1), wanted).value
            gain = found.reshape(len(wanted), -1).min(1) - own.value
        return review_of(orders, self.sign_hidden, gain, self.coarse)


def _places(orders: Orders, wider: Orders) -> Int[np.ndarray, " count"]:
    """Where the coefficients of some orders lie among those of `wider` ones."""
    pairs = zip(orders.sizes, wider.sizes, strict=True)
    return np.flatnonzero(np.concatenate([np.arange(room) < size for size, room in pairs]))


def _widened(orders: Orders, wider: Orders, coefficients: Float[Array, "*batch count"]) -> Array:
    """With zeros for the terms that only the `wider` orders have."""
    if wider.sizes == orders.sizes:
        return coefficients
    places = host_array(np.broadcast_to(_places(orders, wider), coefficients.shape))
    return scatter(wider.count, places, coefficients)


def _shared(
    problem: ARIMAProblem, steps: StepInputs, envelope: Envelope | None
) -> tuple[ARIMAProblem, StepInputs]:
    """The problem of a few known series, for a program that other calls can use too.

    It has slots to spare, a column for a mean, and the orders of an envelope. So which orders are
    fitted, and what is fixed, is data.
    """
    likelihood, rows, starts = problem.likelihood, problem.rows, problem.starts
    held, recursion, places = likelihood.held, likelihood.recursion, rows.places
    o, slots = problem.orders, len(held) - sum(held)
    if not any(held) and likelihood.shortest_cycle is None:
        recursion, slots = enveloped(recursion, envelope)
        held, places = (False,) * recursion.orders.count, _places(o, recursion.orders)[places]
    unused, wider = (0, slots - places.shape[1]), recursion.orders
    places = np.pad(places, [(0, 0), unused], constant_values=-1)
    rows = rows._replace(places=places, given=_widened(o, wider, rows.given))
    noise: Any = np.pad(starts.noise, [(0, 0), (0, 0), unused])
    starts = Start(_widened(o, wider, starts.coefficients), noise)
    if steps.values.shape[-1] == 1 and (o.s == 1 or envelope):
        steps = steps._replace(values=np.pad(steps.values, [(0, 0), (0, 0), (0, 1)]))
    likelihood = replace(likelihood, recursion=recursion, held=held)
    return replace(problem, likelihood=likelihood, rows=rows, starts=starts), steps


def _held(orders: Orders, free: Bool[np.ndarray, " count"]) -> Bool[np.ndarray, " count"]:
    """The fixed coefficients of factors that have free ones too."""
    return np.concatenate([~part & part.any() for part in orders.split(free)])


def _starts(
    offered: Starts,
    given: Float[Array, "series count"],
    free: Bool[np.ndarray, " count"],
    init: Float[Array, "series count"] | None,
    count: int,
    key: UInt32[Array, " 2"],
) -> Start:
    """`init`, where its NaN entries come from the data; the model's; random ones; the aliases."""
    own, aliases = offered.coefficients, offered.aliases
    xp, d = namespace(own), int(free.sum())
    if init is not None:
        own = xp.concatenate([xp.where(xp.isnan(init), own[:, 0], init)[:, None], own], 1)
    place, known, noise = np.arange(count), own.shape[1], np.zeros((count, d))
    if count > known and d:
        drawn = xp.asarray(scatter_of(key, bucket(count - known), d))
        noise = xp.concatenate([noise[:known], drawn[: count - known]])
    own = own[:, np.where(place < known, place, 0)]
    if aliases.size:
        own, noise = (
            xp.concatenate([own, aliases], 1),
            xp.pad(noise, ((0, aliases.shape[1]), (0, 0))),
        )
    return Start(xp.where(free, own, given[:, None]), xp.broadcast_to(noise, (*own.shape[:2], d)))


def _checked(model: ARIMA, fixed: Float[Array, "series entries"], mask: np.ndarray) -> Array:
    """Traced fixed values, or NaN if they are invalid. Known ones have been checked."""
    xp = namespace(fixed)
    if xp is np:
        return fixed
    valid = (fixed[:, -1] > 0) | ~mask[-1]
    parts, masks = (model._orders.split(a) for a in (fixed, mask))
    for i in (0, 2):
        if len(masks[i]) and masks[i].all():
            valid &= jax.vmap(model._factor_constraints[i].contains)(parts[i])
    return xp.where(valid[:, None], fixed, np.nan)


def _build_problem(
    model: ARIMA,
    recursion: AbstractRecursion,
    width: Width,
    settings: Settings,
    key: UInt32[Array, " 2"],
    rows: Rows,
    envelope: Envelope | None,
) -> tuple[ARIMAProblem, Standardised, Bool[Array, " series"]]:
    """The problem of a chunk, its units, and which of its series suit the recursion."""
    data: Any = rows.data
    xp, o, mask = namespace(rows), recursion.orders, np.array(settings.mask, bool)
    fixed, free = _checked(model, rows.fixed, mask), ~mask[: o.count]
    slopes = np.arange(o.count + (not model.mean), len(mask) - 1)
    free_slopes, given, held = np.flatnonzero(~mask[slopes]), fixed[:, : o.count], _held(o, free)
    batch = recursion.prepare(data, model.mean, width)
    series, residuals = standardised(batch, data.exog, fixed[:, slopes], free_slopes)
    estimated = int(free.sum()) + len(free_slopes) + (not mask[-1])
    defect = defect_before_search(rows.live & batch.suited, series.defect, series.nobs, estimated)

    cycle = model.shortest_cycle
    own, count = batch.starts(o, residuals, cycle), most_starts(settings, further_starts(o))
    init = None if rows.init is None else rows.init[:, : o.count]
    starts, places = (
        _starts(own, given, free, init, count, key),
        np.flatnonzero(free[~held]),
    )
    places = xp.broadcast_to(places, (len(defect), len(places)))
    problem = ARIMAProblem(
        ARIMALikelihood(width, series.steps, recursion, tuple(held.tolist()), not mask[-1], cycle),
        Row(series.length, series.length, series.nobs, places, given, fixed[:, -1] / series.scale),
        starts,
        defect,
        hides_sign(o, data, free, xp),
        own.coarse,
        own.spacing,
        own.needed & free[: o.p].any(),
        o,
        tuple(free.tolist()),
        settings,
    )
    steps = series.steps
    if xp is np and width.lanes <= NARROW:
        problem, steps = _shared(problem, steps, envelope)
    stored = pack(steps, series.length, width.room)
    likelihood = replace(problem.likelihood, blocks=stored.blocks)
    problem = replace(
        problem, likelihood=likelihood, rows=problem.rows._replace(first=stored.first)
    )
    return problem, series, batch.suited


def _finish(
    problem: ARIMAProblem,
    series: Standardised,
    found: SearchResult,
    fixed: Float[Array, "series entries"],
) -> Estimate:
    """The optima in natural units, with their errors."""
    xp, best, mask = namespace(found), found.outcome, np.array(problem.settings.mask, bool)
    count, d, free = len(problem.free), problem.searched, np.array(problem.free, bool)
    wider = problem.likelihood.recursion.orders.count
    given, standard, sigma = (best.params[:, a:b] for a, b in ((0, wider), (wider, -2), (-2, -1)))

    def in_natural_units(params: Float[Array, "series entries"]) -> Array:
        slopes = series.slopes(params[:, wider : wider + series.basis.shape[-1]])
        no_mean = np.zeros((len(fixed), len(mask) - count - slopes.shape[1] - 1))
        scaled = params[:, -2:-1] * series.scale[:, None]
        return xp.where(
            mask, fixed, join([problem.coefficients(params), no_mean, slopes, scaled], 1)
        )

    if found.rival:
        found = found._replace(
            rival=found.rival._replace(params=in_natural_units(found.rival.params))
        )
    if problem.settings.cov is None or (xp is np and not found.admissible.any()):
        precision = no_errors(len(mask), best.curvature[:, :d, :d], found.at_bound[:, :d])
    else:
        weights = join([xp.ones_like(sigma), -standard], 1) / sigma
        points = Points(problem.rows._replace(given=given), weights)
        precision = _errors(problem, found, points, _moves(series, sigma, free, len(mask)))
    natural, loglik = in_natural_units(best.params), series.offset - best.value
    boundary = found.at_bound.any(1)
    return to_estimate(found, natural, loglik, precision, boundary, problem.defect, series.nobs)


@np.errstate(all="ignore")
def fit_arima(
    model: ARIMA,
    recursion: AbstractRecursion,
    width: Width,
    settings: Settings,
    key: UInt32[Array, " 2"],
    max_steps: Int[Array, ""],
    rows: Rows,
    envelope: Envelope | None = None,
) -> tuple[Estimate, Bool[Array, " series"]]:
    """The estimates of a chunk, and which of them stand. The others need another recursion."""
    problem, series, suited = _build_problem(model, recursion, width, settings, key, rows, envelope)
    found = search(problem, settings, max_steps)
    params = found.outcome.params
    precise = recursion.is_precise(problem.coefficients(params), params[:, -1])
    return _finish(problem, series, found, rows.fixed), suited & ((problem.defect > 0) | precise)


def _moves(
    series: Standardised, sigma: Float[Array, "series 1"], free: np.ndarray, entries: int
) -> Float[Array, "series all entries"]:
    """How the natural parameters move along each direction of `derivatives`."""
    xp, (rows, slopes, _), eye = namespace(sigma), series.basis.shape, np.eye(entries)
    own = xp.broadcast_to(eye[np.flatnonzero(free)], (rows, free.sum(), entries))
    regression = xp.pad(
        series.basis.mT * sigma[..., None], ((0, 0), (0, 0), (entries - slopes - 1, 1))
    )
    return join([own, regression, (sigma * series.scale[:, None] * eye[-1])[:, None]], 1)


def _errors(problem: ARIMAProblem, found: SearchResult, points: Points, moves: Array) -> Errors:
    """The covariance at the estimates."""
    likelihood, kind, free = problem.likelihood, problem.settings.cov, np.array(problem.free, bool)
    assert kind is not None

    def run(function: Callable[..., T]) -> T:
        return run_table(
            function, likelihood, lambda at: take(points, at), found.admissible, _TURNS
        )

    sums, first, second = run(second_order)
    gradient, information = derivatives(sums, first, second, points.combination, points.rows.nobs)
    # Spare slots and a spare column lie between the directions that count.
    d, slopes = problem.searched, moves.shape[1] - problem.searched - 1
    kept = np.r_[
        :d, problem.dimension + np.arange(slopes), [gradient.shape[1] - 1] * likelihood.free_sigma
    ].astype(int)
    outer = None if kind == "hessian" else run(outer_product)[:, kept][..., kept]
    # A factor with some fixed coefficients cannot be continued across its bound.
    factors = problem.orders.split(free)
    binding = np.concatenate([np.full(part.sum(), not part.all()) for part in factors])
    bound = found.at_bound[:, :d] & binding
    # Nor can one on the edge of `shortest_cycle`, where no single coefficient is the bound one.
    owner = np.repeat(np.arange(4), [part.sum() for part in factors])
    for i, kind_of_factor in enumerate(likelihood.constraints):
        if isinstance(kind_of_factor, SlowCycles):
            bound |= (found.at_bound[:, :d] & (owner == i)).any(1, keepdims=True) & (owner == i)
    held = join([bound, np.zeros((len(moves), len(kept) - d), bool)], 1)
    at: Any = gradient[:, kept], information[:, kept][..., kept], outer, moves[:, : len(kept)], held
    return errors(kind, Curvature(*at))
