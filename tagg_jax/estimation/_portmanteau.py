"""Residual autocorrelations and the tests built on them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, Float, Int

from .._arrays import namespace, scatter
from .._limits import MAX_WINDOW, bucket, check_size
from .._trees import on_host
from ..batch._names import Names
from ..data._checks import check_integer
from ..display._axes import batch_index
from ..display._result import NamesItsSeries, Result, frame_of

if TYPE_CHECKING:
    import pandas as pd


class _ChiSquaredTestFields(NamedTuple):
    statistic: Float[Array, "..."]
    df: Int[Array, "..."] | int
    pvalue: Float[Array, "..."]


class ChiSquaredTest(_ChiSquaredTestFields, Result, NamesItsSeries):
    """A statistic, its degrees of freedom and its upper-tail probability.

    Attributes:
        messages: What speaks against the p-value, in words.
        names: Labels of the series in a batch, if they had any.
    """

    messages: tuple[str, ...] = ()
    names: Names = None

    def named(self, names: Names) -> "ChiSquaredTest":
        """The same test, of a batch whose series have these names.

        Args:
            names: A label for each series, or `None`.
        """
        found = ChiSquaredTest(*self)
        vars(found).update(vars(self), names=names)
        return found

    def _remarks_on_frame(self) -> list[str]:
        return list(self.messages)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each series or variable."""
        if np.ndim(self.statistic) < 2:
            return frame_of("series", self.names, **self._asdict())
        import pandas as pd

        variables = pd.RangeIndex(self.statistic.shape[1], name="variable")
        index = batch_index(self.names, self.statistic.shape[:1], variables)
        columns = zip(self._fields, np.broadcast_arrays(*self), strict=True)
        return frame_of("series", **dict(columns)).set_axis(index)


def chi_squared_test(statistic: Float[Array, "..."], df: Int[Array, "..."] | int) -> ChiSquaredTest:
    """Refer `statistic` to the chi-squared distribution."""

    def tail(statistic: Float[Array, "..."], df: Int[Array, "..."] | int) -> Any:
        if namespace(statistic, df) is jnp:
            return gammaincc(df / 2, jnp.maximum(statistic, 0) / 2)
        from scipy import special

        return special.gammaincc(df / 2, np.maximum(statistic, 0) / 2)

    return ChiSquaredTest(statistic, df, on_host(tail, statistic, df))


def _correlations(rows: Float[Array, "*batch n"], lags: int) -> tuple[Array, Array]:
    xp, n = namespace(rows), rows.shape[-1]
    seen = ~xp.isnan(rows)
    count, values = seen.sum(-1), xp.where(seen, rows, 0.0)
    centred = values - (values.sum(-1) / xp.maximum(count, 1))[..., None]
    # Zeros up to this length keep the transform's products from wrapping round.
    size = bucket(n + lags)
    packed = scatter(size, xp.where(seen, seen.cumsum(-1) - 1, size), centred)
    spectrum = xp.fft.rfft(packed)
    products = xp.fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[..., : lags + 1]
    with np.errstate(all="ignore"):
        found = products[..., 1:] / products[..., :1]
    return xp.where(np.arange(1, lags + 1) < count[..., None], found, np.nan), count


def autocorrelations(rows: Float[Array, "*batch n"], lags: int) -> Float[Array, "*batch lags"]:
    """Autocorrelations of each row, with its NaN entries closed up."""
    lags = check_integer("lags", lags, 1)
    check_size("lags", lags, MAX_WINDOW)
    return on_host(lambda rows: _correlations(rows, lags)[0], rows)


def portmanteau(
    rows: Float[Array, "*batch n"], lags: int | None, fitted: int, box_pierce: bool
) -> ChiSquaredTest:
    """The Ljung-Box or Box-Pierce test of each row. NaN with fewer values than lags.

    By default `lags` leaves ten degrees of freedom.
    """
    lags = fitted + 10 if lags is None else lags
    if check_integer("lags", lags, 1) <= fitted:
        raise ValueError(f"lags must exceed the {fitted} fitted dynamic parameters; got {lags}")
    check_size("lags", lags, MAX_WINDOW)

    @np.errstate(all="ignore")
    def statistic(rows: Array) -> Array:
        correlations, count = _correlations(rows, lags)
        n = count[..., None]
        weights = n if box_pierce else n * (n + 2) / (n - np.arange(1, lags + 1))
        return (weights * correlations**2).sum(-1)

    return chi_squared_test(on_host(statistic, rows), lags - fitted)
