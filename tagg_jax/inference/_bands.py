"""`Bands`: a projection whose parameters are uncertain, as a mixture over a bootstrap's draws."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from .._arrays import Either
from .._trees import flatten, replace, take, unflatten
from .._typing import Levels, Numbers
from .._warnings import DataWarning, silenced
from ..batch._names import position_of
from ..data._checks import How
from ..display._result import Result
from ..models._projection import Projection, normal_quantile
from ..models._projection_list import ProjectionList

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from ..estimation._fit import Fit

_HELD = 1 << 21
"""Roughly how many projected values, over series and draws, are held at once."""


def mixture_quantile(
    means: Float[np.ndarray, "cases parts"], sds: Float[np.ndarray, "cases parts"], share: float
) -> Float[np.ndarray, " cases"]:
    """The `x` at which `mean(Phi((x - means) / sds))` is `share`. Parts that are NaN are left out.

    It lies between the parts' own quantiles. Newton's method finds it, guarded by bisection.
    """
    from scipy.special import ndtr, ndtri

    own, count = means + ndtri(share) * sds, (~np.isnan(means)).sum(1)
    low, high = np.fmin.reduce(own, 1), np.fmax.reduce(own, 1)
    x = np.sort(own, 1)[np.arange(len(own)), np.maximum(count - 1, 0) // 2]
    rows, sds = np.flatnonzero(high - low > 1e-12 * abs(x)), np.maximum(sds, 1e-300)
    for _ in range(100):  # Even bisection alone reaches rounding error in fewer steps.
        if not len(rows):
            break
        with np.errstate(all="ignore"):
            z = (x[rows, None] - means[rows]) / sds[rows]
            excess = np.nansum(ndtr(z), 1) / count[rows] - share
            density = np.nansum(np.exp(-z * z / 2) / sds[rows], 1) / count[rows]
            newton = x[rows] - excess / density * np.sqrt(2 * np.pi)
        low[rows] = np.where(excess < 0, x[rows], low[rows])
        high[rows] = np.where(excess < 0, high[rows], x[rows])
        inside = (low[rows] <= newton) & (newton <= high[rows]) & np.isfinite(density)
        x[rows] = np.where(inside, newton, (low[rows] + high[rows]) / 2)
        done = (inside & (abs(excess) < 1e-6)) | (high - low <= 1e-12 * abs(x))[rows]
        rows = rows[~done]
    return x


def _summary(parts: Float[np.ndarray, "4 ... parts"], level: float) -> Float[np.ndarray, "... 4"]:
    """The mean, standard deviation and limits of mixtures.

    Each part has a mean and a standard deviation, and the same on the scale where it is normal.
    The limits are on that scale.
    """
    good = np.isfinite(parts).all(0)
    means, sds, centres, spreads = np.where(good, parts, np.nan).reshape(4, -1, parts.shape[-1])
    with np.errstate(invalid="ignore"):
        count = good.sum(-1).ravel()
        mean = np.nansum(means, 1) / count
        se = np.sqrt(np.nansum(sds**2 + (means - mean[:, None]) ** 2, 1) / count)
    limits = [mixture_quantile(centres, spreads, (1 + side * level) / 2) for side in (-1, 1)]
    return np.stack([mean, se, *limits], -1).reshape(*good.shape[:-1], 4)


class Bands(Result):
    """Estimates of unobserved values whose errors count those of the parameters.

    Each draw of a bootstrap projects the observed data, and these are the moments and quantiles of
    the mixture. Results for a batch have a leading axis.

    Attributes:
        plain: The `Projection` that takes the estimates as known.
    """

    def __init__(
        self,
        plain: Projection,
        function: Callable[["Fit"], Projection],
        blocks: Callable[[], Iterator[tuple["Fit", np.ndarray]]],
    ) -> None:
        if not isinstance(plain, Projection):
            raise TypeError(f"bands are made from a Projection; got {type(plain).__name__}")
        self.plain, self._function, self._blocks = plain, function, blocks
        self._found = dict[float, np.ndarray]()

    def _summaries(self, fit: "Fit", draws: np.ndarray, level: float) -> Iterator[np.ndarray]:
        """`_summary` for a few series of a block at a time, each projected under all its draws."""

        def moments(one: "Fit") -> tuple[Either, ...]:
            found = self._function(one)
            own = found.mean, found.se
            return *own, *(found._skew.as_normal(*own) if found._skew else own)

        if not fit._batched:
            fit = replace(take(replace(fit, model=None), None), model=fit.model)
        (count, reps, _), like = draws.shape, take(fit.params, 0)
        lost = np.asarray(np.isnan(draws).any(-1, keepdims=True))
        points = np.where(lost, flatten(fit.params, (count,))[:, None], draws)
        values = count * reps * self.plain.mean.size // math.prod(self.plain._batch)
        for own in np.array_split(np.arange(count), min(-(-values // _HELD), count)):
            params = unflatten(like, points[own].reshape(len(own) * reps, -1))
            with silenced(DataWarning):  # The plain projection has given them.
                found = replace(fit[np.repeat(own, reps)], params=params).each(moments)
            parts = np.reshape(jax.device_get(found), (4, len(own), reps, -1))
            yield _summary(np.where(lost[own], np.nan, parts).mT, level)

    def _at(self, level: float) -> np.ndarray:
        normal_quantile(level)
        if level not in self._found:
            tiles = [tile for block in self._blocks() for tile in self._summaries(*block, level)]
            found = np.concatenate(tiles).reshape(*self.plain.mean.shape, 4)
            unknown = np.isinf(self.plain.se)[..., None]
            self._found[level] = np.where(unknown, [np.nan, np.inf, -np.inf, np.inf], found)
        return self._found[level]

    @property
    def mean(self) -> Float[np.ndarray, "..."]:
        """The mean over the draws, which is corrected for the estimates' bias."""
        return self._at(next(iter(self._found), 0.95))[..., 0]

    @property
    def se(self) -> Float[np.ndarray, "..."]:
        """The standard deviation of the mixture, whose tails are heavier than normal ones."""
        return self._at(next(iter(self._found), 0.95))[..., 1]

    def interval(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds, with equal tails, that cover each value with chance `level`."""
        found = self._at(level)
        lower, upper, skew = found[..., 2], found[..., 3], jax.device_get(self.plain._skew)
        return skew.band(found[..., 0], lower, upper) if skew else (lower, upper)

    def _then(self, step: Callable[[Projection], Projection]) -> "Bands":
        function = self._function
        return Bands(step(self.plain), lambda fit: step(function(fit)), self._blocks)

    def aggregate(self, k: int | str | Sequence[int] | np.ndarray, how: How = "sum") -> "Bands":
        """Sums, means or samples over consecutive windows; see `Projection.aggregate`."""
        return self._then(lambda found: found.aggregate(k, how))

    def apply(self, matrix: Numbers) -> "Bands":
        """The bands of `matrix @ values`; see `Projection.apply`."""
        return self._then(lambda found: found.apply(matrix))

    def between(self, start: int, stop: int) -> "Bands":
        """The rows `[start, stop)`; see `Projection.between`."""
        return self._then(lambda found: found.between(start, stop))

    def levels(self, *, unbiased: bool = False) -> "Bands":
        """Leave logs, draw by draw; see `Projection.levels`."""
        return self._then(lambda found: found.levels(unbiased=unbiased))

    def __getitem__(self, index: int | str) -> "Bands":
        """One series of a batch, by name or position."""
        if not self.plain._batch:
            raise TypeError("these are the bands of a single series, not a batch")
        names = self.plain.names
        at = range(self.plain._batch[0])[
            position_of(index, names) if isinstance(index, str) else index
        ]

        def blocks() -> Iterator[tuple["Fit", np.ndarray]]:
            first = 0
            for fits, draws in self._blocks():
                if 0 <= at - first < len(draws):
                    yield fits[at - first], draws[at - first, None]
                first += len(draws)

        one = Bands(self.plain[at], self._function, blocks)
        one._found = {level: found[at] for level, found in self._found.items()}
        return one

    def __getattr__(self, name: str) -> Any:
        if name in (
            "dates",
            "origin",
            "columns",
            "in_logs",
            "names",
            "_own_dates",
            "_batch",
            "_shape",
        ):
            return getattr(self.plain, name)
        raise AttributeError(f"'Bands' object has no attribute {name!r}")

    def to_frame(self, level: Levels = 0.95) -> "pd.DataFrame":
        """A frame of `mean`, `se`, `lower` and `upper`, indexed by date or position."""
        return Projection.to_frame(self, level)  # type: ignore[arg-type]

    def plot(
        self, level: float = 0.95, *, ax: "Axes | None" = None, label: str | None = None
    ) -> "Axes | list[Axes]":
        """Draw the mean and its band, and return the axes."""
        return Projection.plot(self, level, ax=ax, label=label)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return f"Bands(shape={self.plain.mean.shape}, dates={self.plain.dates})"


ProjectionList.holds(Bands)
