"""The likelihood-ratio test for time deformation, with a parametric bootstrap."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._compile import compiled
from ..._limits import MAX_CELLS, check_size
from ..._trees import flatten, leaf_names, unflatten
from ..._warnings import FitWarning, silenced, warn
from ...data._checks import check_integer
from ...data._sampled import Sampled
from ...display._result import Result, frame_of
from ...estimation._fit import Fit
from ...estimation._many import fit_many
from ...estimation._single import fit as fit_one
from ...inference._compare import lr_test
from ...inference._null import simulated_pvalue
from ...models.continuous._model import ContinuousAR

if TYPE_CHECKING:
    import pandas as pd


class _ClockTestFields(NamedTuple):
    statistic: Float[Array, "*batch"]
    df: int
    pvalue: Float[Array, "*batch"]
    null: Fit
    bootstrap_pvalue: float
    draws: Float[np.ndarray, " reps"]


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


def clock_test(fit: Fit, *, reps: int = 0, seed: int = 0, starts: int | None = None) -> ClockTest:
    """Test whether the free entries of `c` are zero, so that the clock keeps calendar time.

    Args:
        fit: A fit of `ContinuousAR` to data with drivers, or without `reps` a batch of them.
        reps: Series to simulate from the fit under the null, and to fit both ways. Drivers from
            `Sampled.driven_by` are rebuilt from each series; any others are held as they are.
        seed: The seed of those series.
        starts: The starts of each fit, by default as many as the model asks for.
    """
    if not isinstance(fit, Fit) or not isinstance(fit.model, ContinuousAR):
        raise TypeError("fit must be the result of fitting a ContinuousAR")
    reps, seed = check_integer("reps", reps), check_integer("seed", seed)
    model, batched = fit.model, np.ndim(fit.loglik) > 0
    if batched and reps:
        raise ValueError("the bootstrap takes one series: pass one fit, such as fits[0]")
    if not batched and not np.isfinite(fit.loglik):
        raise ValueError(f"the fit failed, so there is nothing to test: {fit.messages[0]}")
    like = (fit[0] if batched else fit).params
    held: Any = np.where(fit._fixed, flatten(fit.params, np.shape(fit.loglik)), np.nan)
    if batched:
        # A series that failed has lost its fixed values, and any will do for it.
        held = np.where(np.isfinite(fit.loglik)[:, None], held, held[np.nanargmax(fit.loglik)])
    given = dict(zip(leaf_names(like), jax.tree.leaves(unflatten(like, held)), strict=True))
    if not np.isnan(given["c"]).any():
        raise ValueError("the fit has no free entry of c: give the data drivers, as z")
    restricted = given | {"c": np.nan_to_num(given["c"])}
    options: dict[str, Any] = {"cov": None, "starts": starts}
    null = (fit_many if batched else fit_one)(model, fit.data, fixed=restricted, **options)
    test = lr_test(null, fit)
    if not reps:
        return ClockTest(*test, null, np.nan, np.zeros(0))

    check_size("the size of the simulated data", reps * np.size(fit.data.z), MAX_CELLS // 10)
    series = _replicate(model, jax.random.key(seed), null.params, fit.data.unlabelled(), reps)
    with silenced(FitWarning):
        small = fit_many(model, series, fixed=restricted, **options)
        # Starting from the null's optimum as well keeps the statistic from being negative.
        options["starts"] = (starts or model.default_starts) + 1
        large = fit_many(model, series, init=small.params, fixed=given, **options)
    sound = small.converged & large.converged
    draws = np.where(sound, np.maximum(2 * (large.loglik - small.loglik), 0), np.nan)
    if not sound.all():
        warn(f"{np.sum(~sound)} of {reps} replications failed and are left out", FitWarning)
    share = simulated_pvalue(test.statistic + 0 * test.pvalue, draws)
    return ClockTest(*test, null, float(share), draws)


@compiled
def _replicate(model: ContinuousAR, key: Array, params: Any, like: Sampled, reps: int) -> Sampled:
    def one(i: Array) -> Sampled:
        return model.simulate(jax.random.fold_in(key, i), params, like)

    return jax.vmap(one)(jnp.arange(reps))
