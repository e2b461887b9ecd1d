"""Covariance matrices that are never formed: products and bands in time linear in their size."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._arrays import pad_axis
from .._trees import replace, take, unchecked


class AbstractCovariance(eqx.Module):
    """A symmetric matrix `S`, known through its action."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of rows."""

    @property
    def has_quick_band(self) -> bool:
        """Whether a band takes one pass, and not one for each row."""
        return isinstance(self, Chain | OneOf | Widened)

    @abc.abstractmethod
    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        """`S @ columns`."""

    def band(self, width: int) -> Float[Array, "size width"]:
        """`band[t, j] = S[t, t - j]`; entries before the first column are arbitrary."""
        rows = jnp.arange(self.size)[:, None]
        return self.matmul(jnp.eye(self.size))[rows, jnp.maximum(rows - jnp.arange(width), 0)]

    def diagonal(self) -> Float[Array, " size"]:
        """The variances."""
        return self.band(1)[:, 0]


class Dense(AbstractCovariance):
    """A matrix that is held in full."""

    matrix: Float[Array, "size size"]

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        return self.matrix @ columns

    def diagonal(self) -> Float[Array, " size"]:
        return jnp.diagonal(self.matrix)


class OneOf(AbstractCovariance):
    """`options[which]`, for a batch whose rows have covariances of different forms."""

    options: tuple[AbstractCovariance, ...]
    which: Int[Array, ""]

    @property
    def size(self) -> int:
        return self.options[0].size

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        return jnp.stack([one.matmul(columns) for one in self.options])[self.which]

    def band(self, width: int) -> Float[Array, "size width"]:
        return jnp.stack([one.band(width) for one in self.options])[self.which]

    def diagonal(self) -> Float[Array, " size"]:
        return jnp.stack([one.diagonal() for one in self.options])[self.which]


class AbstractLinks(eqx.Module):
    """The matrices `L[t]` of a `Chain`."""

    @abc.abstractmethod
    def apply(self, t: Int[Array, ""], columns: Float[Array, "m c"]) -> Float[Array, "m c"]:
        """`L[t] @ columns`."""


class DenseLinks(AbstractLinks):
    """Links that are held in full."""

    matrices: Float[Array, "size m m"]

    def apply(self, t: Int[Array, ""], columns: Float[Array, "m c"]) -> Float[Array, "m c"]:
        return self.matrices[t] @ columns


class Chain(AbstractCovariance):
    """`S[u, t] = left[u] @ L[u] @ ... @ L[t + 1] @ right[t] + factor[u] @ factor[t]` for u >= t.

    The errors of a Kalman smoother have this form; the factor carries estimated constants.
    """

    left: Float[Array, "size m"]
    right: Float[Array, "size m"]
    links: AbstractLinks
    factor: Float[Array, "size rank"]

    @property
    def size(self) -> int:
        return self.left.shape[-2]

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        def lower(columns: Array) -> Array:
            def step(carried: Array, at: tuple[Array, ...]) -> tuple[Array, Array]:
                t, left, right, row = at
                carried = self.links.apply(t, carried) + right[:, None] * row
                return carried, left @ carried

            init = jnp.zeros((self.left.shape[1], columns.shape[1]))
            return lax.scan(step, init, (jnp.arange(self.size), self.left, self.right, columns))[1]

        below, transpose = jax.vjp(lower, columns)
        twice = (self.left * self.right).sum(1, keepdims=True) * columns
        return below + transpose(columns)[0] - twice + self.factor @ (self.factor.T @ columns)

    def band(self, width: int) -> Float[Array, "size width"]:
        def step(
            carry: tuple[Array, Array], at: tuple[Array, ...]
        ) -> tuple[tuple[Array, Array], Array]:
            t, left, right, factor = at
            carried = jnp.column_stack([right, self.links.apply(t, carry[0])[:, :-1]])
            factors = jnp.column_stack([factor, carry[1][:, :-1]])
            return (carried, factors), left @ carried + factor @ factors

        init = (jnp.zeros((self.left.shape[1], width)), jnp.zeros((self.factor.shape[1], width)))
        return lax.scan(step, init, (jnp.arange(self.size), self.left, self.right, self.factor))[1]

    def diagonal(self) -> Float[Array, " size"]:
        return (self.left * self.right).sum(1) + (self.factor**2).sum(1)

    def scaled(self, sigma: Float[Array, ""] | float) -> "Chain":
        """The covariance of `sigma` times the errors."""
        return Chain(self.left, self.right * sigma**2, self.links, self.factor * sigma)


class Widened(AbstractCovariance):
    """`base + slopes @ inner @ slopes.T`."""

    base: AbstractCovariance
    slopes: Float[Array, "size rank"]
    inner: Float[Array, "rank rank"]

    @property
    def size(self) -> int:
        return self.slopes.shape[-2]

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        return self.base.matmul(columns) + self.slopes @ (self.inner @ (self.slopes.T @ columns))

    def band(self, width: int) -> Float[Array, "size width"]:
        left = self.slopes @ self.inner
        added = lax.map(lambda j: (left * jnp.roll(self.slopes, j, 0)).sum(1), jnp.arange(width))
        return self.base.band(width) + added.T

    def diagonal(self) -> Float[Array, " size"]:
        return self.base.diagonal() + (self.slopes @ self.inner * self.slopes).sum(1)


