"""Grouping the periods of a fine series into whole windows."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from .._limits import MAX_CELLS, MAX_WINDOW, check_size
from .._trees import array_module, is_traced, replace, require_known, when_known
from .._warnings import DataWarning, warn
from ..statespace._growth import growth_weights
from ..statespace._windows import consecutive, weighted_span
from ._aggregated import HOWS_AND_GROWTH, Aggregated, HowOrGrowth
from ._checks import How, as_counts, check_choice
from ._dates import Dates, span_of
from ._frames import FrequencyLike, Values


class Groups(NamedTuple):
    """Consecutive windows of lengths `k` from period `start`, and a label for each."""

    start: int
    k: Int[np.ndarray, " n"]
    dates: Dates | None

    def banded(self, how: str) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n width"]]:
        """The first weighted period of each window, and the weights from there on.

        The first growth rate starts before period 0, unless earlier periods were left out.
        """
        if how == "growth":
            width = max(2 * int(self.k.max()) - 1, 1)
            check_size("the number of windows times the longest", len(self.k) * width, MAX_CELLS)
            first, weights = growth_weights(self.k, width)
            return self.start + first, weights
        stop: Any = self.start + self.k.cumsum()
        low, high, scale = map(np.asarray, weighted_span(stop - self.k, stop, how))
        width = max(int((high - low).max()), 1)
        check_size("the number of windows times the longest", len(low) * width, MAX_CELLS)
        return low, np.where(np.arange(width) < (high - low)[:, None], scale[:, None], 0.0)


def is_frequency(k: object) -> bool:
    """Whether windows are given as a frequency, such as `"Q"`, and not by their lengths."""
    return isinstance(k, str) or hasattr(k, "freqstr")


def regroup(periods: int, k: Any, dates: Dates | None) -> Groups:
    """Windows over `periods` values, from a length, an array of lengths or a frequency."""
    if is_frequency(k):
        from ._calendar import calendar_groups

        if dates is None:
            raise ValueError(f"k={k!r} is a frequency, which needs data with dates")
        groups = Groups(*calendar_groups(dates, k))
    else:
        require_known(k, because="k sets the shape of the result, so it cannot be traced here")
        k = as_counts("k", k, MAX_WINDOW)
        if k.ndim > 1 or k.sum() == 0:
            raise ValueError(f"k must be a positive number or a vector of lengths; got {k}")
        k = np.full(max(periods // k, 1), k) if k.ndim == 0 else k
        if k.sum() > periods:
            raise ValueError(
                f"k covers {k.sum()} periods but there are {periods}: "
                f"window {np.argmax(k.cumsum() > periods)} is incomplete"
            )
        ends = np.maximum(k.cumsum() - 1, 0)
        groups = Groups(0, k, Dates(dates.index[ends]) if dates else None)
    after = periods - groups.start - int(groups.k.sum())
    if groups.start or after:
        warn(
            f"left out {groups.start} leading and {after} trailing periods "
            "that fill no whole window",
            DataWarning,
        )
    return groups


def aggregate(
    y: Values, k: Values | FrequencyLike, how: HowOrGrowth = "sum", *, exog: Values | None = None
) -> Aggregated:
    """Observe the fine series `y` through consecutive windows.

    Args:
        y: One value per fine period, or a batch of such series. A window is NaN if a value that
            it uses is.
        k: A length, an array of lengths or, when `y` has dates, a frequency such as `"Q"` or
            `"Y-MAR"`. Periods that fill no whole window are left out, with a warning. Traced
            lengths that run past the end of `y` give NaN.
        how: `"sum"`, `"mean"`, `"first"`, `"last"` or `"growth"`. The first growth rate is NaN.
        exog: Regressors, one row per period of `y`.
    """
    how, fine = check_choice("how", how, HOWS_AND_GROWTH), Aggregated(y, exog=exog)
    values, periods = fine.x, fine.x.shape[-1]
    lengths: Any = k
    if is_traced(k) or np.ndim(lengths) == 2:
        if how == "growth":
            raise ValueError("how='growth' needs one known set of windows for all series")
        return _aggregate_each(fine, as_counts("k", lengths, MAX_WINDOW), how)
    groups = regroup(periods, k, fine.dates)
    first, weights = groups.banded(how)
    xp = array_module(values)
    inside = values[..., np.clip(first[:, None] + np.arange(weights.shape[1]), 0, periods - 1)]
    x = (xp.where(weights != 0, inside, 0.0) * weights).sum(-1)
    x = xp.where(first < groups.start, np.nan, x)
    return replace(
        Aggregated(xp.where(groups.k > 0, x, np.nan), groups.k, how=how),
        exog=None if fine.exog is None else fine.exog[..., groups.start :, :],
        exog_names=fine.exog_names,
        dates=span_of(fine.dates, groups.start, groups.start + int(groups.k.sum())),
        names=fine.names,
    )


@when_known
def _check_cover(k: Int[Array, "..."], periods: int) -> None:
    if k.sum(-1).max() > periods:
        row = int(np.argmax(k.sum(-1) > periods))
        raise ValueError(f"k[{row}] covers {k[row].sum()} periods but there are {periods}")


def _aggregate_each(fine: Aggregated, k: Int[Array, "..."], how: How) -> Aggregated:
    """`aggregate` with lengths that are traced, or differ between the series of a batch."""
    import jax.numpy as jnp

    if k.ndim == 0:
        raise TypeError("a traced k must be an array, since it sets the number of windows")
    _check_cover(k, fine.x.shape[-1])

    def one(y: Float[Array, " t"], k: Int[Array, " n"]) -> Float[Array, " n"]:
        return jnp.where(k > 0, consecutive(k, how).observe(y[:, None])[:, 0], jnp.nan)

    x = jnp.vectorize(one, signature="(t),(n)->(n)")(fine.x, k)
    labels = {"exog_names": fine.exog_names, "names": fine.names, "dates": fine.dates}
    return replace(Aggregated(x, k, how=how), exog=fine.exog, **labels)
