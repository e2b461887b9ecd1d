"""Fitting any candidates to the series of a chunk, with a handful of programs."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._trees import take
from ...estimation._covariance import no_errors
from ...estimation._pool import Outcome
from ...estimation._records import defect_before_search
from ...estimation._stationary._programs import Design
from ...estimation._stationary._tables import NARROW, DeviceBatch
from ...models.arima._differenced import Differenced
from ...models.arima._model import ARIMA
from ...models.arima._regular import Standardised, observed, standardise
from ...runs._memory import within_memory
from ...runs._tiles import filled
from ...statespace._arima import Orders
from ._programs import Searches, search_general, search_regular
from ._stepwise import FittedCandidate, Job, Verdict, Walk, penalty

_MAX_STEPS = 100
"""A search that needs more is crawling along a ridge, where AR and MA roots cancel."""

_ROWS = 16
"""The searches in one call of the general filter's program."""


class Space(NamedTuple):
    """The candidates of a call, and how finely programs are specialised for them."""

    largest: Orders
    """The bounds, without differences."""
    criterion: str
    many: bool
    """Whether there are enough series to repay a program for each size of candidate."""
    lanes: int

    def size_class(self, orders: tuple[int, ...], seasonal: bool) -> tuple[Orders, int]:
        """The orders and the slots of the program that fits `(p, q, P, Q)`."""
        o, count = self.largest, sum(orders)
        sizes = (3, 6, 9) if self.many else (9,) if seasonal and o.P + o.Q else (6,)
        slots = next((size for size in sizes if size >= count), o.count)
        reach = max(orders[2:]) if self.many and slots <= 6 else max(o.P, o.Q) * seasonal
        # With no term at all there would be nothing to compile.
        o = dataclasses.replace(o, p=max(o.p, 1), P=min(o.P, reach), Q=min(o.Q, reach))
        return o, min(slots, o.count)


class _Fits(NamedTuple):
    """Searches in natural units, with the parameters of their class."""

    outcome: Outcome
    inside: Bool[np.ndarray, " jobs"]
    nobs: Int[np.ndarray, " jobs"]
    defect: Int[np.ndarray, " jobs"]


def _both_ways(form: Differenced, seen: Any, exog: Any, n: int) -> Standardised:
    """Each series without and then with a mean. In the former the mean's column is zero."""
    ways, regressors = [], 0 if exog is None else exog.shape[-1]
    for mean in (0, 1):
        slopes = np.arange(mean + regressors)
        one = standardise(
            form, bool(mean), seen, exog, np.zeros((len(seen.k), len(slopes))), slopes
        )
        gap, none = (1 - mean, 0), (0, 0)
        columns = one.columns if mean else np.insert(one.columns, 1, 0.0, axis=1)
        ways.append(
            one._replace(
                columns=np.pad(columns, (none, none, (0, n - columns.shape[-1]))),
                centre=np.pad(one.centre, (none, gap)),
                basis=np.pad(one.basis, (none, gap, gap)),
            )
        )
    return jax.tree.map(
        lambda *both: np.stack(both, 1).reshape(2 * len(seen.k), *both[0].shape[1:]), *ways
    )


