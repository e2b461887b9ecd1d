"""What a model hands the search: a likelihood over lanes, its starts, its coordinates."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from .._arrays import Either
from .._numerics.linalg import total
from .._trees import take
from ..filters._lanes import Width
from ..models._objective import Review
from ._region import Region


class Evaluation(NamedTuple):
    """The negative log-likelihood at a point, with what comes from the same pass."""

    value: Float[Array, "*lanes"]
    gradient: Float[Array, "*lanes d"]
    curvature: Float[Array, "*lanes d d"]
    params: Float[Array, "*lanes entries"]
    nobs: Int[Array, "*lanes"]


class BestPoint(NamedTuple):
    """The best point of one search. Every field is a float, so that a row can hold them all."""

    value: Float[Array, "*jobs"]
    point: Float[Array, "*jobs d"]
    params: Float[Array, "*jobs entries"]
    curvature: Float[Array, "*jobs d d"]
    steps: Float[Array, "*jobs"]
    converged: Float[Array, "*jobs"]


class Optimum(NamedTuple):
    """Where a search has ended."""

    outcome: BestPoint
    admissible: Bool[Array, "*jobs"]
    at_bound: Bool[Array, "*jobs d"]


class Probe(NamedTuple):
    """A point at which the likelihood was evaluated, without a search."""

    value: Float[Array, "*jobs"]
    """Infinite if there is no such point."""
    params: Float[Array, "*jobs entries"]


class Rival(NamedTuple):
    """The best other parameters whose dynamics the windows may confuse with the estimate's."""

    gap: Float[Array, "*series"]
    """How much lower its log-likelihood is; NaN if there is none."""
    params: Float[Array, "*series entries"]


class SearchResult(NamedTuple):
    """The best search of a series, with the steps of all of them."""

    outcome: BestPoint
    admissible: Bool[Array, "*series"]
    at_bound: Bool[Array, "*series d"]
    review: Review
    rival: Rival | None = None


class Jobs(NamedTuple):
    """One search in each row."""

    rows: PyTree
    """All that the likelihood needs to know of the series."""
    starts: PyTree
    to_beat: Float[Array, " jobs"]
    """The value of a sound optimum that is already known; infinite if there is none."""
    held: Bool[Array, "jobs d"] | None = None
    """Coordinates that stay as they start."""


class AbstractLikelihood(eqx.Module):
    """The likelihoods of a chunk of series, in unconstrained coordinates."""

    width: Width = eqx.field(static=True)

    on_host: ClassVar[bool] = False
    """Whether `evaluate` is Python code that starts runs of its own, and cannot be traced."""

    @property
    @abc.abstractmethod
    def entries(self) -> int:
        """The length of an evaluation's `params`."""

    @abc.abstractmethod
    def evaluate(
        self, rows: PyTree, points: Float[Array, "lanes d"], active: Bool[Array, " lanes"]
    ) -> Evaluation:
        """Some series side by side, each at its own point. Only `active` lanes are read."""

    def value(self, row: PyTree, point: Float[Array, " d"]) -> Float[Array, ""]:
        """The value for one series, which the line search of a user's optimiser differentiates."""

        def both(row: PyTree, point: Array) -> Evaluation:
            return take(self.evaluate(take(row, None), point[None], point[:1] == point[:1]), 0)

        value = jax.custom_jvp(lambda row, point: both(row, point).value)

        @value.defjvp
        def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            found = both(*primals)
            return found.value, total(found.gradient * tangents[1])

        return value(row, point)

    @property
    def bounds(self) -> int:
        """How many bounds the caller has set."""
        return 0

    def region(self, row: PyTree) -> Region | None:
        """Those bounds, in the coordinates of one series."""
        return None

    def locate(self, rows: PyTree, starts: PyTree) -> Float[Array, "jobs d"]:
        """The coordinates of some starts."""
        return starts

    @abc.abstractmethod
    def inspect(self, rows: PyTree, outcomes: BestPoint) -> Optimum:
        """Say which outcomes are admissible, and which of their coordinates are on a bound."""

    def cost(self, rows: PyTree) -> Shaped[Either, " jobs"]:
        """For known rows: numbers that order them by the length of an evaluation."""
        raise NotImplementedError


class AbstractProblem(eqx.Module):
    """A chunk of series, ready to be searched. Its arrays are all NumPy's or all traced."""

    likelihood: eqx.AbstractVar[AbstractLikelihood]
    rows: eqx.AbstractVar[PyTree]
    starts: eqx.AbstractVar[PyTree]
    """Leading axes run over the series and over their starts, the most promising first."""
    defect: eqx.AbstractVar[Int[Array, " series"]]
    """Why a series is not searched; zero if it is."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The number of coordinates."""

    @property
    def searched(self) -> int:
        """How many of them move."""
        return self.dimension

    @property
    @abc.abstractmethod
    def retries(self) -> int:
        """How many more starts a doubtful estimate is worth."""

    @property
    def aliases(self) -> Bool[Array, "series aliases"]:
        """The last starts lie at roots that windows can alias. Which of them each series needs."""
        return np.zeros((len(self.defect), 0), bool)  # type: ignore[return-value]

    @property
    def held(self) -> Bool[Array, "series d"] | None:
        """Coordinates that the very last start holds, so that no cycle can hide; or `None`.

        That search ends at no optimum. It is only a rival, and only to a `doubtful` estimate.
        """
        return None

    @property
    def aliasing_possible(self) -> Bool[Array, " series"] | None:
        """The series whose windows can hide dynamics. With `None`, no rival is looked for."""
        return None

    def dynamics(
        self, params: Float[Array, "series points entries"]
    ) -> Float[Array, "series points marks"]:
        """Numbers on the scale of AR coefficients that tell rivals apart."""
        raise NotImplementedError

    def without_aliases(self, best: BestPoint, wanted: Bool[Array, " series"]) -> Probe | None:
        """The `wanted` estimates without the cycles that their windows hide."""
        return None

    @abc.abstractmethod
    def review(
        self, best: Optimum, others: Float[Array, "series starts"], wanted: Bool[Array, " series"]
    ) -> Review:
        """The model's opinion of the `wanted` estimates, given each start's value."""
