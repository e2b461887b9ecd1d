"""The self-normalised CUSUM test for a change in the mean."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._precision import require_x64
from ..._trees import take
from ..._typing import Executor, PathLike
from ...batch._groups import Group
from ...batch._map import map_rows
from ...batch._monte_carlo import check_reps
from ...batch._scheduler import scheduled
from ...batch._trial import check_seed, replication_key
from ...data._base import BatchLike
from ...data._windowed import AbstractWindowed
from ...estimation._many import fit_many
from ...inference._null import Replicas, null_draws
from ...inference._replications import null_statistics, numbered
from ...models.arima._model import ARIMA
from ...models.linear._base import AbstractLinearModel
from ._cusum_null import QUANTILES, SIZES, TAILS
from ._cusum_process import cusum_path
from ._inputs import report_untested, tested_series
from ._result import (
    LEVEL,
    MeanChange,
    Peak,
    find_peak,
    with_null,
)
from ._step_gls import change_periods, with_shared_mask

_CONSTANT = 1e-14
"""Values that differ by less than this share of their size differ by rounding alone."""

_FEW = 25
"""A series that is worth fewer independent values is rejected too often."""


def _tabulated(statistic: Array, count: Array) -> tuple[Array, Array]:
    """The p-value and the critical value for `count` observations.

    Log quantiles are interpolated in `1 / sqrt(count)`, and the log odds in the log statistic.
    """
    roots, odds = -(np.array(SIZES) ** -0.5), np.log(np.array(TAILS) / (1 - np.array(TAILS)))
    at_count = jax.vmap(lambda column: jnp.interp(-(count**-0.5), roots, column), 1)
    quantiles = at_count(np.log(QUANTILES))
    pvalue = jax.nn.sigmoid(jnp.interp(jnp.log(statistic), quantiles, odds))
    critical = jnp.exp(quantiles[TAILS.index(LEVEL)])
    untested = jnp.isnan(statistic)
    return jnp.where(untested, jnp.nan, pvalue), jnp.where(untested, jnp.nan, critical)


def _rates(data: AbstractWindowed) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Each value as a mean of fine periods, and the number of periods in that mean."""
    windows = data.windows()
    return data.response() / windows.polynomial(0), (windows.high - windows.low).astype(float)


def _cusum_peak(data: AbstractWindowed, rates: Array, lengths: Array, shared: bool) -> Peak:
    def test(seen: Array) -> tuple[Array, ...]:
        weights, level = jnp.where(seen, lengths, 0.0), rates[jnp.argmax(seen)]
        centred = jnp.where(seen, rates - level, 0.0)
        unit, count = jnp.abs(centred).max(), seen.sum().astype(float)
        path, shifts = cusum_path(centred * weights * (1 / unit), weights)
        valid = (count >= SIZES[0]) & jnp.isfinite(unit) & (unit > _CONSTANT * jnp.abs(level))
        periods = change_periods(data.windows(), seen)[0][1:]
        return jnp.where(valid, path, jnp.nan), periods, shifts * unit, count

    seen = ~jnp.isnan(rates)
    path, periods, shifts, count = with_shared_mask(test, seen) if shared else test(seen)
    peak = find_peak(path, periods, shifts, jnp.full(len(path), jnp.nan))
    pvalue, critical = _tabulated(peak.statistic, count)
    persistent = _effective_length(rates, lengths, peak.index) < _FEW
    return peak._replace(pvalue=pvalue, critical=critical, persistent=persistent)


def _effective_length(rates: Array, lengths: Array, index: Array) -> Array:
    """`(1 - r) / (1 + r)` of the values, where `r` is their autocorrelation about the step.

    It is infinite if `r` could be chance.
    """
    seen, later = ~jnp.isnan(rates), jnp.arange(len(rates)) >= index
    before, after = (jnp.where(seen & side, lengths, 0.0) for side in (~later, later))
    values = jnp.where(seen, rates, 0.0)
    level = jnp.where(later, after @ values / after.sum(), before @ values / before.sum())
    errors = jnp.sqrt(before + after) * (values - level)
    errors = errors / jnp.abs(errors).max()
    r, count = errors[1:] @ errors[:-1] / (errors @ errors), seen.sum()
    return jnp.where(r * jnp.sqrt(count) > 2, count * (1 - r) / (1 + r), jnp.inf)


