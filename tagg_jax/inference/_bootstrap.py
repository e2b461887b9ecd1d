"""`Bootstrap`: estimates, intervals and bands from the parameters that could explain a fit."""

import operator
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from .._arrays import Either
from .._trees import flatten, take, unflatten
from .._typing import Levels, Optimizer
from .._warnings import FitWarning, warn
from ..batch._monte_carlo import check_reps
from ..batch._names import BySeries
from ..batch._scheduler import Scheduler
from ..batch._trial import check_seed
from ..display._axes import series_index
from ..display._result import Result, bounds_by_level, frame_of
from ..models._objective import Params
from ..models._projection import Projection, normal_quantile
from ._bands import Bands
from ._inversion import Draws, invert, means, quantiles
from ._parameter_space import ParameterSpace
from ._refits import Refits, as_batch_of_fits, check_simulates
from ._replications import MANY_FAILED, numbered

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from ..estimation._fit import Fit

T = TypeVar("T")

BLOCK = 1 << 18
"""The parameter entries, over series and replications, that are worked on at once."""

KEPT = 1 << 23
"""Up to this many stay in memory. Beyond it they are computed again, or read from a checkpoint."""


def least_reps(level: float) -> int:
    """The fewest draws whose extremes are limits at `level`."""
    normal_quantile(level)
    # The 1e-9 keeps rounding error from asking for 40 draws where 39 do.
    return int(np.ceil(2 / (1 - level) - 1 - 1e-9))


def _evaluated(function: Callable[[Params], T], like: Params, points: np.ndarray) -> T:
    """`function` of each row, through `vmap` unless it is written for NumPy."""
    params = unflatten(like, points)
    try:
        return jax.device_get(jax.vmap(function)(params))
    except jax.errors.JAXTypeError:
        rows = [function(take(params, i)) for i in range(len(points))]
        return jax.tree.map(lambda *values: np.array(values), *rows)


