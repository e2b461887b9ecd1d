"""The work on one chunk: logs or levels, the differences, and then the walks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._trees import replace, take
from ...data._aggregated import Aggregated
from ...data._windowed import AbstractWindowed
from ...estimation._logs import is_positive, prefers_logs
from ...estimation._routes import Route
from ...estimation._status import Status
from ...models._objective import Defect
from ...statespace._windows import consecutive
from ._candidates import Candidates, SearchSpace
from ._differencing import (
    Differencing,
    WindowMeans,
    choose_differences,
    removes_regressor,
    window_means,
)
from ._stepwise import MOST_CANDIDATES, Candidate, FittedCandidate, Job, fresh, only, stepwise

UNCHOSEN = -1
"""The `code` of a series, among earlier choices, whose orders are to be searched for."""


class Choices(NamedTuple):
    """What is found for each series. Coefficients are padded with zeros to the bounds."""

    orders: Int[np.ndarray, "series 6"]
    """`p, d, q, P, D, Q`."""
    mean: Bool[np.ndarray, " series"]
    log: Bool[np.ndarray, " series"]
    params: Float[np.ndarray, "series entries"]
    point: Float[np.ndarray, "series coefficients"]
    """The coordinates of the coefficients that are present, and then zeros."""
    loglik: Float[np.ndarray, " series"]
    nobs: Int[np.ndarray, " series"]
    score: Float[np.ndarray, " series"]
    code: Int[np.ndarray, " series"]
    defect: Int[np.ndarray, " series"]
    tried: Int[np.ndarray, "series candidates 6"]
    """Each `Candidate` with its `Verdict`; -1 in the rows after the last."""
    scores: Float[np.ndarray, "series candidates"]

    @property
    def terms(self) -> Int[np.ndarray, " series"]:
        """The number of AR and MA coefficients."""
        return self.orders[:, [0, 2, 3, 5]].sum(1)

    def with_room(self, candidates: int) -> "Choices":
        """A copy whose record of the search is cut or padded to so many candidates."""
        more = (0, max(candidates - self.scores.shape[1], 0))
        tried = np.pad(self.tried[:, :candidates], ((0, 0), more, (0, 0)), constant_values=-1)
        scores = np.pad(self.scores[:, :candidates], ((0, 0), more), constant_values=np.nan)
        return Choices(*map(np.array, self))._replace(tried=tried, scores=scores)


def in_logs(data: AbstractWindowed) -> AbstractWindowed:
    """A batch whose windows observe the logarithm, as `MixedFrequency(log=True)` has it."""
    if not isinstance(data, Aggregated):
        return replace(data, log=True)
    summed = data.how == "sum"
    means = np.asarray(data.x) / np.maximum(data.k, 1) if summed else np.asarray(data.x)
    return replace(
        data, x=np.log(np.where(data.k > 0, means, np.nan)), how="mean" if summed else data.how
    )


def _means(data: AbstractWindowed) -> Iterator[WindowMeans]:
    x, windows = np.asarray(data.response(np)), data.windows(np)
    if isinstance(data, Aggregated) and data.weights is not None:
        # Unequal weights count as their mean.
        windows = consecutive(data.k, "sum")
        windows = windows._replace(scale=np.sum(data.weights, -1) / np.maximum(data.k, 1))
    low, high, scale = map(np.asarray, windows[2:5])
    for i in range(len(x)):
        exog = None if data.exog is None else np.asarray(data.exog[i])
        yield window_means(x[i], low[i], high[i], scale[i], exog)


def _airline(series: WindowMeans, period: int) -> tuple[int, int, bool]:
    """The airline model's `d` and `D`, as far as regressors allow; and whether a season shows."""
    seasonal = choose_differences(series, period, range(1, 2), range(1)).seasonal
    d = int(not removes_regressor(series, period, (1, 0), (0, 0)))
    return d, int(seasonal and not removes_regressor(series, period, (d, 1), (d, 0))), seasonal


