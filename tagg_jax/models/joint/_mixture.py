"""The forecast of a value whose window has not yet got a length."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from ..._typing import Panels
from ...batch._names import Names
from ...display._result import NamesItsSeries, Result
from .._projection import normal_quantile

if TYPE_CHECKING:
    import pandas as pd


class Mixture(eqx.Module, Result, NamesItsSeries):
    """A mixture of normal distributions, in which component `j` is a window of `j` periods.

    The empty window is a point mass. Results for a batch have a leading axis.

    Attributes:
        weights: The probability of each length.
        means, ses: The mean and the standard error of the value, given each length.
    """

    weights: Float[Array, "*batch lengths"]
    means: Float[Array, "*batch lengths"]
    ses: Float[Array, "*batch lengths"]
    names: Names = eqx.field(static=True, default=None)

    @property
    def mean(self) -> Float[Array, "*batch"]:
        """The mean of the value."""
        return (self.weights * self.means).sum(-1)

    @property
    def se(self) -> Float[Array, "*batch"]:
        """Its standard deviation, which counts the doubt about the length."""
        gaps = self.means - self.mean[..., None]
        return jnp.sqrt((self.weights * (self.ses**2 + gaps**2)).sum(-1))

    def _scores(self, x: ArrayLike) -> tuple[Array, Array]:
        gaps = jnp.asarray(x, float)[..., None] - self.means
        return gaps, jnp.where(self.ses == 0, 1.0, self.ses)

    def pdf(self, x: ArrayLike) -> Array:
        """The density at `x`, without the point mass.

        Args:
            x: A value, or an array of them, whose shape the result has.
        """
        gaps, scale = self._scores(x)
        return (self.weights * (self.ses != 0) * norm.pdf(gaps, scale=scale)).sum(-1)

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of a value at or below `x`.

        Args:
            x: A value, or an array of them, whose shape the result has.
        """
        gaps, scale = self._scores(x)
        return (self.weights * jnp.where(self.ses == 0, gaps >= 0, norm.cdf(gaps / scale))).sum(-1)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The quantiles that leave `(1 - level) / 2` in each tail."""
        reach = normal_quantile(level) + 1
        return _quantile(self, 0.5 - level / 2, reach), _quantile(self, 0.5 + level / 2, reach)

    def to_frame(self) -> "pd.DataFrame":
        """The probability, mean and standard error for each length."""
        from ._display import mixture_frame

        return mixture_frame(self)

    def plot(self, *, ax: Panels = None) -> Any:
        """Draw the probabilities of the lengths and the density, and return both axes."""
        from ._display import plot_mixture

        return plot_mixture(self, ax)


@jax.jit
def _quantile(mixture: Mixture, probability: Array, reach: Array) -> Array:
    """Bisect between bounds that hold this quantile of every component."""

    def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        below = mixture.cdf(middle) < probability
        return jnp.where(below, middle, bounds[0]), jnp.where(below, bounds[1], middle)

    spread = reach * mixture.ses
    bounds = (mixture.means - spread).min(-1), (mixture.means + spread).max(-1)
    return jnp.where(jnp.isnan(mixture.se), jnp.nan, lax.fori_loop(0, 100, halve, bounds)[1])
