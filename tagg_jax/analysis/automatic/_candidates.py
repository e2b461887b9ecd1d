"""Fitting any candidates to the series of a chunk, with a handful of programs."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..._numerics.polynomials import to_partials
from ..._trees import join, take
from ...data._windowed import AbstractWindowed
from ...estimation._arima._likelihood import ARIMALikelihood, Row
from ...estimation._bfgs import Transformation
from ...estimation._covariance import no_errors
from ...estimation._problem import BestPoint, Jobs, Optimum
from ...estimation._records import defect_before_search
from ...estimation._routes import Route
from ...estimation._search import minimise
from ...filters._lanes import Packed, pack
from ...models.arima._differenced import Differenced
from ...models.arima._model import ARIMA
from ...models.arima._recursion import AbstractRecursion, Standardised, SteppedBatch, standardised
from ...statespace._arima import Orders
from ._stepwise import FittedCandidate, Job, Verdict, Walk, penalty

MARGIN = 1.01
"""A root of a factor, in the factor's own lag, is at the unit circle if its modulus is less.
R's `auto.arima` draws the line at the same place."""

ANY = ARIMA((0, 0, 0))
"""Every ARIMA takes the same data."""

MANY, _SEVERAL = 200, 32
"""From so many series on, a program for each size of candidate saves more than it costs. The
second figure is for seasonal series with uneven windows."""

_LARGE = 16
"""From this size on, the covariance of one state fills the processor's vectors fairly well."""

_MAX_STEPS, _MAX_OWN_STEPS = 100, 2000
"""A search that needs more is crawling along a ridge, where AR and MA roots cancel. The second
figure is for a user's optimiser."""


class SearchSpace(NamedTuple):
    """The candidates of a call, and how finely programs are specialised for them."""

    largest: Orders
    """The bounds, without differences."""
    criterion: str
    series: int
    """How many are searched."""
    lanes: int
    optimizer: Transformation | None

    @property
    def many(self) -> bool:
        """Whether there are enough series to repay a program for each size of candidate."""
        return self.series >= MANY

    def size_class(
        self, orders: tuple[int, ...], seasonal: bool, kind: AbstractRecursion
    ) -> tuple[Orders, int]:
        """The orders and the slots of the program that fits `(p, q, P, Q)` by some recursion."""
        # A program has room for 3, 6 or 9 coefficients. Fewer series share fewer, larger programs,
        # since for them compiling costs more than the idle slots do.
        o, count = self.largest, sum(orders)
        if seasonal and o.P + o.Q and self.series >= _SEVERAL and not isinstance(kind, Differenced):
            # A step costs the square of the state's size, so each season in it repays a program.
            seasons = max(orders[2] + kind.orders.D, orders[3], 1)
            o = dataclasses.replace(o, P=min(o.P, seasons - kind.orders.D), Q=min(o.Q, seasons))
            slots = next((size for size in ((3, 6) if self.many else (4,)) if size >= count), 9)
            o = dataclasses.replace(o, p=max(o.p, 1))
            return o, min(slots if slots >= count else o.count, o.count)
        sizes = (3, 6, 9) if self.many else (9,) if seasonal and o.P + o.Q else (6,)
        slots = next((size for size in sizes if size >= count), o.count)
        reach = max(orders[2:]) if self.many and slots <= 6 else max(o.P, o.Q) * seasonal
        # With no term at all there would be nothing to compile.
        o = dataclasses.replace(o, p=max(o.p, 1), P=min(o.P, reach), Q=min(o.Q, reach))
        return o, min(slots, o.count)


class CandidateLikelihood(ARIMALikelihood):
    """Its starts are coordinates, and it admits no root beside the unit circle."""

    def locate(self, rows: Row, starts: Any) -> Float[Array, "jobs d"]:
        return starts

    def inspect(self, rows: Row, outcomes: BestPoint) -> Optimum:
        def is_inside(params: Float[Array, " entries"]) -> Bool[Array, ""]:
            factors = zip((1, -1, 1, -1), self.recursion.orders.split(params), strict=True)
            partials = [to_partials(s * c * MARGIN ** np.arange(1, len(c) + 1)) for s, c in factors]
            return (abs(join(partials)) < 1).all()

        inside = jax.vmap(is_inside)(outcomes.params)
        return Optimum(outcomes, inside, jnp.zeros(outcomes.point.shape, bool))


class _PackedSeries(NamedTuple):
    """Series that share programs, each without and with a mean."""

    series: Standardised
    packed: Packed