class Bootstrap(Result):
    """Parameters under which simulated series give the estimates of a fit; see `Fit.bootstrap`.

    For a batch every array has a leading axis, and a series without estimates is NaN.

    Attributes:
        params: Bias-corrected estimates, which are the medians of the draws, or for a VAR in
            levels their means.
        failed: The replications that could not be fitted, and are left out.
        unmatched: The replications that no parameters matched to the estimates, mostly because
            they would lie past a bound. They count with the values where their search ended.
    """

    def __init__(
        self,
        fit: "Fit",
        reps: int,
        seed: int,
        scheduler: Scheduler,
        optimizer: Optimizer = None,
        in_levels: bool = False,
    ) -> None:
        check_simulates(fit, "bootstrap")
        self.fit, self.reps, self.seed = fit, check_reps(reps, 2), check_seed(seed)
        self._scheduler, self._fits = scheduler, as_batch_of_fits(fit)
        self._optimizer = optimizer
        self._in_levels = in_levels
        """Whether the bands of a series in logs leave them, as an automatic choice's do."""
        self._like = take(self._fits.params, 0)
        self._keeps = len(self._fits) * self.reps * len(fit._fixed) <= KEPT
        self._kept: list[tuple[Int[np.ndarray, " series"], Draws]] = []
        summaries = [self._summarised(*block) for block in self._blocks()]
        centre, lower, upper, failed, unmatched = self._joined(summaries)
        self.params: Params = unflatten(self._like, centre)
        self.failed, self.unmatched, self._usual = failed, unmatched, (lower, upper)
        if self.messages:
            warn(f"bootstrap: {'; '.join(self.messages)}", FitWarning)

    def _blocks(self) -> Iterator[tuple[Int[np.ndarray, " series"], Draws]]:
        """The draws of a few series at a time."""
        if self._kept:
            yield from self._kept
            return
        total, entries, kept = len(self._fits), len(self.fit._fixed), []
        count = -(-total * self.reps * entries // BLOCK)
        with self._scheduler.bar("reps", 0, total * self.reps) as advance:
            for index in np.array_split(np.arange(total), min(count, total)):
                fits, shape = self._fits[index], (len(index), self.reps)
                series, replication = np.indices(shape).reshape(2, -1)
                if np.isnan(fits.loglik).all():
                    draws = Draws(np.full((*shape, entries), np.nan), np.zeros(shape, bool))
                    advance(len(series))
                else:
                    refits = Refits(fits, fits._fixed, self.reps, self._scheduler, self._optimizer)
                    numbers = numbered(self.seed, index[series], replication)
                    draws = invert(fits, refits, numbers, f"series-{index[0]}", advance)
                kept += [(index, draws)] * self._keeps
                yield index, draws
        self._kept = kept

    def _joined(self, parts: list[T]) -> T:
        """The results of the blocks, with a leading axis only for a batch."""
        whole = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
        return whole if self.fit._batched else take(whole, 0)

    def _summarised(
        self, index: Int[np.ndarray, " series"], draws: Draws
    ) -> tuple[np.ndarray, ...]:
        centre, lower, upper = quantiles(draws.values, (0.5, 0.025, 0.975))
        if self.fit.model._may_explode:
            # Means keep the intercepts in step with the lags of large levels; medians would not.
            centre = means(draws.values)
        fitted, lost = np.isfinite(self._fits.loglik[index]), np.isnan(draws.values[..., 0])
        if fitted.any():
            # Medians taken entry by entry may break a constraint; the nearest draw does not.
            space = ParameterSpace(self._fits[int(index[np.argmax(fitted)])])
            squares = np.nan_to_num(draws.values - centre[:, None]) ** 2
            distance = squares @ (space.leaf[:, None] == space.leaf)
            nearest = np.where(lost[..., None], np.inf, distance).argmin(1, keepdims=True)
            spare = np.take_along_axis(draws.values, nearest, 1)[:, 0]
            centre = np.where(space.contains(centre), centre, spare)
        return centre, lower, upper, lost.sum(1) * fitted, draws.unmatched.sum(1)

    @property
    def messages(self) -> list[str]:
        """What needs saying about the replications, in words."""
        if not (many := np.sum(self.failed > MANY_FAILED * self.reps)):
            return []
        where = f" for {many} series; at worst" * self.fit._batched
        return [
            f"many refits failed{where or ':'} {np.max(self.failed)} of {self.reps}, "
            "and the results rest on the others"
        ]

    @property
    def draws(self) -> Params:
        """The parameters of every replication, along an axis that follows the batch's."""
        return unflatten(self._like, self._joined([draws.values for _, draws in self._blocks()]))

    def interval(
        self, level: float = 0.95, of: Callable[[Params], Any] | None = None
    ) -> tuple[Params, Params]:
        """Lower and upper confidence limits, with equal tails, as two parameter pytrees.

        Args:
            of: A function of the parameters of one series, for whose value the limits are wanted.
        """
        if (needed := least_reps(level)) > self.reps:
            raise ValueError(f"a level of {level} needs {needed} reps or more; got {self.reps}")
        if of is None and level == 0.95:
            return unflatten(self._like, self._usual[0]), unflatten(self._like, self._usual[1])

        def limits(draws: Draws) -> tuple[Params, ...]:
            shape, lost = draws.values.shape, np.isnan(draws.values[..., 0])
            points = draws.values.reshape(-1, shape[-1])
            found = (
                unflatten(self._like, points) if of is None else _evaluated(of, self._like, points)
            )

            def side(leaf: Either, share: float) -> np.ndarray:
                values = np.array(leaf, float).reshape(*shape[:2], *np.shape(leaf)[1:])
                values[lost] = 0.0
                undefined, values[lost] = np.isnan(values).any(1), np.nan
                return np.where(undefined, np.nan, quantiles(values, [share])[0])

            shares = (1 - level) / 2, (1 + level) / 2
            return tuple(jax.tree.map(lambda leaf, at=at: side(leaf, at), found) for at in shares)

        return self._joined([limits(draws) for _, draws in self._blocks()])

    def project(self, function: Callable[["Fit"], Projection]) -> Bands | BySeries:
        """`Bands` for any projection of one fit, such as `lambda fit: fit.smooth(after=12)`.

        Series of unequal lengths give a list.

        Args:
            function: A pure function from a single fit to a `Projection`.
        """
        return self._bands(function, self.fit.each(function))

    def _bands(
        self, function: Callable[["Fit"], Projection], plain: Projection | BySeries
    ) -> Bands | BySeries:
        if not isinstance(plain, BySeries):

            def blocks() -> Iterator[tuple["Fit", np.ndarray]]:
                for index, draws in self._blocks():
                    yield self.fit[index] if self.fit._batched else self.fit, draws.values

            bands = Bands(plain, function, blocks)
            return bands.levels() if self._in_levels and plain.in_logs else bands
        each = (
            Bands(plain[i], function, lambda pair=(self.fit[i], values[None]): iter([pair]))
            for index, draws in self._blocks()
            for i, values in zip(index.tolist(), draws.values, strict=True)
        )
        return BySeries.of(each, self.fit.names)

    def forecast(self, *args: Any, **options: Any) -> Bands | BySeries:
        """`Fit.forecast`, with bands that count the error in the estimates.

        Args:
            *args: The horizon `h`, as in `Fit.forecast`.
            **options: Those of `Fit.forecast`, such as `exog`.
        """
        forecast = operator.methodcaller("forecast", *args, **options)
        return self._bands(forecast, forecast(self.fit))

    def smooth(self, **options: Any) -> Bands | BySeries:
        """`Fit.smooth`, with bands that count the error in the estimates.

        Args:
            **options: Those of `Fit.smooth`, such as `before` and `after`.
        """
        smooth = operator.methodcaller("smooth", **self.fit._smoothing(options))
        return self._bands(smooth, smooth(self.fit))

    def to_frame(self, level: Levels = 0.95) -> "pd.DataFrame":
        """`estimate, corrected, lower, upper` of each parameter, and of each series in a batch."""
        import pandas as pd

        fit, used = self.fit, np.array(self.fit._used)
        trees = {"estimate": fit.params, "corrected": self.params}
        columns = {
            name: np.asarray(flatten(tree, np.shape(fit.loglik)))[..., used]
            for name, tree in (trees | bounds_by_level(self.interval, level)).items()
        }
        index = pd.Index(np.array(fit.entries)[used], name="parameter")
        if fit._batched:
            index = pd.MultiIndex.from_product([series_index(fit.names, len(fit)), index])
        return frame_of("parameter", **columns).set_axis(index)

    def _remarks_on_frame(self) -> list[str]:
        counts = f"{np.sum(self.failed):,} failed, {np.sum(self.unmatched):,} unmatched"
        return [f"{self.fit.model}, 95% limits from {self.reps:,} reps ({counts})", *self.messages]

    def plot(self, level: float = 0.95) -> "list[Axes]":  # type: ignore[override]
        """Draw the draws of each free parameter with its estimate and limits; return the axes."""
        from ._display import plot_bootstrap

        return plot_bootstrap(self, level)

    def __repr__(self) -> str:
        series = f"{len(self.fit):,} series, " if self.fit._batched else ""
        return f"Bootstrap({self.fit.model}, {series}{self.reps:,} reps)"
