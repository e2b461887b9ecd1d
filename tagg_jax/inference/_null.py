"""P-values from series that are simulated under a fitted null (a parametric bootstrap test)."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._arrays import Either
from .._trees import flatten, replace, take
from ..batch._batch import Ragged
from ..batch._monte_carlo import check_reps
from ..batch._trial import check_seed
from ..data._base import AbstractData
from ..estimation._many import fit_batch
from ._refits import as_batch_of_fits, check_simulates, further_draws, request_like
from ._replications import SeedNumbers, null_statistics, numbered, report_failures, simulated

if TYPE_CHECKING:
    from ..estimation._fit import Fit

_FEW = 50
"""With fewer observations for each estimate, tests that take it as known reject too often."""


class Replicas(NamedTuple):
    """Some replications, as a batch."""

    truth: "Fit"
    """The fit from which each was simulated, with the simulated series for its data."""
    series: Int[np.ndarray, " rows"]
    """The series of the call that each belongs to."""
    numbers: SeedNumbers

    def normal(self, size: int) -> Float[np.ndarray, "rows size"]:
        """Further standard normal draws, which depend on a replication's numbers alone."""
        return further_draws(self.numbers, size)


def rows_of(fit: "Fit", series: Int[np.ndarray, " rows"]) -> "Fit":
    """A regular batch of these series, which may repeat, without labels."""
    fits = as_batch_of_fits(fit)[series]
    if isinstance(fits.data, Ragged):
        return replace(fits, data=take(take(fits.data[0].unlabelled(), None), 0 * series))
    return replace(fits, data=fits.data.unlabelled())


def refitted(fits: "Fit", data: AbstractData) -> "Fit":
    """The model of a batch on other data, with the same entries held. A fit that fails is NaN."""
    held = np.where(fits._fixed, np.nan_to_num(flatten(fits.params, (len(fits),))), 0.0)
    call = request_like(fits, fits._fixed, None)._replace(fixed=held)
    found = fit_batch(fits.model, data, call)
    lost = np.where(found.converged, 0.0, np.nan)
    params = jax.tree.map(lambda leaf: (leaf.T + lost).T, found.params)
    return replace(found, params=params, loglik=found.loglik + lost)


def null_draws(
    fit: "Fit", statistic: Callable[[Replicas], Either], reps: int, seed: int
) -> Float[np.ndarray, "*batch reps tests"]:
    """`statistic`, with a row or a number for each replica, of `reps` series drawn from `fit`."""
    check_simulates(fit, "reps")
    fits = as_batch_of_fits(fit)
    fitted, found = np.flatnonzero(np.isfinite(fits.loglik)), []

    def inputs(group: np.ndarray, index: np.ndarray, replication: np.ndarray) -> tuple:
        truth, numbers = rows_of(fits, group[index]), numbered(seed, group[index], replication)
        points = flatten(truth.params, (len(index),))
        return (fit.model, points, truth.data, numbers), (truth, group[index], numbers)

    def measure(
        data: AbstractData, live: Bool[np.ndarray, " rows"], truth: "Fit", *rest: np.ndarray
    ) -> np.ndarray:
        return np.reshape(statistic(Replicas(replace(truth, data=data), *rest)), (len(live), -1))

    for group in fitted[:, None] if isinstance(fits.data, Ragged) else [fitted]:
        own, values = functools.partial(inputs, group), np.size(fits[int(group[0])].data.values)
        found.append(null_statistics(simulated, measure, own, (len(group), reps), values))
    draws = np.full((len(fits), *found[0].shape[1:]), np.nan)
    draws[fitted] = np.concatenate(found)
    report_failures(np.isnan(draws[fitted]).all(2).sum(1).max(), reps)
    return draws if fit._batched else draws[0]


def simulated_pvalue(
    statistic: Either | float, draws: Float[np.ndarray, "*batch reps"]
) -> Float[np.ndarray, "..."]:
    """`(1 + draws at or above the statistic) / (1 + draws)`, of which NaNs have failed."""
    good, statistic = np.sum(~np.isnan(draws), -1), np.asarray(statistic)
    pvalue = (1 + np.sum(draws >= statistic[..., None], -1)) / (1 + good)
    return np.where((good > 0) & ~np.isnan(statistic), pvalue, np.nan)


def check_null(reps: int, seed: int) -> tuple[int, int]:
    """The `reps` and `seed` of a test; with no replications it keeps its plain p-value."""
    return check_reps(reps, 0), check_seed(seed)


def rests_on_few(fit: "Fit", reps: int) -> Bool[Either, "*batch"]:
    """Whether a test that takes the estimates as known, with these `reps`, rejects too often."""
    return (fit.nobs < _FEW * fit.df) & (not reps)


def doubts(doubtful: Bool[Either, "*batch"] | None) -> list[str]:
    """What a result says if `rests_on_few` holds for any of its series."""
    text = "the test takes estimates from a short series as known, and rejects too often; see reps="
    return [text] if doubtful is not None and np.any(doubtful) else []