class Selector(NamedTuple):
    """The options of a call. Called with a chunk, it chooses its models."""

    space: SearchSpace
    d: range
    seasonal_d: range
    log: bool | str

    def __call__(self, route: Route, data: AbstractWindowed, kept: Choices | None) -> Choices:
        """With `kept`, fit those models again, and search only where they are `UNCHOSEN`."""
        series, count = len(data.x), self.space.largest.count
        logs = np.zeros(series, bool) if kept is None else kept.log | data.in_logs
        if len(
            rows := np.arange(series) if kept is None else np.flatnonzero(kept.code == UNCHOSEN)
        ):
            logs[rows] = self._logs(route, take(data, rows))
        found = Choices(
            np.zeros((series, 6), int),
            np.ones(series, bool),
            logs,
            np.zeros((series, count + data.regressors + 2)),
            np.zeros((series, count)),
            np.full(series, np.nan),
            np.zeros(series, int),
            np.full(series, np.nan),
            np.zeros(series, int),
            np.zeros(series, int),
            np.full((series, MOST_CANDIDATES, 6), -1, np.int16),
            np.full((series, MOST_CANDIDATES), np.nan),
        )
        for log in np.unique(found.log):
            rows = np.flatnonzero(found.log == log)
            own = take(data, rows)
            results = self._choose(route, in_logs(own) if log else own, take(kept, rows))
            for row, result in zip(rows, results, strict=True):
                self._write(take(found, slice(row, row + 1)), *result)
        return found

    def _logs(self, route: Route, data: AbstractWindowed) -> Bool[np.ndarray, " series"]:
        """Logs where they fit an airline model about as well as levels do, or better."""
        if self.log != "auto" or data.in_logs:
            return np.full(len(data.x), bool(self.log) or data.in_logs)
        logs, period = is_positive(data), self.space.largest.s
        if not len(rows := np.flatnonzero(logs)):
            return logs
        data, o, fits = take(data, rows), self.space.largest, []
        d, seasonal_d, seasonal = np.array([_airline(one, period) for one in _means(data)]).T
        for version in (data, in_logs(data)):
            probes = (Candidate(0, min(o.q, 1), 0, min(o.Q, int(s)), 0) for s in seasonal)
            walks = {i: only(fresh(probe)) for i, probe in enumerate(probes)}
            ended = Candidates(self.space, version, route, d, seasonal_d, seasonal).follow(walks)
            fits.append([ended[i][1][0] for i in range(len(rows))])
        levels, logged = (np.array([one.loglik for one in each]) for each in fits)
        logs[rows] = prefers_logs(data, levels, logged, np.array([one.nobs for one in fits[1]]))
        return logs

    def _choose(
        self, route: Route, data: AbstractWindowed, kept: Choices | None
    ) -> Iterator[tuple[Differencing, FittedCandidate | None, list[FittedCandidate]]]:
        tests, walks, o = [], {}, self.space.largest
        for i, series in enumerate(_means(data)):
            if kept is None or kept.code[i] == UNCHOSEN:
                test = choose_differences(series, o.s, self.d, self.seasonal_d)
                walk = stepwise(self._bounds(series, test))
            else:
                p, d, q, seasonal_p, seasonal_d, seasonal_q = kept.orders[i].tolist()
                test = choose_differences(
                    series, o.s, range(d, d + 1), range(seasonal_d, seasonal_d + 1)
                )
                test = test._replace(seasonal=test.seasonal or seasonal_p + seasonal_q > 0)
                candidate = Candidate(p, q, seasonal_p, seasonal_q, int(kept.mean[i]))
                walk = only(Job(candidate, kept.point[i, : sum(candidate[:4])]))
            tests.append(test)
            if not test.defect:
                walks[i] = walk
        columns = np.array([test[:3] for test in tests]).T
        ended = Candidates(self.space, data, route, *columns).follow(walks)
        return ((test, *ended.get(i, (None, []))) for i, test in enumerate(tests))

    def _bounds(self, series: WindowMeans, test: Differencing) -> Candidate:
        """No order may pass a third of the sample, and no ordinary lag may reach the season's."""
        o, n = self.space.largest, len(series.values)
        cycles = int(series.high[-1] - series.low[0]) // o.s if test.seasonal else 0
        seasonal = [min(most, cycles // 3) for most in (o.P, o.Q)]
        plain = [
            min(most, n // 3, o.s - 1 if beside else most)
            for most, beside in zip((o.p, o.q), seasonal, strict=True)
        ]
        # After two differences a constant would be a quadratic trend.
        return Candidate._make([*plain, *seasonal, int(test.d + test.D < 2)])

    def _write(
        self,
        row: Choices,
        test: Differencing,
        best: FittedCandidate | None,
        tried: list[FittedCandidate],
    ) -> None:
        o = self.space.largest
        row.orders[0, 1::3] = test.d, test.D
        if tried:
            row.tried[0, : len(tried)] = [(*one.candidate, one.verdict) for one in tried]
            row.scores[0, : len(tried)] = [one.score for one in tried]
        if best is None:
            row.defect[0] = test.defect or tried[-1].defect
            finite = row.defect[0] not in (0, Defect.INFINITE)
            row.code[0] = Status.DEGENERATE if finite else Status.NOT_FINITE
            row.params[0, o.count :] = *test.slopes, test.sigma
            return
        row.orders[0, [0, 2, 3, 5]], row.mean[0] = best.candidate[:4], best.candidate.mean
        blocks = zip(best.candidate, (o.p, o.q, o.P, o.Q), strict=False)
        present = [j < own for own, size in blocks for j in range(size)]
        row.params[0, present + [True] * (len(test.slopes) + 1)] = best.params
        row.point[0, : len(best.point)] = best.point
        row.loglik[0], row.nobs[0], row.score[0] = best.loglik, best.nobs, best.score
        row.code[0] = Status.CONVERGED if best.converged else Status.OUT_OF_STEPS
