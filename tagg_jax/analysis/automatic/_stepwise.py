"""The stepwise search of Hyndman and Khandakar (2008, section 3.2), as a walk for one series.

A walk yields a few candidates and is sent their fits, so that many series can advance together.
"""

import enum
import itertools
import math
from collections.abc import Generator, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

MOST_CANDIDATES = 96
"""The search of a series ends after so many, which sets the width of its record."""

_AT_ONCE = 4
"""The neighbours that are fitted before the walk may move. More would keep more lanes busy."""

_NEW = 0.03
"""The coordinate at which a new term starts. Zero is a stationary point if windows hide a sign."""

_MOVES = ((-1, 0), (0, -1), (1, 0), (0, 1), *itertools.product((-1, 1), repeat=2))


class Candidate(NamedTuple):
    """The orders that are searched, and whether there is a mean or drift."""

    p: int
    q: int
    P: int
    Q: int
    mean: int


class Verdict(enum.IntEnum):
    """Whether a candidate may be chosen, or why not."""

    ADMISSIBLE = 0
    UNIT_ROOT = 1
    UNIDENTIFIED = 2
    FAILED = 3


class Job(NamedTuple):
    """A candidate to fit."""

    candidate: Candidate
    start: Float[np.ndarray, " coefficients"]
    """The coordinates of its ARMA coefficients."""
    to_beat: float = math.inf
    """The criterion of the best so far. A search that cannot reach it may stop a little short."""
    nobs: int = 0
    """The observations that it rests on."""


class FittedCandidate(NamedTuple):
    """A fitted candidate."""

    candidate: Candidate
    point: Float[np.ndarray, " coefficients"]
    params: Float[np.ndarray, " entries"]
    """Its ARMA coefficients, mean, regressors' coefficients and sigma."""
    loglik: float
    nobs: int
    score: float
    verdict: Verdict
    converged: bool
    defect: int


Walk: TypeAlias = Generator[
    list[Job], list[FittedCandidate], tuple[FittedCandidate | None, list[FittedCandidate]]
]
"""It returns the choice, if there is one, and all that it tried."""


def penalty(criterion: str, parameters: np.ndarray, nobs: np.ndarray) -> np.ndarray:
    """What AIC, AICc or BIC add to `-2 loglik`: `2k`, `2kn / (n - k - 1)` or `k log n`."""
    if criterion == "bic":
        return parameters * np.log(np.maximum(nobs, 1))
    spare = nobs - parameters - 1
    corrected = np.where(spare > 0, nobs / np.maximum(spare, 1), np.inf)
    return 2 * parameters * (corrected if criterion == "aicc" else 1.0)


def fresh(candidate: Candidate) -> Job:
    """A job that starts beside white noise."""
    return Job(candidate, np.full(sum(candidate[:4]), _NEW))


def _beside(best: FittedCandidate, candidate: Candidate) -> Job:
    """Coordinates are partial autocorrelations in disguise, so any part of them is valid."""
    point, start = best.point.tolist(), []
    for old, new in zip(best.candidate[:4], candidate[:4], strict=True):
        start += (point[:old] + [_NEW] * new)[:new]
        point = point[old:]
    return Job(candidate, np.array(start), best.score, best.nobs)


def _neighbours(at: Candidate, most: Candidate) -> Iterator[Candidate]:
    p, q, seasonal_p, seasonal_q, mean = at
    found = [Candidate(p, q, seasonal_p + i, seasonal_q + j, mean) for i, j in _MOVES]
    found += [Candidate(p + i, q + j, seasonal_p, seasonal_q, mean) for i, j in _MOVES]
    found.append(at._replace(mean=1 - mean))
    return (one for one in found if min(one) >= 0 and all(map(int.__le__, one, most)))


def stepwise(most: Candidate) -> Walk:
    """From five simple candidates, move to a better neighbour until there is none."""
    firsts = [(2, 2, 1, 1, 1), (0, 0, 0, 0, 1), (1, 0, 1, 0, 1), (0, 1, 0, 1, 1), (0,) * 5]
    jobs = [*map(fresh, dict.fromkeys(Candidate(*map(min, one, most)) for one in firsts))]
    best, tried = None, dict[Candidate, FittedCandidate]()
    while jobs:
        for one in (yield jobs):
            tried[one.candidate] = one
            eligible = one.converged and one.verdict == Verdict.ADMISSIBLE
            if eligible and one.score < (best.score if best else math.inf):
                best = one
        if best is None:
            break
        untried = (one for one in _neighbours(best.candidate, most) if one not in tried)
        room = min(_AT_ONCE, MOST_CANDIDATES - len(tried))
        jobs = [_beside(best, one) for one in itertools.islice(untried, room)]
    return best, list(tried.values())


def only(job: Job) -> Walk:
    """Fit one candidate, and keep it whatever its roots."""
    (one,) = yield [job]
    return one if math.isfinite(one.loglik) else None, [one]