class Candidates:
    """Series with their differences `d` and `D`, ready for candidates.

    `form` gives the windows of all if they are regular. `seasonal` says which may get such terms.
    """

    def __init__(
        self,
        space: Space,
        data: Any,
        form: Differenced | None,
        d: Any,
        seasonal_d: Any,
        seasonal: Any,
    ) -> None:
        self.space, self.data, self.form, self.seasonal = space, data, form, seasonal
        self.differences = list(zip(d.tolist(), seasonal_d.tolist(), strict=True))
        self._on_device: dict[tuple[int, int], tuple[DeviceBatch, Standardised]] = {}
        self._row = np.zeros(len(d), int)
        if form is not None:
            self._lay_out(form)

    def _left_to_filter(self, series: int) -> tuple[int, int]:
        """The differences that shape the process; none if every period is observed."""
        return (0, 0) if self.form and self.form.k == 1 else self.differences[series]

    def _process(self, orders: Orders, differences: tuple[int, int]) -> Any:
        orders = dataclasses.replace(orders, d=differences[0], D=differences[1])
        if self.form is None:
            return orders
        return Differenced(orders, self.form.k, self.form.summed)

    def _lay_out(self, form: Differenced) -> None:
        seen, parts = observed(self.data), defaultdict(list)
        n = self.data.x.shape[1] + 2 + self.data.regressors
        for pair in sorted(set(self.differences)):
            rows = np.flatnonzero((np.array(self.differences) == pair).all(1))
            own = parts[self._left_to_filter(rows[0])]
            self._row[rows] = sum(len(one.nobs) for one in own) + 2 * np.arange(len(rows))
            process = self._process(self.space.largest, pair)
            own.append(_both_ways(process, *take((seen, self.data.exog), rows), n))
        for pair, own in parts.items():
            series = jax.tree.map(lambda *arrays: np.concatenate(arrays), *own)
            design = Design(form, (), True, self.space.lanes)
            self._on_device[pair] = DeviceBatch.of(design, series.columns, series.nobs), series

    def _regular(self, process: Differenced, series: Any, mean: Any, table: Searches) -> _Fits:
        batch, every = self._on_device[process.orders.d, process.orders.D]
        count, rows = process.orders.count, self._row[series] + mean
        design = dataclasses.replace(batch.design, process=process, free=(True,) * count)
        own = take(every._replace(columns=None), rows)
        to_beat = table.to_beat + own.offset
        table = table._replace(first=batch.first[rows], nobs=own.nobs, to_beat=to_beat)
        run = batch._replace(design=design).run
        found, inside = run(search_regular, 64, table, np.asarray(_MAX_STEPS))
        coefficients, standard, sigma, _ = np.split(found.params, [count, -2, -1], 1)
        slopes = own.centre + np.einsum("sij,sj->si", own.basis, standard)
        params = np.hstack([coefficients, slopes, sigma * own.scale[:, None]])
        found = found._replace(value=found.value - own.offset, params=params)
        return _Fits(found, inside, own.nobs, own.defect)

    def _general(self, o: Orders, series: Any, mean: Any, table: Searches) -> _Fits:
        model, parts = ARIMA((o.p, o.d, o.q), (o.P, o.D, o.Q, o.s), mean=bool(mean[0])), []
        plan, lanes = model.plan(self.data), max(self.space.lanes // 4, NARROW)
        size = max(_ROWS, 2 * lanes)
        for first in range(0, len(series), size):
            live = min(size, len(series) - first)
            rows = filled(first, first + live, size)
            inputs = (
                take(self.data, series[rows]),
                take(table, rows),
                *map(np.asarray, (live, _MAX_STEPS)),
            )
            found = within_memory(search_general, model, plan, lanes, *inputs)
            parts.append(take(jax.device_get(found), slice(live)))
        return _Fits(*jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts))

    def _fit_class(
        self, process: Any, slots: int, series: Int[np.ndarray, " jobs"], jobs: list[Job]
    ) -> Iterator[FittedCandidate]:
        o: Orders = getattr(process, "orders", process)
        orders = np.array([job.candidate for job in jobs])
        blocks = zip(orders.T, (o.p, o.q, o.P, o.Q), strict=False)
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
        table: Any = Searches(*(series, nobs, places, start, needed))  # type: ignore[arg-type]
        fits = (self._regular if self.form else self._general)(process, series, mean, table)

        found: Any = fits.outcome
        defect = defect_before_search(counts >= 0, fits.defect, fits.nobs, parameters)
        loglik: Float[np.ndarray, " jobs"] = np.where(defect == 0, -found.value, np.nan)
        score = penalty(criterion, parameters, fits.nobs) - 2 * loglik
        converged = found.converged > 0
        # A search that was dropped as hopeless has not failed.
        failed = ~np.isfinite(score) | (~converged & fits.inside & (score < to_beat - 0.01))
        flat = no_errors(0, np.nan_to_num(found.curvature), ~used).singular
        verdict = np.select([failed, ~fits.inside, flat], [3, 1, 2])
        kept = np.hstack([present, np.ones((len(jobs), self.data.regressors + 2), bool)])
        for i, job in enumerate(jobs):
            point, params = found.point[i, : counts[i]], found.params[i, kept[i]]
            numbers = (
                loglik[i],
                fits.nobs[i],
                score[i],
                Verdict(verdict[i]),
                converged[i],
                defect[i],
            )
            yield FittedCandidate(job.candidate, point, params, *numbers)

    @np.errstate(all="ignore")
    def _fit(self, wanted: dict[int, list[Job]]) -> dict[int, list[FittedCandidate]]:
        classes, found = (
            defaultdict(list),
            {series: list[Any](jobs) for series, jobs in wanted.items()},
        )
        for series, jobs in wanted.items():
            for place, job in enumerate(jobs):
                size = self.space.size_class(job.candidate[:4], bool(self.seasonal[series]))
                mean = None if self.form else job.candidate.mean
                classes[size, self._left_to_filter(series), mean].append((series, place, job))
        for ((orders, slots), pair, _), members in classes.items():
            series, places, jobs = zip(*members, strict=True)
            fits = self._fit_class(self._process(orders, pair), slots, np.array(series), list(jobs))
            for one, place, tried in zip(series, places, fits, strict=True):
                found[one][place] = tried
        return found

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