class Banded(eqx.Module):
    """A matrix `W` whose row `i` holds `weights[i]` from column `first[i]` on."""

    first: Int[Array, " rows"]
    weights: Float[Array, "rows width"]

    def _columns(self, size: int) -> Int[Array, "rows width"]:
        return jnp.minimum(self.first[:, None] + jnp.arange(self.weights.shape[1]), size - 1)

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "rows c"]:
        """`W @ columns`, one diagonal at a time so that memory does not grow with the width."""

        def add(sums: Array, diagonal: tuple[Array, Array]) -> tuple[Array, None]:
            at, weight = diagonal[0], diagonal[1][:, None]
            return sums + weight * jnp.where(weight != 0, columns[at], 0.0), None

        init = jnp.zeros((len(self.first), columns.shape[1]))
        return lax.scan(add, init, (self._columns(len(columns)).T, self.weights.T))[0]

    def transpose_matmul(self, rows: Float[Array, "rows c"], size: int) -> Float[Array, "size c"]:
        """`W.T @ rows`."""

        def add(sums: Array, diagonal: tuple[Array, Array]) -> tuple[Array, None]:
            return sums.at[diagonal[0]].add(diagonal[1][:, None] * rows), None

        init = jnp.zeros((size, rows.shape[1]))
        return lax.scan(add, init, (self._columns(size).T, self.weights.T))[0]

    def quadratic(self, band: Float[Array, "size width"]) -> Float[Array, " rows"]:
        """The diagonal of `W S W'`, from a band of `S`."""
        width = self.weights.shape[1]
        lags = jnp.arange(width)

        def add(sums: Array, diagonal: tuple[Array, Array, Array]) -> tuple[Array, None]:
            j, at, weight = diagonal
            earlier = jnp.where(lags <= j, self.weights[:, jnp.maximum(j - lags, 0)], 0.0)
            return sums + weight * (earlier * band[at] * jnp.where(lags > 0, 2, 1)).sum(1), None

        diagonals = (lags, self._columns(len(band)).T, self.weights.T)
        return lax.scan(add, jnp.zeros(len(self.first)), diagonals)[0]


class Mapped(AbstractCovariance):
    """`W S W'` for a banded `W`."""

    base: AbstractCovariance
    matrix: Banded

    @property
    def size(self) -> int:
        return self.matrix.first.shape[-1]

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        spread = self.matrix.transpose_matmul(columns, self.base.size)
        return self.matrix.matmul(self.base.matmul(spread))

    def diagonal(self) -> Float[Array, " size"]:
        rows, width = self.matrix.weights.shape
        if width <= rows and self.base.has_quick_band:
            return self.matrix.quadratic(self.base.band(width))

        def variance(row: Array) -> Array:
            spread = Banded(*take((self.matrix.first, self.matrix.weights), row[None]))
            column = spread.transpose_matmul(jnp.ones((1, 1)), self.base.size)
            return (column * self.base.matmul(column)).sum()

        # Each row takes a column as long as the base, so only some are held at a time.
        return lax.map(variance, jnp.arange(rows), batch_size=min(rows, 64))


class Scaled(AbstractCovariance):
    """`D S D` for the diagonal matrix `D` of `factors`."""

    base: AbstractCovariance
    factors: Float[Array, " size"]

    @property
    def size(self) -> int:
        return self.factors.shape[-1]

    @property
    def has_quick_band(self) -> bool:
        return self.base.has_quick_band

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        return self.factors[:, None] * self.base.matmul(self.factors[:, None] * columns)

    def band(self, width: int) -> Float[Array, "size width"]:
        earlier = jnp.maximum(jnp.arange(self.size)[:, None] - jnp.arange(width), 0)
        return self.base.band(width) * self.factors[:, None] * jnp.asarray(self.factors)[earlier]

    def diagonal(self) -> Float[Array, " size"]:
        return self.base.diagonal() * self.factors**2


class Slice(AbstractCovariance):
    """The rows and columns `[start, stop)` of `base`."""

    base: AbstractCovariance
    start: int = eqx.field(static=True)
    stop: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def has_quick_band(self) -> bool:
        return self.base.has_quick_band

    def matmul(self, columns: Float[Array, "size c"]) -> Float[Array, "size c"]:
        padded = jnp.pad(columns, ((self.start, self.base.size - self.stop), (0, 0)))
        return self.base.matmul(padded)[self.start : self.stop]

    def band(self, width: int) -> Float[Array, "size width"]:
        return self.base.band(width)[self.start : self.stop]

    def diagonal(self) -> Float[Array, " size"]:
        return self.base.diagonal()[self.start : self.stop]


def unsliced(matrix: AbstractCovariance) -> tuple[AbstractCovariance, int]:
    """The matrix that this one was cut from, or else itself, and its first row there."""
    return (matrix.base, matrix.start) if isinstance(matrix, Slice) else (matrix, 0)


def sliced(matrix: AbstractCovariance, start: int, stop: int) -> Slice:
    """The rows and columns `[start, stop)`, as a single slice of an uncut matrix."""
    base, first = unsliced(matrix)
    return unchecked(Slice, base, first + start, first + stop)


def scaled(matrix: AbstractCovariance, factors: Float[Array, "*batch size"]) -> AbstractCovariance:
    """`Scaled` beneath any slice, so that slices of all lengths go on sharing their shapes."""
    if not isinstance(matrix, Slice):
        return Scaled(matrix, factors)
    whole = pad_axis(factors, -1, matrix.start, matrix.base.size - matrix.stop)
    return replace(matrix, base=unchecked(Scaled, matrix.base, whole))
