"""Residual autocorrelations and the tests built on them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float, Int

from .._compile import compiled
from ..data._base import pad_rows, room_for
from ..data._checks import check_integer
from ..display._result import Result, frame_of

if TYPE_CHECKING:
    import pandas as pd


class _ChiSquaredTestFields(NamedTuple):
    statistic: Float[Array, "..."]
    df: Any
    pvalue: Float[Array, "..."]


class ChiSquaredTest(_ChiSquaredTestFields, Result):
    """A statistic, its degrees of freedom and its upper-tail probability.

    Attributes:
        messages: What speaks against the p-value, in words.
    """

    messages: tuple[str, ...] = ()

    def _remarks_on_frame(self) -> list[str]:
        return list(self.messages)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each series or variable."""
        return frame_of("series", **self._asdict())


def chi_squared_test(statistic: Any, df: Any) -> ChiSquaredTest:
    """Refer `statistic` to the chi-squared distribution."""
    return ChiSquaredTest(statistic, df, gammaincc(df / 2, jnp.maximum(statistic, 0) / 2))


def _padded(residuals: Float[Array, "n *columns"]) -> Float[Array, "rows *columns"]:
    room = room_for(len(residuals), residuals)
    return residuals if room == len(residuals) else pad_rows(np.asarray(residuals), room, np.nan)


def autocorrelations(
    residuals: Float[Array, "n *columns"], lags: int
) -> tuple[Float[Array, "*columns lags"], Int[Array, "*columns"]]:
    """Autocorrelations of each column with its NaN entries closed up, and the number of values."""
    return _autocorrelations(_padded(residuals), check_integer("lags", lags, 1))


@compiled
def _autocorrelations(residuals: Array, lags: int) -> tuple[Array, Array]:
    if residuals.ndim > 1:
        return jax.vmap(lambda column: _autocorrelations(column, lags), 1)(residuals)
    n, seen = len(residuals), ~jnp.isnan(residuals)
    place = jnp.where(seen, jnp.cumsum(seen) - 1, n + lags)
    packed = jnp.zeros(n + lags).at[place].set(residuals - jnp.nanmean(residuals), mode="drop")
    products = jnp.correlate(packed, packed[:n])
    return jnp.where(
        jnp.arange(1, lags + 1) < seen.sum(), products[1:] / products[0], jnp.nan
    ), seen.sum()


def portmanteau(residuals: Array, lags: int, fitted: int, box_pierce: bool) -> ChiSquaredTest:
    """The Ljung-Box or Box-Pierce test of each column. NaN with fewer values than lags."""
    if check_integer("lags", lags, 1) <= fitted:
        raise ValueError(f"lags must exceed the {fitted} fitted dynamic parameters; got {lags}")
    return _portmanteau(_padded(residuals), lags, fitted, box_pierce)


@compiled
def _portmanteau(residuals: Array, lags: int, fitted: int, box_pierce: bool) -> ChiSquaredTest:
    correlations, count = _autocorrelations(residuals, lags)
    n = count[..., None]
    weights = n if box_pierce else n * (n + 2) / (n - jnp.arange(1, lags + 1))
    return chi_squared_test((weights * correlations**2).sum(-1), lags - fitted)