def _with_and_without_mean(
    batch: SteppedBatch, exog: Float[Array, "series periods regressors"] | None
) -> list[Standardised]:
    """The series without and with a mean. In the former the mean's column is zero."""
    given: Any = np.zeros((len(batch.length), batch.columns.shape[-1] - 1))
    slopes = np.arange(given.shape[1])
    bare, whole = (standardised(batch, exog, given, free)[0] for free in (slopes[1:], slopes))
    steps = bare.steps._replace(values=np.insert(bare.steps.values, 1, 0.0, axis=-1))
    return [bare._replace(steps=steps, basis=np.insert(bare.basis, 0, 0.0, axis=-1)), whole]


def _stacked(*arrays: np.ndarray) -> np.ndarray:
    """Rows of any lengths, one below the other."""
    shape = np.max([array.shape for array in arrays], 0)
    shape[0] = 0
    grown = (np.pad(a, [(0, max(n, 0)) for n in shape - a.shape]) for a in arrays)
    return np.concatenate(list(grown))


class Candidates:
    """Series with their differences `d` and `D`. `seasonal` says which may get such terms."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        space: SearchSpace,
        data: AbstractWindowed,
        route: Route,
        d: Int[np.ndarray, " series"],
        seasonal_d: Int[np.ndarray, " series"],
        seasonal: Shaped[np.ndarray, " series"],
    ) -> None:
        self.space, self.data, self.route, self.seasonal = space, data, route, seasonal
        self._kind: dict[int, AbstractRecursion] = {}
        self._rows = np.zeros((len(d), 2), int)
        parts, differences = defaultdict(list), np.column_stack([d, seasonal_d])
        for pair in np.unique(differences, axis=0):
            rows = np.flatnonzero((differences == pair).all(1))
            for recursion, own, ways in self._prepared(rows, *pair.tolist()):
                # If every period is observed, the differences leave the same process.
                if isinstance(recursion, Differenced) and recursion.k == 1:
                    recursion = dataclasses.replace(recursion, orders=space.largest)
                for mean, way in enumerate(ways):
                    before = sum(len(one.nobs) for one in parts[recursion])
                    self._rows[own, mean] = before + np.arange(len(own))
                    parts[recursion].append(way)
                for row in own.tolist():
                    self._kind[row] = recursion
        self._stored: dict[AbstractRecursion, _PackedSeries] = {}
        for recursion, own in parts.items():
            series, width = jax.tree.map(_stacked, *own), route.width(recursion, space.lanes)
            # Each series is there twice, in chunks of twice the usual size.
            packed = pack(series.steps, series.length, 4 * width.room)
            self._stored[recursion] = _PackedSeries(series._replace(steps=None), packed)

    def _prepared(
        self, rows: np.ndarray, d: int, seasonal_d: int
    ) -> Iterator[tuple[AbstractRecursion, np.ndarray, list[Standardised]]]:
        """Each recursion that takes some of these rows, with those rows both ways."""
        orders = dataclasses.replace(self.space.largest, d=d, D=seasonal_d)
        for recursion in self.route.recursions:
            recursion, data = dataclasses.replace(recursion, orders=orders), take(self.data, rows)
            batch = recursion.prepare(data, True, self.route.width(recursion, self.space.lanes))
            if (suited := batch.suited).any():
                yield (
                    recursion,
                    rows[suited],
                    take(_with_and_without_mean(batch, data.exog), suited),
                )
            if not len(rows := rows[~suited]):
                return

    def _search(
        self,
        kind: AbstractRecursion,
        o: Orders,
        rows: np.ndarray,
        places: Int[np.ndarray, "jobs slots"],
        start: Float[np.ndarray, "jobs slots"],
        needed: Any,
    ) -> tuple[Any, Any]:
        """Search the stored `rows`, and give NumPy's `Optimum` and `Standardised`."""
        (every, packed), optimizer = self._stored[kind], self.space.optimizer
        o = dataclasses.replace(o, d=kind.orders.d, D=kind.orders.D)
        recursion, own = dataclasses.replace(kind, orders=o), take(every, rows)
        width = self.route.width(recursion, self.space.lanes)
        few = self.route.on_cpu and not self.space.many
        if few and o.size > _LARGE and not isinstance(kind, Differenced):
            width = width._replace(tile=1)  # Few jobs share a program, so most lanes would idle.
        likelihood = CandidateLikelihood(width, packed.blocks, recursion, (False,) * o.count, True)
        given, sigma = np.zeros((len(rows), o.count)), np.ones(len(rows))
        table = Row(packed.first[rows], packed.count[rows], own.nobs, places, given, sigma)  # type: ignore[arg-type]
        jobs, steps = (
            Jobs(table, start, needed + own.offset),
            _MAX_OWN_STEPS if optimizer else _MAX_STEPS,
        )
        wanted: Any = np.ones(len(rows), bool)
        found = minimise(likelihood, lambda at: take(jobs, at), wanted, optimizer, steps)
        parts: Any = np.split(found.outcome.params, [o.count, -2, -1], 1)
        coefficients, standard, sigma, _ = parts
        params = np.hstack([coefficients, own.slopes(standard), sigma * own.scale[:, None]])
        outcome = found.outcome._replace(value=found.outcome.value - own.offset, params=params)
        return found._replace(outcome=outcome), own

    def _fit_class(
        self,
        kind: AbstractRecursion,
        o: Orders,
        slots: int,
        series: Int[np.ndarray, " jobs"],
        jobs: list[Job],
    ) -> Iterator[FittedCandidate]:
        orders = np.array([job.candidate for job in jobs])
        blocks = zip(orders.T, o.sizes, strict=False)
        present = np.hstack([np.arange(size) < own[:, None] for own, size in blocks])
        counts, mean = present.sum(1), orders[:, 4]
        used = np.arange(slots) < counts[:, None]
        places, start = np.full(used.shape, -1), np.zeros(used.shape)
        places[used], start[used] = present.nonzero()[1], np.concatenate([j.start for j in jobs])
        parameters, criterion = counts + mean + self.data.regressors + 1, self.space.criterion
        nobs = np.array([job.nobs for job in jobs])
        to_beat = np.array([job.to_beat for job in jobs])
        needed = np.nan_to_num(
            (to_beat - penalty(criterion, parameters, nobs)) / 2,
            nan=np.inf,
            posinf=np.inf,
            neginf=-np.inf,
        )
        best, own = self._search(kind, o, self._rows[series, mean], places, start, needed)

        found, inside = best.outcome, best.admissible
        defect = defect_before_search(counts >= 0, own.defect, own.nobs, parameters)
        loglik: Float[np.ndarray, " jobs"] = np.where(defect == 0, -found.value, np.nan)
        score = penalty(criterion, parameters, own.nobs) - 2 * loglik
        converged = found.converged > 0
        # A search that was dropped as hopeless has not failed.
        failed = ~np.isfinite(score) | (~converged & inside & (score < to_beat - 0.01))
        flat = no_errors(0, np.nan_to_num(found.curvature), ~used).singular
        verdict = np.select(
            [failed, ~inside, flat], [Verdict.FAILED, Verdict.UNIT_ROOT, Verdict.UNIDENTIFIED]
        )
        kept = np.hstack([present, np.ones((len(jobs), self.data.regressors + 2), bool)])
        for i, job in enumerate(jobs):
            point, params = found.point[i, : counts[i]], found.params[i, kept[i]]
            numbers = (
                loglik[i],
                own.nobs[i],
                score[i],
                Verdict(verdict[i]),
                converged[i],
                int(defect[i]),
            )
            yield FittedCandidate(job.candidate, point, params, *numbers)

    @np.errstate(all="ignore")
    def _fit(self, wanted: dict[int, list[Job]]) -> dict[int, list[FittedCandidate]]:
        classes, found = defaultdict(list), dict[tuple[int, int], FittedCandidate]()
        for series, jobs in wanted.items():
            for place, job in enumerate(jobs):
                kind, seasonal = self._kind[series], bool(self.seasonal[series])
                classes[self.space.size_class(job.candidate[:4], seasonal, kind), kind].append(
                    (series, place, job)
                )
        for ((orders, slots), kind), members in classes.items():
            series, places, jobs = zip(*members, strict=True)
            fits = self._fit_class(kind, orders, slots, np.array(series), list(jobs))
            for one, place, tried in zip(series, places, fits, strict=True):
                found[one, place] = tried
        return {one: [found[one, at] for at in range(len(jobs))] for one, jobs in wanted.items()}

    def follow(
        self, walks: dict[int, Walk]
    ) -> dict[int, tuple[FittedCandidate | None, list[FittedCandidate]]]:
        """Advance the walks of some series together, and return what each ends with."""
        ended, wanted = {}, {series: next(walk) for series, walk in walks.items()}
        while wanted:
            fits, wanted = self._fit(wanted), {}
            for series, tried in fits.items():
                try:
                    wanted[series] = walks[series].send(tried)
                except StopIteration as stop:
                    ended[series] = stop.value
        return ended
