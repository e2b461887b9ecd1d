"""P-values from series that are simulated under a fitted null (a parametric bootstrap test)."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._trees import flatten, replace, take
from .._warnings import FitWarning, warn
from ..batch._batch import Ragged
from ..batch._devices import power_below
from ..batch._driver import Driver, progress_bar
from ..batch._monte_carlo import check_reps
from ..batch._tiles import filled
from ..batch._trial import check_seed
from ..estimation._many import fit_batch
from ._bootstrap import MANY_FAILED
from ._refits import Numbers, as_batch_of_fits, check_simulates, numbered, request_like, simulated

if TYPE_CHECKING:
    from ..estimation._fit import Fit

_ROWS, _VALUES = 2048, 1 << 20
"""The most replications that are held at once, and the most numbers in their data."""

_FEW = 50
"""With fewer observations for each estimate, tests that take it as known reject too often."""


class Replicas(NamedTuple):
    """Some replications, as a batch."""

    truth: "Fit"
    """The fit from which each was simulated, with the simulated series for its data."""
    series: Int[np.ndarray, " rows"]
    """The series of the call that each belongs to."""
    numbers: Numbers

    def normal(self, size: int) -> Float[np.ndarray, "rows size"]:
        """Further standard normal draws, which depend on a replication's numbers alone."""
        seeds = self.numbers.astype(np.uint64).tolist()
        return np.array([np.random.default_rng(seed).normal(size=size) for seed in seeds])


def rows_of(fit: "Fit", series: Int[np.ndarray, " rows"]) -> "Fit":
    """A regular batch of these series, which may repeat, without labels."""
    fits = as_batch_of_fits(fit)[series]
    if isinstance(fits.data, Ragged):
        return replace(fits, data=take(take(fits.data[0].unlabelled(), None), 0 * series))
    return replace(fits, data=fits.data.unlabelled())


def refitted(fits: "Fit", data: Any) -> "Fit":
    """The model of a batch on other data, with the same entries held. A fit that fails is NaN."""
    held: Any = np.where(fits._fixed, np.nan_to_num(flatten(fits.params, (len(fits),))), 0.0)
    call = request_like(fits, fits._fixed, None)._replace(fixed=held)
    found = fit_batch(fits.model, data, call, Driver(progress=False))
    lost = np.where(found.converged, 0.0, np.nan)
    params = jax.tree.map(lambda leaf: (leaf.T + lost).T, found.params)
    return replace(found, params=params, loglik=found.loglik + lost)


def null_draws(
    fit: "Fit", statistic: Callable[[Replicas], Any], reps: int, seed: int
) -> Float[np.ndarray, "*batch reps tests"]:
    """`statistic`, with a row or a number for each replica, of `reps` series drawn from `fit`."""
    check_simulates(fit, "reps")
    fits = as_batch_of_fits(fit)
    fitted, draws = np.flatnonzero(np.isfinite(fits.loglik)), None
    with progress_bar(None, "reps", 0, len(fitted) * reps) as advance:
        for group in fitted[:, None] if isinstance(fits.data, Ragged) else [fitted]:
            total, values = len(group) * reps, np.size(fits[int(group[0])].data.values)
            size = min(power_below(2 * total - 1), power_below(_VALUES / values), _ROWS)
            for first in range(0, total, size):
                stop = min(first + size, total)
                index, replication = np.divmod(filled(first, stop, size), reps)
                truth, numbers = (
                    rows_of(fits, group[index]),
                    numbered(seed, group[index], replication),
                )
                points: Any = flatten(truth.params, (size,))
                data = jax.device_get(simulated(fit.model, points, truth.data, numbers))
                replicas = Replicas(replace(truth, data=data.unlabelled()), group[index], numbers)
                found = np.reshape(statistic(replicas), (size, -1))
                if draws is None:
                    draws = np.full((len(fits), reps, found.shape[1]), np.nan)
                draws[group[index], replication] = found
                advance(stop - first)
    assert draws is not None
    if (worst := np.isnan(draws[fitted]).all(2).sum(1).max()) > MANY_FAILED * reps:
        warn(f"{worst} of {reps} replications failed; the p-value rests on the rest", FitWarning)
    return draws if fit._batched else draws[0]


def simulated_pvalue(statistic: Any, draws: Float[np.ndarray, "*batch reps"]) -> Any:
    """`(1 + draws at or above the statistic) / (1 + draws)`, of which NaNs have failed."""
    good, statistic = np.sum(~np.isnan(draws), -1), np.asarray(statistic)
    pvalue = (1 + np.sum(draws >= statistic[..., None], -1)) / (1 + good)
    return np.where((good > 0) & ~np.isnan(statistic), pvalue, np.nan)


def check_null(reps: Any, seed: Any) -> tuple[int, int]:
    """The `reps` and `seed` of a test; with no replications it keeps its plain p-value."""
    return check_reps(reps, 0), check_seed(seed)


def rests_on_few(fit: "Fit", reps: int) -> Any:
    """Whether a test that takes the estimates as known, with these `reps`, rejects too often."""
    return (fit.nobs < _FEW * fit.df) & (not reps)


def doubts(doubtful: Any) -> list[str]:
    """What a result says if `rests_on_few` holds for any of its series."""
    text = "the test takes estimates from a short series as known, and rejects too often; see reps="
    return [text] if doubtful is not None and np.any(doubtful) else []
