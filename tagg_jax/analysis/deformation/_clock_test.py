"""The likelihood-ratio test for time deformation, with a parametric bootstrap."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..._trees import flatten, leaf_names, take, unflatten
from ..._typing import Executor, PathLike
from ..._warnings import FitWarning, silenced, warn
from ...batch._map import map_rows
from ...batch._scheduler import scheduled
from ...data._checks import check_integer
from ...data._sampled import Sampled
from ...display._result import Result, frame_of
from ...estimation._fit import Fit
from ...estimation._many import fit_many
from ...estimation._single import fit as fit_one
from ...inference._compare import lr_test
from ...inference._null import simulated_pvalue
from ...inference._replications import null_statistics
from ...models._objective import Params
from ...models.continuous._model import ContinuousAR

if TYPE_CHECKING:
    import pandas as pd


class _ClockTestFields(NamedTuple):
    statistic: Float[Array, "*batch"]
    df: Int[Array, "*batch"] | int
    pvalue: Float[Array, "*batch"]
    null: Fit
    bootstrap_pvalue: Float[np.ndarray, "*batch"] | float
    draws: Float[np.ndarray, "*batch reps"]


class ClockTest(_ClockTestFields, Result):
    """The test of `c = 0`.

    Attributes:
        pvalue: From the chi-squared distribution.
        null: The fit on an undeformed clock.
        bootstrap_pvalue: NaN without replications.
        draws: The statistic of each replication; NaN where a fit failed.
    """

    __slots__ = ()

    def to_frame(self) -> "pd.DataFrame":
        """One row for each series."""
        names = ("statistic", "df", "pvalue", "bootstrap_pvalue")
        return frame_of("series", self.null.names, **{name: getattr(self, name) for name in names})


@scheduled
def clock_test(
    fit: Fit,
    *,
    reps: int = 0,
    seed: int = 0,
    starts: int | None = None,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> ClockTest:
    """Test whether the free entries of `c` are zero, so that the clock keeps calendar time.

    Args:
        fit: A fit of `ContinuousAR` to data with drivers, or a batch of them.
        reps: Series to simulate from the fit under the null, and to fit both ways. Drivers from
            `Sampled.driven_by` are rebuilt from each series; any others are held as they are.
        seed: The seed of those series.
        starts: The starts of each fit, by default as many as the model asks for.
        executor, checkpoint, progress: As in `fit_many`.
    """
    if not isinstance(fit, Fit) or not isinstance(fit.model, ContinuousAR):
        raise TypeError("fit must be the result of fitting a ContinuousAR")
    reps, seed = check_integer("reps", reps), check_integer("seed", seed)
    model, batched = fit.model, np.ndim(fit.loglik) > 0
    if not batched and not np.isfinite(fit.loglik):
        raise ValueError(f"the fit failed, so there is nothing to test: {fit.messages[0]}")
    like = (fit[0] if batched else fit).params
    held = np.where(fit._fixed, flatten(fit.params, np.shape(fit.loglik)), np.nan)
    if batched:
        # A series that failed has lost its fixed values, and any will do for it.
        held = np.where(np.isfinite(fit.loglik)[:, None], held, held[np.nanargmax(fit.loglik)])
    given = dict(zip(leaf_names(like), jax.tree.leaves(unflatten(like, held)), strict=True))
    if not np.isnan(given["c"]).any():
        raise ValueError("the fit has no free entry of c: give the data drivers, as z")
    restricted = given | {"c": np.nan_to_num(given["c"])}
    options: dict[str, Any] = {"cov": None, "starts": starts} | fit._estimator
    null = (fit_many if batched else fit_one)(model, fit.data, fixed=restricted, **options)
    test = lr_test(null, fit)
    if not reps:
        return ClockTest(*test, null, np.nan, np.zeros(0))

    def statistics(series: Sampled, _: np.ndarray) -> np.ndarray:
        with silenced(FitWarning):
            small = fit_many(model, series, fixed=own[0], **options)
            # Starting from the null's optimum as well keeps the statistic from being negative.
            more: dict[str, Any] = options | {"starts": (starts or model.default_starts) + 1}
            large = fit_many(model, series, init=small.params, fixed=own[1], **more)
        gain = np.maximum(2 * (large.loglik - small.loglik), 0)
        return np.where(small.converged & large.converged, gain, np.nan)

    draws = np.full((np.size(fit.loglik), reps), np.nan)
    for i in np.flatnonzero(np.isfinite(null.loglik)):
        one = null[i] if batched else null
        own = take((restricted, given), i) if batched else (restricted, given)
        simulate = functools.partial(_simulated, model, one.params, one.data.unlabelled(), seed)
        values = np.size(one.data.values) + np.size(one.data.z)
        (draws[i],) = null_statistics(
            simulate, statistics, lambda _, at: ((at,), ()), (1, reps), values
        )
        if failed := np.isnan(draws[i]).sum():
            warn(f"{failed} of {reps} replications failed and are left out", FitWarning)
    share = simulated_pvalue(test.statistic + 0 * test.pvalue, draws if batched else draws[0])
    return ClockTest(*test, null, *((share, draws) if batched else (float(share), draws[0])))


def _draw(
    model: ContinuousAR, params: Params, like: Sampled, seed: Array, number: Array
) -> Sampled:
    return model.simulate(jax.random.fold_in(jax.random.key(seed), number), params, like)


def _simulated(
    model: ContinuousAR, params: Params, like: Sampled, seed: int, numbers: Int[np.ndarray, " rows"]
) -> Sampled:
    return map_rows(_draw, numbers, shared=(model, params, like, np.asarray(seed)))