def _tested(shared: bool, data: AbstractWindowed) -> Peak:
    return _cusum_peak(data, *_rates(data), shared)


def _independent(like: AbstractWindowed, numbers: Array) -> AbstractWindowed:
    """The same windows on white noise."""
    rates, lengths = _rates(like)
    noise = jax.random.normal(replication_key(*numbers), rates.shape) / jnp.sqrt(lengths)
    return like.with_response(
        jnp.where(jnp.isnan(rates), jnp.nan, noise * like.windows().polynomial(0))
    )


def _statistics(data: AbstractWindowed, _: np.ndarray | None = None) -> Float[Array, " series"]:
    return map_rows(_tested, data, shared=(False,)).statistic


def _test_part(part: Group, reps: int, seed: int, traced: bool) -> Peak:
    data: Any = part.data
    series, n = data.x.shape
    if data.exog is not None:
        raise ValueError("the CUSUM test has no regressors; leave out exog or use mean_change_lr")
    if data.overlap != (1, 1):
        raise ValueError("the CUSUM test needs windows that do not overlap; use mean_change_lr")
    peak = map_rows(_tested, data, shared=(series == 1 and traced,))
    if not reps:
        return peak

    def inputs(
        index: np.ndarray, replication: np.ndarray
    ) -> tuple[tuple[AbstractWindowed, np.ndarray], tuple[()]]:
        return (take(data, index), numbered(seed, part.positions[index], replication)), ()

    simulate = functools.partial(map_rows, _independent)
    return with_null(peak, null_statistics(simulate, _statistics, inputs, (series, reps), n))


def _against_model(
    peak: Peak, part: Group, model: AbstractLinearModel, reps: int, seed: int
) -> Peak:
    """The test with its null simulated from a fit of `model` to each series."""

    def statistic(drawn: Replicas) -> Array:
        return _statistics(drawn.truth.data)

    draws = null_draws(fit_many(model, part.data, cov=None), statistic, reps, seed)
    return with_null(peak, draws[..., 0])._replace(persistent=peak.persistent & False)


@scheduled
def mean_change_cusum(
    x: BatchLike,
    *,
    model: AbstractLinearModel | None = None,
    reps: int = 0,
    seed: int = 0,
    executor: Executor = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> MeanChange:
    """Test for one change in the mean of a stationary series, with no model of its dynamics.

    The statistic for a change after `k` of `n` values is

        |sum(x[:k] - mean(x))| / sqrt((SS(x[:k]) + SS(x[k:])) / n),

    where `SS` sums the squared partial sums of a segment about its own mean. This is Lee and Wei's
    (2.13), self-normalised: its square is the statistic of Shao and Zhang (2010). Missing values
    are skipped, and sums or means over windows of unequal length count by their length.

    Args:
        x: One series, a batch, or a list or dict of series.
        model: With `reps`, a model such as `ARIMA((1, 0, 0))`, whose fit to each series simulates
            the null. By default the null has independent values.
        reps: With 0 the function is pure, and the p-value, from 0.0001 to 0.999, comes from a
            table of the null distribution. Otherwise the null is simulated for these windows.
        executor, checkpoint, progress: As in `fit_many`.
    """
    require_x64()
    reps, seed, found = check_reps(reps, 0), check_seed(seed), tested_series(ARIMA((0, 0, 0)), x)
    if reps and found.traced:
        raise TypeError("under jit, grad or vmap the null cannot be simulated; pass reps=0")
    if model is not None and not (reps and isinstance(model, AbstractLinearModel)):
        raise ValueError("model must be an ARIMA or a StateSpace, and come with reps=")
    peaks = [_test_part(part, reps * (model is None), seed, found.traced) for part in found.parts]
    if model is not None:
        peaks = [
            peak
            if np.isnan(peak.statistic).all()
            else _against_model(peak, part, model, reps, seed)
            for peak, part in zip(peaks, found.parts, strict=True)
        ]
    result = found.result("CUSUM", peaks)

    def cause(position: int) -> str:
        rates = np.asarray(_rates(found.batch.data.select(position))[0])
        if np.isinf(rates).any():
            return f"value {np.argmax(np.isinf(rates))} is infinite, or its weights sum to zero"
        if (count := np.sum(~np.isnan(rates))) < SIZES[0]:
            return f"it is too short, with {count} observed values where {SIZES[0]} are needed"
        return "it is constant"

    report_untested(result, cause)
    return result
