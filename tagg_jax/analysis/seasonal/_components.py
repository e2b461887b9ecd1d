"""The X-11 filters applied to a completed and extended series, with the errors of the result.

Let the fine series be `u + Z w`, where `Z` holds the outliers. A component with the filter `F`,
which is given the outliers `Z_c`, is `F u + Z_c w`. Its error has two uncorrelated parts: that of
`F u` at known `w` (McElroy and Monsell, section 3), and `(Z_c - F M)(w - estimate)`, where `M` is
the projection of the observed `Z`.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arrays import Either
from ..._numerics.covariance import AbstractCovariance, Banded, factor_draws
from ..._trees import array_module, cut, join, replace
from ...data._windowed import AbstractWindowed
from ...models.linear._projecting import Smoothing, fine_design, smooth_with_constants
from ...models.linear._regression import LinearForm
from ...statespace._timeline import Grid

Filters = Float[np.ndarray, "filters length"]


class Extension(NamedTuple):
    """The series `u`, on a grid that is longer by half a filter at each end."""

    centre: Float[Either, "*batch extended"]
    size: Float[Either, "*batch count"]
    """The estimate of `w`."""
    factor: Float[Either, "*batch extended count"]
    root: Float[Either, "*batch count count"]
    """The errors that `w` causes in `u` and in `size`, as multiples of standard normals."""


class ComponentArrays(NamedTuple):
    """The fields of the components' projections, and the residuals of the model."""

    centre: Float[Either, "*batch filters periods"]
    variance: Float[Either, "*batch filters periods"]
    loose: Float[Either, "*batch filters periods starts"]
    reach: Float[Either, "*batch filters periods"]
    residuals: Float[Either, "*batch periods ties"]
    """NaN where there is none."""


