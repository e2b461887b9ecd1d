"""The pooled profile likelihood, as a problem for the search.

An evaluation fits every series with the shared entries held, through the batch layer, and adds up
their contributions. So time and memory are linear in the number of series.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._arrays import host_array
from ..._trees import take
from ...batch._groups import Group
from ...batch._identity import Identity
from ...batch._scheduler import Scheduler
from ...models._base import AbstractModel
from ...models._objective import Defect, Review
from .._fitter import Fitter, fit_chunks
from .._problem import AbstractLikelihood, AbstractProblem, BestPoint, Evaluation, Optimum
from .._records import Estimate
from .._region import Region
from .._routes import Route
from .._settings import Request
from ._contribution import Contribution
from ._space import SharedSpace, chart


class Fitted(NamedTuple):
    """Every series' fit at some shared values, and the sums over the series that count."""

    values: Float[Array, " shared"]
    estimates: Estimate
    parts: Contribution
    loglik: float
    score: Float[Array, " shared"]
    information: Float[Array, "shared shared"]


@dataclasses.dataclass
class Profile:
    """Fits some series at any shared values, each time from the best estimates so far."""

    model: AbstractModel
    call: Request
    """It holds the shared entries, and has a row of `fixed` and `init` for each series."""
    groups: list[tuple[Group, Route]]
    identity: Callable[[Request], Identity]
    others: Float[np.ndarray, " entries"]
    """Some valid values of the entries that are not shared."""
    best: Fitted | None = None
    last: Fitted | None = None
    members: Bool[np.ndarray, " series"] | None = None
    """The series that count: those that were fitted at the first values where any was."""
    steps: Int[Array, " series"] | int = 0

    @property
    def shared(self) -> Bool[np.ndarray, " entries"]:
        """Which entries are shared."""
        return np.array(self.call.settings.shared)

    def _fit(self, values: Float[Array, " shared"]) -> tuple[Estimate, Contribution]:
        fixed = np.array(self.call.fixed)
        fixed[:, self.shared] = values
        init: Any = self.call.init if self.best is None else self.best.estimates.params
        call = self.call._replace(fixed=fixed, init=np.where(self.shared, fixed, init))
        chunks = [one for group, way in self.groups for one in fit_chunks(call, group, way)]
        identity, count = functools.partial(self.identity, call), len(Estimate._fields)
        leaves: Any = Scheduler().run(
            Fitter.of(self.model, call).contributions, chunks, unit="fits", identity=identity
        )
        return Estimate(*leaves[:count]), Contribution(*leaves[count:])

    def _repeated_prior(self, values: Float[Array, " shared"]) -> tuple[float, Array, Array]:
        """The log prior of the shared entries, its gradient and its information."""
        assert self.call.prior is not None
        at, shared = self.others.copy()[None], self.shared
        at[0, shared] = values
        (gradient,), (information,) = self.call.prior.derivatives(at)
        return (
            float(self.call.prior.at(host_array(at))[0]),
            gradient[shared],
            information[shared][:, shared],
        )

    def at(self, values: Float[Array, " shared"]) -> Fitted:
        """The fits. The log-likelihood is not finite if a series that counts is lost."""
        if self.best is not None and np.array_equal(values, self.best.values):
            return self.best
        estimates, parts = self._fit(values)
        self.steps = self.steps + estimates.steps
        sound = np.isfinite(estimates.loglik + parts.score.sum(1) + parts.information.sum((1, 2)))
        if self.members is None and sound.any():
            self.members = sound
        counted = ~sound if self.members is None else self.members
        terms = estimates.loglik + parts.gain, parts.score, parts.information
        sums: list[Any] = [own[counted].sum(0) for own in terms]
        if self.call.prior:
            # Each series has counted the shared entries' prior, which must count once.
            pairs = zip(sums, self._repeated_prior(values), strict=True)
            sums = [whole - (counted.sum() - 1) * own for whole, own in pairs]
        sums[0] = sums[0] if sound[counted].all() else -np.inf
        self.last = found = Fitted(values, estimates, parts, *sums)
        if found.loglik > (-np.inf if self.best is None else self.best.loglik):
            self.best = found
        return found

    @property
    def mistaken(self) -> bool:
        """Whether the call is at fault, so that no other shared values would help."""
        return self.last is not None and bool(np.all(self.last.estimates.defect >= Defect.MODEL))


def _positive(matrix: Float[Array, "d d"]) -> Float[np.ndarray, "d d"]:
    """A symmetric matrix with the sizes of its eigenvalues in their place."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
    return (vectors * abs(values)) @ vectors.T


class PooledLikelihood(AbstractLikelihood):
    """It has one row and one lane. An evaluation's `params` are its coordinates."""

    space: SharedSpace
    profile: Profile
    ends: list[BestPoint]
    """Where the searches have ended."""

    on_host: ClassVar[bool] = True

    @property
    def entries(self) -> int:
        return len(self.space.places)

    @property
    def bounds(self) -> int:
        limits = self.space.series.limits
        return 0 if limits is None else len(limits.entries)

    def region(self, row: Array) -> Region | None:
        return self.space if self.bounds else None

    @np.errstate(all="ignore")
    def evaluate(self, rows: Array, points: Array, active: Array) -> Evaluation:
        at, shared, d = chart(self.space, points[0]), self.profile.shared, self.entries
        found: Any = np.inf, np.zeros(d), np.eye(d)
        if np.isfinite(at.natural[shared]).all() and not (at.outside or self.profile.mistaken):
            own, first = self.profile.at(at.natural[shared]), at.first[:, shared]
            curvature = first @ own.information @ first.T - at.second[..., shared] @ own.score
            found = -own.loglik, -first @ own.score, _positive(curvature)
        return Evaluation(*(host_array(one)[None] for one in (*found, points[0], 1)))

    def inspect(self, rows: Array, outcomes: BestPoint) -> Optimum:
        self.ends.extend(take(outcomes, i) for i in range(len(rows)))
        at_bound: Any = np.array([chart(self.space, point).at_bound for point in outcomes.point])
        admissible: Any = np.isfinite(outcomes.value)
        return Optimum(outcomes, admissible, at_bound)


class PooledProblem(AbstractProblem):
    """The whole batch, as the one series of a search."""

    likelihood: PooledLikelihood
    rows: Int[Array, " 1"]
    starts: Float[Array, "1 starts d"]
    defect: Int[Array, " 1"]
    needed: Bool[Array, "1 aliases"]

    @property
    def dimension(self) -> int:
        return self.starts.shape[-1]

    @property
    def retries(self) -> int:
        return self.likelihood.space.series.objective.retries

    @property
    def aliases(self) -> Bool[Array, "1 aliases"]:
        return self.needed

    @property
    def aliasing_possible(self) -> Bool[Array, " 1"] | None:
        return take(self.likelihood.space.series.aliasing_possible, None)

    def dynamics(self, params: Float[Array, "1 points d"]) -> Array:
        found: Any = np.array([chart(self.likelihood.space, at).dynamics for at in params[0]])
        return found[None]

    def review(self, best: Optimum, others: Array, wanted: Bool[Array, " 1"]) -> Review:
        # A model's doubts are about one series. Several shared coordinates always get more starts.
        no = wanted & False
        return Review(no, no | (self.dimension > 1), no.astype(int))