def convolve(
    filters: Filters, columns: Float[Either, "*batch extended c"]
) -> Float[Either, "*batch filters periods c"]:
    """Each filter on each column, shaped (..., filters, periods, c), in time linear in length."""
    xp, (count, length) = array_module(filters, columns), filters.shape
    *batch, extended, c = columns.shape
    periods = extended - length + 1
    block = min(periods, length)
    blocks, width = -(-periods // block), block + length - 1
    # Rows that are one entry too long, read back at the true width, each move on by one.
    matrix = xp.tile(xp.pad(filters, ((0, 0), (0, block))), block)[:, : block * width]
    rows = np.minimum(np.arange(width)[:, None] + block * np.arange(blocks), extended - 1)
    stacked = xp.moveaxis(columns, -2, 0)[rows].reshape(len(rows), -1)
    found = (matrix.reshape(count * block, width) @ stacked).reshape(
        count, block, blocks, *batch, c
    )
    found = xp.swapaxes(found, 1, 2).reshape(count, blocks * block, *batch, c)[:, :periods]
    return xp.moveaxis(found, (0, 1), (-3, -2))


def filtered(
    found: Extension,
    filters: Filters,
    outliers: Float[Either, "*batch periods count"],
    shares: Float[Either, "*batch filters count"],
) -> tuple[Float[Either, "*batch filters periods"], Float[Either, "*batch filters periods count"]]:
    """The components, and the factor of the errors that the outliers cause in them."""
    both = convolve(filters, join([found.centre[..., None], found.factor], -1))
    if outliers.shape[-1]:
        effects = shares[..., None] * join([found.size[..., None], found.root], -1)[..., None, :, :]
        both = both + outliers[..., None, :, :] @ effects
    return both[..., 0], both[..., 1:]


def _extend(
    form: LinearForm, data: AbstractWindowed, grid: Grid, outliers: Float[Array, "periods count"]
) -> tuple[Extension, Smoothing]:
    """The extension, and the projection at known outliers."""
    margin, count = (grid.periods - len(outliers)) // 2, outliers.shape[1]
    columns: Any = (
        data.windows().observe(outliers, grid.slots) if count else np.zeros((len(data.x), 0))
    )
    fine = fine_design(form, None, -margin, grid.periods)
    found = smooth_with_constants(form, data, grid, margin, fine, columns, False)
    whole, starts = found.projection, form.process.starts
    error: Any = whole._error
    own, factor = cut(error.factor, 0, starts), cut(error.factor, starts, starts + count)
    known = found._replace(projection=replace(whole, _error=replace(error, factor=own)))
    return Extension(whole._centre, found.size, factor, found.root), known


def _variances(error: Any, filters: Filters) -> Float[Array, "filters periods"]:
    """The variances of each filter's output, from one band of the input's `Chain`."""
    length = filters.shape[1]
    band, lag = replace(error, factor=error.factor[:, :0]).band(length), np.arange(length)
    periods, earlier = len(band) - length + 1, lag[:, None] - lag

    def one(weights: Array) -> Array:
        pairs = jnp.where(earlier >= 0, weights[:, None] * weights[earlier], 0.0)
        terms = (pairs * np.where(lag > 0, 2, 1)) @ band.T
        # With rows one entry longer, the terms of each output stand in a column.
        return jnp.pad(terms.ravel(), (0, length)).reshape(length, -1)[:, :periods].sum(0)

    own = lax.map(one, filters)
    return own + (convolve(filters, error.factor) ** 2).sum(-1) if error.factor.shape[1] else own


def components(
    grid: Grid,
    errors: bool,
    form: LinearForm,
    data: AbstractWindowed,
    filters: Filters,
    outliers: Float[Array, "periods count"],
    shares: Float[Array, "filters count"],
) -> ComponentArrays:
    """The components of one series, by the Kalman smoother. Without `errors`, variances are 0."""
    extension, smoothed = _extend(form, data, grid, outliers)
    centre, factor = filtered(extension, filters, outliers, shares)
    whole, margin, variance = smoothed.projection, filters.shape[1] // 2, jnp.zeros(centre.shape)
    if errors:
        variance = _variances(whole._error, filters)
        variance = variance + (factor**2).sum(-1) if factor.size else variance
    loose = convolve(filters, whole._loose) if whole._loose.size else np.zeros((*centre.shape, 0))
    reach = convolve(abs(filters), whole._reach[:, None])[..., 0]
    residuals = smoothed.residuals.reshape(-1, grid.ties)[margin:-margin]
    return ComponentArrays(centre, variance, loose, reach, residuals)


class ComponentError(AbstractCovariance):
    """The error of one component. Products with it run the smoother, so that little is stored."""

    grid: Grid = eqx.field(static=True)
    form: LinearForm
    data: AbstractWindowed
    weights: Float[Array, " length"]
    outliers: Float[Array, "periods count"]
    share: Float[Array, " count"]
    variance: Float[Array, " size"]

    @property
    def size(self) -> int:
        return self.variance.shape[-1]

    def diagonal(self) -> Float[Array, " size"]:
        return self.variance

    def _parts(self) -> tuple[Banded, AbstractCovariance, Float[Either, "size count"] | None]:
        """The filter, the error of its input, and the factor of the outliers' errors."""
        extension, smoothed = _extend(self.form, self.data, self.grid, self.outliers)
        weights = jnp.broadcast_to(self.weights, (self.size, len(self.weights)))
        own: Any = self.weights[None], self.outliers, self.share[None]
        factor = filtered(extension, *own)[1][0, : self.size] if len(self.share) else None
        return Banded(jnp.arange(self.size), weights), smoothed.projection._error, factor

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        matrix, error, factor = self._parts()
        found = matrix.matmul(error.matmul(matrix.transpose_matmul(columns, error.size)))
        return found if factor is None else found + factor @ (factor.T @ columns)

    def draw(self, key: Array, n: int) -> Float[Array, "size n"]:
        (matrix, error, factor), keys = self._parts(), jax.random.split(key)
        found = matrix.matmul(error.draw(keys[0], n))
        return found if factor is None else found + factor_draws(keys[1], jnp.asarray(factor), n)
